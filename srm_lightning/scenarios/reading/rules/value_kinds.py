"""Rules that check whether the numbers are the kind of values that `scenarios.values` says they are.

They look for returns of another kind, for prices that were given as P&L, and for totals. None of them decides anything.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import format_names
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Doubt, Finding
from srm_lightning.scenarios.reading.rules.values import get_institution_columns, read_sample
from srm_lightning.scenarios.reading.steps.dating import RowDates
from srm_lightning.scenarios.table import Array, is_total_of_others

# For rows up to so many days apart, the median moves above which a fraction is unusual, and hardly possible.
_MOVE_LIMITS = ((4, 0.08, 0.12), (7, 0.12, 0.25), (35, 0.2, 0.45), (np.inf, 0.6, 0.6))
_LOG_TITLE = re.compile(r"(?i)(\b|_)(log(arithmic)?|ln)[ _.-]?ret|continuously compounded")
# "Returns (%)", "in per cent" and "ret_pct", but not "the 99 per cent VaR".
_PERCENT_TITLE = re.compile(
    r"(?i)[(\[] ?% ?[)\]]|\bin %|(?<!\d)(?<!\d[ -])(\b|_)(per ?cent|pct)\b(?!_| change| (c?var|conf))|(^|\|)%($|\|)"
)
_CELL_WITH_SCALE = r".*(%|\d ?(bps?|pct|per ?cent))\)?"


class Mismatch(NamedTuple):
    """A sign that returns are not of the declared kind.

    Attributes:
        evidence: What was seen, as a clause.
        likely_kinds: The settings of `values` that would explain it, with the likeliest first.
        is_strong: Whether there is enough evidence to stop and ask.
    """

    evidence: str
    likely_kinds: Sequence[str]
    is_strong: bool = True


def check_kind_of_returns(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Check that returns are of the declared kind: simple, logarithmic, gross or in per cent.

    The evidence is the level of each column, the text above the numbers, and the size of a typical move given the time
    between rows. The rule asks or warns about the strongest mismatch. It also warns of simple returns under -100%.
    """
    kind = settings.values
    if not kind.endswith("returns"):
        return
    samples: dict[Column, Array] = {}
    for column, returns in zip(get_institution_columns(table, settings), read_sample(table, settings).T, strict=True):
        if not np.isnan(returns).all():
            samples[column] = returns[~np.isnan(returns)]

    mismatches = _find_mismatches(table, samples, settings)
    if mismatches:
        strongest = max(mismatches, key=lambda mismatch: mismatch.is_strong)
        choices: list[dict[str, Any]] = [{"values": other} for other in strongest.likely_kinds if other != kind]
        yield Doubt(
            table.source_name,
            f"the values are said to be {kind.replace('_', ' ')}, but {strongest.evidence}",
            "Set scenarios.values to what the cells hold. If it is already right, set scenarios.check_values to false.",
            [*choices, {"check_values": False}],
            is_strong=strongest.is_strong,
            is_answered=not settings.check_values,
        )
    if kind in ("returns", "percent_returns"):
        names = [column.name for column, returns in samples.items() if returns.min() < -1]
        if names:
            yield Doubt(
                table.source_name,
                f"some returns of {format_names(names)} are under -100%",
                "Returns are fractions: write 1.5% or 0.015.",
                is_strong=False,
            )


