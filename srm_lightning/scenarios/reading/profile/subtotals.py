"""Rows that only add up others. A name alone is no proof, since a firm may be called Total: the amounts must agree."""

import re
from itertools import groupby

import numpy as np

from srm_lightning.scenarios.reading.cells.column import Column, Rows
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.table import Array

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
