"""Define a custom utility in torch. Autograd provides its derivatives."""

from torch import Tensor
from torch.nn.functional import softplus

import srm_lightning as srm


class SoftShortfall(srm.Utility):
    """The sum of the net positions, minus smooth penalties for each institution's shortfall and for the system's.

    Args:
        width: The amount of money over which the penalties are smoothed.
    """

    def __init__(self, width: float = 1.0) -> None:
        super().__init__()
        self.width = width

    def forward(self, z: Tensor) -> Tensor:
        """Map net positions of shape (scenarios, institutions) to utilities of shape (scenarios,)."""
        # By default, softplus becomes linear at 20. The small jump there would make the utility slightly non-concave.
        own = softplus(-z / self.width, threshold=50).sum(1)
        system = softplus(-z.sum(1) / self.width, threshold=50)
        return z.sum(1) - self.width * (own + system)


if __name__ == "__main__":
    law = {"kind": "gaussian", "std": [1, 2, 3], "correlation": 0.4, "n_train": 2000, "n_test": 2000}
    result = srm.solve(law, SoftShortfall(width=2), threshold=-5)
    print(result.summary())
