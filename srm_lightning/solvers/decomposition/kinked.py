"""The solvers for utilities with kinks, where Newton's method finds no curvature.

The kinks of a built-in utility can be smoothed. Those of a user's utility can't, so cutting planes are used for it.
"""

import math

import torch
from torch import Tensor

from srm_lightning.errors import InputError, UnboundedError
from srm_lightning.problem.custom_utility import UtilityShape
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.decomposition.certificate import MAX_RESIDUAL, Certificate, certify_at_floor
from srm_lightning.solvers.decomposition.continuation import SMOOTHING_WIDTHS, solve_by_continuation
from srm_lightning.solvers.decomposition.cutting_planes import solve_by_cutting_planes
from srm_lightning.solvers.decomposition.newton import optimise_rows
from srm_lightning.solvers.decomposition.response import FirstOrderResponse, ProjectedResponse, Response
from srm_lightning.solvers.decomposition.smooth import SmoothSolver
from srm_lightning.solvers.decomposition.standard_errors import compute_rho_influence
from srm_lightning.solvers.decomposition.totals import ROUGH_PRECISION, find_root
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.passes import StreamPasses, StreamSolution
from srm_lightning.solvers.solution import AcceptableTotals, Solution, StandardErrors

# A wider smoothing would not improve enough on a gap of this fraction of the scale to be worth trying.
SMALL_GAP = 1e-7
# A row that lands on a kink never converges, so under a user's kinks each row gets only this many Newton steps.
NEWTON_STEPS = 15
# Each round of sharing starts with supergradient steps of one of these lengths, in risk tolerances.
FIRST_STEP_LENGTHS = (8.0, 8.0, 1.0, 0.1, 0.01)
# A round takes this many supergradient steps, whose length falls geometrically to this fraction of the first.
ASCENT_STEPS = 300
LAST_STEP_FRACTION = 1e-2


class SmoothingSolver(SmoothSolver):
    """The solver for a built-in utility with kinks, which solves a sequence of less and less smoothed problems.

    Such a utility treats all institutions alike, so equalising their positions is optimal, and only the totals are
    unknown.
    """

    certificate_steps = 0
    stream_widths = (1e-2, 1e-3, 1e-4)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, nothing_to_learn=True)

    def solve(self, sample: Sample, tolerance: float = 1e-4, initial_totals: Tensor | None = None) -> Solution:
        """Solve without any warm start. With kinks the optimum need not be unique, so it would depend on the start."""
        return super().solve(sample, tolerance)

    def certify(self, smooth: Problem, sample: Sample, density: Tensor, kappa: float, cash: Tensor) -> Certificate:
        """Compute the lower bound. If the usual certificate fails, a floor still gives one."""
        certificate = super().certify(smooth, sample, density, kappa, cash)
        if certificate.lower is None and smooth.sharing.floor is not None:
            return certificate._replace(lower=certify_at_floor(smooth, sample, density, cash))
        return certificate

    def _find_binding_totals(self, response: Response, start: Tensor, gap: float, width: float) -> AcceptableTotals:
        return solve_by_continuation(self.problem, response, start, gap, width)

    def _find_tightest_bounds(
        self, response: ProjectedResponse, acceptable: AcceptableTotals
    ) -> tuple[AcceptableTotals, Solution]:
        """Solve again at wider smoothings while the certificate's residual is large, and return the smallest gap.

        Rounding can keep the residual large when the kinks are smoothed very narrowly.
        """
        attempts = [super()._find_tightest_bounds(response, acceptable)]
        for width in sorted(width for width in SMOOTHING_WIDTHS if width > acceptable.width > 0):
            previous, solution = attempts[-1]
            is_proven = solution.lower is not None and (solution.stationarity or 0) <= MAX_RESIDUAL
            if is_proven or solution.gap <= SMALL_GAP * self.problem.scale:
                break
            wider = self._find_acceptable_totals(response, previous.smoothed_totals, math.inf, width)
            attempts.append(super()._find_tightest_bounds(response, wider))
        return min(attempts, key=lambda attempt: attempt[1].gap)


