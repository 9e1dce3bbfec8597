"""Readers for the two formats that give a `Sheet`: delimited text and workbooks.

The text reader detects the encoding and the separator. The workbook reader chooses a worksheet. It uses calamine, which
is fast, unless the file needs the slower openpyxl.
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
from srm_lightning.scenarios.reading.cells.column import normalise_name
from srm_lightning.scenarios.reading.cells.table import HEAD_ROWS, Origin, Sheet, is_name_in
from srm_lightning.scenarios.reading.files.containers import MAX_UNPACKED_BYTES
from srm_lightning.scenarios.reading.files.frames import OpenedInput, OpenOptions

MAX_TEXT_BYTES = 2 * 2**30
# Calamine allocates the whole rectangle around a sheet's cells, so one stray cell in a far corner could exhaust the
# memory. A sheet whose rectangle may have more cells than this is read with openpyxl.
MAX_RECTANGLE_CELLS = 30_000_000

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# A first line that declares the separator, as Excel allows: `sep=;`.
_SEPARATOR_DECLARATION = r'"?sep=(.)"?'
# A quoted row name followed by a space, as R writes it: `"1" 0.5 -1.2`.
_QUOTED_ROW_NAME = r'"[^"]*" +[^\s,;|]'
# Text that cannot hold the separator: anything in quotes, and a tab that only pads a comma or a semicolon.
_QUOTED_TEXT_OR_PADDING = r'"[^"]*"|(?<=[,;])\t|\t(?=[,;])'
# A number with a decimal point, at the start of a line or after a space: "-1.5", ".25".
_DECIMAL_NUMBER = r"(?<!\S)[-+]?\d*\.\d\S*"
# A first cell and at least two numbers, with spaces between them: "2024 15 -3", "A 7 NA".
_SPACED_NUMBERS = r"\S+( +([-+]?\d[\d.]*|NA)){2,}"
# One number with spaces between its thousands: "1 234 567".
_SPACED_THOUSANDS = r"\D*\d{1,3}( \d{3})+[.\d]*\s*"


def read_text(path: Path, source_name: str, options: OpenOptions) -> OpenedInput:
    """Read a delimited text file, detecting its encoding and its separator unless the options give them.

    Raises:
        InputError: If the file is too large, is empty, is binary, or cannot be decoded or split into cells.
    """
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{source_name} is over the limit of {MAX_TEXT_BYTES >> 30} GB for text. Save it as Parquet.")
    encoding = options.encoding or _detect_encoding(path)
    encoding_key = f"{options.section}.encoding"
    try:
        with path.open(encoding=encoding, newline="") as file:
            sheet = _parse_text(file, source_name, options)
    except (UnicodeError, LookupError) as error:
        # An unknown encoding raises LookupError itself. Its subclasses, such as KeyError, mean something else.
        if not isinstance(error, UnicodeError) and type(error) is not LookupError:
            raise
        raise InputError(f"Can't read {source_name} as {encoding}: {error}. Set {encoding_key}.") from None

    warnings = []
    if encoding == "cp1252" and not options.encoding:
        warnings.append(f"The file isn't UTF-8, and was read as Windows-1252. If names look wrong, set {encoding_key}.")
    return OpenedInput(sheet, {"encoding": encoding, "separator": sheet.origin.separator}, warnings=warnings)


def read_workbook(path: Path, source_name: str, options: OpenOptions) -> OpenedInput:
    """Read one worksheet of an xlsx, xlsb, xls or ods file.

    The worksheet is the one that the options name, or else the only visible one that seems to hold a table.

    Raises:
        InputError: If the file is too large, no worksheet can be chosen, or the chosen one is empty.
    """
    needs_openpyxl = _scan_worksheets(path, source_name)
    is_xlsx = bool(needs_openpyxl)
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
        worksheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        visible_names = [sheet.name for sheet in worksheets if sheet.visible == SheetVisibleEnum.Visible]

        def read_rows(name: str) -> Iterator[tuple[int, Sequence[Any]]]:
            """Return the rows of a worksheet, each with its number."""
            if any(needs_openpyxl):
                return _read_rows_with_openpyxl(path, name)
            return enumerate(workbook.get_sheet_by_name(name).to_python(skip_empty_area=False), 1)

        def has_table(name: str) -> bool:
            """Return whether the first rows of a worksheet look like the table that is wanted."""
            with suppress(InputError):  # An empty worksheet raises this.
                rows = (row for row in read_rows(name) if any(cell not in (None, "") for cell in row[1]))
                return options.holds_table(Sheet.from_rows(Origin(source_name), islice(rows, HEAD_ROWS)))
            return False

        if len(visible_names) == 1 or options.sheet is not None:
            candidates = visible_names
        else:
            candidates = [name for name in visible_names if has_table(name)]
        name = _choose_worksheet(source_name, options, [sheet.name for sheet in worksheets], candidates)
        # Calamine returns an error cell as an empty one, and only an xlsx file has been searched for error cells.
        origin = Origin(f"{source_name}, sheet {name!r}", hides_errors=not is_xlsx)
        cells = Sheet.from_rows(origin, read_rows(name))

    notes = [f"Read the sheet {name!r}."] if len(visible_names) > 1 else []
    return OpenedInput(cells, {"sheet": name}, notes, contents=[f"Sheets: {format_names(visible_names, most=100)}"])


# Delimited text.


def _parse_text(file: Iterable[str], source_name: str, options: OpenOptions) -> Sheet:
    """Split the lines of an open text file into cells. The sheet's origin records the separator."""
    # Drop byte order marks, and the character with which DOS marks the end of a file.
    lines = (line.replace("\ufeff", "").rstrip("\x1a") for line in file)
    first_lines = list(islice(lines, HEAD_ROWS))
    if any("\0" in line for line in first_lines):
        raise InputError(f"{source_name} is not text. The formats read are CSV, TSV, Parquet, Feather, xlsx and npy.")

    declaration = re.fullmatch(_SEPARATOR_DECLARATION, first_lines[0].strip("\r\n")) if first_lines else None
    if declaration:
        first_lines[0] = "\n"  # An empty line takes its place, so that the other rows keep their numbers.
        separator = options.separator or declaration[1]
    else:
        separator = options.separator or _detect_separator(first_lines, options.decimal)
    return Sheet.from_rows(
        Origin(source_name, separator), _split_lines(source_name, chain(first_lines, lines), separator)
    )


