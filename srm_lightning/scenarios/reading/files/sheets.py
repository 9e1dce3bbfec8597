"""Delimited text, in whatever encoding and with whatever separator it was saved.

One sheet of a spreadsheet.
"""

import codecs
import csv
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.scenarios.reading.cells.column import tidy
from srm_lightning.scenarios.reading.cells.table import HEAD_ROWS, Origin, Sheet, among
from srm_lightning.scenarios.reading.files.containers import MAX_UNPACKED_BYTES
from srm_lightning.scenarios.reading.files.frames import Opened, Request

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


# Calamine holds the whole rectangle around a sheet's cells, so one stray cell in a far corner would exhaust the memory.
MAX_RECTANGLE = 30_000_000


def read_workbook(path: Path, source: str, request: Request) -> Opened:
    worksheets = _scan(path, source)
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]

        def rows(name: str) -> Iterator[tuple[int, Sequence[Any]]]:
            if any(worksheets):
                return _streamed(path, name)
            return enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1)

        def holds_table(name: str) -> bool:
            with suppress(InputError):  # it may be empty
                filled = (row for row in rows(name) if any(cell not in (None, "") for cell in row[1]))
                return request.holds_table(Sheet.of(Origin(source), islice(filled, HEAD_ROWS)))
            return False

        used = [name for name in visible if len(visible) == 1 or request.sheet is not None or holds_table(name)]
        name = _choose(source, request, [sheet.name for sheet in sheets], used)
        cells = Sheet.of(Origin(f"{source}, sheet {name!r}", hides_errors=not worksheets), rows(name))
    notes = [f"Read the sheet {name!r}."] if len(visible) > 1 else []
    return Opened(cells, {"sheet": name}, notes, contents=[f"Sheets: {format_names(visible, most=100)}"])


def _choose(source: str, request: Request, names: list[str], used: list[str]) -> str:
    key = f"{request.section}.sheet"
    if not names:
        raise InputError(f"{source} has no sheet of cells.")
    if request.sheet is None:
        if len(used) > 1:
            advice = [{"sheet": name} for name in used if request.section == "scenarios"]
            raise InputError(f"{source} has the sheets {format_names(used)}. Choose one with {key}.", *advice)
        return (used or names)[0]
    if matches := [name for name in names if name == request.sheet or among(tidy(name), [request.sheet])]:
        return request.sheet if request.sheet in matches else matches[0]
    raise InputError(f"{key}: {source} has no sheet {request.sheet!r}. {suggest(request.sheet, names)}")


def _scan(path: Path, source: str) -> list[bool]:
    """For each worksheet of an xlsx file, whether it needs the slower openpyxl. Other formats give an empty list.

    That is so if it sprawls, or if it has error cells such as #NUM!, which calamine gives as empty ones.
    """
    if not zipfile.is_zipfile(path):
        return []
    needs = []
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{source} unpacks to over {MAX_UNPACKED_BYTES >> 30} GB. Save the table as Parquet.")
        for name in archive.namelist():
            if re.search(r"worksheets/[^/]+\.xml$", name):
                content = archive.read(name)
                height = max(map(int, re.findall(rb'row [^>]*?\br="(\d+)"', content)), default=0)
                letters = next((n for n in (3, 2) if re.search(rb' r="[A-Z]{%d}' % n, content)), 1)
                needs.append(height * 26**letters > MAX_RECTANGLE or b' t="e"' in content or b" t='e'" in content)
    return needs


def _streamed(path: Path, name: str) -> Iterator[tuple[int, Sequence[Any]]]:
    import openpyxl

    with path.open("rb") as file:
        sheet = openpyxl.load_workbook(file, read_only=True, data_only=True)[name]
        sheet.reset_dimensions()
        yield from enumerate(sheet.iter_rows(values_only=True), 1)
