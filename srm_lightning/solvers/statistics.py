"""The statistics of a solution that a result reports. They are computed for each block of scenarios, and merged."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from srm_lightning.problem.exponential import BaseExponential
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import tail_mean
from srm_lightning.scenarios.source import Block
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.passes import sum_lists
from srm_lightning.solvers.sensitivity import iterate_gradient_blocks
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.yardsticks import Coverage, is_fully_covered, measure_coverage


class GradientSums(NamedTuple):
    """Sums over the scenarios of g = -p m, the direct part of d rho / dX that `sensitivity.py` defines.

    Attributes:
        buffer: The sum of g, which is the derivative of rho in each buffer, with shape (N,).
        size: The sum of g X, with shape (N,).
        position: The sum of g F, where F is the P&L of one unit of each instrument, with shape (N, K).
        squares: The sum of g^2 / count, with shape (N,). It tells how many scenarios the sums rest on.
        through_alpha: d rho / d log std, with shape (N,).
    """

    buffer: Array
    size: Array
    position: Array
    squares: Array
    through_alpha: Array


@dataclass(frozen=True, eq=False)
class Statistics:
    """All that a result takes from every scenario. Below, p is a row's probability and theta is the density.

    Attributes:
        allocations: The fair allocations E[theta Y], with shape (N,).
        stressed_loss: The expected loss under the density, sum_g E[-theta_g S_g]. It is NaN if it is unknown.
        squared_stress: The sum of (p theta)^2 / count, with shape (G,). Its reciprocal is the effective sample size.
        expected_deficit: The expected deficit, or with a level its mean over the tail.
        gradient: The sums from which the sensitivities follow.
        covariances: The covariances of the members' P&L with the instruments', as `compute_covariances` gives them.
        coverage: The losses from which the yardsticks follow.
        dual_value: The mean of the blocks' dual values, or NaN if any has none. It is the lower bound of a stream.
        stationarity: The mean of the blocks' errors in the first-order conditions.
    """

    allocations: Array
    stressed_loss: float
    squared_stress: Array
    expected_deficit: float
    gradient: GradientSums
    covariances: Array
    coverage: Coverage
    dual_value: float
    stationarity: float

    @classmethod
    def merge(cls, parts: list[Self]) -> Self:
        """Combine the statistics of several blocks.

        A mean over the tail is not additive, so a problem with a level must have only one block.
        """
        return cls(
            allocations=np.sum([part.allocations for part in parts], axis=0),
            stressed_loss=sum(part.stressed_loss for part in parts),
            squared_stress=np.sum([part.squared_stress for part in parts], axis=0),
            expected_deficit=sum(part.expected_deficit for part in parts),
            gradient=GradientSums(*sum_lists([list(part.gradient) for part in parts])),
            covariances=np.sum([part.covariances for part in parts], axis=0),
            coverage=Coverage.merge([part.coverage for part in parts]),
            dual_value=sum(part.dual_value for part in parts),
            stationarity=sum(part.stationarity for part in parts),
        )


def compute_statistics(problem: Problem, block: Block, sample: Sample, solution: Solution) -> Statistics:
    """Compute the statistics of a solution on one block. Everything must be on the CPU.

    Args:
        problem: The problem that was solved.
        block: The scenarios. A table in memory is a single block.
        sample: The same scenarios as tensors, with the buffers added.
        solution: The cash and the density for those rows.
    """
    cash = solution.cash
    density = solution.density
    allocations = solution.allocations(problem, sample)
    assert cash is not None and density is not None and allocations is not None

    squared_weights = sample.weights.square() / torch.from_numpy(block.counts)
    (squared_stress,) = sample.accumulate(lambda rows, _: [squared_weights[rows] @ density[rows].square()])
    deficits, is_covered = _evaluate_rows(problem, sample, cash)
    probability = float(sample.weights.sum())
    return Statistics(
        allocations=allocations.numpy(),
        stressed_loss=float(solution.stressed_loss(problem, sample)),
        squared_stress=squared_stress.numpy(),
        expected_deficit=float(tail_mean(sample, deficits, problem.level)),
        gradient=_sum_gradients(problem, block, sample, solution),
        covariances=compute_covariances(problem, block, sample),
        coverage=measure_coverage(block.pnl, block.weights, buffers_as_array(problem), is_covered.numpy()),
        dual_value=probability * (math.nan if solution.dual_value is None else solution.dual_value),
        stationarity=probability * (solution.stationarity or 0),
    )


def compute_covariances(problem: Problem, block: Block, sample: Sample) -> Array:
    """Compute a block's part of the covariance of each member's P&L with each instrument's, with shape (N, K).

    Only an alpha that follows the standard deviations needs them, so they are left at zero otherwise.
    """
    follows_std = isinstance(problem.utility, BaseExponential) and problem.utility.per_std
    if not (block.instrument_pnl.size and follows_std):
        return np.zeros((len(problem.names), block.instrument_pnl.shape[1]))
    instruments = torch.from_numpy(block.instrument_pnl).to(sample.pnl.device)
    (covariances,) = sample.accumulate(
        lambda rows, part: [part.expect_outer(part.pnl - problem.mean, instruments[rows])]
    )
    return covariances.cpu().numpy()


def buffers_as_array(problem: Problem) -> Array | None:
    """Return the problem's buffers as a NumPy array with shape (N,), or None if it has none."""
    return None if problem.capital_buffers is None else problem.capital_buffers.cpu().numpy()


def _evaluate_rows(problem: Problem, sample: Sample, cash: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's deficit, and whether it leaves no institution below zero. Both have shape (M,)."""
    deficits = torch.empty_like(sample.weights)
    is_covered = torch.empty_like(deficits, dtype=torch.bool)
    for rows, part in sample.blocks():
        positions = part.pnl + cash[rows]
        deficits[rows] = problem.deficit(positions)
        is_covered[rows] = is_fully_covered(positions, problem.scale)
    return deficits, is_covered


def _sum_gradients(problem: Problem, block: Block, sample: Sample, solution: Solution) -> GradientSums:
    """Sum the gradient of rho over a block. The sums are zero for a method that proves no bounds."""
    buffer, size, squares, through_alpha = np.zeros((4, len(problem.names)))
    position = np.zeros((len(problem.names), block.instrument_pnl.shape[1]))
    if solution.upper is not None:
        for gradient in iterate_gradient_blocks(problem, sample, solution):
            rows = gradient.rows.numpy()
            direct = gradient.direct.numpy()
            buffer += direct.sum(0)
            size += np.einsum("in,in->n", direct, gradient.pnl.numpy())
            position += direct.T @ block.instrument_pnl[rows]
            squares += 1 / block.counts[rows] @ direct**2
            through_alpha += gradient.through_alpha.numpy()
    if problem.capital_buffers is not None:  # The sample's P&L includes the buffers, and a member's size doesn't.
        size -= buffer * problem.capital_buffers.numpy()
    return GradientSums(buffer, size, position, squares, through_alpha)
