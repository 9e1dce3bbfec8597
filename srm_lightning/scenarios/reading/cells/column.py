"""A column of cells, each a number, some text or nothing, and what those cells look like."""

import datetime
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from srm_lightning.scenarios.reading.cells.dates import DATE, from_numbers, written_dates
from srm_lightning.scenarios.reading.cells.numbers import (
    MISSING,
    Mask,
    matching,
    plain_numbers,
    split_units,
    written_numbers,
)
from srm_lightning.scenarios.table import Array

Rows = NDArray[np.intp]
# This many cells are enough to tell what a column holds.
HEAD = 500


@dataclass(frozen=True, eq=False)
class Column:
    """It never changes, so each fact about its cells is worked out once, when a rule first asks for it.

    Attributes:
        numbers: The cells that are stored as numbers, and NaN elsewhere.
        text: The others, as an Arrow array of trimmed strings; or None if there is no text.
        named: Whether the source gave it a name.
        heads: Its cells in each row of a header of several rows.
        lines: Its own cells' rows in the file, with 0 for none, once the table has been rearranged.
    """

    name: str
    numbers: Array
    text: Any = None
    named: bool = True
    is_index: bool = False
    heads: tuple[str, ...] = ()
    lines: Rows | None = None
    _known: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, cells: Sequence[Any], name: str = "", **facts: Any) -> Self:
        """From Python values."""
        if set(map(type, cells)) <= {str}:
            numbers, text = np.full(len(cells), np.nan), cells
        else:
            numbers = np.array([cell if _is_number(cell) else np.nan for cell in cells], dtype=np.float64)
            text = ["" if _is_number(cell) else as_text(cell) for cell in cells]
        return cls(name, numbers, pc.utf8_trim_whitespace(pa.array(text, pa.large_string())), **facts)

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: Rows, absent: float = np.nan) -> Self:
        """The cells in these rows, and `absent` where the row is -1."""
        numbers = np.where(rows < 0, absent, self.numbers[rows])
        if self.text is None or not np.isnan(numbers).any():
            return replace(self, numbers=numbers, text=None)
        return replace(self, numbers=numbers, text=self.text.take(pa.array(rows, mask=rows < 0)).fill_null(""))

    @cached_property
    def head(self) -> Self:
        return replace(self, numbers=self.numbers[:HEAD], text=None if self.text is None else self.text[:HEAD])

    def matches(self, pattern: str) -> Mask:
        """Which cells are text that is wholly this RE2 pattern, in any case. Empty cells count as text."""
        is_text: Mask = np.isnan(self.numbers)
        return (
            is_text & matching(pa.array([""]) if self.text is None else self.text, pattern)
            if is_text.any()
            else is_text
        )

    def shown(self, row: int) -> str:
        if np.isnan(self.numbers[row]):
            return "" if self.text is None else str(self.text[int(row)].as_py())
        return f"{self.numbers[row]:.15g}"

    @cached_property
    def strings(self) -> NDArray[Any]:
        strings = (
            np.full(len(self), "", object) if self.text is None else self.text.to_numpy(zero_copy_only=False).copy()
        )
        is_stored = ~np.isnan(self.numbers)
        strings[is_stored] = [f"{number:.15g}" for number in self.numbers[is_stored].tolist()]
        return strings

    @cached_property
    def codes(self) -> Rows:
        """A number for each distinct cell, from 0, in the order in which they first come."""
        return pd.factorize(self.numbers if self.text is None else self.strings, use_na_sentinel=False)[0]

    @cached_property
    def distinct(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def _plain(self) -> Array | None:
        return self.numbers if self.text is None else plain_numbers(self.text)

    @property
    def is_plain(self) -> bool:
        """Whether any text is just finite numbers, as a program writes them. Slower tests can then be skipped."""
        return self._plain is not None

    def read(self, marks: str) -> Array:
        """The numbers under these decimal marks, and NaN for any other cell."""
        if self._plain is not None and (self.text is None or "." in marks):
            return self._plain
        if marks not in self._known:
            self._known[marks] = np.where(np.isnan(self.numbers), written_numbers(self.text, marks), self.numbers)
        values: Array = self._known[marks]
        return values

    @property
    def values(self) -> Array:
        """The numbers under either decimal mark, which is enough to tell a column's role by."""
        return self.read(".,")

    @property
    def is_number(self) -> Mask:
        return ~np.isnan(self.values)

    @cached_property
    def is_missing(self) -> Mask:
        return ~self.is_number if self.is_plain else self.matches(MISSING)

    @cached_property
    def is_date(self) -> Mask:
        """Which cells are dates that are written out, and not as one number."""
        return np.zeros(len(self), bool) if self.is_plain else self.matches(DATE)

    @cached_property
    def is_whole(self) -> bool:
        """Whether it starts with whole numbers, none of them negative."""
        values = self.head.values
        return bool(((values >= 0) & (values == values.round())).all())

    @cached_property
    def has_fractions(self) -> bool:
        return bool((self.head.values % 1 > 0).any())

    def dates(self, day_first: bool | None) -> list[pd.DatetimeIndex]:
        """The ways to read it as dates, best first, with NaT where a cell isn't one."""
        if day_first not in self._known:
            if self.text is None:
                self._known[day_first] = from_numbers(self.numbers, self.name)
            else:
                text = self.text if np.isnan(self.numbers).all() else pa.array(self.strings, pa.string())
                self._known[day_first] = written_dates(text, self.name, day_first)
        return list(self._known[day_first])

    @cached_property
    def _split(self) -> tuple[Self, NDArray[Any]] | None:
        if self.is_plain or not (odd := ~self.is_number & self.matches(r".*\d.*\pL.*")).any():
            return None
        numbers, units = split_units(self.text)
        units[~odd] = ""
        text = pc.if_else(pa.array(units != ""), numbers.cast(self.text.type), self.text)
        return (replace(self, text=text), units) if units.any() else None

    @property
    def bare(self) -> Self:
        """The column without the unit after any number, as in "5.9 mln"."""
        return self if self._split is None else self._split[0]

    @property
    def units(self) -> NDArray[Any] | None:
        """Each cell's unit, or None if no cell has one."""
        return None if self._split is None else self._split[1]

    @property
    def is_amount(self) -> Mask:
        """Which cells are numbers, bare or with a unit that another cell has too. A lone 3M is a name."""
        if self.units is None:
            return self.is_number
        is_usual: Mask = np.not_equal(self.units, "") & pd.Index(self.units).duplicated(keep=False)
        return self.is_number | is_usual


def is_ordered(values: Array, strictly: bool = True) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all() if strictly else (steps >= 0).all() or (steps <= 0).all())


def repeats(*codes: Rows) -> Mask:
    """Which rows have the same codes as an earlier row."""
    return np.asarray(pd.MultiIndex.from_arrays(codes).duplicated())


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


def _is_number(cell: Any) -> bool:
    return type(cell) is float or (isinstance(cell, Real | Decimal) and not isinstance(cell, bool))
