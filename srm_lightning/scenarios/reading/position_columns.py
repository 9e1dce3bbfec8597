"""Find which columns of a table of positions hold the members, the instruments and the quantities.

A wide table has one row per member and one column per instrument. A long table has one row per position or trade.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells.column import Column, find_repeated_rows
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.cells.words import DATE
from srm_lightning.scenarios.reading.plan import ReadingLog

# The words that head each kind of column, separated by spaces. If two columns have such a heading, the word that comes
# first here wins.
MEMBER_WORDS = "member participant institution firm bank counterparty client account portfolio book"
_INSTRUMENT_WORDS = "instrument ticker symbol contract security product underlying asset isin cusip ric"
_QUANTITY_WORDS = "quantity qty position lots shares units contracts holding net amount exposure notional"
# The heading of a column that says whether each row is a purchase or a sale.
SIDE_HEADING = re.compile(
    r"(?i)side|direction|action|b(uy)?\W?s(ell)?|l(ong)?\W?s(hort)?|is.?(buy|sell|long|short)|pay.?rec\w*"
)
# The heading of a column that only describes its row.
REMARK_HEADING = re.compile(r"(?i)(remark|comment|note|description|region|country|group|type|desk|currency|status)s?")


class PositionColumns(NamedTuple):
    """The columns of a table of positions, by role.

    Attributes:
        members: The members' names.
        instruments: The instruments' names in a long table, and None in a wide one.
        quantities: In a wide table, one column per instrument. In a long table, either one column, or one for long
            positions followed by one for short positions.
    """

    members: Column
    instruments: Column | None
    quantities: Sequence[Column]


def find_long_columns(table: Table) -> PositionColumns | None:
    """Find the roles of the columns of a long table, or return None if the table is not long.

    The headings decide if they can. Otherwise a table is long if it has two columns of names and then one of numbers.

    Raises:
        InputError: If the table seems to be long, but lacks its header or one of its three columns.
    """
    columns = table.columns
    numeric_headings = [column.name if column.without_units.is_number.any() else "" for column in columns]
    quantity_index = find_heading(numeric_headings, _QUANTITY_WORDS, ending=r"held|size|\(.*\)")
    other_headings = ["" if index == quantity_index else column.name for index, column in enumerate(columns)]
    member_index = find_heading(other_headings, MEMBER_WORDS)
    instrument_index = find_heading(other_headings, _INSTRUMENT_WORDS)
    text_indices = [index for index, column in enumerate(columns) if _is_mostly_text(column)]

    if member_index is not None and instrument_index is not None:
        members = columns[member_index]
        instruments = columns[instrument_index]
        if quantity_index is not None:
            return PositionColumns(members, instruments, [columns[quantity_index]])
        any_quantity_word = _QUANTITY_WORDS.replace(" ", "|")
        long_index = find_heading(other_headings, "long", ending=any_quantity_word)
        short_index = find_heading(other_headings, "short", ending=any_quantity_word)
        if long_index is not None and short_index is not None:
            return PositionColumns(members, instruments, [columns[long_index], columns[short_index]])
        if instrument_index in text_indices and len(columns) > 3:
            candidates = format_names(heading for heading in numeric_headings if heading)
            raise InputError(
                f"{table.source_name} has a row for each {members.name!r} and {instruments.name!r}, but no heading "
                f"shows which column holds the quantities. Call that one Quantity: {candidates}."
            )

    if len(columns) != 3:
        return None
    first, second, third = columns
    second_has_names = 1 in text_indices and not REMARK_HEADING.fullmatch(second.name)
    third_has_quantities = 2 not in text_indices or quantity_index == 2
    if not (second_has_names and third_has_quantities):
        return None
    is_heading_a_number = not np.isnan(Column.from_cells([third.name]).values[0])
    if is_heading_a_number and not table.origin.is_typed:
        raise InputError(f"{table.source_name} has no header. Put Member, Instrument and Quantity above its columns.")
    if any(SIDE_HEADING.fullmatch(column.name) for column in columns):
        raise InputError(f"{table.source_name} needs the columns Member, Instrument and Quantity as well as the side.")
    if member_index == 1 or instrument_index == 0:
        return PositionColumns(second, first, [third])
    return PositionColumns(first, second, [third])


def find_wide_columns(table: Table, log: ReadingLog) -> PositionColumns:
    """Find the roles of the columns of a wide table, and leave out those that only describe the rows.

    Raises:
        InputError: If the members' names can't be found, or if the other columns are not named columns of quantities.
    """
    members = table.columns[0]
    member_index = find_heading([column.name for column in table.columns], MEMBER_WORDS)
    if member_index is not None and members.is_named and (members.is_number.any() or _is_descriptive(members)):
        members = table.columns[member_index]

    quantity_columns = []
    for column in table.columns:
        if column is members:
            continue
        if _is_descriptive(column):
            check_single_date(table, column, members)
            log.notes.append(f"Left out {column.name!r} of {table.source_name}.")
        else:
            quantity_columns.append(column)
    if not quantity_columns:
        raise InputError(f"{table.source_name} has no column of quantities.")

    may_be_names = not members.is_named or find_heading([members.name], f"{MEMBER_WORDS} name id code") is not None
    if members.is_number.all() and not may_be_names:
        raise InputError(
            f"{table.source_name}: the first column should hold the members' names, but {members.name!r} has numbers. "
            "If those are the names, call the column Member."
        )
    if len(quantity_columns) > 1:
        text_headings = [column.name for column in quantity_columns if column.matches(r"\pL[\pL ]*").all()]
        if text_headings:
            raise InputError(
                f"{table.source_name} has words, and no quantities, under {format_names(text_headings)}. A wide table "
                "has a column of signed quantities for each instrument. A long one has the columns Member, "
                "Instrument and Quantity, and may have a Side."
            )
    unnamed_columns = [column.name for column in quantity_columns if not column.is_named]
    if unnamed_columns:
        raise InputError(f"{table.source_name} has no instrument's name above {format_names(unnamed_columns)}.")
    return PositionColumns(members, None, quantity_columns)


def find_heading(headings: Sequence[object], words: str, ending: str = r"name|id|code|no\.?|number") -> int | None:
    """Find a heading that is one of some words, alone or in a phrase such as "Clearing member ID".

    Args:
        headings: The headings to search.
        words: The words, separated by spaces, in order of preference.
        ending: A regular expression for what may follow the word.

    Returns:
        The index of the heading, or None if no heading matches.
    """
    for word in words.split():
        pattern = rf"(?i)(clearing|net)?[ _-]?{word}s?[ _-]?({ending})?"
        for index, heading in enumerate(headings):
            if re.fullmatch(pattern, str(heading)):
                return index
    return None


def check_single_date(table: Table, column: Column, *key_columns: Column) -> None:
    """Check that no position appears under two dates, which would mean several snapshots or several expiries.

    Args:
        table: The table of positions.
        column: A column that is to be left out. It passes if it holds no dates, or if it holds the dates of trades,
            because trades are meant to be added up.
        *key_columns: The columns that together identify a position.
    """
    if "trade" in column.name.lower():
        return
    if not (column.is_date.any() or re.search("(?i)date|expir", column.name)):
        return
    key_codes = [key_column.codes for key_column in key_columns]
    has_another_date = find_repeated_rows(*key_codes) & ~find_repeated_rows(*key_codes, column.codes)
    if has_another_date.any():
        problem = "this position has a line under another date too. Keep one date, or remove the column to add them up."
        raise table.make_cell_error(int(has_another_date.argmax()), column, problem)


def _is_mostly_text(column: Column) -> bool:
    """Return whether more than half of the cells are neither numbers nor gaps."""
    is_text = ~column.is_number & ~column.is_missing
    return bool(is_text.mean() > 0.5)


def _is_descriptive(column: Column) -> bool:
    """Return whether a wide table's column holds names, dates or remarks, judging by its heading and its cells."""
    has_member_heading = find_heading([column.name], f"{MEMBER_WORDS} name") is not None
    if column.is_number.any():
        # An instrument may be called "Banks", but not "Bank ID".
        is_member_code = has_member_heading and re.search(r"(?i)(id|code|no\.?|number)$", column.name)
        return bool(is_member_code or (DATE.fullmatch(column.name) and column.parse_dates(None)))
    return bool(has_member_heading or REMARK_HEADING.fullmatch(column.name) or DATE.fullmatch(column.name))
