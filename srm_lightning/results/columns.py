"""The columns of a result's table of allocations.

`ALLOCATION_COLUMNS`, at the end of this module, defines them once for the terminal, `allocations.csv` and the report.
The functions before it compute their values. In the shapes, N is the number of institutions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.results.record import RunRecord
from srm_lightning.results.text import is_fund
from srm_lightning.scenarios.table import Array, parse_per_institution
from srm_lightning.solvers.yardsticks import (
    BLOCK_CELLS,
    buffer_array,
    losses_beyond,
    system_losses,
    tail_weights,
    yardstick_level,
)

# A two-sided 95% interval of a normal variable extends this many standard errors to each side.
Z_95 = 1.96
# A share below this multiple of the institution's standard deviation differs from zero only by rounding.
ZERO_SHARE_TOLERANCE = 1e-6
# Values whose range is below this fraction of the scale count as constant.
CONSTANT_TOLERANCE = 1e-9
# A standard deviation that is only used for display is estimated from about this many evenly spaced rows.
STD_SAMPLE_ROWS = 10_000


@dataclass(frozen=True)
class Column:
    """A column of the table that has one row per institution.

    Attributes:
        key: The column's name in a DataFrame and in the CSV file.
        label: The column's heading in the report and the terminal.
        compute: A function that returns a result's N values, or None if the result has no such column.
        csv_position: The column's position in the CSV file, or None if the file omits it.
        in_terminal: Whether the terminal shows the column.
        short_label: A narrower heading for the terminal, if one is needed.
        in_report: A function that says whether a result's report shows the column.
    """

    key: str
    label: str
    compute: Callable[[RunRecord], Any]
    csv_position: int | None = None
    in_terminal: bool = False
    short_label: str | None = None
    in_report: Callable[[RunRecord], bool] = lambda result: True


def has_groups(result: RunRecord) -> bool:
    """Return whether cash is shared within groups, as opposed to in one pool or not at all."""
    return 1 < len(result.groups) < len(result.allocations)


def is_constant(values: Array, scale: float) -> bool:
    """Return whether the values are all equal, up to rounding relative to the problem's scale."""
    return bool(np.ptp(values) <= CONSTANT_TOLERANCE * scale)


