"""From prices, in any order of dates, to returns."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import Column, RawTable
from srm_lightning.scenarios.reading.gaps import KEEP
from srm_lightning.scenarios.reading.numbers import holds_number, rough_values
from srm_lightning.scenarios.table import Array


def oldest_first(
    table: RawTable, column: Column | None, dates: list[pd.DatetimeIndex], labels: list[Column], given: str | None
) -> NDArray[np.intp]:
    """The order of the rows in time. `dates` are the possible readings of `column`; `given` is scenarios.order."""
    rows = np.arange(len(table.lines))
    if given is not None:
        rows = rows if given == "oldest_first" else rows[::-1]
        if column and dates and not any((np.diff(each[rows].dropna()) >= np.timedelta64(0)).all() for each in dates):
            raise InputError(f"scenarios.order is {given}, but the dates under {column.name!r} say otherwise.")
        table.notes.append(f"Took the prices to run {given.replace('_', ' ')}.")
        return rows
    if column is None:
        _check_undated(table, labels)
        return rows
    if not dates or dates[0].hasnans:
        row = int(dates[0].isna().argmax()) if dates else 0
        raise table.fault(
            row,
            column,
            f"{column.shown(row)!r} can't be read as a date, and prices need their order. Write dates as "
            "2024-01-31, or set scenarios.order to oldest_first or newest_first.",
            *_orders([column]),
        )
    if (repeated := dates[0].duplicated()).any():
        row = int(repeated.argmax())
        raise table.fault(row, column, f"the date {column.shown(row)!r} is there twice. Keep one row.")
    order, *others = (reading.argsort() for reading in dates)
    if others and (differs := order != others[0]).any():
        row = int(order[differs.argmax()])
        raise table.fault(
            row,
            column,
            f"{column.shown(row)!r} could have the day or the month first, and the order of the prices "
            "depends on it. Set scenarios.day_first to true or false.",
            *({"day_first": first} for first in (True, False)),
        )
    if (np.diff(order) < 0).any():
        table.notes.append("Sorted the prices from oldest to newest.")
    return order


def _trend(labels: list[Column]) -> float:
    """The share of steps in which the labels' numbers rise, read from the left or from the right."""
    rows = zip(*(label.strings() for label in labels), strict=True)
    keys = [[int(digits) for digits in re.findall(r"\d{1,18}", " ".join(row))] for row in rows]
    rising = ([before[::way] < after[::way] for before, after in pairwise(keys)] for way in (1, -1))
    return max(sum(steps) / max(len(steps), 1) for steps in rising)


def _orders(labels: list[Column]) -> list[dict[str, object]]:
    return [{"order": order} for order in ("oldest_first", "newest_first")[:: 1 if _trend(labels) > 0.5 else -1]]


def _check_undated(table: RawTable, labels: list[Column]) -> None:
    """Labels may be dates of an unknown kind. If their numbers mostly fall, the newest price may come first."""
    numbered = [label for label in labels if (label.matches(r".*\d.*") | ~np.isnan(label.numbers)).all()]
    # Row numbers under no name stay with their rows when a program puts the oldest first.
    telling = [label for label in numbered if label.named or not holds_number(label).all()]
    if telling and len(table.lines) > 1 and all(_trend(each) <= 0.5 for each in (telling, *([c] for c in telling))):
        raise InputError(
            f"{table.source} has no dates that can be read, and the labels under {telling[0].name!r} don't count "
            "up. Prices need their order: set scenarios.order to oldest_first or newest_first.",
            *_orders(telling),
        )
    in_doubt = any(not (np.diff(rough_values(label)) > 0).all() for label in labels)
    (table.warnings if in_doubt else table.notes).append(
        "There are no dates, so the prices were taken to run from oldest to newest."
    )


def to_returns(table: RawTable, column: Column, prices: Array, order: NDArray[np.intp], missing: str) -> Array:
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
        table.warnings.append(
            f"The price of {column.name!r} falls to 0 in row {table.lines[order[(prices == 0).argmax()]]}: "
            "that is a return of -100%, and its later returns are 0."
        )
    # Under `zero` the last quote stands, so the move across a gap arrives with the next one.
    before = (pd.Series(prices).ffill().to_numpy() if missing == "zero" else prices)[:-1]
    returns: Array = np.divide(prices[1:], before, out=np.ones_like(before), where=before != 0) - 1
    if missing == KEEP:
        returns[np.isnan(prices[1:])] = np.nan
    return returns
