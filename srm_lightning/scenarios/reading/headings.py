"""Finding a table by the names of its columns. It may hold text alone, so numbers can't show where it starts."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from statistics import median_low
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import Column, RawTable, split_cells, tidy
from srm_lightning.scenarios.reading.rows import HEAD_ROWS, Row, extent, filled_rows
from srm_lightning.scenarios.table import check_size

MOST_ROWS = 100_000


@dataclass(eq=False)
class HeadedLayout:
    """The rows under a header that has the `wanted` names.

    After `fill`, `ragged` has the rows of a text file that don't have the header's `width`, by line. They may be
    remarks, so only the reader who needs one refuses it.
    """

    section: ClassVar[str] = "institution_table"
    wanted: Collection[str]
    width: int = 0
    ragged: dict[int, Sequence[Any]] = field(default_factory=dict)

    def is_in(self, rows: Iterable[Row]) -> bool:
        return any(self._matches(cells) for _, cells in islice(filled_rows(rows), HEAD_ROWS))

    def upright(self, frame: pd.DataFrame, table: RawTable) -> pd.DataFrame:
        return frame

    def fill(self, table: RawTable, rows: Iterable[Row]) -> RawTable:
        filled = list(islice(filled_rows(rows), MOST_ROWS + 1))
        if not filled:
            raise InputError(f"{table.source} is empty.")
        if len(filled) > MOST_ROWS:
            raise InputError(f"{table.source} has over {MOST_ROWS:,} rows. It should have a row an institution.")
        start = self._header(filled[:HEAD_ROWS])
        names, body = [tidy(cell) for cell in filled[start][1]], filled[start + 1 :]
        if not body:
            raise InputError(f"{table.source} has no rows under its header, in row {filled[start][0]}.")
        self.width = extent(names)
        check_size(len(body), self.width, what=table.source)
        if table.delimiter is not None:
            self.ragged = {line: cells for line, cells in body if not extent(cells) <= self.width <= len(cells)}
        table.lines = np.array([line for line, _ in body])
        for position, name in enumerate(names[: self.width]):
            cells = split_cells([row[position] if position < len(row) else "" for _, row in body])
            column = Column(name or f"column {position + 1}", *cells, named=bool(name))
            if name or not column.matches("").all():
                table.columns.append(column)
        return table

    def _matches(self, cells: Sequence[Any]) -> int:
        """How many of the wanted names a row has. A title that is one of them, alone in its row, has none."""
        return len(set(self.wanted) & set(map(tidy, cells))) if extent(cells) > 1 else 0

    def _header(self, head: list[Row]) -> int:
        """The first row with the most wanted names. With none, the first full one, whose names a message offers."""
        matches = [self._matches(cells) for _, cells in head]
        if any(matches):
            return matches.index(max(matches))
        widths = [extent(cells) for _, cells in head]
        usual = median_low([width for width in widths if width > 1] or widths)
        return next(at for at, width in enumerate(widths) if width >= usual)
