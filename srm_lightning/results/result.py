"""The answer to one problem, frozen."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from srm_lightning.errors import InputError
from srm_lightning.results.folder import claim, write_config
from srm_lightning.results.policy import NO_POLICY, Policy
from srm_lightning.results.report.terminal import summary
from srm_lightning.results.store import write_result
from srm_lightning.scenarios.table import Array, Scenarios
from srm_lightning.solvers.policy import CashPolicy

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """rho with its bracket, the fair allocations, the stress density and the policy. `solve` and `load` give one.

    Attributes:
        rho, lower, upper: The capital that the system needs, and the proven bounds on it.
        converged: Whether the bounds are within the tolerance; None for a method that proves none.
        allocations: Each institution's fair share, as a Series.
        yardsticks: `fully_covered`, `covered`, `expected_shortfall`, `value_at_risk` and `cover_two`.
        warnings: Reasons to doubt the answer.
        config: The settings that repeat the run.
        history: A row for each evaluation during training.

    The other fields are those of `result.json`.

    >>> import srm_lightning as srm
    >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], method="reference")
    >>> result.converged, list(result.allocations.index), result.cash.shape
    (True, ['X1', 'X2'], (2, 2))
    """

    method: str
    converged: bool | None
    rho: float
    lower: float | None
    upper: float | None
    rho_stderr: float | None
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

    def summary(self) -> str:
        """What the command prints."""
        return summary(self)

    def figures(self) -> "dict[str, Figure]":
        """The report's figures: allocations, density, and after training, convergence."""
        from srm_lightning.results.report.figures import figures  # matplotlib is slow to import

        return figures(self)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write a run's folder. One that holds a run already is refused."""
        path = Path(folder).expanduser()
        claim(path)
        write_config(path, self.config, self._table)
        write_result(self, path, self.figures())
        return path

    def _frame(self, values: Array, columns: "pd.Index[Any]") -> pd.DataFrame:
        return pd.DataFrame(values, index=self._scenarios.labels, columns=columns, copy=True)
