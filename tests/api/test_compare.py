"""Sharing rules side by side."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import GROUPS, ROOT, exact, finish, launch, table
from pages import NAMES, Page

import srm_lightning as srm
from srm_lightning.errors import UnboundedError
from srm_lightning.scenarios import loading
from srm_lightning.solvers.decomposition.smooth import SmoothSolver

FLAGS = ["compare", "--scenarios.path", "pnl.csv", "--output_dir", "out"]


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    table().to_csv("pnl.csv", index=False)


def content(folder="out"):
    return json.loads(Path(folder, "comparison.json").read_text("utf-8"))


def test_each_rule_has_the_answer_of_solve(monkeypatch):
    reads, read = [], loading.read_table
    monkeypatch.setattr(loading, "read_table", lambda *a, **k: reads.append(1) or read(*a, **k))
    settings = {"floor": 0, "buffers": 0.2, "weights": range(1, 61), "holdout": 0.2}
    comparison = srm.compare(table(), groups=GROUPS, **settings)
    assert len(reads) == 1 and comparison.converged and list(Path().iterdir()) == [Path("pnl.csv")]
    for rule, groups in {"none": "none", "groups": GROUPS, "all": "all"}.items():
        alone, row = exact(table(), groups=groups, **settings), comparison.table.loc[rule]
        assert (row["rho"], row["lower"], row["upper"]) == (alone.rho, alone.lower, alone.upper)
        assert row.filter(like="allocation/").tolist() == alone.allocations.tolist()
        assert row["holdout_expected_utility"] == alone.diagnostics["holdout_expected_utility"]
    assert comparison.table["saving"].tolist() == (comparison.table["rho"]["none"] - comparison.table["rho"]).tolist()
    assert set(comparison.figures()) == {"capital", "allocations"} and "Held-out" in comparison.summary()
    assert [list(srm.compare(table(), groups=own).table.index) for own in ("all", "none")] == [["none", "all"]] * 2


def test_the_example_has_the_optima_of_its_linear_programmes(command):
    assert command("compare", "--config", ROOT / "configs/default_fund.yaml", "--output_dir", "out")[0] == 0
    optima = {"none": 373.676923077, "groups": 274.548717949, "all": 154.386956522}  # by CVXPY with HiGHS
    for rule, found in content()["rules"].items():
        assert found["lower"] - 1e-8 <= optima[rule] <= found["upper"] + 1e-8
        assert sum(found["allocations"].values()) == pytest.approx(found["rho"])


@pytest.mark.slow
def test_the_folder_repeats_and_is_never_overwritten(command, train):
    members = pd.DataFrame({"kind": list("xyxy")}, list("ABCD"))
    comparison = srm.compare(table(), institution_table=members, groups="kind", output_dir="first")
    assert command("compare", "--config", "first/config.yaml", "--output_dir", "out")[0] == 0
    assert content()["rules"] == content("first")["rules"] and content()["format_version"] == 3
    assert content()["warnings"] == []
    saved = pd.read_csv("out/comparison.csv", index_col="rule")
    assert saved["allocation/B"].tolist() == pytest.approx(comparison.allocations.loc["B"].tolist())
    exact(table(), output_dir="run")
    before = {path: path.read_bytes() for path in Path().glob("*/*.*")}
    assert command(*FLAGS)[0] == command(*FLAGS, "--output_dir", "run")[0] == train(*FLAGS[1:])[0] == 2
    with pytest.raises(srm.InputError, match="never overwritten"):
        comparison.save("out")
    assert before == {path: path.read_bytes() for path in Path().glob("*/*.*")}


def test_a_rule_that_fails_costs_no_other(command, monkeypatch):
    solve = SmoothSolver.solve

    def unbounded_when_pooled(solver, *rest):
        if solver.problem.sharing.count == 1:
            raise UnboundedError
        return solve(solver, *rest)

    monkeypatch.setattr(SmoothSolver, "solve", unbounded_when_pooled)
    code, output, _ = command(*FLAGS)
    rules = content()["rules"]
    assert code == 3 and "FAILED" in output and "no answer" in "".join(Page("out/report.html").texts)
    assert rules["none"]["converged"] and rules["all"]["rho"] is None and "unbounded" in rules["all"]["failure"]


def test_with_no_answer_at_all_the_error_is_raised():
    with pytest.raises(srm.InputError, match="unbounded"):
        srm.compare(table(), lambda z: z @ torch.tensor([1.0, 2, 3, 4], dtype=z.dtype))


def test_a_wide_bracket_exits_3(command, monkeypatch):
    solve = SmoothSolver.solve
    monkeypatch.setattr(SmoothSolver, "solve", lambda *given: replace(solve(*given), lower=-100.0))
    code, output, _ = command(*FLAGS)
    assert code == 3 and "NO" in output and not content()["converged"]
    assert "(not converged)" in "".join(Page("out/report.html").texts)


def test_bad_input_writes_nothing(command):
    assert command(*FLAGS, "--sharing.groups", "{x: [A]}")[0] == command(*FLAGS, "--resume", "run")[0] == 2
    code, output, _ = command(*FLAGS, "--print_config")
    assert code == 0 and "method: reference" in output and not Path("out").exists()


@pytest.mark.process
def test_it_names_what_it_ignores_and_imports_no_lightning():
    ignored = ["--method=paper", "--primal.epochs=3", "--trainer.devices=2", "--wandb.mode=offline", "--benchmark=true"]
    arguments = ["compare", "--config", str(ROOT / "configs/default_fund.yaml"), "--output_dir=out", *ignored]
    program = (
        f"import sys; from srm_lightning.cli import main; assert main({arguments}) == 0;"
        "assert not {'pytorch_lightning', 'lightning_fabric', 'wandb'} & set(sys.modules)"
    )
    code, _, errors = finish(launch([sys.executable, "-c", program]))
    assert code == 0, errors
    assert content()["warnings"][-1].endswith("method, benchmark, primal.epochs, trainer.devices, wandb.mode.")


@pytest.mark.filterwarnings("error")
def test_names_stay_text():
    pnl = table(columns=7).set_axis(NAMES, axis=1)
    comparison = srm.compare(pnl, groups={"<i>": NAMES[:3], "=2": NAMES[3:]}, buffers=0.1, floor=0)
    page = Page(comparison.save("out") / "report.html")
    assert {*NAMES, "<i>"} <= set(page.texts) and all(link.startswith("data:") for link in page.links)
    assert "\x1b" not in comparison.summary()
