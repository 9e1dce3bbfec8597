"""The search for the weights of the tail under which water-filling gives the true optimum.

Any weights give a lower bound on the total, and any acceptable spares give an upper bound. A guess of the weights often
makes the bounds meet. If it does not, HiGHS solves Rockafellar and Uryasev's linear programme near the best spares so
far. As in Portnoy and Koenker's method for quantile regression, only the scenarios near the tail's edge and the needs
near the spares get variables of their own. The others are assumed to stay on their side. This neighbourhood grows until
the bounds meet.
"""

from typing import Any, NamedTuple

import numpy as np

from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.fund.filling import Filling, fill_pots
from srm_lightning.solvers.fund.needs import PROBABILITY_TOLERANCE, Mask, NeedsTable
from srm_lightning.solvers.fund.programmes import LinearProgramme

# The bounds have met when they differ by at most this fraction of the amounts in the problem.
GAP_TOLERANCE = 1e-11
# The number of guesses of the weights that are tried before any linear programme.
MAX_GUESSES = 6
# The first neighbourhood includes this many needs on each side of a spare, and this many scenarios per pot on each side
# of the edge.
INITIAL_RADIUS = 4
# At most this many pots count towards the number of scenarios. Few scenarios tie on the edge even with many pots, and
# each further one makes the programme larger by a coefficient for every pot, and its trust region narrower.
MAX_COUNTED_POTS = 8
# The factor by which the radius grows in each round.
RADIUS_GROWTH = 1.5
# The neighbourhood includes every scenario long before this round, so only rounding can still keep the bounds apart.
MAX_ROUNDS = 60


class SearchResult(NamedTuple):
    """Weights of the tail, with the lower bound that they give and a solution that gives an upper bound.

    Attributes:
        weights: The weights of the scenarios, with shape (M,).
        filling: The result of water-filling under those weights.
        spare: Spares that are acceptable up to rounding, with shape (G,).
        is_from_programme: Whether the search used linear programmes, whose weights may treat tied scenarios unequally.
    """

    weights: Array
    filling: Filling
    spare: Array
    is_from_programme: bool = False


def find_optimal_weights(table: NeedsTable) -> SearchResult:
    """Find the optimal weights of the tail, and one optimal solution.

    The weights solve the dual problem

        maximise fill_pots(table, weights).total   such that   0 <= weights <= caps,   sum(weights) = 1.

    Two special cases need only one water-filling. Otherwise the search alternates between filling the pots and finding
    the tail at the new spares. If a few such guesses do not close the gap, it uses linear programmes.

    Args:
        table: The needs of M scenarios and G pots. Empty pots must not be acceptable.

    Returns:
        The weights, with shape (M,), their filling, and the spares, with shape (G,).
    """
    if not table.gain_weight and table.level:
        result = _solve_if_exhaustion_is_rare(table)
        if result is not None:
            return result
    weights = table.probabilities
    if not table.level:
        filling = fill_pots(table, weights)
        return SearchResult(weights, filling, filling.find_least_norm_spare(table.std))

    spare = np.maximum(weights @ table.needs, table.lowest_spare)
    for guess in range(MAX_GUESSES):
        tail_weights, _ = table.find_tail(table.compute_deficits(spare), table.compute_tie_tolerances(spare).deficit)
        # With several pots the latest tail alone overshoots, because the pots that are short in it grow to cover it.
        # So the tails are averaged, with the step sizes of the Frank-Wolfe method.
        weights = tail_weights if len(spare) == 1 else weights + (tail_weights - weights) * 2 / (guess + 2)
        filling = fill_pots(table, weights)
        spare = filling.find_least_norm_spare(table.std)
        if is_optimal(table, filling, spare):
            return SearchResult(weights, filling, spare)
    start = SearchResult(weights, filling, table.raise_until_acceptable(spare), is_from_programme=True)
    return _close_gap_by_programmes(table, start)


def is_optimal(table: NeedsTable, filling: Filling, spare: Array) -> bool:
    """Return whether the spares, plus the cost of making them acceptable, meet the lower bound from a filling."""
    cost = float(spare.sum()) + filling.kappa * max(table.compute_violation(spare), 0)
    return bool(filling.kappa) and cost - filling.total <= GAP_TOLERANCE * table.compute_magnitude(spare)


