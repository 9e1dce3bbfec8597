"""The one place where a problem's kind decides how it is solved."""

from contextlib import suppress

from torch import Tensor

from srm_lightning.errors import NumericalError
from srm_lightning.problem.custom_utility import Shape
from srm_lightning.problem.exponential import Exponential
from srm_lightning.problem.kinked import Kinked, PiecewiseLinear
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.base import Solver
from srm_lightning.solvers.decomposition.kinked import CuttingPlaneSolver, SmoothingSolver
from srm_lightning.solvers.decomposition.smooth import SmoothSolver
from srm_lightning.solvers.fund.solver import FundSolver
from srm_lightning.solvers.solution import Solution


def solver_for(problem: Problem) -> Solver:
    """
    >>> import srm_lightning as srm
    >>> scenarios = srm.ScenarioDataModule([[1.0, -1.0], [-2.0, 0.0]]).evaluation
    >>> type(solver_for(Problem(scenarios, srm.PiecewiseLinear()))).__name__
    'FundSolver'
    """
    return FundSolver(problem) if isinstance(problem.utility, PiecewiseLinear) else decomposition_solver_for(problem)


def decomposition_solver_for(problem: Problem) -> SmoothSolver:
    """The solver that works with marginal prices. The dual stage's networks learn corrections to those."""
    if isinstance(problem.utility, Kinked):
        return SmoothingSolver(problem)
    if problem.shape != Shape.SMOOTH:
        return CuttingPlaneSolver(problem)
    # Under this utility a group's marginal utilities are equal when its positions, counted in units, are.
    return SmoothSolver(problem, levels=isinstance(problem.utility, Exponential))


def solve_with_warm_start(problem: Problem, sample: Sample, tolerance: float, near: Tensor | None) -> Solution:
    """Method reference, from the totals of a similar problem, (G,), if there is one; and afresh if that fails."""
    solver = solver_for(problem)
    if near is not None and problem.shape == Shape.SMOOTH:
        with suppress(NumericalError):
            solution = solver.solve(sample, tolerance, near.maximum(problem.sharing.lowest_totals))
            if solution.error(problem) <= tolerance:
                return solution
    return solver.solve(sample, tolerance)
