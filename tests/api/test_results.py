"""`solve`, saving and loading, the policy and `apply`."""

import json
import logging
import os
import pickle
import random
import shutil
import signal
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import GROUPS, ROOT, coupled, exact, numbers, table
from own_parts import Scaled

import srm_lightning as srm
from srm_lightning.output.files import write_atomically
from srm_lightning.problem.serialisation import build_utility

SAVED = ROOT / "tests/saved_run_v1"


@pytest.fixture(scope="module")
def result():
    return srm.solve(table().rename("day {}".format), coupled(), groups=GROUPS, floor=-0.2, weights=np.arange(1, 61))


def test_solve_leaves_no_trace(capfd):
    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        levels = [logging.getLogger(name).level for name in ("", "pytorch_lightning", "lightning_fabric")]
        return generators, levels, handlers, dict(os.environ), torch.get_default_dtype(), list(warnings.filters)

    expected = srm.solve(table(), coupled()).rho
    torch.set_default_dtype(torch.float64)
    try:
        before = state()
        with torch.no_grad():
            assert srm.solve(table(), coupled()).rho == expected
        assert state() == before
    finally:
        torch.set_default_dtype(torch.float32)
    assert not list(Path().iterdir()) and capfd.readouterr() == ("", "")


def test_an_unknown_setting_is_named():
    with pytest.raises(srm.InputError, match="Did you mean 'floor'"):
        srm.solve(table(), flor=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [{"kind": "beta", "institutions": 3, "a": 1}, {"kind": "student_t", "df": 5, "std": [1, 2, 3], "mean": -1}]
)
def test_the_keys_of_a_law_are_keywords(law):
    settings = {"n_test": 200, "method": "reference"}
    whole = srm.solve(law, **settings)
    keys = {key: value for key, value in law.items() if key != "kind"}
    assert srm.solve({"kind": law["kind"]}, **keys, **settings).rho == whole.rho and len(whole.allocations) == 3
    with pytest.raises(srm.InputError, match="institutions"):
        srm.solve(table(), institutions=3)


def test_saved_and_loaded_whole(result, train):
    loaded = srm.load(result.save("run"))
    for name in ("rho", "lower", "benchmark", "warnings", "history", "config", "groups", "seconds"):
        assert getattr(loaded, name) == getattr(result, name)
    for name in ("allocations", "allocation_stderr", "pnl", "cash", "density"):
        assert getattr(loaded, name).equals(getattr(result, name))
    assert loaded.policy(table(9)).equals(result.policy(table(9)))
    loaded.save("copy")
    assert Path("copy/report.html").read_bytes() == Path("run/report.html").read_bytes()
    assert train("--config", "copy/config.yaml", "--output_dir", "again")[0] == 0
    assert numbers("again")["allocations"] == result.allocations.to_dict()
    with pytest.raises(srm.InputError, match="never overwritten"):
        result.save("run")


def test_the_policy_is_the_reported_cash_and_keeps_the_rules_anywhere(result):
    assert result.policy(result.pnl).to_numpy() == pytest.approx(result.cash.to_numpy(), abs=1e-12)
    wild = table(50, seed=1) * 1000
    with pytest.warns(UserWarning, match="50 of 50 scenarios are far"):
        cash = result.policy(wild[["D", "B", "A", "C"]].assign(other=1.5))
    assert list(cash) == list("ABCD") and cash.min(axis=None) >= -0.2
    for members in GROUPS.values():
        assert cash[members].sum(axis=1).tolist() == pytest.approx([result.allocations[members].sum()] * 50, abs=1e-9)


def test_the_policy_answers_in_the_form_it_was_asked(result):
    new, expected = table(3), result.policy(table(3))
    assert np.array_equal(result.policy(new.to_numpy()), expected)
    assert torch.equal(result.policy(torch.tensor(new.to_numpy())), torch.tensor(expected.to_numpy()))
    assert result.policy(new.iloc[1][::-1]).to_dict() == pytest.approx(expected.iloc[1].to_dict())
    assert result.policy(new.iloc[1].tolist()) == pytest.approx(expected.iloc[1].to_numpy())
    with pytest.raises(srm.InputError, match="no column 'D'"):
        result.policy(new[["A", "B", "C"]])


