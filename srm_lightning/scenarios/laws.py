"""The probability laws from which scenarios are sampled, and the functions that sample from them.

What a law draws is always checked, since a fault in a user's law would otherwise give a plausible answer.
"""

from abc import ABC
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.config.parts import RecordArgumentsMixin
from srm_lightning.config.settings import CustomLawSettings, LawSettings
from srm_lightning.config.user_code import import_object, require_recorded, wrap_user_errors
from srm_lightning.errors import InputError, suggest
from srm_lightning.scenarios.importance import Proposal
from srm_lightning.scenarios.matrices import Matrix, factorise_covariance
from srm_lightning.scenarios.positions import compute_member_pnl
from srm_lightning.scenarios.table import (
    Array,
    PerInstitution,
    ScenarioTable,
    check_size,
    default_names,
    parse_per_institution,
)

# The theory needs bounded P&L, so plain draws are clipped at this many standard deviations. One in 1e15 lies beyond.
TRUNCATION = 8.0
# The row sum counts as constant unless its variance is above this fraction of the sum of the institutions' variances.
_MIN_SUM_VARIANCE_FRACTION = 1e-12
# A law draws this many rows twice, to show that its draws are repeatable.
_REPEATABILITY_ROWS = 8
# A row may differ by this fraction of the largest P&L when it is computed among other rows. It allows for float32.
_ROW_TOLERANCE = 1e-5


class Law(RecordArgumentsMixin, ABC):
    """A joint law of P&L to draw scenarios from. Subclass it, set `names` and write `draw`.

    For importance sampling, set `normals` and write `from_normals` instead. The law then needs no `draw`.

    Attributes:
        names: The institutions, in column order.
        normals: The number of independent standard normal variables from which `from_normals` makes a scenario.

    Example:
        >>> import srm_lightning as srm
        >>> class Uniform(srm.Law):
        ...     names = ("A", "B")
        ...     def draw(self, rows, rng):
        ...         return rng.uniform(-1, 1, (rows, 2))
        >>> srm.solve(Uniform(), n_train=100, n_test=200, method="reference").pnl.shape
        (200, 2)
    """

    names: Sequence[str]
    normals: int
    #: Whether the law's tails are too heavy for exponential moments to exist. It is used only for warnings.
    heavy_tailed = False

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Draw independent scenarios of the P&L.

        Args:
            rows: The number of scenarios.
            rng: The generator from which all the randomness must come.

        Returns:
            The P&L with gains positive, with shape (rows, institutions).
        """
        return self.from_normals(rng.standard_normal((rows, self.normals)))

    def from_normals(self, z: Array) -> Array:
        """Convert independent standard normal variables to scenarios. Each row must depend only on its own normals.

        Args:
            z: The normals, with shape (rows, normals). Importance sampling gives values far out in their tails.

        Returns:
            The P&L with gains positive, with shape (rows, institutions).
        """
        raise NotImplementedError("write draw, or else set normals and write from_normals")


class Beta(Law):
    """The law of the paper's section 5.3: X_n = Z_n + Z_0, where the Z are independent Beta(a, b) variables."""

    def __init__(self, institutions: int = 10, a: float = 2.0, b: float = 5.0) -> None:
        if min(institutions, a, b) <= 0:
            raise InputError("The Beta law's settings institutions, a and b must all be positive.")
        check_size(1, institutions, what="The Beta law")
        self.names = default_names(institutions)
        self.a = a
        self.b = b

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Draw each institution's term Z_n, and add the common term Z_0."""
        pnl = rng.beta(self.a, self.b, (rows, len(self.names)))
        pnl += rng.beta(self.a, self.b, (rows, 1))
        return pnl


