"""Where training starts: the optimal sharing of one typical stressed scenario, extended linearly."""

from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.problem import Problem
from srm_lightning.solvers.acceptable_totals import ROUGH_WIDTH, acceptable_at_floor, implied_density, rough_totals
from srm_lightning.solvers.newton import optimise_rows, shift_total
from srm_lightning.solvers.reference import prices_at
from srm_lightning.solvers.response import Projected
from srm_lightning.solvers.totals import solve_totals


class Start(NamedTuple):
    """Near the scenario `row`, good positions are `base` + (group sums - those of `row`) @ `slopes`, once
    they are levelled to the `totals`. `kappa` is a first estimate of the constraint's multiplier.
    """

    row: Tensor
    base: Tensor
    slopes: Tensor
    totals: Tensor
    kappa: float


@torch.no_grad()
def starting_point(problem: Problem) -> Start:
    """Found by Newton's method on the problem's sketch, so it needs nothing but U."""
    sharing, sketch, totals = problem.sharing, problem.sketch, rough_totals(problem)
    base, slopes = torch.zeros_like(problem.units), torch.zeros_like(sharing.membership.T)
    if acceptable_at_floor(problem, sketch):
        return Start(problem.mean, base, slopes, totals, 0.0)
    smooth = problem.smoothed(ROUGH_WIDTH if problem.utility.kinked else 0.0)
    response = Projected(sketch)
    for _ in range(1 if problem.levelling_is_optimal else 3):
        cash = response.cash(smooth, totals)
        density, kappa = implied_density(smooth, sketch, prices_at(smooth, sketch, cash), totals)
        row = sketch.expect(sharing.to_members(density) * sketch.pnl)
        if not problem.levelling_is_optimal:
            base, slopes = _linearise(problem, row, sharing.project((base - row)[None], totals, problem.units)[0])
            response = Projected(sketch, base + sharing.sum(sketch.pnl - row) @ slopes - sketch.pnl)
            totals = solve_totals(problem, response, totals, 1e-3).totals
    return Start(row, base, slopes, totals, kappa)


def _linearise(problem: Problem, row: Tensor, cash: Tensor) -> tuple[Tensor, Tensor]:
    sharing, units = problem.sharing, problem.units
    cash, runaway = optimise_rows(problem, row[None], cash)
    if runaway.any():
        raise UnboundedError
    positions = row + cash
    local = problem.expand(positions)
    if sharing.floor is None:
        moves = [shift_total(local.curvature, sharing, None, group).move for group in range(sharing.count)]
        return positions[0], torch.cat(moves) - sharing.shares(units) * sharing.membership.T
    return (positions + wishes(problem, local.gradient))[0], torch.zeros_like(sharing.membership.T)


def wishes(problem: Problem, marginal: Tensor) -> Tensor:
    """How much further those held at the floor would go at an optimum, if their utility were exponential."""
    price = problem.sharing.to_members(problem.sharing.largest(marginal))
    return problem.units * (marginal / price).log().nan_to_num(0, 0, 0)
