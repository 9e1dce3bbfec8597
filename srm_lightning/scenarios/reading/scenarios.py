"""A file or a table in memory, read into `Scenarios` as the settings say."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.cells import Column, RawTable, as_text
from srm_lightning.scenarios.reading.dates import readings
from srm_lightning.scenarios.reading.formats import from_file, from_memory
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.layout import ScenarioLayout
from srm_lightning.scenarios.reading.numbers import currencies, decimal_mark, parse_numbers
from srm_lightning.scenarios.reading.plausibility import doubts, label_doubts, weight_doubts
from srm_lightning.scenarios.reading.prices import oldest_first, to_returns
from srm_lightning.scenarios.reading.roles import DATE_NAME, assign_roles
from srm_lightning.scenarios.table import Array, Scenarios, draws_of, per_institution

_WORDS = {"pnl": "P&L", "losses": "losses", "returns": "returns", "prices": "prices"}
_OFFSET = r"[-+]\d\d:\d\d"


def read_scenarios(
    settings: TableSettings,
    data: Any = None,
    wanted: Sequence[str] | None = None,
    members: InstitutionTable | None = None,
) -> Scenarios:
    """`data` if given, or else the file at `settings.path`. `wanted` names the institutions to pick.

    `members` holds the exposures, if the settings give a column's name for them.

    >>> read_scenarios(TableSettings(values="prices", exposures=10), {"A": [4, 5, 2.5]}).pnl.tolist()
    [[2.5], [-5.0]]
    """
    layout = ScenarioLayout(settings.header)
    table = from_file(Path(settings.path or ""), settings, layout) if data is None else from_memory(data)
    institutions, label_columns, weight = assign_roles(table, settings, wanted)
    names = tuple(column.name for column in institutions)
    columns = institutions + ([] if weight is None else [weight])
    mark = settings.decimal or decimal_mark(table, columns)
    if len(signs := currencies(institutions)) > 1:
        table.warnings.append(f"The table mixes the currencies {listed(signs)}. No amount was converted.")
    date_column, dates = _dates(label_columns, settings.day_first)
    prices = settings.values == "prices"
    order = oldest_first(table, date_column, dates, label_columns) if prices else np.arange(len(table.lines))
    rows = order[1:] if prices else order
    values = np.empty((len(rows), len(columns)))
    for position, column in enumerate(columns):
        cells = parse_numbers(table, column, mark)
        _check_cells(table, column, cells, rows if column is weight else order, settings.missing, column is weight)
        is_price = prices and column is not weight
        values[:, position] = to_returns(table, column, cells, order, settings.missing) if is_price else cells[rows]
    kept = _fill_blanks(table, values, columns, settings.missing)
    if weight is not None:
        if unlikely := int((kept & (values[:, -1] == 0)).sum()):
            table.notes.append(f"Left out {unlikely:,} rows of weight 0.")
        kept &= values[:, -1] > 0
    if not kept.any():
        raise InputError(f"{table.source} has no scenario left. {' '.join(table.notes)}".strip())
    if not kept.all():
        values, rows = values[kept], rows[kept]
    pnl, weights = (
        np.ascontiguousarray(values[:, : len(names)]),
        None if weight is None else values[:, -1].copy(),
    )
    table.warnings += doubts(pnl, names, settings.values)
    table.warnings += label_doubts(table, label_columns, len(names), rows)
    if weights is not None:
        weight_doubts(table, float(draws_of(weights).sum()), len(weights))
    pnl *= _money(table, settings, names, members)
    labels = _labels(date_column or next(iter(label_columns), None), dates)
    whose = f"{len(names):,} institutions" if len(names) > 1 else "1 institution"
    read = f"Read {len(pnl):,} scenarios of {whose}, given as {_WORDS[settings.values]}."
    return Scenarios(
        pnl,
        names,
        weights,
        None if labels is None else labels[rows],
        (read, *table.notes),
        tuple(table.warnings),
    )


def _dates(labels: list[Column], day_first: bool | None) -> tuple[Column | None, list[pd.DatetimeIndex]]:
    """The column that dates the rows, with its readings. One that is called a date counts even with none."""
    for column in labels:
        if (found := readings(column, day_first)) and 2 * np.count_nonzero(found[0].isna()) <= len(found[0]):
            return column, found
    return next((column for column in labels if DATE_NAME.fullmatch(column.name)), None), []


def _labels(column: Column | None, dates: list[pd.DatetimeIndex]) -> Any:
    if column is not None and column.matches(rf".*:\d\d{_OFFSET}").all():  # keep the local day and time
        return np.array([re.sub(rf"([ T]00:00:00)?{_OFFSET}$", "", text) for text in column.strings()], dtype=object)
    if len(dates) == 1 and not dates[0].hasnans:
        return np.array([as_text(date) for date in dates[0].to_pydatetime()], dtype=object)
    return None if column is None else column.strings()


def _check_cells(table: RawTable, column: Column, cells: Array, rows: Any, missing: str, is_weight: bool) -> None:
    blank = np.isnan(cells[rows])
    if blank.all() and len(rows):
        raise InputError(
            f"{table.source}: column {column.name!r} holds no numbers. If it has formulas, recalculate and save "
            "the workbook; if it is no institution, leave it out with scenarios.exclude."
        )
    if missing == "error" and blank.any():
        row = int(rows[blank.argmax()])
        shown = f" ({column.shown(row)!r})" if column.shown(row) else ""
        raise table.fault(
            row, column, f"the value is missing{shown}. Fill it in, or set scenarios.missing to drop or zero."
        )
    if is_weight and (cells < 0).any():
        row = int((cells < 0).argmax())
        raise table.fault(row, column, f"the weight {column.shown(row)} is negative. Is scenarios.weight_column right?")


def _fill_blanks(table: RawTable, values: Array, columns: list[Column], missing: str) -> Any:
    """Set the blanks to zero, and return which rows to keep."""
    blank = np.isnan(values)
    kept = ~blank.any(1) if missing == "drop" else np.ones(len(values), dtype=bool)
    if blank.any():
        where = listed(columns[n].name for n in np.flatnonzero(blank.any(0)))
        done = f"Dropped {(~kept).sum():,} rows for" if missing == "drop" else f"Took 0 for {blank.sum():,}"
        table.notes.append(f"{done} missing values in {where}.")
        values[blank] = 0
    return kept


def _money(
    table: RawTable, settings: TableSettings, names: Sequence[str], members: InstitutionTable | None
) -> Array | float:
    """What turns the table's values into P&L."""
    if settings.values in ("pnl", "losses"):
        if settings.exposures is not None:
            raise InputError("scenarios.exposures needs scenarios.values to be returns or prices.")
        return -1.0 if settings.values == "losses" else 1.0
    if settings.exposures is None:
        table.notes.append("With no scenarios.exposures, each institution holds 1 unit of money.")
        return 1.0
    if isinstance(settings.exposures, str):
        assert members is not None
        return np.array(list(members.numbers("scenarios.exposures", names).values()))
    return per_institution(settings.exposures, names, "scenarios.exposures")
