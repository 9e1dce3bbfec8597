"""What solvers and training stages return. The tensors cover this rank's rows of the evaluation sample."""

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

# Rounding may put the lower bound above the upper one by this fraction of it.
BOUND_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer, in tensors. Whatever a method or a stage doesn't compute is None.

    Attributes:
        rho: The total cash.
        cash: Y, with shape (M, N).
        density: theta_g = dQ_g/dP, with shape (M, G).
        lower: A proven lower bound on the optimal rho for this sample.
        upper: A proven upper bound on it.
        dual_value: The dual's estimate of rho, where that is not a bound.
        stationarity: The relative error in the first-order conditions.
        kappa: The multiplier of the constraint E[U] >= B.
        totals: The groups' totals, with shape (G,).
        network: The network that proposes the cash. With `totals`, it makes the policy for new scenarios.
        mean_marginal_value: The capital that one more unit of each institution's P&L saves, with shape (N,). Only
            cutting planes give it, when no one shares cash. It is 1 above the floor, and less on it.
        error_power: The power of the stationarity that estimates the error when there is no lower bound.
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
        if self.lower is None or self.upper is None or not self.lower > self.upper:
            return
        if self.lower - self.upper <= BOUND_ROUNDING * abs(self.upper):
            object.__setattr__(self, "lower", self.upper)
        else:  # Bounds that cross by more than rounding show that the utility is not concave, so nothing is proven.
            object.__setattr__(self, "lower", None)
            object.__setattr__(self, "stationarity", None)

    @property
    def gap(self) -> float:
        """The upper bound minus the lower bound, or infinity if either is missing."""
        return math.inf if self.lower is None or self.upper is None else self.upper - self.lower

    @property
    def dual_objective(self) -> float:
        """The best value that is known for the dual problem: `lower`, or else `dual_value`, or else rho."""
        return next(value for value in (self.lower, self.dual_value, self.rho) if value is not None)

    def error(self, problem: Problem) -> float:
        """Return the number that is compared with the tolerance.

        It is the gap divided by the scale. Without a lower bound it is an estimate from the stationarity, or infinity.
        """
        if math.isfinite(self.gap):
            return self.gap / problem.scale
        if self.error_power is None or self.stationarity is None or not math.isfinite(self.stationarity):
            return math.inf
        return min(self.stationarity, 1e100) ** self.error_power  # The cap keeps the square from overflowing.

    def is_on_floor(self, problem: Problem) -> bool:
        """Return whether no institution needs more than its floor, so that a small change leaves rho as it is."""
        return self.totals is not None and not (self.totals > problem.sharing.lowest_totals).any()

    def cpu(self) -> "Solution":
        """Return the solution with its tensors on the CPU."""
        moved: dict[str, Any] = {name: value.cpu() for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **moved)

    def with_dual(self, dual: "Solution") -> "Solution":
        """Combine this primal solution's rho, cash and totals with a dual solution's density and lower bound."""
        return replace(dual, rho=self.rho, cash=self.cash, upper=self.upper, totals=self.totals)

    def allocations(self, problem: Problem, sample: Sample) -> Tensor | None:
        """Compute the fair allocations rho_n = E[theta_g Y_n], (N,), or return None without the cash or the density."""
        cash = self.cash
        density = self.density
        if cash is None or density is None:
            return None

        def block_part(rows: slice, block: Sample) -> list[Tensor]:
            return [block.expect(problem.sharing.to_members(density[rows]) * cash[rows])]

        return sample.accumulate(block_part)[0]

    def stressed_loss(self, problem: Problem, sample: Sample) -> Tensor:
        """Compute the expected loss under the density, sum_g E[-theta_g S_g], where S_g is a group's summed P&L."""
        density = self.density
        assert density is not None

        def block_part(rows: slice, block: Sample) -> list[Tensor]:
            return [block.expect(density[rows] * problem.sharing.sum(block.pnl))]

        return -sample.accumulate(block_part)[0].sum()

    def penalty(self, problem: Problem, sample: Sample) -> float | None:
        """Return the paper's penalty alpha_B(Q), the stressed loss minus `dual_objective`, or None with no density."""
        if self.density is None:
            return None
        return float(self.stressed_loss(problem, sample)) - self.dual_objective


