"""The one place where the kind of a problem decides how it is solved."""

from contextlib import suppress

from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.custom_utility import UtilityShape
from srm_lightning.problem.exponential import Exponential
from srm_lightning.problem.kinked import KinkedUtility, PiecewiseLinear
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.base import Solver
from srm_lightning.solvers.decomposition.kinked import CuttingPlaneSolver, SmoothingSolver
from srm_lightning.solvers.decomposition.smooth import SmoothSolver
from srm_lightning.solvers.fund.solver import FundSolver
from srm_lightning.solvers.solution import Solution


def solver_for(problem: Problem) -> Solver:
    """Return the solver for a problem.

    >>> import srm_lightning as srm
    >>> scenarios = srm.ScenarioDataModule([[1.0, -1.0], [-2.0, 0.0]]).evaluation
    >>> type(solver_for(Problem(scenarios, srm.PiecewiseLinear()))).__name__
    'FundSolver'
    """
    if isinstance(problem.utility, PiecewiseLinear):
        return FundSolver(problem)
    return decomposition_solver_for(problem)


def decomposition_solver_for(problem: Problem) -> SmoothSolver:
    """Return the solver that works with marginal prices, to which the dual stage's networks learn corrections."""
    if isinstance(problem.utility, KinkedUtility):
        return SmoothingSolver(problem)
    if problem.shape != UtilityShape.SMOOTH:
        return CuttingPlaneSolver(problem)
    # Under the exponential utility, equalising a group's positions makes its marginal utilities equal.
    return SmoothSolver(problem, equalises=isinstance(problem.utility, Exponential))


def solve_with_warm_start(
    problem: Problem, sample: Sample, tolerance: float, initial_totals: Tensor | None
) -> Solution:
    """Solve a sample by the reference method, and start again without the warm start if that doesn't converge.

    Args:
        problem: The problem to solve.
        sample: The scenarios, with the buffers added.
        tolerance: The largest gap between the bounds that counts as converged, as a fraction of the scale.
        initial_totals: The totals of a similar problem, with shape (G,), or None.
    """
    solver = solver_for(problem)
    if initial_totals is not None and problem.shape == UtilityShape.SMOOTH:
        with suppress(NumericalError):
            solution = solver.solve(sample, tolerance, initial_totals.maximum(problem.sharing.lowest_totals))
            if solution.error(problem) <= tolerance:
                return solution
    return solver.solve(sample, tolerance)
