"""`srm-lightning train`."""

import os
import re
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from srm_lightning.config import yaml_files
from srm_lightning.config.overrides import load_config
from srm_lightning.config.settings import Config, TableSettings
from srm_lightning.errors import InputError, Interrupted, NumericalError, UnboundedError, printable
from srm_lightning.training.signals import Signals

if TYPE_CHECKING:
    from srm_lightning.results.result import Result

NOT_CONVERGED = 3


def train(paths: list[Path], resume: Path | None, overrides: dict[str, Any], print_only: bool, signals: Signals) -> int:
    if resume is not None and not (resume / "config.yaml").is_file():
        raise InputError(f"--resume: {resume} is not a run's folder; it has no config.yaml.")
    config = load_config(paths if resume is None else [resume / "config.yaml"], overrides)
    if print_only:
        print(yaml_files.dump(config.model_dump()), end="")
        return 0
    if resume is not None and config.output_dir is not None:
        raise InputError("--resume continues in the run's own folder, so output_dir can't be set.")
    if resume is not None and (resume / "result.json").exists():
        from srm_lightning.api.load import load

        finished = load(resume)
        show(finished.summary(), report_line(resume), "This run had already finished.")
        return _exit_code(finished)
    check_sources(config)
    from srm_lightning.api.inputs import InMemory
    from srm_lightning.api.run import Run
    from srm_lightning.results.folder import new_folder

    given = None if config.output_dir is None else Path(config.output_dir).expanduser()
    folder = resume or given or new_folder(run_name(config, paths))
    run = Run(config, folder, InMemory(), leader_answers=True)
    try:
        if not run.is_leader:
            run.assist(signals, resume is not None)
            return 0
        result = run.execute(signals, resume is not None, config.shows_progress, lambda answer: show(answer.summary()))
        show(report_line(folder))
        return _exit_code(result)
    except (Interrupted, NumericalError, UnboundedError) as error:
        # All ranks end this way together. The leader gives the verdict; a launcher that saw another rank
        # fail would kill it first.
        if not run.is_leader:
            return 0
        if not isinstance(error, Interrupted):
            raise
        print(f"Interrupted. To continue: srm-lightning train --resume {shlex.quote(str(folder))}", file=sys.stderr)
        return 128 + error.signal_number
    finally:  # after the answer is printed, since W&B may keep it waiting
        for message in run.close():
            show(message)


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
    members = getattr(config.institution_table, "path", config.institution_table)
    if isinstance(members, str) and not os.path.exists(members):  # noqa: PTH110
        raise InputError(f"institution_table: there is no file {members}.")


def run_name(config: Config, paths: list[Path]) -> str:
    source = paths[0] if paths else getattr(config.scenarios, "path", None) or config.scenarios.kind
    return re.sub(r"[^\w.-]+", "_", Path(source).stem)[:60]


def report_line(folder: Path) -> str:
    return "\n" + printable(f"Report: {folder / 'report.html'}")


def show(*lines: str) -> None:
    """Print at once. A reader that has gone, as `head` does, must not cost the files that are still to be written."""
    try:
        print(*lines, sep="\n", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _exit_code(result: "Result") -> int:
    return NOT_CONVERGED if result.converged is False else 0
