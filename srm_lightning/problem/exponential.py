"""The three exponential utilities. Each is its supremum less a sum of exponentials."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from srm_lightning.config.settings import ALPHA_PER_STD
from srm_lightning.errors import InputError, listed
from srm_lightning.problem.curvature import RankOne
from srm_lightning.problem.utility import Expansion, Utility
from srm_lightning.scenarios.table import PerInstitution, per_institution


def _decay(exponent: Tensor) -> Tensor:
    """exp(exponent), kept so far from zero that its square and their reciprocals are ordinary numbers."""
    return exponent.clamp_min(math.log(torch.finfo(exponent.dtype).tiny) / 3).exp()


class RiskAverse(Utility):
    """A utility with one risk aversion an institution: `alpha`, or else `alpha_per_std` / std."""

    proven = True
    alpha: Tensor

    def __init__(self, alpha: PerInstitution | None = None, alpha_per_std: float = ALPHA_PER_STD) -> None:
        super().__init__()
        if not 0 < alpha_per_std < math.inf:
            raise InputError(f"utility.alpha_per_std must be positive; got {alpha_per_std}.")
        self._given_alpha, self._alpha_per_std = alpha, alpha_per_std
        self.names: tuple[str, ...] = ()

    def bind(self, names: Sequence[str], std: Tensor) -> Self:
        if self._given_alpha is not None:
            alpha = torch.from_numpy(per_institution(self._given_alpha, names, "utility.alpha"))
            if bad := [name for name, value in zip(names, alpha, strict=True) if value <= 0]:
                raise InputError(f"utility.alpha must be positive, but isn't for {listed(bad)}.")
        elif constant := [name for name, value in zip(names, std, strict=True) if value == 0]:
            raise InputError(
                f"Column {listed(constant)} is constant, so alpha_per_std has no standard deviation to "
                "divide by. Give an explicit utility.alpha, or leave the column out with scenarios.exclude."
            )
        else:
            alpha = self._alpha_per_std / std
        bound = super().bind(names, std)
        bound.names = tuple(names)
        bound.register_buffer("alpha", alpha, persistent=False)
        bound.supremum = bound._supremum()
        return bound

    def _supremum(self) -> float:
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "alpha": dict(zip(self.names, self.alpha.tolist(), strict=True))}

    def forward(self, z: Tensor) -> Tensor:
        return self.supremum - self.deficit(z)

    def risk_tolerance(self, positions: Tensor, fallback: Tensor) -> Tensor:
        return self.alpha.reciprocal()


class Exponential(RiskAverse):
    """U(z) = sum (1 - exp(-alpha_n z_n)) / alpha_n. With B = 0, zero P&L needs zero capital.

    >>> Exponential(alpha=2.0).bind(["A", "B"], torch.ones(2))(torch.zeros(1, 2).double())
    tensor([0.], dtype=torch.float64)
    """

    kind = "exponential"

    def _supremum(self) -> float:
        return float(self.alpha.reciprocal().sum())

    def deficit(self, z: Tensor) -> Tensor:
        return self.gradient(z) @ self.alpha.reciprocal()

    def gradient(self, z: Tensor) -> Tensor:
        return _decay(z * -self.alpha)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        decay = self.gradient(z)
        return Expansion(decay @ self.alpha.reciprocal(), decay, RankOne(decay * self.alpha))


class PairedExponential(RiskAverse):
    """U(z) = N^2 / 2 - (sum exp(-alpha_n z_n))^2 / 2: the paper's equation 2."""

    kind = "paired_exponential"

    def _supremum(self) -> float:
        return len(self.alpha) ** 2 / 2

    def deficit(self, z: Tensor) -> Tensor:
        return _decay(z * -self.alpha).sum(1).square() / 2

    def gradient(self, z: Tensor) -> Tensor:
        decay = _decay(z * -self.alpha)
        return decay * self.alpha * decay.sum(1, keepdim=True)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        decay = _decay(z * -self.alpha)
        total, vector = decay.sum(1), decay * self.alpha
        gradient = vector * total[:, None]
        return Expansion(total.square() / 2, gradient, RankOne(gradient * self.alpha, vector))


class CoupledExponential(RiskAverse):
    """U(z) = sum (1 - exp(-alpha_n z_n)) + 1 - exp(-p sum beta_n z_n): the paper's section 5.2."""

    kind = "coupled_exponential"
    beta: Tensor

    def __init__(
        self,
        alpha: PerInstitution | None = None,
        alpha_per_std: float = ALPHA_PER_STD,
        *,
        beta: PerInstitution,
        p: float = 2.0,
    ) -> None:
        super().__init__(alpha, alpha_per_std)
        if not 0 < p < math.inf:
            raise InputError(f"utility.p must be positive; got {p}.")
        self._given_beta, self.p = beta, float(p)

    def bind(self, names: Sequence[str], std: Tensor) -> Self:
        beta = torch.from_numpy(per_institution(self._given_beta, names, "utility.beta"))
        if (beta < 0).any() or not beta.any():
            raise InputError("utility.beta can't be negative, and must be positive for some institution.")
        bound = super().bind(names, std)
        bound.register_buffer("beta", beta, persistent=False)
        return bound

    def _supremum(self) -> float:
        return len(self.alpha) + 1.0

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "beta": dict(zip(self.names, self.beta.tolist(), strict=True)),
            "p": self.p,
        }

    def _terms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return _decay(z * -self.alpha), _decay(z @ (-self.p * self.beta))

    def deficit(self, z: Tensor) -> Tensor:
        own, common = self._terms(z)
        return own.sum(1) + common

    def gradient(self, z: Tensor) -> Tensor:
        own, common = self._terms(z)
        return torch.addr(own * self.alpha, common, self.beta, alpha=self.p)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        own, common = self._terms(z)
        marginal, coupling = own * self.alpha, self.p * self.beta
        curvature = RankOne(marginal * self.alpha, torch.outer(common.sqrt(), coupling))
        return Expansion(own.sum(1) + common, torch.addr(marginal, common, coupling), curvature)
