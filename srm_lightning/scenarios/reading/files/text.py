"""Delimited text, in whatever encoding and with whatever separator it was saved."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells.sheet import HEAD_ROWS, Origin, Sheet
from srm_lightning.scenarios.reading.files.request import Opened, Request

MAX_BYTES = 2 * 2**30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, source: str, request: Request) -> Opened:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{source} is over the limit of {MAX_BYTES >> 30} GB for text. Save it as Parquet.")
    encoding, section = request.encoding or _encoding(path), request.section
    try:
        with path.open(encoding=encoding, newline="") as file:
            lines = (line.replace("\ufeff", "").rstrip("\x1a") for line in file)
            head = list(islice(lines, HEAD_ROWS))
            if any("\0" in line for line in head):
                raise InputError(
                    f"{source} is not text. The formats read are CSV, TSV, Parquet, Feather, xlsx and npy."
                )
            declared = re.fullmatch(r'"?sep=(.)"?', head[0].strip("\r\n")) if head else None
            head = ["\n", *head[1:]] if declared else head
            separator = request.separator or (declared[1] if declared else _separator(head, request.decimal))
            sheet = Sheet.of(Origin(source, separator), _records(source, chain(head, lines), separator))
    except (UnicodeError, LookupError) as error:
        if not isinstance(error, UnicodeError) and type(error) is not LookupError:
            raise
        raise InputError(f"Can't read {source} as {encoding}: {error}. Set {section}.encoding.") from None
    doubt = f"The file isn't UTF-8, and was read as Windows-1252. If names look wrong, set {section}.encoding."
    warnings = [doubt] if encoding == "cp1252" and not request.encoding else []
    return Opened(sheet, {"encoding": encoding, "separator": separator}, warnings=warnings)


def _encoding(path: Path) -> str:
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
            return "cp1252"
    return "utf-8"


def _separator(head: list[str], decimal: str | None) -> str:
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


def _records(source: str, lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = (line.strip().removeprefix("# ") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {line}: {error}. A quotation mark may be left open.") from None
