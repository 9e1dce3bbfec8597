"""Heuristics that tell a column that labels the rows from a column of amounts, using both its name and its values.

Dates, identifiers, row numbers and names are labels. Any other column may hold an institution's amounts. The
`_classify` functions return the reason why a column is a label, which `inspect` shows to the user, or None if the
column may hold amounts.
"""

import re
from dataclasses import replace

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, is_monotonic
from srm_lightning.scenarios.reading.cells.dates import parse_numeric_dates
from srm_lightning.scenarios.reading.cells.numbers import parse_unit_scale
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.profile.date_parts import CALENDAR_YEARS, REASON_DATES, join_date_parts

# Reasons why a column labels the rows.
REASON_TEXT = "text"
REASON_INDEX = "the table's index"
REASON_IDS = "whole numbers under a label's name"
REASON_SHOCKS = "a grid of shocks"
# These reasons rest on weaker evidence, so a run warns about them. Each follows the column's name in the warning.
REASON_COUNTER = "only counts up or down"
REASON_SHUFFLED = "only numbers the rows, in another order"
REASON_LIKELY_IDS = "has whole numbers under a name like a label's"
UNCERTAIN_REASONS = (REASON_COUNTER, REASON_SHUFFLED, REASON_LIKELY_IDS)

# Patterns for headings. Each could also be the name of a firm, so the values must support it.

# "PolicyId", "Event", "Seed".
WEAK_ID_HEADING = re.compile(r".*[a-z]I[dD]|(?i:event|iteration|seed|sample|rank)")
# "Month", "Fiscal Quarter", "Accident Year".
_PERIOD_HEADING = re.compile(rf"(?i){words.QUALIFIER}(month|quarter)[ _.]?(num)?|{words.PERIOD.pattern}")
# The time of a simulation. Case matters, because "T" and "PATH" are tickers.
_TIME_STEP_HEADING = re.compile(r"t|ts|[Tt]ime|TIME|[Ss]tep|[Pp]ath")
# Short headings of a column that counts the rows.
_COUNTER_HEADING = re.compile(
    r"(?i)id|index|idx|no\.?|nr\.?|#|n|t|i|obs|sim|path|trial|day|week|time|step|ref|run|draw|seq"
)
# Those among them that make a first column a label, whatever its integers are.
_INDEX_HEADING = re.compile(r"(?i)id|index|idx|nr\.?|#|obs")
# A heading that says little more than "date": "Date", "Date.1", "Trade Date", but not "Target Date".
_PLAIN_DATE_HEADING = r"(?i)((as.?of|trade|cob|business|valuation)[ _.])?\w+\W?\d?"

# Patterns for cells, in the syntax of RE2.

# A number with a unit, and perhaps a currency before it: "5.9 mln", "USD 12 bn", "(3 k)".
_AMOUNT_WITH_UNIT = r"\W*(\pL{3} ?)?\W*\d[\d.,' ]*\s*[(\p{Sc}]?\pL[\pL\p{Sc} ./]{0,24}\)?"
# Text that may be meant as a number, even if it cannot be read as one: "1.2.3", "12abc", "-inf".
_NUMBER_LIKE = r"\W*\d[\d.,' ]*\s*\pL{0,3}\W*|[-+]?inf(?:inity)?"
# Text that contains a decimal number or starts like a negative one: "about 1.5", "-3x", "(12)".
_DECIMAL_OR_NEGATIVE = r".*\d[.,]\d.*|[-(].*\d.*"
# A decimal number with at most one word after it: "1.5", "$1,5 mln".
_DECIMAL_AMOUNT = r"\W*\d+[.,]\d+\s*\pL*\W*"

# A unit that makes a number a label rather than an amount, as in "10Y", "3 days", "1st", "2 sigma" and "5x".
_LABEL_UNIT = re.compile(r"(?i)[dwyhq]|(day|week|month|year|yr|hour|min)s?|st|nd|rd|th|sd|sigma|x")
# Units of both amounts and labels: "3M" is three million or three months, and "100bp" is a return or a shock.
_AMBIGUOUS_UNITS = {"m", "M", "bp", "bps"}


def profile_table(table: Table, settings: TableSettings) -> Table:
    """Find the columns that label the rows, and return the table with them recorded in its `find_label_columns`.

    If a date is spread over several columns, the returned table also has a new first column with the whole date.
    """
    if table.origin.is_array:
        return replace(table, labels={column: REASON_INDEX for column in table.columns if column.is_index})
    table = join_date_parts(table, settings)
    # Labels usually come first, so the first column needs less evidence. A newly added date does not take its place.
    first_column = next((column for column in table.columns if table.labels.get(column) != REASON_DATES), None)
    reasons = {}
    for column in table.columns:
        reason = table.labels.get(column) or _classify_column(table, column, is_first=column is first_column)
        if reason:
            reasons[column] = reason
    return replace(table, labels=reasons)


