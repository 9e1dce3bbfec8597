"""The figures of a comparison of sharing rules."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from srm_lightning.output.report.figures import INK, MOST_BARS, amount, draw_intervals, name_rows, new_panels
from srm_lightning.output.summaries import paid_shares
from srm_lightning.results.columns import compute_interval, floors
from srm_lightning.results.comparison import LABELS, ComparisonRecord
from srm_lightning.results.text import headline

COLORS = {"none": "#efb880", "groups": "#93c7a9", "all": "#8fb8de"}  # light, so that the intervals show on them


def figures(comparison: ComparisonRecord) -> dict[str, Figure]:
    return {"capital": capital(comparison), "allocations": allocations(comparison)}


def capital(comparison: ComparisonRecord) -> Figure:
    """A bar a rule, with its 95% interval."""
    figure, (axes,) = new_panels(0.8 + 0.45 * len(comparison.rules))
    for row, rule in enumerate(comparison.rules):
        if (result := comparison.results.get(rule)) is None:
            axes.text(0, row, " no answer", va="center")
            continue
        axes.barh(row, result.rho, 0.62, color=COLORS[rule])
        low, high = compute_interval(result.rho, result.rho_stderr or np.nan, floors(result).sum())
        draw_intervals(axes, [row], np.array([low]), np.array([high]))
        label = headline(result.rho, result.rho_stderr, result.scale) + ("" if result.converged else " (not converged)")
        end = float(np.nanmax([0, result.rho, high]))
        axes.annotate(label, (end, row), (6, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(comparison.rules)), [LABELS[rule] for rule in comparison.rules])
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.margins(x=0.14 if comparison.converged else 0.4)
    axes.set(xlabel="Capital needed, with 95% interval", ylim=(len(comparison.rules) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(FuncFormatter(amount))
    axes.grid(False, axis="y")
    return figure


def allocations(comparison: ComparisonRecord) -> Figure:
    """A panel a rule, all on one scale, with the largest shares first."""
    shares = paid_shares(comparison)[list(comparison.results)]
    shares = shares[shares.abs().max(axis=1).rank(method="first", ascending=False) <= MOST_BARS]
    many, rows = len(shares) > 30, np.arange(len(shares))
    figure, panels = new_panels(1.2 + len(shares) * (0.17 if many else 0.26), columns=shares.shape[1], sharex=True)
    for axes, (rule, result) in zip(panels, comparison.results.items(), strict=True):
        axes.barh(rows, shares[rule], 0.66, color=COLORS[rule])
        low, high = compute_interval(result.allocations, result.allocation_stderr, floors(result))
        draw_intervals(axes, rows, low[shares.index], high[shares.index])
        for row in rows[::2]:  # stripes lead the eye from a name across the panels
            axes.axhspan(row - 0.5, row + 0.5, color="#f3f6f9", zorder=0, linewidth=0)
        axes.axvline(0, color=INK, linewidth=0.8)
        axes.set(ylim=(len(shares) - 0.4, -0.6), xlabel="Share, with 95% interval", yticks=[])
        axes.set_title(LABELS[rule], fontsize=10)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(FuncFormatter(amount))
        axes.tick_params(labeltop=many, labelsize=9)
        axes.grid(False, axis="y")
    name_rows(panels[0], list(shares.index))
    return figure
