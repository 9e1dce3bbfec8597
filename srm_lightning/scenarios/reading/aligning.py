"""Series side by side, each with a column of dates of its own, lined up by date."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from srm_lightning.config.settings import TableSettings
from srm_lightning.scenarios.reading.cells import Column, RawTable, among, split_cells
from srm_lightning.scenarios.reading.dates import DATE_NAME, readings
from srm_lightning.scenarios.reading.field_names import is_field
from srm_lightning.scenarios.reading.labels import DATES
from srm_lightning.scenarios.reading.numbers import MISSING


def align_dates(table: RawTable, settings: TableSettings) -> None:
    """Give the table one row for each date that any series has. A series that lacks the date has a blank there."""
    blocks = _blocks(table, settings)
    if len(blocks) < 2 or settings.layout == "wide" or settings.date_column is not None:
        return
    series = {dates: [_named(column, dates, len(columns)) for column in columns] for dates, columns in blocks.items()}
    texts = [dates.strings() for dates in blocks]
    if all(np.array_equal(text, texts[0]) for text in texts):
        renamed = {old: new for dates in blocks for old, new in zip(blocks[dates], series[dates], strict=True)}
        table.columns = [renamed.get(column, column) for column in table.columns]
        return
    filled = [_dated_rows(table, dates, columns) for dates, columns in blocks.items()]
    written = np.concatenate([text[rows] for text, rows in zip(texts, filled, strict=True)])
    found = readings(Column("Date", *split_cells(written.tolist())), settings.day_first)
    stamps = found[0] if found else pd.DatetimeIndex([None] * len(written))
    ends = np.cumsum([len(rows) for rows in filled])
    days = stamps.normalize()
    # Markets close at different hours. With a row a day in each series, the day is what they share.
    if not days.equals(stamps) and all(pd.Index(own).is_unique for own in np.split(days.to_numpy(), ends)):
        written = np.array([re.sub(r"[ T,]+\d\d?:\d\d.*", "", text) for text in written], dtype=object)
        stamps = next(iter(readings(Column("Date", *split_cells(written.tolist())), settings.day_first)), days)
    codes, distinct = pd.factorize(stamps, sort=True)
    columns = []
    for dates, rows, own in zip(blocks, filled, np.split(codes, ends), strict=False):
        for wrong, problem in ((own < 0, "can't be read as a date"), (pd.Index(own).duplicated(), "is there twice")):
            if wrong.any():
                row = int(rows[wrong.argmax()])
                raise table.fault(row, dates, f"{dates.shown(row)!r} {problem}, so the series can't be lined up.")
        source = np.full(len(distinct), -1)
        source[own] = rows
        columns += [column.gather(source, table.lines) for column in series[dates]]
    first = np.unique(codes, return_index=True)[1]
    kept = {column for columns in blocks.values() for column in columns}
    table.left_out |= {c.name: "labels of one series" for c in table.columns if c not in kept}
    table.columns = [
        Column("Date", *split_cells(written[first].tolist()), named=False, is_index=True, label=DATES),
        *columns,
    ]
    table.lines = table.lines[np.concatenate(filled)[first]]
    table.notes.append(
        f"Lined up {len(blocks):,} series by their own dates, of which there are {len(distinct):,} in all."
    )


def _blocks(table: RawTable, settings: TableSettings) -> dict[Column, list[Column]]:
    """Each column of dates, with the amounts between it and the next. Dates may instead close their blocks."""
    columns = [c for c in table.columns if (c.label == DATES and not among(c.name, settings.exclude)) or not c.label]
    if columns and not columns[0].label:
        if not columns[-1].label:
            return {}
        return {dates: each[::-1] for dates, each in reversed(_split(columns[::-1]).items())}
    return _split(columns)


def _split(columns: list[Column]) -> dict[Column, list[Column]]:
    blocks: dict[Column, list[Column]] = {}
    for column in columns:
        if column.label:
            blocks[column] = []
        else:
            blocks[next(reversed(blocks))].append(column)
    return {dates: each for dates, each in blocks.items() if each}


def _named(column: Column, dates: Column, siblings: int) -> Column:
    """A lone series with no name of its own takes the one over its dates."""
    nameless = siblings == 1 and not column.heads and (not column.named or is_field(column.name))
    if nameless and dates.named and not DATE_NAME.fullmatch(dates.name):
        return replace(column, name=dates.name, named=True)
    if column.heads and dates.heads:
        heads = (
            own or ("" if DATE_NAME.fullmatch(over) else over)
            for own, over in zip(column.heads, dates.heads, strict=True)
        )
        return replace(column, heads=tuple(heads))
    return column


def _dated_rows(table: RawTable, dates: Column, columns: list[Column]) -> NDArray[np.intp]:
    undated = dates.matches(MISSING)
    for column in columns:
        if (stray := undated & ~column.matches(MISSING)).any():
            raise table.fault(int(stray.argmax()), column, f"the value has no date under {dates.name!r}.")
    return np.flatnonzero(~undated)
