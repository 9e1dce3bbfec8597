"""Read a covariance or correlation matrix from a file that names its rows and its columns."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells.column import normalise_name
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.files.frames import Frame, OpenOptions
from srm_lightning.scenarios.reading.files.opening import open_file
from srm_lightning.scenarios.reading.institutions import find_table_by_headings

_NEEDS_NAMES = "should have the same names in its first row and in its first column."


def read_matrix(path: str, key: str) -> dict[str, dict[str, float]]:
    """Read a matrix whose header names its columns, and whose first column names its rows.

    Args:
        path: The file, in any format that a table of scenarios may have.
        key: The name of the setting, for error messages.

    Returns:
        The entries by the column's name and then by the row's name, in the file's order.

    Raises:
        InputError: If the file can't be read, a name is missing or repeated, or an entry is not a number.
    """
    try:
        return _read_entries(_open_table(path, key))
    except InputError as error:
        # The setting is only a path, so the reader's advice to set other keys under it does not apply.
        raise InputError(f"{key}: {error.cause.removeprefix(f'{key}.path: ')}") from None


def _open_table(path: str, key: str) -> Table:
    """Return the file's table. In a workbook, that is the sheet which is about as wide as it is long."""
    cells = open_file(Path(path), OpenOptions(key, lambda sheet: sheet.extents.max() >= len(sheet) - 2)).cells
    if isinstance(cells, Frame):
        return cells.as_table()
    table, sheet = find_table_by_headings(cells, cells.column(0).strings.tolist())
    body = sheet.take(slice(1, None))
    headings = sheet.texts(0)
    if headings[0] and (body.extents == len(headings) + 1).all():  # R writes no cell above the names of the rows.
        headings = ["", *headings]
    elif sheet.row(0).is_number[0]:  # The first row and column hold entries, which must not be taken for names.
        raise InputError(f"{table.source_name} {_NEEDS_NAMES}")
    body.check_row_lengths(len(headings), len(headings))
    columns = [replace(body.column(index), name=heading) for index, heading in enumerate(headings)]
    return Table(table.origin, columns, body.lines)


def _read_entries(table: Table) -> dict[str, dict[str, float]]:
    """Return the entries of a table whose first column holds the names of the rows."""
    name_column, *columns = table.columns
    row_names = [normalise_name(text) for text in name_column.strings]
    column_names = [column.name for column in columns]
    if not set(row_names) & set(column_names):
        raise InputError(f"{table.source_name} {_NEEDS_NAMES}")
    for kind, names in (("row", row_names), ("column", column_names)):
        ((name, count),) = Counter(names).most_common(1)
        if count > 1:
            raise InputError(f"{table.source_name} has more than one {kind} called {name!r}. Keep one of them.")

    # A matrix has no thousands separators, so a comma is a decimal mark unless some cell has a point.
    cells = [text for column in columns if not column.is_plain for text in column.strings]
    has_commas = any("," in text for text in cells) and not any("." in text for text in cells)
    decimal_mark = "," if has_commas and table.origin.separator != "," else "."
    entries = {}
    for column in columns:
        values = column.parse_numbers(decimal_mark)
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            problem = f"expected a number; got {column.format_cell(row)!r}. Fill in both sides of the diagonal."
            raise table.make_cell_error(row, column, problem)
        entries[column.name] = dict(zip(row_names, values.tolist(), strict=True))
    return entries
