"""The cuts of the cutting-plane method, and the lower bound that they prove.

The expected deficit D(c) is convex in the totals c, which have shape (G,). Let s_k be a supergradient of the expected
utility at any point c_k. Then all acceptable totals c obey the cut

    s_k' (c - c_k) >= D(c_k) - max_deficit.

`Cuts` collects K such cuts, and solves a linear programme and a projection over them. `certify_cuts` proves a lower
bound from a mixture of the cuts. It computes each cut again, so the proof does not rely on the linear programme.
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
from srm_lightning.solvers.decomposition.newton import DIVERGENCE_FACTOR, TINY, make_divergence_error
from srm_lightning.solvers.decomposition.response import EvaluatedPoint, Response
from srm_lightning.solvers.solution import Solution

# Each cut is taken up to this many standard deviations above its point, at random. Exactly on a kink, the value from
# autograd need not be a supergradient, and a zero P&L on a floor of zero lands on a kink.
JITTER = 1e-9
# A cut is dropped if its value or a slope is larger than this, because its products with the totals could overflow.
MAX_CUT_SIZE = 1e150
# HiGHS has absolute tolerances of 1e-7, so the linear programme rescales money to make the problem's scale this large.
PROGRAMME_SCALE = 1e3
# The multipliers must meet their equations to this tolerance, which is tighter than the certificate's `MAX_RESIDUAL`.
FEASIBILITY_TOLERANCE = 1e-9
# A least-squares residual under this value puts the projection a million times too far away, so none exists.
MIN_PROJECTION_RESIDUAL = 1e-6
# Non-negative least squares can cycle, so it is limited to this many iterations for each constraint.
NNLS_ITERATIONS_PER_CONSTRAINT = 50
# If a cut lies above D at another point by more than this fraction of the terms in it, U is not concave.
CUT_ROUNDING = 1e-9
# Without a floor, the certificate takes the optimum to lie within this many standard deviations of the totals.
MAX_DISTANCE_TO_OPTIMUM = 100


class CutBound(NamedTuple):
    """The lower bound from the linear programme over the cuts.

    Attributes:
        gap: The most by which the sum of any acceptable totals can be less than the sum of the centre.
        multipliers: The multipliers of the cuts that show it, with shape (K,).
    """

    gap: float
    multipliers: Array


class Cuts:
    """A growing collection of cuts, one for each point at which the expected deficit was evaluated.

    SciPy is slow to import, so each method imports it only when it is needed.

    Attributes:
        problem: The problem.
        response: The rule that evaluates the expected deficit.
        std: The standard deviation of each group's P&L, with shape (G,).
        lowest_totals: The floor of each group's total, or minus infinity, with shape (G,).
        points: The K evaluated points, each of which defines a cut.
    """

    def __init__(self, problem: Problem, response: Response) -> None:
        self.problem = problem
        self.response = response
        self.std = to_array(problem.group_std)
        self.lowest_totals = to_array(problem.sharing.lowest_totals)
        self.points: list[EvaluatedPoint] = []
        self._rng = np.random.default_rng(0)

    def add(self, totals: Array) -> EvaluatedPoint:
        """Evaluate the expected deficit just above the totals, and keep the cut unless it is close to overflowing.

        Args:
            totals: The totals, with shape (G,). Any that lie below the floor are raised to it.

        Returns:
            The evaluated point, whose totals include the jitter.

        Raises:
            UnboundedError: If the totals have diverged under a user's utility.
            NumericalError: If they have diverged under a built-in utility.
        """
        problem = self.problem
        if np.abs(totals).sum() > DIVERGENCE_FACTOR * (problem.scale + float(problem.mean.abs().sum())):
            raise make_divergence_error(problem)
        jittered_totals = np.maximum(totals, self.lowest_totals) + JITTER * self.std * self._rng.random(len(totals))
        point = self.response.evaluate(problem, problem.group_std.new_tensor(jittered_totals))
        if abs(point.deficit) < MAX_CUT_SIZE and (point.gradient.abs() < MAX_CUT_SIZE).all():
            self.points.append(point)
        return point

    def compute_bound(self, centre: Array) -> CutBound | None:
        """Bound how much cheaper than the centre any acceptable totals can be, by linear programming.

        The programme minimises the sum of a step d from the centre, subject to the floor and to the cuts A d >= b.
        HiGHS solves its dual, whose equations do not depend on the institutions' sizes:

            maximise b' m - slack' v over m >= 0 and v >= 0, subject to A' m + v = 1,

        where `slack` is the distance from the centre down to the floor.

        Args:
            centre: The totals from which the step is measured, with shape (G,).

        Returns:
            The bound, or None if the programme has no minimum.
        """
        from scipy.optimize import linprog

        normals, right_sides, norms = self._express_as_steps(centre)
        has_floor = np.isfinite(self.lowest_totals)
        slack = (centre - self.lowest_totals)[has_floor]
        costs = np.r_[-right_sides, slack] * (PROGRAMME_SCALE / self.problem.scale)
        equations = np.hstack([normals.T, np.eye(len(centre))[:, has_floor]])
        options = {"presolve": False, "primal_feasibility_tolerance": FEASIBILITY_TOLERANCE}
        result = linprog(costs, A_eq=equations, b_eq=np.ones(len(centre)), method="highs-ds", options=options)
        if result.status:
            return None
        gap = result.fun * self.problem.scale / PROGRAMME_SCALE
        multipliers = np.maximum(result.x[: len(norms)], 0) / norms
        return CutBound(gap, multipliers)

    def project(self, centre: Array, saving: float, step_scale: Array) -> Array | None:
        """Find the totals nearest to the centre that obey the floor and every cut, and that save a given amount.

        This is least-distance programming: minimise |x| subject to A x >= b. Lawson and Hanson reduce it to
        non-negative least squares. If r is the residual of [A b]' u = (0, ..., 0, 1), then x = -r[:-1] / r[-1].

        Args:
            centre: The totals to project, with shape (G,).
            saving: How much less than the centre the new totals must sum to.
            step_scale: The length in which each group's distance is measured, with shape (G,).

        Returns:
            The nearest such totals, with shape (G,), or None if none were found.
        """
        from scipy.optimize import nnls

        normals, right_sides, _ = self._express_as_steps(centre)
        has_floor = np.isfinite(self.lowest_totals)
        normals = np.vstack([normals, -np.ones_like(centre), np.eye(len(centre))[has_floor]]) * step_scale
        right_sides = np.r_[right_sides, saving, (self.lowest_totals - centre)[has_floor]]
        # If D is quadratic, the step has about this length. Measuring x in it makes |x| about one.
        expected_length = math.sqrt(saving * self.std.sum()) / self.std.sum()
        system = np.c_[normals * expected_length, right_sides]
        system /= np.maximum(np.linalg.norm(system, axis=1, keepdims=True), TINY)
        target = np.r_[np.zeros_like(centre), 1]
        try:
            weights, residual_norm = nnls(system.T, target, maxiter=NNLS_ITERATIONS_PER_CONSTRAINT * len(system))
        except RuntimeError:  # The method cycles where the cuts leave little more than a single point.
            return None
        if residual_norm < MIN_PROJECTION_RESIDUAL:
            return None
        residual = system.T @ weights - target
        totals: Array = centre - residual[:-1] / residual[-1] * expected_length * step_scale
        return totals

    def is_consistent(self) -> bool:
        """Return whether every cut lies under D at every evaluated point, as it must if U is concave."""
        totals, gradients, excesses = self._stack_points()
        totals = totals - totals[-1]
        # Entry (k, j) is the excess deficit that cut k predicts at point j.
        predictions = (excesses + (totals * gradients).sum(1))[:, None] - gradients @ totals.T
        magnitudes = (np.abs(excesses) + gradients @ self.std)[:, None] + gradients @ np.abs(totals).T
        magnitudes = magnitudes + np.abs(excesses) + abs(self.problem.max_deficit)
        return bool((predictions - excesses <= CUT_ROUNDING * magnitudes).all())

    def _stack_points(self) -> tuple[Array, Array, Array]:
        """Return the points c_k, (K, G), the supergradients s_k, (K, G), and D(c_k) - max_deficit, (K,)."""
        totals = to_array(torch.stack([point.totals for point in self.points]))
        gradients = to_array(torch.stack([point.gradient for point in self.points]))
        excesses = np.array([point.deficit for point in self.points]) - self.problem.max_deficit
        return totals, gradients, excesses

    def _express_as_steps(self, centre: Array) -> tuple[Array, Array, Array]:
        """Write the cuts as A d >= b, where d is a step from the centre.

        Each cut is divided by the maximum norm of its supergradient. A flat cut gets an infinite norm, so that it
        constrains nothing.

        Returns:
            A, with shape (K, G); b, with shape (K,); and the norms, with shape (K,).
        """
        totals, gradients, excesses = self._stack_points()
        norms = np.where(gradients.any(1), np.abs(gradients).max(1), np.inf)
        normals = gradients / norms[:, None]
        right_sides = (excesses + ((totals - centre) * gradients).sum(1)) / norms
        return normals, right_sides, norms


def certify_cuts(problem: Problem, sample: Sample, totals: Tensor, points: Tensor, multipliers: Tensor) -> Solution:
    """Prove a bracket on rho from a mixture of cuts, for a problem in which no one shares cash.

    Each cut is computed again. With the multipliers m, the cuts add up to s' (c - totals) >= b, where
    s = sum_k m_k s_k. So all acceptable totals c obey

        sum(c - totals) >= b + (1 - s)' (c - totals).

    With a floor, m is scaled down until s <= 1, and the last term is then smallest on the floor. Without a floor, s
    must equal 1 up to rounding. The density is the same mixture of the rows' marginal utilities, divided by its mean s.

    Args:
        problem: The problem, with one group for each institution.
        sample: The scenarios.
        totals: Acceptable totals, with shape (N,). Their sum is the upper bound.
        points: The totals at which the cuts were taken, with shape (K, N).
        multipliers: The cuts' multipliers m, with shape (K,).

    Returns:
        The solution at those totals. Its lower bound is None if there is no floor and s is not close enough to 1.
    """
    prices = torch.zeros_like(sample.pnl)
    mixed_factors = torch.zeros_like(sample.weights)
    right_side = totals.new_zeros(())  # b
    magnitude = totals.new_zeros(())
    for point, multiplier in zip(points, multipliers, strict=True):
        deficits, gradients = _evaluate_rows(problem, sample, point)
        factors = problem.tail(sample, deficits).factors if problem.level else torch.ones_like(deficits)
        gradients = gradients * factors[:, None]
        excess = sample.expect(factors * deficits) - problem.max_deficit
        right_side = right_side + multiplier * (excess + sample.expect(gradients) @ (point - totals))
        magnitude = magnitude + multiplier * sample.expect(factors * deficits.abs())
        prices.add_(gradients * multiplier)
        mixed_factors.add_(factors * multiplier)
    mean_prices = sample.expect(prices)  # s
    right_side = right_side - SUM_ROUNDING * magnitude

    floor = problem.sharing.floor
    upper = float(totals.sum())
    lower = None
    if floor is None:
        residual = (1 - mean_prices).abs()
        if residual.max() <= MAX_RESIDUAL:
            lower = upper + float(right_side - MAX_DISTANCE_TO_OPTIMUM * residual @ problem.std)
    else:
        divisor = mean_prices.max().clamp_min(1)
        lower = upper + float(right_side / divisor + (1 - mean_prices / divisor) @ (floor - totals))

    kappa = multipliers.sum()
    density = torch.where(mean_prices > 0, prices / mean_prices, mixed_factors[:, None] / kappa)
    cash = totals.expand_as(sample.pnl)
    return Solution(
        upper, cash, density, lower, upper, kappa=float(kappa), totals=totals, mean_marginal_value=mean_prices
    )


def to_array(values: Tensor) -> Array:
    """Convert a tensor on any device to a NumPy array."""
    array: Array = values.cpu().numpy()
    return array


def _evaluate_rows(problem: Problem, sample: Sample, cash: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's deficit, (M,), and marginal utilities, (M, N), when every row gets the same cash, (N,)."""

    def evaluate_block(_: slice, block: Sample) -> Tensor:
        deficit, gradient = problem.deficit_and_gradient(block.pnl + cash)
        return torch.cat([deficit[:, None], gradient], 1)

    columns = sample.map(evaluate_block)
    return columns[:, 0], columns[:, 1:]
