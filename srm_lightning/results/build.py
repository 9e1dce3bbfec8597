"""Building the record of a run, with names, from a solution in tensors."""

import math
from dataclasses import dataclass, field
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from srm_lightning.config.settings import Config
from srm_lightning.config.validation import to_plain_data
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.results.importance import estimate_sampling_gain, include_alpha_error
from srm_lightning.results.record import LiveObjects, RunRecord
from srm_lightning.results.sensitivities import compute_sensitivities
from srm_lightning.results.warnings import collect_warnings, note_fixed_rows
from srm_lightning.scenarios.blocks import LawBlockReader
from srm_lightning.scenarios.laws import unwrap_law
from srm_lightning.scenarios.source import ScenarioSource
from srm_lightning.scenarios.stream import StreamSource
from srm_lightning.solvers.benchmark import Benchmark
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.finalise import FinalSolution
from srm_lightning.solvers.ord import compute_ord_norms, divide_ord_norms
from srm_lightning.solvers.policy import CashPolicy
from srm_lightning.solvers.sensitivity import threshold_sensitivity
from srm_lightning.solvers.solution import Solution, StandardErrors, expected_deficit
from srm_lightning.version import get_versions


@dataclass
class SolveReport:
    """What is known about the way in which a solution was found.

    Attributes:
        benchmark: The exact answer to compare it with, on the CPU, if one was computed.
        history: One row for each evaluation during training.
        stage_seconds: The time that each training stage took.
        notes: Remarks for the user.
    """

    benchmark: Benchmark | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    stage_seconds: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def build_record(
    config: Config,
    problem: Problem,
    sample: Sample,
    final: FinalSolution,
    errors: StandardErrors,
    draws: Draws,
    report: SolveReport,
) -> RunRecord:
    """Build the record of a run, with its policy, its sensitivities and its warnings.

    Args:
        config: The settings that repeat the run.
        problem: The problem that was solved.
        sample: The evaluation rows of `final.source`, with the buffers added.
        final: The solution with its statistics.
        errors: Its standard errors.
        draws: How the rows of the sample were drawn.
        report: The benchmark, the history and the times of the stages.
    """
    source, solution, statistics = final
    sampling_gain = estimate_sampling_gain(sample, errors, draws)
    errors, alpha_notes = include_alpha_error(problem, sample, statistics, errors, draws)
    notes = [*source.evaluation.notes, *report.notes, *alpha_notes, *note_fixed_rows(problem, sample, errors, draws)]
    assert solution.cash is not None and solution.density is not None
    converged = None if solution.upper is None else solution.error(problem) <= config.tolerance
    policy = CashPolicy.from_solution(problem, solution, source.training.pnl, config.utility.model_dump())
    sensitivities = compute_sensitivities(problem, sample, final)
    if converged is False and sensitivities.table is not None:
        sensitivities.notes.insert(0, "The run didn't converge, so its sensitivities are rough.")
    names = pd.Index(problem.names, name="institution")
    buffers = problem.capital_buffers
    benchmark = report.benchmark

    record = RunRecord(
        method=config.method_name,
        converged=converged,
        rho=solution.rho,
        lower=solution.lower,
        upper=solution.upper,
        rho_stderr=_finite_or_none(errors.rho),
        kappa=threshold_sensitivity(problem, solution),
        penalty=_finite_or_none(statistics.stressed_loss - solution.dual_objective),
        expected_utility=problem.utility.deficit_origin - statistics.expected_deficit,
        threshold=problem.threshold,
        level=problem.level,
        buffers=None if buffers is None else dict(zip(problem.names, buffers.tolist(), strict=True)),
        error_lag=draws.dependence.lag,
        yardsticks=statistics.coverage.yardsticks(solution.rho, problem.level, problem.scale),
        scale=problem.scale,
        effective_scenarios=float(1 / statistics.squared_stress.max()),
        sampling_gain=sampling_gain,
        allocations=pd.Series(statistics.allocations, names, name="allocation"),
        allocation_stderr=pd.Series(errors.allocations.numpy(), names, name="stderr").replace(np.inf, np.nan),
        benchmark=None if benchmark is None else _compare_with_benchmark(problem, sample, final, benchmark),
        diagnostics=_compute_diagnostics(problem, source, sample, solution, policy),
        groups=problem.sharing.members,
        read_as=_describe_values(source),
        notes=list(dict.fromkeys(notes)),  # Training and a stream's passes may make the same remark about the device.
        warnings=list(source.evaluation.warnings),
        seconds={"primal": None, "dual": None, **report.stage_seconds},
        versions=dict(get_versions()),
        sensitivity_notes=sensitivities.notes,
        table_values=_collect_table_values(config, problem, source),
        source_digest=_compute_source_digest(source),
        streamed=_describe_stream(source),
        config=config.model_dump(),
        history=report.history,
        _scenarios=source.evaluation,
        _cash=solution.cash.numpy(),
        _density=solution.density.numpy(),
        _benchmark_density=None if benchmark is None else np.asarray(benchmark.solution.density),
        _policy=policy,
        _table=source.memory_table,
        _positions=positions_to_store(source),
        _sensitivities=sensitivities.table,
        _live_objects=_collect_live_objects(problem, source),
    )
    record.warnings.extend(collect_warnings(record, problem, source, sample, solution, errors))
    return record