class Gaussian(Law):
    """A multivariate normal law, X = mean + F z, where z holds independent standard normal variables.

    Give either `cov`, or `std` with an optional `correlation`. The institutions take their names from the first
    argument that is a mapping, and are otherwise called X1, X2 and so on.

    Args:
        mean: The means: one number for all, a list in column order, or a mapping from institution to number.
        cov: The covariance matrix, with shape (N, N).
        std: The standard deviations, in the same forms as `mean`.
        correlation: One correlation for every pair of institutions, or a matrix with shape (N, N). The default is 0.
        fixed_sum: If given, the law is conditioned on the institutions' P&L summing to this number.

    Attributes:
        mean: The mean after any conditioning, with shape (N,).
        factor: The matrix F, with shape (N, N). F F' is the covariance after any conditioning.

    Example:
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
        self.names = _infer_names(mean, std, cov, correlation)
        check_size(1, len(self.names), what="The law")
        self.normals = len(self.names)
        self.mean = parse_per_institution(mean, self.names, "scenarios.mean")
        if cov is not None and std is None and correlation is None:
            self.factor = factorise_covariance(cov, self.names, "scenarios.cov")
        elif cov is None and std is not None:
            self.factor = self._compute_factor(std, 0.0 if correlation is None else correlation)
        else:
            raise InputError("scenarios: give either cov, or std with an optional correlation.")
        self.fixed_sum = fixed_sum
        if fixed_sum is not None:
            self._condition_on_sum(fixed_sum)

    def _compute_factor(self, std: PerInstitution, correlation: float | Matrix) -> Array:
        """Return the matrix F, (N, N), for these standard deviations and correlations."""
        deviations = parse_per_institution(std, self.names, "scenarios.std")
        if (deviations < 0).any():
            raise InputError("scenarios.std can't be negative.")
        if isinstance(correlation, int | float):
            correlation = np.where(np.eye(len(self.names), dtype=bool), 1.0, correlation)
        root = factorise_covariance(correlation, self.names, "scenarios.correlation", is_correlation=True)
        return deviations[:, None] * root

    def _condition_on_sum(self, fixed_sum: float) -> None:
        """Replace the mean and the factor with those of the law conditional on the row sum S being `fixed_sum`.

        With the regression coefficients b = Cov(X, S) / Var(S), the conditional variable is X + b (fixed_sum - S).
        """
        sum_loadings = self.factor.sum(0)
        sum_variance = sum_loadings @ sum_loadings
        if sum_variance <= _MIN_SUM_VARIANCE_FRACTION * np.square(self.factor).sum():
            raise InputError("scenarios.fixed_sum: under this covariance the sum is constant already.")
        coefficients = self.factor @ sum_loadings / sum_variance
        self.mean = self.mean + coefficients * (fixed_sum - self.mean.sum())
        self.factor = self.factor - np.outer(coefficients, sum_loadings)

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Draw the shocks z, and return mean + F z for each row."""
        pnl = self._draw_shocks(rows, rng) @ self.factor.T
        pnl += self.mean
        return pnl

    def from_normals(self, z: Array) -> Array:
        """Return mean + F z for each row."""
        pnl = z @ self.factor.T
        pnl += self.mean
        return pnl

    def _draw_shocks(self, rows: int, rng: np.random.Generator) -> Array:
        """Draw standard normal shocks with shape (rows, N), clipped at `TRUNCATION`."""
        return rng.standard_normal((rows, len(self.names))).clip(-TRUNCATION, TRUNCATION)


class StudentT(Gaussian):
    """A multivariate Student-t law with `df` > 2 degrees of freedom.

    The other arguments are those of `Gaussian`. `cov` and `std` describe the law itself, and not its scale matrix.
    """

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
        self.df = df
        super().__init__(mean, cov, std, correlation, fixed_sum)
        self.normals += 1
        self._conditional_df = df if fixed_sum is None else df + 1

    def from_normals(self, z: Array) -> Array:
        """Scale the first N normals by a chi-square variable, which is the last normal's quantile."""
        from scipy import special  # SciPy is slow to import, and plain draws don't need it.

        df = self._conditional_df
        # The lower tail, which gives the large losses, keeps its precision. The upper one would round to infinity.
        chi_square = 2 * special.gammaincinv(df / 2, special.ndtr(z[:, -1:].clip(max=TRUNCATION)))
        return super().from_normals(z[:, :-1] * np.sqrt((df - 2) / chi_square))

    def _condition_on_sum(self, fixed_sum: float) -> None:
        """Condition on the row sum, which also tells how large the scale is that all the institutions share.

        Let d be the distance of `fixed_sum` from the sum's mean, in standard deviations. The conditional law has df + 1
        degrees of freedom, and (df - 2 + d^2) / (df - 1) times the covariance that a normal law would have.
        """
        sum_variance = np.square(self.factor.sum(0)).sum()
        distance = fixed_sum - self.mean.sum()
        super()._condition_on_sum(fixed_sum)
        self.factor = self.factor * np.sqrt((self.df - 2 + distance**2 / sum_variance) / (self.df - 1))

    def _draw_shocks(self, rows: int, rng: np.random.Generator) -> Array:
        """Draw shocks with unit variance: normal shocks times sqrt((df - 2) / chi-square), one chi-square per row."""
        df = self._conditional_df
        return super()._draw_shocks(rows, rng) * np.sqrt((df - 2) / rng.chisquare(df, (rows, 1)))


