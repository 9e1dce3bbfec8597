"""Tables that already have typed columns, and the arguments and result that the readers of all formats share.

DataFrames, Arrow tables, arrays and tensors are all converted to a pandas DataFrame, which a `Frame` wraps.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells.column import Column, normalise_name
from srm_lightning.scenarios.reading.cells.dates import parse_numeric_dates
from srm_lightning.scenarios.reading.cells.table import Origin, Sheet, Table
from srm_lightning.scenarios.table import Array, check_size, default_names

# The name of the column that is added for weights that are passed separately from a table in memory.
WEIGHTS_COLUMN = "scenario weights"
# NumPy's codes for floats, signed integers and unsigned integers.
_NUMERIC_KINDS = "fiu"


class Frame(NamedTuple):
    """A table with typed columns, such as a DataFrame or the contents of a Parquet file.

    Attributes:
        origin: Where the table came from.
        frame: The table as a DataFrame.
        matrix: A matrix that the reader allocated, if the columns of floats are views of one.
    """

    origin: Origin
    frame: pd.DataFrame
    matrix: Array | None = None

    @classmethod
    def from_data(cls, data: Any, origin: Origin, matrix: Array | None = None) -> "Frame":
        """Wrap anything that `to_dataframe` accepts, and record in its origin whether it is a plain array of numbers.

        Raises:
            InputError: If the data is empty or is not a table.
        """
        frame = to_dataframe(data, origin.name)
        if frame.empty:
            raise InputError(f"{origin.name} is empty.")
        # An array is given default names when a column of weights is added to it.
        is_weighted_array = list(frame.columns) == [*default_names(frame.shape[1] - 1), WEIGHTS_COLUMN]
        lacks_names = is_weighted_array or not _has_names(frame)
        is_array = lacks_names and all(dtype.kind in _NUMERIC_KINDS for dtype in set(frame.dtypes))
        return cls(origin._replace(is_typed=True, is_array=is_array), frame, matrix)

    def as_table(self) -> Table:
        """Convert the frame to a table, whose first columns are the levels of the index.

        Raises:
            InputError: If there are too many columns or cells.
        """
        frame = self.frame
        check_size(*frame.shape, what=self.origin.name)
        columns = _convert_index(frame)
        has_names = _has_names(frame)
        for position, (label, values) in enumerate(frame.items()):
            header_cells = tuple(map(normalise_name, label)) if isinstance(label, tuple) else ()
            name = " ".join(header_cells)
            if not name and has_names:
                name = normalise_name(label)
            column = _convert_series(
                values, name or f"column {position + 1}", is_named=bool(name), header_cells=header_cells
            )
            columns.append(column)
        return Table(self.origin, columns, np.arange(1, len(frame) + 1), matrix=self.matrix)

    def as_sheet(self, row_count: int | None = None) -> Sheet:
        """Convert the frame to a sheet, with the column names in the first row, as a text file would have them.

        Args:
            row_count: The number of rows to take from the top of the frame, or None to take them all.
        """
        frame = self.frame.iloc[:row_count]
        rows = np.where(frame.notna(), frame.to_numpy(object), np.array(None)).tolist()
        header: list[Any] = [label[-1] if isinstance(label, tuple) else label for label in frame.columns]
        if not isinstance(frame.index, pd.RangeIndex):
            header = [frame.index.name, *header]
            rows = [[label, *row] for label, row in zip(frame.index, rows, strict=True)]
        return Sheet.from_rows(self.origin, enumerate([header, *rows]))


class OpenOptions(NamedTuple):
    """The settings that affect how a file is opened. The reader detects any setting that is None.

    Attributes:
        section: The section of the config that holds the settings, to which messages refer.
        holds_table: A function that says whether the first rows of a worksheet look like the table that is wanted.
        member: The file to read from a zip archive.
        sheet: The worksheet to read from a workbook.
        encoding: The encoding of a text file.
        separator: The character between the cells of a text file.
        decimal: The decimal mark, which helps in detecting the separator.
        file_order: How to sort the files of a folder.
    """

    section: str
    holds_table: Callable[[Sheet], bool]
    member: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    file_order: str = "natural"


class OpenedInput(NamedTuple):
    """The cells of a file or of a table in memory, and what the reader learned while opening it.

    Attributes:
        cells: A `Sheet` for a text file or a workbook, and a `Frame` for any format with typed columns.
        settings: The settings with which the file was read, such as its encoding or its sheet.
        notes: Messages that tell the user what was read.
        warnings: Messages about guesses that may be wrong.
        contents: Lines that list the files or sheets inside the file, for the `inspect` command.
    """

    cells: Sheet | Frame
    settings: Mapping[str, Any] = {}
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    contents: Sequence[str] = ()


def is_data_frame(value: Any) -> bool:
    """Return whether a value is a table with named columns: a pandas or polars DataFrame, or an Arrow table."""
    return isinstance(value, pd.DataFrame) or (hasattr(value, "__arrow_c_stream__") and hasattr(value, "schema"))


def to_dataframe(data: Any, source_name: str = "The table") -> pd.DataFrame:
    """Convert a table in memory to a pandas DataFrame, without copying it where possible.

    Args:
        data: A DataFrame, a Series, a polars or Arrow table, a mapping of columns, an array, a tensor or nested lists.
        source_name: The name that messages use for the data.

    Raises:
        InputError: If the data is not a table.
    """
    if hasattr(data, "detach"):  # This recognises a tensor without importing torch.
        data = data.detach().cpu()
        if data.is_floating_point():
            data = data.double()
        data = data.numpy()
    try:
        if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.DataFrame | pd.Series):
            name = getattr(data, "name", "") or "X1"
            if not hasattr(data, "schema"):  # It is a single column, such as a polars Series.
                data = {name: pa.chunked_array(data)}
            data = convert_arrow_table(pa.table(data), source_name)
        return pd.DataFrame(data, copy=False)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{source_name} must have scenarios in rows and institutions in columns: {error}") from None


def convert_arrow_table(table: pa.Table, source_name: str) -> pd.DataFrame:
    """Convert an Arrow table to a pandas DataFrame, after checking that it is not too large."""
    check_cell_count(table.num_rows, table.num_columns, source_name)
    for position, field in enumerate(table.schema):
        # Older releases of pyarrow cannot make a categorical from unsigned indices, which polars writes.
        if pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(field.type.index_type):
            signed_type = pa.dictionary(pa.int64(), field.type.value_type)
            table = table.set_column(position, field.name, table.column(position).cast(signed_type))
        elif (pa.types.is_date(field.type) or pa.types.is_timestamp(field.type)) and not _fits_python_dates(
            table.column(position)
        ):
            table = table.set_column(position, field.name, table.column(position).cast(pa.string()))
    frame: pd.DataFrame = table.to_pandas()
    return frame


def check_cell_count(row_count: int, column_count: int, source_name: str) -> None:
    """Check that a table is small enough to hold in memory, and raise an `InputError` if it is not.

    The table may turn out to be transposed, so the limit on institutions is applied to its shorter side.
    """
    check_size(max(row_count, column_count), min(row_count, column_count), what=source_name)


def _fits_python_dates(column: Any) -> bool:
    """Return whether Python can hold an Arrow column's dates. Databases write "never" as a year far beyond 9999."""
    try:
        pc.min_max(column).as_py()
    except (OverflowError, ValueError):
        return False
    return True


