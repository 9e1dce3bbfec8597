"""Real processes that meet through gloo on 127.0.0.1."""

import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import GROUPS, ROOT, TRAIN, coupled, finish, free_port, launch, numbers, table
from rank_gradients import gradients

import srm_lightning as srm
from srm_lightning.training.data import Batching

PROBLEM = [
    *("--scenarios.path=t.csv", "--utility.kind=coupled_exponential", "--utility.beta=[0.1,0.3,0.05,0.2]"),
    *(f"--sharing.groups={GROUPS}", "--sharing.floor=-0.5", "--trainer.accelerator=cpu"),
]


@pytest.fixture
def alone():
    table(101).to_csv("t.csv", index=False)
    return srm.solve("t.csv", coupled(), groups=GROUPS, floor=-0.5)


def assert_one_run_like(alone):
    (folder,) = Path("runs").iterdir()
    result = numbers(folder)
    assert result["converged"] and result["lower"] <= alone.upper and alone.lower <= result["upper"]
    assert result["allocations"] == pytest.approx(alone.allocations.to_dict(), abs=2e-3)
    assert result["benchmark"]["rho"] == pytest.approx(alone.benchmark["rho"], abs=1e-10)
    rows = pd.read_parquet(folder / "scenarios.parquet")
    assert rows["cash/A"].tolist() == pytest.approx(alone.cash["A"].tolist(), abs=0.05)
    return folder


@pytest.mark.process
def test_two_ranks_give_one_ranks_gradients():
    code, _, errors = finish(launch([sys.executable, ROOT / "tests/rank_gradients.py"]))
    assert code == 0, errors
    ranks = [torch.load(f"rank{rank}.pt") for rank in range(2)]
    for name, (gradient, rows, _) in gradients(devices=1).items():
        assert gradient.dtype == torch.float64 and gradient.abs().max() > 1e-3
        for rank in ranks:
            torch.testing.assert_close(rank[name][0], gradient, rtol=0, atol=1e-10, msg=name)
        # Each takes the batch's rows that lie in its own share. Here the later rows weigh more, and are drawn more.
        first, second = (rank[name][1:] for rank in ranks)
        assert (first[0] + second[0], first[1], second[1]) == (rows, 51, 50)
        assert first[0] == 51 if rows == 101 else 0 < first[0] < second[0]


@pytest.mark.process
def test_two_devices(alone):
    code, output, errors = finish(launch([*TRAIN, *PROBLEM, "--trainer.devices=2"]))
    assert (code, errors, output.count("Capital (rho)")) == (0, "", 1)
    assert len(list(assert_one_run_like(alone).glob("wandb/offline-run-*"))) == 1


@pytest.mark.process
def test_two_torchrun_nodes(alone):
    meeting = ["--nnodes=2", "--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={free_port()}"]
    job = [TRAIN[1], *PROBLEM, "--trainer.num_nodes=2", "--wandb.mode=disabled"]
    nodes = [
        launch([sys.executable, "-m", "torch.distributed.run", *meeting, f"--node-rank={n}", *job]) for n in (0, 1)
    ]
    ends = [finish(node) for node in nodes]
    assert [(code, output.count("Capital (rho)")) for code, output, _ in ends] == [(0, 1), (0, 0)], ends
    assert_one_run_like(alone)


@pytest.mark.process
def test_an_error_on_one_rank_ends_them_all():
    table().to_csv("t.csv", index=False)
    Path("faulty.py").write_text(
        "import torch, torch.distributed as dist\n"
        "def utility(z):\n"
        "    if dist.is_initialized() and dist.get_rank() == 1:\n"
        "        raise RuntimeError('only on rank one')\n"
        "    return (1 - torch.exp(-z)).sum(1)\n"
    )
    custom = ["--scenarios.path=t.csv", "--utility.kind=custom", "--utility.target=faulty:utility"]
    devices = ["--trainer.devices=2", "--trainer.accelerator=cpu", "--wandb.mode=disabled"]
    code, _, errors = finish(launch([*TRAIN, *custom, *devices]))
    assert code != 0 and "only on rank one" in errors and not list(Path().glob("runs/*/result.json"))


def test_torchrun_with_the_wrong_number_of_devices_is_refused(train, monkeypatch):
    table().to_csv("t.csv", index=False)
    for name, value in {"TORCHELASTIC_RUN_ID": "x", "WORLD_SIZE": "2", "RANK": "0", "LOCAL_RANK": "0"}.items():
        monkeypatch.setenv(name, value)
    code, _, errors = train(*PROBLEM)
    assert code == 2 and "torchrun started 2 processes" in errors


def test_a_rank_that_keeps_only_its_share_draws_the_same_batches():
    whole, lean = (srm.ScenarioDataModule(table(100).assign(w=range(1, 101)), weight_column="w") for _ in range(2))
    lean.keep_shard(1, 3)
    assert (len(lean.evaluation), lean.evaluation_rows, lean.source.memory_table) == (33, 100, None)
    assert lean.evaluation_shard().weights.tolist() == whole.evaluation.probabilities[34:67].tolist()
    for batching in (Batching(None, 1), Batching(3, 5), Batching(40, 3, favour_tails=True)):
        for own, expected in zip(lean.batches(batching, 2, 1, 3), whole.batches(batching, 2, 1, 3), strict=True):
            assert len(own) >= 2 and torch.equal(own.pnl, expected.pnl) and torch.equal(own.weights, expected.weights)


@pytest.mark.process
@pytest.mark.parametrize(("method", "victim"), [("reference", 0), ("reference", 1), ("certified", 0), ("certified", 1)])
def test_a_killed_rank_gives_one_message_and_no_traceback(method, victim):
    table().to_csv("t.csv", index=False)
    Path("fatal.py").write_text(
        "import os, torch, torch.distributed as dist\n"
        "def utility(z):\n"
        f"    if dist.is_initialized() and dist.get_rank() == {victim}:\n"
        "        os.kill(os.getpid(), 9)\n"
        "    return (1 - torch.exp(-z)).sum(1)\n"
    )
    custom = ["--scenarios.path=t.csv", "--utility.kind=custom", "--utility.target=fatal:utility", f"--method={method}"]
    devices = ["--trainer.devices=2", "--trainer.accelerator=cpu", "--wandb.mode=disabled"]
    code, _, errors = finish(launch([*TRAIN, *custom, *devices]))
    assert code != 0 and errors.count("Another process of this run ended") == 1 and "Traceback" not in errors, errors