@pytest.mark.parametrize("utility", [None, coupled(), srm.Quadratic(0.5), srm.PiecewiseLinear(0.3)])
@pytest.mark.parametrize("rule", [{}, {"groups": "none"}, {"groups": GROUPS, "floor": 0, "buffers": 0.2, "level": 0.8}])
@pytest.mark.slow
def test_reference_leaves_a_policy(utility, rule):
    run = exact(table(), utility, **rule)
    loaded = srm.load(run.save("run"))
    assert loaded.policy(run.pnl).to_numpy() == pytest.approx(run.cash.to_numpy(), abs=1e-5)
    assert loaded.policy(table(9, seed=3)).to_numpy() == pytest.approx(run.policy(table(9, seed=3)), abs=1e-12)


def test_the_policy_for_a_utility_of_ones_own_needs_trust():
    run = exact(table(), Scaled(0.3), floor=0)
    with pytest.raises(srm.InputError, match="trust_code=True"):
        srm.load(run.save("run")).policy(table(3))
    copied = srm.load("run").save("copy")
    assert srm.load(copied, trust_code=True).policy(run.pnl).to_numpy() == pytest.approx(run.cash, abs=1e-5)


def test_a_run_whose_utility_has_no_name_opens_without_its_policy():
    run = exact(table(), lambda z: (1 - torch.exp(-0.3 * z)).sum(1))
    assert run.policy(run.pnl).to_numpy() == pytest.approx(run.cash, abs=1e-5)
    loaded = srm.load(run.save("run"), trust_code=True)
    assert loaded.allocations.equals(run.allocations)
    with pytest.raises(srm.InputError, match="solves each new scenario"):
        loaded.policy(table(3))


def test_apply(result, command):
    result.save("run")
    new = table(4, seed=2).rename("case {}".format).rename_axis("Name")
    new.iloc[2, 0] = 500
    new[["C", "A", "D", "B"]].to_csv("new.csv", sep=";", decimal=",")
    code, output, _ = command("apply", "run", "new.csv", "--output", "cash.csv")
    cash = pd.read_csv("cash.csv", index_col=0)
    assert code == 0 and "1 rows are far outside" in output
    assert cash.pop("outside_training_range").to_dict() == {f"case {n}": n == 2 for n in range(4)}
    with pytest.warns(UserWarning):
        assert cash.to_numpy() == pytest.approx(result.policy(new).to_numpy())
    assert command("apply", "run", "new.csv", "--output", "new.csv")[0] == 2


def test_apply_reads_values_as_the_run_did(train, command):
    (100 * np.exp(table().cumsum() / 100)).to_csv("prices.csv", index=False)
    train(
        "--scenarios.path=prices.csv",
        "--scenarios.values=prices",
        "--scenarios.exposures=[1,2,3,4]",
        "--output_dir=run",
    )
    assert command("apply", "run", "prices.csv", "--output", "cash.parquet")[0] == 0
    assert pd.read_parquet("cash.parquet")[list("ABCD")].to_numpy() == pytest.approx(srm.load("run").cash.to_numpy())


@pytest.mark.parametrize("saved", sorted(ROOT.glob("tests/saved_*")), ids=lambda path: path.name)
@pytest.mark.slow
def test_a_saved_run_opens_whole(saved):
    loaded, recorded = srm.load(saved), json.loads((saved / "result.json").read_text())
    assert (loaded.rho, loaded.allocations.to_dict()) == (recorded["rho"], recorded["allocations"])
    assert loaded.policy(loaded.pnl).to_numpy() == pytest.approx(loaded.cash.to_numpy(), abs=1e-12)
    assert numbers(loaded.save("copy"))["benchmark"] == recorded["benchmark"]


