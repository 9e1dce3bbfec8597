"""Headers of several rows, and the header that R writes one cell short."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from srm_lightning.config.settings import TableSettings
from srm_lightning.scenarios.reading.cells import RawTable, tidy
from srm_lightning.scenarios.reading.dates import DATE_NAME, written_dates
from srm_lightning.scenarios.reading.field_names import is_field
from srm_lightning.scenarios.reading.numbers import MISSING, holds_number, rough_values
from srm_lightning.scenarios.reading.numeric_dates import from_numbers
from srm_lightning.scenarios.reading.rows import CODE, Row, as_column, blank, extent, is_prose, span


class Header(NamedTuple):
    """Each column's name and its cells in all the header's rows, which are those from `first` up to `end`."""

    names: list[str]
    heads: list[tuple[str, ...]]
    first: int
    end: int


def read_header(table: RawTable, head: list[Row], start: int, settings: TableSettings) -> Header:
    """The header around row `start`. Rows above it count only if it doesn't tell the columns apart by itself."""
    end = start + 1
    while end + 1 < len(head) and _describes(head, end, settings):
        end += 1
    levels = [[tidy(cell) for cell in cells] for _, cells in head[start:end]]
    body = [cells for _, cells in head[end:]]
    if (
        table.delimiter
        and all(len(level) == 1 for level in levels[1:])
        and _lacks_corner(levels[0], body, table.delimiter)
    ):
        table.notes.append("The header is one cell short, so the first column names the rows.")
        levels[0].insert(0, "")
    if tidy(levels[0][0]).lower() != "name":  # the row that heads the dates has the names, if it tells columns apart
        levels.sort(key=lambda level: not _has_names(level))
    names, first = levels[0], start
    given = [name for name in names if name]
    while len(set(given)) < len(given) and first and start - first < 3 and _stands_over(head, first - 1):
        first -= 1
        levels.append([tidy(cell) for cell in head[first][1]])
    width = max(map(extent, levels))
    if body and has_several_dates([cells for _, cells in head[end:]]):  # a name over each, and none beside it
        width = max(width, min(extent(body[0]), len(names)))
    levels = [[*level, *[""] * width][:width] for level in levels]
    names = levels[0]
    for level in levels[1 : end - start]:  # pandas puts the index's name in a row of its own
        if extent(level) == 1 or DATE_NAME.fullmatch(level[0]):
            names[0] = level[0]
    levels = [names, *(level for level in levels[1:] if extent(level) > 1)]
    if end - first > 1:
        table.notes.append(f"Took {span([line for line, _ in head[first:end]])} for the header.")
    return Header(names, list(zip(*levels, strict=True)) if len(levels) > 1 else [], first, end)


def has_several_dates(body: list[Sequence[Any]]) -> bool:
    """Whether these rows seem to be series side by side, each after its own dates."""
    return len(date_positions(body)) > 1


def date_positions(body: list[Sequence[Any]]) -> list[int]:
    """Which of the first rows' columns hold dates."""
    columns = (as_column(cells) for cells in islice(zip(*body[:8], strict=False), 12))
    return [
        at
        for at, column in enumerate(columns)
        if written_dates(column).all() or (len(body) > 2 and from_numbers(rough_values(column), ""))
    ]


def _has_names(level: list[str]) -> bool:
    distinct = len(set(level)) == extent(level) == len(level) > 2
    return distinct and bool(DATE_NAME.fullmatch(level[0])) and not any(map(is_field, level))


def _stands_over(head: list[Row], at: int) -> bool:
    return sum(not blank(cell) for cell in head[at][1]) > 1 and head[at][0] + 2 >= head[at + 1][0]


def _describes(head: list[Row], at: int, settings: TableSettings) -> bool:
    """Whether this row, under the names, says more about the columns and is no scenario."""
    cells = head[at][1]
    row, label = as_column(cells), tidy(cells[0])
    number = holds_number(row)
    if written_dates(row)[0] or number[0]:
        return False
    if not number.any():
        words = ~row.matches(rf"{MISSING}|[-+]?inf|\W*\d[\d.,]* *\pL+( \pL+)?")
        if extent(cells) == 1:
            return bool(DATE_NAME.fullmatch(label)) or (extent(head[at - 1][1]) > 1 and _is_dated(head[at + 1 :]))
        is_dated_elsewhere = written_dates(row).any() and not label
        return bool(2 * words[1:].sum() >= extent(cells) - 1 or words[1:].sum() > 1) and not is_dated_elsewhere
    is_code = bool(CODE.fullmatch(label)) and not CODE.fullmatch(tidy(head[-1][1][0]))
    return is_code and settings.skip_rows is None


def _is_dated(rows: list[Row]) -> bool:
    first = as_column([cells[0] for _, cells in rows[len(rows) // 2 :]])
    return bool(written_dates(first).mean() > 0.5 or from_numbers(rough_values(first), ""))


def _lacks_corner(names: list[str], body: list[Sequence[Any]], delimiter: str) -> bool:
    """Whether every row but a closing remark has one cell more than the header, and starts with a name of its own."""
    while len(body) > 1 and is_prose(body[-1]):
        body = body[:-1]
    if not body or not all(names) or any(len(cells) != len(names) + 1 for cells in body):
        return False
    if all(blank(cells[-1]) for cells in body) or (
        DATE_NAME.fullmatch(names[0]) and not written_dates(as_column(body[0][1:2])).any()
    ):
        return False
    first = as_column([cells[0] for cells in body])
    # Between commas, the spare cell may be half of a number with a decimal comma.
    rising = len(body) > 2 and (np.diff(rough_values(first)) > 0).all()
    counts = first.matches(r"\d+").all() and (rising or delimiter != ",")
    return bool(counts or not holds_number(first).any()) and len(set(first.strings())) == len(body)