class PortfolioLaw(Law):
    """The law of the members' P&L when they hold positions in some instruments.

    Args:
        law: The law of the P&L of one unit of each instrument.
        positions: The quantities held, with one row per member and one column per instrument.
    """

    def __init__(self, law: Law, positions: pd.DataFrame) -> None:
        self.law = law
        self.positions = positions
        self.names = tuple(positions.index)
        self.heavy_tailed = law.heavy_tailed

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Draw the instruments' P&L, and return the members' P&L."""
        return compute_member_pnl(draw(self.law, rows, rng), self.positions).pnl

    def from_normals(self, z: Array) -> Array:
        """Convert the normals to the instruments' P&L, and return the members' P&L."""
        return compute_member_pnl(transform_normals(self.law, z), self.positions).pnl


class MarginalLaw(Law):
    """The marginal law of the columns `names` of another law."""

    def __init__(self, law: Law, names: Sequence[str]) -> None:
        for name in names:
            if name not in get_law_names(law):
                raise InputError(f"scenarios.columns: the law has no {name!r}. {suggest(name, get_law_names(law))}")
        self.law = law
        self.names = tuple(names)
        self.heavy_tailed = law.heavy_tailed

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        """Draw all the columns of the other law, and return the selected ones."""
        return draw(self.law, rows, rng).select_columns(self.names).pnl

    def from_normals(self, z: Array) -> Array:
        """Convert the normals to all the columns of the other law, and return the selected ones."""
        return transform_normals(self.law, z).select_columns(self.names).pnl


# The built-in laws, by their names in a config.
BUILT_IN_LAWS: dict[str, Callable[..., Law]] = {"beta": Beta, "gaussian": Gaussian, "student_t": StudentT}


def build_law(settings: LawSettings) -> Law:
    """Build the law that a config's `scenarios` section describes. This imports the user's code for a custom law.

    The section must hold its matrices, and not the paths of their files. `load_law` reads those.

    Raises:
        InputError: If the law's arguments are invalid, or the user's code fails or does not give a `Law`.
    """
    if not isinstance(settings, CustomLawSettings):
        arguments = settings.model_dump(exclude=set(LawSettings.model_fields))
        return BUILT_IN_LAWS[settings.kind](**arguments)
    require_recorded(settings.args, "scenarios.args")
    code = import_object(settings.target, "scenarios.target")
    with wrap_user_errors("scenarios.target", settings.target):
        law = code(**settings.args)
    if not isinstance(law, Law):
        raise InputError(f"scenarios.target: {settings.target} should be a subclass of srm_lightning.Law.")
    return law


def unwrap_law(law: Law) -> Law:
    """Return the law as the user gave it, before any columns were selected or any positions applied."""
    return unwrap_law(law.law) if isinstance(law, PortfolioLaw | MarginalLaw) else law


def supports_importance_sampling(law: Law) -> bool:
    """Return whether a law has `from_normals`. One that it inherits doesn't count if it has a `draw` of its own."""
    for cls in type(unwrap_law(law)).__mro__:
        if "from_normals" in vars(cls) or "draw" in vars(cls):
            return cls is not Law and "from_normals" in vars(cls)
    return False


def count_normals(law: Law) -> int:
    """Return the number of standard normals from which a law makes a scenario.

    Raises:
        InputError: If the law is not written as a function of standard normals.
    """
    law = unwrap_law(law)
    if not supports_importance_sampling(law):
        raise InputError(
            f"scenarios.sampling: importance needs a law that defines normals and from_normals, as gaussian and "
            f"student_t do, but the law {type(law).__name__} only has draw. Define them, or set sampling to plain."
        )
    count = getattr(law, "normals", None)
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(
            f"{_format_law(law)} needs an attribute `normals`, which is the number of columns that from_normals "
            f"takes; got {count!r}."
        )
    return int(count)


def draw_train_and_test(
    law: Law, n_train: int, n_test: int, seed: int, proposal: Proposal | None = None
) -> tuple[ScenarioTable, ScenarioTable]:
    """Draw a training sample of `n_train` rows and a test sample of `n_test` rows, from any proposal or else plainly.

    The two samples use separate random generators, so neither depends on the size of the other.

    Raises:
        InputError: If a sample would be too large, or the law's draws are invalid or not repeatable.
    """
    names = get_law_names(law)
    for key, rows in (("n_train", n_train), ("n_test", n_test)):
        check_size(rows, len(names), what=f"The sample that {key} asks for")
    _check_repeatable(law, min(n_test, _REPEATABILITY_ROWS), seed)
    train_rng, test_rng = np.random.default_rng(seed).spawn(2)
    note = f"Drew {n_train:,} training and {n_test:,} test scenarios of {len(names)} institutions."
    training = draw(law, n_train, train_rng, proposal)
    return training, replace(draw(law, n_test, test_rng, proposal), notes=(note,))


