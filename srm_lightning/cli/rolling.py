"""`srm-lightning rolling`."""

import sys
from pathlib import Path
from typing import Any

from srm_lightning.cli.train import NOT_CONVERGED, check_sources, print_by_reference, report_line, run_name, show
from srm_lightning.config.overrides import load_config
from srm_lightning.config.rolling_settings import RollingConfig
from srm_lightning.errors import Interrupted, printable
from srm_lightning.training.signals import Signals


def rolling(paths: list[Path], overrides: dict[str, Any], print_only: bool, signals: Signals) -> int:
    config = load_config(paths, overrides, RollingConfig)
    if print_only:
        return print_by_reference(config)
    check_sources(config)
    from srm_lightning.api.inputs import InMemory
    from srm_lightning.api.rolling import RollingRun
    from srm_lightning.results.folder import new_folder

    given = None if config.output_dir is None else Path(config.output_dir).expanduser()
    folder = given or new_folder(f"{run_name(config, paths)}-rolling")
    run = RollingRun(config, folder, InMemory())
    try:
        series = run.execute(signals, config.shows_progress, lambda answer: show(answer.summary()))
        show(report_line(folder))
        return 0 if series.converged else NOT_CONVERGED
    except Interrupted as interruption:
        kept = interruption.finished
        where = "No window was finished." if kept is None else f"The first {len(kept.table):,} windows are in {folder}."
        print(printable(f"Interrupted. {where}"), file=sys.stderr)
        return 128 + interruption.signal_number
    finally:  # after the answer is printed, since W&B may keep it waiting
        for message in run.close():
            show(message)
