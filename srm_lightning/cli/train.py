"""`srm-lightning train`."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from srm_lightning.cli.common import check_sources, exit_code, folder_for, report_line, show
from srm_lightning.config import yaml_files
from srm_lightning.config.overrides import load_config
from srm_lightning.errors import InputError, Interrupted, NumericalError, UnboundedError, shell_quote
from srm_lightning.signals import Signals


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
        return exit_code(finished.converged)
    check_sources(config)
    if config.trainer.devices != 1 and _is_in_an_archive():
        signals.defer()  # Ctrl-C reaches the other process too
        return subprocess.call([sys.executable, "-m", "srm_lightning", *sys.argv[1:]])
    from srm_lightning.api.inputs import InMemory
    from srm_lightning.api.life import living
    from srm_lightning.api.run import Run
    from srm_lightning.output.terminal import summary

    folder = resume or folder_for(config, paths)
    with living(signals, config.shows_progress, lambda answer: show(summary(answer)), show) as life:
        run = Run(config, folder, InMemory(), leader_answers=True)
        try:
            if not run.is_leader:
                run.assist(life, resume is not None)
                return 0
            result = run.execute(life, resume is not None)
        except (Interrupted, NumericalError, UnboundedError) as error:
            # All ranks end this way together. The leader gives the verdict; a launcher that saw another rank
            # fail would kill it first.
            if not run.is_leader:
                return 0
            if not isinstance(error, Interrupted):
                raise
            print(f"Interrupted. To continue: srm-lightning train --resume {shell_quote(str(folder))}", file=sys.stderr)
            return 128 + error.signal_number
        show(report_line(folder))
        return exit_code(result.converged)


def _is_in_an_archive() -> bool:
    """As pip's launchers on Windows are. Lightning starts each rank by the program's name, and these have none."""
    return getattr(getattr(sys.modules["__main__"], "__spec__", None), "name", None) == "__main__"
