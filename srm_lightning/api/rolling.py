"""The capital and its shares on each window of a history."""

from pathlib import Path
from typing import Any

from srm_lightning.api.arguments import parse_arguments
from srm_lightning.api.backends import as_reference_config
from srm_lightning.api.context import RunContext, limit_threads, run_context
from srm_lightning.api.result import Rolling
from srm_lightning.api.spec import ProblemSpec, PythonInputs
from srm_lightning.api.windows import Windows
from srm_lightning.config.settings import Config, RollingConfig
from srm_lightning.config.validation import validate
from srm_lightning.errors import Interrupted, format_names
from srm_lightning.output.folder import ROLLING_FILES, claim_folder, get_output_folder, write_rolling
from srm_lightning.output.terminal import ProgressBar
from srm_lightning.problem.problem import as_utility
from srm_lightning.results.rolling import Window
from srm_lightning.scenarios.history import find_institutions_with_inner_gaps, find_stopped_institutions


def rolling(scenarios: Any, /, utility: Any = None, *, weights: Any = None, **settings: Any) -> Rolling:
    """Find the capital and each member's share on every window of a history, and backtest them on the next row.

    Each window is solved by the reference method. No file is written unless `output_dir` is given.

    Args:
        scenarios: A DataFrame whose index holds dates, or the path of a file with dated rows.
        utility: The utility, as for `solve`.
        weights: The probabilities of the rows, for a table in memory.
        **settings: `window`, the number of rows in each window; `step`, the number of rows between their ends; and the
            config's keys, as for `solve`.

    Returns:
        The series, with `table`, `allocations`, `backtest`, `converged`, `failures`, `warnings`, `summary()`,
        `figures()` and `save(folder)`. A window that has no answer is marked in the table.

    Raises:
        InputError: If the input can't be used. If no window has an answer, the first window's error is raised.
        KeyboardInterrupt: After Ctrl-C. Its attribute `finished` is the series of the windows that were solved.

    Example:
        >>> import pandas as pd
        >>> import srm_lightning as srm
        >>> pnl = pd.DataFrame({"A": [1, -1, 2, -6], "B": [0, -2, 1, -3]}, pd.date_range("2024-01-01", periods=4))
        >>> series = srm.rolling(pnl, window=3)
        >>> series.table[["rho", "next_loss"]].round(2).to_numpy().tolist()
        [[0.31, 9.0], [4.17, nan]]
    """
    config, inputs = parse_arguments(scenarios, utility, weights, settings, RollingConfig)
    with run_context(shows_progress=config.shows_progress) as context:
        return RollingRun(config, inputs, get_output_folder(config), context).execute()


class RollingRun:
    """One rolling series, from its config to its folder. Building it reads the history and checks the settings."""

    def __init__(self, config: Config, inputs: PythonInputs, folder: Path | None, context: RunContext) -> None:
        self.folder = folder
        self.context = context
        config, self._ignored = as_reference_config(config, keep_wandb=True)
        self.spec = ProblemSpec.read(config, inputs, context.single_rank(), as_history=True)
        self.windows = Windows(self.spec)

        changes = {"output_dir": None, "scenarios": self.spec.describe_scenarios()}
        if inputs.utility is not None:
            changes["utility"] = as_utility(inputs.utility).describe()
        self._saved_config = self.spec.with_table_references(validate(dict(self.spec.config) | changes, RollingConfig))

    def execute(self) -> Rolling:
        """Solve the windows, announce the series, and write its folder.

        After an interruption the folder is written too, with the windows that were finished.
        """
        context = self.context
        if self.folder is not None:
            context.exit_stack.enter_context(claim_folder(self.folder, ROLLING_FILES))
        context.tracker.start(self._saved_config, self.folder, None)

        finished: list[Window] = []
        cells = self.windows.config.window * len(self.windows.history.names)
        try:
            with ProgressBar(context.shows_progress) as bar, limit_threads(cells):
                for window in self.windows:
                    finished.append(window)
                    bar.advance("windows", len(finished), len(self.windows))
            context.signals.defer()
        except Interrupted as interruption:
            context.signals.defer()
            if any(window.failure is None for window in finished):
                interruption.finished = self._build_series(finished)
                self._write(interruption.finished)
            raise

        failures = [window.failure for window in finished if window.failure is not None]
        if len(failures) == len(finished):
            raise failures[0]
        series = self._build_series(finished)
        context.on_result(series)
        self._write(series)
        return series

    def _write(self, series: Rolling) -> None:
        """Write the series to the folder, if there is one, and leave it for W&B."""
        if self.folder is not None:
            self.context.figures = series.figures()
            write_rolling(series, self.folder, self.context.figures)
        self.context.result = series

    def _build_series(self, finished: list[Window]) -> Rolling:
        source = self.spec.source
        names = source.evaluation.names
        buffers = self.windows.buffers
        return Rolling(
            config=self._saved_config.model_dump(),
            error_lag=self.windows.error_lag,
            notes=list(source.evaluation.notes),
            _windows=tuple(finished),
            _planned_count=len(self.windows),
            _names=names,
            _last_moves=find_stopped_institutions(self.windows.history),
            _buffers=dict(zip(names, buffers.tolist(), strict=True)) if buffers.any() else None,
            _warnings=tuple(self._collect_warnings()),
            _table=source.memory_table,
            _positions=source.positions,
        )

    def _collect_warnings(self) -> list[str]:
        """Return the warnings that concern the whole series, and no window in particular."""
        warnings = list(self.spec.source.evaluation.warnings)
        with_gaps = find_institutions_with_inner_gaps(self.windows.history)
        if with_gaps:
            warnings.append(
                f"There are gaps among the values of {format_names(with_gaps)}. A gap takes the institution out of "
                "every window that contains it, and the move across it out of the backtest. If the gaps are only "
                "holidays or halts, set scenarios.missing to zero."
            )
        if self._ignored:
            warnings.append(
                "Each window is solved by the reference method in one process, with no benchmark, so the answer "
                f"does not depend on {', '.join(self._ignored)}."
            )
        return warnings
