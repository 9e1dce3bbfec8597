"""The objects that the public functions return: the records, with methods to show and to save them.

Matplotlib is slow to import, so it is imported only when a figure is drawn.
"""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from srm_lightning.api.context import run_context
from srm_lightning.api.draft import SpecDraft
from srm_lightning.api.what_if import solve_what_if
from srm_lightning.output import summaries, terminal
from srm_lightning.output.folder import (
    COMPARISON_FILES,
    EXPLANATION_FILES,
    ROLLING_FILES,
    STUDY_FILES,
    claim_folder,
    claim_run_folder,
    to_local_path,
    undo_on_failure,
    write_comparison,
    write_config,
    write_explanation,
    write_rolling,
)
from srm_lightning.output.store import write_result
from srm_lightning.output.study_folder import write_study
from srm_lightning.output.study_tables import format_study_summary
from srm_lightning.results.comparison import ComparisonRecord
from srm_lightning.results.explanation import ExplanationRecord
from srm_lightning.results.record import RunRecord
from srm_lightning.results.rolling import RollingRecord
from srm_lightning.results.study import StudyRecord
from srm_lightning.scenarios.reading.plan import ReadingLog

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(RunRecord):
    """The capital with its bounds, the fair allocations, the stress density and the policy.

    `solve` and `load` return one. Besides the attributes below, it has all the fields of `result.json`.

    Attributes:
        rho: The capital that the system needs.
        lower: A proven lower bound on the exact rho for these scenarios, or None.
        upper: A proven upper bound on it, or None.
        converged: Whether the bounds are within the tolerance of each other. It is None if the method proves none.
        allocations: Each institution's fair share, as a Series.
        kappa: The capital that one more unit of the threshold costs.
        sensitivity_notes: Reasons to doubt `sensitivities` and `position_sensitivities`, or why some are unknown.
        yardsticks: `fully_covered`, `covered`, `expected_shortfall`, `value_at_risk` and `cover_two`.
        warnings: Reasons to doubt the answer.
        config: The settings that repeat the run.
        history: One row for each evaluation during training.

    Example:
        >>> import srm_lightning as srm
        >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], method="reference")
        >>> result.converged, list(result.allocations.index), result.cash.shape
        (True, ['X1', 'X2'], (2, 2))
    """

    @classmethod
    def from_record(cls, record: RunRecord) -> Self:
        """Wrap a record, without copying its tables."""
        return cls(**vars(record))

    def what_if(self, trades: Any = None, without: Any = (), **settings: Any) -> "Result":
        """Change the problem, and solve it again on the same scenarios by the reference method.

        Args:
            trades: Positions to add, as a DataFrame or a path, in wide or long form. A new name joins as a member.
            without: The members who leave.
            **settings: `threshold`, `level`, `buffers`, `floor`, `groups`, `utility`, `positions` and the like, as for
                `solve`. A mapping by name changes only the members that it names.

        Returns:
            The result of the changed problem.

        Example:
            >>> import srm_lightning as srm
            >>> fund = srm.solve({"A": [-4.0, 0], "B": [0, -2.0]}, srm.PiecewiseLinear(0), floor=0, method="reference")
            >>> round(fund.rho, 6), round(fund.what_if(without=["A"]).rho, 6)
            (4.0, 2.0)
        """
        folder = settings.pop("output_dir", None)
        with run_context() as context:
            record = solve_what_if(
                SpecDraft.from_run(self), trades, without, settings, ReadingLog(), context.single_rank()
            )
        result = Result.from_record(record)
        if folder is not None:
            result.save(folder)
        return result

    def summary(self) -> str:
        """Return the text that the command prints."""
        return terminal.format_summary(self)

    def figures(self) -> "dict[str, Figure]":
        """Draw the report's figures: allocations, density, drivers (with positions) and convergence (if trained)."""
        from srm_lightning.output.report.figures import draw_figures

        return draw_figures(self)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the run to a folder, and return its path. A folder that already holds a run is refused."""
        path = to_local_path(folder)
        with claim_run_folder(path), undo_on_failure(path):
            write_config(path, self.config, self._table, self._positions)
            write_result(self, path, self.figures())
        return path


class Comparison(ComparisonRecord):
    """The capital and its shares under each sharing rule: "none", "groups" if the config has any, and "all".

    Attributes:
        rules: The rules, from the least sharing to the most.
        results: The `Result` of each rule that was solved. There is at least one.
        failures: The reason that each of the other rules has no result.
        ignored: The settings that had no effect, since nothing is trained or tracked.
        config: The settings that repeat the comparison.

    Example:
        >>> import srm_lightning as srm
        >>> srm.compare([[1.0, -1.0], [-2.0, 0.0]]).rules
        ('none', 'all')
    """

    def summary(self) -> str:
        """Return the text that the command prints."""
        return summaries.format_comparison_summary(self)

    def figures(self) -> "dict[str, Figure]":
        """Draw the report's figures: capital and allocations."""
        from srm_lightning.output.report.comparison_figures import draw_figures

        return draw_figures(self)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the table, the report and the config to a folder that holds no results yet, and return its path."""
        path = to_local_path(folder)
        with claim_folder(path, COMPARISON_FILES):
            write_comparison(self, path)
        return path


class Rolling(RollingRecord):
    """The capital and the allocations through time, as `rolling` returns them.

    Attributes:
        config: The settings that repeat the series.
        error_lag: The number of rows over which the standard errors allow for dependence.
        notes: What was read.

    Example:
        >>> import pandas as pd
        >>> import srm_lightning as srm
        >>> srm.rolling(pd.DataFrame({"A": [1, -1, 2, -6]}, pd.date_range("2024", periods=4)), window=3)
        Rolling(windows=2, converged=True)
    """

    def summary(self) -> str:
        """Return the text that the command prints."""
        return summaries.format_rolling_summary(self)

    def figures(self) -> "dict[str, Figure]":
        """Draw the report's figures: capital, backtest, allocations and shares."""
        from srm_lightning.output.report.rolling_figures import draw_figures

        return draw_figures(self)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the table, the backtest, the report and the config to a folder with no results, and return its path."""
        path = to_local_path(folder)
        with claim_folder(path, ROLLING_FILES):
            write_rolling(self, path, self.figures())
        return path


class Explanation(ExplanationRecord):
    """The steps from one run's capital and shares to another's, as `explain` returns them.

    Attributes:
        table: One row per member, with the columns `before`, `scenarios`, `positions`, `buffers`, `settings` and
            `after`. The four in the middle are the steps.
        totals: The same figures for rho.
        sampling_error: The standard error of the step `scenarios` in rho, or None if it is unknown. It allows for
            any draws that the two samples share.
        sampling_errors: The same for each member's share.
        converged: Whether the solve after every step converged.
        notes: Remarks, such as which steps had to be counted together.

    Example:
        >>> import srm_lightning as srm
        >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], method="reference")
        >>> list(srm.explain(result, result).table)
        ['before', 'scenarios', 'positions', 'buffers', 'settings', 'after']
    """

    def summary(self) -> str:
        """Return the text that the command prints."""
        return summaries.format_explanation_summary(self)

    def figures(self) -> "dict[str, Figure]":
        """Draw the report's figure, the waterfall."""
        from srm_lightning.output.report.figures import draw_waterfall

        return {"waterfall": draw_waterfall(self)}

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the table and the report to a folder that holds no results yet, and return its path."""
        path = to_local_path(folder)
        with claim_folder(path, EXPLANATION_FILES):
            write_explanation(self, path)
        return path


class Study(StudyRecord):
    """The runs of several combinations of settings over several seeds, as `study` returns them.

    Attributes:
        runs: One row per run, with the varied keys, `seed`, the metrics, and `failure`, which is null if there is none.
        table: One row per combination, with each metric's mean and standard deviation, as in `rho_mean` and `rho_std`.
        seeds: The seeds.
        converged: Whether every run finished, and converged if its method can check that.
        warnings: Sentences about the runs that failed or gave warnings.

    Example:
        >>> import srm_lightning as srm
        >>> srm.study({"kind": "beta", "institutions": 3, "n_test": 500}, seeds=2, method="reference")
        Study(combinations=1, seeds=2)
    """

    def summary(self) -> str:
        """Return the text that the command prints."""
        return format_study_summary(self)

    def figures(self) -> "dict[str, Figure]":
        """Draw the report's figures: rho, and curves (if anything was trained)."""
        from srm_lightning.output.report.study_figures import draw_figures

        return draw_figures(self)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the tables and the report, but not the runs, to a folder with no results, and return its path."""
        path = to_local_path(folder)
        with claim_folder(path, STUDY_FILES), undo_on_failure(path):
            write_study(self, path, has_run_folders=False)
        return path
