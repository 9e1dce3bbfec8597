"""Long form: a row for each institution in each scenario, turned into a column for each institution."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.cells import Column, RawTable, among, folded, split_cells, tidy
from srm_lightning.scenarios.reading.dates import readings
from srm_lightning.scenarios.reading.events import PERIOD_NAME, may_count_periods
from srm_lightning.scenarios.reading.field_names import MOST_FIELDS, is_field, rank_fields
from srm_lightning.scenarios.reading.fields import one_field
from srm_lightning.scenarios.reading.labels import TEXT
from srm_lightning.scenarios.reading.long_keys import WIDE, Codes, codes_of, find_keys, long_advice, repeats
from srm_lightning.scenarios.reading.numbers import MISSING, holds_number
from srm_lightning.scenarios.reading.roles import WEIGHT_NAME, amounts
from srm_lightning.scenarios.reading.units import differ_in_scale
from srm_lightning.scenarios.table import check_size

_FIELD_HEADING = re.compile(r"(?i)field|variable|measure|metric|item|attribute|data ?type")


def pivot_long(table: RawTable, settings: TableSettings) -> bool:
    """Pivot the table if it is in long form, and say whether it was."""
    asked = settings.layout == "long" or bool(settings.name_column or settings.value_column)
    if not asked and settings.layout != "auto":
        return False
    if not _keep_one_field(table, settings) and settings.field is not None:
        if asked:
            raise InputError("scenarios.field: in long form, scenarios.value_column chooses among columns of values.")
        return False
    values = amounts(table, settings)
    labels = [column for column in table.columns if column.label and not among(column.name, settings.exclude)]
    found = find_keys(table, labels, values, settings, asked) if len(labels) + len(values) > 1 else None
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


def _keep_one_field(table: RawTable, settings: TableSettings) -> bool:
    """Where a column says which field each row holds, keep the rows of one. Say whether there was such a column."""
    texts = [c for c in table.columns if c.label == TEXT or among(c.name, [settings.name_column])]
    for column in texts if len(texts) > 1 and len(amounts(table, settings)) == 1 else []:
        cells = column.strings()
        fields = pd.unique(cells).tolist()
        if not 1 < len(fields) <= MOST_FIELDS or among(column.name, [settings.name_column, *settings.exclude]):
            continue
        if all(map(is_field, fields)) or (_FIELD_HEADING.fullmatch(column.name) and _has_names(table, texts, column)):
            field = one_field(table, fields, settings)
            rows = np.flatnonzero(cells == field)
            table.columns = [each.take(rows) for each in table.columns if each is not column]
            table.lines, table.left_out[column.name] = table.lines[rows], "says each row's field"
            table.notes.append(f"Took the rows whose {column.name!r} is {field!r}.")
            return True
    return False


def _has_names(table: RawTable, texts: list[Column], fields: Column) -> bool:
    """Whether another column has a few names, each of which comes with several of the `fields`."""
    own = codes_of(fields)
    others = (codes_of(column) for column in texts if column is not fields)
    return any(
        (~repeats(own, codes)).sum() > max(own.max(), codes.max()) + 1
        and (codes.max() + 1) * (own.max() + 1) < len(table.lines)
        for codes in others
    )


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
        *long_advice(values, name, settings)[: 4 if settings.layout == "long" or settings.name_column else 3],
        *([] if settings.layout == "long" or settings.name_column else [WIDE]),
    )


def _filled(table: RawTable, column: Column, missing: str) -> Column:
    """Where many cells are empty, as under merged ones, each takes the one above it. Any other gap is refused."""
    if not (blank := column.matches(missing)).any():
        return column
    if blank[0] or column.matches("").mean() < 0.4:
        raise table.fault(int(blank.argmax()), column, "the cell is empty, so the row's value has no place.")
    table.notes.append(f"Took each empty cell of {column.name!r} to repeat the one above.")
    return _swapped(table, column, column.take(np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))))


def _with_units(table: RawTable, value: Column) -> Column:
    """Units in a column of their own go after the values if they differ, so that they are dealt with as any others."""
    for column in table.columns:
        if column.label == TEXT and re.fullmatch(r"(?i)units?|scale", column.name) and differ_in_scale(column):
            cells = np.where(holds_number(value), value.strings() + " " + column.strings(), value.strings())
            return _swapped(table, value, Column(value.name, *split_cells(cells.tolist())))
    return value


def _owners(table: RawTable, name: Column, rows: Codes) -> Codes:
    """Each row's institution. Names that differ by a slip of typing, and never share a scenario, are refused."""
    written, spellings = pd.factorize(name.strings())
    codes, names = pd.factorize(np.array([tidy(spelling) for spelling in spellings], dtype=object))
    owners: Codes = codes[written]
    first: dict[str, int] = {}
    for code, spelling in enumerate(names):
        other = first.setdefault(folded(spelling), code)
        if other != code and not np.isin(rows[owners == code], rows[owners == other]).any():
            problem = f"{spelling!r} is nearly {names[other]!r}. Spell them alike if they are one institution."
            raise table.fault(int((owners == code).argmax()), name, problem)
    return owners


def _swapped(table: RawTable, old: Column, new: Column) -> Column:
    table.columns = [new if column is old else column for column in table.columns]
    return new


def _pivot(table: RawTable, key: Column, name: Column, value: Column, settings: TableSettings) -> None:
    key, name, value = _filled(table, key, MISSING), _filled(table, name, ""), _with_units(table, value)
    rows, owners = codes_of(key), _owners(table, name, codes_of(key))
    dates = readings(key, settings.day_first)
    if dates and not dates[0].hasnans:
        rows = pd.factorize(dates[0], sort=True)[0]
    events = settings.period_column is not None
    if events:  # a period may have many events, which are added up later
        nth = pd.Series(rows).groupby([rows, owners]).cumcount().to_numpy()
        rows = pd.factorize(rows * (nth.max() + 1) + nth)[0]
    elif (twice := repeats(rows, owners)).any():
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
        if (differs := (codes := codes_of(weight)) != codes[first][rows]).any():
            raise table.fault(int(differs.argmax()), weight, f"the weight differs within one {key.name!r}.")
        columns.append(weight.take(first))
    # The year of each event stays, so that a table of events is still known for one.
    periods = [c for c in table.columns if c.label and c not in (key, name) and may_count_periods(c)]
    columns += [replace(column.take(first), is_index=True) for column in periods]
    used = (key, name, value, *periods)
    spare = [c.name for c in table.columns if c not in used and not among(c.name, [settings.weight_column])]
    table.left_out |= dict.fromkeys(spare, "a spare field of the long form")
    table.left_out |= {name.name: "names the institutions", value.name: "holds the institutions' values"}
    table.notes.append(
        f"Read the long form: a scenario for each {key.name!r}, an institution for each {name.name!r}, and the values "
        f"from {value.name!r}." + (f" Left out {listed(spare)}." if spare else "")
    )
    table.columns, table.lines = columns, table.lines[first]
