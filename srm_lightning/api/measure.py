"""rho as a loss that can be differentiated."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from srm_lightning.api.threads import threads_for
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.problem.problem import Problem, as_utility
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.serialisation import build_utility
from srm_lightning.problem.sharing import Groups
from srm_lightning.scenarios.table import PerInstitution, ScenarioTable, default_names
from srm_lightning.solvers.choice import solve_with_warm_start
from srm_lightning.solvers.sensitivity import pnl_gradient


class SystemicRisk(nn.Module):
    """The capital rho of a table of P&L, with its exact gradient. Train a hedge or a policy against it.

    Each call solves by method reference, in float64 on the CPU, from the last call's totals. The gradient is the
    envelope theorem's, and includes alpha's move if that follows the standard deviations. It has no second derivative.

    Args:
        utility: As for `solve`. Its own parameters get no gradient, so none may require one.
        threshold: B, the least acceptable expected utility.
        level: U is averaged over the worst 1 - level of the scenarios.
        groups: "all", "none", or a mapping from each group to its members, which are called X1, X2 and so on.
        floor: The least cash that an institution may get.
        tolerance: The largest gap that counts as converged, as a share of the scale. A wider one raises NumericalError.

    >>> import srm_lightning as srm
    >>> pnl = torch.tensor([[-4.0, 0.0], [0.0, -2.0]], requires_grad=True)
    >>> rho = srm.SystemicRisk(srm.PiecewiseLinear(0), threshold=-0.5, floor=0)(pnl)
    >>> rho.backward()
    >>> round(rho.item(), 6), (pnl.grad + 0).tolist()
    (3.0, [[-1.0, 0.0], [0.0, 0.0]])
    """

    def __init__(
        self,
        utility: Any = None,
        *,
        threshold: float = 0.0,
        level: float = 0.0,
        groups: Groups = "all",
        floor: PerInstitution | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        super().__init__()
        sharing = {"groups": groups, "floor": floor}
        given = {"threshold": threshold, "level": level, "tolerance": tolerance, "sharing": sharing}
        self._config = validate(given | ({"utility": utility} if isinstance(utility, Mapping) else {}))
        if isinstance(utility, Mapping):
            utility = build_utility(**self._config.utility.model_dump(exclude_none=True))
        self._utility = (as_utility(utility),)  # as a submodule, its tensors would follow the model's precision
        self._last: Tensor | None = None

    def forward(self, pnl: Tensor, buffers: Any = None, weights: Any = None) -> Tensor:
        """rho, with the dtype and the device of `pnl`.

        Args:
            pnl: (M, N), with gains positive. On several devices, each rank's rows are a problem of their own.
            buffers: A number or (N,). Gradients reach them too.
            weights: The rows' probabilities, (M,).
        """
        if not (isinstance(pnl, Tensor) and pnl.is_floating_point() and pnl.ndim == 2):
            raise InputError(
                "SystemicRisk takes a tensor of floats, with a row a scenario and a column an institution."
            )
        constants = [*self._utility[0].parameters(), *([weights] if isinstance(weights, Tensor) else [])]
        if torch.is_grad_enabled() and any(each.requires_grad for each in constants):
            raise InputError("SystemicRisk has no gradient in the weights or the utility's parameters. Detach them.")
        positions = pnl.cpu().double()
        if buffers is not None:
            held = (buffers.cpu() if isinstance(buffers, Tensor) else torch.tensor(np.asarray(buffers, float))).double()
            if held.shape not in ((), pnl.shape[1:]):
                raise InputError(f"buffers should be one number or {pnl.shape[1]}; got the shape {tuple(held.shape)}.")
            positions = positions + held
        rho, gradient = self._solve(positions.detach().contiguous(), weights, positions.requires_grad)
        value: Tensor = _WithGradient.apply(positions, rho, gradient)  # type: ignore[no-untyped-call]
        return value.to(pnl.dtype).to(pnl.device)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _solve(self, pnl: Tensor, weights: Any, differentiate: bool) -> tuple[float, Tensor | None]:
        config, (utility,) = self._config, self._utility
        weights = None if weights is None else torch.as_tensor(weights, dtype=torch.float64, device="cpu").numpy()
        scenarios = ScenarioTable(pnl.numpy(), default_names(pnl.shape[1]), weights)
        with torch.inference_mode(False), torch.no_grad(), threads_for(pnl.numel()):
            problem = Problem(
                scenarios, utility, threshold=config.threshold, level=config.level, **config.sharing.model_dump()
            )
            sample = Sample.from_table(scenarios)
            near = self._last if self._last is not None and len(self._last) == problem.sharing.count else None
            solution = solve_with_warm_start(problem, sample, config.tolerance, near)
            if not solution.gap <= config.tolerance * problem.scale:
                gap = (
                    f"The gap is {solution.gap / problem.scale:.1e} of the scale"
                    if math.isfinite(solution.gap)
                    else "No lower bound was proven"
                )
                raise NumericalError(f"SystemicRisk didn't converge to the tolerance {config.tolerance:g}. {gap}.")
            assert solution.cash is not None
            every = max(len(sample) // 512, 1)
            problem.check_utility(sample.pnl[::every] + solution.cash[::every])
            self._last = solution.totals
            return solution.rho, pnl_gradient(problem, sample, solution) if differentiate else None


class _WithGradient(torch.autograd.Function):
    """A value whose gradient in `pnl` is known already."""

    @staticmethod
    def forward(ctx: Any, pnl: Tensor, rho: float, gradient: Tensor | None) -> Tensor:
        ctx.save_for_backward(gradient)
        return pnl.new_tensor(rho)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise InputError("SystemicRisk has no second derivative, so create_graph can't be obeyed.")
        return outer * ctx.saved_tensors[0], None, None
