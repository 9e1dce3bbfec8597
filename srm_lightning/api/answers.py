"""What users are handed: the records, with the ways to show and to save them. Matplotlib is imported on first use."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from srm_lightning.api.life import living
from srm_lightning.api.posed import Posed
from srm_lightning.api.what_if import what_if
from srm_lightning.output import summaries, terminal
from srm_lightning.output.folder import (
    claim,
    local_folder,
    write_comparison,
    write_config,
    write_explanation,
    write_rolling,
)
from srm_lightning.output.store import write_result
from srm_lightning.results.comparison import ComparisonRecord
from srm_lightning.results.explanation import ExplanationRecord
from srm_lightning.results.record import RunRecord
from srm_lightning.results.rolling import RollingRecord
from srm_lightning.scenarios.reading.plan import Log

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(RunRecord):
    """rho with its bracket, the fair allocations, the stress density and the policy. `solve` and `load` give one.

    Attributes:
        rho, lower, upper: The capital that the system needs, and the proven bounds on it.
        kappa: The capital that one more unit of the threshold costs.
        sensitivity_notes: Reasons to doubt `sensitivities` and `position_sensitivities`, or why some are unknown.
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

    def what_if(self, trades: Any = None, without: Any = (), **settings: Any) -> "Result":
        """The same problem on the same scenarios, changed as told and solved exactly, by method reference.

        Args:
            trades: Positions to add, as a DataFrame or a path, in either form. A new name is a member who joins.
            without: The members who leave.
            settings: `threshold`, `level`, `buffers`, `floor`, `groups`, `utility`, `positions` and the like, as for
                `solve`. A mapping by name changes only those named.

        >>> import srm_lightning as srm
        >>> fund = srm.solve({"A": [-4.0, 0], "B": [0, -2.0]}, srm.PiecewiseLinear(0), floor=0, method="reference")
        >>> round(fund.rho, 6), round(fund.what_if(without=["A"]).rho, 6)
        (4.0, 2.0)
        """
        folder = settings.pop("output_dir", None)
        with living():
            result = Result(**vars(what_if(Posed.of(self), trades, without, settings, Log())))
        if folder is not None:
            result.save(folder)
        return result

    def summary(self) -> str:
        """What the command prints."""
        return terminal.summary(self)

    def figures(self) -> "dict[str, Figure]":
        """The report's figures: allocations, density, with positions drivers, and after training convergence."""
        from srm_lightning.output.report.figures import figures

        return figures(self)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write a run's folder. One that holds a run already is refused."""
        path = local_folder(folder)
        claim(path)
        write_config(path, self.config, self._table, self._positions)
        write_result(self, path, self.figures())
        return path


class Comparison(ComparisonRecord):
    """The capital and its shares under each rule: "none", "groups" if the config has any, and "all".

    Attributes:
        rules: The rules, from the least sharing to the most.
        results: The `Result` of each rule that was solved. There is at least one.
        failures: Why each of the others has none.
        ignored: The settings that had no effect, since nothing is trained or tracked.
        config: The settings that repeat the comparison.

    >>> import srm_lightning as srm
    >>> srm.compare([[1.0, -1.0], [-2.0, 0.0]]).rules
    ('none', 'all')
    """

    def summary(self) -> str:
        """What the command prints."""
        return summaries.comparison_summary(self)

    def figures(self) -> "dict[str, Figure]":
        """The page's figures: capital and allocations."""
        from srm_lightning.output.report.comparison_figures import figures

        return figures(self)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the table, the page and the config. A folder that holds any results is refused."""
        write_comparison(self, local_folder(folder))
        return local_folder(folder)


class Rolling(RollingRecord):
    """rho and the allocations through time, as `rolling` gives them.

    Attributes:
        config: The settings that repeat it.
        error_lag: The lag of the standard errors.
        notes: What was read.

    >>> import pandas as pd
    >>> import srm_lightning as srm
    >>> srm.rolling(pd.DataFrame({"A": [1, -1, 2, -6]}, pd.date_range("2024", periods=4)), window=3)
    Rolling(windows=2, converged=True)
    """

    def summary(self) -> str:
        """What the command prints."""
        return summaries.rolling_summary(self)

    def figures(self) -> "dict[str, Figure]":
        """The page's figures: capital, backtest, allocations and shares."""
        from srm_lightning.output.report.rolling_figures import figures

        return figures(self)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the table, the backtest, the page and the config. A folder that holds any results is refused."""
        write_rolling(self, local_folder(folder), self.figures())
        return local_folder(folder)


class Explanation(ExplanationRecord):
    """The steps from one run's capital and shares to another's, as `explain` gives them.

    Attributes:
        table: A row a member: `before`, the steps `scenarios`, `positions`, `buffers` and `settings`, and `after`.
        totals: The same for rho.
        sampling_error: The standard error of rho's step `scenarios`, if the two samples are independent.
        sampling_errors: The same for each member.
        converged: Whether every step's solve did.
        notes: What had to be counted together.

    >>> import srm_lightning as srm
    >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], method="reference")
    >>> list(srm.explain(result, result).table)
    ['before', 'scenarios', 'positions', 'buffers', 'settings', 'after']
    """

    def summary(self) -> str:
        """What the command prints."""
        return summaries.explanation_summary(self)

    def figures(self) -> "dict[str, Figure]":
        """The page's figure: the waterfall."""
        from srm_lightning.output.report.figures import waterfall

        return {"waterfall": waterfall(self)}

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the table and the page. A folder that holds any results is refused."""
        write_explanation(self, local_folder(folder))
        return local_folder(folder)