def positions_to_store(source: ScenarioSource) -> pd.DataFrame | None:
    """Return the positions in the order of the scenarios' columns, without the empty columns that those lack."""
    if source.positions is None or source.raw is None:
        return None
    return source.positions[[name for name in source.raw.names if name in source.positions]]


def _finite_or_none(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _compute_diagnostics(
    problem: Problem, source: ScenarioSource, sample: Sample, solution: Solution, policy: CashPolicy
) -> dict[str, float | None]:
    """Compute the figures by which to judge a solution that has no bounds, and the utility on the held-out rows."""
    assert solution.cash is not None and solution.density is not None
    diagnostics = {
        "stationarity": solution.stationarity,
        "dual_value": solution.dual_value,
        "cash_total_std": None,
        "density_explained_by_sum": None,
        "holdout_expected_utility": None,
    }
    if solution.upper is None:
        diagnostics["cash_total_std"] = float(sample.variance(solution.cash.sum(1)).sqrt())
        diagnostics["density_explained_by_sum"] = _fraction_explained_by_sum(problem, sample, solution.density[:, 0])
    if source.holdout is not None:
        holdout = problem.with_buffers(Sample.from_table(source.holdout))
        deficit = expected_deficit(problem, holdout, torch.from_numpy(policy.cash(source.holdout.pnl)))
        diagnostics["holdout_expected_utility"] = problem.utility.deficit_origin - deficit
    return {name: _finite_or_none(value) for name, value in diagnostics.items()}


def _fraction_explained_by_sum(problem: Problem, sample: Sample, density: Tensor) -> float | None:
    """Estimate the fraction of the density's variance that the system's P&L S explains.

    The rest of the variance is estimated from the differences between rows that are neighbours in S.
    """
    system_pnl = sample.pnl.sum(1)
    variance = float(sample.variance(density))
    if not variance or float(sample.variance(system_pnl).sqrt()) < 1e-9 * problem.scale:
        return None
    order = system_pnl.argsort()
    half_squares = density[order].diff(prepend=density[order[:1]]).square() / 2
    residual_variance = float(Sample(sample.pnl, sample.weights[order]).expect(half_squares))
    return max(1 - residual_variance / variance, 0.0)


def _compare_with_benchmark(
    problem: Problem, sample: Sample, final: FinalSolution, benchmark: Benchmark
) -> dict[str, Any]:
    """Return the field `benchmark` of the result: the exact answer, and the solution's errors against it."""
    solution = final.solution
    truth = benchmark.solution
    assert solution.cash is not None and solution.density is not None and truth.density is not None
    allocations = torch.from_numpy(final.statistics.allocations)
    return {
        "source": benchmark.source,
        "rho": truth.rho,
        "penalty": benchmark.penalty,
        "allocations": dict(zip(problem.names, benchmark.allocations.tolist(), strict=True)),
        "rho_error": abs(solution.rho - truth.rho),
        "density_ord": float(
            divide_ord_norms(compute_ord_norms(solution.density, truth.density.cpu(), sample.weights))
        ),
        "cash_ord": benchmark.cash_ord(solution.cash, sample),
        "allocation_ord": float(divide_ord_norms(compute_ord_norms(allocations, benchmark.allocations.cpu()))),
    }


def _describe_values(source: ScenarioSource) -> dict[str, Any]:
    """Return the settings that say what the table's numbers mean. They apply to new scenarios too."""
    settings = source.settings.model_copy(update=source.plan)
    unusual = settings.model_dump(include={"gap_codes", "check_values"}, exclude_defaults=True)
    return settings.model_dump(include={"values", "exposures", "missing"}) | unusual


def _collect_table_values(config: Config, problem: Problem, source: ScenarioSource) -> dict[str, Any]:
    """Return the values of the settings that name a column of the institution table."""
    if not config.institution_columns:
        return {}
    sections = problem.describe() | {"scenarios": dict(source.settings), "utility": problem.utility.describe()}
    return {key: to_plain_data(reduce(getitem, key.split("."), sections)) for key in config.institution_columns}


def _compute_source_digest(source: ScenarioSource) -> str | None:
    """Return a digest of a file of instruments' scenarios, or None for any other source.

    An instrument that no one holds leaves no trace in the P&L, so only a digest can show that its scenarios changed.
    """
    is_whole_file = source.settings.kind == "file" and source.memory_table is None and not source.is_streamed
    if not is_whole_file or source.positions is None or source.raw is None:
        return None
    return source.raw.fingerprint()


def _describe_stream(source: ScenarioSource) -> dict[str, Any] | None:
    if not isinstance(source, StreamSource):
        return None
    return {"rows": source.summary.row_count, "checksums": source.summary.checksums}


def _collect_live_objects(problem: Problem, source: ScenarioSource) -> LiveObjects:
    if not isinstance(source, StreamSource):
        is_importance = getattr(source.settings, "sampling", None) == "importance"
        law = unwrap_law(source.law) if is_importance and source.law is not None else None
        return LiveObjects(source.raw, problem.own_utility(), law=law)
    law = source.reader.law if isinstance(source.reader, LawBlockReader) else None
    return LiveObjects(law, problem.own_utility())
