"""The table of P&L scenarios, and values given for each of its institutions."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from srm_lightning.errors import InputError, format_names, suggest

Array: TypeAlias = NDArray[np.float64]
PerInstitution: TypeAlias = float | Sequence[float] | Mapping[str, float] | Array

MAX_CELLS = 250_000_000
MAX_INSTITUTIONS = 2_000
# From about this size, one copy of a table fewer is worth a little time.
LARGE_CELLS = 2**23


class Moments(NamedTuple):
    """Of each institution's P&L, (N,); and the least and the most of their sum."""

    mean: Array
    std: Array
    sums: tuple[float, float]


@dataclass(frozen=True, eq=False)
class ScenarioTable:
    """P&L with gains positive (the paper's X): a row a scenario, a column an institution.

    `weights` are positive and need not sum to one. `labels` name the rows, usually by date. `notes` say
    what was read and what was left out; `warnings` say what looks wrong. `dates` are there if every row has one.
    With `keeps_gaps` the P&L is NaN where it is unknown, and such a table can't be solved as it is.
    `ratios` are what each cell was multiplied by, if the rows were rescaled to the latest volatility.
    If these rows stand in for a stream, each stands for so many `draws`, and `moments` are those of the whole stream.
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
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"Institutions need distinct names, but {format_names(repeated)} is repeated.")
        if (wrong := np.isinf(self.pnl) if self.keeps_gaps else ~np.isfinite(self.pnl)).any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(f"Row {row + 1}, column {self.names[column]!r} is {self.pnl[row, column]}.")
        if self.weights is not None and not (
            self.weights.shape == (len(self),) and (np.isfinite(self.weights) & (self.weights > 0)).all()
        ):
            raise InputError("The scenario weights must be one positive number for each row.")

    def __len__(self) -> int:
        return len(self.pnl)

    @property
    def probabilities(self) -> Array:
        weights = np.ones(len(self)) if self.weights is None else self.weights
        return weights / float(weights.sum())

    @property
    def counts(self) -> Array:
        if self.draws is not None:
            return self.draws
        return np.ones(len(self)) if self.weights is None else count_draws(self.weights)

    def take(self, rows: NDArray[Any]) -> "ScenarioTable":
        """The same table with only these rows."""
        return replace(
            self,
            pnl=self.pnl[rows],
            weights=None if self.weights is None else self.weights[rows],
            labels=None if self.labels is None else self.labels[rows],
            dates=None if self.dates is None else self.dates[rows],
            draws=None if self.draws is None else self.draws[rows],
            ratios=None if self.ratios is None else self.ratios[rows],
        )

    def only(self, names: Sequence[str]) -> "ScenarioTable":
        """The same table with only these columns, in this order."""
        if tuple(names) == self.names:
            return self
        place = {name: at for at, name in enumerate(self.names)}
        return replace(self, pnl=self.pnl.take([place[name] for name in names], 1), names=tuple(names))

    def fingerprint(self, rows: int = MAX_CELLS) -> str:
        """A digest of the names, the P&L and the weights: of all of them, or of about this many `rows`."""
        digest = hashlib.sha256(repr(self.names).encode())
        for array in (self.pnl, self.probabilities):
            digest.update(np.ascontiguousarray(array[:: max(len(self) // rows, 1)]).data)
        return digest.hexdigest()


def split_holdout(count: int, share: float, seed: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Of `count` rows, those to keep, and a random `share` to set aside."""
    aside = round(share * count)
    if not 0 < aside < count:
        raise InputError(f"holdout: {share} of {count} rows leaves one of the two parts empty.")
    order = np.random.default_rng(seed).permutation(count)
    return np.sort(order[aside:]), np.sort(order[:aside])


def count_draws(weights: Array) -> Array:
    """How many independent draws each row stands for: whole-number weights count repeated rows."""
    return weights if (weights == weights.round()).all() else np.ones(len(weights))


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"X{n + 1}" for n in range(count))


def check_size(rows: int, columns: int, what: str) -> None:
    """Refuse a table too large to hold, before it is built."""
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


def per_institution(value: PerInstitution, names: Sequence[str], key: str) -> Array:
    """One number an institution, from a number, a list in column order or a mapping by name.

    >>> per_institution({"B": 2, "A": 1}, ["A", "B"], "alpha")
    array([1., 2.])
    """
    given: Any = value
    if hasattr(given, "items"):  # a mapping or a pandas Series
        by_name = {str(name): number for name, number in given.items()}
        for name in by_name:
            if name not in names:
                raise InputError(f"{key}: {name!r} is not an institution. {suggest(name, names)}")
        if missing := [name for name in names if name not in by_name]:
            raise InputError(f"{key} has no value for {format_names(missing)}.")
        given = [by_name[name] for name in names]
    try:
        numbers = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{key} must be a number, a list of numbers or a mapping by name.") from None
    if numbers.ndim and numbers.shape != (len(names),):
        raise InputError(f"{key} has {numbers.size} values, but there are {len(names)} institutions.")
    if not np.isfinite(numbers).all():
        raise InputError(f"{key} must be finite.")
    return np.broadcast_to(numbers, len(names)).copy()
