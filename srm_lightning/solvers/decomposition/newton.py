"""The inner search: a damped Newton method for the problem that each scenario solves on its own.

For a scenario with the P&L x, the problem takes one of two forms:

    at fixed totals c:  maximise U(x + y) over y >= floor, where y sums to c_g in each group g
    at fixed prices p:  maximise U(x + y) - sum_n p_g(n) y_n over y >= floor

The first form gives the best sharing of the totals. The second is the inner problem of the certificate. All the
scenarios are solved at once, with one row per scenario. Cash, positions, gradients and moves have shape (M, N), and
prices have shape (M, G). H is minus the Hessian of U.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError, UnboundedError
from srm_lightning.problem.curvature import Curvature
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sharing import Sharing
from srm_lightning.problem.utility import Expansion

# A row that has not converged after this many steps is returned as it stands.
MAX_NEWTON_STEPS = 200
# Cash that has grown to this many times its natural size is taken to diverge, which means an unbounded problem.
DIVERGENCE_FACTOR = 1e8
# A change in the gradient that is under this fraction of the gradient is treated as rounding error.
GRADIENT_ROUNDING = 1e-13
# Convergence is quadratic, so a small step can be a row's last. It must change the gradient by less than this fraction.
LAST_STEP_GRADIENT_CHANGE = 1e-6
# It must also move no member's cash by more than this fraction of its risk tolerance or of its standard deviation.
LAST_STEP_MOVE = 1e-5
# Where H is nearly singular, a step is huge. It is shortened to this many risk tolerances plus the row's largest
# position, which is measured in risk tolerances too.
MAX_MOVE = 10
# Cash that ends within this fraction of its move from the floor has missed the floor by rounding, and is put on it.
CASH_SNAP_FRACTION = 1e-15

# After this many rounds of the active-set method, members may join the floor but not leave it. That ends any cycle.
MAX_RELEASE_ROUNDS = 12
# A GPU has to wait for each test of whether the active set has settled, and a spare round changes nothing. So it runs
# this many rounds between tests.
GPU_ROUNDS_PER_TEST = 4

# The line search requires this fraction of the predicted decrease. It is the usual constant in Armijo's rule.
SUFFICIENT_DECREASE = 1e-4
# A step that fails is shortened by this factor, at most so many times: 0.4^40 is 1e-16, the precision of float64.
BACKTRACK_FACTOR = 0.4
MAX_BACKTRACKS = 40
# The rounding error in a computed deficit, relative to the terms that make it up. It is about fifty times the
# precision of float64.
DEFICIT_ROUNDING = 1e-14

# Far from the optimum a linearised price can be negative, but a density must not be. So a price is kept above this
# fraction of its group's mean marginal utility.
MIN_PRICE_FRACTION = 1e-6
# A number near the smallest positive float64. It replaces a zero that would be divided by, or have its logarithm taken.
TINY = 1e-300


class NewtonStep(NamedTuple):
    """A Newton step in each scenario.

    Attributes:
        move: The change in the cash, with shape (M, N).
        prices: The multipliers of the group totals, with shape (M, G), or a single zero if the totals are not fixed.
        free: A mask of the members that end above the floor, with shape (M, N), or None if there is no floor.
    """

    move: Tensor
    prices: Tensor
    free: Tensor | None


def optimise_rows(
    problem: Problem,
    pnl: Tensor,
    cash: Tensor,
    prices: Tensor | None = None,
    gradient_tolerance: float = 0.0,
    steps: int = MAX_NEWTON_STEPS,
) -> tuple[Tensor, Tensor]:
    """Find the optimal cash in each scenario, by Newton's method with a backtracking line search.

    Without prices, this maximises U at the group totals of `cash`. With prices, it maximises U less the cost of the
    cash. Each row is dropped from the batch as soon as it finishes.

    Args:
        problem: The problem, which supplies U, the groups and the floor.
        pnl: The P&L, with shape (M, N).
        cash: The starting point, with shape (M, N). It is not changed.
        prices: The price of cash in each group, with shape (M, G), or None to keep the totals fixed.
        gradient_tolerance: A row stops when a step would change its gradient by less than this. The size of a
            gradient is measured as sum_n |gradient_n| risk_tolerance_n.
        steps: The largest number of Newton steps to take.

    Returns:
        The optimal cash, with shape (M, N), and a mask of the rows that diverged, with shape (M,).
    """
    risk_tolerance = problem.risk_tolerance
    floor = problem.sharing.floor
    move_tolerance = LAST_STEP_MOVE * risk_tolerance.minimum(problem.std)
    best_cash = cash.clone()
    rows = torch.arange(len(pnl), device=pnl.device)  # The original indices of the rows that are still in the batch.
    position_limit = DIVERGENCE_FACTOR * (1 + ((pnl.abs() + cash.abs() + problem.std) / risk_tolerance).amax(1))
    has_diverged = torch.zeros_like(rows, dtype=torch.bool)

    for _ in range(steps):
        positions = pnl + cash
        expansion = problem.expand(positions)
        move = compute_newton_step(problem, expansion, cash, prices).move

        # Test for convergence.
        gradient_norm = expansion.gradient @ risk_tolerance
        gradient_change = expansion.curvature.multiply(move).abs_() @ risk_tolerance
        is_small_change = gradient_change <= LAST_STEP_GRADIENT_CHANGE * gradient_norm
        is_small_move = (move.abs() / move_tolerance).amax(1) <= 1
        is_last_step = is_small_change & is_small_move
        # The test is negated so that a NaN also stops its row.
        is_stationary = ~(gradient_change > GRADIENT_ROUNDING * gradient_norm + gradient_tolerance)

        # Take the step.
        largest_position = (positions.abs() / risk_tolerance).amax(1)
        move = torch.where(is_stationary[:, None], 0, move)
        length = ((MAX_MOVE + largest_position) / (move.abs() / risk_tolerance).amax(1)).clamp_max(1)
        length = _search_line(problem, expansion, positions, move, prices, length)
        cash = torch.where(length[:, None] > 0, torch.addcmul(cash, length[:, None], move), cash)
        if floor is not None:
            cash = torch.where(cash - floor > CASH_SNAP_FRACTION * move.abs(), cash, floor)
        is_diverging = largest_position > position_limit
        best_cash[rows] = cash
        has_diverged[rows] = is_diverging

        # Drop the rows that have finished.
        is_finished = is_last_step | is_stationary | (length == 0) | is_diverging
        unfinished = (~is_finished).nonzero()[:, 0]
        if not len(unfinished):
            break
        if len(unfinished) < len(rows):
            rows = rows[unfinished]
            pnl = pnl[unfinished]
            cash = cash[unfinished]
            position_limit = position_limit[unfinished]
            if prices is not None:
                prices = prices[unfinished]
    return best_cash, has_diverged


def compute_newton_step(
    problem: Problem, expansion: Expansion, cash: Tensor, prices: Tensor | None = None
) -> NewtonStep:
    """Compute the Newton step in each scenario, subject to the floor.

    The step d maximises the quadratic model g' d - d' H d / 2 subject to cash + d >= floor. Without prices, g is the
    gradient of U, and d sums to zero in each group. With prices, g is that gradient less the prices, and the group
    sums may change.

    The floor is handled by a primal-dual active-set method. Each round solves the model with some members pinned to
    the floor. It then pins those that end below the floor, and releases those whose multiplier has the wrong sign.

    Args:
        problem: The problem, which supplies the groups and the floor.
        expansion: The second-order expansion of U at the current positions.
        cash: The current cash, with shape (M, N).
        prices: The price of cash in each group, with shape (M, G), or None to keep the totals fixed.

    Returns:
        The step, with its multipliers and the members that it leaves above the floor.
    """
    sharing = problem.sharing
    curvature = expansion.curvature
    has_fixed_totals = prices is None
    fixed_groups = sharing if has_fixed_totals else None
    gradient = expansion.gradient
    if prices is not None:
        gradient = gradient - sharing.to_members(prices)
    if sharing.floor is None:
        return _maximise_quadratic_model(curvature, gradient, fixed_groups, None, None)

    slack = cash - sharing.floor
    free = slack > 0
    if has_fixed_totals:  # A group needs one free member in order to keep its total.
        free = sharing.keep_one_free(free, torch.ones_like(free))
    rounds = 0
    while True:
        forced_move = torch.where(free, 0, -slack)
        if has_fixed_totals:
            forced_move = sharing.subtract_group_sums(
                forced_move, sharing.normalise_within_groups(curvature.inverse_diagonal(free))
            )
        step = _maximise_quadratic_model(curvature, gradient, fixed_groups, free, forced_move)

        next_free = free & (slack + step.move > 0)
        if rounds < MAX_RELEASE_ROUNDS:
            # The residual is minus the floor's multiplier. It is positive if a member values cash above its price.
            residual = gradient - curvature.multiply(step.move)
            if has_fixed_totals:
                residual = residual - sharing.to_members(step.prices)
            next_free |= ~free & (residual > GRADIENT_ROUNDING * expansion.gradient)
        if has_fixed_totals:
            next_free = sharing.keep_one_free(next_free, free)

        rounds += 1
        is_test_due = cash.device.type == "cpu" or rounds % GPU_ROUNDS_PER_TEST == 0
        if is_test_due and torch.equal(next_free, free):
            return step
        free = next_free


def compute_newton_prices(problem: Problem, pnl: Tensor, cash: Tensor) -> Tensor:
    """Compute the prices in each scenario as the multipliers of a Newton step.

    A price is the utility of one more unit of a group's total. At the optimal sharing it equals dU/dz_n for any free
    member n. The cash need only be near that optimum, because the multipliers' error is of second order in its error.

    Args:
        problem: The problem, which supplies U, the groups and the floor.
        pnl: The P&L, with shape (M, N).
        cash: Cash that is near the optimal sharing, with shape (M, N).

    Returns:
        The prices, with shape (M, G).
    """
    sharing = problem.sharing
    expansion = problem.expand(pnl + cash)
    mean_gradient = sharing.sum(sharing.normalise_within_groups(problem.risk_tolerance) * expansion.gradient)
    prices = compute_newton_step(problem, expansion, cash).prices
    return prices.fmax(MIN_PRICE_FRACTION * mean_gradient)


def differentiate_in_total(curvature: Curvature, sharing: Sharing, free: Tensor | None, group: int) -> NewtonStep:
    """Differentiate each scenario's optimal cash and prices with respect to the total of one group.

    By implicit differentiation, the derivative d of the cash minimises d' H d among the moves that sum to one in that
    group and to zero in the others.

    Args:
        curvature: H at the optimal cash.
        sharing: The groups.
        free: A mask of the members above the floor, with shape (M, N), or None if there is no floor.
        group: The index of the group whose total changes.

    Returns:
        A step whose `move` is the derivative of the cash, with shape (M, N), and whose `prices` are the derivative of
        the prices, with shape (M, G).
    """
    forced_move = sharing.normalise_within_groups(curvature.inverse_diagonal(free)) * sharing.membership[:, group]
    return _maximise_quadratic_model(curvature, torch.zeros_like(forced_move), sharing, free, forced_move)


def make_divergence_error(problem: Problem) -> Exception:
    """Return the exception to raise when the totals grow beyond `DIVERGENCE_FACTOR` times their natural size.

    Only a user's utility can make a problem unbounded. With a built-in utility, the cause must be numerical.
    """
    if not problem.utility.is_built_in:
        return UnboundedError()
    return NumericalError(
        "The search for the totals didn't settle: the utility is far too steep for P&L in these units. Restate the "
        "P&L in larger units, such as millions."
    )


def _maximise_quadratic_model(
    curvature: Curvature, gradient: Tensor, sharing: Sharing | None, free: Tensor | None, forced_move: Tensor | None
) -> NewtonStep:
    """Maximise gradient' d - d' H d / 2 over the move d, subject to equality constraints.

    Args:
        curvature: H in each scenario.
        gradient: The model's linear term, with shape (M, N).
        sharing: If given, d must have the same group sums as `forced_move`.
        free: A mask with shape (M, N). Where it is false, d must equal `forced_move`. None leaves every member free.
        forced_move: A move that meets the constraints, with shape (M, N). None stands for zero.

    Returns:
        The best move. Its prices are the multipliers of the group sums. They equal the model's gradient at d,
        gradient - H d, which is the same for all the free members of a group.
    """
    if forced_move is None:
        move = curvature.solve(gradient, free, sharing)
    else:
        move = curvature.solve(gradient - curvature.multiply(forced_move), free, sharing)
        move += forced_move
    if sharing is None:
        return NewtonStep(move, gradient.new_zeros(1), free)
    fractions = sharing.normalise_within_groups(curvature.inverse_diagonal(free))
    prices = sharing.sum(fractions * (gradient - curvature.multiply(move)))
    return NewtonStep(move, prices, free)


def _search_line(
    problem: Problem, expansion: Expansion, positions: Tensor, move: Tensor, prices: Tensor | None, length: Tensor
) -> Tensor:
    """Find each row's step length, by backtracking under Armijo's rule.

    Let z be the positions, d the move, and `cost` the price of that move, which is zero at fixed totals. The length t
    passes if, up to rounding,

        deficit(z + t d) + t cost <= deficit(z) - SUFFICIENT_DECREASE t (gradient' d - cost).

    Args:
        problem: The problem, which supplies U and the groups.
        expansion: The second-order expansion of U at z.
        positions: z, with shape (M, N).
        move: d, with shape (M, N).
        prices: The price of cash in each group, with shape (M, G), or None if the totals are fixed.
        length: The first length to try in each row, with shape (M,). It is changed in place.

    Returns:
        The lengths, with shape (M,). A row in which no length passes gets zero.
    """
    utility = problem.utility
    cost = torch.zeros_like(length) if prices is None else (prices * problem.sharing.sum(move)).sum(1)
    required_slope = cost + SUFFICIENT_DECREASE * ((expansion.gradient * move).sum(1) - cost)
    magnitude = expansion.deficit.abs() + (expansion.gradient * (positions.abs() + problem.risk_tolerance)).sum(1)
    if not utility.is_built_in:  # Its deficit is computed as sup U - U, and so has the rounding error of sup U.
        magnitude = magnitude + abs(utility.deficit_origin)
    allowed_deficit = expansion.deficit + DEFICIT_ROUNDING * magnitude

    rows: Tensor | slice = slice(None)  # The rows that have not passed yet.
    for _ in range(MAX_BACKTRACKS):
        deficit = problem.deficit(torch.addcmul(positions[rows], length[rows, None], move[rows]))
        has_passed = deficit + length[rows] * required_slope[rows] <= allowed_deficit[rows]
        failed = (~has_passed).nonzero()[:, 0]
        if not len(failed):
            return length
        rows = failed if isinstance(rows, slice) else rows[failed]
        length[rows] *= BACKTRACK_FACTOR
    length[rows] = 0
    return length
