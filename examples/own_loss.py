"""Change one term of the paper's loss, and compare the two losses over three seeds."""

from typing import Any

from torch import Tensor

import srm_lightning as srm


class AbsolutePrimal(srm.PaperPrimal):
    """Algorithm 1, with the mean absolute deviation of the total cash in place of its variance."""

    def loss(self, problem: srm.Problem, batch: Any) -> Tensor:
        """Return the loss on a batch. The reported estimate of rho is still the paper's J_primal."""
        total = self.network(batch.pnl).sum(1)
        deviation = batch.expect((total - batch.expect(total)).abs())
        change: Tensor = self.penalty_weight("variance_weight") * (deviation - batch.variance(total))
        return super().loss(problem, batch) + change


class Absolute(srm.Paper):
    """The paper's method with `AbsolutePrimal`."""

    def primal(self, problem: srm.Problem) -> srm.PaperPrimal:
        """Create the primal stage for a problem."""
        return AbsolutePrimal(problem, self.config)


if __name__ == "__main__":
    law = {"kind": "beta", "institutions": 3, "n_train": 2000, "n_test": 2000}
    utility = srm.PairedExponential(alpha=[1, 2, 3])
    short = {"primal": {"epochs": 100, "lr": 0.01, "hinge_weight": 1}, "dual": {"epochs": 0}}
    study = srm.study(law, utility, threshold=-1, seeds=3, vary={"method": ["paper", Absolute]}, **short)
    print(study.summary())
