"""From a way of sharing to acceptable totals, for smooth and kinked utilities, and to the density that they imply."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.response import Projected, Response
from srm_lightning.solvers.root import find_root
from srm_lightning.solvers.totals import FINE_PRECISION, first_totals, refine_totals, solve_totals

# Newton's method needs curvature, so kinks are smoothed over a width, counted in units: over ROUGH_WIDTH on the sketch,
# and then over each of WIDTHS in turn on the whole sample. A marginal utility makes its whole jump within one width, so
# at a width narrower than the last, floating-point error in the positions would swamp it.
ROUGH_WIDTH = 1e-1
WIDTHS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
# Totals found on the sketch are only a starting point, so they are solved no more finely than this.
ROUGH_PRECISION = 1e-3


@dataclass(frozen=True, eq=False)
class AcceptableTotals:
    """Group totals that make the system acceptable, so that their sum is an upper bound on rho.

    Attributes:
        totals: Those totals, (G,).
        anchor: The optimal totals of the smoothed problem, (G,), at which marginal utilities are read. For a smooth
            utility they are `totals`.
        width: The width, in units, over which the kinks were smoothed. Zero for a smooth utility.
        binding: Whether the constraint on E[U] binds. It doesn't if the floor alone is acceptable.
    """

    totals: Tensor
    anchor: Tensor
    width: float = 0.0
    binding: bool = True

    @property
    def upper(self) -> float:
        return float(self.totals.sum())

    def to(self, device: torch.device | str) -> "AcceptableTotals":
        return replace(self, totals=self.totals.to(device), anchor=self.anchor.to(device))


def rough_totals(problem: Problem) -> Tensor:
    """Totals to start from, (G,): the optimum on the sketch when each group levels its members' positions."""
    sketch = problem.sketch.to(problem.units.device)
    smooth = problem.smoothed(ROUGH_WIDTH if problem.utility.kinked else 0.0)
    if acceptable_at_floor(problem, sketch):
        return problem.sharing.lowest_totals
    return solve_totals(smooth, Projected(sketch), first_totals(smooth, sketch), ROUGH_PRECISION).totals


def acceptable_at_floor(problem: Problem, sample: Sample) -> bool:
    """Whether there is a floor, and E[U(X + floor)] >= B."""
    floor = problem.sharing.floor
    return floor is not None and expected_deficit(problem, sample, floor.expand_as(sample.pnl)) <= problem.max_deficit


def expected_deficit(problem: Problem, sample: Sample, cash: Tensor) -> float:
    """E[deficit(X + Y)] for the `cash` Y, (M, N)."""
    (deficit,) = sample.accumulate(lambda rows, block: [block.expect(problem.deficit(block.pnl + cash[rows]))])
    return float(deficit)


def cheapest_totals(
    problem: Problem, response: Response, start: Tensor, gap: float, width: float = 0.0
) -> AcceptableTotals:
    """The totals c with the least sum such that E[U(X + Y(c))] >= B, where Y(c) is `response`, from `start`, (G,).

    A kinked utility is solved by continuation. Its kinks are smoothed over each of WIDTHS in turn, from `width` on if
    that is given, until smoothing widens the bracket on rho by at most `gap`, in money. A last root, with the kinks
    restored, makes the totals acceptable for the true utility.
    """
    if acceptable_at_floor(problem, response.sample):
        lowest = problem.sharing.lowest_totals
        return AcceptableTotals(lowest, lowest, binding=False)
    if not problem.utility.kinked:
        totals = solve_totals(problem, response, start).totals
        return AcceptableTotals(totals, totals)
    assert isinstance(response, Projected)  # levelling is optimal, so no other response meets a kink
    for current_width in (each for each in WIDTHS if not width or each <= width):
        smooth = problem.smoothed(current_width)
        # These totals only start the next solve, so a precision somewhat finer than the width is enough.
        point = solve_totals(smooth, response, start, precision=max(current_width / 10, FINE_PRECISION))
        start, cash = point.totals, response.cash(problem, point.totals)
        # The gradient converts the gap from money to utility.
        if _smoothing_cost(problem, smooth, response.sample, cash) <= gap * float(point.gradient.min()):
            break
    point = refine_totals(smooth, response, point)
    # The kinked utility's own Hessian misses the kinks, so the root takes its direction from the smoothed one.
    unsmoothed = response.at(problem, point.totals)._replace(hessian=point.hessian)
    return AcceptableTotals(find_root(problem, response, unsmoothed).totals, point.totals, current_width)


def _smoothing_cost(problem: Problem, smooth: Problem, sample: Sample, cash: Tensor) -> float:
    """E[deficit - tangent_deficit] at `cash`: how far the certificate's planes lie under the true deficit."""

    def parts(rows: slice, block: Sample) -> list[Tensor]:
        positions = block.pnl + cash[rows]
        return [block.expect(problem.deficit(positions) - smooth.utility.tangent_deficit(positions))]

    return float(sample.accumulate(parts)[0])


def density_and_kappa(problem: Problem, sample: Sample, prices: Tensor, totals: Tensor) -> tuple[Tensor, Tensor]:
    """Factor marginal `prices`, (M, G), into densities theta, (M, G), and the scalar multiplier kappa.

        theta_g = price_g / E[price_g], or 1 if that mean is not positive
        kappa   = sum_g w_g / sum_g w_g E[price_g]

    At the optimum E[price_g] = 1 / kappa for every group whose total is above its floor, and the weight w_g is such a
    group's units. One on its floor values cash less, so its weight is zero. If all are there, the highest price counts.
    """
    mean_prices = sample.expect(prices)
    above_floor = totals > problem.sharing.lowest_totals
    group_weights = problem.group_units * torch.where(above_floor.any(), above_floor, mean_prices == mean_prices.max())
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
