"""The terminal summaries of a comparison, a rolling series, a what-if and an explanation.

The HTML pages show some of the same rows and sentences, and take them from here. The summary of a single run is in
`terminal.py`.
"""

import math
import statistics
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from srm_lightning.output.terminal import (
    format_amount_rows,
    format_facts,
    format_table,
    format_warnings,
    join_paragraphs,
    shorten_names,
    wrap,
)
from srm_lightning.results.columns import Z_95
from srm_lightning.results.comparison import RULE_LABELS, ComparisonRecord
from srm_lightning.results.explanation import STEPS, ExplanationRecord
from srm_lightning.results.record import RunRecord
from srm_lightning.results.rolling import CLUSTER_WINDOWS, RollingRecord, get_solved_windows, summarise_allocations
from srm_lightning.results.text import (
    NEGLIGIBLE_AMOUNT,
    Fact,
    describe_error_lag,
    describe_holdout,
    describe_low_coverage,
    describe_question,
    describe_requirement,
    describe_risk_measures,
    describe_total,
    format_bracket,
    format_change,
    format_coverage,
    format_money,
)
from srm_lightning.version import get_versions

# An explanation's table has many columns, so its names are shortened to this many characters.
EXPLANATION_NAME_WIDTH = 30


def format_comparison_summary(comparison: ComparisonRecord) -> str:
    """Format the summary of a comparison of sharing rules."""
    first = comparison.first
    labels = [RULE_LABELS[rule] for rule in comparison.rules]
    rows = [
        ["", *labels],
        *format_rule_rows(comparison),
        [""] * (len(labels) + 1),
        ["Share of", *labels],
        *format_amount_rows(comparison.allocations, first.scale),
    ]
    question = f"Asked, under each sharing rule: the least {describe_total(first)} such that"
    return join_paragraphs(
        wrap(" ".join(first.notes)),
        wrap(f"{question} {describe_requirement(first)}."),
        format_table(rows),
        f"The {describe_error_lag(first.error_lag)}." if first.error_lag else "",
        format_facts(describe_risk_measures(first)),
        wrap(describe_lowest_coverage(comparison)),
        format_warnings(comparison.warnings),
    )


def format_rule_rows(comparison: ComparisonRecord) -> list[list[str]]:
    """Format the rows that compare the rules' totals. Each row has a label and then one cell per rule."""
    first = comparison.first
    results = comparison.results
    unshared = results.get("none")

    def format_row(label: str, format_cell: Callable[[RunRecord], str], if_failed: str = "n/a") -> list[str]:
        cells = [format_cell(results[rule]) if rule in results else if_failed for rule in comparison.rules]
        return [label, *cells]

    rows = [
        format_row("Capital (rho)", lambda result: format_money(result.rho, first.scale), if_failed="FAILED"),
        format_row("Standard error", lambda result: format_money(result.rho_stderr, first.scale)),
        format_row("No one left short", lambda result: format_coverage(result.yardsticks["fully_covered"])),
        format_row("Proven at least", lambda result: format_bracket(result)[0]),
        format_row("Proven at most", lambda result: format_bracket(result)[1]),
        format_row("Converged", lambda result: "yes" if result.converged else "NO", if_failed="NO"),
    ]
    if unshared is not None:
        rows.append(format_row("Saved by sharing", lambda result: format_money(unshared.rho - result.rho, first.scale)))
    rows.append(format_row("Scenarios covered", lambda result: format_coverage(result.yardsticks["covered"])))
    if first.config["scenarios"].get("holdout"):
        rows.append(format_row(describe_holdout(first).label, lambda result: describe_holdout(result).value))
    return rows


def describe_lowest_coverage(comparison: ComparisonRecord) -> str:
    """Return a remark about the rule that covers the fewest scenarios, or empty text if it covers enough."""
    results = comparison.results
    rule = min(results, key=lambda rule: results[rule].yardsticks["covered"])
    remark = describe_low_coverage(results[rule])
    return f"{RULE_LABELS[rule]}: {remark}" if remark else ""


class RollingProblem(NamedTuple):
    """The problem that every window of a rolling series solves, with the same attribute names as a `Result`.

    `scale` is the median of the windows' scales.
    """

    config: Mapping[str, Any]
    level: float
    threshold: float
    buffers: Mapping[str, float] | None
    scale: float
    versions: Mapping[str, str]

    @classmethod
    def from_series(cls, series: RollingRecord) -> "RollingProblem":
        """Read the problem from a series' settings and windows."""
        config = series.config
        scale = statistics.median(window.scale for window in get_solved_windows(series))
        return cls(config, config["level"], config["threshold"], series._buffers, scale, get_versions())


