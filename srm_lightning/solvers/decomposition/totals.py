"""The outer search: the cheapest group totals that make the system acceptable, for a smooth utility.

With D the expected deficit, the problem is

    minimise sum_g c_g over c >= lowest totals, subject to D(c) <= max_deficit,

where the totals c have shape (G,). The search alternates between two kinds of step. `find_root` changes the sum of
the totals until the constraint holds with equality. `compute_transfer` moves cash between the groups at a fixed sum.
"""

import copy
import math

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.solvers.decomposition.newton import DIVERGENCE_FACTOR, make_divergence_error
from srm_lightning.solvers.decomposition.response import DeficitOracle, EvaluatedPoint, Response
from srm_lightning.solvers.decomposition.split import (
    Transfer,
    clamp_gradient,
    compute_transfer,
    find_balanced_direction,
    is_unbalanced,
)

# By default, the groups' log marginal utilities may differ by this much at the end.
DEFAULT_PRECISION = 1e-11
# At a finer precision than this, the last root is solved to rounding. Otherwise it is solved to precision * scale.
FINE_PRECISION = 1e-8
# Totals that are only a starting point are solved to no more than this precision.
ROUGH_PRECISION = 1e-3
# After this many transfers the split is left as it is. The totals are still made acceptable, and so an upper bound.
MAX_TRANSFERS = 300
# A root in the middle of the search will move again. So it is solved only to this fraction of the transfer before it
# or, at the start, of the summed risk tolerances.
INTERIM_ROOT_FRACTION = 0.1
# A first guess whose deficit is this many times the acceptable one is taken to be overflowing.
HUGE_DEFICIT_FACTOR = 1e30
# Totals are too far from the optimum to start from if the tail's deficit is this many times the acceptable one.
FAR_DEFICIT_FACTOR = 10

# The damping starts so small that the step is Newton's, but large enough that a singular Jacobian can be solved.
MIN_DAMPING = 1e-12
# The damping rises by this factor until a transfer is usable, and falls by it after a transfer that succeeds.
DAMPING_FACTOR = 8
# The damping rises by at least this factor after a transfer that fails.
FAILURE_DAMPING_FACTOR = 4
# The quadratic model is trusted for this many risk tolerances, plus twice the distance travelled so far. The second
# term lets the search reach a distant optimum quickly.
TRUST_RADIUS = 10
# A negligible transfer at a larger imbalance than this is blocked, and has not converged. It is damped further, up to
# the limit that follows.
BLOCKED_IMBALANCE = 1e-6
MAX_DAMPING = 1e8
# A total that ends within this fraction of its step from the floor has missed the floor by rounding, and is put on it.
TOTAL_SNAP_FRACTION = 1e-14
# A difference between two deficits is unreliable up to this multiple of the rounding error in one of them. That is
# twice what their two errors could add up to.
UNRELIABLE_DECREASE_FACTOR = 4
# Rounding may put the precision out of reach, so the search ends after this many stalls. A stall is either a last root
# that moved the totals again, or a transfer at less than the following imbalance whose effect is lost in rounding.
MAX_STALLS = 8
STALL_IMBALANCE = 1e-7
# A search that ends with the log marginal utilities this far apart has failed. Rounding alone cannot explain it.
FAILURE_IMBALANCE = 1.0

# A root search that has not ended after this many steps is taken to have no root.
MAX_ROOT_STEPS = 300
# Where U is nearly flat, Newton's step is huge, so steps are limited until the root is bracketed. The first limit is
# this multiple of the summed risk tolerances.
FIRST_STEP_LIMIT = 10
# The limit then grows to this multiple of the longest step so far, so that a distant root is soon reached.
STEP_LIMIT_GROWTH = 8


def guess_totals(problem: Problem, response: Response) -> Tensor:
    """Guess totals from which the search can start, with shape (G,).

    The guess is std(S_g) - E[S_g], where S_g is the P&L of group g, or the group's floor if that is higher. The deficit
    of an exponential utility can be huge there. Unless `replace_distant_start` applies, the guess is then the totals
    that cover every loss in every scenario.
    """
    sharing = problem.sharing
    sample = response.sample
    totals = (problem.group_std - sharing.sum(problem.mean)).maximum(sharing.lowest_totals)
    totals = replace_distant_start(problem, response, totals)
    deficit = response.evaluate(problem, totals).deficit
    if abs(deficit) < HUGE_DEFICIT_FACTOR * (1 + abs(problem.max_deficit)):
        return totals
    covering_cash = -sample.pnl if sharing.floor is None else sharing.floor.maximum(-sample.pnl)
    return sample.maximum(sharing.sum(covering_cash))