@dataclass(frozen=True, eq=False)
class AcceptableTotals:
    """Totals that make the system acceptable, with all that is needed to prove their bounds again.

    A checkpoint stores these in place of a solution, since they hold nothing for each scenario.

    Attributes:
        totals: The groups' totals, with shape (G,). Their sum is an upper bound on rho.
        smoothed_totals: The optimal totals of the smoothed problem, with shape (G,), at which the marginal utilities
            are computed. For a smooth utility they equal `totals`.
        width: The width over which the kinks were smoothed, in risk tolerances. It is zero for a smooth problem.
        binding: Whether the constraint on E[U] binds. It doesn't if the floor alone is acceptable.
        tail_scale: The edge of the tail was smoothed over `width` times this amount of utility.
        cut_points: After cutting planes, the totals at which the cuts that prove the lower bound were taken, (K, G).
        cut_multipliers: The multipliers of those cuts, with shape (K,).
        stress: Under the piecewise linear utility, the tensors of the `Stress` that gives the density.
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
        """The upper bound on rho, which is the sum of the totals."""
        return float(self.totals.sum())

    def to(self, device: torch.device | str) -> "AcceptableTotals":
        """Return a copy whose tensors are on the device."""
        moved: dict[str, Any] = {key: value.to(device) for key, value in vars(self).items() if torch.is_tensor(value)}
        return replace(self, **moved)

    def smoothed(self, problem: Problem) -> Problem:
        """Return the smoothed problem of which `smoothed_totals` is the optimum."""
        return problem.smoothed(self.width, self.tail_scale)


class ClosedForm(NamedTuple):
    """The optimum as a formula gives it.

    Attributes:
        rho: The total cash.
        cash: A function from any rows of P&L, (M, N), to their cash, so that the cash takes no memory.
        density: theta_g = dQ_g/dP, with shape (M, G).
    """

    rho: float
    cash: Callable[[Tensor], Tensor]
    density: Tensor


class WarmStart(NamedTuple):
    """A linear rule for the positions, from which training starts.

    The rule is Z = base + (S - S_row) @ slopes, projected onto the totals. Here S is the groups' summed P&L in a
    scenario, and S_row is the same for `row`.

    Attributes:
        row: The typical stressed scenario E[theta X], with shape (N,).
        base: The positions to propose in that scenario, with shape (N,).
        slopes: The derivatives of the optimal positions in S, less what the projection adds by itself, (G, N).
        totals: The groups' totals, with shape (G,).
        kappa: A first estimate of the constraint's multiplier.
    """

    row: Tensor
    base: Tensor
    slopes: Tensor
    totals: Tensor
    kappa: float


class StandardErrors(NamedTuple):
    """The Monte Carlo standard errors of a solution. An error that can't be estimated is NaN.

    Attributes:
        rho: The standard error of rho.
        allocations: Those of the allocations, with shape (N,).
        totals: Those of the groups' totals, with shape (G,), if the solver estimates them.
        rho_influences: Each row's influence on rho, with shape (M,). It is None if the error was not computed from
            them, in which case that error is zero or NaN.
        compute_allocation_influences: A function from a slice of K rows and their block of the sample to their
            influences on the allocations, with shape (K, N). It too may be None.
    """

    rho: float
    allocations: Tensor
    totals: Tensor | None = None
    rho_influences: Tensor | None = None
    compute_allocation_influences: Callable[[slice, Sample], Tensor] | None = None


def solution_on_floor(cash: Tensor, totals: Tensor) -> Solution:
    """Build the solution for an acceptable floor. Nothing is cheaper, so it is optimal, and no scenario is stressed."""
    rho = float(totals.sum())
    density = cash.new_ones(len(cash), len(totals))
    return Solution(rho, cash, density, lower=rho, upper=rho, stationarity=0.0, totals=totals)


def acceptable_at_floor(problem: Problem, sample: Sample) -> bool:
    """Return whether there is a floor, and giving every institution its floor is already acceptable."""
    floor = problem.sharing.floor
    return floor is not None and expected_deficit(problem, sample, floor.expand_as(sample.pnl)) <= problem.max_deficit


def expected_deficit(problem: Problem, sample: Sample, cash: Tensor) -> float:
    """Compute E[deficit(X + Y)] for the cash Y, (M, N). With a level, it is the mean over the tail."""
    deficits = sample.map(lambda rows, block: problem.deficit(block.pnl + cash[rows]))
    return float(tail_mean(sample, deficits, problem.level))
