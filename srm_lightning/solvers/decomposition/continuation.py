"""The search for the totals when the problem has kinks that can be smoothed.

A built-in utility may have kinks, and a level puts one at the edge of the tail. Newton's method needs curvature, so the
kinks are smoothed over a width. The continuation method solves the problem at a sequence of narrower and narrower
widths, each time starting from the last answer.

With a level, only the rows in the tail decide the totals. So each problem is solved by row generation, on a set of
candidate rows that is somewhat larger than the tail.
"""

import math

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import find_tail, tail_mean
from srm_lightning.solvers.decomposition.cutting_planes import solve_by_cutting_planes
from srm_lightning.solvers.decomposition.response import EvaluatedPoint, ProjectedResponse, Response
from srm_lightning.solvers.decomposition.totals import (
    FINE_PRECISION,
    find_root,
    has_stalled,
    refine_totals,
    replace_distant_start,
    solve_totals,
)
from srm_lightning.solvers.solution import AcceptableTotals

# A width is measured in risk tolerances for a utility's kinks, and in the tail scale for the tail's edge. This one is
# used on the problem's sketch, where only a starting point is needed.
ROUGH_WIDTH = 1e-1
# These widths are used in turn on the whole sample. A marginal utility makes its whole jump within one width, so at a
# width narrower than the last, rounding error in the positions would swamp it.
SMOOTHING_WIDTHS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
# The totals at one width only start the next solve, so a precision this many times finer than the width is enough.
WIDTH_TO_PRECISION_RATIO = 10
# The tail scale is at least the utility of this many standard deviations of cash.
MIN_TAIL_SCALE = 1e-3
# The candidates are the worst rows, with this many times the probability of the rows that affect the solution.
CANDIDATE_MASS_FACTOR = 2.0
# Row generation is worth the cost of its checks only if it can leave out at least this many rows.
MIN_ROWS_LEFT_OUT = 200


def solve_by_continuation(
    problem: Problem, response: Response, initial_totals: Tensor, gap: float, initial_width: float
) -> AcceptableTotals:
    """Find the cheapest acceptable totals for a problem with kinks, by smoothing and continuation.

    The kinks of the utility and of the tail's edge are smoothed over each of the `SMOOTHING_WIDTHS` in turn, until the
    smoothing costs no more than `gap`. A last root search, with the kinks restored, makes the totals acceptable. If
    Newton's method stalls and no one shares cash, the cutting-plane method takes over.

    Args:
        problem: The problem, with its kinks.
        response: The rule that shares the totals.
        initial_totals: The starting point, with shape (G,).
        gap: How much the smoothing may widen the bracket on rho, in money.
        initial_width: The widest smoothing to use, or zero to start from the first of the widths.

    Returns:
        The acceptable totals, with the last smoothing and the optimal totals under it.
    """
    totals = replace_distant_start(problem.smoothed(ROUGH_WIDTH), response, initial_totals)
    if totals is not initial_totals:  # A narrow width suits only a start that is close to the optimum.
        initial_width = 0.0
    tail_scale = find_tail_scale(problem, response, totals)
    row_generator = RowGenerator(response)
    widths = [width for width in SMOOTHING_WIDTHS if not initial_width or width <= initial_width]
    for width in widths:
        smoothed_problem = problem.smoothed(width, tail_scale)
        precision = max(width / WIDTH_TO_PRECISION_RATIO, FINE_PRECISION)
        point = row_generator.solve(smoothed_problem, totals, precision)
        if problem.sharing.deterministic and has_stalled(smoothed_problem, point):
            return solve_by_cutting_planes(problem, response, totals, gap)
        totals = point.totals
        # The lowest price among the groups above their floor converts the gap from money to utility.
        prices = point.gradient[totals > problem.sharing.lowest_totals]
        lowest_price = float(prices.min()) if len(prices) else 0.0
        if _measure_smoothing_cost(problem, smoothed_problem, row_generator.response, totals) <= gap * lowest_price:
            break

    point = refine_totals(smoothed_problem, row_generator.response, point)
    # The true problem's Hessian misses the kinks, so the root search takes its direction from the smoothed Hessian.
    unsmoothed_point = response.evaluate(problem, point.totals)._replace(hessian=point.hessian)
    totals = find_root(problem, response, unsmoothed_point).totals
    return AcceptableTotals(totals, point.totals, width, tail_scale=tail_scale)


def solve_single_total(problem: Problem, response: Response, initial_totals: Tensor) -> AcceptableTotals:
    """Find the cheapest acceptable total for a problem with one group and a level.

    A single total needs only a root search, which the kink at the tail's edge does not hinder. The result still asks
    for the narrowest smoothing of that edge, so that rows which differ only by rounding get the same density.

    Args:
        problem: The problem.
        response: The rule that shares the total.
        initial_totals: The starting point, with shape (1,).

    Returns:
        The acceptable total, with the smoothing under which to compute the density.
    """
    totals = find_root(problem, response, response.evaluate(problem, initial_totals)).totals
    is_bounded = math.isfinite(problem.utility.supremum)
    tail_scale = problem.max_deficit if is_bounded else find_tail_scale(problem, response, totals)
    return AcceptableTotals(totals, totals, SMOOTHING_WIDTHS[-1], tail_scale=tail_scale)


