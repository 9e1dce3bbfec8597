"""Delimited text, in whatever encoding and with whatever separator it was saved."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from srm_lightning.config.settings import FileSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import RawTable
from srm_lightning.scenarios.reading.layout import Layout
from srm_lightning.scenarios.reading.rows import Row

MAX_BYTES = 2 * 2**30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, source: str, settings: FileSettings, layout: Layout) -> RawTable:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{source} is over the limit of {MAX_BYTES >> 30} GB for text. Save it as Parquet.")
    table = RawTable(source, [], np.empty(0, np.int64), section=layout.section)
    encoding = settings.encoding or _encoding(path, table)
    try:
        with path.open(encoding=encoding, newline="") as file:
            lines = (line.replace("\ufeff", "").rstrip("\x1a") for line in file)
            head = list(islice(lines, 200))
            if any("\0" in line for line in head):
                raise InputError(
                    f"{source} is not text. The formats read are CSV, TSV, Parquet, Feather, xlsx and npy."
                )
            table.delimiter = _delimiter(head, settings.decimal)
            rows = _records(source, (line for part in (head, lines) for line in part), table.delimiter)
            return layout.fill(table, rows)
    except (UnicodeError, LookupError) as error:
        if not isinstance(error, UnicodeError) and type(error) is not LookupError:
            raise
        raise InputError(f"Can't read {source} as {encoding}: {error}. Set {layout.section}.encoding.") from None


def _encoding(path: Path, table: RawTable) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
        for mark, name in _MARKS:
            if start.startswith(mark):
                return name
        for name, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
            if high.count(0) > len(high) / 2:
                return name
        file.seek(0)
        try:
            for _ in codecs.iterdecode(iter(lambda: file.read(2**20), b""), "utf-8"):
                pass
        except UnicodeDecodeError:
            table.warnings.append(
                "The file isn't UTF-8, and was read as Windows-1252. "
                f"If names look wrong, set {table.section}.encoding."
            )
            return "cp1252"
    return "utf-8"


def _delimiter(head: list[str], decimal: str | None) -> str:
    if head and (declared := re.fullmatch(r'"?sep=(.)"?', head[0].strip("\r\n"))):
        head[0] = "\n"
        return declared[1]
    lines = [line for line in head if line.strip()]
    lines = lines[len(lines) // 3 :]  # past any title
    if lines and all(re.match(r'"[^"]*" +[^\s,;|]', line) for line in lines):  # quoted row names, as R writes them
        return " "
    # Commas come last, since they also occur inside numbers.
    unquoted = [re.sub(r'"[^"]*"|(?<=[,;])\t|\t(?=[,;])', "", line) for line in lines]
    for candidate in "\t;|,":
        if 2 * sum(candidate in line.strip() for line in unquoted) > len(lines):
            one_column = candidate == decimal and not any('"' in line for line in lines)
            return ";" if one_column else candidate
    counts = Counter(len(re.findall(r"(?<!\S)[-+]?\d*\.\d\S*", line)) for line in lines)
    if counts and counts.most_common(1)[0][0] > 1:
        return " "
    # Whole numbers side by side, unless each line could be one number with its thousands set apart.
    several = lines and all(re.fullmatch(r"\S+( +([-+]?\d[\d.]*|NA)){2,}", line.strip()) for line in lines)
    return " " if several and not all(re.fullmatch(r"\D*\d{1,3}( \d{3})+[.\d]*\s*", line) for line in lines) else ","


def _records(source: str, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.strip().removeprefix("# ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {line}: {error}. A quotation mark may be left open.") from None
