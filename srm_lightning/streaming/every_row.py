"""A stream of which every row matters, as it does with no level.

The totals come from Newton's method, a pass a step; or under the piecewise linear utility from a table of the pots'
needs. A scan then finds the mean prices. A last pass sums the certificate, the allocations and the sensitivities.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srm_lightning.errors import InputError, NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.blocks import StreamRows, concatenate_rows
from srm_lightning.scenarios.passes import Passes
from srm_lightning.scenarios.sources import ScenarioSource, reduced_to
from srm_lightning.scenarios.stream import WORST_ROWS
from srm_lightning.scenarios.table import check_size
from srm_lightning.solvers.decomposition.certificate import certify, implied_density, prices_at
from srm_lightning.solvers.decomposition.kinked import SmoothingSolver
from srm_lightning.solvers.decomposition.response import Point
from srm_lightning.solvers.decomposition.smooth import SmoothSolver
from srm_lightning.solvers.decomposition.totals import PRECISION as FINEST
from srm_lightning.solvers.decomposition.totals import find_root, solve_totals
from srm_lightning.solvers.fund.needs import Needs, columns_of
from srm_lightning.solvers.fund.pots import solve_pots
from srm_lightning.solvers.fund.solver import FundSolver
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.statistics import Measured, Sums, sums_of
from srm_lightning.streaming.rule import Rule
from srm_lightning.streaming.scan import Scan, cut_for, scan

# Each step is a pass, so the totals are solved only to this share of the scale, and then given that much more.
PRECISION = 1e-8
# A built-in utility's kinks are smoothed over each of these widths in turn.
WIDTHS = (1e-2, 1e-3, 1e-4)
# Adding cash makes the totals acceptable at the first or second try, unless the utility overflows.
MOST_SCANS = 5


class _Answer(NamedTuple):
    """The `scan` at the totals, and the solution `on` any rows, which are on the rule's device."""

    scan: Scan
    on: Callable[[Sample], Solution]


class _OverAllRows:
    """The expected deficit as a function of the totals. Each value takes a pass."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    def at(self, problem: Problem, totals: Tensor) -> Point:
        sums: list[Any] = [0.0, 0.0, torch.zeros_like(totals), torch.zeros_like(totals).diag()]

        def visit(rows: StreamRows, plain: Sample, sample: Sample) -> None:
            for _, block in sample.blocks():
                sums[:] = [a + b for a, b in zip(sums, self.rule.point(problem, block, totals)[1:], strict=True)]

        self.rule.over("solving", visit)
        told = Passes.current().everyones(lambda: [torch.as_tensor(each, dtype=totals.dtype).cpu() for each in sums])
        deficit, rounding, gradient, hessian = (torch.stack(parts).sum(0) for parts in zip(*told, strict=True))
        return Point(totals, float(deficit), float(rounding), gradient.to(totals), hessian.to(totals))


def solve_on_every_row(
    problem: Problem, split: ScenarioSource, rule: Rule, start: Solution, tolerance: float
) -> tuple[ScenarioSource, Solution, Measured]:
    """From a solution on the `split`'s stand-ins."""
    passes, stream = Passes.current(), rule.stream
    sample, totals = problem.with_buffers(Sample.from_table(split.evaluation)), start.totals
    assert totals is not None
    cut = passes.leaders(lambda: cut_for(rule.severity(sample, totals), sample.weights, WORST_ROWS / stream.rows))
    answer = _by_needs(rule, cut) if isinstance(rule.solver, FundSolver) else _by_newton(rule, totals, cut, tolerance)
    parts: list[tuple[Sums, float, float]] = []

    def visit(rows: StreamRows, plain: Sample, sample: Sample) -> None:
        solution = answer.on(sample).cpu()
        moves = rows.values[:, : 0 if stream.positions is None else None]
        mass = float(plain.weights.sum())
        sums = sums_of(problem, sample.to("cpu"), solution, stream.counts(rows), moves)
        parts.append(
            (
                sums,
                mass * (np.nan if solution.dual_value is None else solution.dual_value),
                mass * (solution.stationarity or 0),
            )
        )

    rule.over("proving", visit)
    sums, bounds, residuals = zip(*(part for each in passes.everyones(lambda: parts) for part in each), strict=True)
    split = reduced_to(concatenate_rows([stream.worst, answer.scan.worst]), stream, split.settings)
    solution = answer.on(problem.with_buffers(Sample.from_table(split.evaluation)).to(rule.device)).cpu()
    if not isinstance(rule.solver, FundSolver):
        lower = solution.lower if solution.kappa is None else None if np.isnan(sum(bounds)) else float(sum(bounds))
        solution = replace(solution, lower=lower, dual_value=None, stationarity=float(sum(residuals)))
    whole = Sums(*(np.sum(each, axis=0) for each in zip(*sums, strict=True)))
    found = answer.scan
    return (
        split,
        solution,
        Measured(whole, found.expected_deficit, found.covariances, found.yardsticks(problem, solution.rho)),
    )


