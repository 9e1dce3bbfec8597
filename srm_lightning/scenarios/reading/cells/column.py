"""A column of cells, each of which holds a number, some text or nothing, and helpers for comparing names."""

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

from srm_lightning.scenarios.reading.cells.dates import DATE_PATTERN, parse_numeric_dates, parse_text_dates
from srm_lightning.scenarios.reading.cells.numbers import (
    MISSING,
    Mask,
    match_strings,
    parse_formatted_numbers,
    parse_plain_numbers,
    split_units,
)
from srm_lightning.scenarios.table import Array

# An array of integers, such as the positions of some rows.
Indices = NDArray[np.intp]
# This many cells are enough to tell what a column holds.
HEAD_CELLS = 500


@dataclass(frozen=True, eq=False)
class Column:
    """An immutable column of cells.

    Facts about the cells are computed when a rule first needs them, and are then cached. Columns are compared and
    hashed by identity, so they can be the keys of a dictionary.

    Attributes:
        name: The column's heading, or a name such as "column 3" if it has none.
        numbers: The cells that the file stores as numbers, with NaN for all other cells. The numbers in a text file
            are stored as text, so use `values` to get every number.
        text: The other cells, as an Arrow array of trimmed strings of the same length, or None if there is no text.
        is_named: Whether the name comes from the user's table.
        is_index: Whether the column is an index, which labels the rows and never holds amounts.
        header_cells: The column's cell in each row of the header, if the header has several rows.
        lines: The row number of each cell in the file, or 0 for a cell that is not in the file. It is set only if
            the table has been rearranged so that the table's own row numbers no longer apply.
    """

    name: str
    numbers: Array
    text: Any = None
    is_named: bool = True
    is_index: bool = False
    header_cells: tuple[str, ...] = ()
    lines: Indices | None = None
    _number_cache: dict[str, Array] = field(default_factory=dict, init=False, repr=False)
    _date_cache: dict[bool | None, list[pd.DatetimeIndex]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_cells(cls, cells: Sequence[Any], name: str = "", **attributes: Any) -> Self:
        """Build a column from Python values. Any keyword arguments set its other attributes."""
        if set(map(type, cells)) <= {str}:
            numbers = np.full(len(cells), np.nan)
            text = cells
        else:
            numbers = np.array([cell if _is_number(cell) else np.nan for cell in cells], dtype=np.float64)
            text = ["" if _is_number(cell) else cell_to_text(cell) for cell in cells]
        return cls(name, numbers, pc.utf8_trim_whitespace(pa.array(text, pa.large_string())), **attributes)

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: Indices, fill_value: float = np.nan) -> Self:
        """Return a column of the cells in these rows. A row of -1 gives `fill_value`, by default an empty cell."""
        numbers = np.where(rows < 0, fill_value, self.numbers[rows])
        if self.text is None or not np.isnan(numbers).any():
            return replace(self, numbers=numbers, text=None)
        text = self.text.take(pa.array(rows, mask=rows < 0)).fill_null("")
        return replace(self, numbers=numbers, text=text)

    @cached_property
    def head(self) -> Self:
        """A column of the first `HEAD_CELLS` cells."""
        text = None if self.text is None else self.text[:HEAD_CELLS]
        return replace(self, numbers=self.numbers[:HEAD_CELLS], text=text)

    # The cells as text.

    def matches(self, pattern: str) -> Mask:
        """Return a mask of the text cells that match an RE2 pattern in full, ignoring case.

        An empty cell counts as the text "". A cell that is stored as a number never matches.
        """
        is_text: Mask = np.isnan(self.numbers)
        if not is_text.any():
            return is_text
        text = pa.array([""]) if self.text is None else self.text
        return is_text & match_strings(text, pattern)

    def format_cell(self, row: int) -> str:
        """Return one cell as text, as a message should show it."""
        if np.isnan(self.numbers[row]):
            return "" if self.text is None else str(self.text[int(row)].as_py())
        return f"{self.numbers[row]:.15g}"

    @cached_property
    def strings(self) -> NDArray[Any]:
        """Every cell as text, in an array of Python strings."""
        if self.text is None:
            strings = np.full(len(self), "", object)
        else:
            strings = self.text.to_numpy(zero_copy_only=False).copy()
        is_stored_number = ~np.isnan(self.numbers)
        strings[is_stored_number] = [f"{number:.15g}" for number in self.numbers[is_stored_number].tolist()]
        return strings

    @cached_property
    def codes(self) -> Indices:
        """An integer for each cell, which numbers the distinct cells from 0 in order of first appearance."""
        cells = self.numbers if self.text is None else self.strings
        return pd.factorize(cells, use_na_sentinel=False)[0]

    @cached_property
    def distinct_count(self) -> int:
        """The number of distinct cells."""
        return int(self.codes.max()) + 1

    # The cells as numbers.

    def parse_numbers(self, decimal_marks: str) -> Array:
        """Return the cells as floats, with NaN for a cell that is not a number.

        Args:
            decimal_marks: The decimal marks to accept: ".", "," or both.
        """
        if self._plain_values is not None and (self.text is None or "." in decimal_marks):
            return self._plain_values
        if decimal_marks not in self._number_cache:
            self._number_cache[decimal_marks] = np.where(
                np.isnan(self.numbers), parse_formatted_numbers(self.text, decimal_marks), self.numbers
            )
        return self._number_cache[decimal_marks]

    @property
    def values(self) -> Array:
        """The cells as floats under either decimal mark, which is accurate enough for deciding the column's role."""
        return self.parse_numbers(".,")

    @cached_property
    def _plain_values(self) -> Array | None:
        """The cells as floats, or None if any text is not a finite number as a program writes it."""
        return self.numbers if self.text is None else parse_plain_numbers(self.text)

    @property
    def is_plain(self) -> bool:
        """Whether the text, if any, is all finite numbers as a program writes them, so slower tests can be skipped."""
        return self._plain_values is not None

    @property
    def is_number(self) -> Mask:
        """A mask of the cells that are numbers, whether stored as numbers or as text."""
        return ~np.isnan(self.values)

    @cached_property
    def is_missing(self) -> Mask:
        """A mask of the cells that are empty or hold a word for a missing value, such as "N/A"."""
        return ~self.is_number if self.is_plain else self.matches(MISSING)

    @cached_property
    def is_whole(self) -> bool:
        """Whether every cell in the `head` is a non-negative integer."""
        values = self.head.values
        return bool(((values >= 0) & (values == values.round())).all())

    @cached_property
    def has_fractions(self) -> bool:
        """Whether any number in the `head` has a fractional part."""
        return bool((self.head.values % 1 > 0).any())

    # The cells as dates.

    @cached_property
    def is_date(self) -> Mask:
        """A mask of the cells that look like dates, such as "2024-01-31". A number such as 20240131 does not count."""
        return np.zeros(len(self), bool) if self.is_plain else self.matches(DATE_PATTERN)

    def parse_dates(self, day_first: bool | None) -> list[pd.DatetimeIndex]:
        """Return the possible readings of the column as dates.

        Args:
            day_first: Whether the day comes before the month in a date such as "01/02/2024", or None if unknown.

        Returns:
            The readings, best first, each with NaT for a cell that is not a date. The list is empty if the column
            holds no dates, and has two readings if the order of day and month is ambiguous.
        """
        if day_first not in self._date_cache:
            if self.text is None:
                self._date_cache[day_first] = parse_numeric_dates(self.numbers, self.name)
            else:
                text = self.text if np.isnan(self.numbers).all() else pa.array(self.strings, pa.string())
                self._date_cache[day_first] = parse_text_dates(text, self.name, day_first)
        return list(self._date_cache[day_first])

    # The cells as amounts with units.

    @cached_property
    def _numbers_and_units(self) -> tuple[Self, NDArray[Any]] | None:
        """The column without its units, and the unit of each cell; or None if no cell has a unit."""
        if self.is_plain or self.is_number.all():
            return None
        may_have_unit = ~self.is_number & self.matches(r".*\d.*\pL.*")  # A letter comes after a digit.
        if not may_have_unit.any():
            return None
        numbers, units = split_units(self.text)
        units[~may_have_unit] = ""
        text = pc.if_else(pa.array(units != ""), numbers.cast(self.text.type), self.text)
        return (replace(self, text=text), units) if units.any() else None

    @property
    def without_units(self) -> Self:
        """The column with the unit removed from each number, so that "5.9 mln" becomes "5.9"."""
        return self if self._numbers_and_units is None else self._numbers_and_units[0]

    @property
    def units(self) -> NDArray[Any] | None:
        """The unit of each cell, such as "mln" or "", or None if no cell has a unit."""
        return None if self._numbers_and_units is None else self._numbers_and_units[1]

    @property
    def is_amount(self) -> Mask:
        """A mask of the cells that are numbers, either without a unit or with a unit that another cell also has.

        The unit must occur twice because a single cell such as "3M" is more likely to be a name.
        """
        if self.units is None:
            return self.is_number
        has_common_unit: Mask = np.not_equal(self.units, "") & pd.Index(self.units).duplicated(keep=False)
        return self.is_number | has_common_unit


