"""From prices, in any order of dates, to returns."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from srm_lightning.scenarios.reading.cells import Column, RawTable
from srm_lightning.scenarios.reading.gaps import KEEP
from srm_lightning.scenarios.table import Array


def oldest_first(
    table: RawTable, column: Column | None, dates: list[pd.DatetimeIndex], labels: list[Column]
) -> NDArray[np.intp]:
    """The order of the rows in time. `dates` are the possible readings of `column`."""
    if column is None:
        in_doubt = any(not (np.diff(label.numbers) > 0).all() for label in labels)  # they may be dates unknown here
        (table.warnings if in_doubt else table.notes).append(
            "There are no dates, so the prices were taken to run from oldest to newest."
        )
        return np.arange(len(table.lines))
    if not dates or dates[0].hasnans:
        row = int(dates[0].isna().argmax()) if dates else 0
        raise table.fault(
            row,
            column,
            f"{column.shown(row)!r} can't be read as a date, and prices need their order. Write dates as "
            "2024-01-31, or list the oldest first and leave the column out with scenarios.exclude.",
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
