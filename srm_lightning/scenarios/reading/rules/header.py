"""The rule that finds a table's header, which may lie under a title, span several rows, or be absent."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.numbers import MISSING, Mask
from srm_lightning.scenarios.reading.cells.table import HEAD_ROWS, Sheet, is_name_in
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.profile.fields import is_field
from srm_lightning.scenarios.reading.steps.frame import find_date_column_indices
from srm_lightning.scenarios.table import check_size

# Text that stands for a value: a gap, an infinity, or an amount with a unit.
_VALUE_AS_TEXT = rf"{MISSING}|[-+]?inf|\W*\d[\d.,]* *\pL+( \pL+)?"


class CellKinds(NamedTuple):
    """A classification of the cells in a sheet's first rows. Each mask but the last has shape (rows, columns).

    Attributes:
        is_number: Which cells are numbers.
        is_whole_number: Which cells are whole numbers that are not negative.
        is_word: Which cells are neither numbers nor gaps. Written dates count as words too.
        is_date: Which cells are written dates.
        is_empty: Which cells are empty.
        is_numeric_column: Which columns hold mainly numbers in their later rows, with shape (columns,).
    """

    is_number: Mask
    is_whole_number: Mask
    is_word: Mask
    is_date: Mask
    is_empty: Mask
    is_numeric_column: Mask


def detect_header(sheet: Sheet, settings: TableSettings) -> Iterator[Finding]:
    """Decide `header` and `header_rows`, and skip any title above a table that has no header.

    The header is normally the row of words above the columns of numbers. If there is no such row, the first row of
    numbers may still hold names, such as years. The rule asks if that row could be either names or a scenario.

    Raises:
        InputError: If the first rows of the sheet hold no numbers.
    """
    if sheet.origin.is_typed or settings.header_rows is not None:
        return
    row_count = min(len(sheet) - (settings.footer_rows or 0), HEAD_ROWS)
    head = sheet.take(slice(row_count))
    start, has_header = _find_table_start(head, settings)
    if has_header is None:
        yield Doubt(
            head.origin.name,
            f"row {head.lines[start]} holds only whole numbers, unlike the rows under it, so it could be the "
            "institutions' names or a scenario",
            "Set scenarios.header to true or false.",
            [{"header": True}, {"header": False}],
        )
    elif has_header:
        lines = head.lines[_collect_header_rows(head, start, settings)].tolist()
        yield Decision("the rows of names over the numbers", {"header": True, "header_rows": lines})
    else:
        decisions: dict[str, Any] = {"header": False, "header_rows": []}
        if start > 0:
            decisions["skip_rows"] = [*(settings.skip_rows or []), *head.lines[:start].tolist()]
        yield Decision("no row of names is over the numbers", decisions)


def _find_table_start(head: Sheet, settings: TableSettings) -> tuple[int, bool | None]:
    """Find the first row of the table, below any title.

    Returns:
        The row's position in `head`, and whether it is a header. The second value is None if that is unclear.
    """
    kinds = _classify_cells(head)
    start = None if settings.header is False else _find_row_of_names(head, kinds, settings)
    has_header: bool | None = True
    if start is None:
        start = _find_first_row_of_numbers(kinds, settings.header)
        has_header = _is_numeric_header(head, kinds, start) if settings.header is None else settings.header
    if settings.header is None:
        offset_header = _find_offset_header(head, start, bool(has_header))
        if offset_header is not None:
            return offset_header, True
    return start, has_header


def _classify_cells(head: Sheet) -> CellKinds:
    """Classify the cells in a sheet's first rows.

    Raises:
        InputError: If there are too many columns, or no cell is a number.
    """
    width = int(head.extents.max())
    check_size(1, width, what=head.origin.name)
    cells = head.grid(width)
    is_stored_whole = (cells.numbers >= 0) & (cells.numbers % 1 == 0)
    is_whole_number = (is_stored_whole | cells.matches(r"\d+")).reshape(-1, width)
    is_number = cells.is_number.reshape(-1, width)
    is_missing = cells.is_missing.reshape(-1, width)
    is_date = cells.is_date.reshape(-1, width)
    is_empty = cells.matches("").reshape(-1, width)

    later_rows = slice(len(head) // 2, None)
    if not is_number[later_rows].any():  # A cell such as 3M counts as an amount only if there are no plain numbers.
        is_number = cells.is_amount.reshape(-1, width)
    if not is_number.any():
        raise InputError(f"{head.origin.name} has no rows of numbers (looking at the first {HEAD_ROWS}).")

    is_word = ~(is_number | is_missing)
    first_row = head.texts(0)
    if not (is_number | is_date)[0].any() and len(set(first_row)) == width > 1:
        is_word[0] |= [text.isalpha() for text in first_row]  # In a row of distinct names, NA and NAN are tickers.

    later_numbers = is_number[later_rows]
    is_numeric_column = later_numbers.any(0) & (later_numbers.sum(0) >= is_word[later_rows].sum(0))
    if not is_numeric_column.any():
        is_numeric_column = is_number.any(0)
    return CellKinds(is_number, is_whole_number, is_word, is_date, is_empty, is_numeric_column)


def _find_row_of_names(head: Sheet, kinds: CellKinds, settings: TableSettings) -> int | None:
    """Find the row of words above the numbers, or else the row with the names in `settings.columns`, or return None."""
    filled_counts = (~kinds.is_empty).sum(1)
    row = _find_row_of_words(head, kinds, filled_counts)
    # A single word above a wider table may be a title, so a row with the user's own names is preferred to it.
    if row is not None and (filled_counts[row] > 1 or head.extents[row + 1 :].max(initial=1) <= 2):
        return row
    if settings.columns:
        for candidate in range(min(len(head), 20)):
            texts = head.texts(candidate)
            if all(any(is_name_in(text, [name]) for text in texts) for name in settings.columns[:3]):
                return candidate
    return row


def _find_row_of_words(head: Sheet, kinds: CellKinds, filled_counts: np.ndarray) -> int | None:
    """Find the first row after the titles that has mainly words in the numeric columns, or return None.

    `filled_counts` gives the number of cells in each row that are not empty.
    """
    numeric_column_count = kinds.is_numeric_column.sum()
    number_counts = kinds.is_number[:, kinds.is_numeric_column].sum(1)
    word_counts = kinds.is_word[:, kinds.is_numeric_column].sum(1)
    is_heading = (2 * word_counts >= numeric_column_count) & (word_counts > number_counts)
    # A row such as "As of, 2024" above a header is a title. A row of numbers and dates alone is data.
    is_data = (number_counts == numeric_column_count) & ~(kinds.is_word & ~kinds.is_date).any(1)

    # A title may contain the separator, so start at the first full-width heading after the last row of one cell.
    first_data_row = int(is_data.argmax())
    is_full_width = head.extents[:first_data_row] >= head.extents[first_data_row]
    full_headings = np.flatnonzero(is_heading[:first_data_row] & is_full_width)
    if len(full_headings):
        last_title = np.flatnonzero(head.extents[: full_headings[-1]] == 1).max(initial=-1)
        first_candidate = full_headings[full_headings > last_title][0]
        is_heading[:first_candidate] = False
        number_counts[:first_candidate] = 0

    row = int(is_heading.argmax())
    if not is_heading.any() or is_data[:row].any() or (number_counts[:row] > 0).sum() >= 5:
        return None
    # Move down while the next row is a fuller heading, or this one has only a single cell.
    while row + 1 < len(head) and is_heading[row + 1]:
        if filled_counts[row + 1] <= filled_counts[row] and filled_counts[row] != 1:
            break
        row += 1
    return row


def _find_first_row_of_numbers(kinds: CellKinds, has_header: bool | None) -> int:
    """Find the first row with a number in a numeric column. Short rows are titles, unless `has_header` is False."""
    has_numbers = kinds.is_number[:, kinds.is_numeric_column].any(1)
    if has_header is False:
        return int(has_numbers.argmax())
    filled_counts = (~kinds.is_empty).sum(1)
    is_long_enough = 2 * filled_counts > np.median(filled_counts)
    return int((has_numbers & is_long_enough).argmax())


def _is_numeric_header(head: Sheet, kinds: CellKinds, row: int) -> bool | None:
    """Return whether the first row of numbers is a header, as when books are called 2026 and 2027.

    Returns:
        True for a header and False for a scenario. None means that it could be either, because it holds distinct whole
        numbers and the later rows have other numbers.
    """
    if row + 1 == len(head):
        return False
    is_numeric_column = kinds.is_numeric_column
    later_rows = slice(row + 1, None)
    texts = head.texts(row)
    names = [text for text, is_numeric in zip(texts, is_numeric_column, strict=False) if is_numeric]
    are_distinct = len(set(names)) == len(names)

    corner = texts[0]
    label_headings = (words.DATE, words.ROW, words.SCENARIO)
    has_label_heading = any(heading.fullmatch(corner) for heading in label_headings) or corner.lower() == "name"
    has_blank_corner = not corner and not kinds.is_empty[later_rows, 0].any()
    if are_distinct and ((has_label_heading and not corner[-1].isdigit()) or has_blank_corner):
        return True
    if not (kinds.is_whole_number | kinds.is_word)[row, is_numeric_column].all():
        return False
    is_above_dates = (kinds.is_date[later_rows].all(0) & ~kinds.is_date[row]).any()
    if kinds.is_word[row, is_numeric_column].any() or is_above_dates:
        return True
    if not are_distinct or kinds.is_date[row].any():
        return False
    are_later_rows_whole = (kinds.is_whole_number | ~kinds.is_number)[later_rows][:, is_numeric_column].all()
    if are_later_rows_whole:
        return False
    if len(names) > 1 and names == [str(number) for number in range(len(names))]:
        return True  # pandas writes the header 0, 1, 2, ... for an array.
    return None


def _find_offset_header(head: Sheet, start: int, has_header: bool) -> int | None:
    """Find a header whose names don't stand directly above the numbers, or return None.

    There are two such headers. One has each series' name above its column of dates. The other is separated by spaces
    and is one cell shorter than the rows below.

    Args:
        head: The first rows of the sheet.
        start: The row at which the table seems to start.
        has_header: Whether that row seems to be a header.
    """
    if not has_header and start > 0:
        positions = find_date_column_indices(head.take(slice(start, None)))
        if len(positions) > 1:
            row_above = head.texts(start - 1)
            if all(position < len(row_above) and row_above[position] for position in positions):
                return start - 1
    if head.origin.separator != " ":
        return None
    first_data_row = start + int(head.is_prose()[start:].argmin())
    if first_data_row == 0:
        return None
    candidates = [first_data_row - 1]
    if head.counts[first_data_row - 1] == 1:  # The index's name may have a row of its own under the header.
        candidates.append(first_data_row - 2)
    for row in candidates:
        if row >= 0 and head.counts[row] == head.counts[first_data_row] - 1:
            return row
    return None


def _collect_header_rows(head: Sheet, start: int, settings: TableSettings) -> list[int]:
    """Return the positions of all the header's rows, with the row of names first.

    The header continues below `start` for as long as the rows describe the columns. Up to three rows above it are
    added only if the names don't tell the columns apart.
    """
    rows = [start]
    while rows[-1] + 2 < len(head) and _is_header_continuation(head, rows[-1] + 1, settings):
        rows.append(rows[-1] + 1)
    if head.texts(start)[0].lower() != "name":
        rows.sort(key=lambda row: not _has_names_beside_date_heading(head.texts(row)))
    names = [text for text in head.texts(rows[0]) if text]
    if len(set(names)) == len(names):
        return rows
    for row in reversed(range(max(start - 3, 0), start)):
        filled_count = sum(bool(text) for text in head.texts(row))
        is_set_apart = head.lines[row] + 2 < head.lines[row + 1]
        if filled_count < 2 or is_set_apart:
            break
        rows.append(row)
    return rows


def _has_names_beside_date_heading(texts: list[str]) -> bool:
    """Return whether a row starts with a heading such as Date, and goes on with distinct names that are not fields."""
    return len(set(texts)) == len(texts) > 2 and bool(words.DATE.fullmatch(texts[0])) and not any(map(is_field, texts))


def _is_header_continuation(head: Sheet, row: int, settings: TableSettings) -> bool:
    """Return whether a row under the names describes the columns, with units or codes say, and is not a scenario."""
    cells = head.row(row)
    label = head.texts(row)[0]
    if cells.is_date[0] or cells.is_number[0]:
        return False
    later_rows = head.take(slice((row + 1 + len(head)) // 2, None))
    later_labels = later_rows.column(0)
    has_dates = bool(later_labels.is_date.mean() > 0.5 or (later_labels.is_plain and later_labels.parse_dates(None)))

    if not cells.is_number.any():
        if len(cells) == 1:
            return bool(words.DATE.fullmatch(label)) or (head.extents[row - 1] > 1 and has_dates)
        word_count = (~cells.matches(_VALUE_AS_TEXT))[1:].sum()
        has_words = bool(2 * word_count >= len(cells) - 1 or word_count > 1)
        return has_words and not (cells.is_date.any() and not label)

    # A row with numbers belongs to the header only under a label such as Code or Currency.
    if not words.CODE_ROW.fullmatch(label) or settings.skip_rows == []:
        return False
    if later_labels.matches(words.CODE_ROW.pattern).all():
        return False
    # A stress scenario may be called Currency too, so the later rows must have another kind of label or of amount.
    numbers = cells.values[cells.is_number]
    are_codes = bool(((numbers >= 0) & (numbers % 1 == 0)).all())
    is_stress = bool(words.STRESS_NAME.fullmatch(label))
    if has_dates or later_labels.is_number.all():
        return are_codes or not (is_stress or words.SCENARIO.fullmatch(head.texts(row - 1)[0]))
    return are_codes and not is_stress and later_rows.grid(len(cells)).has_fractions
