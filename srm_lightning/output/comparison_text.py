"""A comparison of sharing rules in words: its labels, its warnings and its summary for the terminal."""

from collections.abc import Callable

import pandas as pd

from srm_lightning.output.terminal import aligned, shortened, wrapped, yardstick_lines
from srm_lightning.results import words
from srm_lightning.results.amounts import bracket, money
from srm_lightning.results.comparison import LABELS, ComparisonRecord
from srm_lightning.results.result import RunRecord
from srm_lightning.results.tables import pays_nothing
from srm_lightning.results.words import covered_share, held_out, is_fund, requirement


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
    pays = ~pd.concat([pays_nothing(result) for result in comparison.results.values()], axis=1).all(axis=1)
    largest = shares[pays].max(axis=1).sort_values(ascending=False, kind="stable")
    return shares.loc[largest.index] if pays.any() else shares


def summary(comparison: ComparisonRecord) -> str:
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


def low_cover(comparison: ComparisonRecord) -> str:
    """The remark on the rule that covers least, if it is due."""
    rule = min(comparison.results, key=lambda rule: comparison.results[rule].yardsticks["covered"])
    remark = words.low_cover(comparison.results[rule])
    return remark and f"{LABELS[rule]}. {remark}"
