"""The expected deficit as a function of the group totals, with its gradient and Hessian.

A `Response` is a rule Y(c) that shares the totals c among the members in every scenario. It defines the function

    D(c) = E[deficit(X + Y(c))],

on which the outer search works. `ProjectedResponse` is a cheap rule, and `OptimalResponse` is the best one. If the
problem has a level, every expectation here is a mean over the tail.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from srm_lightning.errors import UnboundedError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.decomposition.newton import DEFICIT_ROUNDING, compute_newton_step, optimise_rows

# If the fraction of a row that lies in the tail is this close to one, the rest is rounding and the whole row is in it.
TAIL_FRACTION_ROUNDING = 1e-15
# The positions have this many times less relative rounding error than `DEFICIT_ROUNDING`, which makes it about 1e-15.
POSITION_ROUNDING_DIVISOR = 8


class EvaluatedPoint(NamedTuple):
    """The value and the derivatives of the expected deficit D at some totals.

    Note the signs. To second order, D(c + d) = deficit - gradient' d + d' hessian d / 2.

    Attributes:
        totals: The totals c, with shape (G,).
        deficit: The expected deficit D(c).
        rounding: An estimate of the floating-point error in `deficit`.
        gradient: The gradient of E[U] in the totals, with shape (G,). It is non-negative, and is minus that of D.
        hessian: The Hessian of D in the totals, with shape (G, G). It is positive semi-definite, and is minus that of
            E[U].
    """

    totals: Tensor
    deficit: float
    rounding: float
    gradient: Tensor
    hessian: Tensor


class DeficitOracle(Protocol):
    """Anything that can evaluate the expected deficit D. The search for the totals needs nothing more."""

    def evaluate(self, problem: Problem, totals: Tensor) -> EvaluatedPoint:
        """Evaluate D and its derivatives at the totals, which have shape (G,)."""


class Response(ABC):
    """A rule that turns group totals, with shape (G,), into cash for every scenario, with shape (M, N).

    Attributes:
        sample: The scenarios.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    def evaluate(self, problem: Problem, totals: Tensor) -> EvaluatedPoint:
        """Evaluate the expected deficit D and its derivatives at the totals, which have shape (G,).

        With a level q this takes two passes: one finds the tail, and the other takes the means over it.

        If the tail's edge is smoothed, let w be a row's tail factor and d its deficit. Then a = w (1 - q) is the
        fraction of the row that lies in the tail, and the smoothed mean is

            D = E[w d + width a (1 - a) / (2 (1 - q))].

        The rows with 0 < a < 1 form the edge's band, across which dw/dd is constant.
        """
        if not problem.level:
            return self._take_expectations(problem, totals)
        deficits = self.compute_deficits(problem, totals)
        tail = problem.tail(self.sample, deficits)
        rows = self.sample.find_rows(tail.factors > 0)
        tail_response = self.restrict(tail.reweight(self.sample), rows)
        width = problem.tail_width
        if not width:
            return tail_response._take_expectations(problem, totals)

        tail_mass = 1 - problem.level
        weights = self.sample.weights[rows]
        tail_fraction = (tail.factors[rows] * tail_mass).clamp_max(1)
        is_in_band = (tail_fraction > 0) & (tail_fraction < 1 - TAIL_FRACTION_ROUNDING)
        band_weights = weights * is_in_band / (width * tail_mass)
        point = tail_response._take_expectations(problem, totals, band_weights)
        smoothing_term = (
            self.sample.sum_over_ranks(weights @ (tail_fraction * (1 - tail_fraction))) * width / (2 * tail_mass)
        )
        return point._replace(deficit=point.deficit + float(smoothing_term))

    @abstractmethod
    def compute_deficits(self, problem: Problem, totals: Tensor) -> Tensor:
        """Compute each row's deficit at the totals, with shape (M,)."""

    @abstractmethod
    def restrict(self, sample: Sample, rows: Tensor) -> "Response":
        """Restrict this rule to some of its rows.

        Args:
            sample: The same scenarios as this rule has, possibly with other weights.
            rows: The indices of the rows to keep.

        Returns:
            The same rule on those rows of `sample`.
        """

    @abstractmethod
    def _evaluate_block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        """Evaluate the deficit and its derivatives in the totals on one block of rows.

        Args:
            problem: The problem, or a smoothed copy of it.
            totals: The group totals, with shape (G,).
            rows: Where the block lies in the sample.
            block: The block's M scenarios.

        Returns:
            Each row's deficit, with shape (M,); minus its gradient in the totals, with shape (M, G); and the block's
            contribution to `EvaluatedPoint.hessian`, with shape (G, G).
        """

    def _take_expectations(
        self, problem: Problem, totals: Tensor, band_weights: Tensor | None = None
    ) -> EvaluatedPoint:
        """Average the rows' deficits and their derivatives, in one pass over the sample.

        Args:
            problem: The problem, or a smoothed copy of it.
            totals: The group totals, with shape (G,).
            band_weights: If the tail's edge is smoothed, each row's probability times dw/dd, with shape (M,). The
                covariance of the rows' gradients under these weights is added to the Hessian.

        Returns:
            The means, with an estimate of their rounding error.
        """

        def sum_block(rows: slice, block: Sample) -> list[Tensor]:
            deficits, gradients, hessian = self._evaluate_block(problem, totals, rows, block)
            sums = [block.expect(deficits), block.expect(deficits.abs()), block.expect(gradients), hessian]
            if band_weights is None:
                return sums
            is_in_band = band_weights[rows] > 0
            weights = band_weights[rows][is_in_band]
            gradients = gradients[is_in_band]
            return [*sums, weights.sum(), weights @ gradients, gradients.T * weights @ gradients]

        deficit, magnitude, gradient, hessian, *band_moments = self.sample.accumulate(sum_block)
        if band_moments:
            mass, first_moment, second_moment = band_moments
            if mass > 0:
                hessian = hessian + (second_moment - torch.outer(first_moment, first_moment) / mass)
        # Rounding error in the positions reaches D through the gradient.
        magnitude = magnitude + gradient @ (totals.abs() + problem.group_std) / POSITION_ROUNDING_DIVISOR
        return EvaluatedPoint(totals, float(deficit), DEFICIT_ROUNDING * float(magnitude), gradient, hessian)


