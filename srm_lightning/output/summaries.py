"""A comparison of sharing rules in words: its labels, its warnings and its summary for the terminal.

A rolling series in words: its backtest and its summary for the terminal.

A what-if and an explanation in words, for the terminal and for the page.
"""

import math
import statistics
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from srm_lightning.output.terminal import aligned, shortened, wrapped, yardstick_lines
from srm_lightning.results import text
from srm_lightning.results.columns import has_zero_share
from srm_lightning.results.comparison import LABELS, ComparisonRecord
from srm_lightning.results.explanation import STEPS, USUAL_ERRORS, ExplanationRecord
from srm_lightning.results.record import RunRecord
from srm_lightning.results.rolling import CLUSTER, RollingRecord, answered, summarise_allocations
from srm_lightning.results.text import (
    Yardstick,
    bracket,
    covered_share,
    held_out,
    is_fund,
    money,
    question,
    requirement,
)
from srm_lightning.version import versions


def figures_by_rule(comparison: ComparisonRecord) -> list[list[str]]:
    """The head of the table: a label, then a cell a rule."""
    first, results, alone = comparison.first, comparison.results, comparison.results.get("none")

    def row(label: str, cell: Callable[[RunRecord], str], failed: str = "n/a") -> list[str]:
        return [label, *(cell(results[rule]) if rule in results else failed for rule in comparison.rules)]

    rows = [
        row("Capital (rho)", lambda result: money(result.rho, first.scale), "FAILED"),
        row("Standard error", lambda result: money(result.rho_stderr, first.scale)),
        row("No one left short", lambda result: covered_share(result.yardsticks["fully_covered"])),
        row("Proven at least", lambda result: bracket(result)[0]),
        row("Proven at most", lambda result: bracket(result)[1]),
        row("Converged", lambda result: "yes" if result.converged else "NO", "NO"),
    ]
    if alone is not None:
        rows.append(row("Saved by sharing", lambda result: money(alone.rho - result.rho, first.scale)))
    rows.append(row("Scenarios covered", lambda result: covered_share(result.yardsticks["covered"])))
    if first.config["scenarios"].get("holdout"):
        rows.append(row(held_out(first).label, lambda result: held_out(result).value))
    return rows


def paid_shares(comparison: ComparisonRecord) -> pd.DataFrame:
    """The allocations of those who pay under some rule, the largest first; or if no one does, of all."""
    shares = comparison.allocations
    pays = ~pd.concat([has_zero_share(result) for result in comparison.results.values()], axis=1).all(axis=1)
    largest = shares[pays].max(axis=1).sort_values(ascending=False, kind="stable")
    return shares.loc[largest.index] if pays.any() else shares


def comparison_summary(comparison: ComparisonRecord) -> str:
    first, labels = comparison.first, [LABELS[rule] for rule in comparison.rules]
    names, shares = shortened(list(first.allocations.index)), comparison.allocations.to_numpy()
    members = [[name, *(money(value, first.scale) for value in row)] for name, row in zip(names, shares, strict=True)]
    rows = [["", *labels], *figures_by_rule(comparison), ["", *[""] * len(labels)], ["Share of", *labels], *members]
    what = "fund" if is_fund(first) else "capital"
    blocks = [
        wrapped(" ".join(first.notes)),
        wrapped(f"Asked, under each sharing rule: the least {what} such that {requirement(first)}."),
        aligned(rows),
        f"The {text.dependence(first.error_lag)}." if first.error_lag else "",
        yardstick_lines(first, start=2),
        wrapped(low_cover(comparison)),
        "\n".join(wrapped(f"Warning: {warning}") for warning in comparison.warnings),
    ]
    return "\n\n".join(block for block in blocks if block)


def low_cover(comparison: ComparisonRecord) -> str:
    """The remark on the rule that covers least, if it is due."""
    rule = min(comparison.results, key=lambda rule: comparison.results[rule].yardsticks["covered"])
    remark = text.low_cover(comparison.results[rule])
    return remark and f"{LABELS[rule]}. {remark}"


class Question(NamedTuple):
    """What every window was asked, in the form in which a `Result` tells it. `scale` is the windows' median."""

    config: Mapping[str, Any]
    level: float
    threshold: float
    buffers: Mapping[str, float] | None
    scale: float
    versions: Mapping[str, str]


def rolling_question(series: RollingRecord) -> Question:
    config, scale = series.config, statistics.median(window.scale for window in answered(series))
    return Question(config, config["level"], config["threshold"], series._buffers, scale, versions())


