"""The table of the derivatives of rho in each member's buffer, size and positions."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.errors import format_names
from srm_lightning.problem.kinked import KinkedUtility
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.results.warnings import MIN_SCENARIOS
from srm_lightning.scenarios.history import argsort_by_date, backpropagate_rescaling
from srm_lightning.scenarios.positions import compute_member_pnl
from srm_lightning.scenarios.source import ScenarioSource
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.finalise import FinalSolution
from srm_lightning.solvers.sensitivity import pnl_gradient
from srm_lightning.solvers.statistics import GradientSums


class Sensitivities(NamedTuple):
    """The sensitivities of a run.

    Attributes:
        table: One row per member, with the columns `buffer`, `size` and `position/<instrument>`; or None.
        notes: Reasons to doubt the table, or the reason that some or all of it is missing.
    """

    table: pd.DataFrame | None
    notes: list[str]


def compute_sensitivities(problem: Problem, sample: Sample, final: FinalSolution) -> Sensitivities:
    """Build the table of sensitivities from a solution's statistics. `sample` is its evaluation sample."""
    source, solution, statistics = final
    if solution.lower is None or solution.upper is None:
        return Sensitivities(None, ["There are no sensitivities, since this run has no proven bracket."])
    sums = statistics.gradient
    members = pd.Index(problem.names, name="institution")
    table = pd.DataFrame({"buffer": sums.buffer, "size": sums.size + sums.through_alpha}, members)
    notes = _collect_notes(problem, sums)
    if source.positions is None or source.raw is None:
        return Sensitivities(table, notes)

    if source.evaluation.ratios is None:
        through_alpha = (sums.through_alpha / problem.std.numpy() ** 2)[:, None] * statistics.covariances
        gradient = sums.position + through_alpha
    else:
        gradient = _differentiate_rescaling(source, pnl_gradient(problem, sample, solution).numpy())
    is_in_positions = np.isin(source.raw.names, source.positions.columns)
    positions = pd.DataFrame(gradient, members, list(source.raw.names)).loc[:, is_in_positions]
    if positions.isna().any(axis=None):
        notes.append(
            "Some positions have no sensitivity. Under volatility_decay a P&L of exactly zero is a day without "
            "trading, and the smallest change in those positions would make it a trading day."
        )
    return Sensitivities(table.join(positions.add_prefix("position/")), notes)


def _differentiate_rescaling(source: ScenarioSource, gradient: Array) -> Array:
    """Apply the chain rule through the rescaling to the latest volatility.

    Args:
        source: Scenarios with positions and `volatility_decay`. Their held-out rows move the volatility too.
        gradient: The derivatives of rho in the rescaled evaluation rows, with shape (M, N).

    Returns:
        The derivatives of rho in the positions, with shape (N, K). They are NaN where rho is not continuous.
    """
    assert source.raw is not None and source.positions is not None
    order = argsort_by_date(source.raw, "scenarios.volatility_decay")
    pnl = compute_member_pnl(source.raw, source.positions).pnl[order]
    instrument_pnl = source.raw.pnl[order]
    full_gradient = np.zeros_like(pnl)
    full_gradient[slice(None) if source.evaluation_rows is None else source.evaluation_rows] = gradient
    decay = source.settings.model_dump()["volatility_decay"]
    raw_gradient = backpropagate_rescaling(pnl, decay, full_gradient[order])
    would_end_idle_day = (pnl == 0).T @ (instrument_pnl != 0)
    return np.where(would_end_idle_day, np.nan, raw_gradient.T @ instrument_pnl)


def _collect_notes(problem: Problem, sums: GradientSums) -> list[str]:
    """Return the reasons to treat the sensitivities with care."""
    notes = []
    effective_sizes = sums.buffer**2 / np.where(sums.squares > 0, sums.squares, np.nan)
    uncertain = [name for name, size in zip(problem.names, effective_sizes, strict=True) if size < MIN_SCENARIOS]
    if uncertain:
        notes.append(
            f"Fewer than {MIN_SCENARIOS} scenarios carry the sensitivities of "
            f"{format_names(uncertain, len(uncertain))}. Those sensitivities are rough, and hold only for small "
            "changes."
        )
    if problem.level or isinstance(problem.utility, KinkedUtility):
        notes.append(
            "The sensitivities are slopes, and a what-if gives the exact cost of a change. Where scenarios tie, a rise "
            "and a fall have different slopes, and the one given lies between them."
        )
    return notes
