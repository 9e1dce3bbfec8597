"""Dates written as numbers: digits side by side, years with a fraction, and counts of days or seconds."""

import re

import numpy as np
import pandas as pd

from srm_lightning.scenarios.table import Array

_TIME_NAME = re.compile(r"(?i)dat[eu]|time|fecha")
_YEAR_NAME = re.compile(r"(?i)year|dat[eu]|period|^(yr|fy|jahr|ann[eé]e|a[nñ]o|anno|time|index|column 1)$")
_FIRST_YEAR, _END_YEAR = 1800, 2101
# Spellings that an amount could have by chance, with the least and the largest number of each.
_RARE_DIGITS = (
    ("%Y%j", 7, 1_900_001, 2_100_366),
    ("%y%m%d", 6, 101, 991_231),
    ("%m%d%Y", 8, 1_011_900, 12_312_100),
    ("%d%m%Y", 8, 1_011_900, 31_122_100),
)
# The range of a count, how many of it make a day, and its value at the start of 1970.
_COUNTS = (
    (10_000, 80_000, 1, 25_569),  # a spreadsheet's days
    (690_000, 770_000, 1, 719_529),  # days since the year 0
    (2_410_000, 2_490_000, 1, 2_440_587.5),  # Julian days
    *((1e8 * unit, 4e9 * unit, 86_400 * unit, 0) for unit in (1, 1e3, 1e6, 1e9)),  # Unix time
)


def from_numbers(values: Array, name: str) -> list[pd.DatetimeIndex]:
    """The ways to read numbers as dates. Any but 20240131 and 202401 needs a name or steps that say so."""
    if not len(values) or not np.isfinite(values).all() or values.min() <= 0:
        return []
    whole = bool((values == values.round()).all())
    for spelling, unit in (("%Y%m%d%H%M%S", 10**10), ("%Y%m%d%H%M", 10**8), ("%Y%m%d", 10_000), ("%Y%m", 100)):
        if whole and _within(values, _FIRST_YEAR * unit, _END_YEAR * unit) and (dates := _parsed(values, spelling)):
            return dates
    if _within(values, _FIRST_YEAR, _END_YEAR):
        return _years(values, name, whole)
    if not whole and _within(values, 1, 13):
        return _month_then_year(values, name)
    return (whole and _rare_digits(values)) or _counts(values, name)


def _within(values: Array, low: float, high: float) -> bool:
    return bool(low <= values.min() and values.max() <= high)


def _parsed(digits: Array, spelling: str, width: int = 0) -> list[pd.DatetimeIndex]:
    text = pd.Index(digits.round().astype(np.int64).astype(str)).str.zfill(width)
    dates = pd.DatetimeIndex(pd.to_datetime(text, format=spelling, errors="coerce"))
    return [] if dates.hasnans else [dates]


def _is_calendar(dates: list[pd.DatetimeIndex]) -> bool:
    return bool(dates) and keeps_time(dates[0].to_numpy("datetime64[D]").astype(np.float64))


def _years(values: Array, name: str, whole: bool) -> list[pd.DatetimeIndex]:
    """2024, or 2024.1 for a quarter, or 2024.01 for a month, or else a year with the share of it that has passed."""
    if whole:
        return _parsed(values, "%Y") if _YEAR_NAME.search(name) else []
    years, hundredths = np.floor(values), (values % 1 * 100).round(6)
    named = bool(_YEAR_NAME.search(name))
    if np.isin(hundredths, (10, 20, 30, 40)).all() and (hundredths > 10).any():
        dates = _parsed(100 * years + 0.3 * hundredths - 2, "%Y%m")
        return dates if named or _is_calendar(dates) else []
    if np.isin(hundredths, range(1, 13)).all():
        return _parsed(100 * years + hundredths, "%Y%m")
    if named or keeps_time(values * 365.25, slack=4):
        return [(_parsed(years, "%Y")[0] + pd.to_timedelta(values % 1 * 365, unit="D")).round("h")]
    return []


def _month_then_year(values: Array, name: str) -> list[pd.DatetimeIndex]:
    """01.2024."""
    years = (values % 1 * 10_000).round(6)
    if not _within(years, _FIRST_YEAR, _END_YEAR) or (years % 1).any():
        return []
    dates = _parsed(100 * years + np.floor(values), "%Y%m")
    return dates if _TIME_NAME.search(name) or _is_calendar(dates) else []


def _rare_digits(values: Array) -> list[pd.DatetimeIndex]:
    for spelling, width, low, high in _RARE_DIGITS:
        if _within(values, low, high) and values.max() >= 10 ** (width - 2):
            dates = _parsed(values, spelling, width) if _parsed(values[:20], spelling, width) else []
            if _is_calendar(dates):
                return dates
    return []


def _counts(values: Array, name: str) -> list[pd.DatetimeIndex]:
    for low, high, per_day, in_1970 in _COUNTS:
        if not _within(values, low, high):
            continue
        named = _TIME_NAME.search(name) and (per_day > 1 or low < 100_000)
        minutes = np.abs(np.diff(values)) * 1440 / per_day
        by_minutes = len(minutes) > 9 and np.isin(minutes, (1, 5, 15, 30, 60)).mean() >= 0.9
        if named or by_minutes or (not (np.diff(values) % 1).any() and keeps_time(values / per_day)):
            seconds = ((values / per_day - in_1970) * 86_400).round(3)
            return [pd.DatetimeIndex(pd.to_datetime(seconds, unit="s"))]
    return []


def keeps_time(days: Array, slack: float = 0) -> bool:
    """Whether these counts of days run one way by trading days, weeks, months, quarters or years.

    With `slack`, a month or more may be that many days out, and shorter steps don't count.
    """
    steps = np.diff(pd.unique(days))
    if len(steps) < 5 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    steps = np.abs(steps)
    usual = [(27 - slack, 34 + slack), (88 - slack, 94 + slack), (364 - slack, 367 + slack)]
    if not slack:
        usual += [(6, 8), (0.9, 5)] if np.median(steps) < 1.1 else [(6, 8)]
    return any(((steps >= low) & (steps <= high)).mean() >= 0.9 for low, high in usual)
