"""The two LightningModules: `PrimalModule` learns the cash, and `DualModule` learns the stress density.

Each module holds a formulation, which is a torch module with the networks and the loss of one training method.

The notation is that of the paper. X is the P&L of N institutions in M scenarios, with any buffers added, and Y is their
cash. U is the utility, and B is the least acceptable expected utility. The institutions share cash within G groups.
"""

from typing import Any

import torch
from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.networks.cash import PositionNetwork
from srm_lightning.problem.devices import default_to_cpu
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.training.checkpoints import load_from_checkpoint
from srm_lightning.training.method import Certified, Method
from srm_lightning.training.methods.formulation import DualFormulation, PrimalFormulation
from srm_lightning.training.methods.primal import Primal
from srm_lightning.training.optimizers import trainable_parameters
from srm_lightning.training.stage import StageModule


class PrimalModule(StageModule):
    """The module that learns the cheapest cash Y that makes the system acceptable.

    The systemic risk measure is

        rho = min sum_n Y_n   such that   E[U(X + Y)] >= B,   and sum_n Y_n is the same in every scenario.

    A network maps the P&L X to the cash Y. The method decides what it minimises.

    `Certified` (methods/primal.py) builds the constraints in. A projection makes each group's cash sum to the group's
    total c_g and respect any floor. The loss is the total cash that would make the batch acceptable. To first order,

        loss = sum_g c_g + (B - E[U(X + Y)]) / p,   where p is the gain in E[U] from one more unit of cash.

    `Paper` (methods/algorithm_1.py) is the paper's Algorithm 1, which penalises the constraints:

        loss = E[sum_n Y_n] + mu Var(sum_n Y_n) + lambda (B - E[U(X + Y)])^+.

    Calling the module on P&L, (M, N), returns the cash, (M, N).

    Args:
        problem: The problem, built on the DataModule's `evaluation`.
        method: `Certified()`, which is the default, `Paper()` or a `Method` of your own.

    Attributes:
        formulation: The method's network and loss.
        history: The metrics of each evaluation during training.

    Example:
        >>> import srm_lightning as srm
        >>> data = srm.ScenarioDataModule([[1.0, -1.0], [-2.0, 0.0]])
        >>> module = srm.PrimalModule(srm.Problem(data.evaluation), srm.Certified(primal={"hidden": [8]}))
        >>> module(data.evaluation.pnl).shape
        torch.Size([2, 2])
    """

    stage = "primal"
    formulation: PrimalFormulation
    load_from_checkpoint = classmethod(load_from_checkpoint)  # type: ignore[assignment, var-annotated]

    @default_to_cpu()
    def __init__(self, problem: Problem, method: Method | None = None) -> None:
        method = method or Certified()
        formulation = method.primal(problem)
        _check_formulation(formulation, PrimalFormulation, "primal")
        super().__init__(problem, formulation, method.config, method)

    def training_step(self, batch: Sample, batch_idx: int) -> Tensor:
        """Return the loss on a batch. Lightning then takes a descent step on it."""
        return self.loss(batch)

    def loss(self, batch: Sample) -> Tensor:
        """Return the method's loss on a batch of weighted scenarios.

        The formula is in `Primal.loss` (methods/primal.py), or in `PaperPrimal.loss` (methods/algorithm_1.py).
        """
        if self.formulation.nothing_to_learn:  # The best sharing is known, as it is for a default fund.
            return self._zero_loss()
        with self._seeded_step():
            # The utility sees the P&L plus the capital that each institution already holds.
            batch = self.problem.with_buffers(batch)
            # If the problem has a tail level, expectations become means over the worst scenarios.
            batch = self.formulation.weight_to_tail(self.problem, batch)
            loss = self.formulation.loss(self.problem, batch)
        self._check_loss(loss)
        return loss

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def validation_step(self, batch: Sample, batch_idx: int) -> None:
        """Evaluate the network in float64 on the whole evaluation sample, and log rho.

        Under `Certified`, `Primal.evaluate` solves E[U] = B for the totals. Their sum is an upper bound on rho, and the
        marginal utilities at that cash prove a lower bound. Under `Paper`, the estimate of rho is the loss itself.
        """
        if self.trainer.sanity_checking:  # The evaluation before the first step serves as the sanity check.
            return
        metrics = self.evaluate()
        self.log_evaluation(metrics)

    def configure_optimizers(self) -> Any:
        """Return one optimiser with its scheduler. The default is Adam, with cosine annealing.

        The `primal` settings choose them. If you override this method, your optimiser keeps its own learning rate.
        """
        return self._build_optimizer(trainable_parameters(self))


