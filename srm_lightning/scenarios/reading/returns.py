"""Returns in any of their forms, as simple fractions."""

import re

import numpy as np
import pandas as pd

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import Column, RawTable
from srm_lightning.scenarios.table import Array

# For rows up to this many days apart, a median move above this can hardly be a fraction.
_TYPICAL = ((7, 0.12), (35, 0.2), (np.inf, 0.6))
_LEAST_ROWS = 5


def as_fractions(
    table: RawTable,
    columns: list[Column],
    values: Array,
    dates: list[pd.DatetimeIndex],
    settings: TableSettings,
    trusted: bool,
) -> None:
    """Turn `values` into simple returns, in place, after checking that they are of the form that the settings say.

    The size of `trusted` returns isn't judged unless dates say how long a row is.
    """
    steps = np.diff(dates[0].dropna().unique().sort_values()) / np.timedelta64(1, "D") if len(dates) == 1 else []
    days = float(np.median(steps)) if len(steps) else None if trusted else np.inf
    for at, column in enumerate(columns):
        cells, signed = values[:, at], column.matches(r".*%\)?")
        if settings.values == "percent_returns":
            cells /= np.where(signed, 1, 100)
        known = cells[~np.isnan(cells)]
        if (
            settings.check_values
            and len(known)
            and (doubt := _doubt(column, known, bool(signed.any()), days, settings.values))
        ):
            raise InputError(
                f"{table.source}: scenarios.values is {settings.values}, but {doubt[0]}. Set it to what the cells "
                "hold, or set scenarios.check_values to false if it is right.",
                *({"values": form} for form in doubt[1:] if form != settings.values),
                {"check_values": False},
            )
        if settings.values == "gross_returns":
            cells -= 1
        elif settings.values == "log_returns":
            with np.errstate(over="ignore"):
                np.expm1(cells, out=cells)


def _doubt(column: Column, cells: Array, signed: bool, days: float | None, form: str) -> tuple[str, ...]:
    """What is odd about a column, and then the forms that would explain it."""
    name, enough = repr(column.name), len(cells) >= _LEAST_ROWS
    middle, typical = float(np.median(cells)), float(np.median(np.abs(cells[cells != 0]))) if cells.any() else 0
    if form == "gross_returns":
        if cells.min() < 0 or (enough and not 0.5 < middle < 2 and middle != 0):
            return f"the values of {name} aren't around 1", "returns", "percent_returns", "prices"
        return ()
    if enough and cells.min() >= 0 and 0.7 < middle < 1.4 and (np.abs(cells - 1) < 0.5).mean() > 0.8:
        return f"the values of {name} lie around 1, as gross returns do", "gross_returns", "prices", "percent_returns"
    if form == "percent_returns":
        return (f"{name} has a return under -100%", "pnl") if cells.min() < -1 and typical > 0.15 else ()
    titles = " ".join((column.name, *column.heads))
    if form == "returns" and re.search(r"(?i)(\b|_)(log|ln)[ _.-]?ret", titles):
        return f"{name} is called a log return", "log_returns"
    if signed or days is None:
        return ()
    too_large = enough and typical > next(size for most, size in _TYPICAL if days <= most)
    if too_large or (form == "returns" and cells.min() < -1 and typical > 0.15) or "%" in column.heads:
        forms = ("prices", "percent_returns") if cells.min() >= 0 else ("percent_returns", "pnl")
        return f"{name} typically moves by {typical:.3g}, which as a fraction is {typical:.0%}", *forms
    return ()
