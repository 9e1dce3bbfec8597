"""The figures of a rolling series. Each has the windows' dates on its horizontal axis."""

from __future__ import annotations

from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from srm_lightning.output.report.figures import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    LEGEND_ABOVE,
    MANY_ROWS,
    MAX_BARS,
    ORANGE,
    create_panels,
    format_tick,
    label_rows,
)
from srm_lightning.output.terminal import shorten_names
from srm_lightning.results.columns import Z_95
from srm_lightning.results.rolling import RollingRecord, find_membership_changes

RED = "#c0392b"
# The stacked chart names this many institutions, and puts the others together in a grey layer.
MAX_LAYERS = 9
# The named layers skip this colour of Matplotlib's palette "tab10", because it is grey too.
PALETTE_GREY_INDEX = 7
# The chart of the capital marks the changes among the members only if there are at most this many.
MAX_CHANGES = 6
# The page is about this many pixels wide, so it cannot show more windows than this.
MAX_DATES = 1500
# Names in a legend or an annotation are shortened to this many characters.
NAME_WIDTH = 24


def draw_figures(series: RollingRecord) -> dict[str, Figure]:
    """Draw all the figures of a rolling series, and return them keyed by their names."""
    return {
        "capital": _draw_capital(series),
        "backtest": _draw_backtest(series),
        "allocations": _draw_allocations(series),
        "shares": _draw_fractions(series),
    }


def _draw_capital(series: RollingRecord) -> Figure:
    """Draw rho with its 95% interval, and mark the changes among the members and the windows that did not converge."""
    table = series.table
    figure, (axes,) = create_panels(3.4)
    margins = Z_95 * table["rho_stderr"]
    floor_totals = np.array([window.floor_total for window in series._windows])
    low = (table["rho"] - margins).clip(lower=floor_totals)
    high = table["rho"] + margins
    axes.fill_between(table.index, low, high, color="#c5daee", linewidth=0, label="95% interval", rasterized=True)
    _plot_rho(axes, table["rho"])

    unconverged_dates = table.index[~table["converged"]]
    if len(unconverged_dates):
        heights = np.full(len(unconverged_dates), 0.02)  # The marks lie along the bottom of the panel.
        transform = axes.get_xaxis_transform()
        axes.plot(unconverged_dates, heights, "|", color=RED, transform=transform, label="Failed or not converged")
    changes = find_membership_changes(series)
    if len(changes) <= MAX_CHANGES:
        _mark_membership_changes(axes, changes, table.index)
    _style_time_axes(axes, "Capital")
    figure.legend(**LEGEND_ABOVE)
    return figure


