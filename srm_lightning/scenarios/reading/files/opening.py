"""The entry point for reading a file in any supported format.

The format is recognised from the first bytes of the file, so a wrong extension does no harm.
"""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

from srm_lightning.config.table_settings import check_not_url
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells.table import Origin
from srm_lightning.scenarios.reading.files import containers
from srm_lightning.scenarios.reading.files.frames import Frame, OpenedInput, OpenOptions, check_cell_count
from srm_lightning.scenarios.reading.files.parquet import BUFFER_BYTES, read_first_rows, read_frame, scan_parts
from srm_lightning.scenarios.reading.files.sheets import read_text, read_workbook

# A reader takes the path of the unpacked file, the name that messages use for it, and the options.
Reader = Callable[[Path, str, OpenOptions], OpenedInput]


def open_file(path: Path, options: OpenOptions) -> OpenedInput:
    """Read the cells of a file, which may be compressed, or of a folder of Parquet files.

    Raises:
        InputError: If the file cannot be read, is too large, or has a format to which an option does not apply.
    """
    if os.path.isdir(path):  # noqa: PTH112  (Path.is_dir can raise)
        return _read_folder(path, options)
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        check_not_url(path, f"{options.section}.path")
        raise InputError(f"{options.section}.path: can't read {path}: {getattr(error, 'strerror', error)}.") from None

    format_name = "an archive"  # An error that comes before the format is known must come from unpacking.
    try:
        with containers.unpack(path, options.member, options.section) as file:
            format_name, read = _detect_format(file.first_bytes)
            _check_options_apply(options, format_name, path)
            result = read(file.path, file.source_name, options)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        # Each library has its own errors, and a panic in calamine's Rust code is not even an Exception.
        raise InputError(f"Can't read {path} as {format_name}: {error}") from error

    if file.member is None:
        return result
    return result._replace(
        settings={**result.settings, "member": file.member},
        contents=[f"Files: {format_names(file.members, most=100)}", *result.contents],
    )


def _detect_format(first_bytes: bytes) -> tuple[str, Reader]:
    """Return the name of a file's format, as messages give it, and its reader. The default format is text."""
    formats: dict[bytes, tuple[str, Reader]] = {
        b"PAR1": ("Parquet", _read_parquet),
        b"ARROW1\0\0": ("Feather", _read_feather),
        b"\xff\xff\xff\xff": ("an Arrow stream", _read_arrow_stream),
        b"\x93NUM": ("a NumPy array", _read_npy),
        b"PK\x03\x04": ("a workbook", read_workbook),  # xlsx, xlsb and ods files are zip archives.
        b"\xd0\xcf\x11\xe0": ("a workbook", read_workbook),  # xls
    }
    for signature, name_and_reader in formats.items():
        if first_bytes.startswith(signature):
            return name_and_reader
    return "text", read_text


def _check_options_apply(options: OpenOptions, format_name: str, path: Path) -> None:
    """Check that a sheet is set only for a workbook, and a separator only for text."""
    for key, required_format in (("sheet", "a workbook"), ("separator", "text")):
        if getattr(options, key) is not None and format_name != required_format:
            raise InputError(f"{options.section}.{key} is set, but {path} is not {required_format}.")


def _read_folder(path: Path, options: OpenOptions) -> OpenedInput:
    """Read all the Parquet files in a folder as one table."""
    for key in ("member", "sheet", "separator"):
        if getattr(options, key) is not None:
            raise InputError(f"{options.section}.{key} is set, but {path} is a folder of Parquet files.")
    parts = scan_parts(path, options.file_order)
    row_count = sum(part.row_count for part in parts)
    check_cell_count(row_count, len(parts[0].columns), str(path))
    return read_first_rows(path, parts, row_count)


def _read_parquet(path: Path, source_name: str, options: OpenOptions) -> OpenedInput:
    """Read one Parquet file."""
    with pq.ParquetFile(path, pre_buffer=False, buffer_size=BUFFER_BYTES) as file:
        check_cell_count(file.metadata.num_rows, file.metadata.num_columns, source_name)
        frame, matrix = read_frame(file)
    return OpenedInput(Frame.from_data(frame, Origin(source_name), matrix))


def _read_feather(path: Path, source_name: str, options: OpenOptions) -> OpenedInput:
    """Read a Feather file."""
    from pyarrow import dataset

    # The batches may be compressed, so count the rows from their headers before unpacking any of them.
    batches = dataset.dataset(path, format="ipc")
    check_cell_count(batches.count_rows(), len(batches.schema), source_name)
    return OpenedInput(Frame.from_data(feather.read_table(path, memory_map=False), Origin(source_name)))


def _read_arrow_stream(path: Path, source_name: str, options: OpenOptions) -> OpenedInput:
    """Read a file in Arrow's streaming format, checking its size after every batch."""
    with pa.OSFile(str(path)) as file, pa.ipc.open_stream(file) as stream:
        batches = []
        row_count = 0
        for batch in stream:
            batches.append(batch)
            row_count += batch.num_rows
            check_cell_count(row_count, batch.num_columns, source_name)
        return OpenedInput(Frame.from_data(pa.Table.from_batches(batches, stream.schema), Origin(source_name)))


def _read_npy(path: Path, source_name: str, options: OpenOptions) -> OpenedInput:
    """Map a NumPy file into memory."""
    return OpenedInput(Frame.from_data(np.load(path, mmap_mode="r", allow_pickle=False), Origin(source_name)))
