"""Each window's answer beside the loss that followed it, and what the exceedances add up to.

rho is no quantile, so there is no share of exceedances that it promises. Each window's own rows predict one instead:
the share of them that rho doesn't cover.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.scenarios.table import Array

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
