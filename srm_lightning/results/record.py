"""The record of a finished run. The `Result` that a user gets adds methods to it, and documents its fields."""

import warnings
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
    """Objects that a what-if can reuse without reading or importing them again. They are dropped when pickled.

    Attributes:
        source: The table as it was read, or the law that was streamed.
        utility: The user's own utility.
        trusted_folder: The folder of a run that was loaded with `trust_code`.
        law: The law from which importance sampling drew the table.
    """

    source: ScenarioTable | Law | None = None
    utility: Utility | None = None
    trusted_folder: Path | None = None
    law: Law | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LiveObjects, ()

    def __deepcopy__(self, memo: Any) -> "LiveObjects":
        return self


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RunRecord:
    """The answer to one problem, with names. The fields with no underscore are those of `result.json`.

    The other fields are for this package alone. They hold the evaluation scenarios with their cash and density, and
    whatever else a run saves beside `result.json`.
    """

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
    sampling_gain: float | None = None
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
    file_digest: str | None = None
    streamed: dict[str, Any] | None
    config: dict[str, Any]
    history: list[dict[str, Any]]
    _scenarios: ScenarioTable
    _cash: Array
    _density: Array
    _benchmark_density: Array | None
    _policy: CashPolicy | None
    _table: ScenarioTable | None  # The table as it was read, if it came from memory and no file holds it.
    _positions: pd.DataFrame | None
    _sensitivities: pd.DataFrame | None
    _live_objects: LiveObjects
    _edited_files: tuple[str, ...] = ()  # The files of a loaded run that had changed since it was saved.

    def __repr__(self) -> str:
        fields = [f"{name}={getattr(self, name)!r}" for name in ("method", "rho", "lower", "upper", "converged")]
        return f"{type(self).__name__}({', '.join(fields)})"

    @property
    def scenario_count(self) -> int:
        """The number of scenarios that were evaluated. A streamed run keeps only some of them."""
        return len(self._scenarios) if self.streamed is None else int(self.streamed["rows"])

    @property
    def _is_importance_sample(self) -> bool:
        """Whether importance sampling drew and weighted the scenarios. It is false if the pilot chose plain draws."""
        proposal = self.config["scenarios"].get("proposal")
        return bool(proposal and proposal["means"])

    @property
    def probabilities(self) -> "pd.Series[float]":
        """The probabilities of the rows of `pnl`, `cash` and `density`."""
        return pd.Series(self._scenarios.probabilities, self._scenarios.labels, name="probability")

    @property
    def pnl(self) -> pd.DataFrame:
        """The P&L X in each evaluation scenario, with one column per institution."""
        return self._as_frame(self._scenarios.pnl, self.allocations.index)

    @property
    def cash(self) -> pd.DataFrame:
        """The cash Y that each institution receives in each evaluation scenario."""
        return self._as_frame(self._cash, self.allocations.index)

    @property
    def density(self) -> pd.DataFrame:
        """The stress density dQ/dP in each evaluation scenario, with one column per group."""
        return self._as_frame(self._density, pd.Index(list(self.groups), name="group"))

    @property
    def sensitivities(self) -> pd.DataFrame | None:
        """The derivatives of rho in each institution's `buffer` and `size`. If any is unknown, a warning says why."""
        table = self._sensitivities
        return self._warn_if_incomplete(None if table is None else table[["buffer", "size"]].copy())

    @property
    def position_sensitivities(self) -> pd.DataFrame | None:
        """The derivatives of rho in the positions, by member and instrument, or None if the run has no positions."""
        if self._positions is None:
            return None
        table = self._sensitivities
        if table is not None:
            table = table.iloc[:, 2:].rename(columns=lambda name: name.removeprefix("position/")).copy()
        return self._warn_if_incomplete(table)

    @property
    def policy(self) -> Policy:
        """The rule that gives the cash for new scenarios."""
        if self._policy is None:
            raise InputError(NO_POLICY)
        self._policy.require_code()
        return Policy(self._policy, self._positions)

    def _warn_if_incomplete(self, sensitivities: pd.DataFrame | None) -> pd.DataFrame | None:
        if sensitivities is None or sensitivities.isna().any(axis=None):
            warnings.warn(self.sensitivity_notes[-1], stacklevel=3)
        return sensitivities

    def _as_frame(self, values: Array, columns: "pd.Index[Any]") -> pd.DataFrame:
        return pd.DataFrame(values, index=self._scenarios.labels, columns=columns, copy=True)
