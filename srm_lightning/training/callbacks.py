"""Callbacks that steer training: doubling the penalties, and stopping on the gap."""

import math

from pytorch_lightning import Callback, LightningModule, Trainer

from srm_lightning.solvers.solution import Solution
from srm_lightning.training.stage import EvaluationCallback, Stage


class DoubleHyperparameters(Callback):
    """Doubles a module's penalty weights every `every` epochs; by default, as its `double_every` says.

    The factor follows from the epoch's number, so a resumed run doubles neither twice nor late.
    """

    def __init__(self, every: int | None = None) -> None:
        self.every = every

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(pl_module, Stage) and (every := self.every or pl_module.settings.double_every):
            pl_module.formulation.penalty_factor = 2.0 ** min(trainer.current_epoch // every, 1000)


class StopOnGap(EvaluationCallback):
    """Stops when gap / scale is a hundredth of `tolerance`, or has stopped falling.

    Allocations err by the square root of the gap, which is why it goes on past the tolerance itself.
    """

    def __init__(self, tolerance: float = 1e-4) -> None:
        self.tolerance = tolerance

    def on_evaluation(self, trainer: Trainer, module: Stage, solution: Solution, row: dict[str, float]) -> None:
        errors = [each.get("error", math.inf) for each in module.history]
        if len(errors) < 2 or math.isinf(best := min(errors)):
            return
        # The dual starts from the primal's prices, so it has little to gain, and less patience.
        patience = (1 if module.stage == "dual" else 2) * (1 if best <= self.tolerance else 3)
        stalled = len(errors) > patience and best > 0.7 * min(errors[:-patience])
        if best <= self.tolerance / 100 or stalled or module.formulation.fixed:
            trainer.should_stop = True
