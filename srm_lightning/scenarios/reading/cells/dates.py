"""Dates written as numbers: digits side by side, years with a fraction, and counts of days or seconds.

Dates in the usual spellings, without guessing between day and month.
"""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from srm_lightning.scenarios.reading.cells.numbers import matching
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


# Two-digit years above this are of the 1900s, unless the other rows say otherwise.
_PIVOT = 68
_LONGEST_STEP = 10  # years between neighbours in one series

_TIME = r"(?:[ t,:]+\d{1,2}:\d\d.*)?"
MONTHS = (
    *("jan|ene|gen|jän", "feb|fév|fev", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|déc|dic"),
)
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-zéû]*\.?"
_ENGLISH = rf"(?:{'|'.join(month[:3] for month in MONTHS)})[a-z]*\.?"
_YEAR = r"(?:1[89]|2[01])\d\d"
_DAY_AND_MONTH = r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)"
_SPELLINGS = (
    rf"x?\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}",
    rf"{_DAY_AND_MONTH}{_TIME}",
    r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d|\d{4}[年년] ?\d\d?[月월](?: ?\d\d?[日일])?",
    rf"(?:[a-z]+,? )?(?:\d{{1,2}}(?:st|nd|rd|th|\.)?[- /]?)?{_ENGLISH}[- /]?(?:\d{{1,2}}[a-z]*,?[- ])?\d{{2,4}}{_TIME}",
    rf"(?:\d{{1,2}}\.?[- /])?{_MONTH}[- /]{_YEAR}",
    rf"\d{{4}}[-/]\d\d|{_YEAR}[-/]\d|\d\d?/\d{{4}}|\d\d?-{_YEAR}|q[1-4][- /]?\d{{4}}|q[1-4][- /']\d\d",
    rf"[1-4] ?q[- ]?(?:\d\d)?\d\d|(?:fy|cy|yr) ?{_YEAR}|{_YEAR} \[\w+\]",
    rf"\d{{4}}(?:[- :.]?(?:m\d\d?|q[1-4]|w\d\d?|[hs][12])|:\d\d?|[- /]?{_ENGLISH}(?:[- /]\d\d?)?)",
)
DATE = "|".join(_SPELLINGS)
_SHORT_YEAR = re.compile(
    rf"(?i)(\d{{1,2}}[-/.] ?\d{{1,2}}[-/.] ?|(?!\d{{4}}).*{_ENGLISH}[- /]?(?:\d{{1,2}}[a-z]*,?[- ])?|"
    rf"q\d[- /']|\d ?q[- ]?)(\d\d)({_TIME})"
)
_YEAR_FIRST = re.compile(r"^(\d\d)([-/.])(\d\d)[-/.](\d\d)\b")
# Other spellings, such as the periods of statistics packages, each rewritten as its first day.
_REWRITES: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (r"^\d{4}-\d\d-\d\d/", ""),  # but a week, as pandas writes it, goes by its last day
    (r"^(?:(?:fy|cy|yr) ?(\d{4})|(\d{4}) \[\w+\])$", r"\1\2-01-01"),
    (r"^x", ""),
    (r"^(\d{4})[年년] ?(\d+)[月월] ?(\d*)[日일]?$", lambda found: f"{found[1]}-{found[2]}-{found[3] or 1}"),
    (r"^(?:q(\d)|(\d) ?q)[- /']?(\d{4})$", r"\3q\1\2"),
    (r"^(\d\d?)[-/](\d{4})$", r"\2m\1"),
    (r"^(\d{4})[- :.]?q(\d)$", lambda found: f"{found[1]}-{3 * int(found[2]) - 2:02}-01"),
    (r"^(\d{4})[- :.]?[hs](\d)$", lambda found: f"{found[1]}-{6 * int(found[2]) - 5:02}-01"),
    (r"^(\d{4})(?:[- :.]?m|:)(\d\d?)$", lambda found: f"{found[1]}-{int(found[2]):02}-01"),
    (r"^(\d{4})[- :.]?w(\d\d?)$", lambda found: str(np.datetime64(f"{found[1]}-01-01") + 7 * (int(found[2]) - 1))),
    (rf"^(\d{{4}})[- /]?({_MONTH})$", r"\2 \1"),
    (
        rf"^(\d*)\.?[- /]?({_MONTH})[- /]?(\d{{4}})(?::(?=\d)|$)",
        lambda found: f"{found[3]}-{month_number(found[2]):02}-{int(found[1] or 1):02} ",
    ),
)


def month_number(name: str) -> int:
    return next(number for number, starts in enumerate(MONTHS, 1) if re.match(starts, name, re.IGNORECASE))


def written_dates(text: Any, name: str, day_first: bool | None) -> list[pd.DatetimeIndex]:
    """The ways to read an Arrow array of strings as dates, best first, with NaT where a cell isn't one.

    There are two only if day and month can be swapped in every cell. There is none if it holds no dates.
    """
    encoded = text.dictionary_encode()
    return [dates[np.asarray(encoded.indices)] for dates in _distinct_dates(encoded.dictionary, name, day_first)]


def _distinct_dates(text: pa.Array, name: str, day_first: bool | None) -> list[pd.DatetimeIndex]:
    cells = pd.Series(text.to_numpy(zero_copy_only=False), dtype=object)
    if matching(text, r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?").all():
        return [_parse(cells, "ISO8601")]
    if not (is_date := matching(text, DATE)).any():
        return from_numbers(pd.to_numeric(cells.str.replace(",", "."), errors="coerce").to_numpy(np.float64), name)
    cells = cells.where(is_date, "")
    found = _day_or_month_first(cells, day_first)
    if day_first is None and cells.str.match(_YEAR_FIRST).all():  # 24-01-31 only if no usual reading fits as well
        (other,) = _day_or_month_first(cells.str.replace(_YEAR_FIRST, r"\4\2\3\2\1", regex=True), True)
        if not other.hasnans and (found[0].hasnans or (in_order(other) and not any(map(in_order, found)))):
            return [other]
    return found


def in_order(dates: pd.DatetimeIndex) -> bool:
    return bool(dates.is_monotonic_increasing or dates.is_monotonic_decreasing)


def _day_or_month_first(cells: "pd.Series[str]", day_first: bool | None) -> list[pd.DatetimeIndex]:
    cells = _with_centuries(cells)
    for pattern, replacement in _REWRITES:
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


def _parse(cells: "pd.Series[str]", spelling: str = "mixed") -> pd.DatetimeIndex:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.DatetimeIndex(pd.to_datetime(cells, format=spelling, errors="coerce", utc=True)).tz_localize(None)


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
