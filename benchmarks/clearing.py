"""A made-up clearing house: 74 members of very different sizes, with positions in 90 instruments."""

from typing import Any

import numpy as np
import pandas as pd

INSTRUMENTS = [f"I{number + 1}" for number in range(90)]
CORRELATION = 0.4
LAW: dict[str, Any] = {"kind": "student_t", "df": 6, "std": dict.fromkeys(INSTRUMENTS, 1.0), "correlation": CORRELATION}


def book() -> pd.DataFrame:
    """Each member holds about a third of the instruments, long or short."""
    rng = np.random.default_rng(0)
    held = rng.normal(size=(74, 90)) * (rng.random((74, 90)) < 1 / 3) * np.geomspace(0.01, 1, 74)[:, None]
    return pd.DataFrame(held, [f"M{number + 1}" for number in range(74)], INSTRUMENTS)


def fund() -> dict[str, Any]:
    """The config of its fund, at the level 0.99 beyond margins of 2.5 standard deviations."""
    positions = book()
    variances = (1 - CORRELATION) * (positions**2).sum(axis=1) + CORRELATION * positions.sum(axis=1) ** 2
    margins = 2.5 * variances**0.5
    utility = {"kind": "piecewise_linear", "gain_weight": 0}
    asked = {"level": 0.99, "threshold": -float(margins.sum()) / 20, "sharing": {"floor": 0}}
    return {"method": "reference", "utility": utility, "buffers": margins.to_dict(), **asked}
