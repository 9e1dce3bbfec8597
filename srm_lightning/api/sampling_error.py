"""The standard error of the difference between the answers on two samples, which may share draws.

To first order, an answer's sampling error is a sum with one term for each row: the row's probability times its
influence. Two rows that come from the same draw have errors that largely cancel, as with common random numbers. So the
rows are paired, and the variance is that of the sum of the differences between their terms. Pairing independent rows
does no harm, because their covariance is then estimated to be about zero.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from srm_lightning.api.context import limit_threads
from srm_lightning.api.run_inputs import build_config, recover_settings
from srm_lightning.api.spec import ProblemSpec
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.table import ScenarioTable
from srm_lightning.solvers.choice import solve_with_warm_start, solver_for
from srm_lightning.solvers.draws import Dependence

# Rows that are not a time series look sorted if their P&L has a larger correlation than this with the next row's.
SORTED_AUTOCORRELATION = 0.5


def estimate_difference_errors(
    before: RunRecord, after: RunRecord, utility: Any, notes: list[str]
) -> tuple[float | None, "pd.Series[float]"]:
    """Estimate the standard errors of the changes in rho and in each share, when only the scenarios change.

    Args:
        before: The answer on the first sample.
        after: The answer on the second sample, for the same members in the same order.
        utility: The user's own utility, or None.
        notes: The remarks for the user. One is added if the rows can't be paired.

    Returns:
        The error for rho, which is None if either answer has none, and those for the shares, which are then NaN.
    """
    is_known = before.allocation_stderr.notna() & after.allocation_stderr.notna()
    if before.rho_stderr is None or after.rho_stderr is None:
        return None, pd.Series(np.nan, is_known.index)

    lag = max(before.error_lag, after.error_lag)
    first = before._scenarios
    second = after._scenarios
    partners = _pair_rows(first, second)
    is_in_table_order = ((partners < 0) | (partners == np.arange(len(second)))).all()
    if is_in_table_order and not lag and _looks_sorted(first) and _looks_sorted(second):
        # The worst rows of two sorted tables resemble each other even if they are independent.
        partners[:] = -1
        notes.append(
            "The rows of both samples look sorted, so they can't be paired, and the sampling error is that of "
            "independent samples. If the samples share their draws, it is far smaller."
        )

    # The rows of the second sample that have no partner come after those of the first.
    is_new = partners < 0
    partners[is_new] = len(first) + np.arange(is_new.sum())
    differences = torch.zeros(len(first) + int(is_new.sum()), 1 + len(is_known), dtype=torch.float64)
    differences[: len(first)] -= _compute_error_terms(before, utility)
    differences[partners] += _compute_error_terms(after, utility)

    labels = np.concatenate([_get_labels(first), _get_labels(second)[is_new]])
    dependence = Dependence(lag, _find_date_order(labels) if lag else None)
    errors = np.sqrt([float(dependence.variance(column)) for column in differences.T])
    rho_error = None if np.isnan(errors[0]) else float(errors[0])
    return rho_error, pd.Series(errors[1:], is_known.index).where(is_known)


@torch.no_grad()
def _compute_error_terms(run: RunRecord, utility: Any) -> Tensor:
    """Return each row's term in the sampling errors of rho and of the shares, with shape (M, 1 + N).

    A run doesn't store the influences, so the rows that it keeps are solved again, starting from its totals. The
    terms of an error that is unknown are NaN.
    """
    config = build_config(recover_settings(run) | {"error_lag": 0}, list(run.allocations.index))
    spec = ProblemSpec.from_table(config, run._scenarios, utility)
    problem = spec.problem
    sample = spec.build_sample()
    draws = spec.describe_draws()
    has_same_groups = list(run.groups) == list(problem.sharing.members)
    initial_totals = run._policy.totals if run._policy is not None and has_same_groups else None
    influences = sample.pnl.new_zeros(len(sample), 1 + len(problem.names))
    with limit_threads(spec.work_size):
        solution = solve_with_warm_start(problem, sample, config.tolerance, initial_totals)
        allocations = solution.allocations(problem, sample)
        assert allocations is not None
        errors = solver_for(problem).standard_errors(sample, solution, allocations, draws)
        if errors.rho_influences is not None:
            influences[:, 0] = errors.rho_influences
        if errors.compute_allocation_influences is not None:
            influences[:, 1:] = sample.map(errors.compute_allocation_influences)
    influences[:, np.isnan([errors.rho, *errors.allocations.tolist()])] = torch.nan
    return draws.centre_terms(influences.mul_((sample.weights / draws.counts.sqrt())[:, None]))


def _pair_rows(first: ScenarioTable, second: ScenarioTable) -> NDArray[np.intp]:
    """Return the row of the first table that may share a draw with each row of the second, or -1 if there is none.

    Rows are paired by their labels, such as dates. If the tables have no label in common, rows are paired by their
    positions. Rows whose weights count different numbers of draws can't be the same draws.
    """

    def build_keys(table: ScenarioTable) -> pd.MultiIndex:
        labels = pd.Series(_get_labels(table))
        return pd.MultiIndex.from_arrays([labels, labels.groupby(labels).cumcount()])

    partners = build_keys(first).get_indexer(build_keys(second))
    if (partners < 0).all():
        shared_count = min(len(first), len(second))
        partners[:shared_count] = np.arange(shared_count)
    if first.draws is None and second.draws is None:  # A stream's counts only say how its rows were subsampled.
        partners[first.draw_counts[partners] != second.draw_counts] = -1
    return partners


def _get_labels(table: ScenarioTable) -> NDArray[np.str_]:
    """Return the rows' labels as text. Rows that have none are numbered from zero, as those of a stream are."""
    return np.asarray(np.arange(len(table)) if table.labels is None else table.labels).astype(str)


def _looks_sorted(table: ScenarioTable) -> bool:
    """Return whether each row resembles the next one, in some institution's P&L or in the system's."""
    pnl = np.column_stack([table.pnl, table.pnl.sum(1)])
    pnl -= np.median(pnl, axis=0)
    pnl -= pnl.mean(0)  # The median goes first, so that a constant column becomes exactly zero.
    autocovariances = np.einsum("in,in->n", pnl[1:], pnl[:-1])
    return bool((autocovariances > SORTED_AUTOCORRELATION * np.einsum("in,in->n", pnl, pnl)).any())


def _find_date_order(labels: NDArray[np.str_]) -> Tensor | None:
    """Return the indices that sort the rows by date, or None unless every label is a date."""
    dates = pd.to_datetime(labels, format="ISO8601", errors="coerce", utc=True)
    return None if dates.hasnans else torch.from_numpy(dates.argsort(kind="stable"))
