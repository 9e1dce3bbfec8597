"""The tail's weights under which water-filling gives the true optimum.

Any weights give a lower bound, and any acceptable spares an upper one. A guess often makes them meet. If it doesn't,
HiGHS solves Rockafellar and Uryasev's linear programme near the best spares so far. Only the rows near the tail's edge
and the needs near the spares get unknowns of their own, as in Portnoy and Koenker's quantile regression. The others
are taken to stay on their side. The neighbourhood grows until the bounds meet.
"""

from typing import Any, NamedTuple

import numpy as np

from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.fund.filling import Filling, fill
from srm_lightning.solvers.fund.needs import SAME_PROBABILITY, Mask, Needs
from srm_lightning.solvers.fund.programmes import Programme

# The bounds have met when they differ by this share of the amounts in the problem.
EXACT = 1e-11
# So many times, the tail at the last answer is mixed into the guess of the weights.
GUESSES = 6
# At first the neighbourhood reaches this many needs to each side of a spare, and as many rows for each pot to each
# side of the edge. It grows by GROWTH in each round.
FIRST_REACH = 4
GROWTH = 1.5
# By then it has long held every row, and only rounding can have kept the bounds apart.
MAX_ROUNDS = 60


class Found(NamedTuple):
    """The tail's `weights`, (M,), the `filling` under them, and `spare`, (G,), which is acceptable but for rounding.

    Weights that came `by_programme` may treat rows that tie unequally.
    """

    weights: Array
    filling: Filling
    spare: Array
    by_programme: bool = False


def search(table: Needs) -> Found:
    """The optimal weights, and one of the optimal answers. Empty pots must not be acceptable."""
    if not table.gain_weight and table.level and (found := _dry_only_in_the_tail(table)) is not None:
        return found
    weights = table.probabilities
    if not table.level:
        filling = fill(table, weights)
        return Found(weights, filling, filling.evenest(table.std))
    spare = np.maximum(weights @ table.needs, table.lowest)
    for guess in range(GUESSES):
        latest, _ = table.tail(table.deficits(spare), table.tolerances(spare).deficit)
        # With several pots the latest tail alone overshoots: it is where they are short, and they grow to meet it.
        weights = latest if len(spare) == 1 else weights + (latest - weights) * 2 / (guess + 2)
        filling = fill(table, weights)
        spare = filling.evenest(table.std)
        if is_optimal(table, filling, spare):
            return Found(weights, filling, spare)
    return _by_programmes(table, Found(weights, filling, table.made_acceptable(spare), by_programme=True))


def is_optimal(table: Needs, filling: Filling, spare: Array) -> bool:
    """Whether `spare`, once it is made acceptable, costs no more than the lower bound that `filling` is."""
    cost = float(spare.sum()) + filling.kappa * max(table.excess(spare), 0)
    return bool(filling.kappa) and cost - filling.total <= EXACT * table.size(spare)


def _dry_only_in_the_tail(table: Needs) -> Found | None:
    """The answer if the tail has room for every row in which a pot is used up, and gains count for nothing.

    The other rows then have no deficit, so the tail's mean is the plain mean divided by 1 - level.
    """
    filling = fill(table, table.caps)
    least = np.maximum(filling.low - table.tolerances(filling.low).need, table.lowest)
    used_up = np.asarray((table.needs > least).any(1))
    if table.caps @ used_up > 1 + SAME_PROBABILITY:
        return None
    return Found(table.topped_up(table.caps * used_up, ~used_up), filling, filling.evenest(table.std))


def _by_programmes(table: Needs, best: Found) -> Found:
    """Improve both bounds until they meet. The spares in `best` are acceptable."""
    reach = float(FIRST_REACH)
    for _ in range(MAX_ROUNDS):
        inside, near = _rows_by_side(table, best.spare, int(reach * len(best.spare)))
        solved = _solve_near(table, best.spare, inside, near, int(reach))
        reach *= GROWTH
        if solved is None:
            continue
        weights, spare = solved
        filling = fill(table, weights)
        if is_optimal(table, filling, spare):
            return Found(weights, filling, spare, by_programme=True)
        if filling.total > best.filling.total:
            best = best._replace(weights=weights, filling=filling)
        best = best._replace(spare=min(best.spare, table.made_acceptable(spare), key=np.sum))
        if is_optimal(table, best.filling, best.spare):
            break
    return best


