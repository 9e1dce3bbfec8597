"""Typed sources: DataFrames, Arrow tables, arrays and tensors.

What every format's reader is asked, and what it answers.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells.column import Column, tidy
from srm_lightning.scenarios.reading.cells.dates import from_numbers
from srm_lightning.scenarios.reading.cells.table import Origin, Sheet, Table
from srm_lightning.scenarios.table import Array, check_size, default_names

# The column for weights that come beside a table in memory.
WEIGHTS = "scenario weights"


class Frame(NamedTuple):
    """A typed source. Its columns of floats may be views of a `matrix` that the reader made."""

    origin: Origin
    frame: pd.DataFrame
    matrix: Array | None = None

    @classmethod
    def of(cls, data: Any, origin: Origin, matrix: Array | None = None) -> "Frame":
        frame = as_frame(data, origin.name)
        if frame.empty:
            raise InputError(f"{origin.name} is empty.")
        is_weighted_array = list(frame.columns) == [*default_names(frame.shape[1] - 1), WEIGHTS]
        is_array = (is_weighted_array or not _has_names(frame)) and all(
            dtype.kind in "fiu" for dtype in set(frame.dtypes)
        )
        return cls(origin._replace(is_typed=True, is_array=is_array), frame, matrix)

    def as_table(self) -> Table:
        frame, columns = self.frame, []
        check_size(*frame.shape, what=self.origin.name)
        is_counted = isinstance(frame.index, pd.RangeIndex)
        if not is_counted or from_numbers(np.asarray(frame.index, float), tidy(frame.index.name)):
            taken = set(map(tidy, frame.columns))
            for level, label in enumerate(frame.index.names):
                name = tidy(label) or "index"
                while name in taken:
                    name += "_"
                taken.add(name)
                columns.append(
                    _column(frame.index.get_level_values(level).to_series(), name, named=False, is_index=True)
                )
        has_names = _has_names(frame)
        for position, (label, values) in enumerate(frame.items()):
            heads = tuple(map(tidy, label)) if isinstance(label, tuple) else ()
            name = " ".join(heads) or (tidy(label) if has_names else "")
            columns.append(_column(values, name or f"column {position + 1}", named=bool(name), heads=heads))
        return Table(self.origin, columns, np.arange(1, len(frame) + 1), matrix=self.matrix)

    def as_sheet(self, rows: int | None = None) -> Sheet:
        """The names and the first `rows`, as a file would hold them."""
        frame = self.frame.iloc[:rows]
        cells = np.where(frame.notna(), frame.to_numpy(object), np.array(None)).tolist()
        header: list[Any] = [label[-1] if isinstance(label, tuple) else label for label in frame.columns]
        if not isinstance(frame.index, pd.RangeIndex):
            header = [frame.index.name, *header]
            cells = [[label, *row] for label, row in zip(frame.index, cells, strict=True)]
        return Sheet.of(self.origin, enumerate([header, *cells]))


def as_frame(data: Any, source: str = "The table") -> pd.DataFrame:
    """From a DataFrame, a Series, a polars or Arrow table, a mapping of columns, an array, a tensor or nested lists."""
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        data = (data.double() if data.is_floating_point() else data).numpy()
    try:
        if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.DataFrame | pd.Series):
            name = getattr(data, "name", "") or "X1"
            data = from_arrow(pa.table(data if hasattr(data, "schema") else {name: pa.chunked_array(data)}), source)
        return pd.DataFrame(data, copy=False)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} must have scenarios in rows and institutions in columns: {error}") from None


def from_arrow(table: pa.Table, source: str) -> pd.DataFrame:
    check_cells(table.num_rows, table.num_columns, source)
    for position, field in enumerate(table.schema):
        # Older releases of pyarrow can't make a categorical from unsigned indices, which polars writes.
        if pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(field.type.index_type):
            signed = pa.dictionary(pa.int64(), field.type.value_type)
            table = table.set_column(position, field.name, table.column(position).cast(signed))
    frame: pd.DataFrame = table.to_pandas()
    return frame


def check_cells(rows: int, columns: int, source: str) -> None:
    """The limit on institutions waits until it is known which way round the table is."""
    check_size(max(rows, columns), min(rows, columns), what=source)


def _has_names(frame: pd.DataFrame) -> bool:
    return not (isinstance(frame.columns, pd.RangeIndex) and frame.columns.equals(pd.RangeIndex(frame.shape[1])))


def _column(values: "pd.Series[Any]", name: str, **facts: Any) -> Column:
    if values.dtype == np.float64:  # as it is, with no copy
        return Column(name, values.to_numpy(), **facts)
    if values.dtype.kind in "fiu":
        return Column(name, values.to_numpy(np.float64, na_value=np.nan), **facts)
    return Column.of(values.astype(object).where(values.notna(), None).tolist(), name, **facts)


class Request(NamedTuple):
    """The settings that bear on opening a file.

    Attributes:
        section: The part of the config that has them, to which messages point.
        holds_table: Whether a worksheet seems to hold what is sought.
    """

    section: str
    holds_table: Callable[[Sheet], bool]
    member: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None


class Opened(NamedTuple):
    """The `cells`, the `settings` that were found for them, and the files or sheets that are its `contents`."""

    cells: Sheet | Frame
    settings: Mapping[str, Any] = {}
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    contents: Sequence[str] = ()
