"""The sums over the scenarios that a result reports. Those of a stream's blocks add up to the whole stream's."""

from typing import NamedTuple

import numpy as np
import torch

from srm_lightning.problem.exponential import RiskAverse
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.sensitivity import slopes
from srm_lightning.solvers.solution import Solution


class Sums(NamedTuple):
    """With p the rows' probabilities, theta the density, and g = -p m the slopes that `solvers.sensitivity` gives:

    Attributes:
        allocations: E[theta Y], (N,).
        stressed_loss: sum_g E[-theta_g S_g].
        squared_stress: sum (p theta)^2 / count, (G,). One over it is Kish's effective number of scenarios.
        buffer, size, by_position: The sums of g, of g X and of g F, (N,), (N,) and (N, K).
        squared_slopes: sum g^2 / count, (N,).
        through_alpha: d rho / d log std, (N,).
    """

    allocations: Array
    stressed_loss: Array
    squared_stress: Array
    buffer: Array
    size: Array
    by_position: Array
    squared_slopes: Array
    through_alpha: Array


class Measured(NamedTuple):
    """All that a result takes from every row. `covariances`, (N, K), are as `covariances_of` gives them."""

    sums: Sums
    expected_deficit: float
    covariances: Array
    yardsticks: dict[str, float]


def sums_of(problem: Problem, sample: Sample, solution: Solution, counts: Array, moves: Array) -> Sums:
    """On the CPU. The rows stand for `counts` draws, (M,), and the instruments' P&L is `moves`, (M, K), for K >= 0."""
    allocations, density = solution.allocations(problem, sample), solution.density
    assert allocations is not None and density is not None
    squared_weights = sample.weights.square() / torch.from_numpy(counts)
    (squared_stress,) = sample.accumulate(lambda rows, _: [squared_weights[rows] @ density[rows].square()])
    buffer, size, squared_slopes, through_alpha = np.zeros((4, len(problem.names)))
    by_position = np.zeros((len(buffer), moves.shape[1]))
    for block in slopes(problem, sample, solution) if solution.upper is not None else ():
        rows, direct = block.rows.numpy(), block.direct.numpy()
        buffer += direct.sum(0)
        size += np.einsum("in,in->n", direct, block.pnl.numpy())
        by_position += direct.T @ moves[rows]
        squared_slopes += 1 / counts[rows] @ direct**2
        through_alpha += block.through_alpha.numpy()
    size -= (
        0 if problem.capital_buffers is None else buffer * problem.capital_buffers.numpy()
    )  # the sample's P&L includes the buffers
    stressed_loss = solution.stressed_loss(problem, sample).numpy()
    return Sums(
        allocations.numpy(),
        stressed_loss,
        squared_stress.numpy(),
        buffer,
        size,
        by_position,
        squared_slopes,
        through_alpha,
    )


def covariances_of(problem: Problem, sample: Sample, moves: Array) -> Array:
    """Of each member's P&L with each instrument's, (N, K). They are left at zero unless alpha follows the P&L."""
    if not (moves.size and isinstance(problem.utility, RiskAverse) and problem.utility.per_std):
        return np.zeros((len(problem.names), moves.shape[1]))
    instruments = torch.from_numpy(moves).to(sample.pnl.device)
    (found,) = sample.accumulate(lambda rows, block: [block.expect_outer(block.pnl - problem.mean, instruments[rows])])
    return found.cpu().numpy()
