"""One sheet of a spreadsheet."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from srm_lightning.errors import InputError, listed, suggest
from srm_lightning.scenarios.reading.cells.column import tidy
from srm_lightning.scenarios.reading.cells.sheet import HEAD_ROWS, Origin, Sheet
from srm_lightning.scenarios.reading.cells.table import among
from srm_lightning.scenarios.reading.files.containers import MAX_UNPACKED_BYTES
from srm_lightning.scenarios.reading.files.request import Opened, Request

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
    return Opened(cells, {"sheet": name}, notes, contents=[f"Sheets: {listed(visible, most=100)}"])


def _choose(source: str, request: Request, names: list[str], used: list[str]) -> str:
    key = f"{request.section}.sheet"
    if not names:
        raise InputError(f"{source} has no sheet of cells.")
    if request.sheet is None:
        if len(used) > 1:
            advice = [{"sheet": name} for name in used if request.section == "scenarios"]
            raise InputError(f"{source} has the sheets {listed(used)}. Choose one with {key}.", *advice)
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