class ProjectedResponse(Response):
    """The rule that projects fixed proposals of cash onto the totals, with `Sharing.project`.

    Y(c) is piecewise linear in c. Let A = dY/dc, with shape (N, G), and let H be minus the Hessian of U. By the chain
    rule, the gradient is E[A' dU/dz] and the Hessian is E[A' H A].

    Attributes:
        proposals: The proposed cash, with shape (M, N). If it is None, -X is projected, which equalises the positions.
    """

    def __init__(self, sample: Sample, proposals: Tensor | None = None) -> None:
        super().__init__(sample)
        self.proposals = proposals

    def cash(self, problem: Problem, totals: Tensor, overwrite: bool = False) -> Tensor:
        """Compute the cash Y(c) in every scenario.

        Args:
            problem: The problem, which supplies the groups and the floor.
            totals: The group totals c, with shape (G,).
            overwrite: Whether to write the cash over the proposals, if there are any. That saves a table of memory.

        Returns:
            The cash, with shape (M, N).
        """
        if problem.sharing.deterministic:  # The result is an expanded view of one row, so it needs no blocks.
            return self._project(problem, totals, slice(None))[0]
        if not overwrite or self.proposals is None:
            return self.sample.map(lambda rows, _: self._project(problem, totals, rows)[0])
        for rows, _ in self.sample.blocks():
            self.proposals[rows] = self._project(problem, totals, rows)[0]
        return self.proposals

    def compute_deficits(self, problem: Problem, totals: Tensor) -> Tensor:
        """Compute each row's deficit under the projected cash, with shape (M,)."""

        def compute_block_deficits(rows: slice, block: Sample) -> Tensor:
            return problem.deficit(block.pnl + self._project(problem, totals, rows)[0])

        return self.sample.map(compute_block_deficits)

    def restrict(self, sample: Sample, rows: Tensor) -> "ProjectedResponse":
        """Restrict this rule and its proposals to some rows of the sample."""
        proposals = None if self.proposals is None else self.proposals[rows]
        return type(self)(sample.take(rows), proposals)

    def _evaluate_block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        sharing = problem.sharing
        cash, fractions = self._project(problem, totals, rows)
        deficits, gradient, curvature = problem.expand(block.pnl + cash)
        prices = sharing.sum(gradient if sharing.deterministic else gradient * fractions)
        return deficits, prices, curvature.projected_hessian(fractions, sharing, block)

    def _project(self, problem: Problem, totals: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """Return the cash in these rows, and the fraction of a change in its group's total that each member gets."""
        pnl = self.sample.pnl[rows]
        if problem.sharing.deterministic:  # The cash equals the totals, so only the shape of the proposals matters.
            return problem.sharing.project(pnl, totals, problem.risk_tolerance)
        proposals = -pnl if self.proposals is None else self.proposals[rows]
        return problem.sharing.project(proposals, totals, problem.risk_tolerance)


class FirstOrderResponse(ProjectedResponse):
    """The projection rule with a Hessian of zero, for a user's utility that has kinks.

    The Hessian from autograd would miss the kinks, and would cost N backward passes.
    """

    def _evaluate_block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        cash, fractions = self._project(problem, totals, rows)
        deficits, gradient = problem.deficit_and_gradient(block.pnl + cash)
        prices = problem.sharing.sum(gradient * fractions)
        return deficits, prices, totals.new_zeros(len(totals), len(totals))


class OptimalResponse(Response):
    """The rule that shares the totals optimally in each scenario, by Newton's method.

    By the envelope theorem, the gradient is E[prices]. The Hessian is given by `Curvature.reduced_hessian`.

    Attributes:
        cash: The latest solution, with shape (M, N). Each evaluation starts from it, and overwrites it.
    """

    def __init__(self, sample: Sample, cash: Tensor) -> None:
        super().__init__(sample)
        self.cash = cash
        self._diverged_count = cash.new_zeros(())

    def evaluate(self, problem: Problem, totals: Tensor) -> EvaluatedPoint:
        """Evaluate the expected deficit D and its derivatives under the optimal sharing of the totals.

        Raises:
            UnboundedError: On every rank, if the sharing diverges in any scenario.
        """
        point = super().evaluate(problem, totals)
        if self.sample.sum_over_ranks(self._diverged_count) > 0:
            raise UnboundedError
        return point

    def compute_deficits(self, problem: Problem, totals: Tensor) -> Tensor:
        """Compute each row's deficit under the optimal sharing, with shape (M,)."""
        return self.sample.map(lambda rows, block: self._evaluate_block(problem, totals, rows, block)[0])

    def restrict(self, sample: Sample, rows: Tensor) -> "OptimalResponse":
        """Restrict this rule to some rows of the sample, with a copy of their latest cash."""
        return OptimalResponse(sample.take(rows), self.cash[rows])

    def _evaluate_block(self, problem: Problem, totals: Tensor, rows: slice, block: Sample) -> Sequence[Tensor]:
        sharing = problem.sharing
        initial_cash = sharing.project(self.cash[rows], totals, problem.risk_tolerance)[0]
        cash, has_diverged = optimise_rows(problem, block.pnl, initial_cash)
        self.cash[rows] = cash
        self._diverged_count += has_diverged.sum()

        expansion = problem.expand(block.pnl + cash)
        step = compute_newton_step(problem, expansion, cash)
        # Rounding lets the sums of the cash drift from the totals. The drift is charged at its price, because extra
        # cash would otherwise look like a better sharing.
        deficits = expansion.deficit + (step.prices * (sharing.sum(cash) - totals)).sum(1)
        prices = torch.clamp_min(step.prices, 0)
        return deficits, prices, expansion.curvature.reduced_hessian(step.free, sharing, block)
