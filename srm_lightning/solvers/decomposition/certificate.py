"""The stress density and the multiplier kappa that marginal prices imply.

The lower bound on rho that any stress density proves, by weak duality.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.decomposition.newton import optimise_rows

# From a problem, P&L (M, N) and cash (M, N) to the utility of one more unit of each group's total, (M, G).
Pricing: TypeAlias = Callable[[Problem, Tensor, Tensor], Tensor]


def equalised_prices(problem: Problem, pnl: Tensor, cash: Tensor) -> Tensor:
    """A `Pricing` for cash that is shared optimally: members off the floor agree, and those on it value cash less."""
    return problem.sharing.largest(problem.utility.gradient(pnl + cash))


def prices_at(pricing: Pricing, problem: Problem, sample: Sample, cash: Tensor) -> Tensor:
    """The prices for a whole sample, (M, G), computed a block at a time."""
    return sample.map(lambda rows, block: pricing(problem, block.pnl, cash[rows]))


def density_and_kappa(problem: Problem, sample: Sample, prices: Tensor, totals: Tensor) -> tuple[Tensor, Tensor]:
    """Factor marginal `prices`, (M, G), into densities theta, (M, G), and the scalar multiplier kappa.

        theta_g = price_g / E[price_g], or 1 if that mean is not positive
        kappa   = sum_g w_g / sum_g w_g E[price_g]

    At the optimum E[price_g] = 1 / kappa for every group whose total is above its floor, and the weight w_g is such a
    group's units. One on its floor values cash less, so its weight is zero. If all are there, the highest price counts.
    """
    mean_prices = sample.expect(prices)
    above_floor = totals > problem.sharing.lowest_totals
    group_weights = problem.group_risk_tolerance * torch.where(
        above_floor.any(), above_floor, mean_prices == mean_prices.max()
    )
    density = (prices / mean_prices).masked_fill_(~(mean_prices > 0), 1)
    return density, group_weights.sum() / (group_weights @ mean_prices)


def implied_density(problem: Problem, sample: Sample, prices: Tensor, totals: Tensor) -> tuple[Tensor, float]:
    """`density_and_kappa`, but it raises NumericalError unless kappa is positive and finite."""
    density, kappa = density_and_kappa(problem, sample, prices, totals)
    if not 0 < kappa < math.inf:
        raise NumericalError(
            "The marginal utility is zero or not finite at the solution. The utility may be too steep for "
            "P&L in these units: try a smaller alpha."
        )
    return density, float(kappa)


def tail_rows(problem: Problem, sample: Sample, cash: Tensor) -> tuple[Sample, Tensor | slice, Tensor | None]:
    """The tail at this `cash`: its rows as a sample of their own, where they lie, and every row's factor w, (M,).

    Without a level that is the whole sample, and there are no factors.
    """
    if not problem.level:
        return sample, slice(None), None
    tail = problem.tail(sample, sample.map(lambda rows, block: problem.deficit(block.pnl + cash[rows])))
    rows = sample.rows_where(tail.factors > 0)
    return tail.weighted(sample).take(rows), rows, tail.factors


def over_all_rows(density: Tensor, rows: Tensor | slice, factors: Tensor | None) -> Tensor:
    """A density with respect to the tail's weights, as one with respect to the probabilities: zero outside the tail."""
    if factors is None:
        return density
    whole = density.new_zeros(len(factors), density.shape[1])
    whole[rows] = density * factors[rows, None]
    return whole


# The inner minimum counts as found when the expected allowance for its residual is at most this share of sum(std).
MAX_RESIDUAL = 1e-8
# A block whose mean allowance is under this share of sum(std) is at its minimum already, and skips Newton's method.
SOLVED_RESIDUAL = 1e-10
# Newton's method ignores a change of this size in kappa dU/dz. That is about theta, whose mean is one, so such a
# change is a few times float64's precision.
NEGLIGIBLE_CHANGE = 1e-15
# Taken off the bound, relative to kappa E|deficit|, for the rounding in a long sum.
SUM_ROUNDING = 1e-12


class Certificate(NamedTuple):
    """A proven `lower` bound, or None; and the relative error in the first-order conditions at the starting cash."""

    lower: float | None
    stationarity: float


