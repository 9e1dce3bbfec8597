"""Read a table of positions or trades.

A wide table has one row per member and one column per instrument. A long table has one row per position or trade.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import SideTableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells.column import Column, Indices, fold_label, normalise_name
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.reading.cells.table import Origin, Sheet, Table
from srm_lightning.scenarios.reading.files.frames import Frame, OpenOptions
from srm_lightning.scenarios.reading.files.opening import open_file
from srm_lightning.scenarios.reading.institutions import FAILED_FORMULA, add_key_to_error, find_table_by_headings
from srm_lightning.scenarios.reading.plan import Doubt, ReadingLog, build_question
from srm_lightning.scenarios.reading.position_columns import (
    MEMBER_WORDS,
    REMARK_HEADING,
    SIDE_HEADING,
    PositionColumns,
    check_single_date,
    find_heading,
    find_long_columns,
    find_wide_columns,
)
from srm_lightning.scenarios.reading.profile.rows import TOTAL_LABEL, TOTAL_TOLERANCE, find_total_rows
from srm_lightning.scenarios.reading.rules.values import infer_decimal_mark
from srm_lightning.scenarios.reading.steps.amounts import check_numeric_cells, find_currency_signs
from srm_lightning.scenarios.table import Array

# A part of a heading which suggests that the column holds sides, that is, says whether each row is bought or sold.
_SIDE_HINT = re.compile(r"(?i)side|direction|sign\b|buy|sell|long\W?short|(^|[\W_])[bl]\W?s([\W_]|$)")
_SIDE_WORDS = {
    **dict.fromkeys(["buy", "b", "long", "l", "bought", "bot", "purchase"], 1),
    **dict.fromkeys(["sell", "s", "short", "sold", "sld", "sale"], -1),
}
# These count as sides only under a heading that suggests sides.
_SIDE_SYMBOLS = {"+": 1, "1": 1, "+1": 1, "-": -1, "-1": -1}
# A blank cell means no position, and so does the dash that accountants write for zero.
_NO_POSITION = r"|[-\x{2013}\x{2014}]"


def read_positions(source: SideTableSettings | pd.DataFrame, key: str, log: ReadingLog) -> pd.DataFrame:
    """Read a wide or a long table of positions, and add up the rows for the same member and instrument.

    Args:
        source: A file or a DataFrame.
        key: The setting that names the table. Error messages start with it.
        log: Receives the notes and warnings.

    Returns:
        The net quantities, with one row per member and one column per instrument, each in order of first appearance.

    Raises:
        InputError: If the table is faulty or ambiguous.

    Examples:
        >>> rows = pd.DataFrame({"Member": ["A", "B", "A"], "Instrument": ["Oil", "Gas", "Oil"], "Quantity": [1, 2, 4]})
        >>> read_positions(rows, "trades", ReadingLog()).to_dict("index")
        {'A': {'Oil': 5.0, 'Gas': 0.0}, 'B': {'Oil': 0.0, 'Gas': 2.0}}
    """
    try:
        table = _open_table(source, key, log)
        roles = find_long_columns(table) or find_wide_columns(table, log)
        stated_mark = None if isinstance(source, pd.DataFrame) else source.decimal
        decimal_mark = stated_mark or _infer_decimal_mark(table, roles, key)
        values = np.column_stack([_read_quantities(table, column, decimal_mark) for column in roles.quantities])
        if roles.instruments is not None:
            _warn_about_blank_quantities(table, roles, log)
            # A long table's second column of quantities holds short positions, with or without a minus sign.
            net_quantities = values[:, 0] - np.abs(values[:, 1:]).sum(1)
            values = (net_quantities * _read_signs(table, roles, net_quantities, log))[:, None]
        positions = _sum_positions(table, roles, values, log)
    except InputError as error:
        raise add_key_to_error(key, error) from None
    currency_signs = find_currency_signs(roles.quantities)
    if len(currency_signs) > 1:
        log.warnings.append(f"{key} mixes the currencies {format_names(currency_signs)}. No amount was converted.")
    return positions


def _open_table(source: SideTableSettings | pd.DataFrame, key: str, log: ReadingLog) -> Table:
    """Open the source as a table, without any first column that only counts the rows, as a saved index does."""
    if isinstance(source, pd.DataFrame):
        cells: Sheet | Frame = Frame.from_data(source, Origin("the DataFrame"))
    else:
        file_options = source.model_dump(exclude={"path"})
        contents = open_file(Path(source.path), OpenOptions(key, _may_hold_positions, **file_options))
        cells = contents.cells
        log.warnings += [f"{key}: {warning}" for warning in contents.warnings]
    table = _build_from_frame(cells) if isinstance(cells, Frame) else _build_from_sheet(cells, log)

    first_column, *other_columns = table.columns
    if not other_columns:
        raise InputError(f"{table.source_name} has only one column. It needs the members' names, and their quantities.")
    if not first_column.is_named and first_column.is_whole and _may_hold_members(other_columns[0]):
        return replace(table, columns=other_columns)
    return table


def _may_hold_positions(sheet: Sheet) -> bool:
    """Return whether a sheet has a number, and several rows of more than one cell."""
    return bool(sheet.cells.is_number.any() and (sheet.extents > 1).sum() > 1)


def _may_hold_members(column: Column) -> bool:
    """Return whether a column could hold the members' names, judging by its heading and its cells."""
    if REMARK_HEADING.fullmatch(column.name) or column.is_missing.all():
        return False
    return not column.is_number.any() or find_heading([column.name], MEMBER_WORDS) is not None


