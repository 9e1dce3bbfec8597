"""The figures of a study: rho for each seed, and the learning curves with a band across the seeds."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from srm_lightning.output.report.figures import (
    MAX_BARS,
    SMALLEST_ERROR,
    compute_bars_height,
    create_panels,
    format_tick,
)
from srm_lightning.output.terminal import shorten_names
from srm_lightning.results.study import StudyRecord

# Matplotlib's default cycle has this many colours, and more curves than that could not be told apart.
MAX_CURVES = 10
_LABEL_WIDTH = 70
# The stage, the metric and the title of each panel that may be drawn. All but those of rho have a log scale.
_PANELS = (
    ("primal", "rho", "Primal: rho"),
    ("primal", "rho_error", "Primal: error in rho"),
    ("primal", "gap", "Primal: gap"),
    ("primal", "cash_ord", "Primal: ORD of the cash"),
    ("dual", "rho", "Dual: rho"),
    ("dual", "density_ord", "Dual: ORD of the density"),
)


def draw_figures(study: StudyRecord) -> dict[str, Figure]:
    """Draw the figures of a study, and return them keyed by their names."""
    labels = shorten_names(list(map(study.describe_combination, range(len(study.combinations)))), _LABEL_WIDTH)
    figures = {"rho": _draw_rho(study, labels[:MAX_BARS])}
    curves = _draw_curves(study, labels[:MAX_CURVES])
    return figures if curves is None else figures | {"curves": curves}


def _draw_rho(study: StudyRecord, labels: list[str]) -> Figure:
    """Draw one row for each combination, with a dot for each seed."""
    figure, (axes,) = create_panels(0.9 + compute_bars_height(len(labels)))
    for run in study._runs:
        if run.result is not None and run.combination < len(labels):
            axes.plot(run.result["rho"], run.combination, "o", color=f"C{run.combination}", alpha=0.6)
    axes.set_yticks(range(len(labels)), labels, parse_math=False, usetex=False, fontsize=9)
    axes.set(ylim=(len(labels) - 0.4, -0.6), xlabel="rho")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(FuncFormatter(format_tick))
    return figure


def _draw_curves(study: StudyRecord, labels: list[str]) -> Figure | None:
    """Draw a panel for each metric that any run recorded in training, or return None if nothing was trained."""
    panels = {}
    for stage, metric, title in _PANELS:
        curves = {index: _collect_curves(study, index, stage, metric) for index in range(len(labels))}
        curves = {index: curve for index, curve in curves.items() if not curve.empty}
        if curves:
            panels[title, metric] = curves
    if not panels:
        return None

    row_count = (len(panels) + 1) // 2
    figure, all_axes = create_panels(2.7 * row_count + 0.22 * len(labels), row_count, columns=2)
    for axes, ((title, metric), curves) in zip(all_axes, panels.items(), strict=False):
        for index, curve in curves.items():
            values = curve if metric == "rho" else curve.clip(lower=SMALLEST_ERROR)
            axes.plot(values.mean(axis=1), ".-", color=f"C{index}", linewidth=1.2, markersize=3)
            axes.fill_between(values.index, values.min(axis=1), values.max(axis=1), color=f"C{index}", alpha=0.2, lw=0)
        axes.set(xlabel="Epoch", yscale="linear" if metric == "rho" else "log")
        axes.set_title(title, fontsize=10)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    for axes in all_axes[len(panels) :]:
        axes.remove()
    handles = [Line2D([], [], color=f"C{index}") for index in range(len(labels))]
    legend = figure.legend(handles, labels, loc="outside upper center", frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)
    return figure


def _collect_curves(study: StudyRecord, combination: int, stage: str, metric: str) -> pd.DataFrame:
    """Return a metric by epoch and seed. A run that has stopped keeps its last value, so every mean has every seed."""
    curves = {}
    for run in study._runs:
        values = {row["epoch"]: row[metric] for row in run.history if row["stage"] == stage and metric in row}
        if run.combination == combination and values:
            curves[run.seed] = pd.Series(values)
    return pd.DataFrame(curves).sort_index().ffill().dropna()
