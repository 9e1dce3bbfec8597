"""Parsing of dates that are written as text or stored as numbers.

The parsers never guess whether the day or the month comes first. They return a list of *readings*, each of which is a
`DatetimeIndex` with one entry per cell. The list is empty if the cells are not dates, and has two readings if both
orders fit equally well.

Dates as text are recognised by `DATE_PATTERN`, rewritten step by step into a form that pandas understands, and then
parsed by pandas. An amount can look like a date that is stored as a number, so most such forms need more evidence:
either the column's name suggests dates, or the values advance in the steps of a calendar.
"""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from srm_lightning.scenarios.reading.cells.numbers import match_strings
from srm_lightning.scenarios.table import Array

# Constants for dates as text.

# How the name of each month starts in English and in several other European languages. English comes first.
MONTHS = (
    "jan|ene|gen|jän",
    "feb|fév|fev",
    "mar|mär|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-zéû]*\.?"
_ENGLISH_MONTH = rf"(?:{'|'.join(month[:3] for month in MONTHS)})[a-z]*\.?"
_YEAR = r"(?:1[89]|2[01])\d\d"
# An optional time after a date: " 16:30", "T16:30:00Z".
_TIME = r"(?:[ t,:]+\d{1,2}:\d\d.*)?"
# A day and a month in either order, and then a year: "31/01/2024", "1.2.24".
_DAY_MONTH_YEAR = r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)"

_DATE_FORMS = (
    # "2024-01-31", "2024/1/31 16:30", and "X2024.01.31", which is how R writes a date in a header.
    rf"x?\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}",
    # "31/01/2024", "1.31.24 16:30".
    rf"{_DAY_MONTH_YEAR}{_TIME}",
    # A week as pandas writes it: "2024-01-01/2024-01-07".
    r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d",
    # Chinese, Japanese and Korean: "2024年1月31日".
    r"\d{4}[年년] ?\d\d?[月월](?: ?\d\d?[日일])?",
    # "31JAN2024", "Jan-24", "31st January 2024", "Wed, Jan 31, 2024".
    rf"(?:[a-z]+,? )?(?:\d{{1,2}}(?:st|nd|rd|th|\.)?[- /]?)?{_ENGLISH_MONTH}[- /]?(?:\d{{1,2}}[a-z]*,?[- ])?\d{{2,4}}"
    rf"{_TIME}",
    # A month in any of the languages, with a full year: "31. Dezember 2024", "févr. 2024".
    rf"(?:\d{{1,2}}\.?[- /])?{_MONTH}[- /]{_YEAR}",
    # A month as a number: "2024-01", "2024/1", "01/2024", "1-2024".
    rf"\d{{4}}[-/]\d\d|{_YEAR}[-/]\d|\d\d?/\d{{4}}|\d\d?-{_YEAR}",
    # A quarter and then a year: "Q1 2024", "Q1'24", "1Q24".
    r"q[1-4][- /]?\d{4}|q[1-4][- /']\d\d|[1-4] ?q[- ]?(?:\d\d)?\d\d",
    # A year: "FY2024", "2024 [YR2024]".
    rf"(?:fy|cy|yr) ?{_YEAR}|{_YEAR} \[\w+\]",
    # A year and then a period: "2024m1", "2024Q1", "2024-W05", "2024H1", "2024:01", "2024-Jan-31".
    rf"\d{{4}}(?:[- :.]?(?:m\d\d?|q[1-4]|w\d\d?|[hs][12])|:\d\d?|[- /]?{_ENGLISH_MONTH}(?:[- /]\d\d?)?)",
)
# Text that looks like a date. The pattern is for `match_strings`, which ignores case.
DATE_PATTERN = "|".join(_DATE_FORMS)