def _has_names(frame: pd.DataFrame) -> bool:
    """Return whether the columns have names other than pandas's default of 0, 1, 2 and so on."""
    return not (isinstance(frame.columns, pd.RangeIndex) and frame.columns.equals(pd.RangeIndex(frame.shape[1])))


def _convert_index(frame: pd.DataFrame) -> list[Column]:
    """Convert each level of a frame's index to a column with a unique name.

    A `RangeIndex` only counts the rows and gives no column, unless it can be read as dates, as 2000 to 2024 can.
    """
    index = frame.index
    if isinstance(index, pd.RangeIndex) and not parse_numeric_dates(
        np.asarray(index, float), normalise_name(index.name)
    ):
        return []
    used_names = set(map(normalise_name, frame.columns))
    columns = []
    for level, label in enumerate(index.names):
        name = normalise_name(label) or "index"
        while name in used_names:
            name += "_"
        used_names.add(name)
        columns.append(_convert_series(index.get_level_values(level).to_series(), name, is_named=False, is_index=True))
    return columns


def _convert_series(values: "pd.Series[Any]", name: str, **attributes: Any) -> Column:
    """Convert a Series to a column, without copying it if it is float64. Keyword arguments go to the column."""
    if values.dtype == np.float64:
        return Column(name, values.to_numpy(), **attributes)
    if values.dtype.kind in _NUMERIC_KINDS:
        return Column(name, values.to_numpy(np.float64, na_value=np.nan), **attributes)
    return Column.from_cells(values.astype(object).where(values.notna(), None).tolist(), name, **attributes)
