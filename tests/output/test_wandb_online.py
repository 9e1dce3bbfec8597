"""Real processes against a mock W&B server on 127.0.0.1, with a made-up key and a scratch home."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import own_parts
import pytest
import yaml
from helpers import ROOT, TRAIN, finish, launch, numbers, table
from mock_wandb import KEY, MockWandb

import srm_lightning as srm

pytestmark = pytest.mark.process
WANDB = [sys.executable, "-m", "wandb"]
QUICK = ["--scenarios.path=t.csv", "--method=reference", "--output_dir=run"]
TRAINED = [
    *("--scenarios.path=t.csv", "--method=paper", "--output_dir=run", "--trainer.accelerator=cpu"),
    *("--primal.epochs=4", "--dual.epochs=2", "--trainer.check_val_every_n_epoch=1"),
]


@pytest.fixture
def server(in_scratch_folder, tmp_path, monkeypatch):
    table().to_csv("t.csv", index=False)
    shutil.copy(own_parts.__file__, "parts.py")
    for name in [name for name in os.environ if name.startswith(("WANDB_", "XDG_")) or name == "NETRC"]:
        monkeypatch.delenv(name)
    with MockWandb() as mock:
        settings = {"BASE_URL": mock.url, "API_KEY": KEY, "ERROR_REPORTING": "false", "X_DISABLE_STATS": "true"}
        for name, value in {"HOME": str(tmp_path), **{f"WANDB_{k}": v for k, v in settings.items()}}.items():
            monkeypatch.setenv(name, value)
        yield mock
        mock.shutdown()


def run(*arguments, expected=0, **environment):
    code, output, errors = finish(launch(arguments, **environment))
    assert code == expected, errors
    return output, errors


def sync(output):
    """Runs the command that was printed."""
    (arguments,) = re.findall(r"To upload: wandb (.*)", output)
    run(*WANDB, *shlex.split(arguments))


def assert_whole_run_arrived(server):
    history = server.rows("history.jsonl")
    for stage, epochs in (("primal", 4), ("dual", 2)):
        assert [row[f"{stage}/epoch"] for row in history if f"{stage}/rho" in row] == list(range(epochs + 1))
    assert [row["_step"] for row in history] == sorted({row["_step"] for row in history})
    assert len(server.runs) == 1 and server.rows("summary.json")[-1]["rho"] == numbers("run")["rho"]
    figures = sorted(re.findall(r"figures/([a-z]+)", " ".join(server.files)))
    assert figures == ["allocations", "convergence", "density"]


@pytest.mark.parametrize("devices", [1, 2])
def test_an_online_run_says_so_and_delivers_everything_once(server, devices):
    output, errors = run(*TRAIN, *TRAINED, f"--trainer.devices={devices}", "--trainer.callbacks=[parts.Count]")
    assert errors.count("W&B is online") == 1 and f"{server.url}, project srm-lightning" in errors
    assert "wandb sync" not in output and server.exit_codes == [0]
    assert_whole_run_arrived(server)
    assert [row["counted"] for row in server.rows("history.jsonl") if "counted" in row] == [0, 1, 2, 3, 0, 1]


@pytest.mark.parametrize("mode", ["offline", "disabled"])
def test_wandbs_own_switch_keeps_everything_local(server, mode):
    run(*WANDB, mode)
    output, errors = run(*TRAIN, *QUICK)
    assert server.requests == 0 and "online" not in errors and ("wandb sync" in output) == (mode == "offline")


def test_no_key_means_offline(server, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY")
    assert "W&B is offline" in run(*TRAIN, *QUICK, "--wandb.mode=online")[0] and server.requests == 0


def test_a_host_from_wandb_login_is_used(server, monkeypatch):
    run(*WANDB, "login", "--host", server.url, KEY)
    assert server.url in Path(".config/wandb/settings").read_text()
    for name in ("WANDB_API_KEY", "WANDB_BASE_URL"):
        monkeypatch.delenv(name)
    script = "import sys; from srm_lightning.cli import main; main(); print(*sys.modules)"
    output, _ = run(sys.executable, "-c", script, "train", *QUICK)
    assert server.exit_codes == [0] and "pytorch_lightning" not in output.split()


def test_our_config_beats_the_environment_which_beats_our_defaults(server):
    run(*TRAIN, *QUICK, "--wandb.name=chosen", WANDB_PROJECT="first", WANDB_NAME="overruled")
    assert yaml.safe_load(Path("run/config.yaml").read_text())["wandb"]["project"] is None
    saved_by_version_1 = ["--config", ROOT / "tests/stopped_runs_v1/paper/config.yaml", "--wandb.mode=auto"]
    run(*TRAIN, *saved_by_version_1, "--method=reference", WANDB_PROJECT="second", WANDB_NAME="named")
    found = [(each["project"], each["displayName"]) for each in server.runs.values()]
    assert found == [("first", "chosen"), ("second", "named")]


def test_an_outage_delays_neither_the_answer_nor_its_exit_code(server):
    server.status_once_open = 503
    unconverged = [*TRAINED[:1], "--output_dir=run", "--primal.start=scratch", "--trainer.max_steps=1"]
    process = launch([*TRAIN, *unconverged], WANDB_FINISH_TIMEOUT="1")
    assert any(line.startswith("Report:") for line in process.stdout) and process.poll() is None
    output = process.stdout.read()
    assert finish(process)[0] == 3 and "W&B failed" in output
    server.status = server.status_once_open = 200
    sync(output)
    assert server.rows("summary.json")[-1]["rho"] == numbers("run")["rho"]


def test_a_refused_key_leaves_an_offline_run(server):
    server.status = 401
    output, _ = run(*TRAIN, *TRAINED)
    assert "kept offline" in output and "401" in output
    server.status = 200
    sync(output)
    assert_whole_run_arrived(server)


@pytest.mark.parametrize("modes", [("offline", "offline"), ("online", "online"), ("online", "offline")])
def test_a_resumed_run_arrives_whole(server, modes):
    stop = "--trainer.callbacks=[{class_path: parts.Interrupt, init_args: {stage: primal, epoch: 1}}]"
    run(*TRAIN, *TRAINED, stop, expected=130, WANDB_MODE=modes[0])
    output, _ = run(*TRAIN, "--resume=run", "--trainer.callbacks=[]", WANDB_MODE=modes[1])
    if "offline" in modes:
        sync(output)
    assert_whole_run_arrived(server)
    assert srm.load("run").history[-1]["epoch"] == 2
