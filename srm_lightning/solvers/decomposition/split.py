"""How to split cash between the groups: Newton's method on their log marginal utilities.

At the optimum g = `Point.gradient`, (G,), is the same for every group above its floor, and no greater for the others.
With the utility `Exponential`, log g is linear in the totals, so a Newton step in logs is exact however unequal the
groups are at the start. Steps are counted in the groups' units u, and J = -d log g / d(c / u) is the Jacobian, (G, G).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.solvers.decomposition.response import Point

# The groups are unbalanced when their marginal utilities differ by more than this factor.
UNBALANCED_RATIO = 3.0
# Added to J's diagonal in `balanced_direction`, so that it can be solved where U has no curvature.
DIRECTION_DAMPING = 1e-6
# In that direction every free group moves at no less than this share of the fastest one's rate, so none loses cash.
LEAST_RATE = 1e-6
# A step under this share of the totals is about twice float64's precision, and can't be told from no step.
STEP_ROUNDING = 4e-16


class Transfer(NamedTuple):
    """A proposal to move cash between the groups.

    Attributes:
        step: The change in the totals, (G,). It sums to zero.
        negligible: Whether the step is lost in the rounding of the totals.
        price: The geometric mean of g over the groups above their floor, weighted by their units.
        imbalance: The largest log g less the least among the groups above their floor. It is zero at the optimum.
    """

    step: Tensor
    negligible: bool
    price: float
    imbalance: float


def positive_gradient(point: Point) -> Tensor:
    """g, raised just enough above zero that its logarithm and its ratios are finite."""
    return point.gradient.clamp_min(1e-100 * float(point.gradient.max()) + 1e-300)


def _log_jacobian(problem: Problem, point: Point, damping: float) -> Tensor:
    """J + damping I, where J[g, h] = hessian[g, h] u_h / gradient[g]."""
    units = problem.group_risk_tolerance
    return point.hessian * units / positive_gradient(point)[:, None] + torch.full_like(units, damping).diag()


def is_unbalanced(problem: Problem, point: Point) -> bool:
    """Whether the totals are unacceptable while one group values cash far more than another that has some to give."""
    unacceptable_and_finite = (
        problem.max_deficit < point.deficit < math.inf
        and point.gradient.isfinite().all()
        and point.hessian.isfinite().all()
    )
    above_floor = point.totals > problem.sharing.lowest_totals
    return bool(
        unacceptable_and_finite
        and above_floor.any()
        and point.gradient.max() > UNBALANCED_RATIO * positive_gradient(point)[above_floor].min()
    )


def balanced_direction(problem: Problem, point: Point) -> Tensor:
    """Shares, (G,), in which to add cash so that the groups' marginal utilities stay in proportion.

    They are proportional to u r, where J r = 1 among the groups above their floor: every log g then falls at the same
    rate. If that can't be solved, or all the groups are on their floor, they are proportional to u.
    """
    if problem.sharing.count == 1:
        return torch.ones_like(point.totals)
    units, free = problem.group_risk_tolerance, point.totals > problem.sharing.lowest_totals
    if not (free.any() and point.hessian.any()):  # with kinks, a group on its floor may be the only one that helps
        return units / units.sum()
    jacobian = _log_jacobian(problem, point, DIRECTION_DAMPING)[free][:, free]
    rates = torch.linalg.solve_ex(jacobian, torch.ones_like(jacobian[0])).result
    if not (rates.isfinite().all() and rates.max() > 0):
        rates = torch.ones_like(rates)
    direction = torch.zeros_like(units)
    direction[free] = units[free] * rates.clamp_min(LEAST_RATE * rates.max())
    return direction / direction.sum()


def split_step(problem: Problem, point: Point, damping: float) -> Transfer:
    """A damped Newton step towards equal marginal utilities, which keeps the sum of the totals.

    It solves for the step s, in units, and a common level l:

        log g - (J + damping I) s = l for the free groups, and u' s = 0.

    A group that the step would take below its floor is pinned there, and the others are solved again.
    """
    units = problem.group_risk_tolerance
    room = (point.totals - problem.sharing.lowest_totals) / units
    log_gradient, jacobian = positive_gradient(point).log(), _log_jacobian(problem, point, damping)
    above_floor = room > 0
    if not above_floor.any():
        return Transfer(torch.zeros_like(units), True, 0.0, 0.0)
    log_price = log_gradient[above_floor] @ units[above_floor] / units[above_floor].sum()
    log_gradient = log_gradient - log_price
    # A group may leave its floor if it values cash more than one that has some to give.
    free = above_floor | (log_gradient > log_gradient[above_floor].min())
    imbalance = float(log_gradient[free].max() - log_gradient[above_floor].min())
    while True:
        step = torch.where(free, 0, -room)
        right_sides = torch.stack([log_gradient - jacobian @ step, torch.ones_like(log_gradient)], 1)[free]
        # The free groups' step is linear in l, and u' s = 0 then gives l.
        at_level_zero, per_level = torch.linalg.solve_ex(jacobian[free][:, free], right_sides).result.unbind(1)
        level = (units[free] @ at_level_zero + units @ step) / (units[free] @ per_level)
        step[free] = at_level_zero - level * per_level
        pinned = free & (step < -room)
        if not pinned.any() or torch.equal(pinned, free):
            break
        free &= ~pinned
    step = step.nan_to_num(0, 0, 0) * units
    # Rounding must not change the sum, or more cash would pass for a better split.
    step -= step.sum() * units * free / (units @ free.to(units.dtype))
    negligible = bool((step.abs() <= STEP_ROUNDING * (point.totals.abs() + problem.group_std)).all())
    return Transfer(step, negligible, float(log_price.exp()), imbalance)
