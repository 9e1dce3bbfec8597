"""The lower bound on rho that any stress density proves."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.newton import optimise_rows

# The inner minimum counts as found when its first-order conditions hold to this, relative to the prices.
RESIDUAL = 1e-8
# Taken off the bound, relative to the terms summed, for the rounding in a long sum.
ROUNDING = 1e-12


class Certificate(NamedTuple):
    """A proven `lower` bound, or None; and how far the starting cash is from the first-order conditions."""

    lower: float | None
    stationarity: float


def certify(problem: Problem, sample: Sample, density: Tensor, kappa: float, start: Tensor) -> Certificate:
    """L = kappa B + E[min over y >= floor of (theta' y - kappa U(X + y))], which is at most rho.

    It holds for any densities theta >= 0 with mean one, (M, G), and any kappa > 0. The minimum is found
    by Newton's method from the cash `start`. A value merely near a minimum lies above it and bounds
    nothing, so the residual is checked, and what it could still be worth is taken off. For a smoothed
    utility the tangent planes lie under the kinked loss, and the bound is one for the kinked problem.
    """
    utility, sharing, spread = problem.utility, problem.sharing, problem.std
    negligible = 1e-15 * float(problem.units.sum()) / kappa
    centre = sharing.sum(sample.expect(start))  # priced exactly, so large totals add no rounding

    def worth(pnl: Tensor, cash: Tensor, theta: Tensor, distance: Tensor) -> Tensor:
        """What the residual could gain over `distance`, by concavity; downwards, only as far as the floor."""
        excess = kappa * utility.gradient(pnl + cash) - sharing.to_members(theta)
        if sharing.floor is not None:
            distance = torch.where(excess > 0, distance, distance.minimum(cash - sharing.floor))
        return (excess.abs_() * distance).sum(1)

    def parts(rows: slice, block: Sample) -> list[Tensor]:
        theta, cash = density[rows], start[rows]
        before = doubt = worth(block.pnl, cash, theta, spread)
        if not utility.kinked and not before.max() <= 1e-12 * spread.sum():
            cash, _ = optimise_rows(problem, block.pnl, cash, theta / kappa, negligible)
            doubt = worth(block.pnl, cash, theta, spread + (cash - start[rows]).abs_())
        loss = utility.tangent_deficit(block.pnl + cash)
        value = (theta * (sharing.sum(cash) - centre)).sum(1) + kappa * (loss - problem.max_deficit)
        return [block.expect(each) for each in (value, doubt, before, kappa * loss.abs())]

    value, doubt, before, size = map(float, sample.accumulate(parts))
    found = math.isfinite(value) and doubt <= RESIDUAL * float(spread.sum())
    lower = float(centre.sum()) + value - doubt - ROUNDING * size
    return Certificate(lower if found else None, before / float(spread.sum()))