# "2024-01-31" or "2024-01-31 16:30:00", which need no rewriting.
_ISO_DATE = r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?"
# A date that ends in a two-digit year: "31/01/24", "Jan-24", "Q1'24", "1Q24". The three groups are the text before the
# year, the year, and any time.
_SHORT_YEAR_LAST = re.compile(
    rf"(?i)(\d{{1,2}}[-/.] ?\d{{1,2}}[-/.] ?|(?!\d{{4}}).*{_ENGLISH_MONTH}[- /]?(?:\d{{1,2}}[a-z]*,?[- ])?|"
    rf"q\d[- /']|\d ?q[- ]?)(\d\d)({_TIME})"
)
# A date that may start with a two-digit year: "24-01-31". The groups are the year, a separator, the month and the day.
_SHORT_YEAR_FIRST = re.compile(r"^(\d\d)([-/.])(\d\d)[-/.](\d\d)\b")
# A two-digit year above this is in the 1900s, unless the other rows suggest otherwise.
_PIVOT_YEAR = 68
# Neighbouring dates in one series are at most this many years apart.
_MAX_YEAR_STEP = 10

# Substitutions, applied in order, for the forms that pandas does not understand. A period becomes its first day.
_REWRITES: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    # "2024-01-01/2024-01-07" becomes "2024-01-07". This week is the only period that is dated by its last day.
    (r"^\d{4}-\d\d-\d\d/", ""),
    # "FY2024" and "2024 [YR2024]" become "2024-01-01".
    (r"^(?:(?:fy|cy|yr) ?(\d{4})|(\d{4}) \[\w+\])$", r"\1\2-01-01"),
    # "X2024.01.31" becomes "2024.01.31".
    (r"^x", ""),
    # "2024年1月" becomes "2024-1-1".
    (r"^(\d{4})[年년] ?(\d+)[月월] ?(\d*)[日일]?$", lambda match: f"{match[1]}-{match[2]}-{match[3] or 1}"),
    # "Q2 2024" and "2Q2024" become "2024q2", which is rewritten again below.
    (r"^(?:q(\d)|(\d) ?q)[- /']?(\d{4})$", r"\3q\1\2"),
    # "3/2024" becomes "2024m3", which is rewritten again below.
    (r"^(\d\d?)[-/](\d{4})$", r"\2m\1"),
    # The quarter "2024q2" becomes "2024-04-01".
    (r"^(\d{4})[- :.]?q(\d)$", lambda match: f"{match[1]}-{3 * int(match[2]) - 2:02}-01"),
    # The half-year "2024H2" or "2024S2" becomes "2024-07-01".
    (r"^(\d{4})[- :.]?[hs](\d)$", lambda match: f"{match[1]}-{6 * int(match[2]) - 5:02}-01"),
    # The month "2024m3" or "2024:03" becomes "2024-03-01".
    (r"^(\d{4})(?:[- :.]?m|:)(\d\d?)$", lambda match: f"{match[1]}-{int(match[2]):02}-01"),
    # The week "2024w2" becomes "2024-01-08". Weeks are counted from 1 January.
    (r"^(\d{4})[- :.]?w(\d\d?)$", lambda match: str(np.datetime64(f"{match[1]}-01-01") + 7 * (int(match[2]) - 1))),
    # "2024-Mar" becomes "Mar 2024", which is rewritten again below.
    (rf"^(\d{{4}})[- /]?({_MONTH})$", r"\2 \1"),
    # "Mar 2024" becomes "2024-03-01 ", and "31JAN2024:16:30" becomes "2024-01-31 16:30".
    (
        rf"^(\d*)\.?[- /]?({_MONTH})[- /]?(\d{{4}})(?::(?=\d)|$)",
        lambda match: f"{match[3]}-{parse_month_name(match[2]):02}-{int(match[1] or 1):02} ",
    ),
)

# Constants for dates as numbers.

# A heading that suggests dates or times: "Date", "Datum", "timestamp".
_TIME_HEADING = re.compile(r"(?i)dat[eu]|time|fecha")
# A heading under which 2024 is a year: "Fiscal Year", "FY", or the name that the reader gives to an index or an unnamed
# first column.
_YEAR_HEADING = re.compile(r"(?i)year|dat[eu]|period|^(yr|fy|jahr|ann[eé]e|a[nñ]o|anno|time|index|column 1)$")
_FIRST_YEAR = 1800
_END_YEAR = 2101

