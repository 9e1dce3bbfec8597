"""Writing a run's result to its folder, and reading it back.

Reading unpickles nothing, and imports a user's code only when it is told to trust it.
"""

from __future__ import annotations

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from srm_lightning.config import yaml_files
from srm_lightning.config.user_code import prepend_import_paths
from srm_lightning.errors import InputError
from srm_lightning.migrations import upgrade_policy, upgrade_result
from srm_lightning.output.digests import compute_run_digests, find_edited_files
from srm_lightning.output.files import (
    INPUT_FILE,
    read_frame,
    read_input,
    read_json,
    read_scenario_table,
    write_atomically,
    write_csv,
    write_frame,
    write_json,
    write_scenario_table,
    write_table,
    write_text,
)
from srm_lightning.results.record import LiveObjects, RunRecord
from srm_lightning.results.tables import allocation_table
from srm_lightning.scenarios.positions import POSITIONS_FILE
from srm_lightning.solvers.policy import CashPolicy
from srm_lightning.solvers.yardsticks import compute_yardsticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Raise this when the meaning of a file changes, and convert the older versions in `migrations.py`.
FORMAT_VERSION = 3
RUN_FILES = (
    "config.yaml",
    "allocations.csv",
    "scenarios.parquet",
    "metrics.csv",
    "report.html",
    "policy.json",
    "policy.npz",
    "sensitivities.csv",
    "sensitivities.parquet",
    INPUT_FILE,
    POSITIONS_FILE,
)

# The fields of a record that are Series, each with the name of its Series.
_SERIES = {"allocations": "allocation", "allocation_stderr": "stderr"}
# The fields of a record that `result.json` holds, in its order.
_FIELDS = (
    *("method", "converged", "rho", "lower", "upper", "rho_stderr", "kappa", "penalty"),
    *("expected_utility", "threshold"),
    *("scale", "effective_scenarios", "allocations", "allocation_stderr", "benchmark", "diagnostics", "groups"),
    *("read_as", "notes", "warnings", "seconds", "versions", "level", "buffers", "error_lag", "yardsticks"),
    *("sensitivity_notes", "table_values", "source_digest", "file_digest", "streamed"),
)


def write_result(result: RunRecord, folder: Path, figures: dict[str, Figure]) -> None:
    """Write a result's tables, report and policy. `result.json` comes last, so a folder that has it is complete."""
    from srm_lightning.output.report.page import render_report  # Matplotlib is slow to import.

    write_table(folder / "allocations.csv", allocation_table(result))
    if result._sensitivities is not None:
        write_table(folder / "sensitivities.csv", result._sensitivities)
        # `load` reads this copy, since a spreadsheet may round or sort the CSV file.
        write_frame(folder / "sensitivities.parquet", result._sensitivities)
    write_text(folder / "report.html", render_report(result, yaml_files.dump(result.config), figures))
    write_scenario_table(result, folder / "scenarios.parquet")
    if not write_history(result.history, folder):
        result.warnings.append(
            "metrics.csv couldn't be written, as happens when it is open in Excel, so it lacks the last rows."
        )
    if result._policy is not None:
        write_policy(result._policy, folder)
    content = build_result_json(result)
    # A file that had been edited gets no digest, so that saving the run again does not hide the edit.
    digests = compute_run_digests(folder, content) | dict.fromkeys(result._edited_files)
    write_json(folder / "result.json", content | {"digests": digests})


def write_policy(policy: CashPolicy, folder: Path) -> None:
    """Write a policy's description to `policy.json`, and its weights to `policy.npz`."""
    description, arrays = policy.export()
    write_json(folder / "policy.json", description)
    with write_atomically(folder / "policy.npz") as partial_path, partial_path.open("wb") as file:
        np.savez(file, **arrays)


def build_result_json(result: RunRecord) -> dict[str, Any]:
    """Return the content of `result.json`, apart from the digests of the run's files."""
    content = {"format_version": FORMAT_VERSION} | {name: getattr(result, name) for name in _FIELDS}
    for name in _SERIES:
        content[name] = {key: None if np.isnan(value) else value for key, value in getattr(result, name).items()}
    return content


def write_history(history: Sequence[Mapping[str, Any]], folder: Path) -> bool:
    """Write `metrics.csv`, and return whether that was possible.

    People watch this file during training, and Excel locks it while it is open. That must not end the run.
    """
    header = list(dict.fromkeys(["stage", "epoch", *(key for row in history for key in row)]))
    try:
        write_csv(folder / "metrics.csv", header, ([row.get(key) for key in header] for row in history))
    except InputError as error:
        is_locked = isinstance(error.__cause__, PermissionError) and (folder / "metrics.csv").exists()
        if not is_locked:
            raise
        return False
    return True


