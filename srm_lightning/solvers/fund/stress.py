"""The stress density of a fund, as a rule that can be applied to any scenario.

A scenario's tail factor is its weight in the tail divided by its probability. The density of pot g is

    theta_g = tail factor * price_g / E[tail factor * price_g],   price_g = w + (1 - w) 1[pot g is exhausted].

Two kinds of tie need more care. A pot whose need equals its spare counts as partly exhausted. And a scenario on the
tail's edge has a tail factor that depends only on its pattern, which says of each pot whether it is covered, exactly
used up, or exhausted.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.fund.filling import Filling, fill_pots
from srm_lightning.solvers.fund.needs import NeedsTable
from srm_lightning.solvers.fund.programmes import solve_quadratic_programme
from srm_lightning.solvers.fund.search import SearchResult, is_optimal, normalise_weights

# The states of a pot in a scenario. Patterns hold one state per pot, and one row per scenario.
COVERED = 0
USED_UP = 1
EXHAUSTED = 2
Patterns: TypeAlias = NDArray[np.int8]


@dataclass(frozen=True, eq=False)
class Stress:
    """The rule that gives the density of any scenario from its needs.

    It holds no scenarios, so it is small enough for a checkpoint. Checkpoints store the fields under these names.

    Attributes:
        spare: The pots' spares, with shape (G,).
        bands: The least and the greatest need that count as using up each pot exactly, with shape (2, G).
        edge: The least and the greatest deficit that count as on the tail's edge, with shape (2,).
        factor: The tail factor of the scenarios beyond the edge, 1 / (1 - level), with shape (1,).
        patterns: The K distinct patterns of the scenarios on the edge, in sorted order, with shape (K, G).
        edge_factors: The tail factor of each of those patterns, with shape (K,).
        prices: Each pot's price when it is covered, used up and exhausted, divided by its mean, with shape (3, G).
    """

    spare: Array
    bands: Array
    edge: Array
    factor: Array
    patterns: Patterns
    edge_factors: Array
    prices: Array

    def compute_density(self, table: NeedsTable) -> Array:
        """Return the density theta of each pot in each scenario of a table, with shape (M, G)."""
        patterns = self.classify_needs(table.needs)
        factors = self.compute_tail_factors(patterns, table.compute_deficits(self.spare))
        density = np.zeros(patterns.shape)
        rows = np.flatnonzero(factors)
        density[rows] = factors[rows, None] * np.take_along_axis(self.prices, patterns[rows], 0)
        return density

    def classify_needs(self, needs: Array) -> Patterns:
        """Classify each need as COVERED, USED_UP or EXHAUSTED. The needs and the result have shape (M, G)."""
        patterns: Patterns = np.add(needs > self.bands[0], needs > self.bands[1], dtype=np.int8)
        return patterns

    def compute_tail_factors(self, patterns: Patterns, deficits: Array) -> Array:
        """Return the tail factor of each scenario.

        Args:
            patterns: The patterns of the scenarios, with shape (M, G).
            deficits: The deficits of the scenarios, with shape (M,).

        Returns:
            The factors, with shape (M,). A scenario on the edge has a factor of zero if its pattern did not occur on
            the edge of the sample that was solved.
        """
        factors: Array = self.factor * (deficits > self.edge[1])
        edge_rows = self.find_edge_rows(deficits)
        if len(edge_rows) and len(self.patterns):
            known_keys = _encode_patterns(self.patterns)
            keys = _encode_patterns(patterns[edge_rows])
            indices = np.minimum(known_keys.searchsorted(keys), len(known_keys) - 1)
            factors[edge_rows] = self.edge_factors[indices] * (known_keys[indices] == keys)
        return factors

    def find_edge_rows(self, deficits: Array) -> Any:
        """Return the indices of the deficits that are on the tail's edge."""
        return np.flatnonzero((self.edge[0] <= deficits) & (deficits <= self.edge[1]))

    def as_tensors(self) -> dict[str, Tensor]:
        """Return the fields as tensors, by name, for a checkpoint."""
        return {field.name: torch.from_numpy(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        """Rebuild the rule from the result of `as_tensors`."""
        arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        return cls(**arrays)


def build_stress(table: NeedsTable, search: SearchResult, spare: Array) -> tuple[Stress, Filling]:
    """Build the rule for the density from the optimal weights and spares.

    The tail factor of a pattern on the edge is the total weight of its scenarios divided by their total probability.

    Args:
        table: The needs of M scenarios and G pots.
        search: The optimal weights and their filling.
        spare: The chosen optimal spares, with shape (G,).

    Returns:
        The rule, and the filling under the weights that the rule uses.
    """
    tolerances = table.compute_tie_tolerances(spare)
    deficits = table.compute_deficits(spare)
    bands = np.maximum([spare - tolerances.need, spare + tolerances.need], table.lowest_spare)
    edge = table.find_tail(deficits)[1] + np.array([-1, 1]) * tolerances.deficit
    # The last three fields are placeholders. Each is computed below with the help of the fields before it.
    stress = Stress(
        spare=spare,
        bands=bands,
        edge=edge,
        factor=np.array([1 / (1 - table.level)]),
        patterns=np.zeros((0, 0), np.int8),
        edge_factors=np.zeros(0),
        prices=np.zeros(0),
    )

    # Group the scenarios on the edge by their patterns.
    patterns = stress.classify_needs(table.needs)
    edge_rows = stress.find_edge_rows(deficits)
    _, first_rows, pattern_indices = np.unique(
        _encode_patterns(patterns[edge_rows]), return_index=True, return_inverse=True
    )
    pattern_count = len(first_rows)
    stress = replace(stress, patterns=patterns[edge_rows[first_rows]])
    pattern_probabilities = np.bincount(pattern_indices, table.probabilities[edge_rows], pattern_count).astype(float)
    pattern_weights = np.bincount(pattern_indices, search.weights[edge_rows], pattern_count).astype(float)

    # Replace a linear programme's arbitrary choice of weights on the edge, if the replacement is optimal too.
    inside_weights = table.caps * (deficits > edge[1])
    filling = search.filling
    if search.is_from_programme and pattern_count > 1:
        even_weights = _find_least_norm_weights(table, stress, patterns, inside_weights, pattern_probabilities)
        if even_weights is not None:
            even_factors = even_weights / pattern_probabilities
            weights = inside_weights.copy()
            weights[edge_rows] = table.probabilities[edge_rows] * even_factors[pattern_indices]
            even_filling = fill_pots(table, normalise_weights(table, weights, spare))
            if is_optimal(table, even_filling, spare):
                pattern_weights = even_weights
                filling = even_filling

    if pattern_weights.any():  # The edge has whatever weight the scenarios beyond it leave.
        pattern_weights = pattern_weights * (1 - inside_weights.sum()) / pattern_weights.sum()
    stress = replace(stress, edge_factors=pattern_weights / pattern_probabilities)
    weights = table.probabilities * stress.compute_tail_factors(patterns, deficits)
    prices = _compute_relative_prices(table, weights, patterns, filling.exhaustion_probability)
    return replace(stress, prices=prices), filling


def _encode_patterns(patterns: Patterns) -> Any:
    """Encode each pattern as one string of digits, so that patterns can be sorted and searched for."""
    return np.ascontiguousarray(patterns + ord("0")).view(f"S{patterns.shape[1]}")[:, 0]


def _compute_relative_prices(
    table: NeedsTable, weights: Array, patterns: Patterns, exhaustion_probability: float
) -> Array:
    """Compute each pot's price in each of its three states, divided by the pot's mean price.

    A pot that is exactly used up counts as partly exhausted. The fraction is the one that brings its probability of
    exhaustion up to the common one.

    Args:
        table: The needs of M scenarios and G pots.
        weights: The weights of the tail, with shape (M,).
        patterns: The patterns of all the scenarios, with shape (M, G).
        exhaustion_probability: The probability of exhaustion that is common to the pots at the optimum.

    Returns:
        The prices in the states COVERED, USED_UP and EXHAUSTED, with shape (3, G).
    """
    rows = np.flatnonzero(weights)
    state_weights = np.array([weights[rows] @ (patterns[rows] == state) for state in (COVERED, USED_UP, EXHAUSTED)])
    missing_weight = np.maximum(exhaustion_probability - state_weights[EXHAUSTED], 0)
    used_up_weight = state_weights[USED_UP]
    fraction = np.divide(
        missing_weight, used_up_weight, out=np.ones_like(missing_weight), where=used_up_weight > missing_weight
    )
    exhausted_fractions = np.array([np.zeros_like(fraction), fraction, np.ones_like(fraction)])
    prices = table.gain_weight + (1 - table.gain_weight) * exhausted_fractions
    # If a pot's mean price is zero, its density is the tail factor alone.
    prices[:, ~(prices * state_weights).any(0)] = 1
    relative_prices: Array = prices / (prices * state_weights).sum(0)
    return relative_prices


def _find_least_norm_weights(
    table: NeedsTable, stress: Stress, patterns: Patterns, inside_weights: Array, pattern_probabilities: Array
) -> Array | None:
    """Find the optimal weights of the patterns on the edge that minimise sum(weight^2 / probability).

    When amounts are rounded, many scenarios tie and the optimal weights are not unique. A linear programme's choice
    among them would depend on the order of the pots, and so would the members' shares. This quadratic programme has a
    unique solution. Its variables are the K weights and the common probability of exhaustion p, and its constraints are

        P(pot g is exhausted) <= p                  for every pot,
        P(pot g is used up or exhausted) >= p       for every pot that holds cash,
        the weights of all the scenarios sum to one, and none exceeds its cap.

    Args:
        table: The needs of M scenarios and G pots.
        stress: The rule so far, with the spares and the K patterns on the edge.
        patterns: The patterns of all the scenarios, with shape (M, G).
        inside_weights: The weights of the scenarios beyond the edge, and zero for the others, with shape (M,).
        pattern_probabilities: The total probability of each pattern on the edge, with shape (K,).

    Returns:
        The total weight of each pattern, with shape (K,), or None if the programme fails.
    """
    spare = stress.spare
    unit = float(np.median(table.caps))
    pattern_caps = pattern_probabilities / (1 - table.level)
    inside_rows = np.flatnonzero(inside_weights)
    exhausted_inside = inside_weights[inside_rows] @ (patterns[inside_rows] >= EXHAUSTED)
    used_up_inside = inside_weights[inside_rows] @ (patterns[inside_rows] >= USED_UP)
    has_cash = spare > table.lowest_spare + table.compute_tie_tolerances(spare).need

    ones = np.ones((len(spare), 1))
    constraints = np.vstack(
        [
            np.hstack([-1.0 * (stress.patterns.T >= EXHAUSTED), ones]),
            np.hstack([stress.patterns.T >= USED_UP, -ones])[has_cash],
            np.outer([1, -1], np.append(np.ones(len(pattern_caps)), 0)),
        ]
    )
    edge_weight = 1 - inside_weights.sum()
    constraint_bounds = np.concatenate([exhausted_inside, -used_up_inside[has_cash], np.array([1, -1]) * edge_weight])
    upper = np.append(pattern_caps, 1) / unit
    solution = solve_quadratic_programme(
        curvatures=1 / upper,
        costs=np.zeros_like(upper),
        bounds=(np.zeros_like(upper), upper),
        constraints=constraints,
        constraint_bounds=constraint_bounds / unit,
    )
    return None if solution is None else unit * solution[:-1]
