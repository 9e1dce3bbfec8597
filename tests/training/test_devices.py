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


def torchrun(count, rank=0):
    return {"TORCHELASTIC_RUN_ID": "x", "WORLD_SIZE": count, "RANK": rank, "LOCAL_RANK": rank}


def sbatch(count):
    job = {"SLURM_JOB_NAME": "x", "SLURM_NNODES": 1, "SLURM_NODEID": 0, "SLURM_PROCID": 0, "SLURM_LOCALID": 0}
    return job | {"SLURM_NTASKS": count, "SLURM_NTASKS_PER_NODE": count}


def srun(count, rank=0):
    return sbatch(count) | {"SLURM_STEP_ID": 0, "SLURM_PROCID": rank, "SLURM_LOCALID": rank}


@pytest.fixture
def launched(monkeypatch):
    table().to_csv("t.csv", index=False)
    return lambda variables: [monkeypatch.setenv(name, str(value)) for name, value in variables.items()]


@pytest.mark.parametrize("launcher", [torchrun, srun])
@pytest.mark.parametrize(
    ("count", "arguments"),
    [
        *[
            (count, ["train", *PROBLEM, f"--method={method}", f"--trainer.devices={devices}"])
            for method in ("certified", "reference")
            for count, devices in ((4, 1), (4, 2), (1, 2))
        ],
        (2, ["compare", *PROBLEM]),
        (2, ["rolling", *PROBLEM, "--window=20"]),
        (2, ["what-if", "run", "--level=0.5"]),
        (2, ["explain", "run", "run"]),
        (2, ["apply", "run", "t.csv"]),
    ],
)
def test_a_launcher_that_disagrees_is_refused_by_rank_zero_alone(command, launched, launcher, count, arguments):
    launched(launcher(count))
    code, _, errors = command(*arguments)
    assert code == 2 and f"{launcher.__name__} started {count} process" in errors
    if count > 1:
        launched(launcher(count, rank=count - 1))
        assert command(*arguments) == (0, "", "")
    assert not Path("runs").exists()


def test_slurm_tasks_on_the_wrong_nodes_are_refused(train, launched):
    launched(srun(2))
    code, _, errors = train(*PROBLEM, "--trainer.num_nodes=2")
    assert code == 2 and "--ntasks-per-node=2" in errors


@pytest.mark.usefixtures("blank_figures")
def test_a_batch_script_that_does_not_call_srun_is_one_process(train, launched):
    launched(sbatch(4))
    assert train(*PROBLEM, "--method=reference")[0] == 0


def test_a_rank_of_a_users_program_may_solve_in_memory(launched):
    launched(torchrun(2, rank=1))
    assert srm.solve("t.csv", method="reference").converged
    with pytest.raises(srm.InputError, match="torchrun started 2"):
        srm.solve("t.csv", method="reference", output_dir="run")


@pytest.mark.process
def test_a_stream_is_connected_by_the_users_strategy():
    table().to_parquet("t.parquet")
    Path("two.py").write_text(
        "import datetime, srm_lightning as srm, torch.distributed as dist\n"
        "from pytorch_lightning.strategies import DDPStrategy\n"
        "connect = dist.init_process_group\n"
        "def record(backend, **options):\n"
        "    print(backend, options['timeout'])\n"
        "    connect('gloo', **options)\n"
        "dist.init_process_group = record\n"
        "strategy = DDPStrategy(process_group_backend='mine', timeout=datetime.timedelta(hours=5))\n"
        "trainer = {'accelerator': 'cpu', 'devices': 2, 'strategy': strategy}\n"
        "assert srm.solve('t.parquet', stream=True, method='reference', trainer=trainer).converged\n"
    )
    code, output, errors = finish(launch([sys.executable, "two.py"]))
    assert (code, output.count("mine 5:00:00")) == (0, 2), errors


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