# Formats that start with a full year, each with the place value of the year: 20240131 is 2024 * 10_000 + 131.
_YEAR_FIRST_FORMATS = (("%Y%m%d%H%M%S", 10**10), ("%Y%m%d%H%M", 10**8), ("%Y%m%d", 10_000), ("%Y%m", 100))
# Formats that an amount could fit by chance, each with its number of digits and its smallest and largest value.
_AMBIGUOUS_FORMATS = (
    ("%Y%j", 7, 1_900_001, 2_100_366),  # 2024031 is the 31st day of 2024.
    ("%y%m%d", 6, 101, 991_231),  # 240131
    ("%m%d%Y", 8, 1_011_900, 12_312_100),  # 1312024, which has lost its leading zero
    ("%d%m%Y", 8, 1_011_900, 31_122_100),  # 31012024
)
# Counts since an epoch, each with its smallest and largest value, its ticks per day, and its day number on 1970-01-01.
_EPOCH_COUNTS = (
    (10_000, 80_000, 1, 25_569),  # A spreadsheet's serial days.
    (690_000, 770_000, 1, 719_529),  # Days since the year 0, as in MATLAB.
    (2_410_000, 2_490_000, 1, 2_440_587.5),  # Julian days.
    # Unix time in seconds, milliseconds, microseconds and nanoseconds.
    *((1e8 * ticks, 4e9 * ticks, 86_400 * ticks, 0) for ticks in (1, 1e3, 1e6, 1e9)),
)
_MINUTES_PER_DAY = 1440
_SECONDS_PER_DAY = 86_400
# A series is regular if at least this fraction of its steps have a usual length.
_MIN_REGULAR_FRACTION = 0.9


def parse_text_dates(text: Any, name: str, day_first: bool | None) -> list[pd.DatetimeIndex]:
    """Return the possible readings of some strings as dates.

    Args:
        text: An Arrow array of strings.
        name: The column's name, which counts as evidence if the strings are numbers.
        day_first: Whether the day comes before the month in a date such as "01/02/2024", or None if unknown.

    Returns:
        The readings, best first, each with NaT for a string that is not a date. There are two only if swapping day
        and month gives as many valid dates. There are none if the strings hold no dates.
    """
    # A long table repeats its dates, so each distinct string is parsed only once.
    encoded = text.dictionary_encode()
    readings = _parse_distinct_strings(encoded.dictionary, name, day_first)
    return [dates[np.asarray(encoded.indices)] for dates in readings]


def parse_numeric_dates(values: Array, name: str) -> list[pd.DatetimeIndex]:
    """Return the reading of some numbers as dates, if there is one.

    A date may be a run of digits (20240131), a year with a fractional part (2024.25), or a count of days or seconds
    since an epoch (45322). Digits that start with a full year and a month need no other evidence.

    Args:
        values: The numbers, all of which must be dates of the same form.
        name: The column's name, which counts as evidence. Pass "" to judge by the values alone.

    Returns:
        A list with one reading, or an empty list if the numbers are not dates.
    """
    if not len(values) or not np.isfinite(values).all() or values.min() <= 0:
        return []
    are_integers = bool((values == values.round()).all())
    for date_format, year_place in _YEAR_FIRST_FORMATS:
        if are_integers and _is_in_range(values, _FIRST_YEAR * year_place, _END_YEAR * year_place):
            readings = _parse_digits(values, date_format)
            if readings:
                return readings
    if _is_in_range(values, _FIRST_YEAR, _END_YEAR):
        return _parse_years(values, name, are_integers)
    if not are_integers and _is_in_range(values, 1, 13):
        return _parse_month_dot_year(values, name)
    if are_integers:
        readings = _parse_ambiguous_digits(values)
        if readings:
            return readings
    return _parse_epoch_counts(values, name)


