"""The stress density and the multiplier kappa that marginal prices imply."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample

# From a problem, P&L (M, N) and cash (M, N) to the utility of one more unit of each group's total, (M, G).
Pricing: TypeAlias = Callable[[Problem, Tensor, Tensor], Tensor]


def levelled_prices(problem: Problem, pnl: Tensor, cash: Tensor) -> Tensor:
    """A `Pricing` for cash that is shared optimally: members off the floor agree, and those on it value cash less."""
    return problem.sharing.largest(problem.utility.gradient(pnl + cash))


def prices_at(pricing: Pricing, problem: Problem, sample: Sample, cash: Tensor) -> Tensor:
    """The prices for a whole sample, (M, G), computed a block at a time."""
    return sample.map(lambda rows, block: pricing(problem, block.pnl, cash[rows]))


def density_and_kappa(problem: Problem, sample: Sample, prices: Tensor, totals: Tensor) -> tuple[Tensor, Tensor]:
    """Factor marginal `prices`, (M, G), into densities theta, (M, G), and the scalar multiplier kappa.

        theta_g = price_g / E[price_g], or 1 if that mean is not positive
        kappa   = sum_g w_g / sum_g w_g E[price_g]

    At the optimum E[price_g] = 1 / kappa for every group whose total is above its floor, and the weight w_g is such a
    group's units. One on its floor values cash less, so its weight is zero. If all are there, the highest price counts.
    """
    mean_prices = sample.expect(prices)
    above_floor = totals > problem.sharing.lowest_totals
    group_weights = problem.group_units * torch.where(above_floor.any(), above_floor, mean_prices == mean_prices.max())
    density = (prices / mean_prices).masked_fill_(~(mean_prices > 0), 1)
    return density, group_weights.sum() / (group_weights @ mean_prices)


def implied_density(problem: Problem, sample: Sample, prices: Tensor, totals: Tensor) -> tuple[Tensor, float]:
    """`density_and_kappa`, but it raises NumericalError unless kappa is positive and finite."""
    density, kappa = density_and_kappa(problem, sample, prices, totals)
    if not 0 < kappa < math.inf:
        raise NumericalError(
            "The marginal utility is zero or not finite at the solution. The utility may be too steep for "
            "P&L in these units: try a smaller alpha."
        )
    return density, float(kappa)


def tail_rows(problem: Problem, sample: Sample, cash: Tensor) -> tuple[Sample, Tensor | slice, Tensor | None]:
    """The tail at this `cash`: its rows as a sample of their own, where they lie, and every row's factor w, (M,).

    Without a level that is the whole sample, and there are no factors.
    """
    if not problem.level:
        return sample, slice(None), None
    tail = problem.tail(sample, sample.map(lambda rows, block: problem.deficit(block.pnl + cash[rows])))
    rows = sample.rows_where(tail.factors > 0)
    return tail.weighted(sample).take(rows), rows, tail.factors


def over_all_rows(density: Tensor, rows: Tensor | slice, factors: Tensor | None) -> Tensor:
    """A density with respect to the tail's weights, as one with respect to the probabilities: zero outside the tail."""
    if factors is None:
        return density
    whole = density.new_zeros(len(factors), density.shape[1])
    whole[rows] = density * factors[rows, None]
    return whole
