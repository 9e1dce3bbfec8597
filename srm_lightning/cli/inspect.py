"""`srm-lightning inspect`. It needs only the reader, so torch is never loaded."""

from pathlib import Path
from typing import Any

import numpy as np

from srm_lightning.config.overrides import load_config
from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, printable
from srm_lightning.scenarios.history import date_order
from srm_lightning.scenarios.reading.scenarios import Reading, keeping_gaps, read_table


def inspect(file: Path, overrides: dict[str, Any]) -> int:
    if other := [key for key in overrides if not key.startswith("scenarios.") or key == "scenarios.path"]:
        raise InputError(f"inspect takes a file and the --scenarios.* settings for reading it, not --{other[0]}.")
    settings = load_config([], {"scenarios.path": str(file)} | overrides).scenarios
    if not isinstance(settings, TableSettings):
        raise InputError("inspect reads a file, so scenarios.kind can't name a law.")
    # Gaps are counted and shown first, and only then refused as a run would refuse them.
    reading = read_table(keeping_gaps(settings))
    scenarios = reading.scenarios
    lines = [*reading.table.contents, *scenarios.notes]
    if settings.holdout:
        lines.append(f"A run would hold out {settings.holdout:.0%} of these rows.")
    if settings.volatility_decay is not None:
        date_order(scenarios, "scenarios.volatility_decay")
        lines.append("A run would rescale these rows to the latest volatility. The figures below are before that.")
    if reading.dates is not None:
        lines.append(f"Dates: {reading.dates[0]} to {reading.dates[1]}")
    lines += [f"Gaps: {sum(reading.gaps.values()) or 'none'}", "", *_aligned(_roles(reading, settings), left=3), ""]
    lines += _aligned(_statistics(reading), left=1)
    lines += [f"Warning: {warning}" for warning in scenarios.warnings]
    print("\n".join(map(printable, lines)))
    if settings.missing == "error" and np.isnan(scenarios.pnl).any():
        read_table(settings)
    return 0


def _roles(reading: Reading, settings: TableSettings) -> list[list[str]]:
    roles, rows = reading.roles, [["Column", "Role", "Why"]]
    rows += [[column.name, "label", reason] for column, reason in roles.reasons.items()]
    for column in roles.institutions:
        why = "scenarios.include" if column.name in settings.include else "holds amounts"
        rows.append([column.name, "institution", why])
    if roles.weight is not None:
        rows.append([roles.weight.name, "weights", "scenarios.weight_column"])
    return rows + [[name, "set aside", reason] for name, reason in reading.table.left_out.items()]


def _statistics(reading: Reading) -> list[list[str]]:
    """Of the P&L that would be solved for, under the scenarios' weights."""
    pnl, probabilities = reading.scenarios.pnl, reading.scenarios.probabilities
    known = np.maximum(probabilities @ ~np.isnan(pnl), 1e-300)
    mean = probabilities @ np.nan_to_num(pnl) / known
    std = np.sqrt(probabilities @ np.nan_to_num(pnl - mean) ** 2 / known)
    figures = zip(mean, std, np.fmin.reduce(pnl), strict=True)
    return [["P&L of", "Mean", "Std. dev.", "Worst", "Gaps"]] + [
        [name, *(f"{value:.6g}" for value in values), str(reading.gaps[name])]
        for name, values in zip(reading.scenarios.names, figures, strict=True)
    ]


def _aligned(rows: list[list[str]], left: int) -> list[str]:
    """The first `left` columns are flush left, and the others flush right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(widths[at]) if at < left else cell.rjust(widths[at]) for at, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]