def is_monotonic(values: Array, strictly: bool = True) -> bool:
    """Return whether the values only increase or only decrease. Unless `strictly` is set, neighbours may be equal."""
    steps = np.diff(values)
    if strictly:
        return bool((steps > 0).all() or (steps < 0).all())
    return bool((steps >= 0).all() or (steps <= 0).all())


def find_repeated_rows(*codes: Indices) -> Mask:
    """Return a mask of the rows that repeat an earlier row, given the `codes` of one or more columns."""
    return np.asarray(pd.MultiIndex.from_arrays(codes).duplicated())


def normalise_name(name: Any) -> str:
    """Convert a name to text, without surrounding spaces or invisible marks, and in Unicode normal form NFC."""
    text = f"{name:.15g}" if isinstance(name, float) else cell_to_text(name)
    # The three special characters are the non-breaking space, the byte order mark and the zero-width space.
    text = text.replace("\xa0", " ").strip().strip("\ufeff\u200b")
    return unicodedata.normalize("NFC", text)


def fold_label(label: str) -> str:
    """Reduce a label to a key that ignores case, the width of letters, spaces and a final full stop.

    Examples:
        >>> fold_label("Acme Corp.")
        'acmecorp'
    """
    text = unicodedata.normalize("NFKC", label).casefold()
    return "".join(text.split()).rstrip(".")


def cell_to_text(cell: Any) -> str:
    """Convert a cell to text. None becomes "", and a timestamp at midnight becomes a plain date."""
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(sep=" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)


def _is_number(cell: Any) -> bool:
    """Return whether a Python value is a real number other than a boolean."""
    # Floats are tested first because they are the most common, and the general test is slow.
    return type(cell) is float or (isinstance(cell, Real | Decimal) and not isinstance(cell, bool))
