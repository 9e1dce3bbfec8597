"""The solver for a built-in utility with kinks, which Newton's method solves on ever less smoothed copies."""

import math

from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.acceptable_totals import AcceptableTotals
from srm_lightning.solvers.certificate import MAX_RESIDUAL, Certificate, bound_from_the_floor
from srm_lightning.solvers.continuation import WIDTHS, by_continuation
from srm_lightning.solvers.response import Projected, Response
from srm_lightning.solvers.smooth import Smooth
from srm_lightning.solvers.solution import Solution

# No coarser smoothing would beat a gap of this share of the scale by enough to matter.
NARROW_ENOUGH = 1e-7


class Smoothed(Smooth):
    """The utility treats all members alike, so levelling their positions is optimal. Only the totals are unknown."""

    certificate_steps = 0

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, only_totals=True)

    def solve(self, sample: Sample, tolerance: float = 1e-4, near: Tensor | None = None) -> Solution:
        """Never from `near`: with kinks the optimum need not be unique, and would depend on the start."""
        return super().solve(sample, tolerance)

    def _binding_totals(self, response: Response, start: Tensor, gap: float, width: float) -> AcceptableTotals:
        return by_continuation(self.problem, response, start, gap, width)

    def _narrowest(self, response: Projected, acceptable: AcceptableTotals) -> tuple[AcceptableTotals, Solution]:
        """Kinks may be smoothed so narrowly that rounding keeps the certificate's residual large.

        The totals are then solved again at each wider width in turn, until the residual is small.
        """
        tried = [super()._narrowest(response, acceptable)]
        for width in sorted(each for each in WIDTHS if each > acceptable.width > 0):
            last, solution = tried[-1]
            if solution.lower is not None and (solution.stationarity or 0) <= MAX_RESIDUAL:
                break
            if solution.gap <= NARROW_ENOUGH * self.problem.scale:
                break
            tried.append(super()._narrowest(response, self._cheapest_totals(response, last.anchor, math.inf, width)))
        return min(tried, key=lambda each: each[1].gap)

    def certify(self, smooth: Problem, sample: Sample, density: Tensor, kappa: float, cash: Tensor) -> Certificate:
        certificate = super().certify(smooth, sample, density, kappa, cash)
        if certificate.lower is None and smooth.sharing.floor is not None:
            return certificate._replace(lower=bound_from_the_floor(smooth, sample, density, cash))
        return certificate
