"""The figures of a run and of an explanation, and the drawing helpers that all the figures share.

The figures are built without pyplot, so they need no screen and change no global state.
"""

import io
import warnings
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from srm_lightning.output.terminal import shorten_names
from srm_lightning.results.columns import COLUMN_LABELS, Z_95, is_constant
from srm_lightning.results.explanation import ExplanationRecord
from srm_lightning.results.record import RunRecord
from srm_lightning.results.tables import build_report_table, find_main_instruments, select_payers, sum_over_group
from srm_lightning.results.text import describe_total, format_change, format_money, is_fund

BLUE = "#3b76af"
ORANGE = "#d9730d"
GREEN = "#3d8b5f"
BLACK = "#1f2933"
GREY = "#d5dae0"
# Bars have light colours, so that the intervals drawn over them are visible.
LIGHT_BLUE = "#8fb8de"
LIGHT_ORANGE = "#efb880"
LIGHT_GREEN = "#93c7a9"

FIGURE_WIDTH = 8.5  # Sizes of figures are in inches.
BAR_THICKNESS = 0.66
LEGEND_ABOVE: dict[str, Any] = {"loc": "outside upper center", "ncols": 3, "frameon": False, "fontsize": 9}

MAX_BARS = 100
MAX_INSTRUMENTS = 15
MAX_PANELS = 4
# A chart with more rows than this uses thinner rows and smaller labels.
MANY_ROWS = 30
# A scatter plot with more points than `MAX_POINTS` is thinned, except for `END_POINTS` points at each end.
MAX_POINTS = 4000
END_POINTS = 500
# Allocations are drawn on a log scale if the largest is more than this multiple of the smallest.
LOG_SCALE_RATIO = 1000
# An error is drawn as at least this large, because a log scale cannot show zero.
SMALLEST_ERROR = 1e-16
_AMOUNT_SUFFIXES = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k"))


def draw_figures(result: RunRecord) -> dict[str, Figure]:
    """Draw all the figures of a run, and return them keyed by their names."""
    figures_by_name = {"allocations": _draw_allocations(result), "density": _draw_density(result)}
    contributions = find_main_instruments(result, MAX_INSTRUMENTS)
    if not contributions.empty:
        figures_by_name["drivers"] = _draw_instruments(contributions)
    if result.history:
        figures_by_name["convergence"] = _draw_convergence(result)
    return figures_by_name


def _draw_allocations(result: RunRecord) -> Figure:
    """Draw the allocations as bars with 95% intervals, beside each institution's expected shortfall.

    The expected shortfall has its own axis, because it is a different risk measure and may differ greatly in size.
    """
    table = select_payers(result, build_report_table(result))
    table = table[table["allocation"].abs().rank(method="first", ascending=False) <= MAX_BARS]
    shortfall_key = "es_contribution" if "es_contribution" in table else "es_standalone"
    rows = np.arange(len(table))
    figure, (left, right) = create_panels(1.4 + compute_bars_height(len(table)), columns=2, width_ratios=[3, 2])

    left.barh(rows, table["allocation"], BAR_THICKNESS, color=LIGHT_BLUE, label="Fair allocation, with 95% interval")
    low, high = np.transpose(table["interval"].tolist())
    draw_intervals(left, rows, low, high)
    if "benchmark" in table:
        left.plot(table["benchmark"], rows, "o", color=BLACK, markersize=3, label="Benchmark")
    right.barh(rows, table[shortfall_key], BAR_THICKNESS, color=LIGHT_ORANGE, label=COLUMN_LABELS[shortfall_key])

    amounts = table[["allocation", shortfall_key]].to_numpy()
    shares = amounts[:, 0]
    # A fund's intervals reach down to zero, which a log scale cannot show.
    use_log_scale = not is_fund(result) and amounts.min() > 0 and shares.max() > LOG_SCALE_RATIO * shares.min()
    loss_label = "Loss beyond buffer" if result.buffers else "Loss"
    for axes, label in ((left, "Capital"), (right, loss_label)):
        axes.use_sticky_edges = False
        if use_log_scale:
            axes.set_xscale("log")
        else:
            axes.axvline(0, color=BLACK, linewidth=0.8)
            axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.set(ylim=(len(table) - 0.4, -0.6), xlabel=f"{label}, on a log scale" if use_log_scale else label)
        axes.xaxis.set_major_formatter(FuncFormatter(format_tick))
        axes.tick_params(labeltop=len(table) > MANY_ROWS, labelsize=9)
        axes.grid(False, axis="y")
    label_rows(left, list(table.index))
    right.set_yticks([])
    figure.legend(**LEGEND_ABOVE)
    return figure


def _draw_instruments(contributions: "pd.Series[float]") -> Figure:
    """Draw a bar for each instrument that shows how much it adds to rho or takes from it."""
    figure, (axes,) = create_panels(0.9 + compute_bars_height(len(contributions)))
    colors = np.where(contributions > 0, LIGHT_ORANGE, LIGHT_GREEN)
    axes.barh(range(len(contributions)), contributions, BAR_THICKNESS, color=colors)
    axes.axvline(0, color=BLACK, linewidth=0.8)
    axes.set(ylim=(len(contributions) - 0.4, -0.6), xlabel="Contribution of all positions in the instrument")
    axes.xaxis.set_major_formatter(FuncFormatter(format_tick))
    axes.grid(False, axis="y")
    label_rows(axes, list(contributions.index))
    return figure


