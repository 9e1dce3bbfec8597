"""The derivatives of rho in each member's buffer, size and positions, and reasons to doubt them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.errors import format_names
from srm_lightning.problem.kinked import Kinked
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.results.warnings import HANDFUL
from srm_lightning.scenarios.history import date_order, gradient_before_rescaling
from srm_lightning.scenarios.positions import members_pnl
from srm_lightning.scenarios.sources import ScenarioSource
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.sensitivity import pnl_gradient
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.statistics import Measured


class Sensitivities(NamedTuple):
    """The `table` has a row a member: `buffer`, `size`, and `position/<instrument>`. The `notes` qualify it."""

    table: pd.DataFrame | None
    notes: list[str]


def sensitivities(
    problem: Problem, split: ScenarioSource, sample: Sample, solution: Solution, found: Measured
) -> Sensitivities:
    if solution.lower is None or solution.upper is None:
        return Sensitivities(None, ["There are no sensitivities, since this run has no proven bracket."])
    sums, source = found.sums, split.source
    members = pd.Index(problem.names, name="institution")
    table = pd.DataFrame({"buffer": sums.buffer, "size": sums.size + sums.through_alpha}, members)
    notes = _notes(problem, sums.buffer**2 / np.where(sums.squared_slopes > 0, sums.squared_slopes, np.nan))
    if split.positions is None or source is None:
        return Sensitivities(table, notes)
    if split.evaluation.ratios is None:
        by_position = sums.by_position + (sums.through_alpha / problem.std.numpy() ** 2)[:, None] * found.covariances
    else:
        by_position = _through_rescaling(split, pnl_gradient(problem, sample, solution).numpy())
    is_listed = np.isin(source.names, split.positions.columns)
    positions = pd.DataFrame(by_position, members, list(source.names)).loc[:, is_listed]
    if positions.isna().any(axis=None):
        notes.append(
            "Some positions have no sensitivity. Under volatility_decay a P&L of exactly zero is a day without "
            "trading, and the least change in those positions would end that."
        )
    return Sensitivities(table.join(positions.add_prefix("position/")), notes)


def _through_rescaling(split: ScenarioSource, gradient: Array) -> Array:
    """d rho / dP, (N, K), from the `gradient` in the rescaled rows. Rows that are held out move the volatility too."""
    assert split.source is not None and split.positions is not None
    order = date_order(split.source, "scenarios.volatility_decay")
    pnl, moves = members_pnl(split.source, split.positions).pnl[order], split.source.pnl[order]
    of_all_rows = np.zeros_like(pnl)
    of_all_rows[slice(None) if split.kept is None else split.kept] = gradient
    before = gradient_before_rescaling(pnl, split.settings.model_dump()["volatility_decay"], of_all_rows[order])
    return np.where((pnl == 0).T @ (moves != 0), np.nan, before.T @ moves)


def _notes(problem: Problem, rows_behind: Array) -> list[str]:
    """`rows_behind` is Kish's effective number of the scenarios that carry each member's sensitivities, (N,)."""
    notes = []
    if few := [name for name, rows in zip(problem.names, rows_behind, strict=True) if rows < HANDFUL]:
        notes.append(
            f"Fewer than {HANDFUL} scenarios carry the sensitivities of {format_names(few, most=len(few))}. Those are rough, "
            "and hold only for small changes."
        )
    if problem.level or isinstance(problem.utility, Kinked):
        notes.append(
            "They are slopes, and a what-if gives the exact cost of a change. Where scenarios tie, a rise and a fall "
            "have different slopes, and the one given lies between them."
        )
    return notes
