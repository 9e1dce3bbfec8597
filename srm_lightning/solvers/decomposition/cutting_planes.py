"""The search for the totals when a user's utility has kinks: the cutting-plane method.

The linear programme over the cuts gives a lower bound on rho. Any totals give an upper bound, once they are shifted
until they are acceptable. The plain cutting-plane method zigzags, so the points at which to cut are chosen in other
ways. The first ones come from SLSQP, a quasi-Newton method. The rest come from the level method: each is the point
nearest to the best totals so far at which the cuts still allow a given saving.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.decomposition.cuts import Cuts, to_array
from srm_lightning.solvers.decomposition.response import EvaluatedPoint, Response
from srm_lightning.solvers.decomposition.totals import find_root
from srm_lightning.solvers.solution import AcceptableTotals

# Cuts converge slowly, so their target is this multiple of the gap that smoothing may cost: a fifth of the tolerance.
TARGET_GAP_FACTOR = 200
# A gap under this fraction of the problem's scale is lost in the jitter of the cuts.
MIN_GAP_FRACTION = 1e-8

# SLSQP only supplies the first cuts, so it gets no more than this many iterations.
MAX_SLSQP_STEPS = 100
# SLSQP stops when a step changes the sum of the totals by this many times less than the target gap.
SLSQP_TOLERANCE_DIVISOR = 100
# SLSQP needs finite values. This one stands for the constraint where the deficit is infinite or NaN.
VIOLATED_CONSTRAINT = -1e9

# The level method gets this many steps, and some more for each group.
BASE_LEVEL_STEPS = 200
LEVEL_STEPS_PER_GROUP = 10
# The saving that it seeks doubles after a point that achieves this fraction of it.
SUCCESS_FRACTION = 0.3
# After any other point, the saving shrinks by this factor.
SAVING_SHRINK_FACTOR = 0.8
# It does not shrink below this fraction of the target gap. Seeking less than the target keeps the cuts close to the
# best point.
MIN_SAVING_FRACTION = 0.03


def solve_by_cutting_planes(
    problem: Problem, response: Response, initial_totals: Tensor, gap: float
) -> AcceptableTotals:
    """Find the cheapest acceptable totals by the cutting-plane method.

    Args:
        problem: The problem, with its kinks.
        response: The rule that shares the totals.
        initial_totals: The starting point, with shape (G,).
        gap: How much smoothing would be allowed to widen the bracket on rho, in money. The cuts aim at
            `TARGET_GAP_FACTOR` times this.

    Returns:
        The best totals found, with the cuts that bound their sum from below. There are no cuts if they give no bound
        or contradict one another. There are none either if a group shares cash, because the deficit under `response`
        need not then be the smallest possible.
    """
    cuts = Cuts(problem, response)
    target_gap = max(TARGET_GAP_FACTOR * gap, MIN_GAP_FRACTION * problem.scale)
    # The curvature of the deficit in a total is proportional to 1 / std. When steps are measured in this scale, the
    # curvature is similar for large and small groups.
    step_scale = np.sqrt(cuts.std * cuts.std.sum())

    best_totals = _make_acceptable(cuts, to_array(initial_totals))
    slsqp_totals = _make_acceptable(cuts, _run_slsqp(cuts, best_totals, step_scale, target_gap))
    if slsqp_totals.sum() < best_totals.sum():
        best_totals = slsqp_totals
    bound = None
    if problem.sharing.deterministic:
        best_totals = _run_level_method(cuts, best_totals, step_scale, target_gap)
        bound = cuts.compute_bound(best_totals)

    totals = initial_totals.new_tensor(best_totals)
    if bound is None or not cuts.is_consistent():
        return AcceptableTotals(totals, totals)
    active_cuts = [int(index) for index in np.flatnonzero(bound.multipliers)]
    if not active_cuts:  # The certificate needs at least one cut, so it gets the last.
        active_cuts = [-1]
    points = torch.stack([cuts.points[index].totals for index in active_cuts])
    multipliers = initial_totals.new_tensor(bound.multipliers[active_cuts])
    return AcceptableTotals(totals, totals, cut_points=points, cut_multipliers=multipliers)


def _make_acceptable(cuts: Cuts, totals: Array) -> Array:
    """Add a cut at the totals, and then shift them until E[U] = B."""
    point = cuts.add(totals)
    return to_array(find_root(cuts.problem, cuts.response, point).totals)


def _run_slsqp(cuts: Cuts, initial_totals: Array, step_scale: Array, target_gap: float) -> Array:
    """Minimise the sum of the totals with SLSQP, and add a cut at every point that it evaluates.

    SLSQP works on the variable x, where totals = initial_totals + x step_scale.

    Args:
        cuts: The cuts so far.
        initial_totals: Acceptable totals, with shape (G,).
        step_scale: The length in which each group's step is measured, with shape (G,).
        target_gap: The gap between the bounds at which the whole search aims, in money.

    Returns:
        The totals at which SLSQP stopped, with shape (G,). They need not be acceptable.
    """
    from scipy.optimize import minimize  # SciPy is slow to import.

    problem = cuts.problem
    money_scale = cuts.std.sum()
    cache: dict[bytes, EvaluatedPoint] = {}

    def evaluate(x: Array) -> EvaluatedPoint:
        key = x.tobytes()
        if key not in cache:
            cache[key] = cuts.add(initial_totals + x * step_scale)
        return cache[key]

    utility_scale = float(evaluate(np.zeros_like(initial_totals)).gradient @ problem.group_std) or 1.0

    def compute_slack(x: Array) -> float:
        slack = (problem.max_deficit - evaluate(x).deficit) / utility_scale
        return float(np.nan_to_num(slack, nan=VIOLATED_CONSTRAINT, neginf=VIOLATED_CONSTRAINT))

    def compute_slack_gradient(x: Array) -> Array:
        return np.nan_to_num(to_array(evaluate(x).gradient) * step_scale / utility_scale)

    constraint: dict[str, Any] = {"type": "ineq", "fun": compute_slack, "jac": compute_slack_gradient}
    result = minimize(
        lambda x: x @ step_scale / money_scale,
        np.zeros_like(initial_totals),
        jac=lambda _: step_scale / money_scale,
        method="SLSQP",
        bounds=[(lowest, None) for lowest in (cuts.lowest_totals - initial_totals) / step_scale],
        constraints=constraint,
        options={"maxiter": MAX_SLSQP_STEPS, "ftol": target_gap / money_scale / SLSQP_TOLERANCE_DIVISOR},
    )
    totals: Array = initial_totals + np.nan_to_num(result.x) * step_scale
    return totals


def _run_level_method(cuts: Cuts, best_totals: Array, step_scale: Array, target_gap: float) -> Array:
    """Improve the totals by the level method, until the cuts bound the gap by its target or the steps run out.

    Args:
        cuts: The cuts so far. Each point that is tried adds one.
        best_totals: The cheapest acceptable totals so far, with shape (G,).
        step_scale: The length in which each group's step is measured, with shape (G,).
        target_gap: The gap between the bounds at which to stop, in money.

    Returns:
        The cheapest acceptable totals found, with shape (G,).
    """
    min_saving = MIN_SAVING_FRACTION * target_gap
    saving = min_saving
    for _ in range(BASE_LEVEL_STEPS + LEVEL_STEPS_PER_GROUP * len(step_scale)):
        if saving <= target_gap:
            bound = cuts.compute_bound(best_totals)
            if bound is not None and bound.gap <= target_gap:
                break
        trial_totals = cuts.project(best_totals, saving, step_scale)
        if trial_totals is None:  # The cuts leave no room for so large a saving.
            saving /= 2
            continue
        trial = cuts.add(trial_totals)
        if _estimate_acceptable_sum(cuts.problem, trial) < best_totals.sum() - SUCCESS_FRACTION * saving:
            acceptable_totals = to_array(find_root(cuts.problem, cuts.response, trial).totals)
            if acceptable_totals.sum() < best_totals.sum():
                best_totals = acceptable_totals
                saving = 2 * saving
                continue
        saving = max(SAVING_SHRINK_FACTOR * saving, min_saving)
    return best_totals


def _estimate_acceptable_sum(problem: Problem, point: EvaluatedPoint) -> float:
    """Estimate, by one Newton step, what the totals would sum to if they were shifted until E[U] = B."""
    risk_tolerance = problem.group_risk_tolerance
    price = float(point.gradient @ risk_tolerance / risk_tolerance.sum())
    cash_needed = (point.deficit - problem.max_deficit) / price if price > 0 else 0.0
    return float(point.totals.sum()) + cash_needed