def _draw_density(result: RunRecord) -> Figure:
    """Draw the stress density dQ/dP, with one panel for each of the groups that have the most capital."""

    def compute_capital(group: str) -> float:
        return abs(result.allocations[result.groups[group]].sum())

    groups = sorted(result.groups, key=compute_capital, reverse=True)[:MAX_PANELS]
    rows = (len(groups) + 1) // 2
    columns = min(len(groups), 2)
    figure, panels = create_panels(1.4 + 2.4 * rows, rows, columns)
    for axes in panels[len(groups) :]:
        axes.remove()
    for axes, group in zip(panels, groups, strict=False):
        _plot_group_density(axes, result, group)
        axes.xaxis.set_major_locator(MaxNLocator(8 // columns + 1))
        axes.xaxis.set_major_formatter(FuncFormatter(format_tick))
    handles, _ = panels[0].get_legend_handles_labels()
    figure.legend(handles=handles, **LEGEND_ABOVE, markerscale=2)
    return figure


def _plot_group_density(axes: Axes, result: RunRecord, group: str) -> None:
    """Plot a group's density against its summed P&L or, if there are buffers, its losses beyond them."""
    sums = sum_over_group(result, group)
    column = list(result.groups).index(group)
    order = sums.argsort()
    if len(order) > MAX_POINTS:
        step = len(order) // MAX_POINTS + 1
        order = np.concatenate([order[:END_POINTS], order[END_POINTS:-END_POINTS:step], order[-END_POINTS:]])

    density = result._density[order, column]
    axes.plot(sums[order], density, ".", color=BLUE, markersize=6, label="This run", rasterized=True)
    if result._benchmark_density is not None:
        benchmark = result._benchmark_density[order, column]
        axes.plot(sums[order], benchmark, ".", color=ORANGE, markersize=1.8, label="Benchmark", rasterized=True)
    if is_constant(sums, result.scale):
        axes.set_xlim(sums[0] - result.scale, sums[0] + result.scale)
    axes.axhline(1, color=BLACK, linewidth=0.7, linestyle=":")

    is_one_pool = len(result.groups) == 1
    name = "the system" if is_one_pool else shorten_names([group], 32)[0]
    if result.buffers:
        label = f"Losses beyond buffers of {name}"
    elif is_one_pool:
        label = f"P&L of {name} (S)"
    else:
        label = f"P&L of {name}"
    axes.set_xlabel(label, parse_math=False, usetex=False)
    axes.set(ylabel="Stress density dQ/dP", ylim=(-0.04 * density.max(), max(1.08 * density.max(), 2)))


def _draw_convergence(result: RunRecord) -> Figure:
    """Draw the bounds or estimates of rho during training on the left, and their errors on the right."""
    figure, (left, right) = create_panels(3.3, columns=2)
    dual_start = max(evaluation["epoch"] for evaluation in result.history if evaluation["stage"] == "primal")

    def plot(axes: Axes, key: str, label: str, color: str, stages: tuple[str, ...] = ("primal", "dual")) -> None:
        """Plot a metric with a separate line for each stage, since the dual may begin far from the primal's end."""
        for stage in stages:
            evaluations = [row for row in result.history if key in row and row["stage"] == stage]
            if not evaluations:
                continue
            offset = dual_start if stage == "dual" else 0
            epochs = [evaluation["epoch"] + offset for evaluation in evaluations]
            values = [evaluation[key] for evaluation in evaluations]
            if axes is right:
                values = [max(value, SMALLEST_ERROR) for value in values]
            axes.plot(epochs, values, "o-", color=color, markersize=3.5, linewidth=1.2, label=label)
            label = f"_{label}"  # The legend skips a label that starts with an underscore.

    if result.upper is not None:
        tolerance = result.config["tolerance"]
        plot(left, "upper", "Upper bound", BLUE)
        plot(left, "lower", "Lower bound", ORANGE)
        plot(right, "error", "Gap / scale" if result.lower is not None else "First-order error", BLUE)
        plot(right, "density_ord", "ORD of the density", ORANGE)
        plot(right, "allocation_ord", "ORD of the allocations", GREEN)
        right.axhline(tolerance, color=BLACK, linewidth=0.8, linestyle="--", label="Tolerance")
        # The axis spans at least the tolerance, so that it does not magnify a gap that is only rounding error.
        low, high = left.get_ylim()
        margin = tolerance * result.scale
        left.set_ylim(min(low, result.rho - margin), max(high, result.rho + margin))
    else:
        plot(left, "rho", "Primal estimate", BLUE, stages=("primal",))
        plot(left, "rho", "Dual estimate", ORANGE, stages=("dual",))
        plot(right, "rho_error", "Error in rho", BLUE, stages=("primal",))
        plot(right, "density_ord", "ORD of the density", ORANGE)

    left.set_ylabel("Capital")
    right.set_yscale("log")
    left.yaxis.set_major_formatter(FuncFormatter(format_tick))
    for axes in (left, right):
        if not axes.lines:
            axes.remove()
            continue
        axes.set_xlabel("Epoch")
        if result.history[-1]["stage"] == "dual":
            axes.set_xlabel("Epoch (the dual stage is shaded)")
            axes.axvspan(dual_start, dual_start + result.history[-1]["epoch"], color=GREY, alpha=0.4, linewidth=0)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.legend(frameon=False, fontsize=9)
    return figure


def draw_waterfall(explanation: ExplanationRecord) -> Figure:
    """Draw a waterfall chart from the old total to the new one, with one bar per step.

    An error bar beside the step `scenarios` shows how far sampling error alone could move the total.
    """
    totals = explanation.totals  # These are the old total, the steps and the new total.
    scale = explanation.before.scale
    running_totals = totals.iloc[:-1].cumsum().to_numpy()
    bottoms = np.r_[0, running_totals[:-1], 0]
    step_colors = np.where(totals.iloc[1:-1] > 0, LIGHT_ORANGE, LIGHT_GREEN)

    figure, (axes,) = create_panels(3.8)
    axes.bar(totals.index.str.title(), totals, 0.6, bottom=bottoms, color=[LIGHT_BLUE, *step_colors, LIGHT_BLUE])
    positions = np.arange(len(running_totals))
    axes.hlines(running_totals, positions - 0.3, positions + 1.3, color=BLACK, linewidth=0.7)
    if explanation.sampling_error:
        margin = Z_95 * explanation.sampling_error
        label = "How far sampling alone could move it (95%)"
        axes.errorbar(0.62, running_totals[0], margin, fmt="none", ecolor=BLACK, elinewidth=0.9, capsize=3, label=label)
        figure.legend(**LEGEND_ABOVE)
    for position, (value, bottom) in enumerate(zip(totals, bottoms, strict=True)):
        is_step = 0 < position < len(totals) - 1
        text = format_change(value, scale) if is_step else format_money(value, scale)
        top = max(bottom, bottom + value)
        axes.annotate(text, (position, top), (0, 3), textcoords="offset points", ha="center")

    axes.use_sticky_edges = False
    axes.margins(y=0.1)
    axes.axhline(0, color=BLACK, linewidth=0.8)
    axes.set_ylabel(describe_total(explanation.before).title())
    axes.yaxis.set_major_formatter(FuncFormatter(format_tick))
    axes.grid(False, axis="x")
    return figure


def render_image(figure: Figure, image_format: str) -> bytes:
    """Render a figure in the format "svg" or "png".

    An SVG image stores its text as text, so that the browser can find a font for any script.
    """
    content = io.BytesIO()
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "srm"}):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        layout = figure.get_layout_engine()
        if layout is not None:
            # The layout is computed only once, however often the figure is saved.
            layout.execute(figure)
            figure.set_layout_engine(None)
        metadata = {"Date": None} if image_format == "svg" else None
        figure.savefig(content, format=image_format, dpi=130, metadata=metadata)
    return content.getvalue()


