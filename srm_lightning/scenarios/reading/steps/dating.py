"""Find the dates and labels of a table's rows, and their order in time."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells.column import Column, Indices, cell_to_text
from srm_lightning.scenarios.reading.cells.dates import is_in_date_order
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import ReadingLog

_UTC_OFFSET = r"[-+]\d\d:\d\d"


class RowDates(NamedTuple):
    """The column that labels a table's rows, and the dates that it may stand for.

    Attributes:
        column: The column, or None if the rows have no labels.
        interpretations: The ways to read the column as dates, best first, with NaT where a cell is not a date. There
            are two if the day and the month can be swapped, and none if the labels are not dates.
    """

    column: Column | None
    interpretations: list[pd.DatetimeIndex]

    @classmethod
    def from_column(cls, column: Column | None, day_first: bool | None) -> "RowDates":
        """Read a column of labels, which count as dates if at least half of them can be read as dates."""
        if column is None:
            return cls(None, [])
        candidates = column.parse_dates(day_first)
        if candidates and 2 * np.count_nonzero(candidates[0].isna()) <= len(candidates[0]):
            return cls(column, candidates)
        return cls(column, [])

    @classmethod
    def from_table(cls, table: Table, settings: TableSettings) -> "RowDates":
        """Read the column that `settings.date_column` names, if it names one."""
        column = None
        if settings.date_column is not None:
            column = table.find(settings.date_column, "scenarios.date_column")
        return cls.from_column(column, settings.day_first)

    def format_labels(self) -> Any:
        """Return an array with a label for each row, or None if there is no column of labels.

        A label is the row's date in ISO form if the dates are certain, and otherwise the text of its cell.
        """
        if self.column is None:
            return None
        if self._has_utc_offsets():
            # Remove only the offset and a time of midnight, so that the label keeps the local day and time.
            suffix = rf"([ T]00:00:00)?{_UTC_OFFSET}$"
            return np.array([re.sub(suffix, "", text) for text in self.column.strings], object)
        if len(self.interpretations) != 1 or self.interpretations[0].hasnans:
            return self.column.strings
        dates = self.interpretations[0]
        if dates.equals(dates.normalize()):
            return dates.to_numpy().astype("datetime64[D]").astype(str).astype(object)
        return np.array([cell_to_text(date) for date in dates.to_pydatetime()], dtype=object)

    def select_dates(self, rows: Indices, log: ReadingLog) -> Any:
        """Return the dates of these rows in local time, or None if any of them is missing or ambiguous."""
        if self.column is None or not self.interpretations or self.interpretations[0][rows].hasnans:
            return None
        dates = self.interpretations[0]
        if len(self.interpretations) > 1 and not dates.equals(self.interpretations[1]):
            log.notes.append(
                f"{self.column.name!r} could have the day or the month first; scenarios.day_first says which."
            )
            return None
        if self._has_utc_offsets() and self.column.matches(r"\d{4}-.*").all():
            local_times = pd.to_datetime(self.format_labels()[rows], format="mixed")
            if local_times.nunique() >= dates[rows].nunique():
                return local_times.to_numpy()
            log.notes.append("The clocks go back among these rows, so their times are taken in UTC.")
        return dates.to_numpy()[rows]

    def _has_utc_offsets(self) -> bool:
        """Return whether every label ends with a time and an offset from UTC, as "16:00+01:00" does."""
        if self.column is None:
            return False
        pattern = rf".*:\d\d{_UTC_OFFSET}"
        # The first cells usually settle the question, which saves a pass over the whole column.
        return bool(self.column.head.matches(pattern).all() and self.column.matches(pattern).all())


def order_oldest_first(
    table: Table, row_dates: RowDates, stated_order: str | None, log: ReadingLog
) -> tuple[Indices, RowDates]:
    """Find the order in time of a table of prices.

    Args:
        table: The table of prices.
        row_dates: The dates of its rows.
        stated_order: The setting `scenarios.order`. If it is None, the dates give the order.
        log: Receives the notes and warnings.

    Returns:
        The rows from the oldest to the newest, and their dates. Dates that do not follow the stated order are kept only
        as labels.

    Raises:
        InputError: If the dates are in a clear order that contradicts the stated one.
    """
    if stated_order is None:
        order = row_dates.interpretations[0].argsort() if row_dates.interpretations else np.arange(len(table))
        if (np.diff(order) < 0).any():
            log.notes.append("Sorted the prices from oldest to newest.")
        return order, row_dates

    order = np.arange(len(table))
    if stated_order != "oldest_first":
        order = order[::-1]
    log.notes.append(f"Took the prices to run {stated_order.replace('_', ' ')}.")

    candidates = [dates[order].dropna() for dates in row_dates.interpretations]
    if row_dates.column is None or not candidates or any(dates.is_monotonic_increasing for dates in candidates):
        return order, row_dates
    name = row_dates.column.name
    if any(is_in_date_order(dates) for dates in candidates):
        raise InputError(f"scenarios.order is {stated_order}, but the dates under {name!r} say otherwise.")
    log.warnings.append(f"The dates under {name!r} are in another order, so they only label the rows.")
    return order, RowDates(row_dates.column, [])
