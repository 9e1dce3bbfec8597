"""The pages of a bill: the report for the risk committee with its figure, and the members' statements."""

from collections.abc import Iterator

import numpy as np
from jinja2 import Environment
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from srm_lightning.output.bill_text import BillFormat, describe_required_fund, describe_rule
from srm_lightning.output.report import figures
from srm_lightning.output.report.page import create_environment, encode_figures
from srm_lightning.results import text
from srm_lightning.results.bill import BillRecord, is_call_uncertain, is_shared_by_stress
from srm_lightning.results.columns import get_floors
from srm_lightning.results.statements import build_statements
from srm_lightning.version import VERSION

# The chart shows this many members, so that it fits on one printed page.
MAX_MEMBERS = 30
MAX_SCENARIOS = 20


def draw_figures(bill: BillRecord) -> dict[str, Figure]:
    """Draw the largest contributions as bars, with a mark at each member's share and previous contribution."""
    largest = bill.table[["contribution", "previous"]].max(axis=1).nlargest(MAX_MEMBERS).index
    table = bill.table.loc[largest].sort_values("contribution", ascending=False, kind="stable")
    rows = np.arange(len(table))
    figure, (axes,) = figures.create_panels(1.1 + figures.compute_bars_height(len(table)))
    axes.barh(rows, table["contribution"], figures.BAR_THICKNESS, color=figures.LIGHT_BLUE, label="Contribution")
    axes.plot(table["share"], rows, "o", color=figures.BLACK, markersize=4, clip_on=False, label="Share of rho")
    if "previous" in bill.inputs:
        marker = {"color": figures.ORANGE, "markersize": 12, "markeredgewidth": 2, "clip_on": False}
        axes.plot(table["previous"], rows, "|", label="Previous contribution", **marker)  # type: ignore[arg-type]
    axes.set(ylim=(len(table) - 0.4, -0.6), xlim=(0, None))
    axes.xaxis.set_major_formatter(FuncFormatter(figures.format_tick))
    axes.grid(False, axis="y")
    figures.label_rows(axes, list(table.index))
    figure.legend(**figures.LEGEND_ABOVE)
    return {"contributions": figure}


def render_bill(bill: BillRecord) -> str:
    """Render the report for the risk committee."""
    style = BillFormat.from_bill(bill)
    table = bill.table.assign(is_uncertain=is_call_uncertain(bill.table))
    scenarios = None
    if bill._defaulters is not None:
        scenarios = bill._defaulters.sort_values("amount", ascending=False, kind="stable")
    template = _create_bill_environment(bill).get_template("bill.html")
    return template.render(
        bill=bill,
        run=bill._run,
        rulebook=bill._rulebook,
        table=table.sort_values("contribution", ascending=False, kind="stable"),
        required_fund=describe_required_fund(bill, style),
        rule=describe_rule(bill),
        scenarios=scenarios,
        images=encode_figures(draw_figures(bill)),
        max_members=MAX_MEMBERS,
        max_scenarios=MAX_SCENARIOS,
    )


def render_statements(bill: BillRecord) -> Iterator[tuple[str, str]]:
    """Yield each member's name and its statement.

    The template is not given the bill, but only one member's figures and those of the whole fund. Paths, notes,
    warnings and the names of stress scenarios are left out, since any of them may name another member.
    """
    run = bill._run
    template = _create_bill_environment(bill).get_template("statement.html")
    is_shared_by_need = run._policy is not None and run._policy.std is not None and not get_floors(run).any()
    fund = {
        "rho": bill.rho,
        "required": bill.required,
        "multiple": bill.multiple,
        "round_to": bill._rulebook.round_to,
        "has_minimums": bill._rulebook.minimums.any(),
        "has_stress": bill.cover_two is not None,
        "is_shared_by_need": text.is_fund(run) and is_shared_by_need,
        "run_digest": bill.inputs["run"]["digest"],
    }
    for statement in build_statements(bill):
        yield statement.member, template.render(fund=fund, **statement._asdict())


def _create_bill_environment(bill: BillRecord) -> Environment:
    """Create the environment of both kinds of page, in which amounts are rounded as the bill calls for."""
    style = BillFormat.from_bill(bill)
    environment = create_environment(bill._labels, bill._run.scale)
    environment.filters |= {"money": style.format_amount, "due": style.format_due, "call": style.format_call}
    environment.filters["quantity"] = _format_quantity
    environment.globals |= {
        "requirement": text.describe_requirement(bill._run),
        "is_shared_by_stress": is_shared_by_stress(bill),
        "has_previous": "previous" in bill.inputs,
        "version": VERSION,
    }
    return environment


def _format_quantity(quantity: float) -> str:
    """Format a position to ten significant digits, or in whole units if it has more than that."""
    return f"{quantity:,.0f}" if abs(quantity) >= 1e9 else f"{quantity:,.10g}"
