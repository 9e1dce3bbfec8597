"""The benchmark and the reproduction, at a tiny size. Nothing here is timed."""

import importlib
import sys
from pathlib import Path

import pytest
from helpers import ROOT, finish, launch, numbers


def rows(output):
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in output.splitlines() if line[:1] == "|"]


@pytest.mark.slow
def test_the_benchmarks_peers_solve_the_same_problems(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT)
    benchmark, contenders = map(importlib.import_module, ("benchmarks.comparisons", "benchmarks.contenders"))
    monkeypatch.setattr(benchmark, "run", lambda name, **given: getattr(contenders, name)(**given) | {"process": None})
    monkeypatch.setattr(contenders, "TAIL_TOLERANCE", 1e-10)
    output = "\n".join(part(0.005, tmp_path) for part in (benchmark.conic, benchmark.deterministic))
    allocation_errors = {row[0].split(" (failed")[0]: row[-1] for row in rows(output)}
    assert float(allocation_errors["CVXPY with Clarabel"]) < 1e-4
    assert float(allocation_errors["SciPy's SLSQP"]) < 0.05
    for part, peer in ((benchmark.fund, "CVXPY with HiGHS"), (benchmark.tail, "SciPy's SLSQP")):
        header, *found = rows(part(0.01, tmp_path))
        (error,) = [row[header.index("Error in rho")] for row in found if row[0].startswith(peer)]
        assert float(error) < (1 if part is benchmark.fund else 1e6)  # of about 4e5 and 7e8


@pytest.mark.process
def test_a_measured_process_is_not_charged_with_its_parents_memory():
    def measure(code):
        command = [sys.executable, ROOT / "benchmarks/peak_memory.py", sys.executable, "-c", code]
        exit_code, output, _ = finish(launch(command))
        return exit_code, int(output.splitlines()[-1])

    held = b"x" * 100_000_000  # by this process, the parent
    (failed, idle), (passed, busy) = measure("raise SystemExit(3)"), measure(f"held = b'x' * {len(held)}")
    assert (failed, passed) == (3, 0)
    assert idle < len(held) < busy


@pytest.mark.process
def test_the_reproduction_reports_its_runs():
    small = ["--scenarios.n_train=200", "--scenarios.n_test=200", "--primal.epochs=7", "--dual.epochs=1"]
    arguments = ["--seeds=1", "--jobs=1", "--output=out", "--wandb.mode=disabled", *small]
    code, output, errors = finish(launch([sys.executable, ROOT / "scripts/reproduce.py", *arguments]))
    assert code == 0, errors
    assert all(f"### Table {n} " in output for n in range(1, 6)) and len(list(Path("out").glob("figure*.png"))) == 4
    printed, paper, certified = [row[1:] for row in rows(output) if row[0] == "rho, estimated"][-1]
    assert printed == "-5.565 ± 0.0345"
    assert float(paper) == pytest.approx(numbers("out/beta/1-paper-seed0")["rho"], abs=1e-4)
    assert float(certified) == pytest.approx(numbers("out/beta/2-certified-seed0")["benchmark"]["rho"], abs=1e-4)
