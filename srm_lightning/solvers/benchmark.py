"""The answer that a trained one is compared with."""

from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.closed_form import closed_form
from srm_lightning.solvers.ord import ord_norms, ord_ratio
from srm_lightning.solvers.solution import Solution

# Up to this many cells the reference solver takes less time than training does.
CHEAP_CELLS = 2_000_000
# A reference solution further than this from its optimum, as gap / scale, is too rough to compare with.
MAX_ERROR = 1e-6


class Benchmark(NamedTuple):
    """A `solution` from the `source` "closed_form" or "reference", with its allocations, (N,), and its alpha_B.

    A closed form's solution has no cash. Its `cash_for` any rows of P&L is worked out when it is needed.
    """

    source: str
    solution: Solution
    allocations: Tensor
    penalty: float | None
    cash_for: Callable[[Tensor], Tensor] | None = None

    def cash_ord(self, cash: Tensor, sample: Sample) -> float:
        """The ORD of `cash`, (M, N), on the `sample` that the solution is for."""

        def norms(rows: slice, block: Sample) -> list[Tensor]:
            stored = self.solution.cash
            truth = stored[rows] if stored is not None else cast(Callable[..., Tensor], self.cash_for)(block.pnl)
            return [ord_norms(cash[rows], truth, block.weights)]

        return float(ord_ratio(*sample.accumulate(norms)))


@torch.no_grad()
def find_benchmark(problem: Problem, sample: Sample, reference: bool | None = None) -> Benchmark | None:
    """The closed form, or else the reference solver's answer, or None if there is neither.

    The reference solver runs if `reference` is True. If that is None, it runs only where it is cheap.
    """
    if (formula := closed_form(problem, sample)) is not None:
        solution, density = Solution(formula.rho, None, formula.density), problem.sharing.to_members
        (shares,) = sample.accumulate(
            lambda rows, block: [block.expect(density(formula.density[rows]) * formula.cash(block.pnl))]
        )
        return Benchmark("closed_form", solution, shares, solution.penalty(problem, sample), formula.cash)
    if not (_cheap(problem, sample) if reference is None else reference):
        return None
    try:
        solution = solver_for(problem).solve(sample)
    except NumericalError:
        return None
    if solution.error(problem) > MAX_ERROR:
        return None
    allocations = solution.allocations(problem, sample)
    assert allocations is not None
    return Benchmark("reference", solution, allocations, solution.penalty(problem, sample))


def _cheap(problem: Problem, sample: Sample) -> bool:
    if solver_for(problem).has_unsmoothed_kinks:  # it would repeat training's cuts, or else prove nothing
        return False
    cells = float(sample.total(sample.pnl.new_tensor(sample.pnl.numel())))
    # A user's utility has a dense Hessian, with N entries for each cell.
    return cells * (1 if problem.utility.is_built_in else len(problem.names)) <= CHEAP_CELLS
