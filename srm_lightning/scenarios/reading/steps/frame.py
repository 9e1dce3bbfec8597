"""Turn the rows of a source into named columns.

This step leaves out titles, footnotes and other tables, reads the header, and transposes a table that has one row per
institution. A "line" is the number of a row as the user sees it in the file, and a "row" is an index from 0.
"""

from dataclasses import replace

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Indices, is_monotonic, normalise_name
from srm_lightning.scenarios.reading.cells.dates import parse_numeric_dates
from srm_lightning.scenarios.reading.cells.table import HEAD_ROWS, Origin, Sheet, Table, format_row_range, is_name_in
from srm_lightning.scenarios.reading.files.frames import Frame
from srm_lightning.scenarios.reading.plan import ReadingLog
from srm_lightning.scenarios.reading.profile.rows import describe_sheet_blocks, find_sheet_blocks
from srm_lightning.scenarios.table import check_size

# Columns of dates are sought in the top left corner of a table, which has this many rows and columns.
_DATE_SEARCH_ROWS = 8
_DATE_SEARCH_COLUMNS = 12
_TRANSPOSED_NOTE = "Took each row for an institution, and each column for a scenario."


def build_table(source: Sheet | Frame, settings: TableSettings, log: ReadingLog) -> Table:
    """Build a table of named columns from the cells of a source.

    Raises:
        InputError: If the settings name rows that don't exist, no rows are left, or the rows differ in length.
    """
    if isinstance(source, Frame):
        return _build_from_frame(source, settings, log)

    sheet = select_table_rows(source, settings, log)
    sheet = _remove_footer(sheet, settings.footer_rows or 0, log)
    header_rows = [_find_header_row(sheet, line) for line in settings.header_rows or ()]
    body_start = max(header_rows, default=-1) + 1
    title_rows = [row for row in range(body_start) if row not in header_rows]
    if title_rows:
        log.notes.append(f"Left out {format_row_range(sheet.lines[title_rows])} above the table.")
    if body_start == len(sheet):
        raise InputError(f"{sheet.origin.name} has a header, but no rows of numbers under it.")

    if settings.layout == "transposed":
        first_row = max(body_start - 1, 0)
        table = _transpose(sheet.take(slice(first_row, None)), settings, log)
    else:
        table = _build_from_header(sheet.take(header_rows), sheet.take(slice(body_start, None)), log)
    return replace(table, titles=[" ".join(sheet.texts(row)) for row in title_rows])


def select_table_rows(sheet: Sheet, settings: TableSettings, log: ReadingLog) -> Sheet:
    """Return the sheet without the rows in `settings.skip_rows`, and with only the table that `settings.table` names.

    Raises:
        InputError: If there is no such table, or if tables with different columns are to be joined.
    """
    source = sheet.origin.name
    sheet = sheet.take(_find_unskipped_rows(sheet.origin, sheet.lines, settings, log))
    if settings.table is None:
        return sheet

    blocks = find_sheet_blocks(sheet)
    if settings.table == "all":
        for block in blocks:
            if block.names(sheet) != blocks[0].names(sheet):
                line = sheet.lines[block.top[0]]
                raise InputError(f"scenarios.table is all, but {source} has other columns from row {line}.")
        rows = list(blocks[0].top)
        for block in blocks:
            rows += block.body
        note = f"Joined {len(blocks)} tables."
    elif settings.table <= len(blocks):
        block = blocks[settings.table - 1]
        rows = [*block.top, *block.body]
        note = f"Read table {settings.table} of {len(blocks)}."
    else:
        description = describe_sheet_blocks(sheet, blocks)
        raise InputError(f"scenarios.table is {settings.table}, but {source} has only {len(blocks)} ({description}).")

    if len(blocks) > 1:
        log.contents.append(f"Tables: {describe_sheet_blocks(sheet, blocks)}")
        log.notes.append(note)
    return sheet.take(rows)


def find_date_column_indices(body: Sheet) -> list[int]:
    """Find the indices of the columns that start with dates, among the first few columns under a header."""
    top = body.take(slice(_DATE_SEARCH_ROWS))
    indices = []
    for index in range(min(top.extents.min(), _DATE_SEARCH_COLUMNS)):
        column = top.column(index)
        if column.is_date.all() or (len(top) > 2 and parse_numeric_dates(column.values, "")):
            indices.append(index)
    return indices


def read_top_row(sheet: Sheet) -> Column:
    """Return the first row of a transposed table, with an empty corner cell added if the file omits it."""
    first_row = sheet.row(0)
    if sheet.origin.separator and len(sheet) > 1:
        has_one_more_cell = sheet.counts[1:] == sheet.counts[0] + 1
        if has_one_more_cell.mean() > 0.5:
            return first_row.take(np.arange(-1, sheet.extents[0]))  # The index -1 gives an empty cell.
    return first_row