def replace_distant_start(problem: Problem, response: Response, totals: Tensor) -> Tensor:
    """Return better totals to start from if the tail's deficit at these is far too large, and otherwise these.

    Under an exponential utility, rare large losses can make the deficit millions of times too large. The smoothing of
    the tail's edge is then negligible, and a group whose losses lie outside the tail seems to have no use for cash, so
    Newton's method zigzags. The problem without a level has neither difficulty. Its optimal totals are raised in
    proportion to the risk tolerances until the tail is acceptable.

    Args:
        problem: A problem whose utility is smooth or smoothed, and whose tail's edge is not smoothed.
        response: The rule that shares the totals.
        totals: The starting point, with shape (G,).
    """
    if not problem.level or problem.sharing.count == 1 or math.isinf(problem.utility.supremum):
        return totals
    if response.evaluate(problem, totals).deficit <= FAR_DEFICIT_FACTOR * problem.max_deficit:
        return totals
    without_level = copy.copy(problem)
    without_level.level = 0.0
    totals = solve_totals(without_level, response, guess_totals(without_level, response), ROUGH_PRECISION).totals
    point = response.evaluate(problem, totals)
    # Without a Hessian, the root search moves every group in proportion to its risk tolerance.
    return find_root(problem, response, point._replace(hessian=torch.zeros_like(point.hessian))).totals


def solve_totals(
    problem: Problem, response: DeficitOracle, initial_totals: Tensor, precision: float = DEFAULT_PRECISION
) -> EvaluatedPoint:
    """Find the cheapest acceptable totals, by running `refine_totals` from the initial ones.

    Args:
        problem: A smooth problem, or a smoothed copy of a kinked one.
        response: The rule that evaluates the expected deficit.
        initial_totals: The starting point, with shape (G,).
        precision: How far the groups' log marginal utilities may differ at the end.

    Returns:
        The optimal totals, at which E[U] = B, with the deficit and its derivatives there.
    """
    return refine_totals(problem, response, response.evaluate(problem, initial_totals), precision)


def refine_totals(
    problem: Problem, response: DeficitOracle, point: EvaluatedPoint, precision: float = DEFAULT_PRECISION
) -> EvaluatedPoint:
    """Find the cheapest acceptable totals, starting from a point that has already been evaluated.

    This is Newton's method with Levenberg-Marquardt damping. Each step transfers cash between the groups at a fixed
    sum. If the transfer lowers the deficit, it is kept, the damping falls, and a root search brings E[U] back towards
    B. Otherwise the damping rises. A problem with one group needs only the root search.

    Args:
        problem: A smooth problem, or a smoothed copy of a kinked one.
        response: The rule that evaluates the expected deficit.
        point: The starting point.
        precision: How far the groups' log marginal utilities may differ at the end.

    Returns:
        The optimal totals, at which E[U] = B, with the deficit and its derivatives there.

    Raises:
        UnboundedError: If the totals diverge under a user's utility.
        NumericalError: If they diverge under a built-in utility, or if no amount of cash is acceptable.
    """
    if problem.sharing.count == 1:
        return find_root(problem, response, point)
    risk_tolerance = problem.group_risk_tolerance
    root_tolerance = INTERIM_ROOT_FRACTION * float(risk_tolerance.sum())
    point = find_root(problem, response, point, root_tolerance, stop_if_unbalanced=True)
    origin = point.totals
    max_distance = DIVERGENCE_FACTOR * float((risk_tolerance + problem.group_std + origin.abs()).sum())
    damping = MIN_DAMPING
    stalls = 0

    for _ in range(MAX_TRANSFERS):
        distance = (point.totals - origin).abs()
        if distance.sum() > max_distance:
            raise make_divergence_error(problem)
        trust_radius = TRUST_RADIUS * risk_tolerance + 2 * distance
        transfer, damping = _find_usable_transfer(problem, point, damping, trust_radius)

        is_stalled = stalls > MAX_STALLS
        if transfer.imbalance <= precision or transfer.is_negligible or is_stalled:
            # The split is finished. If the last root moves the totals, however, the split must be checked again.
            root_tolerance = 0 if precision < FINE_PRECISION else precision * problem.scale
            can_rebalance = not (is_stalled or is_unbalanced(problem, point))
            root = find_root(problem, response, point, root_tolerance, stop_if_unbalanced=can_rebalance)
            if root is point or is_stalled:
                return root
            point = root
            stalls += 1
            continue

        trial = response.evaluate(problem, _apply_transfer(problem, point.totals, transfer))
        decrease = point.deficit - trial.deficit
        if abs(decrease) <= UNRELIABLE_DECREASE_FACTOR * point.rounding:
            decrease = _integrate_decrease(point, trial, transfer)
            if transfer.imbalance < STALL_IMBALANCE:
                stalls += 1
        if decrease > 0:
            damping = max(damping / DAMPING_FACTOR, MIN_DAMPING)
            root_tolerance = INTERIM_ROOT_FRACTION * float(transfer.step.abs().sum())
            point = find_root(problem, response, trial, root_tolerance, stop_if_unbalanced=True)
        else:
            damping = FAILURE_DAMPING_FACTOR * damping + _measure_curvature(problem, point, transfer.step)
    return find_root(problem, response, point)


