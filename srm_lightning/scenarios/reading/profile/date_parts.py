"""Detection of a date that is spread over several columns, such as Year, Month and Day, or Date and Time."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios.reading.cells.column import Column, is_monotonic
from srm_lightning.scenarios.reading.cells.dates import MONTHS, parse_month_name
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.cells.words import QUALIFIER
from srm_lightning.scenarios.table import Array

# Reasons why a column labels the rows. The others are in `labels.py`.
REASON_DATES = "dates"
REASON_DATE_PART = "part of the date"

# The first and the last year that count as calendar years, as opposed to simulated or two-digit years.
CALENDAR_YEARS = (1800, 2200)

# For each unit of time, a pattern for its heading in several languages, and its smallest and largest value.
_UNITS = {
    "year": (rf"{QUALIFIER}year|yr|yyyy|yy|y|jahr|jaar|ann[eé]e|a[nñ]o|anno", 0, 10**7),
    "month": (rf"{QUALIFIER}month|mon|mo|mth|mm|m|monat|maand|mois|mes|mese|period", 1, 12),
    "quarter": (rf"{QUALIFIER}quarter|qtr|q|quartal", 1, 4),
    "week": (r"week|wk", 1, 53),
    "day": (r"day|dd|dy|d|tag|dag|jour|d[ií]a|giorno|doy|day[ _]?of[ _]?year", 1, 366),
    "hour": (r"hour|hr|hh", 0, 24),
    "minute": (r"minute|min", 0, 59),
}
_WEEKDAY = (r"weekday|wday|dow|day[ _]?of[ _]?week", 0, 7)
# Headings that name a unit of time, but are also tickers.
_TICKER_HEADINGS = ("min", "tag", "dia", "mes", "dow", "mon")
# "9:30", "16:30:00.250", "4:30 pm".
_TIME_OF_DAY = r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?"

# The possible positions of the year, the month and perhaps the day among the first three columns.
_COLUMN_ORDERS = ((0, 1), (1, 0), (0, 1, 2), (2, 1, 0), (2, 0, 1))
_CALENDAR_RANGES = {"year": CALENDAR_YEARS, "month": (1, 12), "day": (1, 31)}


class _DatePart(NamedTuple):
    """A column that holds one part of a date, and its cells as numbers."""

    column: Column
    values: Array


def join_date_parts(table: Table, settings: TableSettings) -> Table:
    """Combine the columns that together give a date.

    Columns such as Year and Month give a new column of dates, which goes first. A column of times of day is appended
    to the dates on its left. Columns to which the settings give another role are left alone.

    Returns:
        The table, in which the columns that hold the parts are kept and are marked as labels.
    """
    reserved = table.find_all([*settings.exclude, *settings.include, *(settings.columns or ()), settings.weight_column])
    candidates = [column for column in table.columns if column not in reserved]
    parts = _find_parts_by_heading(candidates) or _find_parts_by_values(candidates[:3])
    part_columns = [part.column for part in parts.values()]
    reasons = dict.fromkeys(part_columns, REASON_DATE_PART)
    # Small integers under a heading such as "Hour" stand out only if the amounts are not integers too.
    if any(column.has_fractions for column in table.columns):
        for column in candidates:
            if _is_calendar_column(column):
                reasons[column] = REASON_DATE_PART

    columns = list(table.columns)
    for dates, times in pairwise(candidates[:4]):
        if _is_date_and_time_pair(dates, times):
            timestamps = Column.from_cells((dates.strings + " " + times.strings).tolist())
            columns[columns.index(dates)] = replace(dates, text=timestamps.text)
            reasons[times] = REASON_DATE_PART

    if parts and _has_integers_between(parts["year"].values, *CALENDAR_YEARS):
        name = "-".join(column.name for column in part_columns)
        date_column = Column.from_cells(_format_dates(parts, len(table)), name, is_named=False, is_index=True)
        columns.insert(0, date_column)
        reasons[date_column] = REASON_DATES
    return replace(table, columns=columns, labels=reasons)


def _find_parts_by_heading(columns: list[Column]) -> dict[str, _DatePart]:
    """Find the first column for each unit of time whose heading names the unit and whose values are in its range.

    Returns:
        The parts by unit. The result is empty unless there is a year together with a month, quarter, week or day.
    """
    parts: dict[str, _DatePart] = {}
    for unit, (pattern, low, high) in _UNITS.items():
        for column in columns:
            if re.fullmatch(pattern, column.name, re.IGNORECASE):
                values = _parse_part(column, unit)
                if _has_integers_between(values, low, high):
                    parts.setdefault(unit, _DatePart(column, values))

    month = parts.get("month")
    if month is not None and month.column.name.lower() == "period" and month.values.max() < 12:
        del parts["month"]  # A period that never reaches 12 could just as well be a quarter.
    if "year" not in parts or not {"month", "quarter", "week", "day"} & set(parts):
        return {}
    # The heading "Y" could be a ticker, so its values must be calendar years.
    year = parts["year"]
    if len(year.column.name) > 1 or _has_integers_between(year.values, *CALENDAR_YEARS):
        return parts
    return {}


def _find_parts_by_values(columns: list[Column]) -> dict[str, _DatePart]:
    """Find a year, a month and perhaps a day among three columns, whatever their headings.

    The dates must run strictly forwards or backwards, and the year must stay the same in at least half of the steps.

    Returns:
        The parts by unit, or an empty dictionary if no order of the columns fits.
    """
    if len(columns) < 3 or len(columns[0]) < 6:
        return {}
    if not any(_has_integers_between(column.head.values, *CALENDAR_YEARS) for column in columns):
        return {}
    for positions in _COLUMN_ORDERS:
        parts = {}
        for unit, position in zip(("year", "month", "day"), positions, strict=False):
            parts[unit] = _DatePart(columns[position], _parse_part(columns[position], unit))
        if not all(_has_integers_between(part.values, *_CALENDAR_RANGES[unit]) for unit, part in parts.items()):
            continue
        # 31 January 2024 has the key 2024.0131.
        sort_keys = np.asarray(sum(part.values / 100**i for i, part in enumerate(parts.values())))
        if is_monotonic(sort_keys) and (np.diff(parts["year"].values) == 0).mean() >= 0.5:
            return parts
    return {}


def _is_calendar_column(column: Column) -> bool:
    """Return whether a column holds a unit of time other than years, under a clear heading such as "Weekday"."""
    if len(column.name) <= 2 or column.name.lower() in _TICKER_HEADINGS:
        return False
    units = [description for unit, description in _UNITS.items() if unit != "year"]
    return any(
        re.fullmatch(pattern, column.name, re.IGNORECASE) and _has_integers_between(column.values, low, high)
        for pattern, low, high in (*units, _WEEKDAY)
    )


def _is_date_and_time_pair(dates: Column, times: Column) -> bool:
    """Return whether the first column holds dates without times, and the second holds times of day."""
    if times.is_plain or not times.head.matches(_TIME_OF_DAY).all():
        return False
    return bool(dates.is_date.all() and not dates.matches(".*:.*").any())


def _parse_part(column: Column, unit: str) -> Array:
    """Return a column's cells as numbers, accepting "Jan" or "M01" for a month, and "Q1" for a quarter."""
    if unit == "month" and column.matches(rf"({'|'.join(MONTHS)})\pL*\.?").all():
        return np.array([parse_month_name(text) for text in column.strings], dtype=np.float64)
    if unit in ("month", "quarter") and column.matches(rf"{unit[0]}\d\d?").all():
        return np.array([float(text[1:]) for text in column.strings])
    return column.values


