"""From a way of sharing to acceptable totals, whether the problem is smooth or has kinks."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import tail_mean
from srm_lightning.solvers.candidates import Candidates
from srm_lightning.solvers.covering import covering_totals
from srm_lightning.solvers.cutting_planes import cutting_planes
from srm_lightning.solvers.response import Projected, Response
from srm_lightning.solvers.root import find_root
from srm_lightning.solvers.totals import FINE_PRECISION, first_totals, has_stalled, refine_totals, solve_totals

# Newton's method needs curvature, so kinks are smoothed over a width, counted in units: over ROUGH_WIDTH on the sketch,
# and then over each of WIDTHS in turn on the whole sample. A marginal utility makes its whole jump within one width, so
# at a width narrower than the last, floating-point error in the positions would swamp it.
ROUGH_WIDTH = 1e-1
WIDTHS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
# Totals found on the sketch are only a starting point, so they are solved no more finely than this.
ROUGH_PRECISION = 1e-3
# The tail's scale is at least what this many standard deviations of cash are worth.
LEAST_TAIL_SCALE = 1e-3


@dataclass(frozen=True, eq=False)
class AcceptableTotals:
    """Group totals that make the system acceptable, so that their sum is an upper bound on rho.

    Attributes:
        totals: Those totals, (G,).
        anchor: The optimal totals of the smoothed problem, (G,), at which marginal utilities are read. For a smooth
            utility they are `totals`.
        width: The width, in units, over which the kinks were smoothed. Zero for a smooth problem.
        binding: Whether the constraint on E[U] binds. It doesn't if the floor alone is acceptable.
        tail_scale: The tail's edge was smoothed over `width` times this, in utility.
        cut_points: After cutting planes, the totals, (K, G), at which the cuts that prove the lower bound were taken.
        cut_multipliers: Those cuts' multipliers, (K,).
    """

    totals: Tensor
    anchor: Tensor
    width: float = 0.0
    binding: bool = True
    tail_scale: float = 0.0
    cut_points: Tensor | None = None
    cut_multipliers: Tensor | None = None

    @property
    def upper(self) -> float:
        return float(self.totals.sum())

    def to(self, device: torch.device | str) -> "AcceptableTotals":
        moved: dict[str, Any] = {key: value.to(device) for key, value in vars(self).items() if torch.is_tensor(value)}
        return replace(self, **moved)

    def smoothed(self, problem: Problem) -> Problem:
        """The problem of which `anchor` is the optimum."""
        return problem.smoothed(self.width, self.tail_scale)


def rough_totals(problem: Problem) -> Tensor:
    """Totals to start from, (G,): the optimum on the sketch when each group levels its members' positions."""
    sketch = problem.sketch.to(problem.units.device)
    if acceptable_at_floor(problem, sketch):
        return problem.sharing.lowest_totals
    if problem.covers_everything:
        return covering_totals(problem, sketch)
    start = first_totals(problem.smoothed(ROUGH_WIDTH if problem.utility.kinked else 0.0), sketch)
    return roughly_solved(problem, Projected(sketch), start)


def roughly_solved(problem: Problem, response: Response, start: Tensor) -> Tensor:
    """Totals near the cheapest for this response, which need not be acceptable."""
    if problem.has_own_kinks:
        return find_root(problem, response, response.at(problem, start), ROUGH_PRECISION * problem.scale).totals
    smooth = problem.smoothed(ROUGH_WIDTH if _is_kinked(problem) else 0.0, _tail_scale(problem, response, start))
    return solve_totals(smooth, response, start, ROUGH_PRECISION).totals


def acceptable_at_floor(problem: Problem, sample: Sample) -> bool:
    """Whether there is a floor, and it is acceptable by itself."""
    floor = problem.sharing.floor
    return floor is not None and expected_deficit(problem, sample, floor.expand_as(sample.pnl)) <= problem.max_deficit


def expected_deficit(problem: Problem, sample: Sample, cash: Tensor) -> float:
    """E[deficit(X + Y)] for the `cash` Y, (M, N); with a level, its mean over the tail."""
    deficits = sample.map(lambda rows, block: problem.deficit(block.pnl + cash[rows]))
    return float(tail_mean(sample, deficits, problem.level))


def cheapest_totals(
    problem: Problem, response: Response, start: Tensor, gap: float, width: float = 0.0
) -> AcceptableTotals:
    """The acceptable totals c with the least sum, where the cash Y(c) is `response`, from `start`, (G,).

    `gap` is how much the method may widen the bracket on rho, in money. Smoothing starts from `width`, if one is given.
    """
    if acceptable_at_floor(problem, response.sample):
        lowest = problem.sharing.lowest_totals
        return AcceptableTotals(lowest, lowest, binding=False)
    if problem.covers_everything:
        totals = covering_totals(problem, response.sample)
        return AcceptableTotals(totals, totals)
    if problem.has_own_kinks and (problem.sharing.count > 1 or problem.sharing.deterministic):
        return totals_by_cuts(problem, response, start, gap)
    if problem.level and problem.sharing.count == 1 and not problem.utility.kinked:
        return _by_root(problem, response, start)
    if _is_kinked(problem):
        return _by_continuation(problem, response, start, gap, width)
    totals = solve_totals(problem, response, start).totals
    return AcceptableTotals(totals, totals)


