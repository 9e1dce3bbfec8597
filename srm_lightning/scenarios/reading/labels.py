"""Telling a column that labels the rows from one of amounts, by its name and its values together."""

import re

import numpy as np

from srm_lightning.scenarios.reading.cells import Column, RawTable
from srm_lightning.scenarios.reading.dates import DATE_NAME, written_dates
from srm_lightning.scenarios.reading.numbers import MISSING, holds_number, rough_values
from srm_lightning.scenarios.reading.numeric_dates import from_numbers
from srm_lightning.scenarios.reading.units import has_units
from srm_lightning.scenarios.table import Array

DATES, TEXT, IDS, COUNTER = "dates", "text", "whole numbers under a label's name", "counts up or down"
LABEL_NAME = re.compile(
    r"(?i)(scenario|simulation|row|year|month|quarter|period|unnamed: \d+|(sim\w*|event|loss)[ _.]?year)s?"
    r"[ _]?(id|no\.?|number|#)?"
)
_ID_NAME = re.compile(
    r"(?i).*[ _.-]id|id[ _.].*|perm(no|co)|gvkey|cik|cusip|sedol|yyyy(mm(dd)?)?|yearmonth|"
    r"(event|scen(ario)?|sim(ulation)?|sample|summary|record|row|run|trial|path|iter(ation)?|draw|obs|trade|claim|"
    r"policy|loc(ation)?|seq(uence)?|serial|case|line)[ _.]?(id|no\.?|nr\.?|num(ber)?|code|key|index|#)"
)
# These may also be a firm's name, so the values must agree.
_WEAK_ID_NAME = re.compile(
    r".*[a-z]I[dD]|(?i:event|iteration|seed|"
    r"sample|rank|season|jahr|ann[eé]e|a[nñ]o|(.*[ _.])?(year|yr|month|quarter)[ _.]?(num)?)"
)
_CLOCK_NAME = re.compile(r"t|ts|[Tt]ime|TIME|[Ss]tep|[Pp]ath")
OWNER_NAME = re.compile(
    r"(?i)(ticker|tic|symbol|institution|bank|firm|company|member|entity|insurer|counterparty|security|stock|asset|"
    r"instrument|series|variable|fund|issuer)s?[ _.]?(name|id|code)?|name|id|code|perm(no|co)|gvkey|isin|cusip|ric|conm"
)
_INDEX_NAME = re.compile(r"(?i)id|index|idx|nr\.?|#|obs")
_COUNTER_NAME = re.compile(
    r"(?i)id|index|idx|no\.?|nr\.?|#|n|t|i|obs|sim|path|trial|day|week|time|step|ref|run|draw|seq"
)
_CODE_NAME = re.compile(
    r"(?i)id|uid|(?-i:[Kk]ey)|seq|code|number|ref(erence)?|.*[ _.](no\.?|nr\.?|num(ber)?|code|key|ref)"
)


def why_label(table: RawTable, column: Column) -> str | None:
    """The reason why a column is no institution, or None if it may be one."""
    if column.label or column.is_index:
        return column.label or "the table's index"
    first = column is next(each for each in table.columns if not (each.is_index and each.label))
    if DATE_NAME.fullmatch(column.name):
        values = rough_values(column.head())
        amounts = (values < 0).any() or ((values % 1 > 0).any() and not is_ordered(values, strictly=False))
        if not re.search(r"(?i)(date|datum|time|stamp|fecha)s?\W?\d*$", column.name):  # as in Date Bank
            amounts = amounts or (not np.isnan(values).any() and not is_ordered(values, strictly=False))
        if not amounts or from_numbers(values, column.name):
            return DATES
    number, filled = holds_number(column), ~column.matches(MISSING)
    if not filled.any():
        return None if column.named else "empty"
    if number.sum() == filled.sum():
        if not filled.all():  # a shorter series beside others
            values = rough_values(column)[filled]
            return DATES if len(values) > 5 and is_ordered(values) and from_numbers(values, "") else None
        return _numbers_as_label(table, column, first)
    if 2 * written_dates(column).sum() > filled.sum():
        return DATES
    if LABEL_NAME.fullmatch(column.name) or (
        (_ID_NAME.fullmatch(column.name) or (first and not column.named)) and not (rough_values(column) % 1 > 0).any()
    ):
        return TEXT
    # Anything with a claim to be numbers is kept, so that its bad cell is named and nothing vanishes.
    if has_units(column):
        return None
    claimed = column.matches(r"\W*\d[\d.,' ]*\s*\pL{0,3}\W*|[-+]?inf(?:inity)?")
    if not column.matches(r".*\d[.,]\d.*|[-(].*\d.*").any() and (  # names such as 3M or 7203, among others
        (OWNER_NAME.fullmatch(column.name) and len(set(column.head().strings())) < len(column.head().numbers))
        or (not number.any() and 2 * claimed.sum() <= filled.sum())
    ):
        return TEXT
    if first and not column.matches(r"\W*\d+[.,]\d+\s*\pL*\W*").any():
        return TEXT if 2 * number.sum() < filled.sum() else None
    return None if (number | claimed).any() else TEXT


