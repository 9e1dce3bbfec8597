"""Utilities of the form slope * sum z - F(s), where s = max(-z, 0) is each institution's shortfall.

They are the loss functions of Armenti, Crepey, Drapeau and Papapantoleon (2018), as utilities. Both treat all
institutions alike, so levelling the positions in a group is a best sharing. Positions z and shortfalls s are (M, N):
M scenarios of N institutions.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.problem.curvature import LEAST_CURVATURE, Curvature, RankOne
from srm_lightning.problem.utility import Expansion, Utility


class Kinked(Utility):
    """U(z) = slope * sum z - F(s). A subclass gives F, the cost of the shortfalls, which is convex and increasing.

    U has a kink wherever a position is zero. A smoothed copy has a `width`, (N,), and replaces max(-z, 0) with the
    hyperbola above it (the Chen-Harker-Kanzow-Smale function):

        s = (sqrt(z^2 + width^2) - z) / 2.

    Throughout, `rate` is -ds/dz, which falls from 1 at a large shortfall to 0 at a large surplus.
    """

    is_built_in = True
    slope: float
    width: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("width", None, persistent=False)

    def _cost(self, shortfall: Tensor) -> Tensor:
        """F(s), (M,)."""
        raise NotImplementedError

    def _cost_gradient(self, shortfall: Tensor) -> Tensor | float:
        """dF/ds, as anything that broadcasts to (M, N)."""
        raise NotImplementedError

    def _curvature(self, diagonal: Tensor, rate: Tensor) -> Curvature:
        """Minus the Hessian of U: diag(`diagonal`) + diag(rate) F'' diag(rate), F'' being the Hessian of F."""
        raise NotImplementedError

    def smoothed(self, width: Tensor) -> "Kinked":
        """A twice differentiable U, never above this one, with the kinks smoothed over `width`, (N,), in money."""
        smooth = copy.deepcopy(self)
        smooth.width = width
        return smooth

    def risk_tolerance(self, positions: Tensor, fallback: Tensor) -> Tensor:
        """`fallback`: the marginal utility jumps at a kink, so U has no scale of its own to offer."""
        return fallback

    def _shortfall(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """s; its `rate` of fall; and if it is smoothed, 1 / sqrt(z^2 + width^2)."""
        if self.width is None:
            shortfall = z.neg().relu_()
            return shortfall, shortfall.sign(), None
        inverse_root = torch.addcmul(self.width.square(), z, z).rsqrt_()
        rate = torch.addcmul(z.new_tensor(0.5), z, inverse_root, value=-0.5).clamp_min_(0)
        return rate / inverse_root, rate, inverse_root

    def forward(self, z: Tensor) -> Tensor:
        return self.slope * z.sum(1) - self._cost(self._shortfall(z)[0])

    def gradient(self, z: Tensor) -> Tensor:
        shortfall, rate, _ = self._shortfall(z)
        return self.slope + self._cost_gradient(shortfall) * rate

    def tangent_deficit(self, z: Tensor) -> Tensor:
        """The height at z of a plane that lies under the unsmoothed deficit and has the smoothed one's gradient.

        F lies above its tangent at s, and max(-x, 0) >= -rate x for any rate in [0, 1]. So at any positions x,

            deficit(x) >= F(s) - dF/ds . (s + rate x) - slope * sum x.
        """
        shortfall, rate, _ = self._shortfall(z)
        correction = torch.addcmul(shortfall, rate, z).mul_(self._cost_gradient(shortfall))
        return self._cost(shortfall) - self.slope * z.sum(1) - correction.sum(1)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        """dU/dz = slope + rate dF/ds, and minus the Hessian of U is diag(s'' dF/ds) + diag(rate) F'' diag(rate).

        Here s'' = width^2 / (2 (z^2 + width^2)^(3/2)), or zero if the kinks are not smoothed.
        """
        # In place where it can be: on a large table, fresh memory costs more than the arithmetic.
        shortfall, rate, inverse_root = self._shortfall(z)
        cost_gradient = self._cost_gradient(shortfall)
        deficit, least = self._cost(shortfall) - self.slope * z.sum(1), LEAST_CURVATURE * (self.slope or 1) / units
        diagonal = least.expand_as(z)
        if inverse_root is not None and self.width is not None:
            diagonal = torch.addcmul(
                least, cost_gradient * (self.width.square() / 2), inverse_root.pow_(3), out=inverse_root
            )
        curvature = self._curvature(diagonal, rate)
        return Expansion(deficit, rate.mul_(cost_gradient).add_(self.slope), curvature)


class PiecewiseLinear(Kinked):
    """U(z) = sum_n (gain_weight max(z_n, 0) - max(-z_n, 0)): losses count in full, and gains in part.

    U and the threshold B are in money.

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
        """With no weight on gains U reaches its supremum, so B may equal it."""
        if not -math.inf < threshold <= self.supremum or math.isinf(threshold):
            raise self._out_of_reach(threshold, "below" if self.slope else "at most")

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "gain_weight": self.slope}

    def _cost(self, shortfall: Tensor) -> Tensor:
        return (1 - self.slope) * shortfall.sum(1)

    def _cost_gradient(self, shortfall: Tensor) -> float:
        return 1 - self.slope

    def _curvature(self, diagonal: Tensor, rate: Tensor) -> Curvature:
        return RankOne(diagonal)


class Quadratic(Kinked):
    """U(z) = sum_n z_n - (1 - k) / 2 sum_n s_n^2 - k / 2 (sum_n s_n)^2, with the shortfalls s = max(-z, 0).

    It adds money to squared money, so the answer depends on the unit in which the P&L is stated.

    Args:
        interaction: k, from 0 to 1. At 0 each shortfall is squared on its own. At 1 their sum is squared, so shortfalls
            that come together cost more.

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
        return {"kind": self.kind, "interaction": self.interaction}

    def smoothed(self, width: Tensor) -> Kinked:
        # At a surplus z, smoothing over w leaves a shortfall of about w^2 / (4 z), which costs w^4 / (32 z^2). Cash
        # earns z, so it takes about w^(4/3) to make up for that: far more than w, if the P&L is in large numbers.
        # Capping w at 10 width^(3/4) keeps that cash in proportion to the width. The cap acts above a width of 1e4.
        return super().smoothed(width.minimum(10 * width**0.75))

    def _cost(self, shortfall: Tensor) -> Tensor:
        return torch.lerp(shortfall.square().sum(1), shortfall.sum(1).square(), self.interaction) / 2

    def _cost_gradient(self, shortfall: Tensor) -> Tensor:
        return torch.lerp(shortfall, shortfall.sum(1, keepdim=True), self.interaction)

    def _curvature(self, diagonal: Tensor, rate: Tensor) -> Curvature:
        diagonal = torch.addcmul(diagonal, rate, rate, value=1 - self.interaction)
        return RankOne(diagonal, self.interaction**0.5 * rate if self.interaction else None)
