"""The solver for a user's utility with kinks, which can't be smoothed as the built-in ones are."""

import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.probe import Shape
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.acceptable_totals import AcceptableTotals
from srm_lightning.solvers.cutting_planes import cutting_planes
from srm_lightning.solvers.dependence import Draws
from srm_lightning.solvers.newton import optimise_rows
from srm_lightning.solvers.response import FirstOrder, Response
from srm_lightning.solvers.root import find_root
from srm_lightning.solvers.smooth import ROUGH_PRECISION, Smooth
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.supergradient import ascend_rows
from srm_lightning.solvers.uncertainty import Errors

# A row that lands on a kink never converges, so a table of them gets few steps of Newton's method.
NEWTON_STEPS = 15
# Each round of sharing starts with supergradient steps of this many units.
FIRST_STEP_LENGTHS = (8.0, 8.0, 1.0, 0.1, 0.01)


class ByCuts(Smooth):
    """Cutting planes find the totals, and if no one shares they prove the bracket.

    Otherwise a lower bound is proven only where the best sharing avoids the kinks.
    """

    response = FirstOrder

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.error_power = None
        self.certificate_steps = 0 if problem.shape == Shape.FLAT else NEWTON_STEPS  # those need curvature

    @property
    def has_prices(self) -> bool:
        return not self.only_totals

    def _roughly_solved(self, response: Response, start: Tensor) -> Tensor:
        problem = self.problem
        return find_root(problem, response, response.at(problem, start), ROUGH_PRECISION * problem.scale).totals

    def _binding_totals(self, response: Response, start: Tensor, gap: float, width: float) -> AcceptableTotals:
        if self.only_totals or self.problem.sharing.count > 1:
            return cutting_planes(self.problem, response, start, gap)
        return super()._binding_totals(response, start, gap, width)

    def _solve_sharing(self, sample: Sample, start: Tensor, gap: float, is_rough: bool) -> Solution:
        """Improve the sharing and the totals in turn, for a few rounds. The cash is acceptable after each."""
        problem, typical = self.problem, self.problem.mean[None]
        if optimise_rows(problem, typical, problem.sharing.project(-typical, start, problem.units)[0])[1].any():
            raise UnboundedError
        response = FirstOrder(sample)
        for length in (*FIRST_STEP_LENGTHS, None):
            acceptable = self._cheapest_totals(response, start, gap)
            solution, start = self.bracket(sample, response.proposals, acceptable), acceptable.totals
            if length is None or solution.gap <= 10 * gap:
                break
            response = FirstOrder(sample, self._all_better_shared(sample, response.cash(problem, start), length))
        return solution

    def _all_better_shared(self, sample: Sample, cash: Tensor, length: float) -> Tensor:
        return sample.map(lambda rows, block: self._better_shared(block.pnl, cash[rows], length))

    def _better_shared(self, pnl: Tensor, cash: Tensor, length: float) -> Tensor:
        ascended = ascend_rows(self.problem, pnl, cash, length)
        return optimise_rows(self.problem, pnl, ascended, steps=self.certificate_steps)[0]

    def _best_shared(self, pnl: Tensor, cash: Tensor) -> Tensor:
        for length in FIRST_STEP_LENGTHS:
            cash = self._better_shared(pnl, cash, length)
        return cash

    def errors(self, sample: Sample, solution: Solution, allocations: Tensor, draws: Draws) -> Errors:
        """The allocations have none, since autograd sees no curvature at a kink; unless all are on their floor."""
        error = self.rho_error(sample, solution, draws)
        return Errors(error, torch.full_like(allocations, 0.0 if solution.kappa is None else torch.nan))
