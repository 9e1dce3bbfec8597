"""The solver for a smooth utility: Newton's method on the sample problem. The kinked ones are built on it."""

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
    equalised_prices,
    implied_density,
    over_all_rows,
    prices_at,
    tail_rows,
)
from srm_lightning.solvers.decomposition.continuation import ROUGH_WIDTH, by_continuation, by_root, find_tail_scale
from srm_lightning.solvers.decomposition.curve import LEAST_ROWS, OnCurve, curve_around, has_curve
from srm_lightning.solvers.decomposition.cuts import certify_cuts
from srm_lightning.solvers.decomposition.cutting_planes import cutting_planes
from srm_lightning.solvers.decomposition.newton import MAX_STEPS, marginal_prices, optimise_rows
from srm_lightning.solvers.decomposition.response import Optimised, Projected, Response
from srm_lightning.solvers.decomposition.standard_errors import FLOOR_ROUNDING, rho_error, standard_errors
from srm_lightning.solvers.decomposition.start import equalising_start, linear_start, stressed_start
from srm_lightning.solvers.decomposition.totals import find_root, first_totals, solve_totals
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.solution import AcceptableTotals, Solution, StandardErrors, WarmStart, acceptable_at_floor

# Smoothing the kinks may widen the bracket by this share of the tolerance: too little to decide the verdict.
SMOOTHING_SHARE = 1e-3
# Totals found on the sketch are only a starting point, so they are solved no more finely than this.
ROUGH_PRECISION = 1e-3
# From totals that are near the answer, the tail's edge needs no wider smoothing than this.
NEAR_WIDTH = 1e-4
# A sample of this many sketches is worth a trial on the sketch.
WORTH_A_TRIAL = 8


