"""The answer that a trained one is compared with."""

from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.closed_form import closed_form
from srm_lightning.solvers.reference import solve_reference
from srm_lightning.solvers.solution import Solution

# Up to this many cells the reference solver takes less time than training does.
CHEAP_CELLS = 2_000_000
# A reference solution further than this from its optimum, as gap / scale, is too rough to compare with.
MAX_ERROR = 1e-6


class Benchmark(NamedTuple):
    """A `solution` from the `source` "closed_form" or "reference", with its allocations, (N,), and its alpha_B."""

    source: str
    solution: Solution
    allocations: Tensor
    penalty: float | None


@torch.no_grad()
def find_benchmark(problem: Problem, sample: Sample, reference: bool | None = None) -> Benchmark | None:
    """The closed form, or else the reference solver's answer, or None if there is neither.

    The reference solver runs if `reference` is True. If that is None, it runs only where it is cheap.
    """
    source, solution = "closed_form", closed_form(problem, sample)
    if solution is None:
        if not (_cheap(problem, sample) if reference is None else reference):
            return None
        try:
            source, solution = "reference", solve_reference(problem, sample)
        except NumericalError:
            return None
        if solution.error(problem) > MAX_ERROR:
            return None
    allocations, penalty = solution.allocations(problem, sample), solution.penalty(problem, sample)
    assert allocations is not None
    return Benchmark(source, solution, allocations, penalty)


def _cheap(problem: Problem, sample: Sample) -> bool:
    if problem.has_own_kinks:  # the reference solver would repeat training's cuts, or else prove nothing
        return False
    cells = float(sample.total(sample.pnl.new_tensor(sample.pnl.numel())))
    # A user's utility has a dense Hessian, with N entries for each cell.
    return cells * (1 if problem.utility.proven else len(problem.names)) <= CHEAP_CELLS
