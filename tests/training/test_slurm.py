"""The batch script and the program under SLURM's variables, with stand-ins for srun and scontrol."""

import os
import re
import shutil
import signal
import sys
import time
from pathlib import Path

import pytest
from helpers import ROOT, coupled, finish, launch, numbers, table

import srm_lightning as srm

pytestmark = pytest.mark.usefixtures("blank_figures")

JOB = {"SLURM_JOB_ID": "77", "SLURM_JOB_NAME": "test", "SLURM_NNODES": "1", "SLURM_NODEID": "0"}
ONE_TASK = JOB | {"SLURM_NTASKS": "1", "SLURM_NTASKS_PER_NODE": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
TWO_TASKS = JOB | {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2"}
SCRIPT = ROOT / "configs/slurm.sbatch"
# Starts the tasks and notes their process ids. Its exit code is the highest of theirs.
SRUN = """
import os, subprocess, sys, time
options = [each for each in sys.argv[1:2] if each.startswith("--")]
tasks = [
    subprocess.Popen(sys.argv[1 + len(options) :], env=os.environ | {"SLURM_PROCID": n, "SLURM_LOCALID": n})
    for n in map(str, range(int(os.environ["SLURM_NTASKS"])))
]
open("tasks", "w").write(" ".join(str(task.pid) for task in tasks))
while None in (codes := [task.poll() for task in tasks]):
    if any(codes) and "--kill-on-bad-exit=1" in options:
        for task in tasks:
            task.kill()
    time.sleep(0.02)
sys.exit(max(code if code >= 0 else 128 - code for code in codes))
"""


def executable(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    Path(path).chmod(0o755)


@pytest.fixture
def submit(in_scratch_folder, tmp_path):
    """Runs the batch script in a checkout whose multi_gpu.yaml is a small problem for CPUs."""
    executable("bin/srun", f"#!{sys.executable}{SRUN}")
    executable("bin/scontrol", '#!/bin/sh\necho "$@" >> scontrol.log\n')
    executable(".venv/bin/python", f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    shutil.copytree(ROOT / "scripts", "scripts")
    Path("configs").mkdir()
    Path("configs/multi_gpu.yaml").write_text(
        "method: paper\nscenarios: {kind: beta, institutions: 3, n_train: 99, n_test: 99}\n"
        "primal: {epochs: 60}\ndual: {epochs: 3}\ntrainer: {accelerator: cpu}\nwandb: {mode: disabled}"
    )
    path = f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}"
    return lambda *arguments: launch(["bash", SCRIPT, *arguments], PATH=path, **TWO_TASKS)


def once_training(job):
    while not Path("runs/slurm-77/checkpoints/primal.ckpt").exists():
        assert job.poll() is None, finish(job)
        time.sleep(0.005)
    return [int(each) for each in Path("tasks").read_text().split()]


@pytest.mark.process
def test_at_the_time_limit_the_job_is_requeued_and_ends_with_the_unbroken_answer(submit):
    (name,) = re.findall(r"#SBATCH --signal=(\w+)@", SCRIPT.read_text())
    for task in once_training(job := submit()):
        os.kill(task, signal.Signals[f"SIG{name}"])
    assert finish(job)[0] == 143 and not Path("runs/slurm-77/result.json").exists()
    assert finish(submit())[0] == finish(submit("whole"))[0] == 0
    assert numbers("runs/slurm-77") == numbers("whole") and Path("scontrol.log").read_text() == "requeue 77\n"
    assert not list(Path().glob("**/hpc_ckpt*"))


@pytest.mark.process
def test_a_failed_rank_ends_the_job_without_a_requeue(submit):
    executable(".venv/bin/python", '#!/bin/sh\n[ "$SLURM_PROCID" = 1 ] && exit 1\nexec sleep 3600\n')
    assert finish(submit())[0] not in (0, 143) and not Path("scontrol.log").exists()


@pytest.mark.process
def test_a_cancelled_job_is_not_requeued(submit):
    executable(".venv/bin/python", "#!/bin/sh\nkill -TERM 0\n")  # the whole job, with its batch shell
    assert finish(submit())[0] == 143 and not Path("scontrol.log").exists()


@pytest.mark.parametrize("settings", [{}, {"output_dir": "."}, {"trainer": {"default_root_dir": "."}}])
@pytest.mark.slow
def test_another_jobs_checkpoint_is_not_loaded(monkeypatch, settings):
    expected = srm.solve(table(), coupled())
    srm.solve(table(seed=1), coupled(), output_dir="other")
    shutil.copy("other/checkpoints/primal.ckpt", "hpc_ckpt_1.ckpt")
    for name, value in ONE_TASK.items():
        monkeypatch.setenv(name, value)
    assert srm.solve(table(), coupled(), **settings).history == expected.history
