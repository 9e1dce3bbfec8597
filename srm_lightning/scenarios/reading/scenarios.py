"""A file or a table in memory, read into `Scenarios` as the settings say."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.aligning import align_dates
from srm_lightning.scenarios.reading.cells import Column, RawTable, as_text, split_cells
from srm_lightning.scenarios.reading.date_parts import PART, join_date_parts
from srm_lightning.scenarios.reading.dates import DATE_NAME, readings
from srm_lightning.scenarios.reading.events import PERIOD_NAME, add_up_periods, refuse_uncounted
from srm_lightning.scenarios.reading.fields import choose_field
from srm_lightning.scenarios.reading.formats import from_file, from_memory
from srm_lightning.scenarios.reading.gaps import KEEP, advice_on_gaps, blank_numbers, without_words
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.layout import ScenarioLayout
from srm_lightning.scenarios.reading.long_form import pivot_long
from srm_lightning.scenarios.reading.numbers import currencies, decimal_mark, parse_numbers
from srm_lightning.scenarios.reading.odd_rows import odd_row_doubts, refuse_odd_rows, skip_rows
from srm_lightning.scenarios.reading.plausibility import doubts, label_doubts, refuse_levels, weight_doubts
from srm_lightning.scenarios.reading.prices import oldest_first, to_returns
from srm_lightning.scenarios.reading.returns import as_fractions
from srm_lightning.scenarios.reading.roles import Roles, amounts, assign_roles, mark_labels
from srm_lightning.scenarios.reading.units import strip_units
from srm_lightning.scenarios.table import Array, Scenarios, draws_of, per_institution

_OFFSET = r"[-+]\d\d:\d\d"


class Reading(NamedTuple):
    """The scenarios, and how they were found: each institution's count of `gaps`, and the first and last `dates`."""

    scenarios: Scenarios
    table: RawTable
    roles: Roles
    gaps: dict[str, int]
    dates: tuple[str, str] | None


def read_scenarios(
    settings: TableSettings,
    data: Any = None,
    wanted: Sequence[str] | None = None,
    members: InstitutionTable | None = None,
    *,
    keep_gaps: bool = False,
) -> Scenarios:
    """`data` if given, or else the file at `settings.path`. `wanted` names the institutions to pick.

    `members` holds the exposures, if the settings give a column's name for them. With `keep_gaps`, a gap that
    `missing: error` would refuse comes back as NaN.

    >>> read_scenarios(TableSettings(values="prices", exposures=10), {"A": [4, 5, 2.5]}).pnl.tolist()
    [[2.5], [-5.0]]
    """
    if data is not None and wanted is not None:  # P&L for a policy, which answers row by row whatever it is given
        settings = settings.model_copy(update={"layout": "wide", "check_values": False, "skip_rows": []})
    return read_table(keeping_gaps(settings) if keep_gaps else settings, data, wanted, members).scenarios


def keeping_gaps(settings: TableSettings) -> TableSettings:
    """Settings under which a gap that would be refused is NaN."""
    return settings.model_copy(update={"missing": KEEP}) if settings.missing == "error" else settings


