"""From a solver's `Solution` to the `Result` that a user gets."""

import math
import time
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from srm_lightning.config.settings import Config
from srm_lightning.config.validation import plain
from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.results.record import LiveObjects, RunRecord
from srm_lightning.results.sensitivities import sensitivities
from srm_lightning.results.warnings import collect_warnings
from srm_lightning.scenarios.sources import ScenarioSource
from srm_lightning.solvers.benchmark import Benchmark
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.draws import Dependence, Draws
from srm_lightning.solvers.ord import ord_norms, ord_ratio
from srm_lightning.solvers.policy import CashPolicy
from srm_lightning.solvers.sensitivity import kappa_of
from srm_lightning.solvers.solution import Solution, expected_deficit
from srm_lightning.solvers.statistics import Measured, covariances_of, sums_of
from srm_lightning.solvers.yardsticks import compute_yardsticks
from srm_lightning.version import versions


@torch.no_grad()
def build_record(
    config: Config,
    problem: Problem,
    split: ScenarioSource,
    solution: Solution,
    benchmark: Benchmark | None,
    history: list[dict[str, Any]],
    seconds: dict[str, float],
    found: Measured | None = None,
) -> RunRecord:
    """`solution` and `benchmark` cover the whole evaluation sample, on the CPU.

    `seconds` has each stage's time, and under `solve` all the numerical work so far. For a stream, `found` is what its
    passes measured.
    """
    started, scenarios = time.perf_counter(), split.evaluation
    sample, counts = problem.with_buffers(Sample.from_table(scenarios)), torch.from_numpy(scenarios.counts)
    cash, density = solution.cash, solution.density
    assert cash is not None and density is not None
    found = found or measured(problem, split, sample, solution)
    allocations = torch.from_numpy(found.sums.allocations)
    utility = problem.utility.deficit_origin - found.expected_deficit
    if not (math.isfinite(solution.rho + utility) and allocations.isfinite().all()):
        raise NumericalError(
            "The utility overflows at the cash that was found, on scenarios that training didn't see. "
            "Lower utility.alpha, or use more training scenarios."
        )
    every = max(len(sample) // 512, 1)
    problem.check_utility(sample.pnl[::every] + cash[::every])
    dependence = Dependence.of(scenarios, config.error_lag)
    errors = solver_for(problem).errors(sample, solution, allocations, Draws(counts, dependence))
    policy = CashPolicy.of(problem, solution, split.training.pnl, config.utility.model_dump())
    error, exact = solution.error(problem), solution.upper is not None
    diagnostics = {
        "stationarity": solution.stationarity,
        "dual_value": solution.dual_value,
        "cash_total_std": None if exact else float(sample.variance(cash.sum(1)).sqrt()),
        "density_explained_by_sum": None if exact else _explained(problem, sample, density[:, 0]),
        "holdout_expected_utility": _held_out(problem, split, policy),
    }
    stream = split.stream
    names = pd.Index(problem.names, name="institution")
    buffers = (
        None
        if problem.capital_buffers is None
        else dict(zip(problem.names, problem.capital_buffers.tolist(), strict=True))
    )
    slopes = sensitivities(problem, split, sample, solution, found)
    if exact and error > config.tolerance and slopes.table is not None:
        slopes.notes.insert(0, "The run didn't converge, so its sensitivities are rough.")
    # An instrument that no one holds leaves no trace in the P&L, so only a digest can show that its scenarios changed.
    has_digest = split.positions is not None and split.table is None and split.settings.kind == "file" and not stream
    result = RunRecord(
        method=config.method_name,
        converged=error <= config.tolerance if exact else None,
        rho=solution.rho,
        lower=solution.lower,
        upper=solution.upper,
        rho_stderr=_finite(errors.rho),
        kappa=kappa_of(problem, solution),
        penalty=_finite(float(found.sums.stressed_loss) - solution.dual),
        expected_utility=utility,
        threshold=problem.threshold,
        level=problem.level,
        buffers=buffers,
        error_lag=dependence.lag,
        yardsticks=found.yardsticks,
        scale=problem.scale,
        effective_scenarios=float(1 / found.sums.squared_stress.max()),
        allocations=pd.Series(allocations.numpy(), names, name="allocation"),
        allocation_stderr=pd.Series(errors.allocations.numpy(), names, name="stderr").replace(np.inf, np.nan),
        benchmark=None if benchmark is None else _comparison(problem, sample, solution, benchmark, allocations),
        diagnostics={name: _finite(value) for name, value in diagnostics.items()},
        groups=problem.sharing.members,
        read_as=_read_as(split),
        notes=list(scenarios.notes),
        warnings=list(scenarios.warnings),
        seconds={"primal": None, "dual": None, **seconds},
        versions=dict(versions()),
        sensitivity_notes=slopes.notes,
        table_values=_table_values(config, problem, split),
        source_digest=split.source.fingerprint() if has_digest and split.source is not None else None,
        streamed=None if stream is None else {"rows": stream.rows, "checksums": stream.checksums},
        config=config.model_dump(),
        history=history,
        _scenarios=scenarios,
        _cash=cash.numpy(),
        _density=density.numpy(),
        _benchmark_density=None if benchmark is None else np.asarray(benchmark.solution.density),
        _policy=policy,
        _table=split.table,
        _positions=positions_to_store(split),
        _sensitivities=slopes.table,
        _live_objects=LiveObjects(
            split.source if stream is None else getattr(stream.blocks, "law", None), problem.own_utility()
        ),
    )
    result.warnings.extend(collect_warnings(result, problem, split, solution, errors))
    result.seconds["solve"] = seconds["solve"] + time.perf_counter() - started
    return result


def measured(problem: Problem, split: ScenarioSource, sample: Sample, solution: Solution) -> Measured:
    """On a `sample` in memory."""
    assert solution.cash is not None
    scenarios, moves = split.evaluation, split.moves
    buffers = (
        None
        if problem.capital_buffers is None
        else dict(zip(problem.names, problem.capital_buffers.tolist(), strict=True))
    )
    return Measured(
        sums_of(problem, sample, solution, scenarios.counts, moves),
        expected_deficit(problem, sample, solution.cash),
        covariances_of(problem, sample, moves),
        compute_yardsticks(scenarios, solution.cash.numpy(), buffers, solution.rho, problem.level, problem.scale),
    )


def positions_to_store(split: ScenarioSource) -> pd.DataFrame | None:
    """In the order of the scenarios' columns, and without any empty column that those lack."""
    if split.positions is None or split.source is None:
        return None
    return split.positions[[name for name in split.source.names if name in split.positions]]


def _table_values(config: Config, problem: Problem, split: ScenarioSource) -> dict[str, Any]:
    """The values of the settings that name a column of the institution table."""
    if not config.columns:
        return {}
    sections = problem.describe() | {"scenarios": dict(split.settings), "utility": problem.utility.describe()}
    return {key: plain(reduce(getitem, key.split("."), sections)) for key in config.columns}


def _read_as(split: ScenarioSource) -> dict[str, Any]:
    """What the table's numbers meant, which holds for new scenarios too."""
    settings = split.settings.model_copy(update=split.plan)
    unusual = settings.model_dump(include={"gap_codes", "check_values"}, exclude_defaults=True)
    return settings.model_dump(include={"values", "exposures", "missing"}) | unusual


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _held_out(problem: Problem, split: ScenarioSource, policy: CashPolicy) -> float | None:
    """E[U] under the policy on the rows set aside."""
    if split.holdout is None:
        return None
    sample, cash = (
        problem.with_buffers(Sample.from_table(split.holdout)),
        torch.from_numpy(policy.cash(split.holdout.pnl)),
    )
    return problem.utility.deficit_origin - expected_deficit(problem, sample, cash)


def _explained(problem: Problem, sample: Sample, density: Tensor) -> float | None:
    """The share of the density's variance that S explains, from the steps between neighbours in S."""
    total, variance = sample.pnl.sum(1), float(sample.variance(density))
    if not variance or float(sample.variance(total).sqrt()) < 1e-9 * problem.scale:
        return None
    order = total.argsort()
    steps = density[order].diff(prepend=density[order[:1]]).square() / 2
    return max(1 - float(Sample(sample.pnl, sample.weights[order]).expect(steps)) / variance, 0.0)


def _comparison(
    problem: Problem, sample: Sample, found: Solution, benchmark: Benchmark, allocations: Tensor
) -> dict[str, Any]:
    truth = benchmark.solution
    assert found.cash is not None

    def ord_(estimate: Any, exact: Any, weights: Tensor | None = None) -> float:
        return float(ord_ratio(ord_norms(estimate, exact.cpu(), weights)))

    return {
        "source": benchmark.source,
        "rho": truth.rho,
        "penalty": benchmark.penalty,
        "allocations": dict(zip(problem.names, benchmark.allocations.tolist(), strict=True)),
        "rho_error": abs(found.rho - truth.rho),
        "density_ord": ord_(found.density, truth.density, sample.weights),
        "cash_ord": benchmark.cash_ord(found.cash, sample),
        "allocation_ord": ord_(allocations, benchmark.allocations),
    }
