"""One problem solved with no sharing, with the config's groups, and with one pool."""

from pathlib import Path
from typing import Any

from srm_lightning.api.arguments import parse_arguments
from srm_lightning.api.backends import ReferenceBackend, as_reference_config
from srm_lightning.api.context import RunContext, run_context
from srm_lightning.api.pipeline import run_pipeline
from srm_lightning.api.result import Comparison, Result
from srm_lightning.api.spec import ProblemSpec, PythonInputs
from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.output.folder import COMPARISON_FILES, claim_folder, get_output_folder, write_comparison
from srm_lightning.output.terminal import ProgressBar


def compare(scenarios: Any, /, utility: Any = None, *, weights: Any = None, **settings: Any) -> Comparison:
    """Find the capital and each member's share with no sharing, within the given `groups`, and with one pool.

    Each rule is solved by the reference method. No file is written unless `output_dir` is given.

    Args:
        scenarios: The scenarios, as for `solve`. They are read or drawn once.
        utility: The utility, as for `solve`.
        weights: The probabilities of the rows, for a table in memory.
        **settings: The config's keys, as for `solve`. A warning names any that only concern training.

    Returns:
        The comparison, with `table`, `allocations`, `results`, `converged`, `warnings`, `summary()`, `figures()` and
        `save(folder)`. A rule that has no answer is marked in the table.

    Raises:
        InputError: If the input can't be used. If no rule has an answer, the first rule's error is raised.

    Example:
        >>> import srm_lightning as srm
        >>> pnl = {"A": [-4.0, 0.0], "B": [0.0, -4.0]}
        >>> comparison = srm.compare(pnl, srm.PiecewiseLinear(gain_weight=0.5), floor=0)
        >>> comparison.table["rho"].round(2).to_dict()
        {'none': 5.33, 'all': 4.0}
    """
    config, inputs = parse_arguments(scenarios, utility, weights, settings)
    with run_context() as context:
        return run_comparison(config, inputs, get_output_folder(config), context)


def run_comparison(config: Config, inputs: PythonInputs, folder: Path | None, context: RunContext) -> Comparison:
    """Solve each sharing rule, and write the comparison to the folder if there is one.

    Any fault in the config, the tables or the folder is raised before anything is solved.
    """
    config, ignored = as_reference_config(config, keep_wandb=False)
    ranks = context.single_rank()
    spec = ProblemSpec.read(config, inputs, ranks, list_variants=lambda spec: list(_vary_sharing(spec).values()))
    groups = spec.config.sharing.groups
    configured_rule = groups if isinstance(groups, str) else "groups"
    specs = _vary_sharing(spec)
    rules = tuple(specs)
    configs = {rule: specs[rule].saved_config for rule in rules}  # This builds each problem, and so checks it.
    if folder is not None:
        context.exit_stack.enter_context(claim_folder(folder, COMPARISON_FILES))

    results = {}
    errors = {}
    with ProgressBar(context.shows_progress) as bar:
        for done, rule in enumerate(rules):
            bar.advance("sharing rules", done, len(rules))
            try:
                results[rule] = Result.from_record(run_pipeline(specs[rule], ReferenceBackend(), ranks))
            except (InputError, NumericalError) as error:
                errors[rule] = error
    if not results:
        raise errors[rules[0]]

    comparison = Comparison(
        rules=rules,
        results=results,
        failures={rule: str(error) for rule, error in errors.items()},
        ignored=ignored,
        config=configs[configured_rule].model_dump(),
    )
    if folder is not None:
        context.signals.defer()
        write_comparison(comparison, folder)
    return comparison


def _vary_sharing(spec: ProblemSpec) -> dict[str, ProblemSpec]:
    """Return the problem under each sharing rule, from the least sharing to the most."""
    rules = ("none", "all") if isinstance(spec.config.sharing.groups, str) else ("none", "groups", "all")
    return {rule: spec if rule == "groups" else spec.with_changes({"sharing.groups": rule}) for rule in rules}
