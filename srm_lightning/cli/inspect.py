"""`srm-lightning inspect`. It needs only the reader, so torch is never loaded."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from srm_lightning.config.overrides import load_config
from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, escape_controls
from srm_lightning.scenarios.history import date_order, date_texts
from srm_lightning.scenarios.loading import load_positions
from srm_lightning.scenarios.positions import held_instruments, members_pnl
from srm_lightning.scenarios.reading.apply import Reading
from srm_lightning.scenarios.reading.plan import Log
from srm_lightning.scenarios.reading.profile.labels import labels
from srm_lightning.scenarios.reading.scenarios import read_instruments, read_table, with_gaps_kept
from srm_lightning.scenarios.reading.streamed import ParquetBlockReader, should_stream
from srm_lightning.scenarios.table import ScenarioTable


def inspect(file: Path, overrides: dict[str, Any]) -> int:
    if other := [key for key in overrides if not key.startswith("scenarios.") or key == "scenarios.path"]:
        raise InputError(f"inspect takes a file and the --scenarios.* settings for reading it, not --{other[0]}.")
    settings = load_config([], {"scenarios.path": str(file)} | overrides).scenarios
    if not isinstance(settings, TableSettings):
        raise InputError("inspect reads a file, so scenarios.kind can't name a law.")
    # Gaps are counted and shown first, and only then refused as a run would refuse them.
    log, positions = Log(), None
    if settings.positions is not None:
        positions = load_positions(settings, None, log)[1]

    def read(settings: TableSettings) -> Reading:
        return (
            read_table(settings) if positions is None else read_instruments(settings, None, held_instruments(positions))
        )

    blocks = None
    if should_stream(settings):
        blocks = ParquetBlockReader(settings, None if positions is None else held_instruments(positions), None)
        log.notes.append(f"A run would stream all {blocks.count:,} rows, and only then find any fault beyond these.")
    reading = read(with_gaps_kept(settings)) if blocks is None else blocks.reading
    scenarios = reading.scenarios
    lines = [*reading.log.contents, *scenarios.notes, *log.notes]
    if settings.holdout:
        lines.append(f"A run would hold out {settings.holdout:.0%} of these rows.")
    if settings.volatility_decay is not None:
        date_order(scenarios, "scenarios.volatility_decay")
        lines.append("A run would rescale these rows to the latest volatility. The figures below are before that.")
    if scenarios.dates is not None:
        lines.append("Dates: {} to {}".format(*date_texts(np.sort(scenarios.dates)[[0, -1]])))
    lines += [f"Gaps: {sum(reading.gaps.values()) or 'none'}", "", *_aligned(_plan(reading), left=3), ""]
    lines += [*_aligned(_roles(reading, settings), left=3), ""]
    lines += _aligned(_statistics(scenarios, reading.gaps), left=1)
    if positions is not None:
        members = members_pnl(scenarios, positions)
        gaps = dict(zip(members.names, np.isnan(members.pnl).sum(0).tolist(), strict=True))
        lines += ["", "With the positions:", *_aligned(_statistics(members, gaps), left=1)]
    lines += [f"Warning: {warning}" for warning in (*scenarios.warnings, *log.warnings)]
    print("\n".join(map(escape_controls, lines)))
    if settings.missing == "error" and np.isnan(scenarios.pnl).any():
        _ = read(settings) if blocks is None else list(blocks.read(0, len(scenarios)))
    return 0


def _plan(reading: Reading) -> list[list[str]]:
    """The decisions, as a run would record them. The table of columns shows which are the institutions."""
    decisions, reasons = reading.plan.decisions(), reading.plan.reasons
    return [["Setting", "Decided", "Why"]] + [
        [key, json.dumps(value, ensure_ascii=False), reasons.get(key, "the table makes sense as it stands")]
        for key, value in decisions.items()
        if key != "columns" and (key in reasons or key == "layout")
    ]


def _roles(reading: Reading, given: TableSettings) -> list[list[str]]:
    table, settings, left_out = reading.table, reading.plan.settings, reading.log.left_out
    rows = [["Column", "Role", "Why"]]
    rows += [
        [c.name, "label", table.labels.get(c, "a setting names it")]
        for c in labels(table, settings)
        if c.name not in left_out
    ]
    for name in reading.scenarios.names:
        why = (
            "scenarios.include" if name in given.include else "scenarios.columns" if given.columns else "holds amounts"
        )
        rows.append([name, "institution" if given.positions is None else "instrument", why])
    if settings.weight_column is not None:
        rows.append([settings.weight_column, "weights", "scenarios.weight_column"])
    return rows + [[name, "set aside", reason] for name, reason in left_out.items()]


def _statistics(scenarios: ScenarioTable, gaps: dict[str, int]) -> list[list[str]]:
    """Of the P&L that would be solved for, under the scenarios' weights."""
    pnl, probabilities = scenarios.pnl, scenarios.probabilities
    known = np.maximum(probabilities @ ~np.isnan(pnl), 1e-300)
    mean = probabilities @ np.nan_to_num(pnl) / known
    std = np.sqrt(probabilities @ np.nan_to_num(pnl - mean) ** 2 / known)
    figures = zip(mean, std, np.fmin.reduce(pnl), strict=True)
    return [["P&L of", "Mean", "Std. dev.", "Worst", "Gaps"]] + [
        [name, *(f"{value:.6g}" for value in values), str(gaps[name])]
        for name, values in zip(scenarios.names, figures, strict=True)
    ]


def _aligned(rows: list[list[str]], left: int) -> list[str]:
    """The first `left` columns are flush left, and the others flush right."""
    rows = [[escape_controls(cell) for cell in row] for row in rows]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(widths[at]) if at < left else cell.rjust(widths[at]) for at, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]
