"""One sheet of a spreadsheet."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from python_calamine import CalamineWorkbook, SheetVisibleEnum

from srm_lightning.config.settings import FileSettings
from srm_lightning.errors import InputError, listed, suggest
from srm_lightning.scenarios.reading.cells import RawTable, among, tidy
from srm_lightning.scenarios.reading.layout import Layout
from srm_lightning.scenarios.reading.rows import Row

MAX_UNPACKED_BYTES = 2 * 2**30
# Calamine holds the whole rectangle around a sheet's cells. One stray cell in a far corner would exhaust
# the memory, so a sheet that might span more than this is streamed by the slower openpyxl.
MAX_RECTANGLE = 30_000_000


def read_workbook(path: Path, source: str, settings: FileSettings, layout: Layout) -> RawTable:
    sprawling = _sprawls(path, source)
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        visible = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]

        def rows(name: str) -> Iterator[Row]:
            if sprawling:
                return _streamed(path, name)
            return enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1)

        if settings.sheet is None:
            used = visible if len(visible) == 1 else [name for name in visible if layout.is_in(rows(name))]
            if len(used) > 1:
                advice = [{"sheet": name} for name in used if layout.section == "scenarios"]
                raise InputError(
                    f"{source} has the sheets {listed(used)}. Choose one with {layout.section}.sheet.", *advice
                )
            name = (used or book.sheet_names)[0]
        elif matches := [name for name in book.sheet_names if among(tidy(name), [settings.sheet])]:
            name = matches[0]
        else:
            raise InputError(
                f"{layout.section}.sheet: {source} has no sheet {settings.sheet!r}. "
                f"{suggest(settings.sheet, book.sheet_names)}"
            )
        notes = [f"Read the sheet {name!r}."] if len(visible) > 1 else []
        table = RawTable(f"{source}, sheet {name!r}", [], np.empty(0, np.int64), section=layout.section, notes=notes)
        table.contents.append(f"Sheets: {listed(visible, most=100)}")
        return layout.fill(table, rows(name))


def _sprawls(path: Path, source: str) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{source} unpacks to over {MAX_UNPACKED_BYTES >> 30} GB. Save the table as Parquet.")
        for name in archive.namelist():
            if re.search(r"worksheets/[^/]+\.xml$", name):
                content = archive.read(name)
                height = max(map(int, re.findall(rb'row [^>]*?\br="(\d+)"', content)), default=0)
                letters = next((n for n in (3, 2) if re.search(rb' r="[A-Z]{%d}' % n, content)), 1)
                if height * 26**letters > MAX_RECTANGLE:
                    return True
    return False


def _streamed(path: Path, name: str) -> Iterator[Row]:
    import openpyxl

    with path.open("rb") as file:
        sheet = openpyxl.load_workbook(file, read_only=True, data_only=True)[name]
        sheet.reset_dimensions()
        yield from enumerate(sheet.iter_rows(values_only=True), 1)