def _by_needs(rule: Rule, cut: float) -> _Answer:
    problem, solver, passes = rule.problem, rule.solver, Passes.current()
    assert isinstance(solver, FundSolver)
    check_size(rule.stream.rows, problem.sharing.count, what="With no level, the table of the pots' needs")
    columns = []
    rule.over("reducing", lambda rows, plain, sample: columns.append(columns_of(problem, sample).cpu().numpy()))
    table = np.concatenate([part for each in passes.everyones(lambda: columns) for part in each])
    columns.clear()
    pots = passes.leaders(lambda: solve_pots(Needs.from_columns(problem, table)))

    def on(sample: Sample) -> Solution:
        return solver.solution_of(pots, sample, Needs.of(problem, sample))

    totals = on(problem.sketch.to(rule.device)).totals
    assert totals is not None
    return _Answer(scan(rule, totals, cut, np.sort(rule.stream.worst.numbers)), on)


def _by_newton(rule: Rule, totals: Tensor, cut: float, tolerance: float) -> _Answer:
    problem, solver, response = rule.problem, rule.solver, _OverAllRows(rule)
    assert isinstance(solver, SmoothSolver)
    if solver.has_unsmoothed_kinks:
        raise InputError("A utility of your own with kinks can be streamed only with a level.")
    totals, lowest = totals.to(rule.device), problem.sharing.lowest_totals
    precision, smooth = min(PRECISION, tolerance / 100), problem
    if isinstance(
        solver, SmoothingSolver
    ):  # the smoothed utility lies under the true one, so its totals are acceptable
        for width in WIDTHS:
            smooth = problem.smoothed(width)
            point = solve_totals(smooth, response, totals, FINEST if width == WIDTHS[-1] else width)
            totals = point.totals
    elif problem.sharing.count == 1:
        point = find_root(problem, response, response.at(problem, totals), precision * problem.scale)
    else:
        point = solve_totals(problem, response, totals, precision)
    totals, excess = point.totals, point.deficit - problem.max_deficit
    for attempt in range(MOST_SCANS):
        if excess > 0:
            direction = problem.group_risk_tolerance * ((totals > lowest) | ~(totals > lowest).any())
            needed = excess / float(point.gradient @ direction) + precision * problem.scale / float(direction.sum())
            totals = totals + 2**attempt * needed * direction
        found = scan(rule, totals, cut, np.sort(rule.stream.worst.numbers), (solver.pricing, smooth))
        if (excess := found.expected_deficit - problem.max_deficit) <= 0:
            return _Answer(found, _priced(rule, smooth, totals, totals.new_tensor(found.mean_prices)))
    raise NumericalError("Found no acceptable totals on all the rows. The utility may be too steep: lower its alpha.")


def _priced(rule: Rule, smooth: Problem, totals: Tensor, mean_prices: Tensor) -> Callable[[Sample], Solution]:
    """A block's solution has as its `dual_value` the certificate's mean over that block. The stream's lower bound is
    the mean of those, since the cash sums to the same totals in every row.
    """
    solver, rho = rule.solver, float(totals.sum())
    assert isinstance(solver, SmoothSolver)
    is_binding = bool((totals > smooth.sharing.lowest_totals).any())
    one_row = Sample(mean_prices[None], mean_prices.new_ones(1))
    kappa = implied_density(smooth, one_row, mean_prices[None], totals)[1] if is_binding else None

    def on(sample: Sample) -> Solution:
        cash = sample.map(lambda _, block: rule.cash(block.pnl, totals))
        if kappa is None:  # nothing is cheaper than the floor, and no scenario is stressed
            return Solution(rho, cash, cash.new_ones(len(cash), len(totals)), rho, rho, totals=totals)
        density = torch.where(mean_prices > 0, prices_at(solver.pricing, smooth, sample, cash) / mean_prices, 1)
        alone = Sample(sample.pnl, sample.weights / sample.weights.sum())
        bound, stationarity = certify(smooth, alone, density, kappa, cash, solver.certificate_steps)
        return Solution(
            rho, cash, density, None, rho, bound, stationarity, kappa, totals, error_power=solver.error_power
        )

    return on
