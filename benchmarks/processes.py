"""What whole commands cost: the wait for each, and each rank's memory."""

import os
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.tabulation import table
from srm_lightning.scenarios.laws import StudentT

TRAIN = [sys.executable, str(Path(__file__).absolute().parents[1] / "scripts/train.py")]
PEAK_MEMORY = [sys.executable, str(Path(__file__).absolute().with_name("peak_memory.py"))]
ROUNDS = 5


def write_table(path: Path, rows: int, columns: int) -> str:
    """Student-t scenarios as Parquet, in row groups of 20,000."""
    law, rng = (
        StudentT(df=6, mean=0, std=np.geomspace(0.3, 3, columns).tolist(), correlation=0.5),
        np.random.default_rng(0),
    )
    with pq.ParquetWriter(path, pa.schema([(name, pa.float64()) for name in law.names])) as writer:
        for start in range(0, rows, 20_000):
            writer.write_table(pa.table(dict(zip(law.names, law.draw(min(20_000, rows - start), rng).T, strict=True))))
    return str(path)


def waiting(size: float, scratch: Path) -> str:
    """Runs on a dated CSV of 1,300 x 20, with their reports and offline W&B. The commands take turns."""
    pnl = pd.read_parquet(write_table(scratch / "small.parquet", 1300, 20))
    pnl.set_axis(pd.bdate_range("2020-01-01", periods=1300, name="Date")).to_csv(scratch / "small.csv")
    run = [*TRAIN, "--scenarios.path", "small.csv", "--wandb.mode", "offline"]
    commands = {
        "`import pytorch_lightning`": [sys.executable, "-c", "import pytorch_lightning"],
        "The default run": run,
        "`import torch, pandas`": [sys.executable, "-c", "import torch, pandas"],
        "The run by `reference`": [*run, "--method", "reference"],
    }
    rounds = [
        [_seconds(command, scratch) for command in commands.values()] for _ in range(max(round(ROUNDS * size), 1))
    ]
    rows = []
    for place, name in enumerate(commands):
        answer, end = (statistics.median(each[place][part] for each in rounds) for part in (0, 1))
        ratio = statistics.median(each[place][1] / each[place - place % 2][1] for each in rounds)
        rows.append([name, f"{answer:.2f}" if place % 2 else "-", f"{end:.2f}", f"{ratio:.2f}"])
    return table(["Command", "Answer, s", "End, s", "Ratio"], rows)


def _seconds(command: list[str], folder: Path) -> tuple[float, float]:
    """Until it first prints, and until it ends."""
    started, environment = time.perf_counter(), os.environ | {"WANDB_ERROR_REPORTING": "false"}
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        process.stdout.readline()
        answered = time.perf_counter()
        process.stdout.read()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return answered - started, time.perf_counter() - started


def memory(size: float, scratch: Path) -> str:
    """The default run on 600,000 x 100 from Parquet: each rank's peak above that of the same ranks on 200 rows."""
    count, rows = max(round(600_000 * size), 400), []
    large, tiny = write_table(scratch / "large.parquet", count, 100), write_table(scratch / "tiny.parquet", 200, 100)
    for ranks in (1, 2, 4):
        base, started = _peaks(tiny, ranks, scratch), time.perf_counter()
        peaks = _peaks(large, ranks, scratch)
        tables = [f"{(peak - least) / (count * 800):.2f}" for peak, least in zip(peaks, base, strict=True)]
        gigabytes = [f"{peak / 1e9:.2f}" for peak in peaks]
        others = [max(each[1:], key=float, default="-") for each in (gigabytes, tables)]
        rows.append([str(ranks), f"{time.perf_counter() - started:.0f}", gigabytes[0], tables[0], *others])
    return table(["Ranks", "Process, s", "Leader, GB", "Leader, tables", "Another, GB", "Another, tables"], rows)


def _peaks(path: str, ranks: int, folder: Path) -> list[int]:
    return peaks_of([f"--scenarios.path={path}", f"--output_dir={folder / f'{Path(path).stem}-{ranks}'}"], ranks, {})


def peaks_of(flags: list[str], ranks: int, environment: dict[str, str]) -> list[int]:
    """In bytes. The ranks are started here, as a cluster's launcher would, so that each can be measured."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "NODE_RANK": "0"}
    meeting["GLOO_SOCKET_IFNAME"] = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    command = [*PEAK_MEMORY, *TRAIN, *flags, "--wandb.mode=disabled", "--trainer.accelerator=cpu"]
    command += [f"--trainer.devices={ranks}"]
    meeting |= environment
    processes = [
        subprocess.Popen(command, env=os.environ | meeting | {"LOCAL_RANK": str(rank)}, stdout=subprocess.PIPE)
        for rank in range(ranks)
    ]
    peaks = []
    for process in processes:
        printed, _ = process.communicate()
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        peaks.append(int(printed.splitlines()[-1]))
    return peaks
