"""The parts of the benchmark that measure how long a whole command takes, and how much memory each rank uses.

The module `comparisons` describes the arguments and the return value of a part.
"""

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

from benchmarks.tabulation import MISSING, format_table
from srm_lightning.scenarios.laws import StudentT

TRAIN_COMMAND = [sys.executable, str(Path(__file__).absolute().parents[1] / "scripts/train.py")]
PEAK_MEMORY_COMMAND = [sys.executable, str(Path(__file__).absolute().with_name("peak_memory.py"))]
WAITING_ROUNDS = 5
ROW_GROUP_SIZE = 20_000
FLOAT64_BYTES = 8


def waiting(size: float, scratch: Path) -> str:
    """Time whole runs on a dated CSV of 1,300 x 20, and compare each with the imports that it needs.

    The runs write their reports and log to W&B offline. The commands take turns, so that a change in the machine's load
    affects them all alike.
    """
    pnl = pd.read_parquet(_write_parquet(scratch / "small.parquet", 1300, 20))
    dates = pd.bdate_range("2020-01-01", periods=len(pnl), name="Date")
    pnl.set_axis(dates).to_csv(scratch / "small.csv")
    default_run = [*TRAIN_COMMAND, "--scenarios.path", "small.csv", "--wandb.mode", "offline"]
    # Each run comes directly after the import that it is compared with.
    commands = {
        "`import pytorch_lightning`": [sys.executable, "-c", "import pytorch_lightning"],
        "The default run": default_run,
        "`import torch, pandas`": [sys.executable, "-c", "import torch, pandas"],
        "The run by `reference`": [*default_run, "--method", "reference"],
    }
    answer_times: dict[str, list[float]] = {label: [] for label in commands}
    end_times: dict[str, list[float]] = {label: [] for label in commands}
    for _ in range(max(round(WAITING_ROUNDS * size), 1)):
        for label, command in commands.items():
            answer_seconds, end_seconds = _time_command(command, scratch)
            answer_times[label].append(answer_seconds)
            end_times[label].append(end_seconds)

    labels = list(commands)
    rows = []
    for import_label, run_label in zip(labels[::2], labels[1::2], strict=True):
        import_ends = end_times[import_label]
        run_ends = end_times[run_label]
        answer_seconds = statistics.median(answer_times[run_label])
        ratio = statistics.median(np.divide(run_ends, import_ends))
        rows.append([import_label, MISSING, f"{statistics.median(import_ends):.2f}", "1.00"])
        rows.append([run_label, f"{answer_seconds:.2f}", f"{statistics.median(run_ends):.2f}", f"{ratio:.2f}"])
    return format_table(["Command", "Answer, s", "End, s", "Ratio"], rows)


def memory(size: float, scratch: Path) -> str:
    """Measure each rank's peak memory in the default run on a Parquet file of 600,000 x 100.

    Each peak is shown in GB. Its excess over the same rank's peak on 200 rows is shown in multiples of the table size.
    """
    row_count = max(round(600_000 * size), 400)
    column_count = 100
    table_bytes = row_count * column_count * FLOAT64_BYTES
    large_path = _write_parquet(scratch / "large.parquet", row_count, column_count)
    tiny_path = _write_parquet(scratch / "tiny.parquet", 200, column_count)
    rows = []
    for rank_count in (1, 2, 4):
        baselines = _measure_default_run(tiny_path, rank_count, scratch)
        started = time.perf_counter()
        peaks = _measure_default_run(large_path, rank_count, scratch)
        seconds = time.perf_counter() - started
        multiples = [(peak - baseline) / table_bytes for peak, baseline in zip(peaks, baselines, strict=True)]
        row = [str(rank_count), f"{seconds:.0f}", f"{peaks[0] / 1e9:.2f}", f"{multiples[0]:.2f}"]
        if rank_count > 1:
            row.extend([f"{max(peaks[1:]) / 1e9:.2f}", f"{max(multiples[1:]):.2f}"])
        else:
            row.extend([MISSING, MISSING])
        rows.append(row)
    return format_table(["Ranks", "Process, s", "Leader, GB", "Leader, tables", "Another, GB", "Another, tables"], rows)


def measure_peak_memory(flags: list[str], rank_count: int, environment: dict[str, str]) -> list[int]:
    """Run the train command on the CPU, and return each rank's peak memory in bytes.

    This function starts the ranks itself, as a cluster's launcher would, so that it can measure each one.

    Args:
        flags: The flags of the train command.
        rank_count: The number of processes.
        environment: Extra environment variables for every rank.

    Raises:
        subprocess.CalledProcessError: If a rank fails.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        free_port = probe.getsockname()[1]
    loopback_interface = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    rendezvous = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port),
        "NODE_RANK": "0",
        "GLOO_SOCKET_IFNAME": loopback_interface,
    }
    command = [
        *PEAK_MEMORY_COMMAND,
        *TRAIN_COMMAND,
        *flags,
        "--wandb.mode=disabled",
        "--trainer.accelerator=cpu",
        f"--trainer.devices={rank_count}",
    ]
    shared_environment = os.environ | rendezvous | environment
    processes = [
        subprocess.Popen(command, env=shared_environment | {"LOCAL_RANK": str(rank)}, stdout=subprocess.PIPE)
        for rank in range(rank_count)
    ]
    peaks = []
    for process in processes:
        output, _ = process.communicate()
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        peaks.append(int(output.splitlines()[-1]))
    return peaks


def _measure_default_run(path: str, rank_count: int, scratch: Path) -> list[int]:
    """Run the default settings on a file of scenarios, and return each rank's peak memory in bytes."""
    folder = scratch / f"{Path(path).stem}-{rank_count}"
    return measure_peak_memory([f"--scenarios.path={path}", f"--output_dir={folder}"], rank_count, {})


def _time_command(command: list[str], folder: Path) -> tuple[float, float]:
    """Run a command in a folder, and return the seconds until it prints its first line and until it ends."""
    started = time.perf_counter()
    environment = os.environ | {"WANDB_ERROR_REPORTING": "false"}
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        process.stdout.readline()
        answer_seconds = time.perf_counter() - started
        process.stdout.read()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return answer_seconds, time.perf_counter() - started


def _write_parquet(path: Path, row_count: int, column_count: int) -> str:
    """Write Student-t scenarios to a Parquet file, one row group at a time, and return its path."""
    law = StudentT(df=6, mean=0, std=np.geomspace(0.3, 3, column_count).tolist(), correlation=0.5)
    rng = np.random.default_rng(0)
    schema = pa.schema([(name, pa.float64()) for name in law.names])
    with pq.ParquetWriter(path, schema) as writer:
        for start in range(0, row_count, ROW_GROUP_SIZE):
            pnl = law.draw(min(ROW_GROUP_SIZE, row_count - start), rng)
            writer.write_table(pa.table(dict(zip(law.names, pnl.T, strict=True))))
    return str(path)
