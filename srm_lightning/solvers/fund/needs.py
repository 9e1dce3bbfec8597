"""The table of the pots' needs, which is all that the totals depend on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import needs_of
from srm_lightning.scenarios.table import Array

Mask: TypeAlias = NDArray[np.bool_]

# Two amounts tie if they differ by less than TIE standard deviations, plus ROUNDING times the sizes that were summed.
TIE = 1e-9
ROUNDING = 1e-13
# Probabilities that differ by less than this share are the same but for the rounding in a long sum.
SAME_PROBABILITY = 1e-9
# A pot whose members' P&L is constant counts as having this share of the system's standard deviation.
LEAST_STD = 1e-6
# Newton's method on a piecewise linear function ends in a few steps. This many only guard against rounding.
MAX_STEPS = 100
# A block of this many cells stays in the processor's cache.
CACHED_CELLS = 2**15


class Tolerances(NamedTuple):
    """Within what a need ties with its pot's spare, (G,), and a deficit with the edge."""

    need: Array
    deficit: float


@dataclass(frozen=True, eq=False)
class Needs:
    """Minimise sum(spare) over spare >= `lowest`, such that the tail's mean deficit is at most `max_deficit`.

    Attributes:
        needs: (M, G).
        offsets: (M,).
        probabilities: (M,).
        gain_weight: w.
        level: The tail is the worst 1 - level of the scenarios.
        max_deficit: Minus the threshold B.
        lowest: Zero, or with no floor minus infinity.
        std: The sum of the standard deviations of each pot's members, (G,). Splitting a member doesn't change it.
    """

    needs: Array
    offsets: Array
    probabilities: Array
    gain_weight: float
    level: float
    max_deficit: float
    lowest: float
    std: Array

    @classmethod
    def of(cls, problem: Problem, sample: Sample) -> Self:
        """Of every rank's rows, so that each rank can solve the whole problem."""
        return cls.from_columns(problem, sample.from_all_ranks(columns_of(problem, sample)).cpu().numpy())

    @classmethod
    def from_columns(cls, problem: Problem, table: Array) -> Self:
        std = problem.sharing.sum(problem.measured_std).cpu().numpy()
        return cls(
            needs=np.ascontiguousarray(table[:, 2:]),
            offsets=table[:, 0].copy(),
            probabilities=table[:, 1].copy(),
            gain_weight=gain_weight(problem),
            level=0.0 if covers_everything(problem) else problem.level,
            max_deficit=problem.max_deficit,
            lowest=-np.inf if problem.sharing.floor is None else 0.0,
            std=np.maximum(std, LEAST_STD * problem.scale),
        )

    def condensed(self) -> Self:
        """The same problem in fewer rows. If gains count for nothing, one row stands for all that have no need."""
        if self.gain_weight:
            return self
        in_need = (self.needs > self.lowest).any(1)
        if in_need.all():
            return self
        return replace(
            self,
            needs=np.vstack([self.needs[in_need], np.zeros_like(self.std)]),
            offsets=np.zeros(in_need.sum() + 1),
            probabilities=np.append(self.probabilities[in_need], self.probabilities[~in_need].sum()),
        )

    @cached_property
    def caps(self) -> Array:
        """The most weight that each row can have in a tail, (M,)."""
        return self.probabilities / (1 - self.level)

    def size(self, spare: Array) -> float:
        """The size of the amounts in a deficit, of which its rounding is a share."""
        return float(self.std.sum() + np.abs(spare).sum())

    def tolerances(self, spare: Array) -> Tolerances:
        rounding = ROUNDING * self.size(spare)
        return Tolerances(TIE * self.std + rounding, TIE * float(self.std.sum()) + rounding)

    def shortfalls(self, spare: Array, rows: Any = slice(None)) -> Array:
        """The sum over the pots of what each lacks, for each of the `rows`."""
        needs, size = self.needs[rows], max(CACHED_CELLS // len(spare), 1)
        sums = np.empty(len(needs))
        for start in range(0, len(needs), size):
            lacking = needs[start : start + size] - spare
            sums[start : start + size] = np.maximum(lacking, 0, out=lacking) @ np.ones_like(spare)
        return sums

    def deficits(self, spare: Array, rows: Any = slice(None)) -> Array:
        w = self.gain_weight
        deficits: Array = self.offsets[rows] - w * spare.sum() + (1 - w) * self.shortfalls(spare, rows)
        return deficits

    def tail(self, deficits: Array, tolerance: float = 0.0) -> tuple[Array, float]:
        """The weights of the worst rows, and the edge. Rows within `tolerance` of the edge share what is left."""
        if not self.level:
            return self.probabilities, -np.inf
        order = deficits.argsort()[::-1]
        last = int(self.caps[order].cumsum().searchsorted(1 - SAME_PROBABILITY))
        edge = float(deficits[order[min(last, len(order) - 1)]])
        weights = self.caps * (deficits > edge + tolerance)
        return self.topped_up(weights, np.abs(deficits - edge) <= tolerance), edge

    def topped_up(self, weights: Array, rows: Mask) -> Array:
        """`weights` made to sum to one by adding to these `rows`, in proportion to the room under their caps."""
        room = (self.caps - weights) * rows
        missing = max(1 - float(weights.sum()), 0.0)
        return weights + room * min(missing / float(room.sum()), 1) if room.any() else weights

    def excess(self, spare: Array) -> float:
        """How far the tail's mean deficit lies above the acceptable one."""
        deficits = self.deficits(spare)
        return float(self.tail(deficits)[0] @ deficits) - self.max_deficit

    def made_acceptable(self, spare: Array) -> Array:
        """`spare`, raised until it is acceptable by Newton's method. An empty pot stays so if another can help."""
        for _ in range(MAX_STEPS):
            deficits = self.deficits(spare)
            weights, _ = self.tail(deficits)
            excess = float(weights @ deficits) - self.max_deficit
            if excess <= 0:
                break
            rows = np.flatnonzero(weights)
            prices = self.gain_weight + (1 - self.gain_weight) * (weights[rows] @ (self.needs[rows] > spare))
            direction = self.std * prices * ((spare > self.lowest) | (prices == prices.max()))
            step = direction * (excess / (direction @ prices))
            spare = np.where(direction > 0, np.nextafter(spare + step, np.inf), spare)
        return spare


def descending(values: Array, weights: Array) -> tuple[Array, Array]:
    """`values`, (..., M), from the largest down; and the rows' `weights`, (M,), in that order.

    Equal weights come back as they are, (M,), since sorting is several times faster where the order isn't needed.
    """
    if (weights == weights[0]).all():
        return np.sort(values)[..., ::-1], weights
    order = values.argsort()[..., ::-1]
    return np.take_along_axis(values, order, -1), weights[order]


def gain_weight(problem: Problem) -> float:
    weight: float = problem.utility.describe()["gain_weight"]
    return weight


def covers_everything(problem: Problem) -> bool:
    """Whether B is the supremum of U, so that no scenario may have any deficit. The level then plays no part."""
    return problem.threshold == problem.utility.supremum


def needs_and_offsets(problem: Problem, pnl: Tensor) -> tuple[Tensor, Tensor]:
    """The pots' needs, (M, G), and the offsets, (M,), for the P&L with its buffers, (M, N)."""
    sharing, w = problem.sharing, gain_weight(problem)
    if sharing.floor is None:
        return -sharing.sum(pnl), -w * pnl.sum(1)
    return sharing.sum(needs_of(pnl, sharing.floor)), -w * (pnl.sum(1) + sharing.floor.sum())


def columns_of(problem: Problem, sample: Sample) -> Tensor:
    """Each row's offset, probability and needs, (M, 2 + G)."""

    def columns(_: slice, block: Sample) -> Tensor:
        needs, offsets = needs_and_offsets(problem, block.pnl)
        return torch.cat([offsets[:, None], block.weights[:, None], needs], 1)

    return sample.map(columns)
