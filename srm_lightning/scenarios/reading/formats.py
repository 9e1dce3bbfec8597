"""Any supported file or object, as a `RawTable`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

from srm_lightning.config.settings import FileSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading import containers
from srm_lightning.scenarios.reading.cells import Column, RawTable, split_cells, tidy
from srm_lightning.scenarios.reading.layout import Layout
from srm_lightning.scenarios.reading.numeric_dates import from_numbers
from srm_lightning.scenarios.reading.parquet import BUFFER_BYTES, read_frame
from srm_lightning.scenarios.reading.text import read_text
from srm_lightning.scenarios.reading.workbook import read_workbook
from srm_lightning.scenarios.table import check_size


def _read_parquet(path: Path, source: str, settings: FileSettings, layout: Layout) -> RawTable:
    with pq.ParquetFile(path, pre_buffer=False, buffer_size=BUFFER_BYTES) as file:
        _check_cells(file.metadata.num_rows, file.metadata.num_columns, source)
        frame, matrix = read_frame(file)
    return replace(from_memory(frame, source, layout), matrix=matrix)


def _read_feather(path: Path, source: str, settings: FileSettings, layout: Layout) -> RawTable:
    """Its batches may be compressed, so the rows are counted from their headers before any is unpacked."""
    from pyarrow import dataset

    batches = dataset.dataset(path, format="ipc")
    _check_cells(batches.count_rows(), len(batches.schema), source)
    return from_memory(feather.read_table(path, memory_map=False), source, layout)


def _read_arrow_stream(path: Path, source: str, settings: FileSettings, layout: Layout) -> RawTable:
    with pa.OSFile(str(path)) as file, pa.ipc.open_stream(file) as stream:
        batches, rows = [], 0
        for batch in stream:
            batches.append(batch)
            _check_cells(rows := rows + batch.num_rows, batch.num_columns, source)
        return from_memory(pa.Table.from_batches(batches, stream.schema), source, layout)


def _read_npy(path: Path, source: str, settings: FileSettings, layout: Layout) -> RawTable:
    return from_memory(np.load(path, mmap_mode="r", allow_pickle=False), source, layout)


def _check_cells(rows: int, columns: int, source: str) -> None:
    """The limit on institutions waits until it is known which way round the table is."""
    check_size(max(rows, columns), min(rows, columns), what=source)


# A file is known by its first bytes, so a wrong extension does no harm.
_FORMATS: dict[bytes, tuple[str, Callable[[Path, str, FileSettings, Layout], RawTable]]] = {
    b"PAR1": ("Parquet", _read_parquet),
    b"ARROW1\0\0": ("Feather", _read_feather),
    b"\xff\xff\xff\xff": ("an Arrow stream", _read_arrow_stream),
    b"\x93NUM": ("a NumPy array", _read_npy),
    b"PK\x03\x04": ("a workbook", read_workbook),
    b"\xd0\xcf\x11\xe0": ("a workbook", read_workbook),
}


def from_file(path: Path, settings: FileSettings, layout: Layout) -> RawTable:
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        raise InputError(f"{layout.section}.path: can't read {path}: {getattr(error, 'strerror', error)}.") from None
    kind = "an archive"
    try:
        with containers.unpacked(path, getattr(settings, "member", None), layout.section) as file:
            known = (found for mark, found in _FORMATS.items() if file.start.startswith(mark))
            kind, read = next(known, ("text", read_text))
            if settings.sheet is not None and read is not read_workbook:
                raise InputError(f"{layout.section}.sheet is set, but {path} is not a workbook.")
            table = read(file.path, file.source, settings, layout)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"Can't read {path} as {kind}: {error}") from error
    if file.members:
        table.contents.insert(0, f"Files: {listed(file.members, most=100)}")
    return table


def as_frame(data: Any, source: str = "The table") -> pd.DataFrame:
    """From a DataFrame, a Series, a polars or Arrow table, a mapping of columns, an array, a tensor or nested lists."""
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        data = (data.double() if data.is_floating_point() else data).numpy()
    try:
        if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.DataFrame | pd.Series):
            arrow = (
                pa.table(data)
                if hasattr(data, "schema")
                else pa.table({getattr(data, "name", "") or "X1": pa.chunked_array(data)})
            )
            _check_cells(arrow.num_rows, arrow.num_columns, source)
            data = arrow.to_pandas()
        return pd.DataFrame(data, copy=False)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} must have scenarios in rows and institutions in columns: {error}") from None


def from_memory(data: Any, source: str = "The table", layout: Layout | None = None) -> RawTable:
    frame = as_frame(data, source)
    if frame.empty:
        raise InputError(f"{source} is empty.")
    table = RawTable(source, [], np.empty(0, np.int64), typed=True)
    frame = frame if layout is None else layout.upright(frame, table)
    check_size(*frame.shape, what=source)
    named = not isinstance(frame.columns, pd.RangeIndex) or not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    columns, table.lines = table.columns, np.arange(1, len(frame) + 1)
    if not isinstance(frame.index, pd.RangeIndex) or from_numbers(
        np.asarray(frame.index, float), tidy(frame.index.name)
    ):
        for level, name in enumerate(frame.index.names):
            cells = _cells(frame.index.get_level_values(level).to_series())
            columns.append(Column(tidy(name) or "index", *cells, named=False, is_index=True))
    for position, (label, values) in enumerate(frame.items()):
        name = " ".join(map(tidy, label)) if isinstance(label, tuple) else tidy(label) if named else ""
        heads = tuple(map(tidy, label)) if isinstance(label, tuple) else ()
        columns.append(Column(name or f"column {position + 1}", *_cells(values), named=bool(name), heads=heads))
    return table


def _cells(values: "pd.Series[Any]") -> tuple[Any, Any]:
    if values.dtype == np.float64:  # as it is, with no copy
        return values.to_numpy(), None
    if values.dtype.kind in "fiu":
        return values.to_numpy(np.float64, na_value=np.nan), None
    return split_cells(values.astype(object).where(values.notna(), None).tolist())