def find_tail_scale(problem: Problem, response: Response, totals: Tensor) -> float:
    """Find the amount of utility in which the smoothing width of the tail's edge is measured.

    It is the distance between the mean deficit in the tail and the mean deficit of all the rows, at the given totals.
    It is zero if the problem has no level.
    """
    if not problem.level:
        return 0.0
    point = response.evaluate(problem, totals)
    mean_deficit = float(response.sample.expect(response.compute_deficits(problem, totals)))
    # If all the rows tie, that distance is zero. The effect of a small change in the totals is then used instead.
    scale = max(point.deficit - mean_deficit, MIN_TAIL_SCALE * float(point.gradient @ problem.group_std))
    if math.isfinite(problem.utility.supremum) and not 0 < scale < problem.max_deficit:
        return problem.max_deficit  # At acceptable totals, the distance is no more than this.
    return scale if 0 < scale < math.inf else problem.scale


class RowGenerator:
    """A solver for the totals that uses row generation.

    It solves on the candidate rows, checks the other rows, and adds more candidates if one of those lies in the tail.
    The candidates are kept from one solve to the next.

    Attributes:
        response: The response that was given, restricted to the candidates of the last solve.
    """

    def __init__(self, response: Response) -> None:
        sample = response.sample
        self.response = response
        self._full_response = response
        self._is_candidate = torch.zeros_like(sample.weights, dtype=torch.bool)
        rows_on_this_rank = self._is_candidate.new_full((), len(sample), dtype=torch.float64)
        self._row_count = float(sample.sum_over_ranks(rows_on_this_rank))

    def solve(self, problem: Problem, totals: Tensor, precision: float) -> EvaluatedPoint:
        """Find the totals that `solve_totals` would find on the whole sample.

        Args:
            problem: A smoothed copy of the problem.
            totals: The starting point, with shape (G,).
            precision: How far the groups' log marginal utilities may differ at the end.

        Returns:
            The optimal totals, with the deficit and its derivatives there.
        """
        full_response = self._full_response
        sample = full_response.sample
        rows_left_out = self._row_count * (1 - CANDIDATE_MASS_FACTOR * (1 - problem.level))
        if rows_left_out < MIN_ROWS_LEFT_OUT:
            return solve_totals(problem, full_response, totals, precision)

        point = None
        if self.response is not full_response:  # Begin with the candidates of the last solve.
            point = solve_totals(problem, self.response, totals, precision)
            totals = point.totals
        while True:
            deficits = full_response.compute_deficits(problem, totals)
            is_in_tail = problem.tail(sample, deficits).factors > 0
            if point is not None:
                missed_mass = sample.expect((is_in_tail & ~self._is_candidate).to(deficits.dtype))
                if not missed_mass:
                    return point
            self._is_candidate |= _select_candidates(sample, deficits, is_in_tail)
            self.response = full_response.restrict(*_merge_other_rows(sample, deficits, self._is_candidate))
            point = solve_totals(problem, self.response, totals, precision)
            totals = point.totals


def _select_candidates(sample: Sample, deficits: Tensor, is_in_tail: Tensor) -> Tensor:
    """Return a mask, (M,), of the rows in the tail, the next worst rows, and each institution's worst row.

    An institution whose losses are rare may have none in the tail. Without its worst row, it would lose all its cash.
    """
    candidate_mass = CANDIDATE_MASS_FACTOR * float(sample.expect(is_in_tail.to(deficits.dtype)))
    wider_tail = find_tail(sample, deficits, 1 - min(candidate_mass, 1))
    is_candidate = is_in_tail | (wider_tail.factors > 0)
    is_candidate[sample.pnl.argmin(0)] = True
    return is_candidate


def _merge_other_rows(sample: Sample, deficits: Tensor, is_candidate: Tensor) -> tuple[Sample, Tensor]:
    """Move the probability of all the rows that are not candidates onto this rank's best row.

    That changes no mean over the tail, provided that the rows left out lie outside the tail.

    Args:
        sample: The whole sample.
        deficits: Each row's deficit, with shape (M,).
        is_candidate: A mask of the candidates, with shape (M,).

    Returns:
        The whole sample with the new weights, and the indices of the rows to keep: the candidates and the best row.
    """
    best_row = deficits.argmin()
    is_kept = is_candidate.clone()
    is_kept[best_row] = True
    weights = sample.weights * is_kept
    weights[best_row] += sample.weights[~is_kept].sum()
    return Sample(sample.pnl, weights, sample.sharded), sample.find_rows(is_kept)


def _measure_smoothing_cost(problem: Problem, smoothed_problem: Problem, response: Response, totals: Tensor) -> float:
    """Measure how much the smoothing weakens the certificate at these totals, in utility.

    The certificate averages tangent planes under the weights of the smoothed tail. The cost is how far that average
    lies below the true mean deficit.
    """
    sample = response.sample
    if isinstance(response, ProjectedResponse) and smoothed_problem.utility is not problem.utility:
        cash = response.cash(problem, totals)
        smoothed_utility = smoothed_problem.utility
        tangent_deficits = sample.map(lambda rows, block: smoothed_utility.tangent_deficit(block.pnl + cash[rows]))
        smoothed_deficits = response.compute_deficits(smoothed_problem, totals)
        deficits = response.compute_deficits(problem, totals)
    else:  # Only the tail's edge is smoothed.
        deficits = response.compute_deficits(problem, totals)
        tangent_deficits = deficits
        smoothed_deficits = deficits
    tail_sample = sample
    if problem.level:
        tail_sample = smoothed_problem.tail(sample, smoothed_deficits).reweight(sample)
    return float(tail_mean(sample, deficits, problem.level) - tail_sample.expect(tangent_deficits))
