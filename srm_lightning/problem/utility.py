"""The base class of utilities: U alone is enough, and autograd supplies the rest."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from srm_lightning.config.parts import RemembersArguments, arguments_of
from srm_lightning.config.user_code import name_of, unrecorded_arguments
from srm_lightning.errors import InputError
from srm_lightning.problem.curvature import LEAST_CURVATURE, Curvature, Dense

_FORMULAS = ("forward", "deficit", "gradient", "expand", "__call__")
# A risk tolerance further than this from the fallback comes from a point where U is flat or linear, and is ignored.
_USABLE_RATIOS = (1e-6, 1e6)


class Expansion(NamedTuple):
    """U to second order in each of M scenarios: deficit(z + d) is about deficit - gradient' d + d' H d / 2.

    Attributes:
        deficit: sup U - U, (M,).
        gradient: The gradient of U, (M, N), which is minus that of the deficit.
        curvature: H, the Hessian of the deficit, which is minus that of U.
    """

    deficit: Tensor
    gradient: Tensor
    curvature: Curvature


class Utility(RemembersArguments, nn.Module):
    """An increasing, concave U of the positions z = X + Y. Subclass it and write `forward`.

    `forward` maps positions to utilities of shape (M,), each row on its own. Write it with torch operations, since
    autograd supplies the derivatives. Before solving, U is probed at a few hundred points, and refused if it is not
    increasing and concave there. The base class has no parameters: a subclass may take any that it needs.

    Args:
        z: The argument of `forward`: positions of shape (M, N), for M scenarios and N institutions in column order.

    Example:
        >>> import torch
        >>> import srm_lightning as srm
        >>> class Entropic(srm.Utility):
        ...     def forward(self, z):
        ...         return (1 - torch.exp(-z)).sum(1)
        >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], Entropic(), method="reference")
        >>> round(result.rho, 4)
        1.2402
    """

    kind = "custom"
    #: sup U. If a subclass leaves it infinite, the problem estimates it.
    supremum = math.inf
    #: A built-in utility is known to be increasing and concave. Others are probed.
    is_built_in = False

    def __init_subclass__(cls) -> None:
        # A built-in's U, derivatives and closed form belong together. With one changed, the bounds are false.
        for parent in cls.__mro__[1:]:
            built_in = issubclass(parent, Utility) and parent.is_built_in and "kind" in vars(parent)
            if built_in and any(getattr(cls, name) is not getattr(parent, name) for name in _FORMULAS):
                raise InputError(
                    f"{cls.__name__} changes the formula of {parent.__name__}, whose derivatives would then be "
                    "wrong. Subclass Utility, and write the whole of U in forward."
                )

    def forward(self, z: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} needs a method forward(self, z) that returns U(z)")

    def bind(self, names: Sequence[str], std: Tensor) -> Self:
        """A float64 copy for these institutions, whose P&L has the standard deviations `std`."""
        return copy.deepcopy(self).to("cpu", torch.float64).requires_grad_(False)

    def describe(self) -> dict[str, Any]:
        """The config section that builds this utility again."""
        return _custom(type(self)) | {"args": arguments_of(self)}

    def check_threshold(self, threshold: float) -> None:
        """Refuse a B that no amount of cash reaches."""
        if not -math.inf < threshold < self.supremum:
            raise self._out_of_reach(threshold, "below")

    def _out_of_reach(self, threshold: float, relation: str) -> InputError:
        return InputError(
            f"threshold must be finite and {relation} the utility's supremum, {self.supremum + 0:.10g}; got "
            f"{threshold:.10g}. No amount of cash reaches it."
        )

    @property
    def deficit_origin(self) -> float:
        """What `deficit` is measured from: the supremum, or zero if U is unbounded."""
        return self.supremum if math.isfinite(self.supremum) else 0.0

    def deficit(self, z: Tensor) -> Tensor:
        """deficit_origin - U(z), (M,). The exponential utilities compute it directly, which avoids cancellation."""
        return self.deficit_origin - self.forward(z)

    def tangent_deficit(self, z: Tensor) -> Tensor:
        """The height at z, (M,), of a plane with gradient -gradient(z) that lies under the true deficit everywhere.

        The deficit is convex, so that is its own value, unless U is a smoothed copy. A user's class may have a method
        `deficit` that means something else, so only its U is asked.
        """
        return self.deficit(z) if self.is_built_in else Utility.deficit(self, z)

    def gradient(self, z: Tensor) -> Tensor:
        """dU/dz, (M, N): the marginal utilities."""
        with torch.inference_mode(False), torch.enable_grad():
            z = _variable(z)
            return _derivative(self.forward(z), z)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        """U to second order at z, (M, N), by autograd: one backward pass for the gradient, and N for the Hessian.

        A little curvature is added, relative to `units`, (N,), so that Newton's step is finite where U is linear.
        """
        value, gradient, hessian = self._to_second_order(z)
        # The last term keeps the diagonal, and its square, above zero even where the gradient vanishes.
        least = LEAST_CURVATURE * (gradient @ units)[:, None] / units.square() + torch.finfo(z.dtype).tiny ** 0.4
        return Expansion(self.deficit_origin - value, gradient, Dense(hessian.neg_(), least))

    def _to_first_order(self, z: Tensor) -> Sequence[Tensor]:
        """U (M,) and its gradient (M, N), from one evaluation."""
        with torch.inference_mode(False), torch.enable_grad():
            z = _variable(z)
            value = self.forward(z)
            return value.detach(), _derivative(value, z)

    def _to_second_order(self, z: Tensor) -> Sequence[Tensor]:
        """U (M,), its gradient (M, N) and its Hessian (M, N, N)."""
        with torch.inference_mode(False), torch.enable_grad():
            z = _variable(z)
            value = self.forward(z)
            gradient = _derivative(value, z, create_graph=True)
            hessian = torch.stack([_derivative(column, z) for column in gradient.unbind(1)], 1)
        return value.detach(), gradient.detach(), hessian

    def risk_tolerance(self, positions: Tensor, fallback: Tensor) -> Tensor:
        """The solvers' units, (N,): the money over which each marginal utility changes by a factor of e.

        That is the Arrow-Pratt risk tolerance -U_n / U_nn. This is its median over `positions`, (M, N), or `fallback`,
        (N,), for an institution that has no usable value.
        """
        local = self.expand(positions, fallback)
        ratio = local.gradient / local.curvature.diagonal
        least, most = _USABLE_RATIOS
        usable = (ratio > least * fallback) & (ratio < most * fallback)
        typical = torch.where(usable, ratio, torch.nan).nanmedian(0).values
        return torch.where(typical.isnan(), fallback, typical)


class FunctionUtility(Utility):
    """Any callable from positions to utilities, as a `Utility`."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, z: Tensor) -> Tensor:
        return self.function(z)

    def describe(self) -> dict[str, Any]:
        function = self.function.func if isinstance(self.function, partial) else self.function
        return _custom(function if hasattr(function, "__qualname__") else type(function))


def _custom(owner: Any) -> dict[str, Any]:
    """The config section for a user's class or function.

    A config can't hold an object's state, so each argument is marked UNRECORDED. That stops a rerun until it is given.
    """
    arguments = unrecorded_arguments(owner, skip=0 if isinstance(owner, type) else 1)
    return {"kind": "custom", "target": name_of(owner), "args": arguments}


def _variable(z: Tensor) -> Tensor:
    """A copy of z for autograd, with every zero moved just to the right, by so little that U doesn't change.

    Exactly on a kink, autograd's value need not be a supergradient: for relu(z) / 2 - relu(-z) it is 0 at 0.
    """
    return z.detach().masked_fill(z == 0, torch.finfo(z.dtype).tiny ** 0.5).requires_grad_()


def _derivative(values: Tensor, z: Tensor, create_graph: bool = False) -> Tensor:
    """The gradient of each of `values`, (M,), in its own row of z, (M, N). Rows are independent, so one sum does it."""
    if not values.requires_grad:
        return torch.zeros_like(z)
    return torch.autograd.grad(values.sum(), z, retain_graph=True, create_graph=create_graph, materialize_grads=True)[0]