def find_root(
    problem: Problem,
    response: DeficitOracle,
    point: EvaluatedPoint,
    tolerance: float = 0.0,
    stop_if_unbalanced: bool = False,
) -> EvaluatedPoint:
    """Raise or lower the totals until E[U] = B, by Newton's method safeguarded with bisection.

    Let c be the starting totals and d the direction from `find_balanced_direction`, both with shape (G,). This solves

        D(max(c + shift d, lowest totals)) = max_deficit

    for the scalar `shift`. The search stops when Newton's step is within the tolerance, or when D is acceptable and
    within rounding error of the root.

    There is no root if the floor alone is acceptable, and the search then ends on the floor. That can happen on a
    subset of the rows, such as the candidates for the tail, even if the whole sample needs cash.

    Args:
        problem: The problem, or a smoothed copy of it.
        response: The rule that evaluates the expected deficit D.
        point: The starting point.
        tolerance: The size of Newton step, in money, at which the search stops.
        stop_if_unbalanced: Whether to stop if the groups become unbalanced before any acceptable point is known. The
            caller can then split the cash again. Continuing along d could give any amount of cash to groups that have
            no use for it.

    Returns:
        The point at which the search stopped. If `point` already passes the tests, it is that same object.

    Raises:
        NumericalError: If there is no root within `MAX_ROOT_STEPS` steps.
    """
    origin = point.totals
    lowest_totals = problem.sharing.lowest_totals
    direction = find_balanced_direction(problem, point)
    unacceptable_shift = -math.inf  # This shift and the next one bracket the root.
    acceptable_shift = math.inf
    shift = 0.0
    last_step = math.inf
    step_limit = FIRST_STEP_LIMIT * float(problem.group_risk_tolerance.sum())

    def evaluate_shift(amount: float) -> EvaluatedPoint:
        return response.evaluate(problem, (origin + amount * direction).maximum(lowest_totals))

    for _ in range(MAX_ROOT_STEPS):
        excess = point.deficit - problem.max_deficit
        is_acceptable = excess <= 0
        # The groups on their floor do not move, unless cash is being added beyond the origin.
        is_adding_cash = excess > 0 and shift >= 0
        active_direction = direction if is_adding_cash else direction * (point.totals > lowest_totals)
        # Aim at the middle of the window that ends the search, so that rounding cannot leave the totals unacceptable.
        target = problem.max_deficit - point.rounding
        if math.isfinite(problem.utility.supremum):  # The rounding error of a huge deficit can exceed the whole limit.
            target = max(target, problem.max_deficit / 2)
        step = _estimate_cash_needed(problem, point.deficit, float(point.gradient @ active_direction), target)

        is_within_rounding = -math.inf < -2 * point.rounding <= excess <= 0
        if abs(step) <= tolerance or is_within_rounding:
            return point
        if is_acceptable and not active_direction.any():  # The floor alone is acceptable.
            return point
        if stop_if_unbalanced and math.isinf(acceptable_shift) and is_unbalanced(problem, point):
            return point

        if is_acceptable:
            acceptable_shift = shift
        else:
            unacceptable_shift = shift
        # Newton's method is slow if it is no faster than bisection. The test is negated so that a NaN is slow too.
        is_slow = not abs(step) <= abs(last_step) / 2
        if math.isinf(unacceptable_shift) or math.isinf(acceptable_shift):
            length = _choose_bracketing_length(step, last_step, step_limit, is_slow)
            step = -length if is_acceptable else length
            step_limit = max(step_limit, STEP_LIMIT_GROWTH * abs(step))
        elif is_slow or not unacceptable_shift < shift + step < acceptable_shift:
            step = (unacceptable_shift + acceptable_shift) / 2 - shift
            if not unacceptable_shift < shift + step < acceptable_shift:  # The bracket's ends are neighbouring floats.
                return evaluate_shift(acceptable_shift)
        shift = shift + step
        last_step = step
        point = evaluate_shift(shift)
    raise NumericalError(
        "The solver found no amount of cash at which the expected utility equals the threshold. The threshold may be "
        "out of the utility's reach, or the utility may be far too steep for P&L in these units."
    )


