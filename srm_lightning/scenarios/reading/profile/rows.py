"""Several tables in one sheet, one under another, each with its own header.

Rows that only add up others. A name alone is no proof, since a firm may be called Total: the amounts must agree.
"""

import re
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np

from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Rows, tidy
from srm_lightning.scenarios.reading.cells.numbers import MISSING, Mask
from srm_lightning.scenarios.reading.cells.table import Sheet
from srm_lightning.scenarios.table import Array

# With fewer rows of numbers than this, a block is a title, such as "Version, 2", unless it has a header as wide.
_LEAST_ROWS = 5
NO_WORD = rf"{MISSING}|[-+]?inf|\W*\d[\d.,]* *\pL{{1,3}}( \pL+)?"


@dataclass
class Block:
    """A table among a sheet's rows.

    Attributes:
        top: The rows above its numbers, in the order in which to read them.
        body: Its other rows.
        header: The row with its names, if it has one.
        size: How many rows of numbers it has.
    """

    top: list[int] = field(default_factory=list)
    body: list[int] = field(default_factory=list)
    header: int | None = None
    title: str = ""
    size: int = 0

    def names(self, sheet: Sheet) -> list[str]:
        return [] if self.header is None else sheet.texts(self.header)


def blocks_of(sheet: Sheet) -> list[Block]:
    is_words = _is_words(sheet)
    edges = [0, *(np.flatnonzero(np.diff(is_words)) + 1).tolist(), len(sheet)]
    blocks = [Block()]
    for start, end in pairwise(edges):
        last, rows = blocks[-1], list(range(start, end))
        new = _started_by(sheet, rows, last) if is_words[start] and end < len(sheet) else None
        if new is None:
            last.body += rows
            last.size += 0 if is_words[start] else len(rows)
        elif _is_table(sheet, last, new):
            blocks.append(new)
        else:
            new.top = [*last.top, *last.body, *new.top]
            blocks[-1] = new
    return blocks


def described(sheet: Sheet, blocks: list[Block]) -> str:
    return "; ".join(
        f"{number}: {block.size:,} rows from row {sheet.lines[(block.top or block.body)[-1 if block.top else 0]]}"
        + (f", under {block.title[:60]!r}" if block.title else "")
        for number, block in enumerate(blocks[:20], 1)
    )


def _started_by(sheet: Sheet, rows: list[int], last: Block) -> Block | None:
    """The block that these rows of words start, if they do."""
    headers = [row for row in rows if sum(map(bool, sheet.texts(row))) > 1]
    titles = [sheet.texts(row)[0] for row in rows if sheet.extents[row] == 1]
    title = titles[-1] if titles else ""
    if headers or not last.size:
        return Block(rows, header=headers[-1] if headers else None, title=title)
    # A title starts a table under the same header if it follows an empty row, after dated or numbered ones.
    follows_a_gap = sheet.lines[rows[0]] > sheet.lines[rows[0] - 1] + 1
    if last.header is not None and last.size >= _LEAST_ROWS and follows_a_gap and _is_keyed(sheet, rows[0] - 1):
        return Block([*rows, last.header], header=last.header, title=title)
    return None


def _is_table(sheet: Sheet, last: Block, new: Block) -> bool:
    """Whether the block before a new header is a table, and not a title or a list of keys and values."""
    if not last.size:
        return False
    before, after = last.names(sheet), new.names(sheet)
    if not before and sheet.extents[last.body[0]] == 2 < len(after) and not _is_keyed(sheet, last.body[0]):
        return False
    return last.size >= _LEAST_ROWS or (len(before) >= len(after) and (len(before) > 2 or before[1:] == after[1:]))


def _is_keyed(sheet: Sheet, row: int) -> bool:
    """Whether a row's first cell is a date or a number."""
    cells = sheet.row(row)
    return bool(cells.is_date[0] or cells.is_number[0])


def _is_words(sheet: Sheet) -> Mask:
    """Which rows are a title or a header. Most rows are told from their last cell, which is quick."""
    is_words = np.zeros(len(sheet), bool)
    last = sheet.column(sheet.extents - 1)
    rows = np.flatnonzero(~last.is_number & ~last.is_missing & ~last.matches(r"[\W\d_]*|.*\d[.,]\d.*"))
    some = sheet.take(rows)
    numbers, amounts, others = some.count(lambda c: c.is_number, lambda c: c.is_amount, lambda c: ~c.matches(NO_WORD))
    first = some.column(0)
    has_words = (some.extents == 1) | (others > ~first.matches(NO_WORD))
    is_words[rows] = (numbers == 0) & ((amounts < 2) | (others > 1)) & ~first.is_date & has_words
    if sheet.origin.separator == " ":  # a sentence may hold a number
        odd = np.flatnonzero((sheet.extents > 2) & (sheet.extents != np.bincount(sheet.extents).argmax()))
        is_words[odd] |= sheet.take(odd).is_prose()
    for row in [-1, *np.flatnonzero(is_words).tolist()]:  # so may a row of codes beside the names
        row += 1
        while row < len(sheet) and not is_words[row] and words.CODE_ROW.fullmatch(tidy(sheet.row(row).shown(0))):
            is_words[row] = True
            row += 1
    return is_words


TOTAL = re.compile(r"(?i).*\b((sub.?|grand ?)?totals?|(zwischen)?sum(me)?|gesamt\w*)\b\W*(?P<rest>.*)|all( members)?")
ROUNDING = 1e-3


def total_rows(labels: Column, values: Array, instruments: Column | None = None) -> Mask:
    """Those that are named like a total and are the sum of all other rows, or of the rows just above or below them.

    In a long table of positions, a total may have a line for each of the `instruments`.
    """
    is_named, is_total = labels.matches(TOTAL.pattern), np.zeros(len(labels), bool)
    stretches = np.cumsum(is_named)  # the rows between two totals have the same number
    named_rows: list[int] = np.flatnonzero(is_named).tolist()
    for (name, _), lines in groupby(named_rows, lambda row: (labels.shown(row), row - stretches[row])):
        rows = np.array(list(lines))
        above, below = stretches == stretches[rows[0]] - 1, stretches == stretches[rows[-1]]
        candidates = (~is_named, above & ~is_named, below & ~is_named)
        is_total[rows] = any(each.any() and _adds_up(name, values, instruments, rows, each) for each in candidates)
    return is_total


def _adds_up(name: str, values: Array, instruments: Column | None, rows: Rows, parts: Mask) -> bool:
    """One amount may agree by chance, so that is not enough for a name that goes on, as "Total Energies" does."""
    is_of_all = instruments is not None and all(not each or TOTAL.fullmatch(each) for each in instruments.strings[rows])
    if instruments is None or is_of_all:
        own, others = values[rows].sum(0), values[parts].sum(0)
    else:
        own, others = (np.bincount(instruments.codes[at], values[at, 0], instruments.distinct) for at in (rows, parts))
    goes_on = (match := TOTAL.fullmatch(name)) is not None and bool(match["rest"])
    return bool(np.allclose(own, others, ROUNDING)) and (is_of_all or not goes_on or np.count_nonzero(own) != 1)
