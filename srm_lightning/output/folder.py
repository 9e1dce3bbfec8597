"""A run's folder: claiming it, and knowing it again when the run resumes.

The folders of a comparison, a rolling series and an explanation. A folder that has its last file is whole.
"""

import os
import secrets
from collections.abc import Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from srm_lightning.config import yaml_files
from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError
from srm_lightning.output.files import (
    INPUT,
    is_url,
    read_json,
    write_frame,
    write_input,
    write_json,
    write_table,
    write_text,
)
from srm_lightning.output.store import FORMAT_VERSION, RUN_FILES, check_version, summary_fields
from srm_lightning.results.build import positions_to_store
from srm_lightning.results.comparison import NUMBERS, ComparisonRecord
from srm_lightning.results.explanation import ExplanationRecord
from srm_lightning.results.rolling import RollingRecord
from srm_lightning.scenarios.positions import POSITIONS
from srm_lightning.scenarios.source import ScenarioSource
from srm_lightning.scenarios.table import ScenarioTable
from srm_lightning.version import versions

# The files that tell what a folder holds.
_MARKS = {
    "comparison.json": "a comparison",
    "rolling.json": "a rolling series",
    "result.json": "a run",
    "run.json": "a run",
}


def local_folder(folder: str | PathLike[str]) -> Path:
    if is_url(os.fspath(folder)):
        raise InputError(f"{folder} is a URL, and a run's folder must be local. Use a local one, and copy it.")
    return Path(folder).expanduser()


def output_folder(config: Config) -> Path | None:
    return None if config.output_dir is None else local_folder(config.output_dir)


def new_folder(name: str) -> Path:
    """A path under runs/ that no other run has, even one started in the same second."""
    return Path("runs") / f"{name}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"


def claim(folder: Path) -> None:
    """Create the folder, unless writing a run there would overwrite something."""
    try:
        if (folder / "result.json").exists():
            raise InputError(f"{folder} holds a finished run, which is never overwritten. Choose another folder.")
        if any(folder.glob("checkpoints/*.ckpt")):
            raise InputError(f"{folder} holds an unfinished run. Continue it with --resume, or choose another folder.")
        taken = [name for name in RUN_FILES if (folder / name).exists()]
        if taken and not (folder / "run.json").exists():  # with it, they are those of a start that failed
            raise InputError(f"{folder} already has a {taken[0]}, which a run would overwrite. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, UnicodeError) as error:
        raise InputError(f"output_dir: can't create {folder}: {getattr(error, 'strerror', error)}.") from None


def claim_for(folder: Path, files: Sequence[str]) -> None:
    """Create the folder for a comparison's or a rolling series' `files`, unless it holds any results already."""
    try:
        for name, what in _MARKS.items():
            if (folder / name).exists():
                raise InputError(f"{folder} holds {what}, which is never overwritten. Choose another folder.")
        if taken := [name for name in (*files, "config.yaml", INPUT, POSITIONS) if (folder / name).exists()]:
            raise InputError(f"{folder} already has a {taken[0]}, which would be overwritten. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, UnicodeError) as error:
        raise InputError(f"output_dir: can't create {folder}: {getattr(error, 'strerror', error)}.") from None


def write_config(
    folder: Path, config: dict[str, Any], table: ScenarioTable | None, positions: pd.DataFrame | None
) -> None:
    """With the scenarios if they came from memory, and any positions."""
    if positions is not None:
        write_frame(folder / POSITIONS, positions)
    if table is not None:
        write_input(table, folder)
    write_text(folder / "config.yaml", yaml_files.dump(config))


def begin(folder: Path, config: dict[str, Any], split: ScenarioSource, digests: dict[str, str]) -> str:
    """Start a run in the folder, and return its W&B id. A sweep's agent names that id itself."""
    claim(folder)
    run_id = os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4)
    write_json(folder / "run.json", {"format_version": FORMAT_VERSION, "wandb_id": run_id, "fingerprints": digests})
    write_config(folder, config, split.memory_table, positions_to_store(split))
    return run_id


def reopen(folder: Path, digests: dict[str, str]) -> str:
    """Check that this is the run which the folder began, and return its W&B id."""
    state = read_json(folder / "run.json")
    check_version(state, folder)
    began = state["fingerprints"]
    if changed := [name for name in began | digests if digests.get(name) != began.get(name)]:
        raise InputError(
            f"Can't resume {folder}: its {' and '.join(changed)} changed since it began. Restore "
            "that, or start a new run."
        )
    write_json(folder / "run.json", state)  # finds a folder that can't be written, before any training
    for partial in folder.glob("**/.*.partial"):
        partial.unlink()
    return str(state["wandb_id"])


if TYPE_CHECKING:
    from matplotlib.figure import Figure

COMPARISON_FILES = ("comparison.csv", "report.html")
EXPLANATION_FILES = ("explanation.csv", "report.html")
ROLLING_FILES = ("rolling.csv", "report.html")


def write_comparison(comparison: ComparisonRecord, folder: Path) -> None:
    from srm_lightning.output.report.page import render_comparison  # matplotlib is slow to import

    page = render_comparison(comparison, yaml_files.dump(comparison.config))
    claim_for(folder, COMPARISON_FILES)
    write_config(folder, comparison.config, comparison.first._table, comparison.first._positions)
    write_table(folder / "comparison.csv", comparison.table)
    write_text(folder / "report.html", page)
    write_json(folder / "comparison.json", _comparison_fields(comparison))


def write_rolling(series: RollingRecord, folder: Path, drawn: "dict[str, Figure]") -> None:
    from srm_lightning.output.report.page import render_rolling  # matplotlib is slow to import

    claim_for(folder, ROLLING_FILES)
    write_config(folder, series.config, series._table, series._positions)
    dates = [window.date for window in series._windows]
    write_table(folder / "rolling.csv", series.table.set_axis(dates).rename_axis("date"))
    write_text(folder / "report.html", render_rolling(series, yaml_files.dump(series.config), drawn))
    write_json(folder / "rolling.json", rolling_fields(series))


def write_explanation(explanation: ExplanationRecord, folder: Path) -> None:
    from srm_lightning.output.report.page import render_explanation  # matplotlib is slow to import

    page = render_explanation(explanation)
    claim_for(folder, EXPLANATION_FILES)
    write_table(folder / "explanation.csv", explanation.table)
    write_text(folder / "report.html", page)


def _comparison_fields(comparison: ComparisonRecord) -> dict[str, Any]:
    rules = {
        rule: comparison.row(rule) | dict.fromkeys(["allocations", "allocation_stderr", "groups"])
        for rule in comparison.rules
    }
    for rule, result in comparison.results.items():
        fields = summary_fields(result)
        rules[rule] |= {name: fields[name] for name in ("allocations", "allocation_stderr", "groups")}
    shared = ("threshold", "level", "buffers", "error_lag", "notes", "versions")
    common = {name: getattr(comparison.first, name) for name in shared}
    return {
        "format_version": FORMAT_VERSION,
        "converged": comparison.converged,
        "rules": rules,
        "yardsticks": {name: value for name, value in comparison.first.yardsticks.items() if name not in NUMBERS},
        "warnings": comparison.warnings,
        **common,
    }


def rolling_fields(series: RollingRecord) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "windows": len(series._windows),
        "converged": series.converged,
        "interrupted": series.interrupted,
        **series.backtest,
        "error_lag": series.error_lag,
        "failures": series.failures,
        "notes": series.notes,
        "warnings": series.warnings,
        "versions": versions(),
    }
