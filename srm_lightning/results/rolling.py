"""The record of rho and the allocations through time, and its backtest.

The backtest compares each window's rho with the loss on the next row, and calls a larger loss an exceedance. rho is not
a quantile, so it promises no particular rate of exceedances. Instead, each window predicts a rate: the fraction of its
own rows that rho does not cover.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.errors import format_names
from srm_lightning.scenarios.table import Array, ScenarioTable

# A cluster of exceedances is counted within this many consecutive windows, which is about a month of trading days.
CLUSTER_WINDOWS = 20
# The fields of a `Window` that are columns of the series' table.
_TABLE_COLUMNS = ("rho", "lower", "upper", "rho_stderr", "converged", "next_loss")


class Window(NamedTuple):
    """The result for one window of rows. A number that is unknown is NaN.

    Attributes:
        date: The date of the window's last row.
        rho: The capital that the window's members need.
        lower: The proven lower bound on rho.
        upper: The proven upper bound on rho.
        rho_stderr: The standard error of rho.
        converged: Whether the window was solved to the tolerance.
        next_loss: The system's loss on the next row, counting only the window's members.
        exceeded: Whether that loss was above rho.
        predicted: The probability of an exceedance, estimated from the window's rows.
        scale: The sum of the members' standard deviations.
        floor_total: The sum of the members' floors. rho cannot be lower than this.
        allocations: The share of each institution of the whole history. It is NaN for one that is not a member.
        warnings: The window's warnings, keyed by their kind.
        failure: The error that prevented an answer, if there was one.
    """

    date: str
    rho: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    rho_stderr: float = math.nan
    converged: bool = False
    next_loss: float = math.nan
    exceeded: bool = False
    predicted: float = math.nan
    scale: float = math.nan
    floor_total: float = -math.inf
    allocations: Array | None = None
    warnings: Mapping[str, str] = {}
    failure: Exception | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RollingRecord:
    """The data and tables of a `Rolling`. That class documents the public fields.

    Attributes:
        _windows: The windows, from the oldest to the latest. At least one has an answer.
        _planned_count: The number of windows that there would be without an interruption.
        _names: The names of all the institutions in the history.
        _last_moves: The date of the last move of each institution that stopped trading.
        _buffers: Each institution's buffer, or None if there are no buffers.
        _warnings: The warnings that do not belong to a particular window.
        _table: The whole history, if it came from memory and so is in no file.
        _positions: The members' positions, if the run has any.
    """

    config: dict[str, Any]
    error_lag: int
    notes: list[str]
    _windows: tuple[Window, ...]
    _planned_count: int
    _names: tuple[str, ...]
    _last_moves: dict[str, str]
    _buffers: dict[str, float] | None
    _warnings: tuple[str, ...]
    _table: ScenarioTable | None
    _positions: pd.DataFrame | None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(windows={len(self._windows)}, converged={self.converged})"

    @property
    def interrupted(self) -> bool:
        """Whether the series was stopped before its last window."""
        return len(self._windows) < self._planned_count

    @property
    def converged(self) -> bool:
        """Whether every window was solved to the tolerance."""
        return not self.interrupted and all(window.converged for window in self._windows)

    @property
    def table(self) -> pd.DataFrame:
        """The content of `rolling.csv`, with one row per window, indexed by the date of the window's last row."""
        rows = [[getattr(window, name) for name in _TABLE_COLUMNS] for window in self._windows]
        shares = self.allocations.add_prefix("allocation/").rename_axis(columns=None)
        return pd.concat([pd.DataFrame(rows, shares.index, list(_TABLE_COLUMNS)), shares], axis=1)

    @property
    def allocations(self) -> pd.DataFrame:
        """The shares, with one row per window and one column per institution, and NaN where it is not a member."""
        missing = np.full(len(self._names), np.nan)
        rows = [missing if window.allocations is None else window.allocations for window in self._windows]
        dates = pd.DatetimeIndex([window.date for window in self._windows], name="date")
        return pd.DataFrame(np.array(rows), dates, pd.Index(self._names, name="institution"))

    @property
    def backtest(self) -> dict[str, Any]:
        """The observed and predicted numbers of exceedances, their sizes, and how they cluster."""
        return compute_backtest(self._windows)

    @property
    def failures(self) -> dict[str, str]:
        """The error message of each window that has no answer, keyed by the window's date."""
        return {window.date: str(window.failure) for window in self._windows if window.failure is not None}

    @property
    def warnings(self) -> list[str]:
        """The reasons to doubt the series. Warnings of the same kind from several windows are merged."""
        return _collect_warnings(self)


