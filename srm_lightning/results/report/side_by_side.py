"""A comparison of sharing rules in words: its labels, its warnings and its summary for the terminal."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd

from srm_lightning.results.report import words
from srm_lightning.results.report.amounts import bracket, money
from srm_lightning.results.report.tables import pays_nothing
from srm_lightning.results.report.terminal import aligned, shortened, wrapped, yardstick_lines
from srm_lightning.results.report.words import covered_share, held_out, is_fund, requirement

if TYPE_CHECKING:
    from srm_lightning.results.comparison import Comparison
    from srm_lightning.results.result import Result

LABELS = {"none": "No sharing", "groups": "Within groups", "all": "One pool"}


def warnings(comparison: Comparison) -> list[str]:
    found = [f"{LABELS[rule]} has no answer. {reason}" for rule, reason in comparison.failures.items()]
    concerned: dict[str, list[str]] = {}
    for rule, result in comparison.results.items():
        for warning in result.warnings:
            concerned.setdefault(warning, []).append(LABELS[rule])
    for warning, labels in concerned.items():
        found.append(warning if len(labels) == len(comparison.rules) else f"{', '.join(labels)}: {warning}")
    if comparison.ignored:
        found.append(
            "A comparison is solved by method reference in one process, with no benchmark and no W&B run, so the "
            f"answer owes nothing to {', '.join(comparison.ignored)}."
        )
    return found


def figures_by_rule(comparison: Comparison) -> list[list[str]]:
    """The head of the table: a label, then a cell a rule."""
    first, results, alone = comparison.first, comparison.results, comparison.results.get("none")

    def row(label: str, cell: Callable[[Result], str], failed: str = "n/a") -> list[str]:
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


def paid_shares(comparison: Comparison) -> pd.DataFrame:
    """The allocations of those who pay under some rule, the largest first; or if no one does, of all."""
    shares = comparison.allocations
    pays = ~pd.concat([pays_nothing(result) for result in comparison.results.values()], axis=1).all(axis=1)
    largest = shares[pays].max(axis=1).sort_values(ascending=False, kind="stable")
    return shares.loc[largest.index] if pays.any() else shares


def summary(comparison: Comparison) -> str:
    first, labels = comparison.first, [LABELS[rule] for rule in comparison.rules]
    names, shares = shortened(list(first.allocations.index)), comparison.allocations.to_numpy()
    members = [[name, *(money(value, first.scale) for value in row)] for name, row in zip(names, shares, strict=True)]
    rows = [["", *labels], *figures_by_rule(comparison), ["", *[""] * len(labels)], ["Share of", *labels], *members]
    what = "fund" if is_fund(first) else "capital"
    blocks = [
        wrapped(" ".join(first.notes)),
        wrapped(f"Asked, under each sharing rule: the least {what} such that {requirement(first)}."),
        aligned(rows),
        f"The {words.dependence(first.error_lag)}." if first.error_lag else "",
        yardstick_lines(first, start=2),
        wrapped(low_cover(comparison)),
        "\n".join(wrapped(f"Warning: {warning}") for warning in comparison.warnings),
    ]
    return "\n\n".join(block for block in blocks if block)


def low_cover(comparison: Comparison) -> str:
    """The remark on the rule that covers least, if it is due."""
    rule = min(comparison.results, key=lambda rule: comparison.results[rule].yardsticks["covered"])
    remark = words.low_cover(comparison.results[rule])
    return remark and f"{LABELS[rule]}. {remark}"
