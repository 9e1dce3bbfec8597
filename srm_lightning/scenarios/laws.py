"""Laws to sample scenarios from.

Samples from a law. A user's law is checked, since a faulty one would give a plausible answer.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from srm_lightning.config.parts import RemembersArguments
from srm_lightning.config.settings import CustomLawSettings, LawSettings
from srm_lightning.config.user_code import blaming, import_object, require_recorded
from srm_lightning.errors import InputError, suggest
from srm_lightning.scenarios.positions import members_pnl
from srm_lightning.scenarios.table import (
    Array,
    PerInstitution,
    ScenarioTable,
    check_size,
    default_names,
    per_institution,
)

Matrix: TypeAlias = Sequence[Sequence[float]] | Array

# The theory asks for bounded P&L. One normal draw in 1e15 lies beyond this many standard deviations.
TRUNCATION = 8.0


class Law(RemembersArguments, ABC):
    """A joint law of P&L to draw scenarios from. Subclass it, set `names` and write `draw`.

    Attributes:
        names: The institutions, in column order.

    >>> import srm_lightning as srm
    >>> class Uniform(srm.Law):
    ...     names = ("A", "B")
    ...     def draw(self, rows, rng):
    ...         return rng.uniform(-1, 1, (rows, 2))
    >>> srm.solve(Uniform(), n_train=100, n_test=200, method="reference").pnl.shape
    (200, 2)
    """

    names: Sequence[str]
    heavy_tailed = False

    @abstractmethod
    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Independent scenarios of shape (rows, institutions), with all their randomness from `rng`."""


class Beta(Law):
    """X_n = Z_n + Z_0, with independent Beta(a, b) variables Z (the paper's section 5.3)."""

    def __init__(self, institutions: int = 10, a: float = 2.0, b: float = 5.0) -> None:
        if min(institutions, a, b) <= 0:
            raise InputError("The Beta law needs positive institutions, a and b.")
        check_size(1, institutions, what="The Beta law")
        self.names, self.a, self.b = default_names(institutions), a, b

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        own = rng.beta(self.a, self.b, (rows, len(self.names)))
        own += rng.beta(self.a, self.b, (rows, 1))
        return own