def membership(series: RollingRecord) -> list[tuple[str, str, str]]:
    """Each change among the members: the date, the institution, and "joins", "leaves" or "stops trading"."""
    windows = answered(series)
    is_member = series.allocations.notna().loc[[window.failure is None for window in series._windows]].to_numpy()
    rows, columns = (is_member[1:] != is_member[:-1]).nonzero()
    changes = [
        (windows[row + 1].date, series._names[column], "joins" if is_member[row + 1, column] else "leaves")
        for row, column in zip(rows, columns, strict=True)
    ]
    stops = [(date, name, "stops trading") for name, date in series._last_moves.items()]
    return sorted(changes + [stop for stop in stops if windows[0].date <= stop[0] <= windows[-1].date])


def windows_in_words(series: RollingRecord) -> str:
    config, windows = series.config, series._windows
    apart = f", {config['step']:,} rows apart" if config["step"] > 1 else ""
    decay = config["scenarios"]["volatility_decay"]
    rescaled = "" if decay is None else f" Each is rescaled to its own latest volatility, with decay {decay:g}."
    count = f"{len(windows):,} window{'s' * (len(windows) > 1)}"
    return (
        f"{count} of {config['window']:,} rows{apart}, ending from {windows[0].date} to {windows[-1].date}.{rescaled}"
    )


def capital_facts(series: RollingRecord) -> list[Yardstick]:
    windows, scale = answered(series), rolling_question(series).scale
    latest, highest, lowest = windows[-1], *(pick(windows, key=lambda window: window.rho) for pick in (max, min))
    error = f"standard error {money(latest.rho_stderr, scale)}"
    return [
        Yardstick("Latest rho", money(latest.rho, scale), f"on {latest.date}, {error}"),
        Yardstick("Highest", money(highest.rho, scale), f"on {highest.date}"),
        Yardstick("Lowest", money(lowest.rho, scale), f"on {lowest.date}"),
        Yardstick("Average", money(statistics.fmean(window.rho for window in windows), scale), "over the windows"),
    ]


def backtest_facts(series: RollingRecord) -> list[Yardstick]:
    found, scale = series.backtest, rolling_question(series).scale
    count = f"{found['exceedances']:,} in {found['tested']:,}"
    facts = [Yardstick("Exceedances", count, f"the windows' own rows predict {found['predicted_exceedances']:,.1f}")]
    if not found["exceedances"]:
        return facts
    worst = f"after {found['worst_excess_date']}; the mean is {money(found['mean_excess'], scale)}"
    by_chance = f"in a random order there would be {found['back_to_back_if_independent']:,.1f}"
    cluster = f"{found['largest_cluster']} in {min(CLUSTER, found['tested'])} windows"
    return [
        *facts,
        Yardstick("Worst excess", money(found["worst_excess"], scale), worst),
        Yardstick("Back to back", f"{found['back_to_back']:,}", by_chance),
        Yardstick("Largest cluster", cluster, f"up to {found['largest_cluster_date']}"),
    ]


def rolling_summary(series: RollingRecord) -> str:
    asked, shares = rolling_question(series), summarise_allocations(series)
    columns = zip(shortened(list(shares.index)), *shares.to_numpy().T, strict=True)
    members = [[name, *(money(value, asked.scale) for value in values)] for name, *values in columns]
    converged = sum(window.converged for window in series._windows)
    facts = [
        *capital_facts(series),
        Yardstick("Converged", f"{converged:,} of {len(series._windows):,}", "each window has a bracket of its own"),
        Yardstick("Error lag", str(series.error_lag), text.dependence(series.error_lag)),
    ]
    what = "fund" if text.is_fund(asked) else "capital"
    blocks = [
        wrapped(" ".join([*series.notes, windows_in_words(series)])),
        wrapped(f"Asked, in each window: the least {what} such that {text.requirement(asked)}."),
        *("\n".join(f"{a:<20}{b}  ({c})" for a, b, c in each) for each in (facts, backtest_facts(series))),
        aligned([["Allocation of", *shares.columns], *members]),
        "\n".join(wrapped(f"Warning: {warning}") for warning in series.warnings),
    ]
    return "\n\n".join(block for block in blocks if block)


# An amount under this share of the scale doesn't show in the figures.
UNSEEN = 5e-7


def signed(value: float, scale: float) -> str:
    """
    >>> signed(1.5, 100), signed(-1e-9, 100)
    ('+1.500', '0.000')
    """
    text = money(value, scale)
    return f"+{text}" if value > 0 and text.strip("0.") else text


def total_name(result: RunRecord) -> str:
    return "fund" if is_fund(result) else "capital"


