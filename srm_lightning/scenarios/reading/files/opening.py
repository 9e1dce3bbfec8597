"""Any supported file, as cells. A file is known by its first bytes, so a wrong extension does no harm."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells.table import Origin
from srm_lightning.scenarios.reading.files import containers
from srm_lightning.scenarios.reading.files.frames import Frame, Opened, Request, check_cells
from srm_lightning.scenarios.reading.files.parquet import BUFFER_BYTES, first_rows, parts_of, read_frame
from srm_lightning.scenarios.reading.files.sheets import read_text, read_workbook


def _read_parquet(path: Path, source: str, request: Request) -> Opened:
    with pq.ParquetFile(path, pre_buffer=False, buffer_size=BUFFER_BYTES) as file:
        check_cells(file.metadata.num_rows, file.metadata.num_columns, source)
        frame, matrix = read_frame(file)
    return Opened(Frame.of(frame, Origin(source), matrix))


def _read_feather(path: Path, source: str, request: Request) -> Opened:
    """Its batches may be compressed, so the rows are counted from their headers before any is unpacked."""
    from pyarrow import dataset

    batches = dataset.dataset(path, format="ipc")
    check_cells(batches.count_rows(), len(batches.schema), source)
    return Opened(Frame.of(feather.read_table(path, memory_map=False), Origin(source)))


def _read_arrow_stream(path: Path, source: str, request: Request) -> Opened:
    with pa.OSFile(str(path)) as file, pa.ipc.open_stream(file) as stream:
        batches, rows = [], 0
        for batch in stream:
            batches.append(batch)
            rows += batch.num_rows
            check_cells(rows, batch.num_columns, source)
        return Opened(Frame.of(pa.Table.from_batches(batches, stream.schema), Origin(source)))


def _read_npy(path: Path, source: str, request: Request) -> Opened:
    return Opened(Frame.of(np.load(path, mmap_mode="r", allow_pickle=False), Origin(source)))


_FORMATS: dict[bytes, tuple[str, Callable[[Path, str, Request], Opened]]] = {
    b"PAR1": ("Parquet", _read_parquet),
    b"ARROW1\0\0": ("Feather", _read_feather),
    b"\xff\xff\xff\xff": ("an Arrow stream", _read_arrow_stream),
    b"\x93NUM": ("a NumPy array", _read_npy),
    b"PK\x03\x04": ("a workbook", read_workbook),
    b"\xd0\xcf\x11\xe0": ("a workbook", read_workbook),
}


def _read_folder(path: Path, request: Request) -> Opened:
    for key in ("member", "sheet", "separator"):
        if getattr(request, key) is not None:
            raise InputError(f"{request.section}.{key} is set, but {path} is a folder of Parquet files.")
    parts = parts_of(path)
    rows = sum(part.rows for part in parts)
    check_cells(rows, len(parts[0].columns), str(path))
    return first_rows(path, parts, rows)


def open_file(path: Path, request: Request) -> Opened:
    if os.path.isdir(path):  # noqa: PTH112  (Path.is_dir can raise)
        return _read_folder(path, request)
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        raise InputError(f"{request.section}.path: can't read {path}: {getattr(error, 'strerror', error)}.") from None
    kind = "an archive"
    try:
        with containers.unpacked(path, request.member, request.section) as file:
            known = (found for mark, found in _FORMATS.items() if file.start.startswith(mark))
            kind, read = next(known, ("text", read_text))
            for key, needs in (("sheet", "a workbook"), ("separator", "text")):
                if getattr(request, key) is not None and kind != needs:
                    raise InputError(f"{request.section}.{key} is set, but {path} is not {needs}.")
            opened = read(file.path, file.source, request)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each library has its own errors, and a panic in calamine's Rust is no Exception
        raise InputError(f"Can't read {path} as {kind}: {error}") from error
    if file.member is None:
        return opened
    contents = [f"Files: {format_names(file.members, most=100)}", *opened.contents]
    return opened._replace(settings={**opened.settings, "member": file.member}, contents=contents)
