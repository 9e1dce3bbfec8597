"""What every method produces on this rank's share of the evaluation sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from srm_lightning.networks.cash import CashNetwork
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample

# Rounding may put the lower bound above the upper one by this share of it.
BOUND_ROUNDING = 1e-13


class Formula(NamedTuple):
    """A closed form. Its `cash` is a function of any rows of P&L, (M, N), so that it takes no memory."""

    rho: float
    cash: Callable[[Tensor], Tensor]
    density: Tensor


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer, in tensors. What a method or a stage doesn't find is None.

    Attributes:
        rho: The total cash.
        cash: Y, (M, N).
        density: theta_g = dQ_g/dP, (M, G).
        lower: A proven lower bound on the optimal rho for this sample.
        upper: A proven upper bound on it.
        dual_value: The dual's estimate of rho, where that isn't a bound.
        stationarity: The relative error in the first-order conditions.
        kappa: The multiplier of the constraint E[U] >= B.
        totals: The group totals, (G,).
        network: What proposes the cash. With `totals`, it makes the policy for new scenarios.
        mean_worth: Where no one shares, the capital that one more unit of each institution's P&L saves, (N,), if the
            method knows it. It is 1 off the floor, and less on it.
        error_power: The power of the stationarity that estimates the error where there is no bracket, if any does.
    """

    rho: float
    cash: Tensor | None
    density: Tensor | None
    lower: float | None = None
    upper: float | None = None
    dual_value: float | None = None
    stationarity: float | None = None
    kappa: float | None = None
    totals: Tensor | None = None
    network: CashNetwork | None = None
    mean_worth: Tensor | None = None
    error_power: int | None = None

    def __post_init__(self) -> None:
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            # Bounds may cross by rounding. Any further, and the utility is not concave: there is no proof.
            within_rounding = self.lower - self.upper <= BOUND_ROUNDING * abs(self.upper)
            object.__setattr__(self, "lower", self.upper if within_rounding else None)
            object.__setattr__(self, "stationarity", self.stationarity if within_rounding else None)

    @property
    def gap(self) -> float:
        """upper - lower, or infinity if either is missing."""
        return math.inf if self.lower is None or self.upper is None else self.upper - self.lower

    def error(self, problem: Problem) -> float:
        """What `tolerance` is compared with: gap / scale, or with no bracket an estimate from the stationarity."""
        if math.isfinite(self.gap):
            return self.gap / problem.scale
        if self.error_power is None or self.stationarity is None or not math.isfinite(self.stationarity):
            return math.inf
        return min(self.stationarity, 1e100) ** self.error_power  # capped, so that its square can't overflow

    def cpu(self) -> "Solution":
        moved: dict[str, Any] = {name: value.cpu() for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **moved)

    def priced_by(self, dual: "Solution") -> "Solution":
        """This primal solution's rho, cash and totals, with the dual's density and value."""
        return replace(dual, rho=self.rho, cash=self.cash, upper=self.upper, totals=self.totals)

    def allocations(self, problem: Problem, sample: Sample) -> Tensor | None:
        """The fair allocations rho_n = E[theta_g Y_n], (N,), where g is the group of n."""
        cash, density = self.cash, self.density
        if cash is None or density is None:
            return None
        to_members = problem.sharing.to_members
        return sample.accumulate(lambda rows, block: [block.expect(to_members(density[rows]) * cash[rows])])[0]

    def stressed_loss(self, problem: Problem, sample: Sample) -> Tensor:
        """sum_g E[-theta_g S_g], S_g being a group's P&L."""
        density, group_sum = self.density, problem.sharing.sum
        assert density is not None
        return -sample.accumulate(lambda rows, block: [block.expect(density[rows] * group_sum(block.pnl))])[0].sum()

    @property
    def dual(self) -> float:
        """The dual's value: `lower`, or failing that `dual_value`, or failing that rho."""
        return next(each for each in (self.lower, self.dual_value, self.rho) if each is not None)

    def penalty(self, problem: Problem, sample: Sample) -> float | None:
        """The paper's penalty alpha_B(Q)."""
        return None if self.density is None else float(self.stressed_loss(problem, sample)) - self.dual
