"""Each window's answer beside the loss that followed it, and what the exceedances add up to.

rho is no quantile, so there is no share of exceedances that it promises. Each window's own rows predict one instead:
the share of them that rho doesn't cover.

rho and the allocations through time, frozen.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.errors import format_names
from srm_lightning.scenarios.table import Array, ScenarioTable

# Clusters are counted within this many consecutive windows: about a month of trading days.
CLUSTER = 20


class Window(NamedTuple):
    """The answer for the rows up to a `date`, or the `failure` that took its place. What is unknown is NaN.

    Attributes:
        next_loss: The members' system's loss on the following row.
        exceeded: Whether that loss was above rho.
        predicted: The chance of that, by the window's own rows.
        least: The sum of the members' floors, below which rho can't be.
        allocations: One for each institution of the whole history, NaN for those that are no members.
        cautions: Reasons to doubt it, by their kind.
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
    least: float = -math.inf
    allocations: Array | None = None
    cautions: Mapping[str, str] = {}
    failure: Exception | None = None


def backtest(windows: Sequence[Window]) -> dict[str, Any]:
    """Over the windows that have an answer and a following row. A figure that doesn't exist is None."""
    tested = [window for window in windows if not math.isnan(window.next_loss)]
    exceeded = np.array([window.exceeded for window in tested], dtype=bool)
    excesses = {window.date: window.next_loss - window.rho for window in tested if window.exceeded}
    worst = max(excesses, key=excesses.__getitem__, default=None)
    recent = pd.Series(exceeded, [window.date for window in tested]).rolling(CLUSTER, min_periods=1).sum()
    return {
        "tested": len(tested),
        "exceedances": len(excesses),
        "predicted_exceedances": math.fsum(window.predicted for window in tested),
        "mean_excess": math.fsum(excesses.values()) / len(excesses) if excesses else None,
        "worst_excess": None if worst is None else excesses[worst],
        "worst_excess_date": worst,
        "back_to_back": int((exceeded[1:] & exceeded[:-1]).sum()),
        # In a random order, each of the T - 1 neighbouring pairs is two of the k with chance k (k - 1) / T (T - 1).
        "back_to_back_if_independent": len(excesses) * (len(excesses) - 1) / max(len(tested), 1),
        "largest_cluster": int(recent.max()) if excesses else 0,
        "largest_cluster_date": str(recent.idxmax()) if excesses else None,
        "years": _by_year(tested),
    }


def _by_year(tested: Sequence[Window]) -> dict[str, dict[str, float]]:
    years: dict[str, list[Window]] = {}
    for window in tested:
        years.setdefault(window.date[:4], []).append(window)
    return {
        year: {
            "tested": len(own),
            "exceedances": sum(window.exceeded for window in own),
            "predicted_exceedances": math.fsum(window.predicted for window in own),
            "mean_rho": math.fsum(window.rho for window in own) / len(own),
        }
        for year, own in years.items()
    }


_COLUMNS = ("rho", "lower", "upper", "rho_stderr", "converged", "next_loss")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RollingRecord:
    """The fields and tables of a `Rolling`, which documents them."""

    config: dict[str, Any]
    error_lag: int
    notes: list[str]
    _windows: tuple[Window, ...]  # oldest first; at least one has an answer
    _planned: int  # how many there would be without an interruption
    _names: tuple[str, ...]
    _last_moves: dict[str, str]  # of the institutions that stopped trading
    _buffers: dict[str, float] | None
    _warnings: tuple[str, ...]  # those that concern no window in particular
    _table: ScenarioTable | None  # every row, when they came from memory and no file holds them
    _positions: pd.DataFrame | None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(windows={len(self._windows)}, converged={self.converged})"

    @property
    def interrupted(self) -> bool:
        return len(self._windows) < self._planned

    @property
    def converged(self) -> bool:
        """Whether every window was solved to the tolerance."""
        return not self.interrupted and all(window.converged for window in self._windows)

    @property
    def table(self) -> pd.DataFrame:
        """A row a window, by the date of its last row: the content of `rolling.csv`."""
        rows = [[getattr(window, name) for name in _COLUMNS] for window in self._windows]
        shares = self.allocations.add_prefix("allocation/").rename_axis(columns=None)
        return pd.concat([pd.DataFrame(rows, shares.index, list(_COLUMNS)), shares], axis=1)

    @property
    def allocations(self) -> pd.DataFrame:
        """A row a window and a column an institution, with NaN where it is no member."""
        none = np.full(len(self._names), np.nan)
        rows = [none if window.allocations is None else window.allocations for window in self._windows]
        dates = pd.DatetimeIndex([window.date for window in self._windows], name="date")
        return pd.DataFrame(np.array(rows), dates, pd.Index(self._names, name="institution"))

    @property
    def backtest(self) -> dict[str, Any]:
        """The exceedances beside the number predicted, their size, and how they cluster."""
        return backtest(self._windows)

    @property
    def failures(self) -> dict[str, str]:
        """Why each window that has no answer has none, by its date."""
        return {window.date: str(window.failure) for window in self._windows if window.failure is not None}

    @property
    def warnings(self) -> list[str]:
        return _warnings(self)


def answered(series: RollingRecord) -> list[Window]:
    return [window for window in series._windows if window.failure is None]


def summarise_allocations(series: RollingRecord) -> pd.DataFrame:
    """Return each institution's latest, average and highest allocation, under the labels that the outputs show."""
    allocations = series.allocations.dropna(how="all")
    return pd.DataFrame({"Latest": allocations.iloc[-1], "Average": allocations.mean(), "Highest": allocations.max()})


def _which(windows: Sequence[Window]) -> str:
    first, last = windows[0].date, windows[-1].date
    return f"the window of {first}" if len(windows) == 1 else f"{len(windows):,} windows from {first} to {last}"


def _warnings(series: RollingRecord) -> list[str]:
    found, windows = list(series._warnings), answered(series)
    if series.interrupted:
        found.append(f"Interrupted: these are only the first {len(series._windows):,} of {series._planned:,} windows.")
    if failed := [window for window in series._windows if window.failure is not None]:
        found.append(f"There is no answer for {_which(failed)}. The first says: {failed[0].failure}")
    if rough := [window for window in windows if not window.converged]:
        found.append(f"Not converged in {_which(rough)}. There rho is enough capital, but may be more than is needed.")
    for kind in dict.fromkeys(kind for window in windows for kind in window.cautions):
        concerned = [window for window in windows if kind in window.cautions]
        where = "" if len(concerned) == len(windows) else f"In {_which(concerned)}, such as the first: "
        found.append(where + concerned[0].cautions[kind])
    if never := list(series.allocations.columns[series.allocations.isna().all()]):
        found.append(f"Left out of every window, for gaps or for being constant: {format_names(never)}.")
    return found
