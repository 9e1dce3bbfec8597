"""Rules that find rows which are not scenarios: other tables, closing remarks, totals and statistics."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Indices
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.reading.cells.table import HEAD_ROWS, Sheet, Table
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.profile.date_parts import REASON_DATE_PART
from srm_lightning.scenarios.reading.profile.labels import find_amount_columns, find_label_columns
from srm_lightning.scenarios.reading.profile.rows import (
    TOTAL_LABEL,
    describe_sheet_blocks,
    find_sheet_blocks,
    find_total_rows,
)
from srm_lightning.scenarios.table import Array

# A label above this is taken for a date written as one number, such as 202401 or 20240131.
NUMERIC_DATE_THRESHOLD = 180_000
_MAX_FOOTER_ROWS = 20
# A `Try:` line lists at most this many rows to skip.
_MAX_SUGGESTED_ROWS = 50

# A stress scenario is hardly ever named after a statistic, but it may be named after a property.
_STATISTIC_LABEL = (
    r"(?:sub-?|grand )?totals?|sum|mean|average|avg|median|std|st\.? ?dev\w*|standard dev\w*|variance|min(?:imum)?|"
    r"max(?:imum)?|count|skew\w*|kurtosis|c?var|ytd|notional|exposure|weight|market cap\w*"
)
_PROPERTY_LABEL = r"volatility|es|position|shares|limit|size|assets|equity"
# Either kind of label may come with a period, a level or a unit.
_DETAIL = r"(?:\W*(?:\d[\d.,%-]*|[qh]\d|\(.*\)|annual|monthly|daily|year|month|return|p&l|loss|of|for)\W*)*"
# The function that computes each statistic, by the pattern of its label.
_STATISTICS: dict[str, Callable[..., Any]] = {
    "mean|average|avg": np.mean,
    "median": np.median,
    r"st(andard|d)?\.? ?dev\w*|std": lambda values, axis: np.std(values, axis, ddof=1),
    "min(imum)?": np.min,
    "max(imum)?": np.max,
}
# Every label that can make a rule of this module ask whether its row is a scenario.
SUSPECT_LABEL = "|".join([TOTAL_LABEL.pattern, *_STATISTICS, rf"{_DETAIL}(?:{_STATISTIC_LABEL}){_DETAIL}"])


def detect_multiple_tables(sheet: Sheet, settings: TableSettings) -> Iterator[Finding]:
    """Ask which table to read if a sheet holds several, one under another.

    If all have the same header, joining them is offered too. That choice comes first if they look like the pages of
    one table: the later ones have no title, and don't start again from the first label.
    """
    if sheet.origin.is_typed or settings.table is not None or settings.header_rows is not None:
        return
    blocks = find_sheet_blocks(sheet)
    if len(blocks) <= 1:
        return
    choices: list[dict[str, object]] = [{"table": index + 1} for index in range(min(len(blocks), 4))]
    if all(block.names(sheet) == blocks[0].names(sheet) for block in blocks):
        first_labels = [sheet.texts(block.body[0])[0] for block in blocks]
        are_pages = not any(block.title for block in blocks[1:]) and first_labels[0] not in first_labels[1:]
        choices.insert(0 if are_pages else 3, {"table": "all"})
    description = describe_sheet_blocks(sheet, blocks)
    evidence = f"it holds {len(blocks)} tables ({description})"
    yield Doubt(sheet.origin.name, evidence, "Choose with scenarios.table.", choices)


def detect_footer(sheet: Sheet, settings: TableSettings) -> Iterator[Finding]:
    """Decide `footer_rows`, the number of closing rows that are remarks, totals or statistics.

    The rule works upwards from the last row, and stops at the first that could be a scenario. It warns if that row is
    named like a statistic but its amounts don't agree.
    """
    if sheet.origin.is_typed or settings.footer_rows is not None:
        return
    tail = sheet.take(slice(-HEAD_ROWS, None))
    (number_counts,) = tail.count_cells(lambda cells: cells.is_number)
    is_mostly_numbers = 2 * number_counts >= tail.extents
    data_rows = np.flatnonzero(is_mostly_numbers if is_mostly_numbers.any() else number_counts)
    footer_start = len(tail)
    while len(data_rows) and footer_start - 1 > data_rows[0] and len(tail) - footer_start < _MAX_FOOTER_ROWS:
        row = footer_start - 1
        label = next(text for text in tail.texts(row) if text)
        has_number = bool(number_counts[row])
        if has_number and words.SUMMARY_ROW.fullmatch(label):
            if not _is_closing_summary(tail, row, data_rows[data_rows < row], label):
                yield Doubt(
                    sheet.origin.name,
                    f"the last row is called {label!r}, but its amounts don't summarise the other rows",
                    "If it is not a scenario, set scenarios.footer_rows.",
                    is_strong=False,
                )
                break
        elif not _is_remark(tail, row, data_rows, has_number):
            break
        footer_start = row
    yield Decision("the closing rows that are remarks or totals", {"footer_rows": len(tail) - footer_start})


def detect_hidden_errors(sheet: Sheet, settings: TableSettings) -> Iterator[Finding]:
    """Warn of an empty row between rows of numbers, in a format where a row of failed formulas also looks empty."""
    if not sheet.origin.hides_errors:
        return
    is_data = sheet.column(sheet.extents - 1).is_number
    rows_before_gap = np.flatnonzero((np.diff(sheet.lines) > 1) & is_data[:-1] & is_data[1:])
    if len(rows_before_gap):
        empty_line = sheet.lines[rows_before_gap[0]] + 1
        evidence = f"row {empty_line} seems empty, but in this format so does a row of errors such as #NUM!"
        yield Doubt(sheet.origin.name, evidence, "Save the workbook as xlsx to be sure.", is_strong=False)


def detect_summary_rows(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Ask whether to skip totals anywhere in the table, and a block of statistics at its end.

    A row counts only if both its label and its amounts say that it summarises other rows. The rows that follow a
    closing statistic or a closing total are included, whatever their labels. The first rows of a stream are not enough
    for this rule or the next, so `streamed_labels.py` applies them.
    """
    amount_columns = find_amount_columns(table, settings)
    if table.is_transposed or table.origin.total_row_count or not amount_columns:
        return
    summary_label = "|".join([TOTAL_LABEL.pattern, *_STATISTICS])
    labels = find_label_columns(table, settings)
    label_column = next((column for column in labels if column.matches(summary_label).any()), None)
    if label_column is None:
        return
    last_rows = np.arange(max(len(table) - _MAX_FOOTER_ROWS, 3), len(table))
    has_total_labels = 0 < label_column.matches(TOTAL_LABEL.pattern).sum() <= _MAX_SUGGESTED_ROWS
    statistic_rows = [
        (row, statistic)
        for pattern, statistic in _STATISTICS.items()
        for row in last_rows[label_column.take(last_rows).matches(pattern)]
    ]
    if not (has_total_labels or statistic_rows):
        return

    values = np.nan_to_num(np.column_stack([column.values for column in amount_columns]))
    is_summary = (
        find_total_rows(label_column, values) & values.any(1) if has_total_labels else np.zeros(len(table), bool)
    )
    confirmed_rows = [
        row
        for row, statistic in statistic_rows
        if _is_statistic(values[row], values[:row][~is_summary[:row]], statistic)
    ]
    if confirmed_rows:
        is_summary[min(confirmed_rows) :] = True
    # No scenario follows a closing total either, provided that it is the first summary and is near the end.
    closing_totals = [
        row for row in last_rows[is_summary[last_rows]] if words.TOTAL_ROW.fullmatch(label_column.format_cell(row))
    ]
    if closing_totals:
        total_row = closing_totals[0]
        if not is_summary[:total_row].any() and len(table) - total_row < total_row / 2:
            is_summary[total_row:] = True

    if is_summary.any():
        problem = "is a summary of other rows, by both its name and its amounts"
        yield _suggest_skipping(table, label_column, np.flatnonzero(is_summary), problem, settings, is_strong=True)


