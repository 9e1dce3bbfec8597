"""Exponential tilting (the Esscher transform), which gives the stress density of both closed forms."""

from torch import Tensor

from srm_lightning.problem.sample import Sample


def exponential_tilt(sample: Sample, exponent: Tensor) -> tuple[Tensor, Tensor]:
    """The density exp(a) / E[exp(a)], (M, G), and log E[exp(a)], (G,), for the `exponent` a, (M, G).

    As in log-sum-exp, the largest exponent is subtracted first, so that nothing overflows.
    """
    largest = sample.maximum(exponent)
    tilted = (exponent - largest).exp()
    mean = sample.expect(tilted)
    return tilted / mean, largest + mean.log()
