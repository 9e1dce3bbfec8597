"""The piecewise linear and quadratic utilities, which have the form U(z) = slope * sum z - F(s).

Here s = max(-z, 0) holds the institutions' shortfalls. These utilities are the loss functions of Armenti, Crepey,
Drapeau and Papapantoleon (2018), with the signs reversed. Both treat all institutions alike, so equalising the
positions within a group is an optimal way to share its cash. Positions z and shortfalls s have shape (M, N), for M
scenarios and N institutions.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.problem.curvature import MIN_CURVATURE, Curvature, DiagonalPlusRankOne
from srm_lightning.problem.utility import Expansion, Utility


class KinkedUtility(Utility):
    """The base class of utilities of the form U(z) = slope * sum z - F(s), with the shortfalls s = max(-z, 0).

    A subclass defines F, the cost of the shortfalls, which must be convex and increasing.

    U has a kink wherever a position is zero. A smoothed copy replaces max(-z, 0) with the hyperbola above it, which is
    the Chen-Harker-Kanzow-Smale function:

        s = (sqrt(z^2 + width^2) - z) / 2.

    The formulas below use the indicator r = -ds/dz. Without smoothing, r is 1 where there is a shortfall and 0
    elsewhere. With smoothing, it falls gradually from 1 at a large shortfall to 0 at a large surplus.

    Attributes:
        slope: The marginal utility of a gain.
        width: The amount of money over which each institution's kink is smoothed, with shape (N,), or None if the
            utility is not smoothed.
    """

    is_built_in = True
    slope: float
    width: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("width", None, persistent=False)

    def _compute_cost(self, shortfall: Tensor) -> Tensor:
        """Return F(s), with shape (M,)."""
        raise NotImplementedError

    def _compute_cost_gradient(self, shortfall: Tensor) -> Tensor | float:
        """Return dF/ds, as a number or a tensor that broadcasts to (M, N)."""
        raise NotImplementedError

    def _build_curvature(self, diagonal: Tensor, indicator: Tensor) -> Curvature:
        """Return the curvature diag(diagonal) + diag(r) F'' diag(r), for the indicator r and the Hessian F'' of F."""
        raise NotImplementedError

    def _compute_shortfall(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the shortfall s, the indicator r and 1 / sqrt(z^2 + width^2), each with shape (M, N).

        The last of these is None if the utility is not smoothed.
        """
        if self.width is None:
            shortfall = z.neg().relu_()
            return shortfall, shortfall.sign(), None
        inverse_root = torch.addcmul(self.width.square(), z, z).rsqrt_()
        indicator = torch.addcmul(z.new_tensor(0.5), z, inverse_root, value=-0.5).clamp_min_(0)
        return indicator / inverse_root, indicator, inverse_root

    def smoothed(self, width: Tensor) -> "KinkedUtility":
        """Return a twice differentiable copy of the utility, which is nowhere above the original.

        Args:
            width: The amount of money over which each institution's kink is smoothed, with shape (N,).
        """
        smooth = copy.deepcopy(self)
        smooth.width = width
        return smooth

    def risk_tolerance(self, positions: Tensor, fallback: Tensor) -> Tensor:
        """Return `fallback`, since a marginal utility that jumps at a kink defines no risk tolerance."""
        return fallback

    def forward(self, z: Tensor) -> Tensor:
        """Return U(z) = slope * sum z - F(s), with shape (M,)."""
        return self.slope * z.sum(1) - self._compute_cost(self._compute_shortfall(z)[0])

    def gradient(self, z: Tensor) -> Tensor:
        """Return dU/dz = slope + r dF/ds, with shape (M, N)."""
        shortfall, indicator, _ = self._compute_shortfall(z)
        return self.slope + self._compute_cost_gradient(shortfall) * indicator

    def tangent_deficit(self, z: Tensor) -> Tensor:
        """Return the height at z, (M,), of a plane that has the smoothed slope and lies under the unsmoothed deficit.

        F lies above its tangent at s, and max(-x, 0) >= -r x for any r in [0, 1]. So at any positions x,

            deficit(x) >= F(s) - dF/ds . (s + r x) - slope * sum x.

        The right-hand side is the plane, and the result is its value at x = z.
        """
        shortfall, indicator, _ = self._compute_shortfall(z)
        correction = torch.addcmul(shortfall, indicator, z).mul_(self._compute_cost_gradient(shortfall))
        return self._compute_cost(shortfall) - self.slope * z.sum(1) - correction.sum(1)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        """Return the deficit, the gradient slope + r dF/ds and the curvature diag(s'' dF/ds) + diag(r) F'' diag(r).

        Here s'' = width^2 / (2 (z^2 + width^2)^(3/2)), or zero if the utility is not smoothed. A little curvature is
        added, relative to the risk tolerances `units`, (N,), so that Newton's step is finite where U is linear.
        """
        # Operations are in place where possible, since allocating memory for a large table costs more than arithmetic.
        shortfall, indicator, inverse_root = self._compute_shortfall(z)
        cost_gradient = self._compute_cost_gradient(shortfall)
        deficit = self._compute_cost(shortfall) - self.slope * z.sum(1)
        added_curvature = MIN_CURVATURE * (self.slope or 1) / units
        diagonal = added_curvature.expand_as(z)
        if inverse_root is not None and self.width is not None:
            diagonal = torch.addcmul(
                added_curvature, cost_gradient * (self.width.square() / 2), inverse_root.pow_(3), out=inverse_root
            )
        curvature = self._build_curvature(diagonal, indicator)
        gradient = indicator.mul_(cost_gradient).add_(self.slope)
        return Expansion(deficit, gradient, curvature)


