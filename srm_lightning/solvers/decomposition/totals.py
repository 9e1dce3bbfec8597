"""How much cash is enough: the root of E[U] = B along a line of group totals.

The cheapest group totals that make the system acceptable, for a smooth utility.

With D the expected deficit, that is: minimise sum_g c_g over c >= lowest totals, (G,), subject to D(c) <= max_deficit.
The search alternates between a root in the sum of the totals (`root`) and a Newton step in their split (`split`).
"""

import math

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.solvers.decomposition.newton import RUNAWAY, runaway_error
from srm_lightning.solvers.decomposition.response import Point, Points, Response
from srm_lightning.solvers.decomposition.split import (
    Transfer,
    balanced_direction,
    is_unbalanced,
    positive_gradient,
    split_step,
)

# A search that hasn't ended by now is taken to have no root.
MAX_ROOT_STEPS = 300
# Where U is nearly flat, Newton's step is huge. So until the root is bracketed a step is limited: at first to this many
# times the sum of the units, and later to so many times the longest step yet, which soon reaches a distant root.
FIRST_STEP_LIMIT = 10
STEP_LIMIT_GROWTH = 8


def find_root(
    problem: Problem, response: Points, point: Point, tolerance: float = 0.0, stop_if_unbalanced: bool = False
) -> Point:
    """Raise or lower the totals until E[U] = B, by Newton's method safeguarded with bisection.

    With D the expected deficit, c the totals of `point` and d their `balanced_direction`, both (G,), it solves

        D(max(c + shift d, lowest totals)) = max_deficit

    for the scalar `shift`. It stops when Newton's step is at most `tolerance`, in money, or when D is acceptable and
    within rounding of the root. A `point` that passes already is returned as the same object.

    There is no root if the floor alone is acceptable, and the search then ends on the floor. That can happen on a part
    of the rows, such as the candidates for the tail, even where the whole sample needs cash.

    With `stop_if_unbalanced` it also stops if the groups are unbalanced before any acceptable point is known, so that
    the caller can split the cash anew. Going on along d could heap any amount on groups that have no use for it.
    """
    origin, lowest, direction = point.totals, problem.sharing.lowest_totals, balanced_direction(problem, point)
    too_little, enough = -math.inf, math.inf  # the shifts that bracket the root
    shift, last_step = 0.0, math.inf
    step_limit = FIRST_STEP_LIMIT * float(problem.group_risk_tolerance.sum())
    for _ in range(MAX_ROOT_STEPS):
        excess = point.deficit - problem.max_deficit
        # Groups on their floor don't move, unless cash is being added beyond the origin.
        moving = direction if excess > 0 and shift >= 0 else direction * (point.totals > lowest)
        # Aim at the middle of the window that ends the search, so that rounding can't leave the totals unacceptable.
        target = problem.max_deficit - point.rounding
        step = _cash_needed(problem, point.deficit, float(point.gradient @ moving), target)
        if abs(step) <= tolerance or -math.inf < -2 * point.rounding <= excess <= 0:
            return point
        if excess <= 0 and not moving.any():
            return point
        if stop_if_unbalanced and math.isinf(enough) and is_unbalanced(problem, point):
            return point
        too_little, enough = (too_little, shift) if excess <= 0 else (shift, enough)
        slow = not abs(step) <= abs(last_step) / 2  # no faster than bisection, or no Newton step at all
        if math.isinf(too_little) or math.isinf(enough):  # no bracket yet: go further, at least doubling if slow
            length = step_limit if math.isnan(step) else max(abs(step), 2 * abs(last_step)) if slow else abs(step)
            step = min(length, step_limit) * (-1 if excess <= 0 else 1)
            step_limit = max(step_limit, STEP_LIMIT_GROWTH * abs(step))
        elif slow or not too_little < shift + step < enough:
            step = (too_little + enough) / 2 - shift
            if not too_little < shift + step < enough:  # the bracket is down to neighbouring floats
                return response.at(problem, (origin + enough * direction).maximum(lowest))
        shift, last_step = shift + step, step
        point = response.at(problem, (origin + shift * direction).maximum(lowest))
    raise NumericalError(
        "Found no amount of cash at which the expected utility equals the threshold. The threshold may be "
        "out of the utility's reach, or the utility far too steep for P&L in these units."
    )


