"""ORD, the paper's overall relative difference between an estimate E_hat and the true E:

    R(E_hat, E) = ||E_hat - E||_1 / ||E||_1

The norm is the sum of absolute values for a deterministic vector, such as the allocations, and the expectation of
that sum for a random one, such as the cash or the density. ORD is `ord_ratio(ord_norms(E_hat, E))`. It takes two
steps so that the norms can be added up over batches and ranks before they are divided.

>>> ord_ratio(ord_norms(torch.tensor([1.5, -3.0]), torch.tensor([1.0, -3.0])))
tensor(0.1250)
"""

import torch
from torch import Tensor

from srm_lightning.problem.sample import Sample


def ord_norms(estimate: Tensor, truth: Tensor, weights: Tensor | None = None) -> Tensor:
    """ORD's numerator ||estimate - truth||_1 and its denominator ||truth||_1, as a tensor (2,).

    With `weights`, the scenarios' probabilities (M,), the other two are random vectors, (M, K).
    """
    if weights is None:
        return torch.stack([(estimate - truth).abs().sum(), truth.abs().sum()])

    def norms(rows: slice, block: Sample) -> list[Tensor]:
        return [block.expect(each.abs()).sum() for each in (estimate[rows] - truth[rows], truth[rows])]

    return torch.stack(Sample(truth, weights).accumulate(norms))


def ord_ratio(sums: Tensor) -> Tensor:
    """ORD from the two norms that `ord_norms` gives. If the truth is zero, it is the numerator alone."""
    numerator, denominator = sums[0], sums[1]
    return torch.where(denominator > 0, numerator / denominator, numerator)
