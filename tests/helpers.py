"""Tables, problems and processes that several test files need."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytorch_lightning as pl
from wandb.proto.wandb_internal_pb2 import Record

import srm_lightning as srm
from srm_lightning.training.trainer import silence_lightning

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "configs/synthetic_pnl.csv"
TRAIN = [sys.executable, str(ROOT / "scripts/train.py")]
GROUPS = {"first": ["A", "C"], "second": ["B", "D"]}


def table(rows=60, columns=4, seed=0):
    rng = np.random.default_rng(seed)
    pnl = (rng.standard_t(6, (rows, columns)) + 0.7 * rng.normal(size=(rows, 1))) * np.linspace(1, 2.5, columns)
    return pd.DataFrame(pnl, columns=list("ABCDEFGH"[:columns]))


def coupled(**more):
    return srm.CoupledExponential(beta=[0.1, 0.3, 0.05, 0.2], **more)


def exact(pnl, utility=None, **settings):
    return srm.solve(pnl, utility, method="reference", **settings)


def trainer(epochs=1, **arguments):
    silent = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    return pl.Trainer(max_epochs=epochs, enable_model_summary=False, **silent | arguments)


def fit(module, data, epochs=1, **arguments):
    with silence_lightning():
        trainer(epochs, **arguments).fit(module, data)
    return module


def numbers(folder):
    """A run's result.json, timings aside."""
    content = json.loads((Path(folder) / "result.json").read_text())
    del content["seconds"]
    return content


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launch(arguments, **environment):
    """A process in its own group, whose ranks meet on the loopback interface."""
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    local = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "GLOO_SOCKET_IFNAME": loopback}
    return subprocess.Popen(
        [str(each) for each in arguments],
        env=os.environ | local | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process):
    """Its exit code, output and errors. The pipes close only once every rank has ended."""
    try:
        output, errors = process.communicate(timeout=600)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, 9)
        raise
    return process.returncode, output, errors


def wandb_records(path):
    """An offline run's log: 32 KiB blocks of pieces, each with a checksum, a length and whether it ends a record."""
    content, position, pending, block = path.read_bytes(), 7, b"", 32768
    while position + 7 <= len(content):
        if (left := block - position % block) < 7:
            position += left
            continue
        length, kind = int.from_bytes(content[position + 4 : position + 6], "little"), content[position + 6]
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def history(rows=60, columns=4, seed=0):
    return table(rows, columns, seed).set_axis(pd.bdate_range("2021-01-04", periods=rows, name="Date"))
