"""The three exponential utilities, each of which is its supremum minus a sum of exponentials.

That sum is the deficit, so it is computed directly. Positions z have shape (M, N), for M scenarios and N institutions.
In the formulas below, e_n = exp(-alpha_n z_n), and H is minus the Hessian of U. H is either diagonal, or diagonal plus
rank one.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from srm_lightning.config.settings import DEFAULT_ALPHA_PER_STD
from srm_lightning.errors import InputError, format_names
from srm_lightning.problem.curvature import DiagonalPlusRankOne
from srm_lightning.problem.utility import Expansion, Utility
from srm_lightning.scenarios.table import PerInstitution, parse_per_institution


class BaseExponential(Utility):
    """The base class of the exponential utilities, which have one risk aversion alpha per institution.

    Args:
        alpha: The risk aversions, or None to derive them from `alpha_per_std`.
        alpha_per_std: Without `alpha`, alpha_n is this divided by the standard deviation of institution n's P&L.

    Attributes:
        alpha: The risk aversions, with shape (N,). Only the copy that `bind` returns has them.
        names: The institutions, in column order. They too are set by `bind`.
        per_std: `alpha_per_std` if alpha is derived from it, and otherwise None.
    """

    is_built_in = True
    alpha: Tensor

    def __init__(self, alpha: PerInstitution | None = None, alpha_per_std: float = DEFAULT_ALPHA_PER_STD) -> None:
        super().__init__()
        if not 0 < alpha_per_std < math.inf:
            raise InputError(f"utility.alpha_per_std must be positive; got {alpha_per_std}.")
        self._given_alpha = alpha
        self._alpha_per_std = alpha_per_std
        self.names: tuple[str, ...] = ()
        self.per_std = alpha_per_std if alpha is None else None

    def bind(self, names: Sequence[str], std: Tensor) -> Self:
        """Return a copy whose risk aversions and supremum are set for these institutions."""
        alpha = self._compute_alpha(names, std)
        utility = super().bind(names, std)
        utility.names = tuple(names)
        utility.register_buffer("alpha", alpha, persistent=False)
        utility.supremum = utility._compute_supremum()
        return utility

    def _compute_alpha(self, names: Sequence[str], std: Tensor) -> Tensor:
        """Return the risk aversions, (N,), from the argument `alpha` or else from the standard deviations.

        Raises:
            InputError: If a risk aversion is not positive, or would be derived from a constant column.
        """
        if self._given_alpha is not None:
            alpha = torch.from_numpy(parse_per_institution(self._given_alpha, names, "utility.alpha"))
            not_positive = [name for name, value in zip(names, alpha.tolist(), strict=True) if value <= 0]
            if not_positive:
                raise InputError(f"utility.alpha must be positive, but isn't for {format_names(not_positive)}.")
            return alpha
        constant = [name for name, value in zip(names, std.tolist(), strict=True) if value == 0]
        if constant:
            raise InputError(
                f"Column {format_names(constant)} is constant, so alpha_per_std has no standard deviation to "
                "divide by. Give an explicit utility.alpha, or leave the column out with scenarios.exclude."
            )
        return self._alpha_per_std / std

    def _compute_supremum(self) -> float:
        """Return sup U, once the risk aversions are set."""
        raise NotImplementedError

    def alpha_elasticity(self, z: Tensor) -> Tensor:
        """Return dU / d log alpha_n for each scenario and institution, with shape (M, N)."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """Return the config section that rebuilds this utility, with an explicit alpha for each institution."""
        return {"kind": self.kind, "alpha": dict(zip(self.names, self.alpha.tolist(), strict=True))}

    def forward(self, z: Tensor) -> Tensor:
        """Return U(z), (M,), as the supremum minus the deficit."""
        return self.supremum - self.deficit(z)

    def risk_tolerance(self, positions: Tensor, fallback: Tensor) -> Tensor:
        """Return 1 / alpha, with shape (N,), whatever the positions are."""
        return self.alpha.reciprocal()


class Exponential(BaseExponential):
    """The default utility, U(z) = sum_n (1 - exp(-alpha_n z_n)) / alpha_n.

    With the threshold B = 0, zero P&L needs zero capital and no one pays. B must be below sum_n 1 / alpha_n. Without
    a floor the problem has a closed form, for any groups. The methods below write e_n for exp(-alpha_n z_n).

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

    def _compute_supremum(self) -> float:
        return float(self.alpha.reciprocal().sum())

    def deficit(self, z: Tensor) -> Tensor:
        """Return sum_n exp(-alpha_n z_n) / alpha_n, with shape (M,)."""
        return self.gradient(z) @ self.alpha.reciprocal()

    def gradient(self, z: Tensor) -> Tensor:
        """Return dU/dz_n = e_n, with shape (M, N)."""
        return _exp_without_underflow(z * -self.alpha)

    def alpha_elasticity(self, z: Tensor) -> Tensor:
        """Return dU / d log alpha_n = z_n e_n + (e_n - 1) / alpha_n, with shape (M, N)."""
        return z * self.gradient(z) + torch.expm1(z * -self.alpha) / self.alpha

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        """Return the deficit, the gradient e and the curvature H = diag(alpha e)."""
        e = self.gradient(z)
        return Expansion(e @ self.alpha.reciprocal(), e, DiagonalPlusRankOne(e * self.alpha))


