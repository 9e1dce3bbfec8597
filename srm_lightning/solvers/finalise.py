"""Extending a solution from the rows in memory to every scenario, and computing its statistics.

A table in memory is already solved, so only its statistics remain. For a stream, the solution is that of the working
set, and further passes make it that of the whole stream in one of two ways:

- If only the worst rows matter, as under a level, row generation adds them to the working set. In the end no other
  row is in the tail or has any density, so the bounds that were proven on the working set hold for the whole stream.
- If every row matters, the solver finds the totals by passes over the stream. A last pass then sums the certificate
  and the statistics over the blocks.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.networks.cash import CashNetwork
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.ranks import Ranks
from srm_lightning.scenarios.blocks import StreamRows, concatenate_rows
from srm_lightning.scenarios.source import Block, ScenarioSource
from srm_lightning.scenarios.stream import StreamSource
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.choice import solve_with_warm_start, solver_for
from srm_lightning.solvers.decomposition.continuation import CANDIDATE_MASS_FACTOR
from srm_lightning.solvers.passes import Scan, StreamPasses, block_sample
from srm_lightning.solvers.solution import AcceptableTotals, Solution
from srm_lightning.solvers.statistics import Statistics, buffers_as_array, compute_covariances, compute_statistics
from srm_lightning.solvers.yardsticks import Coverage, measure_coverage


class FinalSolution(NamedTuple):
    """A solution that holds for every scenario.

    Attributes:
        source: The scenarios. For a stream, its working set now has the rows that the result keeps.
        solution: The bounds for all the scenarios, with the cash and the density for the rows of `source.evaluation`.
        statistics: The statistics over all the scenarios.
    """

    source: ScenarioSource
    solution: Solution
    statistics: Statistics


@torch.no_grad()
def finalise(
    problem: Problem, source: ScenarioSource, solution: Solution, tolerance: float, ranks: Ranks
) -> FinalSolution:
    """Extend a solution to every scenario, and compute its statistics. For a stream, every rank must call this.

    Args:
        problem: The problem, on the CPU.
        source: The scenarios.
        solution: The solution for the rows of `source.evaluation`, on the CPU.
        tolerance: The largest gap between the bounds that counts as converged, as a fraction of the scale.
        ranks: The processes that share the passes over a stream.

    Raises:
        InputError: If the scenarios are a stream, and the method or the problem can't be streamed.
    """
    if not isinstance(source, StreamSource):
        return FinalSolution(source, solution, _collect_statistics(problem, source, lambda _: solution, ranks))
    if solution.upper is None:
        raise InputError("A method that proves no bounds can't be streamed. Use certified or reference.")

    network = solution.network
    start = ranks.run_on_rank_zero(lambda: replace(solution, network=None))
    with ranks.propagate_errors():
        finaliser = _StreamFinaliser(problem, source, network, tolerance, ranks)
        final = finaliser.run(start)
    source = _add_stream_notes(final.source, network, finaliser.passes.notes)
    return FinalSolution(source, replace(final.solution, network=network), final.statistics)


def _collect_statistics(
    problem: Problem, source: ScenarioSource, solve_rows: Callable[[Sample], Solution], ranks: Ranks
) -> Statistics:
    """Compute the statistics over all the blocks of a source, where `solve_rows` gives the solution for a block."""

    def measure(block: Block) -> Statistics:
        sample = block_sample(problem, block)
        return compute_statistics(problem, block, sample, solve_rows(sample))

    return source.reduce_blocks(measure, Statistics.merge, ranks)


def _add_stream_notes(source: ScenarioSource, network: CashNetwork | None, notes: list[str]) -> ScenarioSource:
    """Add the passes' notes, and one that says which figures come from every row and which from the kept rows."""
    note = (
        f"The bounds, shares and sensitivities are those of every row. The run keeps {len(source.evaluation):,} rows: "
        "the most stressed, and a weighted sample of the rest. The standard errors and the report's other figures "
        "come from the kept rows."
    )
    if network is not None:
        note += " The density is that of the primal's marginal utilities."
    return replace(source, evaluation=replace(source.evaluation, notes=(*source.evaluation.notes, note, *notes)))


