"""The output folders of a run, a comparison, a rolling series and an explanation.

A folder is claimed before anything is written to it, so that results are never overwritten. It stays locked until the
last file is written. Each kind of folder has one file that is written last, so a folder that has that file is complete.
`store.py` writes a run's result.
"""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from filelock import FileLock, Timeout

from srm_lightning.config import yaml_files
from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError
from srm_lightning.output.files import (
    INPUT_FILE,
    is_url,
    read_json,
    write_frame,
    write_input,
    write_json,
    write_table,
    write_text,
)
from srm_lightning.output.store import FORMAT_VERSION, RUN_FILES, build_result_json, check_version
from srm_lightning.results.build import positions_to_store
from srm_lightning.results.comparison import NUMERIC_COLUMNS, ComparisonRecord
from srm_lightning.results.explanation import ExplanationRecord
from srm_lightning.results.rolling import RollingRecord
from srm_lightning.scenarios.positions import POSITIONS_FILE
from srm_lightning.scenarios.source import ScenarioSource
from srm_lightning.scenarios.table import ScenarioTable
from srm_lightning.version import get_versions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOCK_FILE = ".srm-lightning.lock"
STUDY_MARKER = "study.json"
COMPARISON_FILES = ("comparison.csv", "report.html")
EXPLANATION_FILES = ("explanation.csv", "report.html")
ROLLING_FILES = ("rolling.csv", "report.html")
STUDY_FILES = ("runs.csv", "table.csv", "table.tex", "report.html")
# The files that identify what a folder contains.
_MARKER_FILES = {
    "comparison.json": "a comparison",
    "rolling.json": "a rolling series",
    STUDY_MARKER: "a study",
    "result.json": "a run",
    "run.json": "a run",
}
# The fields of a result that `comparison.json` stores for each rule, and those that it stores once.
_FIELDS_PER_RULE = ("allocations", "allocation_stderr", "groups")
_COMMON_FIELDS = ("threshold", "level", "buffers", "error_lag", "notes", "versions")


def to_local_path(folder: str | PathLike[str]) -> Path:
    """Convert a folder's name to a local path with `~` expanded, and raise `InputError` if it is a URL."""
    if is_url(os.fspath(folder)):
        raise InputError(
            f"{folder} is a URL, and a run's folder must be local. Use a local folder, and copy it afterwards."
        )
    return Path(folder).expanduser()


def get_output_folder(config: Config) -> Path | None:
    """Return the config's `output_dir` as a local path, or None if it is not set."""
    if config.output_dir is None:
        return None
    return to_local_path(config.output_dir)


def choose_new_folder(name: str) -> Path:
    """Return a path under `runs/` that is unique, even among runs that start in the same second."""
    return Path("runs") / f"{name}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Create a folder if it is missing, and keep other runs from claiming it inside the block.

    The operating system releases the lock when the process ends, so a file that a killed run left blocks nothing.

    Raises:
        InputError: If another run holds the lock, or if the folder cannot be created.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, UnicodeError) as error:
        raise InputError(f"output_dir: can't create {folder}: {getattr(error, 'strerror', error)}.") from None
    path = folder.absolute() / LOCK_FILE
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait for it to end, or choose another folder.") from None
    except OSError:
        pass  # The file system has no locks, or the folder is read-only, which the first write will report.
    try:
        yield
    finally:
        if lock.is_locked:
            with suppress(OSError):  # On Windows an open file cannot be deleted, and filelock deletes it afterwards.
                path.unlink()
            lock.release()


@contextmanager
def claim_run_folder(folder: Path) -> Iterator[None]:
    """Create the folder for a new run, and keep it locked inside the block.

    Raises:
        InputError: If the run would overwrite something, or if the folder is in use or cannot be created.
    """
    with lock_folder(folder):
        _refuse_finished_run(folder)
        if any(folder.glob("checkpoints/*.ckpt")):
            raise InputError(f"{folder} holds an unfinished run. Continue it with --resume, or choose another folder.")
        existing = [name for name in RUN_FILES if os.path.lexists(folder / name)]
        # If there is a run.json, the files were left by a run that failed to start, and may be overwritten.
        if existing and not (folder / "run.json").exists():
            raise InputError(
                f"{folder} already has a {existing[0]}, which a run would overwrite. Choose another folder."
            )
        yield


@contextmanager
def claim_folder(folder: Path, files: Sequence[str]) -> Iterator[None]:
    """Create the folder for a comparison, a rolling series or an explanation, and keep it locked inside the block.

    Args:
        folder: The folder to create. It may exist already.
        files: The names of the files that will be written, apart from the config and its inputs.

    Raises:
        InputError: If the folder contains any results or any of those files, is in use, or cannot be created.
    """
    with lock_folder(folder):
        for name, content in _MARKER_FILES.items():
            if os.path.lexists(folder / name):
                raise InputError(f"{folder} holds {content}, which is never overwritten. Choose another folder.")
        for name in (*files, "config.yaml", INPUT_FILE, POSITIONS_FILE):
            if os.path.lexists(folder / name):
                raise InputError(f"{folder} already has a {name}, which would be overwritten. Choose another folder.")
        yield


def _refuse_finished_run(folder: Path) -> None:
    if os.path.lexists(folder / "result.json"):
        raise InputError(f"{folder} holds a finished run, which is never overwritten. Choose another folder.")


