"""Dates in the usual spellings, without guessing between day and month."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from srm_lightning.scenarios.reading.cells import Column, Mask, split_cells
from srm_lightning.scenarios.table import Array

DATE_NAME = re.compile(r"(?i)(.*[ _.])?(dates?|datum|datetime|timestamp|fecha)([ _.].*|\d+)?")
_TIME_NAME = re.compile(r"(?i)dat[eu]|time|fecha")
_YEAR_NAME = re.compile(r"(?i)year|dat[eu]|period|^(yr|fy|jahr|time|index|column 1)$")
# Two-digit years above this are of the 1900s, unless the other rows say otherwise.
_PIVOT = 68
_LONGEST_STEP = 10  # years between neighbours in one series

_TIME = r"(?:[ t,:]+\d{1,2}:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY_AND_MONTH = r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)"
_SPELLINGS = (
    rf"\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}",
    rf"{_DAY_AND_MONTH}{_TIME}",
    r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d",
    rf"(?:[a-z]+,? )?(?:\d{{1,2}}(?:st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /]?(?:\d{{1,2}}[a-z]*,?[- ])?\d{{2,4}}{_TIME}",
    r"\d{4}[-/]\d\d|\d\d?/\d{4}|\d{4}[- ]?q[1-4]|q[1-4][- /]?\d{4}|[1-4]q[- ]?\d{4}",
    rf"\d{{4}}(?:[- :.]?(?:m\d\d?|q[1-4]|w\d\d?|[hs][12])|:\d\d?|[- /]?{_MONTH}(?:[- /]\d\d?)?)",
)
DATE = "|".join(_SPELLINGS)
_SHORT_YEAR = re.compile(
    rf"(?i)(\d{{1,2}}[-/.] ?\d{{1,2}}[-/.] ?|(?!\d{{4}}).*{_MONTH}[- /]?(?:\d{{1,2}}[a-z]*,?[- ])?)(\d\d)({_TIME})"
)
# The periods of statistics packages, each rewritten as its first day.
_PERIODS: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (r"^\d{4}-\d\d-\d\d/", ""),  # but a week, as pandas writes it, goes by its last day
    (r"^(?:q(\d)|(\d)q)[- /]?(\d{4})$", r"\3q\1\2"),
    (r"^(\d{4})[- :.]?q(\d)$", lambda found: f"{found[1]}-{3 * int(found[2]) - 2:02}-01"),
    (r"^(\d{4})[- :.]?[hs](\d)$", lambda found: f"{found[1]}-{6 * int(found[2]) - 5:02}-01"),
    (r"^(\d{4})(?:[- :.]?m|:)(\d\d?)$", lambda found: f"{found[1]}-{int(found[2]):02}-01"),
    (r"^(\d{4})[- :.]?w(\d\d?)$", lambda found: str(np.datetime64(f"{found[1]}-01-01") + 7 * (int(found[2]) - 1))),
    (rf"^(\d{{4}})[- /]?({_MONTH})$", r"1 \2 \1"),
    (rf"^({_MONTH})[- /]?(\d{{4}})$", r"1 \1 \2"),
    (rf"^(\d\d?)({_MONTH})(\d{{4}}):?", r"\1 \2 \3 "),
)


def written_dates(column: Column) -> Mask:
    return column.matches(DATE)


def readings(column: Column, day_first: bool | None) -> list[pd.DatetimeIndex]:
    """The ways to read a column as dates, best first, with NaT where a cell isn't one.

    There are two only if day and month can be swapped in every cell. There is none if it holds no dates.
    """
    codes, distinct = pd.factorize(column.strings())
    return [dates[codes] for dates in _distinct_readings(pd.Series(distinct, dtype=object), column.name, day_first)]


def _distinct_readings(cells: "pd.Series[str]", name: str, day_first: bool | None) -> list[pd.DatetimeIndex]:
    written = written_dates(Column(name, *split_cells(cells.tolist())))
    if not written.any():
        return from_numbers(pd.to_numeric(cells.str.replace(",", "."), errors="coerce").to_numpy(np.float64), name)
    cells = _with_centuries(cells.where(written, ""))
    for pattern, replacement in _PERIODS:
        cells = cells.str.replace(re.compile(pattern, re.IGNORECASE), replacement, regex=True)
    swappable = re.compile(rf"^{_DAY_AND_MONTH}\b")
    orders = [True, False] if day_first is None and cells.str.match(swappable).any() else [bool(day_first)]
    found = [_parse(cells.str.replace(swappable, _as_iso(order), regex=True)) for order in orders]
    fewest = min(np.count_nonzero(dates.isna()) for dates in found)
    return [dates for dates in found if np.count_nonzero(dates.isna()) == fewest]


def _as_iso(day_first: bool) -> Callable[[re.Match[str]], str]:
    def rewrite(match: re.Match[str]) -> str:
        first, second, year = map(int, match.groups())
        day, month = (first, second) if day_first else (second, first)
        return f"{year:04}-{month:02}-{day:02}" if month <= 12 else "no date"

    return rewrite


def _parse(cells: "pd.Series[str]") -> pd.DatetimeIndex:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.DatetimeIndex(pd.to_datetime(cells, format="mixed", errors="coerce", utc=True)).tz_localize(None)


def _with_centuries(cells: "pd.Series[str]") -> "pd.Series[str]":
    found = {row: match for row, cell in enumerate(cells) if (match := _SHORT_YEAR.fullmatch(cell))}
    if not found:
        return cells
    written = cells.tolist()
    years = _full_years(np.array([int(match[2]) for match in found.values()], dtype=np.float64))
    for (row, match), year in zip(found.items(), years, strict=True):
        written[row] = f"{match[1]}{year:.0f}{match[3]}"
    return pd.Series(written, dtype=object)


def _full_years(short: Array) -> Array:
    """The centuries that keep a series in one piece.

    >>> _full_years(np.array([67, 68, 69])).tolist(), _full_years(np.array([1, 99, 0])).tolist()
    ([1967, 1968, 1969], [2001, 1999, 2000])
    """
    usual: Array = short + np.where(short > _PIVOT, 1900, 2000)
    if np.ptp(usual) < 100 - _LONGEST_STEP:
        return usual
    steps = (np.diff(short) + 50) % 100 - 50
    if (np.abs(steps) <= _LONGEST_STEP).all() and ((steps >= 0).all() or (steps <= 0).all()):
        elapsed = np.concatenate([[0], steps.cumsum()])
    else:  # in no order, so the series starts after the longest run of years that it lacks
        distinct = np.unique(short)
        elapsed = (short - distinct[np.diff(distinct, prepend=distinct[-1] - 100).argmax()]) % 100
    years: Array = elapsed - elapsed.max() + usual[elapsed.argmax()]
    return years


def from_numbers(values: Array, name: str) -> list[pd.DatetimeIndex]:
    """Dates as 20240131 or 202401; or as years, counts of days or Unix time, if the name or the steps say so."""
    if not len(values) or not np.isfinite(values).all():
        return []

    def within(low: float, high: float) -> bool:
        return bool(low <= values.min() and values.max() <= high)

    def parsed(digits: Array, spelling: str) -> list[pd.DatetimeIndex]:
        dates = pd.DatetimeIndex(pd.to_datetime(digits.astype(np.int64).astype(str), format=spelling, errors="coerce"))
        return [] if dates.hasnans else [dates]

    whole = bool((values == values.round()).all())
    for spelling, unit in (("%Y%m%d%H%M%S", 10**10), ("%Y%m%d", 10_000), ("%Y%m", 100)):
        if whole and within(1800 * unit, 2101 * unit) and (dates := parsed(values, spelling)):
            return dates
    if within(1800, 2101) and whole:
        return parsed(values, "%Y") if _YEAR_NAME.search(name) else []
    if within(1800, 2101):
        if (
            np.allclose(values, values.round(2), rtol=0, atol=1e-9)
            and np.isin((values % 1 * 100).round(), range(1, 13)).all()
        ):
            return parsed((values * 100).round(), "%Y%m")
        if _YEAR_NAME.search(name) or (np.ptp(values) < len(values) / 3 and keeps_time(values * 365.25, slack=4)):
            return [(parsed(np.floor(values), "%Y")[0] + pd.to_timedelta(values % 1 * 365, unit="D")).round("h")]
    counts = ((10_000, 80_000, 1, -25_569), (1e8, 4e9, 86_400, 0), (1e11, 4e12, 86_400_000, 0))
    for low, high, per_day, days_to_1970 in counts:
        if within(low, high) and (_TIME_NAME.search(name) or (whole and keeps_time(values / per_day))):
            seconds = ((values / per_day + days_to_1970) * 86_400).round(3)
            return [pd.DatetimeIndex(pd.to_datetime(seconds, unit="s"))]
    return []


def keeps_time(days: Array, slack: float = 0) -> bool:
    """Whether these counts of days run one way by trading days, weeks, months, quarters or years."""
    steps = np.diff(pd.unique(days))
    if len(steps) < 5 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    steps = np.abs(steps)
    if not slack and (steps >= 1).all() and np.median(steps) == 1:
        return bool((steps <= 5).mean() >= 0.9)
    usual = ((6, 8), (27, 34), (88, 94), (364, 367))
    return any(
        ((steps >= low - slack * (low > 6)) & (steps <= high + slack * (low > 6))).mean() >= 0.9 for low, high in usual
    )
