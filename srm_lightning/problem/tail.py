"""The tail: the worst 1 - q of the scenarios, by their deficit d. The level q = 0 takes them all.

The tail mean T[d] is the expected shortfall, or CVaR. It is the largest E[w d] over the factors w with
0 <= w <= 1 / (1 - q) and E[w] = 1. So w is 1 / (1 - q) beyond some edge t, and zero before it.

That jump makes T kinked in the totals. Smoothing spreads it over a `width`, in utility, as in Huber's function:

    w = clip((d - t) / width + 1 / 2, 0, 1) / (1 - q),   with t such that E[w] = 1.

These factors are admissible too, so a lower bound under them holds for the true tail.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.table import Array


class Tail(NamedTuple):
    """The `factors` w, (M,), on this rank's rows, and the `edge` t."""

    factors: Tensor
    edge: float

    def weighted(self, sample: Sample) -> Sample:
        """The same rows with the probabilities p w, under which an expectation is a mean over the tail."""
        return Sample(sample.pnl, sample.weights * self.factors, sample.sharded)


def find_tail(sample: Sample, deficits: Tensor, level: float, width: float = 0.0) -> Tail:
    """The tail of `deficits`, (M,). Without a `width`, rows that tie on the edge share what is left of its weight.

    The sample's weights may sum to less than one, if rows that can't be in the tail were left out.
    """
    deficits, share = deficits.detach().nan_to_num(torch.finfo(deficits.dtype).max), 1 - level
    # The edge is one number, and NumPy finds it several times faster, on few rows as on many.
    values, weights = sample.from_all_ranks(torch.stack([deficits, sample.weights], 1)).cpu().double().numpy().T
    order = values.argsort()[::-1]
    values, weights = values[order], weights[order]
    edge = float(values[min(int(weights.cumsum().searchsorted(share)), len(values) - 1)])
    if width:
        with np.errstate(over="ignore"):  # measured from the exact edge in widths, so that a narrow one loses no digits
            heights = (values - edge) / width
        near = np.abs(heights) <= 1
        shift = _shift(heights[near], weights[near], share - weights[heights > 1].sum())
        return Tail((deficits - edge).div_(width).add_(0.5 - shift).clamp_(0, 1).div_(share), edge + shift * width)
    tied = float(weights[values == edge].sum())
    on_edge = min(max(share - float(weights[values > edge].sum()), 0) / tied, 1) if tied else 0
    return Tail((deficits > edge).to(deficits.dtype).masked_fill_(deficits == edge, on_edge).div_(share), edge)


def _shift(heights: Array, weights: Array, wanted: float) -> float:
    """The s with F(s) = sum_i weights_i clip(heights_i - s + 1/2, 0, 1) = `wanted`. The heights, (K,), descend.

    F is piecewise linear, and falls. It is evaluated at each corner, and the root is interpolated between two.
    """
    corners = np.concatenate([heights + 0.5, heights - 0.5])
    order = (-corners).argsort(kind="stable")
    corners, gradients = corners[order], np.concatenate([weights, -weights])[order].cumsum()[:-1]
    lengths = corners[:-1] - corners[1:]
    values = np.concatenate([[0], (gradients * lengths).cumsum()])
    piece = min(max(int((values < wanted).sum()) - 1, 0), len(gradients) - 1)
    length = (wanted - values[piece]) / gradients[piece] if gradients[piece] > 0 else 0
    return float(corners[piece] - min(max(length, 0), lengths[piece]))


def tail_mean(sample: Sample, deficits: Tensor, level: float) -> Tensor:
    """T[deficits], which at the level 0 is their expectation. Gradients flow through the deficits."""
    if not level:
        return sample.expect(deficits)
    return sample.expect(find_tail(sample, deficits, level).factors * deficits)
