"""The answer to one problem, frozen."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from srm_lightning.errors import InputError
from srm_lightning.problem.utility import Utility
from srm_lightning.results.policy import NO_POLICY, Policy
from srm_lightning.scenarios.laws import Law
from srm_lightning.scenarios.table import Array, ScenarioTable
from srm_lightning.solvers.policy import CashPolicy


@dataclass(frozen=True, eq=False)
class LiveObjects:
    """What a what-if can use without reading or importing it again. It is no part of a pickled result.

    Attributes:
        source: The table as it was read, or the law that was streamed.
        utility: The user's own.
        trusted_folder: That of a run which was loaded with `trust_code`.
    """

    source: ScenarioTable | Law | None = None
    utility: Utility | None = None
    trusted_folder: Path | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LiveObjects, ()

    def __deepcopy__(self, memo: Any) -> "LiveObjects":
        return self


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RunRecord:
    """The fields of a `Result`, which documents them."""

    method: str
    converged: bool | None
    rho: float
    lower: float | None
    upper: float | None
    rho_stderr: float | None
    kappa: float | None
    penalty: float | None
    expected_utility: float
    threshold: float
    level: float
    buffers: dict[str, float] | None
    error_lag: int
    yardsticks: dict[str, float]
    scale: float
    effective_scenarios: float
    allocations: "pd.Series[float]"
    allocation_stderr: "pd.Series[float]"
    benchmark: dict[str, Any] | None
    diagnostics: dict[str, float | None]
    groups: dict[str, list[str]]
    read_as: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    seconds: dict[str, float | None]
    versions: dict[str, str]
    sensitivity_notes: list[str]
    table_values: dict[str, Any]
    source_digest: str | None
    streamed: dict[str, Any] | None

    config: dict[str, Any]
    history: list[dict[str, Any]]
    _scenarios: ScenarioTable
    _cash: Array
    _density: Array
    _benchmark_density: Array | None
    _policy: CashPolicy | None
    _table: ScenarioTable | None  # every row, when they came from memory and no file holds them
    _positions: pd.DataFrame | None
    _sensitivities: pd.DataFrame | None
    _live_objects: LiveObjects

    def __repr__(self) -> str:
        shown = ("method", "rho", "lower", "upper", "converged")
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def scenario_count(self) -> int:
        """How many scenarios were evaluated. A streamed run keeps only some of them."""
        return len(self._scenarios) if self.streamed is None else int(self.streamed["rows"])

    @property
    def probabilities(self) -> "pd.Series[float]":
        """Those of the rows of `pnl`, `cash` and `density`."""
        return pd.Series(self._scenarios.probabilities, self._scenarios.labels, name="probability")

    @property
    def pnl(self) -> pd.DataFrame:
        """X, on the evaluation scenarios."""
        return self._frame(self._scenarios.pnl, self.allocations.index)

    @property
    def cash(self) -> pd.DataFrame:
        """Y: what each institution receives in each evaluation scenario."""
        return self._frame(self._cash, self.allocations.index)

    @property
    def density(self) -> pd.DataFrame:
        """dQ/dP, a column a group."""
        return self._frame(self._density, pd.Index(list(self.groups), name="group"))

    @property
    def sensitivities(self) -> pd.DataFrame | None:
        """The slopes of rho in each institution's `buffer` and `size`. Where one is unknown, a warning says why."""
        return self._slopes(lambda table: table[["buffer", "size"]])

    @property
    def position_sensitivities(self) -> pd.DataFrame | None:
        """The slope of rho in each position, with a row a member and a column an instrument; or None without any."""
        if self._positions is None:
            return None
        return self._slopes(lambda table: table.iloc[:, 2:].rename(columns=lambda name: name.removeprefix("position/")))

    def _slopes(self, part: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame | None:
        slopes = None if self._sensitivities is None else part(self._sensitivities).copy()
        if slopes is None or slopes.isna().any(axis=None):
            warnings.warn(self.sensitivity_notes[-1], stacklevel=3)
        return slopes

    @property
    def policy(self) -> Policy:
        if self._policy is None:
            raise InputError(NO_POLICY)
        self._policy.require_code()
        return Policy(self._policy, self._positions)

    def _frame(self, values: Array, columns: "pd.Index[Any]") -> pd.DataFrame:
        return pd.DataFrame(values, index=self._scenarios.labels, columns=columns, copy=True)
