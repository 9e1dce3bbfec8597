"""One problem under no sharing, the config's groups and one pool."""

from pathlib import Path
from typing import Any

from srm_lightning.api.answers import Comparison, Result
from srm_lightning.api.arguments import from_arguments
from srm_lightning.api.inputs import InMemory, read_inputs, with_columns
from srm_lightning.api.life import Life, living
from srm_lightning.api.reference import by_reference, solve_directly
from srm_lightning.api.resolve import build_problem, resolve
from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.output.folder import COMPARISON_FILES, claim_for, output_folder
from srm_lightning.output.terminal import ProgressBar


def compare(scenarios: Any, /, utility: Any = None, *, weights: Any = None, **settings: Any) -> Comparison:
    """The capital and each member's share with no sharing, within the given `groups`, and with one pool.

    Each is solved by method reference. The answer has `table`, `allocations`, `results`, `converged`, `warnings`,
    `summary()`, `figures()` and `save(folder)`. A rule that has no answer is marked in the table; if none has, the
    first one's error is raised. Nothing is written unless `output_dir` is given.

    Args:
        scenarios: As for `solve`. They are read or drawn once.
        utility: As for `solve`.
        weights: The rows' probabilities, for a table in memory.
        settings: The config's keys, as for `solve`. Those that only concern training are named in a warning.

    >>> import srm_lightning as srm
    >>> pnl = {"A": [-4.0, 0.0], "B": [0.0, -4.0]}
    >>> comparison = srm.compare(pnl, srm.PiecewiseLinear(gain_weight=0.5), floor=0)
    >>> comparison.table["rho"].round(2).to_dict()
    {'none': 5.33, 'all': 4.0}
    """
    config, memory = from_arguments(scenarios, utility, weights, settings)
    with living() as life:
        return run_comparison(config, output_folder(config), memory, life)


def run_comparison(config: Config, folder: Path | None, memory: InMemory, life: Life) -> Comparison:
    """Faults of the config, the tables or the folder are raised before anything is solved."""
    given, ignored = by_reference(config, tracked=False)
    filled, split = read_inputs(given, memory)
    own = filled.sharing.groups if isinstance(filled.sharing.groups, str) else "groups"
    rules = tuple(dict.fromkeys(["none", *([own] if own == "groups" else []), "all"]))
    posed = {}
    for rule in rules:
        groups = {} if rule == "groups" else {"sharing.groups": rule}
        problem = build_problem(filled.changed(groups), split, memory.utility)
        posed[rule] = with_columns(resolve(filled, problem, split), given.changed(groups), memory), problem
    if folder is not None:
        claim_for(folder, COMPARISON_FILES)
    results, errors = {}, {}
    with ProgressBar(life.shows_progress) as bar:
        for done, rule in enumerate(rules):
            bar.advance("sharing rules", done, len(rules))
            try:
                results[rule] = Result(**vars(solve_directly(*posed[rule], split)))
            except (InputError, NumericalError) as error:
                errors[rule] = error
    if not results:
        raise errors[rules[0]]
    failures = {rule: str(error) for rule, error in errors.items()}
    saved = posed[own][0].model_dump()
    comparison = Comparison(rules=rules, results=results, failures=failures, ignored=ignored, config=saved)
    if folder is not None:
        life.signals.defer()
        comparison.save(folder)
    return comparison
