"""Headers of several rows, and the header that R writes one cell short."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import RawTable, tidy
from srm_lightning.scenarios.reading.dates import DATE_NAME, from_numbers, written_dates
from srm_lightning.scenarios.reading.numbers import MISSING, holds_number, rough_values
from srm_lightning.scenarios.reading.rows import Row, as_column, blank, extent, span

_CODE = re.compile(r"(?i)(.*[ _])?(code|id|ticker|symbol|isin|sedol|cusip|permno|gvkey|currency|units?|multiplier)s?:?")
_AMOUNT = re.compile(r"(?i)(notional|exposure|position|weight|shares|market cap\w*|limit)s?:?")


class Header(NamedTuple):
    """Each column's name and its cells in all the header's rows, which are those from `first` up to `end`."""

    names: list[str]
    heads: list[tuple[str, ...]]
    first: int
    end: int


def read_header(table: RawTable, head: list[Row], start: int, settings: TableSettings) -> Header:
    """The header around row `start`. Rows above it count only if it doesn't tell the columns apart by itself."""
    end = start + 1
    while end + 1 < len(head) and _describes(table, head, end, settings):
        end += 1
    levels = [[tidy(cell) for cell in cells] for _, cells in head[start:end]]
    body = [cells for _, cells in head[end:]]
    if table.delimiter is not None and end == start + 1 and _lacks_corner(levels[0], body):
        table.notes.append("The header is one cell short, so the first column names the rows.")
        levels[0].insert(0, "")
    names, first = levels[0], start
    given = [name for name in names if name]
    while len(set(given)) < len(given) and first and start - first < 3 and _stands_over(head, first - 1):
        first -= 1
        levels.append([tidy(cell) for cell in head[first][1]])
    width = max(map(extent, levels))
    if body and written_dates(as_column(body[0])).sum() > 1:  # a name over each column of dates, and none beside it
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


def _stands_over(head: list[Row], at: int) -> bool:
    return sum(not blank(cell) for cell in head[at][1]) > 1 and head[at][0] + 2 >= head[at + 1][0]


def _describes(table: RawTable, head: list[Row], at: int, settings: TableSettings) -> bool:
    """Whether this row, under the names, says more about the columns and is no scenario."""
    line, cells = head[at]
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
    if not _is_dated(head[at + 1 :]) or settings.skip_rows == []:
        return False
    if _CODE.fullmatch(label):
        return True
    values, below = (rough_values(as_column(each[1:])) for each in (cells, head[-1][1]))
    if _AMOUNT.fullmatch(label) or (not (values % 1 > 0).any() and (values > 99).all() and (below % 1 > 0).any()):
        raise InputError(
            f"{table.source}, row {line} has {label!r} where the rows under it have dates, so it may describe the "
            "columns and be no scenario. Leave it out with scenarios.skip_rows, or set that to [] to keep it.",
            {"skip_rows": [*(settings.skip_rows or []), line]},
            *([] if settings.skip_rows else [{"skip_rows": []}]),
        )
    return False


def _is_dated(rows: list[Row]) -> bool:
    first = as_column([cells[0] for _, cells in rows[len(rows) // 2 :]])
    return bool(written_dates(first).mean() > 0.5 or from_numbers(rough_values(first), ""))


def _lacks_corner(names: list[str], body: list[Sequence[Any]]) -> bool:
    """Whether every row has one cell more than the header, and starts with a name of its own."""
    if not body or not all(names) or any(len(cells) != len(names) + 1 for cells in body):
        return False
    if all(blank(cells[-1]) for cells in body) or (
        DATE_NAME.fullmatch(names[0]) and not written_dates(as_column(body[0][1:2])).any()
    ):
        return False
    first = as_column([cells[0] for cells in body])
    counts = len(body) > 2 and first.matches(r"\d+").all() and (np.diff(rough_values(first)) > 0).all()
    return bool(counts or not holds_number(first).any()) and len(set(first.strings())) == len(body)
