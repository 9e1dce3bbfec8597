"""The cheapest pots when the scenarios have given weights, by water-filling.

A unit of spare in a pot lowers the mean deficit by its price, w + (1 - w) P(the pot runs dry). So the pots are cheapest
when all that aren't empty run dry with the same probability. They start at their largest needs, and cash is taken out
wherever its price is lowest, until the mean deficit is just acceptable.

No tail has a higher mean deficit than the true one, so under the weights of any tail this total is a lower bound.
"""

from typing import NamedTuple

import numpy as np

from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.fund.needs import ROUNDING, SAME_PROBABILITY, Mask, Needs, descending


class Filling(NamedTuple):
    """The optimal spares are those between `low` and `high`, both (G,), that sum to `total`.

    Attributes:
        dry: The probability with which the pots run dry.
        kappa: The total that one more unit of mean utility costs. It is zero if empty pots are acceptable.
        rounding: A bound on the floating-point error in `total`.
    """

    total: float
    low: Array
    high: Array
    dry: float
    kappa: float
    rounding: float

    def evenest(self, std: Array) -> Array:
        """The optimal spares with the least sum of spare^2 / std. They are a multiple of `std`, clipped."""
        corners = np.unique(np.concatenate([self.low / std, self.high / std]))
        sums = np.clip(corners[:, None] * std, self.low, self.high).sum(1)
        spare: Array = np.clip(np.interp(self.total, sums, corners) * std, self.low, self.high)
        return spare


def fill(table: Needs, weights: Array) -> Filling:
    """The optimum when the mean deficit is taken under `weights`, (M,)."""
    w, rows = table.gain_weight, np.flatnonzero(weights)
    weights = weights[rows]
    steps, dry = _steps(table.needs[rows].T, weights, table.lowest)

    def excess(spare: Array) -> float:
        return float(weights @ table.deficits(spare, rows)) - table.max_deficit

    def lowered(taken: Mask) -> Array:
        """Each pot once it has gone down the steps that are `taken`, (G, K)."""
        spare: Array = steps[np.arange(len(steps)), taken.sum(1)]
        return spare

    found = _last_probability(steps, dry, w, room=-excess(steps[:, 0]))
    if found is None:
        empty = np.zeros(len(steps))
        return Filling(0.0, empty, empty, 1.0, 0.0, 0.0)
    # These spares minimise sum(spare) + kappa excess(spare), so that is the optimum, however the search has rounded.
    kappa, spare = 1 / (w + (1 - w) * found), lowered(dry < found)
    total = float(spare.sum()) + kappa * excess(spare)
    magnitude = table.size(spare) + kappa * float(weights @ np.abs(table.deficits(spare, rows)))

    low = lowered(dry <= found * (1 + SAME_PROBABILITY))
    high = lowered(dry < found * (1 - SAME_PROBABILITY)) if found else np.full_like(low, np.inf)
    if found:  # no pot can go lower than the others can make up for
        low = np.clip(total - (high.sum() - high), low, high)
    high = np.clip(total - (low.sum() - low), low, high)
    return Filling(total, low, high, found, kappa, ROUNDING * magnitude)


def _steps(needs: Array, weights: Array, lowest: float) -> tuple[Array, Array]:
    """Each pot's `needs`, (G, M), from the largest down to `lowest`, (G, K + 1).

    And the probability that the pot runs dry if its spare lies between one of them and the next: (G, K), or (1, K) if
    it is the same for all pots.
    """
    counts = (needs > lowest).sum(1)
    matters = (needs > lowest).any(0) if counts.any() else slice(1)
    ordered, weights = descending(np.ascontiguousarray(needs[:, matters]), weights[matters])
    count = max(int(counts.max()), 1)
    steps = np.hstack([ordered[:, :count], np.full((len(needs), 1), lowest)])
    return steps, np.atleast_2d(weights)[:, :count].cumsum(1)


def _last_probability(steps: Array, dry: Array, gain_weight: float, room: float) -> float | None:
    """The probability of running dry on the step that uses up the `room` in the mean deficit; None if none does.

    If the room ends exactly with a step, that step counts, and not the next.
    """
    if gain_weight and room <= 0:  # the pots must hold more than any need, for the gain on it
        return 0.0
    lengths = steps[:, :-1] - steps[:, 1:]
    if len(dry) == 1:
        lengths = lengths.sum(0, keepdims=True)
    dry, lengths = dry[lengths > 0], lengths[lengths > 0]
    order = dry.argsort(kind="stable")
    dry = dry[order]
    used = (lengths[order] * (gain_weight + (1 - gain_weight) * dry)).cumsum()
    last = used.searchsorted(room * (1 - ROUNDING))
    return float(dry[last]) if last < len(dry) else None
