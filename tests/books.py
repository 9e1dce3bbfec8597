"""A small clearing house: four members' positions in four instruments."""

import numpy as np
import pandas as pd
from helpers import history

import srm_lightning as srm

BOOK = pd.DataFrame(
    [[2.0, -1, 0.5, 0], [-1, 0, 1.5, 0.5], [0, 1.5, -1, 0], [0.5, 0, 0, -1.5]],
    pd.Index(["Alder", "Birch", "Cedar", "Dogwood"], name="Member"),
    ["Oil", "Gas", "Bond", "Gold"],
)
MARGINS = pd.Series([3.0, 4, 3, 4], BOOK.index)
GROUPS = {"north": ["Alder", "Cedar"], "south": ["Birch", "Dogwood"]}
FUND = {"utility": srm.PiecewiseLinear(0), "buffers": MARGINS, "level": 0.9, "threshold": -1.3, "floor": 0}


def moves(rows=150, seed=0):
    return history(rows, 4, seed).set_axis(BOOK.columns, axis=1)


def long_form(book):
    lines = book.stack().rename_axis(["Member", "Instrument"]).rename("Quantity").reset_index()
    return lines[lines["Quantity"] != 0]


def assert_same(one, other):
    assert abs(one.rho - other.rho) < 1e-8 * other.scale and set(one.allocations.index) == set(other.allocations.index)
    np.testing.assert_allclose(one.allocations[other.allocations.index], other.allocations, atol=1e-5 * other.scale)
