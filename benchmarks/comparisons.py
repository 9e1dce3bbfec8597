"""Time srm-lightning and its alternatives on the same samples, and print the tables of docs/benchmarks.md.

The benchmark has several parts, which `PARTS` lists. Each part is a function with the name that `--only` accepts. It
takes `size`, the fraction of the full number of rows and epochs to use, and `scratch`, a folder for temporary files. It
returns its tables as Markdown.
"""

import argparse
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.contenders import Report
from benchmarks.importance import sampling
from benchmarks.in_python import bill, groups, measure, passes, positions
from benchmarks.processes import PEAK_MEMORY_COMMAND, memory, waiting
from benchmarks.streams import busy, streamed_folder, streamed_law
from benchmarks.tabulation import MISSING, format_number, format_table
from srm_lightning.config import yaml_files
from srm_lightning.scenarios.laws import Beta, StudentT, draw_train_and_test

ROOT = Path(__file__).absolute().parents[1]
BETA_CONFIG = yaml_files.read(ROOT / "configs/beta.yaml")
COUPLED_CONFIG = yaml_files.read(ROOT / "configs/coupled.yaml")
PAPER_CONFIG = yaml_files.read(ROOT / "configs/paper_a3.yaml")
COUPLED_PROBLEM = {key: COUPLED_CONFIG[key] for key in ("utility", "threshold")}

# Other work on the machine easily disturbs a run that is shorter than this, so such a run is repeated.
SHORT_RUN_SECONDS = 30
BANK_COUNT = 51
COUNTRY_COUNT = 15


def main() -> int:
    """Run the parts that the command line selects, print their tables and return the exit code."""
    parser = argparse.ArgumentParser(description="Time srm-lightning and its alternatives on the same samples.")
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS), help="the parts to run")
    parser.add_argument("--size", type=float, default=1, help="the fraction of the rows and epochs to use (default: 1)")
    options = parser.parse_args()
    if not 0.001 <= options.size <= 1:
        parser.error("--size must be from 0.001 to 1")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "cvxpy", "clarabel", "scipy"))
    print(f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}, {libraries}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only:
            tables = PARTS[name](options.size, Path(scratch))
            print(f"\n## {name}\n\n{tables}", flush=True)
    return 0


def conic(size: float, scratch: Path) -> str:
    """Compare `reference` and `certified` with a conic solver, on the coupled utility."""
    law = _make_beta_law(size)
    path = scratch / "beta.npy"
    np.save(path, draw_train_and_test(Beta(), law["n_train"], law["n_test"], seed=0)[1].pnl)
    settings = {"scenarios": law, "benchmark": False, **COUPLED_PROBLEM}
    reports = {
        "`reference`": run("solve_with_srm", method="reference", **settings),
        "`certified`": run("solve_with_srm", tolerance=1e-5, **settings),
        "CVXPY with Clarabel": run("solve_with_clarabel", scenarios=str(path), **COUPLED_PROBLEM),
    }
    return format_comparison(reports, truth=reports["`reference`"])


def paper(size: float, scratch: Path) -> str:
    """Compare `certified` with the paper's algorithms, on the Beta experiment."""
    scenarios = {"scenarios": _make_beta_law(size)}
    paper_config = PAPER_CONFIG | scenarios
    for stage in ("primal", "dual"):
        epochs = max(round(PAPER_CONFIG[stage]["epochs"] * size), 1)
        paper_config[stage] = PAPER_CONFIG[stage] | {"epochs": epochs}
    reports = {
        "`certified`": run("solve_with_srm", **(BETA_CONFIG | scenarios)),
        "`paper`, A.3": run("solve_with_srm", **paper_config),
    }
    return format_comparison(reports)


def deterministic(size: float, scratch: Path, level: float = 0.0) -> str:
    """Compare `reference` with SLSQP, on the piecewise linear utility with no sharing, at the given tail level."""
    problem = {
        "scenarios": _write_member_pnl(round(100_000 * size), scratch),
        "utility": {"kind": "piecewise_linear", "gain_weight": 0.5},
        "level": level,
    }
    settings = problem | {"method": "reference", "groups": "none"}
    reference = run("solve_with_srm", **settings)
    truth = run_once("solve_with_srm", settings | {"tolerance": 1e-8})
    slsqp = run("solve_with_slsqp", **problem)
    return format_comparison({"`reference`": reference, "SciPy's SLSQP": slsqp}, truth)


