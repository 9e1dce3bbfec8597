"""Rules that detect two layouts: a transposed table, and series that lie side by side.

A transposed table has one row per institution and one column per scenario. In the side-by-side layout, each series has
its own column of dates.
"""

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import format_names
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, is_monotonic, normalise_name
from srm_lightning.scenarios.reading.cells.dates import parse_numeric_dates
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.reading.cells.table import Sheet, Table, is_name_in
from srm_lightning.scenarios.reading.plan import WIDE_LAYOUT, Decision, Doubt, Finding
from srm_lightning.scenarios.reading.profile.labels import has_units
from srm_lightning.scenarios.reading.steps.frame import read_top_row
from srm_lightning.scenarios.reading.steps.reshape import find_dated_series, has_common_dates

# Whether a table is transposed is judged from this many rows, and from this many headings after the corner.
PREVIEW_ROWS = 50
_PREVIEW_HEADINGS = 500
# The names in a transposed table are sought in this many leading columns.
_MAX_LEADING_COLUMNS = 6
_NUMBERED_HEADING = r"(?:[stvx]|day|week|month|year|period|col(?:umn)?)?[ _.]*\d+"


class _Evidence(Enum):
    """The strength of the evidence that a table is transposed."""

    NONE = auto()
    WEAK = auto()  # Enough for a warning.
    STRONG = auto()  # Enough for a question.
    CERTAIN = auto()  # Enough for a decision.


def detect_transposed_layout(sheet: Sheet, settings: TableSettings) -> Iterator[Finding]:
    """Detect a table that has one row per institution.

    Dates along the top are not enough, because they may be the months in which contracts expire. The labels down the
    side and the table's shape must agree. Depending on the evidence, the rule decides on the transposed layout, asks
    or warns. If the settings already give that layout, the rule only finds the names and the scenarios.
    """
    is_declared = settings.layout == "transposed"
    has_other_layout = settings.layout not in ("auto", "wide") or settings.name_column or settings.value_column
    if not is_declared and has_other_layout:
        return
    preview = _take_preview(sheet, settings)
    if len(preview) < 2:
        return
    if is_declared:
        if settings.name_column is None or (settings.header_rows is None and not sheet.origin.is_typed):
            evidence = "found from the headings and names of the transposed table"
            yield Decision(evidence, _infer_transposed_settings(preview, settings))
        return

    header = read_top_row(preview)
    body = preview.take(slice(1, None))
    strength = _assess_transposition(header, body)
    if strength is _Evidence.NONE:
        return
    headings = header.strings[1:]
    first_institution = (settings.columns or [])[:1]
    is_answered = settings.layout == "wide" or any(
        is_name_in(normalise_name(heading), first_institution) for heading in headings
    )
    if strength is _Evidence.CERTAIN and not is_answered:
        evidence = "dates run along the top, and names down the side"
        yield Decision(evidence, _infer_transposed_settings(preview, settings))
        return
    row_labels = body.column(0).strings
    yield Doubt(
        sheet.origin.name,
        f"the rows are {format_names(row_labels, most=3)} and the columns {format_names(headings, most=3)}, so the "
        "institutions may be in the rows",
        "Set scenarios.layout to transposed if they are, or to wide if they are in the columns.",
        [{"layout": "transposed"}, WIDE_LAYOUT],
        is_strong=strength is not _Evidence.WEAK,
        is_answered=is_answered,
    )


