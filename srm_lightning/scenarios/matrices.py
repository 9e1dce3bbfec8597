"""The covariance or correlation matrix of a law: matching it to the law's names, checking it, and factorising it."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.scenarios.table import Array

# A list of rows in the law's order, or a mapping by name from each column to its entries by the row's name.
Matrix: TypeAlias = Sequence[Sequence[float]] | Array | Mapping[str, Mapping[str, float]]

# A correlation may be wrong by this much, which is put down to rounding. It allows for four decimal places. Such errors
# move an eigenvalue of an N by N matrix by less than this amount times sqrt(N), unless they are systematic.
_ROUNDING = 1.01e-4
# A negative eigenvalue of a correlation matrix is too small to affect the variances unless it is below this value.
_NEGLIGIBLE_EIGENVALUE = -1e-9
# An eigenvalue of a correlation matrix counts as zero unless it is above this value.
_MIN_EIGENVALUE = 1e-14
# An error message names this many columns as the cause of a negative eigenvalue.
_NAMED_COLUMNS = 3


def factorise_covariance(covariance: Matrix, names: Sequence[str], key: str, is_correlation: bool = False) -> Array:
    """Return a matrix F, with shape (N, N), for which F F' equals a covariance or correlation matrix.

    The matrix is scaled to a correlation matrix before it is checked, so that a column with a small variance counts as
    much as any other. Negative eigenvalues that come from rounding are set to zero, and the variances are kept.

    Args:
        covariance: The matrix. If it has names, it may have more of them than are needed, in any order.
        names: The law's N columns.
        key: The name of the setting, for error messages.
        is_correlation: Whether the diagonal must hold ones.

    Raises:
        InputError: If the matrix doesn't fit the names, or is not symmetric and positive semi-definite.
    """
    matrix = _arrange(covariance, names, key)
    variances = matrix.diagonal()
    is_invalid = ~np.isclose(variances, 1) if is_correlation else variances < 0
    if is_invalid.any():
        column = int(is_invalid.argmax())
        rule = "must have ones on its diagonal" if is_correlation else "can't have a negative variance"
        raise InputError(f"{key} {rule}, but it has {variances[column]:.6g} for {names[column]!r}.")
    deviations = np.sqrt(variances)
    divisors = np.where(deviations > 0, deviations, 1.0)
    correlation = matrix / np.outer(divisors, divisors)

    asymmetry = np.abs(correlation - correlation.T)
    if asymmetry.max() > _ROUNDING:
        row, column = divmod(int(asymmetry.argmax()), len(names))
        raise InputError(
            f"{key} is not symmetric: the entry for {names[row]!r} and {names[column]!r} is {matrix[row, column]:.6g} "
            f"on one side of the diagonal and {matrix[column, row]:.6g} on the other. Make the two equal."
        )
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < -_ROUNDING * math.sqrt(len(names)):
        raise InputError(
            f"{key} is not positive semi-definite: as a correlation matrix, its smallest eigenvalue is "
            f"{eigenvalues[0]:.3g}. {_describe_contradiction(correlation, eigenvectors[:, 0], names)}"
        )
    # The symmetric square root is unique, so a seed gives the same sample whichever eigenvectors `eigh` picks.
    root_eigenvalues = np.sqrt(np.where(eigenvalues > _MIN_EIGENVALUE, eigenvalues, 0))
    root: Array = (eigenvectors * root_eigenvalues) @ eigenvectors.T
    if eigenvalues[0] < _NEGLIGIBLE_EIGENVALUE:
        root /= np.where(deviations > 0, np.linalg.norm(root, axis=1), 1)[:, None]
    return deviations[:, None] * root


def _arrange(matrix: Matrix, names: Sequence[str], key: str) -> Array:
    """Return the matrix as an array whose rows and columns follow the names."""
    size = len(names)
    if not isinstance(matrix, Mapping):
        if len(matrix) != size or any(len(row) != size for row in matrix):
            raise InputError(f"{key} must be a {size} by {size} matrix, one row for each institution.")
        return np.asarray(matrix, dtype=np.float64)

    def require_names(available: Mapping[str, object], kind: str) -> None:
        missing = [name for name in names if name not in available]
        if missing:
            raise InputError(f"{key} has no {kind} for {format_names(missing)}. {suggest(missing[0], available)}")

    require_names(matrix, "column")
    for column in names:
        require_names(matrix[column], "row")
    return np.array([[matrix[column][row] for column in names] for row in names], dtype=np.float64)


def _describe_contradiction(correlation: Array, eigenvector: Array, names: Sequence[str]) -> str:
    """Return the sentences that say which correlations cause a negative eigenvalue, which has this eigenvector."""
    row, column = divmod(int(np.abs(correlation).argmax()), len(names))
    if abs(correlation[row, column]) > 1 + _ROUNDING:
        return (
            f"The correlation of {names[row]!r} and {names[column]!r} is {correlation[row, column]:.6g}, and it must "
            "lie between -1 and 1."
        )
    columns = sorted(np.argsort(-np.abs(eigenvector), kind="stable")[:_NAMED_COLUMNS])
    return (
        f"The correlations contradict each other, above all those of {format_names(names[index] for index in columns)}"
        ". Estimate them all from the same dates, and keep at least four decimal places."
    )
