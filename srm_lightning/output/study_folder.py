"""The folder of a study, which holds its tables, its report, and an ordinary folder for each run.

`study.json` is written before the first run. It records the settings, so that the study can be continued later.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from srm_lightning.errors import InputError, format_names
from srm_lightning.output.files import read_json, write_csv, write_json, write_text
from srm_lightning.output.folder import STUDY_FILES, STUDY_MARKER, claim_folder, lock_folder
from srm_lightning.output.store import FORMAT_VERSION, check_version
from srm_lightning.output.study_tables import format_latex
from srm_lightning.results.study import StudyRecord

_MAX_NAME_LENGTH = 60


@contextmanager
def open_study(folder: Path, settings: Sequence[Mapping[str, Any]], group: str) -> Iterator[str]:
    """Begin or continue a study, and keep its folder locked inside the block.

    Args:
        folder: The study's folder.
        settings: For each combination, the settings that affect its results, by dotted key.
        group: The name of the W&B group if the study is new.

    Yields:
        The name of the study's W&B group.

    Raises:
        InputError: If the folder holds something else, or runs that were begun with other settings.
    """
    marker = folder / STUDY_MARKER
    plain_settings = json.loads(json.dumps(settings, default=str))
    content: dict[str, Any] = {"format_version": FORMAT_VERSION, "wandb_group": group, "settings": plain_settings}
    with lock_folder(folder) if marker.is_file() else claim_folder(folder, STUDY_FILES):
        if marker.is_file() and any(folder.glob("*/run.json")):
            stored = read_json(marker)
            check_version(stored, folder)
            _check_same_settings(folder, stored["settings"], plain_settings)
            content = stored
        else:
            write_json(marker, content)
        yield content["wandb_group"]


def name_run_folder(index: int, combination: Mapping[str, Any], seed: int) -> str:
    """Return a name such as `2-paper-0.01-seed0`, which is safe on any system and is unique within its study."""
    words = [re.sub(r"[^A-Za-z0-9._]+", "_", str(value)).strip("._") for value in combination.values()]
    prefix = "-".join([str(index + 1), *filter(None, words)])
    return f"{prefix[:_MAX_NAME_LENGTH]}-seed{seed}"


def list_finished_runs(folder: Path, index: int) -> list[tuple[int, Path]]:
    """Return the seed and the folder of each finished run of the combination with this index."""
    names = sorted(file.parent.name for file in folder.glob("*/result.json"))
    matches = [re.fullmatch(rf"{index + 1}(?:-.*)?-seed(\d+)", name) for name in names]
    return [(int(match[1]), folder / match[0]) for match in matches if match]


def write_study(study: StudyRecord, folder: Path, has_run_folders: bool) -> None:
    """Write a study's tables and its page, which links to the runs' reports if they are in the same folder."""
    from srm_lightning.output.report.page import render_study  # Matplotlib is slow to import.

    for name, table in (("runs.csv", study.runs), ("table.csv", study.table)):
        cells = table.astype(object).where(table.notna(), None).to_numpy()
        write_csv(folder / name, list(table.columns), cells)
    write_text(folder / "table.tex", format_latex(study))
    write_text(folder / "report.html", render_study(study, has_run_folders))


def _check_same_settings(folder: Path, old: Sequence[Mapping[str, Any]], new: Sequence[Mapping[str, Any]]) -> None:
    """Check that each combination has its earlier settings."""
    remedy = "Undo that change, or choose another folder."
    if len(old) != len(new):
        raise InputError(f"The study in {folder} has {len(old)} combinations of settings, not {len(new)}. {remedy}")
    for old_settings, new_settings in zip(old, new, strict=True):
        keys = old_settings.keys() | new_settings.keys()
        changed = sorted(key for key in keys if old_settings.get(key) != new_settings.get(key))
        if changed:
            raise InputError(f"The study in {folder} began with other values of {format_names(changed)}. {remedy}")
