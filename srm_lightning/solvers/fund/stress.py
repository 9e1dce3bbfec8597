"""The stress density of a fund, as a rule that applies to any scenario.

A pot's density is the row's tail factor, weight / probability, times the price w + (1 - w) 1[the pot runs dry], divided
by its mean. Two kinds of tie need more. A need that equals the spare counts as dry in part. And a row on the tail's
edge has a factor of its own, which depends only on its `pattern`: which pots are covered, just used up, or dry.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.fund.filling import Filling, fill
from srm_lightning.solvers.fund.needs import Needs
from srm_lightning.solvers.fund.programmes import least_squares
from srm_lightning.solvers.fund.search import Found, admissible, is_optimal

COVERED, USED_UP, DRY = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Stress:
    """It holds no scenario, so a checkpoint can keep it.

    Attributes:
        spare: The pots' spares, (G,).
        bands: The least and the most need that use a pot up exactly, (2, G).
        edge: The least and the most deficit of a row on the tail's edge, (2,).
        factor: That of the rows beyond the edge, 1 / (1 - level), as (1,).
        patterns: Those of the rows on the edge, (K, G).
        edge_factors: Their factors, (K,).
        prices: Each pot's price when it is covered, used up and dry, divided by its mean, (3, G).
    """

    spare: Array
    bands: Array
    edge: Array
    factor: Array
    patterns: NDArray[np.int8]
    edge_factors: Array
    prices: Array

    def pattern(self, needs: Array) -> NDArray[np.int8]:
        """COVERED, USED_UP or DRY for each of the `needs`, (M, G)."""
        patterns: NDArray[np.int8] = np.add(needs > self.bands[0], needs > self.bands[1], dtype=np.int8)
        return patterns

    def on_edge(self, deficits: Array) -> Any:
        return np.flatnonzero((self.edge[0] <= deficits) & (deficits <= self.edge[1]))

    def factors(self, patterns: NDArray[np.int8], deficits: Array) -> Array:
        """Each row's tail factor, (M,). It is zero for a row on the edge whose pattern the sample didn't have."""
        factors: Array = self.factor * (deficits > self.edge[1])
        rows = self.on_edge(deficits)
        if len(rows) and len(self.patterns):
            known, own = _as_keys(self.patterns), _as_keys(patterns[rows])
            places = np.minimum(known.searchsorted(own), len(known) - 1)
            factors[rows] = self.edge_factors[places] * (known[places] == own)
        return factors

    def density(self, table: Needs) -> Array:
        """theta, (M, G)."""
        patterns = self.pattern(table.needs)
        factors = self.factors(patterns, table.deficits(self.spare))
        density, rows = np.zeros(patterns.shape), np.flatnonzero(factors)
        density[rows] = factors[rows, None] * np.take_along_axis(self.prices, patterns[rows], 0)
        return density

    def as_tensors(self) -> dict[str, Tensor]:
        return {field.name: torch.from_numpy(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        return cls(**arrays)


def stress_at(table: Needs, found: Found, spare: Array) -> tuple[Stress, Filling]:
    """The stress at the optimal `spare`, and the filling under its weights."""
    tolerances, deficits = table.tolerances(spare), table.deficits(spare)
    bands = np.maximum([spare - tolerances.need, spare + tolerances.need], table.lowest)
    edge = table.tail(deficits)[1] + np.array([-1, 1]) * tolerances.deficit
    stress = Stress(spare, bands, edge, np.array([1 / (1 - table.level)]), np.zeros((0, 0), np.int8), edge, bands)

    patterns, rows = stress.pattern(table.needs), stress.on_edge(deficits)
    _, first, kinds = np.unique(_as_keys(patterns[rows]), return_index=True, return_inverse=True)
    stress = replace(stress, patterns=patterns[rows[first]])
    probabilities, masses = (
        np.bincount(kinds, each[rows], len(first)).astype(float) for each in (table.probabilities, found.weights)
    )
    beyond = table.caps * (deficits > edge[1])
    filling = found.filling
    if found.by_programme and len(first) > 1:
        evenest = _evenest_masses(table, spare, stress, patterns, beyond, probabilities)
        if evenest is not None:
            weights = beyond.copy()
            weights[rows] = table.probabilities[rows] * (evenest / probabilities)[kinds]
            other = fill(table, admissible(table, weights, spare))
            if is_optimal(table, other, spare):
                masses, filling = evenest, other
    masses = masses * (1 - beyond.sum()) / masses.sum() if masses.any() else masses
    stress = replace(stress, edge_factors=masses / probabilities)
    weights = table.probabilities * stress.factors(patterns, deficits)
    return replace(stress, prices=_prices(table, weights, patterns, filling.dry)), filling


def _as_keys(patterns: NDArray[np.int8]) -> Any:
    """Each row as one value, which can be sorted and searched for."""
    return np.ascontiguousarray(patterns + ord("0")).view(f"S{patterns.shape[1]}")[:, 0]


def _prices(table: Needs, weights: Array, patterns: NDArray[np.int8], dry: float) -> Array:
    """`Stress.prices`. A pot that is just used up counts as dry in the part that brings its probability up to `dry`."""
    rows = np.flatnonzero(weights)
    masses = np.array([weights[rows] @ (patterns[rows] == state) for state in (COVERED, USED_UP, DRY)])
    lacking, used_up = np.maximum(dry - masses[DRY], 0), masses[USED_UP]
    part = np.divide(lacking, used_up, out=np.ones_like(lacking), where=used_up > lacking)
    prices = table.gain_weight + (1 - table.gain_weight) * np.array([np.zeros_like(part), part, np.ones_like(part)])
    prices[:, ~(prices * masses).any(0)] = 1  # a pot that has no use for cash is stressed by the tail alone
    relative: Array = prices / (prices * masses).sum(0)
    return relative


def _evenest_masses(
    table: Needs, spare: Array, stress: Stress, patterns: NDArray[np.int8], beyond: Array, probabilities: Array
) -> Array | None:
    """The optimal weights of the patterns on the edge, (K,), with the least sum of weight^2 / probability.

    Where amounts are rounded, many rows tie and the optimal weights aren't unique. A linear programme's choice among
    them would depend on the order of the pots, and the shares with it. `beyond` is the other rows' weights, (M,).
    """
    unit, caps = float(np.median(table.caps)), probabilities / (1 - table.level)
    rows, ones = np.flatnonzero(beyond), np.ones((len(spare), 1))
    dry, used_up = (beyond[rows] @ (patterns[rows] >= state) for state in (DRY, USED_UP))
    holds_cash = spare > table.lowest + table.tolerances(spare).need
    # The last unknown is the common probability of running dry. No pot is dry more often, and none that holds cash is
    # used up less often. The weights sum to one.
    conditions = np.vstack(
        [
            np.hstack([-1.0 * (stress.patterns.T >= DRY), ones]),
            np.hstack([stress.patterns.T >= USED_UP, -ones])[holds_cash],
            np.outer([1, -1], np.append(np.ones(len(caps)), 0)),
        ]
    )
    least = np.concatenate([dry, -used_up[holds_cash], np.array([1, -1]) * (1 - beyond.sum())])
    most = np.append(caps, 1) / unit
    found = least_squares(1 / most, np.zeros_like(most), (np.zeros_like(most), most), conditions, least / unit)
    return None if found is None else unit * found[:-1]
