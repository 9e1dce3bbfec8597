"""ORD, the paper's overall relative difference: sum |estimate - truth| / sum |truth|."""

import torch
from torch import Tensor

from srm_lightning.problem.sample import Sample


def deviation(estimate: Tensor, truth: Tensor, weights: Tensor | None = None) -> Tensor:
    """The weighted sums of |estimate - truth| and of |truth|, whose ratio is the paper's ORD."""
    if weights is None:
        return torch.stack([(estimate - truth).abs().sum(), truth.abs().sum()])

    def parts(rows: slice, block: Sample) -> list[Tensor]:
        return [block.expect(each.abs()).sum() for each in (estimate[rows] - truth[rows], truth[rows])]

    return torch.stack(Sample(truth, weights).accumulate(parts))


def relative(sums: Tensor) -> Tensor:
    """The ratio of `deviation`'s sums, or the absolute difference where the truth is zero."""
    return torch.where(sums[1] > 0, sums[0] / sums[1], sums[0])