def format_rolling_summary(series: RollingRecord) -> str:
    """Format the summary of a rolling series."""
    problem = RollingProblem.from_series(series)
    shares = summarise_allocations(series)
    converged_count = sum(window.converged for window in series._windows)
    facts = [
        *describe_rolling_capital(series),
        Fact("Converged", f"{converged_count:,} of {len(series._windows):,}", "each window has its own proven bounds"),
        Fact("Error lag", str(series.error_lag), describe_error_lag(series.error_lag)),
    ]
    return join_paragraphs(
        wrap(" ".join([*series.notes, describe_windows(series)])),
        wrap(f"Asked, in each window: the least {describe_total(problem)} such that {describe_requirement(problem)}."),
        format_facts(facts),
        format_facts(describe_backtest(series)),
        format_table([["Allocation of", *shares.columns], *format_amount_rows(shares, problem.scale)]),
        format_warnings(series.warnings),
    )


def describe_windows(series: RollingRecord) -> str:
    """Return sentences that give the number, length and dates of the windows, and say whether they are rescaled."""
    config = series.config
    windows = series._windows
    count = f"{len(windows):,} windows" if len(windows) > 1 else "1 window"
    spacing = f", {config['step']:,} rows apart" if config["step"] > 1 else ""
    description = (
        f"The series has {count} of {config['window']:,} rows{spacing}, with end dates from {windows[0].date} to "
        f"{windows[-1].date}."
    )
    decay = config["scenarios"]["volatility_decay"]
    if decay is not None:
        description += f" Each window is rescaled to its own latest volatility, with decay {decay:g}."
    return description


def describe_rolling_capital(series: RollingRecord) -> list[Fact]:
    """Return the latest, highest, lowest and average rho of a rolling series."""
    windows = get_solved_windows(series)
    scale = RollingProblem.from_series(series).scale
    latest = windows[-1]
    highest = max(windows, key=lambda window: window.rho)
    lowest = min(windows, key=lambda window: window.rho)
    average = statistics.fmean(window.rho for window in windows)
    stderr = format_money(latest.rho_stderr, scale)
    return [
        Fact("Latest rho", format_money(latest.rho, scale), f"on {latest.date}, standard error {stderr}"),
        Fact("Highest", format_money(highest.rho, scale), f"on {highest.date}"),
        Fact("Lowest", format_money(lowest.rho, scale), f"on {lowest.date}"),
        Fact("Average", format_money(average, scale), "over the windows"),
    ]


def describe_backtest(series: RollingRecord) -> list[Fact]:
    """Return the number of exceedances and, if there are any, their size and how they cluster."""
    backtest = series.backtest
    scale = RollingProblem.from_series(series).scale
    exceedances = Fact(
        "Exceedances",
        f"{backtest['exceedances']:,} in {backtest['tested']:,}",
        f"the windows' own rows predict {backtest['predicted_exceedances']:,.1f}",
    )
    if not backtest["exceedances"]:
        return [exceedances]
    worst_excess = Fact(
        "Worst excess",
        format_money(backtest["worst_excess"], scale),
        f"after {backtest['worst_excess_date']}; the mean is {format_money(backtest['mean_excess'], scale)}",
    )
    back_to_back = Fact(
        "Back to back",
        f"{backtest['back_to_back']:,}",
        f"in a random order there would be {backtest['back_to_back_if_independent']:,.1f}",
    )
    largest_cluster = Fact(
        "Largest cluster",
        f"{backtest['largest_cluster']} in {min(CLUSTER_WINDOWS, backtest['tested'])} windows",
        f"up to {backtest['largest_cluster_date']}",
    )
    return [exceedances, worst_excess, back_to_back, largest_cluster]


def format_what_if_summary(before: RunRecord, after: RunRecord, notes: list[str]) -> str:
    """Format the summary of a what-if, which compares rho and the shares before and after a change."""
    scale = before.scale
    all_shares = pd.DataFrame({"before": before.allocations, "after": after.allocations})
    shares, unlisted_count = _sort_by_change(all_shares, scale)
    rows = [
        ["", "Before", "After", "Change"],
        _format_change_row(f"{describe_total(before).title()} (rho)", before.rho, after.rho, scale),
        ["Standard error", format_money(before.rho_stderr, scale), format_money(after.rho_stderr, scale), ""],
        ["", "", "", ""],
        ["Share of", "Before", "After", "Change"],
    ]
    for name, (old, new) in zip(shorten_names(list(shares.index)), shares.to_numpy(), strict=True):
        rows.append(_format_change_row(name, old, new, scale))

    if before.converged and after.converged:
        verdict = "Both problems are solved on the same scenarios."
    else:
        verdict = "NOT CONVERGED: at least one of the two problems did not converge, so the change is imprecise."
    return join_paragraphs(
        wrap(" ".join([*notes, verdict])),
        wrap(describe_question(after)),
        format_table(rows),
        describe_unlisted(unlisted_count),
        format_warnings(after.warnings),
    )


