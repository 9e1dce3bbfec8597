"""From a source's rows to named columns: under any title, above any footnote, and turned if it lies on its side."""

from dataclasses import replace

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Rows, is_ordered, tidy
from srm_lightning.scenarios.reading.cells.dates import from_numbers
from srm_lightning.scenarios.reading.cells.table import HEAD_ROWS, Sheet, Table, among, span
from srm_lightning.scenarios.reading.files.frames import Frame
from srm_lightning.scenarios.reading.plan import Log
from srm_lightning.scenarios.reading.profile.rows import blocks_of, described
from srm_lightning.scenarios.table import check_size


def chosen_rows(sheet: Sheet, settings: TableSettings, log: Log) -> Sheet:
    """Less the rows to skip, and those of other tables."""
    sheet = sheet.take(_unskipped(sheet.origin.name, sheet.lines, settings, log))
    if settings.table is None:
        return sheet
    blocks, source = blocks_of(sheet), sheet.origin.name
    if settings.table == "all":
        if odd := next((block for block in blocks if block.names(sheet) != blocks[0].names(sheet)), None):
            raise InputError(
                f"scenarios.table is all, but {source} has other columns from row {sheet.lines[odd.top[0]]}."
            )
        rows = [*blocks[0].top, *(row for block in blocks for row in block.body)]
        note = f"Joined {len(blocks)} tables."
    elif settings.table <= len(blocks):
        rows = [*blocks[settings.table - 1].top, *blocks[settings.table - 1].body]
        note = f"Read table {settings.table} of {len(blocks)}."
    else:
        shown = described(sheet, blocks)
        raise InputError(f"scenarios.table is {settings.table}, but {source} has only {len(blocks)} ({shown}).")
    if len(blocks) > 1:
        log.contents.append(f"Tables: {described(sheet, blocks)}")
        log.notes.append(note)
    return sheet.take(rows)


def framed(source: Sheet | Frame, settings: TableSettings, log: Log) -> Table:
    if isinstance(source, Frame):
        return _of_frame(source, settings, log)
    sheet = _without_footer(chosen_rows(source, settings, log), settings.footer_rows or 0, log)
    header = [_row_at(sheet, line) for line in settings.header_rows or ()]
    start = max(header, default=-1) + 1
    above = [row for row in range(start) if row not in header]
    if above:
        log.notes.append(f"Left out {span(sheet.lines[above])} above the table.")
    if start == len(sheet):
        raise InputError(f"{sheet.origin.name} has a header, but no rows of numbers under it.")
    if settings.layout == "transposed":
        table = _turned(sheet.take(slice(max(start - 1, 0), None)), settings, log)
    else:
        table = _under_header(sheet.take(header), sheet.take(slice(start, None)), log)
    return replace(table, titles=[" ".join(sheet.texts(row)) for row in above])


def _of_frame(source: Frame, settings: TableSettings, log: Log) -> Table:
    for key in ("table", "header_rows", "footer_rows"):
        if getattr(settings, key) is not None:
            raise InputError(f"scenarios.{key} is set, but {source.origin.name} is neither text nor a workbook.")
    if settings.layout != "transposed":
        table = source.as_table()
    elif source.origin.is_array and settings.name_column is None:
        table = Frame.of(source.frame.T, source.origin).as_table()
        log.notes.append("Took each row for an institution, and each column for a scenario.")
    else:
        table = _turned(source.as_sheet(), settings, log)
        table = replace(table, lines=np.arange(1, len(table) + 1))
    return table.take(_unskipped(table.source, table.lines, settings, log)) if settings.skip_rows else table


def _unskipped(source: str, lines: Rows, settings: TableSettings, log: Log) -> Rows:
    skipped = settings.skip_rows or []
    if absent := np.setdiff1d(skipped, lines).tolist() if skipped else []:
        raise InputError(f"scenarios.skip_rows: {source} has nothing in row {absent[0]:.0f}.")
    kept = np.flatnonzero(~np.isin(lines, skipped))
    if not len(kept):
        raise InputError(f"scenarios.skip_rows leaves no row of {source}.")
    log.notes += [f"Skipped row {line}." for line in skipped]
    return kept


def _row_at(sheet: Sheet, line: int) -> int:
    if not len(found := np.flatnonzero(sheet.lines == line)):
        raise InputError(f"scenarios.header_rows: {sheet.origin.name} has nothing in row {line}.")
    return int(found[0])


def _without_footer(sheet: Sheet, count: int, log: Log) -> Sheet:
    if count >= len(sheet):
        raise InputError(f"scenarios.footer_rows leaves no row of {sheet.origin.name}.")
    footer = sheet.take(slice(len(sheet) - count, None))
    (numbers,) = footer.count(lambda cells: cells.is_number)
    has_amounts = (numbers > 0) & ~(footer.is_prose() & (sheet.origin.separator == " "))
    for row in np.flatnonzero(has_amounts).tolist():
        name = next(filter(None, footer.texts(row)))
        log.warnings.append(f"Row {footer.lines[row]} is called {name!r}, and was left out as no scenario.")
    if not has_amounts.all():
        log.notes.append(f"Left out the remarks in {span(footer.lines[~has_amounts])}.")
    return sheet.take(slice(len(sheet) - count))


def date_positions(body: Sheet) -> list[int]:
    """Which of the first columns start with dates."""
    top = body.take(slice(8))
    columns = [top.column(at) for at in range(min(top.extents.min(), 12))]
    is_dated = (each.is_date.all() or (len(top) > 2 and from_numbers(each.values, "")) for each in columns)
    return [at for at, dated in enumerate(is_dated) if dated]


