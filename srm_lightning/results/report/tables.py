"""Tables for a reader: the allocations beside a familiar yardstick, and the scenarios that weigh most."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from srm_lightning.results.yardsticks import buffer_array, losses_beyond, tail_weights, yardstick_level
from srm_lightning.scenarios.table import Array

if TYPE_CHECKING:
    from srm_lightning.results.result import Result


def is_constant(values: Array, scale: float) -> bool:
    return bool(np.ptp(values) <= 1e-9 * scale)


def allocation_table(result: Result) -> pd.DataFrame:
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


def yardstick_name(table: pd.DataFrame) -> str:
    return "Own expected shortfall" if "es_standalone" in table else "Expected-shortfall contribution"


def group_sums(result: Result, group: str) -> Array:
    members = np.isin(result._scenarios.names, result.groups[group])
    sums: Array = result._scenarios.pnl @ members.astype(np.float64)
    return sums


def heaviest_scenarios(result: Result, count: int = 10) -> pd.DataFrame:
    """By their probability under the stress. Several groups count by their size; ties go to the worse loss."""
    scenarios = result._scenarios
    sample = scenarios.pnl[:: max(len(scenarios) // 10_000, 1)]
    sizes = np.array([sample[:, np.isin(scenarios.names, members)].std(0).sum() for members in result.groups.values()])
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
