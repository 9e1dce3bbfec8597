"""Which columns are institutions, and which only say what row it is."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed, suggest
from srm_lightning.scenarios.reading.cells import Column, RawTable, tidy
from srm_lightning.scenarios.reading.dates import readings, written_dates
from srm_lightning.scenarios.reading.numbers import MISSING, holds_number
from srm_lightning.scenarios.table import default_names

DATE_NAME = re.compile(r"(?i)(.*[ _])?(dates?|datum|datetime|timestamp|fecha)([ _].*)?")
_LABEL_NAME = re.compile(
    r"(?i)(scenario|simulation|row|year|month|quarter|period|unnamed: \d+)s?[ _]?(id|no\.?|number|#)?"
)
_COUNTER_NAME = re.compile(r"(?i)id|index|idx|no\.?|nr\.?|#|n|t|i|obs|sim|path|trial|day|week|time|step")


class Roles(NamedTuple):
    institutions: list[Column]
    labels: list[Column]
    weight: Column | None


def assign_roles(table: RawTable, settings: TableSettings, wanted: Sequence[str] | None) -> Roles:
    """With `wanted`, those are the institutions, and any other column of numbers is left out."""
    has_header = any(column.named for column in table.columns)
    columns = table.columns if has_header else _name_by_position(table, wanted)
    counts = Counter(column.name for column in columns if not column.is_index)
    by_name = {column.name: column for column in sorted(columns, key=lambda column: not column.is_index)}

    def find(name: str, key: str) -> Column:
        if tidy(name) not in by_name:
            raise InputError(f"{key}: {table.source} has no column {name!r}. {suggest(name, by_name)}")
        return by_name[tidy(name)]

    excluded = {find(name, "scenarios.exclude").name for name in settings.exclude}
    weight = None if settings.weight_column is None else find(settings.weight_column, "scenarios.weight_column")
    chosen = [find(name, "The run has an institution that is missing here") for name in wanted or ()]
    if repeated := [name for name, count in counts.items() if count > 1 and name not in excluded]:
        raise InputError(f"{table.source} has more than one column called {listed(repeated)}. Rename them.")
    roles = Roles(chosen, [], weight)
    for column in columns:
        if column.name in excluded or column is weight or column in chosen:
            continue
        if _is_label(table, column, column is columns[0]):
            roles.labels.append(column)
        elif wanted is not None:
            excluded.add(column.name)
        elif has_header and not column.named:
            raise InputError(
                f"{table.source}: {column.name} holds numbers but has no name. Name it, or leave it out with "
                f"scenarios.exclude: [{column.name}]."
            )
        else:
            roles.institutions.append(column)
    if not roles.institutions:
        raise InputError(f"{table.source} has no column of numbers left to take for an institution.")
    if labels := [column.name for column in roles.labels if not column.is_index]:
        table.notes.append(f"Took {listed(labels)} for dates or labels.")
    if excluded:
        table.notes.append(f"Left out {listed(sorted(excluded))}.")
    return roles


def _name_by_position(table: RawTable, wanted: Sequence[str] | None) -> list[Column]:
    values = [
        column
        for column in table.columns
        if not _is_label(replace(table, warnings=[]), column, column is table.columns[0])
    ]
    names = default_names(len(values)) if wanted is None else wanted
    if len(names) != len(values):
        raise InputError(f"{table.source} has {len(values)} unnamed columns for {len(names)} institutions.")
    table.notes.append(f"There is no header, so the columns are {listed(names, most=3)}, in order.")
    renamed = {column: replace(column, name=name, named=True) for column, name in zip(values, names, strict=True)}
    return [renamed.get(column, column) for column in table.columns]


def _is_label(table: RawTable, column: Column, first: bool) -> bool:
    if column.is_index or DATE_NAME.fullmatch(column.name):
        return True
    number, filled = holds_number(column), ~column.matches(MISSING)
    if not filled.any():
        return not column.named
    if number.sum() == filled.sum():
        return _counts_rows(table, column, first)
    if 2 * written_dates(column).sum() > filled.sum() or _LABEL_NAME.fullmatch(column.name):
        return True
    # Anything with a claim to be numbers is kept, so that its bad cell is named and nothing vanishes.
    if first and not column.matches(r"\W*\d+[.,]\d+\s*\pL*\W*").any():
        return bool(2 * number.sum() < filled.sum())
    return not (number | column.matches(r"\W*\d[\d.,' ]*\s*\pL{0,3}\W*|[-+]?inf(?:inity)?")).any()


def _counts_rows(table: RawTable, column: Column, first: bool) -> bool:
    """Whether a column of numbers is row numbers, or dates written as numbers."""
    values = column.numbers
    if column.text is not None:
        if not (column.matches(r"\d+(?:\.0*)?") | ~np.isnan(values)).all():
            return False
        values = pd.to_numeric(pd.Series(column.strings())).to_numpy(np.float64)
    if not ((values >= 0) & (values == values.round())).all():
        return False
    steps = np.diff(values)
    ordered, consecutive = (steps > 0).all() or (steps < 0).all(), (np.abs(steps) == 1).all()
    blank_corner = first and not column.named and any(other.named for other in table.columns)
    if (
        blank_corner
        or _LABEL_NAME.fullmatch(column.name)
        or (_COUNTER_NAME.fullmatch(column.name) and (ordered or first))
    ):
        return True
    if len(values) > 2 and values.min() > 19e6 and len(set(values)) > 1 and readings(column, None):
        return True
    others_fractional = not table.typed and any(
        c.matches(r".*\d[.,]\d.*").any() or (c.numbers % 1 > 0).any() for c in table.columns
    )
    least = 3 if first and consecutive and others_fractional else 10 if consecutive else 15 if first else np.inf
    if not ordered or len(values) < least:
        return False
    if column.named:
        table.warnings.append(f"Column {column.name!r} only counts up or down, so it was taken for row numbers.")
    return True
