"""A date spread over columns: a year, with a month or a quarter, and perhaps a day and a time."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.dates import MONTHS, month_number
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.cells.words import QUALIFIER
from srm_lightning.scenarios.table import Array

DATES = "dates"
PART = "part of the date"
_PARTS = {
    "year": (rf"{QUALIFIER}year|yr|yyyy|yy|y|jahr|jaar|ann[eé]e|a[nñ]o|anno", 0, 10**7),
    "month": (rf"{QUALIFIER}month|mon|mo|mth|mm|m|monat|maand|mois|mes|mese|period", 1, 12),
    "quarter": (rf"{QUALIFIER}quarter|qtr|q|quartal", 1, 4),
    "week": (r"week|wk", 1, 53),
    "day": (r"day|dd|dy|d|tag|dag|jour|d[ií]a|giorno|doy|day[ _]?of[ _]?year", 1, 366),
    "hour": (r"hour|hr|hh", 0, 24),
    "minute": (r"minute|min", 0, 59),
}
_WEEKDAY = (r"weekday|wday|dow|day[ _]?of[ _]?week", 0, 7)
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?"


def with_joined_dates(table: Table, settings: TableSettings) -> Table:
    """The table with the parts as labels, and with the date that they make before the other columns."""
    said = table.named([*settings.exclude, *settings.include, *(settings.columns or ()), settings.weight_column])
    free = [column for column in table.columns if column not in said]
    parts = _by_name(free) or _by_values(free[:3])
    used = [column for column, _ in parts.values()]
    spare = _spare_parts(free) if any(column.has_fractions for column in table.columns) else []
    labels = dict.fromkeys([*used, *spare], PART)
    columns = list(table.columns)
    for dates, times in pairwise(free[:4]):  # a column of times of day joins the dates before it
        is_clock = not times.is_plain and times.head.matches(_CLOCK).all()
        if is_clock and dates.is_date.all() and not dates.matches(".*:.*").any():
            joined = Column.of((dates.strings + " " + times.strings).tolist())
            columns[columns.index(dates)] = replace(dates, text=joined.text)
            labels[times] = PART
    if parts and _within(parts["year"][1], 1800, 2200):  # not simulated years, nor those of two digits
        name = "-".join(column.name for column in used)
        columns.insert(0, Column.of(_dates(table, parts), name, named=False, is_index=True))
        labels[columns[0]] = DATES
    return replace(table, columns=columns, labels=labels)


def _dates(table: Table, parts: dict[str, tuple[Column, Array]]) -> list[str]:
    values = {part: cells for part, (_, cells) in parts.items()}
    month = values.get("month", 3 * values.get("quarter", np.ones(len(table))) - 2)
    starts = pd.to_datetime(pd.DataFrame({"year": values["year"], "month": month, "day": 1}))
    weeks = values["week"] - 1 if "week" in values and not {"month", "quarter", "day"} & set(values) else 0
    dates = starts + pd.to_timedelta(7 * weeks + values.get("day", 1) - 1, unit="D")
    is_a_day = dates.dt.month == month if "month" in values else dates.notna()
    dates += pd.to_timedelta(60 * values.get("hour", 0) + values.get("minute", 0), unit="min")
    return (
        dates.dt.strftime("%Y-%m-%d %H:%M" if "hour" in values else "%Y-%m-%d").where(is_a_day, "no such day").tolist()
    )


def _spare_parts(columns: list[Column]) -> list[Column]:
    """Such as Weekday or Hour, spelt out and in range."""
    return [
        column
        for column in columns
        for pattern, low, high in (*list(_PARTS.values())[1:], _WEEKDAY)
        if len(column.name) > 2
        and column.name.lower() not in ("min", "tag", "dia", "mes", "dow", "mon")  # tickers too
        and re.fullmatch(pattern, column.name, re.IGNORECASE)
        and _within(column.values, low, high)
    ]


def _within(values: Array, low: int, high: int) -> bool:
    return bool(((values >= low) & (values <= high) & (values == values.round())).all())


def _values(column: Column, part: str) -> Array:
    if part == "month" and column.matches(rf"({'|'.join(MONTHS)})\pL*\.?").all():
        return np.array([month_number(text) for text in column.strings], dtype=np.float64)
    if part in ("month", "quarter") and column.matches(rf"{part[0]}\d\d?").all():
        return np.array([float(text[1:]) for text in column.strings])
    return column.values


def _by_name(columns: list[Column]) -> dict[str, tuple[Column, Array]]:
    parts: dict[str, tuple[Column, Array]] = {}
    for part, (pattern, low, high) in _PARTS.items():
        for column in columns:
            if re.fullmatch(pattern, column.name, re.IGNORECASE) and _within(cells := _values(column, part), low, high):
                parts.setdefault(part, (column, cells))
    if "month" in parts and parts["month"][0].name.lower() == "period" and parts["month"][1].max() < 12:
        del parts["month"]  # it may as well count quarters
    if "year" not in parts or not {"month", "quarter", "week", "day"} & set(parts):
        return {}
    # A single letter may as well be a ticker, so its years must be those of the calendar.
    return parts if len(parts["year"][0].name) > 1 or _within(parts["year"][1], 1800, 2200) else {}


def _by_values(columns: list[Column]) -> dict[str, tuple[Column, Array]]:
    """Under any names: years, months and perhaps days, in the order of the calendar or its reverse."""
    if len(columns) < 3 or len(columns[0]) < 6:
        return {}
    if not any(_within(column.head.values, 1800, 2200) for column in columns):
        return {}
    for order in ((0, 1), (1, 0), (0, 1, 2), (2, 1, 0), (2, 0, 1)):
        parts = {
            part: (columns[at], _values(columns[at], part))
            for part, at in zip(("year", "month", "day"), order, strict=False)
        }
        limits = zip(parts.values(), ((1800, 2200), (1, 12), (1, 31)), strict=False)
        if all(_within(cells, *limit) for (_, cells), limit in limits):
            steps = np.diff(sum(cells / 100**at for at, (_, cells) in enumerate(parts.values())))
            if ((steps > 0).all() or (steps < 0).all()) and (np.diff(parts["year"][1]) == 0).mean() >= 0.5:
                return parts
    return {}