class _Losses(NamedTuple):
    """The statistics that row generation must take from every row, because they are not limited to the tail."""

    coverage: Coverage
    covariances: Array

    @staticmethod
    def merge(parts: list["_Losses"]) -> "_Losses":
        return _Losses(
            Coverage.merge([part.coverage for part in parts]), np.sum([part.covariances for part in parts], axis=0)
        )


class _StreamFinaliser:
    """The passes that extend the solution for a stream's working set to the whole stream.

    Decisions are taken on rank zero and broadcast, since rounding could make them differ between the ranks.
    """

    def __init__(
        self, problem: Problem, source: StreamSource, network: CashNetwork | None, tolerance: float, ranks: Ranks
    ) -> None:
        self.problem = problem
        self.source = source
        self.network = network
        self.tolerance = tolerance
        self.ranks = ranks
        self.passes = StreamPasses(problem, source, ranks, network)
        # The working set is solved on the CPU, and the passes are made on the rank's device.
        self.solver = solver_for(problem)
        self.device_solver = solver_for(self.passes.problem)

    def run(self, start: Solution) -> FinalSolution:
        """Solve the stream by row generation or on every row, from the solution for the working set."""
        assert start.totals is not None
        sample = self._working_sample(self.source)
        severity = self._compute_severity(sample, start.totals)
        if self.ranks.run_on_rank_zero(lambda: self.solver.prefers_row_generation(sample, severity)):
            return self._generate_rows(start)
        cutoff = self.ranks.run_on_rank_zero(lambda: _find_cutoff(sample, severity, self.source.min_kept_fraction))
        return self._solve_every_row(start.totals, cutoff)

    def _solve_every_row(self, totals: Tensor, cutoff: float) -> FinalSolution:
        """Solve a stream in which every row matters, and keep the rows whose severity is above the cutoff."""
        optimum = self.device_solver.solve_every_row(self.passes, totals, cutoff, self.tolerance)

        def solve_rows(sample: Sample) -> Solution:
            return optimum.solve_rows(sample.to(self.passes.device)).cpu()

        statistics = _collect_statistics(self.problem, self.source, solve_rows, self.ranks)
        source = self.source.with_working_set(concatenate_rows([self.source.summary.worst_rows, optimum.severe_rows]))
        solution = solve_rows(self._working_sample(source))
        if not self.solver.is_exact:  # The lower bound is the mean of the blocks' certificates.
            lower = solution.lower
            if solution.kappa is not None:
                lower = None if math.isnan(statistics.dual_value) else statistics.dual_value
            solution = replace(solution, lower=lower, dual_value=None, stationarity=statistics.stationarity)
        return FinalSolution(source, solution, statistics)

    def _generate_rows(self, solution: Solution) -> FinalSolution:
        """Add the rows that matter to the working set and solve it again, until a pass finds no other such row."""
        source = self.source
        kept = source.summary.worst_rows
        sample = self._working_sample(source)
        losses = None
        are_others_covered = False
        while not are_others_covered:
            scanned_totals = solution.totals
            assert scanned_totals is not None
            edge, cutoff = self.ranks.run_on_rank_zero(partial(self._find_edge_and_cutoff, sample, solution))
            is_first_pass = losses is None
            new_rows, severity, losses = self._scan(scanned_totals, cutoff, kept)
            if not is_first_pass and not (severity > edge).any():
                break

            kept = concatenate_rows([kept, new_rows])
            del new_rows, sample  # These may be large, and the new working set takes their place.
            source = source.with_working_set(kept)
            sample = self._working_sample(source)
            solution = self.ranks.run_on_rank_zero(partial(self._solve_working_set, sample, scanned_totals))
            assert solution.totals is not None
            are_others_covered = self.solver.stay_covered(cutoff, scanned_totals, solution.totals)

        assert losses is not None and solution.density is not None
        statistics = compute_statistics(self.problem, source.evaluation_block(), sample, solution)
        coverage = losses.coverage
        if are_others_covered:  # The last pass used earlier totals, but the working set has every uncovered row.
            coverage = replace(coverage, covered_weight=statistics.coverage.fully_covered * coverage.weights.sum())
        statistics = replace(statistics, coverage=coverage, covariances=losses.covariances)

        is_subsample = ~np.isin(np.asarray(source.evaluation.labels), kept.numbers)
        if solution.density.numpy()[is_subsample].any():
            # A group that has no use for cash has an arbitrary density, which reaches rows that were not kept.
            statistics = replace(statistics, stressed_loss=math.nan)
        return FinalSolution(source, solution, statistics)

    def _find_edge_and_cutoff(self, sample: Sample, solution: Solution) -> tuple[float, float]:
        """Return the severity below which no row matters, and the lower one above which a row is kept.

        More rows are kept than matter now, because the totals will move, and the standard errors need the rows just
        beyond the edge.
        """
        assert solution.totals is not None
        severity = self._compute_severity(sample, solution.totals)
        edge = self.solver.find_relevant_severity(sample, solution, severity)
        relevant_probability = float(sample.weights[severity > edge].sum())
        fraction = max(CANDIDATE_MASS_FACTOR * relevant_probability, self.source.min_kept_fraction)
        return edge, min(_find_cutoff(sample, severity, fraction), edge)

    def _scan(self, totals: Tensor, cutoff: float, known_rows: StreamRows) -> Scan[_Losses]:
        """Make a pass that finds the new rows whose severity is above the cutoff, and measures every row's loss."""
        passes = self.passes
        totals = totals.to(passes.device)
        buffers = buffers_as_array(self.problem)

        def measure(block: Block, sample: Sample) -> tuple[Array, _Losses]:
            outcomes = [self.device_solver.compute_outcome(passes, part.pnl, totals) for _, part in sample.blocks()]
            severity = torch.cat([outcome.severity for outcome in outcomes]).cpu().numpy()
            is_covered = torch.cat([outcome.is_covered for outcome in outcomes]).cpu().numpy()
            coverage = measure_coverage(block.pnl, block.weights, buffers, is_covered)
            return severity, _Losses(coverage, compute_covariances(passes.problem, block, sample))

        return passes.scan(measure, _Losses.merge, cutoff, known_rows)

    def _solve_working_set(self, sample: Sample, initial_totals: Tensor) -> Solution:
        """Solve a new working set. If a network was trained, it still decides how the totals are shared."""
        network = self.network
        if network is None:
            return solve_with_warm_start(self.problem, sample, self.tolerance, initial_totals)
        proposals = sample.map(lambda _, block: network(block.pnl))
        previous = AcceptableTotals(initial_totals, initial_totals)
        _, solution = self.solver.evaluate(sample, proposals, previous, self.tolerance)
        return solution

    def _compute_severity(self, sample: Sample, totals: Tensor) -> Tensor:
        """Return the severity of each row of a sample on the CPU, computed just as a pass computes it."""
        device = self.passes.device
        totals = totals.to(device)

        def block_severity(_: slice, block: Sample) -> Tensor:
            return self.device_solver.compute_outcome(self.passes, block.pnl, totals).severity

        return sample.to(device).map(block_severity).cpu()

    def _working_sample(self, source: StreamSource) -> Sample:
        return self.problem.with_buffers(Sample.from_table(source.evaluation))


def _find_cutoff(sample: Sample, severity: Tensor, fraction: float) -> float:
    """Return the severity that is exceeded with the probability `fraction`, or minus infinity if none is."""
    ordered, order = severity.sort(descending=True)
    index = int(torch.searchsorted(sample.weights[order].cumsum(0), fraction))
    return float(ordered[index]) if index < len(ordered) else -math.inf
