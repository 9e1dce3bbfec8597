"""Errors against a benchmark during training. They are reported, and never steer it."""

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor
from torchmetrics import Metric

from srm_lightning.solvers.benchmark import Benchmark, find_benchmark
from srm_lightning.solvers.ord import ord_norms, ord_ratio
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.evaluator import without_gradients
from srm_lightning.training.stage import EvaluationCallback, StageModule


class OverallRelativeDifference(Metric):
    """The paper's ORD: sum |estimate - truth| / sum |truth|, over weighted rows and over all ranks.

    >>> OverallRelativeDifference()(torch.tensor([1.0, 2.0]), torch.tensor([1.0, 3.0]))
    tensor(0.2500, dtype=torch.float64)
    """

    higher_is_better, full_state_update = False, False
    sums: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("sums", torch.zeros(2, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, estimate: Tensor, truth: Tensor, weights: Tensor | None = None) -> None:
        self.sums += ord_norms(estimate, truth, weights)

    def compute(self) -> Tensor:
        return ord_ratio(self.sums)


class AbsoluteDifference(Metric):
    """The largest |estimate - truth|."""

    higher_is_better, full_state_update = False, False
    largest: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("largest", torch.zeros((), dtype=torch.float64), dist_reduce_fx="max")

    def update(self, estimate: Tensor | float, truth: Tensor | float) -> None:
        self.largest = self.largest.maximum((self.largest.new_zeros(()) + estimate - truth).abs().max())

    def compute(self) -> Tensor:
        return self.largest


class BenchmarkErrors(EvaluationCallback):
    """Adds ORD and absolute differences to each evaluation.

    The benchmark is the closed form, or else the reference solver's answer. One instance can serve both stages,
    and then solves once.

    Args:
        reference: Whether to use the reference solver where there is no closed form. By default, if it is cheap.

    >>> import pytorch_lightning as pl
    >>> trainer = pl.Trainer(max_epochs=7, callbacks=[BenchmarkErrors(reference=True)], logger=False)
    """

    def __init__(self, reference: bool | None = None) -> None:
        self.reference = reference
        self.benchmark: Benchmark | None = None
        self._solved_for: object = None

    def prepare(self, module: StageModule) -> Benchmark | None:
        key = (module.data, module.problem.identity)
        if self._solved_for != key:
            self.benchmark, self._solved_for = (
                find_benchmark(module.evaluator.problem, module.sample, self.reference),
                key,
            )
        return self.benchmark

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(pl_module, StageModule):
            with without_gradients():
                self.prepare(pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_fit_start(trainer, pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_fit_start(trainer, pl_module)

    def on_evaluation(self, trainer: Trainer, module: StageModule, solution: Solution, row: dict[str, float]) -> None:
        if self.benchmark is None:
            return
        truth, problem, sample = self.benchmark.solution, module.evaluator.problem, module.sample
        device = sample.pnl.device

        def measure(name: str, metric: Metric, estimate: object, known: object, *weights: Tensor) -> None:
            if estimate is not None:
                metric.to(device).update(estimate, known, *weights)
                row[name] = float(metric.compute())

        measure("rho_error", AbsoluteDifference(), solution.rho, truth.rho)
        measure("penalty_error", AbsoluteDifference(), solution.penalty(problem, sample), self.benchmark.penalty)
        if solution.cash is not None:
            row["cash_ord"] = self.benchmark.cash_ord(solution.cash, sample)
        measure("density_ord", OverallRelativeDifference(), solution.density, truth.density, sample.weights)
        if (
            (primal := getattr(module, "primal", None)) is not None
            and primal.history
            and primal.evaluator.sample is not None
        ):
            solution = primal.solution().priced_by(solution)
        allocations = solution.allocations(problem, sample)
        measure("allocation_ord", OverallRelativeDifference(), allocations, self.benchmark.allocations)
