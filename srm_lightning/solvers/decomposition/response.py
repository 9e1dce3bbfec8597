"""The expected deficit as a function of the group totals, D(c) = E[deficit(X + Y(c))], with two derivatives.

A `Response` is a rule Y(c) for sharing the totals out: `Projected` is cheap, and `Optimised` is the best one.
With a level, every expectation here is a mean over the tail.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.decomposition.newton import DEFICIT_ROUNDING, newton_step, optimise_rows

# A row whose part in the tail is within this of one is wholly in it.
BAND_ROUNDING = 1e-15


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


class Points(Protocol):
    """All that a search for the totals needs."""

    def at(self, problem: Problem, totals: Tensor) -> Point: ...


class Response(ABC):
    """Turns group totals, (G,), into cash for every scenario of a sample, (M, N)."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @abstractmethod
    def _block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        """A block's deficits, (M,), their rates of fall in the totals, (M, G), and its part of `Point.hessian`."""

    @abstractmethod
    def deficits(self, problem: Problem, totals: Tensor) -> Tensor:
        """Each row's deficit at these totals, (M,)."""

    @abstractmethod
    def on(self, sample: Sample, rows: Tensor) -> "Response":
        """The same rule for some `rows` of `sample`, which has this one's scenarios and may weigh them otherwise."""

    def at(self, problem: Problem, totals: Tensor) -> Point:
        """D and its derivatives at `totals`. With a level, one pass finds the tail, and a second takes its means."""
        if not problem.level:
            return self._expectations(problem, totals)
        deficits = self.deficits(problem, totals)
        tail, width, share = problem.tail(self.sample, deficits), problem.tail_width, 1 - problem.level
        rows = self.sample.rows_where(tail.factors > 0)
        in_tail = self.on(tail.weighted(self.sample), rows)
        if not width:
            return in_tail._expectations(problem, totals)
        # With a = w (1 - q), the smoothed mean is E[w d + width a (1 - a) / (2 (1 - q))], and dw/dd is constant
        # across the edge's band, where 0 < a < 1.
        weights, part = self.sample.weights[rows], (tail.factors[rows] * share).clamp_max(1)
        band = weights * ((part > 0) & (part < 1 - BAND_ROUNDING)) / (width * share)
        point = in_tail._expectations(problem, totals, band)
        surcharge = self.sample.total(weights @ (part * (1 - part))) * width / (2 * share)
        return point._replace(deficit=point.deficit + float(surcharge))

    def _expectations(self, problem: Problem, totals: Tensor, band: Tensor | None = None) -> Point:
        """In one pass. Rows on a smoothed edge add the covariance of their gradients, under the weights `band`."""

        def parts(rows: slice, block: Sample) -> list[Tensor]:
            deficit, gradients, hessian = self._block(problem, totals, rows, block)
            found = [block.expect(deficit), block.expect(deficit.abs()), block.expect(gradients), hessian]
            if band is None:
                return found
            on_edge = band[rows] > 0
            weights, gradients = band[rows][on_edge], gradients[on_edge]
            return [*found, weights.sum(), weights @ gradients, gradients.T * weights @ gradients]

        deficit, magnitude, gradient, hessian, *edge = self.sample.accumulate(parts)
        if edge and edge[0] > 0:
            hessian = hessian + (edge[2] - torch.outer(edge[1], edge[1]) / edge[0])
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
            return problem.sharing.project(pnl, totals, problem.risk_tolerance)
        proposals = -pnl if self.proposals is None else self.proposals[rows]
        return problem.sharing.project(proposals, totals, problem.risk_tolerance)

    def cash(self, problem: Problem, totals: Tensor, overwrite: bool = False) -> Tensor:
        """Y(c), (M, N). With `overwrite` it takes the place of any proposals, and saves a table's worth of memory."""
        if problem.sharing.deterministic:  # an expanded view of one row, which needs no blocks
            return self._project(problem, totals, slice(None))[0]
        if not overwrite or self.proposals is None:
            return self.sample.map(lambda rows, _: self._project(problem, totals, rows)[0])
        for rows, _ in self.sample.blocks():
            self.proposals[rows] = self._project(problem, totals, rows)[0]
        return self.proposals

    def _block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        sharing = problem.sharing
        cash, shares = self._project(problem, totals, rows)
        deficit, gradient, curvature = problem.expand(block.pnl + cash)
        prices = sharing.sum(gradient if sharing.deterministic else gradient * shares)
        return deficit, prices, curvature.along(shares, sharing, block)

    def deficits(self, problem: Problem, totals: Tensor) -> Tensor:
        return self.sample.map(lambda rows, block: problem.deficit(block.pnl + self._project(problem, totals, rows)[0]))

    def on(self, sample: Sample, rows: Tensor) -> "Projected":
        return type(self)(sample.take(rows), None if self.proposals is None else self.proposals[rows])


class FirstOrder(Projected):
    """The same with a hessian of zero. That of a user's utility would miss its kinks, and cost N backward passes."""

    def _block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        cash, shares = self._project(problem, totals, rows)
        deficit, gradient = problem.deficit_and_gradient(block.pnl + cash)
        return deficit, problem.sharing.sum(gradient * shares), totals.new_zeros(len(totals), len(totals))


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
        sharing, units = problem.sharing, problem.risk_tolerance
        start = sharing.project(self.cash[rows], totals, units)[0]
        cash, runaway = optimise_rows(problem, block.pnl, start)
        self.cash[rows] = cash
        self._runaway_rows += runaway.sum()
        local = problem.expand(block.pnl + cash)
        step = newton_step(problem, local, cash)
        # Rounding lets the cash's sums drift from the totals. Charge the drift at its price, or extra cash would pass
        # for a better sharing.
        deficit = local.deficit + (step.prices * (sharing.sum(cash) - totals)).sum(1)
        return deficit, torch.clamp_min(step.prices, 0), local.curvature.reduced(step.free, sharing, block)

    def deficits(self, problem: Problem, totals: Tensor) -> Tensor:
        return self.sample.map(lambda rows, block: self._block(problem, totals, rows, block)[0])

    def on(self, sample: Sample, rows: Tensor) -> "Optimised":
        return Optimised(sample.take(rows), self.cash[rows])
