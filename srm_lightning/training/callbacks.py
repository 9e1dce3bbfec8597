"""The callbacks that double the paper's penalties, stop on the gap, report ORD, and choose when to evaluate."""

import math
from collections.abc import Sequence

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torchmetrics import Metric

from srm_lightning.solvers.benchmark import Benchmark, find_benchmark
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.ord import compute_ord_norms, divide_ord_norms
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.evaluator import without_gradients
from srm_lightning.training.optimizers import is_evaluation_due, list_cycle_ends
from srm_lightning.training.stage import EvaluationCallback, StageModule

# The allocations' error grows as the square root of the gap, so training aims at this fraction of the tolerance.
TARGET_FRACTION = 0.01
# An error that is still above this fraction of its earlier size has stopped falling.
STALL_FRACTION = 0.7
# With a user's utility that has kinks, the primal trains for this many epochs without a lower bound.
EPOCHS_WITH_KINKS = 31
# A float overflows soon after this many doublings.
MAX_DOUBLINGS = 1000


class DoubleHyperparameters(Callback):
    """A callback that doubles the penalty weights of a `Paper` stage at regular intervals.

    The factor is computed from the epoch's number, so a resumed run doubles neither twice nor late.

    Args:
        every: The number of epochs between doublings. The default is the stage's `double_every`.

    Example:
        >>> import pytorch_lightning as pl
        >>> trainer = pl.Trainer(max_epochs=1600, callbacks=[DoubleHyperparameters(every=400)], logger=False)
    """

    def __init__(self, every: int | None = None) -> None:
        self.every = every

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Set the factor that multiplies the penalty weights in this epoch."""
        if not isinstance(pl_module, StageModule):
            return
        interval = self.every or pl_module.settings.double_every
        if interval:
            pl_module.doubling_interval = interval
            pl_module.formulation.penalty_factor = 2.0 ** min(trainer.current_epoch // interval, MAX_DOUBLINGS)


class StopOnGap(EvaluationCallback):
    """A callback that stops a `Certified` stage when gap / scale is a hundredth of the tolerance, or stops falling.

    Its patience is counted in cycles of the learning rate, which end after 1, 3, 7, ... epochs. It therefore does not
    depend on how often the Trainer validates.

    Args:
        tolerance: The largest gap that counts as converged, as a fraction of the scale.

    Example:
        >>> import pytorch_lightning as pl
        >>> trainer = pl.Trainer(max_epochs=255, callbacks=[StopOnGap(1e-6)], logger=False)
    """

    def __init__(self, tolerance: float = 1e-4) -> None:
        self.tolerance = tolerance

    def on_evaluation(self, trainer: Trainer, module: StageModule, solution: Solution, row: dict[str, float]) -> None:
        """Tell the Trainer to stop if more training is of no use."""
        if trainer.state.fn == "fit" and row["epoch"] and self._should_stop(module, int(row["epoch"])):
            trainer.should_stop = True

    def _should_stop(self, module: StageModule, epochs: int) -> bool:
        """Return whether the module should stop after this many epochs."""
        nothing_to_learn = module.formulation.nothing_to_learn
        error = _least_error(module)
        if math.isinf(error):
            if not solver_for(module.problem).has_unsmoothed_kinks:
                return False
            # With such kinks there may never be a gap, so the stage trains for a fixed time.
            return module.stage == "dual" or nothing_to_learn or epochs >= EPOCHS_WITH_KINKS
        return nothing_to_learn or error <= TARGET_FRACTION * self.tolerance or self._has_stalled(module, epochs, error)

    def _has_stalled(self, module: StageModule, epochs: int, error: float) -> bool:
        """Return whether the least `error` so far has hardly fallen during the last few cycles."""
        # A dual that starts from the primal's prices has little to gain, so it gets less patience.
        starts_from_primal = module.stage == "dual" and module.settings.start == "auto"
        patience = 1 if starts_from_primal else 2
        if error > self.tolerance:
            patience *= 3
        cycle_ends = list_cycle_ends(module.settings, epochs)
        if len(cycle_ends) <= patience:
            return False
        return error > STALL_FRACTION * _least_error(module, until_epoch=cycle_ends[-1 - patience])


def _least_error(module: StageModule, until_epoch: float = math.inf) -> float:
    """Return the least error among the module's evaluations up to an epoch, or infinity if none has an error."""
    return min(row.get("error", math.inf) for row in module.history if row["epoch"] <= until_epoch)


