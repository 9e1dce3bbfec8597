"""Detection of structure among the rows: several tables in one sheet, and rows that are totals of other rows."""

import re
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np

from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Indices, normalise_name
from srm_lightning.scenarios.reading.cells.numbers import MISSING, Mask
from srm_lightning.scenarios.reading.cells.table import Sheet
from srm_lightning.scenarios.table import Array

# A block with fewer rows of numbers than this is taken for a title, such as "Version, 2", unless it has a header that
# is as wide as the next one.
_MIN_TABLE_ROWS = 5
# A message describes at most this many blocks.
_MAX_BLOCKS_SHOWN = 20

# A cell that has letters but is not a word: "N/A", "-inf", or an amount with a short unit, such as "5.9 mln EUR".
_NOT_A_WORD = rf"{MISSING}|[-+]?inf|\W*\d[\d.,]* *\pL{{1,3}}( \pL+)?"
# A cell that cannot end a header, because it has no letters ("12:30") or holds a decimal number ("1.5 mln").
_NOT_A_HEADING = r"[\W\d_]*|.*\d[.,]\d.*"

# The label of a row that may be a total: "Total", "EU subtotal", "Summe", "All members". The group `rest` is any text
# after the word, such as "Energies" in "Total Energies".
TOTAL_LABEL = re.compile(
    r"(?i).*\b((sub.?|grand ?)?totals?|(zwischen)?sum(me)?|gesamt\w*)\b\W*(?P<rest>.*)|all( members)?"
)
# The relative difference that rounding may cause between a total and the sum of its rows.
TOTAL_TOLERANCE = 1e-3


@dataclass
class SheetBlock:
    """The rows of one table in a sheet that may hold several tables, one below another.

    All rows are given as positions in the sheet.

    Attributes:
        top: The titles and header rows above the numbers, in the order in which to read them.
        body: The remaining rows.
        header: The row with the column names, if there is one.
        title: The last title above the numbers, or "" if there is none.
        data_row_count: The number of rows in the body that hold data rather than words.
    """

    top: list[int] = field(default_factory=list)
    body: list[int] = field(default_factory=list)
    header: int | None = None
    title: str = ""
    data_row_count: int = 0

    def names(self, sheet: Sheet) -> list[str]:
        """Return the column names in the block's header, or an empty list if it has no header."""
        return [] if self.header is None else sheet.texts(self.header)


def find_sheet_blocks(sheet: Sheet) -> list[SheetBlock]:
    """Divide a sheet into its tables, each of which starts with a header or a title. There is always at least one."""
    is_text_row = _find_text_rows(sheet)
    # The sheet alternates between runs of text rows and runs of data rows.
    run_boundaries = [0, *(np.flatnonzero(np.diff(is_text_row)) + 1).tolist(), len(sheet)]
    blocks = [SheetBlock()]
    for start, end in pairwise(run_boundaries):
        current = blocks[-1]
        rows = list(range(start, end))
        # Text at the end of the sheet is a footer, and starts no block.
        may_start_block = is_text_row[start] and end < len(sheet)
        new_block = _start_block(sheet, rows, current) if may_start_block else None
        if new_block is None:
            current.body += rows
            if not is_text_row[start]:
                current.data_row_count += len(rows)
        elif _is_table(sheet, current, new_block):
            blocks.append(new_block)
        else:
            # The rows so far were only a preamble to the new block.
            new_block.top = [*current.top, *current.body, *new_block.top]
            blocks[-1] = new_block
    return blocks


def describe_sheet_blocks(sheet: Sheet, blocks: list[SheetBlock]) -> str:
    """List a sheet's tables for a message, as in "1: 250 rows from row 2, under 'Equities'; 2: 250 rows from ..."."""
    descriptions = []
    for number, block in enumerate(blocks[:_MAX_BLOCKS_SHOWN], 1):
        first_row = block.top[-1] if block.top else block.body[0]
        description = f"{number}: {block.data_row_count:,} rows from row {sheet.lines[first_row]}"
        if block.title:
            description += f", under {block.title[:60]!r}"
        descriptions.append(description)
    return "; ".join(descriptions)


