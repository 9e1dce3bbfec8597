"""The three exponential utilities. Each is its supremum less a sum of exponentials.

That sum is the deficit, so it is computed directly. Positions z are (M, N): M scenarios of N institutions. Below,
e_n = exp(-alpha_n z_n), and H is minus the Hessian of U. It is diagonal, or diagonal plus rank one.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from srm_lightning.config.settings import ALPHA_PER_STD
from srm_lightning.errors import InputError, format_names
from srm_lightning.problem.curvature import RankOne
from srm_lightning.problem.utility import Expansion, Utility
from srm_lightning.scenarios.table import PerInstitution, per_institution


def _positive_exp(exponent: Tensor) -> Tensor:
    """exp(exponent), but at least the cube root of the smallest normal float.

    Gradients and Hessians hold products of two of these, and Newton's method divides by those, so none may be zero.
    """
    return exponent.clamp_min(math.log(torch.finfo(exponent.dtype).tiny) / 3).exp()


class RiskAverse(Utility):
    """A utility with one risk aversion an institution: `alpha`, or else `alpha_per_std` / std."""

    is_built_in = True
    alpha: Tensor

    def __init__(self, alpha: PerInstitution | None = None, alpha_per_std: float = ALPHA_PER_STD) -> None:
        super().__init__()
        if not 0 < alpha_per_std < math.inf:
            raise InputError(f"utility.alpha_per_std must be positive; got {alpha_per_std}.")
        self._given_alpha, self._alpha_per_std = alpha, alpha_per_std
        self.names: tuple[str, ...] = ()
        #: alpha times the standard deviation, if alpha follows that.
        self.per_std = alpha_per_std if alpha is None else None

    def bind(self, names: Sequence[str], std: Tensor) -> Self:
        """A copy with `alpha`, (N,), and the supremum worked out for these institutions."""
        if self._given_alpha is not None:
            alpha = torch.from_numpy(per_institution(self._given_alpha, names, "utility.alpha"))
            if bad := [name for name, value in zip(names, alpha.tolist(), strict=True) if value <= 0]:
                raise InputError(f"utility.alpha must be positive, but isn't for {format_names(bad)}.")
        elif constant := [name for name, value in zip(names, std.tolist(), strict=True) if value == 0]:
            raise InputError(
                f"Column {format_names(constant)} is constant, so alpha_per_std has no standard deviation to "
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

    def alpha_elasticity(self, z: Tensor) -> Tensor:
        """dU / d log alpha_n, (M, N)."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "alpha": dict(zip(self.names, self.alpha.tolist(), strict=True))}

    def forward(self, z: Tensor) -> Tensor:
        return self.supremum - self.deficit(z)

    def risk_tolerance(self, positions: Tensor, fallback: Tensor) -> Tensor:
        return self.alpha.reciprocal()


class Exponential(RiskAverse):
    """U(z) = sum_n (1 - exp(-alpha_n z_n)) / alpha_n: the default utility.

    With the threshold B = 0, zero P&L needs zero capital and no one pays. B must be below sum_n 1 / alpha_n. Without
    a floor the problem has a closed form, for any groups.

    Args:
        alpha: The risk aversions, positive and in 1 / money: one number for all, a list in column order, or a mapping
            from institution to number. If None, they come from `alpha_per_std`.
        alpha_per_std: Without `alpha`, alpha_n is this divided by the standard deviation of institution n's P&L.

    Example:
        >>> import srm_lightning as srm
        >>> utility = srm.Exponential(alpha=1)
        >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], utility, method="reference")
        >>> round(result.rho, 4)
        1.2402
    """

    kind = "exponential"

    def _supremum(self) -> float:
        return float(self.alpha.reciprocal().sum())

    def deficit(self, z: Tensor) -> Tensor:
        return self.gradient(z) @ self.alpha.reciprocal()

    def gradient(self, z: Tensor) -> Tensor:
        return _positive_exp(z * -self.alpha)

    def alpha_elasticity(self, z: Tensor) -> Tensor:
        return z * self.gradient(z) + torch.expm1(z * -self.alpha) / self.alpha

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        """dU/dz = e, and H = diag(alpha e)."""
        e = self.gradient(z)
        return Expansion(e @ self.alpha.reciprocal(), e, RankOne(e * self.alpha))