def _build_from_frame(cells: Frame) -> Table:
    """Build a table from a DataFrame. A `RangeIndex` gives the members' names if no column could hold them."""
    frame = cells.frame
    has_text_column = any(dtype.kind not in "fiu" for dtype in frame.dtypes)
    has_names = has_text_column or find_heading(list(frame), MEMBER_WORDS) is not None
    if isinstance(frame.index, pd.RangeIndex) and not has_names:
        cells = cells._replace(frame=frame.set_axis(frame.index.astype(object)))
    return cells.as_table()


def _build_from_sheet(cells: Sheet, log: ReadingLog) -> Table:
    """Build a table from a sheet, without the titles above it and the remarks under it."""
    table, sheet = find_table_by_headings(cells, ())
    width = int(sheet.extents[0])
    # The sheet's row 0 is the header, so the index of its last row is also the number of rows in the table.
    last_row = len(table)
    while last_row > 1 and sheet.extents[last_row] == 1:
        text = sheet.texts(last_row)[0]
        is_remark = 0 < sheet.counts[last_row] < width or ":" in text
        if not is_remark:
            break
        log.warnings.append(f"In {table.source_name}, the closing row {text!r} was left out as a remark.")
        last_row -= 1
    sheet.take(slice(1, last_row + 1)).check_row_lengths(width, width)
    return table.take(np.arange(last_row))


def _infer_decimal_mark(table: Table, roles: PositionColumns, key: str) -> str:
    """Return the decimal mark that the quantities prove, or raise an error that asks for it."""
    finding = infer_decimal_mark(table, roles.quantities, key)
    if isinstance(finding, Doubt):
        raise build_question(finding)
    return str(finding.settings["decimal"])


def _read_quantities(table: Table, column: Column, decimal_mark: str) -> Array:
    """Convert a column to numbers. A blank or a dash is zero, and any other gap is refused."""
    check_numeric_cells(table, column, decimal_mark)
    values = column.parse_numbers(decimal_mark)
    is_unknown = np.isnan(values) & ~column.matches(_NO_POSITION)
    if is_unknown.any():
        row = int(is_unknown.argmax())
        raise table.make_cell_error(
            row, column, f"{column.format_cell(row)!r} is not a quantity. Fill it in, or leave it blank for none."
        )
    return np.nan_to_num(values)


