"""Telling a column that labels the rows from one of amounts, by its name and its values together."""

import re
from dataclasses import replace

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, is_ordered
from srm_lightning.scenarios.reading.cells.dates import from_numbers
from srm_lightning.scenarios.reading.cells.numbers import scale_of
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.profile.date_parts import DATES, with_joined_dates

TEXT = "text"
IDS = "whole numbers under a label's name"
SHOCKS = "a grid of shocks"
# These reasons rest on less, so a run warns of them.
COUNTER = "only counts up or down"
SHUFFLED = "only numbers the rows, in another order"
LIKELY_IDS = "has whole numbers under a name like a label's"
UNSURE = (COUNTER, SHUFFLED, LIKELY_IDS)

# These may also be a firm's name, so the values must agree.
WEAK_ID = re.compile(r".*[a-z]I[dD]|(?i:event|iteration|seed|sample|rank)")
_SPAN_OF_TIME = re.compile(rf"(?i){words.QUALIFIER}(month|quarter)[ _.]?(num)?|{words.PERIOD.pattern}")
_CLOCK = re.compile(r"t|ts|[Tt]ime|TIME|[Ss]tep|[Pp]ath")
_INDEX = re.compile(r"(?i)id|index|idx|nr\.?|#|obs")
_COUNT = re.compile(r"(?i)id|index|idx|no\.?|nr\.?|#|n|t|i|obs|sim|path|trial|day|week|time|step|ref|run|draw|seq")
_AMOUNT = r"\W*(\pL{3} ?)?\W*\d[\d.,' ]*\s*[(\p{Sc}]?\pL[\pL\p{Sc} ./]{0,24}\)?"
_HORIZON = re.compile(r"(?i)[dwyhq]|(day|week|month|year|yr|hour|min)s?|st|nd|rd|th|sd|sigma|x")


def profiled(table: Table, settings: TableSettings) -> Table:
    """The table with its `labels`, and with any date that is spread over several columns as one more."""
    if table.origin.is_array:
        return replace(table, labels={column: "the table's index" for column in table.columns if column.is_index})
    table = with_joined_dates(table, settings)
    first = next((column for column in table.columns if table.labels.get(column) != DATES), None)
    reasons = {column: table.labels.get(column) or _reason(table, column, column is first) for column in table.columns}
    return replace(table, labels={column: reason for column, reason in reasons.items() if reason})


def amounts(table: Table, settings: TableSettings) -> list[Column]:
    """The columns that may be institutions: those that look so or are said to be, less those with another use."""
    said = table.named([*settings.include, *(settings.columns or ()), settings.value_column])
    keys = (settings.weight_column, settings.date_column, settings.period_column, settings.field_column)
    aside = table.named([*settings.exclude, *keys, None if table.is_turned else settings.name_column])
    candidates = [column for column in table.columns if column not in aside and not column.is_index]
    return [column for column in candidates if column not in table.labels or column in said]


def labels(table: Table, settings: TableSettings) -> list[Column]:
    """The columns that may say which row it is."""
    aside = {*amounts(table, settings), *table.named([*settings.exclude, settings.weight_column])}
    return [column for column in table.columns if column not in aside]


def is_dated(table: Table, column: Column) -> bool:
    return table.labels.get(column) == DATES or bool(column.head.is_date.all())


def has_other_fractions(table: Table, column: Column) -> bool:
    return any(each.has_fractions for each in table.columns if each is not column)


def has_units(column: Column) -> bool:
    """Whether most cells are amounts with a unit. Labels such as "3 days", "10Y" or "100bp" are not."""
    head = column.head
    is_amount = head.matches(_AMOUNT)
    if head.units is None or 2 * is_amount.sum() <= (~head.is_missing).sum():
        return False
    units, values = set(head.units[is_amount]), head.bare.values[is_amount]
    are_scales, is_sorted = all(map(scale_of, units)), is_ordered(values, strictly=False)
    if "" in units or any(map(_HORIZON.fullmatch, units)):
        return False
    if not are_scales and (len(units) == len(values) > 1 or len(units) > 3):
        return False
    if units & {"m", "M", "bp", "bps"}:  # months and shocks take few values, or run in order
        is_signed = (values < 0).any() and (values % 1 > 0).any()
        return bool(is_signed or (not is_sorted and len(np.unique(values)) > max(len(values) / 2, 3)))
    return are_scales or (len(units) == 1 and not is_sorted) or bool((values % 1 > 0).any())


