"""Damped Newton for the problem that each scenario solves on its own, in one of two forms:

    at fixed totals c:  maximise U(x + y) over y >= floor, where y sums to c_g in each group g
    at fixed prices p:  maximise U(x + y) - sum_n p_g(n) y_n over y >= floor

The first is the best sharing of the totals, and the second the certificate's inner problem. All the rows are solved
at once. Cash, positions, gradients and moves are (M, N), and prices (M, G). H is minus the Hessian of U.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError, UnboundedError
from srm_lightning.problem.curvature import Curvature
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sharing import Sharing
from srm_lightning.problem.utility import Expansion

# A row that hasn't converged by now is returned as it stands.
MAX_STEPS = 200
# After this many rounds of the active-set method institutions may only join the floor, which ends any cycle.
EXCHANGE_ROUNDS = 12
# A GPU waits for each test of whether the rounds are over, and a spare round changes nothing. So it tests less often.
ROUNDS_A_TEST = 4
# Cash that has moved this many times its natural size is taken to diverge: the problem is unbounded.
RUNAWAY = 1e8
# A change in the gradient under this share of it is treated as rounding.
GRADIENT_ROUNDING = 1e-13
# Convergence is quadratic, so a step is a row's last when it changes the gradient by less than the first share, and
# moves no cash by more than the second share of a unit or a standard deviation, whichever is less.
LAST_GRADIENT_CHANGE = 1e-6
LAST_MOVE = 1e-5
# Where H is nearly singular a step is huge. It is cut to this many units, plus the row's largest position in units.
MAX_MOVE = 10
# Cash that ends within this share of its move from the floor has missed it by rounding, and is put on it.
FLOOR_ROUNDING = 1e-15

# The line search asks for this share of the predicted decrease: the usual constant in Armijo's rule.
SUFFICIENT_DECREASE = 1e-4
# A step that fails is shortened by this factor, at most so many times: 0.4^40 is 1e-16, float64's precision.
BACKTRACK = 0.4
MAX_BACKTRACKS = 40
# The rounding in a computed deficit, relative to the terms that make it up: about fifty times float64's precision.
DEFICIT_ROUNDING = 1e-14

# Far from the optimum a linearised price can be negative, which no density may be. It is kept above this share of the
# group's mean marginal utility.
LEAST_PRICE = 1e-6


class Step(NamedTuple):
    """A Newton step, in each scenario.

    Attributes:
        move: The change in the cash, (M, N).
        prices: The multipliers of the group totals, (M, G). A single zero if the totals are not fixed.
        free: Who ends off the floor, (M, N). None if there is no floor.
    """

    move: Tensor
    prices: Tensor
    free: Tensor | None


def _maximise_model(
    curvature: Curvature, gradient: Tensor, sharing: Sharing | None, free: Tensor | None, forced: Tensor | None
) -> Step:
    """Maximise gradient' d - d' H d / 2 over the move d: a quadratic programme with equality constraints.

    d equals the `forced` move (zero if None) for those who are not `free`. With `sharing`, it also has that move's
    group sums. Their multipliers are the model's gradient at d, gradient - H d, which a group's free members share.
    """
    move = curvature.solve(gradient if forced is None else gradient - curvature.times(forced), free, sharing)
    if forced is not None:
        move += forced
    if sharing is None:
        return Step(move, gradient.new_zeros(1), free)
    shares = sharing.shares(curvature.inverse_diagonal(free))
    return Step(move, sharing.sum(shares * (gradient - curvature.times(move))), free)


def shift_total(curvature: Curvature, sharing: Sharing, free: Tensor | None, group: int) -> Step:
    """The derivatives of each scenario's optimal cash, (M, N), and prices, (M, G), in the total of one `group`.

    By implicit differentiation, the first minimises d' H d among moves that sum to 1 in that group and 0 in the rest.
    """
    forced = sharing.shares(curvature.inverse_diagonal(free)) * sharing.membership[:, group]
    return _maximise_model(curvature, torch.zeros_like(forced), sharing, free, forced)


def newton_step(problem: Problem, local: Expansion, cash: Tensor, prices: Tensor | None = None) -> Step:
    """Maximise the quadratic model g' d - d' H d / 2 over moves d with cash + d >= floor.

    Without `prices`, g is the gradient of U and d sums to zero in each group. With them, g is that gradient less the
    prices, and the sums may change.

    The floor is met by a primal-dual active-set method. Each round solves the model with some institutions pinned to
    the floor, pins those who end below it, and releases those whose multiplier has the wrong sign.
    """
    sharing, curvature = problem.sharing, local.curvature
    fixed_totals = sharing if prices is None else None
    gradient = local.gradient if prices is None else local.gradient - sharing.to_members(prices)
    if sharing.floor is None:
        return _maximise_model(curvature, gradient, fixed_totals, None, None)
    above_floor = cash - sharing.floor
    free = above_floor > 0
    if prices is None:  # a group needs a free member to keep its total
        free = sharing.keep_one_free(free, torch.ones_like(free))
    rounds = 0
    while True:
        forced = torch.where(free, 0, -above_floor)
        if prices is None:
            forced = sharing.balance(forced, sharing.shares(curvature.inverse_diagonal(free)))
        step = _maximise_model(curvature, gradient, fixed_totals, free, forced)
        next_free = free & (above_floor + step.move > 0)
        if rounds < EXCHANGE_ROUNDS:
            # Minus the floor's multiplier: positive for an institution that values cash above its price.
            residual = (
                gradient - curvature.times(step.move) - (sharing.to_members(step.prices) if prices is None else 0)
            )
            next_free |= ~free & (residual > GRADIENT_ROUNDING * local.gradient)
        if prices is None:
            next_free = sharing.keep_one_free(next_free, free)
        if (cash.device.type == "cpu" or (rounds + 1) % ROUNDS_A_TEST == 0) and torch.equal(next_free, free):
            return step
        free, rounds = next_free, rounds + 1


def optimise_rows(
    problem: Problem,
    pnl: Tensor,
    cash: Tensor,
    prices: Tensor | None = None,
    negligible: float = 0.0,
    steps: int = MAX_STEPS,
) -> tuple[Tensor, Tensor]:
    """Each scenario's optimal cash, (M, N), and which rows diverge, (M,), by Newton's method with a line search.

    It starts from `cash`. Without `prices` it maximises U at the group totals of `cash`; with them, U less the
    cash's price. Gradients are measured as sum_n |gradient_n| units_n, and a row is left alone once its gradient would
    change by less than `negligible` in that measure. Rows leave the batch as they finish.
    """
    units, floor = problem.risk_tolerance, problem.sharing.floor
    move_tolerance = LAST_MOVE * units.minimum(problem.std)
    best, rows = cash.clone(), torch.arange(len(pnl), device=pnl.device)
    limit = RUNAWAY * (1 + ((pnl.abs() + cash.abs() + problem.std) / units).amax(1))
    runaway = torch.zeros_like(rows, dtype=torch.bool)
    for _ in range(steps):
        positions = pnl + cash
        local = problem.expand(positions)
        move = newton_step(problem, local, cash, prices).move
        gradient_norm = local.gradient @ units
        gradient_change = local.curvature.times(move).abs_() @ units
        last = (gradient_change <= LAST_GRADIENT_CHANGE * gradient_norm) & ((move.abs() / move_tolerance).amax(1) <= 1)
        stationary = ~(gradient_change > GRADIENT_ROUNDING * gradient_norm + negligible)  # a NaN also stops its row
        largest_position = (positions.abs() / units).amax(1)
        move = torch.where(stationary[:, None], 0, move)
        length = ((MAX_MOVE + largest_position) / (move.abs() / units).amax(1)).clamp_max(1)
        length = _line_search(problem, local, positions, move, prices, length)
        cash = torch.where(length[:, None] > 0, torch.addcmul(cash, length[:, None], move), cash)
        if floor is not None:
            cash = torch.where(cash - floor > FLOOR_ROUNDING * move.abs(), cash, floor)
        best[rows], runaway[rows] = cash, largest_position > limit
        unfinished = (~(last | stationary | (length == 0) | (largest_position > limit))).nonzero()[:, 0]
        if not len(unfinished):
            break
        if len(unfinished) < len(rows):
            rows, pnl, cash, limit = rows[unfinished], pnl[unfinished], cash[unfinished], limit[unfinished]
            prices = None if prices is None else prices[unfinished]
    return best, runaway


def _line_search(
    problem: Problem, local: Expansion, positions: Tensor, move: Tensor, prices: Tensor | None, length: Tensor
) -> Tensor:
    """Each row's step length t, (M,), by backtracking from `length` under Armijo's rule; zero if none passes.

    With d the move, and `cost` its price (zero at fixed totals), t passes when, up to rounding,

        deficit(z + t d) + t cost <= deficit(z) - SUFFICIENT_DECREASE t (gradient' d - cost).
    """
    utility = problem.utility
    cost = torch.zeros_like(length) if prices is None else (prices * problem.sharing.sum(move)).sum(1)
    required_rate = cost + SUFFICIENT_DECREASE * ((local.gradient * move).sum(1) - cost)
    magnitude = local.deficit.abs() + (local.gradient * (positions.abs() + problem.risk_tolerance)).sum(1)
    if not utility.is_built_in:  # its deficit is computed as sup U - U, which has the rounding of sup U
        magnitude = magnitude + abs(utility.deficit_origin)
    allowed = local.deficit + DEFICIT_ROUNDING * magnitude
    rows: Tensor | slice = slice(None)
    for _ in range(MAX_BACKTRACKS):
        deficit = problem.deficit(torch.addcmul(positions[rows], length[rows, None], move[rows]))
        failed = (~(deficit + length[rows] * required_rate[rows] <= allowed[rows])).nonzero()[:, 0]
        if not len(failed):
            return length
        rows = failed if isinstance(rows, slice) else rows[failed]
        length[rows] *= BACKTRACK
    length[rows] = 0
    return length


def marginal_prices(problem: Problem, pnl: Tensor, cash: Tensor) -> Tensor:
    """The utility of one more unit of each group's total in each scenario, (M, G).

    At the optimal sharing that is dU/dz_n for any free member n. `cash`, (M, N), need only be near it: these are the
    multipliers of a Newton step from there, so their error is of second order in its error.
    """
    sharing = problem.sharing
    local = problem.expand(pnl + cash)
    mean_gradient = sharing.sum(sharing.shares(problem.risk_tolerance) * local.gradient)
    return newton_step(problem, local, cash).prices.fmax(LEAST_PRICE * mean_gradient)


def runaway_error(problem: Problem) -> Exception:
    """What it means that the totals grew beyond `RUNAWAY`. No built-in utility makes a problem unbounded."""
    if not problem.utility.is_built_in:
        return UnboundedError()
    return NumericalError(
        "The search for the totals didn't settle: the utility is far too steep for P&L in these units. Restate the "
        "P&L in larger units, such as millions."
    )
