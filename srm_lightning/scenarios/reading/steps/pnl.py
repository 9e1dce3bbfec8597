"""Turn a table's numbers into scenarios.

This step deals with gaps and scenario weights, converts prices to returns, and adds up events by period.

A table in memory and a block of a stream follow the same rules for gaps and weights: `check_values` and `check_weights`
refuse what is not allowed, and `clean_block` deals with the rest. They are separate because prices are checked as they
are written, but cleaned only once they have become returns.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Indices
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import ReadingLog
from srm_lightning.scenarios.reading.steps.amounts import check_numeric_cells
from srm_lightning.scenarios.table import Array, check_size, count_draws

# An internal value of `scenarios.missing`, which replaces "error" for a caller that deals with the gaps itself.
KEEP_GAPS = "keep"
# With this many draws per row, the standard errors are half of what equal weights would give, which earns a warning.
_DRAWS_PER_ROW_FOR_WARNING = 4
# Whole numbers from here on may be months such as 202401, so their range does not count the periods.
_MAX_PERIOD_NUMBER = 180_000


def check_values(
    table: Table, columns: Sequence[Column], values: Array, settings: TableSettings, *, allow_empty_columns: bool
) -> list[int]:
    """Refuse infinite values and any gaps that the settings don't allow, and count the other gaps.

    Args:
        table: The table or block, which messages name.
        columns: The N columns to check.
        values: Their numbers, with shape (M, N) and NaN for a gap.
        settings: They say whether gaps are allowed.
        allow_empty_columns: Whether a column may consist only of gaps. It may if these rows are only part of a table.

    Returns:
        The number of gaps in each column.

    Raises:
        InputError: For the first column that has a fault.
    """
    # Most tables have no gap and no infinite value, which one pass shows without allocating an array.
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()):
            return [0] * len(columns)

    gap_counts: list[int] = np.isnan(values).sum(0).tolist()
    has_infinite_value = np.asarray(np.isinf(values).any(0))
    for index, column in enumerate(columns):
        if has_infinite_value[index]:
            row = int(np.isinf(values[:, index]).argmax())
            raise table.make_cell_error(
                row, column, f"the value read from {column.format_cell(row)!r} is not a finite number."
            )
        if gap_counts[index] == len(values) and not allow_empty_columns:
            raise _make_empty_column_error(table, column, settings)
        if gap_counts[index] and settings.missing == "error":
            row = int(np.isnan(values[:, index]).argmax())
            cell_text = f" ({column.format_cell(row)!r})" if column.format_cell(row) else ""
            problem = f"the value is missing{cell_text}. Fill it in, or set scenarios.missing to drop or zero."
            raise table.make_cell_error(row, column, problem, *suggest_gap_settings(settings))
    return gap_counts


def check_weights(
    table: Table, column: Column, weights: Array, settings: TableSettings, *, allow_empty_columns: bool
) -> None:
    """Check a column of weights, with shape (M,), as `check_values` does, and also refuse a negative weight."""
    if settings.missing == KEEP_GAPS:
        # The caller can deal with a gap in the values, but not with one in the weights.
        settings = settings.model_copy(update={"missing": "error"})
    check_values(table, [column], weights[:, None], settings, allow_empty_columns=allow_empty_columns)
    is_negative = weights < 0
    if is_negative.any():
        row = int(is_negative.argmax())
        raise table.make_cell_error(
            row, column, f"the weight {column.format_cell(row)} is negative. Is scenarios.weight_column right?"
        )


def clean_block(
    values: Array,
    weights: Array | None,
    names: Sequence[str],
    missing: str,
    log: ReadingLog,
    *,
    may_have_gaps: bool = True,
) -> Mask:
    """Deal with the gaps in a table or a block, and find which of its rows are scenarios.

    Under `missing: drop`, a row with a gap is left out. Under `missing: zero`, a gap counts as zero. A row whose weight
    is zero or missing is always left out.

    Args:
        values: The checked values, with shape (M, N) and NaN for a gap. The gaps are set to zero in place, unless
            `missing` is `KEEP_GAPS`.
        weights: The checked weights, with shape (M,) and NaN for a gap, or None if the rows have equal weights.
        names: The names of the N columns.
        missing: The setting `scenarios.missing`.
        log: Receives notes on what was left out or set to zero.
        may_have_gaps: False if `values` is known to have no gap, which saves a pass over it.

    Returns:
        Which rows are scenarios, with shape (M,).
    """
    is_scenario = np.ones(len(values), dtype=bool)
    lacks_weight = np.zeros(len(values), dtype=bool) if weights is None else np.isnan(weights)
    if missing != KEEP_GAPS and (may_have_gaps or lacks_weight.any()):
        is_gap = np.isnan(values)
        places = [names[index] for index in np.flatnonzero(is_gap.any(0)).tolist()]
        if lacks_weight.any():
            places.append("the weights")
        if places:
            values[is_gap] = 0
            if missing == "drop":
                is_scenario = ~(is_gap.any(1) | lacks_weight)
                action = f"Dropped {np.count_nonzero(~is_scenario):,} rows for"
            else:
                action = f"Took 0 for {np.count_nonzero(is_gap) + np.count_nonzero(lacks_weight):,}"
            log.notes.append(f"{action} missing values in {format_names(places)}.")

    if weights is not None:
        has_weight = weights > 0
        weightless_count = np.count_nonzero(is_scenario & ~has_weight)
        if weightless_count:
            log.notes.append(f"Left out {weightless_count:,} rows of weight 0.")
        is_scenario &= has_weight
    return is_scenario


def read_weights(table: Table, column: Column, rows: Indices, settings: TableSettings) -> Array:
    """Read and check the weights of a table in memory, and return those of these rows, with NaN for a gap."""
    decimal_mark = settings.decimal or "."
    check_numeric_cells(table, column, decimal_mark)
    weights = column.parse_numbers(decimal_mark)
    is_gap = np.isnan(weights)
    if not is_gap.all():
        # A row that is not used needs no weight. The row of the oldest price is such a row.
        is_used = np.isin(np.arange(len(table)), rows)
        weights = np.where(is_gap & ~is_used, 0, weights)
    check_weights(table, column, weights, settings, allow_empty_columns=bool(table.origin.total_row_count))
    return weights[rows]


def note_whole_number_weights(weights: Array, log: ReadingLog) -> None:
    """Tell the user if the scenarios' weights count as repeated draws, which makes the standard errors smaller."""
    draw_count = float(count_draws(weights).sum())
    if draw_count > len(weights):
        messages = log.warnings if draw_count >= _DRAWS_PER_ROW_FOR_WARNING * len(weights) else log.notes
        messages.append(describe_whole_number_weights(draw_count, len(weights)))


