"""Rules about the order of the rows in time, which matters most when returns are computed from prices."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.dates import is_in_date_order
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.profile.labels import find_label_columns
from srm_lightning.scenarios.reading.rules.values import read_sample
from srm_lightning.scenarios.reading.steps.dating import RowDates

# In T-5, which means five days before today, the dash is a minus sign.
_NUMBER_IN_LABEL = re.compile(r"(?:(?<=\b[TtD])-)?\d{1,18}")
_ORDER_REMEDY = (
    "The order of the prices must be known: write dates as 2024-01-31, or set scenarios.order to oldest_first or "
    "newest_first."
)


def check_price_order(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Check that prices can be put in order of time.

    The rule asks if a date is unreadable or repeated, if the order depends on whether the day or the month comes first,
    or if the dates are out of order while the prices seem to be in order. Prices with no dates are taken to run from
    oldest to newest, unless their labels suggest otherwise.
    """
    if settings.values != "prices" or settings.order is not None:
        return
    column, readings = RowDates.from_table(table, settings)
    if column is None or not (readings or words.DATE.fullmatch(column.name)):
        yield from _check_undated_prices(table, find_label_columns(table, settings))
        return
    doubt = _check_date_cells(table, column, readings)
    if doubt is None:
        doubt = _check_unordered_dates(table, column, readings[0], settings)
    if doubt is not None:
        yield doubt


def detect_swapped_day_and_month(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Warn if the dates are out of order only because some have their day and month swapped.

    This rule is for values other than prices. Their rows don't depend on the dates, but a history made from them would
    be in the wrong order.
    """
    column, readings = RowDates.from_table(table, settings)
    if settings.values == "prices" or not column or len(readings) != 1:
        return
    dates = readings[0]
    if not is_in_date_order(dates) and _repair_swapped_dates(dates) is not None:
        yield Doubt(
            table.source_name,
            f"the dates under {column.name!r} would be in order if day and month were swapped where the day is 12 or "
            "less",
            "A spreadsheet may have swapped them. If so, correct them.",
            is_strong=False,
        )


def _check_date_cells(table: Table, column: Column, readings: list[pd.DatetimeIndex]) -> Doubt | None:
    """Return a doubt about the first date that is unreadable, repeated or ambiguous, or None if there is none.

    Args:
        table: The table of prices.
        column: Its date column.
        readings: The ways to read that column as dates. There are two if either the day or the month could be first.
    """

    def doubt_cell(row: int, problem: str, remedy: str, choices: Sequence[Mapping[str, Any]] = ()) -> Doubt:
        return Doubt(
            table.source_name,
            f"{table.locate_cell(row, column)}: {column.format_cell(row)!r} {problem}",
            remedy,
            choices,
        )

    if not readings or readings[0].hasnans:
        row = int(readings[0].isna().argmax()) if readings else 0
        choices = _list_order_choices(is_ascending=_is_counting_up([column]))
        return doubt_cell(row, "can't be read as a date", _ORDER_REMEDY, choices)
    is_repeated = readings[0].duplicated()
    if is_repeated.any():
        return doubt_cell(int(is_repeated.argmax()), "appears twice", "Keep one row for each date.")
    if len(readings) > 1:
        order = readings[0].argsort()
        is_different = order != readings[1].argsort()
        if is_different.any():
            choices = [{"day_first": True}, {"day_first": False}]
            if is_in_date_order(readings[1]):
                choices.reverse()
            problem = "could have the day or the month first, and the order of the prices depends on it"
            row = int(order[is_different.argmax()])
            return doubt_cell(row, problem, "Set scenarios.day_first to true or false.", choices)
    return None


def _check_unordered_dates(
    table: Table, column: Column, dates: pd.DatetimeIndex, settings: TableSettings
) -> Doubt | None:
    """Return a doubt if the dates are out of order and seem to be wrong, or None if sorting by them is safe."""
    if is_in_date_order(dates):
        return None
    repaired_dates = _repair_swapped_dates(dates)
    if repaired_dates is None and not _is_smoother_unsorted(table, dates, settings):
        return None
    likely_dates = dates if repaired_dates is None else repaired_dates
    date_ranks = pd.Series(likely_dates.argsort().argsort())
    rank_correlation = date_ranks.corr(pd.Series(range(len(dates))))
    return Doubt(
        table.source_name,
        f"the dates under {column.name!r} are out of order, but the prices seem to be in order as they stand, so "
        "day and month may be swapped in some rows",
        f"Correct the dates. {_ORDER_REMEDY}",
        _list_order_choices(is_ascending=rank_correlation > 0),
    )


def _repair_swapped_dates(dates: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Swap day and month wherever that is possible, and return the dates if they are then in order, or else None."""
    if dates.hasnans or len(dates) < 10:
        return None
    can_swap = dates.day <= 12
    parts = {
        "year": dates.year,
        "month": np.where(can_swap, dates.day, dates.month),
        "day": np.where(can_swap, dates.month, dates.day),
    }
    swapped_dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts)))
    return swapped_dates if is_in_date_order(swapped_dates) else None


