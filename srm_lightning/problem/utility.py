"""The base class of utilities. A subclass needs to define only U, and autograd supplies its derivatives.

Positions z have shape (M, N), for M scenarios and N institutions. The solvers work with the deficit sup U - U(z), which
is convex and keeps its precision near the supremum. If U is unbounded, the deficit is -U(z).
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from srm_lightning.config.parts import RecordArgumentsMixin, get_recorded_arguments
from srm_lightning.config.user_code import get_import_name, mark_arguments_unrecorded
from srm_lightning.errors import InputError
from srm_lightning.problem.curvature import MIN_CURVATURE, Curvature, DenseCurvature

# A subclass of a built-in utility may not override these methods.
_FORMULA_METHODS = ("forward", "deficit", "gradient", "expand", "__call__")
# A risk tolerance is used only if its ratio to the fallback is between these limits. Any other value comes from a point
# where U is flat or linear.
_MIN_RISK_TOLERANCE_RATIO = 1e-6
_MAX_RISK_TOLERANCE_RATIO = 1e6


class Expansion(NamedTuple):
    """The second-order Taylor expansion of the deficit in each of M scenarios.

    For a small move d, the deficit at z + d is about deficit - gradient' d + d' H d / 2.

    Attributes:
        deficit: sup U - U(z), with shape (M,).
        gradient: The gradient of U, with shape (M, N). It is minus the gradient of the deficit.
        curvature: H, the Hessian of the deficit. It is minus the Hessian of U.
    """

    deficit: Tensor
    gradient: Tensor
    curvature: Curvature


class Utility(RecordArgumentsMixin, nn.Module):
    """An increasing, concave function U of the positions z = X + Y. Subclass it and write `forward`.

    `forward` maps positions to utilities of shape (M,), and must treat each row independently. Write it with torch
    operations, since autograd supplies the derivatives. Before solving, U is probed at a few hundred points, and is
    refused if it is not increasing and concave there. The base class has no parameters, and a subclass may take any
    that it needs.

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

    #: The name of the utility in a config.
    kind = "custom"
    #: sup U. If a subclass leaves it infinite, the problem estimates it.
    supremum = math.inf
    #: A built-in utility is known to be increasing and concave. Other utilities are probed.
    is_built_in = False

    def __init_subclass__(cls) -> None:
        """Refuse a subclass that changes the formula of a built-in utility.

        A built-in utility's U, derivatives and closed form must agree. If one of them changed, the bounds would be
        false.
        """
        for parent in cls.__mro__[1:]:
            is_built_in = issubclass(parent, Utility) and parent.is_built_in and "kind" in vars(parent)
            if is_built_in and any(getattr(cls, name) is not getattr(parent, name) for name in _FORMULA_METHODS):
                raise InputError(
                    f"{cls.__name__} changes the formula of {parent.__name__}, whose derivatives would then be "
                    "wrong. Subclass Utility, and write the whole of U in forward."
                )

    def forward(self, z: Tensor) -> Tensor:
        """Return the utilities U(z), (M,), of the positions z, (M, N)."""
        raise NotImplementedError(f"{type(self).__name__} needs a method forward(self, z) that returns U(z)")

    def bind(self, names: Sequence[str], std: Tensor) -> Self:
        """Return a frozen float64 copy on the CPU, set up for a particular set of institutions.

        Override this method if the utility's parameters depend on the institutions.

        Args:
            names: The institutions, in column order.
            std: The standard deviations of their P&L, with shape (N,).
        """
        return copy.deepcopy(self).to("cpu", torch.float64).requires_grad_(False)

    def describe(self) -> dict[str, Any]:
        """Return the config section that rebuilds this utility."""
        return _describe_user_code(type(self)) | {"args": get_recorded_arguments(self)}

    def check_threshold(self, threshold: float) -> None:
        """Check that some amount of cash reaches the threshold B.

        Raises:
            InputError: If the threshold is not finite and below the supremum.
        """
        if not -math.inf < threshold < self.supremum:
            raise self._make_threshold_error(threshold, "below")

    def _make_threshold_error(self, threshold: float, relation: str) -> InputError:
        """Return the error for a threshold that should be "below" or "at most" the supremum, as `relation` says."""
        supremum = self.supremum + 0  # Adding zero turns -0.0 into 0.0.
        return InputError(
            f"threshold must be finite and {relation} the utility's supremum, {supremum:.10g}; got "
            f"{threshold:.10g}. No amount of cash reaches it."
        )

    @property
    def deficit_origin(self) -> float:
        """The value from which the deficit is measured: the supremum, or zero if U is unbounded."""
        return self.supremum if math.isfinite(self.supremum) else 0.0

    def deficit(self, z: Tensor) -> Tensor:
        """Return the deficits `deficit_origin` - U(z), with shape (M,).

        The exponential utilities compute them directly, which avoids cancellation.
        """
        return self.deficit_origin - self.forward(z)

    def tangent_deficit(self, z: Tensor) -> Tensor:
        """Return the height at z, (M,), of a plane with slope -gradient(z) that lies under the true deficit everywhere.

        The deficit is convex, so this height is the deficit itself, unless the utility is a smoothed copy.
        """
        if self.is_built_in:
            return self.deficit(z)
        # A user's class may have a method `deficit` that means something else, so call the base class's method.
        return Utility.deficit(self, z)

    def gradient(self, z: Tensor) -> Tensor:
        """Return the marginal utilities dU/dz, with shape (M, N)."""
        with torch.inference_mode(False), torch.enable_grad():
            z = _copy_for_autograd(z)
            return _differentiate_rows(self.forward(z), z)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        """Return the deficit, the gradient and the curvature at the positions z.

        This default uses autograd, with one backward pass for the gradient and N more for the Hessian. It adds a little
        curvature, so that Newton's step is finite where U is linear.

        Args:
            z: The positions, with shape (M, N).
            units: The institutions' risk tolerances, with shape (N,). They set the size of the added curvature.
        """
        value, gradient, hessian = self._compute_second_order(z)
        # This term keeps the diagonal, and its square, above zero even where the gradient vanishes.
        underflow_guard = torch.finfo(z.dtype).tiny ** 0.4
        added_curvature = MIN_CURVATURE * (gradient @ units)[:, None] / units.square() + underflow_guard
        return Expansion(self.deficit_origin - value, gradient, DenseCurvature(hessian.neg_(), added_curvature))

    def risk_tolerance(self, positions: Tensor, fallback: Tensor) -> Tensor:
        """Estimate each institution's Arrow-Pratt risk tolerance -U_n / U_nn, as its median over some positions.

        The risk tolerance is the amount of money over which the marginal utility changes by a factor of e. The solvers
        measure each institution's money in multiples of it.

        Args:
            positions: The points at which to evaluate it, with shape (M, N).
            fallback: The values for institutions that have no usable value at any point, with shape (N,).

        Returns:
            The risk tolerances, with shape (N,).
        """
        expansion = self.expand(positions, fallback)
        ratio = expansion.gradient / expansion.curvature.diagonal
        is_usable = (ratio > _MIN_RISK_TOLERANCE_RATIO * fallback) & (ratio < _MAX_RISK_TOLERANCE_RATIO * fallback)
        median = torch.where(is_usable, ratio, torch.nan).nanmedian(0).values
        return torch.where(median.isnan(), fallback, median)

    def _compute_first_order(self, z: Tensor) -> Sequence[Tensor]:
        """Return U, (M,), and its gradient, (M, N), from one evaluation of U."""
        with torch.inference_mode(False), torch.enable_grad():
            z = _copy_for_autograd(z)
            value = self.forward(z)
            return value.detach(), _differentiate_rows(value, z)

    def _compute_second_order(self, z: Tensor) -> Sequence[Tensor]:
        """Return U, (M,), its gradient, (M, N), and its Hessian, (M, N, N)."""
        with torch.inference_mode(False), torch.enable_grad():
            z = _copy_for_autograd(z)
            value = self.forward(z)
            gradient = _differentiate_rows(value, z, create_graph=True)
            hessian = torch.stack([_differentiate_rows(column, z) for column in gradient.unbind(1)], 1)
        return value.detach(), gradient.detach(), hessian


