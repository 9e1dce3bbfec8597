"""The reference solver: Newton's method on the sample problem, with no networks."""

import math

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.acceptable_totals import (
    WIDTHS,
    AcceptableTotals,
    cheapest_totals,
    implied_density,
    rough_totals,
)
from srm_lightning.solvers.certificate import certify
from srm_lightning.solvers.newton import marginal_prices
from srm_lightning.solvers.response import Optimised, Projected
from srm_lightning.solvers.root import find_root
from srm_lightning.solvers.solution import Solution

# Smoothing the kinks may widen the bracket by this share of the tolerance: too little to decide the verdict.
SMOOTHING_SHARE = 1e-3


@torch.no_grad()
def solve_reference(problem: Problem, sample: Sample, tolerance: float = 1e-4) -> Solution:
    """The least total cash with E[U(X + Y)] >= B on `sample`, with its density and its bounds.

    This is primal decomposition: an outer Newton search in the G totals, around an inner one for the N amounts of cash
    in each of the M scenarios. Where levelling is optimal the inner problem has a formula. Only a kinked utility's
    precision depends on `tolerance`, a share of the scale.
    """
    gap, start = SMOOTHING_SHARE * tolerance * problem.scale, rough_totals(problem)
    response = Projected(sample)
    if problem.levelling_is_optimal:
        return bracket_or_coarsen(problem, response, cheapest_totals(problem, response, start, gap))[1]
    start = cheapest_totals(problem, response, start, gap).totals  # acceptable, so nothing overflows from here on
    optimised = Optimised(sample, response.cash(problem, start))
    acceptable = cheapest_totals(problem, optimised, start, gap)
    response = Projected(sample, optimised.cash)
    if acceptable.binding:  # the upper bound must hold for the very cash that is reported
        totals = find_root(problem, response, response.at(problem, acceptable.totals)).totals
        acceptable = AcceptableTotals(totals, totals)
    return bracket(problem, response, acceptable)


def bracket_or_coarsen(
    problem: Problem, response: Projected, acceptable: AcceptableTotals
) -> tuple[AcceptableTotals, Solution]:
    """Acceptable totals with their `bracket`: the given ones, unless only others yield a lower bound.

    Kinks may be smoothed so narrowly that rounding keeps the certificate's residual too large. The totals are then
    solved again at each wider width in turn, and the first that has a lower bound is returned.
    """
    given = bracket(problem, response, acceptable)
    if given.lower is None and acceptable.width:
        coarser = acceptable
        for width in sorted(each for each in WIDTHS if each > acceptable.width):
            coarser = cheapest_totals(problem, response, coarser.anchor, math.inf, width)
            if (solution := bracket(problem, response, coarser)).lower is not None:
                return coarser, solution
    return acceptable, given


def bracket(problem: Problem, response: Projected, acceptable: AcceptableTotals) -> Solution:
    """Bounds on rho from acceptable totals and the `response` that shares them out.

    That cash, (M, N), is feasible, so the sum of the totals is the upper bound. Its marginal prices imply a density,
    (M, G), and a multiplier, which `certify` turns into the lower bound. With kinks, the prices are those of the
    smoothed problem at its own optimum.
    """
    sample, upper = response.sample, acceptable.upper
    cash = response.cash(problem, acceptable.totals)
    if not acceptable.binding:  # nothing is cheaper than the floor, and no scenario is stressed
        density = cash.new_ones(len(cash), problem.sharing.count)
        return Solution(upper, cash, density, lower=upper, upper=upper, stationarity=0.0)
    smooth = problem.smoothed(acceptable.width)
    anchor_cash = response.cash(problem, acceptable.anchor) if acceptable.width else cash
    density, kappa = implied_density(smooth, sample, prices_at(smooth, sample, anchor_cash), acceptable.anchor)
    lower, stationarity = certify(smooth, sample, density, kappa, anchor_cash)
    return Solution(upper, cash, density, lower=lower, upper=upper, stationarity=stationarity, kappa=kappa)


def prices_at(problem: Problem, sample: Sample, cash: Tensor) -> Tensor:
    """`marginal_prices` for a whole sample, (M, G), computed a block at a time."""
    return sample.map(lambda rows, block: marginal_prices(problem, block.pnl, cash[rows]))
