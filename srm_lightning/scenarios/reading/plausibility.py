"""Warnings for a table that can be read, but may not be what the user thinks it is."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.cells import Column, RawTable
from srm_lightning.scenarios.table import Array

ROWS = 5_000


def doubts(values: Array, names: Sequence[str], kind: str) -> Iterator[str]:
    """`values` are the table's own: P&L, losses or returns."""
    head = values[:ROWS] / max(float(np.abs(values[:ROWS]).max()), 1e-300)

    def named(columns: Any) -> str:
        return listed(name for name, chosen in zip(names, columns, strict=True) if chosen)

    if kind != "prices" and len(head) >= 8:
        # Independent rows change by 1.4 standard deviations from one to the next. Prices drift.
        drifts = (np.diff(head, axis=0).std(0) < 0.7 * head.std(0)) & (head >= 0).all(0)
        if drifts.any():
            yield f"The values of {named(drifts)} look like price levels. If they are, set scenarios.values: prices."
    if kind == "returns" and (below := (values < -1).any(0)).any():
        yield f"Some returns of {named(below)} are under -100%. Returns are fractions: write 1.5% or 0.015."
    if len(names) > 2 and len(head) > 2:
        misfit = np.linalg.norm(2 * head - head.sum(1, keepdims=True), axis=0)
        if (total := misfit < 0.01 * np.linalg.norm(head - head.mean(0), axis=0)).any():
            yield f"Column {named(total)} is the total of the others. Leave it out with scenarios.exclude."
    if 3 < len(values) <= ROWS and head[-1].any() and np.allclose(head[:-1].sum(0), head[-1], rtol=1e-3, atol=0):
        yield "The last row is the total of the others. If it is no scenario, remove it."


def refuse_levels(table: RawTable, pnl: Array, settings: TableSettings) -> None:
    """Refuse dated P&L in which every column is positive and wanders in small steps, up and down."""
    head = pnl[:ROWS][~np.isnan(pnl[:ROWS]).any(1)]
    if settings.values != "pnl" or not settings.check_values or len(head) < 20 or (head < 0).any() or not head.any():
        return
    head = head / head.max()
    steps = np.diff(head, axis=0)
    small = np.median(np.abs(steps), axis=0) < 0.1 * head.mean(0)
    if (small & (steps > 0).any(0) & (steps < 0).any(0) & (steps.std(0) < 0.9 * head.std(0))).all():
        raise InputError(
            f"{table.source}: every column looks like price levels, and not like P&L. Set scenarios.values to prices, "
            "or scenarios.check_values to false if they are P&L.",
            {"values": "prices"},
            {"check_values": False},
        )


def label_doubts(table: RawTable, labels: Sequence[Column], institutions: int) -> Iterator[str]:
    """Labels that repeat may give away a row for each institution."""
    if institutions > 3:  # too wide for the long form, and counting distinct labels is slow
        return
    repeating = [column.name for column in labels if 1 < len(set(column.strings())) <= len(table.lines) / 2]
    if repeating and (institutions == 1 or len(repeating) > 1):
        yield (
            f"The labels under {listed(repeating)} repeat. If a row holds one institution's P&L, set "
            "scenarios.layout: long."
        )


def weight_doubts(table: RawTable, draws: float, rows: int) -> None:
    """Say that whole-number weights count as `draws`; as a warning if that halves the standard errors."""
    if draws > rows:
        (table.warnings if draws >= 4 * rows else table.notes).append(
            f"The weights are whole numbers, so the standard errors count {draws:,.0f} independent draws in these "
            f"{rows:,} rows. If the weights are only relative, scale them to sum to 1."
        )
