"""The tail at the level q, which is the worst 1 - q of the scenarios by their deficit d.

The tail mean T[d] is the expected shortfall, or CVaR, of the deficit:

    T[d] = max E[w d]   over the factors w with 0 <= w <= 1 / (1 - q) and E[w] = 1.

The optimal w is 1 / (1 - q) where d is above some edge t, and zero where it is below. At q = 0, T is the expectation.

The jump in w makes T a kinked function of the group totals. Smoothing spreads the jump over a width, which is an amount
of utility, as in Huber's function:

    w = clip((d - t) / width + 1 / 2, 0, 1) / (1 - q),   with t such that E[w] = 1.

These factors are admissible too, so a lower bound that is computed with them also holds for the true tail.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.table import Array


class Tail(NamedTuple):
    """The tail of a sample, described by a factor on each scenario's probability.

    Attributes:
        factors: The factors w of this rank's rows, with shape (M,). They are zero outside the tail.
        edge: The deficit t at which the tail begins.
    """

    factors: Tensor
    edge: float

    def reweight(self, sample: Sample) -> Sample:
        """Return the sample with its probabilities multiplied by w, so that an expectation is a mean over the tail."""
        return Sample(sample.pnl, sample.weights * self.factors, sample.sharded)


def tail_mean(sample: Sample, deficits: Tensor, level: float) -> Tensor:
    """Return the tail mean T of the deficits, (M,), which is their expectation at the level 0.

    Gradients flow through the deficits.
    """
    if not level:
        return sample.expect(deficits)
    return sample.expect(find_tail(sample, deficits, level).factors * deficits)


def find_tail(sample: Sample, deficits: Tensor, level: float, width: float = 0.0) -> Tail:
    """Find the edge of the tail and each scenario's factor.

    Args:
        sample: The scenarios. Their weights may sum to less than one, if rows that cannot be in the tail were left out.
        deficits: The deficit in each of this rank's scenarios, with shape (M,). NaN counts as the largest deficit.
        level: The tail level q.
        width: The amount of utility over which the edge is smoothed. If it is zero, the rows that tie on the edge share
            the probability that the tail has left.
    """
    deficits = deficits.detach().nan_to_num(torch.finfo(deficits.dtype).max)
    tail_mass = 1 - level

    # The edge is a single number, and NumPy finds it several times faster than torch, for few rows or for many.
    values, weights = sample.concatenate_over_ranks(torch.stack([deficits, sample.weights], 1)).cpu().double().numpy().T
    descending = values.argsort()[::-1]
    values = values[descending]
    weights = weights[descending]
    edge_index = min(int(weights.cumsum().searchsorted(tail_mass)), len(values) - 1)
    edge = float(values[edge_index])

    if width:
        # Heights are measured from the unsmoothed edge and in widths, so that a narrow width loses no digits.
        with np.errstate(over="ignore"):
            heights = (values - edge) / width
        is_near_edge = np.abs(heights) <= 1
        remaining_mass = tail_mass - weights[heights > 1].sum()
        shift = _solve_for_edge_shift(heights[is_near_edge], weights[is_near_edge], remaining_mass)
        factors = (deficits - edge).div_(width).add_(0.5 - shift).clamp_(0, 1).div_(tail_mass)
        return Tail(factors, edge + shift * width)

    tied_mass = float(weights[values == edge].sum())
    tied_fraction = 0.0
    if tied_mass:
        remaining_mass = max(tail_mass - float(weights[values > edge].sum()), 0)
        tied_fraction = min(remaining_mass / tied_mass, 1)
    factors = (deficits > edge).to(deficits.dtype).masked_fill_(deficits == edge, tied_fraction).div_(tail_mass)
    return Tail(factors, edge)


def _solve_for_edge_shift(heights: Array, weights: Array, target_mass: float) -> float:
    """Find the shift s at which F(s) = sum_i weights_i clip(heights_i - s + 1/2, 0, 1) equals `target_mass`.

    F is piecewise linear and decreasing. It is evaluated at each breakpoint, and the root is interpolated between two.

    Args:
        heights: The deficits above the unsmoothed edge, in widths, with shape (K,) and in descending order.
        weights: The probabilities of those rows, with shape (K,).
        target_mass: The probability that these rows must contribute to the tail.
    """
    # As s decreases, row i starts to count at heights_i + 1/2, and counts in full from heights_i - 1/2.
    breakpoints = np.concatenate([heights + 0.5, heights - 0.5])
    descending = (-breakpoints).argsort(kind="stable")
    breakpoints = breakpoints[descending]
    slopes = np.concatenate([weights, -weights])[descending].cumsum()[:-1]
    lengths = breakpoints[:-1] - breakpoints[1:]
    masses = np.concatenate([[0], (slopes * lengths).cumsum()])

    last_below_target = int((masses < target_mass).sum()) - 1
    piece = min(max(last_below_target, 0), len(slopes) - 1)
    distance = (target_mass - masses[piece]) / slopes[piece] if slopes[piece] > 0 else 0
    return float(breakpoints[piece] - min(max(distance, 0), lengths[piece]))