def _cash_needed(problem: Problem, deficit: float, derivative: float, target: float) -> float:
    """Newton's step from `deficit` to `target`, where cash raises E[U] at the rate `derivative`; NaN if there is none.

    It is (deficit - target) / derivative. If U is bounded, log(deficit) is nearly linear in the cash, so the step is
    taken on that: deficit / derivative * log(deficit / target).
    """
    if not (0 < derivative < math.inf and math.isfinite(deficit)):
        return math.nan
    if math.isfinite(problem.utility.supremum) and min(deficit, target) > 0:
        # log1p is accurate near the root, but far below the target its argument rounds to -1.
        far_below = deficit < target / 2
        log_ratio = math.log(deficit) - math.log(target) if far_below else math.log1p((deficit - target) / target)
        return deficit / derivative * log_ratio
    return (deficit - target) / derivative


# After this many steps the split is left as it is. The totals are still made acceptable, so they are an upper bound.
MAX_STEPS = 300
# The default `precision`: how far the groups' log marginal utilities may differ at the end.
PRECISION = 1e-11
# With a `precision` below this the last root is solved to rounding. With a coarser one, to precision * scale.
FINE_PRECISION = 1e-8
# A root on the way is solved only to this share of the step before it, or at first of the units: it will move again.
INTERIM_ROOT = 0.1
# A first guess whose deficit is this many times the acceptable one is taken to be overflowing.
HUGE_DEFICIT = 1e30

# The damping starts so small that the step is Newton's, but a singular Jacobian can still be solved.
LEAST_DAMPING = 1e-12
# It rises by this factor until a step is usable, and falls by it after a step that succeeds.
DAMPING_FACTOR = 8
# It rises by at least this factor after a step that fails.
FAILURE_FACTOR = 4
# The quadratic model is trusted for this many units, plus twice the way come so far: a distant optimum is soon reached.
TRUST_RADIUS = 10
# A negligible step at more than this imbalance is blocked, not converged. It is damped further, up to the limit.
BLOCKED_IMBALANCE = 1e-6
MOST_DAMPING = 1e8
# A total that ends within this share of its step from the floor has missed it by rounding, and is put on it.
FLOOR_ROUNDING = 1e-14
# Rounding may put `precision` out of reach, so the search ends after so many stalls. A stall is a last root that moved
# the totals again, or a step at less than this imbalance whose effect on the deficit is lost in rounding.
MAX_STALLS = 8
STALL_IMBALANCE = 1e-7
# A search that ends with log marginal utilities this far apart has failed, and not merely met rounding.
FAR_IMBALANCE = 1.0


def first_totals(problem: Problem, response: Response) -> Tensor:
    """A first guess, (G,): std(S_g) - E[S_g], where S_g is a group's P&L, or the floor if that is more.

    If the deficit is huge there, as an exponential's can be, it is the totals that cover the losses in every scenario.
    """
    sharing, sample = problem.sharing, response.sample
    totals = (problem.group_std - sharing.sum(problem.mean)).maximum(sharing.lowest_totals)
    if abs(response.at(problem, totals).deficit) < HUGE_DEFICIT * (1 + abs(problem.max_deficit)):
        return totals
    covering = -sample.pnl if sharing.floor is None else sharing.floor.maximum(-sample.pnl)
    return sample.maximum(sharing.sum(covering))


def solve_totals(problem: Problem, response: Points, start: Tensor, precision: float = PRECISION) -> Point:
    """The optimal totals, from `start`, (G,): E[U] = B, with log marginal utilities equal to within `precision`."""
    return refine_totals(problem, response, response.at(problem, start), precision)


