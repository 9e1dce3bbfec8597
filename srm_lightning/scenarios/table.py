"""The table of P&L scenarios in memory, and the settings that give one number for each of its institutions.

Shapes count M scenarios and N institutions.
"""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from srm_lightning.errors import InputError, format_names, suggest

Array: TypeAlias = NDArray[np.float64]
# One number for all institutions, a list in column order, or a mapping from institution to number.
PerInstitution: TypeAlias = float | Sequence[float] | Mapping[str, float] | Array

# The limits on the size of a table in memory.
MAX_CELLS = 250_000_000
MAX_INSTITUTIONS = 2_000
# From about this many cells, it is worth spending a little time to avoid a copy of a table.
LARGE_CELLS = 2**23


class Moments(NamedTuple):
    """Summary statistics of the P&L in a whole stream.

    Attributes:
        mean: The mean of each institution's P&L, with shape (N,).
        std: The standard deviation of each institution's P&L, with shape (N,).
        sum_range: The smallest and the largest sum of the institutions' P&L in any scenario.
    """

    mean: Array
    std: Array
    sum_range: tuple[float, float]


@dataclass(frozen=True, eq=False)
class ScenarioTable:
    """A table of P&L, which is the paper's X, with one row per scenario and one column per institution.

    Attributes:
        pnl: The P&L, with shape (M, N). Gains are positive.
        names: The institutions, in column order.
        weights: A positive weight for each row, with shape (M,), or None if the rows are equally likely. The weights
            need not sum to one.
        labels: The names of the rows, with shape (M,). They are usually dates.
        notes: Sentences that tell the user what was read and what was left out.
        warnings: Sentences that tell the user what looks wrong.
        dates: The date of each row, with shape (M,), or None unless every row has one.
        keeps_gaps: Whether the P&L may be NaN where it is unknown. Such a table cannot be solved as it is.
        ratios: The factor by which each cell was multiplied, with shape (M, N), if the rows were rescaled to the latest
            volatility.
        draws: The number of a stream's draws that each row represents, with shape (M,), if the rows are a subsample of
            a stream.
        moments: The moments of the whole stream, if the rows are a subsample of one.

    Raises:
        InputError: If the table is empty or too large, or has repeated names, invalid P&L or invalid weights.
    """

    pnl: Array
    names: tuple[str, ...]
    weights: Array | None = None
    labels: NDArray[Any] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    dates: NDArray[np.datetime64] | None = None
    keeps_gaps: bool = False
    ratios: Array | None = None
    draws: Array | None = None
    moments: Moments | None = None

    def __post_init__(self) -> None:
        if self.pnl.ndim != 2 or 0 in self.pnl.shape or self.pnl.shape[1] != len(self.names):
            raise InputError(
                "The scenarios must be a table with at least one row and a column for each institution; "
                f"got the shape {self.pnl.shape} for {len(self.names)} names."
            )
        check_size(len(self), len(self.names), what="The table")

        repeated = [name for name, count in Counter(self.names).items() if count > 1]
        if repeated:
            raise InputError(f"Institutions need distinct names, but {format_names(repeated)} is repeated.")

        is_invalid = np.isinf(self.pnl) if self.keeps_gaps else ~np.isfinite(self.pnl)
        if is_invalid.any():
            row, column = np.argwhere(is_invalid)[0]
            raise InputError(f"Row {row + 1}, column {self.names[column]!r} is {self.pnl[row, column]}.")

        if self.weights is not None:
            has_right_shape = self.weights.shape == (len(self),)
            if not (has_right_shape and (np.isfinite(self.weights) & (self.weights > 0)).all()):
                raise InputError("The scenario weights must be one positive number for each row.")

    def __len__(self) -> int:
        return len(self.pnl)

    @property
    def probabilities(self) -> Array:
        """The probability of each row, with shape (M,). The probabilities sum to one."""
        weights = np.ones(len(self)) if self.weights is None else self.weights
        return weights / float(weights.sum())

    @property
    def draw_counts(self) -> Array:
        """The number of independent draws that each row represents, with shape (M,), for standard errors."""
        if self.draws is not None:
            return self.draws
        return np.ones(len(self)) if self.weights is None else count_draws(self.weights)

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size, which is the number of equally likely draws that would be as precise."""
        return 1 / float((self.probabilities**2 / self.draw_counts).sum())

    def take(self, rows: NDArray[Any]) -> "ScenarioTable":
        """Return a table with only these rows, which are given as indices or as a mask."""
        return replace(
            self,
            pnl=self.pnl[rows],
            weights=None if self.weights is None else self.weights[rows],
            labels=None if self.labels is None else self.labels[rows],
            dates=None if self.dates is None else self.dates[rows],
            draws=None if self.draws is None else self.draws[rows],
            ratios=None if self.ratios is None else self.ratios[rows],
        )

    def select_columns(self, names: Sequence[str]) -> "ScenarioTable":
        """Return a table with only these columns, in this order."""
        if tuple(names) == self.names:
            return self
        column_by_name = {name: column for column, name in enumerate(self.names)}
        columns = [column_by_name[name] for name in names]
        return replace(self, pnl=self.pnl.take(columns, 1), names=tuple(names))

    def fingerprint(self, rows: int = MAX_CELLS) -> str:
        """Return a SHA-256 digest of the names, the P&L and the probabilities.

        Args:
            rows: About how many evenly spaced rows to include. By default all the rows are included.
        """
        step = max(len(self) // rows, 1)
        digest = hashlib.sha256(repr(self.names).encode())
        for array in (self.pnl, self.probabilities):
            digest.update(np.ascontiguousarray(array[::step]).data)
        return digest.hexdigest()


def parse_per_institution(value: PerInstitution, names: Sequence[str], key: str) -> Array:
    """Convert a setting to an array with one number per institution.

    Args:
        value: One number for all, a list in column order, or a mapping or pandas Series keyed by institution.
        names: The institutions, in column order.
        key: The name of the setting, for error messages.

    Returns:
        A new array with shape (N,).

    Raises:
        InputError: If the value does not give exactly one finite number for each institution.

    Example:
        >>> parse_per_institution({"B": 2, "A": 1}, ["A", "B"], "alpha")
        array([1., 2.])
    """
    values: Any = value
    if hasattr(values, "items"):
        values = _order_by_institution(values, names, key)
    elif hasattr(values, "tolist"):  # NumPy can't read a tensor that is on a GPU.
        values = values.tolist()
    try:
        numbers = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{key} must be a number, a list of numbers or a mapping by name.") from None
    if numbers.ndim and numbers.shape != (len(names),):
        raise InputError(f"{key} has {numbers.size} values, but there are {len(names)} institutions.")
    if not np.isfinite(numbers).all():
        raise InputError(f"{key} must be finite.")
    return np.broadcast_to(numbers, len(names)).copy()


def _order_by_institution(mapping: Mapping[Any, Any], names: Sequence[str], key: str) -> list[Any]:
    """Return the values of the setting `key` in the order of `names`, after checking that it has exactly those keys."""
    value_by_name = {str(name): value for name, value in mapping.items()}
    for name in value_by_name:
        if name not in names:
            raise InputError(f"{key}: {name!r} is not an institution. {suggest(name, names)}")
    missing = [name for name in names if name not in value_by_name]
    if missing:
        raise InputError(f"{key} has no value for {format_names(missing)}.")
    return [value_by_name[name] for name in names]


def check_size(rows: int, columns: int, what: str) -> None:
    """Check that a table of this size may be held in memory, before it is built.

    Args:
        rows: The number of scenarios.
        columns: The number of institutions.
        what: The subject of the error message, such as "The table".

    Raises:
        InputError: If the table would have too many columns or too many cells.
    """
    if columns > MAX_INSTITUTIONS:
        raise InputError(
            f"{what} has {columns:,} columns; the limit is {MAX_INSTITUTIONS:,} institutions. "
            "Scenarios go in rows and institutions in columns."
        )
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{what} has {rows:,} rows of {columns:,} columns; the limit is {MAX_CELLS:,} cells in memory. A law, or "
            "a Parquet file or folder, can be larger under scenarios.stream."
        )


def split_holdout(count: int, fraction: float, seed: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Split `count` rows at random into those to keep and a `fraction` to hold out.

    Returns:
        The sorted indices of the rows to keep, and those of the rows to hold out.

    Raises:
        InputError: If either part would be empty.
    """
    holdout_count = round(fraction * count)
    if not 0 < holdout_count < count:
        raise InputError(f"holdout: {fraction} of {count} rows leaves one of the two parts empty.")
    order = np.random.default_rng(seed).permutation(count)
    return np.sort(order[holdout_count:]), np.sort(order[:holdout_count])


def count_draws(weights: Array) -> Array:
    """Return the number of independent draws that each weighted row represents.

    If all the weights are whole numbers, they are taken to count repeated rows. Otherwise each row is one draw.
    """
    are_whole_numbers = (weights == weights.round()).all()
    return weights if are_whole_numbers else np.ones(len(weights))


def default_names(count: int) -> tuple[str, ...]:
    """Return the names X1, X2, ... for `count` institutions that have none."""
    return tuple(f"X{index + 1}" for index in range(count))


def is_total_of_others(row: Array, column_sums: Array) -> bool:
    """Return whether a nonzero row is the sum of all the other rows, given the sums that include it."""
    return bool(row.any() and np.allclose(column_sums - row, row, rtol=1e-3, atol=0))
