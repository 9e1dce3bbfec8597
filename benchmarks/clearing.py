"""A synthetic clearing house, whose 74 members of very different sizes hold positions in 90 instruments."""

from typing import Any

import numpy as np
import pandas as pd

MEMBERS = [f"M{number + 1}" for number in range(74)]
INSTRUMENTS = [f"I{number + 1}" for number in range(90)]
CORRELATION = 0.4
# The distribution of the instruments' price moves.
LAW: dict[str, Any] = {"kind": "student_t", "df": 6, "std": dict.fromkeys(INSTRUMENTS, 1.0), "correlation": CORRELATION}
MARGIN_IN_STDS = 2.5


def make_positions() -> pd.DataFrame:
    """Return the positions, with one row per member and one column per instrument.

    Each member holds about a third of the instruments, long or short. Every call returns the same positions.
    """
    rng = np.random.default_rng(0)
    shape = (len(MEMBERS), len(INSTRUMENTS))
    quantities = rng.normal(size=shape)
    is_held = rng.random(shape) < 1 / 3
    member_sizes = np.geomspace(0.01, 1, len(MEMBERS))
    return pd.DataFrame(quantities * is_held * member_sizes[:, None], index=MEMBERS, columns=INSTRUMENTS)


def make_fund_config() -> dict[str, Any]:
    """Return the settings of the default fund, without its scenarios.

    Each member's margin is 2.5 standard deviations of its P&L. The fund covers losses beyond the margins at level 0.99.
    """
    positions = make_positions()
    variances = (1 - CORRELATION) * (positions**2).sum(axis=1) + CORRELATION * positions.sum(axis=1) ** 2
    margins = MARGIN_IN_STDS * variances**0.5
    return {
        "method": "reference",
        "utility": {"kind": "piecewise_linear", "gain_weight": 0},
        "buffers": margins.to_dict(),
        "level": 0.99,
        "threshold": -float(margins.sum()) / 20,
        "sharing": {"floor": 0},
    }
