"""A second start for a network whose linear one is far off: a least-squares fit to a few solved scenarios.

Where one term of U is very steep, the best sharing bends sharply, and gradient steps approach it at a crawl.
"""

import copy

import torch

from srm_lightning.errors import NumericalError
from srm_lightning.networks.cash import PositionNetwork
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.acceptable_totals import cheapest_totals
from srm_lightning.solvers.reference import bracket, solve_reference
from srm_lightning.solvers.response import Projected
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.start import wishes

# A start is far off when its gap on the sketch is more than this share of the scale.
FAR = 0.05
EXAMPLES = 256


@torch.no_grad()
def improve_start(problem: Problem, network: PositionNetwork) -> PositionNetwork:
    """`network`, or a fitted copy of it if it is far off and the copy needs less cash on the sketch."""
    try:
        before = _on_sketch(problem, network)
        if before.error(problem) <= FAR:
            return network
        fitted = _imitate(problem, copy.deepcopy(network))
        return fitted if _on_sketch(problem, fitted).rho < before.rho else network
    except NumericalError:  # on a few rows, which says nothing final about the whole table
        return network


def _on_sketch(problem: Problem, network: PositionNetwork) -> Solution:
    response = Projected(problem.sketch, network(problem.sketch.pnl))
    return bracket(problem, response, cheapest_totals(problem, response, network.totals, gap=0.0))


def _imitate(problem: Problem, network: PositionNetwork) -> PositionNetwork:
    sketch, sharing = problem.sketch, problem.sharing
    rows = sketch.pnl.sum(1).argsort(stable=True)[:: max(len(sketch) // EXAMPLES, 1)]
    pnl, weights = sketch.pnl[rows], sketch.weights[rows]
    cash = solve_reference(problem, Sample(pnl, weights / weights.sum())).cash
    assert cash is not None
    network.totals.copy_(sharing.sum(cash[0]))
    missing = cash + wishes(problem, problem.utility.gradient(pnl + cash)) - network(pnl)
    missing = sharing.balance(missing, sharing.shares(problem.units))  # the projection sets the sums
    network.correction.add_fit(network.features(pnl, network.totals), missing / problem.units)
    return network