def is_ordered(values: Array, strictly: bool = True) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all() if strictly else (steps >= 0).all() or (steps <= 0).all())


def _is_count(values: Array) -> bool:
    return bool(((values >= 0) & (values == values.round())).all())


def _others_fractional(table: RawTable, column: Column) -> bool:
    return any((rough_values(each.head()) % 1 > 0).any() for each in table.columns if each is not column)


def _numbers_as_label(table: RawTable, column: Column, first: bool) -> str | None:
    """Row numbers, ids, or dates written as numbers."""
    name, head = column.name, rough_values(column.head())
    if _CLOCK_NAME.fullmatch(name) and len(head) > 4 and (head >= 0).all():
        even = np.allclose(np.diff(head), head[1] - head[0], rtol=0.05, atol=0) and head[1] != head[0]
        if even or (_is_count(head) and len(np.unique(head)) < len(head) and _others_fractional(table, column)):
            return "counts time"
    if not (head >= 0).all() or not (_is_count(head) or from_numbers(head, name)):
        return None
    values = rough_values(column)
    distinct = np.unique(values)
    if not _is_count(values):
        in_order = any(is_ordered(dates.to_numpy(np.int64), strictly=False) for dates in from_numbers(values, name))
        return DATES if len(distinct) > 2 and in_order else None
    if column.text is not None and not (column.matches(r"\d+(?:\.0*)?") | ~np.isnan(column.numbers)).all():
        return None
    steps, ordered = np.abs(np.diff(values)), is_ordered(values)
    if first and not column.named and any(other.named for other in table.columns):
        return "whole numbers under a blank corner"
    if LABEL_NAME.fullmatch(name) or _ID_NAME.fullmatch(name):
        return IDS
    small = values.max() <= max(len(values), 366)
    if len(name) == 1 and name.isupper():  # as likely a ticker
        if _COUNTER_NAME.fullmatch(name) and ordered and (len(set(steps)) <= 1 or np.median(steps) == 1):
            return IDS
    elif _COUNTER_NAME.fullmatch(name) and (ordered or (first and (small or _INDEX_NAME.fullmatch(name)))):
        return IDS
    if _WEAK_ID_NAME.fullmatch(name) and (small or is_ordered(values, False) or _others_fractional(table, column)):
        return IDS
    if len(values) >= 15 and not ordered and len(distinct) == len(values) == np.ptp(values) + 1 and values.min() <= 1:
        return "numbers the rows, in another order"
    # Six digits may make a month by chance, but hardly in more than a few rows.
    if len(values) > 2 and len(distinct) > (0 if values.min() > 18e6 else 4) and from_numbers(values, ""):
        return DATES
    if not ordered or len(values) < 3:
        return None
    if (steps == 1).all():
        is_long = len(values) >= 10
        return COUNTER if is_long or (first and not table.typed and _others_fractional(table, column)) else None
    return COUNTER if first and len(values) >= 15 and np.median(steps) == 1 else None


def may_be_ids(table: RawTable, column: Column) -> bool:
    """Whether whole numbers that were not taken for labels stand out enough to ask about them."""
    values = rough_values(column.head())
    if len(values) < 5 or not _is_count(values):
        return False
    distinct = len(np.unique(values)) == len(values)
    one_length = len(f"{values.min():.0f}") == len(f"{values.max():.0f}")
    if _CODE_NAME.fullmatch(column.name):
        return (distinct and one_length) or _others_fractional(table, column)
    if _WEAK_ID_NAME.fullmatch(column.name):
        return distinct and one_length
    # Under any other name, only a column before the first that has fractions is in doubt.
    before = table.columns[: table.columns.index(column)]
    if not distinct or len(values) < 15 or any((rough_values(each.head()) % 1 > 0).any() for each in before):
        return False
    others = (np.abs(rough_values(each.head())) for each in table.columns if each is not column)
    sizes = [np.nanmedian(each) for each in others if (each % 1 > 0).any()]
    alike = values.min() >= 1000 and one_length
    even = not before and len(set(np.diff(values))) == 1
    dense = is_ordered(values) and np.ptp(values) < 10 * len(values)
    return bool(sizes and (even or (alike and (dense or values.min() > 100 * max(sizes)))))
