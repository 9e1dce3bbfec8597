"""From the table's numbers to P&L: returns from prices, gaps, weights, and events added up by period."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Rows
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Log
from srm_lightning.scenarios.reading.steps.amounts import refuse_other_text
from srm_lightning.scenarios.table import Array, check_size, count_draws

KEEP = "keep"  # in place of `missing: error`, for a caller that deals with the gaps itself


def advice_on_gaps(settings: TableSettings, codes: Sequence[str] = ()) -> list[dict[str, Any]]:
    """Naming the codes leaves blanks, so the same advice says what to do with those."""
    named: dict[str, Any] = {"gap_codes": [*settings.gap_codes, *codes]} if codes else {}
    return [named | {"missing": way} for way in ("drop", "zero")] if settings.missing == "error" else [named]


def refuse_gaps(table: Table, column: Column, is_blank: Mask, settings: TableSettings) -> None:
    """A column with no number at all, and under `missing: error` any gap."""
    if is_blank.all() and not table.origin.whole_rows:
        raise InputError(
            f"{table.source}: column {column.name!r} holds no numbers. If it has formulas, recalculate and save "
            "the workbook; if it is no institution, leave it out with scenarios.exclude.",
            *(
                []
                if column in table.named([settings.weight_column])
                else [{"exclude": [*settings.exclude, column.name]}]
            ),
        )
    if is_blank.any() and settings.missing == "error":
        row = int(is_blank.argmax())
        shown = f" ({column.shown(row)!r})" if column.shown(row) else ""
        problem = f"the value is missing{shown}. Fill it in, or set scenarios.missing to drop or zero."
        raise table.fault(row, column, problem, *advice_on_gaps(settings))


def weights_of(table: Table, column: Column, rows: Rows, settings: TableSettings) -> Array:
    """Those of these `rows`, with NaN for a gap."""
    refuse_other_text(table, column, settings.decimal or ".")
    weights, is_used = column.read(settings.decimal or "."), np.isin(np.arange(len(table)), rows)
    strict = settings.model_copy(update={"missing": "error"}) if settings.missing == KEEP else settings
    refuse_gaps(table, column, np.isnan(weights) & (is_used | np.isnan(weights).all()), strict)
    if (weights < 0).any():
        row = int((weights < 0).argmax())
        raise table.fault(row, column, f"the weight {column.shown(row)} is negative. Is scenarios.weight_column right?")
    return weights[rows]


def to_returns(table: Table, column: Column, prices: Array, order: Rows, missing: str, log: Log) -> Array:
    """Simple returns, one fewer than the prices. They are NaN where a blank leaves them unknown."""
    if (negative := prices < 0).any():
        row = int(negative.argmax())
        raise table.fault(row, column, f"the price {column.shown(row)} is negative. Is scenarios.values right?")
    prices = prices[order]
    # A zero with a price after it is no default: it stands for a quote that is missing.
    gaps = (prices == 0) & (np.cumsum((prices > 0)[::-1])[::-1] > 0)
    if gaps.any() and missing == "error":
        raise table.fault(
            int(order[gaps.argmax()]),
            column,
            "the price is 0, but later ones aren't. If 0 means no quote, set scenarios.missing to drop or zero.",
            *({"missing": way} for way in ("drop", "zero")),
        )
    prices = np.where(gaps, np.nan, prices)
    if (prices == 0).any():
        log.warnings.append(
            f"The price of {column.name!r} falls to 0 in row {table.lines[order[(prices == 0).argmax()]]}: "
            "that is a return of -100%, and its later returns are 0."
        )
    # Under `zero` the last quote stands, so the move across a gap arrives with the next one.
    before = (pd.Series(prices).ffill().to_numpy() if missing == "zero" else prices)[:-1]
    returns: Array = np.divide(prices[1:], before, out=np.ones_like(before), where=before != 0) - 1
    if missing == KEEP:
        returns[np.isnan(prices[1:])] = np.nan
    return returns


def kept_rows(values: Array, weights: Array | None, names: Sequence[str], missing: str, log: Log) -> Mask:
    """Which rows are scenarios. The blanks in `values` are set to zero, unless they are to be kept."""
    is_blank = np.isnan(values)
    lacks_weight = np.zeros(len(values), bool) if weights is None else np.isnan(weights)
    kept = ~(is_blank.any(1) | lacks_weight) if missing == "drop" else np.ones(len(values), dtype=bool)
    if missing != KEEP and (is_blank.any() or lacks_weight.any()):
        where = [*compress(names, is_blank.sum(0)), *(["the weights"] if lacks_weight.any() else [])]
        count = is_blank.sum() + lacks_weight.sum()
        done = f"Dropped {(~kept).sum():,} rows for" if missing == "drop" else f"Took 0 for {count:,}"
        log.notes.append(f"{done} missing values in {format_names(where)}.")
        values[is_blank] = 0
    if weights is None:
        return kept
    if unlikely := int((kept & ~(weights > 0)).sum()):
        log.notes.append(f"Left out {unlikely:,} rows of weight 0.")
    kept &= weights > 0
    if (draws := float(count_draws(weights[kept]).sum())) > kept.sum():  # a warning if that halves the standard errors
        (log.warnings if draws >= 4 * kept.sum() else log.notes).append(
            f"The weights are whole numbers, so the standard errors count {draws:,.0f} independent draws in these "
            f"{kept.sum():,} rows. If the weights are only relative, scale them to sum to 1."
        )
    return kept


def by_period(table: Table, column: Column, count: int, pnl: Array, rows: Rows, log: Log) -> tuple[Array, Column]:
    """The P&L of each of `count` periods, and their labels. `rows` are those of the table that `pnl` has."""
    check_size(count, pnl.shape[1], what="scenarios.periods: the table")
    if column.is_missing.any():
        raise table.fault(int(column.is_missing.argmax()), column, "the period is missing.")
    values = column.values
    are_whole = bool((values % 1 == 0).all())
    if are_whole and np.ptp(values) < count:
        start = 1 if values.min() >= 1 and values.max() <= count else int(values.min())
        codes = (values - start).astype(np.intp)
        # Unless they start at 1, the periods beyond those that the rows span may have come before them or after.
        labels = [str(start + code) for code in range(count if start == 1 else codes.max() + 1)]
    else:
        codes, labels = column.codes, pd.unique(column.strings).tolist()
        are_numbered = are_whole and words.PERIOD.fullmatch(column.name) and values.max() < 180_000
        if len(labels) > count or are_numbered:
            covered = int(np.ptp(values)) + 1 if are_numbered else len(labels)
            raise InputError(
                f"scenarios.periods is {count:,}, but {column.name!r} in {table.source} covers {covered:,}."
            )
    labels += [f"quiet {number + 1}" for number in range(count - len(labels))]
    totals = np.zeros((count, pnl.shape[1]))
    np.add.at(totals, codes[rows], pnl)
    quiet = count - len(np.unique(codes[rows]))
    log.notes.append(f"Added up {len(rows):,} rows by {column.name!r}; {quiet:,} periods with no row count as 0.")
    return totals, Column.of(labels, column.name)
