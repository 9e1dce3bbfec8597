"""Only the tail's rows decide the totals, so they are solved for on a generous set of the worst."""

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import find_tail
from srm_lightning.solvers.response import Point, Response
from srm_lightning.solvers.totals import solve_totals

# The candidates are the worst rows, with this many times the probability of those that matter.
GENEROSITY = 2.0
# Leaving out rows is worth its checks only if at least this many can go.
LEAST_SAVING = 200


def _generous(sample: Sample, deficits: Tensor, matter: Tensor) -> Tensor:
    """The rows that `matter`, (M,), and the next worst."""
    share = GENEROSITY * float(sample.expect(matter.to(deficits.dtype)))
    return matter | (find_tail(sample, deficits, 1 - min(share, 1)).factors > 0)


def _lumped(sample: Sample, deficits: Tensor, chosen: Tensor) -> tuple[Sample, Tensor]:
    """Weights under which this rank's best row stands for all that aren't `chosen`, and the rows that remain.

    That changes no mean over the tail, so long as the rows left out are before its edge.
    """
    best, kept = deficits.argmin(), chosen.clone()
    kept[best] = True
    weights = sample.weights * kept
    weights[best] += sample.weights[~kept].sum()
    return Sample(sample.pnl, weights, sample.sharded), sample.rows_where(kept)


class Candidates:
    """Row generation: solve on the candidates, check the other rows, and widen the set if one of them matters.

    `response` is the one that was given, on the candidates of the last solve.
    """

    def __init__(self, whole: Response) -> None:
        self.response = self._whole = whole
        self._chosen = torch.zeros_like(whole.sample.weights, dtype=torch.bool)
        self._count = float(whole.sample.total(self._chosen.new_full((), len(whole.sample), dtype=torch.float64)))

    def solve(self, smooth: Problem, start: Tensor, precision: float) -> Point:
        """`solve_totals` for the whole sample, on a `smooth` copy of the problem."""
        whole, sample = self._whole, self._whole.sample
        if self._count * (1 - GENEROSITY * (1 - smooth.level)) < LEAST_SAVING:
            return solve_totals(smooth, whole, start, precision)
        point = None if self.response is whole else solve_totals(smooth, self.response, start, precision)
        while True:
            start = start if point is None else point.totals
            deficits = whole.deficits(smooth, start)
            matter = smooth.tail(sample, deficits).factors > 0
            if point is not None and not sample.expect((matter & ~self._chosen).to(deficits.dtype)):
                return point
            self._chosen |= _generous(sample, deficits, matter)
            self.response = whole.on(*_lumped(sample, deficits, self._chosen))
            point = solve_totals(smooth, self.response, start, precision)
