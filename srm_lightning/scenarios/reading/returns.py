"""Returns in any of their forms, as simple fractions."""

import re

import numpy as np
import pandas as pd

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import Column, RawTable
from srm_lightning.scenarios.table import Array

# For rows up to this many days apart, a median move above this can hardly be a fraction.
_TYPICAL = ((4, 0.08), (7, 0.12), (35, 0.2), (np.inf, 0.6))
_LEAST_ROWS = 5
_SAYS_LOG = re.compile(r"(?i)(\b|_)(log(arithmic)?|ln)[ _.-]?ret|continuously compounded")
_SAYS_PERCENT = re.compile(r"(?i)[(\[] ?% ?[)\]]|\bin %|(\b|_)(per ?cent|pct)\b(?!_| change)|(^|\|)%($|\|)")
Doubt = tuple[str, ...]  # what is odd, and then the forms that would explain it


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
    form, bare = settings.values, {}
    for at, column in enumerate(columns):
        cells, signed = values[:, at], column.matches(r".*(%|\d ?(bps?|pct|per ?cent))\)?")
        if form == "percent_returns":
            cells /= np.where(column.matches(r".*%\)?"), 1, 100)
        if settings.check_values and len(known := cells[~np.isnan(cells)]):
            _refuse(table, form, _form_doubt(column, known, form))
            if not signed.any():
                bare[column] = known
    if bare and form in ("returns", "log_returns"):
        _refuse(table, form, _title_doubt(table, bare, form))
        if dates or not trusted:
            _refuse(table, form, _size_doubt(bare, _days_apart(dates), form))
    if form == "gross_returns":
        values -= 1
    elif form == "log_returns":
        with np.errstate(over="ignore"):
            np.expm1(values, out=values)


def _refuse(table: RawTable, form: str, doubt: Doubt) -> None:
    if doubt:
        raise InputError(
            f"{table.source}: scenarios.values is {form}, but {doubt[0]}. Set it to what the cells hold, or set "
            "scenarios.check_values to false if it is right.",
            *({"values": other} for other in doubt[1:] if other != form),
            {"check_values": False},
        )


def _days_apart(dates: list[pd.DatetimeIndex]) -> float:
    """The usual step, under the reading of the dates that makes it longest."""
    steps = [np.diff(each.dropna().unique().sort_values()) / np.timedelta64(1, "D") for each in dates]
    return max((float(np.median(each)) for each in steps if len(each)), default=np.inf)


def _typical(cells: Array) -> float:
    return float(np.median(np.abs(cells[cells != 0]))) if cells.any() else 0


def _form_doubt(column: Column, cells: Array, form: str) -> Doubt:
    name, enough, middle = repr(column.name), len(cells) >= _LEAST_ROWS, float(np.median(cells))
    if form == "gross_returns":
        if cells.min() < 0 or (enough and not 0.5 < middle < 2 and middle != 0):
            return f"the values of {name} aren't around 1", "returns", "percent_returns", "prices"
    elif enough and cells.min() >= 0 and 0.7 < middle < 1.4 and (np.abs(cells - 1) < 0.5).mean() > 0.8:
        return f"the values of {name} lie around 1, as gross returns do", "gross_returns", "prices", "percent_returns"
    elif form == "percent_returns" and cells.min() < -1 and _typical(cells) > 0.15:
        return f"{name} has a return under -100%", "pnl"
    return ()


def _title_doubt(table: RawTable, columns: dict[Column, Array], form: str) -> Doubt:
    """What the text above the numbers says they are."""
    for column, cells in columns.items():
        titles = "|".join((*table.titles, column.name, *column.heads))
        if form == "returns" and _SAYS_LOG.search(titles):
            return f"the text above {column.name!r} speaks of log returns", "log_returns"
        # A spreadsheet shows a fraction in per cent, so there the values must be large as well.
        if _SAYS_PERCENT.search(titles) and _typical(cells) > (0.01 if table.delimiter else 0.05):
            return f"the text above {column.name!r} speaks of per cent", "percent_returns"
    return ()


def _size_doubt(columns: dict[Column, Array], days: float, form: str) -> Doubt:
    """One wild column may be a penny stock. Half of them, or one that no holding could have, is another form."""
    limit = next(size for most, size in _TYPICAL if days <= most)
    sizes = {column: _typical(cells) for column, cells in columns.items()}
    large = [column for column, size in sizes.items() if size > limit and len(columns[column]) >= _LEAST_ROWS]
    impossible = [column for column in large if columns[column].min() >= 0 and sizes[column] > 2]
    if form == "returns":
        impossible += [column for column, size in sizes.items() if size > 0.15 and columns[column].min() < -1]
    pooled = np.concatenate([columns[column] for column in large] or [np.zeros(1)])
    bounded = len(pooled) >= 60 and -1 <= pooled.min() < -0.5 and pooled.max() > 3  # as options' returns are
    if not impossible and (2 * len(large) < len(columns) or bounded):
        return ()
    column = (impossible or large)[0]
    forms = ("prices", "percent_returns") if columns[column].min() >= 0 else ("percent_returns", "pnl")
    return f"{column.name!r} typically moves by {sizes[column]:.3g}, which as a fraction is {sizes[column]:.0%}", *forms
