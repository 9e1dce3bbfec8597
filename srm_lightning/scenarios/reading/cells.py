"""A table as it was found: named columns of cells, each a number, some text or nothing."""

import datetime
import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from srm_lightning.errors import InputError, suggest, typeable
from srm_lightning.scenarios.table import Array

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Column:
    """`numbers` holds the cells that are stored as numbers, and NaN elsewhere; `text` holds the others.

    `heads` are its cells in each row of a header of several rows. `label` says why it is known to be no institution.
    `lines` are its own cells' rows, with 0 for none, once the table has been rearranged.
    """

    name: str
    numbers: Array
    text: Any = None  # an Arrow array of trimmed strings, or None if there is no text
    named: bool = True
    is_index: bool = False
    heads: tuple[str, ...] = ()
    label: str | None = None
    lines: NDArray[np.int64] | None = None

    @cached_property
    def is_plain(self) -> bool:
        """Whether any text is just finite numbers, as a program writes them. Slower tests can then be skipped."""
        try:
            return self.text is None or bool(np.isfinite(np.asarray(pc.cast(self.text, pa.float64()))).all())
        except pa.ArrowInvalid:
            return False

    def shown(self, row: int) -> str:
        if np.isnan(self.numbers[row]):
            return "" if self.text is None else str(self.text[int(row)].as_py())
        return f"{self.numbers[row]:.15g}"

    def strings(self) -> NDArray[Any]:
        if self.text is not None and np.isnan(self.numbers).all():
            return np.asarray(self.text.to_pylist(), dtype=object)
        text = [""] * len(self.numbers) if self.text is None else self.text.to_pylist()
        cells = zip(self.numbers.tolist(), text, strict=True)
        return np.array([word if math.isnan(number) else f"{number:.15g}" for number, word in cells], dtype=object)

    def take(self, rows: NDArray[np.intp]) -> "Column":
        return replace(self, numbers=self.numbers[rows], text=None if self.text is None else self.text.take(rows))

    def head(self, rows: int = 500) -> "Column":
        """Enough of the column to tell what it holds."""
        return replace(self, numbers=self.numbers[:rows], text=None if self.text is None else self.text[:rows])

    def gather(self, rows: NDArray[np.intp], lines: NDArray[np.int64], absent: float = np.nan) -> "Column":
        """The cells in these rows, which are at `lines` in the file, and `absent` where the row is -1."""
        text = None if self.text is None else self.text.take(pa.array(rows, mask=rows < 0)).fill_null("")
        numbers = np.where(rows < 0, absent, self.numbers[rows])
        return replace(self, numbers=numbers, text=text, lines=np.where(rows < 0, 0, lines[rows]))

    def matches(self, pattern: str) -> Mask:
        """Which cells are text that is wholly this RE2 pattern, in any case. Empty cells count as text."""
        if self.text is None:
            return np.isnan(self.numbers) & bool(matching(pa.array([""]), pattern)[0])
        return matching(self.text, pattern) & np.isnan(self.numbers)


@dataclass(eq=False)
class RawTable:
    """`lines` are the rows' numbers as the user sees them. `typed` sources have a schema of their own.

    `section` is the part of the config that says how to read the table, to which messages point. `contents` lists
    the files, sheets and tables that were found, and `left_out` the columns that a stage has used up, with the reason.
    `titles` is the text above the table, and a `turned` table lay on its side. A `matrix` is one that the reader
    made, and of which the columns of floats are views.
    """

    source: str
    columns: list[Column]
    lines: NDArray[np.int64]
    typed: bool = False
    turned: bool = False
    delimiter: str | None = None
    section: str = "scenarios"
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)
    contents: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    matrix: Array | None = None

    def is_matrix(self, columns: Sequence[Column]) -> bool:
        """Whether these columns are the whole of the `matrix`, in its order and untouched."""
        if self.matrix is None or self.matrix.shape != (len(self.lines), len(columns)):
            return False
        pairs = zip(columns, self.matrix.T, strict=True)
        return all(c.text is None and _place(c.numbers) == _place(own) for c, own in pairs)

    def fault(self, row: int, column: Column, problem: str, *advice: Mapping[str, object]) -> InputError:
        """An error about one cell. Advice is in keys of `scenarios`, so other sections get none."""
        line = (self.lines if column.lines is None else column.lines)[row]
        where = f"row {line}" if line else f"at {self.columns[0].shown(row)!r}"
        offered = advice if self.section == "scenarios" else ()
        return InputError(f"{self.source}, {where}, column {column.name!r}: {problem}", *offered)

    def find(self, name: str, key: str) -> Column:
        """The column that the setting `key` names."""
        columns = sorted(self.columns, key=lambda column: column.is_index)
        for column in (*(c for c in columns if c.name == tidy(name)), *(c for c in columns if among(c.name, [name]))):
            return column
        raise InputError(f"{key}: {self.source} has no column {name!r}. {suggest(name, (c.name for c in columns))}")


def _place(values: Array) -> tuple[Any, ...]:
    return values.ctypes.data, values.shape, values.strides


def among(name: str, given: Sequence[str | None]) -> bool:
    """Whether settings give this name, as it stands or as advice spells it."""
    return any(each is not None and tidy(each) in (name, typeable(name)) for each in given)


def matching(text: Any, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(text, f"(?is)^(?:{pattern})$"), dtype=bool)


def tidy(name: Any) -> str:
    """A name without padding, and with its accents in one spelling."""
    text = f"{name:.15g}" if isinstance(name, float) else as_text(name)
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").strip().strip("\ufeff\u200b"))


def folded(label: str) -> str:
    """Without the differences that typing makes: case, the width of letters, spaces and a full stop."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(sep=" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)


def is_stored_number(cell: Any) -> bool:
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def split_cells(cells: Sequence[Any]) -> tuple[Array, Any]:
    """The numbers and the text of a column of Python values."""
    if set(map(type, cells)) <= {str}:
        numbers, text = np.full(len(cells), np.nan), cells
    else:
        numbers = np.array([cell if is_stored_number(cell) else np.nan for cell in cells], dtype=np.float64)
        text = ["" if is_stored_number(cell) else as_text(cell) for cell in cells]
    return numbers, pc.utf8_trim_whitespace(pa.array(text, pa.string()))
