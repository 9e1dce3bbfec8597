"""The one path from a problem to its record."""

import math
import time

import numpy as np
import torch

from srm_lightning.api.backends import Backend
from srm_lightning.api.context import limit_threads
from srm_lightning.api.spec import ProblemSpec
from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.ranks import Ranks
from srm_lightning.results.build import build_record
from srm_lightning.results.record import RunRecord
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.finalise import FinalSolution, finalise
from srm_lightning.solvers.solution import Solution

# After solving, a user's utility is probed at the positions in about this many scenarios.
PROBED_ROWS = 512


def run_pipeline(spec: ProblemSpec, backend: Backend, ranks: Ranks, setup_seconds: float = 0.0) -> RunRecord:
    """Solve a problem and build its record. Every rank must call this function, or else `assist_pipeline`.

    Args:
        spec: The problem.
        backend: The way to solve the rows that are in memory.
        ranks: The processes that share the work.
        setup_seconds: The time already spent on building the problem, which counts towards the record's time.

    Raises:
        InputError: If the problem has no solution, or a user's utility is not increasing and concave.
        NumericalError: If the computation overflows or diverges.
    """
    started = time.perf_counter()
    problem = spec.problem
    with limit_threads(spec.work_size):
        # Solve the rows in memory, by training or with the reference solver.
        solution = backend.solve(spec, ranks)
        backend.report.notes.extend(ranks.notes)
        # A resumed run, or modules that a user has fitted, spent time on training before this call.
        earlier_seconds = max(sum(backend.report.stage_seconds.values()) - (time.perf_counter() - started), 0.0)

        with torch.no_grad():
            # Extend the solution to every row of a stream, and compute its statistics.
            final = finalise(problem, spec.source, solution, spec.config.tolerance, ranks)
            sample = spec.build_sample(final.source.evaluation)
            _check_finite(final)
            probe_utility(problem, sample, final.solution)

            draws = spec.describe_draws(final.source.evaluation)
            allocations = torch.from_numpy(final.statistics.allocations)
            errors = solver_for(problem).standard_errors(sample, final.solution, allocations, draws)
            record = build_record(spec.saved_config, problem, sample, final, errors, draws, backend.report)
    record.seconds["solve"] = setup_seconds + earlier_seconds + time.perf_counter() - started
    return record


def assist_pipeline(spec: ProblemSpec, backend: Backend, ranks: Ranks) -> None:
    """Take part in the steps of `run_pipeline` that the ranks share, and leave the record to rank zero."""
    with limit_threads(spec.work_size):
        solution = backend.solve(spec, ranks)
        if spec.source.is_streamed:
            finalise(spec.problem, spec.source, solution, spec.config.tolerance, ranks)


def probe_utility(problem: Problem, sample: Sample, solution: Solution) -> None:
    """Check that a user's utility is increasing and concave around the solution, since the bounds depend on that."""
    assert solution.cash is not None
    if not problem.utility.is_built_in:
        step = max(len(sample) // PROBED_ROWS, 1)
        problem.check_utility(sample.pnl[::step] + solution.cash[::step])


def _check_finite(final: FinalSolution) -> None:
    statistics = final.statistics
    is_finite = math.isfinite(final.solution.rho - statistics.expected_deficit)
    if not (is_finite and np.isfinite(statistics.allocations).all()):
        raise NumericalError(
            "The utility overflows at the cash that was found, on scenarios that training didn't see. "
            "Lower utility.alpha, or use more training scenarios."
        )
