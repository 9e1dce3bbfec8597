"""The rows' dates and labels, and their order in time."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells.column import Column, Rows, as_text
from srm_lightning.scenarios.reading.cells.dates import in_order
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Log

_OFFSET = r"[-+]\d\d:\d\d"


class Dating(NamedTuple):
    """The `column` that labels the rows, and the ways to read it as dates: two if day and month can be swapped."""

    column: Column | None
    ways: list[pd.DatetimeIndex]

    @classmethod
    def of(cls, column: Column | None, day_first: bool | None) -> "Dating":
        """A column counts as dates if at least half of it can be read so."""
        ways = [] if column is None else column.dates(day_first)
        return cls(column, ways if ways and 2 * np.count_nonzero(ways[0].isna()) <= len(ways[0]) else [])

    @classmethod
    def of_table(cls, table: Table, settings: TableSettings) -> "Dating":
        name = settings.date_column
        return cls.of(None if name is None else table.find(name, "scenarios.date_column"), settings.day_first)

    def labels(self) -> Any:
        """A text for each row: its date in ISO form, where that is certain."""
        if self.column is None:
            return None
        if self._has_offsets():  # keep the local day and time
            return np.array([re.sub(rf"([ T]00:00:00)?{_OFFSET}$", "", text) for text in self.column.strings], object)
        if len(self.ways) != 1 or self.ways[0].hasnans:
            return self.column.strings
        dates = self.ways[0]
        if dates.equals(dates.normalize()):
            return dates.to_numpy().astype("datetime64[D]").astype(str).astype(object)
        return np.array([as_text(date) for date in dates.to_pydatetime()], dtype=object)

    def dates(self, rows: Rows, log: Log) -> Any:
        """The dates of these rows, in local time, or None unless each has exactly one."""
        if self.column is None or not self.ways or self.ways[0][rows].hasnans:
            return None
        if len(self.ways) > 1 and not self.ways[0].equals(self.ways[1]):
            log.notes.append(
                f"{self.column.name!r} could have the day or the month first; scenarios.day_first says which."
            )
            return None
        if self._has_offsets() and self.column.matches(r"\d{4}-.*").all():
            local = pd.to_datetime(self.labels()[rows], format="mixed")
            if local.nunique() >= self.ways[0][rows].nunique():
                return local.to_numpy()
            log.notes.append("The clocks go back among these rows, so their times are taken in UTC.")
        return self.ways[0].to_numpy()[rows]

    def _has_offsets(self) -> bool:
        pattern = rf".*:\d\d{_OFFSET}"
        return self.column is not None and bool(
            self.column.head.matches(pattern).all() and self.column.matches(pattern).all()
        )


def oldest_first(table: Table, dating: Dating, given: str | None, log: Log) -> tuple[Rows, Dating]:
    """The order of prices in time, by scenarios.order if that is `given`; and their dates, if those agree."""
    if given is None:
        order = dating.ways[0].argsort() if dating.ways else np.arange(len(table))
        if (np.diff(order) < 0).any():
            log.notes.append("Sorted the prices from oldest to newest.")
        return order, dating
    order = np.arange(len(table))[:: 1 if given == "oldest_first" else -1]
    log.notes.append(f"Took the prices to run {given.replace('_', ' ')}.")
    ways = [way[order].dropna() for way in dating.ways]
    if dating.column is None or not ways or any(way.is_monotonic_increasing for way in ways):
        return order, dating
    if any(map(in_order, ways)):
        raise InputError(f"scenarios.order is {given}, but the dates under {dating.column.name!r} say otherwise.")
    log.warnings.append(f"The dates under {dating.column.name!r} are in another order, so they only label the rows.")
    return order, Dating(dating.column, [])
