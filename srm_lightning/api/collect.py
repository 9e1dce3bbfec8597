"""The result of modules that a user has fitted with a Trainer of their own."""

import copy
from dataclasses import replace

from srm_lightning.api.backends import Backend
from srm_lightning.api.pipeline import run_pipeline
from srm_lightning.api.result import Result
from srm_lightning.api.spec import ProblemSpec
from srm_lightning.config.training_settings import StageSettings
from srm_lightning.errors import InputError
from srm_lightning.problem.devices import default_to_cpu
from srm_lightning.ranks import Ranks
from srm_lightning.results.build import SolveReport
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.callbacks import BenchmarkErrors
from srm_lightning.training.fit import collect_notes, combine_histories, gather_solution
from srm_lightning.training.modules import DualModule, PrimalModule
from srm_lightning.training.stage import StageModule


@default_to_cpu()
def collect(primal: PrimalModule, dual: DualModule | None = None) -> Result:
    """Build the `Result` of modules that you fitted yourself. On several devices, call it on every rank.

    Args:
        primal: The fitted primal module.
        dual: The dual module, fitted on the same `Problem` and `ScenarioDataModule`. Without it, the density and the
            lower bound come from the primal's marginal utilities.

    Returns:
        The same kind of result as `solve` returns.

    Raises:
        InputError: If a module has not been fitted, or the two were fitted on different problems or data.

    Example:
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
    backend = _FittedBackend(primal, dual)
    config = primal.config.model_copy(update={module.stage: _settings_as_fitted(module) for module in backend.modules})
    source = primal.data.source
    if primal.data.seed != config.seed:
        source = replace(source, settings=source.settings.model_copy(update={"seed": primal.data.seed}))
    spec = ProblemSpec(config, source, existing_problem=copy.deepcopy(primal.evaluator.problem).cpu())

    ranks = Ranks(device=primal.sample.pnl.device)
    if primal.sample.sharded:
        ranks = replace(ranks, rank=primal.trainer.global_rank, world_size=primal.trainer.world_size)
    return Result.from_record(run_pipeline(spec, backend, ranks))


class _FittedBackend(Backend):
    """The backend for modules that are fitted already, which only gathers their solution."""

    def __init__(self, primal: PrimalModule, dual: DualModule | None) -> None:
        super().__init__()
        self.primal = primal
        self.dual = dual
        self.modules: list[StageModule] = [primal] if dual is None else [primal, dual]
        for module in self.modules:
            module.solution()  # This refuses a module that has not been fitted.
            is_same_problem = module.evaluator.problem.identity == primal.evaluator.problem.identity
            if not is_same_problem or module.data is not primal.data:
                raise InputError("Fit both modules on the same Problem and the same ScenarioDataModule.")

    def solve(self, spec: ProblemSpec, ranks: Ranks) -> Solution:
        benchmark = None if spec.source.is_streamed else BenchmarkErrors().prepare(self.primal)
        solution, benchmark = gather_solution(self.primal, self.dual, benchmark)
        note = "The modules were fitted with a Trainer of your own, whose settings are not in the config."
        self.report = SolveReport(
            benchmark,
            combine_histories(*self.modules),
            stage_seconds={module.stage: module.seconds for module in self.modules},
            notes=[*collect_notes(self.primal, self.dual), note],
        )
        return solution


def _settings_as_fitted(module: StageModule) -> StageSettings:
    """Return a stage's settings as they were used. Under a user's Trainer, only a callback doubles the penalties."""
    has_penalties = bool(module.formulation.initial_penalty_weights)
    return module.settings.model_copy(update={"double_every": module.doubling_interval if has_penalties else None})