@contextmanager
def undo_on_failure(folder: Path) -> Iterator[None]:
    """Delete the output files that a failed save has added to a folder, so that the save can be repeated there."""
    names = {*RUN_FILES, *COMPARISON_FILES, *EXPLANATION_FILES, *ROLLING_FILES, *STUDY_FILES, *_MARKER_FILES}
    new_paths = [folder / name for name in names if not os.path.lexists(folder / name)]
    try:
        yield
    except BaseException:
        for path in new_paths:
            with suppress(OSError):
                path.unlink()
        raise


def begin_run(folder: Path, config: dict[str, Any], source: ScenarioSource, digests: dict[str, str]) -> str:
    """Write what is needed to resume a new run, in the folder that it has claimed.

    Args:
        folder: The run's folder.
        config: The run's settings.
        source: The run's scenarios.
        digests: The fingerprints of the run's inputs, which must be the same when it resumes.

    Returns:
        The run's W&B id.
    """
    run_id = os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4)  # A sweep's agent sets the id itself.
    write_json(folder / "run.json", {"format_version": FORMAT_VERSION, "wandb_id": run_id, "fingerprints": digests})
    write_config(folder, config, source.memory_table, positions_to_store(source))
    return run_id


def reopen_run(folder: Path, digests: dict[str, str]) -> str:
    """Prepare a run's locked folder for resuming, and delete any temporary files that the interruption left.

    Args:
        folder: The run's folder.
        digests: The current fingerprints of the run's inputs.

    Returns:
        The run's W&B id.

    Raises:
        InputError: If an input has changed since the run began, or if the folder cannot be read or written.
    """
    _refuse_finished_run(folder)  # Another process may have finished the run while this one was starting.
    state = read_run_state(folder, digests)
    # Rewriting the file detects a folder that cannot be written to, before any time is spent on training.
    write_json(folder / "run.json", state)
    for temporary in folder.glob("**/.*.partial"):
        temporary.unlink()
    return str(state["wandb_id"])


def read_run_state(folder: Path, digests: dict[str, str]) -> dict[str, Any]:
    """Read a run's `run.json`, and raise `InputError` unless its inputs' fingerprints are these `digests`."""
    state: dict[str, Any] = read_json(folder / "run.json")
    check_version(state, folder)
    original_digests = state["fingerprints"]
    changed = [name for name in original_digests | digests if digests.get(name) != original_digests.get(name)]
    if changed:
        raise InputError(
            f"Can't resume {folder}: its {' and '.join(changed)} changed since it began. Undo that change, or start a "
            "new run."
        )
    return state


def write_config(
    folder: Path, config: dict[str, Any], table: ScenarioTable | None, positions: pd.DataFrame | None
) -> None:
    """Write `config.yaml`, together with any positions and any table of scenarios that came from memory."""
    if positions is not None:
        write_frame(folder / POSITIONS_FILE, positions)
    if table is not None:
        write_input(table, folder)
    write_text(folder / "config.yaml", yaml_files.dump(config))


def write_comparison(comparison: ComparisonRecord, folder: Path) -> None:
    """Write a comparison's config, table and page, and lastly `comparison.json`, to a claimed folder."""
    from srm_lightning.output.report.page import render_comparison  # Matplotlib is slow to import.

    page = render_comparison(comparison, yaml_files.dump(comparison.config))
    with undo_on_failure(folder):
        write_config(folder, comparison.config, comparison.first._table, comparison.first._positions)
        write_table(folder / "comparison.csv", comparison.table)
        write_text(folder / "report.html", page)
        write_json(folder / "comparison.json", _build_comparison_fields(comparison))


def write_rolling(series: RollingRecord, folder: Path, figures: "dict[str, Figure]") -> None:
    """Write a rolling series' config, table and page, and lastly `rolling.json`, to a claimed folder."""
    from srm_lightning.output.report.page import render_rolling  # Matplotlib is slow to import.

    with undo_on_failure(folder):
        write_config(folder, series.config, series._table, series._positions)
        dates = [window.date for window in series._windows]
        write_table(folder / "rolling.csv", series.table.set_axis(dates).rename_axis("date"))
        write_text(folder / "report.html", render_rolling(series, yaml_files.dump(series.config), figures))
        write_json(folder / "rolling.json", build_rolling_fields(series))


def write_explanation(explanation: ExplanationRecord, folder: Path) -> None:
    """Write an explanation's table and then its page to a claimed folder."""
    from srm_lightning.output.report.page import render_explanation  # Matplotlib is slow to import.

    page = render_explanation(explanation)
    with undo_on_failure(folder):
        write_table(folder / "explanation.csv", explanation.table)
        write_text(folder / "report.html", page)


def _build_comparison_fields(comparison: ComparisonRecord) -> dict[str, Any]:
    """Build the content of `comparison.json`."""
    rules = {rule: comparison.row(rule) | dict.fromkeys(_FIELDS_PER_RULE) for rule in comparison.rules}
    for rule, result in comparison.results.items():
        fields = build_result_json(result)
        rules[rule] |= {name: fields[name] for name in _FIELDS_PER_RULE}
    first = comparison.first
    return {
        "format_version": FORMAT_VERSION,
        "converged": comparison.converged,
        "rules": rules,
        "yardsticks": {name: value for name, value in first.yardsticks.items() if name not in NUMERIC_COLUMNS},
        "warnings": comparison.warnings,
        **{name: getattr(first, name) for name in _COMMON_FIELDS},
    }


def build_rolling_fields(series: RollingRecord) -> dict[str, Any]:
    """Build the content of `rolling.json`."""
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
        "versions": get_versions(),
    }
