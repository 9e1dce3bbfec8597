"""Dated rows as a history: their order in time, and their rescaling to the latest volatility."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from srm_lightning.errors import InputError
from srm_lightning.scenarios.table import Array, ScenarioTable

# The running product of the decays is begun afresh before it falls under this, so that dividing by it can't overflow.
LEAST_PRODUCT = 1e-100
# The variance of an institution that stopped moving long ago stays above this share of its first, and never underflows.
LEAST_VARIANCE = 1e-24
# An institution whose P&L ends in this many zeros has stopped trading.
STOPPED = 20


def date_order(scenarios: ScenarioTable, needed_by: str) -> NDArray[np.intp]:
    """The rows from the oldest to the newest. They must have distinct dates, as the setting `needed_by` requires."""
    if (dates := scenarios.dates) is None:
        needs = f"{needed_by} needs a date for every row"
        if doubt := next((note for note in scenarios.notes if "scenarios.day_first" in note), None):
            raise InputError(f"{needs}. {doubt}", {"day_first": True}, {"day_first": False})
        raise InputError(
            f"{needs}, and not all of these have one that can be read. Give the table a column or an index of dates, "
            "such as 2024-03-31, or name the one that it has with scenarios.date_column. An event table needs a row "
            "for its first period and for its last, if only of zeros."
        )
    order = dates.argsort(kind="stable")
    if len(repeats := np.flatnonzero(dates[order][1:] == dates[order][:-1])):
        first = date_texts(dates[order][repeats[:1]])[0]
        raise InputError(f"{needed_by} needs one row for each date, but {first} is repeated.")
    return order


def date_texts(dates: NDArray[np.datetime64]) -> list[str]:
    """In ISO form, with a time of day only if some date has one.

    >>> date_texts(np.array(["2024-03-31T00:00"], dtype="datetime64[ns]"))
    ['2024-03-31']
    """
    unit = next((unit for unit in ("D", "s", "us") if (dates.astype(f"datetime64[{unit}]") == dates).all()), "ns")
    return list(dates.astype(f"datetime64[{unit}]").astype(str).tolist())


def volatility_ratios(pnl: Array, decay: float) -> Array:
    """What filtered historical simulation multiplies each cell by, (T, N), for rows from the oldest to the newest.

    In each column v_1 is the mean of the non-zero x^2, v_(t+1) = d v_t + (1 - d) x_t^2, and the ratio is
    sqrt(v_(T+1) / v_t). A zero before the column's last move is a day without trading, over which v stands still.
    Otherwise v would fade during a halt, and the first move after it would be scaled up enormously.

    >>> volatility_ratios(np.array([[1.0], [0.0], [7.0]]), decay=0.5).ravel().round(3).tolist()
    [1.114, 1.544, 1.544]
    """
    variances = _variances(pnl, decay)
    ratios: Array = np.sqrt(variances[-1] / variances[:-1])
    return ratios


def _is_idle(pnl: Array) -> NDArray[np.bool_]:
    """The zeros before each column's last move."""
    is_idle: NDArray[np.bool_] = (pnl == 0) & np.logical_or.accumulate(pnl[::-1] != 0)[::-1]
    return is_idle


def _variances(pnl: Array, decay: float) -> Array:
    """v_1 to v_(T+1), (T + 1, N), as multiples of each column's largest square."""
    moves = pnl != 0
    squares = (pnl / np.where(moves.any(0), np.abs(pnl).max(0), 1)) ** 2
    idle = _is_idle(pnl)
    variances = np.empty((len(pnl) + 1, pnl.shape[1]))
    variances[0] = np.where(moves.any(0), squares.sum(0) / np.maximum(moves.sum(0), 1), 1)
    # With P_t the product of the decays up to row t, v_(t+1) = P_t (v_1 + sum_(s <= t) (1 - d) x_s^2 / P_s).
    length = max(int(math.log(LEAST_PRODUCT) / math.log(decay)), 1)
    for start in range(0, len(pnl), length):
        rows = slice(start, start + length)
        products = np.where(idle[rows], 1, decay).cumprod(0)
        sums = ((1 - decay) * squares[rows] / products).cumsum(0)
        variances[start + 1 : start + 1 + length] = products * (variances[start] + sums)
    np.maximum(variances, LEAST_VARIANCE * variances[0], out=variances)
    return variances


def gradient_before_rescaling(pnl: Array, decay: float, gradient: Array) -> Array:
    """The chain rule through `volatility_ratios`: from a `gradient` in the rescaled rows to that in `pnl`, (T, N).

    A cell moves its own rescaled value, and every later variance. The latter is summed backwards through the
    recursion for v. Zeros are taken to stay zero.
    """
    variances, decays = _variances(pnl, decay), np.where(_is_idle(pnl), 1, decay)
    ratios = np.sqrt(variances[-1] / variances[:-1])
    in_log_ratios = gradient * pnl * ratios
    in_variances = np.vstack([-in_log_ratios, in_log_ratios.sum(0)]) / (2 * variances)
    for row in reversed(range(len(pnl))):
        in_variances[row] += decays[row] * in_variances[row + 1]
    in_squares = (1 - decay) * in_variances[1:] + in_variances[0] / np.maximum((pnl != 0).sum(0), 1)
    largest = np.where(pnl.any(0), np.abs(pnl).max(0), 1)
    before: Array = gradient * ratios + 2 * pnl / largest**2 * in_squares
    return before


def at_latest_volatility(scenarios: ScenarioTable, decay: float) -> ScenarioTable:
    """The rows rescaled by their `volatility_ratios`, in the order in which they came."""
    order, ratios = date_order(scenarios, "scenarios.volatility_decay"), np.empty_like(scenarios.pnl)
    ratios[order] = volatility_ratios(scenarios.pnl[order], decay)
    assert scenarios.dates is not None
    note = f"Rescaled each row to the volatility at {date_texts(scenarios.dates[order[-1:]])[0]}, with decay {decay:g}."
    return replace(scenarios, pnl=scenarios.pnl * ratios, ratios=ratios, notes=(*scenarios.notes, note))


def last_moves(history: ScenarioTable) -> dict[str, str]:
    """For each institution that stopped trading, the date on which it last moved. The rows are in date order."""
    assert history.dates is not None
    quiet_rows, dates = (history.pnl[::-1] != 0).argmax(0), date_texts(history.dates)
    return {name: dates[-1 - rows] for name, rows in zip(history.names, quiet_rows, strict=True) if rows >= STOPPED}


def with_inner_gaps(history: ScenarioTable) -> list[str]:
    """The institutions that have values on both sides of some gap. The rows are in date order."""
    known = ~np.isnan(history.pnl)
    inner = ~known & np.logical_or.accumulate(known) & np.logical_or.accumulate(known[::-1])[::-1]
    return [history.names[column] for column in np.flatnonzero(inner.any(0))]