def is_in_date_order(dates: pd.DatetimeIndex) -> bool:
    """Return whether the dates run from oldest to newest or from newest to oldest. Neighbours may be equal."""
    return bool(dates.is_monotonic_increasing or dates.is_monotonic_decreasing)


def parse_month_name(name: str) -> int:
    """Return the number of a month, from 1 to 12, given a name that starts with one of the prefixes in `MONTHS`."""
    return next(number for number, prefixes in enumerate(MONTHS, 1) if re.match(prefixes, name, re.IGNORECASE))


# Dates as text.


def _parse_distinct_strings(text: pa.Array, name: str, day_first: bool | None) -> list[pd.DatetimeIndex]:
    """Return the readings of strings that are all different, as `parse_text_dates` describes."""
    cells = pd.Series(text.to_numpy(zero_copy_only=False), dtype=object)
    if match_strings(text, _ISO_DATE).all():
        return [_parse_with_pandas(cells, "ISO8601")]
    is_date = match_strings(text, DATE_PATTERN)
    if not is_date.any():
        numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").to_numpy(np.float64)
        return parse_numeric_dates(numbers, name)

    cells = cells.where(is_date, "")
    readings = _parse_possible_orders(cells, day_first)
    if day_first is None and cells.str.match(_SHORT_YEAR_FIRST).all():
        # "24-01-31" is read with the year first only if that fits better than the usual readings.
        reversed_cells = cells.str.replace(_SHORT_YEAR_FIRST, r"\4\2\3\2\1", regex=True)
        (year_first,) = _parse_possible_orders(reversed_cells, day_first=True)
        is_only_valid_reading = readings[0].hasnans
        is_only_ordered_reading = is_in_date_order(year_first) and not any(map(is_in_date_order, readings))
        if not year_first.hasnans and (is_only_valid_reading or is_only_ordered_reading):
            return [year_first]
    return readings


def _parse_possible_orders(cells: "pd.Series[str]", day_first: bool | None) -> list[pd.DatetimeIndex]:
    """Parse dates under each possible order of day and month, and return the readings with the fewest invalid dates."""
    cells = _expand_short_years(cells)
    for pattern, replacement in _REWRITES:
        cells = cells.str.replace(re.compile(pattern, re.IGNORECASE), replacement, regex=True)

    day_month_year = re.compile(rf"^{_DAY_MONTH_YEAR}\b")
    is_ambiguous = day_first is None and cells.str.match(day_month_year).any()
    orders = [True, False] if is_ambiguous else [bool(day_first)]
    readings = []
    for order in orders:
        iso_cells = cells.str.replace(day_month_year, _make_iso_rewriter(order), regex=True)
        readings.append(_parse_with_pandas(iso_cells))
    fewest_invalid = min(np.count_nonzero(dates.isna()) for dates in readings)
    return [dates for dates in readings if np.count_nonzero(dates.isna()) == fewest_invalid]


def _make_iso_rewriter(day_first: bool) -> Callable[[re.Match[str]], str]:
    """Return a function for `re.sub` that rewrites a match of `_DAY_MONTH_YEAR` as year-month-day."""

    def rewrite(match: re.Match[str]) -> str:
        first, second, year = map(int, match.groups())
        day = first if day_first else second
        month = second if day_first else first
        if month > 12:
            return "no date"  # Given an impossible month, pandas could swap it with the day.
        return f"{year:04}-{month:02}-{day:02}"

    return rewrite


