"""A fast way to share cash in one group with no floor, by interpolating the best sharing.

In that case the best positions are a smooth function of one number: their sum s = S + c, where S is the system's P&L
and c is the total cash. Newton's method solves the problem at about a thousand values of s, and a cubic Hermite spline
joins the answers. Each scenario then costs only a look-up. The interpolated cash is projected and certified like any
other cash, so the bounds hold whatever the error of the spline.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.decomposition.newton import compute_newton_step, differentiate_in_total, optimise_rows
from srm_lightning.solvers.decomposition.response import Response

# The number of nodes, K. It is odd, so that every second node lies between two others.
NODE_COUNT = 1025
# With fewer rows than this, it is as quick to solve every row.
MIN_ROWS_FOR_CURVE = 4 * NODE_COUNT
# A spline through every second node must meet the other nodes to within this many risk tolerances, on average. The
# spline through all the nodes is 16 times closer. The largest error would be a poor test, because where the utility is
# steep, rounding makes an occasional node inaccurate.
MAX_MEAN_SPLINE_ERROR = 1e-7


class Curve(NamedTuple):
    """Cubic splines that give the best positions, and their deficit, as functions of the positions' sum s.

    Attributes:
        nodes: The values of s at which the problem was solved, in increasing order, with shape (K,).
        positions: The four coefficients of the positions on each interval, with shape (4, K - 1, N).
        deficit: The four coefficients of the deficit on each interval, with shape (4, K - 1, 1).
    """

    nodes: Tensor
    positions: Tensor
    deficit: Tensor

    def cash(self, pnl: Tensor, totals: Tensor) -> Tensor:
        """Interpolate the best cash, with shape (M, N), for the P&L, (M, N), and the total, (1,).

        A row beyond the nodes gets the positions of the nearest node, so its cash must be projected onto the total.
        """
        return _evaluate_spline(self.nodes, self.positions, pnl.sum(1) + totals).sub_(pnl)

    def covers(self, sum_range: tuple[float, float], totals: Tensor) -> bool:
        """Return whether the nodes cover S + c for every S in a range, given as its lowest and highest values."""
        lowest_sum, highest_sum = sum_range
        return bool(self.nodes[0] <= lowest_sum + totals and highest_sum + totals <= self.nodes[-1])


class CurveResponse(Response):
    """The optimal sharing rule, with its deficit read from a `Curve`.

    Its sample has one column, which is the system's P&L S. It reports a Hessian of zero.

    Attributes:
        curve: The splines.
    """

    def __init__(self, sample: Sample, curve: Curve) -> None:
        super().__init__(Sample(sample.pnl.sum(1, keepdim=True), sample.weights, sample.sharded))
        self.curve = curve

    def compute_deficits(self, problem: Problem, totals: Tensor) -> Tensor:
        """Interpolate each row's deficit, with shape (M,)."""
        return self._evaluate_block(problem, totals, slice(None), self.sample)[0]

    def restrict(self, sample: Sample, rows: Tensor) -> "CurveResponse":
        """Restrict this rule to some rows of the sample, with the same curve."""
        return CurveResponse(sample.take(rows), self.curve)

    def _evaluate_block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        interval, offset = _locate(self.curve.nodes, block.pnl[:, 0] + totals)
        constant, linear, quadratic, cubic = self.curve.deficit[:, interval]
        deficits = constant + offset * (linear + offset * (quadratic + offset * cubic))
        prices = -(linear + offset * (2 * quadratic + 3 * offset * cubic))
        return deficits[:, 0], prices, totals.new_zeros(1, 1)


def has_curve(problem: Problem) -> bool:
    """Return whether the best sharing depends on the positions' sum alone: there is one group, and no floor."""
    return problem.sharing.count == 1 and problem.sharing.floor is None