@np.errstate(invalid="ignore")  # roles are judged before an infinite cell is refused
def read_table(
    settings: TableSettings,
    data: Any = None,
    wanted: Sequence[str] | None = None,
    members: InstitutionTable | None = None,
) -> Reading:
    """As `read_scenarios`, with what was learnt on the way."""
    table = _wide_table(settings, data)
    roles = assign_roles(table, settings, wanted)
    names = tuple(column.name for column in roles.institutions)
    given = None if settings.date_column is None else table.find(settings.date_column, "scenarios.date_column")
    date_column, dates = _dates(roles.labels if given is None else [given], settings.day_first)
    cells = _numbers(table, roles, dates, settings, trusted=data is not None or wanted is not None)
    gaps = dict(zip(names, np.isnan(cells).sum(0).tolist(), strict=False))
    prices = settings.values == "prices"
    order = (
        oldest_first(table, date_column, dates, roles.labels, settings.order) if prices else np.arange(len(table.lines))
    )
    pnl, weights, rows = _scenario_rows(table, roles, cells, order, settings)
    labels = _labels(date_column or given or next(iter(roles.labels), None), dates)
    labels, days = None if labels is None else labels[rows], _days(table, date_column, dates, rows)
    if settings.period_column is not None:
        pnl, labels = add_up_periods(table, pnl, rows, settings)
        periods = Column(settings.period_column, *split_cells(labels.tolist()))
        days = _days(table, periods, readings(periods, settings.day_first), np.arange(len(pnl)))
    else:
        if wanted is None:
            refuse_uncounted(table, roles.labels, pnl, settings)
            if days is not None and data is None:
                refuse_levels(table, pnl, settings)
        labelling = [column for column in roles.labels if column.label != PART]
        table.warnings += odd_row_doubts(table, labelling, rows)
        table.warnings += label_doubts(table, labelling, len(names))
    table.warnings += doubts(np.nan_to_num(pnl) if settings.missing == KEEP else pnl, names, settings.values)
    if weights is not None:
        weight_doubts(table, float(draws_of(weights).sum()), len(weights))
    pnl *= _money(table, settings, names, members)
    whose = f"{len(names):,} institutions" if len(names) > 1 else "1 institution"
    form = "P&L" if settings.values == "pnl" else settings.values.replace("_", " ")
    notes = (f"Read {len(pnl):,} scenarios of {whose}, given as {form}.", *table.notes)
    span = (as_text(dates[0].min()), as_text(dates[0].max())) if len(dates) == 1 else None
    if days is not None and date_column is not None and date_column.head().matches(f".*{_OFFSET}").all():
        span = (as_text(pd.Timestamp(days.min())), as_text(pd.Timestamp(days.max())))  # in local time
    if date_column is not None and len(dates) > 1:  # day and month can't be told apart, so they are shown as written
        span = (date_column.shown(0), date_column.shown(len(table.lines) - 1))
    scenarios = Scenarios(pnl, names, weights, labels, notes, tuple(table.warnings), days, settings.missing == KEEP)
    return Reading(scenarios, table, roles, gaps, span)


def _wide_table(settings: TableSettings, data: Any) -> RawTable:
    """The cells, with a row for each scenario and one column for each institution."""
    layout = ScenarioLayout(settings)
    if data is not None and settings.member is not None:
        raise InputError("scenarios.member is set, but the table is in memory.")
    table = from_file(Path(settings.path or ""), settings, layout) if data is None else from_memory(data, layout=layout)
    if table.typed and settings.skip_rows:
        skip_rows(table, settings.skip_rows)
    join_date_parts(table, settings)
    mark_labels(table, settings)
    refuse_odd_rows(table, settings)
    if not pivot_long(table, settings):
        align_dates(table, settings)
        choose_field(table, amounts(table, settings), settings)
    return table


def _numbers(
    table: RawTable, roles: Roles, dates: list[pd.DatetimeIndex], settings: TableSettings, trusted: bool
) -> Array:
    """The institutions' cells and then any weights, with NaN for a gap. Returns are simple fractions."""
    if len(signs := currencies(roles.institutions)) > 1:
        table.warnings.append(f"The table mixes the currencies {listed(signs)}. No amount was converted.")
    institutions, factors = strip_units(table, without_words(table, roles.institutions, settings), settings)
    columns = institutions + ([] if roles.weight is None else [roles.weight])
    mark = settings.decimal or decimal_mark(table, columns)
    # Amounts of money stay as they are until every check has passed, so they need no copy.
    if table.matrix is not None and settings.values in ("pnl", "losses") and table.is_matrix(columns):
        cells = table.matrix
    else:
        cells = np.empty((len(table.lines), len(columns)))
        for position, column in enumerate(columns):
            cells[:, position] = parse_numbers(table, column, mark)
    own = cells[:, : len(institutions)]
    blank_numbers(table, institutions, own, settings)
    for position, factor in enumerate(factors):
        if np.any(factor != 1):
            own[:, position] *= factor
    if settings.values.endswith("returns"):
        as_fractions(table, institutions, own, dates, settings, trusted)
    return cells


