"""The known answer with which a trained one is compared: the closed form, or else the reference solver's."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.closed_form import solve_in_closed_form
from srm_lightning.solvers.ord import compute_ord_norms, divide_ord_norms
from srm_lightning.solvers.solution import ClosedForm, Solution

# Up to this many cells, the reference solver takes less time than training does.
CHEAP_CELLS = 2_000_000
# A reference solution whose gap is more than this fraction of the scale is too rough to compare with.
MAX_ERROR = 1e-6


class Benchmark(NamedTuple):
    """An exact answer for the evaluation sample.

    Attributes:
        source: "closed_form" or "reference".
        solution: The answer. That of a closed form has no cash, to save memory.
        allocations: The fair allocations, with shape (N,).
        penalty: The paper's penalty alpha_B.
        cash_function: For a closed form, the function from any rows of P&L to their cash.
    """

    source: str
    solution: Solution
    allocations: Tensor
    penalty: float | None
    cash_function: Callable[[Tensor], Tensor] | None = None

    def cash_ord(self, cash: Tensor, sample: Sample) -> float:
        """Compute the ORD of some cash, (M, N), against the benchmark's cash on the same sample."""

        def block_norms(rows: slice, block: Sample) -> list[Tensor]:
            if self.solution.cash is not None:
                truth = self.solution.cash[rows]
            else:
                assert self.cash_function is not None
                truth = self.cash_function(block.pnl)
            return [compute_ord_norms(cash[rows], truth, block.weights)]

        (norms,) = sample.accumulate(block_norms)
        return float(divide_ord_norms(norms))


@torch.no_grad()
def find_benchmark(
    problem: Problem, sample: Sample, reference: bool | None = None, get_solution: Callable[[], Solution] | None = None
) -> Benchmark | None:
    """Find an exact answer to compare with.

    Args:
        problem: The problem.
        sample: The evaluation sample, with the buffers added.
        reference: Whether to run the reference solver if there is no closed form. If None, it runs where it is cheap.
        get_solution: A function that returns the reference solver's answer, if the caller has already found it.

    Returns:
        The closed form, or else the reference solver's answer, or None if there is neither.
    """
    formula = solve_in_closed_form(problem, sample)
    if formula is not None:
        return _from_closed_form(problem, sample, formula)
    if reference is None:
        reference = _is_reference_cheap(problem, sample)
    if not reference:
        return None
    try:
        solution = solver_for(problem).solve(sample) if get_solution is None else get_solution()
    except NumericalError:
        return None
    if solution.error(problem) > MAX_ERROR:
        return None
    allocations = solution.allocations(problem, sample)
    assert allocations is not None
    return Benchmark("reference", solution, allocations, solution.penalty(problem, sample))


def _from_closed_form(problem: Problem, sample: Sample, formula: ClosedForm) -> Benchmark:
    def block_allocations(rows: slice, block: Sample) -> list[Tensor]:
        return [block.expect(problem.sharing.to_members(formula.density[rows]) * formula.cash(block.pnl))]

    solution = Solution(formula.rho, None, formula.density)
    (allocations,) = sample.accumulate(block_allocations)
    return Benchmark("closed_form", solution, allocations, solution.penalty(problem, sample), formula.cash)


def _is_reference_cheap(problem: Problem, sample: Sample) -> bool:
    """Return whether the reference solver is worth running beside training."""
    if solver_for(problem).has_unsmoothed_kinks:  # It would repeat the cuts that training makes, or prove nothing.
        return False
    cells = float(sample.sum_over_ranks(sample.pnl.new_tensor(sample.pnl.numel())))
    if not problem.utility.is_built_in:  # A user's utility has a dense Hessian, with N entries for each cell.
        cells *= len(problem.names)
    return cells <= CHEAP_CELLS
