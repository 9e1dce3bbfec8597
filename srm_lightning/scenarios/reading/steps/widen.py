"""To a row a scenario and a column an institution, each under its final name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.table import Table, among
from srm_lightning.scenarios.reading.profile.fields import field_parts, joined_names
from srm_lightning.scenarios.reading.profile.labels import amounts
from srm_lightning.scenarios.reading.steps.log import Log
from srm_lightning.scenarios.reading.steps.long_form import find_field, pivoted, rows_of_field
from srm_lightning.scenarios.reading.steps.side_by_side import lined_up
from srm_lightning.scenarios.table import default_names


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
        raise InputError(f"{table.source} has no field {field!r} for {listed(lacking)}.", advice)
    spare = {column: part for column, part in parts.items() if column not in chosen}
    log.left_out |= dict.fromkeys(lacking, f"has no field {field!r}")
    log.left_out |= {
        " ".join(part).strip() if c.heads else c.name: f"another field than {field!r}" for c, part in spare.items()
    }
    others = dict.fromkeys(part.field for part in spare.values())
    log.notes.append(
        f"Took the field {field!r} of each institution" + (f", and not {listed(others)}." if others else ".")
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
    log.notes.append(f"There is no header, so the columns are {listed(names, most=3)}, in order.")
    return _renamed(table, dict(zip(columns, names, strict=True)))