def _build_from_frame(source: Frame, settings: TableSettings, log: ReadingLog) -> Table:
    """Build a table from a source that already has columns, such as a DataFrame or a Parquet file."""
    for key in ("table", "header_rows", "footer_rows"):
        if getattr(settings, key) is not None:
            raise InputError(f"scenarios.{key} is set, but {source.origin.name} is neither text nor a workbook.")

    if settings.layout != "transposed":
        table = source.as_table()
    elif source.origin.is_array and settings.name_column is None:
        table = Frame.from_data(source.frame.T, source.origin).as_table()
        log.notes.append(_TRANSPOSED_NOTE)
    else:
        table = _transpose(source.as_sheet(), settings, log)
        table = replace(table, lines=np.arange(1, len(table) + 1))

    if settings.skip_rows:
        return table.take(_find_unskipped_rows(table.origin, table.lines, settings, log))
    return table


def _find_unskipped_rows(origin: Origin, lines: Indices, settings: TableSettings, log: ReadingLog) -> Indices:
    """Return the indices of the `lines` that are not in `settings.skip_rows`. A stream has more rows than these."""
    source = origin.name
    skipped_lines = settings.skip_rows or []
    if skipped_lines:
        absent_lines = [line for line in np.setdiff1d(skipped_lines, lines).tolist() if line > origin.total_row_count]
        if absent_lines:
            raise InputError(f"scenarios.skip_rows: {source} has nothing in row {absent_lines[0]:.0f}.")
    rows = np.flatnonzero(~np.isin(lines, skipped_lines))
    if not len(rows):
        raise InputError(f"scenarios.skip_rows leaves no row of {source}.")
    for line in skipped_lines:
        log.notes.append(f"Skipped row {line}.")
    return rows


def _find_header_row(sheet: Sheet, line: int) -> int:
    """Return the sheet's row for a line that `scenarios.header_rows` names."""
    rows = np.flatnonzero(sheet.lines == line)
    if not len(rows):
        raise InputError(f"scenarios.header_rows: {sheet.origin.name} has nothing in row {line}.")
    return int(rows[0])


def _remove_footer(sheet: Sheet, count: int, log: ReadingLog) -> Sheet:
    """Return the sheet without its last `count` rows, and warn about any of them that holds amounts."""
    if count >= len(sheet):
        raise InputError(f"scenarios.footer_rows leaves no row of {sheet.origin.name}.")
    footer_start = len(sheet) - count
    footer = sheet.take(slice(footer_start, None))
    (numbers_per_row,) = footer.count_cells(lambda cells: cells.is_number)
    # Where spaces separate the cells, a number in a sentence becomes a cell too, but it is not an amount.
    is_sentence = footer.is_prose() & (sheet.origin.separator == " ")
    has_amounts = (numbers_per_row > 0) & ~is_sentence
    for row in np.flatnonzero(has_amounts).tolist():
        name = next(text for text in footer.texts(row) if text)
        log.warnings.append(f"Row {footer.lines[row]} is called {name!r}, and was left out as it is not a scenario.")
    if not has_amounts.all():
        log.notes.append(f"Left out the remarks in {format_row_range(footer.lines[~has_amounts])}.")
    return sheet.take(slice(footer_start))


def _build_from_header(header: Sheet, body: Sheet, log: ReadingLog) -> Table:
    """Build a table from its body and its header, which may have no rows. The header's first row holds the names."""
    levels = [header.texts(row) for row in range(len(header))]
    has_one_full_level = bool(levels) and all(len(level) == 1 for level in levels[1:])
    if has_one_full_level and _is_corner_missing(header, body.take(slice(HEAD_ROWS))):
        log.notes.append("The header is one cell short, so the first column names the rows.")
        levels[0].insert(0, "")
    width = _measure_width(header, levels, body)
    check_size(len(body), width, what=body.origin.name)

    padded_levels = [level + [""] * (width - len(level)) for level in levels]
    names = padded_levels[0] if levels else [""] * width
    other_levels = padded_levels[1:]
    for level, line in zip(other_levels, header.lines[1:], strict=True):
        # pandas writes the name of the index in a separate row, under the names of the columns.
        if line > header.lines[0] and (not any(level[1:]) or words.DATE.fullmatch(level[0])):
            names[0] = level[0]
    if other_levels:
        log.notes.append(
            f"Took {format_row_range(header.lines)} for the header: {format_names(level[0] for level in levels)}."
        )

    filled_levels = [level for level in other_levels if any(level[1:])]
    columns = []
    for index, name in enumerate(names):
        header_cells = (name, *(level[index] for level in filled_levels)) if filled_levels else ()
        column = replace(
            body.column(index), name=name or f"column {index + 1}", is_named=bool(name), header_cells=header_cells
        )
        if name or not column.matches("").all():
            columns.append(column)
    return Table(body.origin, columns, body.lines)