def fit_curve(problem: Problem, sum_range: tuple[float, float], totals: Tensor) -> Curve | None:
    """Fit the splines of the best sharing, by cubic Hermite interpolation.

    Args:
        problem: A problem with one group and no floor.
        sum_range: The lowest and the highest value of the system's P&L S.
        totals: The total near which the curve will be used, with shape (1,).

    Returns:
        The curve, or None if it is not accurate enough.
    """
    nodes = _place_nodes(problem, sum_range, totals)
    equalised_positions = nodes.outer(problem.sharing.normalise_within_groups(problem.risk_tolerance))
    positions, has_diverged = optimise_rows(problem, torch.zeros_like(equalised_positions), equalised_positions)
    expansion = problem.expand(positions)
    slopes = differentiate_in_total(expansion.curvature, problem.sharing, None, 0).move
    prices = compute_newton_step(problem, expansion, positions).prices

    # Test a spline through the even nodes against the solutions at the odd nodes.
    coarse_spline = _fit_hermite_spline(nodes[::2], positions[::2], slopes[::2])
    test_nodes = nodes[1::2]
    interpolated_positions = _evaluate_spline(nodes[::2], coarse_spline, test_nodes)
    # The margins are steep and contain no rows, so their errors do not count.
    lowest_sum, highest_sum = sum_range
    std = float(problem.group_std)
    is_near_rows = (lowest_sum - std <= test_nodes - totals) & (test_nodes - totals <= highest_sum + std)
    errors = ((interpolated_positions - positions[1::2]).abs() / problem.risk_tolerance)[is_near_rows].amax(1)
    if has_diverged.any() or not (errors.mean() <= MAX_MEAN_SPLINE_ERROR and prices.isfinite().all()):
        return None

    position_spline = _fit_hermite_spline(nodes, positions, slopes)
    deficit_spline = _fit_hermite_spline(nodes, expansion.deficit[:, None], -prices)
    return Curve(nodes, position_spline, deficit_spline)


def _place_nodes(problem: Problem, sum_range: tuple[float, float], totals: Tensor) -> Tensor:
    """Choose the values of s = S + c at which to solve, with shape (K,).

    The nodes cover the range of S with a margin at each end. They are evenly spaced in asinh((S - mean) / std), which
    puts them closest together where most of the rows lie.
    """
    risk_tolerance = problem.risk_tolerance
    lowest_sum, highest_sum = sum_range
    std = float(problem.group_std)
    mean = float(problem.mean.sum())
    margin = std + float(risk_tolerance.sum())
    ends = risk_tolerance.new_tensor([lowest_sum - margin - mean, highest_sum + margin - mean]).div(std).asinh()
    fractions = torch.linspace(0, 1, NODE_COUNT, dtype=risk_tolerance.dtype, device=risk_tolerance.device)
    return mean + totals + std * torch.lerp(ends[0], ends[1], fractions).sinh()


def _fit_hermite_spline(nodes: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """Compute the cubics that have the given values and slopes at both ends of each interval.

    Args:
        nodes: The ends of the intervals, with shape (K,).
        values: The values of C functions at the nodes, with shape (K, C).
        slopes: Their derivatives, with shape (K, C).

    Returns:
        The coefficients of the powers 0 to 3 of the offset from each interval's start, with shape (4, K - 1, C).
    """
    width = nodes.diff()[:, None]
    secant = values.diff(dim=0) / width
    left_slope = slopes[:-1]
    right_slope = slopes[1:]
    quadratic = (3 * secant - 2 * left_slope - right_slope) / width
    cubic = (left_slope + right_slope - 2 * secant) / width**2
    return torch.stack([values[:-1], left_slope, quadratic, cubic])


def _evaluate_spline(nodes: Tensor, coefficients: Tensor, sums: Tensor) -> Tensor:
    """Evaluate a spline of C functions at the sums, (M,), by Horner's rule. The result has shape (M, C)."""
    interval, offset = _locate(nodes, sums)
    values = coefficients[3].index_select(0, interval)
    for power in (2, 1, 0):
        values = coefficients[power].index_select(0, interval).addcmul_(values, offset)
    return values


def _locate(nodes: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
    """Return the interval that holds each sum, (M,), and the sum's offset from the start of that interval, (M, 1).

    A sum beyond the nodes is first moved to the nearest node.
    """
    sums = sums.clamp(nodes[0], nodes[-1])
    interval = torch.searchsorted(nodes[1:-1].contiguous(), sums)
    return interval, (sums - nodes[interval])[:, None]