def detect_odd_row_labels(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Detect rows whose labels are out of place among dates or numbers.

    The rule asks whether to skip those that are named like a statistic or a property of the columns, and those that
    lie between the header and the first date. If there are none, it warns of the other odd labels. Where the labels
    seem to name stress scenarios, only a statistic counts.
    """
    label_columns = [
        column for column in find_label_columns(table, settings) if table.labels.get(column) != REASON_DATE_PART
    ]
    if table.is_transposed or table.origin.total_row_count or not label_columns:
        return
    column = label_columns[0]
    is_odd = _find_odd_labels(column)
    if not is_odd.any():
        return
    is_suspect = is_odd & column.matches(rf"{_DETAIL}(?:{_STATISTIC_LABEL}){_DETAIL}")
    is_stress = column.matches(words.STRESS_NAME.pattern) & ~column.matches(rf"(?:{_PROPERTY_LABEL}){_DETAIL}")
    has_scenario_names = bool(words.SCENARIO.fullmatch(column.name)) or (is_odd & is_stress).any()
    if not has_scenario_names:
        is_suspect |= is_odd & (column.matches(rf"{_DETAIL}(?:{_PROPERTY_LABEL}){_DETAIL}") | column.is_number)
        first_regular_row = int(is_odd.argmin())
        if column.is_date[first_regular_row] or column.values[first_regular_row] > NUMERIC_DATE_THRESHOLD:
            is_suspect[:first_regular_row] = True
    elif not is_suspect.any():
        return
    is_strong = bool(is_suspect.any())
    rows = np.flatnonzero(is_suspect if is_strong else is_odd)
    yield _suggest_skipping(table, column, rows, "is unlike the other rows' labels", settings, is_strong)


def _is_closing_summary(tail: Sheet, row: int, data_rows: Indices, label: str) -> bool:
    """Return whether a closing row with a label such as Total or Mean really is a summary.

    The label is enough for a total, among dated or numbered rows, and in a sheet of many rows. But among a few
    scenarios that are named in words, one may be called Average or Max, so there the amounts must agree.

    Args:
        tail: The last rows of the sheet.
        row: The position of the closing row in `tail`.
        data_rows: The positions of the rows of numbers above it.
        label: The closing row's label.
    """
    first_column = tail.column(0)
    if (
        words.TOTAL_ROW.fullmatch(label)
        or (first_column.is_date | first_column.is_number)[data_rows].mean() > 0.5
        or len(tail) == HEAD_ROWS
    ):
        return True
    body = tail.take(data_rows)
    row_values = tail.row(row).values
    other_values = body.grid(len(row_values)).values.reshape(len(data_rows), -1)
    is_scenario = ~body.column(0).matches(words.SUMMARY_ROW.pattern)
    if is_scenario.any():
        other_values = other_values[is_scenario]
    is_comparable = ~np.isnan(row_values) & ~np.isnan(other_values).any(0)
    row_values = row_values[is_comparable]
    other_values = other_values[:, is_comparable]

    statistic: Any = {"mi": np.min, "ma": np.max, "st": np.std}.get(label[:2].lower(), np.mean)
    errors = np.abs(statistic(other_values, axis=0) - row_values)
    tolerances = 0.25 * other_values.std(0) + 0.01 * np.abs(row_values)
    return bool((errors <= tolerances).all())


def _is_remark(tail: Sheet, row: int, data_rows: Indices, has_number: bool) -> bool:
    """Return whether a closing row is a remark.

    A remark is a sentence in one cell, a sentence that a space separator has cut into cells, or a few words that an
    empty row sets apart from the table.

    Args:
        tail: The last rows of the sheet.
        row: The position of the closing row in `tail`.
        data_rows: The positions of the rows of numbers.
        has_number: Whether the closing row holds a number.
    """
    cells = tail.row(row)
    usual_width = int(np.bincount(tail.extents[data_rows]).argmax())
    if tail.origin.separator is None and cells.matches("#N/A").all():  # Formulas were filled down too far.
        return True
    first, *others = np.flatnonzero(~cells.matches("")).tolist()
    if cells.is_number[first] or cells.is_date[first] or cells.is_missing[first]:
        return False
    if not others and usual_width > 1 and any(mark in cells.format_cell(first) for mark in " :"):
        return True
    is_sentence = bool(tail.take([row]).is_prose()[0])
    if tail.origin.separator == " ":
        return is_sentence and tail.extents[row] != usual_width

    last_data_lines = tail.lines[data_rows[-_MAX_FOOTER_ROWS:]]
    follows_empty_row = row > data_rows[-1] and tail.lines[data_rows[-1] + 1] > last_data_lines[-1] + 1
    is_data_contiguous = last_data_lines[-1] - last_data_lines[0] < len(last_data_lines)
    is_set_apart = follows_empty_row and is_data_contiguous
    return bool(is_sentence and is_set_apart and tail.extents[row] < usual_width and not has_number)


def _is_statistic(row_values: Array, other_values: Array, statistic: Callable[..., Any]) -> bool:
    """Return whether a nonzero row equals this statistic of the other rows, within 2% of their standard deviation."""
    if len(other_values) <= 2 or not row_values.any():
        return False
    errors = np.abs(statistic(other_values, axis=0) - row_values)
    return bool((errors <= 0.02 * other_values.std(0)).all())


def _find_odd_labels(column: Column) -> Mask:
    """Mark the labels that are neither dates nor numbers, and bare years among full dates.

    Nothing is marked unless such labels are in the minority.
    """
    if column.is_date.all():
        return ~column.is_date
    is_year = (column.values >= 1900) & (column.values < 2100)
    is_full_date = column.is_date | (column.values > NUMERIC_DATE_THRESHOLD)
    is_odd = ~(column.is_date | column.is_number)
    if is_full_date.any() and (is_full_date | is_year | is_odd).all():
        is_odd |= is_year
    return is_odd if 2 * is_odd.sum() < len(is_odd) else np.zeros_like(is_odd)


def _suggest_skipping(
    table: Table, label_column: Column, rows: Indices, problem: str, settings: TableSettings, is_strong: bool
) -> Doubt:
    """Build the doubt that offers to skip these rows or to keep them. `problem` describes the first row's label."""
    place = table.locate_cell(rows[0], label_column)
    label = label_column.format_cell(rows[0])
    more = f", and so are {len(rows) - 1:,} more" if len(rows) > 1 else ""
    choices: list[dict[str, Any]] = []
    if len(rows) <= _MAX_SUGGESTED_ROWS:
        choices.append({"skip_rows": [*(settings.skip_rows or []), *table.lines[rows].tolist()]})
    choices.append({"skip_rows": []})
    return Doubt(
        table.source_name,
        f"{place}: {label!r} {problem}{more}, so the row may not be a scenario",
        "Leave such rows out with scenarios.skip_rows, or set that to [] to keep them.",
        choices,
        is_strong=is_strong,
        is_answered=settings.skip_rows is not None,
    )
