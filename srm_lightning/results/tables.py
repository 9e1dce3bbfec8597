"""Tables for a reader: the allocations beside a familiar yardstick, and the scenarios that weigh most."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.results.record import RunRecord
from srm_lightning.results.text import is_fund
from srm_lightning.scenarios.table import Array, per_institution
from srm_lightning.solvers.yardsticks import (
    BLOCK_CELLS,
    buffer_array,
    losses_beyond,
    system_losses,
    tail_weights,
    yardstick_level,
)

# A share under this many of the institution's own standard deviations is zero, but for a solver's rounding.
NOTHING = 1e-6
OWN_SHORTFALL = "Own expected shortfall"


def is_constant(values: Array, scale: float) -> bool:
    return bool(np.ptp(values) <= 1e-9 * scale)


def allocation_table(result: RunRecord) -> pd.DataFrame:
    """A row an institution. Where the system's total never varies it has no tail to contribute to, and each
    institution's own expected shortfall is the yardstick. With buffers, both are of the losses beyond them.
    """
    pnl, probabilities = result._scenarios.pnl, result._scenarios.probabilities
    group = {name: group for group, members in result.groups.items() for name in members}
    table = pd.concat([result.allocations, result.allocation_stderr], axis=1)
    table["group"] = [group[name] for name in table.index]
    if result.benchmark is not None:
        table["benchmark"] = list(result.benchmark["allocations"].values())
    level, sign = yardstick_level(result.level), -1.0  # a sign, so that a large table isn't copied
    if (held := buffer_array(result._scenarios, result.buffers)) is not None:
        table["buffer"], pnl, sign = held, losses_beyond(pnl, held), 1.0
    if is_constant(total := sign * pnl.sum(1), result.scale):
        table["es_standalone"] = [tail_weights(own, probabilities, level) @ own for own in (sign * x for x in pnl.T)]
    else:
        table["es_contribution"] = sign * tail_weights(total, probabilities, level) @ pnl
    return table


def floors(result: RunRecord) -> Array:
    """Each institution's floor, (N,), or minus infinity."""
    names, floor = result._scenarios.names, result.config["sharing"]["floor"]
    if result._policy is not None and result._policy.sharing.floor is not None:
        floor = result._policy.sharing.floor.tolist()  # the config may only name a column
    return (
        np.full(len(names), -np.inf) if floor is None or isinstance(floor, str) else per_institution(floor, names, "")
    )


def interval(value: Any, stderr: Any, floor: Any) -> tuple[Any, Any]:
    """The ends of the 95% interval, which never goes below the `floor`. They are NaN where the standard error is."""
    return np.maximum(value - 1.96 * stderr, np.minimum(floor, value)), value + 1.96 * stderr


def pays_nothing(result: RunRecord) -> pd.Series[bool]:
    """Whether each share is zero, but for rounding."""
    std = result._scenarios.pnl[:: max(len(result._scenarios) // 10_000, 1)].std(0)
    return result.allocations.abs().le(NOTHING * std + NOTHING**2 * result.scale)


def scenarios_behind(result: RunRecord) -> pd.Series[float]:
    """Kish's effective number of the scenarios that make up each share. NaN for a share that is only its floor.

    A scenario counts by its stressed probability, times the cash above the floor if there is one.
    """
    scenarios, least = result._scenarios, floors(result)
    rows = np.flatnonzero(result._density.any(1))
    column = {name: number for number, members in enumerate(result.groups.values()) for name in members}
    pots = [column[name] for name in scenarios.names]
    sums, squares = np.zeros((2, len(pots)))
    probabilities, counts = scenarios.probabilities, scenarios.counts
    for block in np.array_split(rows, len(rows) * len(pots) // BLOCK_CELLS + 1):
        parts = (result._density[block] * probabilities[block, None])[:, pots]
        if np.isfinite(least).all():
            parts *= (result._cash[block] - least) / result.scale
        sums += parts.sum(0)
        squares += 1 / counts[block] @ parts**2
    return pd.Series(sums**2 / np.where(squares > 0, squares, np.nan), result.allocations.index)


def share_table(result: RunRecord) -> pd.DataFrame:
    """`allocation_table` for the page: those who pay, the largest first, with their intervals' `low` and `high` ends.

    If no share is negative it has each one's `part` of the whole, and for a fund the `scenarios` behind it.
    """
    table = allocation_table(result).rename(columns=lambda name: "yardstick" if name.startswith("es_") else name)
    table["low"], table["high"] = interval(table["allocation"], table["stderr"], floors(result))
    if is_fund(result):
        table["scenarios"] = scenarios_behind(result)
    is_nothing = pays_nothing(result)
    table = table if is_nothing.all() else table[~is_nothing]
    if table["allocation"].min() > 0 and not is_nothing.all():
        table["part"] = table["allocation"] / table["allocation"].sum()
    return table if is_nothing.all() else table.sort_values("allocation", ascending=False, kind="stable")


def yardstick_name(result: RunRecord) -> str:
    held = buffer_array(result._scenarios, result.buffers)
    never_varies = is_constant(system_losses(result._scenarios.pnl, held), result.scale)
    return OWN_SHORTFALL if never_varies else "Expected-shortfall contribution"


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
