"""The tail: the worst 1 - q of the scenarios, by their deficit d. The level q = 0 takes them all.

The tail mean T[d] is the expected shortfall, or CVaR. It is the largest E[w d] over the factors w with
0 <= w <= 1 / (1 - q) and E[w] = 1. So w is 1 / (1 - q) beyond some edge t, and zero before it.

That jump makes T kinked in the totals. Smoothing spreads it over a `width`, in utility, as in Huber's function:

    w = clip((d - t) / width + 1 / 2, 0, 1) / (1 - q),   with t such that E[w] = 1.

These factors are admissible too, so a lower bound under them holds for the true tail.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.sample import Sample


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
    values, weights = sample.from_all_ranks(torch.stack([deficits, sample.weights], 1)).unbind(1)
    values, order = values.sort(descending=True, stable=True)
    weights = weights[order]
    edge = values[min(int((weights.cumsum(0) < share).sum()), len(values) - 1)]
    if not width:
        on_edge = ((share - weights[values > edge].sum()) / weights[values == edge].sum()).clamp(0, 1)
        return Tail(((deficits > edge) + (deficits == edge) * on_edge) / share, float(edge))
    # Measured from the exact edge in widths, so that a narrow width loses no digits.
    heights = (values - edge) / width
    near = heights.abs() <= 1
    shift = _shift(heights[near], weights[near], share - weights[heights > 1].sum())
    return Tail(((deficits - edge) / width - shift + 0.5).clamp_(0, 1) / share, float(edge + shift * width))


def _shift(heights: Tensor, weights: Tensor, wanted: Tensor) -> Tensor:
    """The s with F(s) = sum_i weights_i clip(heights_i - s + 1/2, 0, 1) = `wanted`. The heights, (K,), descend.

    F is piecewise linear, and falls. It is evaluated at each corner, and the root is interpolated between two.
    """
    corners = torch.cat([heights + 0.5, heights - 0.5]).sort(descending=True, stable=True)
    gradients = torch.cat([weights, -weights])[corners.indices].cumsum(0)[:-1]
    values = torch.cat([weights.new_zeros(1), (gradients * -corners.values.diff()).cumsum(0)])
    piece = min(max(int((values < wanted).sum()) - 1, 0), len(gradients) - 1)
    length = ((wanted - values[piece]) / gradients[piece]).nan_to_num(0)
    return corners.values[piece] - length.clamp_min(0).minimum(corners.values[piece] - corners.values[piece + 1])


def tail_mean(sample: Sample, deficits: Tensor, level: float) -> Tensor:
    """T[deficits], which at the level 0 is their expectation. Gradients flow through the deficits."""
    if not level:
        return sample.expect(deficits)
    return sample.expect(find_tail(sample, deficits, level).factors * deficits)
