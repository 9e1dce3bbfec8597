"""Convert the institutions' cells to numbers.

This step removes or multiplies out units, turns the codes for gaps into NaN, and converts every kind of return to a
simple return, written as a fraction.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.numbers import (
    CURRENCY,
    MISSING,
    Mask,
    match_strings,
    normalise_number_text,
    parse_unit_scale,
)
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import ReadingLog
from srm_lightning.scenarios.table import Array

# Programs fill gaps with numbers above this, such as 1e20 or the largest number that they can store.
HUGE_VALUE = 1e15
DEBIT_MARK = re.compile(r"(?i)\W*(dr|db|debit|soll|loss)\W*")
_NUMERIC_CODE = r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)"
_BRACKETED_SUFFIX = r"[(\[]([^()\[\]]{2,20})[)\]]$"


def parse_amounts(table: Table, columns: Sequence[Column], settings: TableSettings, log: ReadingLog) -> Array:
    """Check every cell of the institutions' columns, and convert it to a number.

    Returns:
        The values, with shape (M, N) and NaN for a gap. Returns are simple returns, as fractions. To save a copy, the
        array may be the table's own `matrix`.

    Raises:
        InputError: If a cell holds other text, or if the units don't fit `settings.units`.
    """
    signs = find_currency_signs(columns)
    if len(signs) > 1:
        log.warnings.append(f"The table mixes the currencies {format_names(signs)}. No amount was converted.")
    _check_and_note_units(table, collect_distinct_units(columns, find_cell_units(columns, settings)), settings, log)
    if settings.gap_codes:
        log.notes.append(f"Took {format_names(settings.gap_codes)} for gaps.")

    other_remedy = ", or leave the column out with scenarios.exclude"
    for column in columns:
        if column.text is not None:
            check_numeric_cells(
                table, column.without_units, settings.decimal or ".", is_gap_code(column, settings), other_remedy
            )

    can_reuse_matrix = settings.values in ("pnl", "losses") and _is_whole_matrix(table, columns)
    values = convert_to_numbers(columns, settings, slice(None), out=table.matrix if can_reuse_matrix else None)
    convert_to_simple_returns(values, settings.values)
    return values


def convert_to_numbers(
    columns: Sequence[Column], settings: TableSettings, rows: slice, out: Array | None = None
) -> Array:
    """Convert some rows of N columns to numbers, without checking the cells.

    Args:
        columns: The columns to convert.
        settings: They give the decimal mark, the gap codes, the kind of values, and whether to multiply out units.
        rows: The M rows to convert.
        out: An array with shape (M, N) to write into. The columns may be views of it.

    Returns:
        The numbers, with shape (M, N), and NaN for a gap or any other text. Returns in per cent become fractions.
    """
    row_count = len(range(len(columns[0]))[rows])
    values = np.empty((row_count, len(columns))) if out is None else out
    units = find_cell_units(columns, settings) if settings.units == "scale" else {}
    for index, column in enumerate(columns):
        is_gap = is_gap_code(column, settings)[rows]
        if not np.may_share_memory(values, column.numbers):
            values[:, index] = column.without_units.parse_numbers(settings.decimal or ".")[rows]
        if is_gap.any():
            values[is_gap, index] = np.nan

        factors = None
        if column in units:
            factors = np.array([parse_unit_scale(unit) or 1.0 for unit in units[column][rows]])
        if settings.values == "percent_returns":
            # A per cent sign, or a unit such as basis points, already turns the cell into a fraction.
            is_fraction = np.zeros(row_count, bool) if column.is_plain else column.matches(r".*%\)?")[rows]
            if factors is not None:
                is_fraction = is_fraction | (factors < 1)
            values[:, index] /= np.where(is_fraction, 1, 100)
        if factors is not None:
            values[:, index] *= factors
    return values


def convert_to_simple_returns(values: Array, kind: str) -> None:
    """Convert gross or log returns to simple returns in place. Any other `kind` of values is left as it is."""
    if kind == "gross_returns":
        values -= 1
    elif kind == "log_returns":
        with np.errstate(over="ignore"):
            np.expm1(values, out=values)


def check_numeric_cells(
    table: Table, column: Column, decimal_mark: str, is_exempt: Mask | bool = False, other_remedy: str = ""
) -> None:
    """Check that every cell of a column is a finite number or a blank.

    Args:
        table: The table, which the message names.
        column: The column to check.
        decimal_mark: The decimal mark with which to read the cells.
        is_exempt: Which cells may hold anything, such as those that hold a code for a gap.
        other_remedy: A clause that continues the sentence "Correct the cell" in the message.

    Raises:
        InputError: At the first infinite cell, or else at the first cell with other text.
    """
    values = column.parse_numbers(decimal_mark)
    is_checked = ~np.asarray(is_exempt)
    is_infinite = np.isinf(values) & is_checked
    if is_infinite.any():
        row = int(is_infinite.argmax())
        raise table.make_cell_error(row, column, f"{column.format_cell(row)!r} is not a finite number.")
    if column.text is None:
        return

    unread_rows = np.flatnonzero(np.isnan(values) & is_checked)
    if not len(unread_rows):
        return
    is_blank = column.is_missing[unread_rows] | match_strings(
        normalise_number_text(column.text.take(unread_rows)), MISSING
    )
    faulty_rows = unread_rows[~is_blank]
    if len(faulty_rows):
        row = int(faulty_rows[0])
        problem = f"{column.format_cell(row)!r} is not a number (with the decimal mark {decimal_mark!r})."
        raise table.make_cell_error(row, column, f"{problem} Correct the cell{other_remedy}.")


def find_currency_signs(columns: Sequence[Column]) -> list[str]:
    """Return the distinct currency signs in the first cells of these columns, sorted."""
    signs: set[str] = set()
    for column in columns:
        if not column.is_plain:
            matches = pc.extract_regex(column.head.text, f"(?P<sign>{CURRENCY})").drop_null().to_pylist()
            signs.update(match["sign"] for match in matches)
    return sorted(signs)


def is_gap_code(column: Column, settings: TableSettings) -> Mask:
    """Return which cells equal one of `settings.gap_codes`, either as text or as a number."""
    codes = settings.gap_codes
    is_gap = np.zeros(len(column), bool)
    if codes and column.text is not None:
        is_gap = np.array(pc.is_in(column.text, pa.array(codes, column.text.type)), dtype=bool)
    numeric_codes = [float(code) for code in codes if re.fullmatch(_NUMERIC_CODE, code)]
    if numeric_codes:
        is_gap |= is_any_code(column.without_units.parse_numbers(settings.decimal or ".,"), np.array(numeric_codes))
    return is_gap


def is_any_code(values: Array, codes: Array) -> Mask:
    """Return which values equal one of these numeric codes for a gap.

    A code also matches after it has been stored in single precision, or written in per cent. The exception is a code
    that single precision turns into a round amount, as it turns 999999.99 into a million.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        single_precision = codes.astype(np.float32).astype(np.float64)
        is_distinctive = (single_precision % 10 != 0) | (np.abs(single_precision) > HUGE_VALUE)
        via_per_cent = np.round(codes * 100, 8) / 100
        variants = np.unique(np.concatenate([codes, single_precision[is_distinctive], via_per_cent]))
    # Searching without the last variant keeps every index within the array.
    is_equal: Mask = variants[np.searchsorted(variants[:-1], values)] == values
    return is_equal


