"""Event tables: any number of rows for a period, and none for a quiet one."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import Column, RawTable
from srm_lightning.scenarios.reading.date_parts import PART
from srm_lightning.scenarios.reading.dates import written_dates
from srm_lightning.scenarios.reading.numbers import MISSING, rough_values
from srm_lightning.scenarios.table import Array, check_size

PERIOD_NAME = re.compile(
    r"(?i)(\w+[ _.]|sim\w*|event|loss)?(year|yr|jahr|ann[eé]e|a[nñ]o|period|season)[ _.]?(id|no\.?|num(ber)?)?"
)
_TRIAL_NAME = re.compile(r"(?i)(trial|sim|simulation|sample|iteration)[ _.]?(id|no\.?|number)?")


def may_count_periods(column: Column) -> bool:
    return bool(PERIOD_NAME.fullmatch(column.name) or _TRIAL_NAME.fullmatch(column.name))


def refuse_uncounted(table: RawTable, labels: list[Column], pnl: Array, settings: TableSettings) -> None:
    """Refuse years that repeat or are skipped, since the rows are then not equally likely scenarios."""
    if settings.layout == "wide" or settings.values not in ("pnl", "losses"):
        return
    of_events = any(re.search(r"(?i)event|peril|storm", column.name) for column in labels)
    one_sided = not ((pnl < 0).any() and (pnl > 0).any())
    for column in filter(may_count_periods, labels):
        values = rough_values(column)
        if len(values) < 3 or not (values % 1 == 0).all() or np.ptp(values) == 0:
            continue
        distinct = np.unique(values)
        low, high, steps = int(distinct[0]), int(distinct[-1]), np.diff(distinct)
        repeated, skipped = len(distinct) < len(values), len(set(steps)) > 1
        calendar = low >= 1800 and high <= 2200
        dated = column.label == PART or any(written_dates(each.head()).all() for each in labels)
        if low > 180_000 or not (repeated or (skipped and settings.weight_column is None)):
            continue
        if _TRIAL_NAME.fullmatch(column.name) and not (repeated and (skipped or of_events)):  # a subset, or paths
            continue
        if not of_events and ((dated and (calendar or not skipped)) or not (one_sided or (skipped and not calendar))):
            continue
        how = " and ".join(["repeats"] * repeated + ["skips values"] * skipped)
        complete = not skipped and settings.weight_column is None
        advice: list[dict[str, object]] = [{"period_column": column.name, "periods": len(distinct)}, {"layout": "wide"}]
        raise InputError(
            f"{table.source}: column {column.name!r} {how} between {low} and {high}, as in a table of events. The "
            f"file doesn't say how many periods it covers, counting the quiet ones. Set scenarios.period_column to "
            f"{column.name!r} and scenarios.periods to that number. If each row is instead one scenario, set "
            "scenarios.layout to wide.",
            *(advice if complete else []),
        )


def add_up_periods(
    table: RawTable, pnl: Array, rows: NDArray[np.intp], settings: TableSettings
) -> tuple[Array, np.ndarray]:
    """The P&L of every period, and the periods' labels. `rows` are those of the table that `pnl` has."""
    assert settings.period_column is not None and settings.periods is not None
    column, count = table.find(settings.period_column, "scenarios.period_column"), settings.periods
    check_size(count, pnl.shape[1], what="scenarios.periods: the table")
    if (blank := column.matches(MISSING)).any():
        raise table.fault(int(blank.argmax()), column, "the period is missing.")
    values = rough_values(column)
    if (values % 1 == 0).all() and np.ptp(values) < count:
        start = 1 if values.min() >= 1 and values.max() <= count else int(values.min())
        codes, labels = (values - start).astype(np.intp), np.arange(start, start + count).astype(str).astype(object)
        if start != 1:  # the periods beyond those that the rows span may have come before them or after
            spanned = int(codes.max()) + 1
            labels[spanned:] = [f"quiet {n + 1}" for n in range(count - spanned)]
    else:
        codes, labels = pd.factorize(column.strings())
        numbered = (values % 1 == 0).all() and PERIOD_NAME.fullmatch(column.name) and values.max() < 180_000
        if len(labels) > count or numbered:
            covered = int(np.ptp(values)) + 1 if numbered else len(labels)
            raise InputError(
                f"scenarios.periods is {count:,}, but {column.name!r} in {table.source} covers {covered:,}."
            )
        labels = np.array([*labels, *(f"quiet {n + 1}" for n in range(count - len(labels)))], dtype=object)
    totals = np.zeros((count, pnl.shape[1]))
    np.add.at(totals, codes[rows], pnl)
    quiet = count - len(np.unique(codes[rows]))
    table.notes.append(f"Added up {len(rows):,} rows by {column.name!r}; {quiet:,} periods with no row count as 0.")
    return totals, labels
