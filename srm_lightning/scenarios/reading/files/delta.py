"""Finding the files that hold the current rows of a Delta Lake table.

A Delta table is a folder of Parquet files with a log of commits in `_delta_log`. Files that a commit has removed stay
in the folder until it is vacuumed, so only the log says which of them are data.
"""

import json
import os
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from srm_lightning.errors import InputError

LOG_FOLDER = "_delta_log"
# A commit is named by its version, which is padded to 20 digits.
_COMMIT_PATTERN = "[0-9]" * 20 + ".json"


def select_current_files(folder: Path, files: list[Path]) -> list[Path]:
    """Leave out the files that lie in a Delta table but are not part of its latest version.

    Args:
        folder: The folder that was listed. It may be a Delta table, a partition of one, or a folder that holds some.
        files: The files under the folder, whose order is kept.

    Raises:
        InputError: If a log cannot be followed, or a file that it needs is missing.
    """
    root = Path(os.path.abspath(folder))  # noqa: PTH100  (Path.resolve would follow links)
    files_by_location = {root / file.relative_to(folder): file for file in files}
    parents = {parent for location in files_by_location for parent in location.parents}
    for table in sorted(parent for parent in parents if os.path.isdir(parent / LOG_FOLDER)):  # noqa: PTH112
        current_files = _replay_log(table)
        for location in sorted(current_files):
            if location.is_relative_to(root) and location not in files_by_location:
                raise _build_error(table, f"its file {location.relative_to(table)} is missing")
        files_by_location = {
            location: file
            for location, file in files_by_location.items()
            if location in current_files or not location.is_relative_to(table)
        }
    return list(files_by_location.values())


def _replay_log(table: Path) -> set[Path]:
    """Apply a table's commits in order, and return the paths of the files in its latest version."""
    commits = sorted((table / LOG_FOLDER).glob(_COMMIT_PATTERN))
    if not commits or int(commits[-1].stem) != len(commits) - 1:
        raise _build_error(table, "some commits are missing from its log")

    added: dict[str, Any] = {}
    for commit in commits:
        try:
            _apply_commit(table, commit, added)
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise _build_error(table, f"its commit {commit.name} is damaged ({error})") from error

    if any(action.get("deletionVector") for action in added.values()):
        raise _build_error(table, "it marks some rows as deleted with deletion vectors")
    if any(name.startswith("/") or ":/" in name for name in added):
        raise _build_error(table, "its log refers to files outside its folder")
    return {table / name for name in added}


def _apply_commit(table: Path, commit: Path, added: dict[str, Any]) -> None:
    """Update `added`, which maps the relative path of each current file to the action that added it."""
    actions = [json.loads(line) for line in commit.read_bytes().splitlines() if line.strip()]
    # One commit may both remove and add the same file, in either order. The file then stays.
    for action in actions:
        if "remove" in action:
            added.pop(unquote(action["remove"]["path"]), None)
    for action in actions:
        if "add" in action:
            added[unquote(action["add"]["path"])] = action["add"]
        configuration = action.get("metaData", {}).get("configuration") or {}
        if configuration.get("delta.columnMapping.mode", "none") != "none":
            raise _build_error(table, "it uses column mapping, so its files may not have the columns' real names")


def _build_error(table: Path, reason: str) -> InputError:
    return InputError(f"Can't read the Delta table {table}, because {reason}. Export it as plain Parquet files.")
