"""Sharing cash under a user's utility with kinks, where Newton's method stalls. It improves, and proves nothing."""

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem

STEPS = 300
# Over those steps their length falls geometrically, to this share of the first.
LAST_LENGTH = 1e-2


def ascend_rows(problem: Problem, pnl: Tensor, cash: Tensor, length: float) -> Tensor:
    """Each row's best cash, (M, N), along a projected supergradient ascent of U at the group totals of `cash`.

    The first step moves no institution by more than `length` units.
    """
    sharing, units, totals = problem.sharing, problem.units, problem.sharing.sum(cash[0])
    best, least = cash, torch.full_like(cash[:, 0], torch.inf)
    for step in range(STEPS):
        deficit, gradient = problem.deficit_and_gradient(pnl + cash)
        best, least = torch.where((deficit < least)[:, None], cash, best), least.fmin(deficit)
        move = sharing.balance(gradient * units, sharing.shares(units))
        move = (move / (move.abs() / units).amax(1, keepdim=True)).nan_to_num(0, 0, 0)
        cash = sharing.project(cash + length * LAST_LENGTH ** (step / STEPS) * move, totals, units)[0]
    return best
