"""Real signals to real processes, each followed by a resume that must end with the uninterrupted numbers."""

import os
import signal
import time
from pathlib import Path

import pytest
import torch
from helpers import TRAIN, finish, launch, numbers, table

from srm_lightning.api.solve import Run

pytestmark = pytest.mark.usefixtures("blank_figures")

PROBLEM = ["--scenarios.path=t.csv", "--utility.kind=coupled_exponential", "--utility.beta=[0.1,0.6,0,0.2]"]
PAPER = [
    *(*PROBLEM, "--method=paper", "--primal.epochs=150", "--primal.double_every=20", "--primal.batch_size=32"),
    *("--dual.epochs=150", "--dual.halve_every=20", "--dual.batch_size=32"),
]
CERTIFIED = [*PROBLEM, "--primal.batch_size=32", "--tolerance=1e-6", "--primal.epochs=15"]


@pytest.fixture(autouse=True)
def scenarios(in_scratch_folder):
    table(101).to_csv("t.csv", index=False)


def interrupt(arguments, stage, number, send=os.kill):
    """Start a run, and signal it as soon as this stage has its first checkpoint."""
    process = launch([*TRAIN, *arguments])
    while not Path(f"run/checkpoints/{stage}.ckpt").exists():
        assert process.poll() is None, finish(process)
        time.sleep(0.005)
    send(process.pid, number)
    code, _, errors = finish(process)
    assert not torch.load(f"run/checkpoints/{stage}.ckpt")["callbacks"]["Interruptible"]["finished"]
    assert not Path("run/result.json").exists()
    return code, errors


def assert_same_as(other):
    assert numbers("run") == numbers(other)
    assert Path("run/metrics.csv").read_text() == Path(other, "metrics.csv").read_text()


@pytest.mark.process
def test_sigterm_in_each_stage(train):
    code, errors = interrupt([*PAPER, "--output_dir=run"], "primal", signal.SIGTERM)
    assert (code, errors) == (143, "Interrupted. To continue: srm-lightning train --resume run\n")
    assert interrupt(["--resume=run"], "dual", signal.SIGTERM)[0] == 143
    assert train("--resume=run")[0] == train(*PAPER, "--output_dir=whole")[0] == 0
    assert_same_as("whole")
    first, second = (path.name for path in Path("run").glob("wandb/offline-run-*/*.wandb"))
    assert first == second  # the W&B id


@pytest.mark.process
def test_sigkill(train):
    assert interrupt([*CERTIFIED, "--output_dir=run", "--wandb.mode=disabled"], "primal", signal.SIGKILL)[0] == -9
    assert "Continue it with --resume" in train(*CERTIFIED, "--output_dir=run")[2]
    assert "its threshold changed" in train("--resume=run", "--threshold=-1")[2]
    table(101, seed=1).to_csv("t.csv", index=False)
    code, _, errors = train("--resume=run")
    assert code == 2 and "its scenarios changed" in errors
    table(101).to_csv("t.csv", index=False)
    assert train("--resume=run")[0] == train(*CERTIFIED, "--output_dir=whole")[0]
    assert_same_as("whole")
    assert "already finished" in train("--resume=run")[1]


@pytest.mark.process
def test_ctrl_c_and_sigterm_under_ddp():
    job = [
        *PAPER,
        "--trainer.devices=2",
        "--trainer.accelerator=cpu",
        "--trainer.max_epochs=40",
        "--wandb.mode=disabled",
    ]
    assert interrupt([*job, "--output_dir=run"], "primal", signal.SIGINT, os.killpg)[0] == 130
    assert interrupt(["--resume=run"], "dual", signal.SIGTERM)[0] == 143
    assert finish(launch([*TRAIN, "--resume=run"]))[0] == finish(launch([*TRAIN, *job, "--output_dir=whole"]))[0] == 0
    assert_same_as("whole")


@pytest.mark.parametrize("moment", [("primal", 2), ("primal", 3), ("dual", 0)])
@pytest.mark.slow
def test_certified_resumes_from_any_epoch(train, monkeypatch, moment):
    def progressed(self, stage, epoch, epochs):
        if (stage, epoch) == moment:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "on_epoch_start", progressed)
        assert train(*CERTIFIED, "--output_dir=run")[0] == 130
    assert train("--resume=run")[0] == train(*CERTIFIED, "--output_dir=whole")[0]
    assert_same_as("whole")
