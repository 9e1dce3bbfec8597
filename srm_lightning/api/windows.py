"""The windows of a history: the members of each, its problem, and its answer."""

import math
from collections.abc import Iterator, Mapping
from itertools import compress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from srm_lightning.api.backends import ReferenceBackend
from srm_lightning.api.pipeline import probe_utility
from srm_lightning.api.spec import ProblemSpec
from srm_lightning.config.settings import RollingConfig
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.problem.serialisation import build_utility
from srm_lightning.problem.sharing import Sharing
from srm_lightning.ranks import Ranks
from srm_lightning.results.loopholes import find_loopholes
from srm_lightning.results.rolling import Window
from srm_lightning.results.warnings import (
    describe_inflated_pnl,
    describe_thin_tail,
    find_ambiguous_pots,
)
from srm_lightning.scenarios.history import argsort_by_date, format_dates, volatility_ratios
from srm_lightning.scenarios.table import Array, ScenarioTable, parse_per_institution
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.draws import resolve_lag
from srm_lightning.solvers.fund.solver import FundSolution
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.yardsticks import is_covered, system_losses

# The settings that give a number for each institution.
_PER_INSTITUTION_KEYS = ("utility.alpha", "utility.beta", "buffers", "sharing.floor")
_FEWER_COLUMNS = (
    "Some institutions are not members, so your utility saw only the others' columns. If it has a parameter for each "
    "column, those parameters were applied to the wrong institutions."
)
_LOOSE_POTS = (
    "The rows don't settle how the total is divided among the pots: cash could move between them at no cost, by more "
    "than rho's standard error. The division reported is the one nearest to the proportions of their standard "
    "deviations."
)


