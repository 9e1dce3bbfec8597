"""What every method produces on this rank's share of the evaluation sample.

Group totals that make the system acceptable, with what it takes to prove their bracket again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from srm_lightning.networks.cash import CashNetwork
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import tail_mean

# Rounding may put the lower bound above the upper one by this share of it.
BOUND_ROUNDING = 1e-13


class ClosedForm(NamedTuple):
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
        mean_marginal_value: Where no one shares, the capital that one more unit of each institution's P&L saves, (N,), if the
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
    mean_marginal_value: Tensor | None = None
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


@dataclass(frozen=True, eq=False)
class AcceptableTotals:
    """Group totals that make the system acceptable, so that their sum is an upper bound on rho.

    Attributes:
        totals: Those totals, (G,).
        smoothed_totals: The optimal totals of the smoothed problem, (G,), at which marginal utilities are read. For a smooth
            utility they are `totals`.
        width: The width, in units, over which the kinks were smoothed. Zero for a smooth problem.
        binding: Whether the constraint on E[U] binds. It doesn't if the floor alone is acceptable.
        tail_scale: The tail's edge was smoothed over `width` times this, in utility.
        cut_points: After cutting planes, the totals, (K, G), at which the cuts that prove the lower bound were taken.
        cut_multipliers: Those cuts' multipliers, (K,).
        stress: Under the piecewise linear utility, the rule that gives the density: a `Stress`, as tensors.
    """

    totals: Tensor
    smoothed_totals: Tensor
    width: float = 0.0
    binding: bool = True
    tail_scale: float = 0.0
    cut_points: Tensor | None = None
    cut_multipliers: Tensor | None = None
    stress: dict[str, Tensor] | None = None

    @property
    def upper(self) -> float:
        return float(self.totals.sum())

    def to(self, device: torch.device | str) -> "AcceptableTotals":
        moved: dict[str, Any] = {key: value.to(device) for key, value in vars(self).items() if torch.is_tensor(value)}
        return replace(self, **moved)

    def smoothed(self, problem: Problem) -> Problem:
        """The problem of which `smoothed_totals` is the optimum."""
        return problem.smoothed(self.width, self.tail_scale)


def acceptable_at_floor(problem: Problem, sample: Sample) -> bool:
    """Whether there is a floor, and it is acceptable by itself."""
    floor = problem.sharing.floor
    return floor is not None and expected_deficit(problem, sample, floor.expand_as(sample.pnl)) <= problem.max_deficit


def expected_deficit(problem: Problem, sample: Sample, cash: Tensor) -> float:
    """E[deficit(X + Y)] for the `cash` Y, (M, N); with a level, its mean over the tail."""
    deficits = sample.map(lambda rows, block: problem.deficit(block.pnl + cash[rows]))
    return float(tail_mean(sample, deficits, problem.level))


class WarmStart(NamedTuple):
    """A linear rule for the positions: Z = base + (S - S_row) @ slopes, projected onto the totals.

    S is the group sums of a scenario's P&L, (G,), and S_row those of `row`.

    Attributes:
        row: The typical stressed scenario E[theta X], (N,).
        base: The positions to propose in that scenario, (N,).
        slopes: The derivatives of the optimal positions in S, less what the projection adds by itself, (G, N).
        totals: The group totals, (G,).
        kappa: A first estimate of the constraint's multiplier.
    """

    row: Tensor
    base: Tensor
    slopes: Tensor
    totals: Tensor
    kappa: float


class StandardErrors(NamedTuple):
    """The standard errors of `rho`, the `allocations`, (N,), and if they are known the `totals`, (G,). NaN for none."""

    rho: float
    allocations: Tensor
    totals: Tensor | None = None
