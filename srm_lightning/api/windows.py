"""The windows of a history: who is a member of each, the problem that it poses, and its answer."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from srm_lightning.config.settings import RollingConfig
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.serialisation import build_utility
from srm_lightning.problem.sharing import Sharing
from srm_lightning.results.rolling import Window
from srm_lightning.results.warnings import about_buffers, inflated, loose_pots, thin_tail
from srm_lightning.scenarios.history import date_order, date_texts, volatility_ratios
from srm_lightning.scenarios.table import ScenarioTable, per_institution
from srm_lightning.solvers.choice import solve_with_warm_start, solver_for
from srm_lightning.solvers.draws import Dependence, Draws, lag_for
from srm_lightning.solvers.fund.solver import FundSolution
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.yardsticks import is_covered, system_losses

# The settings that give a number for each institution.
_FOR_EACH = ("utility.alpha", "utility.beta", "buffers", "sharing.floor")
_FEWER_COLUMNS = (
    "Some institutions are no members, and your utility saw only the others' columns. If it has a parameter for each "
    "column, those met the wrong institutions."
)
_LOOSE = (
    "The rows don't settle how the total is divided among the pots: cash could move between them at no cost, by more "
    "than rho's standard error. The division reported is the one nearest to the proportions of their standard "
    "deviations."
)


class Windows:
    """Building it checks the settings against the whole `history`. Iterating solves the windows, oldest first.

    `utility`, an object, takes the place of the config's. Only one window's rows are held at a time.
    """

    def __init__(self, config: RollingConfig, history: ScenarioTable, utility: Any = None) -> None:
        self.config, self.history = config, history.take(date_order(history, "rolling"))
        if config.window > len(history):
            raise InputError(f"window is {config.window:,} rows, but the table has only {len(history):,} scenarios.")
        assert self.history.dates is not None
        self._dates = date_texts(self.history.dates)
        self.ends = range(len(history), config.window - 1, -config.step)[::-1]
        self.dependence = Dependence(lag_for(config.error_lag, config.window))
        given = {key: config.at(key) for key in _FOR_EACH if config.at(key) is not None}
        self._numbers = {key: per_institution(value, history.names, key) for key, value in given.items()}
        self._groups = Sharing(history.names, config.sharing.groups).members
        self._section = config.utility.model_dump(exclude_none=True)
        self._utility = build_utility(**self._section) if utility is None else utility
        self._last: tuple[tuple[str, ...], Tensor] | None = None

    def __len__(self) -> int:
        return len(self.ends)

    def __iter__(self) -> Iterator[Window]:
        for end in self.ends:
            try:
                with torch.inference_mode(getattr(self._utility, "is_built_in", False)):  # a user's U needs autograd
                    window = self._answer(end)
            except (InputError, NumericalError) as error:
                window = Window(self._dates[end - 1], failure=error.with_traceback(None))  # its frames hold the rows
            yield window

    def _answer(self, end: int) -> Window:
        """For the rows before `end`, set beside the row at `end`."""
        members, scenarios = self._rows(end)
        problem = self._problem(members, scenarios)
        sample = problem.with_buffers(Sample.from_table(scenarios))
        solution = self._solve(problem, sample)
        shares = solution.allocations(problem, sample)
        assert shares is not None and solution.density is not None
        if not math.isfinite(solution.rho + float(shares.sum())):
            raise NumericalError("The utility overflows at the cash that was found. Lower utility.alpha.")
        allocations = np.full(len(members), np.nan)
        allocations[members] = shares.numpy()
        held = self._numbers["buffers"][members] if self._numbers["buffers"].any() else None
        following = system_losses(np.nan_to_num(self.history.pnl[end : end + 1, members]), held)
        probabilities, counts = sample.weights.numpy(), scenarios.counts
        rows_in_effect = 1 / float((probabilities**2 / counts).sum())
        error = solver_for(problem).rho_error(sample, solution, Draws(torch.from_numpy(counts), self.dependence))
        cautions = {
            "columns": None if problem.utility.is_built_in or members.all() else _FEWER_COLUMNS,
            "buffers": next(about_buffers(problem), None),
            "tail": thin_tail(problem, rows_in_effect, "The backtest", "a longer window") if problem.level else None,
            "pots": _LOOSE
            if isinstance(solution, FundSolution) and loose_pots(problem, solution.pots, error)
            else None,
            "inflated": inflated(problem, scenarios, solution.density.numpy()),
        }
        return Window(
            self._dates[end - 1],
            rho=solution.rho,
            lower=math.nan if solution.lower is None else solution.lower,
            upper=solution.rho,
            rho_stderr=error,
            converged=solution.error(problem) <= self.config.tolerance,
            next_loss=float(following[0]) if len(following) else math.nan,
            exceeded=not is_covered(following, solution.rho, problem.scale).all(),
            predicted=float(
                probabilities @ ~is_covered(system_losses(scenarios.pnl, held), solution.rho, problem.scale)
            ),
            scale=problem.scale,
            least=float(problem.sharing.lowest_totals.sum()),
            allocations=allocations,
            cautions={kind: text for kind, text in cautions.items() if text},
        )

    def _rows(self, end: int) -> tuple[Any, ScenarioTable]:
        """Which institutions are members, (N,), and their scenarios. A gap makes the comparison below false."""
        history, rows = self.history, slice(end - self.config.window, end)
        members = history.pnl[rows].min(0) < history.pnl[rows].max(0)
        if not members.any():
            raise InputError(
                "No institution is a member: each has a gap in the window, or is constant. For gaps that aren't an "
                "institution's coming or going, set scenarios.missing to drop or zero."
            )
        pnl, decay = history.pnl[rows].compress(members, axis=1), self.config.at("scenarios.volatility_decay")
        ratios = None if decay is None else volatility_ratios(pnl, decay)
        return members, ScenarioTable(
            pnl if ratios is None else pnl * ratios,
            tuple(name for name, is_member in zip(history.names, members, strict=True) if is_member),
            None if history.weights is None else history.weights[rows],
            dates=None if history.dates is None else history.dates[rows],
            ratios=ratios,
        )

    def _problem(self, members: Any, scenarios: ScenarioTable) -> Problem:
        config, utility, groups = self.config, self._utility, self.config.sharing.groups
        own = {key.split(".")[-1]: values[members] for key, values in self._numbers.items()}
        if of_utility := {key: own.pop(key) for key in ("alpha", "beta") if key in own}:
            utility = build_utility(**self._section | of_utility)
        if isinstance(groups, Mapping):
            present = set(scenarios.names)
            kept = {group: [name for name in names if name in present] for group, names in self._groups.items()}
            groups = {group: names for group, names in kept.items() if names}
        buffers, floor = own["buffers"], own.get("floor")
        return Problem(
            scenarios,
            utility,
            threshold=config.threshold,
            level=config.level,
            groups=groups,
            floor=floor,
            buffers=buffers,
        )

    def _solve(self, problem: Problem, sample: Sample) -> Solution:
        """From the last window's totals, if it had the same members."""
        last, self._last = self._last, None
        near = last[1] if last is not None and last[0] == problem.names else None
        solution = solve_with_warm_start(problem, sample, self.config.tolerance, near)
        assert solution.cash is not None and solution.totals is not None
        if not problem.utility.is_built_in:
            problem.check_utility(sample.pnl + solution.cash)
        else:
            self._last = problem.names, solution.totals
        return solution