class PiecewiseLinear(KinkedUtility):
    """The utility U(z) = sum_n (gain_weight max(z_n, 0) - max(-z_n, 0)), which counts losses in full and gains in part.

    U and the threshold B are amounts of money.

    Args:
        gain_weight: The weight of a gain relative to that of a loss, at least 0 and below 1. At 0, -U is the sum of
            the losses that are left uncovered.

    Example:
        >>> import srm_lightning as srm
        >>> utility = srm.PiecewiseLinear(gain_weight=0.5)
        >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], utility, method="reference")
        >>> round(result.rho, 4)
        1.3333
    """

    kind = "piecewise_linear"

    def __init__(self, gain_weight: float = 0.5) -> None:
        super().__init__()
        if not 0 <= gain_weight < 1:
            raise InputError(f"utility.gain_weight must be at least 0 and below 1; got {gain_weight}.")
        self.slope = float(gain_weight)
        if not gain_weight:
            self.supremum = 0.0

    def check_threshold(self, threshold: float) -> None:
        """Check that some amount of cash reaches the threshold B.

        With no weight on gains, U attains its supremum, so B may equal it.
        """
        if not -math.inf < threshold <= self.supremum or math.isinf(threshold):
            raise self._make_threshold_error(threshold, "below" if self.slope else "at most")

    def describe(self) -> dict[str, Any]:
        """Return the config section that rebuilds this utility."""
        return {"kind": self.kind, "gain_weight": self.slope}

    def _compute_cost(self, shortfall: Tensor) -> Tensor:
        """Return F(s) = (1 - gain_weight) sum_n s_n."""
        return (1 - self.slope) * shortfall.sum(1)

    def _compute_cost_gradient(self, shortfall: Tensor) -> float:
        """Return dF/ds_n = 1 - gain_weight."""
        return 1 - self.slope

    def _build_curvature(self, diagonal: Tensor, indicator: Tensor) -> Curvature:
        """Return diag(diagonal), since F is linear."""
        return DiagonalPlusRankOne(diagonal)


class Quadratic(KinkedUtility):
    """The utility U(z) = sum_n z_n - (1 - k) / 2 sum_n s_n^2 - k / 2 (sum_n s_n)^2, for the shortfalls s = max(-z, 0).

    It adds money to squared money, so the answer depends on the unit in which the P&L is stated.

    Args:
        interaction: k, from 0 to 1. At 0 each shortfall is squared separately. At 1 their sum is squared, so shortfalls
            that occur together cost more.

    Example:
        >>> import srm_lightning as srm
        >>> utility = srm.Quadratic(interaction=0.5)
        >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], utility, method="reference")
        >>> round(result.rho, 4)
        1.139
    """

    kind = "quadratic"
    slope = 1.0

    def __init__(self, interaction: float = 0.0) -> None:
        super().__init__()
        if not 0 <= interaction <= 1:
            raise InputError(f"utility.interaction must be between 0 and 1; got {interaction}.")
        self.interaction = float(interaction)

    def describe(self) -> dict[str, Any]:
        """Return the config section that rebuilds this utility."""
        return {"kind": self.kind, "interaction": self.interaction}

    def smoothed(self, width: Tensor) -> KinkedUtility:
        """Return a smoothed copy of the utility, with the width capped at 10 width^(3/4).

        At a surplus z, smoothing over w leaves a shortfall of about w^2 / (4 z), which costs w^4 / (32 z^2). Cash earns
        z, so it takes about w^(4/3) of cash to make up for that cost. This is far more than w if the P&L is in large
        numbers. The cap keeps that cash in proportion to the requested width, and takes effect above a width of 1e4.
        """
        return super().smoothed(width.minimum(10 * width**0.75))

    def _compute_cost(self, shortfall: Tensor) -> Tensor:
        """Return F(s) = ((1 - k) sum_n s_n^2 + k (sum_n s_n)^2) / 2."""
        return torch.lerp(shortfall.square().sum(1), shortfall.sum(1).square(), self.interaction) / 2

    def _compute_cost_gradient(self, shortfall: Tensor) -> Tensor:
        """Return dF/ds_n = (1 - k) s_n + k sum_m s_m."""
        return torch.lerp(shortfall, shortfall.sum(1, keepdim=True), self.interaction)

    def _build_curvature(self, diagonal: Tensor, indicator: Tensor) -> Curvature:
        """Return diag(diagonal + (1 - k) r^2) + k r r'."""
        diagonal = torch.addcmul(diagonal, indicator, indicator, value=1 - self.interaction)
        vector = self.interaction**0.5 * indicator if self.interaction else None
        return DiagonalPlusRankOne(diagonal, vector)
