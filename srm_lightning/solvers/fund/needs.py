"""The table of the pots' needs, which holds everything that the optimal totals depend on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import compute_needs
from srm_lightning.scenarios.table import Array

Mask: TypeAlias = NDArray[np.bool_]

# Two amounts tie if they differ by less than TIE_TOLERANCE standard deviations, plus RELATIVE_ROUNDING times the size
# of the amounts that were summed.
TIE_TOLERANCE = 1e-9
RELATIVE_ROUNDING = 1e-13
# Probabilities that differ by less than this fraction count as equal. It allows for the rounding in a long sum.
PROBABILITY_TOLERANCE = 1e-9
# A pot's standard deviation is at least this fraction of the problem's scale, even if its members' P&L is constant.
MIN_RELATIVE_STD = 1e-6
# Newton's method on a piecewise linear function ends in a few steps. This limit only guards against rounding.
MAX_NEWTON_STEPS = 100
# A block with this many cells stays in the processor's cache.
CELLS_PER_BLOCK = 2**15


class TieTolerances(NamedTuple):
    """The distances within which two amounts count as equal.

    Attributes:
        need: The tolerance between a need and its pot's spare, with shape (G,).
        deficit: The tolerance between a deficit and the tail's edge.
    """

    need: Array
    deficit: float


@dataclass(frozen=True, eq=False)
class NeedsTable:
    """The data of the fund's linear programme, for M scenarios and G pots.

    The programme minimises sum(spare) over spare >= `lowest_spare`, such that the tail's mean deficit is at most
    `max_deficit`.

    Attributes:
        needs: The need of each pot in each scenario, with shape (M, G).
        offsets: The part of each scenario's deficit that does not depend on the pots, with shape (M,).
        probabilities: The probabilities of the scenarios, with shape (M,).
        gain_weight: The weight w of gains in the utility.
        level: The tail level. The tail is the worst 1 - level of the scenarios.
        max_deficit: The limit on the tail's mean deficit, which is minus the threshold B.
        lowest_spare: The lower bound on each spare: zero with a floor, and minus infinity without one.
        std: The sum of the standard deviations of each pot's members, with shape (G,). It does not change when a member
            divides its book pro rata among several accounts.
    """

    needs: Array
    offsets: Array
    probabilities: Array
    gain_weight: float
    level: float
    max_deficit: float
    lowest_spare: float
    std: Array

    @classmethod
    def from_sample(cls, problem: Problem, sample: Sample) -> Self:
        """Build the table from a sample, gathering the rows of all ranks so that each can solve the whole problem."""
        return cls.from_columns(
            problem, sample.concatenate_over_ranks(compute_needs_columns(problem, sample)).cpu().numpy()
        )

    @classmethod
    def from_columns(cls, problem: Problem, columns: Array) -> Self:
        """Build the table from an array with shape (M, 2 + G), in the layout that `compute_needs_columns` returns."""
        std = problem.sharing.sum(problem.measured_std).cpu().numpy()
        return cls(
            needs=np.ascontiguousarray(columns[:, 2:]),
            offsets=columns[:, 0].copy(),
            probabilities=columns[:, 1].copy(),
            gain_weight=get_gain_weight(problem),
            level=0.0 if is_full_cover_required(problem) else problem.level,
            max_deficit=problem.max_deficit,
            lowest_spare=-np.inf if problem.sharing.floor is None else 0.0,
            std=np.maximum(std, MIN_RELATIVE_STD * problem.scale),
        )

    def merge_rows_without_need(self) -> Self:
        """Return an equivalent table in which one row stands for all the scenarios that have no need.

        If gains have a weight, those scenarios have different deficits, and the table is returned unchanged.
        """
        if self.gain_weight:
            return self
        has_need = (self.needs > self.lowest_spare).any(1)
        if has_need.all():
            return self
        return replace(
            self,
            needs=np.vstack([self.needs[has_need], np.zeros_like(self.std)]),
            offsets=np.zeros(has_need.sum() + 1),
            probabilities=np.append(self.probabilities[has_need], self.probabilities[~has_need].sum()),
        )

    @cached_property
    def caps(self) -> Array:
        """The largest weight that each scenario can have in a tail, with shape (M,)."""
        return self.probabilities / (1 - self.level)

    def compute_magnitude(self, spare: Array) -> float:
        """Return the size of the amounts that are summed in a deficit, to which its rounding error is proportional."""
        return float(self.std.sum() + np.abs(spare).sum())

    def compute_tie_tolerances(self, spare: Array) -> TieTolerances:
        """Return the distances within which amounts count as equal when the pots hold these spares."""
        rounding_error = RELATIVE_ROUNDING * self.compute_magnitude(spare)
        return TieTolerances(
            need=TIE_TOLERANCE * self.std + rounding_error,
            deficit=TIE_TOLERANCE * float(self.std.sum()) + rounding_error,
        )

    def sum_shortfalls(self, spare: Array, rows: Any = slice(None)) -> Array:
        """Return the uncovered need, sum_g max(need_g - spare_g, 0), of each selected scenario.

        Args:
            spare: The spares, with shape (G,).
            rows: A slice or an array of indices that selects the scenarios. The default selects all.
        """
        needs = self.needs[rows]
        block_size = max(CELLS_PER_BLOCK // len(spare), 1)
        sums = np.empty(len(needs))
        for start in range(0, len(needs), block_size):
            block = slice(start, start + block_size)
            shortfalls = needs[block] - spare
            sums[block] = np.maximum(shortfalls, 0, out=shortfalls) @ np.ones_like(spare)
        return sums

    def compute_deficits(self, spare: Array, rows: Any = slice(None)) -> Array:
        """Return the deficit of each selected scenario under the best sharing of the pots.

        The deficit is offset - w sum_g spare_g + (1 - w) sum_g max(need_g - spare_g, 0).

        Args:
            spare: The spares, with shape (G,).
            rows: A slice or an array of indices that selects the scenarios. The default selects all.
        """
        w = self.gain_weight
        deficits: Array = self.offsets[rows] - w * spare.sum() + (1 - w) * self.sum_shortfalls(spare, rows)
        return deficits

    def find_tail(self, deficits: Array, tolerance: float = 0.0) -> tuple[Array, float]:
        """Find the weights of the scenarios with the largest deficits, by sorting.

        The weights maximise sum_i weights_i deficits_i over 0 <= weights <= caps with sum(weights) = 1. Scenarios above
        the edge get their caps, and those on the edge divide the remaining weight.

        Args:
            deficits: The deficits of all the scenarios, with shape (M,).
            tolerance: The distance from the edge within which a scenario counts as on it.

        Returns:
            The weights, with shape (M,), and the edge. Without a level they are the probabilities and minus infinity.
        """
        if not self.level:
            return self.probabilities, -np.inf
        order = deficits.argsort()[::-1]
        edge_index = int(self.caps[order].cumsum().searchsorted(1 - PROBABILITY_TOLERANCE))
        edge = float(deficits[order[min(edge_index, len(order) - 1)]])
        weights = self.caps * (deficits > edge + tolerance)
        return self.top_up_weights(weights, np.abs(deficits - edge) <= tolerance), edge

    def top_up_weights(self, weights: Array, is_eligible: Mask) -> Array:
        """Return the weights, increased until they sum to one or the eligible scenarios have reached their caps.

        Each eligible scenario gains weight in proportion to the room under its cap. All the arrays have shape (M,).
        """
        room = (self.caps - weights) * is_eligible
        missing_weight = max(1 - float(weights.sum()), 0.0)
        if not room.any():
            return weights
        return weights + room * min(missing_weight / float(room.sum()), 1)

    def compute_violation(self, spare: Array) -> float:
        """Return the tail's mean deficit minus its limit. The spares are acceptable if this is not positive."""
        deficits = self.compute_deficits(spare)
        weights, _ = self.find_tail(deficits)
        return float(weights @ deficits) - self.max_deficit

    def raise_until_acceptable(self, spare: Array) -> Array:
        """Return spares that are acceptable and at least as large as these, by Newton's method on the violation.

        Each step moves along d = std * (mean prices), by the length violation / (d . mean prices). An empty pot stays
        empty unless its price is the highest.

        Args:
            spare: The spares to start from, with shape (G,). They are not modified.
        """
        w = self.gain_weight
        for _ in range(MAX_NEWTON_STEPS):
            deficits = self.compute_deficits(spare)
            weights, _ = self.find_tail(deficits)
            violation = float(weights @ deficits) - self.max_deficit
            if violation <= 0:
                break
            rows = np.flatnonzero(weights)
            prices = w + (1 - w) * (weights[rows] @ (self.needs[rows] > spare))
            may_rise = (spare > self.lowest_spare) | (prices == prices.max())
            direction = self.std * prices * may_rise
            step = direction * (violation / (direction @ prices))
            # Rounding up makes progress even when the step is too small to change the spare.
            spare = np.where(direction > 0, np.nextafter(spare + step, np.inf), spare)
        return spare


