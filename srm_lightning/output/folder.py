"""A run's folder: claiming it, and knowing it again when the run resumes."""

import os
import secrets
from collections.abc import Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from srm_lightning.config import yaml_files
from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError
from srm_lightning.output.files import is_url, read_json, write_json, write_text
from srm_lightning.output.parquet import INPUT, write_frame, write_input
from srm_lightning.output.store import FORMAT_VERSION, RUN_FILES, check_version
from srm_lightning.results.assemble import kept_positions
from srm_lightning.scenarios.positions import POSITIONS
from srm_lightning.scenarios.sources import Samples
from srm_lightning.scenarios.table import Scenarios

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


def write_config(folder: Path, config: dict[str, Any], table: Scenarios | None, positions: pd.DataFrame | None) -> None:
    """With the scenarios if they came from memory, and any positions."""
    if positions is not None:
        write_frame(folder / POSITIONS, positions)
    if table is not None:
        write_input(table, folder)
    write_text(folder / "config.yaml", yaml_files.dump(config))


def begin(folder: Path, config: dict[str, Any], split: Samples, digests: dict[str, str]) -> str:
    """Start a run in the folder, and return its W&B id. A sweep's agent names that id itself."""
    claim(folder)
    run_id = os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4)
    write_json(folder / "run.json", {"format_version": FORMAT_VERSION, "wandb_id": run_id, "fingerprints": digests})
    write_config(folder, config, split.table, kept_positions(split))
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
