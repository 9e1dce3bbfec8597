"""The interface of a solver. `choice.solver_for` picks the solver for a problem."""

import math
from abc import ABC, abstractmethod
from typing import Literal, TypeAlias

import numpy as np
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.passes import Outcome, StreamPasses, StreamSolution
from srm_lightning.solvers.solution import AcceptableTotals, Solution, StandardErrors, WarmStart
from srm_lightning.solvers.yardsticks import is_fully_covered

# How a solver shares given totals: by equalising the positions, in proportion to need, or by a search in each scenario.
SharingRule: TypeAlias = Literal["equalise", "need", "search"]

# A row may be on the tail's edge if its severity differs from the edge by less than this relative amount.
EDGE_TOLERANCE = 1e-8


class Solver(ABC):
    """The algorithms for one kind of problem.

    The methods form three groups. Every run calls the first. Only training calls the second, and only a stream calls
    the third, so a solver that supports neither may raise an `InputError` from them.

    The P&L that a solver gets always includes the buffers, and a `tolerance` is a fraction of the problem's scale.

    Attributes:
        problem: The problem to solve.
        rule: What `share` does, which decides what a saved policy must hold.
        nothing_to_learn: Whether the best sharing is known in advance, so that a network has nothing to learn.
        is_exact: Whether `solve` gives the exact optimum, whatever the tolerance and the starting point.
        has_prices: Whether the density comes from marginal prices, which the dual stage can improve on.
        has_unsmoothed_kinks: Whether the utility has kinks that can't be smoothed, so that there may never be a lower
            bound.
    """

    rule: SharingRule
    nothing_to_learn: bool
    is_exact = False
    has_prices = False
    has_unsmoothed_kinks = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    # Solving a sample in memory

    @abstractmethod
    def solve(self, sample: Sample, tolerance: float = 1e-4, initial_totals: Tensor | None = None) -> Solution:
        """Find the least total cash with E[U(X + Y)] >= B, with its density and its bounds.

        This is all that `method="reference"` does to rows in memory.

        Args:
            sample: The scenarios.
            tolerance: The largest gap between the bounds that counts as converged.
            initial_totals: The totals of a similar problem, with shape (G,), which the solver may use as a warm start.
        """

    @abstractmethod
    def share(self, pnl: Tensor, totals: Tensor) -> Tensor:
        """Return the best cash, (M, N), for any scenarios, (M, N), when the groups have these totals, (G,)."""

    @abstractmethod
    def marginal_value(self, solution: Solution, rows: Tensor, pnl: Tensor) -> Tensor:
        """Return the capital that one more unit of P&L would save, per unit of probability.

        This is the m of `sensitivity.py`. It equals the density for a member above its floor, and is less on the floor.

        Args:
            solution: The solution on the sample.
            rows: The indices of K rows of the sample.
            pnl: The P&L in those rows, with shape (K, N).

        Returns:
            A value for each of the rows and each institution, with shape (K, N).
        """

    @abstractmethod
    def standard_errors(self, sample: Sample, solution: Solution, allocations: Tensor, draws: Draws) -> StandardErrors:
        """Estimate the Monte Carlo errors of rho and of the `allocations`, (N,). The sample must not be sharded."""

    @abstractmethod
    def rho_standard_error(self, sample: Sample, solution: Solution, draws: Draws) -> float:
        """Estimate the standard error of rho alone, which is far cheaper than `standard_errors`."""

    # Supporting the training of a network

    @abstractmethod
    def find_rough_totals(self) -> Tensor:
        """Return totals to start from, with shape (G,). They are found on the problem's sketch."""

    @abstractmethod
    def find_warm_start(self) -> WarmStart:
        """Return a linear rule for the cash, from which training can start."""

    @abstractmethod
    def evaluate(
        self, sample: Sample, proposals: Tensor | None, previous: AcceptableTotals, tolerance: float
    ) -> tuple[AcceptableTotals, Solution]:
        """Find the least acceptable totals when a network decides how they are shared, and prove bounds on rho.

        Args:
            sample: The scenarios.
            proposals: The network's cash before the projection, with shape (M, N), or None if there is nothing to
                learn, in which case `share` divides the totals. The proposals may be overwritten.
            previous: The totals from the last evaluation, at which the search starts.
            tolerance: The largest gap between the bounds that counts as converged.

        Returns:
            The totals, and the solution that `prove_bounds` gives for them.
        """

    @abstractmethod
    def prove_bounds(self, sample: Sample, proposals: Tensor | None, acceptable: AcceptableTotals) -> Solution:
        """Compute the cash, the density and the bounds on rho for totals that `evaluate` has found."""

    # Solving a stream: see `finalise.py`

    @abstractmethod
    def solve_every_row(self, passes: StreamPasses, totals: Tensor, cutoff: float, tolerance: float) -> StreamSolution:
        """Solve a stream in which every row matters. Every rank must call this method.

        Args:
            passes: The passes over the stream, whose problem is this solver's.
            totals: The optimal totals on the working set, with shape (G,).
            cutoff: The rows with a higher severity than this are kept for the result.
            tolerance: The largest gap between the bounds that counts as converged.
        """

    def prefers_row_generation(self, sample: Sample, severity: Tensor) -> bool:
        """Decide whether to solve a stream on its worst rows alone, given the `severity` of its working set."""
        return bool(self.problem.level)

    def find_relevant_severity(self, sample: Sample, solution: Solution, severity: Tensor) -> float:
        """Return a severity below which no row affects the solution, given the `severity` of each row of a sample."""
        assert solution.density is not None
        edge = self.problem.tail(sample, severity).edge
        if not solution.is_on_floor(self.problem):
            # The edge is smoothed, so the density may reach a little beyond it.
            edge = min(edge, float(severity[solution.density.any(1)].min()))
        magnitude = abs(edge) + float(severity[severity >= edge].mean() - edge)
        return edge - (EDGE_TOLERANCE * magnitude + float(np.finfo(float).tiny))

    def stay_covered(self, cutoff: float, old_totals: Tensor, new_totals: Tensor) -> bool:
        """Return whether rows with a severity up to `cutoff` at the old totals are certainly covered at the new ones.

        Covered rows can't affect the solution, so row generation can then stop without another pass.
        """
        return False

    def propose(self, passes: StreamPasses, pnl: Tensor, totals: Tensor) -> Tensor | None:
        """Return proposals of cash for some rows of a stream, or None if they are to be shared by `share`."""
        return None if passes.network is None else passes.network(pnl)

    def share_stream_rows(self, passes: StreamPasses, pnl: Tensor, totals: Tensor) -> Tensor:
        """Return the cash for some rows of a stream, which is the projection of any proposals."""
        proposals = self.propose(passes, pnl, totals)
        if proposals is None:
            return self.share(pnl, totals)
        cash, _ = self.problem.sharing.project(proposals, totals, self.problem.risk_tolerance)
        return cash

    def compute_outcome(self, passes: StreamPasses, pnl: Tensor, totals: Tensor) -> Outcome:
        """Share the totals in some rows of a stream, and return how bad each row then is."""
        positions = pnl + self.share_stream_rows(passes, pnl, totals)
        severity = self.problem.deficit(positions).nan_to_num(math.inf)
        return Outcome(severity, is_fully_covered(positions, self.problem.scale))
