"""The figures. They are built without pyplot, so they need no screen and touch no global state."""

import io
import warnings
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from srm_lightning.output.summaries import signed, total_name
from srm_lightning.output.terminal import shortened
from srm_lightning.results.columns import COLUMN_LABELS, is_constant
from srm_lightning.results.explanation import USUAL_ERRORS, ExplanationRecord
from srm_lightning.results.record import RunRecord
from srm_lightning.results.tables import build_report_table, drivers, group_sums, largest, select_payers
from srm_lightning.results.text import is_fund, money

BLUE, ORANGE, GREEN, INK, GREY = "#3b76af", "#d9730d", "#3d8b5f", "#1f2933", "#d5dae0"
WIDTH, MOST_POINTS, MOST_PANELS, MOST_BARS = 8.5, 4000, 4, 100
MOST_INSTRUMENTS = 15
LEGEND_ABOVE: dict[str, Any] = {"loc": "outside upper center", "ncols": 3, "frameon": False, "fontsize": 9}


def figures(result: RunRecord) -> dict[str, Figure]:
    found = {"allocations": allocations(result), "density": density(result)}
    parts = drivers(result)
    if parts is not None and len(bars := largest(parts.sum(skipna=False), MOST_INSTRUMENTS)):
        found["drivers"] = instruments(bars)
    return found | ({"convergence": convergence(result)} if result.history else {})


def image(figure: Figure, kind: str) -> bytes:
    """As "svg" or "png". In an SVG text stays text, so the browser finds a font for any script."""
    content = io.BytesIO()
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "srm"}):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        if (layout := figure.get_layout_engine()) is not None:  # lay it out once, however often it is saved
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(content, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None)
    return content.getvalue()


