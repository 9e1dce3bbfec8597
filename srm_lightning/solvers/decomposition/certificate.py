"""The certificate: a lower bound on rho that a stress density proves, by weak duality.

The bound is made in three steps. `compute_prices` finds the marginal prices of some cash, `factor_prices_or_raise`
factors them into a stress density theta and a multiplier kappa, and `certify` evaluates the Lagrangian dual function
there. With a level, the steps run on the rows from `select_tail_rows`.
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

# The inner minimum counts as found when the expected allowance for its residual is at most this fraction of sum(std).
MAX_RESIDUAL = 1e-8
# A block whose mean allowance is under this fraction of sum(std) is already at its minimum, and skips Newton's method.
SOLVED_RESIDUAL = 1e-10
# Newton's method ignores a change of this size in kappa dU/dz. That product is about theta, whose mean is one, so such
# a change is a few times the precision of float64.
NEGLIGIBLE_DENSITY_CHANGE = 1e-15
# This fraction of kappa E|deficit| is subtracted from a bound, to allow for the rounding error in a long sum.
SUM_ROUNDING = 1e-12

# A function from a problem, P&L (M, N) and cash (M, N) to prices (M, G). A price is the utility of one more unit of a
# group's total in a scenario.
Pricing: TypeAlias = Callable[[Problem, Tensor, Tensor], Tensor]


class Certificate(NamedTuple):
    """The outcome of an attempt to prove a lower bound on rho.

    Attributes:
        lower: The proven bound, or None if none could be proven.
        stationarity: The relative error in the first-order conditions at the starting cash.
    """

    lower: float | None
    stationarity: float


def certify(
    problem: Problem, sample: Sample, density: Tensor, kappa: float, initial_cash: Tensor, steps: int
) -> Certificate:
    """Prove a lower bound on rho, by evaluating the Lagrangian dual function.

    For any density theta >= 0 with mean one, and any kappa > 0,

        L = kappa B + E[min over y >= floor of (sum_n theta_g(n) y_n - kappa U(X + y))] <= rho.

    Newton's method finds the minimum in each scenario. A value that is only near a minimum lies above it, and is not a
    bound. So an allowance for the residual is subtracted, and no bound is given unless that allowance is tiny.

    A smoothed utility needs no Newton steps. U is replaced by a plane that lies above it everywhere, and that has the
    gradient of the smoothed utility at the initial cash (see `Utility.tangent_deficit`). The bound then holds for the
    problem with its kinks.

    Args:
        problem: The problem, or a smoothed copy of it.
        sample: The scenarios.
        density: theta, with shape (M, G).
        kappa: The multiplier of the constraint on E[U].
        initial_cash: Where the search for each minimum starts, with shape (M, N).
        steps: The largest number of Newton steps to take in each scenario.

    Returns:
        The bound, if one was proven, and the error in the first-order conditions at the initial cash.
    """
    sharing = problem.sharing
    std = problem.std
    gradient_tolerance = NEGLIGIBLE_DENSITY_CHANGE * float(problem.risk_tolerance.sum()) / kappa
    # E[theta] = 1, so a constant can be taken out of the expectation. Large totals then add no rounding error to it.
    mean_totals = sharing.sum(sample.expect(initial_cash))

    def sum_block(rows: slice, block: Sample) -> list[Tensor]:
        theta = density[rows]
        cash = initial_cash[rows]
        initial_allowance = _compute_residual_allowance(problem, block.pnl, cash, theta, kappa, std)
        allowance = initial_allowance
        if steps and not block.expect(initial_allowance) <= SOLVED_RESIDUAL * std.sum() * block.weights.sum():
            cash, _ = optimise_rows(problem, block.pnl, cash, theta / kappa, gradient_tolerance, steps)
            # The minimiser is taken to be within a standard deviation, plus as far again as Newton's method went.
            distance = std + (cash - initial_cash[rows]).abs_()
            allowance = _compute_residual_allowance(problem, block.pnl, cash, theta, kappa, distance)
        deficit = problem.utility.tangent_deficit(block.pnl + cash)
        lagrangian = (theta * (sharing.sum(cash) - mean_totals)).sum(1) + kappa * (deficit - problem.max_deficit)
        return [block.expect(term) for term in (lagrangian, allowance, initial_allowance, kappa * deficit.abs())]

    lagrangian, allowance, initial_allowance, magnitude = map(float, sample.accumulate(sum_block))
    is_proven = math.isfinite(lagrangian) and allowance <= MAX_RESIDUAL * float(std.sum())
    lower = float(mean_totals.sum()) + lagrangian - allowance - SUM_ROUNDING * magnitude
    stationarity = initial_allowance / float(std.sum())
    return Certificate(lower if is_proven else None, stationarity)


def certify_at_floor(problem: Problem, sample: Sample, density: Tensor, cash: Tensor) -> float | None:
    """Prove a lower bound for a kinked utility with a floor, however large the residual is.

    The bound is the dual function L of `certify`, with U replaced by its tangent planes at the cash. It uses the
    largest kappa at which no residual kappa dU/dz - theta is positive. The Lagrangian is then linear and non-decreasing
    in the cash, so its minimum lies on the floor.

    Args:
        problem: A smoothed copy of a problem that has a floor.
        sample: The scenarios.
        density: theta, with shape (M, G).
        cash: Where the tangent planes are taken, with shape (M, N).

    Returns:
        The bound, or None if that kappa is not positive and finite.
    """
    sharing = problem.sharing
    utility = problem.utility
    floor = sharing.floor
    assert floor is not None

    def sum_deficits_at_floor(rows: slice, block: Sample) -> list[Tensor]:
        positions = block.pnl + cash[rows]
        deficits = utility.tangent_deficit(positions) + (utility.gradient(positions) * (cash[rows] - floor)).sum(1)
        return [block.expect(deficits), block.expect(deficits.abs())]

    def find_largest_ratios(rows: slice, block: Sample) -> Tensor:
        ratios = sharing.group_maximum(utility.gradient(block.pnl + cash[rows])) / density[rows]
        return ratios.nan_to_num(0, torch.inf).amax(1)

    deficit, magnitude = map(float, sample.accumulate(sum_deficits_at_floor))
    inverse_kappa = float(sample.maximum(sample.map(find_largest_ratios)))
    if not 0 < inverse_kappa < math.inf:
        return None
    return float(floor.sum()) + (deficit - problem.max_deficit - SUM_ROUNDING * magnitude) / inverse_kappa


def compute_prices(pricing: Pricing, problem: Problem, sample: Sample, cash: Tensor) -> Tensor:
    """Compute the prices of the cash, (M, N), in every scenario, a block at a time. They have shape (M, G)."""
    return sample.map(lambda rows, block: pricing(problem, block.pnl, cash[rows]))


def compute_gradient_prices(problem: Problem, pnl: Tensor, cash: Tensor) -> Tensor:
    """Compute the prices, with shape (M, G), as the largest marginal utility in each group.

    This `Pricing` is for cash that is already shared optimally. The members above the floor then have equal marginal
    utilities, and the members on it have lower ones.
    """
    return problem.sharing.group_maximum(problem.utility.gradient(pnl + cash))


def factor_prices(problem: Problem, sample: Sample, prices: Tensor, totals: Tensor) -> tuple[Tensor, Tensor]:
    """Factor marginal prices into the stress densities theta and the multiplier kappa.

    The formulas are

        theta_g = price_g / E[price_g], or 1 if that mean is not positive
        kappa   = sum_g w_g / sum_g w_g E[price_g].

    At the optimum, E[price_g] = 1 / kappa for every group whose total is above its floor. The weight w_g of such a
    group is its risk tolerance. A group on its floor values cash less, so its weight is zero. If all the groups are on
    their floor, only the highest mean price counts.

    Args:
        problem: The problem, which supplies the groups' risk tolerances and floors.
        sample: The scenarios.
        prices: The marginal prices, with shape (M, G).
        totals: The group totals, with shape (G,).

    Returns:
        theta, with shape (M, G), and kappa, as a scalar tensor.
    """
    mean_prices = sample.expect(prices)
    above_floor = totals > problem.sharing.lowest_totals
    is_counted = torch.where(above_floor.any(), above_floor, mean_prices == mean_prices.max())
    group_weights = problem.group_risk_tolerance * is_counted
    density = (prices / mean_prices).masked_fill_(~(mean_prices > 0), 1)
    kappa = group_weights.sum() / (group_weights @ mean_prices)
    return density, kappa


def factor_prices_or_raise(problem: Problem, sample: Sample, prices: Tensor, totals: Tensor) -> tuple[Tensor, float]:
    """Factor marginal prices as `factor_prices` does, and check that kappa is usable.

    Returns:
        The density theta, with shape (M, G), and kappa, as a float.

    Raises:
        NumericalError: If kappa is not positive and finite.
    """
    density, kappa = factor_prices(problem, sample, prices, totals)
    if not 0 < kappa < math.inf:
        raise NumericalError(
            "The marginal utility is zero or not finite at the solution. The utility may be too steep for "
            "P&L in these units: try a smaller alpha."
        )
    return density, float(kappa)


def select_tail_rows(problem: Problem, sample: Sample, cash: Tensor) -> tuple[Sample, Tensor | slice, Tensor | None]:
    """Select the rows that lie in the tail under the cash, which has shape (M, N).

    Returns:
        The tail as a sample of its own, weighted so that an expectation is a mean over the tail; the indices of its
        rows; and the tail factor w of every row, with shape (M,). Without a level, these are the whole sample, a slice
        of all its rows, and None.
    """
    if not problem.level:
        return sample, slice(None), None
    tail = problem.tail(sample, sample.map(lambda rows, block: problem.deficit(block.pnl + cash[rows])))
    rows = sample.find_rows(tail.factors > 0)
    return tail.reweight(sample).take(rows), rows, tail.factors


def extend_density_to_all_rows(density: Tensor, rows: Tensor | slice, factors: Tensor | None) -> Tensor:
    """Extend a density on the tail to the whole sample, with zeros outside the tail.

    Args:
        density: A density with respect to the tail's weights, with one row per scenario in the tail.
        rows: The indices of those scenarios, from `select_tail_rows`.
        factors: The tail factor of every scenario, with shape (M,), or None if there is no level.

    Returns:
        The density with respect to the scenarios' probabilities, with shape (M, G).
    """
    if factors is None:
        return density
    full_density = density.new_zeros(len(factors), density.shape[1])
    full_density[rows] = density * factors[rows, None]
    return full_density


def _compute_residual_allowance(
    problem: Problem, pnl: Tensor, cash: Tensor, theta: Tensor, kappa: float, distance: Tensor
) -> Tensor:
    """Bound how far each scenario's inner objective can fall within a distance of the cash.

    The objective is convex, so it falls by at most sum_n |r_n| distance_n, where r = kappa dU/dz - theta is the
    residual. Where r_n is negative, the objective falls with less cash, and the cash can fall only as far as the floor.

    Args:
        problem: The problem, or a smoothed copy of it.
        pnl: The P&L, with shape (M, N).
        cash: The cash, with shape (M, N).
        theta: The density, with shape (M, G).
        kappa: The multiplier of the constraint on E[U].
        distance: How far each member's cash may be from the minimiser, with shape (N,) or (M, N).

    Returns:
        The allowance for each scenario, with shape (M,).
    """
    sharing = problem.sharing
    residual = kappa * problem.utility.gradient(pnl + cash) - sharing.to_members(theta)
    if sharing.floor is not None:
        distance = torch.where(residual > 0, distance, distance.minimum(cash - sharing.floor))
    return (residual.abs_() * distance).sum(1)