def detect_price_levels(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Detect prices among values that are declared to be something else.

    Prices are never negative, and move up and down in small steps. The rule asks if every column of a dated file of
    P&L behaves like that. Otherwise it warns of the columns that drift as prices do.
    """
    if settings.values == "prices":
        return
    heads = (column.head.values for column in get_institution_columns(table, settings))
    if not any((head >= 0).any() and not (head < 0).any() for head in heads):
        return
    sample = _read_complete_rows(table, settings)
    if len(sample) < 8:
        return
    steps = np.diff(sample, axis=0)
    could_be_price = (sample >= 0).all(0) & (steps > 0).any(0) & (steps < 0).any(0)
    is_smooth = (np.median(np.abs(steps), axis=0) < 0.1 * sample.mean(0)) & (steps.std(0) < 0.9 * sample.std(0))
    are_all_prices = (could_be_price & is_smooth).all() and len(sample) >= 20
    is_pnl_file = settings.values == "pnl" and not table.origin.is_trusted
    is_strong = bool(are_all_prices and is_pnl_file and RowDates.from_table(table, settings).interpretations)
    is_suspect = could_be_price & _is_drifting(sample)
    names = [name for name, flag in zip(settings.columns or (), is_suspect, strict=True) if flag or is_strong]
    if names:
        yield Doubt(
            table.source_name,
            f"the values of {format_names(names)} look like price levels",
            "If they are, set scenarios.values to prices. If not, set scenarios.check_values to false.",
            [{"values": "prices"}, {"check_values": False}],
            is_strong=is_strong,
            is_answered=not settings.check_values,
        )


def detect_totals(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Warn if a column, or the last row, is the sum of the others, whatever its name."""
    if settings.values == "prices":
        return
    sample = _read_complete_rows(table, settings)
    if len(sample) < 3:
        return
    # A total is half of the sum of all the columns, itself included.
    residuals = np.linalg.norm(2 * sample - sample.sum(1, keepdims=True), axis=0)
    spreads = np.linalg.norm(sample - sample.mean(0), axis=0)
    is_total = (residuals < 0.01 * spreads) & (sample.shape[1] > 2)
    names = [name for name, flag in zip(settings.columns or (), is_total, strict=True) if flag]
    if names:
        yield Doubt(
            table.source_name,
            f"column {format_names(names)} is the total of the others",
            "Leave it out with scenarios.exclude.",
            is_strong=False,
        )
    if len(table) > 3 and not table.origin.total_row_count:  # The first pass over a stream checks its last row.
        columns = [column.values for column in get_institution_columns(table, settings)]
        last_row = np.array([values[-1] for values in columns])
        if is_total_of_others(last_row, np.array([np.nansum(values) for values in columns])):
            evidence = "the last row is the total of the others"
            yield Doubt(table.source_name, evidence, "If it is not a scenario, remove it.", is_strong=False)


def _find_mismatches(table: Table, samples: dict[Column, Array], settings: TableSettings) -> list[Mismatch]:
    """Collect every sign that the returns are not of the declared kind. `samples` has each column's known returns."""
    kind = settings.values
    results = [_check_level(column, returns, kind) for column, returns in samples.items()]
    # Cells such as "1.5%" or "20bp" state their own scale, so only the other columns can be misread.
    unscaled_samples = {
        column: returns
        for column, returns in samples.items()
        if column.is_plain or not column.head.matches(_CELL_WITH_SCALE).any()
    }
    if unscaled_samples and kind in ("returns", "log_returns"):
        for column, returns in unscaled_samples.items():
            results.append(_check_titles(table, column, returns, kind))
        readings = RowDates.from_table(table, settings).interpretations
        if readings or not table.origin.is_trusted:
            results.append(_check_size(unscaled_samples, _measure_days_between_rows(readings), kind))
    return [result for result in results if result is not None]


def _check_level(column: Column, returns: Array, kind: str) -> Mismatch | None:
    """Check that gross returns lie around 1, that other returns don't, and that large percentages exceed -100%."""
    has_enough_rows = len(returns) >= 5
    median = float(np.median(returns))
    if kind == "gross_returns":
        if returns.min() < 0 or (has_enough_rows and not 0.5 < median < 2 and median != 0):
            return Mismatch(f"those of {column.name!r} aren't around 1", ("returns", "percent_returns", "prices"))
        return None
    if has_enough_rows and returns.min() >= 0 and 0.7 < median < 1.4 and (np.abs(returns - 1) < 0.5).mean() > 0.8:
        evidence = f"those of {column.name!r} lie around 1, as gross returns do"
        return Mismatch(evidence, ("gross_returns", "prices", "percent_returns"))
    if kind == "percent_returns" and returns.min() < -1 and _measure_typical_move(returns) > 0.15:
        return Mismatch(f"{column.name!r} has a return under -100%", ("pnl",))
    return None


def _check_titles(table: Table, column: Column, returns: Array, kind: str) -> Mismatch | None:
    """Check that the titles and headings above a column mention neither log returns nor per cent."""
    titles = "|".join((*table.titles, column.name, *column.header_cells))
    if kind == "returns" and _LOG_TITLE.search(titles):
        return Mismatch(f"the text above {column.name!r} mentions log returns", ("log_returns",))
    # A spreadsheet displays a stored fraction in per cent, so there the values must be larger to count.
    threshold = 0.01 if table.origin.separator else 0.05
    if _PERCENT_TITLE.search(titles) and _measure_typical_move(returns) > threshold:
        return Mismatch(f"the text above {column.name!r} mentions per cent", ("percent_returns",))
    return None


def _check_size(samples: dict[Column, Array], days: float, kind: str) -> Mismatch | None:
    """Check that the returns are small enough to be fractions, for rows that are `days` apart.

    One wild column may be a penny stock. It is a mismatch if half of the columns are too large, or if one has returns
    that no holding could have.
    """
    _, limit, hard_limit = next(limits for limits in _MOVE_LIMITS if days <= limits[0])
    moves = {column: _measure_typical_move(returns) for column, returns in samples.items()}
    large_columns = [column for column, move in moves.items() if move > limit and len(samples[column]) >= 5]
    impossible_columns = [column for column in large_columns if samples[column].min() >= 0 and moves[column] > 2]
    if kind == "returns":
        impossible_columns += [column for column, move in moves.items() if move > 0.15 and samples[column].min() < -1]
    if not impossible_columns:
        if 2 * len(large_columns) < len(samples):
            return None
        pooled_returns = np.concatenate([samples[column] for column in large_columns])
        if len(pooled_returns) >= 60 and pooled_returns.min() < -0.5 and pooled_returns.max() > 3:
            return None  # The returns of options look like this.

    column = (impossible_columns or large_columns)[0]
    returns = samples[column]
    # Returns over a longer time than the step between rows overlap, and so drift. A few rows may be days of crisis.
    is_far_too_large = np.median([moves[other] for other in large_columns or [column]]) > hard_limit
    is_strong = bool(impossible_columns or (is_far_too_large and len(returns) >= 20 and not _is_drifting(returns)))
    evidence = f"{column.name!r} typically moves by {moves[column]:.3g}, which as a fraction is {moves[column]:.0%}"
    likely_kinds = ("prices", "percent_returns") if returns.min() >= 0 else ("percent_returns", "pnl")
    return Mismatch(evidence, likely_kinds, is_strong)


def _measure_days_between_rows(readings: list[pd.DatetimeIndex]) -> float:
    """Return the median step in days under the reading of the dates that makes it longest, or inf with no dates."""
    medians = []
    for dates in readings:
        steps = np.diff(dates.dropna().unique().sort_values()) / np.timedelta64(1, "D")
        if len(steps):
            medians.append(float(np.median(steps)))
    return max(medians, default=np.inf)


def _measure_typical_move(returns: Array) -> float:
    """Return the median size of the nonzero returns, or 0 if there are none."""
    return float(np.median(np.abs(returns[returns != 0]))) if returns.any() else 0


def _is_drifting(values: Array) -> np.ndarray:
    """Return, for each column, whether successive rows are close together, as prices and overlapping returns are.

    Independent rows change by 1.4 standard deviations from one to the next. A drifting column changes by under half
    of that.
    """
    return np.asarray(np.diff(values, axis=0).std(0) < 0.7 * values.std(0))


def _read_complete_rows(table: Table, settings: TableSettings) -> Array:
    """Return the sample's rows that have no gap, scaled so that squaring them cannot overflow."""
    sample = read_sample(table, settings)
    sample = sample[np.isfinite(sample).all(1)]
    return sample / max(float(np.abs(sample).max(initial=0)), 1e-300)
