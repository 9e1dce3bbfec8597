"""One run, from its config to its result: scenarios, problem, solver, result, files."""

import gc
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from srm_lightning.api.inputs import InMemory, read_inputs, with_columns
from srm_lightning.api.life import Life
from srm_lightning.api.reference import Reference
from srm_lightning.api.resolve import build_problem, fingerprints, resolve
from srm_lightning.api.threads import cells_of, threads_for
from srm_lightning.config.settings import Config
from srm_lightning.output.folder import begin, reopen
from srm_lightning.output.store import write_history, write_result
from srm_lightning.output.terminal import ProgressBar
from srm_lightning.results.build import build_record
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.passes import Passes
from srm_lightning.streaming.answer import on_the_whole_stream
from srm_lightning.training.launcher import Launcher


class Run:
    """Building it reads the scenarios and checks the problem. Only the leading rank writes or prints.

    With `leader_answers` the other ranks keep only their own rows, and call `assist` in place of `execute`.
    """

    def __init__(self, config: Config, folder: Path | None, memory: InMemory, leader_answers: bool = False) -> None:
        self.folder = folder
        config, solver = (config, Reference) if config.method == "reference" else _training(config)
        ranks, passes = Launcher(config.trainer), Passes.current()
        passes.meet, passes.device = ranks.meet, ranks.device
        with passes.failing_together():  # a stream's ranks meet as it is first read
            filled, self.split = read_inputs(config, memory)
            started = time.perf_counter()
            self.problem = build_problem(filled, self.split, memory.utility)
            self._filled = resolve(filled, self.problem, self.split)
            self.config = with_columns(self._filled, config, memory)
            for_solver = self._filled if self.split.stream is None else self._filled.changed({"benchmark": False})
            self.solver = solver(for_solver, self.problem, self.split)
        self.is_leader: bool = self.solver.is_leader
        if leader_answers and not isinstance(self.solver, Reference) and self.split.stream is None:
            self.split = self.solver.leave_answer_to_leader()
        self._spent = time.perf_counter() - started
        self._bar = ProgressBar(visible=False)

    def execute(self, life: Life, resume: bool = False) -> RunRecord:
        """Solve, announce the answer, and write the folder."""
        folder = self.folder if self.is_leader else None
        opened = partial(self._open, folder, resume)
        # A stream's ranks have met already, and must all hear if the folder can't be had.
        run_id = opened() if self.split.stream is None else Passes.current().leaders(opened)
        if self.is_leader:
            life.tracker.start(self.config, folder, run_id)
        started = time.perf_counter()
        with ProgressBar(life.shows_progress and self.is_leader) as self._bar, threads_for(self._cells()):
            solution = self.solver.solve(self.folder, resume, life.signals, self, life.tracker)
            split, solution, found = on_the_whole_stream(self.problem, self.split, solution, self.config.tolerance)
            # After a resume, the stages remember more time than this process has spent.
            spent = self._spent + max(time.perf_counter() - started, sum(self.solver.seconds.values()))
            work = (self.solver.benchmark, self.solver.history, self.solver.seconds | {"solve": spent})
            result = build_record(self.config, self.problem, split, solution, *work, found)
        result.notes.extend(self.solver.notes)
        life.signals.defer()
        life.announce(result)
        if folder is not None:
            from srm_lightning.output.report.figures import figures  # matplotlib is slow to import

            life.drawn = figures(result)
            write_result(result, folder, life.drawn)
        life.answer = result
        return result

    def assist(self, life: Life, resume: bool) -> None:
        """Do the part of a rank that doesn't lead."""
        gc.collect()  # `save_hyperparameters` leaves its callers' frames in a cycle, and with them the whole table
        if self.split.stream is not None:
            Passes.current().leaders(lambda: None)  # while the leader opens the folder
        with threads_for(self._cells()):
            solution = self.solver.solve(self.folder, resume, life.signals, self, life.tracker)
            on_the_whole_stream(self.problem, self.split, solution, self.config.tolerance)
        life.signals.defer()

    def _cells(self) -> float:
        """How large the work is. That of a user's own utility, network or method is unknown."""
        config = self.config
        own = config.primal.network or config.dual.network or not isinstance(config.method, str)
        if own or not self.problem.utility.is_built_in:
            return math.inf
        return cells_of(self.split)

    def _open(self, folder: Path | None, resume: bool) -> str | None:
        if folder is None:
            return None
        digests = fingerprints(self._filled, self.problem, self.split, self.config.columns)
        return reopen(folder, digests) if resume else begin(folder, self.config.model_dump(), self.split, digests)

    def evaluated(self, history: list[dict[str, Any]]) -> None:
        self._bar.show(history[-1])
        if self.is_leader and self.folder is not None:
            write_history(history, self.folder)

    def progressed(self, stage: str, epoch: int, epochs: int | None) -> None:
        self._bar.advance(stage, epoch, epochs)


def _training(config: Config) -> tuple[Config, Callable[..., Any]]:
    """The config with the settings that its method has in force, and the solver. Importing Lightning takes seconds."""
    from srm_lightning.training.fit import Training
    from srm_lightning.training.method import SETTINGS, build_method

    method = build_method(config)
    in_force = {key: getattr(method.config, key) for key in ("method", *SETTINGS)}
    return config.model_copy(update=in_force), partial(Training, method=method)
