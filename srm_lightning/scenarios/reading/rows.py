"""Numbered rows of cells, as a sheet or a text file yields them: blank ones, ragged ones and closing remarks."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import Column, RawTable, split_cells, tidy
from srm_lightning.scenarios.reading.dates import written_dates
from srm_lightning.scenarios.reading.numbers import MISSING, holds_number

Row = tuple[int, Sequence[Any]]
HEAD_ROWS, FOOT_ROWS = 200, 20
SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum(me)?|gesamt|mean|average|avg|std\.? ?(dev)?|min|max)\W*")
CODE = re.compile(r"(?i)(.*[ _])?(code|id|ticker|symbol|isin|sedol|cusip|permno|gvkey|currency|units?|multiplier)s?:?")


def blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def extent(cells: Sequence[Any]) -> int:
    """How many cells there are up to the last that holds anything."""
    if len(cells) and not blank(cells[-1]):
        return len(cells)
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if not blank(cell)), 0)


def filled_rows(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that hold anything, without long runs of empty cells at their ends."""
    for line, cells in rows:
        if used := extent(cells):
            yield line, cells if len(cells) - used < 2000 else cells[: used + 2000]


def span(lines: Sequence[int]) -> str:
    return f"row {lines[0]}" if len(lines) == 1 else f"rows {lines[0]} to {lines[-1]}"


def without_foot(table: RawTable, rows: Iterator[Row], width: int) -> Iterator[Row]:
    """The rows, less any closing ones that are a remark or a total."""
    last: list[Row] = []
    for row in rows:
        last.append(row)
        if len(last) > FOOT_ROWS:
            yield last.pop(0)
    foot: list[int] = []
    while len(last) > 1:
        line, cells = last[-1]
        first, *others = (cell for cell in cells if not blank(cell))
        column = Column("", *split_cells([first]))
        is_word = not (holds_number(column) | written_dates(column) | column.matches(MISSING)).any()
        if is_word and others and SUMMARY.fullmatch(tidy(first)):
            table.warnings.append(f"Row {line} is called {tidy(first)!r}, so it was left out as no scenario.")
        elif (is_word and not others and width > 1 and re.search(r"[ :]", tidy(first))) or (
            is_word and _is_remark(table, cells, width, apart=_follows_an_empty_row(last))
        ):
            foot.insert(0, line)
        else:
            break
        last.pop()
    if foot:
        table.notes.append(f"Left out the remarks in {span(foot)}.")
    yield from last


def _follows_an_empty_row(rows: list[Row]) -> bool:
    """Whether the last rows with no number come after an empty row, in a table that has none elsewhere."""
    data = [line for line, cells in rows if holds_number(as_column(cells)).any()]
    after = [line for line, _ in rows if data and line > data[-1]]
    return bool(after) and after[0] > data[-1] + 1 and data[-1] - data[0] < len(data)


def _is_remark(table: RawTable, cells: Sequence[Any], width: int, apart: bool) -> bool:
    """A sentence cut at its spaces, or a few words with no number that stand `apart` from the table."""
    if table.delimiter == " ":
        return len(cells) != width and is_prose(cells)
    return apart and extent(cells) < width and not holds_number(as_column(cells)).any() and is_prose(cells)


def refuse_ragged(source: str, rows: list[Row], least: int, most: int) -> None:
    for line, cells in rows:
        if len(cells) < least or (len(cells) > most and extent(cells) > most):
            raise InputError(
                f"{source}, row {line} has {len(cells)} cells where the table has {most} columns. Give every "
                "row a cell for each column, and quote any cell that holds the separator."
            )


def is_prose(cells: Sequence[Any]) -> bool:
    """Whether a row starts with a word and has more words than numbers, like a sentence cut at its spaces."""
    row = as_column(cells)
    data = holds_number(row) | written_dates(row)
    return bool(not data[0] and (~data & ~row.matches(MISSING)).sum() > data.sum())


def as_column(cells: Sequence[Any]) -> Column:
    """A row's cells, in the form that the tests for numbers and dates take."""
    return Column("", *split_cells(cells))