def describe_whole_number_weights(draw_count: float, row_count: int) -> str:
    """Return the message that whole-number weights make `row_count` rows count as `draw_count` independent draws."""
    return (
        f"The weights are whole numbers, so the standard errors count {draw_count:,.0f} independent draws in these "
        f"{row_count:,} rows. If the weights are only relative, scale them to sum to 1."
    )


def suggest_gap_settings(settings: TableSettings, codes: Sequence[str] = ()) -> list[dict[str, Any]]:
    """Return the settings that would let a table with gaps be read, as the advice of an `InputError`.

    Args:
        settings: The current settings.
        codes: Cells to add to `scenarios.gap_codes`. They then become gaps, so the advice also says what to do with
            gaps, unless the settings already do.
    """
    code_settings: dict[str, Any] = {}
    if codes:
        code_settings["gap_codes"] = [*settings.gap_codes, *codes]
    if settings.missing == "error":
        return [code_settings | {"missing": "drop"}, code_settings | {"missing": "zero"}]
    return [code_settings]


def _make_empty_column_error(table: Table, column: Column, settings: TableSettings) -> InputError:
    """Return the error for a column without any number. It advises excluding the column, unless that holds weights."""
    cause = (
        f"{table.source_name}: column {column.name!r} holds no numbers. If it has formulas, recalculate and save "
        "the workbook; if it is not an institution, leave it out with scenarios.exclude."
    )
    if column in table.find_all([settings.weight_column]):
        return InputError(cause)
    return InputError(cause, {"exclude": [*settings.exclude, column.name]})


