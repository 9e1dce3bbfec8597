"""Familiar figures to set beside rho. None of them enters a solver.

The system's loss is minus the summed P&L. Where there are buffers it is the sum of the losses beyond them, since one
institution's buffer doesn't pay for another.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from srm_lightning.scenarios.table import Array, ScenarioTable

DEFAULT_LEVEL = 0.975
# A loss counts as covered if it exceeds rho by no more than this share of the scale, which is rounding.
MONEY_ROUNDING = 1e-9
# A running sum of probabilities may miss the level that it should equal by this much.
PROBABILITY_ROUNDING = 1e-11
BLOCK_CELLS = 2**17
SAMPLE_ROWS = 2**16


def yardstick_level(level: float) -> float:
    return level or DEFAULT_LEVEL


def buffer_array(scenarios: ScenarioTable, buffers: Mapping[str, float] | None) -> Array | None:
    return None if buffers is None else np.array([buffers[name] for name in scenarios.names])


def losses_beyond(pnl: Array, buffers: Array | float) -> Array:
    """max(-(X + e), 0), (M, N)."""
    losses: Array = -buffers - pnl
    return losses.clip(0, out=losses)


def system_losses(pnl: Array, buffers: Array | None) -> Array:
    """The system's loss in each row, (M,)."""
    losses: Array = -pnl.sum(1) if buffers is None else losses_beyond(pnl, buffers).sum(1)
    return losses


def is_covered(losses: Array, rho: float, scale: float) -> NDArray[np.bool_]:
    return losses <= rho + MONEY_ROUNDING * scale + 8 * math.ulp(rho)


def value_at_risk(losses: Array, probabilities: Array, level: float) -> float:
    """The least x with P(loss <= x) >= level.

    >>> value_at_risk(np.arange(1.0, 11), np.full(10, 0.1), 0.8)
    8.0
    """
    order = (-losses).argsort()
    above = probabilities[order].cumsum().searchsorted(1 - level + PROBABILITY_ROUNDING, side="right")
    return float(losses[order[min(int(above), len(order) - 1)]])


def tail_weights(losses: Array, probabilities: Array, level: float) -> Array:
    """Probabilities given that the loss is in its worst 1 - level. Ties at the edge share what is left of that.

    >>> tail_weights(np.array([2.0, 1, 1, -5]), np.array([0.005, 0.1, 0.1, 0.795]), 0.975).round(9).tolist()
    [0.2, 0.4, 0.4, 0.0]
    """
    edge = value_at_risk(losses, probabilities, level)
    beyond, tied = probabilities * (losses > edge), probabilities * (losses == edge)
    weights: Array = beyond + tied * max(1 - level - beyond.sum(), 0) / tied.sum()
    return weights / float(weights.sum())


def compute_yardsticks(
    scenarios: ScenarioTable, cash: Array, buffers: Mapping[str, float] | None, rho: float, level: float, scale: float
) -> dict[str, float]:
    """How often the `cash`, (M, N), leaves no one short, and how often rho covers the system's loss. Then that loss's
    expected shortfall and value at risk, and Cover 2.

    >>> scenarios = ScenarioTable(np.array([[-5.0, -3], [4, -6]]), ("A", "B"))
    >>> compute_yardsticks(scenarios, np.array([[4.0, 1], [4, 1]]), {"A": 1, "B": 1}, rho=5, level=0.5, scale=1)
    {'fully_covered': 0.0, 'covered': 0.5, 'expected_shortfall': 6.0, 'value_at_risk': 5.0, 'cover_two': 6.0}
    """
    held = buffer_array(scenarios, buffers)
    losses, is_met = np.empty(len(scenarios)), np.empty(len(scenarios), bool)
    cover_two, step = 0.0, max(BLOCK_CELLS // len(scenarios.names), 1)
    for start in range(0, len(scenarios), step):
        rows = slice(start, start + step)
        pnl = scenarios.pnl[rows]
        losses[rows], cover_two = block_losses(pnl, held, cover_two)
        is_met[rows] = is_covered(-((pnl if held is None else pnl + held) + cash[rows]).min(1), 0, scale)
    weights = np.ones(len(losses)) if scenarios.weights is None else scenarios.weights
    fully_covered = float(weights[is_met].sum() / weights.sum())
    return from_losses(losses, weights, fully_covered, cover_two, rho, level, scale)


def block_losses(pnl: Array, held: Array | None, cover_two: float) -> tuple[Array, float]:
    """The system's loss in each of some rows, and Cover 2 of those rows and the earlier ones."""
    beyond = losses_beyond(pnl, 0.0 if held is None else held)
    gross = beyond.sum(1)
    largest_two = np.sort(beyond[gross > cover_two], axis=1)[:, -2:].sum(1)
    return -pnl.sum(1) if held is None else gross, float(largest_two.max(initial=cover_two))


def from_losses(
    losses: Array, weights: Array, fully_covered: float, cover_two: float, rho: float, level: float, scale: float
) -> dict[str, float]:
    level, total = yardstick_level(level), weights.sum()
    covered = float(weights[is_covered(losses, rho, scale)].sum() / total)
    # Only the worst rows need sorting, if they hold the whole tail.
    is_high = losses >= np.quantile(losses[:: max(len(losses) // SAMPLE_ROWS, 1)], max(2 * level - 1, 0))
    if weights.sum(where=is_high) > (1 - level + 2 * PROBABILITY_ROUNDING) * total:
        losses, weights = losses[is_high], weights[is_high]
    return {
        "fully_covered": fully_covered,
        "covered": covered,
        "expected_shortfall": float(tail_weights(losses, weights / total, level) @ losses),
        "value_at_risk": value_at_risk(losses, weights / total, level) + 0.0,
        "cover_two": cover_two,
    }
