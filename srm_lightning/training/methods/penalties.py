"""What Algorithms 1 and 2 share: the constraint E[U] >= B as a penalty, in one group with no floor."""

from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.fund.needs import covers_everything

# A hinge enforces its constraint only if its weight exceeds the multiplier kappa. The paper's weights suit a
# kappa up to this one, and are scaled up for a larger.
SUITED_KAPPA = 0.06
EVALUATE_EVERY = 50


def check_problem(problem: Problem) -> None:
    if problem.level or covers_everything(problem):
        what = "level" if problem.level else "threshold 0 with gain_weight 0"
        raise InputError(f"Method paper penalises E[U] over all scenarios. For a {what}, use certified or reference.")
    if problem.sharing.count > 1 or problem.sharing.floor is not None:
        raise InputError(
            "Method paper handles one group with no floor. For sharing.groups or sharing.floor, use method "
            "certified or reference."
        )


def default_hinge_weight(printed: float, problem: Problem) -> float:
    return printed * max(1, solver_for(problem).start().kappa / SUITED_KAPPA) if problem.has_scenarios else printed


def hinge(problem: Problem, sample: Sample, positions: Tensor) -> Tensor:
    """(B - E[U(Z)])^+ for the positions Z, (M, N). The expectation is over all ranks."""
    return (sample.expect(problem.deficit(positions)) - problem.max_deficit).relu()
