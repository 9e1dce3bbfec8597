"""Rows among the scenarios that may be none: a subtotal, a statistic, or a fact about each column."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import Column, Mask, RawTable
from srm_lightning.scenarios.reading.dates import written_dates
from srm_lightning.scenarios.reading.numbers import holds_number

_FACT = (
    r"(?:sub-?|grand )?totals?|sum|mean|average|avg|median|std|st\.? ?dev\w*|standard dev\w*|variance|volatility|"
    r"min(?:imum)?|max(?:imum)?|count|skew\w*|kurtosis|c?var|es|ytd|notional|exposure|position|weight|shares|"
    r"market cap\w*|limit|size|assets|equity"
)
_SCENARIO = re.compile(r"(?i)base|current|today|now|scenario|stress|shock|case|crisis")
_MOST_ADVISED = 50


def skip_rows(table: RawTable, lines: Sequence[int]) -> None:
    """Leave these rows out of a typed table. Those of text or a sheet were left out before its header was sought."""
    if beyond := [line for line in lines if line > len(table.lines)]:
        raise InputError(f"scenarios.skip_rows: {table.source} has nothing in row {min(beyond)}.")
    kept = np.flatnonzero(~np.isin(table.lines, lines))
    if not len(kept):
        raise InputError(f"scenarios.skip_rows leaves no row of {table.source}.")
    table.columns, table.lines = [column.take(kept) for column in table.columns], table.lines[kept]
    table.notes += [f"Skipped row {line}." for line in lines]


def _unlike(column: Column) -> Mask:
    """Which labels are no date or number where most are, or a bare year among longer dates."""
    if column.text is None:
        year, longer = (np.floor(np.log10(np.abs(column.numbers) + 1e-9)) == 3), column.numbers > 180_000
        odd = np.isnan(column.numbers)
    else:
        dated = written_dates(column)
        year = column.matches(r"(19|20)\d\d") | ((column.numbers >= 1900) & (column.numbers < 2100))
        longer = dated | column.matches(r"(19|20)\d\d(0\d|1[012])(\d\d)?") | (column.numbers > 180_000)
        odd = ~(dated | holds_number(column))
    odd |= year & bool((longer | year | odd).all() and longer.any())
    return odd if 2 * odd.sum() < len(odd) else np.zeros_like(odd)


def refuse_odd_rows(table: RawTable, settings: TableSettings) -> None:
    """Ask about odd rows that are named like a statistic, or are years, or come between the header and the dates."""
    column = next((column for column in table.columns if column.label), None)
    if column is None or settings.skip_rows is not None or table.turned:
        return
    if not (odd := _unlike(column)).any():
        return
    doubtful = odd & (column.matches(rf"(?:.*\W)?(?:{_FACT})(?:\W.*)?") | holds_number(column))
    first = int(odd.argmin())
    if written_dates(column)[first] or column.matches(r"(19|20)\d{4}(\d\d)?")[first]:
        doubtful[:first] |= np.array([not _SCENARIO.search(column.shown(row)) for row in range(first)], dtype=bool)
    if doubtful.any():
        row, lines = int(doubtful.argmax()), table.lines[doubtful].tolist()
        raise table.fault(
            row,
            column,
            f"{column.shown(row)!r} is unlike the other rows' labels, so the row may be no scenario. Leave such rows "
            "out with scenarios.skip_rows, or set that to [] to keep them.",
            *([{"skip_rows": lines}] if len(lines) <= _MOST_ADVISED else []),
            {"skip_rows": []},
        )


def odd_row_doubts(table: RawTable, labels: Sequence[Column], rows: Any) -> Iterator[str]:
    """Warnings for the odd ones among the `rows` that were kept."""
    for column in labels:
        if len(odd := rows[_unlike(column)[rows]]):
            yield (
                f"Row {table.lines[odd[0]]} has {column.shown(odd[0])!r} under {column.name!r}, where most rows have "
                f"a date or a number{f'; so do {len(odd) - 1:,} more' if len(odd) > 1 else ''}. Every row was "
                "taken for a scenario: leave out any that is none with scenarios.skip_rows."
            )