def _warn_about_blank_quantities(table: Table, roles: PositionColumns, log: ReadingLog) -> None:
    """Warn if a row of a long table names an instrument but has no quantity, since the quantity may have been lost."""
    assert roles.instruments is not None
    is_blank = np.logical_and.reduce([column.matches("") for column in roles.quantities])
    rows = np.flatnonzero(is_blank & ~roles.instruments.matches(""))
    if not len(rows):
        return
    cell = table.locate_cell(int(rows[0]), roles.quantities[0])
    warning = f"{table.source_name}, {cell}: the quantity is blank, and was taken as zero."
    if len(rows) > 1:
        warning += f" In all, {len(rows):,} rows have a blank quantity."
    log.warnings.append(warning)


def _read_signs(table: Table, roles: PositionColumns, values: Array, log: ReadingLog) -> Array:
    """Read the sign of each row of a long table from any column of sides, and leave out its other unused columns.

    Args:
        table: The long table.
        roles: The roles of its columns.
        values: The quantity in each row as it is written, with shape (M,).
        log: Receives the notes and warnings.

    Returns:
        The factors 1 or -1, with shape (M,). All are 1 if there are no sides, or if the quantities already have signs.

    Raises:
        InputError: If a side can't be read, or contradicts the sign of its quantity.
    """
    assert roles.instruments is not None
    signs = np.ones(len(table))
    is_called_total = roles.members.matches(TOTAL_LABEL.pattern)
    has_signed_quantities = (values < 0).any()
    for column in table.columns:
        if column in (roles.members, roles.instruments, *roles.quantities):
            continue
        has_side_heading = bool(SIDE_HEADING.fullmatch(column.name))
        has_side_hint = has_side_heading or bool(_SIDE_HINT.search(column.name))
        spellings = _SIDE_WORDS | _SIDE_SYMBOLS if has_side_hint else _SIDE_WORDS
        sides = pd.Series(column.strings).str.lower().map(spellings).to_numpy(float)
        # A row needs no side if its quantity is zero, or if it is a total with an empty cell here.
        is_unknown = np.isnan(sides) & (values != 0) & ~(is_called_total & column.matches(""))
        has_spelt_out_sale = ((sides < 0) & ~column.matches(".")).any()  # A lone S could stand for many things.
        has_both_sides = (sides < 0).any() and (sides > 0).any()
        holds_sides = (
            has_side_heading or (has_side_hint and not is_unknown.any()) or has_spelt_out_sale or has_both_sides
        )
        if not holds_sides:
            check_single_date(table, column, roles.members, roles.instruments)
            log.warnings.append(
                f"The column {column.name!r} of {table.source_name} was left out. The quantities were added up "
                "whatever it holds."
            )
            continue

        is_faulty = is_unknown | (has_signed_quantities & (sides * values < 0))
        if is_faulty.any():
            problem = (
                "a side is buy, sell, long or short. Either the quantities have no signs, or they "
                "all have that side's sign."
            )
            raise table.make_cell_error(int(is_faulty.argmax()), column, problem)
        if not has_signed_quantities:
            signs = np.nan_to_num(sides, nan=1)
        log.notes.append(f"Took the positions' signs from {column.name!r}.")
    return signs


