"""The figures of a comparison of sharing rules."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from srm_lightning.output.report.figures import (
    BAR_THICKNESS,
    BLACK,
    LIGHT_BLUE,
    LIGHT_GREEN,
    LIGHT_ORANGE,
    MANY_ROWS,
    MAX_BARS,
    compute_bars_height,
    create_panels,
    draw_intervals,
    format_tick,
    label_rows,
)
from srm_lightning.results.columns import compute_interval, get_floors
from srm_lightning.results.comparison import RULE_LABELS, ComparisonRecord, select_paid_shares
from srm_lightning.results.text import format_estimate

RULE_COLORS = {"none": LIGHT_ORANGE, "groups": LIGHT_GREEN, "all": LIGHT_BLUE}
STRIPE_COLOR = "#f3f6f9"


def draw_figures(comparison: ComparisonRecord) -> dict[str, Figure]:
    """Draw all the figures of a comparison, and return them keyed by their names."""
    return {"capital": _draw_capital(comparison), "allocations": _draw_allocations(comparison)}


def _draw_capital(comparison: ComparisonRecord) -> Figure:
    """Draw rho under each rule as a bar with its 95% interval."""
    rules = comparison.rules
    figure, (axes,) = create_panels(0.8 + 0.45 * len(rules))
    for row, rule in enumerate(rules):
        result = comparison.results.get(rule)
        if result is None:
            axes.text(0, row, " no answer", va="center")
            continue
        axes.barh(row, result.rho, 0.62, color=RULE_COLORS[rule])
        low, high = compute_interval(result.rho, result.rho_stderr or np.nan, get_floors(result).sum())
        draw_intervals(axes, [row], np.array([low]), np.array([high]))
        label = format_estimate(result.rho, result.rho_stderr, result.scale)
        if not result.converged:
            label += " (not converged)"
        right_end = float(np.nanmax([0, result.rho, high]))
        axes.annotate(label, (right_end, row), (6, 0), textcoords="offset points", va="center")

    axes.set_yticks(range(len(rules)), [RULE_LABELS[rule] for rule in rules])
    axes.axvline(0, color=BLACK, linewidth=0.8)
    axes.margins(x=0.14 if comparison.converged else 0.4)  # The margin leaves room for the labels.
    axes.set(xlabel="Capital needed, with 95% interval", ylim=(len(rules) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(FuncFormatter(format_tick))
    axes.grid(False, axis="y")
    return figure


def _draw_allocations(comparison: ComparisonRecord) -> Figure:
    """Draw the shares with the largest first, in one panel per rule. All the panels have the same scale."""
    shares = select_paid_shares(comparison)[list(comparison.results)]
    shares = shares[shares.abs().max(axis=1).rank(method="first", ascending=False) <= MAX_BARS]
    rows = np.arange(len(shares))
    figure, panels = create_panels(1.2 + compute_bars_height(len(shares)), columns=shares.shape[1], sharex=True)
    for axes, (rule, result) in zip(panels, comparison.results.items(), strict=True):
        axes.barh(rows, shares[rule], BAR_THICKNESS, color=RULE_COLORS[rule])
        low, high = compute_interval(result.allocations, result.allocation_stderr, get_floors(result))
        draw_intervals(axes, rows, low[shares.index], high[shares.index])
        # Stripes help the reader to follow a row from its name across the panels.
        for row in rows[::2]:
            axes.axhspan(row - 0.5, row + 0.5, color=STRIPE_COLOR, zorder=0, linewidth=0)
        axes.axvline(0, color=BLACK, linewidth=0.8)
        axes.set(ylim=(len(shares) - 0.4, -0.6), xlabel="Share, with 95% interval", yticks=[])
        axes.set_title(RULE_LABELS[rule], fontsize=10)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(FuncFormatter(format_tick))
        axes.tick_params(labeltop=len(shares) > MANY_ROWS, labelsize=9)
        axes.grid(False, axis="y")
    label_rows(panels[0], list(shares.index))
    return figure
