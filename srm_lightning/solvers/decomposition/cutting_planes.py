"""The cheapest totals for a user's utility with kinks, by cutting planes.

The linear programme over the cuts is a lower bound on rho, and any totals, shifted until they are acceptable, are an
upper bound. Plain cutting planes zigzag. The first points therefore come from a quasi-Newton method, SLSQP, and the
rest from the level method: each is the nearest to the best so far at which the cuts still allow a given saving.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.decomposition.cuts import Cuts, as_array
from srm_lightning.solvers.decomposition.response import Point, Response
from srm_lightning.solvers.decomposition.totals import find_root
from srm_lightning.solvers.solution import AcceptableTotals

# Cuts converge slowly, so they aim at this multiple of the gap that smoothing may cost: a fifth of the tolerance.
GAP_FACTOR = 200
# Under this share of the scale, a gap is lost in the cuts' jitter.
LEAST_GAP = 1e-8
# SLSQP gets this many iterations, and the level method a number that grows with the groups.
QUASI_NEWTON_STEPS, LEVEL_STEPS, LEVEL_STEPS_A_GROUP = 100, 200, 10
# The saving that is sought doubles after a point that achieves this share of it, and otherwise falls by SHRINKAGE.
SUCCESS, SHRINKAGE = 0.3, 0.8
# It stays above this share of the goal. Seeking less than the goal keeps the cuts close to the best point.
LEAST_SAVING = 0.03


def cutting_planes(problem: Problem, response: Response, start: Tensor, gap: float) -> AcceptableTotals:
    """The cheapest acceptable totals, from `start`, (G,), with the cuts that bound their sum.

    There are no cuts if none bound it, or if the groups share cash: D is then that of `response`, and not the least.
    """
    cuts, goal = Cuts(problem, response), max(GAP_FACTOR * gap, LEAST_GAP * problem.scale)
    # D's curvature in a total goes as 1 / std, so in these units it is alike for large and small groups.
    unit = np.sqrt(cuts.std * cuts.std.sum())
    best = _acceptable(cuts, as_array(start))
    best = min(best, _acceptable(cuts, _quasi_newton(cuts, best, unit, goal)), key=np.sum)
    bound = None
    if problem.sharing.deterministic:
        best = _level_method(cuts, best, unit, goal)
        bound = cuts.bound(best)
    totals = start.new_tensor(best)
    if bound is None or not cuts.are_consistent():
        return AcceptableTotals(totals, totals)
    used = np.flatnonzero(bound.multipliers)
    points = torch.stack([cuts.points[k].totals for k in used] or [cuts.points[-1].totals])
    multipliers = start.new_tensor(bound.multipliers[used if len(used) else [-1]])
    return AcceptableTotals(totals, totals, cut_points=points, cut_multipliers=multipliers)


def _acceptable(cuts: Cuts, totals: Array) -> Array:
    return as_array(find_root(cuts.problem, cuts.response, cuts.add(totals)).totals)


def _level_method(cuts: Cuts, best: Array, unit: Array, goal: float) -> Array:
    """The best acceptable totals, once the cuts rule out a saving of `goal` on them, or the steps run out."""
    saving = least = LEAST_SAVING * goal
    for _ in range(LEVEL_STEPS + LEVEL_STEPS_A_GROUP * len(unit)):
        if saving <= goal and (bound := cuts.bound(best)) is not None and bound.gap <= goal:
            break
        if (point := cuts.project(best, saving, unit)) is None:
            saving /= 2
            continue
        trial = cuts.add(point)
        if _sum_at_root(cuts.problem, trial) < best.sum() - SUCCESS * saving:
            shifted = as_array(find_root(cuts.problem, cuts.response, trial).totals)
            if shifted.sum() < best.sum():
                best, saving = shifted, 2 * saving
                continue
        saving = max(SHRINKAGE * saving, least)
    return best


def _sum_at_root(problem: Problem, point: Point) -> float:
    """The sum of the totals once they are shifted to be acceptable, by one Newton step."""
    price = float(point.gradient @ problem.group_risk_tolerance / problem.group_risk_tolerance.sum())
    return float(point.totals.sum()) + ((point.deficit - problem.max_deficit) / price if price > 0 else 0.0)


def _quasi_newton(cuts: Cuts, start: Array, unit: Array, goal: float) -> Array:
    """Where SLSQP gets to from the acceptable totals `start`. Each point that it asks about leaves a cut."""
    from scipy.optimize import minimize  # slow to import

    problem, scale = cuts.problem, cuts.std.sum()
    last: dict[bytes, Point] = {}

    def at(x: Array) -> Point:
        if (key := x.tobytes()) not in last:
            last[key] = cuts.add(start + x * unit)
        return last[key]

    utility_scale = float(at(np.zeros_like(start)).gradient @ problem.group_std) or 1.0
    acceptable: dict[str, Any] = {
        "type": "ineq",
        "fun": lambda x: np.nan_to_num((problem.max_deficit - at(x).deficit) / utility_scale, nan=-1e9, neginf=-1e9),
        "jac": lambda x: np.nan_to_num(as_array(at(x).gradient) * unit / utility_scale),
    }
    found = minimize(
        lambda x: x @ unit / scale,
        np.zeros_like(start),
        jac=lambda _: unit / scale,
        method="SLSQP",
        bounds=[(lowest, None) for lowest in (cuts.lowest - start) / unit],
        constraints=acceptable,
        options={"maxiter": QUASI_NEWTON_STEPS, "ftol": goal / scale / 100},
    )
    reached: Array = start + np.nan_to_num(found.x) * unit
    return reached
