"""A result from modules that were fitted with a Trainer of the user's own."""

import copy

from srm_lightning.api.resolve import resolve
from srm_lightning.errors import InputError
from srm_lightning.results.assemble import assemble
from srm_lightning.results.result import Result
from srm_lightning.training.fit import gather, history
from srm_lightning.training.metrics import BenchmarkErrors
from srm_lightning.training.modules import DualModule, PrimalModule


def collect(primal: PrimalModule, dual: DualModule) -> Result:
    """The `Result` of two modules that you fitted yourself. On several devices, call it on every rank.

    Args:
        primal: The fitted primal module.
        dual: The dual module, fitted on the same `Problem` and `ScenarioDataModule`.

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
    for module in (primal, dual):
        module.solution()  # refuses a module that wasn't fitted
    if dual.evaluator.problem.identity != primal.evaluator.problem.identity or dual.data is not primal.data:
        raise InputError("Fit both modules on the same Problem and the same ScenarioDataModule.")
    solution, benchmark = gather(primal, dual, BenchmarkErrors().prepare(primal))
    problem, split = copy.deepcopy(primal.evaluator.problem).cpu(), primal.data.split
    config = primal.config.model_copy(update={"dual": dual.config.dual, "seed": primal.data.seed})
    seconds = {"primal": primal.seconds, "dual": dual.seconds, "solve": primal.seconds + dual.seconds}
    config = resolve(config, problem, split)
    result = assemble(config, problem, split, solution, benchmark, history(primal, dual), seconds)
    result.notes.extend(primal.notes)
    return result
