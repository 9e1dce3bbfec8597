"""Interfaces to the solvers of small programmes: HiGHS for linear ones, and DAQP for quadratic ones.

HiGHS can solve quadratic programmes too, but it cycles on those whose feasible set is little more than a point.
"""

from typing import Any, NamedTuple

import daqp
import highspy
import numpy as np

from srm_lightning.scenarios.table import Array

# The tolerances of both solvers are absolute, so callers must scale their variables to a size of about one.
FEASIBILITY_TOLERANCE = 1e-9
_HIGHS_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": FEASIBILITY_TOLERANCE,
    "dual_feasibility_tolerance": FEASIBILITY_TOLERANCE,
    "small_matrix_value": 1e-12,
}


class Optimum(NamedTuple):
    """The solution of a linear programme.

    Attributes:
        values: The value of each variable.
        multipliers: The multiplier of each constraint. It is positive if the lower bound binds, and negative if the
            upper bound does.
    """

    values: Array
    multipliers: Array


class LinearProgramme:
    """A linear programme that is built from blocks of variables and constraints, and solved by HiGHS."""

    def __init__(self) -> None:
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in _HIGHS_OPTIONS.items():
            self._highs.setOptionValue(name, value)

    @property
    def constraint_count(self) -> int:
        """The number of constraints that have been added."""
        return int(self._highs.getNumRow())

    def add_variables(self, count: int, lower: Array | float = -np.inf, upper: Array | float = np.inf) -> Any:
        """Add `count` variables with these bounds, and return their indices."""
        first_index = self._highs.getNumCol()
        self._highs.addVars(count, np.full(count, lower, float), np.full(count, upper, float))
        return first_index + np.arange(count)

    def add_constraints(
        self, count: int, *terms: tuple[Any, Any, Any], lower: Array | float = -np.inf, upper: Array | float = np.inf
    ) -> Any:
        """Add constraints of the form lower <= A x <= upper.

        Args:
            count: The number of new constraints.
            *terms: The entries of A. Each term is three arrays that broadcast together: the position of a constraint
                among the new ones, the index of a variable, and the coefficient of that variable in that constraint.
            lower: The lower bounds, as a number or with shape (count,).
            upper: The upper bounds, as a number or with shape (count,).

        Returns:
            The indices of the new constraints in the programme, with shape (count,).
        """
        flat_terms = [[array.ravel() for array in np.broadcast_arrays(*term)] for term in terms]
        rows, columns, values = (np.concatenate(arrays) for arrays in zip(*flat_terms, strict=True))

        # HiGHS takes the matrix in compressed sparse row format.
        entries = np.flatnonzero(values)
        entries = entries[rows[entries].argsort(kind="stable")]
        row_starts = rows[entries].searchsorted(np.arange(count))

        first_index = self.constraint_count
        self._highs.addRows(
            count,
            np.full(count, lower, float),
            np.full(count, upper, float),
            len(entries),
            row_starts,
            columns[entries],
            values[entries].astype(float),
        )
        return first_index + np.arange(count)

    def minimise(self, costs: Array) -> Optimum | None:
        """Minimise costs . x, where x is the first `len(costs)` variables. Return None if HiGHS finds no optimum."""
        highs = self._highs
        highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = highs.getSolution()
        return Optimum(np.array(solution.col_value), np.array(solution.row_dual))


def solve_quadratic_programme(
    curvatures: Array, costs: Array, bounds: tuple[Array, Array], constraints: Array, constraint_bounds: Array
) -> Array | None:
    """Solve a quadratic programme with a diagonal Hessian, by the dual active-set method of DAQP.

    The programme is

        minimise sum(curvatures x^2) / 2 + costs . x
        such that bounds[0] <= x <= bounds[1] and constraints @ x >= constraint_bounds.

    Args:
        curvatures: The diagonal of the Hessian, which must be positive, with shape (V,) for V variables.
        costs: The linear coefficients, with shape (V,).
        bounds: The lower and the upper bounds on x, each with shape (V,).
        constraints: The coefficients of K inequalities, with shape (K, V).
        constraint_bounds: The right-hand sides of the inequalities, with shape (K,).

    Returns:
        The minimiser, with shape (V,), or None if DAQP finds none.
    """
    lower = np.concatenate([bounds[0], constraint_bounds])
    upper = np.concatenate([bounds[1], np.full(len(constraints), np.inf)])
    # The tolerances of DAQP suit an identity Hessian, so the programme is solved for x / scale.
    scale = 1 / np.sqrt(curvatures)
    count = len(scale)
    lower[:count] /= scale
    upper[:count] /= scale
    scaled_constraints = np.ascontiguousarray(constraints * scale)
    scaled_solution, _, status, _ = daqp.solve(
        np.eye(count), costs * scale, scaled_constraints, upper, lower, primal_tol=FEASIBILITY_TOLERANCE
    )
    return np.clip(scaled_solution * scale, *bounds) if status > 0 else None
