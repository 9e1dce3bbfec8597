"""The record of one problem solved under several sharing rules."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from srm_lightning.results.columns import has_zero_share
from srm_lightning.results.record import RunRecord

RULE_LABELS = {"none": "No sharing", "groups": "Within groups", "all": "One pool"}
# The numeric columns of a comparison. Each is computed from a rule's result and the result with no sharing, if any.
NUMERIC_COLUMNS: dict[str, Callable[[RunRecord, RunRecord | None], float | None]] = {
    "rho": lambda result, _: result.rho,
    "lower": lambda result, _: result.lower,
    "upper": lambda result, _: result.upper,
    "rho_stderr": lambda result, _: result.rho_stderr,
    "saving": lambda result, unshared: None if unshared is None else unshared.rho - result.rho,
    "fully_covered": lambda result, _: result.yardsticks["fully_covered"],
    "covered": lambda result, _: result.yardsticks["covered"],
    "holdout_expected_utility": lambda result, _: result.diagnostics["holdout_expected_utility"],
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ComparisonRecord:
    """The data and tables of a `Comparison`. That class documents the fields."""

    rules: tuple[str, ...]
    results: Mapping[str, RunRecord]
    failures: Mapping[str, str]
    ignored: tuple[str, ...]
    config: dict[str, Any]

    def __repr__(self) -> str:
        parts = []
        for rule in self.rules:
            rho = self.results[rule].rho if rule in self.results else None
            parts.append(f"{rule}={rho!r}")
        return f"{type(self).__name__}({', '.join(parts)}, converged={self.converged})"

    @property
    def converged(self) -> bool:
        """Whether every rule was solved to the tolerance."""
        return not self.failures and all(result.converged for result in self.results.values())

    @property
    def first(self) -> RunRecord:
        """The first rule's result, from which to read what all the rules have in common."""
        return next(iter(self.results.values()))

    @property
    def table(self) -> pd.DataFrame:
        """A table with one row per rule: rho, its bounds, and each institution's share as `allocation/<name>`."""
        rows = [self.row(rule) for rule in self.rules]
        table = pd.DataFrame(rows, pd.Index(self.rules, name="rule")).astype(dict.fromkeys(NUMERIC_COLUMNS, float))
        shares = self.allocations.T.add_prefix("allocation/").rename_axis(columns=None)
        return pd.concat([table, shares], axis=1)

    @property
    def allocations(self) -> pd.DataFrame:
        """The shares, with one row per institution and one column per rule."""
        shares = pd.DataFrame({rule: result.allocations for rule, result in self.results.items()})
        return shares.reindex(columns=pd.Index(self.rules, name="rule"))

    @property
    def warnings(self) -> list[str]:
        """The distinct warnings of all the rules. One that does not apply to every rule begins with its rules."""
        warnings = [f"{RULE_LABELS[rule]} has no answer. {reason}" for rule, reason in self.failures.items()]
        labels_by_warning: dict[str, list[str]] = {}
        for rule, result in self.results.items():
            for warning in result.warnings:
                labels_by_warning.setdefault(warning, []).append(RULE_LABELS[rule])
        for warning, labels in labels_by_warning.items():
            if len(labels) == len(self.rules):
                warnings.append(warning)
            else:
                warnings.append(f"{', '.join(labels)}: {warning}")
        if self.ignored:
            warnings.append(
                "A comparison is solved by the reference method in one process, with no benchmark and no W&B run, so "
                f"the answer does not depend on {', '.join(self.ignored)}."
            )
        return warnings

    def row(self, rule: str) -> dict[str, Any]:
        """Return one rule's row of `table`, without the shares. Its numbers are None if the rule failed."""
        result = self.results.get(rule)
        if result is None:
            return dict.fromkeys(NUMERIC_COLUMNS) | {"converged": False, "failure": self.failures[rule]}
        unshared = self.results.get("none")
        numbers = {name: compute(result, unshared) for name, compute in NUMERIC_COLUMNS.items()}
        return numbers | {"converged": bool(result.converged), "failure": None}


def select_paid_shares(comparison: ComparisonRecord) -> pd.DataFrame:
    """Return the shares of the institutions that pay under some rule, with the largest first.

    If no institution pays under any rule, all of them are returned.
    """
    shares = comparison.allocations
    is_zero = pd.concat([has_zero_share(result) for result in comparison.results.values()], axis=1)
    is_payer = ~is_zero.all(axis=1)
    if not is_payer.any():
        return shares
    largest_shares = shares[is_payer].max(axis=1).sort_values(ascending=False, kind="stable")
    return shares.loc[largest_shares.index]
