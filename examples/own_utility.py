"""A utility of your own. Write U in torch, and autograd supplies the rest."""

from torch import Tensor
from torch.nn.functional import softplus

import srm_lightning as srm


class SoftShortfall(srm.Utility):
    """Money at face value, less a soft charge for each institution's shortfall and for the system's."""

    def __init__(self, width: float = 1.0) -> None:
        super().__init__()
        self.width = width

    def forward(self, z: Tensor) -> Tensor:
        # By default softplus turns linear at 20, with a small jump that would make U not quite concave.
        own = softplus(-z / self.width, threshold=50).sum(1)
        system = softplus(-z.sum(1) / self.width, threshold=50)
        return z.sum(1) - self.width * (own + system)


if __name__ == "__main__":
    law = {"kind": "gaussian", "std": [1, 2, 3], "correlation": 0.4, "n_train": 2000, "n_test": 2000}
    result = srm.solve(law, SoftShortfall(width=2), threshold=-5)
    print(result.summary())
