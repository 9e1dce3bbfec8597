"""Tables for a reader: the allocations beside a familiar yardstick, and the scenarios that weigh most."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from srm_lightning.scenarios.table import Array

if TYPE_CHECKING:
    from srm_lightning.results.result import Result

LEVEL = 0.975


def tail_weights(pnl: Array, probabilities: Array) -> Array:
    """Probabilities given that `pnl` is in its worst 2.5%. Ties at the edge share what is left of that.

    >>> tail_weights(np.array([-2.0, -1, -1, 5]), np.array([0.005, 0.1, 0.1, 0.795])).round(9).tolist()
    [0.2, 0.4, 0.4, 0.0]
    """
    order = pnl.argsort()
    edge = pnl[order[probabilities[order].cumsum().searchsorted(1 - LEVEL)]]
    beyond, tied = probabilities * (pnl < edge), probabilities * (pnl == edge)
    weights: Array = (beyond + tied * (1 - LEVEL - beyond.sum()) / tied.sum()) / (1 - LEVEL)
    return weights


def is_constant(values: Array, scale: float) -> bool:
    return bool(np.ptp(values) <= 1e-9 * scale)


def allocation_table(result: Result) -> pd.DataFrame:
    """A row an institution. Where the system's total never varies it has no tail to contribute to, and each
    institution's own expected shortfall is the yardstick.
    """
    pnl, probabilities = result._scenarios.pnl, result._scenarios.probabilities
    group = {name: group for group, members in result.groups.items() for name in members}
    table = pd.concat([result.allocations, result.allocation_stderr], axis=1)
    table["group"] = [group[name] for name in table.index]
    if result.benchmark is not None:
        table["benchmark"] = list(result.benchmark["allocations"].values())
    if is_constant(total := pnl.sum(1), result.scale):
        table["es_standalone"] = [-tail_weights(own, probabilities) @ own for own in map(np.ascontiguousarray, pnl.T)]
    else:
        table["es_contribution"] = -tail_weights(total, probabilities) @ pnl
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
    rows = np.lexsort((scenarios.pnl.min(1), -density.round(6) * scenarios.probabilities))[:count]
    pnl = scenarios.pnl[rows]
    return pd.DataFrame(
        {
            "label": [f"Scenario {row + 1:,}" for row in rows] if scenarios.labels is None else scenarios.labels[rows],
            "total": pnl.sum(1),
            "worst": [scenarios.names[n] for n in pnl.argmin(1)],
            "worst_pnl": pnl.min(1),
            "weight": (density * scenarios.probabilities)[rows],
            "density": density[rows],
        }
    )
