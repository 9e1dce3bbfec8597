"""Reasons to doubt an answer whose rows were rescaled to the latest volatility."""

import numpy as np

from srm_lightning.errors import listed
from srm_lightning.problem.problem import Problem
from srm_lightning.scenarios.history import date_texts
from srm_lightning.scenarios.table import Array, Scenarios

# A cell that is multiplied by more than this was a small move in a calm spell, and says little about a stormy one.
MOST_RATIO = 20
# It weighs in the answer if it has become more than a standard deviation, in a row with this stressed probability.
WEIGHTY = 0.01


def inflated(problem: Problem, scenarios: Scenarios, density: Array) -> str | None:
    """A warning that names the cell which was scaled up most, among those that weigh under the `density`, (M, G)."""
    if (ratios := scenarios.ratios) is None or scenarios.dates is None or ratios.max() <= MOST_RATIO:
        return None
    stressed = scenarios.probabilities[:, None] * density[:, problem.sharing.group_of.numpy()]
    weighs = (stressed >= WEIGHTY) & (np.abs(scenarios.pnl) > problem.std.numpy()) & (ratios > MOST_RATIO)
    if not weighs.any():
        return None
    row, column = np.unravel_index((ratios * weighs).argmax(), ratios.shape)
    others = int(weighs.any(1).sum()) - 1
    return (
        f"volatility_decay scaled up the P&L of {scenarios.names[column]!r} on "
        f"{date_texts(scenarios.dates[[row]])[0]} by a factor of {ratios[row, column]:,.0f}, and that scenario weighs "
        f"in the answer.{f' So do {others} more that were scaled up over {MOST_RATIO} times.' if others else ''} "
        "Check those rows, or use a decay nearer to 1."
    )


def scaled_to_nothing(scenarios: Scenarios) -> str | None:
    """A warning that names the institutions which have all but stopped moving, and so count for next to nothing."""
    if (ratios := scenarios.ratios) is None:
        return None
    moves = scenarios.pnl != 0
    still = moves.any(0) & ((ratios * moves).max(0) < 1 / MOST_RATIO)
    if not still.any():
        return None
    names = listed(name for name, is_still in zip(scenarios.names, still, strict=True) if is_still)
    return f"The latest rows of {names} hardly move, so volatility_decay scales all its P&L down to nearly nothing."
