"""From a way of sharing to feasible totals, and to the stress density that they imply."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.response import Projected, Response
from srm_lightning.solvers.totals import find_root, first_totals, refine_totals, solve_totals

# Kinks are rounded over the first width on the sketch, and then over the others in turn on the whole sample.
# Under the last, rounding would swamp the marginal utilities.
ROUGH_WIDTH = 1e-1
WIDTHS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


@dataclass(frozen=True, eq=False)
class AcceptableTotals:
    """Acceptable group `totals`, whose sum is an upper bound on rho.

    Marginal utilities are read at the totals `anchor`, on the problem smoothed over `width`. For a smooth
    utility those are `totals` and zero. `binding` is false if the floor alone is acceptable.
    """

    totals: Tensor
    anchor: Tensor
    width: float = 0.0
    binding: bool = True

    @property
    def upper(self) -> float:
        return float(self.totals.sum())

    def to(self, device: torch.device | str) -> "AcceptableTotals":
        return replace(self, totals=self.totals.to(device), anchor=self.anchor.to(device))


def rough_totals(problem: Problem) -> Tensor:
    """Totals to start from: the optimum on the sketch when each group levels its members' positions."""
    sketch = problem.sketch.to(problem.units.device)
    smooth = problem.smoothed(ROUGH_WIDTH if problem.utility.kinked else 0.0)
    if acceptable_at_floor(problem, sketch):
        return problem.sharing.lowest_totals
    return solve_totals(smooth, Projected(sketch), first_totals(smooth, sketch), 1e-3).totals


def acceptable_at_floor(problem: Problem, sample: Sample) -> bool:
    floor = problem.sharing.floor
    return floor is not None and expected_deficit(problem, sample, floor.expand_as(sample.pnl)) <= problem.max_deficit


def expected_deficit(problem: Problem, sample: Sample, cash: Tensor) -> float:
    (loss,) = sample.accumulate(lambda rows, block: [block.expect(problem.deficit(block.pnl + cash[rows]))])
    return float(loss)


def cheapest_totals(
    problem: Problem, response: Response, start: Tensor, gap: float, width: float = 0.0
) -> AcceptableTotals:
    """The cheapest acceptable totals for `response`, searched from `start`.

    Kinks are rounded ever more finely, from `width` on, until that costs the bracket less than `gap`.
    """
    if acceptable_at_floor(problem, response.sample):
        lowest = problem.sharing.lowest_totals
        return AcceptableTotals(lowest, lowest, binding=False)
    if not problem.utility.kinked:
        totals = solve_totals(problem, response, start).totals
        return AcceptableTotals(totals, totals)
    assert isinstance(response, Projected)  # levelling is optimal, so no other response meets a kink
    for current in (each for each in WIDTHS if not width or each <= width):
        smooth = problem.smoothed(current)
        point = solve_totals(smooth, response, start, precision=max(current / 10, 1e-8))
        start, cash = point.totals, response.cash(problem, point.totals)
        if _smoothing_cost(problem, smooth, response.sample, cash) <= gap * float(point.gradient.min()):
            break
    point = refine_totals(smooth, response, point)
    exact = response.at(problem, point.totals)._replace(hessian=point.hessian)
    return AcceptableTotals(find_root(problem, response, exact).totals, point.totals, current)


def _smoothing_cost(problem: Problem, smooth: Problem, sample: Sample, cash: Tensor) -> float:
    """How far the certificate's tangent planes lie under the true loss."""

    def parts(rows: slice, block: Sample) -> list[Tensor]:
        positions = block.pnl + cash[rows]
        return [block.expect(problem.deficit(positions) - smooth.utility.tangent_deficit(positions))]

    return float(sample.accumulate(parts)[0])


def split_prices(problem: Problem, sample: Sample, prices: Tensor, totals: Tensor) -> tuple[Tensor, Tensor]:
    """Marginal prices as densities theta with mean one, and the multiplier kappa = theta / price.

    A group held at its floor values cash less than the others do, so it has no say in kappa.
    """
    mean = sample.expect(prices)
    above = totals > problem.sharing.lowest_totals
    say = problem.group_units * torch.where(above.any(), above, mean == mean.max())
    return (prices / mean).masked_fill_(~(mean > 0), 1), say.sum() / (say @ mean)


def implied_density(problem: Problem, sample: Sample, prices: Tensor, totals: Tensor) -> tuple[Tensor, float]:
    """`split_prices`, refusing a multiplier that is no number."""
    density, kappa = split_prices(problem, sample, prices, totals)
    if not 0 < kappa < math.inf:
        raise NumericalError(
            "The marginal utility is zero or not finite at the solution. The utility may be too steep for "
            "P&L in these units: try a smaller alpha."
        )
    return density, float(kappa)