class PairedExponential(RiskAverse):
    """U(z) = N^2 / 2 - (sum_n exp(-alpha_n z_n))^2 / 2: the paper's equation 2.

    The threshold B must be below N^2 / 2. With one group and no floor, the paper's Theorem 3.6 gives a closed form.
    Unequal risk aversions move cash between institutions even when the P&L is zero.

    Args:
        alpha: The risk aversions, positive and in 1 / money: one number for all, a list in column order, or a mapping
            from institution to number. If None, they come from `alpha_per_std`.
        alpha_per_std: Without `alpha`, alpha_n is this divided by the standard deviation of institution n's P&L.

    Example:
        >>> import srm_lightning as srm
        >>> utility = srm.PairedExponential(alpha=[1, 2])
        >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], utility, method="reference", threshold=-1)
        >>> round(result.rho, 4)
        1.1415
    """

    kind = "paired_exponential"

    def _supremum(self) -> float:
        return len(self.alpha) ** 2 / 2

    def deficit(self, z: Tensor) -> Tensor:
        return _positive_exp(z * -self.alpha).sum(1).square() / 2

    def gradient(self, z: Tensor) -> Tensor:
        e = _positive_exp(z * -self.alpha)
        return e * self.alpha * e.sum(1, keepdim=True)

    def alpha_elasticity(self, z: Tensor) -> Tensor:
        return z * self.gradient(z)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        """With v = alpha e: dU/dz = v sum(e), and H = diag(alpha dU/dz) + v v'."""
        e = _positive_exp(z * -self.alpha)
        total, vector = e.sum(1), e * self.alpha
        gradient = vector * total[:, None]
        return Expansion(total.square() / 2, gradient, RankOne(gradient * self.alpha, vector))


class CoupledExponential(RiskAverse):
    """U(z) = sum_n (1 - exp(-alpha_n z_n)) + 1 - exp(-p sum_n beta_n z_n): the paper's section 5.2.

    The last term couples the institutions through a weighted sum of their positions. The threshold B must be below
    N + 1. There is no closed form.

    Args:
        alpha: The risk aversions, positive and in 1 / money: one number for all, a list in column order, or a mapping
            from institution to number. If None, they come from `alpha_per_std`.
        alpha_per_std: Without `alpha`, alpha_n is this divided by the standard deviation of institution n's P&L.
        beta: The weights in that sum, given in the same ways as `alpha`. They are non-negative, and not all zero.
        p: The risk aversion towards that sum, positive.

    Example:
        >>> import srm_lightning as srm
        >>> utility = srm.CoupledExponential(alpha=1, beta=[0.5, 0.25], p=2)
        >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], utility, method="reference")
        >>> round(result.rho, 4)
        1.2488
    """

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
        """Each institution's own term e, (M, N), and the common term exp(-p beta' z), (M,)."""
        return _positive_exp(z * -self.alpha), _positive_exp(z @ (-self.p * self.beta))

    def deficit(self, z: Tensor) -> Tensor:
        own, common = self._terms(z)
        return own.sum(1) + common

    def gradient(self, z: Tensor) -> Tensor:
        own, common = self._terms(z)
        return torch.addr(own * self.alpha, common, self.beta, alpha=self.p)

    def alpha_elasticity(self, z: Tensor) -> Tensor:
        return z * self.alpha * _positive_exp(z * -self.alpha)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        """dU/dz = alpha e + common p beta, and H = diag(alpha^2 e) + v v' with v = sqrt(common) p beta."""
        own, common = self._terms(z)
        own_gradient, coupling = own * self.alpha, self.p * self.beta
        curvature = RankOne(own_gradient * self.alpha, torch.outer(common.sqrt(), coupling))
        return Expansion(own.sum(1) + common, torch.addr(own_gradient, common, coupling), curvature)
