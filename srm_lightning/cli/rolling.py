"""`srm-lightning rolling`."""

import sys
from pathlib import Path
from typing import Any

from srm_lightning.cli.common import check_sources, exit_code, folder_for, print_by_reference, report_line, show
from srm_lightning.config.overrides import load_config
from srm_lightning.config.settings import RollingConfig
from srm_lightning.errors import Interrupted, escape_controls
from srm_lightning.signals import Signals


def rolling(paths: list[Path], overrides: dict[str, Any], print_only: bool, signals: Signals) -> int:
    config = load_config(paths, overrides, RollingConfig)
    if print_only:
        return print_by_reference(config)
    check_sources(config)
    from srm_lightning.api.inputs import InMemory
    from srm_lightning.api.life import living
    from srm_lightning.api.rolling import RollingRun

    folder = folder_for(config, paths, "-rolling")
    with living(signals, config.shows_progress, lambda answer: show(answer.summary()), show) as life:
        run = RollingRun(config, folder, InMemory())
        try:
            series = run.execute(life)
        except Interrupted as interruption:
            kept = interruption.finished
            where = f"The first {len(kept.table):,} windows are in {folder}." if kept else "No window was finished."
            print(escape_controls(f"Interrupted. {where}"), file=sys.stderr)
            return 128 + interruption.signal_number
        show(report_line(folder))
        return exit_code(series.converged)
