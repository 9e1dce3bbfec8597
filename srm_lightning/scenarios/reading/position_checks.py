"""Checks that a table of positions means what was read from it, once its columns have their roles."""

import re
from collections.abc import Sequence

import numpy as np

from srm_lightning.errors import format_names
from srm_lightning.scenarios.positions import Instruments
from srm_lightning.scenarios.reading.cells.column import Column, Indices, find_repeated_rows
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import ReadingLog
from srm_lightning.scenarios.reading.position_columns import (
    CONVERTED_HINT,
    COUNT_HINT,
    MONEY_HINT,
    PositionColumns,
    holds_dates,
    list_currencies,
)
from srm_lightning.scenarios.reading.steps.amounts import find_currency_signs
from srm_lightning.scenarios.table import Array


def check_unused_columns(
    table: Table, roles: PositionColumns, columns: Sequence[Column], rows: Indices, log: ReadingLog
) -> None:
    """Report the columns that are left out, and warn about those that tell apart rows which are added together.

    Args:
        table: The table of positions.
        roles: The roles of its columns.
        columns: The columns that are left out.
        rows: The rows that hold positions.
        log: Receives the notes and warnings.

    Raises:
        InputError: If a position appears under two dates, which means several snapshots or several expiries. The dates
            of trades pass, because trades are meant to be added up.
    """
    if not columns:
        return
    keys = [column.codes[rows] for column in (roles.members, roles.instruments) if column is not None]
    is_repeated = find_repeated_rows(*keys)
    first_netted_rows = {}
    for column in columns:
        differs = is_repeated & ~find_repeated_rows(*keys, column.codes[rows])
        if not differs.any():
            continue
        row = int(rows[differs.argmax()])
        is_date = holds_dates(column) or re.search("(?i)date|expir", column.name)
        if is_date and "trade" not in column.name.lower():
            problem = (
                "this position has a line under another date too, and dates are not members. Keep one date. If the "
                "lines are trades that should be added up, name the column in exclude."
            )
            raise table.make_cell_error(row, column, problem)
        first_netted_rows[column.name] = table.lines[row]

    if first_netted_rows:
        log.warnings.append(
            f"In {table.source_name}, rows that differ in {format_names(first_netted_rows)} were netted, starting at "
            f"row {min(first_netted_rows.values())}. To keep them apart, name the column in member_column or "
            "instrument_column, each of which also takes a list."
        )
    # A long table's other columns may change what a quantity means, as a multiplier or a strike does.
    messages = log.notes if roles.instruments is None else log.warnings
    messages.append(f"Left out {format_names(column.name for column in columns)} of {table.source_name}.")


def warn_about_quantities(
    table: Table, roles: PositionColumns, values: Array, known: Instruments, log: ReadingLog
) -> None:
    """Warn if the quantities may be blank by mistake, may have lost their signs, or may be in the wrong unit.

    Args:
        table: The table of positions.
        roles: The roles of its columns.
        values: The signed quantities, with one row for each row of the table.
        known: What the scenarios say about the instruments.
        log: Receives the notes and warnings.
    """
    currencies = set(find_currency_signs(roles.quantities))
    if known.are_money:
        _warn_about_counts(table, roles, values, known, log)
    heading = "" if roles.instruments is None else roles.quantities[0].name
    if (known.are_money or MONEY_HINT.search(heading)) and not CONVERTED_HINT.search(heading):
        currencies |= list_currencies(roles.others)
    if len(currencies) > 1:
        log.warnings.append(
            f"{table.source_name} mixes the currencies {format_names(sorted(currencies))}. No amount was converted."
        )
    if roles.instruments is None:
        return

    _warn_about_blanks(table, roles.instruments, roles.quantities, log)
    for column in roles.others:
        if COUNT_HINT.search(column.name) and (column.values < 0).any() and not (values < 0).any():
            log.warnings.append(
                f"In {table.source_name}, {column.name!r} has short positions, but {roles.quantities[0].name!r} has no "
                "negative number, so every position was read as long."
            )


def _warn_about_counts(
    table: Table, roles: PositionColumns, values: Array, known: Instruments, log: ReadingLog
) -> None:
    """Say that the positions are read as money. That is a warning if they look like numbers of shares."""
    are_whole = bool((values == values.round()).all())
    if roles.instruments is None:
        subject = "the positions"
        may_be_counts = are_whole and known.values == "prices"
    else:
        heading = roles.quantities[0].name
        subject = f"the numbers under {heading!r}"
        may_be_counts = not MONEY_HINT.search(heading) and bool(are_whole or COUNT_HINT.search(heading))
    sentence = (
        f"The scenarios are {known.values.replace('_', ' ')}, so {subject} in {table.source_name} were read as amounts "
        "of money, and not as numbers of shares."
    )
    if may_be_counts:
        log.warnings.append(f"{sentence} If they are numbers of shares, multiply them by today's prices first.")
    else:
        log.notes.append(sentence)


def _warn_about_blanks(table: Table, instruments: Column, quantities: Sequence[Column], log: ReadingLog) -> None:
    """Warn if a row of a long table names an instrument but has no quantity, since the quantity may have been lost."""
    is_blank = np.logical_and.reduce([column.matches("") for column in quantities])
    rows = np.flatnonzero(is_blank & ~instruments.matches(""))
    if not len(rows):
        return
    cell = table.locate_cell(int(rows[0]), quantities[0])
    warning = f"{table.source_name}, {cell}: the quantity is blank, and was taken as zero."
    if len(rows) > 1:
        warning += f" In all, {len(rows):,} rows have a blank quantity."
    log.warnings.append(warning)
