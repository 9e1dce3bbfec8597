"""Digests that show whether a saved run, or its file of scenarios, has changed since the run was made.

They guard against accidents such as an edit or an incomplete copy, and not against forgery.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from srm_lightning.config import yaml_files
from srm_lightning.errors import InputError
from srm_lightning.output.files import INPUT_FILE
from srm_lightning.scenarios.positions import POSITIONS_FILE
from srm_lightning.scenarios.reading.files.parquet import list_parquet_files
from srm_lightning.scenarios.source import ScenarioSource

# The files from which a loaded run takes its numbers, apart from `result.json` and `config.yaml`.
_DATA_FILES = ("scenarios.parquet", "sensitivities.parquet", "policy.json", "policy.npz", INPUT_FILE, POSITIONS_FILE)
# A what-if ignores how the run was solved and logged, and has its own copy of the values from the institution table.
_IGNORED_KEYS = ("output_dir", "method", "benchmark", "primal", "dual", "trainer", "wandb", "institution_table")


def compute_run_digests(folder: Path, content: Mapping[str, Any]) -> dict[str, str]:
    """Return a digest of each file in a run's folder that a what-if depends on.

    The digests of the two text files are of their values, so comments and line endings make no difference. The paths of
    the input files are left out of the config's digest. A user must correct them after moving those files, whose
    contents are checked separately.

    Args:
        folder: The run's folder.
        content: The content of `result.json`, which need not have been written yet.
    """
    config = yaml_files.read(folder / "config.yaml") if (folder / "config.yaml").exists() else {}
    config = {key: value for key, value in config.items() if key not in _IGNORED_KEYS}
    for key in ("path", "positions"):
        (config.get("scenarios") or {}).pop(key, None)
    # Two runs with the same numbers have the same digests, although their timings differ.
    results = {key: value for key, value in content.items() if key not in ("seconds", "digests")}
    digests = {"result.json": _digest_values(results), "config.yaml": _digest_values(config)}
    return digests | {name: _digest_file(folder / name) for name in _DATA_FILES if (folder / name).exists()}


def find_edited_files(folder: Path, content: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the names of the run's files that have changed or gone. A run of an earlier release has no digests."""
    if "digests" not in content:
        return ()
    current = compute_run_digests(folder, content)
    return tuple(name for name, digest in content["digests"].items() if current.get(name, "") != digest)


def compute_file_digest(source: ScenarioSource) -> str | None:
    """Return a digest of the file that the scenarios came from, or None if there is no need for one.

    The digest covers the columns that were not read, which a what-if may ask for. Computing it reads the whole file, so
    a stream gets one only if it has positions.
    """
    path = getattr(source.settings, "path", None)
    if path is None or source.memory_table is not None or (source.is_streamed and source.positions is None):
        return None
    return digest_scenario_file(Path(path))


def digest_scenario_file(path: Path) -> str | None:
    """Return a digest of a file or of a folder of Parquet files, or None for a pipe or a file that has gone."""
    if not (path.is_file() or path.is_dir()):
        return None
    return _digest_values({file.relative_to(path).as_posix(): _digest_file(file) for file in list_parquet_files(path)})


def _digest_values(values: Any) -> str:
    return hashlib.sha256(json.dumps(values, default=str).encode()).hexdigest()


def _digest_file(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}.") from None
