"""Series side by side, each with a column of dates of its own, lined up by date."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Rows
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.profile.date_parts import DATES
from srm_lightning.scenarios.reading.profile.field_names import is_field
from srm_lightning.scenarios.reading.steps.log import Log


def series_of(table: Table, settings: TableSettings) -> dict[Column, list[Column]]:
    """Each column of dates, with the amounts between it and the next. Dates may instead close their series."""
    dated = {column for column, reason in table.labels.items() if reason == DATES} - table.named(settings.exclude)
    columns = [column for column in table.columns if column in dated or column not in table.labels]
    step = 1 if columns and columns[0] in dated else -1
    series: dict[Column, list[Column]] = {}
    for column in columns[::step] if columns and columns[::step][0] in dated else ():
        if column in dated:
            series[column] = []
        else:
            series[next(reversed(series))].append(column)
    return {dates: each[::step] for dates, each in list(series.items())[::step] if each}


def share_their_dates(series: dict[Column, list[Column]]) -> bool:
    return all(np.array_equal(dates.strings, next(iter(series)).strings) for dates in series)


def lined_up(table: Table, settings: TableSettings, log: Log) -> Table:
    """One row for each date that any series has. A series that lacks the date has a blank there."""
    if not (series := series_of(table, settings)):
        raise InputError(f"scenarios.layout is side_by_side, but {table.source} has no dates beside its series.")
    named = {column: _named(column, dates, len(columns)) for dates, columns in series.items() for column in columns}
    if share_their_dates(series):
        return replace(table, columns=[named.get(column, column) for column in table.columns])
    filled = [_dated_rows(table, dates, columns) for dates, columns in series.items()]
    ends = np.cumsum([len(rows) for rows in filled])
    written = np.concatenate([dates.strings[rows] for dates, rows in zip(series, filled, strict=True)])
    written, stamps = _as_dates(written, ends, settings.day_first)
    codes, distinct = pd.factorize(stamps, sort=True)
    columns = []
    for dates, rows, own in zip(series, filled, np.split(codes, ends), strict=False):
        for wrong, problem in ((own < 0, "can't be read as a date"), (pd.Index(own).duplicated(), "is there twice")):
            if wrong.any():
                row = int(rows[wrong.argmax()])
                raise table.fault(row, dates, f"{dates.shown(row)!r} {problem}, so the series can't be lined up.")
        places = np.full(len(distinct), -1)
        places[own] = rows
        lines = np.where(places < 0, 0, table.lines[places])
        columns += [replace(named[column].take(places), lines=lines) for column in series[dates]]
    first = np.unique(codes, return_index=True)[1]
    index = Column.of(written[first].tolist(), "Date", named=False, is_index=True)
    log.left_out |= {column.name: "labels of one series" for column in table.columns if column not in named}
    log.notes.append(
        f"Lined up {len(series):,} series by their own dates, of which there are {len(distinct):,} in all."
    )
    return replace(
        table, columns=[index, *columns], lines=table.lines[np.concatenate(filled)[first]], labels={index: DATES}
    )


def _as_dates(written: np.ndarray, ends: Rows, day_first: bool | None) -> tuple[np.ndarray, pd.DatetimeIndex]:
    """Markets close at different hours. With a row a day in each series, the day is what they share."""
    found = Column.of(written.tolist(), "Date").dates(day_first)
    stamps = found[0] if found else pd.DatetimeIndex([None] * len(written))
    days = stamps.normalize()
    if days.equals(stamps) or not all(pd.Index(own).is_unique for own in np.split(days.to_numpy(), ends)):
        return written, stamps
    written = np.array([re.sub(r"[ T,]+\d\d?:\d\d.*", "", text) for text in written], dtype=object)
    return written, next(iter(Column.of(written.tolist(), "Date").dates(day_first)), days)


def _named(column: Column, dates: Column, siblings: int) -> Column:
    """A lone series with no name of its own takes the one over its dates."""
    is_nameless = siblings == 1 and not column.heads and (not column.named or is_field(column.name))
    if is_nameless and dates.named and not words.DATE.fullmatch(dates.name):
        return replace(column, name=dates.name, named=True)
    if column.heads and dates.heads:
        above = ("" if words.DATE.fullmatch(head) else head for head in dates.heads)
        return replace(column, heads=tuple(own or other for own, other in zip(column.heads, above, strict=True)))
    return column


def _dated_rows(table: Table, dates: Column, columns: list[Column]) -> Rows:
    for column in columns:
        if (stray := dates.is_missing & ~column.is_missing).any():
            raise table.fault(int(stray.argmax()), column, f"the value has no date under {dates.name!r}.")
    return np.flatnonzero(~dates.is_missing)
