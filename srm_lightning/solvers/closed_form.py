"""The problems whose optimum has a formula: the exponential utility, and the paired utility of Theorem 3.6."""

import math
from functools import singledispatch

from torch import Tensor

from srm_lightning.problem.exponential import Exponential, PairedExponential
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import find_tail
from srm_lightning.problem.utility import Utility
from srm_lightning.solvers.solution import ClosedForm
from srm_lightning.solvers.theorem_3_6 import apply_theorem_3_6, compute_exponential_tilt


def solve_in_closed_form(problem: Problem, sample: Sample) -> ClosedForm | None:
    """Solve a problem on a sample by formula, if it has one.

    A level is allowed if there is only one group. The deficit then falls as the system's P&L S rises, so the tail is
    the worst 1 - level of S, whatever the cash. The same formulas hold, with their means taken over that tail.

    Returns:
        The optimum, or None if there is no formula. There is none for a problem with a floor, for one with both a level
        and several groups, or for a utility that has not registered one with `_apply_formula`.
    """
    if problem.sharing.floor is not None or (problem.level and problem.sharing.count > 1):
        return None
    if not problem.level:
        return _apply_formula(problem.utility, problem, sample)
    tail = find_tail(sample, -sample.pnl.sum(1), problem.level)
    optimum = _apply_formula(problem.utility, problem, tail.reweight(sample))
    if optimum is None:
        return None
    return optimum._replace(density=optimum.density * tail.factors[:, None])


@singledispatch
def _apply_formula(utility: Utility, problem: Problem, sample: Sample) -> ClosedForm | None:
    """Apply the formula for the utility's class, or return None if it has none. Register a new closed form here."""
    return None


@_apply_formula.register
def _solve_exponential(utility: Exponential, problem: Problem, sample: Sample) -> ClosedForm:
    """Compute the optimum for U(z) = sum_n (1 - exp(-alpha_n z_n)) / alpha_n, with any groups.

    Let b_g be the sum of 1 / alpha_n over group g, with shape (G,), and let S_g be the sum of X_n over it, with shape
    (M, G). Then sup U = sum_g b_g, and

        c_g     = b_g (log E[exp(-S_g / b_g)] - log(1 - B / sup U))
        Y_n     = (S_g + c_g) / (b_g alpha_n) - X_n, for n in g
        theta_g = exp(-S_g / b_g) / E[exp(-S_g / b_g)].
    """
    alpha = utility.alpha
    membership = problem.sharing.membership
    b = problem.sharing.sum(1 / alpha)
    S = problem.sharing.sum(sample.pnl)
    density, log_expectation = compute_exponential_tilt(sample, -S / b)
    totals = b * (log_expectation - math.log1p(-problem.threshold / utility.supremum))

    def compute_cash(pnl: Tensor) -> Tensor:
        P = membership.to(pnl.device)
        c_g = totals.to(pnl.device)
        b_g = b.to(pnl.device)
        alpha_n = alpha.to(pnl.device)
        return ((pnl @ P + c_g) / b_g) @ P.T / alpha_n - pnl

    return ClosedForm(float(totals.sum()), compute_cash, density)


@_apply_formula.register
def _solve_paired_exponential(utility: PairedExponential, problem: Problem, sample: Sample) -> ClosedForm | None:
    """Compute the optimum for the paired exponential utility, or return None if there are several groups."""
    if problem.sharing.count > 1:
        return None
    return apply_theorem_3_6(utility, problem, sample)
