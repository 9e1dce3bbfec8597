"""The cheapest totals for a user's utility with kinks, by cutting planes.

The mean deficit D(c) is convex in the totals c, (G,). So at any point c_k, with the supergradient s_k of the mean
utility there, every acceptable c obeys the cut

    s_k' (c - c_k) >= D(c_k) - max_deficit.

The linear programme over the cuts is a lower bound on rho, and any c, shifted until it is acceptable, an upper bound.
Plain cutting planes zigzag. The first points therefore come from a quasi-Newton method, SLSQP, and the rest from the
programme within a box around the best point (Marsten's boxstep method).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.problem import Problem
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.newton import RUNAWAY
from srm_lightning.solvers.response import Point, Response
from srm_lightning.solvers.root import find_root

# Each cut is taken up to this many standard deviations above its point, at random. Exactly on a kink, where a zero
# P&L on a floor of zero lands, autograd's value need not be a supergradient.
JITTER = 1e-9
# Cuts converge slowly, so they aim at this multiple of the gap that smoothing may cost: a tenth of the tolerance.
GAP_FACTOR = 100
# Under this share of the scale, a gap is lost in the jitter.
LEAST_GAP = 1e-8
# HiGHS has absolute tolerances of 1e-7, so the programme counts the scale as this many units of money.
MONEY_STEPS = 1e3
# SLSQP gets this many iterations, and the box method a number that grows with the groups.
QUASI_NEWTON_STEPS, BOX_STEPS, BOX_STEPS_A_GROUP = 100, 100, 12
# The first box reaches this far, in the scaled variables. It grows after a success, and shrinks after a failure.
FIRST_RADIUS, GROWTH, SHRINKAGE = 1e-3, 2.0, 0.9
# A cut that lies above D at another point by this share of the terms in it shows that U is not concave.
CUT_ROUNDING = 1e-9


class _Programme(NamedTuple):
    """The cuts' `multipliers`, (K,); the best `step` from the centre, (G,); and its sum, which is at most zero."""

    multipliers: Array
    step: Array
    value: float


class _Cuts:
    """Evaluates points, and keeps their cuts."""

    def __init__(self, problem: Problem, response: Response) -> None:
        self.problem, self.response = problem, response
        self.std, self.lowest = _numpy(problem.group_std), _numpy(problem.sharing.lowest_totals)
        self.points: list[Point] = []
        self._rng = np.random.default_rng(0)

    def add(self, totals: Array) -> Point:
        if np.abs(totals).sum() > RUNAWAY * (self.problem.scale + float(self.problem.mean.abs().sum())):
            raise UnboundedError
        jittered = np.maximum(totals, self.lowest) + JITTER * self.std * self._rng.random(len(totals))
        point = self.response.at(self.problem, self.problem.group_std.new_tensor(jittered))
        if math.isfinite(point.deficit) and point.gradient.isfinite().all():
            self.points.append(point)
        return point

    def arrays(self) -> tuple[Array, Array, Array]:
        """The points c_k and supergradients s_k, (K, G), and the excesses D(c_k) - max_deficit, (K,)."""
        totals, gradients = (
            _numpy(torch.stack([getattr(p, key) for p in self.points])) for key in ("totals", "gradient")
        )
        return totals, gradients, np.array([point.deficit for point in self.points]) - self.problem.max_deficit

    def programme(self, centre: Array, radius: Array | None = None) -> _Programme | None:
        """The least sum of a step from `centre` that obeys every cut, within `radius`; or None if there is no least.

        HiGHS solves its dual: maximise sum_k m_k b_k - above' u - below' v over m, u, v >= 0 with sum_k m_k s_k - u + v
        = 1, where b_k is what cut k asks of the step. Those equations are free of the institutions' sizes.
        """
        from scipy.optimize import linprog  # slow to import

        totals, gradients, excesses = self.arrays()
        sizes, identity = np.maximum(gradients.max(1), 1e-300), np.eye(len(centre))
        asked = (excesses + ((totals - centre) * gradients).sum(1)) / sizes
        above = np.full(len(centre), np.inf) if radius is None else radius
        reach = np.r_[above, np.minimum(above, centre - self.lowest)]
        bounded, useful = np.isfinite(reach), gradients.any(1)
        costs = np.r_[-asked[useful], reach[bounded]] * (MONEY_STEPS / self.problem.scale)
        columns = np.hstack([(gradients / sizes[:, None])[useful].T, np.hstack([-identity, identity])[:, bounded]])
        found = linprog(costs, A_eq=columns, b_eq=np.ones(len(centre)), method="highs-ds", options={"presolve": False})
        if found.status:
            return None
        multipliers, in_money = np.zeros(len(sizes)), -self.problem.scale / MONEY_STEPS
        multipliers[useful] = np.maximum(found.x[: useful.sum()], 0) / sizes[useful]
        return _Programme(multipliers, found.eqlin.marginals * in_money, found.fun * in_money)

    def are_consistent(self) -> bool:
        """Whether every cut lies under D at every point that was evaluated, as it must if U is concave."""
        totals, gradients, excesses = self.arrays()
        totals = totals - totals[-1]
        planes = (excesses + (totals * gradients).sum(1))[:, None] - gradients @ totals.T
        terms = (np.abs(excesses) + gradients @ self.std)[:, None] + gradients @ np.abs(totals).T + np.abs(excesses)
        return bool((planes - excesses <= CUT_ROUNDING * (terms + abs(self.problem.max_deficit))).all())


