"""Unpacking of compressed files and zip archives, and detection of formats that the reader does not support."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.scenarios.reading.cells.table import is_name_in

MAX_UNPACKED_BYTES = 2 * 2**30
# This many bytes at the start of a file are enough to recognise its format.
_SIGNATURE_BYTES = 512
_COPY_BYTES = 2**20

# A pattern for the first bytes of each compressed format, and the function that opens it.
_DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# A pattern for the first bytes of each unsupported format, and the end of a message that starts "The file is".
_UNSUPPORTED_FORMATS = {
    # Version 4 of MATLAB's format has no signature. It starts with five small integers and the name of a variable.
    rb"MATLAB \d\.\d+ MAT-file|[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0[A-Za-z]": (
        "a MATLAB file. In MATLAB, export the table with writetable(T, 'pnl.csv')"
    ),
    # The three alternatives are an .RData file, a binary .rds file and an ASCII .rds file.
    rb"RD[XAB]\d\n|[XB]\n[\0\2\3]\0\0|A\n[23]\n\d{6}\n\d{6}\n": (
        "an R data file (.rds or .RData). In R, export the table with write.csv(x, 'pnl.csv')"
    ),
    rb"<stata_dta>": "a Stata file. In Stata, export the table with export delimited pnl.csv",
    rb"\0{12}\xc2\xea\x81\x60": "a SAS file. In SAS, export the table with PROC EXPORT DBMS=CSV",
    rb"\x89HDF": "an HDF5 file. Export the table as CSV or Parquet",
    rb"FEA1.?\0": "a Feather file of version 1. Save it again with Arrow's write_feather",
    rb".{257}ustar(\0|  \0)": "a tar archive. Unpack it first",
}

# A zip archive with any of these entries is a workbook.
_WORKBOOK_ENTRIES = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}
# Entries of an archive that are not the user's files: "data/", "__MACOSX/pnl.csv", "data/.DS_Store".
_HIDDEN_ENTRY = r"/$|^__MACOSX/|(^|/)\.[^./]"
# Files that document a table: "README.txt", "LICENSE", "notes.pdf".
_DOCUMENTATION_FILE = r"(?i)read_?me|licen[cs]e|\.(pdf|md|html?)$"


class UnpackedFile(NamedTuple):
    """A file that is not compressed, and is ready to be read.

    Attributes:
        path: Where the bytes are. This is a temporary file if the user's file was compressed.
        source_name: The name that messages use for the file.
        first_bytes: The start of the file, from which its format can be recognised.
        members: The names of all the files in the zip archive, if it came from one.
        member: Its own name in that archive.
    """

    path: Path
    source_name: str
    first_bytes: bytes
    members: list[str]
    member: str | None = None


@contextmanager
def unpack(path: Path, member: str | None, section: str) -> Iterator[UnpackedFile]:
    """Remove one layer of gzip, bzip2, xz or zip compression from a file, if it has any.

    Args:
        path: The user's file.
        member: The file to take from a zip archive, or None to take its only table.
        section: The section of the config to which messages refer.

    Yields:
        The file itself if it is not compressed, or else a temporary copy that is deleted on exit.

    Raises:
        InputError: If no member can be chosen, or the contents are too large, are compressed again, or have an
            unsupported format.
    """
    members = _list_members(path)
    decompress = _find_decompressor(path)
    if member is not None and not members:
        raise InputError(f"{section}.member is set, but {path} is not a zip archive.")
    if not members and decompress is None:
        yield _inspect_file(path, str(path), [])
        return

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy_path = Path(folder, "unpacked")
        if decompress is None:
            member_name = _choose_member(path, members, member, section)
            source_name = f"{path}, file {member_name!r}"
            with zipfile.ZipFile(path) as archive, archive.open(member_name) as stream:
                _copy_within_limit(stream, copy_path, source_name)
        else:
            member_name = None
            source_name = str(path)
            with decompress(path) as stream:
                _copy_within_limit(stream, copy_path, source_name)
        if _find_decompressor(copy_path) or _list_members(copy_path):
            raise InputError(f"{source_name} is itself compressed. Unpack it first.")
        yield _inspect_file(copy_path, source_name, members)._replace(member=member_name)


def _read_first_bytes(path: Path) -> bytes:
    """Read enough of a file to recognise its format."""
    with path.open("rb") as file:
        return file.read(_SIGNATURE_BYTES)


def _find_decompressor(path: Path) -> Callable[[Path], Any] | None:
    """Return the function that opens a gzip, bzip2 or xz file, or None if the file is none of those."""
    first_bytes = _read_first_bytes(path)
    for signature, decompress in _DECOMPRESSORS.items():
        if re.match(signature, first_bytes):
            return decompress
    return None


def _inspect_file(path: Path, source_name: str, members: list[str]) -> UnpackedFile:
    """Describe an unpacked file, or raise an `InputError` that says how to convert it if its format is unsupported."""
    first_bytes = _read_first_bytes(path)
    for signature, description in _UNSUPPORTED_FORMATS.items():
        if re.match(signature, first_bytes, re.DOTALL):
            raise InputError(f"{source_name} is {description}.")
    return UnpackedFile(path, source_name, first_bytes, members)


def _list_members(path: Path) -> list[str]:
    """List the files in a zip archive. The list is empty for a workbook, and for any file that is not a zip archive."""
    if not _read_first_bytes(path).startswith(b"PK\x03\x04") or not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if _WORKBOOK_ENTRIES & set(names):
        return []
    return [name for name in names if not re.search(_HIDDEN_ENTRY, name)]


def _choose_member(path: Path, members: list[str], member: str | None, section: str) -> str:
    """Return the member of an archive that the user named, or else the only one that is not documentation.

    Raises:
        InputError: If the archive lacks the named member, or none is named and there are several candidates.
    """
    if member is not None:
        for name in members:
            if name == member or is_name_in(name, [member]):
                return name
        raise InputError(f"{section}.member: {path} has no file {member!r}. {suggest(member, members)}")

    candidates = [name for name in members if not re.search(_DOCUMENTATION_FILE, name)] or members
    if len(candidates) == 1:
        return candidates[0]
    if section != "scenarios":  # Only that section has a `member` setting.
        raise InputError(f"{path} holds the files {format_names(candidates)}. Unpack the one that is meant.")
    raise InputError(
        f"{path} holds the files {format_names(candidates)}. Choose one with scenarios.member.",
        *({"member": name} for name in candidates),
    )


def _copy_within_limit(stream: Any, target: Path, source_name: str) -> None:
    """Copy a binary stream to a file, and raise an `InputError` if it exceeds `MAX_UNPACKED_BYTES`.

    The bytes are counted as they arrive, because the size that an archive declares may be false.
    """
    with target.open("wb") as file:
        while chunk := stream.read(_COPY_BYTES):
            if file.tell() + len(chunk) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{source_name} unpacks to over {MAX_UNPACKED_BYTES >> 30} GB. Save the table as Parquet."
                )
            file.write(chunk)