def _reason(table: Table, column: Column, is_first: bool) -> str | None:
    """Why a column is no institution, or None if it may be one."""
    if column.is_index:
        return "the table's index"
    if words.DATE.fullmatch(column.name) and _fits_a_date_heading(column, is_first):
        return DATES
    least, greatest = table.origin.ends.get(column.name, (0, 0))
    if isinstance(least, str) and column.distinct == 1 and not re.search(r"\d", column.shown(0)):
        # A stream's first rows have one word here, or none. The cells at its ends tell whether amounts follow.
        return None if Column.of([least, greatest]).bare.is_number.any() else TEXT
    is_filled = ~column.is_missing
    if not is_filled.any():
        return None if column.named else "empty"
    if column.is_number.sum() < is_filled.sum():
        return _of_text(column, is_first)
    if is_filled.all():
        return _of_numbers(table, column, is_first)
    values = column.values[is_filled]  # a shorter series beside others
    return DATES if len(values) > 5 and is_ordered(values) and from_numbers(values, "") else None


def _fits_a_date_heading(column: Column, is_first: bool) -> bool:
    """The amounts of a fund called "Target Date" don't."""
    values = column.head.values
    is_only_a_date = re.fullmatch(r"(?i)((as.?of|trade|cob|business|valuation)[ _.])?\w+\W?\d?", column.name)
    is_in_order = is_ordered(values[~np.isnan(values)], strictly=False)
    # Any amount of five digits with cents is also a spreadsheet's date and time.
    could_be_dates = is_only_a_date or is_in_order or not column.has_fractions
    if np.isnan(values).all() or (could_be_dates and from_numbers(values, column.name)):
        return True
    if (values < 0).any():
        return False
    return (is_in_order or not column.has_fractions) if is_only_a_date else is_in_order and is_first


def _of_text(column: Column, is_first: bool) -> str | None:
    filled, numbers = (~column.is_missing).sum(), column.is_number.sum()
    if 2 * column.is_date.sum() > filled:
        return DATES
    if words.ROW.fullmatch(column.name) or (
        is_first and words.SCENARIO.fullmatch(column.name) and 2 * numbers < filled
    ):
        return TEXT
    if (words.ID.fullmatch(column.name) or (is_first and not column.named)) and not (column.values % 1 > 0).any():
        return TEXT
    # Anything with a claim to be numbers is kept, so that its bad cell is named and nothing vanishes.
    if has_units(column):
        return None
    if column.units is not None and not numbers and any(map(_HORIZON.fullmatch, set(column.units))):
        return TEXT
    claims = column.matches(r"\W*\d[\d.,' ]*\s*\pL{0,3}\W*|[-+]?inf(?:inity)?")
    if not column.matches(r".*\d[.,]\d.*|[-(].*\d.*").any():  # names such as 3M or 7203, among others
        repeats_names = words.OWNER.fullmatch(column.name) and column.head.distinct < len(column.head)
        if repeats_names or (not numbers and 2 * claims.sum() <= filled):
            return TEXT
    if is_first and not column.matches(r"\W*\d+[.,]\d+\s*\pL*\W*").any():
        return TEXT if 2 * numbers < filled else None
    if is_first and not numbers and 2 * claims.sum() <= filled:
        return TEXT
    return None if numbers or claims.any() else TEXT


