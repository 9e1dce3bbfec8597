"""Finding a table by the names of its columns. It may hold text alone, so numbers can't show where it starts."""

from collections.abc import Collection
from dataclasses import replace
from statistics import median_low

from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells.sheet import HEAD_ROWS, Sheet
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.table import check_size


def wanted_names(sheet: Sheet, wanted: Collection[str]) -> list[int]:
    """How many of them each of the first rows has. A title that is one of them, alone in its row, has none."""
    rows = range(min(len(sheet), HEAD_ROWS))
    return [len(set(wanted) & set(sheet.texts(row))) if sheet.extents[row] > 1 else 0 for row in rows]


def under_headings(sheet: Sheet, wanted: Collection[str]) -> tuple[Table, Sheet]:
    """The table under the first row with the most `wanted` names, or else under the first full row; and its own rows.

    A ragged row may be a remark, so only the reader who needs it refuses it.
    """
    source, matches = sheet.origin.name, wanted_names(sheet, wanted)
    widths = sheet.extents[:HEAD_ROWS].tolist()
    usual = median_low([width for width in widths if width > 1] or widths)
    start = (
        matches.index(max(matches)) if any(matches) else next(at for at, width in enumerate(widths) if width >= usual)
    )
    names, body = sheet.texts(start), sheet.take(slice(start + 1, None))
    if not len(body):
        raise InputError(f"{source} has no rows under its header, in row {sheet.lines[start]}.")
    check_size(len(body), len(names), what=source)
    columns = [
        replace(body.column(at), name=name or f"column {at + 1}", named=bool(name)) for at, name in enumerate(names)
    ]
    table = Table(
        sheet.origin, [column for column in columns if column.named or not column.matches("").all()], body.lines
    )
    return table, sheet.take(slice(start, None))
