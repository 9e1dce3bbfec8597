"""Damped Newton for the problems that each scenario solves on its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.curvature import Curvature
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sharing import Sharing
from srm_lightning.problem.utility import Expansion

MAX_STEPS = 200
# After this many rounds institutions may only join the floor, which ends any cycle.
EXCHANGE_ROUNDS = 12
# Cash that has moved this many times its natural size is on its way to infinity.
RUNAWAY = 1e8


class Step(NamedTuple):
    """A Newton `move` (M, N), the multipliers of the group totals (M, G), and who ends off the floor."""

    move: Tensor
    prices: Tensor
    free: Tensor | None


def solve_model(
    curvature: Curvature, gain: Tensor, sharing: Sharing | None, free: Tensor | None, start: Tensor | None
) -> Step:
    """Maximise gain' move - move' H move / 2, where the move keeps `start`'s group sums and pinned parts."""
    move = curvature.solve(gain if start is None else gain - curvature.times(start), free, sharing)
    if start is not None:
        move += start
    if sharing is None:
        return Step(move, gain.new_zeros(1), free)
    shares = sharing.shares(curvature.compliance(free))
    return Step(move, sharing.sum(shares * (gain - curvature.times(move))), free)


def shift_total(curvature: Curvature, sharing: Sharing, free: Tensor | None, group: int) -> Step:
    """How each scenario's optimal cash and prices change with one more unit of a group's total."""
    start = sharing.shares(curvature.compliance(free)) * sharing.membership[:, group]
    return solve_model(curvature, torch.zeros_like(start), sharing, free, start)


def newton_step(problem: Problem, local: Expansion, cash: Tensor, prices: Tensor | None = None) -> Step:
    """The best move of the quadratic model above the floor: at fixed totals, or at fixed `prices`."""
    rule, curvature = problem.sharing, local.curvature
    sharing, gain = (rule, local.gradient) if prices is None else (None, local.gradient - rule.to_members(prices))
    if rule.floor is None:
        return solve_model(curvature, gain, sharing, None, None)
    room = cash - rule.floor
    free = room > 0
    if sharing is not None:
        free = rule.keep_one_free(free, torch.ones_like(free))
    rounds = 0
    while True:
        start = torch.where(free, 0, -room)
        if sharing is not None:
            start = rule.balance(start, rule.shares(curvature.compliance(free)))
        step = solve_model(curvature, gain, sharing, free, start)
        wanted = free & (room + step.move > 0)
        if rounds < EXCHANGE_ROUNDS:
            pull = gain - curvature.times(step.move) - (0 if sharing is None else rule.to_members(step.prices))
            wanted |= ~free & (pull > 1e-13 * local.gradient)
        if sharing is not None:
            wanted = rule.keep_one_free(wanted, free)
        if torch.equal(wanted, free):
            return step
        free, rounds = wanted, rounds + 1


def optimise_rows(
    problem: Problem, pnl: Tensor, cash: Tensor, prices: Tensor | None = None, negligible: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Each scenario's best cash, starting from `cash`, and which rows ran away towards infinity.

    Without `prices` it maximises U at the group totals of `cash`; with them, U less the cash's price. A row
    is left alone once its marginal utilities, in units, would change by less than `negligible`.
    """
    units, floor = problem.units, problem.sharing.floor
    fine = 1e-5 * units.minimum(problem.std)
    best, rows = cash.clone(), torch.arange(len(pnl), device=pnl.device)
    limit = RUNAWAY * (1 + ((pnl.abs() + cash.abs() + problem.std) / units).amax(1))
    runaway = torch.zeros_like(rows, dtype=torch.bool)
    for _ in range(MAX_STEPS):
        positions = pnl + cash
        local = problem.expand(positions)
        move = newton_step(problem, local, cash, prices).move
        size = local.gradient @ units
        change = local.curvature.times(move).abs_() @ units
        # Convergence is quadratic, so a row whose step is this small is exact once it has taken it.
        last = (change <= 1e-6 * size) & ((move.abs() / fine).amax(1) <= 1)
        idle = ~(change > 1e-13 * size + negligible)
        reach = (positions.abs() / units).amax(1)
        move = torch.where(idle[:, None], 0, move)
        length = ((10 + reach) / (move.abs() / units).amax(1)).clamp_max(1)
        length = _line_search(problem, local, positions, move, prices, length)
        cash = torch.where(length[:, None] > 0, torch.addcmul(cash, length[:, None], move), cash)
        if floor is not None:
            cash = torch.where(cash - floor > 1e-15 * move.abs(), cash, floor)
        best[rows], runaway[rows] = cash, reach > limit
        going = (~(last | idle | (length == 0) | (reach > limit))).nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(rows):
            rows, pnl, cash, limit = rows[going], pnl[going], cash[going], limit[going]
            prices = None if prices is None else prices[going]
    return best, runaway


def _line_search(
    problem: Problem, local: Expansion, positions: Tensor, move: Tensor, prices: Tensor | None, length: Tensor
) -> Tensor:
    """Shorten each row's step until it gains enough (Armijo's rule); zero where nothing does."""
    cost = torch.zeros_like(length) if prices is None else (prices * problem.sharing.sum(move)).sum(1)
    slope = cost + 1e-4 * ((local.gradient * move).sum(1) - cost)
    size = local.deficit.abs() + (local.gradient * (positions.abs() + problem.units)).sum(1)
    allowed = local.deficit + 1e-14 * (size if problem.utility.proven else size + abs(problem.utility.deficit_origin))
    rows: Tensor | slice = slice(None)
    for _ in range(40):
        loss = problem.deficit(torch.addcmul(positions[rows], length[rows, None], move[rows]))
        failed = (~(loss + length[rows] * slope[rows] <= allowed[rows])).nonzero()[:, 0]
        if not len(failed):
            return length
        rows = failed if isinstance(rows, slice) else rows[failed]
        length[rows] *= 0.4
    length[rows] = 0
    return length


def marginal_prices(problem: Problem, pnl: Tensor, cash: Tensor) -> Tensor:
    """What one more unit of each group's total is worth in each scenario, (M, G).

    These are the multipliers of a Newton step from `cash`, so their error is second order in its error.
    """
    sharing = problem.sharing
    if problem.levelling_is_optimal:  # members off the floor agree already, and those on it value cash less
        return sharing.largest(problem.utility.gradient(pnl + cash))
    local = problem.expand(pnl + cash)
    average = sharing.sum(sharing.shares(problem.units) * local.gradient)
    # Far from the optimum the linearised multiplier can be negative, which no density may be.
    return newton_step(problem, local, cash).prices.fmax(1e-6 * average)
