"""Rows of cells as a text file or a worksheet has them, before anything is known of the table among them.

Named columns of equal length.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from srm_lightning.errors import InputError, suggest, typeable
from srm_lightning.scenarios.reading.cells.column import Column, Rows, tidy
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.table import Array, check_size

# A header is sought among this many rows.
HEAD_ROWS = 200
# Rows are packed this many at a time.
_CHUNK_ROWS = 1_000


class Origin(NamedTuple):
    """Where cells came from.

    Attributes:
        name: The source, as messages name it.
        separator: That of a text file.
        is_typed: Whether it has a schema of its own, as a DataFrame or a Parquet file does.
        is_array: Whether it is bare numbers, with neither names nor an index.
        is_trusted: Whether a program made it, or it is new rows for a run. Its values are then doubted less.
        hides_errors: Whether a cell with a failed formula looks empty.
        whole_rows: The number of rows in a streamed table of which these cells are only the start; or else 0.
        ends: The least and the greatest cell in each of that whole table's columns, where its files record them.
    """

    name: str
    separator: str | None = None
    is_typed: bool = False
    is_array: bool = False
    is_trusted: bool = False
    hides_errors: bool = False
    whole_rows: int = 0
    ends: Mapping[str, tuple[Any, Any]] = {}


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows that hold anything. All the `cells` lie in one column, so a ragged file takes no more room than it has.

    Attributes:
        starts: Where each row starts among the cells.
        counts: How many cells it has in the file.
        extents: How many it has up to the last that holds anything.
        lines: Its number, as the user sees it.
    """

    origin: Origin
    cells: Column
    starts: Rows
    counts: Rows
    extents: Rows
    lines: Rows

    @classmethod
    def of(cls, origin: Origin, rows: Iterable[tuple[int, Sequence[Any]]]) -> Self:
        """From numbered rows of Python values."""
        filled, parts, sizes, total = _filled(rows), [], [], 0
        while chunk := list(islice(filled, _CHUNK_ROWS)):
            parts.append(Column.of(list(chain.from_iterable(row[0] for row in chunk))))
            sizes.append(np.array([row[1:] for row in chunk]))
            total += int(sizes[-1][:, 1].sum())
            check_size(total, 1, what=f"{origin.name}, so far,")
        if not parts:
            raise InputError(f"{origin.name} is empty.")
        counts, extents, lines = np.concatenate(sizes).T
        cells = Column("", np.concatenate([p.numbers for p in parts]), pa.concat_arrays([p.text for p in parts]))
        return cls(origin, cells, extents.cumsum() - extents, counts, extents, lines)

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Any) -> Self:
        sizes = {name: getattr(self, name)[rows] for name in ("starts", "counts", "extents", "lines")}
        return replace(self, **sizes)

    def row(self, row: int) -> Column:
        return self.cells.take(self.starts[row] + np.arange(self.extents[row]))

    def texts(self, row: int) -> list[str]:
        return [tidy(text) for text in self.row(row).strings]

    def column(self, position: int | Rows) -> Column:
        """Each row's cell at this position, or at its own."""
        return self.cells.take(np.where(position < self.extents, self.starts + position, -1))

    def grid(self, width: int) -> Column:
        """The first `width` cells of every row, one row after another."""
        positions = np.arange(width)
        return self.cells.take(
            np.where(positions < self.extents[:, None], self.starts[:, None] + positions, -1).ravel()
        )

    def count(self, *tests: Callable[[Column], Mask]) -> list[Rows]:
        """For each test, how many cells of each row pass it."""
        firsts = self.extents.cumsum() - self.extents
        cells = self.cells.take(np.repeat(self.starts - firsts, self.extents) + np.arange(self.extents.sum()))
        return [np.add.reduceat(test(cells), firsts, dtype=np.intp) if len(self) else firsts for test in tests]

    def is_prose(self) -> Mask:
        """Which rows start with a word and have more words than numbers, like a sentence cut at its spaces."""
        data, missing = self.count(lambda cells: cells.is_number | cells.is_date, lambda cells: cells.is_missing)
        first = self.column(0)
        return ~(first.is_number | first.is_date) & (self.extents - missing > 2 * data)

    def refuse_ragged(self, least: int, most: int) -> None:
        """In a text file, that is. A worksheet's cells can't slip into another column."""
        ragged = (self.counts < least) | (self.extents > most)
        if self.origin.separator is not None and ragged.any():
            row = ragged.argmax()
            raise InputError(
                f"{self.origin.name}, row {self.lines[row]} has {self.counts[row]} cells where the table has {most} "
                "columns. Give every row a cell for each column, and quote any cell that holds the separator."
            )


