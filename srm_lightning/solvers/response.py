"""How the expected loss responds to the group totals, for the two ways of sharing them out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.newton import newton_step, optimise_rows


class Point(NamedTuple):
    """At these `totals`: the expected `loss` and its rounding error, its rate of fall, and its curvature."""

    totals: Tensor
    deficit: float
    noise: float
    gradient: Tensor
    hessian: Tensor


class Response(ABC):
    """Turns group totals into cash for every scenario of a sample."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @abstractmethod
    def _block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        """A block's loss by row, and its parts of the expected slope and curvature."""

    def at(self, problem: Problem, totals: Tensor) -> Point:
        def parts(rows: slice, block: Sample) -> list[Tensor]:
            loss, slope, bend = self._block(problem, totals, rows, block)
            return [block.expect(loss), block.expect(loss.abs()), slope, bend]

        loss, size, slope, bend = self.sample.accumulate(parts)
        size = size + slope @ (totals.abs() + problem.group_std) / 8
        return Point(totals, float(loss), 1e-14 * float(size), slope, bend)


class Projected(Response):
    """Fixed proposals of cash, projected onto the totals. With none, it levels the positions."""

    def __init__(self, sample: Sample, proposals: Tensor | None = None) -> None:
        super().__init__(sample)
        self.proposals = proposals

    def _project(self, problem: Problem, totals: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        pnl = self.sample.pnl[rows]
        if problem.sharing.deterministic:
            return problem.sharing.project(pnl, totals, problem.units)
        proposals = -pnl if self.proposals is None else self.proposals[rows]
        return problem.sharing.project(proposals, totals, problem.units)

    def cash(self, problem: Problem, totals: Tensor) -> Tensor:
        if problem.sharing.deterministic:  # one row, viewed many times
            return self._project(problem, totals, slice(None))[0]
        return self.sample.map(lambda rows, _: self._project(problem, totals, rows)[0])

    def _block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        sharing = problem.sharing
        cash, shares = self._project(problem, totals, rows)
        local = problem.expand(block.pnl + cash)
        slope = block.expect(local.gradient if sharing.deterministic else local.gradient * shares)
        return local.deficit, sharing.sum(slope), local.curvature.along(shares, sharing, block)


class Optimised(Response):
    """Each scenario's optimal sharing. `cash` holds the last solution, from which the next one starts."""

    def __init__(self, sample: Sample, cash: Tensor) -> None:
        super().__init__(sample)
        self.cash = cash
        self._runaway = cash.new_zeros(())

    def at(self, problem: Problem, totals: Tensor) -> Point:
        point = super().at(problem, totals)
        if self.sample.total(self._runaway) > 0:
            raise UnboundedError
        return point

    def _block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        sharing, units = problem.sharing, problem.units
        start = sharing.project(self.cash[rows], totals, units)[0]
        cash, runaway = optimise_rows(problem, block.pnl, start)
        self.cash[rows] = cash
        self._runaway += runaway.sum()
        local = problem.expand(block.pnl + cash)
        step = newton_step(problem, local, cash)
        # What rounding adds to a total is worth its price, and must not pass for a better sharing.
        loss = local.deficit + (step.prices * (sharing.sum(cash) - totals)).sum(1)
        slope = block.expect(torch.clamp_min(step.prices, 0))
        return loss, slope, local.curvature.reduced(step.free, sharing, block)
