"""One problem under several sharing rules."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from srm_lightning.results.record import RunRecord

LABELS = {"none": "No sharing", "groups": "Within groups", "all": "One pool"}
# The numeric columns of a comparison. Each is computed from a rule's result and the result with no sharing, if any.
NUMBERS: dict[str, Callable[[RunRecord, RunRecord | None], float | None]] = {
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
    """The fields and tables of a `Comparison`, which documents them."""

    rules: tuple[str, ...]
    results: Mapping[str, RunRecord]
    failures: Mapping[str, str]
    ignored: tuple[str, ...]
    config: dict[str, Any]

    def __repr__(self) -> str:
        capital = (f"{rule}={self.results[rule].rho if rule in self.results else None!r}" for rule in self.rules)
        return f"{type(self).__name__}({', '.join(capital)}, converged={self.converged})"

    @property
    def converged(self) -> bool:
        """Whether every rule was solved to the tolerance."""
        return not self.failures and all(result.converged for result in self.results.values())

    @property
    def first(self) -> RunRecord:
        """A result to ask for what all the rules have in common."""
        return next(iter(self.results.values()))

    @property
    def table(self) -> pd.DataFrame:
        """A row a rule: rho, its bracket, and each member's share as `allocation/<name>`."""
        rows = [self.row(rule) for rule in self.rules]
        table = pd.DataFrame(rows, pd.Index(self.rules, name="rule")).astype(dict.fromkeys(NUMBERS, float))
        shares = self.allocations.T.add_prefix("allocation/").rename_axis(columns=None)
        return pd.concat([table, shares], axis=1)

    @property
    def allocations(self) -> pd.DataFrame:
        """A row an institution and a column a rule."""
        shares = pd.DataFrame({rule: result.allocations for rule, result in self.results.items()})
        return shares.reindex(columns=pd.Index(self.rules, name="rule"))

    @property
    def warnings(self) -> list[str]:
        """Each once, with the rules that it concerns unless those are all."""
        found = [f"{LABELS[rule]} has no answer. {reason}" for rule, reason in self.failures.items()]
        concerned: dict[str, list[str]] = {}
        for rule, result in self.results.items():
            for warning in result.warnings:
                concerned.setdefault(warning, []).append(LABELS[rule])
        for warning, labels in concerned.items():
            found.append(warning if len(labels) == len(self.rules) else f"{', '.join(labels)}: {warning}")
        if self.ignored:
            found.append(
                "A comparison is solved by method reference in one process, with no benchmark and no W&B run, so the "
                f"answer owes nothing to {', '.join(self.ignored)}."
            )
        return found

    def row(self, rule: str) -> dict[str, Any]:
        if (result := self.results.get(rule)) is None:
            return dict.fromkeys(NUMBERS) | {"converged": False, "failure": self.failures[rule]}
        numbers = {name: compute(result, self.results.get("none")) for name, compute in NUMBERS.items()}
        return numbers | {
            "converged": bool(result.converged),
            "failure": None,
        }
