"""Dates in the usual spellings, without guessing between day and month."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from srm_lightning.scenarios.reading.cells.numbers import matching
from srm_lightning.scenarios.reading.cells.numeric_dates import from_numbers
from srm_lightning.scenarios.table import Array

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