class BenchmarkErrors(EvaluationCallback):
    """A callback that adds errors against a benchmark to each evaluation. They never affect the training.

    It reports the absolute errors of rho and of the penalty, and the paper's overall relative difference (ORD) of the
    cash, the density and the allocations. The benchmark is the closed form, or else the reference solver's answer. One
    instance can serve both stages, and then finds the benchmark only once.

    Args:
        reference: Whether to use the reference solver where there is no closed form. By default it is used only where
            it is cheap.

    Example:
        >>> import pytorch_lightning as pl
        >>> trainer = pl.Trainer(max_epochs=7, callbacks=[BenchmarkErrors(reference=True)], logger=False)
    """

    def __init__(self, reference: bool | None = None) -> None:
        self.reference = reference
        self.benchmark: Benchmark | None = None
        self._benchmark_key: object = None
        # The last solution of a module that has nothing to learn, and its errors.
        self._fixed_solution: Solution | None = None
        self._fixed_errors: dict[str, float] = {}

    def prepare(self, module: StageModule) -> Benchmark | None:
        """Return the benchmark for a module's problem and data, or None if there is none. It is found only once."""
        key = (module.data, module.problem.identity)
        if self._benchmark_key != key:
            # If a primal module has solved the problem exactly, its solution is the benchmark.
            get_solution = module.solution if _is_exact_primal(module) and module.history else None
            self.benchmark = find_benchmark(module.evaluator.problem, module.sample, self.reference, get_solution)
            self._benchmark_key = key
        return self.benchmark

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Find the benchmark before the stage's clock starts, unless the first evaluation will provide it."""
        if isinstance(pl_module, StageModule) and not _is_exact_primal(pl_module):
            with without_gradients():
                self.prepare(pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Find the benchmark, in case the module is validated without being fitted."""
        self.on_fit_start(trainer, pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Find the benchmark, in case the module is tested without being fitted."""
        self.on_fit_start(trainer, pl_module)

    def on_evaluation(self, trainer: Trainer, module: StageModule, solution: Solution, row: dict[str, float]) -> None:
        """Add the solution's errors to the evaluation's metrics."""
        benchmark = self.prepare(module)
        if benchmark is None:
            return
        if not module.formulation.nothing_to_learn:
            row |= _measure_errors(module, solution, benchmark)
            return
        if solution is not self._fixed_solution:
            self._fixed_errors = _measure_errors(module, solution, benchmark)
            self._fixed_solution = solution
        row |= self._fixed_errors


def _is_exact_primal(module: StageModule) -> bool:
    """Return whether a module's solution is the reference solver's answer, with both its cash and its density."""
    return module.stage == "primal" and module.formulation.is_exact


def _measure_errors(module: StageModule, solution: Solution, benchmark: Benchmark) -> dict[str, float]:
    """Return the error against the benchmark of each quantity that a module's solution has."""
    problem = module.evaluator.problem
    sample = module.sample
    errors: dict[str, float] = {}

    def measure(name: str, metric: Metric, estimate: object, truth: object, *weights: Tensor) -> None:
        if estimate is not None:
            metric.to(sample.pnl.device).update(estimate, truth, *weights)
            errors[name] = float(metric.compute())

    measure("rho_error", AbsoluteDifference(), solution.rho, benchmark.solution.rho)
    measure("penalty_error", AbsoluteDifference(), solution.penalty(problem, sample), benchmark.penalty)
    if solution.cash is not None:
        errors["cash_ord"] = benchmark.cash_ord(solution.cash, sample)
    measure("density_ord", OverallRelativeDifference(), solution.density, benchmark.solution.density, sample.weights)

    # The dual has no cash of its own, so its allocations use that of the fitted primal.
    primal = getattr(module, "primal", None)
    if primal is not None and primal.history and primal.evaluator.sample is not None:
        solution = primal.solution().with_dual(solution)
    measure("allocation_ord", OverallRelativeDifference(), solution.allocations(problem, sample), benchmark.allocations)
    return errors


class OverallRelativeDifference(Metric):
    """The paper's ORD, sum |estimate - truth| / sum |truth|, over weighted rows and over all ranks.

    >>> OverallRelativeDifference()(torch.tensor([1.0, 2.0]), torch.tensor([1.0, 3.0]))
    tensor(0.2500, dtype=torch.float64)
    """

    higher_is_better = False
    full_state_update = False
    sums: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("sums", torch.zeros(2, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, estimate: Tensor, truth: Tensor, weights: Tensor | None = None) -> None:
        """Add to the numerator and the denominator. With `weights`, (M,), the other two arguments are (M, K)."""
        self.sums += compute_ord_norms(estimate, truth, weights)

    def compute(self) -> Tensor:
        """Return the ORD of all the updates."""
        return divide_ord_norms(self.sums)


class AbsoluteDifference(Metric):
    """The largest |estimate - truth|, over all ranks."""

    higher_is_better = False
    full_state_update = False
    largest: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("largest", torch.zeros((), dtype=torch.float64), dist_reduce_fx="max")

    def update(self, estimate: Tensor | float, truth: Tensor | float) -> None:
        """Keep the difference between these values if it is the largest so far."""
        difference = self.largest.new_zeros(()) + estimate - truth
        self.largest = self.largest.maximum(difference.abs().max())

    def compute(self) -> Tensor:
        """Return the largest difference."""
        return self.largest


class EvaluateAfterCycles(Callback):
    """A callback that makes the Trainer validate at the end of each cycle, when the learning rate is near zero."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Decide for the first epoch, since Lightning does not call `on_train_epoch_start` for a resumed one."""
        self.on_train_epoch_start(trainer, pl_module)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Decide whether this epoch ends with a validation."""
        assert isinstance(pl_module, StageModule)
        epoch = trainer.current_epoch
        is_due = is_evaluation_due(pl_module.settings, epoch, pl_module.data.evaluation_rows) or pl_module.is_last_epoch
        # The Trainer validates when this interval divides the number of finished epochs, which will be epoch + 1.
        trainer.check_val_every_n_epoch = epoch + 1 if is_due else epoch + 2


def select_for_stage(callbacks: Sequence[Callback], stage: str) -> list[Callback]:
    """Return the callbacks that do not monitor a metric of the other stage."""
    other_prefix = "dual/" if stage == "primal" else "primal/"
    return [callback for callback in callbacks if not str(getattr(callback, "monitor", "")).startswith(other_prefix)]