def _scenario_rows(
    table: RawTable, roles: Roles, cells: Array, order: Any, settings: TableSettings
) -> tuple[Array, Array | None, Any]:
    """The values and the weights with no blank left, and the rows of the table that they come from."""
    weight, prices = roles.weight, settings.values == "prices"
    columns = roles.institutions + ([] if weight is None else [weight])
    rows = order[1:] if prices else order
    values = cells[rows] if prices else cells
    blanks = np.isnan(cells).sum(0)
    for position, column in enumerate(columns):
        if blanks[position] or column is weight:
            _check_cells(
                table, column, cells[:, position], rows if column is weight else order, settings, column is weight
            )
        if prices and column is not weight:
            values[:, position] = to_returns(table, column, cells[:, position], order, settings.missing)
    kept = _fill_blanks(table, values, columns, settings.missing)
    if weight is not None:
        if unlikely := int((kept & (values[:, -1] == 0)).sum()):
            table.notes.append(f"Left out {unlikely:,} rows of weight 0.")
        kept &= values[:, -1] > 0
    if not kept.any():
        raise InputError(f"{table.source} has no scenario left. {' '.join(table.notes)}".strip())
    if not kept.all():
        values, rows = values[kept], rows[kept]
    pnl = np.ascontiguousarray(values[:, : len(roles.institutions)])
    return pnl, None if weight is None else values[:, -1].copy(), rows


def _dates(labels: list[Column], day_first: bool | None) -> tuple[Column | None, list[pd.DatetimeIndex]]:
    """The column that dates the rows, with its readings. One that is called a date counts even with none."""
    for column in sorted(labels, key=lambda column: bool(PERIOD_NAME.fullmatch(column.name))):  # a year says least
        if (found := readings(column, day_first)) and 2 * np.count_nonzero(found[0].isna()) <= len(found[0]):
            return column, found
    return next((column for column in labels if DATE_NAME.fullmatch(column.name)), None), []


def _days(table: RawTable, column: Column | None, dates: list[pd.DatetimeIndex], rows: Any) -> Any:
    """The dates of these rows, in local time, or None unless each has exactly one."""
    if column is None or not dates or dates[0][rows].hasnans:
        return None
    if len(dates) > 1 and not dates[0].equals(dates[1]):
        table.notes.append(f"{column.name!r} could have the day or the month first; scenarios.day_first says which.")
        return None
    if column.matches(rf"\d{{4}}-.*:\d\d{_OFFSET}").all():
        local = pd.to_datetime(_labels(column, dates)[rows], format="mixed")
        if local.nunique() >= dates[0][rows].nunique():
            return local.to_numpy()
        table.notes.append("The clocks go back among these rows, so their times are taken in UTC.")
    return dates[0].to_numpy()[rows]


def _labels(column: Column | None, dates: list[pd.DatetimeIndex]) -> Any:
    if column is not None and column.matches(rf".*:\d\d{_OFFSET}").all():  # keep the local day and time
        return np.array([re.sub(rf"([ T]00:00:00)?{_OFFSET}$", "", text) for text in column.strings()], dtype=object)
    if len(dates) == 1 and not dates[0].hasnans:
        return np.array([as_text(date) for date in dates[0].to_pydatetime()], dtype=object)
    return None if column is None else column.strings()


def _check_cells(
    table: RawTable, column: Column, cells: Array, rows: Any, settings: TableSettings, is_weight: bool
) -> None:
    blank = np.isnan(cells[rows])
    if blank.all() and len(rows):
        raise InputError(
            f"{table.source}: column {column.name!r} holds no numbers. If it has formulas, recalculate and save "
            "the workbook; if it is no institution, leave it out with scenarios.exclude.",
            *([] if is_weight else [{"exclude": [*settings.exclude, column.name]}]),
        )
    if blank.any() and (settings.missing == "error" or (is_weight and settings.missing == KEEP)):
        row = int(rows[blank.argmax()])
        shown = f" ({column.shown(row)!r})" if column.shown(row) else ""
        raise table.fault(
            row,
            column,
            f"the value is missing{shown}. Fill it in, or set scenarios.missing to drop or zero.",
            *advice_on_gaps(settings),
        )
    if is_weight and (cells < 0).any():
        row = int((cells < 0).argmax())
        raise table.fault(row, column, f"the weight {column.shown(row)} is negative. Is scenarios.weight_column right?")


def _fill_blanks(table: RawTable, values: Array, columns: list[Column], missing: str) -> Any:
    """Set the blanks to zero, and return which rows to keep."""
    blank = np.isnan(values)
    kept = ~blank.any(1) if missing == "drop" else np.ones(len(values), dtype=bool)
    if blank.any() and missing != KEEP:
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