def detect_side_by_side_layout(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Detect several series that each have their own column of dates.

    The rule decides on the side-by-side layout, unless the settings give a layout or a date column, or the further
    dates are attributes such as a maturity. In those cases it warns if the dates within a row differ.
    """
    if settings.layout not in ("auto", "wide"):
        return
    series = find_dated_series(table, settings)
    if len(series) < 2:
        return
    headings = [date_column.name for date_column in series]
    # A date of settlement or of maturity does not start a new series.
    has_attribute_dates = len(set(headings)) == len(headings) and any(
        words.OTHER_DATE.fullmatch(date_column.name) and value_columns[0].name not in date_column.name
        for date_column, value_columns in list(series.items())[1:]
    )
    if settings.layout == "auto" and settings.date_column is None and not has_attribute_dates:
        yield Decision("each series has a column of dates", {"layout": "side_by_side"})
    elif not has_common_dates(series):
        yield Doubt(
            table.source_name,
            f"the dates under {format_names(headings, most=4)} differ within a row, and the series were not lined up "
            "by them",
            "To line them up, set scenarios.layout to side_by_side.",
            is_strong=False,
        )


def _take_preview(sheet: Sheet, settings: TableSettings) -> Sheet:
    """Return the table's top row and the first rows under it, without titles, footers and other short rows."""
    row_count = min(PREVIEW_ROWS, len(sheet) - (settings.footer_rows or 0))
    head = sheet.take(slice(row_count))
    width = head.extents.max()
    if settings.layout == "transposed" and settings.header_rows:
        could_be_top = head.lines == settings.header_rows[0]
    else:
        could_be_top = head.extents >= max(width - 1, 2)
    start = 0 if sheet.origin.is_typed else int(could_be_top.argmax())
    return head.take([row for row in range(start, len(head)) if row == start or 2 * head.extents[row] > width])


def _assess_transposition(header: Column, body: Sheet) -> _Evidence:
    """Judge from the top row and the leading columns whether a table is transposed.

    Args:
        header: The cells of the top row, including the corner.
        body: The rows under it.
    """
    headings = header.take(np.arange(1, min(len(header), _PREVIEW_HEADINGS + 1)))
    first_column = body.column(0)
    corner = normalise_name(header.format_cell(0))
    if len(headings) < 3 or first_column.is_date.mean() > 0.2:
        return _Evidence.NONE
    if words.SCENARIO.fullmatch(corner) or first_column.matches(words.SCENARIO.pattern).all():
        return _Evidence.NONE

    has_date_headings = _find_date_headings(headings).sum() >= max(3, 0.6 * len(headings))
    is_wider_than_tall = len(headings) > len(body)
    names = next((column for column in (first_column, body.column(1)) if _is_name_column(column)), None)
    if names is None or (names is not first_column and not has_date_headings):
        if has_date_headings and is_wider_than_tall and not parse_numeric_dates(first_column.values, corner):
            return _Evidence.STRONG
        return _Evidence.NONE

    has_institution_corner = bool(words.INSTITUTION.fullmatch(corner)) and names.distinct_count == len(names)
    has_firm_names = bool(names.matches(words.FIRM_NAME.pattern).mean() >= 0.5)
    are_stresses = names.matches(words.STRESS_NAME.pattern).mean() >= 0.25 and not has_institution_corner
    are_firms = has_institution_corner or (has_firm_names and not are_stresses)
    is_much_wider = len(headings) >= max(10, 3 * len(body))
    if has_date_headings:
        return _assess_date_headings(headings, are_stresses, are_firms, is_much_wider, is_wider_than_tall)
    if headings.matches(words.SCENARIO.pattern).all():
        return _rate_evidence(is_strong=not are_stresses)
    if headings.has_fractions and not words.DATE.fullmatch(corner) and is_much_wider and len(headings) >= 20:
        return _Evidence.STRONG  # The top row holds amounts, so the table has no header.
    is_numbered = bool(headings.matches(_NUMBERED_HEADING).all()) or headings.is_plain
    if is_numbered and is_wider_than_tall:
        return _rate_evidence(is_strong=not are_stresses and (are_firms or is_much_wider))
    if has_institution_corner:
        return _rate_evidence(is_strong=is_numbered or is_wider_than_tall or has_firm_names)
    return _Evidence.NONE


def _assess_date_headings(
    headings: Column, are_stresses: bool, are_firms: bool, is_much_wider: bool, is_wider_than_tall: bool
) -> _Evidence:
    """Judge whether dates along the top are scenarios, and not vintages or the expiry dates of contracts.

    Args:
        headings: The top row, without the corner.
        are_stresses: Whether the rows are named like stress scenarios.
        are_firms: Whether the rows are named like institutions.
        is_much_wider: Whether the table has many more columns than rows.
        is_wider_than_tall: Whether it has more columns than rows.
    """
    dates = None
    if headings.is_date.any():
        readings = headings.take(np.flatnonzero(headings.is_date)).parse_dates(None)
        dates = next(iter(readings), None)
    if dates is None and not parse_numeric_dates(headings.values[headings.is_number], ""):
        # The headings are years, which may be vintages.
        if is_much_wider and not are_stresses:
            return _Evidence.CERTAIN
        return _rate_evidence(is_strong=are_firms and not are_stresses)

    # Contracts never expire only days apart, and few are named to the day.
    has_days = dates is None or bool((dates.day != 1).any())
    if dates is not None and has_days:
        typical_step = np.median(np.abs(np.diff(dates.to_numpy())))
        if typical_step <= np.timedelta64(7, "D"):
            return _Evidence.CERTAIN
    if not are_stresses and (are_firms or is_much_wider or has_days):
        return _Evidence.CERTAIN
    return _rate_evidence(is_strong=is_wider_than_tall and not are_stresses)


def _rate_evidence(is_strong: bool) -> _Evidence:
    """Return the level for evidence that is either strong or weak."""
    return _Evidence.STRONG if is_strong else _Evidence.WEAK


def _is_name_column(column: Column) -> bool:
    """Return whether most cells of a column are words, and not numbers, dates, gaps or amounts with a unit."""
    is_word = ~(column.is_number | column.is_date | column.matches(r"\PL*|n/a|nan|.*\d[.,]\d.*"))
    return bool(is_word.mean() > 0.5) and not has_units(column)


def _find_date_headings(headings: Column) -> Mask:
    """Mark the headings that are dates, either written out or as numbers that run in order."""
    numbers = headings.values[headings.is_number]
    are_numeric_dates = bool(len(numbers) > 2 and is_monotonic(numbers) and parse_numeric_dates(numbers, "year"))
    return headings.is_date | (headings.is_number & are_numeric_dates)


def _infer_transposed_settings(preview: Sheet, settings: TableSettings) -> dict[str, Any]:
    """Return the settings that read a transposed table: its header row, its name column and the columns to exclude.

    If most headings are dates, the undated columns are excluded. Otherwise the leading columns of text are, and so is
    any column with a heading such as Total.
    """
    header = read_top_row(preview)
    body = preview.take(slice(1, None))
    leading_columns = [body.column(position) for position in range(min(_MAX_LEADING_COLUMNS, len(header)))]
    text_positions = [position for position, column in enumerate(leading_columns) if _is_name_column(column)]
    unique_positions = (
        position for position in text_positions if leading_columns[position].distinct_count == len(body)
    )
    name_position = next(unique_positions, 0)

    is_kept = _find_date_headings(header)
    if 2 * is_kept.sum() <= len(header):
        follows_text = np.arange(len(header)) > max([name_position, *text_positions])
        is_kept = ~header.matches(words.SUMMARY_ROW.pattern) & follows_text
    is_kept[name_position] = True
    excluded_names = [_get_column_name(header, position) for position in np.flatnonzero(~is_kept).tolist()]

    has_names = settings.header is not False and bool(text_positions or not leading_columns[0].has_fractions)
    inferred_name_column = _get_column_name(header, name_position) if has_names else None
    decisions: dict[str, Any] = {
        "layout": "transposed",
        "exclude": list(dict.fromkeys([*settings.exclude, *excluded_names])),
        "name_column": settings.name_column or inferred_name_column,
    }
    if not preview.origin.is_typed:
        decisions["header_rows"] = [int(preview.lines[0])]
    return decisions


def _get_column_name(header: Column, position: int) -> str:
    """Return the name by which settings refer to a column: its heading if that is unique, or else "column N"."""
    heading = normalise_name(header.format_cell(position))
    if heading and (header.strings == header.format_cell(position)).sum() == 1:
        return heading
    return f"column {position + 1}"