def has_zero_share(result: RunRecord) -> pd.Series[bool]:
    """Return, for each institution, whether its share is zero up to rounding."""
    step = max(len(result._scenarios) // STD_SAMPLE_ROWS, 1)
    std = result._scenarios.pnl[::step].std(0)
    return result.allocations.abs().le(ZERO_SHARE_TOLERANCE * std + ZERO_SHARE_TOLERANCE**2 * result.scale)


def get_floors(result: RunRecord) -> Array:
    """Return the least cash that each institution may receive, with shape (N,), or minus infinity for no floor."""
    names = result._scenarios.names
    floor = result.config["sharing"]["floor"]
    if result._policy is not None and result._policy.sharing.floor is not None:
        # The policy has the numbers, whereas the config may only name a column of the institution table.
        floor = result._policy.sharing.floor.tolist()
    if floor is None or isinstance(floor, str):
        return np.full(len(names), -np.inf)
    return parse_per_institution(floor, names, "")


def compute_interval(value: Any, stderr: Any, floor: Any) -> tuple[Any, Any]:
    """Return the two ends of the 95% confidence interval around a value, cut off below at the floor.

    The arguments are numbers or arrays. Both ends are NaN where the standard error is NaN.
    """
    low = np.maximum(value - Z_95 * stderr, np.minimum(floor, value))
    high = value + Z_95 * stderr
    return low, high


def count_effective_scenarios(result: RunRecord) -> pd.Series[float]:
    """Return Kish's effective sample size of the scenarios that make up each institution's share.

    A scenario's weight is its probability under the stress. If there are floors, that is multiplied by the
    institution's cash above its floor, and the result is NaN for a share that consists only of the floor.
    """
    scenarios = result._scenarios
    floor = get_floors(result)
    stressed_rows = np.flatnonzero(result._density.any(1))
    group_of = {name: group for group, members in enumerate(result.groups.values()) for name in members}
    groups = [group_of[name] for name in scenarios.names]
    probabilities = scenarios.probabilities
    counts = scenarios.draw_counts

    sums = np.zeros(len(groups))
    squares = np.zeros(len(groups))
    block_count = len(stressed_rows) * len(groups) // BLOCK_CELLS + 1
    for rows in np.array_split(stressed_rows, block_count):
        weights = (result._density[rows] * probabilities[rows, None])[:, groups]
        if np.isfinite(floor).all():
            weights *= (result._cash[rows] - floor) / result.scale
        sums += weights.sum(0)
        squares += 1 / counts[rows] @ weights**2
    return pd.Series(sums**2 / np.where(squares > 0, squares, np.nan), result.allocations.index)


def _get_groups(result: RunRecord) -> list[str]:
    """Return the name of each institution's group."""
    group_of = {name: group for group, members in result.groups.items() for name in members}
    return [group_of[name] for name in result.allocations.index]


def get_buffers(result: RunRecord) -> Array | None:
    """Return each institution's buffer, or None if there are no buffers."""
    return buffer_array(result._scenarios, result.buffers)


def _get_benchmark(result: RunRecord) -> list[float] | None:
    """Return the benchmark's allocations, or None if the run has no benchmark."""
    if result.benchmark is None:
        return None
    return list(result.benchmark["allocations"].values())


def _compute_fractions(result: RunRecord) -> pd.Series[float] | None:
    """Return each non-zero share as a fraction of their sum, or None if there is none or one is negative."""
    shares = result.allocations[~has_zero_share(result)]
    if shares.empty or shares.min() <= 0:
        return None
    return shares / shares.sum()


def _compute_intervals(result: RunRecord) -> list[tuple[float, float]]:
    """Return the 95% confidence interval of each share, as a pair (low, high)."""
    low, high = compute_interval(result.allocations, result.allocation_stderr, get_floors(result))
    return list(zip(low, high, strict=True))


def _get_signed_losses(result: RunRecord) -> tuple[float, Array]:
    """Return a sign and a table whose product is each institution's loss, beyond its buffer if it has one.

    The sign is kept separate so that a large table of P&L is not copied.
    """
    buffers = get_buffers(result)
    if buffers is None:
        return -1.0, result._scenarios.pnl
    return 1.0, losses_beyond(result._scenarios.pnl, buffers)


def _compute_shortfall_contributions(result: RunRecord) -> Array | None:
    """Return each institution's mean loss in the tail of the system's loss, or None if that loss is constant."""
    sign, amounts = _get_signed_losses(result)
    system_loss = sign * amounts.sum(1)
    if is_constant(system_loss, result.scale):
        return None
    return sign * tail_weights(system_loss, result._scenarios.probabilities, yardstick_level(result.level)) @ amounts


def _compute_standalone_shortfalls(result: RunRecord) -> list[float] | None:
    """Return each institution's own expected shortfall, or None unless the system's loss is constant.

    A constant loss has no tail to contribute to, so this column then takes the place of the contributions.
    """
    if not is_constant(system_losses(result._scenarios.pnl, get_buffers(result)), result.scale):
        return None
    sign, amounts = _get_signed_losses(result)
    probabilities = result._scenarios.probabilities
    level = yardstick_level(result.level)
    losses_by_institution = (sign * column for column in amounts.T)
    return [tail_weights(losses, probabilities, level) @ losses for losses in losses_by_institution]


# The terminal and the report show their columns in this order. Programs read the CSV file, so its order is fixed.
ALLOCATION_COLUMNS = (
    Column("group", "Group", _get_groups, csv_position=2, in_report=has_groups),
    Column("buffer", "Buffer", get_buffers, csv_position=4, in_terminal=True),
    Column("allocation", "Allocation", lambda result: result.allocations, csv_position=0, in_terminal=True),
    Column("fund_fraction", "Part of the fund", _compute_fractions, in_report=is_fund),
    Column("capital_fraction", "Part of the whole", _compute_fractions, in_report=lambda result: not is_fund(result)),
    Column(
        "stderr",
        "Standard error",
        lambda result: result.allocation_stderr,
        csv_position=1,
        in_terminal=True,
        short_label="Std. error",
    ),
    Column("interval", "95% interval", _compute_intervals),
    Column("scenarios", "Scenarios behind it", count_effective_scenarios, in_report=is_fund),
    Column("benchmark", "Benchmark", _get_benchmark, csv_position=3),
    # Every result has exactly one of these two columns.
    Column("es_contribution", "Expected-shortfall contribution", _compute_shortfall_contributions, csv_position=5),
    Column("es_standalone", "Own expected shortfall", _compute_standalone_shortfalls, csv_position=6),
)
COLUMN_LABELS = {column.key: column.label for column in ALLOCATION_COLUMNS}
