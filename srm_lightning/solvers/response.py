"""The expected deficit as a function of the group totals, D(c) = E[deficit(X + Y(c))], with two derivatives.

A `Response` is a rule Y(c) for sharing the totals out: `Projected` is cheap, and `Optimised` is the best one.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.newton import DEFICIT_ROUNDING, newton_step, optimise_rows


class Point(NamedTuple):
    """D at given totals. Mind the signs: to second order, D(c + d) = deficit - gradient' d + d' hessian d / 2.

    Attributes:
        totals: c, (G,).
        deficit: The expected deficit D(c).
        rounding: An estimate of the floating-point error in `deficit`.
        gradient: The gradient of E[U] in the totals, (G,). It is non-negative, and minus the gradient of D.
        hessian: The Hessian of D in the totals, (G, G). It is positive semi-definite, and minus that of E[U].
    """

    totals: Tensor
    deficit: float
    rounding: float
    gradient: Tensor
    hessian: Tensor


class Response(ABC):
    """Turns group totals, (G,), into cash for every scenario of a sample, (M, N)."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @abstractmethod
    def _block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        """A block's deficit in each row, and its parts of `Point.gradient` and `Point.hessian`."""

    def at(self, problem: Problem, totals: Tensor) -> Point:
        """D and its derivatives at `totals`, in one pass over the sample."""

        def parts(rows: slice, block: Sample) -> list[Tensor]:
            deficit, gradient, hessian = self._block(problem, totals, rows, block)
            return [block.expect(deficit), block.expect(deficit.abs()), gradient, hessian]

        deficit, magnitude, gradient, hessian = self.sample.accumulate(parts)
        # Rounding in the positions reaches D through the gradient. DEFICIT_ROUNDING / 8 allows them about 1e-15.
        magnitude = magnitude + gradient @ (totals.abs() + problem.group_std) / 8
        return Point(totals, float(deficit), DEFICIT_ROUNDING * float(magnitude), gradient, hessian)


class Projected(Response):
    """Y(c) is the projection of fixed `proposals` of cash, (M, N), onto the totals: see `Sharing.project`.

    With no proposals it projects -X, which levels the positions. Y is piecewise linear in c, so with A = dY/dc, (N, G),
    and H minus the Hessian of U, the chain rule gives the gradient E[A' dU/dz] and the hessian E[A' H A].
    """

    def __init__(self, sample: Sample, proposals: Tensor | None = None) -> None:
        super().__init__(sample)
        self.proposals = proposals

    def _project(self, problem: Problem, totals: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        pnl = self.sample.pnl[rows]
        if problem.sharing.deterministic:  # the cash is the totals, so only the shape of the proposals matters
            return problem.sharing.project(pnl, totals, problem.units)
        proposals = -pnl if self.proposals is None else self.proposals[rows]
        return problem.sharing.project(proposals, totals, problem.units)

    def cash(self, problem: Problem, totals: Tensor) -> Tensor:
        """Y(c), (M, N)."""
        if problem.sharing.deterministic:  # an expanded view of one row, which needs no blocks
            return self._project(problem, totals, slice(None))[0]
        return self.sample.map(lambda rows, _: self._project(problem, totals, rows)[0])

    def _block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        sharing = problem.sharing
        cash, shares = self._project(problem, totals, rows)
        local = problem.expand(block.pnl + cash)
        gradient = block.expect(local.gradient if sharing.deterministic else local.gradient * shares)
        return local.deficit, sharing.sum(gradient), local.curvature.along(shares, sharing, block)


class Optimised(Response):
    """Y(c) is each scenario's optimal sharing of the totals, found by Newton's method.

    By the envelope theorem the gradient is E[prices], and the hessian is `Curvature.reduced`. `cash`, (M, N), is
    overwritten with each solution, from which the next one starts.
    """

    def __init__(self, sample: Sample, cash: Tensor) -> None:
        super().__init__(sample)
        self.cash = cash
        self._runaway_rows = cash.new_zeros(())

    def at(self, problem: Problem, totals: Tensor) -> Point:
        point = super().at(problem, totals)
        if self.sample.total(self._runaway_rows) > 0:  # summed over the ranks, so that they all raise
            raise UnboundedError
        return point

    def _block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        sharing, units = problem.sharing, problem.units
        start = sharing.project(self.cash[rows], totals, units)[0]
        cash, runaway = optimise_rows(problem, block.pnl, start)
        self.cash[rows] = cash
        self._runaway_rows += runaway.sum()
        local = problem.expand(block.pnl + cash)
        step = newton_step(problem, local, cash)
        # Rounding lets the cash's sums drift from the totals. Charge the drift at its price, or extra cash would pass
        # for a better sharing.
        deficit = local.deficit + (step.prices * (sharing.sum(cash) - totals)).sum(1)
        gradient = block.expect(torch.clamp_min(step.prices, 0))
        return deficit, gradient, local.curvature.reduced(step.free, sharing, block)
