"""Covering every scenario, which is what B = 0 asks when gains count for nothing. The level then plays no part."""

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import Solution

# Added to a total, as a share of the sizes that are summed, so that rounding in its sharing leaves nothing uncovered.
MARGIN = 1e-14


def _needs(problem: Problem, sample: Sample) -> Tensor:
    """The least total that covers each group in each scenario, (M, G): the sum of max(-X_n, floor_n)."""
    sharing = problem.sharing
    return sample.map(lambda _, b: sharing.sum(-b.pnl if sharing.floor is None else sharing.floor.maximum(-b.pnl)))


def covering_totals(problem: Problem, sample: Sample) -> Tensor:
    """Each group's largest need, (G,)."""
    sharing, needs = problem.sharing, sample.maximum(_needs(problem, sample))
    sizes = sharing.sum(sample.maximum(sample.pnl.abs())) + needs.abs()
    return torch.where(needs > sharing.lowest_totals, needs + MARGIN * sizes, needs)


def covering_solution(problem: Problem, sample: Sample, cash: Tensor, upper: float) -> Solution:
    """No total can be less than its largest need, which is the lower bound. The density rests on the rows with it."""
    needs = _needs(problem, sample)
    largest = sample.maximum(needs)
    worst = (needs == largest).to(needs.dtype)
    return Solution(upper, cash, worst / sample.expect(worst), float(largest.sum()), upper, stationarity=0.0)
