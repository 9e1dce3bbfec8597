"""The paper's tables and figures from saved runs, with the printed values beside ours."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import srm_lightning as srm
from benchmarks.tabulation import shown
from srm_lightning.output.report.figures import BLUE, ORANGE
from srm_lightning.results.columns import is_constant

Printed = Mapping[str, Any]
Runs = Mapping[str, Sequence[dict[str, Any]]]  # each method's result.json, one a seed
Table = list[list[str]]  # the first row is the header


def _percent(value: float | None) -> str:
    return "-" if value is None else "< 0.001%" if value < 1e-5 else f"{100 * value:.3g}%"


def _mean_error(seeds: Sequence[dict[str, Any]], key: str) -> float:
    return float(np.mean([run["benchmark"][key] for run in seeds]))


def values(printed: Printed, runs: Runs) -> Table:
    rows = [["", "Printed", *(f"`{method}`" for method in runs)]]
    for key, name in (("rho", "rho"), ("penalty", "alpha_B")):
        given = printed.get(key, {})
        error = abs(given["found"] - given["exact"]) if "exact" in given else None
        columns = [[shown(each, "g") for each in (given.get("exact"), given.get("found"), given.get("sd"), error)]]
        for seeds in runs.values():
            exact, found = np.array([[run["benchmark"][key], run[key]] for run in seeds]).T
            deviation = found.std(ddof=1) if len(seeds) > 1 else None
            means = [f"{exact.mean():.4f}", f"{found.mean():.4f}"]
            columns.append([*means, shown(deviation, ".4f"), f"{np.abs(found - exact).mean():.2g}"])
        labels = [f"{name}, {what}" for what in ("exact", "estimated", "standard deviation", "error")]
        rows += [list(row) for row in zip(labels, *columns, strict=True)]
    errors = [printed.get("density_ord"), *(_mean_error(seeds, "density_ord") for seeds in runs.values())]
    return [*rows, ["Density ORD", *map(_percent, errors)]]


def allocations(printed: Printed, runs: Runs) -> Table:
    def mean(results: Sequence[dict[str, Any]]) -> Any:
        return np.mean([list(each["allocations"].values()) for each in results], axis=0)

    given, first = printed["allocations"], next(iter(runs.values()))
    rows = [
        ("Printed, exact", given.get("exact"), None),
        ("Printed, estimated", given["found"], printed.get("allocation_ord")),
        ("Exact", mean([run["benchmark"] for run in first]), None),
        *((f"`{method}`", mean(seeds), _mean_error(seeds, "allocation_ord")) for method, seeds in runs.items()),
    ]
    header = ["", *(str(n + 1) for n in range(len(given["found"]))), "ORD"]
    return [header] + [
        [label, *(f"{each:.2f}" for each in row), _percent(error)] for label, row, error in rows if row is not None
    ]


def density(printed: Printed, folders: Mapping[str, Path]) -> Figure:
    """dQ/dP against S in one run of each method, over the exact density of the same sample."""
    figure = Figure((8.5, 3.2), layout="constrained")
    panels = figure.subplots(1, len(folders), sharey=True, squeeze=False)[0]
    for axes, (method, folder) in zip(panels, folders.items(), strict=True):
        result = srm.load(folder)
        exact = srm.solve(result.pnl, result.config["utility"], threshold=result.threshold, method="reference")
        total = result.pnl.sum(axis=1)
        axes.plot(total, result.density["all"], ".", color=BLUE, markersize=5, label="Estimated")
        axes.plot(total, exact.density["all"], ".", color=ORANGE, markersize=1.5, label="Exact")
        if is_constant(total.to_numpy(), result.scale):
            axes.set_xlim(total.mean() - 1, total.mean() + 1)
        assert result.benchmark is not None
        beside = f" (printed: {_percent(printed['density_ord'])})" if "density_ord" in printed else ""
        axes.set_title(f"{method}: ORD {_percent(result.benchmark['density_ord'])}{beside}", fontsize=10)
        axes.set_xlabel("S")
        axes.locator_params(nbins=6)
    panels[0].set_ylabel("dQ/dP")
    panels[0].legend(frameon=False, markerscale=2, loc="upper right")
    return figure
