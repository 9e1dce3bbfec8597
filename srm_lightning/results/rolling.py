"""rho and the allocations through time, frozen."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from srm_lightning.config import yaml_files
from srm_lightning.results.backtest import Window, backtest
from srm_lightning.results.files import write_csv, write_json, write_text
from srm_lightning.results.folder import claim_for, write_config
from srm_lightning.results.report.through_time import summary, warnings
from srm_lightning.results.store import FORMAT_VERSION
from srm_lightning.scenarios.table import Scenarios
from srm_lightning.version import versions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("rolling.csv", "report.html")
_COLUMNS = ("rho", "lower", "upper", "rho_stderr", "converged", "next_loss")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rolling:
    """What `rolling` gives.

    Attributes:
        config: The settings that repeat it.
        error_lag: The lag of the standard errors.
        notes: What was read.
    """

    config: dict[str, Any]
    error_lag: int
    notes: list[str]
    _windows: tuple[Window, ...]  # oldest first; at least one has an answer
    _planned: int  # how many there would be without an interruption
    _names: tuple[str, ...]
    _last_moves: dict[str, str]  # of the institutions that stopped trading
    _buffers: dict[str, float] | None
    _warnings: tuple[str, ...]  # those that concern no window in particular
    _table: Scenarios | None  # every row, when they came from memory and no file holds them

    def __repr__(self) -> str:
        return f"{type(self).__name__}(windows={len(self._windows)}, converged={self.converged})"

    @property
    def interrupted(self) -> bool:
        return len(self._windows) < self._planned

    @property
    def converged(self) -> bool:
        """Whether every window was solved to the tolerance."""
        return not self.interrupted and all(window.converged for window in self._windows)

    @property
    def table(self) -> pd.DataFrame:
        """A row a window, by the date of its last row: the content of `rolling.csv`."""
        rows = [[getattr(window, name) for name in _COLUMNS] for window in self._windows]
        shares = self.allocations.add_prefix("allocation/").rename_axis(columns=None)
        return pd.concat([pd.DataFrame(rows, shares.index, list(_COLUMNS)), shares], axis=1)

    @property
    def allocations(self) -> pd.DataFrame:
        """A row a window and a column an institution, with NaN where it is no member."""
        none = np.full(len(self._names), np.nan)
        rows = [none if window.allocations is None else window.allocations for window in self._windows]
        dates = pd.DatetimeIndex([window.date for window in self._windows], name="date")
        return pd.DataFrame(np.array(rows), dates, pd.Index(self._names, name="institution"))

    @property
    def backtest(self) -> dict[str, Any]:
        """The exceedances beside the number predicted, their size, and how they cluster."""
        return backtest(self._windows)

    @property
    def failures(self) -> dict[str, str]:
        """Why each window that has no answer has none, by its date."""
        return {window.date: str(window.failure) for window in self._windows if window.failure is not None}

    @property
    def warnings(self) -> list[str]:
        return warnings(self)

    def summary(self) -> str:
        """What the command prints."""
        return summary(self)

    def figures(self) -> "dict[str, Figure]":
        """The page's figures: capital, backtest, allocations and shares."""
        from srm_lightning.results.report.rolling_figures import figures  # matplotlib is slow to import

        return figures(self)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the table, the backtest, the page and the config. A folder that holds any results is refused."""
        return self._write(Path(folder).expanduser(), self.figures())

    def _write(self, path: Path, drawn: "dict[str, Figure]") -> Path:
        from srm_lightning.results.report.page import render_rolling  # matplotlib is slow to import

        table = self.table
        claim_for(path, FILES)
        write_config(path, self.config, self._table)
        cells = table.astype(object).where(table.notna(), None).to_numpy()
        rows = ([window.date, *row] for window, row in zip(self._windows, cells, strict=True))
        write_csv(path / "rolling.csv", ["date", *table.columns], rows)
        write_text(path / "report.html", render_rolling(self, yaml_files.dump(self.config), drawn))
        write_json(path / "rolling.json", self._content())  # last, so that a folder which has it is whole
        return path

    def _content(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "windows": len(self._windows),
            "converged": self.converged,
            "interrupted": self.interrupted,
            **self.backtest,
            "error_lag": self.error_lag,
            "failures": self.failures,
            "notes": self.notes,
            "warnings": self.warnings,
            "versions": versions(),
        }
