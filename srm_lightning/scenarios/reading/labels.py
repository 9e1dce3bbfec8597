"""Telling a column that labels the rows from one of amounts, by its name and its values together."""

import re

import numpy as np

from srm_lightning.scenarios.reading.cells import Column, RawTable
from srm_lightning.scenarios.reading.dates import DATE_NAME, from_numbers, written_dates
from srm_lightning.scenarios.reading.numbers import MISSING, holds_number, rough_values
from srm_lightning.scenarios.reading.units import has_units
from srm_lightning.scenarios.table import Array

DATES, TEXT, IDS, COUNTER = "dates", "text", "whole numbers under a label's name", "counts up or down"
LABEL_NAME = re.compile(
    r"(?i)(scenario|simulation|row|year|month|quarter|period|unnamed: \d+|(sim\w*|event|loss)[ _.]?year)s?"
    r"[ _]?(id|no\.?|number|#)?"
)
_ID_NAME = re.compile(
    r".*[a-z]I[dD]|(?i:.*[ _.-]id|id[ _.].*|perm(no|co)|gvkey|cik|cusip|sedol|yyyy(mm(dd)?)?|yearmonth|"
    r"day ?of ?(year|week)|"
    r"(event|scen(ario)?|sim(ulation)?|sample|summary|record|row|run|trial|path|iter(ation)?|draw|obs|trade|"
    r"claim|policy|seq(uence)?|serial|case|line)[ _.]?(id|no\.?|nr\.?|num(ber)?|code|key|index|#)|"
    r"event|iteration|seed)"
)
_INDEX_NAME = re.compile(r"(?i)id|index|idx|nr\.?|#|obs")
_COUNTER_NAME = re.compile(
    r"(?i)id|index|idx|no\.?|nr\.?|#|n|t|i|obs|sim|path|trial|day|week|time|step|ref|run|draw|seq"
)
_CODE_NAME = re.compile(r"(?i)id|code|number|ref(erence)?|.*[ _.](no\.?|nr\.?|num(ber)?|code|key|ref)")


def why_label(table: RawTable, column: Column) -> str | None:
    """The reason why a column is no institution, or None if it may be one."""
    if column.label or column.is_index:
        return column.label or "the table's index"
    first = column is next(each for each in table.columns if not (each.is_index and each.label))
    if DATE_NAME.fullmatch(column.name):
        values = rough_values(column.head())
        amounts = (values < 0).any() or ((values % 1 > 0).any() and not is_ordered(values, strictly=False))
        if not amounts or from_numbers(values, column.name):
            return DATES
    number, filled = holds_number(column), ~column.matches(MISSING)
    if not filled.any():
        return None if column.named else "empty"
    if number.sum() == filled.sum():
        return _numbers_as_label(table, column, first)
    if 2 * written_dates(column).sum() > filled.sum():
        return DATES
    if LABEL_NAME.fullmatch(column.name) or (
        _ID_NAME.fullmatch(column.name) and not (rough_values(column) % 1 > 0).any()
    ):
        return TEXT
    # Anything with a claim to be numbers is kept, so that its bad cell is named and nothing vanishes.
    if has_units(column):
        return None
    if first and not column.matches(r"\W*\d+[.,]\d+\s*\pL*\W*").any():
        return TEXT if 2 * number.sum() < filled.sum() else None
    return None if (number | column.matches(r"\W*\d[\d.,' ]*\s*\pL{0,3}\W*|[-+]?inf(?:inity)?")).any() else TEXT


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
    if not (head >= 0).all() or not (_is_count(head) or (head.min() >= 1800 and head.max() <= 2101)):
        return None
    values = rough_values(column)
    distinct = np.unique(values)
    if not _is_count(values):
        return (
            DATES if len(distinct) > 2 and is_ordered(values, strictly=False) and from_numbers(values, name) else None
        )
    if column.text is not None and not (column.matches(r"\d+(?:\.0*)?") | ~np.isnan(column.numbers)).all():
        return None
    steps, ordered = np.abs(np.diff(values)), is_ordered(values)
    if first and not column.named and any(other.named for other in table.columns):
        return "whole numbers under a blank corner"
    if LABEL_NAME.fullmatch(name) or _ID_NAME.fullmatch(name):
        return IDS
    small = values.max() <= max(len(values), 366)
    if _COUNTER_NAME.fullmatch(name) and (ordered or (first and (small or _INDEX_NAME.fullmatch(name)))):
        return IDS
    # Six digits may make a month by chance, but hardly in more than a few rows.
    if len(values) > 2 and len(distinct) > (1 if values.min() > 18e6 else 4) and from_numbers(values, ""):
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
    if _CODE_NAME.fullmatch(column.name):
        return distinct or _others_fractional(table, column)
    alike = values.min() >= 1000 and len(f"{values.min():.0f}") == len(f"{values.max():.0f}")
    even = column is table.columns[0] and len(set(np.diff(values))) == 1
    if not distinct or len(values) < 15 or not (alike or even) or not _others_fractional(table, column):
        return False
    others = (np.abs(rough_values(each.head())) for each in table.columns if each is not column)
    sizes = [np.nanmedian(each) for each in others if (each % 1 > 0).any()]
    return bool(even or (column is table.columns[0] and is_ordered(values)) or values.min() > 100 * max(sizes))
