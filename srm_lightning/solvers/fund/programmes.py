"""Small programmes: linear ones by HiGHS, and quadratic ones by DAQP.

HiGHS solves quadratic programmes too, but cycles on those whose constraints leave little more than a point.
"""

from typing import Any, NamedTuple

import daqp
import highspy
import numpy as np

from srm_lightning.scenarios.table import Array

# Both solvers' tolerances are absolute, so callers scale their unknowns to be of about the size one.
FEASIBLE = 1e-9
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": FEASIBLE,
    "dual_feasibility_tolerance": FEASIBLE,
    "small_matrix_value": 1e-12,
}


class Optimum(NamedTuple):
    """The unknowns' `values`, and each constraint's multiplier, which is positive at its lower bound."""

    values: Array
    multipliers: Array


class Programme:
    """A linear programme. Unknowns and constraints are added in blocks, and each block's indices are returned."""

    def __init__(self) -> None:
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)

    @property
    def size(self) -> int:
        """How many constraints there are."""
        return int(self._highs.getNumRow())

    def unknowns(self, count: int, lower: Array | float = -np.inf, upper: Array | float = np.inf) -> Any:
        first = self._highs.getNumCol()
        self._highs.addVars(count, np.full(count, lower, float), np.full(count, upper, float))
        return first + np.arange(count)

    def constraints(
        self, count: int, *terms: tuple[Any, Any, Any], lower: Array | float = -np.inf, upper: Array | float = np.inf
    ) -> Any:
        """Sums between `lower` and `upper`.

        Each of the `terms` is three arrays that broadcast together: which of the new constraints, which unknown, and
        its coefficient there.
        """
        flat = [[each.ravel() for each in np.broadcast_arrays(*term)] for term in terms]
        rows, columns, values = (np.concatenate(parts) for parts in zip(*flat, strict=True))
        kept = np.flatnonzero(values)
        kept = kept[rows[kept].argsort(kind="stable")]
        starts = rows[kept].searchsorted(np.arange(count))
        first = self.size
        bounds = np.full(count, lower, float), np.full(count, upper, float)
        self._highs.addRows(count, *bounds, len(kept), starts, columns[kept], values[kept].astype(float))
        return first + np.arange(count)

    def minimise(self, costs: Array) -> Optimum | None:
        """Minimise costs' x, where x is the first unknowns. None if HiGHS finds no optimum."""
        highs = self._highs
        highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = highs.getSolution()
        return Optimum(np.array(solution.col_value), np.array(solution.row_dual))


def least_squares(squares: Array, costs: Array, bounds: tuple[Array, Array], rows: Array, least: Array) -> Array | None:
    """The x within `bounds`, with rows @ x >= least, that minimises sum(squares x^2) / 2 + costs' x; or None."""
    lower, upper = np.concatenate([bounds[0], least]), np.concatenate([bounds[1], np.full(len(rows), np.inf)])
    # DAQP's tolerances suit a unit Hessian.
    scale = 1 / np.sqrt(squares)
    lower[: len(scale)] /= scale
    upper[: len(scale)] /= scale
    found, _, status, _ = daqp.solve(
        np.eye(len(scale)), costs * scale, np.ascontiguousarray(rows * scale), upper, lower, primal_tol=FEASIBLE
    )
    return np.clip(found * scale, *bounds) if status > 0 else None
