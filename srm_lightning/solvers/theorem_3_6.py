"""The paper's Theorem 3.6: the optimum for the paired exponential utility, with one group and no floor.

Exponential tilting (the Esscher transform), which gives the stress density of both closed forms.
"""

import math

from torch import Tensor

from srm_lightning.problem.exponential import PairedExponential
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import ClosedForm


def theorem_3_6(utility: PairedExponential, problem: Problem, sample: Sample) -> ClosedForm:
    """rho, the cash Y as a function of X, and the density dQ/dP, (M, 1), with every expectation taken over `sample`.

    For U(z) = N^2 / 2 - (sum_n exp(-alpha_n z_n))^2 / 2 and a threshold B < N^2 / 2:

        beta  = sum_n 1 / alpha_n
        Gamma = sum_n Gamma_n, where Gamma_n = log(1 / alpha_n) / alpha_n
        S     = sum_n X_n
        d(X)  = beta / 2 log(beta^2 / (N^2 - 2 B) E[exp(-2 S / beta)])

        rho   = d(X) - Gamma
        Y_n   = (S + d(X)) / (beta alpha_n) - Gamma_n - X_n
        dQ/dP = exp(-2 S / beta) / E[exp(-2 S / beta)]
    """
    X, alpha, B, N = sample.pnl, utility.alpha, problem.threshold, len(utility.alpha)
    beta = float(alpha.reciprocal().sum())
    Gamma_n = -alpha.log() / alpha
    Gamma = float(Gamma_n.sum())
    S = problem.sharing.sum(X)
    dQ_dP, log_expectation = exponential_tilt(sample, -2 * S / beta)
    d_X = beta / 2 * (2 * math.log(beta) - math.log(N**2 - 2 * B) + float(log_expectation))

    def Y(X: Tensor) -> Tensor:
        return (X.sum(1, keepdim=True) + d_X) / (beta * alpha.to(X.device)) - Gamma_n.to(X.device) - X

    return ClosedForm(rho=d_X - Gamma, cash=Y, density=dQ_dP)


def exponential_tilt(sample: Sample, exponent: Tensor) -> tuple[Tensor, Tensor]:
    """The density exp(a) / E[exp(a)], (M, G), and log E[exp(a)], (G,), for the `exponent` a, (M, G).

    As in log-sum-exp, the largest exponent is subtracted first, so that nothing overflows.
    """
    largest = sample.maximum(exponent)
    tilted = (exponent - largest).exp()
    mean = sample.expect(tilted)
    return tilted / mean, largest + mean.log()
