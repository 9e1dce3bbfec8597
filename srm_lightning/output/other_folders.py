"""The folders of a comparison, a rolling series and an explanation. A folder that has its last file is whole."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from srm_lightning.config import yaml_files
from srm_lightning.output.files import write_json, write_table, write_text
from srm_lightning.output.folder import claim_for, write_config
from srm_lightning.output.store import FORMAT_VERSION, summary_fields
from srm_lightning.results.comparison import NUMBERS, ComparisonRecord
from srm_lightning.results.explanation import ExplanationRecord
from srm_lightning.results.rolling import RollingRecord
from srm_lightning.version import versions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COMPARISON_FILES = ("comparison.csv", "report.html")
EXPLANATION_FILES = ("explanation.csv", "report.html")
ROLLING_FILES = ("rolling.csv", "report.html")


def write_comparison(comparison: ComparisonRecord, folder: Path) -> None:
    from srm_lightning.output.report.page import render_comparison  # matplotlib is slow to import

    page = render_comparison(comparison, yaml_files.dump(comparison.config))
    claim_for(folder, COMPARISON_FILES)
    write_config(folder, comparison.config, comparison.first._table, comparison.first._positions)
    write_table(folder / "comparison.csv", comparison.table)
    write_text(folder / "report.html", page)
    write_json(folder / "comparison.json", _comparison_fields(comparison))


def write_rolling(series: RollingRecord, folder: Path, drawn: "dict[str, Figure]") -> None:
    from srm_lightning.output.report.page import render_rolling  # matplotlib is slow to import

    claim_for(folder, ROLLING_FILES)
    write_config(folder, series.config, series._table, series._positions)
    dates = [window.date for window in series._windows]
    write_table(folder / "rolling.csv", series.table.set_axis(dates).rename_axis("date"))
    write_text(folder / "report.html", render_rolling(series, yaml_files.dump(series.config), drawn))
    write_json(folder / "rolling.json", rolling_fields(series))


def write_explanation(explanation: ExplanationRecord, folder: Path) -> None:
    from srm_lightning.output.report.page import render_explanation  # matplotlib is slow to import

    page = render_explanation(explanation)
    claim_for(folder, EXPLANATION_FILES)
    write_table(folder / "explanation.csv", explanation.table)
    write_text(folder / "report.html", page)


def _comparison_fields(comparison: ComparisonRecord) -> dict[str, Any]:
    rules = {
        rule: comparison.row(rule) | dict.fromkeys(["allocations", "allocation_stderr", "groups"])
        for rule in comparison.rules
    }
    for rule, result in comparison.results.items():
        fields = summary_fields(result)
        rules[rule] |= {name: fields[name] for name in ("allocations", "allocation_stderr", "groups")}
    shared = ("threshold", "level", "buffers", "error_lag", "notes", "versions")
    common = {name: getattr(comparison.first, name) for name in shared}
    return {
        "format_version": FORMAT_VERSION,
        "converged": comparison.converged,
        "rules": rules,
        "yardsticks": {name: value for name, value in comparison.first.yardsticks.items() if name not in NUMBERS},
        "warnings": comparison.warnings,
        **common,
    }


def rolling_fields(series: RollingRecord) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "windows": len(series._windows),
        "converged": series.converged,
        "interrupted": series.interrupted,
        **series.backtest,
        "error_lag": series.error_lag,
        "failures": series.failures,
        "notes": series.notes,
        "warnings": series.warnings,
        "versions": versions(),
    }