def new_panels(height: float, rows: int = 1, columns: int = 1, **layout: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure((WIDTH, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **layout).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color=GREY, linewidth=0.5)
        axes.set_axisbelow(True)
    return figure, panels


def name_rows(axes: Axes, names: list[str]) -> None:
    size = 7.5 if len(names) > 30 else 9
    axes.set_yticks(range(len(names)), shortened(names, 36), parse_math=False, usetex=False, fontsize=size)


def amount(value: float, _: Any) -> str:
    size, suffix = next(
        ((s, x) for s, x in ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")) if abs(value) >= s), (1, "")
    )
    return f"{value / size + 0:,.8g}{suffix}"


def draw_intervals(axes: Axes, rows: Any, low: Any, high: Any) -> None:
    """A line with end caps across each of the bars in `rows`. One whose ends are NaN has none."""
    half = np.asarray(high - low) / 2
    axes.errorbar(np.asarray(low) + half, rows, xerr=half, fmt="none", ecolor=INK, elinewidth=0.9, capsize=2)


def allocations(result: RunRecord) -> Figure:
    """Bars with 95% intervals, largest first. The yardstick has its own axis, as its level is another."""
    table = select_payers(result, build_report_table(result))
    yardstick = "es_contribution" if "es_contribution" in table else "es_standalone"
    table = table[table["allocation"].abs().rank(method="first", ascending=False) <= MOST_BARS]
    many, rows = len(table) > 30, np.arange(len(table))
    figure, (left, right) = new_panels(1.4 + len(table) * (0.17 if many else 0.26), columns=2, width_ratios=[3, 2])
    left.barh(rows, table["allocation"], 0.66, color="#8fb8de", label="Fair allocation, with 95% interval")
    draw_intervals(left, rows, *np.transpose(table["interval"].tolist()))
    if "benchmark" in table:
        left.plot(table["benchmark"], rows, "o", color=INK, markersize=3, label="Benchmark")
    right.barh(rows, table[yardstick], 0.66, color="#efb880", label=COLUMN_LABELS[yardstick])
    drawn = table[["allocation", yardstick]].to_numpy()
    # A fund's intervals reach down to zero, which a log scale can't show.
    wide_range = not is_fund(result) and drawn.min() > 0 and drawn[:, 0].max() > 1000 * drawn[:, 0].min()
    for axes, what in ((left, "Capital"), (right, "Loss beyond buffer" if result.buffers else "Loss")):
        axes.use_sticky_edges = False
        if wide_range:
            axes.set_xscale("log")
        else:
            axes.axvline(0, color=INK, linewidth=0.8)
            axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.set(ylim=(len(table) - 0.4, -0.6), xlabel=f"{what}{', on a log scale' if wide_range else ''}")
        axes.xaxis.set_major_formatter(FuncFormatter(amount))
        axes.tick_params(labeltop=many, labelsize=9)
        axes.grid(False, axis="y")
    name_rows(left, list(table.index))
    right.set_yticks([])
    figure.legend(**LEGEND_ABOVE)
    return figure


def instruments(parts: "pd.Series[float]") -> Figure:
    """What each of the instruments that matter most adds to rho, or takes from it."""
    figure, (axes,) = new_panels(0.9 + 0.26 * len(parts))
    axes.barh(range(len(parts)), parts, 0.66, color=np.where(parts > 0, "#efb880", "#93c7a9"))
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set(ylim=(len(parts) - 0.4, -0.6), xlabel="Contribution of all positions in the instrument")
    axes.xaxis.set_major_formatter(FuncFormatter(amount))
    axes.grid(False, axis="y")
    name_rows(axes, list(parts.index))
    return figure


def waterfall(explanation: ExplanationRecord) -> Figure:
    """From the old total to the new one, a bar a step. The step `scenarios` has the reach of sampling error."""
    totals, scale = explanation.totals, explanation.before.scale
    ends = totals.iloc[:-1].cumsum().to_numpy()
    bottoms = np.r_[0, ends[:-1], 0]
    figure, (axes,) = new_panels(3.8)
    colors = ["#8fb8de", *np.where(totals.iloc[1:-1] > 0, "#efb880", "#93c7a9"), "#8fb8de"]
    axes.bar(totals.index.str.title(), totals, 0.6, bottom=bottoms, color=colors)
    axes.hlines(ends, np.arange(5) - 0.3, np.arange(5) + 1.3, color=INK, linewidth=0.7)
    if explanation.sampling_error:
        reach, label = USUAL_ERRORS * explanation.sampling_error, "How far sampling alone could move it (95%)"
        axes.errorbar(0.62, ends[0], reach, fmt="none", ecolor=INK, elinewidth=0.9, capsize=3, label=label)
        figure.legend(**LEGEND_ABOVE)
    for at, (value, bottom) in enumerate(zip(totals, bottoms, strict=True)):
        text = (signed if 0 < at < 5 else money)(value, scale)
        axes.annotate(text, (at, max(bottom, bottom + value)), (0, 3), textcoords="offset points", ha="center")
    axes.use_sticky_edges = False
    axes.margins(y=0.1)
    axes.axhline(0, color=INK, linewidth=0.8)
    axes.set_ylabel(total_name(explanation.before).title())
    axes.yaxis.set_major_formatter(FuncFormatter(amount))
    axes.grid(False, axis="x")
    return figure


def density(result: RunRecord) -> Figure:
    """dQ/dP against the summed P&L, or the losses beyond buffers, for the groups with the most capital."""
    groups = list(result.groups)
    shown = sorted(groups, key=lambda group: -abs(result.allocations[result.groups[group]].sum()))[:MOST_PANELS]
    rows, columns = (len(shown) + 1) // 2, min(len(shown), 2)
    figure, panels = new_panels(1.4 + 2.4 * rows, rows, columns)
    for axes in panels[len(shown) :]:
        axes.remove()
    for axes, group in zip(panels, shown, strict=False):
        sums, column = group_sums(result, group), groups.index(group)
        order = sums.argsort()
        if len(order) > MOST_POINTS:  # both ends in full, and the middle thinned
            order = np.concatenate([order[:500], order[500 : -500 : len(order) // MOST_POINTS + 1], order[-500:]])
        values = result._density[order, column]
        axes.plot(sums[order], values, ".", color=BLUE, markersize=6, label="This run", rasterized=True)
        if result._benchmark_density is not None:
            exact = result._benchmark_density[order, column]
            axes.plot(sums[order], exact, ".", color=ORANGE, markersize=1.8, label="Benchmark", rasterized=True)
        if is_constant(sums, result.scale):
            axes.set_xlim(sums[0] - result.scale, sums[0] + result.scale)
        axes.axhline(1, color=INK, linewidth=0.7, linestyle=":")
        whose = "the system" if len(groups) == 1 else shortened([group], 32)[0]
        label = (
            f"Losses beyond buffers of {whose}" if result.buffers else f"P&L of {whose}{' (S)' * (len(groups) == 1)}"
        )
        axes.set_xlabel(label, parse_math=False, usetex=False)
        axes.set(ylabel="Stress density dQ/dP", ylim=(-0.04 * values.max(), max(1.08 * values.max(), 2)))
        axes.xaxis.set_major_locator(MaxNLocator(8 // columns + 1))
        axes.xaxis.set_major_formatter(FuncFormatter(amount))
    figure.legend(handles=panels[0].get_legend_handles_labels()[0], **LEGEND_ABOVE, markerscale=2)
    return figure


def convergence(result: RunRecord) -> Figure:
    """The bounds, or the estimates, at each evaluation; and how far they are from each other or the truth."""
    figure, (left, right) = new_panels(3.3, columns=2)
    first_dual = max(row["epoch"] for row in result.history if row["stage"] == "primal")

    def curve(axes: Axes, key: str, label: str, color: str, stage: str | None = None) -> None:
        """A line for each stage, since the dual may begin far from where the primal ended."""
        for each in [stage] if stage else ["primal", "dual"]:
            rows = [row for row in result.history if key in row and row["stage"] == each]
            epochs = [row["epoch"] + first_dual * (each == "dual") for row in rows]
            if values := [max(row[key], 1e-16) if axes is right else row[key] for row in rows]:
                axes.plot(epochs, values, "o-", color=color, markersize=3.5, linewidth=1.2, label=label)
                label = f"_{label}"  # the legend leaves out a label that starts so

    if result.upper is not None:
        curve(left, "upper", "Upper bound", BLUE)
        curve(left, "lower", "Lower bound", ORANGE)
        curve(right, "error", "Gap / scale" if result.lower is not None else "First-order error", BLUE)
        curve(right, "density_ord", "ORD of the density", ORANGE)
        curve(right, "allocation_ord", "ORD of the allocations", GREEN)
        right.axhline(result.config["tolerance"], color=INK, linewidth=0.8, linestyle="--", label="Tolerance")
        low, high = left.get_ylim()
        least = result.config["tolerance"] * result.scale  # don't magnify a gap that is only rounding
        left.set_ylim(min(low, result.rho - least), max(high, result.rho + least))
    else:
        curve(left, "rho", "Primal estimate", BLUE, "primal")
        curve(left, "rho", "Dual estimate", ORANGE, "dual")
        curve(right, "rho_error", "Error in rho", BLUE, "primal")
        curve(right, "density_ord", "ORD of the density", ORANGE)
    left.set_ylabel("Capital")
    right.set_yscale("log")
    left.yaxis.set_major_formatter(FuncFormatter(amount))
    for axes in (left, right):
        if not axes.lines:
            axes.remove()
            continue
        axes.set_xlabel("Epoch (the dual's are shaded)")
        axes.axvspan(first_dual, first_dual + result.history[-1]["epoch"], color=GREY, alpha=0.4, linewidth=0)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.legend(frameon=False, fontsize=9)
    return figure
