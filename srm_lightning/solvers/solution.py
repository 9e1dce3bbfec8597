"""What every method produces on this rank's share of the evaluation sample."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from srm_lightning.networks.cash import CashNetwork
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample


@dataclass(frozen=True, eq=False)
class Solution:
    """`cash` Y is (M, N) and `density` theta is (M, G); a stage that learns only one leaves the other None.

    `dual_value` is the dual's estimate of rho where it isn't a bound. `stationarity` is the relative error
    in the first-order conditions, and `kappa` the multiplier of the utility constraint. The group
    `totals` (G,) and the `network`, where there is one, make the policy for new scenarios.
    """

    rho: float
    cash: Tensor | None
    density: Tensor | None
    lower: float | None = None
    upper: float | None = None
    dual_value: float | None = None
    stationarity: float | None = None
    kappa: float | None = None
    totals: Tensor | None = None
    network: CashNetwork | None = None

    def __post_init__(self) -> None:
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            # Bounds may cross by rounding. Any further, and the utility is not concave: there is no proof.
            rounding = self.lower - self.upper <= 1e-13 * abs(self.upper)
            object.__setattr__(self, "lower", self.upper if rounding else None)
            object.__setattr__(self, "stationarity", self.stationarity if rounding else None)

    @property
    def gap(self) -> float:
        return math.inf if self.lower is None or self.upper is None else self.upper - self.lower

    def error(self, problem: Problem) -> float:
        """What `tolerance` is compared with: gap / scale, or with no bracket the stationarity.

        At a kink the cost of a residual is of first order. Only where the totals are the sole unknowns does
        the average over scenarios round the kinks, so that the cost is its square.
        """
        if math.isfinite(self.gap):
            return self.gap / problem.scale
        if self.stationarity is None or not math.isfinite(self.stationarity):
            return math.inf
        return min(self.stationarity, 1e100) ** (2 if problem.levelling_is_optimal else 1)

    def priced_by(self, dual: "Solution") -> "Solution":
        """This primal solution's rho and cash, with the dual's density and value."""
        return replace(dual, rho=self.rho, cash=self.cash, upper=self.upper)

    def allocations(self, problem: Problem, sample: Sample) -> Tensor | None:
        """The fair allocations rho_n = E[theta_g Y_n]."""
        cash, density = self.cash, self.density
        if cash is None or density is None:
            return None
        spread = problem.sharing.to_members
        return sample.accumulate(lambda rows, block: [block.expect(spread(density[rows]) * cash[rows])])[0]

    def penalty(self, problem: Problem, sample: Sample) -> float | None:
        """alpha_B(Q) = E_Q[-X] less the dual's value."""
        if (density := self.density) is None:
            return None
        value = next(each for each in (self.lower, self.dual_value, self.rho) if each is not None)
        sums = problem.sharing.sum
        (stressed,) = sample.accumulate(lambda rows, block: [block.expect(density[rows] * sums(block.pnl))])
        return -float(stressed.sum()) - value
