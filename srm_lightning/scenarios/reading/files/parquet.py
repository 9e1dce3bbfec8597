"""Readers for Parquet files.

`read_frame` reads one whole file in batches, so that a large table is held in memory only once. The other functions
treat a file, or a folder of files, as the parts of one table: `scan_parts` reads their footers, and `read_first_rows`
reads rows from them. A streamed table is read in that way, and `read_columns` reads a few of its columns whole.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, normalise_name
from srm_lightning.scenarios.reading.cells.table import Origin, Table
from srm_lightning.scenarios.reading.files.delta import select_current_files
from srm_lightning.scenarios.reading.files.frames import Frame, OpenedInput, convert_arrow_table
from srm_lightning.scenarios.table import Array

# `read_frame` reads about this many cells at a time.
BATCH_CELLS = 2**21
# `read_first_rows` reads at most this many rows at a time.
_BATCH_ROWS = 2**16
# The size of Arrow's read buffer.
BUFFER_BYTES = 2**16
# The logical types of Parquet whose ranges are read from the footers.
_RANGED_TYPES = ("NONE", "INT", "STRING")


class ParquetPart(NamedTuple):
    """One Parquet file that holds some of a table's rows.

    Attributes:
        path: The path of the file.
        row_count: The number of rows in the file.
        columns: The names of its columns.
        index_columns: The columns that hold a pandas index. Pandas may write them in some files and not in others.
        partition_keys: The values that the names of its folders give to all its rows, as `year=2024/` does.
            Some writers store such a key as a column too.
        stamp: The file's size and modification time when its rows were counted.
    """

    path: Path
    row_count: int
    columns: list[str]
    index_columns: list[Any]
    partition_keys: dict[str, str]
    stamp: tuple[int, int]

    def find_stored_names(self) -> dict[str, str]:
        """Return the file's own spelling of each column's name, by its normalised name."""
        return {normalise_name(name): name for name in self.columns}


def read_frame(file: pq.ParquetFile) -> tuple[pd.DataFrame, Array]:
    """Read a whole Parquet file as a DataFrame whose columns of floats are views of one matrix.

    Returns:
        The DataFrame, and the float64 matrix, with shape (rows, number of columns of floats).
    """
    schema = file.schema_arrow
    types = schema.types  # This builds a new list each time.
    index_columns = _get_index_columns(schema)
    data_positions = [position for position, field in enumerate(schema) if field.name not in index_columns]
    float_positions = [position for position in data_positions if pa.types.is_floating(types[position])]
    # The other columns go through pandas, which restores the index. The first column of floats goes with them, so that
    # their table has the right length even if there are no others.
    other_positions = sorted(set(range(len(schema))) - set(float_positions[1:]))

    matrix = np.empty((file.metadata.num_rows, len(float_positions)))
    other_batches = []
    batch_rows = max(BATCH_CELLS // max(len(schema), 1), 1)
    start = 0
    for batch in file.iter_batches(batch_rows, use_threads=False):
        end = start + batch.num_rows
        floats = np.array([batch.column(position).to_numpy(zero_copy_only=False) for position in float_positions])
        matrix[start:end] = floats.reshape(len(float_positions), batch.num_rows).T
        other_batches.append(batch.select(other_positions))
        start = end

    other_schema = pa.schema([schema.field(position) for position in other_positions], schema.metadata)
    other_frame = convert_arrow_table(pa.Table.from_batches(other_batches, other_schema), "The table")
    other_data_positions = sorted(set(data_positions) & set(other_positions))
    arrays = {position: other_frame.iloc[:, i].array for i, position in enumerate(other_data_positions)}
    arrays |= dict(zip(float_positions, matrix.T, strict=True))
    frame = pd.DataFrame({position: arrays[position] for position in data_positions}, other_frame.index, copy=False)
    # Converting an empty table restores the column names as pandas wrote them, even if they have several levels.
    frame.columns = convert_arrow_table(schema.empty_table(), "The table").columns
    return frame, matrix


def scan_parts(path: Path, file_order: str = "natural") -> list[ParquetPart]:
    """Read the footer of a Parquet file, or of every file in a folder, and describe the files that have rows.

    The arguments are those of `list_parquet_files`.

    Raises:
        InputError: If a file cannot be read, no file has rows, or the files have different columns. The order of the
            columns may differ.
    """
    parts = [_read_footer(file_path, path) for file_path in list_parquet_files(path, file_order)]
    parts = [part for part in parts if part.row_count]
    if not parts:
        raise InputError(f"{path} has no Parquet file with any rows.")
    for part in parts:
        _check_has_columns(part, reference=parts[0])
        _check_has_columns(parts[0], reference=part)
    return parts


def read_first_rows(path: Path, parts: Sequence[ParquetPart], max_rows: int) -> OpenedInput:
    """Read the first rows of a table that is stored in one or more Parquet files.

    The partition keys in the folders' names become extra levels of the index. If some rows are left unread, the
    result's origin records the total number of rows and the range of each column.

    Args:
        path: The file or the folder, for messages.
        parts: Its files, from `scan_parts`.
        max_rows: The greatest number of rows to read.
    """
    frame = _concatenate_parts(parts, max_rows, str(path))
    notes = []
    keys = list(dict.fromkeys(key for part in parts for key in part.partition_keys))
    if keys:
        boundaries = np.cumsum([0, *(part.row_count for part in parts)])
        rows_per_part = np.diff(np.minimum(boundaries, max_rows))
        levels: list[Any] = []
        for key in keys:
            if key in frame.columns:
                levels.append(key)
            elif key not in frame.index.names:
                values = [part.partition_keys.get(key, "") for part in parts]
                levels.append(pd.Index(values, name=key).repeat(rows_per_part))
        frame = frame.set_index(levels, append=not isinstance(frame.index, pd.RangeIndex))
        notes.append(f"Took {format_names(keys)}, from the folders' names, for dates or labels.")

    row_count = sum(part.row_count for part in parts)
    if row_count > max_rows:
        origin = Origin(str(path), total_row_count=row_count, column_ranges=_read_column_ranges(parts))
    else:
        origin = Origin(str(path))
    return OpenedInput(Frame.from_data(frame, origin), notes=notes, contents=[f"Files: {len(parts):,}"])


def is_parquet(path: Path) -> bool:
    """Return whether a path is a Parquet file or a folder, which is assumed to hold Parquet files."""
    try:
        if path.is_dir():
            return True
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except (OSError, ValueError):  # The error is reported when the file is opened for reading.
        return False


def list_parquet_files(path: Path, file_order: str = "natural") -> list[Path]:
    """List the files under a folder in order, except those whose names start with "_" or ".".

    Files that a Delta table has removed are left out too. If the path is not a folder, the list holds only that path.

    Args:
        path: A folder or a file.
        file_order: "natural" compares the numbers in the paths by value, and "text" compares them as text.
    """
    if not path.is_dir():
        return [path]
    from pyarrow import dataset  # This module is slow to import.

    files = sorted(map(Path, dataset.dataset(path, schema=pa.schema([]), format="parquet").files))
    if file_order == "natural":
        files.sort(key=lambda file: [re.sub(r"\d+", lambda digits: digits[0].zfill(40), part) for part in file.parts])
    return select_current_files(path, files)


def convert_arrow_column(array: Any, name: str, source: Path) -> Column:
    """Convert an Arrow array to a `Column`. Cells that are not numbers become text, as they do in a table in memory.

    Raises:
        InputError: If the cells have no form as text, as lists don't.
    """
    cell_type = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    is_numeric = pa.types.is_floating(cell_type) or pa.types.is_integer(cell_type) or pa.types.is_decimal(cell_type)
    try:
        if is_numeric:
            floats = array if array.type == pa.float64() else array.cast(pa.float64(), safe=False)
            return Column(normalise_name(name), floats.to_numpy(zero_copy_only=False))
        text = pc.utf8_trim_whitespace(array.cast(pa.large_string()).fill_null(""))
        return Column(normalise_name(name), np.full(len(array), np.nan), text)
    except pa.ArrowException:
        raise InputError(f"{source}, column {name!r} holds {cell_type}, and not numbers.") from None


def iterate_column(parts: Sequence[ParquetPart], stored_name: str) -> Iterator[Column]:
    """Yield all the cells of one column, a batch at a time."""
    for part in parts:
        with open_parquet(part.path) as file:
            for batch in file.iter_batches(_BATCH_ROWS, columns=[stored_name]):
                yield convert_arrow_column(batch.column(0), stored_name, part.path)


def read_columns(
    origin: Origin, parts: Sequence[ParquetPart], heads: Sequence[Column], skipped_lines: Sequence[int]
) -> Table:
    """Read some columns whole, given their first rows as `heads`, and leave out the rows with these numbers."""
    stored_names = parts[0].find_stored_names()
    columns = []
    for head in heads:
        batches = list(iterate_column(parts, stored_names[head.name]))
        text = None
        if any(batch.text is not None for batch in batches):
            blank = pa.scalar("", pa.large_string())
            text = pa.concat_arrays(
                [pa.repeat(blank, len(batch)) if batch.text is None else batch.text for batch in batches]
            )
        columns.append(replace(head, numbers=np.concatenate([batch.numbers for batch in batches]), text=text))
    table = Table(origin, columns, np.arange(1, len(columns[0]) + 1))
    return table.take(np.flatnonzero(~np.isin(table.lines, skipped_lines))) if skipped_lines else table


def read_file_stamp(path: Path) -> tuple[int, int]:
    """Return a file's size in bytes and its modification time in nanoseconds, which show whether it has changed."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@contextmanager
