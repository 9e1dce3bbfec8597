"""A result from modules that were fitted with a Trainer of the user's own."""

import copy
from dataclasses import replace

from srm_lightning.api.answers import Result
from srm_lightning.api.resolve import resolve
from srm_lightning.config.training_settings import StageSettings
from srm_lightning.errors import InputError
from srm_lightning.problem.sample import ranks
from srm_lightning.results.build import build_record
from srm_lightning.scenarios.passes import Passes
from srm_lightning.streaming.answer import on_the_whole_stream
from srm_lightning.training.fit import collect_notes, combined_history, gather_solution
from srm_lightning.training.metrics import BenchmarkErrors
from srm_lightning.training.modules import DualModule, PrimalModule
from srm_lightning.training.stage import StageModule


def collect(primal: PrimalModule, dual: DualModule | None = None) -> Result:
    """The `Result` of the modules that you fitted yourself. On several devices, call it on every rank.

    Args:
        primal: The fitted primal module.
        dual: The dual module, fitted on the same `Problem` and `ScenarioDataModule`. Without it, the density
            and the lower bound are those of the primal's own marginal utilities.

    >>> import pytorch_lightning as pl
    >>> import srm_lightning as srm
    >>> data = srm.ScenarioDataModule([[1.0, -1.0], [-2.0, 0.0]])
    >>> problem = srm.Problem(data.evaluation)
    >>> def fit(module):
    ...     pl.Trainer(max_epochs=1, barebones=True).fit(module, data)
    ...     return module
    >>> primal = fit(srm.PrimalModule(problem))
    >>> srm.collect(primal, fit(srm.DualModule(problem, primal=primal))).converged
    True
    """
    modules: list[StageModule] = [primal] if dual is None else [primal, dual]
    for module in modules:
        module.solution()  # refuses a module that wasn't fitted
        if module.evaluator.problem.identity != primal.evaluator.problem.identity or module.data is not primal.data:
            raise InputError("Fit both modules on the same Problem and the same ScenarioDataModule.")
    if dual is None and primal.solution().density is None:
        raise InputError("This method's primal gives no density, and so no allocations. Fit a DualModule too.")
    problem, split = copy.deepcopy(primal.evaluator.problem).cpu(), primal.data.split
    solution, benchmark = gather_solution(primal, dual, None if split.stream else BenchmarkErrors().prepare(primal))
    rank, world = ranks() if primal.sample.sharded else (0, 1)
    with Passes(device=primal.sample.pnl.device, rank=rank, world=world).in_force():
        split, solution, measured = on_the_whole_stream(problem, split, solution, primal.config.tolerance)
    config = primal.config.model_copy(update={module.stage: _as_it_ran(module) for module in modules})
    if primal.data.seed != config.seed:
        split = replace(split, settings=split.settings.model_copy(update={"seed": primal.data.seed}))
    seconds = {module.stage: module.seconds for module in modules}
    found = (solution, benchmark, combined_history(*modules), seconds | {"solve": sum(seconds.values())})
    result = build_record(resolve(config, problem, split), problem, split, *found, measured)
    result.notes.extend(
        [*collect_notes(primal), "It was trained under a Trainer of your own, whose settings the config lacks."]
    )
    return Result(**vars(result))


def _as_it_ran(module: StageModule) -> StageSettings:
    """Under one's own Trainer the penalties double only if a callback doubles them."""
    has_penalties = bool(module.formulation.initial_penalty_weights)
    return module.settings.model_copy(update={"double_every": module.doubled_every if has_penalties else None})
