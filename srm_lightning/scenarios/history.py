"""Scenarios that form a history: sorting them by date, and rescaling them to the latest volatility.

The rescaling is filtered historical simulation. Shapes count T dates and N institutions. An institution is said to move
on a date if its P&L on that date is not zero.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from srm_lightning.errors import InputError
from srm_lightning.scenarios.table import Array, ScenarioTable

# The running product of the decays is restarted before it falls under this value, so dividing by it cannot overflow.
MIN_DECAY_PRODUCT = 1e-100
# A variance stays above this fraction of its first value, so it cannot underflow long after an institution's last move.
MIN_VARIANCE_FRACTION = 1e-24
# An institution whose P&L ends in this many zeros is taken to have stopped trading.
STOPPED_ROWS = 20


def argsort_by_date(scenarios: ScenarioTable, needed_by: str) -> NDArray[np.intp]:
    """Return the indices that sort a table's rows from the oldest to the newest.

    Args:
        scenarios: The table.
        needed_by: The setting or command that needs the dates, for error messages.

    Raises:
        InputError: If a row has no date, or two rows have the same date.
    """
    dates = scenarios.dates
    if dates is None:
        requirement = f"{needed_by} needs a date for every row"
        for note in scenarios.notes:
            if "scenarios.day_first" in note:  # The reader could not tell the days from the months.
                raise InputError(f"{requirement}. {note}", {"day_first": True}, {"day_first": False})
        raise InputError(
            f"{requirement}, and not all of these have one that can be read. Give the table a column or an index of "
            "dates, such as 2024-03-31, or name the one that it has with scenarios.date_column. An event table needs a "
            "row for its first period and for its last, even if those rows hold only zeros."
        )
    order = dates.argsort(kind="stable")
    sorted_dates = dates[order]
    repeats = np.flatnonzero(sorted_dates[1:] == sorted_dates[:-1])
    if len(repeats):
        first_repeat = format_dates(sorted_dates[repeats[:1]])[0]
        raise InputError(f"{needed_by} needs one row for each date, but {first_repeat} is repeated.")
    return order


def format_dates(dates: NDArray[np.datetime64]) -> list[str]:
    """Format dates as ISO 8601 strings, with a time of day only if some date has one.

    Example:
        >>> format_dates(np.array(["2024-03-31T00:00"], dtype="datetime64[ns]"))
        ['2024-03-31']
    """
    unit = "ns"
    for coarser_unit in ("D", "s", "us"):
        if (dates.astype(f"datetime64[{coarser_unit}]") == dates).all():
            unit = coarser_unit
            break
    return list(dates.astype(f"datetime64[{unit}]").astype(str).tolist())


def rescale_to_latest_volatility(scenarios: ScenarioTable, decay: float) -> ScenarioTable:
    """Rescale a dated table to the volatility at its latest date, keeping its rows in their original order.

    Each cell is multiplied by its entry of `volatility_ratios`. The new table records those ratios and has a note.

    Raises:
        InputError: If the rows do not have distinct dates.
    """
    order = argsort_by_date(scenarios, "scenarios.volatility_decay")
    ratios = np.empty_like(scenarios.pnl)
    ratios[order] = volatility_ratios(scenarios.pnl[order], decay)
    assert scenarios.dates is not None
    latest_date = format_dates(scenarios.dates[order[-1:]])[0]
    note = f"Rescaled each row to the volatility at {latest_date}, with decay {decay:g}."
    return replace(scenarios, pnl=scenarios.pnl * ratios, ratios=ratios, notes=(*scenarios.notes, note))


def volatility_ratios(pnl: Array, decay: float) -> Array:
    """Return the factors by which filtered historical simulation multiplies each cell.

    In each column x, the variance v is an exponentially weighted moving average with the decay d:

        v_1 = the mean of the non-zero x^2,   v_(t+1) = d v_t + (1 - d) x_t^2,   ratio_t = sqrt(v_(T+1) / v_t).

    A zero before the column's last move is a day without trading, on which v does not change. Otherwise v would fade
    during a halt, and the first move after the halt would be scaled up enormously.

    Args:
        pnl: The P&L from the oldest row to the newest, with shape (T, N), which is also the shape of the result.
        decay: The decay d, between 0 and 1.

    Example:
        >>> volatility_ratios(np.array([[1.0], [0.0], [7.0]]), decay=0.5).ravel().round(3).tolist()
        [1.114, 1.544, 1.544]
    """
    variances = _compute_variances(pnl, decay)
    ratios: Array = np.sqrt(variances[-1] / variances[:-1])
    return ratios


def backpropagate_rescaling(pnl: Array, decay: float, gradient: Array) -> Array:
    """Convert a gradient with respect to the rescaled P&L into the gradient with respect to the original P&L.

    This is the chain rule through `volatility_ratios`. A cell affects its own rescaled value and every later variance.
    The second effect is summed backwards through the recursion for v. Zeros are assumed to stay zero.

    Args:
        pnl: The original P&L from the oldest row to the newest, with shape (T, N).
        decay: The decay d of the rescaling.
        gradient: The gradient with respect to the rescaled P&L, with shape (T, N), as the result also has.
    """
    variances = _compute_variances(pnl, decay)
    decays = np.where(_is_idle(pnl), 1, decay)
    ratios = np.sqrt(variances[-1] / variances[:-1])

    # log ratio_t = (log v_(T+1) - log v_t) / 2.
    log_ratio_gradient = gradient * pnl * ratios
    variance_gradient = np.vstack([-log_ratio_gradient, log_ratio_gradient.sum(0)]) / (2 * variances)
    for row in reversed(range(len(pnl))):
        variance_gradient[row] += decays[row] * variance_gradient[row + 1]

    # Each square enters the next variance, and also v_1 through the mean of the non-zero squares.
    move_counts = np.maximum((pnl != 0).sum(0), 1)
    square_gradient = (1 - decay) * variance_gradient[1:] + variance_gradient[0] / move_counts
    largest_move = np.where(pnl.any(0), np.abs(pnl).max(0), 1)
    pnl_gradient: Array = gradient * ratios + 2 * pnl / largest_move**2 * square_gradient
    return pnl_gradient


def find_stopped_institutions(history: ScenarioTable) -> dict[str, str]:
    """Find the institutions that have stopped trading, in a table whose rows are in date order.

    Returns:
        A mapping from the name of each such institution to the date of its last move.
    """
    assert history.dates is not None
    trailing_zeros = (history.pnl[::-1] != 0).argmax(0)
    dates = format_dates(history.dates)
    return {
        name: dates[-1 - zeros]
        for name, zeros in zip(history.names, trailing_zeros, strict=True)
        if zeros >= STOPPED_ROWS
    }


def find_institutions_with_inner_gaps(history: ScenarioTable) -> list[str]:
    """Find the institutions that have values both before and after a gap, in a table whose rows are in date order."""
    is_known = ~np.isnan(history.pnl)
    has_earlier_value = np.logical_or.accumulate(is_known)
    has_later_value = np.logical_or.accumulate(is_known[::-1])[::-1]
    is_inner_gap = ~is_known & has_earlier_value & has_later_value
    return [history.names[column] for column in np.flatnonzero(is_inner_gap.any(0))]


def _compute_variances(pnl: Array, decay: float) -> Array:
    """Return the variances v_1 to v_(T+1), with shape (T + 1, N), as multiples of each column's largest square."""
    is_move = pnl != 0
    has_moves = is_move.any(0)
    largest_move = np.where(has_moves, np.abs(pnl).max(0), 1)
    squares = (pnl / largest_move) ** 2
    is_idle = _is_idle(pnl)
    variances = np.empty((len(pnl) + 1, pnl.shape[1]))
    variances[0] = np.where(has_moves, squares.sum(0) / np.maximum(is_move.sum(0), 1), 1)

    # The recursion is solved for a block of rows at a time. With P_t the product of the decays up to row t,
    # v_(t+1) = P_t (v_1 + sum_(s <= t) (1 - d) x_s^2 / P_s).
    block_size = max(int(math.log(MIN_DECAY_PRODUCT) / math.log(decay)), 1)
    for start in range(0, len(pnl), block_size):
        rows = slice(start, start + block_size)
        products = np.where(is_idle[rows], 1, decay).cumprod(0)
        sums = ((1 - decay) * squares[rows] / products).cumsum(0)
        variances[start + 1 : start + 1 + block_size] = products * (variances[start] + sums)
    np.maximum(variances, MIN_VARIANCE_FRACTION * variances[0], out=variances)
    return variances


def _is_idle(pnl: Array) -> NDArray[np.bool_]:
    """Return a mask, (T, N), of the days without trading, which are the zeros before each column's last move."""
    is_idle: NDArray[np.bool_] = (pnl == 0) & np.logical_or.accumulate(pnl[::-1] != 0)[::-1]
    return is_idle
