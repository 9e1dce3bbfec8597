"""How the rows of a sample were drawn, and the standard error of a mean over them.

A row may stand for several draws, and dated rows may depend on their neighbours in time. Newey and West's estimator
allows for that dependence. For terms u_1, ..., u_M with mean zero, in date order, and for the lag L, it estimates the
variance of their sum as

    sum_t u_t^2 + 2 sum_(k=1..L) (1 - k / (L + 1)) sum_t u_t u_(t+k).

The factors 1 - k / (L + 1) are Bartlett's weights. The same number is the sum of the squares of all the moving sums of
L + 1 terms, divided by L + 1. The code uses that form, because it takes one pass and cannot be negative.

Importance sampling draws a fixed number of rows from each component of its proposal. The components are then strata,
and only the variation within each of them counts.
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

# The automatic lag is this multiple of the square root of the number of rows, as Lazarus, Lewis, Stock and Watson
# (2018) advise.
LAG_FACTOR = 1.3
# The estimator makes several copies of its input, so it is given only this many columns at a time.
COLUMNS_PER_CHUNK = 8
# Subtracting a stratum's own mean understates its variance by one over its size, so a smaller one is left as it is.
MIN_STRATUM_ROWS = 30


class Dependence(NamedTuple):
    """The serial dependence between the rows of a table.

    Attributes:
        lag: The largest distance, in rows, at which two rows may be correlated. Zero means that they are independent.
        order: The indices that sort the rows by date, with shape (M,), or None if the rows are already in order.
    """

    lag: int = 0
    order: Tensor | None = None

    @classmethod
    def from_table(cls, scenarios: ScenarioTable, error_lag: int | Literal["auto"]) -> "Dependence":
        """Create the dependence for a table, from its dates and the `error_lag` setting.

        Under "auto", rows with no dates are independent. So are rows that mostly share their dates, because they are
        not a time series.

        Raises:
            InputError: If the lag is more than half the number of rows.
        """
        dates = scenarios.dates
        row_count = len(scenarios)
        is_time_series = dates is not None and len(np.unique(dates)) > row_count / 2
        if error_lag == "auto" and not is_time_series:
            return cls(0)
        lag = resolve_lag(error_lag, row_count)
        if not lag or dates is None:
            return cls(lag)
        return cls(lag, torch.from_numpy(dates.argsort(kind="stable")))

    def variance(self, terms: Tensor) -> Tensor:
        """Estimate the variance of a sum over the rows, by Newey and West's estimator.

        Args:
            terms: The terms of one sum, with shape (M,), or of K sums, with shape (M, K). Their mean must be zero.

        Returns:
            The variance, as a scalar or with shape (K,).

        Example:
            >>> Dependence(lag=1).variance(torch.tensor([1.0, 1.0, -1.0, -1.0])).item()
            5.0
        """
        if self.order is not None:
            terms = terms[self.order]
        window = self.lag + 1
        padding = terms.new_zeros(window, *terms.shape[1:])
        cumulative_sums = torch.cat([padding, terms, padding[1:]]).cumsum(0)
        return (cumulative_sums[window:] - cumulative_sums[:-window]).square().sum(0) / window


class Draws(NamedTuple):
    """A description of how the rows of a sample were drawn.

    Attributes:
        counts: The number of draws that each row stands for, with shape (M,).
        dependence: The serial dependence between the rows.
        strata: The component of the proposal that each row was drawn from, with shape (M,), or None unless the rows
            come from importance sampling.
    """

    counts: Tensor
    dependence: Dependence
    strata: Tensor | None = None

    def centre_terms(self, terms: Tensor) -> Tensor:
        """Subtract from the terms of K sums, (M, K), the mean of their stratum, if there are strata."""
        if self.strata is None:
            return terms
        factors = self._compute_stratum_factors()
        sums = terms.new_zeros(len(factors), terms.shape[1]).index_add_(0, self.strata, terms)
        return terms - (sums * factors[:, None])[self.strata]

    def _compute_stratum_factors(self) -> Tensor:
        """Return one over each stratum's size, or zero for a stratum that is too small for its mean to be estimated."""
        assert self.strata is not None
        sizes = self.strata.bincount().double()
        return torch.where(sizes >= MIN_STRATUM_ROWS, 1 / sizes, 0)

    def compute_standard_error(self, sample: Sample, influences: Tensor) -> float:
        """Compute the standard error of one estimate, from each row's influence on it.

        Args:
            sample: The scenarios, which supply the probabilities.
            influences: The rows' influences, with shape (M,). Their mean must be zero.

        Returns:
            The standard error.
        """
        terms = influences * sample.weights / self.counts.sqrt()
        return math.sqrt(self.dependence.variance(self.centre_terms(terms[:, None])[:, 0]))

    def compute_standard_errors(self, sample: Sample, compute_influences: Callable[[slice, Sample], Tensor]) -> Tensor:
        """Compute the standard errors of K estimates, from each row's influence on them.

        Args:
            sample: The scenarios, which supply the probabilities.
            compute_influences: A function that takes a slice of M rows and the block of scenarios in it, and returns
                their influences, with shape (M, K). Each column must have mean zero over the whole sample.

        Returns:
            The standard errors, with shape (K,).
        """

        def compute_terms(rows: slice, block: Sample) -> Tensor:
            return compute_influences(rows, block) * (block.weights / self.counts[rows].sqrt())[:, None]

        if self.dependence.lag:
            chunks = sample.map(compute_terms).split(COLUMNS_PER_CHUNK, 1)
            variances = torch.cat([self.dependence.variance(self.centre_terms(chunk)) for chunk in chunks])
            return variances.sqrt()
        strata = self.strata
        if strata is None:
            return sample.accumulate(lambda rows, block: [compute_terms(rows, block).square_().sum(0)])[0].sqrt()
        factors = self._compute_stratum_factors()

        def sum_block(rows: slice, block: Sample) -> list[Tensor]:
            terms = compute_terms(rows, block)
            stratum_sums = terms.new_zeros(len(factors), terms.shape[1]).index_add_(0, strata[rows], terms)
            return [terms.square_().sum(0), stratum_sums]

        squares, stratum_sums = sample.accumulate(sum_block)
        return (squares - factors @ stratum_sums.square()).clamp_min(0).sqrt()


def resolve_lag(error_lag: int | Literal["auto"], row_count: int) -> int:
    """Turn the `error_lag` setting into the lag for a time series with this many rows.

    The lag is at most half the number of rows. The terms sum to zero, so at a lag near the length of the table the
    estimated variance would be near zero too.

    Raises:
        InputError: If the setting is more than half the number of rows.
    """
    max_lag = row_count // 2
    if error_lag == "auto":
        return min(int(LAG_FACTOR * math.sqrt(row_count)), max_lag)
    if error_lag > max_lag:
        raise InputError(f"error_lag can be at most half the rows, which is {max_lag:,}; got {error_lag:,}.")
    return error_lag