def _filled(rows: Iterable[tuple[int, Sequence[Any]]]) -> Iterator[tuple[Sequence[Any], int, int, int]]:
    """For each row that holds anything: its cells without the empty ones at its end, its count, extent and line."""
    for line, cells in rows:
        extent = len(cells)
        while extent and ((last := cells[extent - 1]) is None or (isinstance(last, str) and not last.strip())):
            extent -= 1
        if extent:
            yield cells if extent == len(cells) else cells[:extent], len(cells), extent, line


def span(lines: Any) -> str:
    return f"row {lines[0]}" if len(lines) == 1 else f"rows {min(lines)} to {max(lines)}"


@dataclass(frozen=True, eq=False)
class Table:
    """It never changes. A step that rearranges it makes another.

    Attributes:
        lines: The rows' numbers, as the user sees them.
        labels: The columns that look like no institution, each with the reason.
        titles: The text above it.
        is_turned: Whether it lay on its side.
        matrix: One that the reader made, and of which the columns of floats are views.
    """

    origin: Origin
    columns: Sequence[Column]
    lines: Rows
    labels: Mapping[Column, str] = field(default_factory=dict)
    titles: Sequence[str] = ()
    is_turned: bool = False
    matrix: Array | None = None

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def source(self) -> str:
        return self.origin.name

    def take(self, rows: Rows) -> Self:
        taken = {column: column.take(rows) for column in self.columns}
        labels = {taken[column]: reason for column, reason in self.labels.items()}
        return replace(self, columns=list(taken.values()), lines=self.lines[rows], labels=labels)

    def place(self, row: int, column: Column) -> str:
        """Where a cell is, for a message."""
        line = (self.lines if column.lines is None else column.lines)[row]
        where = f"row {line}" if line else f"at {self.columns[0].shown(row)!r}"
        return f"{where}, column {column.name!r}"

    def fault(self, row: int, column: Column, problem: str, *advice: Mapping[str, Any]) -> InputError:
        return InputError(f"{self.source}, {self.place(row, column)}: {problem}", *advice)

    @cached_property
    def _by_name(self) -> dict[str, list[Column]]:
        """Under its own name and as advice spells that, with any index last."""
        found: dict[str, list[Column]] = {}
        for column in sorted(self.columns, key=lambda column: column.is_index):
            for name in {column.name, typeable(column.name)}:
                found.setdefault(name, []).append(column)
        return found

    def named(self, names: Iterable[str | None]) -> set[Column]:
        """The columns that have any of these names."""
        return {column for name in names if name is not None for column in self._by_name.get(tidy(name), ())}

    def find(self, name: str, key: str) -> Column:
        """The column that the setting `key` names."""
        if not (found := self._by_name.get(tidy(name))):
            raise InputError(f"{key}: {self.source} has no column {name!r}. {suggest(name, self._by_name)}")
        return min(found, key=lambda column: (column.is_index, column.name != tidy(name), column in self.labels))


def among(name: str, given: Iterable[str | None]) -> bool:
    """Whether settings give this name, as it stands or as advice spells it."""
    return any(each is not None and tidy(each) in (name, typeable(name)) for each in given)
