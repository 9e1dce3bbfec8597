"""Read a table of positions or trades.

A wide table has one row per member and one column per instrument. A long table has one row per position or trade.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import PositionsSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.positions import Instruments
from srm_lightning.scenarios.reading.cells.column import Column, Indices, fold_label, normalise_name
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.reading.cells.table import Origin, Sheet, Table, is_name_in
from srm_lightning.scenarios.reading.files.frames import Frame, OpenOptions
from srm_lightning.scenarios.reading.files.opening import open_file
from srm_lightning.scenarios.reading.institutions import FAILED_FORMULA, add_key_to_error, find_table_by_headings
from srm_lightning.scenarios.reading.plan import Doubt, ReadingLog, build_question
from srm_lightning.scenarios.reading.position_checks import check_unused_columns, warn_about_quantities
from srm_lightning.scenarios.reading.position_columns import (
    MEMBER_WORDS,
    REMARK_HEADING,
    SIDE_HEADING,
    PositionColumns,
    find_heading,
    find_position_columns,
)
from srm_lightning.scenarios.reading.profile.rows import TOTAL_LABEL, TOTAL_TOLERANCE, find_total_rows
from srm_lightning.scenarios.reading.rules.values import infer_decimal_mark
from srm_lightning.scenarios.reading.steps.amounts import check_numeric_cells
from srm_lightning.scenarios.table import Array, is_total_of_others

# A part of a heading which suggests that the column holds sides, that is, says whether each row is bought or sold.
_SIDE_HINT = re.compile(r"(?i)side|direction|sign\b|buy|sell|long\W?short|(^|[\W_])[bl]\W?s([\W_]|$)")
_SIDE_WORDS = {
    **dict.fromkeys(["buy", "b", "long", "l", "bought", "bot", "purchase"], 1),
    **dict.fromkeys(["sell", "s", "short", "sold", "sld", "sale"], -1),
    **dict.fromkeys(["buy to open", "buy to close", "buy to cover"], 1),
    **dict.fromkeys(["sell to open", "sell to close", "sell short", "short sell", "short sale"], -1),
}
# These count as sides only under a heading that suggests sides.
_SIDE_SYMBOLS = {"+": 1, "1": 1, "+1": 1, "-": -1, "-1": -1}
# The codes of the FIX protocol count only under a heading that can mean nothing but sides.
_SIDE_CODES = {"1": 1, "2": -1}
# A blank cell means no position, and so does the dash that accountants write for zero.
_NO_POSITION = r"|[-\x{2013}\x{2014}]"


def read_positions(
    source: PositionsSettings | pd.DataFrame, key: str, known: Instruments, log: ReadingLog
) -> pd.DataFrame:
    """Read a wide or a long table of positions, and add up the rows for the same member and instrument.

    Args:
        source: A file or a DataFrame.
        key: The setting that names the table. Error messages start with it.
        known: What the scenarios say about the instruments.
        log: Receives the notes and warnings.

    Returns:
        The net quantities, with one row per member and one column per instrument, each in order of first appearance.

    Raises:
        InputError: If the table is faulty or ambiguous.

    Examples:
        >>> rows = pd.DataFrame({"Member": ["A", "B", "A"], "Instrument": ["Oil", "Gas", "OIL"], "Quantity": [1, 2, 4]})
        >>> read_positions(rows, "trades", Instruments(["Oil", "Gas"]), ReadingLog()).to_dict("index")
        {'A': {'Oil': 5.0, 'Gas': 0.0}, 'B': {'Oil': 0.0, 'Gas': 2.0}}
    """
    is_in_memory = isinstance(source, pd.DataFrame)
    settings = source if isinstance(source, PositionsSettings) else PositionsSettings(path="")
    try:
        table = _open_table(source, key, log)
        excluded_columns = table.find_all(settings.exclude)
        kept_table = replace(table, columns=[column for column in table.columns if column not in excluded_columns])
        positions = _read_table(kept_table, settings, key, known, log)
        positions = _exclude_instruments(positions, table, settings.exclude, log)
    except InputError as error:
        if is_in_memory and error.choices:  # A table in memory has no settings, so the advice would not help.
            remedy = "Give a DataFrame with only the columns Member, Instrument and Quantity, and numbers as floats."
            raise add_key_to_error(key, InputError(f"{error.cause} {remedy}")) from None
        raise add_key_to_error(key, error) from None
    return _adopt_spellings(positions, known, log)


def _read_table(
    table: Table, settings: PositionsSettings, key: str, known: Instruments, log: ReadingLog
) -> pd.DataFrame:
    """Find the roles of a table's columns, check them, and return the net quantities by member and instrument."""
    roles = find_position_columns(table, settings, known)
    decimal_mark = settings.decimal or _infer_decimal_mark(table, roles, key)
    values = np.column_stack([_read_quantities(table, column, decimal_mark) for column in roles.quantities])
    side_columns: list[Column] = []
    is_position = values.any(1) | ~roles.members.matches("")
    if roles.instruments is not None:
        # A closing record such as "TRAILER,21," has no quantity, and names no instrument that the scenarios have.
        for row in np.flatnonzero(
            ~values.any(1) & roles.quantities[0].matches("") & roles.instruments.is_number
        ).tolist():
            is_position[row] = bool(known.find(roles.instruments.format_cell(row)))
        quantity_names = format_names(column.name for column in roles.quantities)
        members = repr(roles.members.name) if roles.members.is_named or roles.members.is_index else "a single book"
        log.notes.append(
            f"In {table.source_name}, took {members} for the members, {roles.instruments.name!r} for the instruments "
            f"and {quantity_names} for the quantities."
        )
        roles = roles._replace(members=_fill_in_members(table, roles.members, roles.instruments, log))
        # A long table's second column of quantities holds short positions, with or without a minus sign.
        net_quantities = values[:, 0] - np.abs(values[:, 1:]).sum(1)
        signs, side_columns = _read_signs(table, roles, net_quantities, log)
        values = (net_quantities * signs)[:, None]

    rows = np.flatnonzero(is_position & ~_find_and_note_totals(table, roles, values, known, log))
    if not len(rows):
        raise InputError(f"{table.source_name} has no member.")
    check_unused_columns(table, roles, [column for column in roles.others if column not in side_columns], rows, log)
    warn_about_quantities(table, roles, values, known, log)
    positions = _sum_positions(table, roles, values, rows, log)
    if not settings.transposed:
        return positions
    for name, book in positions.items():
        if positions.shape[1] > 2 and is_total_of_others(book.to_numpy(), positions.to_numpy().sum(1)):
            log.warnings.append(f"In {table.source_name}, {name!r} is the sum of the other members, but was kept.")
    return positions.T.rename_axis(index="member", columns=None)


