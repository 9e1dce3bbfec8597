"""Long form, with a row for each institution in each scenario, turned into a column for each institution."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed, suggest
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Rows, folded, repeats, tidy
from srm_lightning.scenarios.reading.cells.table import Table, among
from srm_lightning.scenarios.reading.cells.units import scale_of
from srm_lightning.scenarios.reading.steps.log import Log
from srm_lightning.scenarios.table import check_size


def rows_of_field(table: Table, settings: TableSettings, log: Log) -> Table:
    """The rows whose `field_column` holds the `field`."""
    if settings.field_column is None or settings.field is None:
        return table
    column = table.find(settings.field_column, "scenarios.field_column")
    field = find_field(table, pd.unique(column.strings).tolist(), settings.field)
    log.left_out[column.name] = "says each row's field"
    log.notes.append(f"Took the rows whose {column.name!r} is {field!r}.")
    others = replace(table, columns=[each for each in table.columns if each is not column])
    others = replace(others, labels={each: reason for each, reason in table.labels.items() if each is not column})
    return others.take(np.flatnonzero(column.strings == field))


def find_field(table: Table, fields: list[str], given: str) -> str:
    for field in fields:
        if among(field.lower(), [given.lower()]):
            return field
    raise InputError(f"scenarios.field: {table.source} has no field {given!r}. {suggest(given, fields)}")


def pivoted(table: Table, settings: TableSettings, log: Log) -> Table:
    keys = ("date_column", "name_column", "value_column")
    used = [table.find(getattr(settings, key), f"scenarios.{key}") for key in keys]
    key, name = _filled(table, used[0], used[0].is_missing, log), _filled(table, used[1], used[1].matches(""), log)
    value, owners = _with_units(table, used[2]), _owners(table, name, key.codes)
    rows = _scenarios(table, key, name, owners, settings)
    check_size(int(rows.max()) + 1, int(owners.max()) + 1, what=f"{table.source}, pivoted,")
    places = np.full((owners.max() + 1, rows.max() + 1), -1)
    places[owners, rows] = np.arange(len(rows))
    first = np.unique(rows, return_index=True)[1]

    columns = [replace(key.take(first), is_index=True)]
    labels = {columns[0]: table.labels.get(used[0], "labels the scenarios")}
    for cells in places:  # in a table of events, an institution with no row had no loss
        column = value.take(cells, np.nan if settings.period_column is None else 0)
        lines = np.where(cells < 0, 0, table.lines[cells])
        columns.append(replace(column, name=tidy(name.shown(cells.max())), named=True, heads=(), lines=lines))
    if settings.weight_column is not None:
        used.append(weight := table.find(settings.weight_column, "scenarios.weight_column"))
        if (differs := weight.codes != weight.codes[first][rows]).any():
            raise table.fault(int(differs.argmax()), weight, f"the weight differs within one {key.name!r}.")
        columns.append(weight.take(first))
    for column, reason in table.labels.items():  # the year of each event stays, so that events can be added up
        is_period = words.PERIOD.fullmatch(column.name) or words.TRIAL.fullmatch(column.name)
        if column not in used and (is_period or column in table.named([settings.period_column])):
            used.append(column)
            columns.append(replace(column.take(first), is_index=True))
            labels[columns[-1]] = reason
    spare = [column.name for column in table.columns if column not in used]
    log.left_out |= dict.fromkeys(spare, "a spare field of the long form")
    log.left_out |= {name.name: "names the institutions", value.name: "holds the institutions' values"}
    log.notes.append(
        f"Read the long form: a scenario for each {key.name!r}, an institution for each {name.name!r}, and the values "
        f"from {value.name!r}." + (f" Left out {listed(spare)}." if spare else "")
    )
    return replace(table, columns=columns, lines=table.lines[first], labels=labels)


def _scenarios(table: Table, key: Column, name: Column, owners: Rows, settings: TableSettings) -> Rows:
    """Each row's scenario, in the order of any dates."""
    dates = key.dates(settings.day_first)
    rows: Rows = pd.factorize(dates[0], sort=True)[0] if dates and not dates[0].hasnans else key.codes
    if settings.period_column is not None:  # a period may have many events, which are added up later
        nth = pd.Series(rows).groupby([rows, owners]).cumcount().to_numpy()
        return np.asarray(pd.factorize(rows * (nth.max() + 1) + nth)[0])
    if (twice := repeats(rows, owners)).any():
        row = int(twice.argmax())
        way = "Keep one, or choose rows with scenarios.field_column and scenarios.field."
        if words.PERIOD.fullmatch(key.name) or words.TRIAL.fullmatch(key.name):
            way = (
                "If the rows are events, set scenarios.period_column and scenarios.periods, the number of periods "
                "covered."
            )
        raise table.fault(row, name, f"{name.shown(row)!r} has a second row for {key.name!r} {key.shown(row)!r}. {way}")
    return rows


def _filled(table: Table, column: Column, blank: np.ndarray, log: Log) -> Column:
    """Where many cells are empty, as under merged ones, each takes the one above it. Any other gap is refused."""
    if not blank.any():
        return column
    if blank[0] or column.matches("").mean() < 0.4:
        raise table.fault(int(blank.argmax()), column, "the cell is empty, so the row's value has no place.")
    log.notes.append(f"Took each empty cell of {column.name!r} to repeat the one above.")
    return column.take(np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank)))))


def _with_units(table: Table, value: Column) -> Column:
    """Units in a column of their own go after the values if they differ, so that they are dealt with as any others."""
    for column in table.labels:
        if (
            re.fullmatch(r"(?i)units?|scale", column.name)
            and len(set(map(scale_of, pd.unique(column.strings)[:100]))) > 1
        ):
            return Column.of(
                np.where(value.is_number, value.strings + " " + column.strings, value.strings).tolist(), value.name
            )
    return value


def _owners(table: Table, name: Column, rows: Rows) -> Rows:
    """Each row's institution. Names that differ by a slip of typing, and never share a scenario, are refused."""
    codes, names = pd.factorize(np.array([tidy(spelling) for spelling in pd.unique(name.strings)], dtype=object))
    owners: Rows = codes[name.codes]
    first: dict[str, int] = {}
    for code, spelling in enumerate(names):
        other = first.setdefault(folded(spelling), code)
        if other != code and not np.isin(rows[owners == code], rows[owners == other]).any():
            problem = f"{spelling!r} is nearly {names[other]!r}. Spell them alike if they are one institution."
            raise table.fault(int((owners == code).argmax()), name, problem)
    return owners