def draw(law: Law, rows: int, rng: np.random.Generator, proposal: Proposal | None = None) -> ScenarioTable:
    """Draw scenarios from a law, check them, and return them as a table.

    Args:
        law: The law. If it draws a DataFrame whose columns are its names, they are put in the order of the names.
        rows: The number of scenarios.
        rng: The random generator.
        proposal: The proposal for importance sampling, which gives the rows weights. None draws them plainly.

    Raises:
        InputError: If the law fails, or draws the wrong shape or values that are not finite.
    """
    if proposal is not None:
        return transform_normals(law, *proposal.draw(rows, rng))
    return _build_table(law, rows, lambda: law.draw(rows, rng))


def transform_normals(law: Law, normals: Array, weights: Array | None = None) -> ScenarioTable:
    """Convert normals, (M, d), to a table of a law's scenarios with these weights, (M,). It raises as `draw` does."""
    # A user's law may change its argument in place.
    is_built_in = type(law) in (Gaussian, StudentT, PortfolioLaw, MarginalLaw)
    return _build_table(
        law, len(normals), lambda: law.from_normals(normals if is_built_in else normals.copy()), weights
    )


def _build_table(law: Law, rows: int, compute_pnl: Callable[[], Any], weights: Array | None = None) -> ScenarioTable:
    """Call one of a law's methods, check the P&L that it returns, and build the table."""
    names = get_law_names(law)
    try:
        values = compute_pnl()
        if hasattr(values, "columns") and set(values.columns) == set(names):
            values = values[list(names)]
        pnl = np.require(np.asarray(values), np.float64, ["C", "W"])  # The array must be contiguous and writable.
    except Exception as error:  # The user's code may raise anything.
        if isinstance(error, InputError) and law is not unwrap_law(law):
            raise  # The error names the user's own law already.
        raise InputError(f"{_format_law(law)} failed to draw: {type(error).__name__}: {error}") from error
    if pnl.shape != (rows, len(names)):
        raise InputError(f"{_format_law(law)} drew the shape {pnl.shape} for {rows} rows of {len(names)} names.")
    try:
        return ScenarioTable(pnl, names, weights)
    except InputError as error:
        raise InputError(f"{_format_law(law)} drew scenarios that can't be used. {error}") from None


def get_law_names(law: Law) -> tuple[str, ...]:
    """Return the names of a law's columns as strings.

    Raises:
        InputError: If the law does not list at least one name.
    """
    names = getattr(law, "names", None)
    if isinstance(names, str) or not hasattr(names, "__len__") or not len(law.names):
        raise InputError(f"{_format_law(law)} needs an attribute `names`, which lists the institutions.")
    return tuple(map(str, law.names))


def _check_repeatable(law: Law, rows: int, seed: int) -> None:
    """Check that a law draws the same scenarios twice from generators with the same seed."""
    first = draw(law, rows, np.random.default_rng(seed)).pnl
    second = draw(law, rows, np.random.default_rng(seed)).pnl
    if not np.array_equal(first, second):
        raise InputError(
            f"{_format_law(law)} gave different scenarios from the same generator. Take all the randomness in draw "
            "from rng, so that runs can be repeated and resumed, and all devices see the same sample."
        )


def check_from_normals(law: Law) -> None:
    """Check that a law makes each scenario from that row's normals alone, since the weights are otherwise wrong."""
    normals = np.random.default_rng(0).standard_normal((_REPEATABILITY_ROWS, count_normals(law)))
    half = _REPEATABILITY_ROWS // 2
    whole = transform_normals(law, normals).pnl
    part = transform_normals(law, normals[half:]).pnl
    if not np.allclose(whole[half:], part, rtol=0, atol=_ROW_TOLERANCE * np.abs(whole).max()):
        raise InputError(
            f"{_format_law(law)} gave different scenarios for the same normals. from_normals must compute each row "
            "from that row of z alone, with no other randomness, and no means or ranks over the rows."
        )


def _format_law(law: Law) -> str:
    """Return the words that name a law at the start of an error message."""
    return f"scenarios.target: the law {type(law).__name__}"


def _infer_names(*arguments: object) -> tuple[str, ...]:
    """Return the keys of the first mapping among a law's arguments, or else default names to fit the first list."""
    for argument in arguments:
        if isinstance(argument, Mapping):
            return tuple(str(name) for name in argument)
    for argument in arguments:
        if isinstance(argument, Sequence | np.ndarray) and len(argument):
            return default_names(len(argument))
    raise InputError("scenarios.mean must be a list or a mapping, to say how many institutions there are.")
