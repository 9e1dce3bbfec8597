"""The warm start for training: the optimal sharing of one typical stressed scenario, extended linearly."""

from collections.abc import Callable

import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.problem import Problem
from srm_lightning.solvers.decomposition.certificate import (
    Pricing,
    compute_prices,
    factor_prices_or_raise,
    select_tail_rows,
)
from srm_lightning.solvers.decomposition.continuation import ROUGH_WIDTH
from srm_lightning.solvers.decomposition.newton import compute_newton_prices, differentiate_in_total, optimise_rows
from srm_lightning.solvers.decomposition.response import ProjectedResponse
from srm_lightning.solvers.solution import WarmStart

# The stressed scenario, its sharing and the totals depend on one another. A few rounds are enough for a warm start.
FIXED_POINT_ROUNDS = 3


def find_linear_start(problem: Problem, totals: Tensor, solve_totals: Callable[[Tensor, Tensor], Tensor]) -> WarmStart:
    """Find a linear sharing rule, by fixed-point iteration on the problem's sketch.

    Each round computes the density that the current rule implies, and the mean scenario under that density. It then
    linearises the optimal sharing at that scenario, and solves for the totals under the new rule. The method needs to
    know nothing about the utility beyond U itself.

    Args:
        problem: The problem.
        totals: The totals to start from, with shape (G,).
        solve_totals: A function that takes proposals of cash on the sketch, (M, N), and initial totals, (G,), and
            returns the best totals for those proposals.

    Returns:
        The rule, with its totals and an estimate of kappa.

    Raises:
        UnboundedError: If the sharing of the stressed scenario diverges.
    """
    sharing = problem.sharing
    sketch = problem.sketch
    start = make_equalising_start(problem, totals)
    proposals = None
    for _ in range(FIXED_POINT_ROUNDS):
        start = add_stressed_scenario(problem, compute_newton_prices, start, ProjectedResponse(sketch, proposals))
        cash = sharing.project((start.base - start.row)[None], start.totals, problem.risk_tolerance)[0]
        base, slopes = _linearise_sharing(problem, start.row, cash)
        proposals = base + sharing.sum(sketch.pnl - start.row) @ slopes - sketch.pnl
        start = start._replace(base=base, slopes=slopes, totals=solve_totals(proposals, start.totals))
    return start


def make_equalising_start(problem: Problem, totals: Tensor, kappa: float = 0.0) -> WarmStart:
    """Return the warm start that equalises the positions in each group, at the given totals and kappa."""
    base = torch.zeros_like(problem.risk_tolerance)
    slopes = torch.zeros_like(problem.sharing.membership.T)
    return WarmStart(problem.mean, base, slopes, totals, kappa)


def add_stressed_scenario(
    problem: Problem, pricing: Pricing, start: WarmStart, response: ProjectedResponse
) -> WarmStart:
    """Update a warm start with the typical stressed scenario E[theta X] and with kappa.

    Args:
        problem: The problem.
        pricing: The function that gives the marginal prices.
        start: The warm start, whose totals are used.
        response: The rule that shares those totals. The prices of its cash imply the density theta and kappa.

    Returns:
        A copy of the warm start with a new `row` and `kappa`.
    """
    smoothed_problem = problem.smoothed(ROUGH_WIDTH)
    cash = response.cash(smoothed_problem, start.totals)
    tail_sample, rows, _ = select_tail_rows(smoothed_problem, response.sample, cash)
    prices = compute_prices(pricing, smoothed_problem, tail_sample, cash[rows])
    density, kappa = factor_prices_or_raise(smoothed_problem, tail_sample, prices, start.totals)
    stressed_pnl = tail_sample.expect(problem.sharing.to_members(density) * tail_sample.pnl)
    return start._replace(row=stressed_pnl, kappa=kappa)


def estimate_moves_below_floor(problem: Problem, gradient: Tensor) -> Tensor:
    """Estimate how far each member's cash would fall if the floor did not hold it.

    Under an exponential utility, the move risk_tolerance_n log(gradient_n / price) raises a member's marginal utility
    to its group's price. The move is zero for the free members and negative for the others, so the projection undoes
    it. A proposal that includes the move therefore also says how far each member is from leaving the floor.

    Args:
        problem: The problem.
        gradient: The marginal utilities dU/dz at an optimal sharing, with shape (M, N).

    Returns:
        The moves, with shape (M, N).
    """
    price = problem.sharing.to_members(problem.sharing.group_maximum(gradient))
    return problem.risk_tolerance * (gradient / price).log().nan_to_num(0, 0, 0)


def _linearise_sharing(problem: Problem, scenario: Tensor, cash: Tensor) -> tuple[Tensor, Tensor]:
    """Find the optimal positions in one scenario, and their derivatives in the group sums of its P&L.

    With a floor, the optimum depends on more than the group sums, and the slopes are set to zero.

    Args:
        problem: The problem.
        scenario: The scenario's P&L, with shape (N,).
        cash: The starting point, with shape (1, N). Its group sums fix the totals.

    Returns:
        `WarmStart.base`, with shape (N,), and `WarmStart.slopes`, with shape (G, N).

    Raises:
        UnboundedError: If the sharing diverges.
    """
    sharing = problem.sharing
    cash, has_diverged = optimise_rows(problem, scenario[None], cash)
    if has_diverged.any():
        raise UnboundedError
    positions = scenario + cash
    expansion = problem.expand(positions)
    if sharing.floor is not None:
        base = positions + estimate_moves_below_floor(problem, expansion.gradient)
        return base[0], torch.zeros_like(sharing.membership.T)
    moves = [differentiate_in_total(expansion.curvature, sharing, None, group).move for group in range(sharing.count)]
    projection_slopes = sharing.normalise_within_groups(problem.risk_tolerance) * sharing.membership.T
    return positions[0], torch.cat(moves) - projection_slopes
