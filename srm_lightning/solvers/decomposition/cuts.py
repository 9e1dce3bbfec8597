"""A collection of cuts, and the two programmes over it.

The mean deficit D(c) is convex in the totals c, (G,). So at any point c_k, with the supergradient s_k of the mean
utility there, every acceptable c obeys the cut

    s_k' (c - c_k) >= D(c_k) - max_deficit.

The lower bound and the density that a mixture of cuts proves. It trusts nothing that the linear programme said.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.decomposition.certificate import MAX_RESIDUAL, SUM_ROUNDING
from srm_lightning.solvers.decomposition.newton import RUNAWAY, runaway_error
from srm_lightning.solvers.decomposition.response import Point, Response
from srm_lightning.solvers.solution import Solution

# Each cut is taken up to this many standard deviations above its point, at random. Exactly on a kink, where a zero
# P&L on a floor of zero lands, autograd's value need not be a supergradient.
JITTER = 1e-9
# HiGHS has absolute tolerances of 1e-7, so the linear programme counts the scale as this many units of money.
MONEY_STEPS = 1e3
# A projection whose least-squares residual is under this lies a million times too far away: there is none.
NO_PROJECTION = 1e-6
# A cut that lies above D at another point by this share of the terms in it shows that U is not concave.
CUT_ROUNDING = 1e-9


class Bound(NamedTuple):
    """No acceptable totals sum to `gap` less than the centre's, as the cuts' `multipliers`, (K,), show."""

    gap: float
    multipliers: Array


def as_array(values: Tensor) -> Array:
    array: Array = values.cpu().numpy()
    return array


class Cuts:
    """Evaluates points, and keeps their cuts. SciPy is imported only when needed, since that is slow."""

    def __init__(self, problem: Problem, response: Response) -> None:
        self.problem, self.response = problem, response
        self.std, self.lowest = as_array(problem.group_std), as_array(problem.sharing.lowest_totals)
        self.points: list[Point] = []
        self._rng = np.random.default_rng(0)

    def add(self, totals: Array) -> Point:
        if np.abs(totals).sum() > RUNAWAY * (self.problem.scale + float(self.problem.mean.abs().sum())):
            raise runaway_error(self.problem)
        jittered = np.maximum(totals, self.lowest) + JITTER * self.std * self._rng.random(len(totals))
        point = self.response.at(self.problem, self.problem.group_std.new_tensor(jittered))
        if math.isfinite(point.deficit) and point.gradient.isfinite().all():
            self.points.append(point)
        return point

    def arrays(self) -> tuple[Array, Array, Array]:
        """The points c_k and supergradients s_k, (K, G), and the excesses D(c_k) - max_deficit, (K,)."""
        totals, gradients = (
            as_array(torch.stack([getattr(p, key) for p in self.points])) for key in ("totals", "gradient")
        )
        return totals, gradients, np.array([point.deficit for point in self.points]) - self.problem.max_deficit

    def _from(self, centre: Array) -> tuple[Array, Array, Array]:
        """The cuts as rows' step >= asked, for a step from `centre`. Each was divided by its entry of the sizes."""
        totals, gradients, excesses = self.arrays()
        sizes = np.where(gradients.any(1), np.abs(gradients).max(1), np.inf)  # a flat cut asks nothing
        return gradients / sizes[:, None], (excesses + ((totals - centre) * gradients).sum(1)) / sizes, sizes

    def bound(self, centre: Array) -> Bound | None:
        """From the least sum of a step that obeys every cut; or None if there is no least.

        HiGHS solves the dual: maximise asked' m - room' v over m, v >= 0 with rows' m + v = 1, where `room` is the
        way down to the floor. Those equations are free of the institutions' sizes.
        """
        from scipy.optimize import linprog

        rows, asked, sizes = self._from(centre)
        has_floor = np.isfinite(self.lowest)
        costs = np.r_[-asked, (centre - self.lowest)[has_floor]] * (MONEY_STEPS / self.problem.scale)
        columns = np.hstack([rows.T, np.eye(len(centre))[:, has_floor]])
        options = {"presolve": False, "primal_feasibility_tolerance": 1e-9}
        found = linprog(costs, A_eq=columns, b_eq=np.ones(len(centre)), method="highs-ds", options=options)
        if found.status:
            return None
        return Bound(found.fun * self.problem.scale / MONEY_STEPS, np.maximum(found.x[: len(sizes)], 0) / sizes)

    def project(self, centre: Array, saving: float, unit: Array) -> Array | None:
        """The point nearest to `centre`, in these units, that obeys every cut and sums to `saving` less; or None.

        That is least-distance programming, min |x| with A x >= b, which Lawson and Hanson reduce to non-negative least
        squares: if r is the residual of [A b]' u = (0, ..., 0, 1), then x = -r[:-1] / r[-1].
        """
        from scipy.optimize import nnls

        rows, asked, _ = self._from(centre)
        has_floor = np.isfinite(self.lowest)
        rows = np.vstack([rows, -np.ones_like(centre), np.eye(len(centre))[has_floor]]) * unit
        asked = np.r_[asked, saving, (self.lowest - centre)[has_floor]]
        length = math.sqrt(saving * self.std.sum()) / self.std.sum()  # about that of the step, if D is quadratic
        system = np.c_[rows * length, asked]
        system /= np.maximum(np.linalg.norm(system, axis=1, keepdims=True), 1e-300)
        target = np.r_[np.zeros_like(centre), 1]
        try:
            weights, distance = nnls(system.T, target, maxiter=50 * len(system))
        except RuntimeError:  # it cycles where the cuts barely leave a point
            return None
        if distance < NO_PROJECTION:
            return None
        residual = system.T @ weights - target
        point: Array = centre - residual[:-1] / residual[-1] * length * unit
        return point

    def are_consistent(self) -> bool:
        """Whether every cut lies under D at every point that was evaluated, as it must if U is concave."""
        totals, gradients, excesses = self.arrays()
        totals = totals - totals[-1]
        planes = (excesses + (totals * gradients).sum(1))[:, None] - gradients @ totals.T
        terms = (np.abs(excesses) + gradients @ self.std)[:, None] + gradients @ np.abs(totals).T + np.abs(excesses)
        return bool((planes - excesses <= CUT_ROUNDING * (terms + abs(self.problem.max_deficit))).all())


