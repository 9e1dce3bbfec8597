"""Which rows are the header: under any title, in one row or several, or none at all."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.numbers import MISSING, Mask
from srm_lightning.scenarios.reading.cells.table import HEAD_ROWS, Sheet, among
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.profile.fields import is_field
from srm_lightning.scenarios.reading.steps.frame import date_positions
from srm_lightning.scenarios.table import check_size


class Kinds(NamedTuple):
    """What the cells of the first rows are, each as (rows, columns); and which columns are `numeric`."""

    number: Mask
    whole: Mask
    word: Mask
    date: Mask
    empty: Mask
    numeric: Mask

    @classmethod
    def of(cls, head: Sheet) -> "Kinds":
        width, late = int(head.extents.max()), slice(len(head) // 2, None)
        check_size(1, width, what=head.origin.name)
        cells = head.grid(width)
        is_whole = (cells.numbers >= 0) & (cells.numbers % 1 == 0) | cells.matches(r"\d+")
        masks = (cells.is_number, is_whole, cells.is_missing, cells.is_date, cells.matches(""))
        number, whole, missing, date, empty = (mask.reshape(-1, width) for mask in masks)
        if not number[late].any():  # names such as 3M are amounts only among amounts
            number = cells.is_amount.reshape(-1, width)
        word, first = ~(number | missing), head.texts(0)
        if not (number | date)[0].any() and len(set(first)) == width > 1:  # tickers such as NA and NAN
            word[0] |= [text.isalpha() for text in first]
        numeric = number[late].any(0) & (number[late].sum(0) >= word[late].sum(0))
        if not number.any():
            raise InputError(f"{head.origin.name} has no rows of numbers (looking at the first {HEAD_ROWS}).")
        return cls(number, whole, word, date, empty, np.where(numeric.any(), numeric, number.any(0)))


def header(sheet: Sheet, settings: TableSettings) -> Iterator[Finding]:
    if sheet.origin.is_typed or settings.header_rows is not None:
        return
    head = sheet.take(slice(min(len(sheet) - (settings.footer_rows or 0), HEAD_ROWS)))
    kinds = Kinds.of(head)
    start = None if settings.header is False else _row_of_names(head, kinds, settings)
    has_header = start is not None or settings.header
    if start is None:
        start = _first_of_numbers(kinds, settings.header)
        has_header = _are_names(head, kinds, start) if has_header is None else has_header
    if settings.header is None and (other := _with_no_words_over_numbers(head, start, bool(has_header))) is not None:
        start, has_header = other, True
    if has_header is None:
        evidence = (
            f"row {head.lines[start]} holds only whole numbers, unlike the rows under it, so it could be the "
            "institutions' names or a scenario"
        )
        yield Doubt(
            head.origin.name, evidence, "Set scenarios.header to true or false.", [{"header": True}, {"header": False}]
        )
    elif has_header:
        lines = head.lines[_rows_of_header(head, start, settings)].tolist()
        yield Decision("the rows of names over the numbers", {"header": True, "header_rows": lines})
    else:
        titles = {"skip_rows": [*(settings.skip_rows or []), *head.lines[:start].tolist()]} if start else {}
        yield Decision("no row of names is over the numbers", {"header": False, "header_rows": [], **titles})


def _row_of_names(head: Sheet, kinds: Kinds, settings: TableSettings) -> int | None:
    """The row of words over the numbers, past any title."""
    numbers, count = kinds.number[:, kinds.numeric].sum(1), kinds.word[:, kinds.numeric].sum(1)
    is_heading = (2 * count >= kinds.numeric.sum()) & (count > numbers)
    # Something like "As of, 2024" above a header is a title. A row of numbers and dates alone is data.
    is_data = (numbers == kinds.numeric.sum()) & ~(kinds.word & ~kinds.date).any(1)
    first_data = int(is_data.argmax())
    is_full = is_heading[:first_data] & (head.extents[:first_data] >= head.extents[first_data])
    if len(full := np.flatnonzero(is_full)):  # the first that follows the last title, which may hold a separator
        past_titles = full[full > np.flatnonzero(head.extents[: full[-1]] == 1).max(initial=-1)][0]
        is_heading[:past_titles], numbers[:past_titles] = False, 0
    row, sizes = int(is_heading.argmax()), (~kinds.empty).sum(1)
    is_found = is_heading.any() and not is_data[:row].any() and (numbers[:row] > 0).sum() < 5
    while is_found and row + 1 < len(head) and is_heading[row + 1] and (sizes[row + 1] > sizes[row] or sizes[row] == 1):
        row += 1
    if is_found and (sizes[row] > 1 or head.extents[row + 1 :].max(initial=1) <= 2):
        return row
    for named in range(min(len(head), 20)) if settings.columns else ():
        if all(any(among(text, [name]) for text in head.texts(named)) for name in (settings.columns or [])[:3]):
            return named
    return row if is_found else None


def _first_of_numbers(kinds: Kinds, has_header: bool | None) -> int:
    has_numbers, sizes = kinds.number[:, kinds.numeric].any(1), (~kinds.empty).sum(1)
    return int((has_numbers & (has_header is False or 2 * sizes > np.median(sizes))).argmax())


def _are_names(head: Sheet, kinds: Kinds, row: int) -> bool | None:
    """Whether the first row of numbers is a header, as where books are called 2026 and 2027; or None if in doubt."""
    numeric, rest, texts = kinds.numeric, slice(row + 1, None), head.texts(row)
    names = [text for text, is_numeric in zip(texts, numeric, strict=False) if is_numeric]
    if row + 1 == len(head):
        return False
    corner = texts[0]
    is_heading = (
        any(each.fullmatch(corner) for each in (words.DATE, words.ROW, words.SCENARIO)) or corner.lower() == "name"
    )
    heads_labels = not corner and not kinds.empty[rest, 0].any()
    if len(set(names)) == len(names) and ((is_heading and not corner[-1].isdigit()) or heads_labels):
        return True
    if not (kinds.whole | kinds.word)[row, numeric].all():
        return False
    if kinds.word[row, numeric].any() or (kinds.date[rest].all(0) & ~kinds.date[row]).any():
        return True
    if len(set(names)) < len(names) or kinds.date[row].any():
        return False
    if (kinds.whole | ~kinds.number)[rest][:, numeric].all():
        return False
    return (
        True if len(names) > 1 and names == [str(n) for n in range(len(names))] else None
    )  # as pandas writes an array


def _with_no_words_over_numbers(head: Sheet, start: int, has_header: bool) -> int | None:
    """Two headers have none: names over each series' dates, and names between spaces that are a cell short."""
    if not has_header and start and len(dated := date_positions(head.take(slice(start, None)))) > 1:
        above = head.texts(start - 1)
        if all(at < len(above) and above[at] for at in dated):
            return start - 1
    if head.origin.separator == " " and (first := start + int(head.is_prose()[start:].argmin())):
        for row in (first - 1, first - 2)[: 1 + (head.counts[first - 1] == 1)]:  # the index's name may come between
            if row >= 0 and head.counts[row] == head.counts[first] - 1:
                return row
    return None


