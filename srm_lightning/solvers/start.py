"""Where training starts: the optimal sharing of one typical stressed scenario, extended linearly."""

from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.problem import Problem
from srm_lightning.solvers.acceptable_totals import (
    ROUGH_WIDTH,
    acceptable_at_floor,
    rough_totals,
    roughly_solved,
)
from srm_lightning.solvers.density import implied_density, judged_rows, prices_at
from srm_lightning.solvers.newton import optimise_rows, shift_total
from srm_lightning.solvers.response import Projected

# The stressed scenario, its sharing and the totals depend on one another. A start needs only a few rounds of that.
ROUNDS = 3


class Start(NamedTuple):
    """A linear rule for the positions: Z = base + (S - S_row) @ slopes, projected onto the totals.

    S is the group sums of a scenario's P&L, (G,), and S_row those of `row`.

    Attributes:
        row: The typical stressed scenario E[theta X], (N,).
        base: The positions to propose in that scenario, (N,).
        slopes: The derivatives of the optimal positions in S, less what the projection adds by itself, (G, N).
        totals: The group totals, (G,).
        kappa: A first estimate of the constraint's multiplier.
    """

    row: Tensor
    base: Tensor
    slopes: Tensor
    totals: Tensor
    kappa: float


@torch.no_grad()
def starting_point(problem: Problem) -> Start:
    """A `Start` by fixed-point iteration on the problem's sketch, which needs nothing but U.

    Each round takes the density that the current rule implies, linearises the optimal sharing at the mean scenario
    under that density, and solves for the totals again. Where levelling is optimal, `base` and `slopes` stay zero.
    """
    sharing, sketch, totals = problem.sharing, problem.sketch, rough_totals(problem)
    base, slopes = torch.zeros_like(problem.units), torch.zeros_like(sharing.membership.T)
    has_no_prices = problem.covers_everything or (problem.has_own_kinks and sharing.deterministic)
    if has_no_prices or acceptable_at_floor(problem, sketch):
        return Start(problem.mean, base, slopes, totals, 0.0)
    smooth = problem.smoothed(ROUGH_WIDTH if problem.utility.kinked else 0.0)
    response = Projected(sketch)
    for _round in range(1 if problem.levelling_is_optimal else ROUNDS):
        cash = response.cash(smooth, totals)
        judged, rows, _ = judged_rows(smooth, sketch, cash)
        density, kappa = implied_density(smooth, judged, prices_at(smooth, judged, cash[rows]), totals)
        row = judged.expect(sharing.to_members(density) * judged.pnl)
        if not problem.levelling_is_optimal:
            base, slopes = _linearise(problem, row, sharing.project((base - row)[None], totals, problem.units)[0])
            response = Projected(sketch, base + sharing.sum(sketch.pnl - row) @ slopes - sketch.pnl)
            totals = roughly_solved(problem, response, totals)
    return Start(row, base, slopes, totals, kappa)


def _linearise(problem: Problem, row: Tensor, cash: Tensor) -> tuple[Tensor, Tensor]:
    """`Start.base` and `Start.slopes` from the optimal sharing of the scenario `row`, (N,), searched from `cash`.

    The totals are those of `cash`, (1, N). With a floor the optimum depends on more than S, and the slopes are zero.
    """
    sharing, units = problem.sharing, problem.units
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
    return problem.units * (gradient / price).log().nan_to_num(0, 0, 0)
