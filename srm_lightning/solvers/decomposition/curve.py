"""In one pool with no floor, the best positions are a smooth function of one number: their sum s = S + c.

So a few hundred values of s are solved by Newton's method, and joined by a cubic Hermite spline. Each scenario then
costs a look-up. The cash is projected and certified as any other, so the bounds owe nothing to the spline.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.decomposition.newton import newton_step, optimise_rows, shift_total
from srm_lightning.solvers.decomposition.response import Response

# An odd number, so that every second node lies between two others.
NODES = 1025
# Below this many rows it is as quick to solve them all.
LEAST_ROWS = 4 * NODES
# A spline through every second node must meet the others to this many units, on average. That through all is 16 times
# closer. The largest error would be no guide: where the utility is steep, rounding leaves a node here and there off.
ACCURACY = 1e-7


class Curve(NamedTuple):
    """The `nodes` s, (K,), and for each interval the four coefficients of the `positions`, (4, K - 1, N), and of the
    `deficit`, (4, K - 1, 1).
    """

    nodes: Tensor
    positions: Tensor
    deficit: Tensor

    def cash(self, pnl: Tensor, totals: Tensor) -> Tensor:
        """The best cash, (M, N). Beyond the nodes it is that of the nearest, and needs projecting."""
        return _evaluate(self.nodes, self.positions, pnl.sum(1) + totals).sub_(pnl)

    def reaches(self, sums: tuple[float, float], totals: Tensor) -> bool:
        return bool(self.nodes[0] <= sums[0] + totals and sums[1] + totals <= self.nodes[-1])


def has_curve(problem: Problem) -> bool:
    return problem.sharing.count == 1 and problem.sharing.floor is None


def curve_around(problem: Problem, sums: tuple[float, float], totals: Tensor) -> Curve | None:
    """For the P&L whose sums lie between these two, and for totals near these, (1,). None if it isn't accurate."""
    sharing, units, size = problem.sharing, problem.risk_tolerance, float(problem.group_std)
    centre, margin = float(problem.mean.sum()), size + float(units.sum())
    ends = units.new_tensor([sums[0] - margin - centre, sums[1] + margin - centre]).div(size).asinh()
    steps = torch.linspace(0, 1, NODES, dtype=units.dtype, device=units.device)
    nodes = centre + totals + size * torch.lerp(ends[0], ends[1], steps).sinh()  # closest where the rows are
    level = nodes.outer(sharing.shares(units))
    positions, runaway = optimise_rows(problem, torch.zeros_like(level), level)
    local = problem.expand(positions)
    slopes, prices = shift_total(local.curvature, sharing, None, 0).move, newton_step(problem, local, positions).prices
    coarse = _evaluate(nodes[::2], _hermite(nodes[::2], positions[::2], slopes[::2]), nodes[1::2])
    # The margins are steep and hold no row, so their errors don't count.
    has_rows = (sums[0] - size <= nodes[1::2] - totals) & (nodes[1::2] - totals <= sums[1] + size)
    errors = ((coarse - positions[1::2]).abs() / units)[has_rows].amax(1)
    if runaway.any() or not (errors.mean() <= ACCURACY and prices.isfinite().all()):
        return None
    return Curve(nodes, _hermite(nodes, positions, slopes), _hermite(nodes, local.deficit[:, None], -prices))


def _hermite(nodes: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """The coefficients, (4, K - 1, C), in the distance from each interval's start, of the cubics with these ends."""
    width = nodes.diff()[:, None]
    secant, left, right = values.diff(dim=0) / width, slopes[:-1], slopes[1:]
    return torch.stack(
        [values[:-1], left, (3 * secant - 2 * left - right) / width, (left + right - 2 * secant) / width**2]
    )


def _locate(nodes: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
    """Each sum's interval, (M,), and its distance from the start of that, (M, 1)."""
    sums = sums.clamp(nodes[0], nodes[-1])
    interval = torch.searchsorted(nodes[1:-1].contiguous(), sums)
    return interval, (sums - nodes[interval])[:, None]


def _evaluate(nodes: Tensor, coefficients: Tensor, sums: Tensor) -> Tensor:
    interval, distance = _locate(nodes, sums)
    values = coefficients[3].index_select(0, interval)
    for power in (2, 1, 0):
        values = coefficients[power].index_select(0, interval).addcmul_(values, distance)
    return values


class OnCurve(Response):
    """The best sharing's deficit, read off the curve. Its sample has one column, S, and there is no hessian."""

    def __init__(self, sample: Sample, curve: Curve) -> None:
        super().__init__(Sample(sample.pnl.sum(1, keepdim=True), sample.weights, sample.sharded))
        self.curve = curve

    def _block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        interval, distance = _locate(self.curve.nodes, block.pnl[:, 0] + totals)
        a, b, c, d = self.curve.deficit[:, interval]
        deficit = a + distance * (b + distance * (c + distance * d))
        return deficit[:, 0], -(b + distance * (2 * c + 3 * distance * d)), totals.new_zeros(1, 1)

    def deficits(self, problem: Problem, totals: Tensor) -> Tensor:
        return self._block(problem, totals, slice(None), self.sample)[0]

    def on(self, sample: Sample, rows: Tensor) -> "OnCurve":
        return OnCurve(sample.take(rows), self.curve)