class PairedExponential(BaseExponential):
    """The utility of the paper's equation 2, U(z) = N^2 / 2 - (sum_n exp(-alpha_n z_n))^2 / 2.

    The threshold B must be below N^2 / 2. With one group and no floor, the paper's Theorem 3.6 gives a closed form.
    Unequal risk aversions move cash between institutions even when the P&L is zero. The methods below write e_n for
    exp(-alpha_n z_n).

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

    def _compute_supremum(self) -> float:
        return len(self.alpha) ** 2 / 2

    def deficit(self, z: Tensor) -> Tensor:
        """Return (sum_n e_n)^2 / 2, with shape (M,)."""
        return _exp_without_underflow(z * -self.alpha).sum(1).square() / 2

    def gradient(self, z: Tensor) -> Tensor:
        """Return dU/dz_n = alpha_n e_n sum_k e_k, with shape (M, N)."""
        e = _exp_without_underflow(z * -self.alpha)
        return e * self.alpha * e.sum(1, keepdim=True)

    def alpha_elasticity(self, z: Tensor) -> Tensor:
        """Return dU / d log alpha_n = z_n dU/dz_n, with shape (M, N)."""
        return z * self.gradient(z)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        """Return the deficit, the gradient v sum(e) and the curvature H = diag(alpha dU/dz) + v v', for v = alpha e."""
        e = _exp_without_underflow(z * -self.alpha)
        row_sums = e.sum(1)
        vector = e * self.alpha
        gradient = vector * row_sums[:, None]
        return Expansion(row_sums.square() / 2, gradient, DiagonalPlusRankOne(gradient * self.alpha, vector))


class CoupledExponential(BaseExponential):
    """The utility of the paper's section 5.2, U(z) = sum_n (1 - exp(-alpha_n z_n)) + 1 - exp(-p sum_n beta_n z_n).

    The last term couples the institutions through a weighted sum of their positions. The threshold B must be below
    N + 1. There is no closed form. The methods below write e_n for exp(-alpha_n z_n).

    Args:
        alpha: The risk aversions, positive and in 1 / money: one number for all, a list in column order, or a mapping
            from institution to number. If None, they come from `alpha_per_std`.
        alpha_per_std: Without `alpha`, alpha_n is this divided by the standard deviation of institution n's P&L.
        beta: The weights in the coupling term's sum, in the same forms as `alpha`. They must be non-negative, and not
            all zero.
        p: The risk aversion towards that weighted sum. It must be positive.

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
        alpha_per_std: float = DEFAULT_ALPHA_PER_STD,
        *,
        beta: PerInstitution,
        p: float = 2.0,
    ) -> None:
        super().__init__(alpha, alpha_per_std)
        if not 0 < p < math.inf:
            raise InputError(f"utility.p must be positive; got {p}.")
        self._given_beta = beta
        self.p = float(p)

    def bind(self, names: Sequence[str], std: Tensor) -> Self:
        """Return a copy whose alpha, beta and supremum are set for these institutions."""
        beta = torch.from_numpy(parse_per_institution(self._given_beta, names, "utility.beta"))
        if (beta < 0).any() or not beta.any():
            raise InputError("utility.beta can't be negative, and must be positive for some institution.")
        utility = super().bind(names, std)
        utility.register_buffer("beta", beta, persistent=False)
        return utility

    def _compute_supremum(self) -> float:
        return len(self.alpha) + 1.0

    def describe(self) -> dict[str, Any]:
        """Return the config section that rebuilds this utility, with an alpha and a beta for each institution."""
        return super().describe() | {
            "beta": dict(zip(self.names, self.beta.tolist(), strict=True)),
            "p": self.p,
        }

    def _compute_terms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the institutions' terms e, (M, N), and the common term c = exp(-p beta' z), (M,)."""
        e = _exp_without_underflow(z * -self.alpha)
        common = _exp_without_underflow(z @ (-self.p * self.beta))
        return e, common

    def deficit(self, z: Tensor) -> Tensor:
        """Return sum_n e_n + exp(-p beta' z), with shape (M,)."""
        e, common = self._compute_terms(z)
        return e.sum(1) + common

    def gradient(self, z: Tensor) -> Tensor:
        """Return dU/dz_n = alpha_n e_n + p beta_n exp(-p beta' z), with shape (M, N)."""
        e, common = self._compute_terms(z)
        return torch.addr(e * self.alpha, common, self.beta, alpha=self.p)

    def alpha_elasticity(self, z: Tensor) -> Tensor:
        """Return dU / d log alpha_n = z_n alpha_n e_n, with shape (M, N)."""
        return z * self.alpha * _exp_without_underflow(z * -self.alpha)

    def expand(self, z: Tensor, units: Tensor) -> Expansion:
        """Return the deficit, the gradient alpha e + c p beta and the curvature H = diag(alpha^2 e) + v v'.

        Here c = exp(-p beta' z) is the common term, and v = sqrt(c) p beta.
        """
        e, common = self._compute_terms(z)
        individual_gradient = e * self.alpha
        coupling = self.p * self.beta
        curvature = DiagonalPlusRankOne(individual_gradient * self.alpha, torch.outer(common.sqrt(), coupling))
        deficit = e.sum(1) + common
        gradient = torch.addr(individual_gradient, common, coupling)
        return Expansion(deficit, gradient, curvature)


def _exp_without_underflow(exponent: Tensor) -> Tensor:
    """Return exp(exponent), but at least the cube root of the smallest normal float.

    Gradients and Hessians contain products of two such exponentials. Newton's method divides by those products, so they
    must not underflow to zero.
    """
    min_exponent = math.log(torch.finfo(exponent.dtype).tiny) / 3
    return exponent.clamp_min(min_exponent).exp()
