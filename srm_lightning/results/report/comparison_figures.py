"""The figures of a comparison of sharing rules."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from srm_lightning.results.report.amounts import money
from srm_lightning.results.report.figures import BLUE, GREEN, INK, MOST_BARS, ORANGE, amount, name_rows, new_panels
from srm_lightning.results.report.side_by_side import LABELS

if TYPE_CHECKING:
    from srm_lightning.results.comparison import Comparison

COLORS = {"none": ORANGE, "groups": GREEN, "all": BLUE}


def figures(comparison: Comparison) -> dict[str, Figure]:
    return {"capital": capital(comparison), "allocations": allocations(comparison)}


def capital(comparison: Comparison) -> Figure:
    """A bar a rule."""
    figure, (axes,) = new_panels(0.8 + 0.45 * len(comparison.rules))
    for row, rule in enumerate(comparison.rules):
        if (result := comparison.results.get(rule)) is None:
            axes.text(0, row, " no answer", va="center")
            continue
        label = money(result.rho, result.scale) + ("" if result.converged else " (not converged)")
        axes.bar_label(axes.barh(row, result.rho, 0.62, color=COLORS[rule]), [label], padding=4)
    axes.set_yticks(range(len(comparison.rules)), [LABELS[rule] for rule in comparison.rules])
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.margins(x=0.14 if comparison.converged else 0.4)
    axes.set(xlabel="Capital needed", ylim=(len(comparison.rules) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(FuncFormatter(amount))
    axes.grid(False, axis="y")
    return figure


def allocations(comparison: Comparison) -> Figure:
    """A panel a rule, all on one scale, with the largest shares first."""
    shares = comparison.allocations[list(comparison.results)]
    shares = shares.loc[shares.abs().max(axis=1).nlargest(MOST_BARS).index]
    shares = shares.sort_values(shares.columns[0], ascending=False)
    many, rows = len(shares) > 30, np.arange(len(shares))
    figure, panels = new_panels(1.2 + len(shares) * (0.17 if many else 0.26), columns=shares.shape[1], sharex=True)
    for axes, rule in zip(panels, comparison.results, strict=True):
        axes.barh(rows, shares[rule], 0.66, color=COLORS[rule])
        for row in rows[::2]:  # stripes lead the eye from a name across the panels
            axes.axhspan(row - 0.5, row + 0.5, color="#f3f6f9", zorder=0, linewidth=0)
        axes.axvline(0, color=INK, linewidth=0.8)
        axes.set(ylim=(len(shares) - 0.4, -0.6), xlabel="Share", yticks=[])
        axes.set_title(LABELS[rule], fontsize=10)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(FuncFormatter(amount))
        axes.tick_params(labeltop=many, labelsize=9)
        axes.grid(False, axis="y")
    name_rows(panels[0], list(shares.index))
    return figure