class Gaussian(Law):
    """A normal law, from `cov` or from `std` and `correlation`; conditional on the row sum if `fixed_sum`.

    >>> law = Gaussian(mean={"A": 1, "B": 2}, std=1, correlation=0.5, fixed_sum=4)
    >>> law.draw(2, np.random.default_rng(0)).sum(1).round(12)
    array([4., 4.])
    """

    def __init__(
        self,
        mean: PerInstitution,
        cov: Matrix | None = None,
        std: PerInstitution | None = None,
        correlation: float | Matrix | None = None,
        fixed_sum: float | None = None,
    ) -> None:
        self.names = _names(mean, std, cov, correlation)
        check_size(1, len(self.names), what="The law")
        self.mean = per_institution(mean, self.names, "scenarios.mean")
        if cov is not None and std is None and correlation is None:
            self.factor = _square_root(cov, len(self.names), "scenarios.cov")
        elif cov is None and std is not None:
            self.factor = self._factor(std, 0.0 if correlation is None else correlation)
        else:
            raise InputError("scenarios: give either cov, or std with an optional correlation.")
        self.fixed_sum = fixed_sum
        if fixed_sum is not None:
            self._condition(fixed_sum)

    def _factor(self, std: PerInstitution, correlation: float | Matrix) -> Array:
        deviations = per_institution(std, self.names, "scenarios.std")
        if (deviations < 0).any():
            raise InputError("scenarios.std can't be negative.")
        if isinstance(correlation, int | float):
            correlation = np.where(np.eye(len(self.names), dtype=bool), 1.0, correlation)
        root = _square_root(correlation, len(self.names), "scenarios.correlation")
        if not np.allclose(np.diagonal(correlation), 1):
            raise InputError("scenarios.correlation must have ones on its diagonal.")
        return deviations[:, None] * root

    def _condition(self, total: float) -> None:
        loading = self.factor.sum(0)
        variance = loading @ loading
        if variance <= 1e-12 * np.square(self.factor).sum():
            raise InputError("scenarios.fixed_sum: under this covariance the sum is constant already.")
        regression = self.factor @ loading / variance
        self.mean = self.mean + regression * (total - self.mean.sum())
        self.factor = self.factor - np.outer(regression, loading)

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        pnl = self._shocks(rows, rng) @ self.factor.T
        pnl += self.mean
        return pnl

    def _shocks(self, rows: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((rows, len(self.names))).clip(-TRUNCATION, TRUNCATION)


class StudentT(Gaussian):
    """A multivariate Student-t law with `df` > 2. `cov` and `std` are those of the law itself."""

    heavy_tailed = True

    def __init__(
        self,
        df: float,
        mean: PerInstitution,
        cov: Matrix | None = None,
        std: PerInstitution | None = None,
        correlation: float | Matrix | None = None,
        fixed_sum: float | None = None,
    ) -> None:
        if not df > 2:
            raise InputError(f"scenarios.df must be above 2 for the covariance to exist; got {df}.")
        super().__init__(mean, cov, std, correlation, fixed_sum)
        self.df = df

    def _shocks(self, rows: int, rng: np.random.Generator) -> Array:
        return super()._shocks(rows, rng) * np.sqrt((self.df - 2) / rng.chisquare(self.df, (rows, 1)))


def _names(*values: object) -> tuple[str, ...]:
    for value in values:
        if isinstance(value, Mapping):
            return tuple(str(name) for name in value)
    for value in values:
        if isinstance(value, Sequence | np.ndarray) and len(value):
            return default_names(len(value))
    raise InputError("scenarios.mean must be a list or a mapping, to say how many institutions there are.")


def _square_root(given: Matrix, size: int, key: str) -> Array:
    """F with F F' equal to the matrix. It is judged as a correlation, so no column is too small to count."""
    if len(given) != size or any(len(row) != size for row in given):
        raise InputError(f"{key} must be a {size} by {size} matrix, one row for each institution.")
    matrix = np.asarray(given, dtype=np.float64)
    deviations = np.sqrt(np.abs(matrix.diagonal()))
    unit = np.where(deviations > 0, deviations, 1.0)
    matrix = matrix / np.outer(unit, unit)
    if not np.allclose(matrix, matrix.T, atol=1e-9):
        raise InputError(f"{key} must be finite and symmetric.")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-9:
        raise InputError(
            f"{key} is not positive semi-definite: as a correlation matrix, its smallest eigenvalue is {values[0]:.3g}."
        )
    # The symmetric root is unique, so a seed gives the same sample whatever basis `eigh` picks.
    root: Array = (vectors * np.sqrt(np.where(values > 1e-14, values, 0))) @ vectors.T
    return deviations[:, None] * root


LAWS: dict[str, Callable[..., Law]] = {"beta": Beta, "gaussian": Gaussian, "student_t": StudentT}


class Holding(Law):
    """The law of the members' P&L, when they hold `positions` in instruments that follow `law`."""

    def __init__(self, law: Law, positions: pd.DataFrame) -> None:
        self.law, self.positions = law, positions
        self.names, self.heavy_tailed = tuple(positions.index), law.heavy_tailed

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        return members_pnl(draw(self.law, rows, rng), self.positions).pnl


class Subset(Law):
    """The law of some of another's columns."""

    def __init__(self, law: Law, names: Sequence[str]) -> None:
        for name in names:
            if name not in names_of(law):
                raise InputError(f"scenarios.columns: the law has no {name!r}. {suggest(name, names_of(law))}")
        self.law, self.names, self.heavy_tailed = law, tuple(names), law.heavy_tailed

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        return draw(self.law, rows, rng).only(self.names).pnl


def build_law(settings: LawSettings) -> Law:
    if not isinstance(settings, CustomLawSettings):
        return LAWS[settings.kind](**settings.model_dump(exclude=set(LawSettings.model_fields)))
    require_recorded(settings.args, "scenarios.args")
    code = import_object(settings.target, "scenarios.target")
    with blaming("scenarios.target", settings.target):
        law = code(**settings.args)
    if not isinstance(law, Law):
        raise InputError(f"scenarios.target: {settings.target} should be a subclass of srm_lightning.Law.")
    return law


def train_and_test(law: Law, n_train: int, n_test: int, seed: int) -> tuple[ScenarioTable, ScenarioTable]:
    """Two samples from separate streams, so that neither depends on the other's size."""
    names = names_of(law)
    for key, rows in (("n_train", n_train), ("n_test", n_test)):
        check_size(rows, len(names), what=f"The sample that {key} asks for")
    first, again = (draw(law, min(n_test, 8), np.random.default_rng(seed)).pnl for _ in range(2))
    if not np.array_equal(first, again):
        raise InputError(
            f"{_label(law)} gave different scenarios from the same generator. Take all the randomness in draw from "
            "rng, so that runs can be repeated and resumed, and all devices see the same sample."
        )
    train, test = np.random.default_rng(seed).spawn(2)
    note = f"Drew {n_train:,} training and {n_test:,} test scenarios of {len(names)} institutions."
    return draw(law, n_train, train), draw(law, n_test, test, note)


def draw(law: Law, rows: int, rng: np.random.Generator, *notes: str) -> ScenarioTable:
    names = names_of(law)
    try:
        drawn: Any = law.draw(rows, rng)
        if hasattr(drawn, "columns") and set(drawn.columns) == set(names):
            drawn = drawn[list(names)]
        pnl = np.require(np.asarray(drawn), np.float64, ["C", "W"])
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"{_label(law)} failed to draw: {type(error).__name__}: {error}") from error
    if pnl.shape != (rows, len(names)):
        raise InputError(f"{_label(law)} drew the shape {pnl.shape} for {rows} rows of {len(names)} names.")
    try:
        return ScenarioTable(pnl, names, notes=notes)
    except InputError as error:
        raise InputError(f"{_label(law)} drew scenarios that can't be used. {error}") from None


def names_of(law: Law) -> tuple[str, ...]:
    names = getattr(law, "names", None)
    if isinstance(names, str) or not hasattr(names, "__len__") or not len(law.names):
        raise InputError(f"{_label(law)} needs an attribute `names`, which lists the institutions.")
    return tuple(map(str, law.names))


def _label(law: Law) -> str:
    return f"scenarios.target: the law {type(law).__name__}"