def normalise_weights(table: NeedsTable, weights: Array, spare: Array) -> Array:
    """Return the weights, adjusted to sum to one without exceeding their caps.

    Missing weight goes to the scenarios on the tail's edge, or to any scenario once those have reached their caps.
    Weights that sum to more than one are scaled down.

    Args:
        table: The needs of M scenarios and G pots.
        weights: Weights between zero and their caps, with shape (M,).
        spare: The spares at which the edge is found, with shape (G,).
    """
    deficits = table.compute_deficits(spare)
    _, edge = table.find_tail(deficits)
    tolerance = table.compute_tie_tolerances(spare).deficit
    weights = table.top_up_weights(weights, np.abs(deficits - edge) <= tolerance)
    if weights.sum() < 1 - GAP_TOLERANCE:
        weights = table.top_up_weights(weights, weights < table.caps)
    return weights / max(float(weights.sum()), 1)


def _solve_if_exhaustion_is_rare(table: NeedsTable) -> SearchResult | None:
    """Solve by one water-filling if the tail has room for every scenario in which a pot is used up or exhausted.

    Gains must have no weight. The other scenarios then have no deficit, so the tail's mean deficit is the plain mean
    divided by 1 - level, and the caps can serve as the weights.

    Returns:
        The solution, or None if those scenarios do not fit in the tail.
    """
    filling = fill_pots(table, table.caps)
    least_spare = np.maximum(filling.low - table.compute_tie_tolerances(filling.low).need, table.lowest_spare)
    is_used_up = np.asarray((table.needs > least_spare).any(1))
    if table.caps @ is_used_up > 1 + PROBABILITY_TOLERANCE:
        return None
    weights = table.top_up_weights(table.caps * is_used_up, ~is_used_up)
    return SearchResult(weights, filling, filling.find_least_norm_spare(table.std))


def _close_gap_by_programmes(table: NeedsTable, best: SearchResult) -> SearchResult:
    """Improve both bounds until they meet, by solving linear programmes on a growing neighbourhood.

    Args:
        table: The needs of M scenarios and G pots.
        best: The best weights and spares so far. The spares must be acceptable.

    Returns:
        The optimal weights and spares, or the best ones if the rounds run out.
    """
    radius = float(INITIAL_RADIUS)
    counted_pots = min(len(best.spare), MAX_COUNTED_POTS)
    for _ in range(MAX_ROUNDS):
        inside_rows, edge_rows = _select_rows(table, best.spare, int(radius * counted_pots))
        solution = _solve_local_programme(table, best.spare, inside_rows, edge_rows, int(radius))
        radius *= RADIUS_GROWTH
        if solution is None:
            continue
        weights, spare = solution
        filling = fill_pots(table, weights)
        if is_optimal(table, filling, spare):
            return SearchResult(weights, filling, spare, is_from_programme=True)
        if filling.total > best.filling.total:
            best = best._replace(weights=weights, filling=filling)
        cheapest_spare = min(best.spare, table.raise_until_acceptable(spare), key=np.sum)
        best = best._replace(spare=cheapest_spare)
        if is_optimal(table, best.filling, best.spare):
            break
    return best


def _select_rows(table: NeedsTable, spare: Array, radius: int) -> tuple[Any, Any]:
    """Return the indices of the scenarios well inside the tail, and of those within `radius` places of its edge."""
    severity = table.compute_deficits(spare)
    if not table.gain_weight:
        # All covered scenarios have a deficit of zero, so they are ranked by how close they come to exhausting a pot.
        closeness = np.where(table.needs > table.lowest_spare, table.needs - spare, -np.inf).max(1)
        severity += np.minimum(closeness, 0)
    order = severity.argsort()[::-1]
    edge_index = int(table.caps[order].cumsum().searchsorted(1))
    inside_count = max(edge_index - radius, 0)
    return order[:inside_count], order[inside_count : edge_index + radius + 1]


def _find_trust_region(relative_needs: Array, radius: int, lowest_moves: Array) -> tuple[Array, Array]:
    """Find bounds on the moves of the spares that let each spare pass `radius` needs in each direction.

    Args:
        relative_needs: The needs of K scenarios minus the current spares, with shape (K, G).
        radius: The number of needs that a spare may pass.
        lowest_moves: The moves that would empty the pots, with shape (G,).

    Returns:
        The lower and the upper bounds on the moves, each with shape (G,).
    """
    infinities = np.full_like(lowest_moves, np.inf)
    sorted_needs = np.vstack([-infinities, np.sort(relative_needs, 0), infinities])
    count_below = (relative_needs < 0).sum(0)
    count_not_above = (relative_needs <= 0).sum(0)
    pots = np.arange(len(lowest_moves))
    lower = sorted_needs[np.maximum(count_below - radius, 0), pots]
    upper = sorted_needs[np.minimum(count_not_above + radius + 1, len(sorted_needs) - 1), pots]
    return np.maximum(lower, lowest_moves), upper


