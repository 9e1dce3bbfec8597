"""The problems that have a formula: the exponential utility, and the paired one of the paper's Theorem 3.6."""

import math
from functools import singledispatch

from torch import Tensor

from srm_lightning.problem.exponential import Exponential, PairedExponential
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import find_tail
from srm_lightning.problem.utility import Utility
from srm_lightning.solvers.solution import ClosedForm
from srm_lightning.solvers.theorem_3_6 import exponential_tilt, theorem_3_6


def closed_form(problem: Problem, sample: Sample) -> ClosedForm | None:
    """The optimum on `sample` by formula, or None if there is no formula, as with any floor.

    In one pool the deficit falls as the system's P&L S rises. So the tail is the worst 1 - level of S, whatever the
    cash, and the same formulas hold with means over it.
    """
    if problem.sharing.floor is not None or (problem.level and problem.sharing.count > 1):
        return None
    if not problem.level:
        return _formula(problem.utility, problem, sample)
    tail = find_tail(sample, -sample.pnl.sum(1), problem.level)
    found = _formula(problem.utility, problem, tail.weighted(sample))
    return None if found is None else found._replace(density=found.density * tail.factors[:, None])


@singledispatch
def _formula(utility: Utility, problem: Problem, sample: Sample) -> ClosedForm | None:
    """Dispatches on the utility's class. Register a new closed form here."""
    return None


@_formula.register
def _exponential(utility: Exponential, problem: Problem, sample: Sample) -> ClosedForm:
    """The optimum for U(z) = sum_n (1 - exp(-alpha_n z_n)) / alpha_n, with any groups.

    Let b_g, (G,), and S_g, (M, G), be the sums of 1 / alpha_n and of X_n over group g. Then sup U = sum_g b_g, and

        c_g     = b_g (log E[exp(-S_g / b_g)] - log(1 - B / sup U))
        Y_n     = (S_g + c_g) / (b_g alpha_n) - X_n, for n in g
        theta_g = exp(-S_g / b_g) / E[exp(-S_g / b_g)]
    """
    sharing = problem.sharing
    b, S = sharing.sum(1 / utility.alpha), sharing.sum(sample.pnl)
    density, log_expectation = exponential_tilt(sample, -S / b)
    totals = b * (log_expectation - math.log1p(-problem.threshold / utility.supremum))
    alpha, membership = utility.alpha, sharing.membership

    def cash(pnl: Tensor) -> Tensor:
        P, c, b_g, alpha_n = (each.to(pnl.device) for each in (membership, totals, b, alpha))
        return ((pnl @ P + c) / b_g) @ P.T / alpha_n - pnl

    return ClosedForm(float(totals.sum()), cash, density)


@_formula.register
def _paired(utility: PairedExponential, problem: Problem, sample: Sample) -> ClosedForm | None:
    return None if problem.sharing.count > 1 else theorem_3_6(utility, problem, sample)
