"""Callbacks that steer training: doubling the penalties, stopping on the gap, and when to evaluate."""

import math
from collections.abc import Sequence

from pytorch_lightning import Callback, LightningModule, Trainer

from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.schedule import cycle_ends, ends_a_cycle
from srm_lightning.training.stage import EvaluationCallback, StageModule

# Allocations err by the square root of the gap, so training goes on to this share of the tolerance.
GOAL = 0.01
# An error that is still above this share of its earlier size has stopped falling.
STALLED = 0.7
# A user's utility with kinks trains for this long without a lower bound.
EPOCHS_WITH_KINKS = 31
# Beyond this many doublings a float overflows.
MOST_DOUBLINGS = 1000


class DoubleHyperparameters(Callback):
    """Doubles the weights of a `Paper` stage's penalties.

    The factor follows from the epoch's number, so a resumed run doubles neither twice nor late.

    Args:
        every: Epochs between doublings. The default is the stage's `double_every`.

    >>> import pytorch_lightning as pl
    >>> trainer = pl.Trainer(max_epochs=1600, callbacks=[DoubleHyperparameters(every=400)], logger=False)
    """

    def __init__(self, every: int | None = None) -> None:
        self.every = every

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(pl_module, StageModule) and (every := self.every or pl_module.settings.double_every):
            pl_module.doubled_every = every
            pl_module.formulation.penalty_factor = 2.0 ** min(trainer.current_epoch // every, MOST_DOUBLINGS)


class StopOnGap(EvaluationCallback):
    """Stops a `Certified` stage when gap / scale is a hundredth of the tolerance, or has stopped falling.

    Its patience counts the cycles of the learning rate, which end after 1, 3, 7, ... epochs, so it doesn't depend on
    how often the Trainer validates.

    Args:
        tolerance: The largest gap that counts as converged, as a share of the scale.

    >>> import pytorch_lightning as pl
    >>> trainer = pl.Trainer(max_epochs=255, callbacks=[StopOnGap(1e-6)], logger=False)
    """

    def __init__(self, tolerance: float = 1e-4) -> None:
        self.tolerance = tolerance

    def on_evaluation(self, trainer: Trainer, module: StageModule, solution: Solution, row: dict[str, float]) -> None:
        def best_by(epoch: float) -> float:
            return min(each.get("error", math.inf) for each in module.history if each["epoch"] <= epoch)

        if trainer.state.fn != "fit" or not row["epoch"]:
            return
        if math.isinf(best := best_by(math.inf)):
            if solver_for(module.problem).has_unsmoothed_kinks:  # there may never be a gap to stop on
                patience = 1 if module.stage == "dual" or module.formulation.nothing_to_learn else EPOCHS_WITH_KINKS
                trainer.should_stop |= row["epoch"] >= patience
            return
        # A dual that starts from the primal's prices has little to gain, and less patience.
        has_little_to_gain = module.stage == "dual" and module.settings.start == "auto"
        patience = (1 if has_little_to_gain else 2) * (1 if best <= self.tolerance else 3)
        ends = cycle_ends(module.settings, int(row["epoch"]))
        stalled = len(ends) > patience and best > STALLED * best_by(ends[-1 - patience])
        if best <= GOAL * self.tolerance or stalled or module.formulation.nothing_to_learn:
            trainer.should_stop = True


class EvaluateAfterCycles(Callback):
    """Has the Trainer validate at the end of each cycle of the learning rate, when the weights are at rest."""

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, StageModule)
        epoch = trainer.current_epoch
        due = ends_a_cycle(pl_module.settings, epoch, pl_module.data.evaluation_rows) or pl_module.is_last_epoch
        # The Trainer validates when this divides the number of epochs done, which will be epoch + 1.
        trainer.check_val_every_n_epoch = epoch + 1 if due else epoch + 2

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_epoch_start(trainer, pl_module)  # a resumed epoch has no start of its own


def for_stage(callbacks: Sequence[Callback], stage: str) -> list[Callback]:
    """Without those that monitor a metric of the other stage."""
    other = "dual/" if stage == "primal" else "primal/"
    return [each for each in callbacks if not str(getattr(each, "monitor", "")).startswith(other)]
