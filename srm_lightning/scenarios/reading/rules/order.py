"""The order of the rows in time, on which returns from prices depend."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.dates import in_order
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.profile.labels import labels
from srm_lightning.scenarios.reading.rules.values import sample_of
from srm_lightning.scenarios.reading.steps.dating import Dating

# In T-5, five days before today, the dash is a minus sign.
_NUMBER = re.compile(r"(?:(?<=\b[TtD])-)?\d{1,18}")
_REMEDY = "Prices need their order: write dates as 2024-01-31, or set scenarios.order to oldest_first or newest_first."


def order_of_prices(table: Table, settings: TableSettings) -> Iterator[Finding]:
    if settings.values != "prices" or settings.order is not None:
        return
    column, ways = Dating.of_table(table, settings)
    if column is None or not (ways or words.DATE.fullmatch(column.name)):
        yield from _undated(table, labels(table, settings))
        return

    def doubt(row: int, problem: str, remedy: str, choices: Any = ()) -> Doubt:
        return Doubt(table.source, f"{table.place(row, column)}: {column.shown(row)!r} {problem}", remedy, choices)

    if not ways or ways[0].hasnans:
        yield doubt(
            int(ways[0].isna().argmax()) if ways else 0, "can't be read as a date", _REMEDY, _orders(_rises([column]))
        )
    elif (is_repeated := ways[0].duplicated()).any():
        yield doubt(int(is_repeated.argmax()), "is there twice", "Keep one row for each date.")
    elif len(ways) > 1 and (differs := ways[0].argsort() != ways[1].argsort()).any():
        problem = "could have the day or the month first, and the order of the prices depends on it"
        choices = [{"day_first": first} for first in (True, False)][:: -1 if in_order(ways[1]) else 1]
        yield doubt(
            int(ways[0].argsort()[differs.argmax()]), problem, "Set scenarios.day_first to true or false.", choices
        )
    elif not in_order(dates := ways[0]) and (
        (mended := _unswapped(dates)) is not None or _is_smoother_unsorted(table, dates, settings)
    ):
        trend = pd.Series((dates if mended is None else mended).argsort().argsort()).corr(pd.Series(range(len(dates))))
        evidence = (
            f"the dates under {column.name!r} are out of order, but the prices seem to be in order as they stand, so "
            "day and month may be swapped in some rows"
        )
        yield Doubt(table.source, evidence, f"Correct the dates. {_REMEDY}", _orders(trend > 0))


def swapped_days(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Other values keep their rows whatever the dates, but a history would be put in the wrong order."""
    column, ways = Dating.of_table(table, settings)
    if (
        settings.values != "prices"
        and column
        and len(ways) == 1
        and not in_order(ways[0])
        and _unswapped(ways[0]) is not None
    ):
        evidence = (
            f"the dates under {column.name!r} would be in order if day and month were swapped where the day is 12 or "
            "less"
        )
        yield Doubt(
            table.source, evidence, "A spreadsheet may have swapped them. If so, correct them.", is_strong=False
        )


def _unswapped(dates: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """The dates with day and month swapped wherever they can be, if that puts them in order."""
    if dates.hasnans or len(dates) < 10:
        return None
    can_swap = dates.day <= 12
    parts = {
        "year": dates.year,
        "month": np.where(can_swap, dates.day, dates.month),
        "day": np.where(can_swap, dates.month, dates.day),
    }
    swapped = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts)))
    return swapped if in_order(swapped) else None


def _is_smoother_unsorted(table: Table, dates: pd.DatetimeIndex, settings: TableSettings) -> bool:
    """Sorting by right dates makes prices move less from row to row, and not twice as much."""
    prices = sample_of(table, settings)
    logs = np.log(np.where(prices > 0, prices, np.nan))
    as_given, by_date = (np.nansum(np.diff(each, axis=0) ** 2) for each in (logs, logs[dates[: len(logs)].argsort()]))
    return len(logs) >= 20 and bool(by_date > 2 * as_given)


def _undated(table: Table, columns: list[Column]) -> Iterator[Finding]:
    """Labels may be dates of an unknown kind. If their numbers mostly fall, the newest price may come first."""
    numbered = [column for column in columns if (column.is_number | column.matches(r".*\d.*")).all()]
    # Row numbers under no name stay with their rows when a program puts the oldest first.
    telling = [column for column in numbered if column.named or not column.is_number.all()]
    if telling and len(table) > 1 and not any(map(_rises, (telling, *([column] for column in telling)))):
        evidence = f"it has no dates that can be read, and the labels under {telling[0].name!r} don't count up"
        yield Doubt(table.source, evidence, _REMEDY, _orders(rises=False))
    if any(not (np.diff(column.values) > 0).all() for column in columns):
        yield Doubt(
            table.source, "there are no dates, so the prices were taken to run from oldest to newest", is_strong=False
        )
    yield Decision("there are no dates, and nothing speaks against it", {"order": "oldest_first"})


def _rises(columns: list[Column]) -> bool:
    """Whether the labels' numbers rise in most steps, read from the left or from the right."""
    rows = zip(*(column.strings for column in columns), strict=True)
    keys = [[int(digits) for digits in _NUMBER.findall(" ".join(row))] for row in rows]
    return any(
        2 * sum(before[::way] < after[::way] for before, after in pairwise(keys)) > len(keys) - 1 for way in (1, -1)
    )


def _orders(rises: bool) -> list[dict[str, Any]]:
    return [{"order": order} for order in ("oldest_first", "newest_first")[:: 1 if rises else -1]]
