"""ORD, the paper's overall relative difference between an estimate E_hat and the true value E.

It is defined as

    R(E_hat, E) = ||E_hat - E||_1 / ||E||_1.

For a deterministic vector, such as the allocations, the norm is the sum of the absolute values. For a random vector,
such as the cash or the density, it is the expectation of that sum. ORD is computed in two steps, so that the norms can
be added up over batches and ranks before they are divided.

>>> norms = compute_ord_norms(torch.tensor([1.5, -3.0]), torch.tensor([1.0, -3.0]))
>>> divide_ord_norms(norms)
tensor(0.1250)
"""

import torch
from torch import Tensor

from srm_lightning.problem.sample import Sample


def compute_ord_norms(estimate: Tensor, truth: Tensor, weights: Tensor | None = None) -> Tensor:
    """Compute the numerator and the denominator of ORD.

    Args:
        estimate: The estimate. If there are weights, it is a random vector with shape (M, K).
        truth: The true value, with the same shape.
        weights: The scenarios' probabilities, with shape (M,), or None for deterministic vectors.

    Returns:
        ||estimate - truth||_1 and ||truth||_1, as a tensor with shape (2,).
    """
    if weights is None:
        return torch.stack([(estimate - truth).abs().sum(), truth.abs().sum()])

    def sum_block(rows: slice, block: Sample) -> list[Tensor]:
        error_norm = block.expect((estimate[rows] - truth[rows]).abs()).sum()
        truth_norm = block.expect(truth[rows].abs()).sum()
        return [error_norm, truth_norm]

    return torch.stack(Sample(truth, weights).accumulate(sum_block))


def divide_ord_norms(norms: Tensor) -> Tensor:
    """Divide the norms from `compute_ord_norms` to give ORD. If the true value is zero, return the numerator."""
    numerator = norms[0]
    denominator = norms[1]
    return torch.where(denominator > 0, numerator / denominator, numerator)