@pytest.mark.parametrize("saved", sorted(ROOT.glob("tests/saved_run_*")), ids=lambda path: path.name)
@pytest.mark.slow
def test_a_saved_checkpoint_resumes(train, saved):
    shutil.copytree(saved, "run", ignore=shutil.ignore_patterns("result.json", "dual.ckpt"))
    assert train("--resume", "run")[0] == 0
    assert numbers("run")["allocations"] == pytest.approx(numbers(saved)["allocations"], rel=1e-4)


@pytest.mark.parametrize("method", ["certified", "paper"])
def test_a_run_that_stopped_under_version_1_goes_on_at_its_rates(train, method):
    """`unbroken.json` holds the last row of the primal's history when that version ran to the end."""
    shutil.copytree(ROOT / "tests/stopped_runs_v1" / method, "run")
    assert train("--resume", "run")[0] in (0, 3)
    last = [row for row in srm.load("run").history if row["stage"] == "primal"][-1]
    unbroken = json.loads(Path("run/unbroken.json").read_text())
    assert (last["epoch"], last["rho"]) == (unbroken["epoch"], pytest.approx(unbroken["rho"], rel=1e-4))


def test_a_version_2_checkpoint_loads_alone():
    run = srm.load(folder := ROOT / "tests/saved_run_v2")
    module = srm.PrimalModule.load_from_checkpoint(folder / "checkpoints/primal.ckpt")
    assert (run.level, run.error_lag, run.buffers["C"]) == (0.5, 7, 1)
    assert module(run.pnl).numpy() == pytest.approx(run.cash.to_numpy(), abs=1e-6)


def test_a_version_1_checkpoint_loads_with_its_problem():
    run = srm.load(SAVED)
    with pytest.raises(srm.InputError, match="format version 1"):
        srm.PrimalModule.load_from_checkpoint(SAVED / "checkpoints/primal.ckpt")
    utility = build_utility(**{key: value for key, value in run.config["utility"].items() if value is not None})
    problem = srm.Problem(srm.ScenarioDataModule(run.pnl).evaluation, utility, **run.config["sharing"])
    method = srm.Certified(primal=run.config["primal"])
    module = srm.PrimalModule.load_from_checkpoint(SAVED / "checkpoints/primal.ckpt", problem=problem, method=method)
    assert module(run.pnl).numpy() == pytest.approx(run.cash.to_numpy(), abs=1e-6)


def test_a_newer_version_is_refused():
    shutil.copytree(SAVED, "run")
    Path("run/result.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(srm.InputError, match=r"format_version 99.*Upgrade"):
        srm.load("run")


def test_loading_never_unpickles(monkeypatch):
    shutil.copytree(SAVED, "run")
    np.savez("run/policy.npz", totals=np.array([{}], dtype=object))
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(srm.InputError, match="damaged"):
        srm.load("run")


def test_a_failed_write_keeps_the_old_file():
    (path := Path("file")).write_text("old")
    with pytest.raises(srm.InputError, match="No space"), write_atomically(path) as partial:
        partial.write_text("half")
        raise OSError(28, "No space left on device")
    assert list(Path().iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.parametrize("meaning", [{"values": "losses"}, {"values": "returns", "exposures": [1, 2, 3, 4]}])
@pytest.mark.slow
def test_apply_reads_values_as_a_run_from_memory_did(command, meaning):
    table().to_csv("same.csv", index=False)
    srm.load(srm.solve(table(), **meaning).save("first")).save("run")
    assert command("apply", "run", "same.csv", "--output", "cash.parquet")[0] == 0
    assert pd.read_parquet("cash.parquet")[list("ABCD")].to_numpy() == pytest.approx(srm.load("run").cash.to_numpy())


def test_the_saved_config_shows_only_the_risk_aversion_in_force(result):
    assert result.config["utility"]["alpha_per_std"] is None and list(result.config["utility"]["alpha"]) == list("ABCD")
