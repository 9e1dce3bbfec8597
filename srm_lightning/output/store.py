"""A result's files. Reading them unpickles nothing, and imports a user's code only when told to trust it."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from srm_lightning.config import yaml_files
from srm_lightning.config.user_code import importing_from
from srm_lightning.errors import InputError
from srm_lightning.output.files import (
    INPUT,
    atomic,
    read_frame,
    read_input,
    read_json,
    read_scenario_table,
    write_csv,
    write_frame,
    write_json,
    write_scenario_table,
    write_table,
    write_text,
)
from srm_lightning.results.record import LiveObjects, RunRecord
from srm_lightning.results.tables import allocation_table
from srm_lightning.scenarios.positions import POSITIONS
from srm_lightning.solvers.policy import CashPolicy
from srm_lightning.solvers.yardsticks import compute_yardsticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Raise this when a file's meaning changes, and teach `read_result` the older versions.
# Version 2 added a user's own parts, the level, buffers, the error lag and yardsticks, and the schedulers and the
# problem to checkpoints. Version 3 added the policy's rule, positions and sensitivities, and a fund's stress to
# checkpoints.
FORMAT_VERSION = 3
RUN_FILES = (
    *("config.yaml", "allocations.csv", "scenarios.parquet", "metrics.csv", "report.html"),
    *("policy.json", "policy.npz", "sensitivities.csv", "sensitivities.parquet", INPUT, POSITIONS),
)
_SERIES = {"allocations": "allocation", "allocation_stderr": "stderr"}
# The fields of a result that `result.json` holds, in its order.
_FIELDS = (
    *("method", "converged", "rho", "lower", "upper", "rho_stderr", "kappa", "penalty"),
    *("expected_utility", "threshold"),
    *("scale", "effective_scenarios", "allocations", "allocation_stderr", "benchmark", "diagnostics", "groups"),
    *("read_as", "notes", "warnings", "seconds", "versions", "level", "buffers", "error_lag", "yardsticks"),
    *("sensitivity_notes", "table_values", "source_digest", "streamed"),
)
# The fields that an older format version lacks, with the values to give its runs.
_LATER_FIELDS: dict[str, Any] = {
    "kappa": None,
    "level": 0.0,
    "buffers": None,
    "error_lag": 0,
    "yardsticks": {},
    "sensitivity_notes": [],
    "table_values": {},
    "source_digest": None,
    "streamed": None,
}


def summary_fields(result: RunRecord) -> dict[str, Any]:
    """The content of `result.json`."""
    content = {"format_version": FORMAT_VERSION} | {name: getattr(result, name) for name in _FIELDS}
    for name in _SERIES:
        content[name] = {key: None if np.isnan(value) else value for key, value in getattr(result, name).items()}
    return content


def write_result(result: RunRecord, folder: Path, drawn: dict[str, Figure]) -> None:
    """`drawn` are its figures. `result.json` comes last: a folder that has it is whole."""
    from srm_lightning.output.report.page import render  # matplotlib is slow to import

    write_table(folder / "allocations.csv", allocation_table(result))
    if result._sensitivities is not None:
        write_table(folder / "sensitivities.csv", result._sensitivities)
        write_frame(folder / "sensitivities.parquet", result._sensitivities)  # a spreadsheet may round or sort the CSV
    write_text(folder / "report.html", render(result, yaml_files.dump(result.config), drawn))
    write_scenario_table(result, folder / "scenarios.parquet")
    if not write_history(result.history, folder):
        result.warnings.append(
            "metrics.csv couldn't be written, as when it is open in Excel, so it lacks the last rows."
        )
    if result._policy is not None:
        description, arrays = result._policy.export()
        write_json(folder / "policy.json", description)
        with atomic(folder / "policy.npz") as partial, partial.open("wb") as file:
            np.savez(file, **arrays)
    write_json(folder / "result.json", summary_fields(result))


def write_history(history: Sequence[Mapping[str, Any]], folder: Path) -> bool:
    """Whether it could. People watch this file during training, and Excel locks it meanwhile."""
    header = list(dict.fromkeys(["stage", "epoch", *(key for row in history for key in row)]))
    try:
        write_csv(folder / "metrics.csv", header, ([row.get(key) for key in header] for row in history))
    except InputError as error:
        if not (isinstance(error.__cause__, PermissionError) and (folder / "metrics.csv").exists()):
            raise
        return False
    return True


def check_version(content: Any, folder: Path) -> None:
    found = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(found, int):
        raise InputError(f"{folder} has no format_version, so it is not a run of srm-lightning.")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format_version {found}, and this srm-lightning reads up to {FORMAT_VERSION}. "
            "Upgrade srm-lightning to open it."
        )


def read_summary(folder: Path) -> dict[str, Any]:
    if not (folder / "result.json").is_file():
        hint = f" To finish it: srm-lightning train --resume {folder}" if (folder / "run.json").exists() else ""
        raise InputError(f"{folder} holds no finished run: it has no result.json.{hint}")
    content: dict[str, Any] = read_json(folder / "result.json")
    check_version(content, folder)
    return content


def read_result(folder: Path, trust_code: bool) -> dict[str, Any]:
    """The fields of the `Result` that the folder holds."""
    content = read_summary(folder)  # a missing or newer run is named before its config is read
    config = yaml_files.read(folder / "config.yaml")
    with _undamaged(folder):
        fields: dict[str, Any] = {name: (_LATER_FIELDS | content)[name] for name in _FIELDS}
        for key, name in _SERIES.items():
            fields[key] = pd.Series(fields[key], dtype=float, name=name).rename_axis("institution")
        tables = read_scenario_table(
            folder / "scenarios.parquet", list(content["allocations"]), list(content["groups"])
        )
        if "fully_covered" not in fields["yardsticks"]:  # version 1 has no yardsticks, and version 2 lacks this one
            given = {name: fields[name] for name in ("buffers", "rho", "level", "scale")}
            fields["yardsticks"] = (
                compute_yardsticks(tables["_scenarios"], tables["_cash"], **given) | fields["yardsticks"]
            )
        table = read_input(folder, config)
        return dict(
            **fields,
            **tables,
            config=config,
            history=_history(folder),
            _policy=read_policy(folder, trust_code),
            _table=table,
            _positions=read_run_positions(folder),
            _sensitivities=read_frame(folder / "sensitivities.parquet", "institution"),
            _live_objects=LiveObjects(trusted_folder=folder.absolute() if trust_code else None),
        )


def read_run_positions(folder: Path) -> pd.DataFrame | None:
    with _undamaged(folder):
        positions = read_frame(folder / POSITIONS, "member")
        has_positions = yaml_files.read(folder / "config.yaml")["scenarios"].get("positions") is not None
    if has_positions and positions is None:
        raise InputError(f"The run in {folder} is damaged: it has no {POSITIONS}.")
    return positions if has_positions else None


def read_policy(folder: Path, trust_code: bool) -> CashPolicy | None:
    if not (folder / "policy.json").exists():
        return None
    with (
        _undamaged(folder),
        importing_from(*[folder] * trust_code),
        np.load(folder / "policy.npz", allow_pickle=False) as arrays,
    ):
        return CashPolicy.restore(read_json(folder / "policy.json"), dict(arrays), trust_code)


def _history(folder: Path) -> list[dict[str, Any]]:
    kinds: dict[str, Any] = {"stage": str, "epoch": int}
    with (folder / "metrics.csv").open(encoding="utf-8-sig", newline="") as file:
        return [{k: kinds.get(k, float)(v) for k, v in row.items() if v} for row in csv.DictReader(file)]


@contextmanager
def _undamaged(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each format has its own errors for a damaged file
        raise InputError(f"The run in {folder} is damaged: {type(error).__name__}: {error}") from error
