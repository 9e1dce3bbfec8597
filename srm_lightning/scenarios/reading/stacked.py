"""Several tables in one file or sheet, one under another, each with its own header."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import RawTable, tidy
from srm_lightning.scenarios.reading.dates import written_dates
from srm_lightning.scenarios.reading.numbers import MISSING, holds_number
from srm_lightning.scenarios.reading.rows import CODE, Row, as_column, blank, extent, is_prose
from srm_lightning.scenarios.reading.units import holds_amount

_NO_NAME = re.compile(r"(?i)[\W\d_]*|.*\d[.,]\d.*|[-+]?\d+e[-+]?\d+|\W*(n/?a|nan|null|none)\W*")
# With fewer rows of numbers than this, a block is a title, such as "Version, 2", unless it has a header as wide.
_LEAST_ROWS = 5


@dataclass
class _Found:
    line: int
    names: list[str]
    title: str = ""
    rows: int = 0
    first: Sequence[Any] = ("",)  # its first row


def one_table(table: RawTable, rows: Iterator[Row], choice: int | str | None) -> Iterator[Row]:
    """The rows of the chosen table. With no choice, a second table is refused once all have been seen."""
    found = [_Found(0, [])]
    words: list[Row] = []  # the rows since the last one of numbers
    header: list[Row] = []
    previous: Row = (0, [""])
    for row in rows:
        if _is_words(row[1]) or (found[-1].rows < _LEAST_ROWS and _describes(row[1], table.delimiter)):
            words.append(row)
            continue
        if words:
            headers = [(line, cells) for line, cells in words if sum(not blank(cell) for cell in cells) > 1]
            if not headers and header and _is_section(found[-1], previous, words[0]):
                headers = [(words[0][0], header[-1][1])]
                words += headers
            header = headers or header
            if headers or not found[-1].rows:
                line, cells = (headers or words)[-1]
                titles = [tidy(cells[0]) for _, cells in words if extent(cells) == 1]
                new = _Found(line, [tidy(cell) for cell in cells[: extent(cells)]], titles[-1] if titles else "")
                last = found[-1]
                is_table = _is_table(last, new)
                found[len(found) - (not is_table) :] = [new]
                if is_table and choice == "all":
                    if new.names != last.names:
                        raise InputError(
                            f"scenarios.table is all, but {table.source} has other columns from row {line}."
                        )
                    words = []
            if choice == "all" or (choice or 1) == len(found):
                yield from words
            words = []
        if not found[-1].rows:
            found[-1].first = row[1]
        found[-1].rows, previous = found[-1].rows + 1, row
        if choice == "all" or (choice or 1) == len(found):
            yield row
    if choice == "all" or (choice or 1) == len(found):
        yield from words
    _settle(table, found, choice)


def _is_table(last: _Found, new: _Found) -> bool:
    """Whether the block before a new header is a table, and not a title or a list of keys and values."""
    if len(last.names) < 2 and extent(last.first) == 2 < len(new.names) and not _is_key(last.first[0]):
        return False
    alike = len(last.names) >= len(new.names) and (len(last.names) > 2 or last.names[1:] == new.names[1:])
    return last.rows >= _LEAST_ROWS or (last.rows > 0 and alike)


def _is_key(cell: Any) -> bool:
    """Whether a row's first cell is a date or a number."""
    label = as_column([cell])
    return bool((written_dates(label) | holds_number(label)).all())


def _describes(cells: Sequence[Any], delimiter: str | None) -> bool:
    """Whether a row with a number in it is part of a title or a header all the same."""
    return bool(CODE.fullmatch(tidy(cells[0]))) or (delimiter == " " and len(cells) > 2 and is_prose(cells))


def _is_section(last: _Found, previous: Row, title: Row) -> bool:
    """Whether a title starts a table under the same header: it follows an empty row, after dated or numbered ones."""
    return last.rows >= _LEAST_ROWS and title[0] > previous[0] + 1 and _is_key(previous[1][0])


def _is_words(cells: Sequence[Any]) -> bool:
    """Whether a row is a title or a header. Most rows are told from their last cell, which is quick."""
    last = cells[extent(cells) - 1]
    if not isinstance(last, str) or _NO_NAME.fullmatch(last):
        return False
    if any(isinstance(cell, str) and re.fullmatch(r"\s*-?\d+[.,]\d+\s*", cell) for cell in cells[:5]):
        return False
    row = as_column(cells)
    if holds_number(row).any() or holds_amount(row)[1:].sum() > 1 or written_dates(row)[0]:
        return False
    return bool(
        extent(cells) == 1 or not row.matches(rf"{MISSING}|[-+]?inf|\W*\d[\d.,]* *\pL{{1,3}}( \pL+)?")[1:].all()
    )


def _settle(table: RawTable, found: list[_Found], choice: int | str | None) -> None:
    shown = "; ".join(
        f"{number}: {each.rows:,} rows from row {each.line or 1}"
        + (f", under {each.title[:60]!r}" if each.title else "")
        for number, each in enumerate(found[:20], 1)
    )
    if isinstance(choice, int) and choice > len(found):
        raise InputError(f"scenarios.table is {choice}, but {table.source} has only {len(found)} ({shown}).")
    if len(found) == 1:
        return
    if choice is None:
        advice: list[dict[str, object]] = [{"table": number + 1} for number in range(len(found))]
        if all(each.names == found[0].names for each in found):  # a header repeated on every page
            are_pages = not any(each.title or each.first[0] == found[0].first[0] for each in found[1:])
            advice.insert(0 if are_pages else 3, {"table": "all"})
        raise InputError(f"{table.source} holds {len(found)} tables ({shown}). Choose with scenarios.table.", *advice)
    table.contents.append(f"Tables: {shown}")
    table.notes.append(f"Joined {len(found)} tables." if choice == "all" else f"Read table {choice} of {len(found)}.")
