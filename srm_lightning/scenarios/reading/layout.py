"""Finding the table in a sheet or a text file: under any title, above any footnote, header or not."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import Column, Mask, RawTable, split_cells, tidy
from srm_lightning.scenarios.reading.dates import written_dates
from srm_lightning.scenarios.reading.header_rows import date_positions, has_several_dates, read_header
from srm_lightning.scenarios.reading.numbers import MISSING, holds_number
from srm_lightning.scenarios.reading.rows import (
    HEAD_ROWS,
    Row,
    as_column,
    blank,
    extent,
    filled_rows,
    is_prose,
    refuse_ragged,
    span,
    without_foot,
)
from srm_lightning.scenarios.reading.stacked import one_table
from srm_lightning.scenarios.reading.transposed import upright_frame, upright_rows
from srm_lightning.scenarios.reading.units import holds_amount
from srm_lightning.scenarios.table import check_size

CHUNK_CELLS = 500_000


class Layout(Protocol):
    """How one kind of table lies in a sheet. `section` is the part of the config that describes it."""

    section: ClassVar[str]

    def is_in(self, rows: Iterable[Row]) -> bool:
        """Whether a sheet with these rows seems to hold such a table."""

    def fill(self, table: RawTable, rows: Iterable[Row]) -> RawTable:
        """Fill the empty `table` from numbered rows of cells."""

    def upright(self, frame: pd.DataFrame, table: RawTable) -> pd.DataFrame:
        """A typed source, turned if it lies on its side. The empty `table` takes the notes."""


@dataclass(frozen=True)
class ScenarioLayout:
    """Rows of numbers, under a header or not."""

    section: ClassVar[str] = "scenarios"
    settings: TableSettings

    def is_in(self, rows: Iterable[Row]) -> bool:
        """Whether several rows hold numbers, as those of a cover page or of notes don't."""
        head = (cells for _, cells in islice(filled_rows(rows), HEAD_ROWS))
        return sum(bool(holds_amount(as_column(cells)).any()) for cells in head) > 1

    def fill(self, table: RawTable, rows: Iterable[Row]) -> RawTable:
        return lay_out(table, rows, self.settings)

    def upright(self, frame: pd.DataFrame, table: RawTable) -> pd.DataFrame:
        if self.settings.table is not None:
            raise InputError(f"scenarios.table is set, but {table.source} is neither text nor a workbook.")
        return upright_frame(table, frame, self.settings)


