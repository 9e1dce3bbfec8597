"""The lower bound and the density that a mixture of cuts proves. It trusts nothing that the linear programme said."""

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.certificate import MAX_RESIDUAL, SUM_ROUNDING
from srm_lightning.solvers.solution import Solution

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
    return Solution(upper, cash, density, lower, upper, kappa=float(kappa), totals=totals, mean_worth=mean)


def _at(problem: Problem, sample: Sample, cash: Tensor) -> tuple[Tensor, Tensor]:
    def both(_: slice, block: Sample) -> Tensor:
        deficit, gradient = problem.deficit_and_gradient(block.pnl + cash)
        return torch.cat([deficit[:, None], gradient], 1)

    found = sample.map(both)
    return found[:, 0], found[:, 1:]
