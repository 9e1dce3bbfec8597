"""The Lagrangian, on which the dual stage of method certified plays its game.

Psi's `cash` Y is (M, N). Theta's `density` theta is (M, G), and its multiplier `kappa` is one number.
"""

import math
from typing import Any

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.decomposition.newton import newton_step

# A quadratic model of U holds for about this many units of cash, so a longer Newton step is cut to it.
LONGEST_MOVE = 1.0
# The gradient in kappa is the one that batches make noisy. It shares Theta's weights with the density, which it
# would blur, so it counts for only this much.
KAPPA_WEIGHT = 0.1
# The secant in log(kappa) is this wide, and moves kappa by at most the second.
SECANT_WIDTH, LONGEST_SECANT_STEP = 0.01, 0.2


def lagrangian(problem: Problem, batch: Sample, cash: Tensor, density: Tensor, kappa: Tensor) -> Tensor:
    """L = sum_g E[theta_g T_g] + kappa (B - E[U(X + Y)]), where T_g is the summed cash of group g."""
    excess = batch.expect(problem.deficit(batch.pnl + cash)) - problem.max_deficit
    return batch.expect(density * problem.sharing.sum(cash)).sum() + kappa * excess


def augmented_lagrangian(problem: Problem, batch: Sample, cash: Tensor, density: Tensor, kappa: Tensor) -> Tensor:
    """L + sum_g E[theta_g (T_g - E[theta_g T_g])^2] / (2 units_g), for a game that starts near the saddle point.

    The square steadies Psi, and vanishes at that point, where each T_g is constant.
    """
    sums, theta = problem.sharing.sum(cash), density.detach()
    variances = batch.expect(theta * (sums - batch.expect(theta * sums.detach())).square())
    return lagrangian(problem, batch, cash, density, kappa) + variances @ problem.group_risk_tolerance.reciprocal() / 2


def anticipated_lagrangian(problem: Problem, batch: Sample, cash: Tensor, density: Tensor, kappa: Tensor) -> Tensor:
    """L, except that Theta's gradient is taken one Newton step ahead of Psi, towards the best reply to Theta.

    Far from the saddle point Psi lags behind that reply, and Theta, in chasing the lag, would circle or diverge.
    """
    with torch.no_grad():
        reply = _reply(problem, batch.pnl, cash, density / kappa)
    for_theta = lagrangian(problem, batch, reply, density, KAPPA_WEIGHT * kappa)
    return lagrangian(problem, batch, cash, density.detach(), kappa.detach()) + (for_theta - for_theta.detach())


def _reply(problem: Problem, pnl: Tensor, cash: Tensor, prices: Tensor) -> Tensor:
    """One Newton step from `cash` towards the cash that minimises L in each scenario, at the prices theta / kappa."""
    move = newton_step(problem, problem.expand(pnl + cash), cash, prices).move
    return cash + move * (LONGEST_MOVE / (move.abs() / problem.risk_tolerance).amax(1, keepdim=True)).clamp_max(1)


def refit_kappa(problem: Problem, sample: Sample, cash: Tensor, density: Tensor, kappa: float) -> float:
    """One secant step in log(kappa) towards the best multiplier on `sample`, at which the reply has E[U] = B.

    A multiplier that was learned on other rows misses that by the sampling error. Any positive one proves a bound.
    """

    def excess(trial: float) -> float:
        def part(rows: slice, block: Sample) -> list[Tensor]:
            reply = _reply(problem, block.pnl, cash[rows], density[rows] / trial)
            return [block.expect(problem.deficit(block.pnl + reply))]

        return float(sample.accumulate(part)[0]) - problem.max_deficit

    here = excess(kappa)
    fall = (here - excess(kappa * math.exp(SECANT_WIDTH))) / SECANT_WIDTH
    if not 0 < fall < math.inf:
        return kappa
    return kappa * math.exp(max(-LONGEST_SECANT_STEP, min(here / fall, LONGEST_SECANT_STEP)))


class AtLeast(torch.autograd.Function):
    """max(cash, floor), with a gradient that can still lift cash which has fallen under the floor."""

    @staticmethod
    def forward(ctx: Any, cash: Tensor, floor: Tensor) -> Tensor:
        ctx.save_for_backward(cash >= floor)
        return cash.clamp_min(floor)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * (ctx.saved_tensors[0] | (gradient < 0)), None
