"""The optimal pots for a table of needs, and the rule that chooses one answer when several are optimal.

Cash can often move between pots at no cost, so the optimal spares need not be unique. The chosen spares are those with
the least weighted norm, sum(spare^2 / std). They are unique, and depend neither on the order of the pots nor on how
members divide their books.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.fund.needs import PROBABILITY_TOLERANCE, RELATIVE_ROUNDING, Mask, NeedsTable
from srm_lightning.solvers.fund.programmes import LinearProgramme, solve_quadratic_programme
from srm_lightning.solvers.fund.search import SearchResult, find_optimal_weights, is_optimal
from srm_lightning.solvers.fund.stress import Stress, build_stress

# For each pot, one round of cuts takes at most this many scenarios from each side of the tail's edge.
CUTS_PER_POT = 2
MAX_CUT_ROUNDS = 100
# Two scenarios are out of order if their deficits are so by more than this fraction of the widest range of a spare.
ORDER_TOLERANCE = 1e-8


class OptimalPots(NamedTuple):
    """The solution of the fund's linear programme, in terms of spares.

    Attributes:
        spare: The chosen optimal spares, with shape (G,). They are acceptable.
        lower: A lower bound on the sum of any acceptable spares.
        kappa: The multiplier of the constraint. It is zero if empty pots are acceptable.
        stress: The rule that gives the density, or None if empty pots are acceptable.
        ranges: The least and the greatest spare of each pot over all the optimal solutions, with shape (2, G).
    """

    spare: Array
    lower: float
    kappa: float
    stress: Stress | None
    ranges: Array


def solve_pots(table: NeedsTable) -> OptimalPots:
    """Solve the fund's linear programme exactly.

    The programme is

        minimise sum(spare)   such that   the tail's mean deficit <= max_deficit,   spare >= lowest_spare.

    This function finds the optimal weights of the tail, chooses the optimal spares with the least weighted norm, and
    builds the stress density at those spares.

    Args:
        table: The needs of M scenarios and G pots.

    Returns:
        The spares, with a lower bound on their sum and the dual solution.
    """
    table = table.merge_rows_without_need()
    empty = np.zeros_like(table.std)
    if table.lowest_spare == 0 and table.compute_violation(empty) <= 0:
        return OptimalPots(spare=empty, lower=0.0, kappa=0.0, stress=None, ranges=np.array([empty, empty]))

    search = find_optimal_weights(table)
    optimal_set = OptimalSet(table, search)
    spare = optimal_set.find_least_norm_spare()
    is_empty = spare <= table.lowest_spare + RELATIVE_ROUNDING * table.compute_magnitude(spare)
    spare[is_empty] = table.lowest_spare
    stress, filling = build_stress(table, search, spare)
    return OptimalPots(
        spare=table.raise_until_acceptable(spare),
        lower=search.filling.total - search.filling.rounding_error,
        kappa=filling.kappa,
        stress=stress,
        ranges=optimal_set.find_ranges(),
    )


class OptimalSet:
    """The polytope of all the optimal spares, described by cutting planes.

    By complementary slackness, spares are optimal if they belong to the `Filling` under the optimal weights, and those
    weights are still the tail at these spares. The second condition says that no scenario with room for more weight
    has a larger deficit than a scenario that has some weight. It is added as a cut for each pair that violates it.

    The unknowns of the programmes are the moves of the F free spares away from `centre`, in multiples of `unit`. They
    satisfy `cuts @ moves >= cut_bounds`. The last four attributes exist only with a level and at least two free spares.

    Args:
        table: The needs of M scenarios and G pots.
        search: The optimal weights, and one optimal solution.

    Attributes:
        low: The least spares of the filling, with shape (G,).
        high: The greatest spares of the filling, with shape (G,).
        centre: The solution from the search, clipped to those limits, with shape (G,).
        is_free: Whether each spare has room to move, with shape (G,).
        inside_rows: The indices of the scenarios that have weight, and could fall below one that has room for more.
        outside_rows: The indices of the scenarios that have room for weight, and could rise above one that has some.
        unit: The widest range of a spare.
        move_bounds: The lower and the upper bounds on the moves, each with shape (F,).
        cuts: The coefficients of the K cuts so far, with shape (K, F).
        cut_bounds: The right-hand sides of the cuts, with shape (K,).
    """

    def __init__(self, table: NeedsTable, search: SearchResult) -> None:
        self.table = table
        self.search = search
        self.low = search.filling.low
        self.high = search.filling.high
        self.centre = np.clip(search.spare, self.low, self.high)
        self.is_free = self.high - self.low > table.compute_tie_tolerances(self.centre).need
        self.inside_rows = np.zeros(0, int)
        self.outside_rows = np.zeros(0, int)
        if not table.level or self.is_free.sum() < 2:
            return

        self.unit = float((self.high - self.low).max())
        self.move_bounds = (
            (self.low - self.centre)[self.is_free] / self.unit,
            (self.high - self.centre)[self.is_free] / self.unit,
        )
        # The first two cuts say that the moves sum to zero.
        self.cuts = np.outer([1.0, -1.0], np.ones(self.is_free.sum()))
        self.cut_bounds = np.zeros(2)

        has_weight = search.weights > PROBABILITY_TOLERANCE * table.caps
        has_room = search.weights < (1 - PROBABILITY_TOLERANCE) * table.caps
        least_deficits = self._compute_scaled_deficits(self.high)
        greatest_deficits = self._compute_scaled_deficits(self.low)
        greatest_outside = greatest_deficits[has_room].max(initial=-np.inf)
        least_inside = least_deficits[has_weight].min()
        self.inside_rows = np.flatnonzero(has_weight & (least_deficits < greatest_outside - ORDER_TOLERANCE))
        self.outside_rows = np.flatnonzero(has_room & (greatest_deficits > least_inside + ORDER_TOLERANCE))

    @property
    def is_whole_filling(self) -> bool:
        """Whether all the spares of the filling are optimal, so that no cut is needed."""
        return not (len(self.inside_rows) and len(self.outside_rows))

    def find_least_norm_spare(self) -> Array:
        """Find the optimal spares that minimise sum(spare^2 / std), by a quadratic programme with cutting planes.

        Returns:
            The spares, with shape (G,). If the programme fails, they are the optimal spares from the search.
        """
        table = self.table
        filling = self.search.filling
        spare: Array | None = filling.find_least_norm_spare(table.std)
        if not self.is_whole_filling and spare is not None and self._add_violated_cuts(spare):
            curvatures = table.std[self.is_free].max() / table.std[self.is_free]
            costs = curvatures * self.centre[self.is_free] / self.unit
            costs -= np.median(costs)  # The moves sum to zero, so a cost that they all have makes no difference.
            spare = self._solve_with_cuts(
                lambda: solve_quadratic_programme(curvatures, costs, self.move_bounds, self.cuts, self.cut_bounds)
            )
        if spare is not None and is_optimal(table, filling, spare):
            return spare
        return self.search.spare

    def find_ranges(self) -> Array:
        """Find how far each pot's spare, its cash above the floors, can vary among the optimal solutions.

        A pot is free if the optimum does not fix its spare. Most free pots can reach the limits of the filling, and a
        few linear programmes show that for all of them at once. Each other end of a range takes a programme of its own.

        Returns:
            The least spares and the greatest spares, with shape (2, G).
        """
        ranges = np.array([self.low, self.high])
        if self.is_whole_filling:
            return ranges
        programme = LinearProgramme()
        moves = programme.add_variables(self.is_free.sum(), *self.move_bounds)

        def minimise(costs: Array) -> Array | None:
            """Add the cuts that the programme does not have yet, and return the moves with the least cost."""
            new_cuts = self.cuts[programme.constraint_count :]
            new_bounds = self.cut_bounds[programme.constraint_count :]
            cut_indices = np.arange(len(new_cuts))[:, None]
            programme.add_constraints(len(new_cuts), (cut_indices, moves, new_cuts), lower=new_bounds)
            optimum = programme.minimise(costs)
            return None if optimum is None else optimum.values

        def push(is_pushed: Mask, sign: float) -> Array:
            """Return the optimal spares that minimise the signed sum over some pots, or the centre if that fails."""
            spare = self._solve_with_cuts(partial(minimise, np.where(is_pushed, sign, 0.0)[self.is_free]))
            return self.centre if spare is None else spare

        tolerances = self.table.compute_tie_tolerances(self.centre).need
        pots = np.arange(len(self.centre))
        for limits, sign in zip(ranges, (1.0, -1.0), strict=True):
            is_unknown = self.is_free.copy()
            while is_unknown.any():
                is_at_limit = is_unknown & (np.abs(push(is_unknown, sign) - limits) <= tolerances)
                if not is_at_limit.any():
                    break
                is_unknown &= ~is_at_limit
            for pot in pots[is_unknown]:
                limits[pot] = push(pots == pot, sign)[pot]
        return ranges

    def _solve_with_cuts(self, solve: Callable[[], Array | None]) -> Array | None:
        """Solve a programme repeatedly, adding the cuts that its solution violates, until it violates none.

        Args:
            solve: A function that returns the best moves under the current cuts, with shape (F,), or None if it fails.

        Returns:
            The spares, with shape (G,), or None if the programme fails or the rounds run out.
        """
        for _ in range(MAX_CUT_ROUNDS):
            moves = solve()
            if moves is None:
                return None
            spare = self.centre.copy()
            spare[self.is_free] += self.unit * moves
            spare = np.clip(spare, self.low, self.high)
            if not self._add_violated_cuts(spare):
                return spare
        return None

    def _compute_scaled_deficits(self, spare: Array, rows: Any = slice(None)) -> Array:
        """Return the deficits of the selected scenarios, divided by (1 - w) `unit`.

        The term in sum(spare) is left out, because it is the same for all scenarios and all optimal spares.
        """
        table = self.table
        deficits: Array = table.offsets[rows] / (1 - table.gain_weight) + table.sum_shortfalls(spare, rows)
        return deficits / self.unit

    def _add_violated_cuts(self, spare: Array) -> bool:
        """Add cuts for the pairs of scenarios that are furthest out of order, and return whether there were any."""
        inside_deficits = self._compute_scaled_deficits(spare, self.inside_rows)
        outside_deficits = self._compute_scaled_deficits(spare, self.outside_rows)
        count = CUTS_PER_POT * len(spare)
        lowest_inside = inside_deficits.argsort()[:count]
        highest_outside = outside_deficits.argsort()[::-1][:count]

        # Pair each of the lowest scenarios inside the tail with the highest one outside, and the other way round.
        inside = np.concatenate([lowest_inside, np.full(len(highest_outside) - 1, lowest_inside[0])])
        outside = np.concatenate([np.full(len(lowest_inside), highest_outside[0]), highest_outside[1:]])
        violations = outside_deficits[outside] - inside_deficits[inside]
        is_violated = violations > ORDER_TOLERANCE
        inside = inside[is_violated]
        outside = outside[is_violated]
        violations = violations[is_violated]

        # A scenario with weight has no need strictly between `low` and `high`, so its deficit is linear there. The
        # deficit of any other scenario is convex, so the cut uses its tangent at these spares.
        needs = self.table.needs
        is_exhausted_outside = needs[self.outside_rows[outside]] > spare
        is_exhausted_inside = needs[self.inside_rows[inside]] > (self.low + self.high) / 2
        cuts = (1.0 * is_exhausted_outside - is_exhausted_inside)[:, self.is_free]
        cut_bounds = cuts @ (spare - self.centre)[self.is_free] / self.unit + violations
        self.cuts = np.vstack([self.cuts, cuts])
        self.cut_bounds = np.concatenate([self.cut_bounds, cut_bounds])
        return bool(len(cuts))