class FunctionUtility(Utility):
    """A `Utility` that wraps any callable from positions, (M, N), to utilities, (M,)."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, z: Tensor) -> Tensor:
        """Return the wrapped function's value at z."""
        return self.function(z)

    def describe(self) -> dict[str, Any]:
        """Return the config section that names the wrapped function, or its class if it is a callable object."""
        function = self.function.func if isinstance(self.function, partial) else self.function
        return _describe_user_code(function if hasattr(function, "__qualname__") else type(function))


def _describe_user_code(code: Any) -> dict[str, Any]:
    """Return the config section for a user's class or function.

    A config cannot hold an object's state, so each argument is marked as unrecorded. The config then does not run until
    the user fills that argument in.
    """
    skip = 0 if isinstance(code, type) else 1  # A function's first argument is z.
    arguments = mark_arguments_unrecorded(code, skip=skip)
    return {"kind": "custom", "target": get_import_name(code), "args": arguments}


def _copy_for_autograd(z: Tensor) -> Tensor:
    """Return a copy of z that requires gradients, with each zero replaced by a positive number too small to change U.

    Exactly on a kink, autograd's value need not be a supergradient. For relu(z) / 2 - relu(-z), it is 0 at z = 0.
    """
    return z.detach().masked_fill(z == 0, torch.finfo(z.dtype).tiny ** 0.5).requires_grad_()


def _differentiate_rows(values: Tensor, z: Tensor, create_graph: bool = False) -> Tensor:
    """Return the gradient of each of `values`, (M,), with respect to the same row of z, with shape (M, N).

    The rows are independent, so one backward pass through the sum of the values gives all the gradients.
    """
    if not values.requires_grad:
        return torch.zeros_like(z)
    return torch.autograd.grad(values.sum(), z, retain_graph=True, create_graph=create_graph, materialize_grads=True)[0]
