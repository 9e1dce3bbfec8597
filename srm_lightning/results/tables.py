"""Tables for a reader: the allocations beside a familiar yardstick, and the scenarios that weigh most."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from srm_lightning.results.columns import ALLOCATION_COLUMNS, Column, has_zero_share
from srm_lightning.results.columns import floors as floors
from srm_lightning.results.columns import is_constant as is_constant
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.yardsticks import buffer_array, losses_beyond, system_losses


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


def group_sums(result: RunRecord, group: str) -> Array:
    """The group's P&L in each scenario, or where there are buffers, its members' losses beyond them."""
    scenarios, held = result._scenarios, buffer_array(result._scenarios, result.buffers)
    members = np.isin(scenarios.names, result.groups[group])
    if held is None:
        sums: Array = scenarios.pnl @ members.astype(np.float64)
    else:
        sums = system_losses(scenarios.pnl[:, members], held[members])
    return sums


def heaviest_scenarios(result: RunRecord, count: int = 10) -> pd.DataFrame:
    """By their probability under the stress. Several groups count by their size; ties go to the worse loss."""
    scenarios = result._scenarios
    step = max(len(scenarios) // 10_000, 1)
    sample, weights = scenarios.pnl[::step], scenarios.probabilities[::step]
    std = np.sqrt(np.average(np.square(sample - np.average(sample, 0, weights)), 0, weights))
    sizes = np.array([std[np.isin(scenarios.names, members)].sum() for members in result.groups.values()])
    density = result._density @ (sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes)))
    held = buffer_array(scenarios, result.buffers)
    severity = -scenarios.pnl.min(1) if held is None else losses_beyond(scenarios.pnl, held).sum(1)
    rows = np.lexsort((-severity, -density.round(6) * scenarios.probabilities))[:count]
    pnl = scenarios.pnl[rows]
    worst = (pnl if held is None else pnl + held).argmin(1)
    return pd.DataFrame(
        {
            "label": [f"Scenario {row + 1:,}" for row in rows] if scenarios.labels is None else scenarios.labels[rows],
            "total": pnl.sum(1),
            "worst": [scenarios.names[n] for n in worst],
            "worst_pnl": pnl[np.arange(len(rows)), worst],
            "beyond": np.nan if held is None else severity[rows],
            "weight": (density * scenarios.probabilities)[rows],
            "density": density[rows],
        }
    )


def drivers(result: RunRecord) -> pd.DataFrame | None:
    """Each position times rho's slope in it, member by instrument. A member's row adds up to its `size`."""
    if result._positions is None or result._sensitivities is None:
        return None
    positions = result._positions
    return (positions * result._sensitivities.iloc[:, 2:].to_numpy()).mask(positions == 0, 0.0)


def largest(values: pd.Series[float], count: int) -> pd.Series[float]:
    """Those that are furthest from zero, and aren't zero."""
    return values[values.abs()[values.abs() > 0].nlargest(count).index]
