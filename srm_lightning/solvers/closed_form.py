"""The exact solutions of the exponential and paired exponential problems, computed in log space."""

import math
from functools import singledispatch

from torch import Tensor

from srm_lightning.problem.exponential import Exponential, PairedExponential
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.utility import Utility
from srm_lightning.solvers.solution import Solution


def closed_form(problem: Problem, sample: Sample) -> Solution | None:
    """The optimum on `sample` by formula, or None if there is no formula."""
    return None if problem.sharing.floor is not None else _formula(problem.utility, problem, sample)


@singledispatch
def _formula(utility: Utility, problem: Problem, sample: Sample) -> Solution | None:
    return None


@_formula.register
def _exponential(utility: Exponential, problem: Problem, sample: Sample) -> Solution:
    sharing = problem.sharing
    tolerance, sums = sharing.sum(1 / utility.alpha), sharing.sum(sample.pnl)
    density, log_mean = _tilt(sample, -sums / tolerance)
    totals = tolerance * (log_mean - math.log1p(-problem.threshold / utility.supremum))
    cash = (sharing.to_members((sums + totals) / tolerance) / utility.alpha).sub_(sample.pnl)
    return Solution(float(totals.sum()), cash, density)


@_formula.register
def _paired(utility: PairedExponential, problem: Problem, sample: Sample) -> Solution | None:
    """The paper's Theorem 3.6."""
    if problem.sharing.count > 1:
        return None
    alpha, sums = utility.alpha, problem.sharing.sum(sample.pnl)
    beta, offsets = float(alpha.reciprocal().sum()), alpha.log() / alpha
    density, log_mean = _tilt(sample, -2 * sums / beta)
    d = beta / 2 * (2 * math.log(beta) - math.log(2 * problem.max_deficit) + float(log_mean))
    cash = ((sums + d) / (beta * alpha)).add_(offsets).sub_(sample.pnl)
    return Solution(d + float(offsets.sum()), cash, density)


def _tilt(sample: Sample, exponent: Tensor) -> tuple[Tensor, Tensor]:
    """exp(exponent) scaled to mean one, and the log of its mean."""
    top = sample.maximum(exponent)
    tilted = (exponent - top).exp()
    mean = sample.expect(tilted)
    return tilted / mean, top + mean.log()