def _of_numbers(table: Table, column: Column, is_first: bool) -> str | None:
    """Row numbers, ids, shocks, or dates written as numbers."""
    name, head = column.name, column.head.values
    if _CLOCK.fullmatch(name) and len(head) > 4 and (head >= 0).all():
        repeats_steps = column.is_whole and column.head.distinct < len(head) and has_other_fractions(table, column)
        if is_even(head) or repeats_steps:
            return "counts time"
    if words.ID.fullmatch(name) and not column.has_fractions and head.min() >= -9:  # codes for means are negative
        return IDS
    if column.is_whole and (reason := _of_whole_numbers(table, column, is_first)):
        return reason
    if is_first and words.SHOCK.fullmatch(name) and is_grid(name, head):
        return SHOCKS
    if column.has_fractions and from_numbers(head, name):
        dates = from_numbers(column.values, name)
        if column.distinct > 2 and any(is_ordered(each.to_numpy(np.int64), strictly=False) for each in dates):
            return DATES
    return None


def is_even(values: np.ndarray) -> bool:
    """Whether they run in equal steps."""
    steps = np.diff(values)
    return bool(len(steps) > 1 and steps[0] and np.allclose(steps, steps[0], rtol=0.05, atol=0))


def is_grid(name: str, values: np.ndarray) -> bool:
    """Whether the values are even, or are round numbers that run in order or stand under the word "scenario"."""
    are_round = all(float(f"{value:.2g}") == round(value, 12) or value % 25 == 0 for value in values.tolist())
    in_place = is_ordered(values) or bool(words.SCENARIO.fullmatch(name))
    return is_even(values) or (len(values) > 2 and are_round and in_place)


def _of_whole_numbers(table: Table, column: Column, is_first: bool) -> str | None:
    values = column.values
    if not ((values >= 0) & (values % 1 == 0)).all():
        return None
    if not column.is_plain and not (column.matches(r"\d+(?:\.0*)?") | ~np.isnan(column.numbers)).all():
        return None
    if is_first and not column.named and any(other.named for other in table.columns):
        return "whole numbers under a blank corner"
    return _by_name(table, column, is_first) or _by_pattern(table, column, is_first)


def _by_name(table: Table, column: Column, is_first: bool) -> str | None:
    name, values = column.name, column.values
    ordered, small = is_ordered(values), values.max() <= max(len(values), table.origin.whole_rows, 366)
    if words.ROW.fullmatch(name):
        return IDS
    if _COUNT.fullmatch(name) and len(name) == 1 and name.isupper():  # as likely a ticker
        return IDS if ordered and (is_even(values) or np.median(np.abs(np.diff(values))) == 1) else None
    is_dense = ordered and bool(np.ptp(values) < 100 * len(values))
    if _COUNT.fullmatch(name) and (is_dense or (is_first and (ordered or small or _INDEX.fullmatch(name)))):
        return IDS if ordered or small else LIKELY_IDS
    in_calendar = values.min() >= 1800 and values.max() <= 2200
    in_line = small or is_ordered(values, strictly=False)
    if (_SPAN_OF_TIME.fullmatch(name) or words.TRIAL.fullmatch(name)) and (in_line or in_calendar):
        return IDS
    if WEAK_ID.fullmatch(name) or _SPAN_OF_TIME.fullmatch(name):
        return IDS if in_line else LIKELY_IDS if has_other_fractions(table, column) else None
    return None


def _by_pattern(table: Table, column: Column, is_first: bool) -> str | None:
    values, count = column.values, len(column)
    # Six digits may make a month by chance, but hardly in more than a few rows.
    if count > 2 and from_numbers(column.head.values, "") and from_numbers(values, ""):
        return DATES if values.min() > 18e6 or column.distinct > 4 else None
    if not is_ordered(values):
        if whole := table.origin.whole_rows:  # the first rows then have numbers from all over the table
            fills = values.max() <= whole and np.allclose(np.sort(values) / whole, np.linspace(0, 1, count), atol=0.05)
        else:
            fills = values.min() <= 1 and np.ptp(values) + 1 == count
        return SHUFFLED if count >= 15 and fills and column.distinct == count else None
    steps = np.abs(np.diff(values))
    if count >= 3 and (steps == 1).all():
        leads_fractions = is_first and not table.origin.is_typed and has_other_fractions(table, column)
        return COUNTER if count >= 10 or leads_fractions else None
    return COUNTER if is_first and count >= 15 and np.median(steps) == 1 else None
