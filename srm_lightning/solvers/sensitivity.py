"""The gradient of rho in the P&L, by the envelope theorem. It needs no further solve.

Hold the cash, the tail's factors w and the multiplier kappa fixed. For a row i with probability p_i,

    d rho / dX_in = -p_i m_in,   where m_in = kappa w_i dU/dz_n is the solver's `marginal_value`.

If alpha_n follows the standard deviation s_n, a larger book also has a smaller alpha. That adds the term

    A_n p_i (X_in - E[X_n]) / s_n^2,   where A_n = d rho / d log s_n = E[kappa w dU / d log alpha_n].

At a fixed alpha, rho is convex in the P&L. Where it has a kink, as it does at a tie, these formulas give a subgradient.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.devices import BLOCK_CELLS
from srm_lightning.problem.exponential import BaseExponential
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.solution import Solution


class GradientBlock(NamedTuple):
    """The part of the gradient of rho that comes from K rows of the sample.

    Attributes:
        rows: The indices of the rows, with shape (K,).
        pnl: Their P&L, with shape (K, N).
        direct: The term -p m, with shape (K, N).
        through_alpha: Their part of A, with shape (N,).
    """

    rows: Tensor
    pnl: Tensor
    direct: Tensor
    through_alpha: Tensor


def threshold_sensitivity(problem: Problem, solution: Solution) -> float | None:
    """Return d rho / dB, which is the multiplier kappa, or None if the solution doesn't determine it."""
    if solution.upper is not None and solution.is_on_floor(problem):
        return 0.0
    if solution.kappa is None or not math.isfinite(solution.kappa):
        return None
    return solution.kappa


def pnl_gradient(problem: Problem, sample: Sample, solution: Solution) -> Tensor:
    """Compute d rho / dX, with shape (M, N), including the term through alpha."""
    gradient = torch.zeros_like(sample.pnl)
    through_alpha = torch.zeros_like(problem.std)
    for block in iterate_gradient_blocks(problem, sample, solution):
        gradient[block.rows] = block.direct
        through_alpha += block.through_alpha
    return gradient.addcmul_(sample.pnl - problem.mean, sample.weights.outer(through_alpha / problem.std.square()))


def iterate_gradient_blocks(problem: Problem, sample: Sample, solution: Solution) -> Iterator[GradientBlock]:
    """Yield the gradient of rho with respect to the P&L, a block of rows at a time.

    A row's direct gradient is minus its probability times the solver's `marginal_value`. Rows without any density are
    skipped, and nothing is yielded if every group's total is on its floor. If alpha is set per standard deviation,
    each block also gives its part of the term through alpha, which `pnl_gradient` then spreads over all rows.
    """
    assert solution.cash is not None and solution.density is not None
    if solution.is_on_floor(problem):
        return
    solver = solver_for(problem)
    utility = problem.utility
    stressed_rows = solution.density.any(1).nonzero()[:, 0]
    for rows in stressed_rows.split(max(BLOCK_CELLS // len(problem.names), 1)):
        pnl = sample.pnl[rows]
        weighted = solver.marginal_value(solution, rows, pnl) * sample.weights[rows, None]
        through_alpha = torch.zeros_like(problem.std)
        if isinstance(utility, BaseExponential) and utility.per_std is not None:
            positions = pnl + solution.cash[rows]
            through_alpha = (weighted / utility.gradient(positions) * utility.alpha_elasticity(positions)).sum(0)
        yield GradientBlock(rows, pnl, -weighted, through_alpha)