def find_amount_columns(table: Table, settings: TableSettings) -> list[Column]:
    """Return the columns that may hold the amounts of institutions.

    These are the columns that are not labels, and those that the settings name as amounts. An index never counts, nor
    does a column that the settings exclude or give another role.
    """
    requested = table.find_all([*settings.include, *(settings.columns or ()), settings.value_column])
    role_names = [settings.weight_column, settings.date_column, settings.period_column, settings.field_column]
    if not table.is_transposed:  # Transposing turns the column of names into the header.
        role_names.append(settings.name_column)
    reserved = table.find_all([*settings.exclude, *role_names])
    candidates = [column for column in table.columns if column not in reserved and not column.is_index]
    return [column for column in candidates if column not in table.labels or column in requested]


def find_label_columns(table: Table, settings: TableSettings) -> list[Column]:
    """Return the columns that may identify the rows: all but the amounts, the weights and the excluded columns."""
    other_columns = {
        *find_amount_columns(table, settings),
        *table.find_all([*settings.exclude, settings.weight_column]),
    }
    return [column for column in table.columns if column not in other_columns]


def is_date_column(table: Table, column: Column) -> bool:
    """Return whether a column has been classified as dates, or all its first cells look like dates."""
    return table.labels.get(column) == REASON_DATES or bool(column.head.is_date.all())


def has_other_fractions(table: Table, column: Column) -> bool:
    """Return whether any other column has numbers with a fractional part, beside which integers stand out."""
    return any(other.has_fractions for other in table.columns if other is not column)


def has_units(column: Column) -> bool:
    """Return whether most cells are amounts with a unit, such as "5.9 mln", and not labels such as "10Y" or "100bp"."""
    head = column.head
    if head.units is None:
        return False
    is_amount = head.matches(_AMOUNT_WITH_UNIT)
    if 2 * is_amount.sum() <= (~head.is_missing).sum():
        return False
    units = set(head.units[is_amount])
    values = head.without_units.values[is_amount]
    are_known_scales = all(map(parse_unit_scale, units))
    is_sorted = is_monotonic(values, strictly=False)
    if "" in units or any(map(_LABEL_UNIT.fullmatch, units)):
        return False

    # Cells such as "1 Alpha" and "2 Beta" are names, because their supposed units keep changing.
    is_every_unit_different = len(values) > 1 and len(units) == len(values)
    if not are_known_scales and (is_every_unit_different or len(units) > 3):
        return False
    if units & _AMBIGUOUS_UNITS:
        # Tenors and shocks take few distinct values, or run in order.
        looks_like_pnl = (values < 0).any() and (values % 1 > 0).any()
        return bool(looks_like_pnl or (not is_sorted and len(np.unique(values)) > max(len(values) / 2, 3)))
    return are_known_scales or (len(units) == 1 and not is_sorted) or bool((values % 1 > 0).any())


def is_evenly_spaced(values: np.ndarray) -> bool:
    """Return whether there are at least three values, and their steps are non-zero and equal to within 5%."""
    steps = np.diff(values)
    return bool(len(steps) > 1 and steps[0] and np.allclose(steps, steps[0], rtol=0.05, atol=0))


def is_shock_grid(name: str, values: np.ndarray) -> bool:
    """Return whether the values in a column with this name look like a grid of shocks.

    They do if they are evenly spaced. Round numbers such as -100, -25, 0, 25, 100 also do, provided that they are in
    order, come in pairs of opposite signs, or have a heading such as "Scenario". A number is round if it has at most
    two significant digits or is a multiple of 25.
    """
    are_round = all(float(f"{value:.2g}") == round(value, 12) or value % 25 == 0 for value in values.tolist())
    has_pattern = is_monotonic(values) or np.array_equal(np.sort(values), np.sort(-values))
    has_pattern_or_heading = has_pattern or bool(words.SCENARIO.fullmatch(name))
    return is_evenly_spaced(values) or (len(values) > 2 and are_round and has_pattern_or_heading)


