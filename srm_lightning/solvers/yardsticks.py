"""Familiar risk measures to report beside rho. None of them affects the solution.

The system's loss is minus the summed P&L. With buffers it is the sum of the losses beyond them, because one
institution's buffer doesn't pay for another's loss.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from srm_lightning.scenarios.table import Array, ScenarioTable

# The level of the expected shortfall and the value at risk, for a problem that has no level of its own.
DEFAULT_LEVEL = 0.975
# A loss counts as covered if it exceeds the cash by no more than this fraction of the scale, which is rounding.
MONEY_ROUNDING = 1e-9
# A running sum of probabilities may miss the level that it should equal by this much.
PROBABILITY_ROUNDING = 1e-11
# Large tables are processed in parts of about this many cells, so that temporary arrays stay small.
BLOCK_CELLS = 2**17
# About this many losses are used to estimate where the tail begins, so that only the tail has to be sorted.
QUANTILE_ROWS = 2**16


@dataclass(frozen=True, eq=False)
class Coverage:
    """What the yardsticks need to know about M scenarios.

    Attributes:
        losses: The system's loss in each scenario, with shape (M,).
        weights: The scenarios' weights, with shape (M,). They need not sum to one.
        covered_weight: The weight of the scenarios in which no institution ends below zero.
        cover_two: The greatest sum of the two largest losses beyond buffers in any scenario.
    """

    losses: Array
    weights: Array
    covered_weight: float
    cover_two: float

    @classmethod
    def merge(cls, parts: list[Self]) -> Self:
        """Combine the coverage of several blocks of scenarios."""
        return cls(
            losses=np.concatenate([part.losses for part in parts]),
            weights=np.concatenate([part.weights for part in parts]),
            covered_weight=sum(part.covered_weight for part in parts),
            cover_two=max(part.cover_two for part in parts),
        )

    @property
    def fully_covered(self) -> float:
        """The probability that no institution ends below zero."""
        return min(float(self.covered_weight / self.weights.sum()), 1.0)

    def yardsticks(self, rho: float, level: float, scale: float) -> dict[str, float]:
        """Return `fully_covered`, `covered`, `expected_shortfall`, `value_at_risk` and `cover_two`.

        Args:
            rho: The capital. `covered` is the probability that it is at least the system's loss.
            level: The problem's level, or 0 if it has none.
            scale: The problem's scale.
        """
        level = yardstick_level(level)
        losses = self.losses
        weights = self.weights
        total_weight = weights.sum()
        covered = float(weights[is_covered(losses, rho, scale)].sum() / total_weight)

        # Only the worst rows need sorting, provided that they hold the whole tail.
        step = max(len(losses) // QUANTILE_ROWS, 1)
        is_high = losses >= np.quantile(losses[::step], max(2 * level - 1, 0))
        if weights.sum(where=is_high) > (1 - level + 2 * PROBABILITY_ROUNDING) * total_weight:
            losses = losses[is_high]
            weights = weights[is_high]
        probabilities = weights / total_weight
        return {
            "fully_covered": self.fully_covered,
            "covered": covered,
            "expected_shortfall": float(tail_weights(losses, probabilities, level) @ losses),
            "value_at_risk": value_at_risk(losses, probabilities, level) + 0.0,  # Adding zero turns -0.0 into 0.0.
            "cover_two": self.cover_two,
        }


def measure_coverage(pnl: Array, weights: Array, buffers: Array | None, is_row_covered: NDArray[np.bool_]) -> Coverage:
    """Measure the system's losses in some scenarios.

    Args:
        pnl: The P&L without the buffers, with shape (M, N).
        weights: The scenarios' weights, with shape (M,).
        buffers: The buffers, with shape (N,), or None.
        is_row_covered: Whether the cash leaves no institution below zero in each scenario, with shape (M,).
    """
    losses = np.empty(len(pnl))
    cover_two = 0.0
    step = max(BLOCK_CELLS // pnl.shape[1], 1)
    for start in range(0, len(pnl), step):
        rows = slice(start, start + step)
        member_losses = losses_beyond(pnl[rows], 0.0 if buffers is None else buffers)
        gross_losses = member_losses.sum(1)
        losses[rows] = -pnl[rows].sum(1) if buffers is None else gross_losses
        # The two largest losses of a row can only set a new record if all its losses together exceed the old one.
        largest_two = np.sort(member_losses[gross_losses > cover_two], axis=1)[:, -2:].sum(1)
        cover_two = float(largest_two.max(initial=cover_two))
    # The weights may be a view of a block, which must not stay in memory.
    return Coverage(losses, weights.copy(), float(weights[is_row_covered].sum()), cover_two)


def compute_yardsticks(
    scenarios: ScenarioTable, cash: Array, buffers: Mapping[str, float] | None, rho: float, level: float, scale: float
) -> dict[str, float]:
    """Compute `Coverage.yardsticks` from a table and its cash, (M, N), as a saved run holds them.

    >>> scenarios = ScenarioTable(np.array([[-5.0, -3], [4, -6]]), ("A", "B"))
    >>> compute_yardsticks(scenarios, np.array([[4.0, 1], [4, 1]]), {"A": 1, "B": 1}, rho=5, level=0.5, scale=1)
    {'fully_covered': 0.0, 'covered': 0.5, 'expected_shortfall': 6.0, 'value_at_risk': 5.0, 'cover_two': 6.0}
    """
    amounts = buffer_array(scenarios, buffers)
    positions = (scenarios.pnl if amounts is None else scenarios.pnl + amounts) + cash
    is_row_covered = is_fully_covered(torch.from_numpy(positions), scale).numpy()
    weights = np.ones(len(scenarios)) if scenarios.weights is None else scenarios.weights
    return measure_coverage(scenarios.pnl, weights, amounts, is_row_covered).yardsticks(rho, level, scale)


def yardstick_level(level: float) -> float:
    """Return the level of the expected shortfall and the value at risk, for a problem with this level."""
    return level or DEFAULT_LEVEL


def buffer_array(scenarios: ScenarioTable, buffers: Mapping[str, float] | None) -> Array | None:
    """Return the buffers, (N,), in the order of the table's columns, or None. A mapping must name every column."""
    return None if buffers is None else np.array([buffers[name] for name in scenarios.names])


