"""`srm-lightning compare`."""

import sys
from pathlib import Path
from typing import Any

from srm_lightning.cli.common import check_sources, exit_code, folder_for, print_by_reference, report_line, show
from srm_lightning.config.overrides import load_config
from srm_lightning.errors import Interrupted
from srm_lightning.signals import Signals


def compare(paths: list[Path], overrides: dict[str, Any], print_only: bool, signals: Signals) -> int:
    config = load_config(paths, overrides)
    if print_only:
        return print_by_reference(config)
    check_sources(config)
    from srm_lightning.api.compare import run_comparison
    from srm_lightning.api.inputs import InMemory
    from srm_lightning.api.life import living

    folder = folder_for(config, paths, "-compare")
    try:
        with living(signals, config.shows_progress) as life:
            comparison = run_comparison(config, folder, InMemory(), life)
    except Interrupted as interruption:
        print("Interrupted. A comparison keeps no checkpoint, so run it again.", file=sys.stderr)
        return 128 + interruption.signal_number
    show(comparison.summary(), report_line(folder))
    return exit_code(comparison.converged)