def compute_backtest(windows: Sequence[Window]) -> dict[str, Any]:
    """Compute the statistics of the exceedances, over the windows that have an answer and a next row.

    Returns:
        The backtest's fields in `rolling.json`. A statistic that does not exist is None.
    """
    tested = [window for window in windows if not math.isnan(window.next_loss)]
    exceeded = np.array([window.exceeded for window in tested], dtype=bool)
    excesses = {window.date: window.next_loss - window.rho for window in tested if window.exceeded}
    worst_date = max(excesses, key=excesses.__getitem__, default=None)
    dates = [window.date for window in tested]
    recent_counts = pd.Series(exceeded, dates).rolling(CLUSTER_WINDOWS, min_periods=1).sum()
    return {
        "tested": len(tested),
        "exceedances": len(excesses),
        "predicted_exceedances": math.fsum(window.predicted for window in tested),
        "mean_excess": math.fsum(excesses.values()) / len(excesses) if excesses else None,
        "worst_excess": None if worst_date is None else excesses[worst_date],
        "worst_excess_date": worst_date,
        "back_to_back": int((exceeded[1:] & exceeded[:-1]).sum()),
        # If k exceedances fall at random among T windows, each of the T - 1 neighbouring pairs consists of two
        # exceedances with probability k (k - 1) / (T (T - 1)).
        "back_to_back_if_independent": len(excesses) * (len(excesses) - 1) / max(len(tested), 1),
        "largest_cluster": int(recent_counts.max()) if excesses else 0,
        "largest_cluster_date": str(recent_counts.idxmax()) if excesses else None,
        "years": _summarise_years(tested),
    }


def _summarise_years(tested: Sequence[Window]) -> dict[str, dict[str, float]]:
    """Count the tested windows and their exceedances in each calendar year, and average their rho."""
    windows_by_year: dict[str, list[Window]] = {}
    for window in tested:
        windows_by_year.setdefault(window.date[:4], []).append(window)
    return {
        year: {
            "tested": len(windows),
            "exceedances": sum(window.exceeded for window in windows),
            "predicted_exceedances": math.fsum(window.predicted for window in windows),
            "mean_rho": math.fsum(window.rho for window in windows) / len(windows),
        }
        for year, windows in windows_by_year.items()
    }


def get_solved_windows(series: RollingRecord) -> list[Window]:
    """Return the windows that have an answer, whether or not it converged."""
    return [window for window in series._windows if window.failure is None]


def summarise_allocations(series: RollingRecord) -> pd.DataFrame:
    """Return each institution's latest, average and highest allocation, under the labels that the outputs show."""
    allocations = series.allocations.dropna(how="all")
    return pd.DataFrame({"Latest": allocations.iloc[-1], "Average": allocations.mean(), "Highest": allocations.max()})


def find_membership_changes(series: RollingRecord) -> list[tuple[str, str, str]]:
    """Return each change among the members, in date order.

    A change consists of the date, the institution's name, and one of "joins", "leaves" and "stops trading".
    """
    windows = get_solved_windows(series)
    is_solved = [window.failure is None for window in series._windows]
    is_member = series.allocations.notna().loc[is_solved].to_numpy()
    changes = []
    rows, columns = (is_member[1:] != is_member[:-1]).nonzero()
    for row, column in zip(rows, columns, strict=True):
        change = "joins" if is_member[row + 1, column] else "leaves"
        changes.append((windows[row + 1].date, series._names[column], change))
    for name, date in series._last_moves.items():
        if windows[0].date <= date <= windows[-1].date:
            changes.append((date, name, "stops trading"))
    return sorted(changes)


def _collect_warnings(series: RollingRecord) -> list[str]:
    """Return the series' general warnings, followed by one warning for each kind of problem in its windows."""
    warnings = list(series._warnings)
    if series.interrupted:
        warnings.append(
            f"The run was interrupted, so these are only the first {len(series._windows):,} of "
            f"{series._planned_count:,} windows."
        )
    failed = [window for window in series._windows if window.failure is not None]
    if failed:
        warnings.append(f"There is no answer for {_describe_windows(failed)}. The first error was: {failed[0].failure}")

    solved = get_solved_windows(series)
    unconverged = [window for window in solved if not window.converged]
    if unconverged:
        warnings.append(
            f"Not converged in {_describe_windows(unconverged)}. There, rho is enough capital, but it may be more "
            "than is needed."
        )
    kinds = dict.fromkeys(kind for window in solved for kind in window.warnings)
    for kind in kinds:
        affected = [window for window in solved if kind in window.warnings]
        warning = affected[0].warnings[kind]
        if len(affected) < len(solved):
            example = "" if len(affected) == 1 else ", with the first as an example"
            warning = f"In {_describe_windows(affected)}{example}: {warning}"
        warnings.append(warning)

    never_members = list(series.allocations.columns[series.allocations.isna().all()])
    if never_members:
        warnings.append(
            "These institutions were left out of every window, because their P&L has gaps or is constant: "
            f"{format_names(never_members)}."
        )
    return warnings


def _describe_windows(windows: Sequence[Window]) -> str:
    """Return a phrase that identifies some windows by their number and their dates."""
    if len(windows) == 1:
        return f"the window of {windows[0].date}"
    return f"{len(windows):,} windows from {windows[0].date} to {windows[-1].date}"
