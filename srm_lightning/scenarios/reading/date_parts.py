"""A date spread over columns: a year, with a month or a quarter, and perhaps a day and a time."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import listed
from srm_lightning.scenarios.reading.cells import Column, RawTable, among
from srm_lightning.scenarios.reading.numbers import rough_values
from srm_lightning.scenarios.table import Array

PART = "part of the date"
_PARTS = {
    "year": (r"year|yr|yyyy|y|jahr|ann[eé]e|a[nñ]o", 1, 10**7),
    "month": (r"month|mon|mo|mth|mm|m|monat|mois|mes", 1, 12),
    "quarter": (r"quarter|qtr|q|quartal", 1, 4),
    "week": (r"week|wk", 1, 53),
    "day": (r"day|dd|dy|d|tag|jour|d[ií]a", 1, 31),
    "hour": (r"hour|hr|hh", 0, 24),
    "minute": (r"minute|min", 0, 59),
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def join_date_parts(table: RawTable, settings: TableSettings) -> None:
    """Mark the parts as labels, and put the date that they make before the other columns."""
    taken = [*settings.exclude, *settings.include, settings.weight_column]
    free = [column for column in table.columns if not among(column.name, taken)]
    parts = _by_name(free) or _by_values(free[:3])
    if not parts:
        return
    used = [column for column, _ in parts.values()]
    table.columns = [replace(column, label=PART) if column in used else column for column in table.columns]
    values = {part: cells for part, (_, cells) in parts.items()}
    if not _within(values["year"], 1800, 2200):  # simulated years
        return
    month = values.get("month", 3 * values.get("quarter", np.ones(len(table.lines))) - 2)
    dates = pd.to_datetime(
        pd.DataFrame({"year": values["year"], "month": month, "day": values.get("day", 1)}), errors="coerce"
    )
    if dates.hasnans:
        row = int(dates.isna().to_numpy().argmax())
        raise table.fault(row, parts.get("day", parts["year"])[0], "that month has no such day.")
    weeks = values["week"] - 1 if "week" in values and len(values) == 2 else 0
    dates += pd.to_timedelta(10_080 * weeks + 60 * values.get("hour", 0) + values.get("minute", 0), unit="min")
    text = pa.array(dates.dt.strftime("%Y-%m-%d %H:%M" if "hour" in values else "%Y-%m-%d").tolist(), pa.string())
    name = "-".join(column.name for column in used)
    table.columns.insert(0, Column(name, np.full(len(dates), np.nan), text, False, is_index=True, label="dates"))
    table.notes.append(f"Made the dates from {listed(column.name for column in used)}.")


def _within(values: Array, low: int, high: int) -> bool:
    return bool(((values >= low) & (values <= high) & (values == values.round())).all())


def _values(column: Column, part: str) -> Array:
    if part == "month" and column.matches(rf"({'|'.join(_MONTHS)})[a-z]*\.?").all():
        return np.array([_MONTHS.index(text[:3].lower()) + 1.0 for text in column.strings()])
    if part == "quarter" and column.matches(r"q[1-4]").all():
        return np.array([float(text[1]) for text in column.strings()])
    return rough_values(column)


def _by_name(columns: list[Column]) -> dict[str, tuple[Column, Array]]:
    parts: dict[str, tuple[Column, Array]] = {}
    for part, (pattern, low, high) in _PARTS.items():
        for column in columns:
            if re.fullmatch(pattern, column.name, re.IGNORECASE) and _within(cells := _values(column, part), low, high):
                parts.setdefault(part, (column, cells))
    if "year" not in parts or not {"month", "quarter", "week"} & set(parts):
        return {}
    # A single letter may as well be a ticker, so its years must be those of the calendar.
    return parts if len(parts["year"][0].name) > 1 or _within(parts["year"][1], 1800, 2200) else {}


def _by_values(columns: list[Column]) -> dict[str, tuple[Column, Array]]:
    """Under any names: years, months and perhaps days, in the order of the calendar or its reverse."""
    if len(columns) < 3 or len(columns[0].numbers) < 6 or not _within(rough_values(columns[0].head()), 1800, 2200):
        return {}
    parts: dict[str, tuple[Column, Array]] = {}
    stamp = np.zeros(len(columns[0].numbers))
    for part, column in zip(("year", "month", "day"), columns, strict=True):
        if not _within(cells := _values(column, part), *_PARTS[part][1:]):
            break
        parts[part], stamp = (column, cells), 100 * stamp + cells
        steps = np.diff(stamp)
        if len(parts) > 1 and ((steps > 0).all() or (steps < 0).all()):
            return parts if (np.diff(parts["year"][1]) == 0).mean() >= 0.5 else {}
    return {}