def compute_needs_columns(problem: Problem, sample: Sample) -> Tensor:
    """Return the offset, the probability and the G needs of each scenario on this rank, with shape (M, 2 + G)."""

    def compute_block(_: slice, block: Sample) -> Tensor:
        needs, offsets = compute_needs_and_offsets(problem, block.pnl)
        return torch.cat([offsets[:, None], block.weights[:, None], needs], 1)

    return sample.map(compute_block)


def compute_needs_and_offsets(problem: Problem, pnl: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the pots' needs and the offsets of the deficits.

    With the floors f, a pot's need is the sum of max(-(pnl_n + f_n), 0) over its members, and the offset is
    -w sum_n (pnl_n + f_n). Without a floor, the need is minus the group's P&L, and the offset is -w sum_n pnl_n.

    Args:
        problem: A problem with the piecewise linear utility.
        pnl: The P&L including the buffers, with shape (M, N).

    Returns:
        The needs, with shape (M, G), and the offsets, with shape (M,).
    """
    sharing = problem.sharing
    w = get_gain_weight(problem)
    if sharing.floor is None:
        return -sharing.sum(pnl), -w * pnl.sum(1)
    return sharing.sum(compute_needs(pnl, sharing.floor)), -w * (pnl.sum(1) + sharing.floor.sum())


def get_gain_weight(problem: Problem) -> float:
    """Return the weight w of gains in the problem's piecewise linear utility."""
    weight: float = problem.utility.describe()["gain_weight"]
    return weight


def is_full_cover_required(problem: Problem) -> bool:
    """Return whether every scenario must be fully covered, because the threshold is the supremum of the utility.

    The level then has no effect.
    """
    return problem.threshold == problem.utility.supremum


def sort_descending(values: Array, weights: Array) -> tuple[Array, Array]:
    """Sort values from the largest to the smallest along their last axis, together with their weights.

    Args:
        values: The values, with shape (..., M).
        weights: The weights of the scenarios, with shape (M,).

    Returns:
        The sorted values, and the weights in the same order and shape. Weights that are all equal are returned as they
        are, with shape (M,), because sorting is several times faster when the permutation is not needed.
    """
    if (weights == weights[0]).all():
        return np.sort(values)[..., ::-1], weights
    order = values.argsort()[..., ::-1]
    return np.take_along_axis(values, order, -1), weights[order]
