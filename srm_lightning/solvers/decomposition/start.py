"""Where training starts: the optimal sharing of one typical stressed scenario, extended linearly."""

from collections.abc import Callable

import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.problem import Problem
from srm_lightning.solvers.decomposition.certificate import Pricing, implied_density, prices_at, tail_rows
from srm_lightning.solvers.decomposition.continuation import ROUGH_WIDTH
from srm_lightning.solvers.decomposition.newton import marginal_prices, optimise_rows, shift_total
from srm_lightning.solvers.decomposition.response import Projected
from srm_lightning.solvers.solution import WarmStart

# The stressed scenario, its sharing and the totals depend on one another. A start needs only a few rounds of that.
ROUNDS = 3


def equalising_start(problem: Problem, totals: Tensor, kappa: float = 0.0) -> WarmStart:
    """The `WarmStart` that levels the positions."""
    return WarmStart(
        problem.mean,
        torch.zeros_like(problem.risk_tolerance),
        torch.zeros_like(problem.sharing.membership.T),
        totals,
        kappa,
    )


def stressed_start(problem: Problem, pricing: Pricing, start: WarmStart, response: Projected) -> WarmStart:
    """`start` with the typical stressed scenario and the kappa that the cash of `response` implies."""
    smooth = problem.smoothed(ROUGH_WIDTH)
    cash = response.cash(smooth, start.totals)
    in_tail, rows, _ = tail_rows(smooth, response.sample, cash)
    density, kappa = implied_density(smooth, in_tail, prices_at(pricing, smooth, in_tail, cash[rows]), start.totals)
    return start._replace(row=in_tail.expect(problem.sharing.to_members(density) * in_tail.pnl), kappa=kappa)


def linear_start(problem: Problem, totals: Tensor, solve_totals: Callable[[Tensor, Tensor], Tensor]) -> WarmStart:
    """A `WarmStart` by fixed-point iteration on the problem's sketch, which needs nothing but U.

    Each round takes the density that the current rule implies, and linearises the optimal sharing at the mean scenario
    under that density. Then `solve_totals(proposals, totals)` gives the totals for that sharing.
    """
    sharing, sketch = problem.sharing, problem.sketch
    start, proposals = equalising_start(problem, totals), None
    for _round in range(ROUNDS):
        start = stressed_start(problem, marginal_prices, start, Projected(sketch, proposals))
        cash = sharing.project((start.base - start.row)[None], start.totals, problem.risk_tolerance)[0]
        base, slopes = _linearise(problem, start.row, cash)
        proposals = base + sharing.sum(sketch.pnl - start.row) @ slopes - sketch.pnl
        start = start._replace(base=base, slopes=slopes, totals=solve_totals(proposals, start.totals))
    return start


def _linearise(problem: Problem, row: Tensor, cash: Tensor) -> tuple[Tensor, Tensor]:
    """`WarmStart.base` and `WarmStart.slopes` from the optimal sharing of the scenario `row`, (N,), searched from `cash`.

    The totals are those of `cash`, (1, N). With a floor the optimum depends on more than S, and the slopes are zero.
    """
    sharing, units = problem.sharing, problem.risk_tolerance
    cash, runaway = optimise_rows(problem, row[None], cash)
    if runaway.any():
        raise UnboundedError
    positions = row + cash
    local = problem.expand(positions)
    if sharing.floor is None:
        moves = [shift_total(local.curvature, sharing, None, group).move for group in range(sharing.count)]
        return positions[0], torch.cat(moves) - sharing.shares(units) * sharing.membership.T
    return (positions + moves_below_floor(problem, local.gradient))[0], torch.zeros_like(sharing.membership.T)


def moves_below_floor(problem: Problem, gradient: Tensor) -> Tensor:
    """How far each institution's cash would fall if the floor didn't hold it, (M, N), from dU/dz at an optimum.

    With an exponential utility, the move units_n log(gradient_n / price) brings a marginal utility up to its group's
    price. It is zero for those who are free and negative for the rest, so the projection takes it back. A proposal
    that includes it also says how far each institution is from leaving the floor.
    """
    price = problem.sharing.to_members(problem.sharing.largest(gradient))
    return problem.risk_tolerance * (gradient / price).log().nan_to_num(0, 0, 0)
