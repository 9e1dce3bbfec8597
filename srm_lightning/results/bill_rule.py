"""The rule that turns shares into contributions, as pure functions. N is the number of members."""

import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.scenarios.table import Array

# Floating point leaves an error of up to this fraction in an amount. The solver's own margin is a tenth of it.
FLOATING_POINT_ERROR = 1e-12
# However large an amount is, an excess of this fraction of the rounding step is never put down to floating point.
MAX_IGNORED_FRACTION = 1e-3


class Contributions(NamedTuple):
    """The contributions, and the step before them.

    Attributes:
        multiple: The number m by which every share is multiplied. It is 0 if the minimums alone reach the fund.
        unrounded: max(minimum, m share) for each member, with shape (N,).
        rounded: What each member pays, with shape (N,).
    """

    multiple: float
    unrounded: Array
    rounded: Array


def compute_contributions(
    shares: Array, required: float, minimums: Array, round_to: float | None = None, scale: float = 0.0
) -> Contributions:
    """Charge each member the greater of its minimum and one multiple of its share, and then round upwards.

    The multiple is the one at which the unrounded contributions add up to the required fund.

    Args:
        shares: The shares, with shape (N,). None is negative, and one is positive unless the minimums reach the fund.
        required: The required fund.
        minimums: The least contributions, with shape (N,).
        round_to: The step to round up to, or None.
        scale: The size of the amounts from which the shares were computed, which limits their precision.

    Example:
        >>> compute_contributions(np.array([60.0, 30, 10]), 200, np.array([50.0, 50, 50]), round_to=30).rounded
        array([120.,  60.,  60.])
    """
    multiple = _find_multiple(shares, required, minimums)
    unrounded = np.maximum(multiple * shares, minimums)
    if round_to is None:
        return Contributions(multiple, unrounded, unrounded)
    rounded_shares = [_round_up(multiple * share, round_to, scale) for share in shares]
    rounded_minimums = [_round_up(minimum, round_to) for minimum in minimums]
    return Contributions(multiple, unrounded, np.maximum(rounded_shares, rounded_minimums))


def _find_multiple(shares: Array, required: float, minimums: Array) -> float:
    """Solve sum_n max(minimum_n, m share_n) = required for m, or return 0 if the minimums alone reach it.

    As m grows, members leave their minimums in the order of minimum / share. The sum is therefore the greatest of the
    linear functions in which the first k members pay m times their share, and its root is the least of their roots.
    """
    shortfall = required - math.fsum(minimums)
    if shortfall <= 0:
        return 0.0
    has_share = shares > 0
    shares = shares[has_share]
    minimums = minimums[has_share]
    # Ties are broken by value, so that even the last bit does not depend on the order of the members.
    order = np.lexsort((minimums, shares, minimums / shares))
    roots = (shortfall + minimums[order].cumsum()) / shares[order].cumsum()
    return float(roots.min())


def _round_up(amount: float, step: float, scale: float = 0.0) -> float:
    """Round an amount up to a multiple of the step, unless only floating point separates it from the one below.

    >>> _round_up(0.1 + 0.2, 0.1), _round_up(0.3001, 0.1)
    (0.3, 0.4)
    """
    ignored_steps = min(FLOATING_POINT_ERROR * (amount + scale) / step, MAX_IGNORED_FRACTION)
    steps = math.ceil(to_decimal(amount) / to_decimal(step) - to_decimal(ignored_steps))
    return float(steps * to_decimal(step))


def to_decimal(amount: float) -> Decimal:
    """Return an amount as it is written, so that sums and differences of amounts such as 0.1 are exact."""
    return Decimal(repr(float(amount)))


def find_defaulters(needs: pd.DataFrame, affiliates: "pd.Series[str]") -> pd.DataFrame:
    """Find the two groups of affiliates with the largest needs in each stress scenario.

    Args:
        needs: The losses beyond buffers, with one row per scenario and one column per member.
        affiliates: The group of each member.

    Returns:
        One row per scenario, with the names of the `first` and `second` groups, their `first_need` and `second_need`,
        and the sum of these as `amount`. Cover 2 is the greatest amount. A tie between groups goes to the first name in
        alphabetical order. If there is only one group, `second` is empty.

    Example:
        >>> needs = pd.DataFrame({"A": [4.0], "B": [3.0], "C": [2.0], "D": [1.0]}, ["Crash"])
        >>> find_defaulters(needs, pd.Series({"A": "A", "B": "BC", "C": "BC", "D": "D"})).to_numpy().tolist()
        [['BC', 5.0, 'A', 4.0, 9.0]]
    """
    group_needs = needs.T.groupby(affiliates).sum().T
    names = np.array([*group_needs.columns, ""], dtype=object)
    amounts = np.pad(group_needs.to_numpy(), [(0, 0), (0, 1)])
    largest = np.argsort(-amounts, axis=1, kind="stable")[:, :2]
    first_need, second_need = np.take_along_axis(amounts, largest, axis=1).T
    columns = {
        "first": names[largest[:, 0]],
        "first_need": first_need,
        "second": names[largest[:, 1]],
        "second_need": second_need,
        "amount": first_need + second_need,
    }
    return pd.DataFrame(columns, needs.index)