def _rows_of_header(head: Sheet, start: int, settings: TableSettings) -> list[int]:
    """The row with the names, and then the others. Rows above count only if it doesn't tell the columns apart."""
    rows = [start]
    while rows[-1] + 2 < len(head) and _describes_columns(head, rows[-1] + 1, settings):
        rows.append(rows[-1] + 1)
    if head.texts(start)[0].lower() != "name":  # the row that heads the dates has the names, if it tells columns apart
        rows.sort(key=lambda row: not _has_names(head.texts(row)))
    names = list(filter(None, head.texts(rows[0])))
    for row in range(start - 1, max(start - 4, -1), -1) if len(set(names)) < len(names) else ():
        if sum(map(bool, head.texts(row))) < 2 or head.lines[row] + 2 < head.lines[row + 1]:
            break
        rows.append(row)
    return rows


def _has_names(texts: list[str]) -> bool:
    return len(set(texts)) == len(texts) > 2 and bool(words.DATE.fullmatch(texts[0])) and not any(map(is_field, texts))


def _describes_columns(head: Sheet, row: int, settings: TableSettings) -> bool:
    """Whether this row, under the names, says more about the columns and is no scenario."""
    cells, label = head.row(row), head.texts(row)[0]
    if cells.is_date[0] or cells.is_number[0]:
        return False
    below = head.take(slice((row + 1 + len(head)) // 2, None))
    first = below.column(0)
    is_dated = bool(first.is_date.mean() > 0.5 or (first.is_plain and first.dates(None)))
    if not cells.is_number.any():
        if len(cells) == 1:
            return bool(words.DATE.fullmatch(label)) or (head.extents[row - 1] > 1 and is_dated)
        count = (~cells.matches(rf"{MISSING}|[-+]?inf|\W*\d[\d.,]* *\pL+( \pL+)?"))[1:].sum()
        return bool(2 * count >= len(cells) - 1 or count > 1) and not (cells.is_date.any() and not label)
    if not words.CODE_ROW.fullmatch(label) or settings.skip_rows == [] or first.matches(words.CODE_ROW.pattern).all():
        return False
    # A stress scenario may be called Currency. So the rows below must have another kind of label, or of amount.
    numbers = cells.values[cells.is_number]
    are_codes = bool(((numbers >= 0) & (numbers % 1 == 0)).all())
    is_stress = bool(words.STRESS.fullmatch(label))
    if is_dated or first.is_number.all():
        return are_codes or not (is_stress or words.SCENARIO.fullmatch(head.texts(row - 1)[0]))
    return are_codes and not is_stress and below.grid(len(cells)).has_fractions
