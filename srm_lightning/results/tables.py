"""The tables that the outputs show: allocations, the scenarios that weigh most, and contributions of positions."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from srm_lightning.results.columns import ALLOCATION_COLUMNS, STD_SAMPLE_ROWS, Column, get_buffers, has_zero_share
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.yardsticks import losses_beyond, system_losses

# Scenarios tie in a ranking if their densities agree to this many decimal places.
DENSITY_DECIMALS = 6


def allocation_table(result: RunRecord) -> pd.DataFrame:
    """Build the table of `allocations.csv`, with one row per institution."""
    columns = {column.csv_position: column for column in ALLOCATION_COLUMNS if column.csv_position is not None}
    return _build_table(result, [columns[position] for position in sorted(columns)])


def build_terminal_table(result: RunRecord) -> pd.DataFrame:
    """Build the terminal's table of allocations, with one row per institution and labels as column names."""
    columns = [column for column in ALLOCATION_COLUMNS if column.in_terminal]
    labels = {column.key: column.short_label or column.label for column in columns}
    return _build_table(result, columns).rename(columns=labels)


def build_report_table(result: RunRecord) -> pd.DataFrame:
    """Build the report's table of allocations, with one row per institution."""
    return _build_table(result, [column for column in ALLOCATION_COLUMNS if column.in_report(result)])


def _build_table(result: RunRecord, columns: Iterable[Column]) -> pd.DataFrame:
    """Compute the columns and name them by their keys, leaving out those that the result does not have."""
    table = pd.DataFrame(index=result.allocations.index)
    for column in columns:
        values = column.compute(result)
        if values is not None:
            table[column.key] = values
    return table


def select_payers(result: RunRecord, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table's rows whose share is not zero, with the largest first, or every row if all are zero."""
    is_zero = has_zero_share(result)
    if is_zero.all():
        return table
    return table[~is_zero].sort_values("allocation", ascending=False, kind="stable")


def sum_over_group(result: RunRecord, group: str) -> Array:
    """Return a group's P&L in each scenario or, if there are buffers, the sum of its members' losses beyond them."""
    scenarios = result._scenarios
    buffers = get_buffers(result)
    is_member = np.isin(scenarios.names, result.groups[group])
    if buffers is not None:
        return system_losses(scenarios.pnl[:, is_member], buffers[is_member])
    group_pnl: Array = scenarios.pnl @ is_member.astype(np.float64)
    return group_pnl


def find_heaviest_scenarios(result: RunRecord, count: int = 10) -> pd.DataFrame:
    """Find the scenarios that have the highest probability under the stress.

    The densities of several groups are averaged in proportion to the groups' sizes. A tie goes to the worse loss.

    Args:
        result: The result of a run.
        count: The number of scenarios to return.

    Returns:
        A table with one row per scenario, the most probable first. Its columns are the scenario's `label`, the `total`
        P&L, the `worst` institution after buffers and its `worst_pnl`, the sum of the losses `beyond` buffers (NaN
        without buffers), the stressed probability as `weight`, and the `density`.
    """
    scenarios = result._scenarios
    density = _average_density(result)
    buffers = get_buffers(result)
    severity = -scenarios.pnl.min(1) if buffers is None else losses_beyond(scenarios.pnl, buffers).sum(1)
    rows = np.lexsort((-severity, -density.round(DENSITY_DECIMALS) * scenarios.probabilities))[:count]

    pnl = scenarios.pnl[rows]
    positions = pnl if buffers is None else pnl + buffers
    worst = positions.argmin(1)
    labels = [f"Scenario {row + 1:,}" for row in rows] if scenarios.labels is None else scenarios.labels[rows]
    return pd.DataFrame(
        {
            "label": labels,
            "total": pnl.sum(1),
            "worst": [scenarios.names[institution] for institution in worst],
            "worst_pnl": pnl[np.arange(len(rows)), worst],
            "beyond": np.nan if buffers is None else severity[rows],
            "weight": (density * scenarios.probabilities)[rows],
            "density": density[rows],
        }
    )


def _average_density(result: RunRecord) -> Array:
    """Average the groups' densities in each scenario, weighting a group by its members' summed standard deviations."""
    scenarios = result._scenarios
    step = max(len(scenarios) // STD_SAMPLE_ROWS, 1)
    pnl = scenarios.pnl[::step]
    probabilities = scenarios.probabilities[::step]
    mean = np.average(pnl, 0, probabilities)
    std = np.sqrt(np.average(np.square(pnl - mean), 0, probabilities))
    sizes = np.array([std[np.isin(scenarios.names, members)].sum() for members in result.groups.values()])
    weights = sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))
    density: Array = result._density @ weights
    return density


def compute_position_contributions(result: RunRecord) -> pd.DataFrame | None:
    """Multiply each position by the derivative of rho with respect to it.

    Returns:
        A table with one row per member and one column per instrument, in which a member's row adds up to its `size`
        sensitivity. It is None if the run has no positions or no sensitivities.
    """
    if result._positions is None or result._sensitivities is None:
        return None
    positions = result._positions
    derivatives = result._sensitivities.iloc[:, 2:].to_numpy()  # The first two columns are `buffer` and `size`.
    return (positions * derivatives).mask(positions == 0, 0.0)


def find_main_instruments(result: RunRecord, count: int) -> pd.Series[float]:
    """Return the contributions to rho of the `count` instruments that contribute most. The Series may be empty."""
    contributions = compute_position_contributions(result)
    if contributions is None:
        return pd.Series(dtype=float)
    return select_largest(contributions.sum(skipna=False), count)


def select_largest(values: pd.Series[float], count: int) -> pd.Series[float]:
    """Return up to `count` non-zero values, in decreasing order of absolute value."""
    sizes = values.abs()
    return values[sizes[sizes > 0].nlargest(count).index]