def open_parquet(path: Path) -> Iterator[Any]:
    """Open a Parquet file, and turn any failure to read it within the context into an `InputError` that names it."""
    try:
        with pq.ParquetFile(path, pre_buffer=False, buffer_size=BUFFER_BYTES) as file:
            yield file
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Can't read {path} as Parquet: {error}") from error


def _get_index_columns(schema: Any) -> list[Any]:
    """Return the columns in which pandas stored its index, according to the metadata of an Arrow schema."""
    index_columns: list[Any] = (schema.pandas_metadata or {}).get("index_columns", [])
    return index_columns


def _read_footer(path: Path, root: Path) -> ParquetPart:
    """Describe a Parquet file from its footer and from the names of the folders between `root` and the file."""
    with open_parquet(path) as file:
        schema = file.schema_arrow
        row_count = file.metadata.num_rows
    names = schema.names
    repeated_names = [name for name, count in Counter(names).items() if count > 1]
    if repeated_names:
        raise InputError(f"{path} has more than one column called {format_names(repeated_names)}. Rename them.")
    index_columns = [*_get_index_columns(schema), *filter(words.SAVED_INDEX.fullmatch, names)]

    partition_keys = {}
    folders = path.parts[:-1] if path != root else ()
    for depth, folder in enumerate(folders):
        key, equals_sign, value = map(unquote, folder.partition("="))
        # A folder that holds the whole table matters only if the files store its key, which is then no institution.
        if equals_sign and (depth >= len(root.parts) or key in names):
            partition_keys[key] = value
    return ParquetPart(path, row_count, names, index_columns, partition_keys, read_file_stamp(path))