def _mark_membership_changes(axes: Axes, changes: list[tuple[str, str, str]], dates: pd.Index[Any]) -> None:
    """Draw a labelled vertical line at each change among the members. Each label is below the previous one."""
    for number, (date, name, change) in enumerate(changes):
        position = float(date2num(pd.Timestamp(date)))
        color = GREEN if change == "joins" else RED
        is_near_right_edge = pd.Timestamp(date) > dates[len(dates) * 3 // 4]
        axes.axvline(position, color=color, linewidth=0.8, linestyle=":")
        axes.text(
            position,
            0.99 - 0.07 * number,
            f" {shorten_names([name], NAME_WIDTH)[0]} {change} ",
            color=color,
            transform=axes.get_xaxis_transform(),
            ha="right" if is_near_right_edge else "left",
            va="top",
            fontsize=9,
            parse_math=False,
        )


def _draw_backtest(series: RollingRecord) -> Figure:
    """Draw each window's rho together with the loss on the next row, and highlight the exceedances."""
    table = series.table
    figure, (axes,) = create_panels(3.4)
    losses = table["next_loss"]
    exceeded = np.array([window.exceeded for window in series._windows])
    axes.plot(losses[~exceeded], ".", color="#9aa5b1", markersize=2.5, label="Next loss", rasterized=True)
    size = 3.5 if exceeded.sum() < 200 else 1.8
    axes.plot(losses[exceeded], "o", color=RED, markersize=size, label=f"Exceedance ({exceeded.sum():,})", zorder=3)
    _plot_rho(axes, table["rho"])
    _style_time_axes(axes, "Loss (gains are negative)")
    figure.legend(**LEGEND_ABOVE)
    return figure


def _draw_allocations(series: RollingRecord) -> Figure:
    """Draw the largest allocations as stacked areas, with one more area for the rest. Negative ones are below zero."""
    allocations = _subsample_dates(series.allocations).fillna(0)
    figure, (axes,) = create_panels(3.8)
    institution_count = allocations.shape[1]
    # A single remaining institution is named too, instead of being labelled "1 others".
    named_count = institution_count if institution_count == MAX_LAYERS + 1 else MAX_LAYERS
    names = allocations.abs().sum().nlargest(named_count).index
    labels = shorten_names(list(names), NAME_WIDTH)
    layers = [allocations[name] for name in names]
    other_count = institution_count - len(names)
    if other_count:
        labels.append(f"{other_count} others")
        layers.append(allocations.drop(columns=names).sum(axis=1))

    palette = matplotlib.color_sequences["tab10"]
    colors = [color for index, color in enumerate(palette) if index != PALETTE_GREY_INDEX][: len(names)]
    style: dict[str, Any] = {"colors": [*colors, GREY], "linewidth": 0, "rasterized": True}
    areas = axes.stackplot(allocations.index, np.clip(layers, 0, None), **style)
    axes.stackplot(allocations.index, np.clip(layers, None, 0), **style)

    # The labels are set afterwards, because the legend would skip a name that starts with an underscore.
    legend = figure.legend(areas[::-1], [""] * len(areas), loc="outside right center", frameon=False, fontsize=9)
    for text, label in zip(legend.get_texts(), labels[::-1], strict=True):
        text.set(text=label, parse_math=False)
    _style_time_axes(axes, "Allocation")
    return figure


def _draw_fractions(series: RollingRecord) -> Figure:
    """Draw a heat map of each institution's fraction of the capital, hatched where it is not a member."""
    allocations = _subsample_dates(series.allocations)
    fractions = allocations.div(allocations.abs().sum(axis=1).replace(0, 1), axis=0)
    fractions = fractions[fractions.abs().sum().nlargest(MAX_BARS).index]
    institution_count = fractions.shape[1]
    row_height = 0.14 if institution_count > MANY_ROWS else 0.22
    figure, (axes,) = create_panels(1.5 + institution_count * row_height)

    dates = date2num(fractions.index.to_numpy())
    date_edges = np.r_[dates[0] - 0.5, (dates[1:] + dates[:-1]) / 2, dates[-1] + 0.5]
    row_edges = np.arange(institution_count + 1) - 0.5
    largest_fraction = float(fractions.abs().max().max()) or 1.0
    norm = PowerNorm(0.6, 0, largest_fraction)
    # The hatched background shows through wherever a fraction is NaN.
    axes.patch.set(hatch="////", edgecolor=ORANGE, facecolor="#fdf0e1", linewidth=0)
    mesh = axes.pcolormesh(date_edges, row_edges, fractions.abs().T, cmap="Blues", norm=norm, rasterized=True)
    if (fractions < -0.001).any(axis=None):
        negative_sizes = -fractions.where(fractions < 0).T
        axes.pcolormesh(date_edges, row_edges, negative_sizes, cmap="Greens", norm=norm, rasterized=True)
    axes.hlines(row_edges, date_edges[0], date_edges[-1], color="white", linewidth=1)

    colorbar = figure.colorbar(mesh, location="top", aspect=60, shrink=0.7, format=PercentFormatter(1), pad=0.01)
    colorbar.locator = MaxNLocator(5, steps=[1, 2, 5, 10])
    colorbar.set_label("Part of the whole (hatched: not a member)", color=BLACK, fontsize=9)
    label_rows(axes, list(fractions.columns))
    axes.set(ylim=(row_edges[-1], row_edges[0]), xlim=(date_edges[0], date_edges[-1]))
    axes.grid(False)
    _set_date_ticks(axes)
    return figure


def _subsample_dates(table: pd.DataFrame) -> pd.DataFrame:
    """Return at most `MAX_DATES` evenly spaced rows, always including the latest."""
    step = len(table) // MAX_DATES + 1
    return table.iloc[::-step].iloc[::-1]


def _plot_rho(axes: Axes, rho: pd.Series[float]) -> None:
    """Plot rho as a line, with a dot for each window if there are few."""
    marker = "." if len(rho) < 60 else ""
    axes.plot(rho, color=BLUE, linewidth=1.3, marker=marker, label="Capital (rho)", zorder=4)


def _style_time_axes(axes: Axes, label: str) -> None:
    """Give a chart of amounts over time its zero line, its ticks, and the label of its vertical axis."""
    axes.axhline(0, color=BLACK, linewidth=0.6)
    axes.margins(x=0.01)
    axes.set_ylabel(label)
    axes.yaxis.set_major_formatter(FuncFormatter(format_tick))
    _set_date_ticks(axes)


def _set_date_ticks(axes: Axes) -> None:
    """Put concise dates on the horizontal axis."""
    locator = AutoDateLocator(minticks=4, maxticks=10)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
