"""The solver for a built-in utility with kinks, which Newton's method solves on ever less smoothed copies.

The solver for a user's utility with kinks, which can't be smoothed as the built-in ones are.

Sharing cash under a user's utility with kinks, where Newton's method stalls. It improves, and proves nothing.
"""

import math

import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.custom_utility import Shape
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.decomposition.certificate import MAX_RESIDUAL, Certificate, bound_from_the_floor
from srm_lightning.solvers.decomposition.continuation import WIDTHS, by_continuation
from srm_lightning.solvers.decomposition.cutting_planes import cutting_planes
from srm_lightning.solvers.decomposition.newton import optimise_rows
from srm_lightning.solvers.decomposition.response import FirstOrder, Projected, Response
from srm_lightning.solvers.decomposition.smooth import ROUGH_PRECISION, SmoothSolver
from srm_lightning.solvers.decomposition.totals import find_root
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.solution import AcceptableTotals, Solution, StandardErrors

# No coarser smoothing would beat a gap of this share of the scale by enough to matter.
NARROW_ENOUGH = 1e-7


class SmoothingSolver(SmoothSolver):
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
            tried.append(
                super()._narrowest(response, self._cheapest_totals(response, last.smoothed_totals, math.inf, width))
            )
        return min(tried, key=lambda each: each[1].gap)

    def certify(self, smooth: Problem, sample: Sample, density: Tensor, kappa: float, cash: Tensor) -> Certificate:
        certificate = super().certify(smooth, sample, density, kappa, cash)
        if certificate.lower is None and smooth.sharing.floor is not None:
            return certificate._replace(lower=bound_from_the_floor(smooth, sample, density, cash))
        return certificate


# A row that lands on a kink never converges, so a table of them gets few steps of Newton's method.
NEWTON_STEPS = 15
# Each round of sharing starts with supergradient steps of this many units.
FIRST_STEP_LENGTHS = (8.0, 8.0, 1.0, 0.1, 0.01)


class CuttingPlaneSolver(SmoothSolver):
    """Cutting planes find the totals, and if no one shares they prove the bracket.

    Otherwise a lower bound is proven only where the best sharing avoids the kinks.
    """

    response = FirstOrder
    has_unsmoothed_kinks = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.error_power = None
        self.has_prices = not self.only_totals
        self.certificate_steps = 0 if problem.shape == Shape.FLAT else NEWTON_STEPS  # those need curvature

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
        if optimise_rows(problem, typical, problem.sharing.project(-typical, start, problem.risk_tolerance)[0])[
            1
        ].any():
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

    def errors(self, sample: Sample, solution: Solution, allocations: Tensor, draws: Draws) -> StandardErrors:
        """The allocations have none, since autograd sees no curvature at a kink; unless all are on their floor."""
        error = self.rho_error(sample, solution, draws)
        return StandardErrors(error, torch.full_like(allocations, 0.0 if solution.kappa is None else torch.nan))


STEPS = 300
# Over those steps their length falls geometrically, to this share of the first.
LAST_LENGTH = 1e-2


def ascend_rows(problem: Problem, pnl: Tensor, cash: Tensor, length: float) -> Tensor:
    """Each row's best cash, (M, N), along a projected supergradient ascent of U at the group totals of `cash`.

    The first step moves no institution by more than `length` units.
    """
    sharing, units, totals = problem.sharing, problem.risk_tolerance, problem.sharing.sum(cash[0])
    best, least = cash, torch.full_like(cash[:, 0], torch.inf)
    for step in range(STEPS):
        deficit, gradient = problem.deficit_and_gradient(pnl + cash)
        best, least = torch.where((deficit < least)[:, None], cash, best), least.fmin(deficit)
        move = sharing.balance(gradient * units, sharing.shares(units))
        move = (move / (move.abs() / units).amax(1, keepdim=True)).nan_to_num(0, 0, 0)
        cash = sharing.project(cash + length * LAST_LENGTH ** (step / STEPS) * move, totals, units)[0]
    return best