def has_stalled(problem: Problem, point: EvaluatedPoint) -> bool:
    """Return whether a search ended far from the optimum, as it can if most groups have no marginal utility."""
    return compute_transfer(problem, point, MIN_DAMPING).imbalance > FAILURE_IMBALANCE


def _find_usable_transfer(
    problem: Problem, point: EvaluatedPoint, damping: float, trust_radius: Tensor
) -> tuple[Transfer, float]:
    """Raise the damping until the transfer is within the trust radius and is not blocked.

    An undamped transfer can go too far. It can also be blocked: it goes nowhere, because it pins to the floor a group
    that needs cash.

    Args:
        problem: The problem, or a smoothed copy of it.
        point: The current point.
        damping: The first damping to try.
        trust_radius: How far each group's total may move, with shape (G,).

    Returns:
        The transfer, and the damping that gave it.
    """
    while True:
        transfer = compute_transfer(problem, point, damping)
        is_too_long = (transfer.step.abs() > trust_radius).any()
        is_blocked = transfer.is_negligible and transfer.imbalance > BLOCKED_IMBALANCE and damping < MAX_DAMPING
        if not (is_too_long or is_blocked):
            return transfer, damping
        damping *= DAMPING_FACTOR


def _apply_transfer(problem: Problem, totals: Tensor, transfer: Transfer) -> Tensor:
    """Return the totals after a transfer, with any that end within rounding error of the floor put on it."""
    lowest_totals = problem.sharing.lowest_totals
    new_totals = totals + transfer.step
    is_above_floor = new_totals - lowest_totals > TOTAL_SNAP_FRACTION * transfer.step.abs()
    return torch.where(is_above_floor, new_totals, lowest_totals)


def _integrate_decrease(point: EvaluatedPoint, trial: EvaluatedPoint, transfer: Transfer) -> float:
    """Estimate how much a transfer lowered the deficit, by integrating the gradient with the trapezium rule.

    The transfer sums to zero, so subtracting the groups' common price does not change the integral. It only avoids
    cancellation.
    """
    mean_gradient = (point.gradient + trial.gradient) / 2
    return float((mean_gradient - transfer.price) @ transfer.step)


def _measure_curvature(problem: Problem, point: EvaluatedPoint, step: Tensor) -> float:
    """Return the curvature of the expected deficit along a step, on the same scale as the damping.

    For the step s and the Hessian H, it is the Rayleigh quotient s' H s / s' diag(gradient / risk_tolerance) s. Damping
    adds a multiple of that diagonal matrix to H. So this much more damping doubles the curvature along a step that
    failed, however small the damping was before.
    """
    damping_diagonal = clamp_gradient(point) / problem.group_risk_tolerance
    quotient = step @ point.hessian @ step / (step.square() @ damping_diagonal)
    return max(float(quotient.nan_to_num(posinf=0)), 0.0)  # Rounding can make a flat H slightly negative.


def _estimate_cash_needed(problem: Problem, deficit: float, derivative: float, target: float) -> float:
    """Return Newton's estimate of the cash that brings the deficit to a target, or NaN if there is none.

    The `derivative` is the rate at which cash raises E[U], so the plain step is (deficit - target) / derivative. If U
    is bounded, log(deficit) is nearly linear in the cash, and the step is taken on the logarithm instead:

        deficit / derivative * log(deficit / target).
    """
    if not (0 < derivative < math.inf and math.isfinite(deficit)):
        return math.nan
    if math.isfinite(problem.utility.supremum) and min(deficit, target) > 0:
        # log1p is accurate near the root, but far below the target its argument rounds to -1.
        is_far_below = deficit < target / 2
        log_ratio = math.log(deficit) - math.log(target) if is_far_below else math.log1p((deficit - target) / target)
        return deficit / derivative * log_ratio
    return (deficit - target) / derivative


def _choose_bracketing_length(step: float, last_step: float, step_limit: float, is_slow: bool) -> float:
    """Choose how far to step while the root is not yet bracketed. A slow search at least doubles its last step."""
    if math.isnan(step):
        return step_limit
    length = abs(step)
    if is_slow:
        length = max(length, 2 * abs(last_step))
    return min(length, step_limit)
