"""The rows and the column of a table of positions that only add up others."""

import re
from itertools import groupby

import numpy as np
import pandas as pd

from srm_lightning.errors import listed
from srm_lightning.scenarios.reading.cells.column import Column, Rows
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.reading.steps.log import Log
from srm_lightning.scenarios.table import Array

# A name alone is no proof, since a firm may be called Total. The quantities must add up too.
_TOTAL = re.compile(r"(?i).*\b((sub.?|grand ?)?totals?|(zwischen)?sum(me)?|gesamt\w*)\b\W*(?P<rest>.*)|all( members)?")
_ROUNDING = 1e-3


def total_rows(members: Column, instruments: Column | None, values: Array, source: str, log: Log) -> Mask:
    """Those that are named like a total and are the sum of all other rows, or of the rows just above or below them.

    In a long table a total may have a line for each of the `instruments`.
    """
    names = members.strings
    is_named = np.array([bool(_TOTAL.fullmatch(name)) for name in names])
    is_sum = np.isclose(2 * values, values.sum(0), 1e-9, 0).all(1) & ((values != 0).sum(1) > 1) & ~is_named
    if is_sum.sum() == 1:
        log.warnings.append(f"In {source}, {listed(names[is_sum])} is the sum of the other rows, but was kept.")
    is_total = np.zeros(len(names), bool)
    stretches = np.cumsum(is_named)  # the rows between two totals have the same number
    for _, lines in groupby(np.flatnonzero(is_named), lambda row: (names[row], row - stretches[row])):
        rows = np.array(list(lines))
        above, below = stretches == stretches[rows[0]] - 1, stretches == stretches[rows[-1]]
        candidates = (~is_named, above & ~is_named, below & ~is_named)
        is_total[rows] = any(
            each.any() and _adds_up(names[rows[0]], values, instruments, rows, each) for each in candidates
        )
    if is_total.any():
        log.notes.append(f"Left out {listed(pd.unique(names[is_total]))} of {source}, as the sum of other rows.")
    if (kept := is_named & ~is_total).any():
        log.warnings.append(
            f"In {source}, {listed(pd.unique(names[kept]))} isn't the sum of other rows, so it was taken for a member."
        )
    return is_total


def _adds_up(name: str, values: Array, instruments: Column | None, rows: Rows, parts: Mask) -> bool:
    """One quantity may agree by chance, so that is not enough for a name that goes on, as "Total Energies" does."""
    is_of_all = instruments is not None and all(
        not each or _TOTAL.fullmatch(each) for each in instruments.strings[rows]
    )
    if instruments is None or is_of_all:
        own, others = values[rows].sum(0), values[parts].sum(0)
    else:
        own, others = (np.bincount(instruments.codes[at], values[at, 0], instruments.distinct) for at in (rows, parts))
    goes_on = (match := _TOTAL.fullmatch(name)) is not None and bool(match["rest"])
    return bool(np.allclose(own, others, _ROUNDING)) and (is_of_all or not goes_on or np.count_nonzero(own) != 1)


def without_total_column(positions: pd.DataFrame, source: str, log: Log) -> pd.DataFrame:
    for name in filter(_TOTAL.fullmatch, positions.columns):
        others = positions.drop(columns=name)
        if len(others.columns) and np.allclose(positions[name], others.sum(axis=1), _ROUNDING):
            log.notes.append(f"Left out {name!r} of {source}, as the sum of the other columns.")
            return others
    return positions
