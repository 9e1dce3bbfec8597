"""What Algorithms 1 and 2 share: the constraint E[U] >= B as a penalty."""

from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.start import starting_point

# The paper's lambda and lambda_alpha. A hinge is exact only above kappa, and these suit a kappa up to 0.06.
PRIMAL_HINGE, DUAL_HINGE, SUITED_KAPPA = 0.02, 0.1, 0.06


def check_sharing(problem: Problem) -> None:
    if problem.sharing.count > 1 or problem.sharing.floor is not None:
        raise InputError(
            "Method paper handles one group with no floor. For sharing.groups or sharing.floor, use method "
            "certified or reference."
        )


def hinge_weight(given: float | None, printed: float, problem: Problem) -> float:
    return given or printed * max(1, starting_point(problem).kappa / SUITED_KAPPA)


def violation(problem: Problem, sample: Sample, positions: Tensor) -> Tensor:
    """(B - E[U])^+, of the expectation over all ranks."""
    return (sample.expect(problem.deficit(positions)) - problem.max_deficit).relu()
