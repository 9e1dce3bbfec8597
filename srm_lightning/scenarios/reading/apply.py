"""Carry out a plan: call the steps that turn the cells of a source into scenarios."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells.column import Column, Indices
from srm_lightning.scenarios.reading.cells.table import Sheet, Table, is_name_in
from srm_lightning.scenarios.reading.files.frames import Frame
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.plan import Plan, ReadingLog
from srm_lightning.scenarios.reading.profile.labels import find_amount_columns, profile_table
from srm_lightning.scenarios.reading.rules import COLUMN_RULES, SHAPE_RULES, SHEET_RULES
from srm_lightning.scenarios.reading.rules.shape import PREVIEW_ROWS
from srm_lightning.scenarios.reading.steps.amounts import parse_amounts
from srm_lightning.scenarios.reading.steps.dating import RowDates, order_oldest_first
from srm_lightning.scenarios.reading.steps.frame import build_table, select_table_rows
from srm_lightning.scenarios.reading.steps.pnl import (
    KEEP_GAPS,
    check_values,
    clean_block,
    compute_returns,
    note_whole_number_weights,
    read_weights,
    sum_by_period,
)
from srm_lightning.scenarios.reading.steps.reshape import reshape_to_wide
from srm_lightning.scenarios.table import Array, ScenarioTable, parse_per_institution


class Reading(NamedTuple):
    """The scenarios that were read, and a record of how they were read.

    Attributes:
        scenarios: The scenarios.
        plan: The completed plan.
        log: The notes and warnings of the steps.
        table: The cells, with one column per institution and any other columns that the source has.
        gaps: The number of gaps in each institution's column, by name.
    """

    scenarios: ScenarioTable
    plan: Plan
    log: ReadingLog
    table: Table
    gaps: dict[str, int]


@np.errstate(invalid="ignore")  # The rules see an infinite cell before it is refused.
def find_wide_table(source: Sheet | Frame, plan: Plan, log: ReadingLog, wanted: Sequence[str] | None) -> Table:
    """Add the decisions about a table's layout to the plan, and return it with one column per institution.

    Columns can't be judged until the header is known, and institutions can't be judged until the table is wide. So the
    rules run in three groups, each on a view that it can't change. `carry_out_plan` runs the third.

    Args:
        source: The cells of a file or of a table in memory.
        plan: The settings so far. The rules' decisions are added to it.
        log: Receives the notes and warnings.
        wanted: The institutions of an existing run, if the table is read for one.

    Raises:
        InputError: If the layout is faulty or ambiguous, or a column that the settings name is missing.
    """
    if isinstance(source, Sheet):
        plan.apply_rules(SHEET_RULES, select_table_rows(source, plan.settings, ReadingLog()))
    elif not source.origin.is_array:
        plan.apply_rules(SHEET_RULES, source.as_sheet(PREVIEW_ROWS))

    table = profile_table(build_table(source, plan.settings, log), plan.settings)
    plan.apply_rules(SHAPE_RULES, table)

    table = reshape_to_wide(table, plan.settings, wanted, log)
    _check_names(table, plan.settings, wanted, log)
    return table


@np.errstate(invalid="ignore")
def carry_out_plan(table: Table, plan: Plan, log: ReadingLog, members: InstitutionTable | None) -> Reading:
    """Complete a plan, and read the scenarios that it describes.

    Args:
        table: The table that `find_wide_table` returned.
        plan: The settings so far. The rules' decisions are added to it.
        log: Receives the notes and warnings.
        members: The institution table, if the exposures come from it.

    Raises:
        InputError: If the table is faulty or ambiguous, or does not fit the settings.
    """
    plan.apply_rules(COLUMN_RULES, table)
    settings = plan.settings
    columns = [table.find(name, "scenarios.columns") for name in settings.columns or ()]
    names = tuple(column.name for column in columns)
    _note_unused_columns(table, columns, settings, log)

    values = parse_amounts(table, columns, settings, log)
    is_start_of_stream = bool(table.origin.total_row_count)
    gap_counts = check_values(table, columns, values, settings, allow_empty_columns=is_start_of_stream)

    # From here on, `rows` holds the table's row for each row of `values`.
    rows = np.arange(len(table))
    row_dates = RowDates.from_table(table, settings)
    if settings.values == "prices":
        rows, row_dates = order_oldest_first(table, row_dates, settings.order, log)
        returns = [
            compute_returns(table, column, values[:, index], rows, settings.missing, log)
            for index, column in enumerate(columns)
        ]
        values = np.column_stack(returns)
        rows = rows[1:]
    values, weights, rows = _select_scenarios(table, values, rows, names, settings, log)

    row_labels: Any = None
    if settings.period_column is not None and settings.periods is not None:
        period_column = table.find(settings.period_column, "scenarios.period_column")
        values, period_labels = sum_by_period(table, period_column, settings.periods, values, rows, log)
        rows = np.arange(len(values))
        row_dates = RowDates.from_column(period_labels, settings.day_first)
        row_labels = period_labels.strings
    elif row_dates.column is not None:
        row_labels = row_dates.format_labels()[rows]
    dates = row_dates.select_dates(rows, log)
    values *= find_pnl_multipliers(settings, names, members, log)

    institutions = f"{len(names):,} institutions" if len(names) > 1 else "1 institution"
    summary = f"Read {len(values):,} scenarios of {institutions}, given as {describe_values(settings)}."
    scenarios = ScenarioTable(
        values,
        names,
        weights,
        row_labels,
        notes=(summary, *log.notes),
        warnings=tuple(dict.fromkeys([*log.warnings, *plan.warnings])),
        dates=dates,
        keeps_gaps=settings.missing == KEEP_GAPS,
    )
    return Reading(scenarios, plan, log, table, dict(zip(names, gap_counts, strict=True)))


def find_pnl_multipliers(
    settings: TableSettings, names: Sequence[str], members: InstitutionTable | None, log: ReadingLog
) -> Array | float:
    """Return the factors that turn the table's values into P&L.

    Args:
        settings: They say what kind of values the table holds, and give any exposures.
        names: The N institutions.
        members: The institution table, if the exposures come from it.
        log: Receives a note if returns have no exposures.

    Returns:
        1 for P&L and -1 for losses. For returns and prices, the exposures with shape (N,), or 1 if there are none.

    Raises:
        InputError: If exposures are set for a table of P&L or losses.
    """
    if settings.values in ("pnl", "losses"):
        if settings.exposures is not None:
            raise InputError("scenarios.exposures needs scenarios.values to be returns or prices.")
        return -1.0 if settings.values == "losses" else 1.0
    if settings.exposures is None:
        log.notes.append("With no scenarios.exposures, each institution holds 1 unit of money.")
        return 1.0
    if isinstance(settings.exposures, str):
        assert members is not None
        exposures = members.read_numbers("scenarios.exposures", names)
        return np.array(list(exposures.values()))
    return parse_per_institution(settings.exposures, names, "scenarios.exposures")


def describe_values(settings: TableSettings) -> str:
    """Return the kind of values in the table as messages name it, such as "P&L" or "log returns"."""
    return "P&L" if settings.values == "pnl" else settings.values.replace("_", " ")


def _check_names(table: Table, settings: TableSettings, wanted: Sequence[str] | None, log: ReadingLog) -> None:
    """Check that every column named in the settings exists, and that no two institutions have the same name."""
    for name in settings.exclude:
        is_already_left_out = any(is_name_in(removed_name, [name]) for removed_name in log.left_out)
        if not is_already_left_out:
            table.find(name, "scenarios.exclude")
    for name in settings.include:
        table.find(name, "scenarios.include")
    if settings.weight_column is not None:
        table.find(settings.weight_column, "scenarios.weight_column")
    message_prefix = "The run needs a column that is missing here" if wanted else "scenarios.columns"
    for name in settings.columns or ():
        table.find(name, message_prefix)

    candidates = table.find_all(settings.columns) if settings.columns else find_amount_columns(table, settings)
    name_counts = Counter(column.name for column in candidates if column not in table.labels)
    repeated_names = [name for name, count in name_counts.items() if count > 1]
    if repeated_names:
        raise InputError(
            f"{table.source_name} has more than one column called {format_names(repeated_names)}. Rename them."
        )


def _note_unused_columns(table: Table, columns: list[Column], settings: TableSettings, log: ReadingLog) -> None:
    """Record which of the table's other columns label the rows, and which are left out."""
    used = {*columns, *table.find_all([settings.weight_column])}
    excluded = table.find_all(settings.exclude)
    named_as_dates = table.find_all([settings.date_column, settings.period_column])

    label_names = []
    left_out = {}
    for column in table.columns:
        if column in used or column.is_index:
            continue
        if column in excluded:
            left_out[column.name] = "scenarios.exclude"
        elif column in table.labels or column in named_as_dates:
            label_names.append(column.name)
        else:
            left_out[column.name] = "not in scenarios.columns"

    log.left_out |= left_out
    if label_names:
        log.notes.append(f"Took {format_names(label_names)} for dates or labels.")
    if left_out:
        log.notes.append(f"Left out {format_names(sorted(left_out), most=100)}.")


def _select_scenarios(
    table: Table, values: Array, rows: Indices, names: Sequence[str], settings: TableSettings, log: ReadingLog
) -> tuple[Array, Array | None, Indices]:
    """Read the weights, deal with the gaps, and keep only the rows that are scenarios.

    Returns:
        The values of the M scenarios with shape (M, N), their weights or None, and their rows in the table.
    """
    weights = None
    if settings.weight_column is not None:
        weight_column = table.find(settings.weight_column, "scenarios.weight_column")
        weights = read_weights(table, weight_column, rows, settings)
    is_scenario = clean_block(values, weights, names, settings.missing, log)
    if not is_scenario.any():
        raise InputError(f"{table.source_name} has no scenario left. {' '.join(log.notes)}".strip())
    if not is_scenario.all():
        values = values[is_scenario]
        rows = rows[is_scenario]
        if weights is not None:
            weights = weights[is_scenario]
    if weights is not None:
        note_whole_number_weights(weights, log)
    return values, weights, rows