class Windows:
    """The windows of a history. Iterating solves them, oldest first, and holds only one window's rows at a time.

    A window needs no policy or sensitivities, so it is solved by the backend alone and not by the whole pipeline.

    Args:
        spec: The problem on the whole history, with a `RollingConfig`. Its settings are checked at once.

    Attributes:
        config: The settings.
        history: The scenarios in the order of their dates. Gaps are NaN.
        error_lag: The lag of each window's standard errors.
        buffers: The buffers of all the institutions, with shape (N,).
    """

    def __init__(self, spec: ProblemSpec) -> None:
        config = spec.config
        assert isinstance(config, RollingConfig)
        table = spec.source.evaluation
        self.config = config
        self.history = table.take(argsort_by_date(table, "rolling"))
        if config.window > len(table):
            raise InputError(f"window is {config.window:,} rows, but the table has only {len(table):,} scenarios.")
        assert self.history.dates is not None
        self._dates = format_dates(self.history.dates)
        self._ends = range(len(table), config.window - 1, -config.step)[::-1]
        self.error_lag = resolve_lag(config.error_lag, config.window)

        self._values: dict[str, Array] = {
            key: parse_per_institution(config.get_setting(key), table.names, key)
            for key in _PER_INSTITUTION_KEYS
            if config.get_setting(key) is not None
        }
        self.buffers = self._values["buffers"]
        self._groups = Sharing(table.names, config.sharing.groups).members
        self._utility_section = config.utility.model_dump(exclude_none=True)
        self._utility = build_utility(**self._utility_section) if spec.utility is None else spec.utility
        self._ranks = Ranks()
        # The last window's totals, by the names of its members.
        self._warm_start: dict[tuple[str, ...], Tensor | None] = {}

    def __len__(self) -> int:
        return len(self._ends)

    def __iter__(self) -> Iterator[Window]:
        is_built_in = getattr(self._utility, "is_built_in", False)  # A user's utility needs autograd.
        for end in self._ends:
            try:
                with torch.inference_mode(is_built_in):
                    window = self._solve_window(end)
            except (InputError, NumericalError) as error:
                # The traceback is dropped, because its frames would keep the window's rows in memory.
                window = Window(self._dates[end - 1], failure=error.with_traceback(None))
            yield window

    def _solve_window(self, end: int) -> Window:
        """Solve the window of the rows before `end`, and compare its capital with the loss in the row at `end`."""
        is_member, table = self._select_rows(end)
        spec = self._build_spec(is_member, table)
        problem = spec.problem
        initial_totals = self._warm_start.get(problem.names)
        self._warm_start = {}
        solution = ReferenceBackend(initial_totals).solve(spec, self._ranks)
        sample = spec.build_sample()
        probe_utility(problem, sample, solution)
        if problem.utility.is_built_in:
            self._warm_start = {problem.names: solution.totals}

        shares = solution.allocations(problem, sample)
        assert shares is not None
        if not math.isfinite(solution.rho + float(shares.sum())):
            raise NumericalError("The utility overflows at the cash that was found. Lower utility.alpha.")
        allocations = np.full(len(is_member), np.nan)
        allocations[is_member] = shares.numpy()
        rho_stderr = solver_for(problem).rho_standard_error(sample, solution, spec.describe_draws())

        buffers = self.buffers[is_member] if self.buffers.any() else None
        next_losses = system_losses(np.nan_to_num(self.history.pnl[end : end + 1, is_member]), buffers)
        is_exceeded = ~is_covered(system_losses(table.pnl, buffers), solution.rho, problem.scale)
        return Window(
            self._dates[end - 1],
            rho=solution.rho,
            lower=math.nan if solution.lower is None else solution.lower,
            upper=solution.rho,
            rho_stderr=rho_stderr,
            converged=solution.error(problem) <= self.config.tolerance,
            next_loss=float(next_losses[0]) if len(next_losses) else math.nan,
            exceeded=not is_covered(next_losses, solution.rho, problem.scale).all(),
            predicted=float(sample.weights.numpy() @ is_exceeded),
            scale=problem.scale,
            floor_total=float(problem.sharing.lowest_totals.sum()),
            allocations=allocations,
            warnings=_collect_warnings(spec, solution, rho_stderr, has_all_members=bool(is_member.all())),
        )

    def _select_rows(self, end: int) -> tuple[NDArray[np.bool_], ScenarioTable]:
        """Return which institutions are members of the window that ends before `end`, and their scenarios."""
        history = self.history
        rows = slice(end - self.config.window, end)
        is_member = history.pnl[rows].min(0) < history.pnl[rows].max(0)  # A gap is NaN, which makes this false.
        if not is_member.any():
            raise InputError(
                "No institution is a member: each has a gap in the window, or is constant. If the gaps don't mean that "
                "an institution joins or leaves, set scenarios.missing to drop or zero."
            )
        pnl = history.pnl[rows].compress(is_member, axis=1)
        decay = self.config.get_setting("scenarios.volatility_decay")
        ratios = None if decay is None else volatility_ratios(pnl, decay)
        table = ScenarioTable(
            pnl if ratios is None else pnl * ratios,
            tuple(compress(history.names, is_member)),
            None if history.weights is None else history.weights[rows],
            dates=None if history.dates is None else history.dates[rows],
            ratios=ratios,
        )
        return is_member, table

    def _build_spec(self, is_member: NDArray[np.bool_], table: ScenarioTable) -> ProblemSpec:
        """Describe a window's problem, with the buffers, floors, groups and utility of its members alone."""
        changes: dict[str, Any] = {key: values[is_member] for key, values in self._values.items()}
        utility = self._utility
        arguments = {name: changes.pop(f"utility.{name}") for name in ("alpha", "beta") if f"utility.{name}" in changes}
        if arguments:
            utility = build_utility(**self._utility_section | arguments)
        if isinstance(self.config.sharing.groups, Mapping):
            members = set(table.names)
            groups = {group: [name for name in names if name in members] for group, names in self._groups.items()}
            changes["sharing.groups"] = {group: names for group, names in groups.items() if names}
        return ProblemSpec.from_table(self.config.with_settings(changes), table, utility)


def _collect_warnings(
    spec: ProblemSpec, solution: Solution, rho_stderr: float, has_all_members: bool
) -> dict[str, str]:
    """Return the reasons to doubt a window's answer, by their kind, so that a series can report each kind once."""
    assert solution.density is not None
    problem = spec.problem
    table = spec.source.evaluation
    warnings: dict[str, str | None] = {}
    if not (problem.utility.is_built_in or has_all_members):
        warnings["columns"] = _FEWER_COLUMNS
    warnings |= find_loopholes(problem, spec.build_sample(), solution)
    if problem.level:
        effective_rows = table.effective_size
        warnings["tail"] = describe_thin_tail(problem, effective_rows, "The backtest", "a longer window")
    if isinstance(solution, FundSolution) and find_ambiguous_pots(problem, solution.pots, rho_stderr):
        warnings["pots"] = _LOOSE_POTS
    warnings["inflated"] = describe_inflated_pnl(problem, table, solution.density.numpy())
    return {kind: text for kind, text in warnings.items() if text}
