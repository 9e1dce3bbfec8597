"""Carrying out a plan."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells.column import Column, Rows
from srm_lightning.scenarios.reading.cells.table import Sheet, Table, among
from srm_lightning.scenarios.reading.files.frames import Frame
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.plan import Log, Plan
from srm_lightning.scenarios.reading.profile.labels import amounts, profiled
from srm_lightning.scenarios.reading.rules import COLUMN_RULES, SHAPE_RULES, SHEET_RULES
from srm_lightning.scenarios.reading.rules.shape import PREVIEW_ROWS
from srm_lightning.scenarios.reading.steps.amounts import parsed
from srm_lightning.scenarios.reading.steps.dating import Dating, oldest_first
from srm_lightning.scenarios.reading.steps.frame import chosen_rows, framed
from srm_lightning.scenarios.reading.steps.pnl import KEEP, by_period, kept_rows, refuse_gaps, to_returns, weights_of
from srm_lightning.scenarios.reading.steps.reshape import widened
from srm_lightning.scenarios.table import Array, ScenarioTable, per_institution


class Reading(NamedTuple):
    """The `scenarios`, and how they came from the wide `table`. `gaps` counts each institution's."""

    scenarios: ScenarioTable
    plan: Plan
    log: Log
    table: Table
    gaps: dict[str, int]


@np.errstate(invalid="ignore")  # rules see an infinite cell before it is refused
def carry_out(
    source: Sheet | Frame, plan: Plan, log: Log, wanted: Sequence[str] | None, members: InstitutionTable | None
) -> Reading:
    """The scenarios that the plan describes.

    Columns can't be judged until the header is known, nor institutions until the table is wide. So the plan is
    completed in three parts, each from a view that its rules can't change. A complete plan needs no rule.
    """
    if isinstance(source, Sheet):
        plan.consult(SHEET_RULES, chosen_rows(source, plan.settings, Log()))
    elif not source.origin.is_array:
        plan.consult(SHEET_RULES, source.as_sheet(PREVIEW_ROWS))
    table = profiled(framed(source, plan.settings, log), plan.settings)
    plan.consult(SHAPE_RULES, table)
    table = widened(table, plan.settings, wanted, log)
    _check_names(table, plan.settings, wanted, log)
    plan.consult(COLUMN_RULES, table)

    settings = plan.settings
    columns = [table.find(name, "scenarios.columns") for name in settings.columns or ()]
    _note_the_others(table, columns, settings, log)
    values = parsed(table, columns, settings, log)
    names = tuple(column.name for column in columns)
    gaps = _counted_gaps(table, columns, values, settings)
    rows, dating = np.arange(len(table)), Dating.of_table(table, settings)
    if settings.values == "prices":
        rows, dating = oldest_first(table, dating, settings.order, log)
        returns = [to_returns(table, c, values[:, at], rows, settings.missing, log) for at, c in enumerate(columns)]
        values, rows = np.column_stack(returns), rows[1:]
    values, weights, rows = _scenario_rows(table, values, rows, names, settings, log)
    if settings.period_column is not None and settings.periods is not None:
        period = table.find(settings.period_column, "scenarios.period_column")
        values, labels = by_period(table, period, settings.periods, values, rows, log)
        rows, dating = np.arange(len(values)), Dating.of(labels, settings.day_first)
        row_labels: Any = labels.strings
    else:
        row_labels = None if dating.column is None else dating.labels()[rows]
    dates = dating.dates(rows, log)
    values *= money_held(settings, names, members, log)

    whose = f"{len(names):,} institutions" if len(names) > 1 else "1 institution"
    form = "P&L" if settings.values == "pnl" else settings.values.replace("_", " ")
    notes = (f"Read {len(values):,} scenarios of {whose}, given as {form}.", *log.notes)
    warnings = tuple(dict.fromkeys([*log.warnings, *plan.warnings]))
    scenarios = ScenarioTable(values, names, weights, row_labels, notes, warnings, dates, settings.missing == KEEP)
    return Reading(scenarios, plan, log, table, gaps)


