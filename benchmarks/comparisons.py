"""Time srm-lightning beside its alternatives, on the same samples, and print the tables of docs/benchmarks.md."""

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
from benchmarks.in_python import measure, passes, positions
from benchmarks.processes import PEAK_MEMORY, memory, waiting
from benchmarks.streams import busy, streamed_folder, streamed_law
from benchmarks.tabulation import shown, table
from srm_lightning.config import yaml_files
from srm_lightning.scenarios.laws import Beta, StudentT, draw_train_and_test

SHORT = 30  # seconds
ROOT = Path(__file__).absolute().parents[1]
BETA, COUPLED, PRINTED = (yaml_files.read(ROOT / f"configs/{name}.yaml") for name in ("beta", "coupled", "paper_a3"))
COUPLED_PROBLEM = {key: COUPLED[key] for key in ("utility", "threshold")}


def run(contender: str, **arguments: Any) -> Report:
    """A short run is at the mercy of whatever else the machine does, so it gets the median of three."""
    reports = [run_once(contender, arguments)]
    if reports[0].get("seconds", SHORT) < SHORT:
        reports += [run_once(contender, arguments) for _ in range(2)]
    return sorted(reports, key=lambda report: report.get("seconds", SHORT))[len(reports) // 2]


def run_once(contender: str, arguments: dict[str, Any]) -> Report:
    """Its report, with the whole process's time and peak memory. A crash is a result too."""
    started = time.perf_counter()
    command = [sys.executable, str(ROOT / "benchmarks/contenders.py"), contender, json.dumps(arguments)]
    ended = subprocess.run([*PEAK_MEMORY, *command], capture_output=True, text=True, check=False)
    if ended.returncode:
        report: Report = {"failure": (ended.stderr.strip().splitlines() or [f"exit {ended.returncode}"])[-1]}
    else:
        *_, outcome, peak = ended.stdout.splitlines()
        report = json.loads(outcome) | {"bytes": int(peak)}
    return report | {"process": time.perf_counter() - started}


def compare(reports: Mapping[str, Report], truth: Report | None = None) -> str:
    """A row a contender, with its time as a multiple of the first one's and its errors against `truth`."""

    def cells(name: str, report: Report) -> dict[str, str]:
        seconds, first = report.get("seconds"), next(iter(reports.values())).get("seconds")
        errors = report.get("benchmark") or {}
        if truth is not None and "rho" in truth and "rho" in report:
            errors = {"rho_error": abs(report["rho"] - truth["rho"])}
            if "allocations" in report:
                found, exact = np.array(report["allocations"]), np.array(truth["allocations"])
                errors["allocation_ord"] = np.abs(found - exact).sum() / np.abs(exact).sum()
        return {
            "Solver": name + (f" (failed: {report['failure']})" if report.get("failure") else ""),
            "Seconds": shown(seconds, ".2f"),
            "Ratio": shown(seconds and first and seconds / first, ".1f"),
            "Process, s": shown(report["process"], ".1f"),
            "Peak GB": shown(report.get("bytes") and report["bytes"] / 1e9, ".2f"),
            "Gap / scale": shown(report.get("gap"), ".0e"),
            "Error in rho": shown(errors.get("rho_error"), ".1e"),
            "Allocation ORD": shown(errors.get("allocation_ord"), ".1e"),
            "Density ORD": shown(errors.get("density_ord"), ".1e"),
        }

    rows = [cells(name, report) for name, report in reports.items()]
    header = [key for key in rows[0] if any(row[key] != "-" for row in rows)]
    return table(header, ([row[key] for key in header] for row in rows))


def beta_law(size: float, rows: int = 50_000, institutions: int = 10) -> dict[str, Any]:
    count = round(rows * size)
    return {"kind": "beta", "institutions": institutions, "n_train": count, "n_test": count}


def conic(size: float, scratch: Path) -> str:
    law, path = beta_law(size), scratch / "beta.npy"
    np.save(path, draw_train_and_test(Beta(), law["n_train"], law["n_test"], seed=0)[1].pnl)
    shared = {"scenarios": law, "benchmark": False, **COUPLED_PROBLEM}
    reference = run("ours", method="reference", **shared)
    certified = run("ours", tolerance=1e-5, **shared)
    peer = run("clarabel", scenarios=str(path), **COUPLED_PROBLEM)
    return compare({"`reference`": reference, "`certified`": certified, "CVXPY with Clarabel": peer}, reference)


def paper(size: float, scratch: Path) -> str:
    stages = {
        name: PRINTED[name] | {"epochs": max(round(PRINTED[name]["epochs"] * size), 1)} for name in ("primal", "dual")
    }
    law = {"scenarios": beta_law(size)}
    return compare({"`certified`": run("ours", **BETA | law), "`paper`, A.3": run("ours", **PRINTED | stages | law)})


def members(rows: float, scratch: Path) -> str:
    """The path of a table of 74 clearing members, whose sizes differ widely."""
    law = StudentT(df=6, mean=0, std=np.geomspace(1e3, 1e8, 74).tolist(), correlation=0.3)
    np.save(path := scratch / "members.npy", law.draw(round(rows), np.random.default_rng(0)))
    return str(path)


def deterministic(size: float, scratch: Path, level: float = 0.0) -> str:
    utility = {"kind": "piecewise_linear", "gain_weight": 0.5}
    shared = {"scenarios": members(100_000 * size, scratch), "utility": utility, "level": level}
    reference = run("ours", method="reference", groups="none", **shared)
    truth = run_once("ours", shared | {"method": "reference", "groups": "none", "tolerance": 1e-8})
    return compare({"`reference`": reference, "SciPy's SLSQP": run("slsqp", **shared)}, truth)


def tail(size: float, scratch: Path) -> str:
    return deterministic(size, scratch, level=0.99)


def fund(size: float, scratch: Path) -> str:
    """51 made-up banks in 15 countries, with lognormal losses that share a factor."""
    rng, reports = np.random.default_rng(0), {}
    equity, home = np.geomspace(2e3, 1e5, 51), rng.permutation(np.arange(51) % 15)
    mean_losses = equity * rng.uniform(0.1, 0.6, 51)
    groups = {str(g): [f"X{n + 1}" for n in np.flatnonzero(home == g)] for g in range(15)}
    for rows in (round(40_000 * size), round(400_000 * size)):
        shocks = 0.6**0.5 * rng.normal(size=(rows, 1)) + 0.4**0.5 * rng.normal(size=(rows, 51))
        np.save(path := scratch / "banks.npy", -mean_losses * np.exp(0.8 * shocks - 0.32))
        shared = {"scenarios": str(path), "buffers": equity.tolist(), "level": 0.95, "threshold": -50_000}
        own = {"utility": {"kind": "piecewise_linear", "gain_weight": 0}, "groups": groups, "floor": 0}
        reports[f"`reference`, {rows:,} rows"] = run("ours", method="reference", **shared, **own)
        if len(reports) == 1:
            peer = run("highs", groups=home.tolist(), **shared)
            first = compare(reports | {"CVXPY with HiGHS": peer}, *reports.values())
    return f"{first}\n\n{compare(reports)}"


def kinks(size: float, scratch: Path) -> str:
    utility = {"kind": "custom", "target": f"{ROOT / 'benchmarks/contenders.py'}:pairwise_utility"}
    settings = {"utility": utility, "groups": "none", "floor": 0, "method": "reference"}
    rows = [round(each * size) for each in (2000, 20_000)]
    return compare({f"{n:,} x 74": run("ours", scenarios=members(n, scratch), **settings) for n in rows})


def dual(size: float, scratch: Path) -> str:
    """What the dual stage adds to the bound and the density that the primal's own marginal utilities imply."""
    law, names = beta_law(size, 20_000), [f"X{n + 1}" for n in range(10)]
    groups, heavy = (
        {"a": names[:3], "b": names[3:]},
        {"kind": "student_t", "df": 6, "std": [*range(1, 11)], "correlation": 0.4},
    )
    heavy |= {key: law[key] for key in ("n_train", "n_test")}
    problems: dict[str, dict[str, Any]] = {
        "Coupled": {"scenarios": law, **COUPLED_PROBLEM},
        "Coupled, two groups": {"scenarios": law, "groups": groups, **COUPLED_PROBLEM},
        "Coupled, level 0.9": {"scenarios": law, "level": 0.9, **COUPLED_PROBLEM},
        "Paired, floor -0.7": {"scenarios": law, "floor": -0.7, "utility": BETA["utility"], "threshold": -1},
        "Student-t, floor 0": {"scenarios": heavy, "floor": 0},
        "Student-t, two groups, floor 0": {"scenarios": heavy, "groups": groups, "floor": 0},
    }
    rows = []
    for name, problem in problems.items():
        trained, solved = run_once("ours", problem), run_once("ours", problem | {"method": "reference"})
        stages = [[row for row in trained["history"] if row["stage"] == stage] for stage in ("primal", "dual")]
        best = [min(own, key=lambda row: row.get("error", math.inf)) for own in stages]
        errors = [shown(row.get(key), ".1e") for key in ("error", "allocation_ord") for row in best]
        seconds = [trained["stages"]["primal"], trained["stages"]["dual"], solved["seconds"]]
        rows.append([name, *errors, *(f"{each:.1f}" for each in seconds)])
    header = [
        f"{what}, {stage}" for what in ("Gap / scale", "Allocation ORD", "Seconds") for stage in ("primal", "dual")
    ]
    return table(["Problem", *header, "Seconds, `reference`"], rows)


def rolling(size: float, scratch: Path) -> str:
    """4,400 windows of 500 x 20."""
    law, rows = StudentT(df=6, mean=0, std=np.geomspace(0.3, 3, 20).tolist(), correlation=0.5), 499 + round(4400 * size)
    pnl = pd.DataFrame(
        law.draw(rows, np.random.default_rng(0)), pd.bdate_range("2001-01-01", periods=rows), [*law.names]
    )
    pnl.to_parquet(path := scratch / "history.parquet")
    groups, tables = {str(g): list(law.names[g::5]) for g in range(5)}, []
    for name, rule in (("one pool", {}), ("five groups with a floor", {"groups": groups, "floor": 0})):
        shared = {"scenarios": str(path), "window": 500, "level": 0.975, **rule}
        series, loop = run("windows", **shared), run("windows", loop_every=10, **shared)
        tables.append(compare({f"`rolling`, {name}": series, "A loop over `solve`": loop | {"process": None}}, series))
    return "\n\n".join(tables)


def scaling(size: float, scratch: Path) -> str:
    reports = {}
    for rows, count in ((100_000, 100), (1_000_000, 10), (1_000_000, 100)):
        utility = {"kind": "coupled_exponential"} | {
            key: COUPLED["utility"][key] * (count // 10) for key in ("alpha", "beta")
        }
        law = beta_law(size, rows, count)
        reports[f"{law['n_test']:,} x {count}"] = run(
            "ours", scenarios=law, utility=utility, threshold=-1, benchmark=False
        )
    return compare(reports)


PARTS: dict[str, Callable[[float, Path], str]] = {
    part.__name__: part
    for part in (
        *(conic, passes, paper, deterministic, tail, fund, positions, measure, kinks, dual, rolling, scaling),
        *(streamed_law, streamed_folder, waiting, busy, memory),
    )
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS), help="the parts to run")
    parser.add_argument("--size", type=float, default=1, help="a share of the rows and epochs, for a quick look")
    options = parser.parse_args()
    if not 0.001 <= options.size <= 1:
        parser.error("--size must be from 0.001 to 1")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "cvxpy", "clarabel", "scipy"))
    print(f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}, {libraries}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only:
            print(f"\n## {name}\n\n{PARTS[name](options.size, Path(scratch))}", flush=True)
    return 0
