"""One call from scenarios to a result."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from srm_lightning.api.run import Run
from srm_lightning.config.section import Section
from srm_lightning.config.settings import Config, LawSettings, SharingSettings, TableSettings
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, suggest
from srm_lightning.results.result import Result
from srm_lightning.scenarios.sources import as_settings, with_weights
from srm_lightning.training.signals import Signals


def solve(scenarios: Any, /, utility: Any = None, *, weights: Any = None, **settings: Any) -> Result:
    """The capital that makes the system acceptable, and each institution's fair share of it.

    Nothing is written unless `output_dir` is given, and no W&B run starts unless `wandb` is.

    Args:
        scenarios: A DataFrame, an array, a tensor, a path, a `Law`, or a built-in law such as {"kind": "beta"}.
        utility: A `Utility`, a function of the positions, or a config section. The default is `Exponential()`.
        weights: The rows' probabilities, for a table in memory.
        settings: The config's keys. Those of `scenarios` and `sharing` go in directly. Where the config takes a
            `class_path`, the class itself will do, and for a method, a callback or a logger so will an object.

    >>> from srm_lightning import Exponential
    >>> result = solve([[1.0, -1.0], [-2.0, 0.0]], Exponential(alpha=1), method="reference", floor=0)
    >>> round(result.rho, 4), round(float(result.allocations.sum()), 4)
    (1.3455, 1.3455)
    """
    sections = (Config, TableSettings, LawSettings, SharingSettings)
    known = {key for section in sections for key in section.model_fields} - {"scenarios"}
    for key in settings:
        if key not in known:
            raise InputError(f"Unknown setting {key!r}. {suggest(key, sorted(known))}")

    def take(model: type[Section]) -> dict[str, Any]:
        return {key: settings.pop(key) for key in model.model_fields if key in settings}

    section, table = as_settings(scenarios, take(TableSettings) | take(LawSettings))
    if weights is not None:
        section, table = with_weights(section, table, weights)
    sharing = {**(settings.pop("sharing", None) or {}), **take(SharingSettings)}
    if isinstance(utility, Mapping):
        settings["utility"], utility = utility, None
    config = validate({"wandb": {"mode": "disabled"}, **settings, "scenarios": section, "sharing": sharing})
    folder = None if config.output_dir is None else Path(config.output_dir).expanduser()
    with Signals() as signals, torch.inference_mode(False), torch.enable_grad():
        run = Run(config, folder, table, utility)
        try:
            return run.execute(signals)
        finally:
            for message in run.close():
                print(message, file=sys.stderr)