class SmoothSolver(Solver):
    """Primal decomposition: an outer Newton search in the G totals, around an inner one for each scenario's cash.

    Attributes:
        pricing: Gives the marginal prices, from which the density comes.
        error_power: Where no lower bound can be proven, the error in rho is about this power of that in the first-order
            conditions. U may have kinks that weren't found, which makes it the first. But if the totals are the only
            unknowns, the average over scenarios smooths any kinks, and it is the second.
    """

    response: type[Projected] = Projected
    #: How many Newton steps the certificate may take in each scenario.
    certificate_steps = MAX_STEPS
    has_prices = True

    def __init__(self, problem: Problem, levels: bool = False, only_totals: bool = False) -> None:
        """If it `levels`, levelling the positions is known to be the best sharing, and there is no inner search."""
        super().__init__(problem)
        self.only_totals = only_totals or problem.sharing.deterministic
        self.rule = "equalise" if levels or self.only_totals else "search"
        self.pricing: Pricing = equalised_prices if self.only_totals else marginal_prices
        self.error_power: int | None = 2 if self.only_totals else 1

    @torch.no_grad()
    def solve(self, sample: Sample, tolerance: float = 1e-4, near: Tensor | None = None) -> Solution:
        start = self.rough_totals() if near is None else near
        if self.rule == "equalise":
            before = AcceptableTotals(start, start, 0.0 if near is None else NEAR_WIDTH)
            return self.evaluate(sample, None, before, tolerance)[1]
        return self._solve_sharing(sample, start, self._gap(tolerance), is_rough=near is None)

    def _solve_sharing(self, sample: Sample, start: Tensor, gap: float, is_rough: bool) -> Solution:
        if (solution := self._along_the_curve(sample, start, gap)) is not None:
            return solution
        problem, levelled = self.problem, Projected(sample)
        totals = self._cheapest_totals(levelled, start, math.inf).totals  # nothing overflows at these
        if is_rough:
            totals = self._less_the_saving(sample, totals, start)
        optimised = Optimised(sample, levelled.cash(problem, totals))
        acceptable = self._cheapest_totals(optimised, totals, gap)
        if acceptable.binding:  # the upper bound must hold for the very cash that is reported
            response = Projected(sample, optimised.cash)
            totals = find_root(problem, response, response.at(problem, acceptable.totals)).totals
            acceptable = replace(
                acceptable, totals=totals, smoothed_totals=acceptable.smoothed_totals if acceptable.width else totals
            )
        return self.bracket(sample, optimised.cash, acceptable)

    def _along_the_curve(self, sample: Sample, totals: Tensor, gap: float) -> Solution | None:
        """The short cut of `curve`, or None where it doesn't apply or falls short."""
        problem = self.problem
        if not has_curve(problem) or sample.total(totals.new_tensor(len(sample))) < LEAST_ROWS:
            return None
        sums = sample.pnl.sum(1)
        ends = -float(sample.maximum(-sums)), float(sample.maximum(sums))
        if (curve := curve_around(problem, ends, totals)) is None:
            return None
        try:
            response = OnCurve(sample, curve)
            totals = find_root(problem, response, response.at(problem, totals)).totals
        except NumericalError:  # the root lies beyond the curve's ends
            return None
        if not curve.reaches(ends, totals):
            return None
        proposals = sample.map(lambda _, block: curve.cash(block.pnl, totals))
        solution = self.bracket(sample, proposals, self._cheapest_totals(Projected(sample, proposals), totals, gap))
        return solution if solution.gap <= max(gap, SOLVED_RESIDUAL * problem.scale) else None

    def _less_the_saving(self, sample: Sample, totals: Tensor, rough: Tensor) -> Tensor:
        """Level `totals`, (G,), less what the best sharing saves on the sketch, where the level ones are `rough`.

        On a large sample that spares a pass or two.
        """
        problem, sketch = self.problem, self.problem.sketch.to(totals.device)
        if sample.sharded or len(sample) < WORTH_A_TRIAL * SKETCH_ROWS or problem.level:
            return totals
        if acceptable_at_floor(problem, sketch):
            return totals
        saving = rough - self._roughly_solved(Optimised(sketch, Projected(sketch).cash(problem, rough)), rough)
        lowered = (totals - saving).maximum(problem.sharing.lowest_totals)
        return lowered if (saving.abs() <= problem.group_risk_tolerance).all() else totals

    def share(self, pnl: Tensor, totals: Tensor) -> Tensor:
        sharing, units = self.problem.sharing, self.problem.risk_tolerance
        cash = sharing.project(-pnl, totals, units)[0]
        if self.rule == "equalise":
            return cash
        return sharing.project(self._best_shared(pnl, cash), totals, units)[0]  # rounding lets the sums drift

    def _best_shared(self, pnl: Tensor, cash: Tensor) -> Tensor:
        return optimise_rows(self.problem, pnl, cash)[0]

    def rough_totals(self) -> Tensor:
        """The optimum on the sketch when each group levels its members' positions."""
        problem = self.problem
        response = self.response(problem.sketch.to(problem.risk_tolerance.device))
        if acceptable_at_floor(problem, response.sample):
            return problem.sharing.lowest_totals
        return self._roughly_solved(response, first_totals(problem.smoothed(ROUGH_WIDTH), response))

    def _roughly_solved(self, response: Response, start: Tensor) -> Tensor:
        """Totals near the cheapest for this response, which need not be acceptable."""
        smooth = self.problem.smoothed(ROUGH_WIDTH, find_tail_scale(self.problem, response, start))
        return solve_totals(smooth, response, start, ROUGH_PRECISION).totals

    @torch.no_grad()
    def start(self) -> WarmStart:
        problem, sketch = self.problem, self.problem.sketch
        start = equalising_start(problem, self.rough_totals())
        if not self.has_prices or acceptable_at_floor(problem, sketch):
            return start
        if self.only_totals:
            return stressed_start(problem, self.pricing, start, Projected(sketch))
        return linear_start(
            problem,
            start.totals,
            lambda proposals, totals: self._roughly_solved(self.response(sketch, proposals), totals),
        )

    def _gap(self, tolerance: float) -> float:
        """How much the method may widen the bracket on rho, in money."""
        return SMOOTHING_SHARE * tolerance * self.problem.scale

    def evaluate(
        self, sample: Sample, proposals: Tensor | None, before: AcceptableTotals, tolerance: float
    ) -> tuple[AcceptableTotals, Solution]:
        response, gap = self.response(sample, proposals), self._gap(tolerance)
        found = self._cheapest_totals(response, before.smoothed_totals.to(sample.pnl.device), gap, before.width)
        best, solution = self._narrowest(response, found)
        if self.problem.sharing.deterministic and best.width and solution.gap > tolerance * self.problem.scale:
            by_cuts = cutting_planes(self.problem, response, best.totals, gap)  # rounding has defeated the smoothing
            other = self.bracket(sample, proposals, by_cuts)
            if other.gap < solution.gap:
                return by_cuts, other
        return best, solution

    def _narrowest(self, response: Projected, acceptable: AcceptableTotals) -> tuple[AcceptableTotals, Solution]:
        """Acceptable totals with their bracket: the given ones, unless others yield a narrower one."""
        return acceptable, self.bracket(response.sample, response.proposals, acceptable)

    def _cheapest_totals(self, response: Response, start: Tensor, gap: float, width: float = 0.0) -> AcceptableTotals:
        """The acceptable totals c with the least sum, where the cash Y(c) is `response`, from `start`, (G,).

        Any smoothing starts from `width`, if one is given, and may cost `gap`.
        """
        if acceptable_at_floor(self.problem, response.sample):
            lowest = self.problem.sharing.lowest_totals
            return AcceptableTotals(lowest, lowest, binding=False)
        return self._binding_totals(response, start, gap, width)

    def _binding_totals(self, response: Response, start: Tensor, gap: float, width: float) -> AcceptableTotals:
        """`_cheapest_totals` where the floor alone is not acceptable."""
        problem = self.problem
        if not problem.level:
            totals = solve_totals(problem, response, start).totals
            return AcceptableTotals(totals, totals)
        if problem.sharing.count == 1:
            return by_root(problem, response, start)
        return by_continuation(problem, response, start, gap, width)

    def bracket(self, sample: Sample, proposals: Tensor | None, acceptable: AcceptableTotals) -> Solution:
        """The cash, (M, N), is feasible, so the sum of the totals is the upper bound.

        Its marginal prices imply a density, (M, G), and a multiplier, which `certify` turns into the lower bound. With
        kinks, the prices are those of the smoothed problem at its own optimum.
        """
        problem, response = self.problem, Projected(sample, proposals)
        totals, upper = acceptable.totals, acceptable.upper
        if acceptable.cut_points is not None and acceptable.cut_multipliers is not None:
            return certify_cuts(problem, sample, totals, acceptable.cut_points, acceptable.cut_multipliers)
        is_at_anchor = torch.equal(acceptable.smoothed_totals, totals)
        cash = response.cash(problem, totals, overwrite=is_at_anchor)
        if not acceptable.binding:  # nothing is cheaper than the floor, and no scenario is stressed
            density = cash.new_ones(len(cash), problem.sharing.count)
            return Solution(upper, cash, density, lower=upper, upper=upper, stationarity=0.0, totals=totals)
        smooth = acceptable.smoothed(problem)
        anchor_cash = cash if is_at_anchor else response.cash(problem, acceptable.smoothed_totals)
        # T[U] <= E[w U] for the factors w of any tail, so the plain problem under those weights is a relaxation.
        in_tail, rows, factors = tail_rows(smooth, sample, anchor_cash)
        prices = prices_at(self.pricing, smooth, in_tail, anchor_cash[rows])
        density, kappa = implied_density(smooth, in_tail, prices, acceptable.smoothed_totals)
        certificate = self.certify(smooth, in_tail, density, kappa, anchor_cash[rows])
        return self.bracketed(acceptable, cash, over_all_rows(density, rows, factors), kappa, certificate)

    def certify(self, smooth: Problem, sample: Sample, density: Tensor, kappa: float, cash: Tensor) -> Certificate:
        """The lower bound that a `density`, (M, G), and `kappa` prove, searched for from the `cash`, (M, N)."""
        return certify(smooth, sample, density, kappa, cash, self.certificate_steps)

    def bracketed(
        self, acceptable: AcceptableTotals, cash: Tensor | None, density: Tensor, kappa: float, certificate: Certificate
    ) -> Solution:
        """The solution whose bounds are those of the `acceptable` totals and of the `certificate`."""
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

    def marginal_value(self, solution: Solution, rows: Tensor, pnl: Tensor) -> Tensor:
        assert solution.cash is not None and solution.density is not None
        problem, floor = self.problem, self.problem.sharing.floor
        density = problem.sharing.to_members(solution.density[rows]).expand_as(pnl)
        if solution.mean_marginal_value is not None:
            return density * solution.mean_marginal_value
        if floor is None:
            return density
        cash = solution.cash[rows]
        is_free, marginal = cash > floor + FLOOR_ROUNDING * problem.std, problem.utility.gradient(pnl + cash)
        # Those off the floor have theta = kappa w dU/dz, which gives the row's kappa w even on the tail's edge.
        multiplier = (
            (density * is_free) @ problem.risk_tolerance / ((marginal * is_free) @ problem.risk_tolerance)
        ).nan_to_num(0, 0, 0)
        if solution.kappa and not problem.level:  # w is one, and that needs no marginal utility, which may have a kink
            multiplier = torch.full_like(multiplier, solution.kappa)
        return torch.where(is_free, density, multiplier[:, None] * marginal)

    def rho_error(self, sample: Sample, solution: Solution, draws: Draws) -> float:
        return rho_error(self.problem, sample, solution, draws)

    def errors(self, sample: Sample, solution: Solution, allocations: Tensor, draws: Draws) -> StandardErrors:
        return standard_errors(self.pricing, self.problem, sample, solution, allocations, draws)
