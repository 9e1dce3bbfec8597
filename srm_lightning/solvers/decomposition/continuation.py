"""Acceptable totals where Newton's method meets kinks: those of a built-in utility, or the one at the tail's edge.

Only the tail's rows decide the totals, so they are solved for on a generous set of the worst.
"""

import math

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import find_tail, tail_mean
from srm_lightning.solvers.decomposition.cutting_planes import cutting_planes
from srm_lightning.solvers.decomposition.response import Point, Projected, Response
from srm_lightning.solvers.decomposition.totals import (
    FINE_PRECISION,
    find_root,
    has_stalled,
    refine_totals,
    solve_totals,
)
from srm_lightning.solvers.solution import AcceptableTotals

# Newton's method needs curvature, so kinks are smoothed over a width, counted in units: over ROUGH_WIDTH on the sketch,
# and then over each of WIDTHS in turn on the whole sample. A marginal utility makes its whole jump within one width, so
# at a width narrower than the last, floating-point error in the positions would swamp it.
ROUGH_WIDTH = 1e-1
WIDTHS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
# The tail's scale is at least what this many standard deviations of cash are worth.
LEAST_TAIL_SCALE = 1e-3


def by_root(problem: Problem, response: Response, start: Tensor) -> AcceptableTotals:
    """One total needs only a root, which the tail's edge doesn't hinder.

    The edge is still smoothed for the density, as narrowly as can be, so that rows which tie but for rounding share it.
    """
    totals = find_root(problem, response, response.at(problem, start)).totals
    tail_scale = (
        problem.max_deficit if math.isfinite(problem.utility.supremum) else find_tail_scale(problem, response, totals)
    )
    return AcceptableTotals(totals, totals, WIDTHS[-1], tail_scale=tail_scale)


def by_continuation(problem: Problem, response: Response, start: Tensor, gap: float, width: float) -> AcceptableTotals:
    """The kinks, of the utility and at the tail's edge, are smoothed over each of WIDTHS in turn.

    That goes on until smoothing costs at most `gap`. A last root, with the kinks restored, makes the totals acceptable.
    If Newton's method stalls and no one shares, cutting planes take over.
    """
    tail_scale, candidates = find_tail_scale(problem, response, start), Candidates(response)
    for current_width in (each for each in WIDTHS if not width or each <= width):
        smooth = problem.smoothed(current_width, tail_scale)
        # These totals only start the next solve, so a precision somewhat finer than the width is enough.
        point = candidates.solve(smooth, start, precision=max(current_width / 10, FINE_PRECISION))
        if problem.sharing.deterministic and has_stalled(smooth, point):
            return cutting_planes(problem, response, start, gap)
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


def find_tail_scale(problem: Problem, response: Response, totals: Tensor) -> float:
    """The utility in which the width of the tail's edge is counted: how far the tail's mean lies from the mean."""
    if not problem.level:
        return 0.0
    point, mean = response.at(problem, totals), response.sample.expect(response.deficits(problem, totals))
    # Where all the rows tie there is no such distance, and a small change in the totals stands in.
    scale = max(point.deficit - float(mean), LEAST_TAIL_SCALE * float(point.gradient @ problem.group_std))
    if math.isfinite(problem.utility.supremum) and not 0 < scale < problem.max_deficit:
        return problem.max_deficit  # at acceptable totals the distance is no more than this
    return scale if 0 < scale < math.inf else problem.scale


def _smoothing_cost(problem: Problem, smooth: Problem, response: Response, totals: Tensor) -> float:
    """How far the certificate's planes, under the smoothed tail's weights, lie below the true mean deficit."""
    sample = response.sample
    if isinstance(response, Projected) and smooth.utility is not problem.utility:
        cash = response.cash(problem, totals)
        planes = sample.map(lambda rows, block: smooth.utility.tangent_deficit(block.pnl + cash[rows]))
        smoothed, deficits = response.deficits(smooth, totals), response.deficits(problem, totals)
    else:
        planes = deficits = smoothed = response.deficits(problem, totals)
    weighted = smooth.tail(sample, smoothed).weighted(sample) if problem.level else sample
    return float(tail_mean(sample, deficits, problem.level) - weighted.expect(planes))


# The candidates are the worst rows, with this many times the probability of those that matter.
CANDIDATE_MASS_FACTOR = 2.0
# Leaving out rows is worth its checks only if at least this many can go.
LEAST_SAVING = 200


def _generous(sample: Sample, deficits: Tensor, matter: Tensor) -> Tensor:
    """The rows that `matter`, (M,), and the next worst."""
    share = CANDIDATE_MASS_FACTOR * float(sample.expect(matter.to(deficits.dtype)))
    return matter | (find_tail(sample, deficits, 1 - min(share, 1)).factors > 0)


def _lumped(sample: Sample, deficits: Tensor, chosen: Tensor) -> tuple[Sample, Tensor]:
    """Weights under which this rank's best row stands for all that aren't `chosen`, and the rows that remain.

    That changes no mean over the tail, so long as the rows left out are before its edge.
    """
    best, kept = deficits.argmin(), chosen.clone()
    kept[best] = True
    weights = sample.weights * kept
    weights[best] += sample.weights[~kept].sum()
    return Sample(sample.pnl, weights, sample.sharded), sample.rows_where(kept)


class Candidates:
    """Row generation: solve on the candidates, check the other rows, and widen the set if one of them matters.

    `response` is the one that was given, on the candidates of the last solve.
    """

    def __init__(self, whole: Response) -> None:
        self.response = self._whole = whole
        self._chosen = torch.zeros_like(whole.sample.weights, dtype=torch.bool)
        self._count = float(whole.sample.total(self._chosen.new_full((), len(whole.sample), dtype=torch.float64)))

    def solve(self, smooth: Problem, start: Tensor, precision: float) -> Point:
        """`solve_totals` for the whole sample, on a `smooth` copy of the problem."""
        whole, sample = self._whole, self._whole.sample
        if self._count * (1 - CANDIDATE_MASS_FACTOR * (1 - smooth.level)) < LEAST_SAVING:
            return solve_totals(smooth, whole, start, precision)
        point = None if self.response is whole else solve_totals(smooth, self.response, start, precision)
        while True:
            start = start if point is None else point.totals
            deficits = whole.deficits(smooth, start)
            matter = smooth.tail(sample, deficits).factors > 0
            if point is not None and not sample.expect((matter & ~self._chosen).to(deficits.dtype)):
                return point
            self._chosen |= _generous(sample, deficits, matter)
            self.response = whole.on(*_lumped(sample, deficits, self._chosen))
            point = solve_totals(smooth, self.response, start, precision)
