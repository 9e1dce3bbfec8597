"""How much cash is enough: the root of E[U] = B along a line of group totals."""

import math

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.solvers.response import Point, Points
from srm_lightning.solvers.split import balanced_direction, is_unbalanced

# A search that hasn't ended by now is taken to have no root.
MAX_STEPS = 300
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
    step_limit = FIRST_STEP_LIMIT * float(problem.group_units.sum())
    for _ in range(MAX_STEPS):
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