def find_total_rows(labels: Column, values: Array, instruments: Column | None = None) -> Mask:
    """Find the rows that are totals of other rows.

    A label alone proves nothing, because a firm may be called Total. The row must also equal the sum of all the
    ordinary rows, or of those between it and the previous total, or of those between it and the next.

    Args:
        labels: The label of each row.
        values: The amounts, with shape (rows, columns).
        instruments: The instrument of each row, in a long table of positions. A total may then take several
            consecutive rows, one for each instrument.

    Returns:
        A mask of the totals, with shape (rows,).
    """
    has_total_label = labels.matches(TOTAL_LABEL.pattern)
    is_ordinary = ~has_total_label
    is_total = np.zeros(len(labels), bool)
    # Every row with a total's label starts a new section.
    sections = np.cumsum(has_total_label)
    labelled_rows: list[int] = np.flatnonzero(has_total_label).tolist()
    # `row - sections[row]` is constant over consecutive labelled rows, so each group is a run with the same label.
    for (label, _), group in groupby(labelled_rows, lambda row: (labels.format_cell(row), row - sections[row])):
        rows = np.array(list(group))
        is_above = sections == sections[rows[0]] - 1
        is_below = sections == sections[rows[-1]]
        candidates = (is_ordinary, is_above & is_ordinary, is_below & is_ordinary)
        is_total[rows] = any(
            is_summand.any() and _is_sum(label, values, instruments, rows, is_summand) for is_summand in candidates
        )
    return is_total


def _is_sum(label: str, values: Array, instruments: Column | None, rows: Indices, is_summand: Mask) -> bool:
    """Return whether some rows that are labelled as a total really are the sum of other rows.

    A single matching amount is not enough if the label could be a name, such as "Total Energies".

    Args:
        label: The label of the candidate rows, such as "Total".
        values: The table's amounts, with shape (rows, columns).
        instruments: The instrument of each row of a long table, or None. Each instrument then needs its own sum.
        rows: The indices of the candidate rows.
        is_summand: A mask of the rows that they should be the sum of.
    """
    # In a long table, a total over all instruments has an empty instrument, or one that is itself called a total.
    spans_instruments = instruments is not None and all(
        not instrument or TOTAL_LABEL.fullmatch(instrument) for instrument in instruments.strings[rows]
    )
    if instruments is None or spans_instruments:
        totals = values[rows].sum(0)
        sums = values[is_summand].sum(0)
    else:
        totals = np.bincount(instruments.codes[rows], values[rows, 0], instruments.distinct_count)
        sums = np.bincount(instruments.codes[is_summand], values[is_summand, 0], instruments.distinct_count)
    if not np.allclose(totals, sums, rtol=TOTAL_TOLERANCE):
        return False

    # A single amount may agree by chance, so it is not enough if the label could be a name, such as "Total Energies".
    match = TOTAL_LABEL.fullmatch(label)
    could_be_name = match is not None and bool(match["rest"])
    return spans_instruments or not could_be_name or np.count_nonzero(totals) != 1


def _start_block(sheet: Sheet, text_rows: list[int], previous: SheetBlock) -> SheetBlock | None:
    """Return the block that a run of text rows starts, or None if the rows are remarks within the previous block."""
    header_rows = [row for row in text_rows if sum(map(bool, sheet.texts(row))) > 1]
    titles = [sheet.texts(row)[0] for row in text_rows if sheet.extents[row] == 1]
    title = titles[-1] if titles else ""
    if header_rows:
        return SheetBlock(text_rows, header=header_rows[-1], title=title)
    if not previous.data_row_count:
        return SheetBlock(text_rows, title=title)

    # A title without a header starts a table with the previous header, but only if an empty row separates it from a
    # table whose rows are dated or numbered.
    first_row = text_rows[0]
    follows_empty_row = sheet.lines[first_row] > sheet.lines[first_row - 1] + 1
    if (
        previous.header is not None
        and previous.data_row_count >= _MIN_TABLE_ROWS
        and follows_empty_row
        and _is_dated_or_numbered(sheet, first_row - 1)
    ):
        return SheetBlock([*text_rows, previous.header], header=previous.header, title=title)
    return None