def compute_returns(
    table: Table, column: Column, prices: Array, order: Indices, missing: str, log: ReadingLog
) -> Array:
    """Compute one institution's simple returns from its prices.

    A price that falls to zero and stays there is a default. A zero with a positive price after it is a missing quote.

    Args:
        table: The table, which messages name.
        column: The institution's column.
        prices: Its prices in the table's order, with shape (M,) and NaN for a gap.
        order: The rows from the oldest to the newest.
        missing: The setting `scenarios.missing`.
        log: Receives a warning about a default.

    Returns:
        The returns from the oldest to the newest, with shape (M - 1,). A return that a gap leaves unknown is NaN.

    Raises:
        InputError: If a price is negative, or if a zero stands for a missing quote under `missing: error`.
    """
    is_negative = prices < 0
    if is_negative.any():
        row = int(is_negative.argmax())
        raise table.make_cell_error(
            row, column, f"the price {column.format_cell(row)} is negative. Is scenarios.values right?"
        )

    prices = prices[order]
    has_later_price = np.cumsum((prices > 0)[::-1])[::-1] > 0
    is_missing_quote = (prices == 0) & has_later_price
    if is_missing_quote.any() and missing == "error":
        row = int(order[is_missing_quote.argmax()])
        problem = "the price is 0, but later ones aren't. If 0 means no quote, set scenarios.missing to drop or zero."
        raise table.make_cell_error(row, column, problem, {"missing": "drop"}, {"missing": "zero"})
    prices = np.where(is_missing_quote, np.nan, prices)

    is_in_default = prices == 0
    if is_in_default.any():
        line = table.lines[order[is_in_default.argmax()]]
        log.warnings.append(
            f"The price of {column.name!r} falls to 0 in row {line}: that is a return of -100%, and its later returns "
            "are 0."
        )

    # Under `missing: zero` the last quote is carried forward, so the move across a gap arrives with the next quote.
    last_quotes = pd.Series(prices).ffill().to_numpy() if missing == "zero" else prices
    previous = last_quotes[:-1]
    returns: Array = np.divide(prices[1:], previous, out=np.ones_like(previous), where=previous != 0) - 1
    if missing == KEEP_GAPS:
        returns[np.isnan(prices[1:])] = np.nan
    return returns


def sum_by_period(
    table: Table, column: Column, period_count: int, pnl: Array, rows: Indices, log: ReadingLog
) -> tuple[Array, Column]:
    """Add up the events of each period. A period with no event has a P&L of zero.

    Args:
        table: The table of events.
        column: Its column that gives the period of each event.
        period_count: The number of periods that the table covers.
        pnl: The P&L of M events, with shape (M, N).
        rows: The table's row for each of those events, with shape (M,).
        log: Receives a note.

    Returns:
        The P&L of each period, with shape (period_count, N), and the periods' labels.

    Raises:
        InputError: If an event has no period, or the table covers more than `period_count` periods.
    """
    check_size(period_count, pnl.shape[1], what="scenarios.periods: the table")
    if column.is_missing.any():
        raise table.make_cell_error(int(column.is_missing.argmax()), column, "the period is missing.")
    codes, period_labels = _number_periods(table, column, period_count)
    period_labels += [f"quiet {number + 1}" for number in range(period_count - len(period_labels))]

    totals = np.zeros((period_count, pnl.shape[1]))
    np.add.at(totals, codes[rows], pnl)
    empty_count = period_count - len(np.unique(codes[rows]))
    log.notes.append(f"Added up {len(rows):,} rows by {column.name!r}; {empty_count:,} periods with no row count as 0.")
    return totals, Column.from_cells(period_labels, column.name)


def _number_periods(table: Table, column: Column, period_count: int) -> tuple[Indices, list[str]]:
    """Return the number of each row's period, counting from 0, and the labels of the periods that can be named."""
    values = column.values
    has_whole_numbers = bool((values % 1 == 0).all())
    if has_whole_numbers and np.ptp(values) < period_count:
        start = 1 if values.min() >= 1 and values.max() <= period_count else int(values.min())
        codes = (values - start).astype(np.intp)
        # Unless the periods start at 1, those outside the rows' range could be earlier or later, so they get no number.
        numbered_count = period_count if start == 1 else codes.max() + 1
        return codes, [str(start + code) for code in range(numbered_count)]

    period_labels = pd.unique(column.strings).tolist()
    is_numbered = has_whole_numbers and words.PERIOD.fullmatch(column.name) and values.max() < _MAX_PERIOD_NUMBER
    if len(period_labels) > period_count or is_numbered:
        covered_count = int(np.ptp(values)) + 1 if is_numbered else len(period_labels)
        raise InputError(
            f"scenarios.periods is {period_count:,}, but {column.name!r} in {table.source_name} covers "
            f"{covered_count:,}."
        )
    return column.codes, period_labels
