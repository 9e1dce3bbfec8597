"""The capital and its shares on each window of a history."""

from pathlib import Path
from typing import Any

from srm_lightning.api.answers import Rolling
from srm_lightning.api.arguments import from_arguments
from srm_lightning.api.inputs import InMemory, read_inputs, with_columns
from srm_lightning.api.life import Life, living
from srm_lightning.api.reference import by_reference
from srm_lightning.api.resolve import scenario_section
from srm_lightning.api.threads import threads_for
from srm_lightning.api.windows import Windows
from srm_lightning.config.settings import RollingConfig
from srm_lightning.config.validation import validate
from srm_lightning.errors import Interrupted, format_names
from srm_lightning.output.folder import ROLLING_FILES, claim_for, output_folder, write_rolling
from srm_lightning.output.terminal import ProgressBar
from srm_lightning.problem.problem import as_utility
from srm_lightning.results.rolling import Window
from srm_lightning.scenarios.history import last_moves, with_inner_gaps
from srm_lightning.scenarios.table import per_institution


def rolling(scenarios: Any, /, utility: Any = None, *, weights: Any = None, **settings: Any) -> Rolling:
    """The capital and each member's share on every window of a history, with a backtest on the rows that follow.

    Each window is solved by method reference. The answer has `table`, `allocations`, `backtest`, `converged`,
    `failures`, `warnings`, `summary()`, `figures()` and `save(folder)`. A window that has no answer is marked in the
    table; if none has, the first one's error is raised. After Ctrl-C the KeyboardInterrupt has the answer so far as
    its `finished`. Nothing is written unless `output_dir` is given.

    Args:
        scenarios: A DataFrame with dates for its index, or the path of a file with dated rows.
        utility: As for `solve`.
        weights: The rows' probabilities, for a table in memory.
        settings: `window`, the number of rows in each; `step`, how many rows apart they end; and the config's keys,
            as for `solve`.

    >>> import pandas as pd
    >>> import srm_lightning as srm
    >>> pnl = pd.DataFrame({"A": [1, -1, 2, -6], "B": [0, -2, 1, -3]}, pd.date_range("2024-01-01", periods=4))
    >>> series = srm.rolling(pnl, window=3)
    >>> series.table[["rho", "next_loss"]].round(2).to_numpy().tolist()
    [[0.31, 9.0], [4.17, nan]]
    """
    config, memory = from_arguments(scenarios, utility, weights, settings, RollingConfig)
    with living(shows_progress=config.shows_progress) as life:
        return RollingRun(config, output_folder(config), memory).execute(life)


class RollingRun:
    """Building it reads the history and checks the settings."""

    def __init__(self, config: Any, folder: Path | None, memory: InMemory) -> None:
        given, self._ignored = by_reference(config, tracked=True)
        filled, self.split = read_inputs(given, memory, as_history=True)
        assert isinstance(filled, RollingConfig)
        self.windows = Windows(filled, self.split.evaluation, memory.utility)
        self.folder = folder
        changed = {"output_dir": None, "scenarios": scenario_section(self.split)}
        changed |= {} if memory.utility is None else {"utility": as_utility(memory.utility).describe()}
        self.config = with_columns(validate(dict(filled) | changed, RollingConfig), given, memory)

    def execute(self, life: Life) -> Rolling:
        """Solve, announce the answer, and write the folder. An interruption writes it too, with the windows so far."""
        if self.folder is not None:
            claim_for(self.folder, ROLLING_FILES)
        life.tracker.start(self.config, self.folder, None)
        finished: list[Window] = []
        cells = self.windows.config.window * len(self.split.evaluation.names)
        try:
            with ProgressBar(life.shows_progress) as bar, threads_for(cells):
                for window in self.windows:
                    finished.append(window)
                    bar.advance("windows", len(finished), len(self.windows))
            life.signals.defer()
        except Interrupted as interruption:
            life.signals.defer()
            if any(window.failure is None for window in finished):
                interruption.finished = self._kept(self._series(finished), life)
            raise
        if all(window.failure for window in finished) and (first := finished[0].failure) is not None:
            raise first
        series = self._series(finished)
        life.announce(series)
        return self._kept(series, life)

    def _kept(self, series: Rolling, life: Life) -> Rolling:
        if self.folder is not None:
            life.drawn = series.figures()
            write_rolling(series, self.folder, life.drawn)
        life.answer = series
        return series

    def _series(self, finished: list[Window]) -> Rolling:
        history, warnings = self.split.evaluation, list(self.split.evaluation.warnings)
        if halted := with_inner_gaps(self.windows.history):
            warnings.append(
                f"There are gaps among the values of {format_names(halted)}. Each takes the institution out of every window "
                "that holds it, and any move across it out of the backtest. If they are only holidays or halts, set "
                "scenarios.missing to zero."
            )
        if self._ignored:
            warnings.append(
                "Each window is solved by method reference in one process, with no benchmark, so the answer owes "
                f"nothing to {', '.join(self._ignored)}."
            )
        held = per_institution(self.windows.config.buffers, history.names, "buffers")  # type: ignore[arg-type]
        return Rolling(
            config=self.config.model_dump(),
            error_lag=self.windows.dependence.lag,
            notes=list(history.notes),
            _windows=tuple(finished),
            _planned=len(self.windows),
            _names=history.names,
            _last_moves=last_moves(self.windows.history),
            _buffers=dict(zip(history.names, held.tolist(), strict=True)) if held.any() else None,
            _warnings=tuple(warnings),
            _table=self.split.table,
            _positions=self.split.positions,
        )