def tail(size: float, scratch: Path) -> str:
    """Repeat the comparison with SLSQP at the tail level 0.99."""
    return deterministic(size, scratch, level=0.99)


def fund(size: float, scratch: Path) -> str:
    """Time a default fund for 51 synthetic banks in 15 countries.

    The first table compares `reference` with `certified` and with a linear programme. The second shows how the time of
    `reference` grows with ten times as many rows.
    """
    rng = np.random.default_rng(0)
    equity = np.geomspace(2e3, 1e5, BANK_COUNT)
    countries = rng.permutation(np.arange(BANK_COUNT) % COUNTRY_COUNT)
    mean_losses = equity * rng.uniform(0.1, 0.6, BANK_COUNT)
    groups = {
        str(country): [f"X{bank + 1}" for bank in np.flatnonzero(countries == country)]
        for country in range(COUNTRY_COUNT)
    }
    path = scratch / "banks.npy"
    problem = {"scenarios": str(path), "buffers": equity.tolist(), "level": 0.95, "threshold": -50_000}
    settings = problem | {"utility": {"kind": "piecewise_linear", "gain_weight": 0}, "groups": groups, "floor": 0}

    small_count = round(40_000 * size)
    np.save(path, _draw_bank_pnl(small_count, mean_losses, rng))
    reference = run("solve_with_srm", method="reference", **settings)
    reference_label = f"`reference`, {small_count:,} rows"
    by_solver = {
        reference_label: reference,
        f"`certified`, {small_count:,} rows": run("solve_with_srm", **settings),
        f"CVXPY with HiGHS, {small_count:,} rows": run("solve_with_highs", groups=countries.tolist(), **problem),
    }

    large_count = round(400_000 * size)
    np.save(path, _draw_bank_pnl(large_count, mean_losses, rng))
    by_size = {
        reference_label: reference,
        f"`reference`, {large_count:,} rows": run("solve_with_srm", method="reference", **settings),
    }
    return f"{format_comparison(by_solver, truth=reference)}\n\n{format_comparison(by_size)}"


def kinks(size: float, scratch: Path) -> str:
    """Time the cutting-plane solver on a custom utility with kinks, for two sizes of table."""
    utility = {"kind": "custom", "target": f"{ROOT / 'benchmarks/contenders.py'}:pairwise_utility"}
    settings = {"utility": utility, "groups": "none", "floor": 0, "method": "reference"}
    reports = {}
    for full_row_count in (2000, 20_000):
        row_count = round(full_row_count * size)
        path = _write_member_pnl(row_count, scratch)
        reports[f"{row_count:,} x 74"] = run("solve_with_srm", scenarios=path, **settings)
    return format_comparison(reports)


def dual(size: float, scratch: Path) -> str:
    """Measure what the dual stage adds to the bound and the density that the primal stage already implies."""
    beta = _make_beta_law(size, row_count=20_000)
    student_t = {
        "kind": "student_t",
        "df": 6,
        "std": list(range(1, 11)),
        "correlation": 0.4,
        "n_train": beta["n_train"],
        "n_test": beta["n_test"],
    }
    names = [f"X{number + 1}" for number in range(10)]
    groups = {"a": names[:3], "b": names[3:]}
    problems: dict[str, dict[str, Any]] = {
        "Coupled": {"scenarios": beta, **COUPLED_PROBLEM},
        "Coupled, two groups": {"scenarios": beta, "groups": groups, **COUPLED_PROBLEM},
        "Coupled, level 0.9": {"scenarios": beta, "level": 0.9, **COUPLED_PROBLEM},
        "Paired, floor -0.7": {"scenarios": beta, "floor": -0.7, "utility": BETA_CONFIG["utility"], "threshold": -1},
        "Student-t, floor 0": {"scenarios": student_t, "floor": 0},
        "Student-t, two groups, floor 0": {"scenarios": student_t, "groups": groups, "floor": 0},
    }
    stages = ("primal", "dual")
    header = ["Problem"]
    for quantity in ("Gap / scale", "Allocation ORD", "Seconds"):
        header.extend(f"{quantity}, {stage}" for stage in stages)
    header.append("Seconds, `reference`")

    rows = []
    for name, problem in problems.items():
        certified = run_once("solve_with_srm", problem)
        reference = run_once("solve_with_srm", problem | {"method": "reference"})
        best_evaluations = [_find_best_evaluation(certified["history"], stage) for stage in stages]
        row = [name]
        for key in ("error", "allocation_ord"):
            row.extend(format_number(evaluation.get(key), ".1e") for evaluation in best_evaluations)
        row.extend(f"{certified['stage_seconds'][stage]:.1f}" for stage in stages)
        row.append(f"{reference['seconds']:.1f}")
        rows.append(row)
    return format_table(header, rows)