def find_cell_units(columns: Sequence[Column], settings: TableSettings) -> dict[Column, np.ndarray]:
    """Find the unit of each cell, which is written in the cell itself or else in the header.

    Returns:
        For each column that has any unit, an array of strings with shape (M,), with "" for a cell that has none.
    """
    units = {}
    for column, header_unit in zip(columns, _find_header_units(columns, settings), strict=True):
        if column.units is not None:
            units[column] = np.where(column.units == "", header_unit, column.units)
        elif header_unit:
            units[column] = np.full(len(column), header_unit, object)
    return units


def collect_distinct_units(columns: Sequence[Column], units: dict[Column, np.ndarray]) -> set[str]:
    """Collect the distinct units of the numbers in these columns.

    Args:
        columns: The institutions' columns.
        units: The unit of each cell, as `find_cell_units` returns it.

    Returns:
        The units, including "" if only some numbers have a unit. The set is empty if no number has one.
    """
    distinct_units: set[str] = set()
    for column in columns:
        if column in units:
            distinct_units.update(pd.unique(units[column][column.without_units.is_number]))
        else:
            distinct_units.add("")
    return distinct_units if any(distinct_units) else set()


def _find_header_units(columns: Sequence[Column], settings: TableSettings) -> list[str]:
    """Return the unit that the header gives for each column, or "" if it gives none.

    A unit may stand in brackets after the name, or in another row of the header. The lowest row takes precedence.
    """
    suffixes = []
    for column in columns:
        match = re.search(_BRACKETED_SUFFIX, column.name)
        suffixes.append(match[1] if match else "")
    units = _recognise_units(suffixes, settings)
    # Units after the names matter only if they differ in scale.
    if len({parse_unit_scale(unit) for unit in units if unit}) < 2:
        units = [""] * len(columns)

    for level in range(max(len(column.header_cells) for column in columns)):
        cells = [
            column.header_cells[level] if column.header_cells and column.header_cells[level] != column.name else ""
            for column in columns
        ]
        level_units = _recognise_units(cells, settings)
        units = [level_unit or unit for level_unit, unit in zip(level_units, units, strict=True)]
    return units


