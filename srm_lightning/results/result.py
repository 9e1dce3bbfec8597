"""The answer to one problem, frozen."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from srm_lightning.errors import InputError
from srm_lightning.results.policy import NO_POLICY, Policy
from srm_lightning.scenarios.table import Array, Scenarios
from srm_lightning.solvers.policy import CashPolicy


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

    config: dict[str, Any]
    history: list[dict[str, Any]]
    _scenarios: Scenarios
    _cash: Array
    _density: Array
    _benchmark_density: Array | None
    _policy: CashPolicy | None
    _table: Scenarios | None  # every row, when they came from memory and no file holds them

    def __repr__(self) -> str:
        shown = ("method", "rho", "lower", "upper", "converged")
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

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
    def policy(self) -> Policy:
        if self._policy is None:
            raise InputError(NO_POLICY)
        self._policy.require_code()
        return Policy(self._policy)

    def _frame(self, values: Array, columns: "pd.Index[Any]") -> pd.DataFrame:
        return pd.DataFrame(values, index=self._scenarios.labels, columns=columns, copy=True)