class CuttingPlaneSolver(SmoothSolver):
    """The solver for a user's utility with kinks, which finds the totals by cutting planes.

    If no one shares cash, the cuts prove the lower bound. Otherwise a lower bound is proven only if the best sharing
    avoids the kinks.
    """

    response = FirstOrderResponse
    has_unsmoothed_kinks = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.error_power = None
        self.has_prices = not self.nothing_to_learn
        self.certificate_steps = (
            0 if problem.shape == UtilityShape.FLAT else NEWTON_STEPS
        )  # Newton's steps need curvature.

    def standard_errors(self, sample: Sample, solution: Solution, allocations: Tensor, draws: Draws) -> StandardErrors:
        """Estimate the standard error of rho alone, since autograd sees no curvature at a kink.

        The errors of the allocations are NaN, or zero if every institution is on its floor.
        """
        allocation_errors = torch.full_like(allocations, 0.0 if solution.kappa is None else torch.nan)
        influence = compute_rho_influence(self.problem, sample, solution, draws)
        if influence.deficit_influences is None or not solution.kappa:
            return StandardErrors(influence.error, allocation_errors)
        rho_influences = solution.kappa * influence.deficit_influences
        return StandardErrors(influence.error, allocation_errors, rho_influences=rho_influences)

    def solve_every_row(self, passes: StreamPasses, totals: Tensor, cutoff: float, tolerance: float) -> StreamSolution:
        """Refuse, because cutting planes would take hundreds of passes."""
        raise InputError("A utility of your own with kinks can be streamed only with a level.")

    def _solve_roughly(self, response: Response, start: Tensor) -> Tensor:
        problem = self.problem
        return find_root(problem, response, response.evaluate(problem, start), ROUGH_PRECISION * problem.scale).totals

    def _find_binding_totals(self, response: Response, start: Tensor, gap: float, width: float) -> AcceptableTotals:
        if self.nothing_to_learn or self.problem.sharing.count > 1:
            return solve_by_cutting_planes(self.problem, response, start, gap)
        return super()._find_binding_totals(response, start, gap, width)

    def _solve_sharing(self, sample: Sample, start: Tensor, gap: float, is_cold_start: bool) -> Solution:
        """Improve the sharing and the totals in turn, for a few rounds. The cash is acceptable after each round."""
        problem = self.problem
        self._check_bounded(start)
        response = FirstOrderResponse(sample)
        for step_length in (*FIRST_STEP_LENGTHS, None):
            acceptable = self._find_acceptable_totals(response, start, gap)
            solution = self.prove_bounds(sample, response.proposals, acceptable)
            start = acceptable.totals
            if step_length is None or solution.gap <= 10 * gap:
                break
            response = FirstOrderResponse(
                sample, self._improve_sample(sample, response.cash(problem, start), step_length)
            )
        return solution

    def _check_bounded(self, totals: Tensor) -> None:
        """Raise UnboundedError if moving cash between institutions raises U without limit in the mean scenario."""
        problem = self.problem
        mean_pnl = problem.mean[None]
        cash, _ = problem.sharing.project(-mean_pnl, totals, problem.risk_tolerance)
        _, diverges = optimise_rows(problem, mean_pnl, cash)
        if diverges.any():
            raise UnboundedError

    def _optimise_cash(self, pnl: Tensor, cash: Tensor) -> Tensor:
        for step_length in FIRST_STEP_LENGTHS:
            cash = self._improve_cash(pnl, cash, step_length)
        return cash

    def _improve_sample(self, sample: Sample, cash: Tensor, step_length: float) -> Tensor:
        """Apply `_improve_cash` to a whole sample, a block at a time."""
        return sample.map(lambda rows, block: self._improve_cash(block.pnl, cash[rows], step_length))

    def _improve_cash(self, pnl: Tensor, cash: Tensor, step_length: float) -> Tensor:
        """Improve the sharing by supergradient ascent, followed by a few Newton steps."""
        ascended = _ascend_supergradient(self.problem, pnl, cash, step_length)
        improved, _ = optimise_rows(self.problem, pnl, ascended, steps=self.certificate_steps)
        return improved


def _ascend_supergradient(problem: Problem, pnl: Tensor, cash: Tensor, step_length: float) -> Tensor:
    """Raise U in each scenario by projected supergradient ascent. This improves the sharing, but proves nothing.

    Args:
        problem: The problem.
        pnl: The scenarios, with shape (M, N).
        cash: The cash to start from, with shape (M, N). Its group totals are kept.
        step_length: The largest move of any institution in the first step, in risk tolerances.

    Returns:
        The best cash that each row reached on the way, with shape (M, N).
    """
    sharing = problem.sharing
    risk_tolerance = problem.risk_tolerance
    totals = sharing.sum(cash[0])
    best_cash = cash
    least_deficit = torch.full_like(cash[:, 0], torch.inf)
    for step in range(ASCENT_STEPS):
        deficit, gradient = problem.deficit_and_gradient(pnl + cash)
        best_cash = torch.where((deficit < least_deficit)[:, None], cash, best_cash)
        least_deficit = least_deficit.fmin(deficit)
        direction = sharing.subtract_group_sums(
            gradient * risk_tolerance, sharing.normalise_within_groups(risk_tolerance)
        )
        direction = (direction / (direction.abs() / risk_tolerance).amax(1, keepdim=True)).nan_to_num(0, 0, 0)
        length = step_length * LAST_STEP_FRACTION ** (step / ASCENT_STEPS)
        cash, _ = sharing.project(cash + length * direction, totals, risk_tolerance)
    return best_cash