def _recognise_units(cells: list[str], settings: TableSettings) -> list[str]:
    """Return one row of header cells, with "" in place of each cell that is not a unit.

    MM, BN or K may just as well be a ticker. Such cells count as units only if another unit in the row is spelt out, if
    every column has a unit and some are repeated, or if the settings ask for units to be multiplied out. A row of
    single letters never counts.
    """
    units = [cell if cell and parse_unit_scale(cell) else "" for cell in cells]
    longer_units = [unit for unit in units if len(unit) > 1]
    has_spelt_out_unit = any(not re.fullmatch("[A-Z]+", unit) for unit in longer_units)
    is_full_row_with_repeats = all(units) and len(set(units)) < len(units)
    if longer_units and (has_spelt_out_unit or is_full_row_with_repeats or settings.units == "scale"):
        return units
    return [""] * len(cells)


def _check_and_note_units(table: Table, distinct_units: set[str], settings: TableSettings, log: ReadingLog) -> None:
    """Check that the table's units fit `settings.units`, and note what is done with them."""
    units = sorted(distinct_units - {""})
    for unit in units:
        if DEBIT_MARK.fullmatch(unit):
            raise InputError(
                f"{table.source_name} marks amounts with {unit!r}, which is a sign and not a unit. Write the losses "
                "with a minus sign, and remove the marks."
            )
    if settings.units != "scale":
        if units:
            log.notes.append(f"Read the numbers without their unit, {format_names(units)}.")
        return

    if not units:
        raise InputError(f"scenarios.units is scale, but no unit was found in {table.source_name}. Set it to null.")
    unknown_units = [unit for unit in units if parse_unit_scale(unit) is None]
    if unknown_units:
        raise InputError(
            f"scenarios.units is scale, but {table.source_name} has the unknown units {format_names(unknown_units)}."
        )
    log.notes.append(f"Multiplied out the units {format_names(units)}.")


def _is_whole_matrix(table: Table, columns: Sequence[Column]) -> bool:
    """Return whether these columns are views of all the columns of `table.matrix`, in the same order."""
    if table.matrix is None or table.matrix.shape != (len(table), len(columns)):
        return False
    return all(
        column.numbers.ctypes.data == view.ctypes.data and column.numbers.strides == view.strides
        for column, view in zip(columns, table.matrix.T, strict=True)
    )