def _fill_in_members(table: Table, members: Column, instruments: Column, log: ReadingLog) -> Column:
    """Repeat each member's name in the blank cells below it, if every name is written once, as in a pivot table."""
    has_name = ~members.matches("")
    is_blank = ~has_name & ~instruments.matches("")
    if is_blank.sum() < 2 or not has_name[0] or len(set(members.strings[has_name])) < has_name.sum():
        return members
    log.warnings.append(
        f"In {table.source_name}, each blank cell of {members.name!r} was taken to repeat the one above."
    )
    rows = np.arange(len(table))
    return members.take(np.where(is_blank, np.maximum.accumulate(np.where(has_name, rows, 0)), rows))


def _exclude_instruments(positions: pd.DataFrame, table: Table, names: Sequence[str], log: ReadingLog) -> pd.DataFrame:
    """Leave out the named instruments, and check that every other name was that of one of the table's columns."""
    instruments = [instrument for instrument in positions.columns if is_name_in(instrument, names)]
    for name in names:
        if not any(is_name_in(instrument, [name]) for instrument in instruments):
            table.find(name, "exclude")
    if names:
        log.notes.append(f"Left out {format_names(names)} of {table.source_name}, as the setting exclude says.")
    return positions.drop(columns=instruments)


def _adopt_spellings(positions: pd.DataFrame, known: Instruments, log: ReadingLog) -> pd.DataFrame:
    """Give each instrument the name of the scenarios' column that differs from it only in case, if there is one."""
    spellings = {name: known.find(name) or name for name in positions.columns}
    changes = [f"{name!r} to {spelling!r}" for name, spelling in spellings.items() if spelling != name]
    if not changes:
        return positions
    more = f", and {len(changes) - 3:,} more" if len(changes) > 3 else ""
    log.notes.append(f"Matched instruments to scenarios whose names differ in case: {', '.join(changes[:3])}{more}.")
    return positions.rename(columns=spellings).T.groupby(level=0, sort=False).sum().T


