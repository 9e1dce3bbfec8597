"""The optimal pots for a table of needs."""

from typing import NamedTuple

import numpy as np

from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.fund.needs import ROUNDING, Needs
from srm_lightning.solvers.fund.search import search
from srm_lightning.solvers.fund.stress import Stress, stress_at
from srm_lightning.solvers.fund.ties import Optima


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
