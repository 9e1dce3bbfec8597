"""Which columns of a table of positions hold the members, the instruments and the quantities."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells.column import Column, repeats
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.cells.words import DATE
from srm_lightning.scenarios.reading.plan import Log

# The headings of a long table. Where two columns have such a heading, the earlier word counts.
MEMBER = "member participant institution firm bank counterparty client account portfolio book"
_INSTRUMENT = "instrument ticker symbol contract security product underlying asset isin cusip ric"
_QUANTITY = "quantity qty position lots shares units contracts holding net amount exposure notional"
SIDE = re.compile(
    r"(?i)side|direction|action|b(uy)?\W?s(ell)?|l(ong)?\W?s(hort)?|is.?(buy|sell|long|short)|pay.?rec\w*"
)
REMARK = re.compile(r"(?i)(remark|comment|note|description|region|country|group|type|desk|currency|status)s?")


class Lines(NamedTuple):
    """A table's roles. A wide one has no column of `instruments`, and a column of `quantities` for each of them.

    A long one has one column of `quantities`, or two for those held long and short.
    """

    members: Column
    instruments: Column | None
    quantities: Sequence[Column]


def headed(headings: Sequence[object], words: str, ending: str = r"name|id|code|no\.?|number") -> int | None:
    """Which heading is one of the `words`, alone or with an `ending`, as in "Clearing member ID"."""
    for word in words.split():
        pattern = rf"(?i)(clearing|net)?[ _-]?{word}s?[ _-]?({ending})?"
        for at, heading in enumerate(headings):
            if re.fullmatch(pattern, str(heading)):
                return at
    return None


def long_lines(table: Table) -> Lines | None:
    """By the headings; or where those don't tell, as two columns of names and one of numbers, in that order."""
    columns = table.columns
    with_digits = [column.name if column.bare.is_number.any() else "" for column in columns]
    quantity = headed(with_digits, _QUANTITY, r"held|size|\(.*\)")
    others = ["" if at == quantity else column.name for at, column in enumerate(columns)]
    member, instrument = headed(others, MEMBER), headed(others, _INSTRUMENT)
    texts = [at for at, column in enumerate(columns) if (~column.is_number & ~column.is_missing).mean() > 0.5]
    if member is not None and instrument is not None:
        sides = [headed(others, side, _QUANTITY.replace(" ", "|")) for side in ("long", "short")]
        if quantity is not None or None not in sides:
            held = [columns[at] for at in (sides if quantity is None else [quantity]) if at is not None]
            return Lines(columns[member], columns[instrument], held)
        if instrument in texts and len(columns) > 3:
            raise InputError(
                f"{table.source} has a line for each {others[member]!r} and {others[instrument]!r}, but no column is "
                f"headed like their quantities. Call that one Quantity: {format_names(filter(None, with_digits))}."
            )
    if len(columns) != 3 or 1 not in texts or (2 in texts and quantity != 2) or REMARK.fullmatch(columns[1].name):
        return None
    if not np.isnan(Column.of([columns[2].name]).values[0]) and not table.origin.is_typed:
        raise InputError(f"{table.source} has no header. Put Member, Instrument and Quantity above its columns.")
    if any(SIDE.fullmatch(column.name) for column in columns):
        raise InputError(f"{table.source} needs the columns Member, Instrument and Quantity beside that of the sides.")
    is_swapped = member == 1 or instrument == 0
    return Lines(columns[is_swapped], columns[not is_swapped], [columns[2]])


def wide_lines(table: Table, log: Log) -> Lines:
    first, at = table.columns[0], headed([column.name for column in table.columns], MEMBER)
    if at is not None and first.named and (first.is_number.any() or _describes(first)):
        first = table.columns[at]
    remarks = [column for column in table.columns if column is not first and _describes(column)]
    others = [column for column in table.columns if column is not first and column not in remarks]
    for column in remarks:
        refuse_several_dates(table, column, first)
        log.notes.append(f"Left out {column.name!r} of {table.source}.")
    if not others:
        raise InputError(f"{table.source} has no column of quantities.")
    is_said = not first.named or headed([first.name], f"{MEMBER} name id code") is not None
    if first.is_number.all() and not is_said:
        raise InputError(
            f"{table.source}: the first column should hold the members' names, but {first.name!r} has numbers. If "
            "those are the names, call the column Member."
        )
    if worded := [column.name for column in others if len(others) > 1 and column.matches(r"\pL[\pL ]*").all()]:
        raise InputError(
            f"{table.source} has words, and no quantities, under {format_names(worded)}. A wide table has a column of signed "
            "quantities for each instrument. A long one has the columns Member, Instrument and Quantity, and may have "
            "a Side."
        )
    if unnamed := [column.name for column in others if not column.named]:
        raise InputError(f"{table.source} has no instrument's name above {format_names(unnamed)}.")
    return Lines(first, None, others)


def _describes(column: Column) -> bool:
    """Whether a wide table's column says something of its row, by its heading and its cells, and holds no quantity."""
    is_of_member = headed([column.name], f"{MEMBER} name") is not None
    if column.is_number.any():  # an instrument may be called Banks, but not Bank ID
        is_code = is_of_member and re.search(r"(?i)(id|code|no\.?|number)$", column.name)
        return bool(is_code or (DATE.fullmatch(column.name) and column.dates(None)))
    return bool(is_of_member or REMARK.fullmatch(column.name) or DATE.fullmatch(column.name))


def refuse_several_dates(table: Table, column: Column, *keys: Column) -> None:
    """If it holds the dates of several snapshots or expiries. Those of trades don't keep lines apart."""
    is_dated = "trade" not in column.name.lower() and (column.is_date.any() or re.search("(?i)date|expir", column.name))
    codes = [key.codes for key in keys]
    if is_dated and (again := repeats(*codes) & ~repeats(*codes, column.codes)).any():
        problem = "this position has a line under another date too. Keep one date, or remove the column to add them up."
        raise table.fault(int(again.argmax()), column, problem)