def _under_header(header: Sheet, body: Sheet, log: Log) -> Table:
    """The first row of the `header` has the names."""
    levels = [header.texts(row) for row in range(len(header))]
    if levels and all(len(level) == 1 for level in levels[1:]) and _lacks_corner(header, body.take(slice(HEAD_ROWS))):
        log.notes.append("The header is one cell short, so the first column names the rows.")
        levels[0].insert(0, "")
    least = most = width = max(map(len, levels), default=int(body.extents[0]))
    if (
        len(date_positions(body)) > 1
    ):  # series side by side may differ in length, and have a name over their dates alone
        least = 1
        most = width = max(width, min(body.extents[0], header.counts[0])) if levels else width
    body.refuse_ragged(least, most if levels else body.counts[0])
    width = max(width, int(body.extents.max()))
    check_size(len(body), width, what=body.origin.name)

    names, *others = [[*level, *[""] * (width - len(level))] for level in levels] or [[""] * width]
    for level, line in zip(others, header.lines[1:], strict=True):  # pandas puts the index's name in a row of its own
        if line > header.lines[0] and (not any(level[1:]) or words.DATE.fullmatch(level[0])):
            names[0] = level[0]
    heads = [names, *(level for level in others if any(level[1:]))]
    if others:
        log.notes.append(f"Took {span(header.lines)} for the header: {format_names(level[0] for level in levels)}.")
    columns = []
    for at, name in enumerate(names):
        own = tuple(level[at] for level in heads) if len(heads) > 1 else ()
        column = replace(body.column(at), name=name or f"column {at + 1}", named=bool(name), heads=own)
        if name or not column.matches("").all():
            columns.append(column)
    return Table(body.origin, columns, body.lines)


def _lacks_corner(header: Sheet, body: Sheet) -> bool:
    """Whether every row has one cell more than the header, as R writes it, and starts with a name of its own."""
    names, separator = header.texts(0), body.origin.separator
    if (
        separator is None
        or not all(names)
        or (body.counts != len(names) + 1).any()
        or (body.extents <= len(names)).all()
    ):
        return False
    if words.DATE.fullmatch(names[0]) and not body.column(1).is_date[0]:
        return False
    first = body.column(0)
    # Between commas, the spare cell may be half of a number with a decimal comma.
    rises = len(body) > 2 and (np.diff(first.values) > 0).all()
    counts = first.matches(r"\d+").all() and (rises or separator != ",")
    return bool(counts or not first.is_number.any()) and first.distinct == len(body)


def top_row(sheet: Sheet) -> Column:
    """The first row of a table on its side, with an empty corner if it lacks one."""
    lacks_corner = sheet.origin.separator and len(sheet) > 1 and (sheet.counts[1:] == sheet.counts[0] + 1).mean() > 0.5
    return sheet.row(0).take(np.arange(-1, sheet.extents[0])) if lacks_corner else sheet.row(0)


def _turned(sheet: Sheet, settings: TableSettings, log: Log) -> Table:
    """Each row under the first becomes a column. The names are in `name_column`, or else there are none."""
    top, body = top_row(sheet), sheet.take(slice(1, None))
    width = max(len(top), int(body.extents.max()))
    check_size(width, len(body), what=f"{sheet.origin.name}, transposed,")
    body.refuse_ragged(width, width)
    top = top.take(np.where(np.arange(width) < len(top), np.arange(width), -1))
    headings = [tidy(text) for text in top.strings]

    def positions(names: list[str]) -> list[int]:
        return [at for at, heading in enumerate(headings) if among(heading, names) or f"column {at + 1}" in names]

    at_names = [] if settings.name_column is None else positions([settings.name_column])[:1]
    if settings.name_column is not None and not at_names:
        raise InputError(f"scenarios.name_column: {sheet.origin.name} has no column {settings.name_column!r}.")
    spare = [at for at in positions(settings.exclude) if at not in at_names] if settings.exclude else []
    log.notes.append("Took each row for an institution, and each column for a scenario.")
    if spare:
        log.notes.append(f"Left out {format_names(headings[at] for at in spare)}, as no scenarios.")
        log.left_out |= {name: "no scenario" for at in spare for name in (headings[at] or f"column {at + 1}",)}
    is_filled = ~top.matches("")
    is_filled[np.flatnonzero(~is_filled)] = [
        not body.column(int(at)).matches("").all() for at in np.flatnonzero(~is_filled)
    ]
    kept = np.setdiff1d(np.flatnonzero(is_filled), [*at_names, *spare]).astype(np.intp)
    if not len(kept):
        raise InputError(f"{sheet.origin.name} has no column left to take for a scenario.")
    names = [headings[at_names[0]], *map(tidy, body.column(at_names[0]).strings)] if at_names else [""] * len(sheet)
    cells = [
        top.take(kept),
        *(sheet.cells.take(np.where(kept < n, s + kept, -1)) for s, n in zip(body.starts, body.extents, strict=True)),
    ]
    columns = [
        replace(column, name=name or f"column {at + 1}", named=bool(name))
        for at, (column, name) in enumerate(zip(cells, names, strict=True))
    ]
    is_numbered = bool(at_names) and columns[0].is_whole and is_ordered(columns[0].values)
    if sheet.origin.is_typed or is_numbered or words.INSTITUTION.fullmatch(names[0]):
        columns[0] = replace(columns[0], is_index=True)
    return Table(sheet.origin._replace(name=f"{sheet.origin.name}, transposed"), columns, kept + 1, is_turned=True)
