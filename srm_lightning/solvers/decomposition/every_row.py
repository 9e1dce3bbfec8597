"""Newton's method for the totals on a stream in which every row matters. Each step takes a pass."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.source import Block
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.base import Solver
from srm_lightning.solvers.decomposition.certificate import Pricing, certify, compute_prices, factor_prices_or_raise
from srm_lightning.solvers.decomposition.response import EvaluatedPoint, OptimalResponse, ProjectedResponse
from srm_lightning.solvers.decomposition.totals import DEFAULT_PRECISION, find_root, solve_totals
from srm_lightning.solvers.passes import Scan, StreamPasses, StreamSolution, sum_lists
from srm_lightning.solvers.solution import Solution, solution_on_floor

# Passes are slow, so the totals are solved only to this fraction of the scale, and are then raised by that much.
STREAM_PRECISION = 1e-8
# Adding cash makes the totals acceptable at the first or second attempt, unless the utility overflows.
MAX_ATTEMPTS = 5


@dataclass
class EveryRowNewton:
    """The search for the totals of a stream.

    Attributes:
        solver: The solver that shares the cash in each block. Its problem is that of the passes.
        passes: The passes over the stream.
        pricing: The solver's function for the marginal prices.
        certificate_steps: The number of Newton steps that the certificate may take in each scenario.
        error_power: The `Solution.error_power` of the solver.
    """

    solver: Solver
    passes: StreamPasses
    pricing: Pricing
    certificate_steps: int
    error_power: int | None

    def solve(self, totals: Tensor, cutoff: float, tolerance: float, widths: tuple[float, ...]) -> StreamSolution:
        """Find the least totals that are acceptable on every row.

        Args:
            totals: The totals at which the search starts, with shape (G,).
            cutoff: The rows with a higher severity than this are kept for the result.
            tolerance: The largest gap between the bounds that counts as converged, as a fraction of the scale.
            widths: The widths over which the utility's kinks are smoothed in turn. It is empty for a smooth utility.

        Raises:
            NumericalError: If adding cash doesn't make the totals acceptable.
        """
        problem = self.passes.problem
        precision = min(STREAM_PRECISION, tolerance / 100)
        smooth, point = self._search(totals.to(self.passes.device), precision, widths)

        totals = point.totals
        excess = point.deficit - problem.max_deficit
        for attempt in range(MAX_ATTEMPTS):
            if excess > 0:
                is_free = totals > problem.sharing.lowest_totals
                direction = problem.group_risk_tolerance * (is_free | ~is_free.any())
                newton_step = excess / float(point.gradient @ direction)
                margin = precision * problem.scale / float(direction.sum())
                totals = totals + 2**attempt * (newton_step + margin) * direction
            scan = self._scan(smooth, totals, cutoff)
            expected_deficit, mean_prices = scan.measurements
            excess = float(expected_deficit) - problem.max_deficit
            if excess <= 0:
                solve_rows = partial(self._solve_rows, smooth, totals, mean_prices.to(totals))
                return StreamSolution(solve_rows, scan.rows)
        raise NumericalError(
            "Found no acceptable totals on all the rows. The utility may be too steep: lower its alpha."
        )

    def evaluate(self, problem: Problem, totals: Tensor) -> EvaluatedPoint:
        """Compute the expected deficit and its derivatives in the totals, in one pass."""

        def block_terms(_: Block, sample: Sample) -> list[Any]:
            points = [self._evaluate_rows(problem, part, totals) for _, part in sample.blocks()]
            terms = [[point.deficit, point.rounding, point.gradient.cpu(), point.hessian.cpu()] for point in points]
            return sum_lists(terms)

        deficit, rounding, gradient, hessian = self.passes.reduce("solving", block_terms, sum_lists)
        return EvaluatedPoint(totals, deficit, rounding, gradient.to(totals), hessian.to(totals))

    def _search(self, totals: Tensor, precision: float, widths: tuple[float, ...]) -> tuple[Problem, EvaluatedPoint]:
        """Return the smooth problem that was solved last, and its optimum, which may just miss being acceptable."""
        problem = self.passes.problem
        if widths:  # A smoothed utility lies below the true one, so its totals are acceptable.
            for width in widths[:-1]:
                totals = solve_totals(problem.smoothed(width), self, totals, width).totals
            smooth = problem.smoothed(widths[-1])
            return smooth, solve_totals(smooth, self, totals, DEFAULT_PRECISION)
        if problem.sharing.count == 1:
            return problem, find_root(problem, self, self.evaluate(problem, totals), precision * problem.scale)
        return problem, solve_totals(problem, self, totals, precision)

    def _evaluate_rows(self, problem: Problem, rows: Sample, totals: Tensor) -> EvaluatedPoint:
        """Return the part of the expected deficit, and of its derivatives, that comes from some rows."""
        proposals = self.solver.propose(self.passes, rows.pnl, totals)
        response = ProjectedResponse(rows, proposals)
        if proposals is None and self.solver.rule == "search":
            return OptimalResponse(rows, response.cash(problem, totals)).evaluate(problem, totals)
        return response.evaluate(problem, totals)

    def _scan(self, smooth: Problem, totals: Tensor, cutoff: float) -> Scan[list[Any]]:
        """Make a pass that measures the expected deficit and the mean prices, and collects the most severe rows."""
        problem = self.passes.problem

        def deficit_and_prices(_: slice, rows: Sample) -> Tensor:
            cash = self.solver.share_stream_rows(self.passes, rows.pnl, totals)
            return torch.cat([problem.deficit(rows.pnl + cash)[:, None], self.pricing(smooth, rows.pnl, cash)], 1)

        def measure(_: Block, sample: Sample) -> tuple[Array, list[Any]]:
            values = sample.map(deficit_and_prices)
            severity = values[:, 0].nan_to_num(math.inf).cpu().numpy()
            return severity, [sample.expect(values[:, 0]).cpu(), sample.expect(values[:, 1:]).cpu()]

        return self.passes.scan(measure, sum_lists, cutoff, self.passes.source.summary.worst_rows)

    def _solve_rows(self, smooth: Problem, totals: Tensor, mean_prices: Tensor, sample: Sample) -> Solution:
        """Return the solution for some rows of the stream, at the stream's optimal totals and mean prices, both (G,).

        Its `dual_value` is the mean of the certificate over these rows. The stream's lower bound is the mean of those
        values over the blocks, since the cash has the same totals in every row.
        """
        cash = sample.map(lambda _, rows: self.solver.share_stream_rows(self.passes, rows.pnl, totals))
        if not (totals > smooth.sharing.lowest_totals).any():
            return solution_on_floor(cash, totals)

        # The multiplier depends only on the mean prices, so a single row with those prices gives it.
        mean_row = Sample(mean_prices[None], mean_prices.new_ones(1))
        _, kappa = factor_prices_or_raise(smooth, mean_row, mean_prices[None], totals)
        density = torch.where(mean_prices > 0, compute_prices(self.pricing, smooth, sample, cash) / mean_prices, 1)
        normalised = Sample(sample.pnl, sample.weights / sample.weights.sum())
        certificate = certify(smooth, normalised, density, kappa, cash, self.certificate_steps)
        rho = float(totals.sum())
        return Solution(
            rho,
            cash,
            density,
            upper=rho,
            dual_value=certificate.lower,
            stationarity=certificate.stationarity,
            kappa=kappa,
            totals=totals,
            error_power=self.error_power,
        )
