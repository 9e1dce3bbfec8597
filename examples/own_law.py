"""Define a law (a probability distribution), and draw new training scenarios from it in every epoch."""

import numpy as np
from numpy.typing import NDArray

import srm_lightning as srm


class CommonCrash(srm.Law):
    """Small independent gains and losses, with an occasional crash that affects every institution.

    Args:
        chance: The probability of a crash in each scenario.
    """

    names = ("Bank", "Insurer", "Fund")

    def __init__(self, chance: float = 0.05) -> None:
        self.chance = chance

    def draw(self, rows: int, rng: np.random.Generator) -> NDArray[np.float64]:
        """Draw P&L scenarios of shape (rows, 3), taking all randomness from `rng`."""
        own = rng.uniform(-1, 1, (rows, 3))
        crash = rng.random((rows, 1)) < self.chance
        return np.where(crash, own - [3, 1, 2], own)


if __name__ == "__main__":
    sampling = {"fresh": True, "n_train": 3000, "n_test": 3000}
    result = srm.solve(CommonCrash(), srm.Exponential(alpha=0.5), **sampling, primal={"start": "scratch"})
    print(result.summary())