def _sum_positions(table: Table, roles: PositionColumns, values: Array, log: ReadingLog) -> pd.DataFrame:
    """Add up the quantities by member and instrument, leaving out the table's own totals.

    Args:
        table: The table of positions.
        roles: The roles of its columns.
        values: The signed quantities, with shape (M, K) for a wide table of K instruments, or (M, 1) for a long table.
        log: Receives the notes and warnings.
    """
    is_total = _find_and_note_totals(table, roles, values, log)
    is_filled = values.any(1) | ~roles.members.matches("")
    rows = np.flatnonzero(~is_total & is_filled)
    if not len(rows):
        raise InputError(f"{table.source_name} has no member.")
    members = pd.Index(_read_names(table, roles.members, rows, "member"), name="member")

    if roles.instruments is None:
        positions = pd.DataFrame(values[rows], members, [column.name for column in roles.quantities])
        positions = positions.groupby(level=0, sort=False).sum()  # Add up the rows of the same member.
        positions = positions.T.groupby(level=0, sort=False).sum().T  # Add up the columns of the same instrument.
        return _remove_total_column(positions, table.source_name, log)

    # A member may be listed without a position, in a row with neither an instrument nor a quantity.
    is_position = (values[rows, 0] != 0) | ~roles.instruments.matches("")[rows]
    position_rows = rows[is_position]
    instruments = pd.Index(_read_names(table, roles.instruments, position_rows, "instrument"))
    sums = pd.Series(values[position_rows, 0], [members[is_position], instruments]).groupby(level=[0, 1]).sum()
    return sums.unstack(fill_value=0).reindex(index=members.unique(), columns=instruments.unique(), fill_value=0.0)


def _find_and_note_totals(table: Table, roles: PositionColumns, values: Array, log: ReadingLog) -> Mask:
    """Return which rows are both called a total and the sum of other rows. Warn about a row that is only one."""
    is_total = find_total_rows(roles.members, values, roles.instruments)
    is_called_total = roles.members.matches(TOTAL_LABEL.pattern)
    # A row that is the sum of all the others is half of the sum of all rows. With one quantity, that may be chance.
    is_half_of_sum = np.isclose(2 * values, values.sum(0), rtol=1e-9, atol=0).all(1)
    is_unnamed_sum = is_half_of_sum & ((values != 0).sum(1) > 1) & ~is_called_total
    is_false_total = is_called_total & ~is_total

    def describe(rows: Mask) -> str:
        return f"In {table.source_name}, {format_names(pd.unique(roles.members.strings[rows]))}"

    if is_total.any():
        log.notes.append(f"{describe(is_total)} is the sum of other rows, and was left out.")
    if is_false_total.any():
        log.warnings.append(f"{describe(is_false_total)} isn't the sum of other rows, so it was taken for a member.")
    if is_unnamed_sum.sum() == 1:
        log.warnings.append(f"{describe(is_unnamed_sum)} is the sum of the other rows, but was kept.")
    return is_total


def _remove_total_column(positions: pd.DataFrame, source: str, log: ReadingLog) -> pd.DataFrame:
    """Remove the first column that is both called a total and the sum of the other columns, if there is one."""
    for name in positions.columns:
        if not TOTAL_LABEL.fullmatch(name):
            continue
        others = positions.drop(columns=name)
        if len(others.columns) and np.allclose(positions[name], others.sum(axis=1), rtol=TOTAL_TOLERANCE):
            log.notes.append(f"In {source}, {name!r} is the sum of the other columns, and was left out.")
            return others
    return positions


def _read_names(table: Table, column: Column, rows: Indices, role: str) -> list[str]:
    """Return the names in these rows of a column, whose `role` is "member" or "instrument".

    Raises:
        InputError: If a name is missing, or if two members' names differ only by a likely typing error.
    """
    names = [normalise_name(text) for text in column.strings[rows]]
    first_spellings: dict[str, str] = {}
    for name in dict.fromkeys(names):
        if not name or FAILED_FORMULA.fullmatch(name):
            raise table.make_cell_error(rows[names.index(name)], column, f"the {role} is missing. Fill it in.")
        if role != "member":
            continue
        similar_name = first_spellings.setdefault(fold_label(name), name)
        if similar_name != name:
            problem = (
                f"{name!r} is nearly {similar_name!r}. Spell them alike if they are one member, or further apart if "
                "they are two."
            )
            raise table.make_cell_error(rows[names.index(name)], column, problem)
    return names