def read_result(folder: Path, trust_code: bool) -> RunRecord:
    """Read the run in a folder, which may have any released format version.

    Args:
        folder: The run's folder.
        trust_code: Whether to import the user's code that the policy needs.

    Raises:
        InputError: If the run is unfinished, damaged, or from a later release.
    """
    stored = read_result_json(folder)  # An unfinished or later run is refused before its config is read.
    content = upgrade_result(stored)
    config = yaml_files.read(folder / "config.yaml")
    if "primal" not in config:  # Every release has written that section after all the settings of the problem.
        raise InputError(f"The run in {folder} is damaged: its config.yaml is cut short. Restore that file.")
    with _report_damage(folder):
        fields: dict[str, Any] = {name: content[name] for name in _FIELDS}
        edited_files = find_edited_files(folder, stored)
        if edited_files:
            fields["warnings"] = list(dict.fromkeys([describe_edits(edited_files), *fields["warnings"]]))
        for key, name in _SERIES.items():
            fields[key] = pd.Series(fields[key], dtype=float, name=name).rename_axis("institution")
        tables = read_scenario_table(
            folder / "scenarios.parquet", list(content["allocations"]), list(content["groups"])
        )
        if "fully_covered" not in fields["yardsticks"]:  # Format versions 1 and 2 lack some or all of the yardsticks.
            arguments = {name: fields[name] for name in ("buffers", "rho", "level", "scale")}
            computed = compute_yardsticks(tables["_scenarios"], tables["_cash"], **arguments)
            fields["yardsticks"] = computed | fields["yardsticks"]
        return RunRecord(
            **fields,
            **tables,
            config=config,
            _table=read_input(folder, config),
            history=read_history(folder),
            _policy=read_policy(folder, trust_code),
            _positions=read_run_positions(folder),
            _sensitivities=read_frame(folder / "sensitivities.parquet", "institution"),
            _live_objects=LiveObjects(trusted_folder=folder.absolute() if trust_code else None),
            _edited_files=edited_files,
        )


def describe_edits(names: Sequence[str]) -> str:
    """Return the sentence that says which files of a run have changed."""
    return f"The run's folder has been edited or damaged since it was saved, in {' and '.join(names)}."


def read_result_json(folder: Path) -> dict[str, Any]:
    """Read a run's `result.json`, and refuse a run that is unfinished or from a later release."""
    if not (folder / "result.json").is_file():
        hint = f" To finish it: srm-lightning train --resume {folder}" if (folder / "run.json").exists() else ""
        raise InputError(f"{folder} holds no finished run: it has no result.json.{hint}")
    content: dict[str, Any] = read_json(folder / "result.json")
    check_version(content, folder)
    return content


def check_version(content: Any, folder: Path) -> None:
    """Check that the content of a JSON file in a run's folder has a format version that this release can read."""
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{folder} has no format_version, so it is not a run of srm-lightning.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format_version {version}, and this srm-lightning reads up to {FORMAT_VERSION}. "
            "Upgrade srm-lightning to open it."
        )


def read_run_positions(folder: Path) -> pd.DataFrame | None:
    """Read the positions that a run saved, or return None if its config has none."""
    with _report_damage(folder):
        positions = read_frame(folder / POSITIONS_FILE, "member")
        has_positions = yaml_files.read(folder / "config.yaml")["scenarios"].get("positions") is not None
    if has_positions and positions is None:
        raise InputError(f"The run in {folder} is damaged: it has no {POSITIONS_FILE}.")
    return positions if has_positions else None


def read_policy(folder: Path, trust_code: bool) -> CashPolicy | None:
    """Read a run's policy, or return None if it has none. With `trust_code`, a user's code may lie in the folder."""
    if not (folder / "policy.json").exists():
        return None
    import_folders = [folder] if trust_code else []
    with (
        _report_damage(folder),
        prepend_import_paths(*import_folders),
        np.load(folder / "policy.npz", allow_pickle=False) as arrays,
    ):
        return CashPolicy.restore(upgrade_policy(read_json(folder / "policy.json")), dict(arrays), trust_code)


def read_history(folder: Path) -> list[dict[str, Any]]:
    """Read the evaluations in a run's `metrics.csv`."""
    types: dict[str, Any] = {"stage": str, "epoch": int}
    with (folder / "metrics.csv").open(encoding="utf-8-sig", newline="") as file:
        return [{key: types.get(key, float)(text) for key, text in row.items() if text} for row in csv.DictReader(file)]


@contextmanager
def _report_damage(folder: Path) -> Iterator[None]:
    """Turn any error inside the block into an InputError that says that the run is damaged."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each format has its own errors for a damaged file.
        raise InputError(f"The run in {folder} is damaged: {type(error).__name__}: {error}") from error