def _rows_by_side(table: Needs, spare: Array, reach: int) -> tuple[Any, Any]:
    """The rows that are well inside the tail, and those within `reach` rows of its edge, as indices."""
    severity = table.deficits(spare)
    if not table.gain_weight:  # covered rows all tie, so those that come nearest to running dry go first
        closeness = np.where(table.needs > table.lowest, table.needs - spare, -np.inf).max(1)
        severity += np.minimum(closeness, 0)
    order = severity.argsort()[::-1]
    edge = int(table.caps[order].cumsum().searchsorted(1))
    return order[: max(edge - reach, 0)], order[max(edge - reach, 0) : edge + reach + 1]


def _box(beyond: Array, reach: int, lowest: Array) -> tuple[Array, Array]:
    """How far each spare may fall and rise, (G,), to pass `reach` of the needs that lie `beyond` it, (K, G)."""
    ordered = np.vstack([np.full_like(lowest, -np.inf), np.sort(beyond, 0), np.full_like(lowest, np.inf)])
    below, not_above = (beyond < 0).sum(0), (beyond <= 0).sum(0)
    pots = np.arange(len(lowest))
    falls = ordered[np.maximum(below - reach, 0), pots]
    return np.maximum(falls, lowest), ordered[np.minimum(not_above + reach + 1, len(ordered) - 1), pots]


def _solve_near(table: Needs, centre: Array, inside: Any, near: Any, reach: int) -> tuple[Array, Array] | None:
    """The weights and the spares that are optimal in a box around `centre`; None if HiGHS fails.

    The unknowns are each spare's `move` from the centre, the `edge`, the `excess` over it of each row that is `near`,
    and the `shortfall` of each need in the box. The rows `inside` are taken to stay in the tail, and the rest out.
    """
    w, rows = table.gain_weight, np.concatenate([inside, near])
    unit = float(table.std.mean())
    beyond = (table.needs[rows] - centre) / unit
    low, high = _box(beyond, reach, (table.lowest - centre) / unit)
    always_dry: Mask = beyond >= high
    row_of, pot_of = np.nonzero((low < beyond) & ~always_dry)
    # But for the shortfalls in the box, a row's deficit is its `constant`, less its `prices` times the moves.
    constants = (table.offsets[rows] - w * centre.sum()) / unit + (1 - w) * (beyond * always_dry).sum(1)
    prices = w + (1 - w) * always_dry

    programme = Programme()
    move = programme.unknowns(len(centre), low, high)
    edge = programme.unknowns(1, -np.inf if w else 0)
    excess = programme.unknowns(len(near), 0)
    shortfall = programme.unknowns(len(row_of), 0)
    cells = np.arange(len(row_of))
    programme.constraints(len(cells), (cells, shortfall, 1), (cells, move[pot_of], 1), lower=beyond[row_of, pot_of])

    split, each = len(inside), np.arange(len(near))
    is_near = row_of >= split
    over_the_edge = programme.constraints(
        len(near),
        (each, excess, 1),
        (each, edge, 1),
        (each[:, None], move, prices[split:]),
        (row_of[is_near] - split, shortfall[is_near], w - 1),
        lower=constants[split:],
    )
    # The tail's mean is edge + sum(cap (deficit - edge)) over its rows. It is scaled so that a row counts about once.
    count = 1 / float(np.median(table.caps[rows]))
    caps = table.caps[rows] * count
    (acceptable,) = programme.constraints(
        1,
        (0, edge, count - caps[:split].sum()),
        (0, excess, caps[split:]),
        (0, move, -caps[:split] @ prices[:split]),
        (0, shortfall[~is_near], (1 - w) * caps[row_of[~is_near]]),
        upper=count * table.max_deficit / unit - caps[:split] @ constants[:split],
    )
    optimum = programme.minimise(np.ones(len(centre)))
    if optimum is None:
        return None
    spare = np.maximum(centre + unit * optimum.values[move], table.lowest)
    kappa = -optimum.multipliers[acceptable] * count
    weights = np.zeros_like(table.caps)
    weights[inside] = table.caps[inside]
    if kappa > 0:
        weights[near] = np.clip(optimum.multipliers[over_the_edge] / kappa, 0, table.caps[near])
    return admissible(table, weights, spare), spare


def admissible(table: Needs, weights: Array, spare: Array) -> Array:
    """`weights` made to sum to one. What they lack goes to the rows on the edge, or if those are full, to any."""
    deficits = table.deficits(spare)
    _, edge = table.tail(deficits)
    weights = table.topped_up(weights, np.abs(deficits - edge) <= table.tolerances(spare).deficit)
    if weights.sum() < 1 - EXACT:
        weights = table.topped_up(weights, weights < table.caps)
    return weights / max(float(weights.sum()), 1)
