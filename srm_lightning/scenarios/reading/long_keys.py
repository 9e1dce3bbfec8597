"""Telling long form from a wide table: which column says the scenario, and which the institution."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.cells import Column, RawTable, among
from srm_lightning.scenarios.reading.date_parts import PART
from srm_lightning.scenarios.reading.dates import written_dates
from srm_lightning.scenarios.reading.field_names import MOST_FIELDS, is_field, rank_fields
from srm_lightning.scenarios.reading.labels import DATES, LABEL_NAME, OWNER_NAME
from srm_lightning.scenarios.reading.numbers import rough_values

Codes = NDArray[np.intp]
WIDE: dict[str, object] = {"layout": "wide"}
_KEY = re.compile(r"(?i)(scen|sim|path|trial|draw|run|event|time|day|week|step|obs|state|t$).*")
# With one of these beside the dates, each row is a scenario.
_VARIANT = re.compile(r"(?i)(scen|sim|path|trial|draw|run|event|time|step|state|case|shock|regime|dir|sess|sev).*")


def codes_of(column: Column) -> Codes:
    """A number for each distinct cell, in the order in which they first come."""
    return pd.factorize(column.numbers if column.text is None else column.strings(), use_na_sentinel=False)[0]


def repeats(rows: Codes, names: Codes) -> NDArray[np.bool_]:
    return np.asarray(pd.Index(rows * (names.max() + 1) + names).duplicated())


def is_dated(column: Column) -> bool:
    return column.label == DATES or bool(written_dates(column.head()).all())


def _is_whole(column: Column) -> bool:
    values = rough_values(column.head())
    return bool(((values >= 0) & (values % 1 == 0)).all())


def long_advice(values: list[Column], name: Column, settings: TableSettings) -> list[dict[str, object]]:
    ranked, _ = rank_fields([column.name for column in values], settings.values)
    return [{"layout": "long", "name_column": name.name, "value_column": field} for field in ranked]


def _candidates(
    table: RawTable, labels: list[Column], values: list[Column], settings: TableSettings
) -> tuple[list[Column], list[Column]]:
    """The columns that could say the scenario, likeliest first, and those that could say the institution."""
    labels = [column for column in labels if column.label != PART]
    few = len(values) <= MOST_FIELDS
    whole = [
        column
        for column in values
        if (few or OWNER_NAME.fullmatch(column.name))
        and not among(column.name, [*settings.include, settings.value_column])
        and not is_field(column.name)
        and _is_whole(column)
    ]
    if given := settings.date_column or settings.period_column:
        keys = [table.find(given, "scenarios.date_column" if settings.date_column else "scenarios.period_column")]
    else:
        keys = sorted((*labels, *whole), key=lambda column: (not is_dated(column), not _says_scenario(column)))
        keys = [column for column in keys if _says_scenario(column) or not OWNER_NAME.fullmatch(column.name)]
    if settings.name_column is not None:
        return keys, [table.find(settings.name_column, "scenarios.name_column")]
    return keys, [column for column in (*labels, *whole) if not _says_scenario(column)]


def _says_scenario(column: Column) -> bool:
    return is_dated(column) or bool(LABEL_NAME.fullmatch(column.name) or _KEY.fullmatch(column.name))


def find_keys(
    table: RawTable, labels: list[Column], values: list[Column], settings: TableSettings, asked: bool
) -> tuple[Column, Column] | None:
    """The columns that say which scenario and which institution a row is about, or None for a wide table."""
    keys, names = _candidates(table, labels, values, settings)
    if not names or not values:
        return None
    codes, size = {column: codes_of(column) for column in {*keys, *names}}, len(table.lines)
    count = {column: int(each.max()) + 1 for column, each in codes.items()}
    names = [column for column in names if count[column] < size and (asked or count[column] > 1)]
    keys = [column for column in keys if count[column] > 1] or keys
    for key in keys:
        if not asked and count[key] > 0.8 * size:
            if is_dated(key):  # hardly a date has two rows
                return None
            continue
        # Whole numbers under an unknown name stand for institutions only if they fill a grid with a column of labels.
        others = [
            column
            for column in names
            if column is not key
            and (
                column.label
                or OWNER_NAME.fullmatch(column.name)
                or ((asked or key.label) and count[key] * count[column] < 1.5 * size)
            )
        ]
        # A few rows that are there twice are a fault in a long table, and don't make it a wide one.
        fitting = [column for column in others if repeats(codes[key], codes[column]).sum() <= size // 50]
        if not asked and not _says_scenario(key):  # of two unknown columns, the one with more values is the key
            fitting = [column for column in fitting if count[column] <= count[key]]
        if fitting and (name := _judge(table, key, fitting, values, codes, settings, asked)):
            return key, name
    named = [column for column in names if settings.name_column or (column.label and OWNER_NAME.fullmatch(column.name))]
    keys = [key for key in keys if key not in named[:1] and (asked or (key.label and _says_scenario(key)))]
    if not named or not (asked or len(values) == 1 or any(is_field(column.name) for column in values)):
        return None
    if not keys and not asked:
        raise InputError(
            f"{table.source} has several rows for each {named[0].name!r}, but no column of dates or scenarios that "
            "says which rows go together. Add one, or set scenarios.layout to wide if each row is a scenario.",
            WIDE,
        )
    return (keys[0], named[0]) if keys else None


def _judge(
    table: RawTable,
    key: Column,
    fitting: list[Column],
    values: list[Column],
    codes: dict[Column, Codes],
    settings: TableSettings,
    asked: bool,
) -> Column | None:
    """The column of names if long form is certain, and None if it is unlikely. In between, the user is asked."""
    known = any(OWNER_NAME.fullmatch(column.name) for column in fitting)
    rest = [column for column in values if column is not key and column not in fitting]
    cells = (codes[key].max() + 1) * min(codes[column].max() + 1 for column in fitting)
    text, dense = any(column.label for column in fitting), cells < 1.5 * len(table.lines)
    if asked or (known and _says_scenario(key) and (text or key.label)):
        return _one_name(table, fitting, codes)
    if not rest or all(_VARIANT.fullmatch(column.name) for column in fitting):
        return None
    if text and is_dated(key) and len(rest) == 1 and cells == len(table.lines):
        return _one_name(table, fitting, codes)
    narrow = len(rest) == 1 or any(is_field(column.name) for column in rest)
    if is_dated(key) or (narrow and (key.label or text) and (dense or _says_scenario(key))):
        name = _one_name(table, fitting, codes)
        advice = long_advice(rest, name, settings)[:3]
        raise InputError(
            f"{table.source}: each {key.name!r} has several rows, one for each {name.name!r}. Set scenarios.layout to "
            "long if those are the institutions, or to wide if each row is a scenario.",
            *(each if _says_scenario(key) else each | {"date_column": key.name} for each in advice),
            WIDE,
        )
    return None


def _one_name(table: RawTable, columns: list[Column], codes: dict[Column, Codes]) -> Column:
    """Text is preferred to a number that stands for it. Columns that group the rows differently are a doubt."""
    columns = [column for column in columns if OWNER_NAME.fullmatch(column.name)] or columns
    columns = sorted(columns, key=lambda column: float(column.head().matches(r"\D*").mean()), reverse=True)
    if any(not np.array_equal(codes[column], codes[columns[0]]) for column in columns):
        columns.sort(key=lambda column: codes[column].max())
        raise InputError(
            f"{table.source}: each of {listed(column.name for column in columns)} could name the institutions, and "
            "they disagree. Choose one with scenarios.name_column.",
            *({"name_column": column.name} for column in columns),
        )
    return columns[0]
