"""The variance of a sum of rows that depend on their neighbours in time, by Newey and West's estimator.

For terms u_1, ..., u_M with mean zero, in date order, and the lag L, it is

    sum_t u_t^2 + 2 sum_(k=1..L) (1 - k / (L + 1)) sum_t u_t u_(t+k).

Those are Bartlett's weights. Equally, it is the sum of the squares of all moving sums of L + 1 terms, divided by L + 1,
which takes one pass and can't be negative.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.table import ScenarioTable

# The automatic lag is this times the root of the number of rows, as Lazarus, Lewis, Stock and Watson (2018) advise.
LAG_FACTOR = 1.3


class Dependence(NamedTuple):
    """Rows up to `lag` apart may be correlated. `order`, (M,), sorts them by date, or is None if they are in order."""

    lag: int = 0
    order: Tensor | None = None

    @classmethod
    def of(cls, scenarios: ScenarioTable, error_lag: int | Literal["auto"]) -> "Dependence":
        """Under "auto", rows with no dates are independent. So are rows that mostly share dates: that is no history."""
        dates, rows = scenarios.dates, len(scenarios)
        is_history = dates is not None and len(np.unique(dates)) > rows / 2
        if not (lag := lag_for(error_lag, rows) if is_history or error_lag != "auto" else 0) or dates is None:
            return cls(lag)
        return cls(lag, torch.from_numpy(dates.argsort(kind="stable")))

    def variance(self, terms: Tensor) -> Tensor:
        """Of the sum over the rows of `terms`, (M,) or (M, K).

        >>> Dependence(lag=1).variance(torch.tensor([1.0, 1.0, -1.0, -1.0])).item()
        5.0
        """
        terms = terms if self.order is None else terms[self.order]
        padding, span = terms.new_zeros(self.lag + 1, *terms.shape[1:]), self.lag + 1
        running = torch.cat([padding, terms, padding[1:]]).cumsum(0)
        return (running[span:] - running[:-span]).square().sum(0) / span


class Draws(NamedTuple):
    """How a sample was drawn: each row stands for `counts`, (M,), draws, which have this `dependence`."""

    counts: Tensor
    dependence: Dependence

    def error_of_mean(self, sample: Sample, influences: Tensor) -> float:
        """The standard error of an estimate on which the rows have these `influences`, (M,), whose mean is zero."""
        return math.sqrt(self.dependence.variance(influences * sample.weights / self.counts.sqrt()))

    def errors_of_means(self, sample: Sample, influences: Callable[[slice, Sample], Tensor]) -> Tensor:
        """The same for K estimates, (K,). `influences(rows, block)` gives those of a block of rows, (M, K)."""

        def terms(rows: slice, block: Sample) -> Tensor:
            return influences(rows, block) * (block.weights / self.counts[rows].sqrt())[:, None]

        if self.dependence.lag:  # a few columns at a time, since each takes several copies
            return torch.cat([self.dependence.variance(each) for each in sample.map(terms).split(8, 1)]).sqrt()
        return sample.accumulate(lambda rows, block: [terms(rows, block).square_().sum(0)])[0].sqrt()


def lag_for(error_lag: int | Literal["auto"], rows: int) -> int:
    """The lag for a history of this many rows.

    The terms sum to zero, so at a lag near the table's length the estimate would be near zero too.
    """
    if error_lag == "auto":
        return min(int(LAG_FACTOR * math.sqrt(rows)), rows // 2)
    if error_lag > rows // 2:
        raise InputError(f"error_lag can be at most half the rows, which is {rows // 2:,}; got {error_lag:,}.")
    return error_lag