def _solve_local_programme(
    table: NeedsTable, centre: Array, inside_rows: Any, edge_rows: Any, radius: int
) -> tuple[Array, Array] | None:
    """Solve Rockafellar and Uryasev's linear programme in a trust region around the current spares.

    With spare = centre + move, and all amounts in multiples of the pots' mean standard deviation, the programme is

        minimise    sum(move)
        such that   shortfall_ig >= max(need_ig - spare_g, 0)     for each need in the trust region,
                    excess_i >= max(deficit_i - edge, 0)          for each of the edge rows,
                    edge + sum_inside cap_i (deficit_i - edge) + sum_edge cap_i excess_i <= max_deficit.

    Each deficit is linear in the moves and the shortfalls. The weights of the edge rows are the multipliers of their
    constraints, divided by the multiplier of the last constraint.

    Args:
        table: The needs of M scenarios and G pots.
        centre: The current spares, with shape (G,).
        inside_rows: The indices of the scenarios that are assumed to stay in the tail.
        edge_rows: The indices of the scenarios that may enter or leave the tail. The rest are assumed to stay outside.
        radius: The number of needs that each spare may pass in each direction.

    Returns:
        The weights, with shape (M,), and the spares, with shape (G,); or None if HiGHS fails.
    """
    w = table.gain_weight
    rows = np.concatenate([inside_rows, edge_rows])
    inside_part = slice(None, len(inside_rows))
    edge_part = slice(len(inside_rows), None)
    unit = float(table.std.mean())
    relative_needs = (table.needs[rows] - centre) / unit
    lowest_moves, highest_moves = _find_trust_region(relative_needs, radius, (table.lowest_spare - centre) / unit)

    # A need above the trust region always exhausts its pot. A need within it is a "cell", and gets a variable.
    is_always_exhausted: Mask = relative_needs >= highest_moves
    cell_rows, cell_pots = np.nonzero((lowest_moves < relative_needs) & ~is_always_exhausted)
    is_edge_cell = cell_rows >= len(inside_rows)
    # The deficit of a scenario is constant - prices . move + (1 - w) (the sum of the shortfalls of its cells).
    constants = (table.offsets[rows] - w * centre.sum()) / unit
    constants = constants + (1 - w) * (relative_needs * is_always_exhausted).sum(1)
    prices = w + (1 - w) * is_always_exhausted

    programme = LinearProgramme()
    move = programme.add_variables(len(centre), lowest_moves, highest_moves)
    edge = programme.add_variables(1, lower=-np.inf if w else 0)
    excess = programme.add_variables(len(edge_rows), lower=0)
    shortfall = programme.add_variables(len(cell_rows), lower=0)

    cell_indices = np.arange(len(cell_rows))
    programme.add_constraints(
        len(cell_indices),
        (cell_indices, shortfall, 1),
        (cell_indices, move[cell_pots], 1),
        lower=relative_needs[cell_rows, cell_pots],
    )
    edge_indices = np.arange(len(edge_rows))
    excess_constraints = programme.add_constraints(
        len(edge_rows),
        (edge_indices, excess, 1),
        (edge_indices, edge, 1),
        (edge_indices[:, None], move, prices[edge_part]),
        (cell_rows[is_edge_cell] - len(inside_rows), shortfall[is_edge_cell], w - 1),
        lower=constants[edge_part],
    )
    # The constraint on the tail's mean deficit is scaled so that a typical scenario has a coefficient of one.
    scale = 1 / float(np.median(table.caps[rows]))
    caps = table.caps[rows] * scale
    (mean_constraint,) = programme.add_constraints(
        1,
        (0, edge, scale - caps[inside_part].sum()),
        (0, excess, caps[edge_part]),
        (0, move, -caps[inside_part] @ prices[inside_part]),
        (0, shortfall[~is_edge_cell], (1 - w) * caps[cell_rows[~is_edge_cell]]),
        upper=scale * table.max_deficit / unit - caps[inside_part] @ constants[inside_part],
    )

    optimum = programme.minimise(np.ones(len(centre)))
    if optimum is None:
        return None
    spare = np.maximum(centre + unit * optimum.values[move], table.lowest_spare)
    kappa = -optimum.multipliers[mean_constraint] * scale
    weights = np.zeros_like(table.caps)
    weights[inside_rows] = table.caps[inside_rows]
    if kappa > 0:
        weights[edge_rows] = np.clip(optimum.multipliers[excess_constraints] / kappa, 0, table.caps[edge_rows])
    return normalise_weights(table, weights, spare), spare