def _classify_column(table: Table, column: Column, is_first: bool) -> str | None:
    """Return the reason why a column is a label, or None if it may hold amounts."""
    if column.is_index or words.SAVED_INDEX.fullmatch(column.name):
        return REASON_INDEX
    if words.DATE.fullmatch(column.name) and _is_consistent_with_date_heading(column, is_first):
        return REASON_DATES

    minimum, maximum = table.origin.column_ranges.get(column.name, (0, 0))
    if isinstance(minimum, str) and column.distinct_count == 1 and not re.search(r"\d", column.format_cell(0)):
        # The first rows of a stream all hold the same word, such as "N/A", or are all empty. The minimum and the
        # maximum of the whole column show whether amounts come later.
        has_numbers_later = Column.from_cells([minimum, maximum]).without_units.is_number.any()
        return None if has_numbers_later else REASON_TEXT

    is_filled = ~column.is_missing
    if not is_filled.any():
        return None if column.is_named else "empty"
    if column.is_number.sum() < is_filled.sum():
        if is_first and _is_grid_of_basis_points(table, column):
            return REASON_SHOCKS
        return _classify_text(column, is_first)
    if is_filled.all():
        return _classify_numbers(table, column, is_first)
    # Numbers with gaps are a label only if they are the dates of a short series that stands beside longer ones.
    values = column.values[is_filled]
    if len(values) > 5 and is_monotonic(values) and parse_numeric_dates(values, ""):
        return REASON_DATES
    return None


def _is_consistent_with_date_heading(column: Column, is_first: bool) -> bool:
    """Return whether a column whose heading mentions a date could hold dates, unlike a fund called "Target Date"."""
    values = column.head.values
    has_plain_heading = re.fullmatch(_PLAIN_DATE_HEADING, column.name)
    is_sorted = is_monotonic(values[~np.isnan(values)], strictly=False)
    # Any amount such as 45322.75 is also a spreadsheet's date and time, so being a valid date is not enough.
    could_be_dates = has_plain_heading or is_sorted or not column.has_fractions
    if np.isnan(values).all() or (could_be_dates and parse_numeric_dates(values, column.name)):
        return True
    # The numbers are not in a known form of date, but they may still count time.
    if (values < 0).any():
        return False
    if has_plain_heading:
        return is_sorted or not column.has_fractions
    return is_sorted and is_first


def _is_grid_of_basis_points(table: Table, column: Column) -> bool:
    """Return whether a column holds round numbers of basis points, such as +25bp, and no other column has a unit."""
    if column.units is None or not {unit.lower() for unit in column.units} <= {"bp", "bps", ""}:
        return False
    values = column.without_units.values
    is_only_unit = all(other.head.units is None for other in table.columns if other is not column)
    return is_only_unit and bool(words.SHOCK.fullmatch(column.name) or not (values % 2.5 > 0).any())


def _classify_text(column: Column, is_first: bool) -> str | None:
    """Classify a column in which some cells are neither numbers nor missing."""
    filled_count = (~column.is_missing).sum()
    number_count = column.is_number.sum()
    is_mostly_text = 2 * number_count < filled_count
    if 2 * column.is_date.sum() > filled_count:
        return REASON_DATES

    if words.ROW.fullmatch(column.name):
        return REASON_TEXT
    if is_first and words.SCENARIO.fullmatch(column.name) and is_mostly_text:
        return REASON_TEXT
    has_id_heading = words.ID.fullmatch(column.name) or (is_first and not column.is_named)
    if has_id_heading and not (column.values % 1 > 0).any():
        return REASON_TEXT

    # From here on, a column that may be meant as numbers is kept. The user then gets an error that names its bad cell,
    # whereas a label would be left out of the problem.
    if has_units(column):
        return None
    if column.units is not None and not number_count and any(map(_LABEL_UNIT.fullmatch, set(column.units))):
        return REASON_TEXT
    is_number_like = column.matches(_NUMBER_LIKE)
    is_mostly_words = not number_count and 2 * is_number_like.sum() <= filled_count
    if not column.matches(_DECIMAL_OR_NEGATIVE).any():
        # A column of names may include a few that look like numbers, such as 3M or 7203.
        has_repeated_names = words.OWNER.fullmatch(column.name) and column.head.distinct_count < len(column.head)
        if has_repeated_names or is_mostly_words:
            return REASON_TEXT
    if is_first and not column.matches(_DECIMAL_AMOUNT).any():
        return REASON_TEXT if is_mostly_text else None
    if is_first and is_mostly_words:
        return REASON_TEXT
    return None if number_count or is_number_like.any() else REASON_TEXT


def _classify_numbers(table: Table, column: Column, is_first: bool) -> str | None:
    """Classify a column in which every cell is a number. It may hold times, identifiers, shocks or dates."""
    name = column.name
    head_values = column.head.values
    if _TIME_STEP_HEADING.fullmatch(name) and len(head_values) > 4 and (head_values >= 0).all():
        # The steps start again for each path of a simulation.
        has_repeated_steps = (
            column.is_whole and column.head.distinct_count < len(head_values) and has_other_fractions(table, column)
        )
        if is_evenly_spaced(head_values) or has_repeated_steps:
            return "counts time"
    # An identifier can be slightly negative, because some models give a code such as -1 to the row with the mean.
    if words.ID.fullmatch(name) and not column.has_fractions and head_values.min() >= -9:
        return REASON_IDS
    if column.is_whole:
        reason = _classify_integers(table, column, is_first)
        if reason:
            return reason
    if is_first and words.SHOCK.fullmatch(name) and is_shock_grid(name, head_values):
        return REASON_SHOCKS
    # Dates such as 2024.25. Trying the first cells rules out most amounts quickly.
    if column.has_fractions and parse_numeric_dates(head_values, name):
        readings = parse_numeric_dates(column.values, name)
        if column.distinct_count > 2 and any(
            is_monotonic(dates.to_numpy(np.int64), strictly=False) for dates in readings
        ):
            return REASON_DATES
    return None


