"""The gradient of rho in the P&L, by the envelope theorem. It needs no further solve.

With the cash, the tail's factors w and the multiplier kappa held fixed, a row i of probability p_i has

    d rho / dX_in = -p_i m_in,   where m_in = kappa w_i dU/dz_n is the `worth` that a solver gives.

If alpha_n follows the standard deviation s_n, a larger book also has a smaller alpha. That adds

    A_n p_i (X_in - E[X_n]) / s_n^2,   where A_n = d rho / d log s_n = E[kappa w dU / d log alpha_n].

rho is convex in the P&L at a fixed alpha. Where it has a kink, as at a tie, this gives a slope between its two sides'.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.exponential import RiskAverse
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import BLOCK_CELLS, Sample
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.solution import Solution


class Slopes(NamedTuple):
    """For K `rows` of the sample, with their `pnl`: -p m, (K, N), and those rows' part of A, (N,)."""

    rows: Tensor
    pnl: Tensor
    direct: Tensor
    through_alpha: Tensor


def floor_is_enough(problem: Problem, solution: Solution) -> bool:
    """Whether no one needs more than its floor. A small change then leaves rho as it is."""
    return solution.totals is not None and not (solution.totals > problem.sharing.lowest_totals).any()


def kappa_of(problem: Problem, solution: Solution) -> float | None:
    """d rho / dB, where the solution knows it."""
    if solution.upper is not None and floor_is_enough(problem, solution):
        return 0.0
    return solution.kappa if solution.kappa is not None and math.isfinite(solution.kappa) else None


def slopes(problem: Problem, sample: Sample, solution: Solution) -> Iterator[Slopes]:
    """Those of the stressed rows, a block at a time. The other rows have none."""
    assert solution.cash is not None and solution.density is not None
    if floor_is_enough(problem, solution):
        return
    solver, utility = solver_for(problem), problem.utility
    for rows in solution.density.any(1).nonzero()[:, 0].split(max(BLOCK_CELLS // len(problem.names), 1)):
        pnl = sample.pnl[rows]
        weighted = solver.marginal_value(solution, rows, pnl) * sample.weights[rows, None]
        through_alpha = torch.zeros_like(problem.std)
        if isinstance(utility, RiskAverse) and utility.per_std is not None:
            positions = pnl + solution.cash[rows]
            through_alpha = (weighted / utility.gradient(positions) * utility.alpha_elasticity(positions)).sum(0)
        yield Slopes(rows, pnl, -weighted, through_alpha)


def pnl_gradient(problem: Problem, sample: Sample, solution: Solution) -> Tensor:
    """d rho / dX, (M, N)."""
    gradient, through_alpha = torch.zeros_like(sample.pnl), torch.zeros_like(problem.std)
    for block in slopes(problem, sample, solution):
        gradient[block.rows] = block.direct
        through_alpha += block.through_alpha
    return gradient.addcmul_(sample.pnl - problem.mean, sample.weights.outer(through_alpha / problem.std.square()))
