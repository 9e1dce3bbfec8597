"""The paper's tables and figures, built from saved runs, with the printed values next to ours."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import srm_lightning as srm
from benchmarks.tabulation import MISSING, format_number
from srm_lightning.output.report.figures import BLUE, ORANGE
from srm_lightning.results.columns import is_constant

Printed = Mapping[str, Any]  # One experiment's entry in printed.yaml.
Results = Sequence[dict[str, Any]]  # The contents of result.json for each seed.
Table = list[list[str]]  # The first row is the header.


def build_value_table(printed: Printed, results_by_method: Mapping[str, Results]) -> Table:
    """Build the table of rho, the penalty and the density's error, with a column for the paper and for each method."""
    rows = [["", "Printed", *(f"`{method}`" for method in results_by_method)]]
    for key, symbol in (("rho", "rho"), ("penalty", "alpha_B")):
        labels = [f"{symbol}, {statistic}" for statistic in ("exact", "estimated", "standard deviation", "error")]
        columns = [labels, _format_printed_column(printed.get(key, {}))]
        columns.extend(_format_method_column(results, key) for results in results_by_method.values())
        rows.extend(list(row) for row in zip(*columns, strict=True))
    density_errors = [printed.get("density_ord")]
    density_errors.extend(_average_error(results, "density_ord") for results in results_by_method.values())
    rows.append(["Density ORD", *map(_format_percentage, density_errors)])
    return rows


def build_allocation_table(printed: Printed, results_by_method: Mapping[str, Results]) -> Table:
    """Build the table of the printed, exact and estimated allocations, with one column per institution."""

    def format_row(label: str, allocations: Sequence[float], error: float | None = None) -> list[str]:
        return [label, *(f"{allocation:.2f}" for allocation in allocations), _format_percentage(error)]

    printed_allocations = printed["allocations"]
    institution_count = len(printed_allocations["estimated"])
    rows = [["", *(str(number + 1) for number in range(institution_count)), "ORD"]]
    if "exact" in printed_allocations:
        rows.append(format_row("Printed, exact", printed_allocations["exact"]))
    rows.append(format_row("Printed, estimated", printed_allocations["estimated"], printed.get("allocation_ord")))
    first_method_results = next(iter(results_by_method.values()))
    rows.append(format_row("Exact", _average_allocations([result["benchmark"] for result in first_method_results])))
    for method, results in results_by_method.items():
        rows.append(format_row(f"`{method}`", _average_allocations(results), _average_error(results, "allocation_ord")))
    return rows


def draw_density(printed: Printed, folders: Mapping[str, Path]) -> Figure:
    """Plot the estimated and the exact density dQ/dP against the system's P&L, S, with one panel per method.

    Args:
        printed: The paper's figures for the experiment.
        folders: The folder of one saved run for each method. The exact density is computed on that run's sample.
    """
    figure = Figure((8.5, 3.2), layout="constrained")
    panels = figure.subplots(1, len(folders), sharey=True, squeeze=False)[0]
    for axes, (method, folder) in zip(panels, folders.items(), strict=True):
        result = srm.load(folder)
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
    """Format the paper's exact value, estimate, standard deviation and error for one quantity."""
    error = abs(values["estimated"] - values["exact"]) if "exact" in values else None
    numbers = (values.get("exact"), values.get("estimated"), values.get("sd"), error)
    return [format_number(number, "g") for number in numbers]


def _format_method_column(results: Results, key: str) -> list[str]:
    """Format the mean exact value, mean estimate, standard deviation and mean error of one quantity over the seeds."""
    exact = np.array([result["benchmark"][key] for result in results])
    estimated = np.array([result[key] for result in results])
    deviation = estimated.std(ddof=1) if len(results) > 1 else None
    error = np.abs(estimated - exact).mean()
    return [f"{exact.mean():.4f}", f"{estimated.mean():.4f}", format_number(deviation, ".4f"), f"{error:.2g}"]


def _format_percentage(fraction: float | None) -> str:
    """Format a fraction as a percentage, or return a dash if it is None."""
    if fraction is None:
        return MISSING
    if fraction < 1e-5:
        return "< 0.001%"
    return f"{100 * fraction:.3g}%"


def _average_error(results: Results, key: str) -> float:
    """Return the mean over the seeds of one of the errors against the exact solution."""
    return float(np.mean([result["benchmark"][key] for result in results]))


def _average_allocations(results: Results) -> Any:
    """Return each institution's mean allocation over the seeds."""
    return np.mean([list(result["allocations"].values()) for result in results], axis=0)