def _format_change_row(label: str, old: float, new: float, scale: float) -> list[str]:
    """Format an old amount, a new amount and their difference. NaN means that the institution is not a member."""
    cells = ["not a member" if math.isnan(amount) else format_money(amount, scale) for amount in (old, new)]
    old_amount = 0 if math.isnan(old) else old
    new_amount = 0 if math.isnan(new) else new
    return [label, *cells, format_change(new_amount - old_amount, scale)]


def _sort_by_change(table: pd.DataFrame, scale: float) -> tuple[pd.DataFrame, int]:
    """Sort the members by the size of their change, leaving out those whose amounts are all negligible.

    Args:
        table: A table with one row per member, whose columns include `before` and `after`.
        scale: The problem's scale.

    Returns:
        The remaining rows with the largest change first, and the number of rows that were left out.
    """
    listed = table[table.abs().max(axis=1) > NEGLIGIBLE_AMOUNT * scale]
    changes = (listed["after"].fillna(0) - listed["before"].fillna(0)).abs()
    order = changes.sort_values(ascending=False, kind="stable").index
    return listed.loc[order], len(table) - len(listed)


def describe_unlisted(count: int) -> str:
    """Return a sentence that counts the members who are left out of a table of changes, if there are any."""
    if not count:
        return ""
    members_pay = "member pays" if count == 1 else "members pay"
    return f"{count:,} more {members_pay} nothing, either before or after."


def format_explanation_summary(explanation: ExplanationRecord) -> str:
    """Format the summary of an explanation."""
    rows, unlisted_count = format_explanation_rows(explanation)
    labels = shorten_names([row[0] for row in rows], EXPLANATION_NAME_WIDTH)
    # The terminal shows the amount before, the steps and the amount after. It has no room for the verdicts.
    amount_columns = slice(1, len(STEPS) + 3)
    return join_paragraphs(
        format_table([[label, *row[amount_columns]] for label, row in zip(labels, rows, strict=True)]),
        describe_unlisted(unlisted_count),
        wrap(describe_sampling_error(explanation)),
        wrap(" ".join(explanation.notes)),
        format_warnings(explanation.warnings),
    )


def format_explanation_rows(explanation: ExplanationRecord) -> tuple[list[list[str]], int]:
    """Format an explanation's table.

    If the scenarios changed, a last column says whether that step is within sampling error.

    Returns:
        The rows, which are a header, the total and then the members, and the number of members who are left out.
    """
    scale = explanation.before.scale
    member_verdicts = _judge_scenario_steps(explanation)
    total_verdict = {True: "yes", False: "no", None: "unknown"}[explanation.within_sampling_error]
    members, unlisted_count = _sort_by_change(explanation.table, scale)

    def format_row(label: str, amounts: "pd.Series[float]", verdict: str) -> list[str]:
        steps = [format_change(amounts[step], scale) for step in STEPS]
        return [label, format_money(amounts["before"], scale), *steps, format_money(amounts["after"], scale), verdict]

    rows = [
        ["", "Before", *(step.title() for step in STEPS), "After", "Scenario step within sampling error"],
        format_row(f"The {describe_total(explanation.before)}", explanation.totals, total_verdict),
    ]
    for name in members.index:
        rows.append(format_row(name, members.loc[name], member_verdicts[name]))
    if not explanation.table["scenarios"].any():
        rows = [row[:-1] for row in rows]
    return rows, unlisted_count


def _judge_scenario_steps(explanation: ExplanationRecord) -> "pd.Series[str]":
    """Say for each member whether its step `scenarios` is within sampling error.

    The verdict is "yes", "no" or "unknown". It is empty if the step is negligible.
    """
    steps = explanation.table["scenarios"].abs()
    margins = Z_95 * explanation.sampling_errors
    verdicts = pd.Series("unknown", steps.index).mask(steps <= margins, "yes").mask(steps > margins, "no")
    return verdicts.mask(steps <= NEGLIGIBLE_AMOUNT * explanation.before.scale, "")


def describe_sampling_error(explanation: ExplanationRecord) -> str:
    """Return sentences that say whether sampling error can explain the effect of the new scenarios on rho."""
    if not explanation.table["scenarios"].any():
        return "The scenarios are the same, so none of the change is sampling error."
    scale = explanation.before.scale
    total = describe_total(explanation.before)
    change = format_change(explanation.totals["scenarios"], scale)
    if explanation.sampling_error is None:
        return (
            f"The first step moves the {total} by {change}. How much of that is sampling error is unknown, because "
            "the samples give no standard error, or because the step also includes another change."
        )
    margin = format_money(Z_95 * explanation.sampling_error, scale)
    verdict = "within sampling error" if explanation.within_sampling_error else "more than sampling error"
    return (
        f"The new scenarios move the {total} by {change}, which is {verdict}: sampling alone would move it by less "
        f"than {margin} in 19 cases out of 20. That margin allows for any draws that the two samples share."
    )