def _is_table(sheet: Sheet, block: SheetBlock, next_block: SheetBlock) -> bool:
    """Return whether a block is a table in its own right, rather than a preamble to the next block."""
    if not block.data_row_count:
        return False
    names = block.names(sheet)
    next_names = next_block.names(sheet)
    # Rows such as "Confidence, 0.99" above a wider table are a list of keys and values.
    first_row = block.body[0]
    is_pair_above_wider_table = not names and sheet.extents[first_row] == 2 and len(next_names) > 2
    if is_pair_above_wider_table and not _is_dated_or_numbered(sheet, first_row):
        return False
    if block.data_row_count >= _MIN_TABLE_ROWS:
        return True
    return len(names) >= len(next_names) and (len(names) > 2 or names[1:] == next_names[1:])


def _is_dated_or_numbered(sheet: Sheet, row: int) -> bool:
    """Return whether the first cell of a row is a date or a number."""
    cells = sheet.row(row)
    return bool(cells.is_date[0] or cells.is_number[0])


def _find_text_rows(sheet: Sheet) -> Mask:
    """Return a mask of the rows that are titles, headers or remarks rather than data."""
    is_text_row = np.zeros(len(sheet), bool)
    # The last cell alone rules out most rows, which is much faster than examining every cell.
    last_cells = sheet.column(sheet.extents - 1)
    rows = np.flatnonzero(~last_cells.is_number & ~last_cells.is_missing & ~last_cells.matches(_NOT_A_HEADING))
    is_text_row[rows] = _has_only_words(sheet.take(rows))

    # In a file that is separated by spaces, a sentence may contain a number. It seldom has the usual number of cells.
    if sheet.origin.separator == " ":
        usual_extent = np.bincount(sheet.extents).argmax()
        rows = np.flatnonzero((sheet.extents > 2) & (sheet.extents != usual_extent))
        is_text_row[rows] |= sheet.take(rows).is_prose()

    # A row of codes, such as "PERMNO, 10107, 14593", may hold numbers too. It belongs to the header if it is at the top
    # of the sheet or directly below a text row.
    for text_row in [-1, *np.flatnonzero(is_text_row).tolist()]:
        row = text_row + 1
        while (
            row < len(sheet)
            and not is_text_row[row]
            and words.CODE_ROW.fullmatch(normalise_name(sheet.row(row).format_cell(0)))
        ):
            is_text_row[row] = True
            row += 1
    return is_text_row


def _has_only_words(sheet: Sheet) -> Mask:
    """Return a mask of the rows that have no numbers, do not start with a date, and have words beyond a label."""
    number_counts, amount_counts, word_counts = sheet.count_cells(
        lambda cells: cells.is_number, lambda cells: cells.is_amount, lambda cells: ~cells.matches(_NOT_A_WORD)
    )
    first_cells = sheet.column(0)
    # A word in the first cell is not enough, because "AIG, N/A, N/A" is a row of data.
    starts_with_word = ~first_cells.matches(_NOT_A_WORD)
    has_words = (sheet.extents == 1) | (word_counts > starts_with_word)
    # "AIG, 5 mln, 7 mln" has no plain numbers, but is also a row of data.
    has_amounts_with_units = (amount_counts >= 2) & (word_counts <= 1)
    is_text_row: Mask = (number_counts == 0) & ~has_amounts_with_units & ~first_cells.is_date & has_words
    return is_text_row