def _check_has_columns(part: ParquetPart, reference: ParquetPart) -> None:
    """Check that a file has every column of the reference file, apart from those of a pandas index."""
    present = set(part.columns)
    missing = [name for name in reference.columns if name not in present and name not in reference.index_columns]
    if missing:
        raise InputError(f"{part.path} has no column {format_names(missing)}, though {reference.path} has.")


def _read_column_ranges(parts: Sequence[ParquetPart]) -> dict[str, tuple[Any, Any]]:
    """Return the minimum and the maximum of each column of text or integers, from the statistics in the footers.

    A column is left out if any row group has no statistics for it.
    """
    extremes_by_name: dict[str, list[Any]] = {}
    for part in parts:
        with open_parquet(part.path) as file:
            positions = [
                position
                for position, column in enumerate(file.schema)
                if column.physical_type not in ("FLOAT", "DOUBLE") and column.logical_type.type in _RANGED_TYPES
            ]
            row_groups = map(file.metadata.row_group, range(file.num_row_groups))
            for row_group, position in product(row_groups, positions):
                statistics = row_group.column(position).statistics
                extremes = extremes_by_name.setdefault(normalise_name(file.schema.column(position).name), [])
                if statistics is None:
                    extremes.append(None)  # This makes the column fail the test of types below.
                elif statistics.has_min_max:
                    extremes.extend([statistics.min, statistics.max])

    ranges = {}
    for name, extremes in extremes_by_name.items():
        if set(map(type, extremes)) in ({int}, {str}):
            ranges[name] = (min(extremes), max(extremes))
    return ranges


def _concatenate_parts(parts: Sequence[ParquetPart], max_rows: int, source_name: str) -> pd.DataFrame:
    """Read up to `max_rows` rows into one DataFrame, with the columns that all the files have."""
    shared_columns = set.intersection(*(set(part.columns) for part in parts))
    columns = [name for name in parts[0].columns if name in shared_columns]
    tables = []
    remaining_rows = max_rows
    for part in parts:
        with open_parquet(part.path) as file:
            for batch in file.iter_batches(min(remaining_rows, _BATCH_ROWS), columns=columns):
                tables.append(pa.Table.from_batches([batch]).select(columns).slice(0, remaining_rows))
                remaining_rows -= len(tables[-1])
                if not remaining_rows:
                    break
        if not remaining_rows:
            break
    if columns != parts[0].columns:  # The pandas metadata refers to an index column that has been left out.
        tables = [table.replace_schema_metadata() for table in tables]
    try:
        return convert_arrow_table(pa.concat_tables(tables, promote_options="permissive"), source_name)
    except pa.ArrowException:
        # The files disagree about a column's type. Every cell then keeps its own, and is judged like a cell of a sheet.
        frames = [convert_arrow_table(table, source_name) for table in tables]
        mixed_names = [name for name in frames[0] if len({frame[name].dtype for frame in frames}) > 1]
        frames = [frame.astype(dict.fromkeys(mixed_names, object)) for frame in frames]
        return pd.concat(frames, ignore_index=isinstance(frames[0].index, pd.RangeIndex))
