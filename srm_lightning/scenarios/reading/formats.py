"""Any supported file or object, as a `RawTable`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from srm_lightning.config.settings import FileSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import Column, RawTable, split_cells, tidy
from srm_lightning.scenarios.reading.layout import Layout
from srm_lightning.scenarios.reading.text import read_text
from srm_lightning.scenarios.reading.workbook import read_workbook
from srm_lightning.scenarios.table import check_size


def _read_parquet(path: Path, settings: FileSettings, layout: Layout) -> RawTable:
    with pq.ParquetFile(path) as file:
        check_size(file.metadata.num_rows, file.metadata.num_columns, what=str(path))
        return from_memory(file.read().to_pandas(), str(path))


def _read_npy(path: Path, settings: FileSettings, layout: Layout) -> RawTable:
    return from_memory(np.load(path, mmap_mode="r", allow_pickle=False), str(path))


# A file is known by its first bytes, so a wrong extension does no harm.
_FORMATS: dict[bytes, tuple[str, Callable[[Path, FileSettings, Layout], RawTable]]] = {
    b"PAR1": ("Parquet", _read_parquet),
    b"\x93NUM": ("a NumPy array", _read_npy),
    b"PK\x03\x04": ("a workbook", read_workbook),
    b"\xd0\xcf\x11\xe0": ("a workbook", read_workbook),
}


def from_file(path: Path, settings: FileSettings, layout: Layout) -> RawTable:
    try:
        with path.open("rb") as file:
            kind, read = _FORMATS.get(file.read(4), ("text", read_text))
    except (OSError, ValueError) as error:
        raise InputError(f"{layout.section}.path: can't read {path}: {getattr(error, 'strerror', error)}.") from None
    if settings.sheet is not None and read is not read_workbook:
        raise InputError(f"{layout.section}.sheet is set, but {path} is not a workbook.")
    try:
        return read(path, settings, layout)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"Can't read {path} as {kind}: {error}") from error


def as_frame(data: Any, source: str = "The table") -> pd.DataFrame:
    """From a DataFrame, a Series, a mapping of columns, an array, a tensor or nested lists."""
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        data = (data.double() if data.is_floating_point() else data).numpy()
    try:
        return pd.DataFrame(data, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} must have scenarios in rows and institutions in columns: {error}") from None


def from_memory(data: Any, source: str = "The table") -> RawTable:
    frame = as_frame(data, source)
    if frame.empty:
        raise InputError(f"{source} is empty.")
    check_size(*frame.shape, what=source)
    named = not isinstance(frame.columns, pd.RangeIndex) or not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    columns = []
    if not isinstance(frame.index, pd.RangeIndex):
        for level, name in enumerate(frame.index.names):
            cells = _cells(frame.index.get_level_values(level).to_series())
            columns.append(Column(tidy(name) or "index", *cells, named=False, is_index=True))
    for position, (label, values) in enumerate(frame.items()):
        name = " ".join(map(tidy, label)) if isinstance(label, tuple) else tidy(label) if named else ""
        columns.append(Column(name or f"column {position + 1}", *_cells(values), named=bool(name)))
    return RawTable(source, columns, np.arange(1, len(frame) + 1), typed=True)


def _cells(values: "pd.Series[Any]") -> tuple[Any, Any]:
    if values.dtype.kind in "fiu":
        return values.to_numpy(np.float64, na_value=np.nan), None
    return split_cells(values.astype(object).where(values.notna(), None).tolist())