def _detect_encoding(path: Path) -> str:
    """Return the name of a text file's encoding: a form of Unicode if one fits, and otherwise Windows-1252."""
    with path.open("rb") as file:
        first_bytes = file.read(4096)
        for mark, encoding in _BYTE_ORDER_MARKS:
            if first_bytes.startswith(mark):
                return encoding
        # Without a mark, UTF-16 can still be recognised, because the high byte of an ASCII character is zero.
        for encoding, high_bytes in (("utf-16-le", first_bytes[1::2]), ("utf-16-be", first_bytes[::2])):
            if high_bytes.count(0) > len(high_bytes) / 2:
                return encoding
        file.seek(0)
        chunks = iter(lambda: file.read(2**20), b"")
        try:
            for _ in codecs.iterdecode(chunks, "utf-8"):
                pass
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"


def _detect_separator(first_lines: list[str], decimal_mark: str | None) -> str:
    """Guess whether a file's cells are separated by tabs, semicolons, bars, spaces or, by default, commas."""
    lines = [line for line in first_lines if line.strip()]
    lines = lines[len(lines) // 3 :]  # The first third may be a title.
    if lines and all(re.match(_QUOTED_ROW_NAME, line) for line in lines):
        return " "

    unquoted_lines = [re.sub(_QUOTED_TEXT_OR_PADDING, "", line) for line in lines]
    for candidate in "\t;|,":  # The comma is tried last, because it also occurs inside numbers.
        is_in_most_lines = 2 * sum(candidate in line.strip() for line in unquoted_lines) > len(lines)
        if is_in_most_lines:
            # Lines such as "1,5" with a decimal comma are one column, which a semicolon leaves whole.
            is_one_column = candidate == decimal_mark and not any('"' in line for line in lines)
            return ";" if is_one_column else candidate
    return " " if _is_space_separated(lines) else ","


def _is_space_separated(lines: list[str]) -> bool:
    """Return whether the lines hold several numbers each, with spaces between them."""
    if not lines:
        return False
    decimal_counts = Counter(len(re.findall(_DECIMAL_NUMBER, line)) for line in lines)
    usual_count, _ = decimal_counts.most_common(1)[0]
    if usual_count > 1:
        return True
    # Whole numbers also count, unless every line could be a single number such as "1 234 567".
    if not all(re.fullmatch(_SPACED_NUMBERS, line.strip()) for line in lines):
        return False
    return not all(re.fullmatch(_SPACED_THOUSANDS, line) for line in lines)


def _split_lines(source_name: str, lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row, after the number of the line on which the row starts."""
    if separator == " ":
        lines = (line.strip().removeprefix("# ") for line in lines)  # NumPy's savetxt puts "# " before a header.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line_number = 1
    try:
        for cells in reader:
            yield line_number, cells
            line_number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source_name}, row {line_number}: {error}. A quotation mark may be left open.") from None


# Workbooks.


def _choose_worksheet(source_name: str, options: OpenOptions, names: list[str], candidates: list[str]) -> str:
    """Return the name of the worksheet to read.

    Args:
        source_name: The name that messages use for the workbook.
        options: The settings, which may name a worksheet.
        names: The names of all the worksheets. The first is chosen if none is named and there is no candidate.
        candidates: The names of the worksheets that may hold the table.

    Raises:
        InputError: If the workbook lacks the named worksheet, or none is named and there are several candidates.
    """
    key = f"{options.section}.sheet"
    if not names:
        raise InputError(f"{source_name} has no sheet of cells.")
    if options.sheet is None:
        if len(candidates) > 1:
            advice = [{"sheet": name} for name in candidates]
            raise InputError(
                f"{source_name} has the sheets {format_names(candidates)}. Choose one with {key}.", *advice
            )
        return candidates[0] if candidates else names[0]

    if options.sheet in names:
        return options.sheet
    for name in names:
        if is_name_in(normalise_name(name), [options.sheet]):
            return name
    raise InputError(f"{key}: {source_name} has no sheet {options.sheet!r}. {suggest(options.sheet, names)}")


def _scan_worksheets(path: Path, source_name: str) -> list[bool]:
    """Find out which worksheets of an xlsx file must be read with openpyxl.

    A worksheet needs openpyxl if its rectangle of cells may be too large for calamine, or if it has error cells such
    as #NUM!, which calamine returns as empty cells.

    Returns:
        One flag for each worksheet, or an empty list if the workbook is not an xlsx file.

    Raises:
        InputError: If the workbook is too large when unpacked.
    """
    if not zipfile.is_zipfile(path):
        return []
    needs_openpyxl = []
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{source_name} unpacks to over {MAX_UNPACKED_BYTES >> 30} GB. Save the table as Parquet.")
        for name in archive.namelist():
            if re.search(r"worksheets/[^/]+\.xml$", name):
                xml = archive.read(name)
                needs_openpyxl.append(_estimate_rectangle_cells(xml) > MAX_RECTANGLE_CELLS or _has_error_cells(xml))
    return needs_openpyxl


def _estimate_rectangle_cells(xml: bytes) -> int:
    """Estimate the number of cells in the rectangle around a worksheet's cells, from the worksheet's XML."""
    # A row starts with a tag such as <row r="12">.
    height = max(map(int, re.findall(rb'row [^>]*?\br="(\d+)"', xml)), default=0)
    # A cell has an address such as r="AB12". With n letters, there are up to about 26**n columns.
    for letter_count in (3, 2):
        if re.search(rb' r="[A-Z]{%d}' % letter_count, xml):
            return int(height * 26**letter_count)
    return height * 26


def _has_error_cells(xml: bytes) -> bool:
    """Return whether a worksheet's XML has a cell of the type "e", which holds an error such as #NUM!."""
    return b' t="e"' in xml or b" t='e'" in xml


def _read_rows_with_openpyxl(path: Path, name: str) -> Iterator[tuple[int, Sequence[Any]]]:
    """Yield the rows of a worksheet one at a time, each with its number."""
    import openpyxl

    with path.open("rb") as file:
        sheet = openpyxl.load_workbook(file, read_only=True, data_only=True)[name]
        sheet.reset_dimensions()  # Otherwise every row is padded to the width that the file declares.
        yield from enumerate(sheet.iter_rows(values_only=True), 1)