def by_change(table: pd.DataFrame, scale: float) -> tuple[pd.DataFrame, int]:
    """The members' rows, with the largest change first; and how many more are left out, as they never pay."""
    shown = table[table.abs().max(axis=1) > UNSEEN * scale]
    change = (shown["after"].fillna(0) - shown["before"].fillna(0)).abs()
    return shown.loc[change.sort_values(ascending=False, kind="stable").index], len(table) - len(shown)


def what_if_summary(before: RunRecord, after: RunRecord, notes: list[str]) -> str:
    scale = before.scale
    shares, unlisted = by_change(pd.DataFrame({"before": before.allocations, "after": after.allocations}), scale)

    def row(label: str, old: float, new: float) -> list[str]:
        cells = ("no member" if math.isnan(value) else money(value, scale) for value in (old, new))
        return [label, *cells, signed((0 if math.isnan(new) else new) - (0 if math.isnan(old) else old), scale)]

    rows = [["", "Before", "After", "Change"], row(f"{total_name(before).title()} (rho)", before.rho, after.rho)]
    rows += [["Standard error", money(before.rho_stderr, scale), money(after.rho_stderr, scale), ""], [""] * 4]
    rows += [["Share of", "Before", "After", "Change"]]
    rows += [row(name, *pair) for name, pair in zip(shortened(list(shares.index)), shares.to_numpy(), strict=True)]
    verdict = (
        "Both are solved on the same scenarios."
        if before.converged and after.converged
        else "NOT CONVERGED, before or after, so the change is rough."
    )
    blocks = [wrapped(" ".join([*notes, verdict])), wrapped(question(after)), aligned(rows), _unlisted(unlisted)]
    return _joined(blocks, after.warnings)


def sampling_verdict(explanation: ExplanationRecord) -> str:
    scale, what = explanation.before.scale, total_name(explanation.before)
    if not explanation.table["scenarios"].any():
        return "The scenarios are the same, so none of the change is sampling error."
    change = signed(explanation.totals["scenarios"], scale)
    if explanation.sampling_error is None:
        return (
            f"The first step moves the {what} by {change}. How much of that is sampling error is unknown: the samples "
            "give no standard error, or the step holds another change too."
        )
    step = f"The new scenarios move the {what} by {change}"
    reach = money(USUAL_ERRORS * explanation.sampling_error, scale)
    verdict = "within sampling error" if explanation.within_sampling_error else "more than sampling error"
    return (
        f"{step}, which is {verdict}: two independent samples of the same market differ by less than {reach} in 19 "
        "cases of 20. Samples that share rows differ by less."
    )


def is_noise(explanation: ExplanationRecord) -> "pd.Series[str]":
    """For each member, whether its step `scenarios` is within sampling error."""
    step, reach = explanation.table["scenarios"].abs(), USUAL_ERRORS * explanation.sampling_errors
    verdicts = pd.Series("unknown", step.index).mask(step <= reach, "yes").mask(step > reach, "no")
    return verdicts.mask(step <= UNSEEN * explanation.before.scale, "")


def explanation_rows(explanation: ExplanationRecord) -> tuple[list[list[str]], int]:
    """A header, the total and the members, as text; and how many members are left out."""
    scale, noise = explanation.before.scale, is_noise(explanation)
    members, unlisted = by_change(explanation.table, scale)

    def row(label: str, values: "pd.Series[float]", verdict: str) -> list[str]:
        steps = (signed(values[step], scale) for step in STEPS)
        return [label, money(values["before"], scale), *steps, money(values["after"], scale), verdict]

    of_total = {True: "yes", False: "no", None: "unknown"}[explanation.within_sampling_error]
    has_step = bool(explanation.table["scenarios"].any())
    rows = [["", "Before", *map(str.title, STEPS), "After", "Scenarios' step within sampling error"]]
    rows.append(row(f"The {total_name(explanation.before)}", explanation.totals, of_total))
    rows += [row(name, members.loc[name], noise[name]) for name in members.index]
    return [each if has_step else each[:-1] for each in rows], unlisted


def explanation_summary(explanation: ExplanationRecord) -> str:
    rows, unlisted = explanation_rows(explanation)
    labels = shortened([row[0] for row in rows], 30)
    table = aligned([[label, *row[1:7]] for label, row in zip(labels, rows, strict=True)])
    blocks = [table, _unlisted(unlisted), wrapped(sampling_verdict(explanation)), wrapped(" ".join(explanation.notes))]
    return _joined(blocks, explanation.warnings)


def _unlisted(count: int) -> str:
    return f"{count:,} more pay{'s' * (count == 1)} nothing, before or after." if count else ""


def _joined(blocks: list[str], warnings: list[str]) -> str:
    blocks = [*blocks, "\n".join(wrapped(f"Warning: {warning}") for warning in warnings)]
    return "\n\n".join(block for block in blocks if block)
