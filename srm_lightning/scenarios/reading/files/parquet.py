"""A Parquet file as a DataFrame, read a few rows at a time so that a large table is held only once.

A Parquet file, or a folder of them, as parts of one table.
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
from srm_lightning.scenarios.reading.cells.column import tidy
from srm_lightning.scenarios.reading.cells.table import Origin
from srm_lightning.scenarios.reading.files.frames import Frame, Opened, from_arrow
from srm_lightning.scenarios.table import Array

BATCH_CELLS = 2**21
BUFFER_BYTES = 2**16


def read_frame(file: pq.ParquetFile) -> tuple[pd.DataFrame, Array]:
    """The frame, and the matrix, (rows, K), of which its K columns of floats are views."""
    schema, rows = file.schema_arrow, file.metadata.num_rows
    in_index = (schema.pandas_metadata or {}).get("index_columns", [])
    data = [at for at, field in enumerate(schema) if field.name not in in_index]
    floats = [at for at in data if pa.types.is_floating(schema.types[at])]
    # The other columns go through pandas, which restores the index. One of the floats keeps their table's length.
    others = [at for at in range(len(schema)) if at not in floats[1:]]
    matrix, batches, start = np.empty((rows, len(floats))), [], 0
    for batch in file.iter_batches(max(BATCH_CELLS // max(len(schema), 1), 1), use_threads=False):
        columns = np.array([batch.column(at).to_numpy(zero_copy_only=False) for at in floats])
        matrix[start : (start := start + batch.num_rows)] = columns.reshape(len(floats), batch.num_rows).T
        batches.append(batch.select(others))
    kept = pa.schema([schema.field(at) for at in others], schema.metadata)
    rest = from_arrow(pa.Table.from_batches(batches, kept), "The table")
    values = {at: rest.iloc[:, place].array for place, at in enumerate(at for at in data if at in others)}
    values |= dict(zip(floats, matrix.T, strict=True))
    frame = pd.DataFrame({at: values[at] for at in data}, rest.index, copy=False)
    frame.columns = from_arrow(schema.empty_table(), "The table").columns
    return frame, matrix


class Part(NamedTuple):
    """A file, with the `stamp` that it had when its `rows` were counted.

    Attributes:
        in_index: Those of its `columns` that hold pandas's index, which pandas writes only for some parts.
        keys: What the names of its folders say of all its rows, as `year=2024/` does.
    """

    path: Path
    rows: int
    columns: list[str]
    in_index: list[Any]
    keys: dict[str, str]
    stamp: tuple[int, int]


def is_parquet(path: Path) -> bool:
    try:
        if path.is_dir():
            return True
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except (OSError, ValueError):  # the reader says why
        return False


def files_of(path: Path) -> list[Path]:
    """In the order of their names, and without those that start with _ or a dot."""
    if not path.is_dir():
        return [path]
    from pyarrow import dataset  # it is slow to import

    return sorted(map(Path, dataset.dataset(path, schema=pa.schema([]), format="parquet").files))


def stamp_of(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Any failure to read the file inside names it."""
    try:
        with pq.ParquetFile(path, pre_buffer=False, buffer_size=BUFFER_BYTES) as file:
            yield file
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Can't read {path} as Parquet: {error}") from error


def parts_of(path: Path) -> list[Part]:
    """Those that have rows. They must all have the same columns, in any order."""
    parts = []
    for each in files_of(path):
        with opened(each) as file:
            schema, rows = file.schema_arrow, file.metadata.num_rows
        in_index = (schema.pandas_metadata or {}).get("index_columns", [])
        pairs = (map(unquote, folder.split("=", 1)) for folder in each.relative_to(path).parts[:-1] if "=" in folder)
        keys = {key: value for key, value in pairs if key not in schema.names}
        parts.append(Part(each, rows, schema.names, in_index, keys, stamp_of(each)))
    parts = [part for part in parts if part.rows]
    if not parts:
        raise InputError(f"{path} has no Parquet file with any rows.")
    for part in parts:
        for has, lacks in ((parts[0], part), (part, parts[0])):
            if missing := [name for name in has.columns if name not in lacks.columns and name not in has.in_index]:
                raise InputError(f"{lacks.path} has no column {format_names(missing)}, though {has.path.name} has.")
    return parts


def first_rows(path: Path, parts: Sequence[Part], count: int) -> Opened:
    """At most so many. The keys in the folders' names label the rows, as more levels of the index."""
    frame, notes = from_arrow(_as_one_table(parts, count), str(path)), []
    if keys := list(dict.fromkeys(key for part in parts for key in part.keys)):
        counts = np.diff(np.minimum(np.cumsum([0, *(part.rows for part in parts)]), count))
        levels = [pd.Index([part.keys.get(key, "") for part in parts], name=key).repeat(counts) for key in keys]
        frame = frame.set_index(levels, append=not isinstance(frame.index, pd.RangeIndex))
        notes.append(f"Took {format_names(keys)}, from the folders' names, for dates or labels.")
    rows = sum(part.rows for part in parts)
    origin = Origin(str(path), whole_rows=rows, ends=_ends(parts)) if rows > count else Origin(str(path))
    return Opened(Frame.of(frame, origin), notes=notes, contents=[f"Files: {len(parts):,}"])


def _ends(parts: Sequence[Part]) -> dict[str, tuple[Any, Any]]:
    """Of the columns of text or of whole numbers, from the statistics in the files' footers."""
    found: dict[str, list[Any]] = {}
    for part in parts:
        with opened(part.path) as file:
            telling = [at for at, column in enumerate(file.schema) if column.physical_type not in ("FLOAT", "DOUBLE")]
            for group, at in product(map(file.metadata.row_group, range(file.num_row_groups)), telling):
                known, ends = group.column(at).statistics, found.setdefault(tidy(file.schema.column(at).name), [])
                ends += [None] if known is None else [known.min, known.max] if known.has_min_max else []
    return {name: (min(ends), max(ends)) for name, ends in found.items() if set(map(type, ends)) in ({int}, {str})}


def _as_one_table(parts: Sequence[Part], count: int) -> Any:
    columns = [name for name in parts[0].columns if all(name in part.columns for part in parts)]
    tables = []
    for part in parts:
        with opened(part.path) as file:
            for batch in file.iter_batches(min(count, 2**16), columns=columns):
                tables.append(pa.Table.from_batches([batch]).select(columns).slice(0, count))
                count -= len(tables[-1])
                if not count:
                    break
        if not count:
            break
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"The files in {parts[0].path.parent} have columns of different types: {error}") from error
    return table if columns == parts[0].columns else table.replace_schema_metadata()