def _check_names(table: Table, settings: TableSettings, wanted: Sequence[str] | None, log: Log) -> None:
    """Every name in the settings must be that of a column, and no two institutions may share one."""
    excluded = [name for name in settings.exclude if not any(among(gone, [name]) for gone in log.left_out)]
    for key, names in (("exclude", excluded), ("include", settings.include)):
        for name in names:
            table.find(name, f"scenarios.{key}")
    if settings.weight_column is not None:
        table.find(settings.weight_column, "scenarios.weight_column")
    for name in settings.columns or ():
        table.find(name, "The run needs a column that is missing here" if wanted else "scenarios.columns")
    chosen = table.named(settings.columns) if settings.columns else amounts(table, settings)
    counts = Counter(column.name for column in chosen if column not in table.labels)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"{table.source} has more than one column called {format_names(repeated)}. Rename them.")


def _note_the_others(table: Table, columns: list[Column], settings: TableSettings, log: Log) -> None:
    used = {*columns, *table.named([settings.weight_column])}
    others = [column for column in table.columns if column not in used and not column.is_index]
    excluded, dating = table.named(settings.exclude), table.named([settings.date_column, settings.period_column])
    labels = [column for column in others if column not in excluded and (column in table.labels or column in dating)]
    spare = {
        c.name: "scenarios.exclude" if c in excluded else "not in scenarios.columns" for c in others if c not in labels
    }
    log.left_out |= spare
    log.notes += [f"Took {format_names(column.name for column in labels)} for dates or labels."] if labels else []
    log.notes += [f"Left out {format_names(sorted(spare), most=100)}."] if spare else []


def _counted_gaps(table: Table, columns: list[Column], values: Array, settings: TableSettings) -> dict[str, int]:
    """Each institution's gaps. Those that the settings don't allow are refused, as is an infinite value."""
    is_finite = np.isfinite(values)
    counts = dict.fromkeys((column.name for column in columns), 0)
    for at in [] if is_finite.all() else np.flatnonzero(~is_finite.all(0)):
        column, is_blank = columns[at], np.isnan(values[:, at])
        if (is_infinite := ~is_finite[:, at] & ~is_blank).any():
            row = int(is_infinite.argmax())
            raise table.fault(row, column, f"{column.shown(row)!r} gives no finite number.")
        refuse_gaps(table, column, is_blank, settings)
        counts[column.name] = int(is_blank.sum())
    return counts


def _scenario_rows(
    table: Table, values: Array, rows: Rows, names: Sequence[str], settings: TableSettings, log: Log
) -> tuple[Array, Array | None, Rows]:
    """The values and the weights with no blank left, and the rows of the table that they come from."""
    weights = None
    if settings.weight_column is not None:
        weights = weights_of(table, table.find(settings.weight_column, "scenarios.weight_column"), rows, settings)
    kept = kept_rows(values, weights, names, settings.missing, log)
    if not kept.any():
        raise InputError(f"{table.source} has no scenario left. {' '.join(log.notes)}".strip())
    if kept.all():
        return values, weights, rows
    return values[kept], None if weights is None else weights[kept], rows[kept]


def money_held(
    settings: TableSettings, names: Sequence[str], members: InstitutionTable | None, log: Log
) -> Array | float:
    """What turns the table's values into P&L."""
    if settings.values in ("pnl", "losses"):
        if settings.exposures is not None:
            raise InputError("scenarios.exposures needs scenarios.values to be returns or prices.")
        return -1.0 if settings.values == "losses" else 1.0
    if settings.exposures is None:
        log.notes.append("With no scenarios.exposures, each institution holds 1 unit of money.")
        return 1.0
    if isinstance(settings.exposures, str):
        assert members is not None
        return np.array(list(members.numbers("scenarios.exposures", names).values()))
    return per_institution(settings.exposures, names, "scenarios.exposures")