# Without a floor, the optimum is taken to lie within this many standard deviations of the totals.
REACH = 100


def certify_cuts(problem: Problem, sample: Sample, totals: Tensor, points: Tensor, multipliers: Tensor) -> Solution:
    """The bracket of the acceptable `totals`, (N,), from cuts at `points`, (K, N), with `multipliers` m, (K,).

    No one shares. Each cut is computed again, and their sum is s' (c - totals) >= b, with s = sum_k m_k s_k. So

        sum(c - totals) >= b + (1 - s)' (c - totals).

    With a floor, m is scaled until s <= 1, and the last term is least on the floor. Without one, s must be 1 but for
    rounding. The density is the same mixture of the rows' marginal utilities, divided by its mean s.
    """
    prices, in_tail = torch.zeros_like(sample.pnl), torch.zeros_like(sample.weights)
    asked = magnitude = totals.new_zeros(())
    for point, multiplier in zip(points, multipliers, strict=True):
        deficits, gradients = _at(problem, sample, point)
        factors = problem.tail(sample, deficits).factors if problem.level else torch.ones_like(deficits)
        gradients = gradients * factors[:, None]
        excess = sample.expect(factors * deficits) - problem.max_deficit
        asked = asked + multiplier * (excess + sample.expect(gradients) @ (point - totals))
        magnitude = magnitude + multiplier * sample.expect(factors * deficits.abs())
        prices.add_(gradients * multiplier)
        in_tail.add_(factors * multiplier)
    mean, floor, upper = sample.expect(prices), problem.sharing.floor, float(totals.sum())
    asked = asked - SUM_ROUNDING * magnitude
    if floor is None:
        residual = (1 - mean).abs()
        lower = upper + float(asked - REACH * residual @ problem.std) if residual.max() <= MAX_RESIDUAL else None
    else:
        largest = mean.max().clamp_min(1)
        lower = upper + float(asked / largest + (1 - mean / largest) @ (floor - totals))
    kappa = multipliers.sum()
    density = torch.where(mean > 0, prices / mean, in_tail[:, None] / kappa)
    cash = totals.expand_as(sample.pnl)
    return Solution(upper, cash, density, lower, upper, kappa=float(kappa), totals=totals, mean_marginal_value=mean)


def _at(problem: Problem, sample: Sample, cash: Tensor) -> tuple[Tensor, Tensor]:
    def both(_: slice, block: Sample) -> Tensor:
        deficit, gradient = problem.deficit_and_gradient(block.pnl + cash)
        return torch.cat([deficit[:, None], gradient], 1)

    found = sample.map(both)
    return found[:, 0], found[:, 1:]