def refine_totals(problem: Problem, response: Points, point: Point, precision: float = PRECISION) -> Point:
    """`solve_totals` from a point that has already been evaluated: Newton's method with Levenberg-Marquardt damping.

    Each step moves cash between the groups at a fixed sum. If that lowers the deficit, the step is kept, the damping
    falls, and a root search brings E[U] back towards B. If not, the damping rises. One group needs the root alone.
    """
    units, lowest = problem.group_risk_tolerance, problem.sharing.lowest_totals
    if problem.sharing.count == 1:
        return find_root(problem, response, point)
    point = find_root(problem, response, point, INTERIM_ROOT * float(units.sum()), stop_if_unbalanced=True)
    origin, damping, stalls = point.totals, LEAST_DAMPING, 0
    limit = RUNAWAY * float((units + problem.group_std + origin.abs()).sum())
    for _ in range(MAX_STEPS):
        travelled = (point.totals - origin).abs()
        if travelled.sum() > limit:
            raise runaway_error(problem)
        split, damping = _usable_split(problem, point, damping, TRUST_RADIUS * units + 2 * travelled)
        stalled = stalls > MAX_STALLS
        if split.imbalance <= precision or split.negligible or stalled:
            # The split is done. If the root moves the totals, though, it has to be checked again.
            tolerance = 0 if precision < FINE_PRECISION else precision * problem.scale
            can_rebalance = not (stalled or is_unbalanced(problem, point))
            root = find_root(problem, response, point, tolerance, stop_if_unbalanced=can_rebalance)
            if root is point or stalled:
                return root
            point, stalls = root, stalls + 1
            continue
        moved = point.totals + split.step
        trial = response.at(problem, torch.where(moved - lowest > FLOOR_ROUNDING * split.step.abs(), moved, lowest))
        decrease = point.deficit - trial.deficit
        if abs(decrease) <= 4 * point.rounding:  # twice what the two deficits' errors could add up to
            # Integrate the gradient along the step instead, by the trapezium rule. The step sums to zero, so taking
            # off the common price changes nothing but the cancellation.
            decrease = float(((point.gradient + trial.gradient) / 2 - split.price) @ split.step)
            stalls += split.imbalance < STALL_IMBALANCE
        if decrease > 0:
            damping = max(damping / DAMPING_FACTOR, LEAST_DAMPING)
            tolerance = INTERIM_ROOT * float(split.step.abs().sum())
            point = find_root(problem, response, trial, tolerance, stop_if_unbalanced=True)
        else:
            damping = FAILURE_FACTOR * damping + _curvature_along(problem, point, split.step)
    return find_root(problem, response, point)


def has_stalled(problem: Problem, point: Point) -> bool:
    """Whether a search ended far from the optimum, as it can where most groups have no marginal utility at all."""
    return split_step(problem, point, LEAST_DAMPING).imbalance > FAR_IMBALANCE


def _usable_split(problem: Problem, point: Point, damping: float, radius: Tensor) -> tuple[Transfer, float]:
    """A step of the split and its damping, raised until the step is within `radius`, (G,), and is not blocked.

    An undamped step can go too far. Or it can go nowhere, by pinning at the floor a group that needs cash.
    """
    split = split_step(problem, point, damping)
    while (split.step.abs() > radius).any() or (
        split.negligible and split.imbalance > BLOCKED_IMBALANCE and damping < MOST_DAMPING
    ):
        damping *= DAMPING_FACTOR
        split = split_step(problem, point, damping)
    return split, damping


def _curvature_along(problem: Problem, point: Point, step: Tensor) -> float:
    """The Rayleigh quotient s' H s / s' diag(gradient / units) s, for the step s and H = `Point.hessian`.

    Damping adds a multiple of that diagonal to H. So this much of it doubles the curvature along a step that failed,
    however small the damping was before.
    """
    quotient = step @ point.hessian @ step / (step.square() @ (positive_gradient(point) / problem.group_risk_tolerance))
    return max(float(quotient.nan_to_num(posinf=0)), 0.0)  # rounding can make a flat H negative
