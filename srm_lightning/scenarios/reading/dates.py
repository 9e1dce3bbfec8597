"""Dates in the usual spellings, without guessing between day and month."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from srm_lightning.scenarios.reading.cells import Column, Mask

_TIME = r"(?:[ t,]+\d{1,2}:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY_AND_MONTH = r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)"
_SPELLINGS = (
    rf"\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}",
    rf"{_DAY_AND_MONTH}{_TIME}",
    rf"(?:[a-z]+,? )?(?:\d{{1,2}}(?:st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /]?(?:\d{{1,2}}[a-z]*,?[- ])?\d{{2,4}}{_TIME}",
    r"\d{4}[-/]\d\d|\d\d?/\d{4}|\d{4}[- ]?q[1-4]|q[1-4][- ]?\d{4}",
)
DATE = "|".join(_SPELLINGS)


def written_dates(column: Column) -> Mask:
    return column.matches(DATE)


def readings(column: Column, day_first: bool | None) -> list[pd.DatetimeIndex]:
    """The ways to read a column as dates, best first, with NaT where a cell isn't one.

    There are two only if day and month can be swapped in every cell. There is none if it holds no dates.
    """
    cells = pd.Series(column.strings(), dtype=object)
    if not written_dates(column).any():
        return _from_numbers(pd.to_numeric(cells, errors="coerce"), column.name)
    cells = cells.where(written_dates(column), "")
    cells = cells.str.replace(r"(?i)^q(\d)[- ]?(\d{4})$", r"\2Q\1", regex=True)
    swappable = re.compile(rf"^{_DAY_AND_MONTH}\b")
    orders = [True, False] if day_first is None and cells.str.match(swappable).any() else [bool(day_first)]
    found = [_parse(cells.str.replace(swappable, _as_iso(order), regex=True)) for order in orders]
    fewest = min(np.count_nonzero(dates.isna()) for dates in found)
    return [dates for dates in found if np.count_nonzero(dates.isna()) == fewest]


def _as_iso(day_first: bool) -> Callable[[re.Match[str]], str]:
    def rewrite(match: re.Match[str]) -> str:
        first, second, year = map(int, match.groups())
        day, month = (first, second) if day_first else (second, first)
        year += 0 if year > 99 else 1900 if year > 68 else 2000
        return f"{year:04}-{month:02}-{day:02}" if month <= 12 else "no date"

    return rewrite


def _parse(cells: "pd.Series[str]") -> pd.DatetimeIndex:
    # Left alone, "Jan-06" would be read as a day in the year 1.
    cells = cells.str.replace(rf"(?i)^({_MONTH})[- /]?(\d\d)$", r"1 \1 \2", regex=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.DatetimeIndex(pd.to_datetime(cells, format="mixed", errors="coerce", utc=True)).tz_localize(None)


def _from_numbers(values: "pd.Series[float]", name: str) -> list[pd.DatetimeIndex]:
    """Dates as 20240131 or 202401; under a name that says so, as years, a spreadsheet's day count or Unix time."""
    if values.isna().any():
        return []
    yearly = values.is_unique and re.search(r"(?i)year|dat[eu]|period", name)
    for spelling, unit in (("%Y%m%d", 10_000), ("%Y%m", 100), *([("%Y", 1)] if yearly else [])):
        if values.between(1900 * unit, 2101 * unit).all():
            dates = pd.to_datetime(values.astype(np.int64).astype(str), format=spelling, errors="coerce")
            return [pd.DatetimeIndex(dates)] if dates.notna().all() else []
    if re.search(r"(?i)dat[eu]|time", name):
        if values.between(10_000, 80_000).all():
            return [pd.DatetimeIndex(pd.to_datetime(values, unit="D", origin="1899-12-30"))]
        if values.between(1e8, 4e9).all():
            return [pd.DatetimeIndex(pd.to_datetime(values, unit="s"))]
    return []
