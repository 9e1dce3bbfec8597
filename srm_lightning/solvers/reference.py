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
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.totals import find_root


@torch.no_grad()
def solve_reference(problem: Problem, sample: Sample, tolerance: float = 1e-4) -> Solution:
    """The optimum on `sample`, with its bracket. Only a kinked utility's precision depends on `tolerance`."""
    gap, start = 1e-3 * tolerance * problem.scale, rough_totals(problem)
    response = Projected(sample)
    if problem.levelling_is_optimal:
        return provable(problem, response, cheapest_totals(problem, response, start, gap))[1]
    start = cheapest_totals(problem, response, start, gap).totals  # feasible, so nothing overflows from here on
    optimised = Optimised(sample, response.cash(problem, start))
    settlement = cheapest_totals(problem, optimised, start, gap)
    response = Projected(sample, optimised.cash)
    if settlement.binding:  # the bound must hold for the very cash that is reported
        totals = find_root(problem, response, response.at(problem, settlement.totals)).totals
        settlement = AcceptableTotals(totals, totals)
    return bracket(problem, response, settlement)


def provable(problem: Problem, response: Projected, settlement: AcceptableTotals) -> tuple[AcceptableTotals, Solution]:
    """`settlement` and its bracket; or a coarser one, if its kinks are too sharp for float64 to prove a bound."""
    first = settlement, bracket(problem, response, settlement)
    if first[1].lower is None and settlement.width:
        for width in sorted(each for each in WIDTHS if each > settlement.width):
            settlement = cheapest_totals(problem, response, settlement.anchor, math.inf, width)
            if (solution := bracket(problem, response, settlement)).lower is not None:
                return settlement, solution
    return first


def bracket(problem: Problem, response: Projected, settlement: AcceptableTotals) -> Solution:
    """Feasible cash with its upper bound, and the density that it implies with its lower bound."""
    sample, upper = response.sample, settlement.upper
    cash = response.cash(problem, settlement.totals)
    if not settlement.binding:  # nothing is cheaper than the floor, and no scenario is stressed
        return Solution(upper, cash, cash.new_ones(len(cash), problem.sharing.count), upper, upper, None, 0.0)
    smooth = problem.smoothed(settlement.width)
    anchor = response.cash(problem, settlement.anchor) if settlement.width else cash
    density, kappa = implied_density(smooth, sample, prices_at(smooth, sample, anchor), settlement.anchor)
    lower, stationarity = certify(smooth, sample, density, kappa, anchor)
    return Solution(upper, cash, density, lower, upper, None, stationarity, kappa)


def prices_at(problem: Problem, sample: Sample, cash: Tensor) -> Tensor:
    return sample.map(lambda rows, block: marginal_prices(problem, block.pnl, cash[rows]))