def _parse_with_pandas(cells: "pd.Series[str]", date_format: str = "mixed") -> pd.DatetimeIndex:
    """Parse strings with pandas, giving NaT for an invalid date. Times are converted to UTC and lose their zone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(cells, format=date_format, errors="coerce", utc=True)
        return pd.DatetimeIndex(dates).tz_localize(None)


def _expand_short_years(cells: "pd.Series[str]") -> "pd.Series[str]":
    """Replace each two-digit year with a full year, so that "31/01/24" becomes "31/01/2024"."""
    matches = {}
    for row, cell in enumerate(cells):
        match = _SHORT_YEAR_LAST.fullmatch(cell)
        if match:
            matches[row] = match
    if not matches:
        return cells

    expanded_cells = cells.tolist()
    years = _infer_full_years(np.array([int(match[2]) for match in matches.values()], dtype=np.float64))
    for (row, match), year in zip(matches.items(), years, strict=True):
        expanded_cells[row] = f"{match[1]}{year:.0f}{match[3]}"
    return pd.Series(expanded_cells, dtype=object)


def _infer_full_years(short_years: Array) -> Array:
    """Add centuries to two-digit years in such a way that the series has no jump of nearly a century.

    Examples:
        >>> _infer_full_years(np.array([67, 68, 69])).tolist()
        [1967, 1968, 1969]
        >>> _infer_full_years(np.array([1, 99, 0])).tolist()
        [2001, 1999, 2000]
    """
    default_years: Array = short_years + np.where(short_years > _PIVOT_YEAR, 1900, 2000)
    if np.ptp(default_years) < 100 - _MAX_YEAR_STEP:
        return default_years

    # The series seems to cross the pivot. Wrap each step into [-50, 50), so that 99 to 00 is a step of one year.
    steps = (np.diff(short_years) + 50) % 100 - 50
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    if is_sorted and (np.abs(steps) <= _MAX_YEAR_STEP).all():
        elapsed_years = np.concatenate([[0], steps.cumsum()])
    else:
        # The order tells nothing, so assume that the series starts after the longest run of years that it lacks.
        distinct_years = np.unique(short_years)
        gaps = np.diff(distinct_years, prepend=distinct_years[-1] - 100)
        elapsed_years = (short_years - distinct_years[gaps.argmax()]) % 100
    # The latest year keeps its default century.
    years: Array = elapsed_years - elapsed_years.max() + default_years[elapsed_years.argmax()]
    return years


# Dates as numbers.


def _parse_digits(values: Array, date_format: str, width: int = 0) -> list[pd.DatetimeIndex]:
    """Read integers as dates in a `strptime` format, after padding them with leading zeros to `width` digits."""
    text = pd.Index(values.round().astype(np.int64).astype(str)).str.zfill(width)
    dates = pd.DatetimeIndex(pd.to_datetime(text, format=date_format, errors="coerce"))
    return [] if dates.hasnans else [dates]


def _parse_years(values: Array, name: str, are_integers: bool) -> list[pd.DatetimeIndex]:
    """Read years (2024), quarters (2024.1), months (2024.01), or years with the fraction that has passed (2024.25)."""
    has_year_heading = bool(_YEAR_HEADING.search(name))
    if are_integers:
        return _parse_digits(values, "%Y") if has_year_heading else []

    years = np.floor(values)
    hundredths = (values % 1 * 100).round(6)
    are_quarters = np.isin(hundredths, (10, 20, 30, 40)).all() and (hundredths > 10).any()
    if are_quarters:
        # Quarter q has 10 q hundredths, and starts in month 3 q - 2.
        readings = _parse_digits(100 * years + 0.3 * hundredths - 2, "%Y%m")
        return readings if has_year_heading or _is_regular_reading(readings) else []
    are_months = np.isin(hundredths, range(1, 13)).all()
    if are_months:
        return _parse_digits(100 * years + hundredths, "%Y%m")
    # A fraction of a year is usually rounded, so it can be a few days out.
    if has_year_heading or _has_calendar_steps(values * 365.25, slack=4):
        year_starts = _parse_digits(years, "%Y")[0]
        return [(year_starts + pd.to_timedelta(values % 1 * 365, unit="D")).round("h")]
    return []


def _parse_month_dot_year(values: Array, name: str) -> list[pd.DatetimeIndex]:
    """Read numbers such as 01.2024 as a month and a year."""
    years = (values % 1 * 10_000).round(6)
    if not _is_in_range(years, _FIRST_YEAR, _END_YEAR) or (years % 1).any():
        return []
    readings = _parse_digits(100 * years + np.floor(values), "%Y%m")
    return readings if _TIME_HEADING.search(name) or _is_regular_reading(readings) else []


def _parse_ambiguous_digits(values: Array) -> list[pd.DatetimeIndex]:
    """Read integers such as 240131 or 31012024 as dates, but only if the dates advance in calendar steps."""
    for date_format, width, low, high in _AMBIGUOUS_FORMATS:
        # The largest value may have lost one leading zero, but no more.
        if not (_is_in_range(values, low, high) and values.max() >= 10 ** (width - 2)):
            continue
        # Most amounts fail within the first few values, which saves parsing them all.
        if not _parse_digits(values[:20], date_format, width):
            continue
        readings = _parse_digits(values, date_format, width)
        if _is_regular_reading(readings):
            return readings
    return []


def _parse_epoch_counts(values: Array, name: str) -> list[pd.DatetimeIndex]:
    """Read counts of days or seconds since an epoch, such as 45322 or 1706659200 for 2024-01-31."""
    for low, high, ticks_per_day, day_of_1970 in _EPOCH_COUNTS:
        if not _is_in_range(values, low, high):
            continue
        # A heading is enough evidence only for the two common counts: Unix time and a spreadsheet's days.
        is_common_count = ticks_per_day > 1 or low < 100_000
        if (
            (is_common_count and _TIME_HEADING.search(name))
            or _has_intraday_steps(values, ticks_per_day)
            or (not (np.diff(values) % 1).any() and _has_calendar_steps(values / ticks_per_day))
        ):
            seconds = ((values / ticks_per_day - day_of_1970) * _SECONDS_PER_DAY).round(3)
            return [pd.DatetimeIndex(pd.to_datetime(seconds, unit="s"))]
    return []


def _is_in_range(values: Array, low: float, high: float) -> bool:
    """Return whether all the values lie between `low` and `high`, inclusive."""
    return bool(low <= values.min() and values.max() <= high)


def _is_regular_reading(readings: list[pd.DatetimeIndex]) -> bool:
    """Return whether there is a reading, and its dates advance in calendar steps."""
    return bool(readings) and _has_calendar_steps(readings[0].to_numpy("datetime64[D]").astype(np.float64))


def _has_intraday_steps(values: Array, ticks_per_day: float) -> bool:
    """Return whether there are at least ten steps between the counts, and nearly all are 1, 5, 15, 30 or 60 minutes."""
    minutes = np.abs(np.diff(values)) * _MINUTES_PER_DAY / ticks_per_day
    return bool(len(minutes) > 9 and np.isin(minutes, (1, 5, 15, 30, 60)).mean() >= _MIN_REGULAR_FRACTION)


def _has_calendar_steps(days: Array, slack: float = 0) -> bool:
    """Return whether day numbers run in one direction by trading days, weeks, months, quarters or years.

    Args:
        days: Dates as numbers of days. Repeated dates are ignored, and at least six distinct ones are needed.
        slack: The number of days by which a month, a quarter or a year may be out. If it is not zero, days and weeks
            are too short to be recognised.
    """
    steps = np.diff(pd.unique(days))
    if len(steps) < 5 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    steps = np.abs(steps)
    # The shortest and the longest step between months, quarters and years.
    step_ranges = [(27 - slack, 34 + slack), (88 - slack, 94 + slack), (364 - slack, 367 + slack)]
    if not slack:
        step_ranges.append((6, 8))  # Weeks.
        if np.median(steps) < 1.1:
            step_ranges.append((0.9, 5))  # Trading days, which skip weekends and holidays.
    return any(((steps >= low) & (steps <= high)).mean() >= _MIN_REGULAR_FRACTION for low, high in step_ranges)
