"""The figures of a rolling series. All have the windows' dates along the bottom."""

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
    BLUE,
    GREEN,
    GREY,
    INK,
    LEGEND_ABOVE,
    MOST_BARS,
    ORANGE,
    amount,
    name_rows,
    new_panels,
)
from srm_lightning.output.summaries import membership
from srm_lightning.output.terminal import shortened
from srm_lightning.results.rolling import RollingRecord

RED = "#c0392b"
# The stacked chart names this many institutions, and the capital's chart this many changes among the members.
MOST_LAYERS, MOST_CHANGES = 9, 6
# The page is about this many dots wide, so it can show no more windows than that.
MOST_DATES = 1500


def figures(series: RollingRecord) -> dict[str, Figure]:
    return {each.__name__: each(series) for each in (capital, backtest, allocations, shares)}


def capital(series: RollingRecord) -> Figure:
    """rho with its 95% interval, the changes among the members, and the windows that are in doubt."""
    table, (figure, (axes,)) = series.table, new_panels(3.4)
    low, high = (table["rho"] + sign * 1.96 * table["rho_stderr"] for sign in (-1, 1))
    low = low.clip(lower=np.array([window.least for window in series._windows]))
    axes.fill_between(table.index, low, high, color="#c5daee", linewidth=0, label="95% interval", rasterized=True)
    _line(axes, table["rho"], "Capital (rho)")
    if len(doubtful := table.index[~table["converged"]]):
        along_the_bottom: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "label": "Failed or not converged"}
        axes.plot(doubtful, np.full(len(doubtful), 0.02), "|", color=RED, **along_the_bottom)
    if len(changes := membership(series)) <= MOST_CHANGES:
        for place, (date, name, change) in enumerate(changes):
            at, color = float(date2num(pd.Timestamp(date))), GREEN if change == "joins" else RED
            late = pd.Timestamp(date) > table.index[len(table) * 3 // 4]
            axes.axvline(at, color=color, linewidth=0.8, linestyle=":")
            style: dict[str, Any] = {"ha": "right" if late else "left", "va": "top", "fontsize": 9, "parse_math": False}
            text = f" {shortened([name], 24)[0]} {change} "
            axes.text(at, 0.99 - 0.07 * place, text, color=color, transform=axes.get_xaxis_transform(), **style)
    return _finish(figure, axes, "Capital")


def backtest(series: RollingRecord) -> Figure:
    """The loss on the row after each window, against that window's rho."""
    table, (figure, (axes,)) = series.table, new_panels(3.4)
    losses, exceeded = table["next_loss"], np.array([window.exceeded for window in series._windows])
    axes.plot(losses[~exceeded], ".", color="#9aa5b1", markersize=2.5, label="Next loss", rasterized=True)
    size = 3.5 if exceeded.sum() < 200 else 1.8
    axes.plot(losses[exceeded], "o", color=RED, markersize=size, label=f"Exceedance ({exceeded.sum():,})", zorder=3)
    _line(axes, table["rho"], "Capital (rho)")
    return _finish(figure, axes, "Loss (gains are negative)")


def allocations(series: RollingRecord) -> Figure:
    """The largest allocations stacked, with the others together. Negative ones stack below zero."""
    amounts, (figure, (axes,)) = _thinned(series.allocations).fillna(0), new_panels(3.8)
    named = amounts.abs().sum().nlargest(MOST_LAYERS + (amounts.shape[1] == MOST_LAYERS + 1)).index
    labels, layers = shortened(list(named), 24), [amounts[name] for name in named]
    colors = [color for n, color in enumerate(matplotlib.color_sequences["tab10"]) if n != 7][: len(named)]
    if others := amounts.shape[1] - len(named):
        labels, layers = [*labels, f"{others} others"], [*layers, amounts.drop(columns=named).sum(axis=1)]
    style: dict[str, Any] = {"colors": [*colors, GREY], "linewidth": 0, "rasterized": True}
    areas = axes.stackplot(amounts.index, np.clip(layers, 0, None), **style)
    axes.stackplot(amounts.index, np.clip(layers, None, 0), **style)
    legend = figure.legend(areas[::-1], [""] * len(areas), loc="outside right center", frameon=False, fontsize=9)
    for text, label in zip(legend.get_texts(), labels[::-1], strict=True):  # set late, as a leading _ would hide it
        text.set(text=label, parse_math=False)
    return _finish(figure, axes, "Allocation", legend=False)


def shares(series: RollingRecord) -> Figure:
    """A band for each institution, darker where it bears more of the whole, and hatched where it is no member."""
    amounts = _thinned(series.allocations)
    parts = amounts.div(amounts.abs().sum(axis=1).replace(0, 1), axis=0)
    parts = parts[parts.abs().sum().nlargest(MOST_BARS).index]
    figure, (axes,) = new_panels(1.5 + parts.shape[1] * (0.14 if parts.shape[1] > 30 else 0.22))
    largest, dates = float(parts.abs().max().max()) or 1.0, date2num(parts.index.to_numpy())
    edges = np.r_[dates[0] - 0.5, (dates[1:] + dates[:-1]) / 2, dates[-1] + 0.5]
    rows, norm = np.arange(parts.shape[1] + 1) - 0.5, PowerNorm(0.6, 0, largest)
    axes.patch.set(hatch="////", edgecolor=ORANGE, facecolor="#fdf0e1", linewidth=0)
    mesh = axes.pcolormesh(edges, rows, parts.abs().T, cmap="Blues", norm=norm, rasterized=True)
    if (parts < -0.001).any(axis=None):
        axes.pcolormesh(edges, rows, -parts.where(parts < 0).T, cmap="Greens", norm=norm, rasterized=True)
    axes.hlines(rows, edges[0], edges[-1], color="white", linewidth=1)
    bar = figure.colorbar(mesh, location="top", aspect=60, shrink=0.7, format=PercentFormatter(1), pad=0.01)
    bar.locator = MaxNLocator(5, steps=[1, 2, 5, 10])
    bar.set_label("Part of the whole (hatched: no member)", color=INK, fontsize=9)
    name_rows(axes, list(parts.columns))
    axes.set(ylim=(rows[-1], rows[0]), xlim=(edges[0], edges[-1]))
    axes.grid(False)
    _dated(axes)
    return figure


def _thinned(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[:: -(len(table) // MOST_DATES + 1)].iloc[::-1]


def _line(axes: Axes, values: pd.Series[float], label: str) -> None:
    axes.plot(values, color=BLUE, linewidth=1.3, marker="." if len(values) < 60 else "", label=label, zorder=4)


def _dated(axes: Axes) -> None:
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=4, maxticks=10))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _finish(figure: Figure, axes: Axes, label: str, legend: bool = True) -> Figure:
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.margins(x=0.01)
    axes.set_ylabel(label)
    axes.yaxis.set_major_formatter(FuncFormatter(amount))
    _dated(axes)
    if legend:
        figure.legend(**LEGEND_ABOVE)
    return figure
