"""Readers for Parquet files.

`read_frame` reads one whole file in batches, so that a large table is held in memory only once. The other functions
treat a file, or a folder of files, as the parts of one table: `scan_parts` reads their footers, and `read_first_rows`
reads rows from them. A streamed table is read in that way.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells.column import normalise_name
from srm_lightning.scenarios.reading.cells.table import Origin
from srm_lightning.scenarios.reading.files.delta import select_current_files
from srm_lightning.scenarios.reading.files.frames import Frame, OpenedInput, convert_arrow_table
from srm_lightning.scenarios.table import Array

# `read_frame` reads about this many cells at a time.
BATCH_CELLS = 2**21
# `read_first_rows` reads at most this many rows at a time.
_BATCH_ROWS = 2**16
# The size of Arrow's read buffer.
BUFFER_BYTES = 2**16


class ParquetPart(NamedTuple):
    """One Parquet file that holds some of a table's rows.

    Attributes:
        path: The path of the file.
        row_count: The number of rows in the file.
        columns: The names of its columns.
        index_columns: The columns that hold a pandas index. Pandas may write them in some files and not in others.
        partition_keys: The values that the names of its folders give to all its rows, as `year=2024/` does.
        stamp: The file's size and modification time when its rows were counted.
    """

    path: Path
    row_count: int
    columns: list[str]
    index_columns: list[Any]
    partition_keys: dict[str, str]
    stamp: tuple[int, int]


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


def scan_parts(path: Path) -> list[ParquetPart]:
    """Read the footer of a Parquet file, or of every file in a folder, and describe the files that have rows.

    Raises:
        InputError: If a file cannot be read, no file has rows, or the files have different columns. The order of the
            columns may differ.
    """
    parts = [_read_footer(file_path, path) for file_path in list_parquet_files(path)]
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
    frame = convert_arrow_table(_concatenate_parts(parts, max_rows), str(path))
    notes = []
    keys = list(dict.fromkeys(key for part in parts for key in part.partition_keys))
    if keys:
        boundaries = np.cumsum([0, *(part.row_count for part in parts)])
        rows_per_part = np.diff(np.minimum(boundaries, max_rows))
        levels = []
        for key in keys:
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


def list_parquet_files(path: Path) -> list[Path]:
    """List the files under a folder, sorted by path, except those whose names start with "_" or ".".

    Files that a Delta table has removed are left out too. If the path is not a folder, the list holds only that path.
    """
    if not path.is_dir():
        return [path]
    from pyarrow import dataset  # This module is slow to import.

    files = sorted(map(Path, dataset.dataset(path, schema=pa.schema([]), format="parquet").files))
    return select_current_files(path, files)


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
    index_columns = _get_index_columns(schema)
    partition_keys = {}
    for folder in path.relative_to(root).parts[:-1]:
        if "=" in folder:
            key, value = map(unquote, folder.split("=", 1))
            if key not in schema.names:
                partition_keys[key] = value
    return ParquetPart(path, row_count, schema.names, index_columns, partition_keys, read_file_stamp(path))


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
            positions = [i for i, column in enumerate(file.schema) if column.physical_type not in ("FLOAT", "DOUBLE")]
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


def _concatenate_parts(parts: Sequence[ParquetPart], max_rows: int) -> Any:
    """Read up to `max_rows` rows into one Arrow table, with the columns that all the files have."""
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
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"The files in {parts[0].path.parent} have columns of different types: {error}") from error
    if columns == parts[0].columns:
        return table
    return table.replace_schema_metadata()  # The pandas metadata refers to an index column that has been left out.
