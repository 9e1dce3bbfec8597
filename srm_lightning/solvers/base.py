"""What every solver can do. `choice` picks one for a problem."""

from abc import ABC, abstractmethod
from typing import Literal, TypeAlias

from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.solution import AcceptableTotals, Solution, StandardErrors, WarmStart

# How given totals are shared with no network: by levelling the positions, in proportion to need, or by a search.
Rule: TypeAlias = Literal["equalise", "need", "search"]


class Solver(ABC):
    """The methods for one kind of problem. P&L includes the buffers, and `tolerance` is a share of the scale.

    Attributes:
        rule: What `share` does, and so what a saved policy must hold.
        only_totals: Whether the best sharing is known in advance, so that a network has nothing to learn.
    """

    rule: Rule
    only_totals: bool
    #: Whether `solve` gives the exact optimum, whatever the tolerance and the starting point.
    is_exact = False
    #: Whether the density comes from marginal prices, which the dual stage can improve on.
    has_prices = False
    #: Whether the utility has kinks that can't be smoothed, so that there may never be a lower bound.
    has_unsmoothed_kinks = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def solve(self, sample: Sample, tolerance: float = 1e-4, near: Tensor | None = None) -> Solution:
        """Method reference: the least total cash with E[U(X + Y)] >= B, with its density and its bounds.

        The search may start from `near`, the totals of a similar problem, (G,).
        """

    @abstractmethod
    def share(self, pnl: Tensor, totals: Tensor) -> Tensor:
        """The best cash, (M, N), for any scenarios, (M, N), at the group `totals`, (G,)."""

    @abstractmethod
    def rough_totals(self) -> Tensor:
        """Totals to start from, (G,), found on the problem's sketch."""

    @abstractmethod
    def start(self) -> WarmStart:
        """Where training starts."""

    @abstractmethod
    def evaluate(
        self, sample: Sample, proposals: Tensor | None, before: AcceptableTotals, tolerance: float
    ) -> tuple[AcceptableTotals, Solution]:
        """The cheapest acceptable totals when a network's `proposals`, (M, N), share them out, and their `bracket`.

        The search starts from those that were found `before`. The cash may overwrite the proposals.
        """

    @abstractmethod
    def bracket(self, sample: Sample, proposals: Tensor | None, acceptable: AcceptableTotals) -> Solution:
        """The solution that `evaluate` gave with these totals."""

    @abstractmethod
    def marginal_value(self, solution: Solution, rows: Tensor, pnl: Tensor) -> Tensor:
        """m, (K, N): the capital that one more unit of P&L saves, per unit of probability, in K `rows` of the sample.

        `pnl` is that of those rows. m is the density for a member off its floor, and less on it: see `sensitivity`.
        """

    @abstractmethod
    def rho_error(self, sample: Sample, solution: Solution, draws: Draws) -> float:
        """The first of the `errors` alone, which is far cheaper."""

    @abstractmethod
    def errors(self, sample: Sample, solution: Solution, allocations: Tensor, draws: Draws) -> StandardErrors:
        """The standard errors of the `solution` and its `allocations`, (N,), on the whole sample."""
