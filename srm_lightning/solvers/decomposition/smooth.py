"""The solver for a smooth utility, by Newton's method. The solvers in `kinked.py` are built on it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import SKETCH_ROWS, Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.base import Solver
from srm_lightning.solvers.decomposition.certificate import (
    SOLVED_RESIDUAL,
    Certificate,
    Pricing,
    certify,
    compute_gradient_prices,
    compute_prices,
    extend_density_to_all_rows,
    factor_prices_or_raise,
    select_tail_rows,
)
from srm_lightning.solvers.decomposition.continuation import (
    ROUGH_WIDTH,
    find_tail_scale,
    solve_by_continuation,
    solve_single_total,
)
from srm_lightning.solvers.decomposition.curve import MIN_ROWS_FOR_CURVE, Curve, CurveResponse, fit_curve, has_curve
from srm_lightning.solvers.decomposition.cuts import certify_cuts
from srm_lightning.solvers.decomposition.cutting_planes import solve_by_cutting_planes
from srm_lightning.solvers.decomposition.every_row import EveryRowNewton
from srm_lightning.solvers.decomposition.newton import MAX_NEWTON_STEPS, compute_newton_prices, optimise_rows
from srm_lightning.solvers.decomposition.response import OptimalResponse, ProjectedResponse, Response
from srm_lightning.solvers.decomposition.standard_errors import (
    ON_FLOOR_TOLERANCE,
    estimate_rho_error,
    estimate_standard_errors,
)
from srm_lightning.solvers.decomposition.start import add_stressed_scenario, find_linear_start, make_equalising_start
from srm_lightning.solvers.decomposition.totals import ROUGH_PRECISION, find_root, guess_totals, solve_totals
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.passes import StreamPasses, StreamSolution
from srm_lightning.solvers.solution import (
    AcceptableTotals,
    Solution,
    StandardErrors,
    WarmStart,
    acceptable_at_floor,
    solution_on_floor,
)

# Smoothing the kinks may widen the gap by this fraction of the tolerance, which is too little to affect convergence.
SMOOTHING_FRACTION = 1e-3
# After a warm start, the smoothing of the tail's edge can begin at this width.
WARM_START_WIDTH = 1e-4
# A trial on the sketch pays off for a sample that is at least this many times as large.
TRIAL_SIZE_RATIO = 8


class SmoothSolver(Solver):
    """Primal decomposition: an outer Newton search for the G totals, around an inner one for each scenario's cash.

    Args:
        problem: The problem to solve.
        equalises: Whether equalising the positions is known to be the best sharing, so that no inner search is needed.
        nothing_to_learn: Whether that is so, and the prices and the density also follow from the totals alone.

    Attributes:
        response: The class that projects given proposals of cash onto the totals.
        certificate_steps: The number of Newton steps that the certificate may take in each scenario.
        stream_widths: The widths over which the utility's kinks are smoothed in turn, in `solve_every_row`.
        pricing: The function that gives the marginal prices, from which the density comes.
        error_power: Without a lower bound, the error in rho is about this power of the error in the first-order
            conditions. It is 1, since U may have kinks that weren't found. If the totals are the only unknowns it is 2,
            since the average over the scenarios smooths any kinks.
    """

    response: type[ProjectedResponse] = ProjectedResponse
    certificate_steps = MAX_NEWTON_STEPS
    stream_widths: tuple[float, ...] = ()
    has_prices = True

    def __init__(self, problem: Problem, equalises: bool = False, nothing_to_learn: bool = False) -> None:
        super().__init__(problem)
        self.nothing_to_learn = nothing_to_learn or problem.sharing.deterministic
        self.rule = "equalise" if equalises or self.nothing_to_learn else "search"
        self.pricing: Pricing = compute_gradient_prices if self.nothing_to_learn else compute_newton_prices
        self.error_power: int | None = 2 if self.nothing_to_learn else 1
        self._can_use_curve = self.rule == "search" and has_curve(problem)
        self._stream_curve: Curve | None = None

    @torch.no_grad()
    def solve(self, sample: Sample, tolerance: float = 1e-4, initial_totals: Tensor | None = None) -> Solution:
        """Solve for the totals alone if the best sharing is known, and otherwise for the sharing too."""
        is_cold_start = initial_totals is None
        start = self.find_rough_totals() if initial_totals is None else initial_totals
        if self.rule == "search":
            return self._solve_sharing(sample, start, self._allowed_gap(tolerance), is_cold_start)
        previous = AcceptableTotals(start, start, width=0.0 if is_cold_start else WARM_START_WIDTH)
        _, solution = self.evaluate(sample, None, previous, tolerance)
        return solution

    def share(self, pnl: Tensor, totals: Tensor) -> Tensor:
        """Equalise the positions, and improve on that by a search in each scenario unless it is known to be best."""
        sharing = self.problem.sharing
        risk_tolerance = self.problem.risk_tolerance
        cash, _ = sharing.project(-pnl, totals, risk_tolerance)
        if self.rule == "search":
            # Rounding lets the sums drift during the search, so its result is projected again.
            cash, _ = sharing.project(self._optimise_cash(pnl, cash), totals, risk_tolerance)
        return cash

    def marginal_value(self, solution: Solution, rows: Tensor, pnl: Tensor) -> Tensor:
        """Return the density for institutions above the floor, and kappa w dU/dz for those on it."""
        assert solution.cash is not None and solution.density is not None
        problem = self.problem
        floor = problem.sharing.floor
        density = problem.sharing.to_members(solution.density[rows]).expand_as(pnl)
        if solution.mean_marginal_value is not None:
            return density * solution.mean_marginal_value
        if floor is None:
            return density

        cash = solution.cash[rows]
        is_free = cash > floor + ON_FLOOR_TOLERANCE * problem.std
        marginal_utility = problem.utility.gradient(pnl + cash)
        if solution.kappa and not problem.level:
            # Here w is 1, which needs no marginal utility. That is safer, since the utility may have a kink.
            multiplier = pnl.new_full((len(pnl),), solution.kappa)
        else:
            # Free institutions have theta = kappa w dU/dz, which gives each row's kappa w even on the tail's edge.
            free_density = (density * is_free) @ problem.risk_tolerance
            free_marginal_utility = (marginal_utility * is_free) @ problem.risk_tolerance
            multiplier = (free_density / free_marginal_utility).nan_to_num(0, 0, 0)
        return torch.where(is_free, density, multiplier[:, None] * marginal_utility)

    def standard_errors(self, sample: Sample, solution: Solution, allocations: Tensor, draws: Draws) -> StandardErrors:
        """Estimate the standard errors by the delta method."""
        return estimate_standard_errors(self.pricing, self.problem, sample, solution, allocations, draws)

    def rho_standard_error(self, sample: Sample, solution: Solution, draws: Draws) -> float:
        """Estimate the standard error of rho by the delta method."""
        return estimate_rho_error(self.problem, sample, solution, draws)

    def find_rough_totals(self) -> Tensor:
        """Return the optimal totals on the sketch when each group equalises its members' positions."""
        problem = self.problem
        response = self.response(problem.sketch.to(problem.risk_tolerance.device))
        if acceptable_at_floor(problem, response.sample):
            return problem.sharing.lowest_totals
        return self._solve_roughly(response, guess_totals(problem.smoothed(ROUGH_WIDTH), response))

    @torch.no_grad()
    def find_warm_start(self) -> WarmStart:
        """Linearise the best sharing around a typical stressed scenario of the sketch."""
        problem = self.problem
        sketch = problem.sketch
        start = make_equalising_start(problem, self.find_rough_totals())
        if not self.has_prices or acceptable_at_floor(problem, sketch):
            return start
        if self.nothing_to_learn:
            return add_stressed_scenario(problem, self.pricing, start, ProjectedResponse(sketch))

        def solve_for_proposals(proposals: Tensor, totals: Tensor) -> Tensor:
            return self._solve_roughly(self.response(sketch, proposals), totals)

        return find_linear_start(problem, start.totals, solve_for_proposals)

    def evaluate(
        self, sample: Sample, proposals: Tensor | None, previous: AcceptableTotals, tolerance: float
    ) -> tuple[AcceptableTotals, Solution]:
        """Find the least acceptable totals for the proposals, by cutting planes if smoothing leaves a wide gap."""
        problem = self.problem
        response = self.response(sample, proposals)
        gap = self._allowed_gap(tolerance)
        start = previous.smoothed_totals.to(sample.pnl.device)
        acceptable, solution = self._find_tightest_bounds(
            response, self._find_acceptable_totals(response, start, gap, previous.width)
        )
        has_smoothing_failed = acceptable.width and solution.gap > tolerance * problem.scale
        if problem.sharing.deterministic and has_smoothing_failed:
            cut_totals = solve_by_cutting_planes(problem, response, acceptable.totals, gap)
            cut_solution = self.prove_bounds(sample, proposals, cut_totals)
            if cut_solution.gap < solution.gap:
                return cut_totals, cut_solution
        return acceptable, solution

    def prove_bounds(self, sample: Sample, proposals: Tensor | None, acceptable: AcceptableTotals) -> Solution:
        """Prove bounds on rho from acceptable totals.

        The projected cash is feasible, so the sum of the totals is an upper bound. Its marginal prices imply a density
        and a multiplier, which `certify` turns into a lower bound. If there are kinks, the prices are those of the
        smoothed problem at its own optimum.
        """
        problem = self.problem
        totals = acceptable.totals
        if acceptable.cut_points is not None and acceptable.cut_multipliers is not None:
            return certify_cuts(problem, sample, totals, acceptable.cut_points, acceptable.cut_multipliers)

        response = ProjectedResponse(sample, proposals)
        are_totals_same = torch.equal(acceptable.smoothed_totals, totals)
        cash = response.cash(problem, totals, overwrite=are_totals_same)
        if not acceptable.binding:
            return solution_on_floor(cash, totals)

        smooth = acceptable.smoothed(problem)
        smooth_cash = cash if are_totals_same else response.cash(problem, acceptable.smoothed_totals)
        # The tail mean of U is at most E[w U] for the factors w of any tail, so the problem under those weights is a
        # relaxation, and its lower bound holds here too.
        tail, rows, factors = select_tail_rows(smooth, sample, smooth_cash)
        prices = compute_prices(self.pricing, smooth, tail, smooth_cash[rows])
        density, kappa = factor_prices_or_raise(smooth, tail, prices, acceptable.smoothed_totals)
        certificate = self.certify(smooth, tail, density, kappa, smooth_cash[rows])
        return self.build_solution(
            acceptable, cash, extend_density_to_all_rows(density, rows, factors), kappa, certificate
        )

    def certify(self, smooth: Problem, sample: Sample, density: Tensor, kappa: float, cash: Tensor) -> Certificate:
        """Compute the lower bound that a density, (M, G), and kappa prove. The inner search starts from the `cash`."""
        return certify(smooth, sample, density, kappa, cash, self.certificate_steps)

    def build_solution(
        self, acceptable: AcceptableTotals, cash: Tensor | None, density: Tensor, kappa: float, certificate: Certificate
    ) -> Solution:
        """Build the solution whose upper bound comes from the totals, and whose lower bound from the certificate."""
        return Solution(
            acceptable.upper,
            cash,
            density,
            lower=certificate.lower,
            upper=acceptable.upper,
            stationarity=certificate.stationarity,
            kappa=kappa,
            totals=acceptable.totals,
            error_power=self.error_power,
        )

    def propose(self, passes: StreamPasses, pnl: Tensor, totals: Tensor) -> Tensor | None:
        """Return the network's proposals, or else those of the spline in `curve.py` where it applies."""
        if passes.network is not None or not self._can_use_curve:
            return super().propose(passes, pnl, totals)
        buffers = 0.0 if self.problem.capital_buffers is None else float(self.problem.capital_buffers.sum())
        lowest, highest = passes.source.summary.moments.sum_range
        sum_range = (lowest + buffers, highest + buffers)
        if self._stream_curve is None or not self._stream_curve.covers(sum_range, totals):
            self._stream_curve = fit_curve(self.problem, sum_range, totals)
            self._can_use_curve = self._stream_curve is not None
        return None if self._stream_curve is None else self._stream_curve.cash(pnl, totals)

    def solve_every_row(self, passes: StreamPasses, totals: Tensor, cutoff: float, tolerance: float) -> StreamSolution:
        """Find the totals by Newton's method, with a pass over the stream for each step."""
        search = EveryRowNewton(self, passes, self.pricing, self.certificate_steps, self.error_power)
        return search.solve(totals, cutoff, tolerance, self.stream_widths)

    def _solve_sharing(self, sample: Sample, start: Tensor, gap: float, is_cold_start: bool) -> Solution:
        """Solve for the totals and for the best sharing in each scenario, from the totals `start`."""
        solution = self._solve_on_curve(sample, start, gap)
        if solution is not None:
            return solution

        problem = self.problem
        equalised = ProjectedResponse(sample)
        # The search for the best sharing starts from acceptable totals, at which the utility can't overflow.
        totals = self._find_acceptable_totals(equalised, start, math.inf).totals
        if is_cold_start:
            totals = self._subtract_expected_saving(sample, totals, start)
        optimised = OptimalResponse(sample, equalised.cash(problem, totals))
        acceptable = self._find_acceptable_totals(optimised, totals, gap)
        if acceptable.binding:  # The upper bound must hold for exactly the cash that is reported.
            response = ProjectedResponse(sample, optimised.cash)
            totals = find_root(problem, response, response.evaluate(problem, acceptable.totals)).totals
            smoothed_totals = acceptable.smoothed_totals if acceptable.width else totals
            acceptable = replace(acceptable, totals=totals, smoothed_totals=smoothed_totals)
        return self.prove_bounds(sample, optimised.cash, acceptable)

    def _solve_on_curve(self, sample: Sample, totals: Tensor, gap: float) -> Solution | None:
        """Solve with the spline of `curve.py`, or return None if it doesn't apply or isn't accurate enough."""
        problem = self.problem
        if not has_curve(problem) or sample.sum_over_ranks(totals.new_tensor(len(sample))) < MIN_ROWS_FOR_CURVE:
            return None
        sums = sample.pnl.sum(1)
        sum_range = (-float(sample.maximum(-sums)), float(sample.maximum(sums)))
        curve = fit_curve(problem, sum_range, totals)
        if curve is None:
            return None
        try:
            response = CurveResponse(sample, curve)
            totals = find_root(problem, response, response.evaluate(problem, totals)).totals
        except NumericalError:  # The root lies beyond the ends of the curve.
            return None
        if not curve.covers(sum_range, totals):
            return None

        proposals = sample.map(lambda _, block: curve.cash(block.pnl, totals))
        acceptable = self._find_acceptable_totals(ProjectedResponse(sample, proposals), totals, gap)
        solution = self.prove_bounds(sample, proposals, acceptable)
        return solution if solution.gap <= max(gap, SOLVED_RESIDUAL * problem.scale) else None

    def _subtract_expected_saving(self, sample: Sample, totals: Tensor, sketch_totals: Tensor) -> Tensor:
        """Lower the totals by what the best sharing saves on the sketch. On a large sample that saves a pass or two.

        Args:
            sample: The scenarios.
            totals: The acceptable totals on the sample when the positions are equalised, with shape (G,).
            sketch_totals: The same on the sketch.
        """
        problem = self.problem
        sketch = problem.sketch.to(totals.device)
        if sample.sharded or len(sample) < TRIAL_SIZE_RATIO * SKETCH_ROWS or problem.level:
            return totals
        if acceptable_at_floor(problem, sketch):
            return totals
        optimised = OptimalResponse(sketch, ProjectedResponse(sketch).cash(problem, sketch_totals))
        saving = sketch_totals - self._solve_roughly(optimised, sketch_totals)
        if not (saving.abs() <= problem.group_risk_tolerance).all():
            return totals
        return (totals - saving).maximum(problem.sharing.lowest_totals)

    def _optimise_cash(self, pnl: Tensor, cash: Tensor) -> Tensor:
        """Return the best cash in each scenario that has the same group totals as `cash`."""
        best_cash, _ = optimise_rows(self.problem, pnl, cash)
        return best_cash

    def _solve_roughly(self, response: Response, start: Tensor) -> Tensor:
        """Return totals that are nearly optimal for a response. They need not be acceptable."""
        smooth = self.problem.smoothed(ROUGH_WIDTH, find_tail_scale(self.problem, response, start))
        return solve_totals(smooth, response, start, ROUGH_PRECISION).totals

    def _allowed_gap(self, tolerance: float) -> float:
        """Return the amount of money by which smoothing may widen the gap."""
        return SMOOTHING_FRACTION * tolerance * self.problem.scale

    def _find_tightest_bounds(
        self, response: ProjectedResponse, acceptable: AcceptableTotals
    ) -> tuple[AcceptableTotals, Solution]:
        """Return the totals with their solution. A subclass may look for other totals that give a smaller gap."""
        return acceptable, self.prove_bounds(response.sample, response.proposals, acceptable)

    def _find_acceptable_totals(
        self, response: Response, start: Tensor, gap: float, width: float = 0.0
    ) -> AcceptableTotals:
        """Find the acceptable totals with the least sum.

        Args:
            response: The rule by which the totals are shared.
            start: The totals at which the search starts, with shape (G,).
            gap: The amount of money that smoothing may cost.
            width: The width at which any smoothing starts, or 0 for the widest.
        """
        if acceptable_at_floor(self.problem, response.sample):
            lowest = self.problem.sharing.lowest_totals
            return AcceptableTotals(lowest, lowest, binding=False)
        return self._find_binding_totals(response, start, gap, width)

    def _find_binding_totals(self, response: Response, start: Tensor, gap: float, width: float) -> AcceptableTotals:
        """Do the work of `_find_acceptable_totals` when the floor alone is not acceptable."""
        problem = self.problem
        if not problem.level:
            totals = solve_totals(problem, response, start).totals
            return AcceptableTotals(totals, totals)
        if problem.sharing.count == 1:
            return solve_single_total(problem, response, start)
        return solve_by_continuation(problem, response, start, gap, width)