def certify(problem: Problem, sample: Sample, density: Tensor, kappa: float, start: Tensor, steps: int) -> Certificate:
    """The Lagrangian dual function at theta = `density`, (M, G), and `kappa`:

        L = kappa B + E[min over y >= floor of (sum_n theta_g(n) y_n - kappa U(X + y))] <= rho.

    That holds for any theta >= 0 with mean one and any kappa > 0. Each scenario's minimum is found from the cash
    `start`, (M, N), in at most so many `steps` of Newton's method. A value merely near a minimum lies above it and
    bounds nothing. So an allowance for the residual is subtracted, and there is no bound unless that allowance is tiny.

    A smoothed utility needs no steps. U is replaced by a plane that lies above it everywhere (see `tangent_deficit`)
    and whose gradient is the smoothed utility's at `start`. The bound is then one for the kinked problem.
    """
    utility, sharing, std = problem.utility, problem.sharing, problem.std
    negligible = NEGLIGIBLE_CHANGE * float(problem.risk_tolerance.sum()) / kappa
    # E[theta] = 1, so a constant comes out of the expectation unchanged. Large totals then add no rounding to it.
    mean_totals = sharing.sum(sample.expect(start))

    def parts(rows: slice, block: Sample) -> list[Tensor]:
        theta, cash = density[rows], start[rows]
        at_start = allowance = _residual_allowance(problem, block.pnl, cash, theta, kappa, std)
        if steps and not block.expect(at_start) <= SOLVED_RESIDUAL * std.sum() * block.weights.sum():
            cash, _ = optimise_rows(problem, block.pnl, cash, theta / kappa, negligible, steps)
            # The minimiser is taken to be within a standard deviation, plus as far again as Newton's method went.
            allowance = _residual_allowance(problem, block.pnl, cash, theta, kappa, std + (cash - start[rows]).abs_())
        deficit = utility.tangent_deficit(block.pnl + cash)
        lagrangian = (theta * (sharing.sum(cash) - mean_totals)).sum(1) + kappa * (deficit - problem.max_deficit)
        return [block.expect(each) for each in (lagrangian, allowance, at_start, kappa * deficit.abs())]

    lagrangian, allowance, at_start, magnitude = map(float, sample.accumulate(parts))
    found = math.isfinite(lagrangian) and allowance <= MAX_RESIDUAL * float(std.sum())
    lower = float(mean_totals.sum()) + lagrangian - allowance - SUM_ROUNDING * magnitude
    return Certificate(lower if found else None, at_start / float(std.sum()))


def bound_from_the_floor(problem: Problem, sample: Sample, density: Tensor, start: Tensor) -> float | None:
    """L for a kinked utility with a floor, with the largest kappa at which no residual kappa dU/dz - theta is positive.

    The Lagrangian of the tangent planes is linear in the cash, and then least on the floor, however large the residual.
    """
    sharing, utility, floor = problem.sharing, problem.utility, problem.sharing.floor
    assert floor is not None

    def steepest(rows: slice, block: Sample) -> Tensor:
        ratios = sharing.largest(utility.gradient(block.pnl + start[rows])) / density[rows]
        return ratios.nan_to_num(0, torch.inf).amax(1)

    def parts(rows: slice, block: Sample) -> list[Tensor]:
        positions = block.pnl + start[rows]
        on_floor = utility.tangent_deficit(positions) + (utility.gradient(positions) * (start[rows] - floor)).sum(1)
        return [block.expect(on_floor), block.expect(on_floor.abs())]

    deficit, magnitude = map(float, sample.accumulate(parts))
    if not 0 < (steepness := float(sample.maximum(sample.map(steepest)))) < math.inf:
        return None
    return float(floor.sum()) + (deficit - problem.max_deficit - SUM_ROUNDING * magnitude) / steepness


def _residual_allowance(
    problem: Problem, pnl: Tensor, cash: Tensor, theta: Tensor, kappa: float, distance: Tensor
) -> Tensor:
    """The most that each scenario's inner objective can fall within `distance` of `cash`, (M,).

    The objective is convex, so that is at most sum_n |r_n| distance_n, with the residual r = kappa dU/dz - theta.
    Where r_n is negative the objective falls with less cash, which can go only as far as the floor.
    """
    sharing = problem.sharing
    residual = kappa * problem.utility.gradient(pnl + cash) - sharing.to_members(theta)
    if sharing.floor is not None:
        distance = torch.where(residual > 0, distance, distance.minimum(cash - sharing.floor))
    return (residual.abs_() * distance).sum(1)