def rolling(size: float, scratch: Path) -> str:
    """Compare `rolling` with a loop over `solve`, on 4,400 windows of 500 x 20."""
    window = 500
    row_count = window - 1 + round(4400 * size)
    law = StudentT(df=6, mean=0, std=np.geomspace(0.3, 3, 20).tolist(), correlation=0.5)
    dates = pd.bdate_range("2001-01-01", periods=row_count)
    pnl = pd.DataFrame(law.draw(row_count, np.random.default_rng(0)), index=dates, columns=list(law.names))
    path = scratch / "history.parquet"
    pnl.to_parquet(path)

    groups = {str(group): list(law.names[group::5]) for group in range(5)}
    sharing_rules: dict[str, dict[str, Any]] = {
        "one pool": {},
        "five groups with a floor": {"groups": groups, "floor": 0},
    }
    tables = []
    for name, sharing in sharing_rules.items():
        settings = {"scenarios": str(path), "window": window, "level": 0.975, **sharing}
        series = run("solve_windows", **settings)
        loop = run("solve_windows", loop_every=10, **settings)
        loop["process"] = None  # The loop solves only some windows, so its process time is not comparable.
        tables.append(format_comparison({f"`rolling`, {name}": series, "A loop over `solve`": loop}, truth=series))
    return "\n\n".join(tables)


def scaling(size: float, scratch: Path) -> str:
    """Time `certified` on the coupled utility as the numbers of rows and institutions grow."""
    reports = {}
    for row_count, institution_count in ((100_000, 100), (1_000_000, 10), (1_000_000, 100)):
        repeats = institution_count // 10  # The config has parameters for ten institutions.
        utility = {
            "kind": "coupled_exponential",
            "alpha": COUPLED_CONFIG["utility"]["alpha"] * repeats,
            "beta": COUPLED_CONFIG["utility"]["beta"] * repeats,
        }
        law = _make_beta_law(size, row_count, institution_count)
        label = f"{law['n_test']:,} x {institution_count}"
        reports[label] = run("solve_with_srm", scenarios=law, utility=utility, threshold=-1, benchmark=False)
    return format_comparison(reports)


PARTS: dict[str, Callable[[float, Path], str]] = {
    "conic": conic,
    "passes": passes,
    "paper": paper,
    "deterministic": deterministic,
    "tail": tail,
    "fund": fund,
    "groups": groups,
    "positions": positions,
    "bill": bill,
    "measure": measure,
    "kinks": kinks,
    "dual": dual,
    "rolling": rolling,
    "scaling": scaling,
    "sampling": sampling,
    "streamed_law": streamed_law,
    "streamed_folder": streamed_folder,
    "waiting": waiting,
    "busy": busy,
    "memory": memory,
}


