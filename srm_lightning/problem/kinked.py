"""Utilities of the form slope * sum z - F(s), where s = max(-z, 0) is each institution's shortfall.

They are the deficit functions of Armenti, Crepey, Drapeau and Papapantoleon (2018), as utilities. Both treat
all institutions alike, so within a group the best sharing levels their positions.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.problem.curvature import Curvature, RankOne
from srm_lightning.problem.utility import Expansion, Utility


class Kinked(Utility):
    """F is convex and increasing. The smoothed copy uses s = (sqrt(z^2 + width^2) - z) / 2 >= max(-z, 0)."""

    proven = True
    kinked = True
    slope: float
    width: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("width", None, persistent=False)

    def _penalty(self, shortfall: Tensor) -> Tensor:
        """F, of shape (M,)."""
        raise NotImplementedError

    def _marginal(self, shortfall: Tensor) -> Tensor | float:
        """The gradient of F."""
        raise NotImplementedError

    def _curvature(self, bend: Tensor, short: Tensor) -> Curvature:
        """F's own curvature, where s falls at the rate `short`, added to the diagonal `bend`."""
        raise NotImplementedError

    def smoothed(self, width: Tensor) -> "Kinked":
        smooth = copy.deepcopy(self)
        smooth.width = width
        return smooth

    def risk_tolerance(self, positions: Tensor, fallback: Tensor) -> Tensor:
        return fallback

    def _shortfall(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """s; how fast it falls as z rises, from 0 to 1; and if it is smoothed, 1 / sqrt(z^2 + width^2)."""
        if self.width is None:
            shortfall = z.neg().relu_()
            return shortfall, shortfall.sign(), None
        inverse = torch.addcmul(self.width.square(), z, z).rsqrt_()
        rate = torch.addcmul(z.new_tensor(0.5), z, inverse, value=-0.5)
        return rate / inverse, rate, inverse

    def forward(self, z: Tensor) -> Tensor:
        return self.slope * z.sum(1) - self._penalty(self._shortfall(z)[0])

    def gradient(self, z: Tensor) -> Tensor:
        shortfall, rate, _ = self._shortfall(z)
        return self.slope + self._marginal(shortfall) * rate

    def tangent_deficit(self, z: Tensor) -> Tensor:
        # F lies over its tangent at s, and max(-z, 0) >= -rate * z for any rate in [0, 1].
        shortfall, rate, _ = self._shortfall(z)
        excess = torch.addcmul(shortfall, rate, z).mul_(self._marginal(shortfall))
        return self._penalty(shortfall) - self.slope * z.sum(1) - excess.sum(1)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        # In place where it can be: on a large table, fresh memory costs more than the arithmetic.
        shortfall, short, inverse = self._shortfall(z)
        marginal = self._marginal(shortfall)
        deficit, least = self._penalty(shortfall) - self.slope * z.sum(1), 1e-13 * self.slope / units
        bend = least.expand_as(z)
        if inverse is not None and self.width is not None:
            bend = torch.addcmul(least, marginal * (self.width.square() / 2), inverse.pow_(3), out=inverse)
        curvature = self._curvature(bend, short)
        return Expansion(deficit, short.mul_(marginal).add_(self.slope), curvature)


class PiecewiseLinear(Kinked):
    """U(z) = sum (gain_weight max(z, 0) - max(-z, 0)).

    >>> PiecewiseLinear(gain_weight=0.5)(torch.tensor([[2.0, -3.0]]))
    tensor([-2.])
    """

    kind = "piecewise_linear"

    def __init__(self, gain_weight: float = 0.5) -> None:
        super().__init__()
        if not 0 < gain_weight < 1:
            raise InputError(f"utility.gain_weight must be strictly between 0 and 1; got {gain_weight}.")
        self.slope = float(gain_weight)

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "gain_weight": self.slope}

    def _penalty(self, shortfall: Tensor) -> Tensor:
        return (1 - self.slope) * shortfall.sum(1)

    def _marginal(self, shortfall: Tensor) -> float:
        return 1 - self.slope

    def _curvature(self, bend: Tensor, short: Tensor) -> Curvature:
        return RankOne(bend)


class Quadratic(Kinked):
    """U(z) = sum z - (1 - k) / 2 sum s^2 - k / 2 (sum s)^2, with s = max(-z, 0) and k = interaction.

    >>> Quadratic(interaction=1)(torch.tensor([[-1.0, -1.0]]))
    tensor([-4.])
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
        # Rounding costs width^4 / (4 z)^2 / 2 at a surplus z, which only cash of about width^(4/3) makes up for.
        # In large units that would put the smoothed optimum thousands of deviations from the true one.
        return super().smoothed(width.minimum(10 * width**0.75))

    def _penalty(self, shortfall: Tensor) -> Tensor:
        return torch.lerp(shortfall.square().sum(1), shortfall.sum(1).square(), self.interaction) / 2

    def _marginal(self, shortfall: Tensor) -> Tensor:
        return torch.lerp(shortfall, shortfall.sum(1, keepdim=True), self.interaction)

    def _curvature(self, bend: Tensor, short: Tensor) -> Curvature:
        own = torch.addcmul(bend, short, short, value=1 - self.interaction)
        return RankOne(own, self.interaction**0.5 * short if self.interaction else None)