def _format_dates(parts: dict[str, _DatePart], row_count: int) -> list[str]:
    """Return the ISO date that the parts give for each row, or "no such day" for a date such as 31 February."""
    values = {unit: part.values for unit, part in parts.items()}
    quarters = values.get("quarter", np.ones(row_count))
    months = values.get("month", 3 * quarters - 2)
    month_starts = pd.to_datetime(pd.DataFrame({"year": values["year"], "month": months, "day": 1}))

    # Weeks count only if nothing else divides the year. Without a month or a quarter, a day is the day of the year.
    uses_weeks = "week" in values and not {"month", "quarter", "day"} & set(values)
    elapsed_weeks = values["week"] - 1 if uses_weeks else 0
    dates = month_starts + pd.to_timedelta(7 * elapsed_weeks + values.get("day", 1) - 1, unit="D")
    is_valid = dates.dt.month == months if "month" in values else dates.notna()

    dates += pd.to_timedelta(60 * values.get("hour", 0) + values.get("minute", 0), unit="min")
    date_format = "%Y-%m-%d %H:%M" if "hour" in values else "%Y-%m-%d"
    return dates.dt.strftime(date_format).where(is_valid, "no such day").tolist()


def _has_integers_between(values: Array, low: int, high: int) -> bool:
    """Return whether all the values are integers between `low` and `high`, inclusive."""
    return bool(((values >= low) & (values <= high) & (values == values.round())).all())
