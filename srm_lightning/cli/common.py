"""What the commands have in common."""

import os
import re
import sys
from pathlib import Path

from srm_lightning.config import yaml_files
from srm_lightning.config.settings import Config, TableSettings
from srm_lightning.errors import InputError, escape_controls

NOT_CONVERGED = 3


def print_by_reference(config: Config) -> int:
    """`--print_config` for a command whose method is reference."""
    method = {} if "method" in config.model_fields_set else {"method": "reference"}
    print(yaml_files.dump(config.model_dump() | method), end="")
    return 0


def check_sources(config: Config) -> None:
    """A mistyped path is the commonest error, and needn't wait for torch to load."""
    path = config.scenarios.path if isinstance(config.scenarios, TableSettings) else None
    if path is not None and not os.path.exists(path):  # noqa: PTH110  (Path.exists can raise)
        raise InputError(f"scenarios.path: there is no file {path}.")
    for key in ("institution_table", "scenarios.positions"):
        path = getattr(config.at(key), "path", config.at(key))
        if isinstance(path, str) and not os.path.exists(path):  # noqa: PTH110
            raise InputError(f"{key}: there is no file {path}.")


def folder_for(config: Config, paths: list[Path], kind: str = "") -> Path:
    """The `output_dir`, or else a new folder that is called after the config or the scenarios."""
    from srm_lightning.output.folder import new_folder, output_folder

    source = paths[0] if paths else getattr(config.scenarios, "path", None) or config.scenarios.kind
    return output_folder(config) or new_folder(re.sub(r"[^\w.-]+", "_", Path(source).stem)[:60] + kind)


def exit_code(converged: bool | None) -> int:
    return NOT_CONVERGED if converged is False else 0


def report_line(folder: Path) -> str:
    return "\n" + escape_controls(f"Report: {folder / 'report.html'}")


def show(*lines: str) -> None:
    """Print at once. A reader that has gone, as `head` does, must not cost the files that are still to be written."""
    try:
        print(*lines, sep="\n", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
