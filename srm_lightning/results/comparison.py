"""One problem under several sharing rules, and its folder."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from srm_lightning.config import yaml_files
from srm_lightning.results.files import write_csv, write_json, write_text
from srm_lightning.results.folder import claim_for, write_config
from srm_lightning.results.report.side_by_side import summary, warnings
from srm_lightning.results.result import Result
from srm_lightning.results.store import FORMAT_VERSION, summary_fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("comparison.csv", "report.html")
_NUMBERS = ("rho", "lower", "upper", "rho_stderr", "saving", "fully_covered", "covered", "holdout_expected_utility")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """The capital and its shares under each rule: "none", "groups" if the config has any, and "all".

    Attributes:
        rules: The rules, from the least sharing to the most.
        results: The `Result` of each rule that was solved. There is at least one.
        failures: Why each of the others has none.
        ignored: The settings that had no effect, since nothing is trained or tracked.
        config: The settings that repeat the comparison.
    """

    rules: tuple[str, ...]
    results: Mapping[str, Result]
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
    def first(self) -> Result:
        """A result to ask for what all the rules have in common."""
        return next(iter(self.results.values()))

    @property
    def table(self) -> pd.DataFrame:
        """A row a rule: rho, its bracket, and each member's share as `allocation/<name>`."""
        rows = [self._row(rule) for rule in self.rules]
        table = pd.DataFrame(rows, pd.Index(self.rules, name="rule")).astype(dict.fromkeys(_NUMBERS, float))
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
        return warnings(self)

    def summary(self) -> str:
        """What the command prints."""
        return summary(self)

    def figures(self) -> "dict[str, Figure]":
        """The page's figures: capital and allocations."""
        from srm_lightning.results.report.comparison_figures import figures  # matplotlib is slow to import

        return figures(self)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the table, the page and the config. A folder that holds a run or a comparison is refused."""
        from srm_lightning.results.report.page import render_comparison  # matplotlib is slow to import

        path, table = Path(folder).expanduser(), self.table.reset_index()
        page = render_comparison(self, yaml_files.dump(self.config))
        claim_for(path, FILES)
        write_config(path, self.config, self.first._table)
        write_csv(path / "comparison.csv", list(table.columns), table.astype(object).where(table.notna(), None).values)
        write_text(path / "report.html", page)
        write_json(path / "comparison.json", self._content())  # last, so that a folder which has it is whole
        return path

    def _row(self, rule: str) -> dict[str, Any]:
        if (result := self.results.get(rule)) is None:
            return dict.fromkeys(_NUMBERS) | {"converged": False, "failure": self.failures[rule]}
        alone = self.results.get("none")
        return {name: getattr(result, name) for name in ("rho", "lower", "upper", "rho_stderr")} | {
            "saving": None if alone is None else alone.rho - result.rho,
            "fully_covered": result.yardsticks["fully_covered"],
            "covered": result.yardsticks["covered"],
            "holdout_expected_utility": result.diagnostics["holdout_expected_utility"],
            "converged": bool(result.converged),
            "failure": None,
        }

    def _content(self) -> dict[str, Any]:
        rules = {
            rule: self._row(rule) | dict.fromkeys(["allocations", "allocation_stderr", "groups"]) for rule in self.rules
        }
        for rule, result in self.results.items():
            fields = summary_fields(result)
            rules[rule] |= {name: fields[name] for name in ("allocations", "allocation_stderr", "groups")}
        shared = ("threshold", "level", "buffers", "error_lag", "notes", "versions")
        common = {name: getattr(self.first, name) for name in shared}
        return {
            "format_version": FORMAT_VERSION,
            "converged": self.converged,
            "rules": rules,
            "yardsticks": {name: value for name, value in self.first.yardsticks.items() if name not in _NUMBERS},
            "warnings": self.warnings,
            **common,
        }