class DualModule(StageModule):
    """The module that learns the stress density dQ/dP, as a game between two networks.

    By duality,

        rho = max over Q of  E_Q[-sum_n X_n] - alpha_B(Q),
        alpha_B(Q) = max of  E_Q[-sum_n Z_n]  over the positions Z with E[U(Z)] >= B.

    The network Theta gives the density theta = dQ/dP, and ascends on the loss. The network Psi gives the positions
    Z = X + Y, and descends on it. The method decides what the loss is.

    `Certified` (methods/dual.py) uses the Lagrangian, with one density for each group g and a multiplier kappa that
    Theta also gives. It adds a term that stabilises the game and does not move the saddle point.

        loss = sum_g E[theta_g sum_{n in g} Y_n] + kappa (B - E[U(X + Y)]).

    `Paper` (methods/algorithm_2.py) is the paper's Algorithm 2, which penalises the constraint:

        loss = E[theta sum_n (Z_n - X_n)] + lambda_alpha (B - E[U(Z)])^+.

    The module uses manual optimisation. Calling it on P&L, (M, N), returns the density, (M, G).

    Args:
        problem: The problem, built on the DataModule's `evaluation`.
        method: `Certified()`, which is the default, `Paper()` or a `Method` of your own.
        primal: The fitted primal module, from which the method may start.

    Attributes:
        formulation: The method's loss, and its networks `psi` and `theta`.
        history: The metrics of each evaluation during training.

    Example:
        >>> import srm_lightning as srm
        >>> problem = srm.Problem(srm.ScenarioDataModule([[1.0, -1.0], [-2.0, 0.0]]).evaluation)
        >>> len(srm.DualModule(problem, primal=srm.PrimalModule(problem)).configure_optimizers())
        2
    """

    stage = "dual"
    formulation: DualFormulation
    load_from_checkpoint = classmethod(load_from_checkpoint)  # type: ignore[assignment, var-annotated]

    @default_to_cpu()
    def __init__(self, problem: Problem, method: Method | None = None, primal: PrimalModule | None = None) -> None:
        method = method or Certified()
        config = method.config
        if not config.dual.epochs:
            raise InputError("dual.epochs is 0, which leaves the dual stage out. Fit only the PrimalModule.")
        # The dual can start from any `Primal`, or from a primal of its own method.
        if primal is not None and (isinstance(primal.formulation, Primal) or primal.config.method == config.method):
            start = primal.formulation
            primal_evaluator = primal.evaluator
            config = config.model_copy(update={"primal": primal.config.primal})
        else:
            start = method.primal(problem)
            primal_evaluator = None
        formulation = method.dual(problem, start)
        _check_formulation(formulation, DualFormulation, "dual")
        super().__init__(problem, formulation, config, method)
        self.automatic_optimization = False
        self.evaluator.primal = primal_evaluator
        self._primal_holder = (primal,)  # The tuple keeps torch from registering the primal as a submodule.

    def training_step(self, batch: Sample, batch_idx: int) -> Tensor:
        """Take a descent step for Psi and an ascent step for Theta, and return the loss."""
        self.zero_grad()
        loss = self.loss(batch)
        self.manual_backward(loss)  # A single backward pass over both networks keeps the ranks synchronised.
        self._ensure_theta_ascends()
        optimizers = self.optimizers()
        if not isinstance(optimizers, list):  # A subclass may use one optimiser for both networks.
            optimizers = [optimizers]
        for optimizer in optimizers:
            optimizer.step()
        return loss.detach()

    def loss(self, batch: Sample) -> Tensor:
        """Return the method's loss on a batch of weighted scenarios.

        The formula is in `Dual.loss` (methods/dual.py), or in `PaperDual.loss` (methods/algorithm_2.py).
        """
        if self.formulation.nothing_to_learn:  # The density follows from the totals, as it does for a default fund.
            return self._zero_loss()
        with self._seeded_step():
            # The utility sees the P&L plus the capital that each institution already holds.
            batch = self.problem.with_buffers(batch)
            # If the problem has a tail level, expectations become means over the worst scenarios.
            batch = self.formulation.weight_to_tail(self.problem, batch)
            loss = self.formulation.loss(self.problem, batch)
        self._check_loss(loss)
        return loss

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def validation_step(self, batch: Sample, batch_idx: int) -> None:
        """Evaluate the density in float64 on the whole evaluation sample, and log what it says about rho.

        Under `Certified`, `Dual.solution` minimises the Lagrangian exactly at Theta's density, which proves a lower
        bound on rho. Under `Paper`, the estimate of rho is the loss itself.
        """
        if self.trainer.sanity_checking:  # The evaluation before the first step serves as the sanity check.
            return
        metrics = self.evaluate()
        self.log_evaluation(metrics)

    def configure_optimizers(self) -> Any:
        """Return a minimising optimiser for Psi and a maximising one for Theta, each with its scheduler.

        The `dual` settings choose them. Any parameter that is not Theta's descends with Psi. If you override this
        method, your optimisers keep their own learning rates.
        """
        theta = list(self.formulation.theta.parameters())
        psi = trainable_parameters(self, excluding=theta)
        return [self._build_optimizer(psi), self._build_optimizer(theta, maximize=True)]

    @property
    def primal(self) -> PrimalModule | None:
        """The primal module that this module was given, if any."""
        return self._primal_holder[0]

    def _ensure_theta_ascends(self) -> None:
        """Negate Theta's gradients wherever its optimiser is not set to maximise, as a user's may not be."""
        theta = set(self.formulation.theta.parameters())
        for optimizer in self.trainer.optimizers:
            for group in optimizer.param_groups:
                if group.get("maximize"):
                    continue
                for parameter in group["params"]:
                    if parameter in theta and parameter.grad is not None:
                        parameter.grad.neg_()


def _check_formulation(formulation: object, base: type, stage: str) -> None:
    """Check that what a method returned for a stage is an instance of `base` that the module can train."""
    name = type(formulation).__name__
    if not isinstance(formulation, base):
        expected = f"an object of srm_lightning.{stage.title()} or of a subclass"
        raise InputError(f"method: its {stage}() should return {expected}; got {formulation!r:.80}.")
    if isinstance(formulation, Primal) and not isinstance(formulation.network, PositionNetwork):
        raise InputError(
            f"method: {name} replaces self.network, around which the scaling and the policy are built. Give your "
            "network as the setting primal.network."
        )
    for hook in ("training_step", "configure_optimizers"):
        if hasattr(formulation, hook):
            raise InputError(
                f"method: {name}.{hook} would never run. It belongs in a subclass of {stage.title()}Module."
            )