def losses_beyond(pnl: Array, buffers: Array | float) -> Array:
    """Return each institution's loss beyond its buffer, max(-(X + e), 0), with shape (M, N)."""
    losses: Array = -buffers - pnl
    return losses.clip(0, out=losses)


def system_losses(pnl: Array, buffers: Array | None) -> Array:
    """Return the system's loss in each scenario, with shape (M,)."""
    losses: Array = -pnl.sum(1) if buffers is None else losses_beyond(pnl, buffers).sum(1)
    return losses


def is_covered(losses: Array, rho: float, scale: float) -> NDArray[np.bool_]:
    """Return whether each of the system's losses is at most rho, allowing for rounding."""
    return losses <= rho + MONEY_ROUNDING * scale + 8 * math.ulp(rho)


def is_fully_covered(positions: Tensor, scale: float) -> Tensor:
    """Return whether each row of the positions X + e + Y, (M, N), has none below zero, allowing for rounding."""
    return positions.amin(1) >= -MONEY_ROUNDING * scale


def value_at_risk(losses: Array, probabilities: Array, level: float) -> float:
    """Return the least x with P(loss <= x) >= level.

    >>> value_at_risk(np.arange(1.0, 11), np.full(10, 0.1), 0.8)
    8.0
    """
    order = (-losses).argsort()
    rows_above = probabilities[order].cumsum().searchsorted(1 - level + PROBABILITY_ROUNDING, side="right")
    return float(losses[order[min(int(rows_above), len(order) - 1)]])


def tail_weights(losses: Array, probabilities: Array, level: float) -> Array:
    """Return the probabilities conditional on the loss being among the worst 1 - level.

    Rows that tie at the edge of the tail share what is left of its probability.

    >>> tail_weights(np.array([2.0, 1, 1, -5]), np.array([0.005, 0.1, 0.1, 0.795]), 0.975).round(9).tolist()
    [0.2, 0.4, 0.4, 0.0]
    """
    edge = value_at_risk(losses, probabilities, level)
    beyond = probabilities * (losses > edge)
    tied = probabilities * (losses == edge)
    weights: Array = beyond + tied * max(1 - level - beyond.sum(), 0) / tied.sum()
    return weights / float(weights.sum())
