"""Compressed files, unpacked within a limit, and the formats of other programs, refused by name."""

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
from srm_lightning.scenarios.reading.cells.table import among

MAX_UNPACKED_BYTES = 2 * 2**30
_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_FOREIGN = {
    rb"MATLAB \d\.\d+ MAT-file|[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0[A-Za-z]": (
        "a MATLAB file. In MATLAB, export the table with writetable(T, 'pnl.csv')"
    ),
    rb"RD[XAB]\d\n|[XB]\n[\0\2\3]\0\0|A\n[23]\n\d{6}\n\d{6}\n": (
        "an R data file (.rds or .RData). In R, export the table with write.csv(x, 'pnl.csv')"
    ),
    rb"<stata_dta>": "a Stata file. In Stata, export the table with export delimited pnl.csv",
    rb"\0{12}\xc2\xea\x81\x60": "a SAS file. In SAS, export the table with PROC EXPORT DBMS=CSV",
    rb"\x89HDF": "an HDF5 file. Export the table as CSV or Parquet",
    rb"FEA1.?\0": "a Feather file of version 1. Save it again with Arrow's write_feather",
    rb".{257}ustar(\0|  \0)": "a tar archive. Unpack it first",
}


class File(NamedTuple):
    """`path` holds the bytes, `source` names them in messages, and it is this `member` of an archive's `members`."""

    path: Path
    source: str
    start: bytes
    members: list[str]
    member: str | None = None


@contextmanager
def unpacked(path: Path, member: str | None, section: str) -> Iterator[File]:
    """The file itself, or a temporary copy of what it holds. Only one layer is unpacked."""
    members, opener = _members(path), _opener(path)
    if member is not None and not members:
        raise InputError(f"{section}.member is set, but {path} is not a zip archive.")
    if not members and opener is None:
        yield _known(path, str(path), [])
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy, source, name = Path(folder, "unpacked"), str(path), None
        if opener is None:
            name = _choose(path, members, member, section)
            source = f"{path}, file {name!r}"
            with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
                _copy(stream, copy, source)
        else:
            with opener(path) as stream:
                _copy(stream, copy, source)
        if _opener(copy) or _members(copy):
            raise InputError(f"{source} is itself compressed. Unpack it first.")
        yield _known(copy, source, members)._replace(member=name)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def _opener(path: Path) -> Callable[[Path], Any] | None:
    start = _start(path)
    return next((opener for mark, opener in _STREAMS.items() if re.match(mark, start)), None)


def _known(path: Path, source: str, members: list[str]) -> File:
    start = _start(path)
    for mark, what in _FOREIGN.items():
        if re.match(mark, start, re.DOTALL):
            raise InputError(f"{source} is {what}.")
    return File(path, source, start, members)


def _members(path: Path) -> list[str]:
    """The files in a zip archive. A workbook is one too, but has none to choose from."""
    if not _start(path).startswith(b"PK\x03\x04") or not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(names):
        return []
    return [name for name in names if not re.search(r"/$|^__MACOSX/|(^|/)\.[^./]", name)]


def _choose(path: Path, members: list[str], member: str | None, section: str) -> str:
    if member is not None:
        for name in members:
            if name == member or among(name, [member]):
                return name
        raise InputError(f"{section}.member: {path} has no file {member!r}. {suggest(member, members)}")
    tables = [name for name in members if not re.search(r"(?i)read_?me|licen[cs]e|\.(pdf|md|html?)$", name)] or members
    if len(tables) == 1:
        return tables[0]
    if section != "scenarios":
        raise InputError(f"{path} holds the files {format_names(tables)}. Unpack the one that is meant.")
    raise InputError(
        f"{path} holds the files {format_names(tables)}. Choose one with scenarios.member.",
        *({"member": name} for name in tables),
    )


def _copy(stream: Any, target: Path, source: str) -> None:
    """The bytes are counted as they come, since the size that an archive declares may be false."""
    with target.open("wb") as file:
        while block := stream.read(2**20):
            if file.tell() + len(block) > MAX_UNPACKED_BYTES:
                raise InputError(f"{source} unpacks to over {MAX_UNPACKED_BYTES >> 30} GB. Save the table as Parquet.")
            file.write(block)