def cutting_planes(
    problem: Problem, response: Response, start: Tensor, gap: float
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Acceptable totals, (G,), and the points, (K, G), and multipliers, (K,), of the cuts that bound their sum.

    There are no cuts if none bound it, or if the groups share cash: D is then that of `response`, and not the least.
    """
    cuts, goal = _Cuts(problem, response), max(GAP_FACTOR * gap, LEAST_GAP * problem.scale)
    # D's curvature in a total goes as 1 / std, so in these units it is alike for large and small groups.
    unit = np.sqrt(cuts.std * cuts.std.sum())
    best = find_root(problem, response, cuts.add(_numpy(start)))
    other = find_root(problem, response, cuts.add(_quasi_newton(cuts, _numpy(best.totals), unit, goal)))
    best, radius = min(best, other, key=lambda point: float(point.totals.sum())), FIRST_RADIUS
    if not problem.sharing.deterministic:
        return best.totals, None, None
    cuts.add(_numpy(best.totals))
    for _ in range(BOX_STEPS + BOX_STEPS_A_GROUP * len(unit)):
        centre = _numpy(best.totals)
        boxed = cuts.programme(centre, radius * unit)
        if boxed is None:
            break
        if -boxed.value <= goal:  # nothing is left to gain nearby, so perhaps nowhere
            if (proof := cuts.programme(centre)) is not None and -proof.value <= goal:
                break
            radius *= GROWTH
        trial = cuts.add(centre + boxed.step)
        if _sum_at_root(problem, trial) < centre.sum() + min(boxed.value, -goal) / 10:
            shifted = find_root(problem, response, trial)
            if shifted.totals.sum() < best.totals.sum():
                best, radius = shifted, radius * GROWTH
                continue
        radius *= SHRINKAGE
    proof = cuts.programme(_numpy(best.totals))
    if proof is None or not cuts.are_consistent():
        return best.totals, None, None
    used = np.flatnonzero(proof.multipliers)
    return best.totals, torch.stack([cuts.points[k].totals for k in used]), start.new_tensor(proof.multipliers[used])


def _sum_at_root(problem: Problem, point: Point) -> float:
    """The sum of the totals once they are shifted to be acceptable, by one Newton step."""
    price = float(point.gradient @ problem.group_units / problem.group_units.sum())
    return float(point.totals.sum()) + ((point.deficit - problem.max_deficit) / price if price > 0 else 0.0)


def _quasi_newton(cuts: _Cuts, start: Array, unit: Array, goal: float) -> Array:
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
        "jac": lambda x: np.nan_to_num(_numpy(at(x).gradient) * unit / utility_scale),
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


def _numpy(values: Tensor) -> Array:
    array: Array = values.cpu().numpy()
    return array
