"""Long form: a row for each institution in each scenario, turned into a column for each institution."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.cells import Column, RawTable, among, tidy
from srm_lightning.scenarios.reading.date_parts import PART
from srm_lightning.scenarios.reading.dates import readings, written_dates
from srm_lightning.scenarios.reading.events import PERIOD_NAME
from srm_lightning.scenarios.reading.fields import is_field, rank_fields
from srm_lightning.scenarios.reading.labels import DATES, LABEL_NAME
from srm_lightning.scenarios.reading.numbers import MISSING, holds_number, rough_values
from srm_lightning.scenarios.reading.roles import WEIGHT_NAME, amounts
from srm_lightning.scenarios.table import check_size

Codes = NDArray[np.intp]
_NAME = re.compile(
    r"(?i)(ticker|tic|symbol|institution|bank|firm|company|member|entity|insurer|counterparty|security|stock|asset|"
    r"instrument|series|variable|fund|issuer)s?[ _.]?(name|id|code)?|name|id|code|perm(no|co)|gvkey|isin|cusip|ric|conm"
)
_KEY = re.compile(r"(?i)(scen|sim|path|trial|draw|run|event|time|day|week|step|obs|state|t$).*")
_WIDE: dict[str, object] = {"layout": "wide"}


def pivot_long(table: RawTable, settings: TableSettings) -> bool:
    """Pivot the table if it is in long form, and say whether it was."""
    asked = settings.layout == "long" or bool(settings.name_column or settings.value_column)
    if not asked and (settings.layout != "auto" or settings.field is not None):
        return False
    values = amounts(table, settings)
    labels = [column for column in table.columns if column.label and not among(column.name, settings.exclude)]
    found = _find_keys(table, labels, values, settings, asked) if len(labels) + len(values) > 2 else None
    if found is None:
        if asked:
            raise InputError(
                f"{table.source}: long form needs a column of dates or scenarios, one of names and one of values. "
                "Name them in scenarios.date_column, scenarios.name_column and scenarios.value_column."
            )
        return False
    key, name = found
    values = [column for column in values if column not in found]
    value = _value_column(table, values, key, name, settings)
    for column in values:
        if column is not value and WEIGHT_NAME.fullmatch(column.name):
            raise InputError(
                f"{table.source}: column {column.name!r} may hold the scenarios' probabilities. Name it in "
                "scenarios.weight_column, or leave it out with scenarios.exclude.",
                {"weight_column": column.name},
                {"exclude": [*settings.exclude, column.name]},
            )
    _pivot(table, key, name, value, settings)
    return True


def _codes(column: Column) -> Codes:
    """A number for each distinct cell, in the order in which they first come."""
    return pd.factorize(column.numbers if column.text is None else column.strings(), use_na_sentinel=False)[0]


def _repeats(rows: Codes, names: Codes) -> NDArray[np.bool_]:
    return np.asarray(pd.Index(rows * (names.max() + 1) + names).duplicated())


def _is_dated(column: Column) -> bool:
    return column.label == DATES or bool(written_dates(column.head()).all())


def _find_keys(
    table: RawTable, labels: list[Column], values: list[Column], settings: TableSettings, asked: bool
) -> tuple[Column, Column] | None:
    """The columns that say which scenario and which institution a row is about."""
    if given := settings.date_column or settings.period_column:
        keys = [table.find(given, "scenarios.date_column" if settings.date_column else "scenarios.period_column")]
    else:
        keys = [c for c in labels if _is_dated(c)] or [
            c
            for c in (*labels, *values)
            if c.label != PART
            and ((c.label and LABEL_NAME.fullmatch(c.name)) or (_KEY.fullmatch(c.name) and (c.label or _is_whole(c))))
        ]
    if settings.name_column is not None:
        names = [table.find(settings.name_column, "scenarios.name_column")]
    else:
        coded = [c for c in values if _NAME.fullmatch(c.name) and _is_whole(c) and not among(c.name, settings.include)]
        names = [c for c in (*labels, *coded) if c not in keys and c.label != PART and not _is_dated(c)]
    if not keys and (asked or any(_NAME.fullmatch(c.name) for c in names)):
        keys = [c for c in labels if c not in names or not (_NAME.fullmatch(c.name) or settings.name_column)]
    if not keys or not names or not values:
        return None
    codes = {column: _codes(column) for column in {*keys, *names}}
    size = len(table.lines)
    names = [c for c in names if asked or 1 < codes[c].max() + 1 < size]
    for key in keys:
        others = [column for column in names if column is not key]
        fitting = [column for column in others if not _repeats(codes[key], codes[column]).any()]
        repeating = codes[key].max() + 1 <= 0.8 * size
        if fitting and (asked or repeating):
            name = _one_name(table, fitting, codes)
            full = (codes[key].max() + 1) * (codes[name].max() + 1) == size
            rest = [column for column in values if column not in (key, name)]
            if asked or any(_NAME.fullmatch(c.name) for c in fitting) or (full and len(rest) == 1 and _is_dated(key)):
                return key, name
            if len(rest) == 1 or _is_dated(key) or any(is_field(column.name) for column in rest):
                raise InputError(
                    f"{table.source}: each {key.name!r} has several rows, one for each {name.name!r}. Set "
                    "scenarios.layout to long if those are the institutions, or to wide if each row is a scenario.",
                    *_long_advice(rest, key, name, settings)[:3],
                    _WIDE,
                )
    named = [c for c in names if c is not keys[0] and (settings.name_column or _NAME.fullmatch(c.name))]
    is_narrow = len(values) == 1 or any(is_field(column.name) for column in values)
    return (keys[0], named[0]) if named and (asked or is_narrow) else None


def _is_whole(column: Column) -> bool:
    values = rough_values(column.head())
    return bool(((values >= 0) & (values % 1 == 0)).all())


def _one_name(table: RawTable, columns: list[Column], codes: dict[Column, Codes]) -> Column:
    """Text is preferred to a number that stands for it. Columns that group the rows differently are a doubt."""
    columns = [column for column in columns if _NAME.fullmatch(column.name)] or columns
    columns = sorted(columns, key=lambda column: bool(holds_number(column.head()).all()))
    if any(not np.array_equal(codes[column], codes[columns[0]]) for column in columns):
        columns.sort(key=lambda column: codes[column].max())
        raise InputError(
            f"{table.source}: each of {listed(column.name for column in columns)} could name the institutions, and "
            "they disagree. Choose one with scenarios.name_column.",
            *({"name_column": column.name} for column in columns),
        )
    return columns[0]


def _long_advice(values: list[Column], key: Column, name: Column, settings: TableSettings) -> list[dict[str, object]]:
    ranked, _ = rank_fields([column.name for column in values], settings.values)
    return [{"layout": "long", "name_column": name.name, "value_column": field} for field in ranked]


def _value_column(table: RawTable, values: list[Column], key: Column, name: Column, settings: TableSettings) -> Column:
    if settings.value_column is not None:
        return table.find(settings.value_column, "scenarios.value_column")
    if not values:
        raise InputError(f"{table.source} has no column of values beside {key.name!r} and {name.name!r}.")
    ranked, certain = rank_fields([column.name for column in values], settings.values)
    if certain or len(values) == 1:
        return next(column for column in values if column.name == ranked[0])
    raise InputError(
        f"{table.source} has a row for each {key.name!r} and {name.name!r}, with the values {listed(ranked)}. Choose "
        "one with scenarios.value_column, or set scenarios.layout to wide if each row is a scenario.",
        *_long_advice(values, key, name, settings)[: 4 if settings.layout == "long" or settings.name_column else 3],
        *([] if settings.layout == "long" or settings.name_column else [_WIDE]),
    )


def _pivot(table: RawTable, key: Column, name: Column, value: Column, settings: TableSettings) -> None:
    for column in (key, name):
        if (blank := column.matches("" if column is name else MISSING)).any():
            raise table.fault(int(blank.argmax()), column, "the cell is empty, so the row's value has no place.")
    rows, owners = _codes(key), _codes(name)
    dates = readings(key, settings.day_first)
    if dates and not dates[0].hasnans:
        rows = pd.factorize(dates[0], sort=True)[0]
    events = settings.period_column is not None
    if events:  # a period may have many events, which are added up later
        nth = pd.Series(rows).groupby([rows, owners]).cumcount().to_numpy()
        rows = pd.factorize(rows * (nth.max() + 1) + nth)[0]
    elif (twice := _repeats(rows, owners)).any():
        row = int(twice.argmax())
        way = "If the rows are events, set scenarios.period_column and scenarios.periods, the number of periods"
        raise table.fault(
            row,
            name,
            f"{name.shown(row)!r} has a second row for {key.name!r} {key.shown(row)!r}. "
            + (f"{way} covered." if PERIOD_NAME.fullmatch(key.name) else "Keep one, or set scenarios.date_column."),
        )
    check_size(int(rows.max()) + 1, int(owners.max()) + 1, what=f"{table.source}, pivoted,")
    source = np.full((owners.max() + 1, rows.max() + 1), -1)
    source[owners, rows] = np.arange(len(rows))
    first = np.unique(rows, return_index=True)[1]
    columns = [replace(key.take(first), label=key.label or "labels the scenarios", is_index=True)]
    for cells in source:
        column = value.gather(cells, table.lines, 0 if events else np.nan)
        columns.append(replace(column, name=tidy(name.shown(cells.max())), named=True, heads=(), label=None))
    if settings.weight_column is not None:
        weight = table.find(settings.weight_column, "scenarios.weight_column")
        if (differs := (codes := _codes(weight)) != codes[first][rows]).any():
            raise table.fault(int(differs.argmax()), weight, f"the weight differs within one {key.name!r}.")
        columns.append(weight.take(first))
    spare = [
        c.name for c in table.columns if c not in (key, name, value) and not among(c.name, [settings.weight_column])
    ]
    table.left_out |= dict.fromkeys(spare, "a spare field of the long form")
    table.left_out |= {name.name: "names the institutions", value.name: "holds the institutions' values"}
    table.notes.append(
        f"Read the long form: a scenario for each {key.name!r}, an institution for each {name.name!r}, and the values "
        f"from {value.name!r}." + (f" Left out {listed(spare)}." if spare else "")
    )
    table.columns, table.lines = columns, table.lines[first]