def _classify_integers(table: Table, column: Column, is_first: bool) -> str | None:
    """Classify a column whose first cells are non-negative integers."""
    values = column.values
    if not ((values >= 0) & (values % 1 == 0)).all():
        return None
    # A label is written as "12" or "12.0". A formatted integer such as "$12" or "1,200" is an amount.
    if not column.is_plain and not (column.matches(r"\d+(?:\.0*)?") | ~np.isnan(column.numbers)).all():
        return None
    if is_first and not column.is_named and any(other.is_named for other in table.columns):
        return "whole numbers under a blank corner"
    return _classify_integers_by_heading(table, column, is_first) or _classify_integers_by_values(
        table, column, is_first
    )


def _classify_integers_by_heading(table: Table, column: Column, is_first: bool) -> str | None:
    """Classify non-negative integers whose heading suggests a label. A weaker heading needs more from the values."""
    name = column.name
    values = column.values
    if words.ROW.fullmatch(name):
        return REASON_IDS
    is_strictly_sorted = is_monotonic(values)
    # The values could be row numbers or days of the year.
    are_small = values.max() <= max(len(values), table.origin.total_row_count, 366)

    if _COUNTER_HEADING.fullmatch(name):
        if len(name) == 1 and name.isupper():
            # "N" or "T" is just as likely to be a ticker, so the values must clearly count.
            is_counter = is_strictly_sorted and (is_evenly_spaced(values) or np.median(np.abs(np.diff(values))) == 1)
            return REASON_IDS if is_counter else None
        has_small_steps = is_strictly_sorted and bool(np.ptp(values) < 100 * len(values))
        if has_small_steps or (is_first and (is_strictly_sorted or are_small)):
            return REASON_IDS
        if is_first and _INDEX_HEADING.fullmatch(name):
            return REASON_LIKELY_IDS

    first_year, last_year = CALENDAR_YEARS
    are_years = values.min() >= first_year and values.max() <= last_year
    are_small_or_sorted = are_small or is_monotonic(values, strictly=False)
    if (_PERIOD_HEADING.fullmatch(name) or words.TRIAL.fullmatch(name)) and (are_small_or_sorted or are_years):
        return REASON_IDS
    if WEAK_ID_HEADING.fullmatch(name) or _PERIOD_HEADING.fullmatch(name):
        if are_small_or_sorted:
            return REASON_IDS
        if has_other_fractions(table, column):
            return REASON_LIKELY_IDS
    return None


def _classify_integers_by_values(table: Table, column: Column, is_first: bool) -> str | None:
    """Classify non-negative integers as dates or row numbers, whatever their heading."""
    values = column.values
    row_count = len(column)
    if row_count > 2 and parse_numeric_dates(column.head.values, "") and parse_numeric_dates(values, ""):
        # Eight digits such as 20240131 are convincing. Six digits can make a month by chance, but hardly five times.
        return REASON_DATES if values.min() > 18e6 or column.distinct_count > 4 else None
    if not is_monotonic(values):
        return REASON_SHUFFLED if _has_shuffled_row_numbers(table, column) else None

    steps = np.abs(np.diff(values))
    if row_count >= 3 and (steps == 1).all():
        # A short run such as 1, 2, 3 may be amounts, unless it comes first in a file whose amounts are decimals.
        precedes_fractions = is_first and not table.origin.is_typed and has_other_fractions(table, column)
        return REASON_COUNTER if row_count >= 10 or precedes_fractions else None
    # The row numbers may have gaps where rows were deleted.
    if is_first and row_count >= 15 and np.median(steps) == 1:
        return REASON_COUNTER
    return None


def _has_shuffled_row_numbers(table: Table, column: Column) -> bool:
    """Return whether a column of at least 15 integers holds each row number once, counting from 0 or 1."""
    values = column.values
    row_count = len(column)
    total_row_count = table.origin.total_row_count
    if total_row_count:
        # These are only the first rows of a stream, so their numbers should be spread evenly over the whole range.
        covers_range = values.max() <= total_row_count and np.allclose(
            np.sort(values) / total_row_count, np.linspace(0, 1, row_count), atol=0.05
        )
    else:
        covers_range = values.min() <= 1 and np.ptp(values) + 1 == row_count
    return bool(row_count >= 15 and covers_range and column.distinct_count == row_count)
