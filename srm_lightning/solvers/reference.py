"""The reference solver: Newton's method on the sample problem, with no networks."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.problem import SKETCH_ROWS, Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.acceptable_totals import (
    WIDTHS,
    AcceptableTotals,
    acceptable_at_floor,
    cheapest_totals,
    rough_totals,
    roughly_solved,
    totals_by_cuts,
)
from srm_lightning.solvers.certificate import MAX_RESIDUAL, certify
from srm_lightning.solvers.covering import covering_solution
from srm_lightning.solvers.cut_certificate import certify_cuts
from srm_lightning.solvers.density import implied_density, judged_rows, over_all_rows, prices_at
from srm_lightning.solvers.newton import optimise_rows
from srm_lightning.solvers.response import Optimised, Projected
from srm_lightning.solvers.root import find_root
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.supergradient import ascend_rows

# Smoothing the kinks may widen the bracket by this share of the tolerance: too little to decide the verdict.
SMOOTHING_SHARE = 1e-3
# No coarser smoothing would beat a gap of this share of the scale by enough to matter.
NARROW_ENOUGH = 1e-7
# Under a user's utility with kinks, each round of sharing starts with steps of this many units.
FIRST_STEP_LENGTHS = (8.0, 8.0, 1.0, 0.1, 0.01)
# A sample of this many sketches is worth a trial on the sketch.
WORTH_A_TRIAL = 8


@torch.no_grad()
def solve_reference(problem: Problem, sample: Sample, tolerance: float = 1e-4, near: Tensor | None = None) -> Solution:
    """The least total cash with E[U(X + Y)] >= B on `sample`, with its density and its bounds.

    This is primal decomposition: an outer Newton search in the G totals, around an inner one for the N amounts of cash
    in each of the M scenarios. Where levelling is optimal the inner problem has a formula. Only a kinked utility's
    precision depends on `tolerance`, a share of the scale.

    The search starts from `near`, the totals of a similar problem, (G,), if they are given.
    """
    gap, response = SMOOTHING_SHARE * tolerance * problem.scale, Projected(sample)
    start = rough_totals(problem) if near is None else near
    if problem.levelling_is_optimal or problem.utility.prefers_level_positions:
        return narrowest_bracket(problem, response, cheapest_totals(problem, response, start, gap), gap)[1]
    if problem.has_own_kinks:
        return _share_with_kinks(problem, sample, start, tolerance)
    start = (
        _start_for_sharing(problem, response, start)
        if near is None
        else cheapest_totals(problem, response, start, math.inf).totals
    )
    optimised = Optimised(sample, response.cash(problem, start))
    acceptable = cheapest_totals(problem, optimised, start, gap)
    response = Projected(sample, optimised.cash)
    if acceptable.binding:  # the upper bound must hold for the very cash that is reported
        totals = find_root(problem, response, response.at(problem, acceptable.totals)).totals
        acceptable = replace(acceptable, totals=totals, anchor=acceptable.anchor if acceptable.width else totals)
    return bracket(problem, response, acceptable)


def _start_for_sharing(problem: Problem, levelled: Projected, rough: Tensor) -> Tensor:
    """Totals, (G,), at which nothing overflows: the cheapest with level positions, from the `rough` ones on the sketch.

    On a large sample they are lowered by what the best sharing saves on the sketch, which spares a pass or two.
    """
    totals, sample = cheapest_totals(problem, levelled, rough, math.inf).totals, levelled.sample
    if sample.sharded or len(sample) < WORTH_A_TRIAL * SKETCH_ROWS or problem.level:
        return totals
    sketch = problem.sketch.to(totals.device)
    if acceptable_at_floor(problem, sketch):
        return totals
    saving = rough - roughly_solved(problem, Optimised(sketch, Projected(sketch).cash(problem, rough)), rough)
    lowered = (totals - saving).maximum(problem.sharing.lowest_totals)
    return lowered if (saving.abs() <= problem.group_units).all() else totals


def _share_with_kinks(problem: Problem, sample: Sample, totals: Tensor, tolerance: float) -> Solution:
    """For a user's utility with kinks: improve the sharing and the totals in turn, for a few rounds.

    The cash is acceptable after each. A lower bound is proven only where the best sharing avoids the kinks.
    """
    gap, response = SMOOTHING_SHARE * tolerance * problem.scale, Projected(sample)
    typical = problem.mean[None]
    if optimise_rows(problem, typical, problem.sharing.project(-typical, totals, problem.units)[0])[1].any():
        raise UnboundedError
    for length in (*FIRST_STEP_LENGTHS, None):
        acceptable = cheapest_totals(problem, response, totals, gap)
        solution, totals = bracket(problem, response, acceptable), acceptable.totals
        if length is None or solution.gap <= 10 * gap:
            break
        response = Projected(sample, _better_shared(problem, sample, response.cash(problem, totals), length))
    return solution


def _better_shared(problem: Problem, sample: Sample, cash: Tensor, length: float) -> Tensor:
    def improved(rows: slice, block: Sample) -> Tensor:
        ascended = ascend_rows(problem, block.pnl, cash[rows], length)
        return ascended if problem.is_piecewise_linear else optimise_rows(problem, block.pnl, ascended)[0]

    return sample.map(improved)


def narrowest_bracket(
    problem: Problem, response: Projected, acceptable: AcceptableTotals, gap: float
) -> tuple[AcceptableTotals, Solution]:
    """Acceptable totals with their `bracket`: the given ones, unless others yield a narrower one.

    Kinks may be smoothed so narrowly that rounding keeps the certificate's residual large. The totals are then solved
    again at each wider width in turn, until the residual is small.

    If that leaves it wider than the tolerance and no one shares, cutting planes are tried. `gap` is as in
    `cheapest_totals`.
    """
    tried = [(acceptable, bracket(problem, response, acceptable))]
    wider = sorted(each for each in WIDTHS if each > acceptable.width > 0 and problem.utility.kinked)
    for width in wider:
        coarser, solution = tried[-1]
        if solution.lower is not None and (solution.stationarity or 0) <= MAX_RESIDUAL:
            break
        if solution.gap <= NARROW_ENOUGH * problem.scale:
            break
        coarser = cheapest_totals(problem, response, coarser.anchor, math.inf, width)
        tried.append((coarser, bracket(problem, response, coarser)))
    best, solution = min(tried, key=lambda each: each[1].gap)
    if problem.sharing.deterministic and best.width and solution.gap > gap / SMOOTHING_SHARE:
        by_cuts = totals_by_cuts(problem, response, best.totals, gap)
        tried.append((by_cuts, bracket(problem, response, by_cuts)))
    return min(tried, key=lambda each: each[1].gap)


def bracket(problem: Problem, response: Projected, acceptable: AcceptableTotals) -> Solution:
    """Bounds on rho from acceptable totals and the `response` that shares them out.

    That cash, (M, N), is feasible, so the sum of the totals is the upper bound. Its marginal prices imply a density,
    (M, G), and a multiplier, which `certify` turns into the lower bound. With kinks, the prices are those of the
    smoothed problem at its own optimum. The cash may overwrite the response's proposals.
    """
    sample, upper = response.sample, acceptable.upper
    is_at_anchor = torch.equal(acceptable.anchor, acceptable.totals)
    cash = response.cash(problem, acceptable.totals, overwrite=is_at_anchor)
    if not acceptable.binding:  # nothing is cheaper than the floor, and no scenario is stressed
        density = cash.new_ones(len(cash), problem.sharing.count)
        return Solution(upper, cash, density, lower=upper, upper=upper, stationarity=0.0)
    if problem.covers_everything:
        return covering_solution(problem, sample, cash, upper)
    if acceptable.cut_points is not None and acceptable.cut_multipliers is not None:
        return certify_cuts(problem, sample, acceptable.totals, acceptable.cut_points, acceptable.cut_multipliers)
    smooth = acceptable.smoothed(problem)
    anchor_cash = cash if is_at_anchor else response.cash(problem, acceptable.anchor)
    # T[U] <= E[w U] for the factors w of any tail, so the plain problem under those weights is a relaxation.
    judged, rows, factors = judged_rows(smooth, sample, anchor_cash)
    prices = prices_at(smooth, judged, anchor_cash[rows])
    density, kappa = implied_density(smooth, judged, prices, acceptable.anchor)
    lower, stationarity = certify(smooth, judged, density, kappa, anchor_cash[rows])
    density = over_all_rows(density, rows, factors)
    return Solution(upper, cash, density, lower=lower, upper=upper, stationarity=stationarity, kappa=kappa)