def _measure_width(header: Sheet, levels: list[list[str]], body: Sheet) -> int:
    """Return the table's number of columns, and refuse a row with too few or too many cells.

    Args:
        header: The rows of the header.
        levels: The text in each of those rows, including any corner cell that was added.
        body: The rows under the header.
    """
    width = max((len(level) for level in levels), default=int(body.extents[0]))
    min_cells = width
    if len(find_date_column_indices(body)) > 1:
        # Series that stand side by side may differ in length, and may have a name only above their dates.
        min_cells = 1
        if levels:
            width = max(width, min(body.extents[0], header.counts[0]))
    max_cells = width if levels else body.counts[0]
    body.check_row_lengths(min_cells, max_cells)
    return max(width, int(body.extents.max()))


def _is_corner_missing(header: Sheet, body: Sheet) -> bool:
    """Return whether the header lacks a cell above a first column of row names, as in the files that R writes."""
    names = header.texts(0)
    separator = body.origin.separator
    if separator is None or not all(names):
        return False
    if (body.counts != len(names) + 1).any() or (body.extents <= len(names)).all():
        return False
    if words.DATE.fullmatch(names[0]) and not body.column(1).is_date[0]:
        return False

    # If commas separate the cells, the extra cell may be the first half of a number with a decimal comma. Whole numbers
    # then count as row names only if they increase.
    first_column = body.column(0)
    is_increasing = len(body) > 2 and (np.diff(first_column.values) > 0).all()
    has_row_numbers = first_column.matches(r"\d+").all() and (is_increasing or separator != ",")
    has_row_names = bool(has_row_numbers or not first_column.is_number.any())
    return has_row_names and first_column.distinct_count == len(body)


def _transpose(sheet: Sheet, settings: TableSettings, log: ReadingLog) -> Table:
    """Build a table with one column for each row of the sheet.

    The first row becomes the scenarios' labels. The new columns take their names from `settings.name_column`, and have
    no names if that is not set.
    """
    source = sheet.origin.name
    top = read_top_row(sheet)
    body = sheet.take(slice(1, None))
    width = max(len(top), int(body.extents.max()))
    check_size(width, len(body), what=f"{source}, transposed,")
    body.check_row_lengths(width, width)
    top = top.take(np.where(np.arange(width) < len(top), np.arange(width), -1))  # Pad it with empty cells.
    headings = [normalise_name(text) for text in top.strings]

    name_indices = []
    if settings.name_column is not None:
        name_indices = _find_headings(headings, [settings.name_column])[:1]
        if not name_indices:
            raise InputError(f"scenarios.name_column: {source} has no column {settings.name_column!r}.")
    excluded_indices = [index for index in _find_headings(headings, settings.exclude) if index not in name_indices]
    log.notes.append(_TRANSPOSED_NOTE)
    if excluded_indices:
        excluded_names = format_names(headings[index] for index in excluded_indices)
        log.notes.append(f"Left out {excluded_names}, which the settings exclude from the scenarios.")
        for index in excluded_indices:
            log.left_out[headings[index] or f"column {index + 1}"] = "not a scenario"

    scenario_indices = np.setdiff1d(_find_filled_columns(top, body), [*name_indices, *excluded_indices]).astype(np.intp)
    if not len(scenario_indices):
        raise InputError(f"{source} has no column left to take for a scenario.")

    names = [""] * len(sheet)
    if name_indices:
        names = [headings[name_indices[0]], *(normalise_name(text) for text in body.column(name_indices[0]).strings)]
    unnamed_columns = [top.take(scenario_indices)]
    for start, extent in zip(body.starts, body.extents, strict=True):
        unnamed_columns.append(sheet.cells.take(np.where(scenario_indices < extent, start + scenario_indices, -1)))
    columns = [
        replace(column, name=name or f"column {index + 1}", is_named=bool(name))
        for index, (column, name) in enumerate(zip(unnamed_columns, names, strict=True))
    ]

    is_numbered = bool(name_indices) and columns[0].is_whole and is_monotonic(columns[0].values)
    if sheet.origin.is_typed or is_numbered or words.INSTITUTION.fullmatch(names[0]):
        columns[0] = replace(columns[0], is_index=True)
    origin = sheet.origin._replace(name=f"{source}, transposed")
    return Table(origin, columns, scenario_indices + 1, is_transposed=True)


def _find_headings(headings: list[str], names: list[str]) -> list[int]:
    """Return the indices of the columns that `names` refers to, by heading or by a name such as "column 3"."""
    return [
        index for index, heading in enumerate(headings) if is_name_in(heading, names) or f"column {index + 1}" in names
    ]


def _find_filled_columns(top: Column, body: Sheet) -> Indices:
    """Return the indices of the columns that have a heading in `top` or any cell in `body`."""
    is_filled = ~top.matches("")
    for index in np.flatnonzero(~is_filled):
        is_filled[index] = not body.column(int(index)).matches("").all()
    return np.flatnonzero(is_filled)