def create_panels(height: float, rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    """Create a figure with a grid of panels in the report's style.

    Args:
        height: The figure's height in inches.
        rows: The number of rows of panels.
        columns: The number of columns of panels.
        **options: Further arguments for `Figure.subplots`.

    Returns:
        The figure, and its panels in a flat list.
    """
    figure = Figure((FIGURE_WIDTH, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color=GREY, linewidth=0.5)
        axes.set_axisbelow(True)
    return figure, panels


def compute_bars_height(count: int) -> float:
    """Return the height in inches that a number of horizontal bars need."""
    return count * (0.17 if count > MANY_ROWS else 0.26)


def label_rows(axes: Axes, names: list[str]) -> None:
    """Label the rows of a chart with shortened names, which are never interpreted as TeX."""
    font_size = 7.5 if len(names) > MANY_ROWS else 9
    axes.set_yticks(range(len(names)), shorten_names(names, 36), parse_math=False, usetex=False, fontsize=font_size)


def draw_intervals(axes: Axes, rows: Any, low: Any, high: Any) -> None:
    """Draw a horizontal error bar from `low` to `high` in each of the rows, except where the ends are NaN."""
    half_widths = np.asarray(high - low) / 2
    centres = np.asarray(low) + half_widths
    axes.errorbar(centres, rows, xerr=half_widths, fmt="none", ecolor=BLACK, elinewidth=0.9, capsize=2)


def format_tick(value: float, _position: Any) -> str:
    """Format an amount on an axis, with a suffix such as "k" or "bn" if it is large."""
    for unit, suffix in _AMOUNT_SUFFIXES:
        if abs(value) >= unit:
            return f"{value / unit:,.8g}{suffix}"
    return f"{value + 0:,.8g}"  # Adding zero removes the sign of a negative zero.