def _open_table(source: PositionsSettings | pd.DataFrame, key: str, log: ReadingLog) -> Table:
    """Open the source as a table, without any first column that only counts the rows, as a saved index does."""
    headings: list[str] = []
    if isinstance(source, pd.DataFrame):
        cells: Sheet | Frame = Frame.from_data(source, Origin("the DataFrame"))
    else:
        headings = [normalise_name(name) for name in source.list_named_columns()]
        file_options = source.model_dump(include={"sheet", "decimal", "encoding"})
        contents = open_file(Path(source.path), OpenOptions(key, _may_hold_positions, **file_options))
        cells = contents.cells
        log.warnings += [f"{key}: {warning}" for warning in contents.warnings]
    table = _build_from_frame(cells) if isinstance(cells, Frame) else _build_from_sheet(cells, headings, log)

    first_column, *other_columns = table.columns
    if not other_columns:
        raise InputError(f"{table.source_name} has only one column. It needs the members' names, and their quantities.")
    is_counter = not first_column.is_named and first_column.is_whole and first_column.name not in headings
    if is_counter and _may_hold_members(other_columns[0]):
        return replace(table, columns=other_columns)
    return table


def _may_hold_positions(sheet: Sheet) -> bool:
    """Return whether a sheet has a number, and several rows of more than one cell."""
    return bool(sheet.cells.is_number.any() and (sheet.extents > 1).sum() > 1)


def _may_hold_members(column: Column) -> bool:
    """Return whether a column could hold the members' names, judging by its heading and its cells."""
    if REMARK_HEADING.fullmatch(column.name) or column.is_missing.all():
        return False
    return not column.is_number.any() or find_heading([column], MEMBER_WORDS) is not None


def _build_from_frame(cells: Frame) -> Table:
    """Build a table from a DataFrame. A `RangeIndex` gives the members' names if no column could hold them."""
    table = cells.as_table()
    frame = cells.frame
    has_text_column = any(dtype.kind not in "fiu" for dtype in frame.dtypes)
    if isinstance(frame.index, pd.RangeIndex) and not (has_text_column or find_heading(table.columns, MEMBER_WORDS)):
        return cells._replace(frame=frame.set_axis(frame.index.astype(object))).as_table()
    return table


def _build_from_sheet(cells: Sheet, headings: list[str], log: ReadingLog) -> Table:
    """Build a table from a sheet, without the titles above it and the remarks under it."""
    table, sheet = find_table_by_headings(cells, headings)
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