def lay_out(table: RawTable, rows: Iterable[Row], settings: TableSettings) -> RawTable:
    """Fill the empty `table` from numbered rows of cells."""
    filled = one_table(table, _without(table, filled_rows(rows), settings.skip_rows or []), settings.table)
    filled = upright_rows(table, filled, settings)
    head = list(islice(filled, HEAD_ROWS))
    if not head:
        raise InputError(f"{table.source} is empty.")
    check_size(1, max(extent(cells) for _, cells in head), what=table.source)
    start, named = _find_start(table.source, head, settings.header)
    if settings.header is None:
        start, named = _mend_start(head, start, named, table.delimiter)
    names, heads, first, end = read_header(table, head, start, settings) if named else ([], [], start, start)
    if first:
        table.titles += [" ".join(map(tidy, cells)) for _, cells in head[:first]]
        table.notes.append(f"Left out {span([line for line, _ in head[:first]])} above the table.")
    width = len(names) if named else extent(head[start][1])
    body = without_foot(table, chain(head[end:], filled), width)
    # Series side by side may differ in length.
    least = 1 if has_several_dates([cells for _, cells in head[end:]]) else width
    parts: list[list[tuple[Any, Any]]] = []
    lines: list[int] = []
    while chunk := list(islice(body, max(CHUNK_CELLS // width, 1))):
        check_size(len(lines) + len(chunk), width, what=f"{table.source}, so far,")
        if table.delimiter is not None:
            refuse_ragged(table.source, chunk, least, len(head[start][1]) if not named else width)
        found = [split_cells(cells) for cells in zip_longest(*(cells for _, cells in chunk), fillvalue="")]
        parts += [[split_cells([""] * len(lines))] for _ in range(max(len(found), width) - len(parts))]
        for part, cells in zip_longest(parts, found):
            part.append(cells or split_cells([""] * len(chunk)))
        lines += [line for line, _ in chunk]
    if not lines:
        raise InputError(f"{table.source} has a header, but no rows of numbers under it.")
    table.lines = np.array(lines)
    for position, (name, part) in enumerate(zip_longest(names[:width], parts, fillvalue="")):
        numbers, text = np.concatenate([p[0] for p in part]), pa.chunked_array([p[1] for p in part])
        own = heads[position] if position < len(heads) else ()
        text = text if np.isnan(numbers).any() else None
        column = Column(name or f"column {position + 1}", numbers, text, bool(name), heads=own)
        if name or not column.matches("").all():
            table.columns.append(column)
    return table


def _without(table: RawTable, rows: Iterable[Row], lines: list[int]) -> Iterator[Row]:
    """The rows but for those at `lines`, each of which must exist."""
    waiting = set(lines)
    for row in rows:
        if row[0] in waiting:
            waiting.remove(row[0])
            table.notes.append(f"Skipped row {row[0]}.")
        else:
            yield row
    if waiting:
        raise InputError(f"scenarios.skip_rows: {table.source} has nothing in row {min(waiting)}.")


def _find_start(source: str, head: list[Row], header: bool | None) -> tuple[int, bool]:
    """Which row starts the table, and whether it is a header."""
    width = max(extent(cells) for _, cells in head)
    flat = Column("", *split_cells([c for _, cells in head for c in [*cells[:width], *[""] * (width - len(cells))]]))
    number, date, empty, missing, whole = (
        mask.reshape(-1, width)
        for mask in (
            holds_amount(flat),
            written_dates(flat),
            flat.matches(""),
            flat.matches(MISSING),
            _whole(flat),
        )
    )
    if (plain := holds_number(flat).reshape(-1, width)).any():  # names such as 3M are amounts only among amounts
        number = plain if plain[len(head) // 2 :].any() else number
    word = ~(number | missing)
    if not (number | date)[0].any() and len(set(head[0][1])) == width > 1:  # tickers such as NA and NAN
        word[0] = flat.matches(r"\pL+")[:width] | word[0]
    late = slice(len(head) // 2, None)
    numeric = number[late].any(0) & (number[late].sum(0) >= word[late].sum(0))
    numeric = numeric if numeric.any() else number.any(0)
    if not numeric.any():
        raise InputError(f"{source} has no rows of numbers (looking at the first {HEAD_ROWS}).")
    numbers, words = number[:, numeric].sum(1), word[:, numeric].sum(1)
    heading = (2 * words >= numeric.sum()) & (words > numbers)
    # Something like "As of, 2024" above a header is a title. A row of numbers and dates alone is data.
    is_data = (numbers == numeric.sum()) & ~(word & ~date).any(1)
    if header is not False and (at := _last_heading(head, heading, is_data)):
        heading[:at], numbers[:at] = False, 0
    at = int(heading.argmax())
    if header is not False and heading.any() and not is_data[:at].any() and (numbers[:at] > 0).sum() < 5:
        sizes = (~empty).sum(1)
        while at + 1 < len(head) and heading[at + 1] and (sizes[at + 1] > sizes[at] or sizes[at] == 1):
            at += 1
        return at, True
    wide = (numbers > 0) & (2 * (~empty).sum(1) > np.median((~empty).sum(1)))
    at = int((wide if header is not False else numbers > 0).argmax())
    if header is not None:
        return at, header
    # Institutions may have numbers for names.
    codes, rest = whole[at, numeric] | word[at, numeric], slice(at + 1, None)
    if not codes.all() or at + 1 == len(head):
        return at, False
    names = [tidy(head[at][1][n]) for n in np.flatnonzero(numeric).tolist()]
    if words[at] or (date[rest].all(0) & ~date[at]).any():
        return at, True
    if len(set(names)) < len(names) or (whole[rest] | ~number[rest])[:, numeric].all() or date[at].any():
        return at, False
    if len(names) > 1 and names == [str(n) for n in range(len(names))]:  # as pandas writes an array
        return at, True
    raise InputError(
        f"{source}, row {head[at][0]} holds only whole numbers, unlike the rows under it, so it could be the "
        "institutions' names or a scenario. Set scenarios.header to true or false.",
        *({"header": header} for header in (True, False)),
    )


def _last_heading(head: list[Row], heading: Mask, is_data: Mask) -> int:
    """Past any sentence with a separator in it: the row of words, as wide as the data, that follows the last title."""
    if not is_data.any():
        return 0
    first = int(is_data.argmax())
    extents = np.array([extent(cells) for _, cells in head[: first + 1]])
    wide = np.flatnonzero(heading[:first] & (extents[:first] >= extents[first]))
    titles = np.flatnonzero(extents[: wide[-1]] == 1) if len(wide) else wide
    return int(wide[wide > titles.max(initial=-1)][0]) if len(wide) else 0


def _mend_start(head: list[Row], start: int, named: bool, delimiter: str | None) -> tuple[int, bool]:
    """Two headers have no words over the numbers: names over each series' dates, and names that are a cell short."""
    body = [cells for _, cells in head[start:]]
    if not named and start and (dated := date_positions(body))[1:]:
        above = head[start - 1][1]
        if all(at < len(above) and not blank(above[at]) for at in dated):
            return start - 1, True
    if delimiter == " ":
        first = next((at for at in range(start, len(head)) if not is_prose(head[at][1])), 0)
        for at in (first - 1, first - 2)[: 1 + (len(head[first - 1][1]) == 1)]:  # the index's name may come between
            if at >= 0 and len(head[at][1]) == len(head[first][1]) - 1:
                return at, True
    return start, named


def _whole(column: Column) -> Any:
    return column.matches(r"\d+") | ((column.numbers >= 0) & (column.numbers == column.numbers.round()))
