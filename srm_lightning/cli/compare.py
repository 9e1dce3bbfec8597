"""`srm-lightning compare`."""

import sys
from pathlib import Path
from typing import Any

from srm_lightning.cli.train import NOT_CONVERGED, check_sources, print_by_reference, report_line, run_name, show
from srm_lightning.config.overrides import load_config
from srm_lightning.errors import Interrupted
from srm_lightning.training.signals import Signals


def compare(paths: list[Path], overrides: dict[str, Any], print_only: bool, signals: Signals) -> int:
    config = load_config(paths, overrides)
    if print_only:
        return print_by_reference(config)
    check_sources(config)
    from srm_lightning.api.compare import run_comparison
    from srm_lightning.api.inputs import InMemory
    from srm_lightning.results.folder import new_folder

    given = None if config.output_dir is None else Path(config.output_dir).expanduser()
    folder = given or new_folder(f"{run_name(config, paths)}-compare")
    try:
        comparison = run_comparison(config, folder, InMemory(), signals, config.shows_progress)
    except Interrupted as interruption:
        print("Interrupted. A comparison keeps no checkpoint, so run it again.", file=sys.stderr)
        return 128 + interruption.signal_number
    show(comparison.summary(), report_line(folder))
    return 0 if comparison.converged else NOT_CONVERGED