def _read_signs(table: Table, roles: PositionColumns, values: Array, log: ReadingLog) -> tuple[Array, list[Column]]:
    """Read the sign of each row of a long table from any column of sides.

    Args:
        table: The long table.
        roles: The roles of its columns.
        values: The quantity in each row as it is written, with shape (M,).
        log: Receives the notes and warnings.

    Returns:
        The factors 1 or -1, with shape (M,), and the columns of sides. All the factors are 1 if there are no sides, or
        if the quantities already have signs.

    Raises:
        InputError: If a side can't be read, or contradicts the sign of its quantity.
    """
    assert roles.instruments is not None
    signs = np.ones(len(table))
    side_columns = []
    is_called_total = roles.members.matches(TOTAL_LABEL.pattern) | roles.instruments.matches(TOTAL_LABEL.pattern)
    has_signed_quantities = (values < 0).any()
    for column in roles.others:
        has_side_heading = bool(SIDE_HEADING.fullmatch(column.name))
        has_side_hint = has_side_heading or bool(_SIDE_HINT.search(column.name))
        spellings = _SIDE_WORDS | _SIDE_SYMBOLS if has_side_hint else _SIDE_WORDS
        if has_side_heading:
            spellings = spellings | _SIDE_CODES
        sides = pd.Series(column.strings).str.lower().map(spellings).to_numpy(float)
        # A row needs no side if its quantity is zero, or if it is a total with an empty cell here.
        is_unknown = np.isnan(sides) & (values != 0) & ~(is_called_total & column.matches(""))
        has_spelt_out_sale = ((sides < 0) & ~column.matches(".")).any()  # A lone S could stand for many things.
        has_both_sides = (sides < 0).any() and (sides > 0).any()
        holds_sides = (
            has_side_heading or (has_side_hint and not is_unknown.any()) or has_spelt_out_sale or has_both_sides
        )
        if not holds_sides:
            continue

        is_faulty = is_unknown | (has_signed_quantities & (sides * values < 0))
        if is_faulty.any():
            row = int(is_faulty.argmax())
            problem = (
                f"{column.format_cell(row)!r} can't give the sign of this quantity. A side is buy, sell, long or "
                "short, and either the quantities have no signs, or they all have that side's sign."
            )
            raise table.make_cell_error(row, column, problem)
        if not has_signed_quantities:
            signs = np.nan_to_num(sides, nan=1)
        sales = format_names(pd.unique(column.strings[sides < 0]))
        meaning = f", with {sales} as short" if sales else ""
        log.notes.append(f"Took the positions' signs from {column.name!r}{meaning}.")
        side_columns.append(column)
    return signs, side_columns


def _sum_positions(table: Table, roles: PositionColumns, values: Array, rows: Indices, log: ReadingLog) -> pd.DataFrame:
    """Add up the quantities by member and instrument, leaving out any column of totals.

    Args:
        table: The table of positions.
        roles: The roles of its columns.
        values: The signed quantities, with shape (M, K) for a wide table of K instruments, or (M, 1) for a long table.
        rows: The rows that hold positions.
        log: Receives the notes and warnings.
    """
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


def _find_and_note_totals(
    table: Table, roles: PositionColumns, values: Array, known: Instruments, log: ReadingLog
) -> Mask:
    """Return which rows are both called a total and the sum of other rows. Warn about a row that is only one."""
    labels = roles.members
    if roles.instruments is not None:
        # The word Total may also stand in place of the instrument, or in any column of a row that has no instrument.
        cells = labels.strings.copy()
        instruments = roles.instruments.strings
        for column in (roles.instruments, *roles.others):
            for row in np.flatnonzero(column.matches(TOTAL_LABEL.pattern) & ~labels.matches(TOTAL_LABEL.pattern)):
                if not instruments[row] or (column is roles.instruments and not known.find(instruments[row])):
                    cells[row] = column.strings[row]
        labels = Column.from_cells(cells.tolist())
    is_total = find_total_rows(labels, values, roles.instruments)
    is_called_total = roles.members.matches(TOTAL_LABEL.pattern)
    # A row that is the sum of all the others is half of the sum of all rows. With one quantity, that may be chance.
    is_half_of_sum = np.isclose(2 * values, values.sum(0), rtol=1e-9, atol=0).all(1)
    is_unnamed_sum = is_half_of_sum & ((values != 0).sum(1) > 1) & ~is_called_total
    is_false_total = is_called_total & ~is_total

    def describe(rows: Mask) -> str:
        return f"In {table.source_name}, {format_names(pd.unique(labels.strings[rows]))}"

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
