"""The paper's Theorem 3.6: the optimum for the paired exponential utility, with one group and no floor.

The variables have the names that they have in the paper.
"""

import math

from torch import Tensor

from srm_lightning.problem.exponential import PairedExponential
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import ClosedForm


def apply_theorem_3_6(utility: PairedExponential, problem: Problem, sample: Sample) -> ClosedForm:
    """Compute the optimum for the paired exponential utility, by the formulas of Theorem 3.6.

    For U(z) = N^2 / 2 - (sum_n exp(-alpha_n z_n))^2 / 2 and a threshold B < N^2 / 2, they are

        beta  = sum_n 1 / alpha_n
        Gamma = sum_n Gamma_n, where Gamma_n = log(1 / alpha_n) / alpha_n
        S     = sum_n X_n
        d(X)  = beta / 2 log(beta^2 / (N^2 - 2 B) E[exp(-2 S / beta)])

        rho   = d(X) - Gamma
        Y_n   = (S + d(X)) / (beta alpha_n) - Gamma_n - X_n
        dQ/dP = exp(-2 S / beta) / E[exp(-2 S / beta)].

    Args:
        utility: The utility, which supplies alpha.
        problem: A problem with one group and no floor, which supplies B.
        sample: The scenarios over which every expectation is taken.

    Returns:
        rho, the cash Y as a function of X, and the density dQ/dP, with shape (M, 1).
    """
    X = sample.pnl
    alpha = utility.alpha
    B = problem.threshold
    N = len(alpha)

    beta = float(alpha.reciprocal().sum())
    Gamma_n = -alpha.log() / alpha
    Gamma = float(Gamma_n.sum())
    S = problem.sharing.sum(X)
    dQ_dP, log_expectation = compute_exponential_tilt(sample, -2 * S / beta)
    d_X = beta / 2 * (2 * math.log(beta) - math.log(N**2 - 2 * B) + float(log_expectation))

    def Y(X: Tensor) -> Tensor:
        return (X.sum(1, keepdim=True) + d_X) / (beta * alpha.to(X.device)) - Gamma_n.to(X.device) - X

    return ClosedForm(rho=d_X - Gamma, cash=Y, density=dQ_dP)


def compute_exponential_tilt(sample: Sample, exponent: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the density exp(a) / E[exp(a)], which is known as exponential tilting or the Esscher transform.

    It is the stress density of both closed forms. As in log-sum-exp, the largest exponent is subtracted first, so that
    nothing overflows.

    Args:
        sample: The scenarios over which the expectation is taken.
        exponent: a, with shape (M, G).

    Returns:
        The density, with shape (M, G), and log E[exp(a)], with shape (G,).
    """
    largest_exponent = sample.maximum(exponent)
    exponentials = (exponent - largest_exponent).exp()
    mean = sample.expect(exponentials)
    return exponentials / mean, largest_exponent + mean.log()
