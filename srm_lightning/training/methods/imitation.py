"""A second start for a network whose linear one is far off: a least-squares fit to a few solved scenarios.

Where one term of U is very steep, the optimal sharing is far from linear, and gradient steps approach it slowly.
"""

import copy

import torch

from srm_lightning.errors import NumericalError
from srm_lightning.networks.cash import PositionNetwork
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.decomposition.start import moves_below_floor
from srm_lightning.solvers.solution import AcceptableTotals, Solution

# A start is far off when its gap on the sketch is more than this share of the scale.
FAR = 0.05
# About this many of the sketch's scenarios are solved for the fit. Each costs a Newton solve, so they are few.
EXAMPLES = 256


@torch.no_grad()
def improve_start(problem: Problem, network: PositionNetwork) -> PositionNetwork:
    """`network`, or a fitted copy of it if it is far off and the copy needs less cash on the sketch."""
    try:
        original = _on_sketch(problem, network)
        if original.error(problem) <= FAR:
            return network
        fitted = _imitate(problem, copy.deepcopy(network))
        return fitted if _on_sketch(problem, fitted).rho < original.rho else network
    except NumericalError:  # a failure on these few rows doesn't mean that the whole table has no solution
        return network


def _on_sketch(problem: Problem, network: PositionNetwork) -> Solution:
    """The bracket on the sketch when the network's proposals share the cheapest acceptable totals."""
    start = AcceptableTotals(network.totals, network.totals)
    return solver_for(problem).evaluate(problem.sketch, network(problem.sketch.pnl), start, tolerance=0.0)[1]


def _imitate(problem: Problem, network: PositionNetwork) -> PositionNetwork:
    """Fit `network` in place, by least squares, to the reference solver's cash at evenly spaced quantiles of S."""
    sketch, sharing = problem.sketch, problem.sharing
    rows = sketch.pnl.sum(1).argsort(stable=True)[:: max(len(sketch) // EXAMPLES, 1)]
    pnl, weights = sketch.pnl[rows], sketch.weights[rows]
    cash = solver_for(problem).solve(Sample(pnl, weights / weights.sum())).cash
    assert cash is not None
    network.totals.copy_(sharing.sum(cash[0]))
    residual = cash + moves_below_floor(problem, problem.utility.gradient(pnl + cash)) - network(pnl)
    residual = sharing.balance(residual, sharing.shares(problem.risk_tolerance))  # the projection sets the sums
    network.correction.add_fit(network.features(pnl, network.totals), residual / problem.risk_tolerance)
    return network
