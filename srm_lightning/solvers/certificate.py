"""The lower bound on rho that any stress density proves, by weak duality."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.newton import optimise_rows

# The inner minimum counts as found when the expected allowance for its residual is at most this share of sum(std).
MAX_RESIDUAL = 1e-8
# A block whose mean allowance is under this share of sum(std) is at its minimum already, and skips Newton's method.
SOLVED_RESIDUAL = 1e-10
# Newton's method ignores a change of this size in kappa dU/dz. That is about theta, whose mean is one, so such a
# change is a few times float64's precision.
NEGLIGIBLE_CHANGE = 1e-15
# Taken off the bound, relative to kappa E|deficit|, for the rounding in a long sum.
SUM_ROUNDING = 1e-12


class Certificate(NamedTuple):
    """A proven `lower` bound, or None; and the relative error in the first-order conditions at the starting cash."""

    lower: float | None
    stationarity: float


def certify(problem: Problem, sample: Sample, density: Tensor, kappa: float, start: Tensor, steps: int) -> Certificate:
    """The Lagrangian dual function at theta = `density`, (M, G), and `kappa`:

        L = kappa B + E[min over y >= floor of (sum_n theta_g(n) y_n - kappa U(X + y))] <= rho.

    That holds for any theta >= 0 with mean one and any kappa > 0. Each scenario's minimum is found from the cash
    `start`, (M, N), in at most so many `steps` of Newton's method. A value merely near a minimum lies above it and
    bounds nothing. So an allowance for the residual is subtracted, and there is no bound unless that allowance is tiny.

    A smoothed utility needs no steps. U is replaced by a plane that lies above it everywhere (see `tangent_deficit`)
    and whose gradient is the smoothed utility's at `start`. The bound is then one for the kinked problem.
    """
    utility, sharing, std = problem.utility, problem.sharing, problem.std
    negligible = NEGLIGIBLE_CHANGE * float(problem.units.sum()) / kappa
    # E[theta] = 1, so a constant comes out of the expectation unchanged. Large totals then add no rounding to it.
    mean_totals = sharing.sum(sample.expect(start))

    def parts(rows: slice, block: Sample) -> list[Tensor]:
        theta, cash = density[rows], start[rows]
        at_start = allowance = _residual_allowance(problem, block.pnl, cash, theta, kappa, std)
        if steps and not block.expect(at_start) <= SOLVED_RESIDUAL * std.sum() * block.weights.sum():
            cash, _ = optimise_rows(problem, block.pnl, cash, theta / kappa, negligible, steps)
            # The minimiser is taken to be within a standard deviation, plus as far again as Newton's method went.
            allowance = _residual_allowance(problem, block.pnl, cash, theta, kappa, std + (cash - start[rows]).abs_())
        deficit = utility.tangent_deficit(block.pnl + cash)
        lagrangian = (theta * (sharing.sum(cash) - mean_totals)).sum(1) + kappa * (deficit - problem.max_deficit)
        return [block.expect(each) for each in (lagrangian, allowance, at_start, kappa * deficit.abs())]

    lagrangian, allowance, at_start, magnitude = map(float, sample.accumulate(parts))
    found = math.isfinite(lagrangian) and allowance <= MAX_RESIDUAL * float(std.sum())
    lower = float(mean_totals.sum()) + lagrangian - allowance - SUM_ROUNDING * magnitude
    return Certificate(lower if found else None, at_start / float(std.sum()))


def bound_from_the_floor(problem: Problem, sample: Sample, density: Tensor, start: Tensor) -> float | None:
    """L for a kinked utility with a floor, with the largest kappa at which no residual kappa dU/dz - theta is positive.

    The Lagrangian of the tangent planes is linear in the cash, and then least on the floor, however large the residual.
    """
    sharing, utility, floor = problem.sharing, problem.utility, problem.sharing.floor
    assert floor is not None

    def steepest(rows: slice, block: Sample) -> Tensor:
        ratios = sharing.largest(utility.gradient(block.pnl + start[rows])) / density[rows]
        return ratios.nan_to_num(0, torch.inf).amax(1)

    def parts(rows: slice, block: Sample) -> list[Tensor]:
        positions = block.pnl + start[rows]
        on_floor = utility.tangent_deficit(positions) + (utility.gradient(positions) * (start[rows] - floor)).sum(1)
        return [block.expect(on_floor), block.expect(on_floor.abs())]

    deficit, magnitude = map(float, sample.accumulate(parts))
    if not 0 < (steepness := float(sample.maximum(sample.map(steepest)))) < math.inf:
        return None
    return float(floor.sum()) + (deficit - problem.max_deficit - SUM_ROUNDING * magnitude) / steepness


def _residual_allowance(
    problem: Problem, pnl: Tensor, cash: Tensor, theta: Tensor, kappa: float, distance: Tensor
) -> Tensor:
    """The most that each scenario's inner objective can fall within `distance` of `cash`, (M,).

    The objective is convex, so that is at most sum_n |r_n| distance_n, with the residual r = kappa dU/dz - theta.
    Where r_n is negative the objective falls with less cash, which can go only as far as the floor.
    """
    sharing = problem.sharing
    residual = kappa * problem.utility.gradient(pnl + cash) - sharing.to_members(theta)
    if sharing.floor is not None:
        distance = torch.where(residual > 0, distance, distance.minimum(cash - sharing.floor))
    return (residual.abs_() * distance).sum(1)