def _is_smoother_unsorted(table: Table, dates: pd.DatetimeIndex, settings: TableSettings) -> bool:
    """Return whether sorting by date would more than double the squared moves of the log prices.

    Sorting by correct dates should make prices move less from row to row.
    """
    prices = read_sample(table, settings)
    log_prices = np.log(np.where(prices > 0, prices, np.nan))
    date_order = dates[: len(log_prices)].argsort()
    unsorted_variation = np.nansum(np.diff(log_prices, axis=0) ** 2)
    sorted_variation = np.nansum(np.diff(log_prices[date_order], axis=0) ** 2)
    return len(log_prices) >= 20 and bool(sorted_variation > 2 * unsorted_variation)


def _check_undated_prices(table: Table, label_columns: list[Column]) -> Iterator[Finding]:
    """Decide that prices with no dates run from oldest to newest, but ask first if their labels don't count up.

    The labels may be dates of an unknown kind. If the numbers in them mostly fall, the newest price may come first.
    """
    numbered_columns = [column for column in label_columns if (column.is_number | column.matches(r".*\d.*")).all()]
    # Unnamed row numbers say nothing, because they stay with their rows when a program puts the oldest first.
    informative_columns = [column for column in numbered_columns if column.is_named or not column.is_number.all()]
    if informative_columns and len(table) > 1:
        is_ascending = _is_counting_up(informative_columns) or any(
            _is_counting_up([column]) for column in informative_columns
        )
        if not is_ascending:
            heading = informative_columns[0].name
            evidence = f"it has no dates that can be read, and the labels under {heading!r} don't count up"
            yield Doubt(table.source_name, evidence, _ORDER_REMEDY, _list_order_choices(is_ascending=False))
    if any(not (np.diff(column.values) > 0).all() for column in label_columns):
        evidence = "there are no dates, so the prices were taken to run from oldest to newest"
        yield Doubt(table.source_name, evidence, is_strong=False)
    yield Decision("there are no dates, and no label suggests another order", {"order": "oldest_first"})


def _is_counting_up(label_columns: list[Column]) -> bool:
    """Return whether the numbers in the labels rise in most steps, when compared from the left or from the right."""
    rows = zip(*(column.strings for column in label_columns), strict=True)
    row_numbers = [[int(digits) for digits in _NUMBER_IN_LABEL.findall(" ".join(row))] for row in rows]
    step_count = len(row_numbers) - 1
    for direction in (1, -1):
        rise_count = sum(before[::direction] < after[::direction] for before, after in pairwise(row_numbers))
        if 2 * rise_count > step_count:
            return True
    return False


def _list_order_choices(is_ascending: bool) -> list[dict[str, Any]]:
    """Return both settings of `order`, with the likelier one first."""
    orders = ("oldest_first", "newest_first") if is_ascending else ("newest_first", "oldest_first")
    return [{"order": order} for order in orders]
