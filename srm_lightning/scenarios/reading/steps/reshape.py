"""Long form, with a row for each institution in each scenario, turned into a column for each institution.

Series side by side, each with a column of dates of its own, lined up by date.

To a row a scenario and a column an institution, each under its final name.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Rows, folded, repeats, tidy
from srm_lightning.scenarios.reading.cells.numbers import scale_of
from srm_lightning.scenarios.reading.cells.table import Table, among
from srm_lightning.scenarios.reading.plan import Log
from srm_lightning.scenarios.reading.profile.date_parts import DATES
from srm_lightning.scenarios.reading.profile.fields import field_parts, is_field, joined_names
from srm_lightning.scenarios.reading.profile.labels import amounts
from srm_lightning.scenarios.table import check_size, default_names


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
        f"from {value.name!r}." + (f" Left out {format_names(spare)}." if spare else "")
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


def series_of(table: Table, settings: TableSettings) -> dict[Column, list[Column]]:
    """Each column of dates, with the amounts between it and the next. Dates may instead close their series."""
    dated = {column for column, reason in table.labels.items() if reason == DATES} - table.named(settings.exclude)
    columns = [column for column in table.columns if column in dated or column not in table.labels]
    step = 1 if columns and columns[0] in dated else -1
    series: dict[Column, list[Column]] = {}
    for column in columns[::step] if columns and columns[::step][0] in dated else ():
        if column in dated:
            series[column] = []
        else:
            series[next(reversed(series))].append(column)
    return {dates: each[::step] for dates, each in list(series.items())[::step] if each}


def share_their_dates(series: dict[Column, list[Column]]) -> bool:
    return all(np.array_equal(dates.strings, next(iter(series)).strings) for dates in series)


def lined_up(table: Table, settings: TableSettings, log: Log) -> Table:
    """One row for each date that any series has. A series that lacks the date has a blank there."""
    if not (series := series_of(table, settings)):
        raise InputError(f"scenarios.layout is side_by_side, but {table.source} has no dates beside its series.")
    named = {column: _named(column, dates, len(columns)) for dates, columns in series.items() for column in columns}
    if share_their_dates(series):
        return replace(table, columns=[named.get(column, column) for column in table.columns])
    filled = [_dated_rows(table, dates, columns) for dates, columns in series.items()]
    ends = np.cumsum([len(rows) for rows in filled])
    written = np.concatenate([dates.strings[rows] for dates, rows in zip(series, filled, strict=True)])
    written, stamps = _as_dates(written, ends, settings.day_first)
    codes, distinct = pd.factorize(stamps, sort=True)
    columns = []
    for dates, rows, own in zip(series, filled, np.split(codes, ends), strict=False):
        for wrong, problem in ((own < 0, "can't be read as a date"), (pd.Index(own).duplicated(), "is there twice")):
            if wrong.any():
                row = int(rows[wrong.argmax()])
                raise table.fault(row, dates, f"{dates.shown(row)!r} {problem}, so the series can't be lined up.")
        places = np.full(len(distinct), -1)
        places[own] = rows
        lines = np.where(places < 0, 0, table.lines[places])
        columns += [replace(named[column].take(places), lines=lines) for column in series[dates]]
    first = np.unique(codes, return_index=True)[1]
    index = Column.of(written[first].tolist(), "Date", named=False, is_index=True)
    log.left_out |= {column.name: "labels of one series" for column in table.columns if column not in named}
    log.notes.append(
        f"Lined up {len(series):,} series by their own dates, of which there are {len(distinct):,} in all."
    )
    return replace(
        table, columns=[index, *columns], lines=table.lines[np.concatenate(filled)[first]], labels={index: DATES}
    )


def _as_dates(written: np.ndarray, ends: Rows, day_first: bool | None) -> tuple[np.ndarray, pd.DatetimeIndex]:
    """Markets close at different hours. With a row a day in each series, the day is what they share."""
    found = Column.of(written.tolist(), "Date").dates(day_first)
    stamps = found[0] if found else pd.DatetimeIndex([None] * len(written))
    days = stamps.normalize()
    if days.equals(stamps) or not all(pd.Index(own).is_unique for own in np.split(days.to_numpy(), ends)):
        return written, stamps
    written = np.array([re.sub(r"[ T,]+\d\d?:\d\d.*", "", text) for text in written], dtype=object)
    return written, next(iter(Column.of(written.tolist(), "Date").dates(day_first)), days)


def _named(column: Column, dates: Column, siblings: int) -> Column:
    """A lone series with no name of its own takes the one over its dates."""
    is_nameless = siblings == 1 and not column.heads and (not column.named or is_field(column.name))
    if is_nameless and dates.named and not words.DATE.fullmatch(dates.name):
        return replace(column, name=dates.name, named=True)
    if column.heads and dates.heads:
        above = ("" if words.DATE.fullmatch(head) else head for head in dates.heads)
        return replace(column, heads=tuple(own or other for own, other in zip(column.heads, above, strict=True)))
    return column


def _dated_rows(table: Table, dates: Column, columns: list[Column]) -> Rows:
    for column in columns:
        if (stray := dates.is_missing & ~column.is_missing).any():
            raise table.fault(int(stray.argmax()), column, f"the value has no date under {dates.name!r}.")
    return np.flatnonzero(~dates.is_missing)


def widened(table: Table, settings: TableSettings, wanted: Sequence[str] | None, log: Log) -> Table:
    """`wanted` are the names to give the columns, in order, if the table has none."""
    table = rows_of_field(table, settings, log)
    if settings.layout == "long":
        return pivoted(table, settings, log)
    if settings.layout == "side_by_side":
        table = lined_up(table, settings, log)
    columns = amounts(table, settings)
    if settings.field is not None and settings.field_column is None:
        table = _one_field(table, settings, settings.field, log)
    elif columns and all(column.heads for column in columns) and not table.origin.is_typed:
        table = _renamed(table, dict(zip(columns, joined_names(columns), strict=True)))
    if any(column.named for column in table.columns):
        return table
    return _named_by_position(table, settings, wanted, log)


def field_candidates(table: Table, settings: TableSettings) -> list[Column]:
    included = table.named(settings.include)
    return [column for column in amounts(table, settings) if column not in included]


def _one_field(table: Table, settings: TableSettings, given: str, log: Log) -> Table:
    """One column for each institution, under that institution's name."""
    if not (parts := field_parts(field_candidates(table, settings), given, table.origin.is_typed)):
        raise InputError(f"scenarios.field is set, but the columns of {table.source} have no fields.")
    field = find_field(table, [part.field for part in parts.values()], given)
    chosen = {column: part.owner or part.field for column, part in parts.items() if part.field.lower() == field.lower()}
    lacking = sorted({part.owner for part in parts.values() if part.owner} - set(chosen.values()))
    if settings.columns is None and not all(among(owner, settings.exclude) for owner in lacking):
        advice = {"exclude": [*settings.exclude, *lacking]}
        raise InputError(f"{table.source} has no field {field!r} for {format_names(lacking)}.", advice)
    spare = {column: part for column, part in parts.items() if column not in chosen}
    log.left_out |= dict.fromkeys(lacking, f"has no field {field!r}")
    log.left_out |= {
        " ".join(part).strip() if c.heads else c.name: f"another field than {field!r}" for c, part in spare.items()
    }
    others = dict.fromkeys(part.field for part in spare.values())
    log.notes.append(
        f"Took the field {field!r} of each institution" + (f", and not {format_names(others)}." if others else ".")
    )
    return _renamed(replace(table, columns=[column for column in table.columns if column not in spare]), chosen)


def _renamed(table: Table, names: Mapping[Column, str]) -> Table:
    return replace(table, columns=[replace(c, name=names[c], named=True) if names.get(c) else c for c in table.columns])


def _named_by_position(table: Table, settings: TableSettings, wanted: Sequence[str] | None, log: Log) -> Table:
    aside = table.named([*settings.exclude, settings.date_column, settings.weight_column, settings.period_column])
    included = table.named(settings.include)
    columns = [c for c in table.columns if c not in aside and (c not in table.labels or c in included)]
    names: Sequence[str] = default_names(len(columns))
    if wanted is not None or (settings.columns and not set(settings.columns) <= set(names)):
        names = wanted or settings.columns or ()
    if len(names) != len(columns):
        raise InputError(f"{table.source} has {len(columns)} unnamed columns for {len(names)} institutions.")
    log.notes.append(f"There is no header, so the columns are {format_names(names, most=3)}, in order.")
    return _renamed(table, dict(zip(columns, names, strict=True)))
