"""The record of a run, from its outcome."""

import math
import platform
import time
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from srm_lightning.assembly.cautions import cautions
from srm_lightning.assembly.outcome import Outcome
from srm_lightning.errors import NumericalError
from srm_lightning.exact.benchmark import deviation, relative
from srm_lightning.exact.response import Optimised, Projected
from srm_lightning.exact.settlement import expected_loss
from srm_lightning.exact.uncertainty import effective_scenarios, standard_errors
from srm_lightning.networks.policy import CashRule, training_range
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.result.record import Record
from srm_lightning.scenarios.sources import Split
from srm_lightning.settings import Config
from srm_lightning.version import VERSION

LIBRARIES = ("torch", "pytorch-lightning", "numpy", "pandas")


@torch.no_grad()
def assemble(config: Config, problem: Problem, split: Split, outcome: Outcome, spent: float) -> Record:
    """`spent` is the seconds of numerical work so far."""
    started, scenarios, solution = time.perf_counter(), split.evaluation, outcome.solution
    sample, counts = Sample.of(scenarios), torch.from_numpy(scenarios.counts)
    cash, density, fair = solution.cash, solution.density, solution.allocations(problem, sample)
    assert cash is not None and density is not None and fair is not None
    utility = problem.utility.level - expected_loss(problem, sample, cash)
    if not (math.isfinite(solution.rho + utility) and fair.isfinite().all()):
        raise NumericalError(
            "The utility overflows at the cash that was found, on scenarios that training didn't see. "
            "Lower utility.alpha, or use more training scenarios."
        )
    every = max(len(sample) // 512, 1)
    problem.check_utility(sample.pnl[::every] + cash[::every])
    rho_stderr, stderr = standard_errors(problem, sample, solution, fair, counts)
    rule = _rule(problem, split, outcome)
    error, exact = solution.error(problem), solution.upper is not None
    diagnostics = {
        "stationarity": solution.stationarity,
        "dual_value": solution.dual_value,
        "cash_total_std": None if exact else float(sample.variance(cash.sum(1)).sqrt()),
        "density_explained_by_sum": None if exact else _explained(problem, sample, density[:, 0]),
        "holdout_expected_utility": _held_out(problem, split, outcome, rule),
    }
    names = pd.Index(problem.names, name="institution")
    record = Record(
        method=config.method,
        converged=error <= config.tolerance if exact else None,
        rho=solution.rho,
        lower=solution.lower,
        upper=solution.upper,
        rho_stderr=_finite(rho_stderr),
        penalty=_finite(solution.penalty(problem, sample)),
        expected_utility=utility,
        threshold=problem.threshold,
        scale=problem.scale,
        effective_scenarios=effective_scenarios(sample, density, counts),
        allocations=pd.Series(fair.numpy(), names, name="allocation"),
        allocation_stderr=pd.Series(stderr.numpy(), names, name="stderr").replace(np.inf, np.nan),
        benchmark=_comparison(problem, sample, outcome, fair),
        diagnostics={name: _finite(value) for name, value in diagnostics.items()},
        groups=problem.sharing.members,
        read_as=split.settings.model_dump(include={"values", "exposures", "missing"}),
        notes=list(scenarios.notes),
        warnings=list(scenarios.warnings),
        seconds={"primal": None, "dual": None, **outcome.seconds},
        versions={"srm-lightning": VERSION, "python": platform.python_version()}
        | {name: version(name) for name in LIBRARIES},
        config=config.model_dump(),
        history=outcome.history,
        _scenarios=scenarios,
        _cash=cash.numpy(),
        _density=density.numpy(),
        _benchmark_density=None if outcome.benchmark is None else np.asarray(outcome.benchmark.solution.density),
        _rule=rule,
        _table=split.table,
    )
    record.warnings.extend(cautions(record, problem, split))
    record.seconds["solve"] = spent + time.perf_counter() - started
    return record


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _rule(problem: Problem, split: Split, outcome: Outcome) -> CashRule | None:
    if outcome.network is None and not problem.levelling_is_optimal:
        return None
    seen = training_range(problem.sharing, split.train.pnl)
    return CashRule(problem.names, problem.sharing, outcome.network, outcome.totals, problem.units, *seen)


def _held_out(problem: Problem, split: Split, outcome: Outcome, rule: CashRule | None) -> float | None:
    """E[U] on the rows set aside: under the policy, or with none, under the best sharing of the totals."""
    if split.held_out is None:
        return None
    sample = Sample.of(split.held_out)
    if rule is not None:
        loss = expected_loss(problem, sample, torch.from_numpy(rule.cash(split.held_out.pnl)))
    else:
        loss = Optimised(sample, Projected(sample).cash(problem, outcome.totals)).at(problem, outcome.totals).loss
    return problem.utility.level - loss


def _explained(problem: Problem, sample: Sample, density: Tensor) -> float | None:
    """The share of the density's variance that S explains, from the steps between neighbours in S."""
    total, variance = sample.pnl.sum(1), float(sample.variance(density))
    if not variance or float(sample.variance(total).sqrt()) < 1e-9 * problem.scale:
        return None
    order = total.argsort()
    steps = density[order].diff(prepend=density[order[:1]]).square() / 2
    return max(1 - float(Sample(sample.pnl, sample.weights[order]).expect(steps)) / variance, 0.0)


def _comparison(problem: Problem, sample: Sample, outcome: Outcome, fair: Tensor) -> dict[str, Any] | None:
    if (benchmark := outcome.benchmark) is None:
        return None
    found, truth = outcome.solution, benchmark.solution

    def ord_(estimate: Any, exact: Any, weights: Tensor | None = None) -> float:
        return float(relative(deviation(estimate, exact.cpu(), weights)))

    return {
        "source": benchmark.source,
        "rho": truth.rho,
        "penalty": benchmark.penalty,
        "allocations": dict(zip(problem.names, benchmark.allocations.tolist(), strict=True)),
        "rho_error": abs(found.rho - truth.rho),
        "density_ord": ord_(found.density, truth.density, sample.weights),
        "cash_ord": ord_(found.cash, truth.cash, sample.weights),
        "allocation_ord": ord_(fair, benchmark.allocations),
    }
