"""The paper's tables and figures, built from saved runs, with the printed values next to ours."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import srm_lightning as srm
from benchmarks.tabulation import MISSING, format_number
from srm_lightning.output.report.figures import BLUE, ORANGE
from srm_lightning.output.store import read_result_json
from srm_lightning.output.study_tables import format_estimate
from srm_lightning.results.columns import is_constant
from srm_lightning.results.study import round_estimate

NEGLIGIBLE_ORD = 1e-5

Printed = Mapping[str, Any]  # One experiment's entry in printed.yaml.
RunFolders = Mapping[str, Sequence[Path]]  # For each method, the folder of each seed's run.
Table = list[list[str]]  # The first row is the header.


def build_value_table(printed: Printed, study_table: pd.DataFrame, folders: RunFolders) -> Table:
    """Build the table of rho, the penalty and the density's error, with a column for the paper and for each method.

    Args:
        printed: The paper's figures for the experiment.
        study_table: The study's means and standard deviations, with one row per method.
        folders: The study's runs.
    """
    rows = [["", "Printed", *(f"`{method}`" for method in folders)]]
    for key, symbol in (("rho", "rho"), ("penalty", "alpha_B")):
        labels = [f"{symbol}, {statistic}" for statistic in ("exact", "estimated", "error")]
        columns = [labels, _format_printed_column(printed.get(key, {}))]
        for method, runs in folders.items():
            exact = np.mean([result["benchmark"][key] for result in map(read_result_json, runs)])
            estimates = [_format_estimate(study_table.loc[method], metric) for metric in (key, f"{key}_error")]
            columns.append([f"{exact:.4f}", *estimates])
        rows.extend(list(row) for row in zip(*columns, strict=True))
    density_errors = [_format_ord(study_table.loc[method], "density_ord") for method in folders]
    rows.append(["Density ORD", _format_percentage(printed.get("density_ord")), *density_errors])
    return rows


def build_allocation_table(printed: Printed, study_table: pd.DataFrame, folders: RunFolders) -> Table:
    """Build the table of the printed, exact and estimated allocations. The arguments are as for `build_value_table`."""

    def format_row(label: str, allocations: Sequence[float], error: str = MISSING) -> list[str]:
        return [label, *(f"{allocation:.2f}" for allocation in allocations), error]

    printed_allocations = printed["allocations"]
    institution_count = len(printed_allocations["estimated"])
    rows = [["", *(str(number + 1) for number in range(institution_count)), "ORD"]]
    if "exact" in printed_allocations:
        rows.append(format_row("Printed, exact", printed_allocations["exact"]))
    printed_error = _format_percentage(printed.get("allocation_ord"))
    rows.append(format_row("Printed, estimated", printed_allocations["estimated"], printed_error))
    results_by_method = {method: list(map(read_result_json, runs)) for method, runs in folders.items()}
    first_results = next(iter(results_by_method.values()))
    rows.append(format_row("Exact", _average_allocations([result["benchmark"] for result in first_results])))
    for method, results in results_by_method.items():
        error = _format_ord(study_table.loc[method], "allocation_ord")
        rows.append(format_row(f"`{method}`", _average_allocations(results), error))
    return rows


def draw_density(printed: Printed, folders: RunFolders) -> Figure:
    """Plot the estimated and the exact density dQ/dP against the system's P&L, S, with one panel per method.

    Args:
        printed: The paper's figures for the experiment.
        folders: The study's runs. The first of each method is drawn, with the exact density on its own sample.
    """
    figure = Figure((8.5, 3.2), layout="constrained")
    panels = figure.subplots(1, len(folders), sharey=True, squeeze=False)[0]
    for axes, (method, runs) in zip(panels, folders.items(), strict=True):
        result = srm.load(runs[0])
        exact = srm.solve(result.pnl, result.config["utility"], threshold=result.threshold, method="reference")
        system_pnl = result.pnl.sum(axis=1)
        axes.plot(system_pnl, result.density["all"], ".", color=BLUE, markersize=5, label="Estimated")
        axes.plot(system_pnl, exact.density["all"], ".", color=ORANGE, markersize=1.5, label="Exact")
        if is_constant(system_pnl.to_numpy(), result.scale):
            axes.set_xlim(system_pnl.mean() - 1, system_pnl.mean() + 1)
        assert result.benchmark is not None
        title = f"{method}: ORD {_format_percentage(result.benchmark['density_ord'])}"
        if "density_ord" in printed:
            title += f" (printed: {_format_percentage(printed['density_ord'])})"
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("S")
        axes.locator_params(nbins=6)
    panels[0].set_ylabel("dQ/dP")
    panels[0].legend(frameon=False, markerscale=2, loc="upper right")
    return figure


def _format_printed_column(values: Mapping[str, float]) -> list[str]:
    """Format the paper's exact value, its estimate with any standard deviation, and its error for one quantity."""
    error = abs(values["estimated"] - values["exact"]) if "exact" in values else None
    estimate = format_number(values.get("estimated"), "g")
    if "sd" in values:
        estimate += f" ± {values['sd']:g}"
    return [format_number(values.get("exact"), "g"), estimate, format_number(error, "g")]


def _format_estimate(row: Any, metric: str, factor: float = 1) -> str:
    """Format a metric's mean and standard deviation in a row of the study's table, each multiplied by a factor."""
    return format_estimate(round_estimate(factor * row[f"{metric}_mean"], factor * row[f"{metric}_std"]))


def _format_ord(row: Any, metric: str) -> str:
    """Format an ORD's mean and standard deviation in per cent, unless it is negligible."""
    mean = row[f"{metric}_mean"]
    return _format_percentage(mean) if mean < NEGLIGIBLE_ORD else f"{_format_estimate(row, metric, 100)}%"


def _format_percentage(fraction: float | None) -> str:
    """Format a fraction as a percentage, or return a dash if it is None."""
    if fraction is None:
        return MISSING
    if fraction < NEGLIGIBLE_ORD:
        return "< 0.001%"
    return f"{100 * fraction:.3g}%"


def _average_allocations(results: Sequence[Mapping[str, Any]]) -> Any:
    """Return each institution's mean allocation over the seeds."""
    return np.mean([list(result["allocations"].values()) for result in results], axis=0)
