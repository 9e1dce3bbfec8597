"""The capital rho as a differentiable loss."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from srm_lightning.api.backends import ReferenceBackend
from srm_lightning.api.context import limit_threads
from srm_lightning.api.pipeline import probe_utility
from srm_lightning.api.spec import ProblemSpec
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.problem.devices import default_to_cpu
from srm_lightning.problem.problem import as_utility
from srm_lightning.problem.serialisation import build_utility
from srm_lightning.problem.sharing import Groups
from srm_lightning.problem.utility import Utility
from srm_lightning.ranks import Ranks
from srm_lightning.scenarios.table import PerInstitution, ScenarioTable, default_names
from srm_lightning.solvers.sensitivity import pnl_gradient
from srm_lightning.solvers.solution import Solution

_NO_GRADIENT = "SystemicRisk has no gradient in the weights or the utility's parameters. Detach them."
# A solve gives rho, its gradient in the P&L if that is needed, and the utility as it was bound to the table.
_Outputs = tuple[Tensor, Tensor | None, Utility]


class SystemicRisk(nn.Module):
    """The capital rho of a table of P&L, with its exact gradient. Use it as a loss to train a hedge or a policy.

    Each call solves by the reference method, in float64 on the CPU, and starts from the totals of the last call. The
    gradient comes from the envelope theorem. It includes the change in alpha, if alpha follows the standard deviations.
    `torch.func.grad` works too. There is no second derivative: differentiating the gradient raises `InputError`.

    Args:
        utility: The utility, as for `solve`. Its own parameters get no gradient, so none may require one.
        threshold: B, the least acceptable expected utility.
        level: The utility is averaged over the worst 1 - level of the scenarios.
        groups: "all", "none", or a mapping from each group to its members, which are called X1, X2 and so on.
        floor: The least cash that an institution may get.
        tolerance: The largest gap between the bounds that counts as converged, as a fraction of the scale.

    Example:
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
        settings: dict[str, Any] = {
            "threshold": threshold,
            "level": level,
            "tolerance": tolerance,
            "sharing": {"groups": groups, "floor": floor},
            "benchmark": False,
        }
        if isinstance(utility, Mapping):
            settings["utility"] = utility
        self._config = validate(settings)
        if isinstance(utility, Mapping):
            utility = build_utility(**self._config.utility.model_dump(exclude_none=True))
        # The tuple keeps the utility from being a submodule, whose tensors would follow the model's precision.
        self._utility = (as_utility(utility),)
        self._last_totals: Tensor | None = None

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def forward(self, pnl: Tensor, buffers: Any = None, weights: Any = None) -> Tensor:
        """Compute rho.

        Args:
            pnl: The scenarios, with shape (M, N) and gains positive. On several devices, each rank's rows are a
                separate problem.
            buffers: A number, or one for each institution. Gradients reach them too.
            weights: The probabilities of the rows, with shape (M,).

        Returns:
            A scalar with the dtype and the device of `pnl`.

        Raises:
            NumericalError: If the gap between the bounds stays above the tolerance.
        """
        if not (isinstance(pnl, Tensor) and pnl.is_floating_point() and pnl.ndim == 2):
            raise InputError(
                "SystemicRisk takes a tensor of floats, with one row per scenario and one column per institution."
            )
        constants: list[Tensor] = list(self._utility[0].parameters())
        if isinstance(weights, Tensor):
            constants.append(weights)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in constants):
            raise InputError(_NO_GRADIENT)

        positions = pnl.cpu().double()
        if buffers is not None:
            positions = positions + _as_buffers(buffers, pnl.shape[1])
        solve = partial(self._solve, needs_gradient=torch.is_grad_enabled())
        rho: Tensor
        rho, _, utility = _RhoAndGradient.apply(positions, weights, solve)  # type: ignore[no-untyped-call]
        with default_to_cpu():  # A closure may hold a tensor that is being learned, but is not among the parameters.
            if not utility.is_built_in and utility(positions.detach()[:1]).requires_grad:
                raise InputError(_NO_GRADIENT)
        return rho.to(pnl.dtype).to(pnl.device)

    @default_to_cpu()
    def _solve(self, pnl: Tensor, weights: Any, needs_gradient: bool) -> _Outputs:
        """Solve a float64 table on the CPU."""
        if weights is not None:
            weights = torch.as_tensor(weights, dtype=torch.float64, device="cpu").detach().numpy()
        table = ScenarioTable(pnl.numpy(), default_names(pnl.shape[1]), weights)
        spec = ProblemSpec.from_table(self._config, table, self._utility[0])
        with torch.inference_mode(False), torch.no_grad(), limit_threads(pnl.numel()):
            problem = spec.problem
            initial_totals = self._last_totals
            if initial_totals is not None and len(initial_totals) != problem.sharing.count:
                initial_totals = None
            solution = ReferenceBackend(initial_totals).solve(spec, Ranks())
            _check_converged(solution, self._config.tolerance, problem.scale)
            sample = spec.build_sample()
            probe_utility(problem, sample, solution)
            self._last_totals = solution.totals
            gradient = pnl_gradient(problem, sample, solution) if needs_gradient else None
            return pnl.new_tensor(solution.rho), gradient, problem.utility


def _as_buffers(buffers: Any, count: int) -> Tensor:
    """Convert the buffers to a float64 tensor on the CPU, keeping any gradient."""
    tensor = buffers.cpu() if isinstance(buffers, Tensor) else torch.from_numpy(np.array(buffers, float))
    if tensor.shape not in ((), (count,)):
        raise InputError(f"buffers should be one number or {count}; got the shape {tuple(tensor.shape)}.")
    return tensor.double()


def _check_converged(solution: Solution, tolerance: float, scale: float) -> None:
    if solution.gap <= tolerance * scale:
        return
    if math.isfinite(solution.gap):
        reason = f"The gap is {solution.gap / scale:.1e} of the scale."
    else:
        reason = "No lower bound was proven."
    raise NumericalError(f"SystemicRisk didn't converge to the tolerance {tolerance:g}. {reason}")


class _RhoAndGradient(torch.autograd.Function):
    """The function from the P&L to rho and its gradient, which a solver computes outside autograd.

    The gradient is an output so that any derivative of it comes back to `backward`, which refuses. If it were a
    constant, as it is under `once_differentiable`, autograd would take the second derivative of rho to be zero.
    """

    @staticmethod
    def forward(pnl: Tensor, weights: Any, solve: Callable[[Tensor, Any], _Outputs]) -> _Outputs:
        return solve(pnl.detach().contiguous(), weights)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: _Outputs) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output[1])

    @staticmethod
    def backward(
        ctx: Any, for_rho: Tensor | None, for_gradient: Tensor | None, _: None
    ) -> tuple[Tensor | None, None, None]:
        if for_gradient is not None:
            raise InputError("SystemicRisk has no second derivative. Detach its gradient before you use it in a loss.")
        if ctx.needs_input_grad[1]:  # An outer transform of torch.func can track weights that seem to be constant.
            raise InputError(_NO_GRADIENT)
        return None if for_rho is None else for_rho * ctx.saved_tensors[0], None, None
