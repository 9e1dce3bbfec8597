"""The base class of utilities: U alone is enough, and autograd supplies the rest."""

import copy
import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from srm_lightning.errors import InputError
from srm_lightning.problem.curvature import Curvature, Dense

UNRECORDED = "(given in Python, and not recorded)"
_FORMULAS = ("forward", "deficit", "gradient", "expand", "__call__")


class Expansion(NamedTuple):
    """A utility near given positions: its `deficit` (M,), the gradient of U (M, N) and its curvature."""

    deficit: Tensor
    gradient: Tensor
    curvature: Curvature


class Utility(nn.Module):
    """An increasing, concave U of the positions z = X + Y. Subclass it and write `forward`.

    `forward` maps positions of shape (M, N) to utilities of shape (M,), each row on its own.

    >>> class Entropic(Utility):
    ...     def forward(self, z):
    ...         return (1 - torch.exp(-z)).sum(1)
    >>> Entropic().gradient(torch.zeros(1, 2))
    tensor([[1., 1.]])
    """

    kind = "custom"
    supremum = math.inf
    #: Whether the class is known to be increasing and concave. Others are probed.
    proven = False
    #: Whether U has kinks, so that the solvers work on a smoothed copy.
    kinked = False

    def __init_subclass__(cls) -> None:
        # A built-in's U, derivatives and closed form belong together. With one changed, the bounds are false.
        for parent in cls.__mro__[1:]:
            built_in = issubclass(parent, Utility) and parent.proven and "kind" in vars(parent)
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
        return _custom(type(self))

    @property
    def deficit_origin(self) -> float:
        """What `deficit` is measured from: the supremum, if there is one."""
        return self.supremum if math.isfinite(self.supremum) else 0.0

    def deficit(self, z: Tensor) -> Tensor:
        """level - U(z). Subclasses compute it without the cancellation that this difference has."""
        return self.deficit_origin - self.forward(z)

    def tangent_deficit(self, z: Tensor) -> Tensor:
        """The height at z of a plane with slope -gradient(z) that lies under the true deficit everywhere."""
        return self.deficit(z) if self.proven else Utility.deficit(self, z)

    def gradient(self, z: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            z = _variable(z)
            return _derivative(self.forward(z), z)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        """U to second order at z. `units` set how little curvature counts as none."""
        with torch.inference_mode(False), torch.enable_grad():
            z = _variable(z)
            value = self.forward(z)
            gradient = _derivative(value, z, create_graph=True)
            hessian = torch.stack([_derivative(column, z) for column in gradient.unbind(1)], 1)
        gradient = gradient.detach()
        least = 1e-13 * (gradient @ units)[:, None] / units.square() + torch.finfo(z.dtype).tiny ** 0.4
        return Expansion(self.deficit_origin - value.detach(), gradient, Dense(hessian.neg_(), least))

    def risk_tolerance(self, positions: Tensor, fallback: Tensor) -> Tensor:
        """The money over which each marginal utility changes by a factor of e: the solvers' units."""
        local = self.expand(positions, fallback)
        ratio = local.gradient / local.curvature.diagonal
        usable = (ratio > 1e-6 * fallback) & (ratio < 1e6 * fallback)
        typical = torch.where(usable, ratio, torch.nan).nanmedian(0).values
        return torch.where(typical.isnan(), fallback, typical)

    def smoothed(self, width: Tensor) -> "Utility":
        """A twice differentiable U, never above this one, with any kinks rounded over `width`."""
        return self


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
    """A config can't hold an object's state, so this `args` is one that stops a rerun until it is filled in."""
    section = {"kind": "custom", "target": f"{owner.__module__}:{owner.__qualname__}"}
    parameters = inspect.signature(owner).parameters.values()
    named = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return section | {"args": dict.fromkeys(named if isinstance(owner, type) else named[1:], UNRECORDED)}


def _variable(z: Tensor) -> Tensor:
    """z, just to the right of zero where it is zero. At a kink there, autograd's slope may be no tangent."""
    return z.detach().masked_fill(z == 0, torch.finfo(z.dtype).tiny ** 0.5).requires_grad_()


def _derivative(values: Tensor, z: Tensor, create_graph: bool = False) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(z)
    return torch.autograd.grad(values.sum(), z, retain_graph=True, create_graph=create_graph, materialize_grads=True)[0]
