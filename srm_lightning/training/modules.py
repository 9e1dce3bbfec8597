"""The two LightningModules. A method supplies their networks and losses."""

from typing import Any

from torch import Tensor, nn

from srm_lightning.errors import InputError
from srm_lightning.networks.cash import PositionNetwork
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.training.loading import load_from_checkpoint
from srm_lightning.training.method import Certified, Method
from srm_lightning.training.methods.formulation import DualFormulation, PrimalFormulation
from srm_lightning.training.methods.primal import Primal
from srm_lightning.training.stage import StageModule


class PrimalModule(StageModule):
    """Learns the cash Y that makes the system acceptable most cheaply. Calling it gives the cash, (M, N).

    Args:
        problem: The problem, built on the DataModule's `evaluation`.
        method: `Certified()`, which is the default, `Paper()` or a `Method` of your own.

    Attributes:
        history: A row for each evaluation during training.

    >>> import srm_lightning as srm
    >>> data = srm.ScenarioDataModule([[1.0, -1.0], [-2.0, 0.0]])
    >>> module = srm.PrimalModule(srm.Problem(data.evaluation), srm.Certified(primal={"hidden": [8]}))
    >>> module(data.evaluation.pnl).shape
    torch.Size([2, 2])
    """

    stage = "primal"
    formulation: PrimalFormulation
    load_from_checkpoint = classmethod(load_from_checkpoint)  # type: ignore[assignment, var-annotated]

    def __init__(self, problem: Problem, method: Method | None = None) -> None:
        method = method or Certified()
        super().__init__(problem, _checked(method.primal(problem), PrimalFormulation, "primal"), method.config, method)

    def training_step(self, batch: Sample, batch_idx: int) -> Tensor:
        return self.loss(batch)


class DualModule(StageModule):
    """Learns the stress density dQ/dP, as a game: Psi descends on the loss while Theta ascends.

    Calling it gives the density, (M, G). It uses manual optimisation. Theta's optimiser has `maximize`; where one
    of your own hasn't, `training_step` reverses Theta's gradient instead.

    Args:
        problem: The problem, built on the DataModule's `evaluation`.
        method: `Certified()`, which is the default, `Paper()` or a `Method` of your own.
        primal: The fitted primal module, from which the method may start.

    Attributes:
        history: A row for each evaluation during training.

    >>> import srm_lightning as srm
    >>> problem = srm.Problem(srm.ScenarioDataModule([[1.0, -1.0], [-2.0, 0.0]]).evaluation)
    >>> len(srm.DualModule(problem, primal=srm.PrimalModule(problem)).configure_optimizers())
    2
    """

    stage = "dual"
    formulation: DualFormulation
    load_from_checkpoint = classmethod(load_from_checkpoint)  # type: ignore[assignment, var-annotated]

    def __init__(self, problem: Problem, method: Method | None = None, primal: PrimalModule | None = None) -> None:
        method = method or Certified()
        config = method.config
        if primal is not None and (isinstance(primal.formulation, Primal) or primal.config.method == config.method):
            start, config = primal.formulation, config.model_copy(update={"primal": primal.config.primal})
        else:
            start = method.primal(problem)
        super().__init__(problem, _checked(method.dual(problem, start), DualFormulation, "dual"), config, method)
        self.automatic_optimization = False
        self._earlier_stages = () if primal is None else (primal,)  # a tuple's members are no submodules

    @property
    def primal(self) -> PrimalModule | None:
        return next(iter(self._earlier_stages), None)

    def _players(self) -> list[list[nn.Parameter]]:
        theta = list(self.formulation.theta.parameters())
        return [[each for each in super()._players()[0] if each not in set(theta)], theta]

    def training_step(self, batch: Sample, batch_idx: int) -> Tensor:
        # One backward pass through Lightning covers both networks, so DDP keeps the ranks in step.
        self.zero_grad()
        self.manual_backward(loss := self.loss(batch))
        self._reverse_theta()
        optimizers = self.optimizers()
        for optimizer in optimizers if isinstance(optimizers, list) else [optimizers]:
            optimizer.step()
        return loss.detach()

    def _reverse_theta(self) -> None:
        """Make Theta's optimiser ascend, unless it is set to maximise anyway."""
        theta = set(self.formulation.theta.parameters())
        for optimizer in self.trainer.optimizers:
            for group in optimizer.param_groups:
                for parameter in () if group.get("maximize") else group["params"]:
                    if parameter in theta and parameter.grad is not None:
                        parameter.grad.neg_()


def _checked(formulation: Any, base: type, stage: str) -> Any:
    if not isinstance(formulation, base):
        wanted = f"an object of srm_lightning.{stage.title()} or of a subclass"
        raise InputError(f"method: its {stage}() should return {wanted}; got {formulation!r:.80}.")
    if isinstance(formulation, Primal) and not isinstance(formulation.network, PositionNetwork):
        raise InputError(
            f"method: {type(formulation).__name__} replaces self.network, around which the scaling and the policy are "
            "built. Give your network as the setting primal.network."
        )
    for hook in ("training_step", "configure_optimizers"):
        if hasattr(formulation, hook):
            name = f"{type(formulation).__name__}.{hook}"
            raise InputError(f"method: {name} would never run. It belongs in a subclass of {stage.title()}Module.")
    return formulation
