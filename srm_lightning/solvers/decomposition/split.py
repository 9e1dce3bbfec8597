"""How the outer search splits cash between the groups: Newton's method on their log marginal utilities.

Let g be the groups' expected marginal utilities, `EvaluatedPoint.gradient`, with shape (G,). At the optimum, g is the
same for every group above its floor, and is no greater for the others. Under the utility `Exponential`, log g is linear
in the totals c. So a Newton step on log g is then exact, however unequal the groups are at the start.

Steps are measured in the groups' risk tolerances u. The Jacobian is J = -d log g / d(c / u), with shape (G, G).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.solvers.decomposition.newton import TINY
from srm_lightning.solvers.decomposition.response import EvaluatedPoint

# The groups are unbalanced when their marginal utilities differ by more than this factor.
UNBALANCED_RATIO = 3.0
# `find_balanced_direction` adds this to the diagonal of J, so that J can be solved where U has no curvature.
DIRECTION_DAMPING = 1e-6
# In that direction every free group moves at no less than this fraction of the fastest rate, so that none loses cash.
MIN_RATE_FRACTION = 1e-6
# A step under this fraction of the totals cannot be told from no step. It is about twice the precision of float64.
STEP_ROUNDING = 4e-16
# A marginal utility is raised to at least this fraction of the largest one, so that their ratios cannot overflow.
MIN_GRADIENT_FRACTION = 1e-100


class Transfer(NamedTuple):
    """A proposal to move cash between the groups.

    Attributes:
        step: The change in the totals, with shape (G,). It sums to zero.
        is_negligible: Whether the step is smaller than the rounding error in the totals.
        price: The geometric mean of g over the groups above their floor, weighted by their risk tolerances.
        imbalance: The largest log g, less the smallest among the groups above their floor. It is zero at the optimum.
    """

    step: Tensor
    is_negligible: bool
    price: float
    imbalance: float


def compute_transfer(problem: Problem, point: EvaluatedPoint, damping: float) -> Transfer:
    """Compute a damped Newton step towards equal marginal utilities, at a fixed sum of the totals.

    The step s, measured in risk tolerances, and a common log price l solve

        log g - (J + damping I) s = l for the free groups, and u' s = 0.

    Args:
        problem: The problem, which supplies the groups' risk tolerances and floors.
        point: The current totals, with the derivatives of the expected deficit there.
        damping: The Levenberg-Marquardt damping.

    Returns:
        The step, in money, with a measure of how far the current totals are from the optimum.
    """
    risk_tolerance = problem.group_risk_tolerance
    slack = (point.totals - problem.sharing.lowest_totals) / risk_tolerance
    log_gradient = clamp_gradient(point).log()
    jacobian = _compute_damped_jacobian(problem, point, damping)
    above_floor = slack > 0
    if not above_floor.any():
        return Transfer(torch.zeros_like(risk_tolerance), is_negligible=True, price=0.0, imbalance=0.0)

    log_price = log_gradient[above_floor] @ risk_tolerance[above_floor] / risk_tolerance[above_floor].sum()
    log_gradient = log_gradient - log_price
    # A group may leave its floor if it values cash more than a group that has some to give.
    lowest_log_gradient = log_gradient[above_floor].min()
    free = above_floor | (log_gradient > lowest_log_gradient)
    imbalance = float(log_gradient[free].max() - lowest_log_gradient)

    step, free = _solve_with_floor(jacobian, log_gradient, risk_tolerance, slack, free)
    step = step.nan_to_num(0, 0, 0) * risk_tolerance
    # Rounding must not change the sum, because extra cash would look like a better split.
    step -= step.sum() * risk_tolerance * free / (risk_tolerance @ free.to(risk_tolerance.dtype))
    is_negligible = bool((step.abs() <= STEP_ROUNDING * (point.totals.abs() + problem.group_std)).all())
    return Transfer(step, is_negligible, float(log_price.exp()), imbalance)


def find_balanced_direction(problem: Problem, point: EvaluatedPoint) -> Tensor:
    """Find the fractions in which to add cash so that the groups' marginal utilities stay in proportion.

    The fractions are proportional to u r, where the rates r solve J r = 1 among the groups above their floor. Every
    log g then falls at the same rate. If that system cannot be solved, or all the groups are on their floor, the
    fractions are proportional to u.

    Returns:
        Non-negative fractions that sum to one, with shape (G,).
    """
    if problem.sharing.count == 1:
        return torch.ones_like(point.totals)
    risk_tolerance = problem.group_risk_tolerance
    free = point.totals > problem.sharing.lowest_totals
    if not (free.any() and point.hessian.any()):
        # Every group gets cash. With kinks, a group on its floor may be the only one that can use it.
        return risk_tolerance / risk_tolerance.sum()
    jacobian = _compute_damped_jacobian(problem, point, DIRECTION_DAMPING)[free][:, free]
    rates = torch.linalg.solve_ex(jacobian, torch.ones_like(jacobian[0])).result
    if not (rates.isfinite().all() and rates.max() > 0):
        rates = torch.ones_like(rates)
    direction = torch.zeros_like(risk_tolerance)
    direction[free] = risk_tolerance[free] * rates.clamp_min(MIN_RATE_FRACTION * rates.max())
    return direction / direction.sum()


def is_unbalanced(problem: Problem, point: EvaluatedPoint) -> bool:
    """Return whether the totals are unacceptable, and one group values cash far more than another that can give it."""
    if not problem.max_deficit < point.deficit < math.inf:
        return False
    if not (point.gradient.isfinite().all() and point.hessian.isfinite().all()):
        return False
    above_floor = point.totals > problem.sharing.lowest_totals
    if not above_floor.any():
        return False
    return bool(point.gradient.max() > UNBALANCED_RATIO * clamp_gradient(point)[above_floor].min())


def clamp_gradient(point: EvaluatedPoint) -> Tensor:
    """Return the gradient g, raised just far enough above zero that its logarithm and its ratios are finite."""
    return point.gradient.clamp_min(MIN_GRADIENT_FRACTION * float(point.gradient.max()) + TINY)


def _compute_damped_jacobian(problem: Problem, point: EvaluatedPoint, damping: float) -> Tensor:
    """Return J + damping I, with shape (G, G), where J[i, j] = hessian[i, j] u_j / g_i."""
    risk_tolerance = problem.group_risk_tolerance
    jacobian = point.hessian * risk_tolerance / clamp_gradient(point)[:, None]
    return jacobian + torch.full_like(risk_tolerance, damping).diag()


def _solve_with_floor(
    jacobian: Tensor, log_gradient: Tensor, risk_tolerance: Tensor, slack: Tensor, free: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve the equations of `compute_transfer`, by an active-set method.

    A group that the step would take below its floor is pinned there, and the equations are solved again for the others.

    Args:
        jacobian: J + damping I, with shape (G, G).
        log_gradient: log g, less any constant, with shape (G,).
        risk_tolerance: u, with shape (G,).
        slack: How far each total is above its floor, in risk tolerances, with shape (G,).
        free: A mask of the groups that are not pinned at the start, with shape (G,). It is changed in place.

    Returns:
        The step s, in risk tolerances, and the mask of the groups that are still free. Both have shape (G,).
    """
    while True:
        step = torch.where(free, 0, -slack)
        right_sides = torch.stack([log_gradient - jacobian @ step, torch.ones_like(log_gradient)], 1)[free]
        # The step of the free groups is intercept - l slope, and the equation u' s = 0 then gives l.
        intercept, slope = torch.linalg.solve_ex(jacobian[free][:, free], right_sides).result.unbind(1)
        log_price = (risk_tolerance[free] @ intercept + risk_tolerance @ step) / (risk_tolerance[free] @ slope)
        step[free] = intercept - log_price * slope
        below_floor = free & (step < -slack)
        if not below_floor.any() or torch.equal(below_floor, free):
            return step, free
        free &= ~below_floor
