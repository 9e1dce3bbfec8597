"""The optimal pots for a table of needs.

Choosing among the optimal spares, which need not be unique: cash can often move between pots at no cost.

The choice is the one with the least sum of spare^2 / std. That is unique, and depends neither on the order of the pots
nor on how members divide their books.

By complementary slackness the optimal spares are those of the `Filling` under the optimal weights at which those
weights are still the tail: no row with room for more weight has a larger deficit than a row that has some. Those
conditions are added as cuts when they are broken.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.fund.needs import ROUNDING, SAME_PROBABILITY, Needs
from srm_lightning.solvers.fund.programmes import Programme, least_squares
from srm_lightning.solvers.fund.search import Found, is_optimal, search
from srm_lightning.solvers.fund.stress import Stress, stress_at


class Pots(NamedTuple):
    """The answer, in spares.

    Attributes:
        spare: The chosen optimum, (G,), which is acceptable.
        lower: No acceptable spares sum to less.
        kappa: The multiplier of the constraint. It is zero if empty pots are acceptable.
        stress: The rule that gives the density, or None if empty pots are acceptable.
        ranges: The least and the most that each pot holds among all the optima, (2, G).
    """

    spare: Array
    lower: float
    kappa: float
    stress: Stress | None
    ranges: Array


def solve_pots(table: Needs) -> Pots:
    table, empty = table.condensed(), np.zeros_like(table.std)
    if table.lowest == 0 and table.excess(empty) <= 0:
        return Pots(empty, 0.0, 0.0, None, np.array([empty, empty]))
    found = search(table)
    optima = Optima(table, found)
    spare = optima.evenest()
    spare[spare <= table.lowest + ROUNDING * table.size(spare)] = table.lowest
    stress, filling = stress_at(table, found, spare)
    lower = found.filling.total - found.filling.rounding
    return Pots(table.made_acceptable(spare), lower, filling.kappa, stress, optima.ranges())


# A round adds at most this many cuts from each side of the edge for each pot, and there are at most so many rounds.
CUTS_A_POT = 2
MAX_ROUNDS = 100
# Two rows are in the wrong order if by more than this share of the widest range of a spare.
MISPLACED = 1e-8


class Optima:
    """All the optimal spares. The programmes' unknowns are the moves of those that are free, from the ones `found`.

    The moves are counted in the widest range of a spare, and obey `cuts` @ moves >= `least`.
    """

    def __init__(self, table: Needs, found: Found) -> None:
        self.table, self.found = table, found
        self.low, self.high = found.filling.low, found.filling.high
        self.centre = np.clip(found.spare, self.low, self.high)
        self.free = self.high - self.low > table.tolerances(self.centre).need
        self.inside = self.outside = np.zeros(0, int)
        if not table.level or self.free.sum() < 2:
            return
        self.unit = float((self.high - self.low).max())
        self.bounds = (
            (self.low - self.centre)[self.free] / self.unit,
            (self.high - self.centre)[self.free] / self.unit,
        )
        self.cuts = np.outer([1.0, -1.0], np.ones(self.free.sum()))  # the moves sum to zero
        self.least = np.zeros(2)
        inside = found.weights > SAME_PROBABILITY * table.caps
        outside = found.weights < (1 - SAME_PROBABILITY) * table.caps
        lowest, highest = self._heights(self.high), self._heights(self.low)
        # Only these rows could get into the wrong order.
        self.inside = np.flatnonzero(inside & (lowest < highest[outside].max(initial=-np.inf) - MISPLACED))
        self.outside = np.flatnonzero(outside & (highest > lowest[inside].min() + MISPLACED))

    @property
    def is_a_box(self) -> bool:
        """Whether every answer of the filling is optimal."""
        return not (len(self.inside) and len(self.outside))

    def evenest(self) -> Array:
        """The optimal spares with the least sum of spare^2 / std. Should the programme fail, those that were found."""
        table, filling = self.table, self.found.filling
        spare: Array | None = filling.evenest(table.std)
        if not self.is_a_box and spare is not None and self._add_cuts(spare):
            squares = table.std[self.free].max() / table.std[self.free]
            costs = squares * self.centre[self.free] / self.unit
            costs -= np.median(costs)  # the moves sum to zero, so a cost that is common to all can go
            spare = self._with_cuts(lambda: least_squares(squares, costs, self.bounds, self.cuts, self.least))
        return spare if spare is not None and is_optimal(table, filling, spare) else self.found.spare

    def ranges(self) -> Array:
        """The least and the most that each pot holds among the optimal spares, (2, G)."""
        ends = np.array([self.low, self.high])
        if self.is_a_box:
            return ends
        programme = Programme()
        moves = programme.unknowns(self.free.sum(), *self.bounds)

        def furthest(costs: Array) -> Array | None:
            cuts, least = self.cuts[programme.size :], self.least[programme.size :]
            programme.constraints(len(cuts), (np.arange(len(cuts))[:, None], moves, cuts), lower=least)
            optimum = programme.minimise(costs)
            return None if optimum is None else optimum.values

        for pot, costs in zip(np.flatnonzero(self.free), np.eye(len(moves)), strict=True):
            for end, sign in enumerate((1, -1)):
                spare = self._with_cuts(partial(furthest, sign * costs))
                ends[end, pot] = (self.centre if spare is None else spare)[pot]
        return ends

    def _with_cuts(self, solve: Callable[[], Array | None]) -> Array | None:
        """The spares at the moves that `solve` gives, once they need no further cut."""
        for _ in range(MAX_ROUNDS):
            moves = solve()
            if moves is None:
                return None
            spare = self.centre.copy()
            spare[self.free] += self.unit * moves
            spare = np.clip(spare, self.low, self.high)
            if not self._add_cuts(spare):
                return spare
        return None

    def _heights(self, spare: Array, rows: Any = slice(None)) -> Array:
        """The rows' deficits in the moves' unit, but for a term that is the same for all rows and all optima."""
        table = self.table
        heights: Array = table.offsets[rows] / (1 - table.gain_weight) + table.shortfalls(spare, rows)
        return heights / self.unit

    def _add_cuts(self, spare: Array) -> bool:
        """For the pairs of rows that are furthest out of order at `spare`. It returns whether there were any."""
        inner, outer = self._heights(spare, self.inside), self._heights(spare, self.outside)
        count = CUTS_A_POT * len(spare)
        lowest, highest = inner.argsort()[:count], outer.argsort()[::-1][:count]
        # Each of the lowest rows inside the tail meets the highest outside, and the other way round.
        ins = np.concatenate([lowest, np.full(len(highest) - 1, lowest[0])])
        outs = np.concatenate([np.full(len(lowest), highest[0]), highest[1:]])
        misplaced = outer[outs] - inner[ins]
        ins, outs, misplaced = (each[misplaced > MISPLACED] for each in (ins, outs, misplaced))
        # A row that has weight has no need inside the box, so its deficit is linear there. Any other's is convex.
        needs = self.table.needs
        cuts = 1.0 * (needs[self.outside[outs]] > spare) - (needs[self.inside[ins]] > (self.low + self.high) / 2)
        cuts = cuts[:, self.free]
        self.cuts = np.vstack([self.cuts, cuts])
        self.least = np.concatenate([self.least, cuts @ (spare - self.centre)[self.free] / self.unit + misplaced])
        return bool(len(cuts))
