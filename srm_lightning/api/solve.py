"""One call from scenarios to a result."""

from typing import Any

from srm_lightning.api.answers import Result
from srm_lightning.api.arguments import from_arguments
from srm_lightning.api.life import living
from srm_lightning.api.run import Run
from srm_lightning.output.folder import output_folder


def solve(scenarios: Any, /, utility: Any = None, *, weights: Any = None, **settings: Any) -> Result:
    """The capital that makes the system acceptable, and each institution's fair share of it.

    Nothing is written unless `output_dir` is given, and no W&B run starts unless `wandb` is.

    Args:
        scenarios: A DataFrame, an array, a tensor, a path, a `Law`, or a built-in law such as {"kind": "beta"}.
        utility: A `Utility`, a function of the positions, or a config section. The default is `Exponential()`.
        weights: The rows' probabilities, for a table in memory.
        settings: The config's keys. Those of `scenarios` and `sharing` go in directly. Where the config takes a
            `class_path`, the class itself will do, and for a method, a callback or a logger so will an object.
            `institution_table` and `positions` may be DataFrames, and `groups` a Series of each institution's group.

    >>> from srm_lightning import Exponential
    >>> result = solve([[1.0, -1.0], [-2.0, 0.0]], Exponential(alpha=1), method="reference", floor=0)
    >>> round(result.rho, 4), round(float(result.allocations.sum()), 4)
    (1.3455, 1.3455)
    """
    config, memory = from_arguments(scenarios, utility, weights, settings)
    with living() as life:
        return Result(**vars(Run(config, output_folder(config), memory).execute(life)))
