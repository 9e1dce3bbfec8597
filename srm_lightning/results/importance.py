"""What a result says about the precision of an importance sample."""

import math

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.results.text import format_money
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.solution import StandardErrors
from srm_lightning.solvers.statistics import Statistics


def estimate_sampling_gain(sample: Sample, errors: StandardErrors, draws: Draws) -> float | None:
    """Estimate the number of plain draws that would be as precise as one row of an importance sample.

    On M plain draws, an estimate has the variance E[influence^2] / M, and the weighted rows give that expectation. The
    gain is the ratio of the variances, each summed over the shares that have a standard error. If none has one,
    it is the ratio for rho.

    Returns:
        The gain, or None if the rows are not an importance sample, or there are no standard errors.
    """
    if draws.strata is None:
        return None
    compute_influences = errors.compute_allocation_influences
    is_known = errors.allocations.isfinite()
    variance = float(errors.allocations[is_known].square().sum())
    if compute_influences is not None and variance > 0:
        (squares,) = sample.accumulate(lambda rows, block: [block.expect(compute_influences(rows, block).square())])
        return float(squares[is_known].sum()) / len(sample) / variance
    if errors.rho_influences is not None and errors.rho > 0:
        return float(sample.expect(errors.rho_influences.square())) / len(sample) / errors.rho**2
    return None


def include_alpha_error(
    problem: Problem, sample: Sample, statistics: Statistics, errors: StandardErrors, draws: Draws
) -> tuple[StandardErrors, list[str]]:
    """Add to rho's standard error the effect of measuring alpha on an importance sample, under `alpha_per_std`.

    Importance sampling makes the stress more precise and the standard deviations less so. The error of alpha, which is
    minor for plain draws, can then be the larger part of the error of rho.

    Returns:
        The standard errors, and a note if alpha accounts for most of rho's variance.
    """
    rho_influences = errors.rho_influences
    log_std_derivatives = torch.from_numpy(statistics.gradient.through_alpha)
    if draws.strata is None or rho_influences is None or not log_std_derivatives.any():
        return errors, []

    def compute_influences(rows: slice, block: Sample) -> Tensor:
        on_log_std = (((block.pnl - problem.mean) / problem.std).square() - 1) / 2
        return rho_influences[rows] + on_log_std @ log_std_derivatives

    rho_error = draws.compute_standard_error(sample, sample.map(compute_influences))
    notes = []
    if rho_error > math.sqrt(2) * errors.rho:
        notes.append(
            "Most of the standard error of rho comes from alpha, which follows the standard deviations of this sample. "
            "The shares' standard errors treat alpha as fixed, so they are too small. If you set utility.alpha, the "
            f"standard error of rho is about {format_money(errors.rho, problem.scale)}."
        )
    return errors._replace(rho=rho_error), notes
