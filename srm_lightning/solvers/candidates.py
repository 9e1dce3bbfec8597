"""Only the tail decides the totals, so they are solved for on a generous set of the worst rows."""

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.tail import find_tail
from srm_lightning.solvers.response import Point, Response
from srm_lightning.solvers.totals import solve_totals

# The candidates are the worst rows with this many times the tail's probability.
GENEROSITY = 2.5
# Leaving out rows is worth its checks only if at least this many can go.
LEAST_SAVING = 500


class Candidates:
    """Row generation: solve on the candidates, check the other rows, and widen the set if one of them belongs.

    `response` is the one that was given, on the candidates of the last solve.
    """

    def __init__(self, whole: Response) -> None:
        self.response = self._whole = whole
        self._chosen = torch.zeros_like(whole.sample.weights, dtype=torch.bool)

    def solve(self, problem: Problem, start: Tensor, precision: float) -> Point:
        """`solve_totals` for the whole sample."""
        whole, sample = self._whole, self._whole.sample
        wider_level = 1 - GENEROSITY * (1 - problem.level)
        if wider_level * float(sample.total(sample.weights.new_tensor(len(sample)))) < LEAST_SAVING:
            return solve_totals(problem, whole, start, precision)
        point = None if self.response is whole else solve_totals(problem, self.response, start, precision)
        while True:
            start = start if point is None else point.totals
            deficits = whole.deficits(problem, start)
            missing = (problem.tail(sample, deficits).factors > 0) & ~self._chosen
            if point is not None and not sample.total(missing.sum().to(deficits.dtype)):
                return point
            self._chosen |= missing | (find_tail(sample, deficits, wider_level).factors > 0)
            self._chosen[0] = True  # no rank may be empty
            self.response = whole.on(sample, sample.rows_where(self._chosen))
            point = solve_totals(problem, self.response, start, precision)
