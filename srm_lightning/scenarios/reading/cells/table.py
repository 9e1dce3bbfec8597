"""The two containers for the cells of a file.

A `Sheet` holds the rows of a text file or a worksheet as they are, including any titles, headers and footnotes. A
`Table` holds named columns of equal length. The reader turns a sheet into a table once it has found the header.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from srm_lightning.errors import InputError, make_typeable, suggest
from srm_lightning.scenarios.reading.cells.column import Column, Indices, normalise_name
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.table import Array, check_size

# The reader looks for a header among this many rows.
HEAD_ROWS = 200
# Rows of Python values are converted to arrays this many at a time.
_CHUNK_ROWS = 1_000


class Origin(NamedTuple):
    """A description of the file or object from which some cells came.

    Attributes:
        name: The name that messages use for it.
        separator: The separator of a text file, or None for any other format.
        is_typed: Whether it has a schema with column names and types, as a DataFrame or a Parquet file does.
        is_array: Whether it is an array of numbers without column names.
        is_trusted: Whether a program made it, or it holds new rows for an existing run. The rules then question its
            values less often.
        hides_errors: Whether a cell with a failed formula looks empty in this format.
        total_row_count: The total number of rows, if these cells are only the first rows of a streamed table; otherwise
            0.
        column_ranges: The minimum and the maximum of each column of that streamed table, where its files record them.
    """

    name: str
    separator: str | None = None
    is_typed: bool = False
    is_array: bool = False
    is_trusted: bool = False
    hides_errors: bool = False
    total_row_count: int = 0
    column_ranges: Mapping[str, tuple[Any, Any]] = {}


@dataclass(frozen=True, eq=False)
class Sheet:
    """The non-empty rows of a text file or a worksheet.

    The cells are stored row after row in one long column, so rows of different lengths need no padding.

    Attributes:
        origin: Where the rows came from.
        cells: The cells of all rows, without the empty cells at the end of each row.
        starts: For each row, the position of its first cell in `cells`.
        counts: For each row, the number of cells that it has in the file.
        extents: For each row, the number of cells up to and including its last non-empty cell.
        lines: For each row, its number in the file, as the user sees it.
    """

    origin: Origin
    cells: Column
    starts: Indices
    counts: Indices
    extents: Indices
    lines: Indices

    @classmethod
    def from_rows(cls, origin: Origin, rows: Iterable[tuple[int, Sequence[Any]]]) -> Self:
        """Build a sheet from rows of Python values, leaving out the empty rows.

        Args:
            origin: Where the rows came from.
            rows: Pairs of a row's number in the file and its cells.

        Raises:
            InputError: If every row is empty, or there are too many cells to hold in memory.
        """
        trimmed_rows = _trim_rows(rows)
        chunk_cells = []
        chunk_sizes = []
        cell_count = 0
        while chunk := list(islice(trimmed_rows, _CHUNK_ROWS)):
            chunk_cells.append(Column.from_cells(list(chain.from_iterable(row[0] for row in chunk))))
            sizes = np.array([row[1:] for row in chunk])  # The columns are the count, the extent and the line.
            chunk_sizes.append(sizes)
            cell_count += int(sizes[:, 1].sum())
            check_size(cell_count, 1, what=f"{origin.name}, so far,")
        if not chunk_cells:
            raise InputError(f"{origin.name} is empty.")

        counts, extents, lines = np.concatenate(chunk_sizes).T
        numbers = np.concatenate([cells.numbers for cells in chunk_cells])
        text = pa.concat_arrays([cells.text for cells in chunk_cells])
        starts = extents.cumsum() - extents
        return cls(origin, Column("", numbers, text), starts, counts, extents, lines)

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Any) -> Self:
        """Return a sheet of the rows that a slice, a mask or a list of positions selects. No cells are copied."""
        return replace(
            self, starts=self.starts[rows], counts=self.counts[rows], extents=self.extents[rows], lines=self.lines[rows]
        )

    def row(self, row: int) -> Column:
        """Return the cells of one row, up to its last non-empty cell."""
        return self.cells.take(self.starts[row] + np.arange(self.extents[row]))

    def texts(self, row: int) -> list[str]:
        """Return the cells of one row as normalised names."""
        return [normalise_name(text) for text in self.row(row).strings]

    def column(self, position: int | Indices) -> Column:
        """Return one cell from each row, or an empty cell if the row is too short.

        Args:
            position: The position of the cell within its row, or an array with one position per row.
        """
        return self.cells.take(np.where(position < self.extents, self.starts + position, -1))

    def grid(self, width: int) -> Column:
        """Return the first `width` cells of every row, one row after another, padding short rows with empty cells."""
        positions = np.arange(width)
        indices = np.where(positions < self.extents[:, None], self.starts[:, None] + positions, -1)
        return self.cells.take(indices.ravel())

    def count_cells(self, *tests: Callable[[Column], Mask]) -> list[Indices]:
        """Count the cells in each row that pass each test.

        Args:
            *tests: Functions that take a column of cells and return a mask.

        Returns:
            One array for each test, with one count per row.
        """
        # After `take`, the rows may be scattered through `cells`, so gather them first.
        offsets = self.extents.cumsum() - self.extents
        cells = self.cells.take(np.repeat(self.starts - offsets, self.extents) + np.arange(self.extents.sum()))
        if not len(self):
            return [offsets for _ in tests]
        return [np.add.reduceat(test(cells), offsets, dtype=np.intp) for test in tests]

    def is_prose(self) -> Mask:
        """Return a mask of the rows that look like a sentence that has been split at its spaces.

        Such a row starts with a word, and has more words than numbers and dates, as "Prices as of 2024-01-31" does.
        """
        data_counts, missing_counts = self.count_cells(
            lambda cells: cells.is_number | cells.is_date, lambda cells: cells.is_missing
        )
        first_cells = self.column(0)
        starts_with_word = ~(first_cells.is_number | first_cells.is_date)
        return starts_with_word & (self.extents - missing_counts > 2 * data_counts)

    def check_row_lengths(self, min_cells: int, max_cells: int) -> None:
        """Check that every row of a text file has between `min_cells` and `max_cells` cells.

        A worksheet always passes, because its cells cannot slip into another column.

        Raises:
            InputError: If a row is too short, or has a non-empty cell beyond `max_cells`.
        """
        is_ragged = (self.counts < min_cells) | (self.extents > max_cells)
        if self.origin.separator is not None and is_ragged.any():
            row = is_ragged.argmax()
            raise InputError(
                f"{self.origin.name}, row {self.lines[row]} has {self.counts[row]} cells where the table has "
                f"{max_cells} columns. Give every row a cell for each column, and quote any cell that holds the "
                "separator."
            )


@dataclass(frozen=True, eq=False)
class Table:
    """An immutable table of named columns of equal length. A step that rearranges a table returns a new one.

    Attributes:
        origin: Where the cells came from.
        columns: The columns, in order.
        lines: For each row, its number in the file, as the user sees it.
        labels: The columns that seem to label the rows rather than hold an institution's amounts, each with the
            reason. `profile.labels` fills this in.
        titles: The lines of text above the table.
        is_transposed: Whether the table was transposed from a file with one row per institution.
        matrix: A matrix that the reader allocated, if the columns of floats are views of one.
    """

    origin: Origin
    columns: Sequence[Column]
    lines: Indices
    labels: Mapping[Column, str] = field(default_factory=dict)
    titles: Sequence[str] = ()
    is_transposed: bool = False
    matrix: Array | None = None

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def source_name(self) -> str:
        """The name that messages use for the table's file or object."""
        return self.origin.name

    def take(self, rows: Indices) -> Self:
        """Return a table of the rows at these positions."""
        new_columns = {column: column.take(rows) for column in self.columns}
        labels = {new_columns[column]: reason for column, reason in self.labels.items()}
        return replace(self, columns=list(new_columns.values()), lines=self.lines[rows], labels=labels)

    def locate_cell(self, row: int, column: Column) -> str:
        """Describe where a cell is, for a message, as in "row 12, column 'AIG'".

        A cell that has no row in the file is located by the first cell of its row instead.
        """
        lines = self.lines if column.lines is None else column.lines
        line = lines[row]
        location = f"row {line}" if line else f"at {self.columns[0].format_cell(row)!r}"
        return f"{location}, column {column.name!r}"

    def make_cell_error(self, row: int, column: Column, problem: str, *advice: Mapping[str, Any]) -> InputError:
        """Return an error about one cell, for the caller to raise.

        Args:
            row: The position of the cell's row.
            column: The cell's column.
            problem: What is wrong. In the message, it follows the location of the cell.
            *advice: Settings that the user could try, one mapping for each suggestion.
        """
        return InputError(f"{self.source_name}, {self.locate_cell(row, column)}: {problem}", *advice)

    def find_all(self, names: Iterable[str | None]) -> set[Column]:
        """Return the columns that have any of these names. An unknown name or None is ignored."""
        columns: set[Column] = set()
        for name in names:
            if name is not None:
                columns.update(self._columns_by_name.get(normalise_name(name), ()))
        return columns

    def find(self, name: str, key: str) -> Column:
        """Return the column with this name.

        If several columns match, the search prefers one that is not an index, then one with exactly this name, and
        then one that is not a label.

        Args:
            name: The name of the column.
            key: The setting that gave the name, with which the error message starts.

        Raises:
            InputError: If no column has the name.
        """
        candidates = self._columns_by_name.get(normalise_name(name))
        if not candidates:
            raise InputError(
                f"{key}: {self.source_name} has no column {name!r}. {suggest(name, self._columns_by_name)}"
            )
        return min(
            candidates, key=lambda column: (column.is_index, column.name != normalise_name(name), column in self.labels)
        )

    @cached_property
    def _columns_by_name(self) -> dict[str, list[Column]]:
        """The columns under their names, both as written and as a suggested setting spells them. Indexes come last."""
        columns_by_name: dict[str, list[Column]] = {}
        for column in sorted(self.columns, key=lambda column: column.is_index):
            for name in {column.name, make_typeable(column.name)}:
                columns_by_name.setdefault(name, []).append(column)
        return columns_by_name


def is_name_in(name: str, setting_names: Iterable[str | None]) -> bool:
    """Return whether a name from a file is one of the names in a setting.

    The setting may give the name as the file has it, or on one line, as a suggested setting spells it.
    """
    return any(other is not None and normalise_name(other) in (name, make_typeable(name)) for other in setting_names)


def format_row_range(lines: Any) -> str:
    """Describe some row numbers for a message, as "row 3" or "rows 3 to 7"."""
    return f"row {lines[0]}" if len(lines) == 1 else f"rows {min(lines)} to {max(lines)}"


def _trim_rows(rows: Iterable[tuple[int, Sequence[Any]]]) -> Iterator[tuple[Sequence[Any], int, int, int]]:
    """Drop the empty rows, and the empty cells at the end of every other row.

    Yields:
        A row's remaining cells, its number of cells before and after trimming, and its number in the file.
    """
    for line, cells in rows:
        extent = len(cells)
        while extent:
            last_cell = cells[extent - 1]
            is_empty = last_cell is None or (isinstance(last_cell, str) and not last_cell.strip())
            if not is_empty:
                break
            extent -= 1
        if extent:
            trimmed_cells = cells if extent == len(cells) else cells[:extent]
            yield trimmed_cells, len(cells), extent, line
