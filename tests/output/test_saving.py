"""Only one run writes to a folder at a time, and a save that fails can be repeated there."""

import errno
import os
import signal
import time
from pathlib import Path

import pytest
from helpers import TRAIN, exact, finish, history, launch, table

import srm_lightning as srm

pytestmark = pytest.mark.usefixtures("blank_figures")

RESULTS = {
    "result.json": lambda: exact(table()),
    "comparison.json": lambda: srm.compare(table()),
    "rolling.json": lambda: srm.rolling(history(33), window=30),
    "report.html": lambda: srm.explain(exact(table()), exact(table(seed=1))),
}


@pytest.mark.parametrize("last_file", RESULTS)
def test_a_full_disk_leaves_only_the_users_own_files(monkeypatch, last_file):
    result = RESULTS[last_file]()
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    replace = os.replace

    def replace_unless_last(source, target):
        if Path(target).name == last_file:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace_unless_last)
        with pytest.raises(srm.InputError, match="No space left"):
            result.save("out")
    assert [path.name for path in Path("out").iterdir()] == ["notes.txt"]
    assert (result.save("out") / last_file).exists()


@pytest.mark.parametrize("last_file", RESULTS)
def test_a_folder_is_locked_until_its_last_file_is_written(monkeypatch, last_file):
    result = RESULTS[last_file]()
    intruder = exact(table(seed=2))
    refused = []
    replace = os.replace

    def intrude_and_replace(source, target):
        with pytest.raises(srm.InputError, match="Another run is writing to out"):
            intruder.save("out")
        refused.append(Path(target).name)
        replace(source, target)

    monkeypatch.setattr(os, "replace", intrude_and_replace)
    result.save("out")
    assert refused[-1] == last_file and not list(Path("out").glob(".*"))


def test_a_file_system_without_locks_is_no_obstacle(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    result = exact(table())
    assert srm.load(result.save("out")).rho == result.rho


@pytest.mark.process
def test_a_running_command_keeps_others_out_and_a_killed_one_does_not(command):
    history().to_csv("t.csv")
    flags = ["--scenarios.path=t.csv", "--wandb.mode=disabled", "--output_dir=run"]
    first = launch([*TRAIN, *flags, "--method=reference", "--level=0.9"])
    try:
        while not Path("run/config.yaml").exists():
            assert first.poll() is None, finish(first)
            time.sleep(0.002)
        first.send_signal(signal.SIGSTOP)
        others = [["train", *flags], ["compare", *flags], ["rolling", "--window=30", *flags], ["train", "--resume=run"]]
        for arguments in others:
            code, _, errors = command(*arguments)
            assert code == 2 and "Another run is writing to run" in errors
    finally:
        first.kill()
        finish(first)
    assert command("train", "--resume=run")[0] == 0
    assert srm.load("run").rho == pytest.approx(exact("t.csv", level=0.9).rho)
