"""Writing files so that a reader sees the old one or the new one, never a part."""

import csv
import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from srm_lightning.errors import InputError


def is_url(path: Any) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+(://|::)", str(path)))


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A path to write to, beside `path`, which takes its place once the block ends without an error."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Can't write {path}: {error.strerror or error}.") from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False, ensure_ascii=False) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"Can't read {path}: {getattr(error, 'strerror', error)}.") from error


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """A CSV in which no text is a formula. Where there is more than ASCII, a mark tells Excel it is UTF-8."""
    with atomic(path) as partial:
        with partial.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(inert, header))
            writer.writerows(map(inert, row) for row in rows)
        if not (content := partial.read_bytes()).isascii():
            partial.write_bytes(b"\xef\xbb\xbf" + content)


def write_table(path: Path, table: pd.DataFrame) -> None:
    """With its index as the first column, and a blank for NaN."""
    table = table.reset_index()
    write_csv(path, list(table.columns), table.astype(object).where(table.notna(), None).to_numpy())


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that keeps it text.

    >>> inert("=1+1"), inert(-1.5)
    ("'=1+1", -1.5)
    """
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
