"""A Parquet file, or a folder of them, as parts of one table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.files.parquet import BUFFER_BYTES


class Part(NamedTuple):
    """A file, with the `stamp` that it had when its `rows` were counted."""

    path: Path
    rows: int
    columns: list[str]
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
            parts.append(Part(each, file.metadata.num_rows, file.schema_arrow.names, stamp_of(each)))
    parts = [part for part in parts if part.rows]
    if not parts:
        raise InputError(f"{path} has no Parquet file with any rows.")
    for part in parts:
        for has, lacks in ((parts[0], part), (part, parts[0])):
            if missing := [name for name in _data(has.columns) if name not in lacks.columns]:
                raise InputError(f"{lacks.path} has no column {listed(missing)}, though {has.path.name} has.")
    return parts


def _data(columns: Sequence[str]) -> list[str]:
    """Without pandas's unnamed index, which it writes only for some."""
    return [name for name in columns if not name.startswith("__index_level_")]


def first_rows(parts: Sequence[Part], count: int) -> Any:
    """At most so many, as one Arrow table."""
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