def run(contender: str, **arguments: Any) -> Report:
    """Call `run_once` and return its report, or the report with the median time of three if the run is short."""

    def get_seconds(report: Report) -> Any:
        return report.get("seconds", SHORT_RUN_SECONDS)  # A crashed run has no time, and is not repeated.

    reports = [run_once(contender, arguments)]
    if get_seconds(reports[0]) < SHORT_RUN_SECONDS:
        reports.extend(run_once(contender, arguments) for _ in range(2))
    reports.sort(key=get_seconds)
    return reports[len(reports) // 2]


def run_once(contender: str, arguments: dict[str, Any]) -> Report:
    """Run a contender in a new process.

    Args:
        contender: The name of a function in contenders.py.
        arguments: Its keyword arguments, which are sent as JSON.

    Returns:
        The contender's report, with the whole process's seconds as `process` and its peak memory as `bytes`. If the
        process crashes, the report has only `process` and the last line of the error as `failure`.
    """
    started = time.perf_counter()
    command = [sys.executable, str(ROOT / "benchmarks/contenders.py"), contender, json.dumps(arguments)]
    process = subprocess.run([*PEAK_MEMORY_COMMAND, *command], capture_output=True, text=True, check=False)
    if process.returncode:
        error_lines = process.stderr.strip().splitlines()
        report: Report = {"failure": error_lines[-1] if error_lines else f"exit {process.returncode}"}
    else:
        *_, report_json, peak_bytes = process.stdout.splitlines()
        report = json.loads(report_json) | {"bytes": int(peak_bytes)}
    return report | {"process": time.perf_counter() - started}


def format_comparison(reports: Mapping[str, Report], truth: Report | None = None) -> str:
    """Return a Markdown table with one row per report, leaving out the columns that are empty.

    Args:
        reports: The reports by their labels. Each time is also shown as a multiple of the first report's time.
        truth: The report to measure errors against. Without it, each report's own `benchmark` errors are shown.
    """
    baseline_seconds = next(iter(reports.values())).get("seconds")
    rows = [_format_cells(label, report, baseline_seconds, truth) for label, report in reports.items()]
    header = [column for column in rows[0] if any(row[column] != MISSING for row in rows)]
    return format_table(header, ([row[column] for column in header] for row in rows))


def _format_cells(label: str, report: Report, baseline_seconds: float | None, truth: Report | None) -> dict[str, str]:
    """Return the cells of one row of a comparison, by their column headings."""
    if report.get("failure"):
        label += f" (failed: {report['failure']})"
    seconds = report.get("seconds")
    ratio = seconds / baseline_seconds if seconds and baseline_seconds else None
    gigabytes = report["bytes"] / 1e9 if "bytes" in report else None
    errors = _compute_errors(report, truth)
    return {
        "Solver": label,
        "Seconds": format_number(seconds, ".2f"),
        "Ratio": format_number(ratio, ".1f"),
        "Process, s": format_number(report["process"], ".1f"),
        "Peak GB": format_number(gigabytes, ".2f"),
        "Gap / scale": format_number(report.get("gap"), ".0e"),
        "Error in rho": format_number(errors.get("rho_error"), ".1e"),
        "Allocation ORD": format_number(errors.get("allocation_ord"), ".1e"),
        "Density ORD": format_number(errors.get("density_ord"), ".1e"),
    }


def _compute_errors(report: Report, truth: Report | None) -> dict[str, Any]:
    """Return a report's errors against `truth`, or its own `benchmark` errors if the two cannot be compared."""
    if truth is None or "rho" not in truth or "rho" not in report:
        return report.get("benchmark") or {}
    errors = {"rho_error": abs(report["rho"] - truth["rho"])}
    if "allocations" in report:
        estimated = np.array(report["allocations"])
        exact = np.array(truth["allocations"])
        errors["allocation_ord"] = np.abs(estimated - exact).sum() / np.abs(exact).sum()
    return errors


def _find_best_evaluation(history: list[dict[str, Any]], stage: str) -> dict[str, Any]:
    """Return the row of a training history that has the smallest error in the given stage."""
    evaluations = [row for row in history if row["stage"] == stage]
    return min(evaluations, key=lambda row: row.get("error", math.inf))


def _make_beta_law(size: float, row_count: int = 50_000, institution_count: int = 10) -> dict[str, Any]:
    """Return the settings of the Beta law, with `size * row_count` rows each for training and for testing."""
    scaled_count = round(row_count * size)
    return {"kind": "beta", "institutions": institution_count, "n_train": scaled_count, "n_test": scaled_count}


def _write_member_pnl(row_count: int, scratch: Path) -> str:
    """Write the P&L of 74 clearing members of very different sizes to an npy file, and return its path."""
    law = StudentT(df=6, mean=0, std=np.geomspace(1e3, 1e8, 74).tolist(), correlation=0.3)
    path = scratch / "members.npy"
    np.save(path, law.draw(row_count, np.random.default_rng(0)))
    return str(path)


def _draw_bank_pnl(row_count: int, mean_losses: Any, rng: np.random.Generator) -> Any:
    """Draw a P&L with shape (row_count, banks), whose lognormal losses have the given means and a common factor."""
    common_factor = rng.normal(size=(row_count, 1))
    shocks = 0.6**0.5 * common_factor + 0.4**0.5 * rng.normal(size=(row_count, BANK_COUNT))
    return -mean_losses * np.exp(0.8 * shocks - 0.32)  # Subtracting 0.8**2 / 2 gives the exponential a mean of 1.