def totals_by_cuts(problem: Problem, response: Response, start: Tensor, gap: float) -> AcceptableTotals:
    """`cheapest_totals` by cutting planes, which need no curvature."""
    totals, points, multipliers = cutting_planes(problem, response, start, gap)
    return AcceptableTotals(totals, totals, cut_points=points, cut_multipliers=multipliers)


def _is_kinked(problem: Problem) -> bool:
    return problem.utility.kinked or problem.level > 0


def _by_root(problem: Problem, response: Response, start: Tensor) -> AcceptableTotals:
    """One total needs only a root, which the tail's edge doesn't hinder.

    The edge is still smoothed for the density, as narrowly as can be, so that rows which tie but for rounding share it.
    """
    totals = find_root(problem, response, response.at(problem, start)).totals
    tail_scale = (
        problem.max_deficit if math.isfinite(problem.utility.supremum) else _tail_scale(problem, response, totals)
    )
    return AcceptableTotals(totals, totals, WIDTHS[-1], tail_scale=tail_scale)


def _by_continuation(problem: Problem, response: Response, start: Tensor, gap: float, width: float) -> AcceptableTotals:
    """The kinks, of the utility and at the tail's edge, are smoothed over each of WIDTHS in turn.

    That goes on until smoothing costs at most `gap`. A last root, with the kinks restored, makes the totals acceptable.
    If Newton's method stalls and no one shares, cutting planes take over.
    """
    tail_scale, candidates = _tail_scale(problem, response, start), Candidates(problem, response)
    for current_width in (each for each in WIDTHS if not width or each <= width):
        smooth = problem.smoothed(current_width, tail_scale)
        # These totals only start the next solve, so a precision somewhat finer than the width is enough.
        point = candidates.solve(smooth, start, precision=max(current_width / 10, FINE_PRECISION))
        if problem.sharing.deterministic and has_stalled(smooth, point):
            return totals_by_cuts(problem, response, start, gap)
        start = point.totals
        # The gradient converts the gap from money to utility.
        price = point.gradient[point.totals > problem.sharing.lowest_totals]
        if _smoothing_cost(problem, smooth, candidates.response, start) <= gap * float(
            price.min() if len(price) else 0
        ):
            break
    point = refine_totals(smooth, candidates.response, point)
    # The true problem's own Hessian misses the kinks, so the root takes its direction from the smoothed one.
    unsmoothed = response.at(problem, point.totals)._replace(hessian=point.hessian)
    totals = find_root(problem, response, unsmoothed).totals
    return AcceptableTotals(totals, point.totals, current_width, tail_scale=tail_scale)


def _tail_scale(problem: Problem, response: Response, totals: Tensor) -> float:
    """The utility in which the width of the tail's edge is counted: how far the tail's mean lies from the mean."""
    if not problem.level:
        return 0.0
    if problem.utility.saturates:  # most rows have no deficit, so at acceptable totals that distance is about this
        return problem.max_deficit
    point, mean = response.at(problem, totals), response.sample.expect(response.deficits(problem, totals))
    # Where all the rows tie there is no such distance, and a small change in the totals stands in.
    scale = max(point.deficit - float(mean), LEAST_TAIL_SCALE * float(point.gradient @ problem.group_std))
    if math.isfinite(problem.utility.supremum) and not 0 < scale < problem.max_deficit:
        return problem.max_deficit  # at acceptable totals the distance is no more than this
    return scale if 0 < scale < math.inf else problem.scale


def _smoothing_cost(problem: Problem, smooth: Problem, response: Response, totals: Tensor) -> float:
    """How far the certificate's planes, under the smoothed tail's weights, lie below the true mean deficit."""
    sample = response.sample
    if isinstance(response, Projected) and problem.utility.kinked:
        cash = response.cash(problem, totals)
        planes = sample.map(lambda rows, block: smooth.utility.tangent_deficit(block.pnl + cash[rows]))
        smoothed, deficits = response.both_deficits(smooth, problem, totals)
    else:
        planes = deficits = smoothed = response.deficits(problem, totals)
    weighted = smooth.tail(sample, smoothed).weighted(sample) if problem.level else sample
    return float(tail_mean(sample, deficits, problem.level) - weighted.expect(planes))
