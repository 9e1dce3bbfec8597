"""The parts of the benchmark that time whole commands on streamed tables, and on a busy machine.

Each streamed answer is checked against plain NumPy or against the other method. The module `comparisons` describes the
arguments and the return value of a part.
"""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from benchmarks import clearing
from benchmarks.processes import TRAIN_COMMAND, measure_peak_memory
from benchmarks.tabulation import MISSING, format_number, format_table
from srm_lightning.config import yaml_files
from srm_lightning.scenarios.blocks import LawBlockReader
from srm_lightning.scenarios.laws import StudentT
from srm_lightning.scenarios.table import Array

ROWS_PER_FILE = 500_000
BISECTION_STEPS = 60  # This is enough to reach the precision of float64.
ONE_THREAD = {"OMP_NUM_THREADS": "1"}
HEADER = ["Run", "Process, s", "Ratio", "Peak GB", "Gap / scale", "Error in rho / scale"]


def streamed_law(size: float, scratch: Path) -> str:
    """Time the clearing house's fund on 10,000,000 draws, with one rank and with two, each on one thread."""
    row_count = round(10_000_000 * size)
    positions = clearing.make_positions()
    positions_path = scratch / "book.csv"
    positions.to_csv(positions_path, index_label="Member")
    scenarios = clearing.LAW | {"n_test": row_count, "stream": True, "positions": str(positions_path)}
    config = clearing.make_fund_config() | {"scenarios": scenarios}
    one_rank = _run_train_command("law1", config, scratch, rank_count=1, **ONE_THREAD)
    two_ranks = _run_train_command("law2", config, scratch, rank_count=2, **ONE_THREAD)

    move_blocks = LawBlockReader(_make_instrument_law(), row_count, 0).read(0, row_count)
    pnl_blocks = (block.values @ positions.to_numpy().T for block in move_blocks)
    exact_rho = _solve_fund_by_bisection(pnl_blocks, config)
    rows = [
        _format_row("One rank", one_rank, one_rank["process"], exact_rho),
        _format_row("Two ranks", two_ranks, one_rank["process"], exact_rho),
    ]
    return format_table(HEADER, rows)


def streamed_folder(size: float, scratch: Path) -> str:
    """Compare a fund and the coupled utility on a Parquet folder of 6,000,000 x 74 with one plain read of the files."""
    folder = scratch / "parts"
    _write_parquet_folder(folder, round(6_000_000 * size))
    files = sorted(folder.iterdir())
    started = time.perf_counter()
    for file in files:
        pq.read_table(file)
    read_seconds = time.perf_counter() - started

    scenarios = {"path": str(folder), "stream": True}
    fund_config = clearing.make_fund_config() | {"scenarios": scenarios}
    fund = _run_train_command("fund", fund_config, scratch)
    exact_rho = _solve_fund_by_bisection((pd.read_parquet(file).to_numpy() for file in files), fund_config)

    coupled = {"scenarios": scenarios, "utility": {"kind": "coupled_exponential", "beta": 0.02, "alpha_per_std": 0.2}}
    reference = _run_train_command("reference", coupled | {"method": "reference"}, scratch)
    certified = _run_train_command("certified", coupled | {"method": "certified"}, scratch)
    rows = [
        ["A plain read", f"{read_seconds:.1f}", "1.00", MISSING, MISSING, MISSING],
        _format_row("A fund", fund, read_seconds, exact_rho),
        _format_row("Coupled, `reference`", reference, read_seconds, None),
        _format_row("Coupled, `certified`", certified, read_seconds, reference["rho"]),
    ]
    return format_table(HEADER, rows)


def busy(size: float, scratch: Path) -> str:
    """Time `make run` alone, and while another process keeps one core busy."""
    config_path = Path(__file__).absolute().parents[1] / "configs/beta_scratch.yaml"
    row_flags = [f"--scenarios.{key}={round(50_000 * size)}" for key in ("n_train", "n_test")]
    command = [*TRAIN_COMMAND, f"--config={config_path}", *row_flags]
    environment = os.environ | {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}

    def time_run() -> float:
        started = time.perf_counter()
        subprocess.run(command, cwd=scratch, env=environment, capture_output=True, check=True)
        return time.perf_counter() - started

    alone_seconds = time_run()
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy_process:
        try:
            busy_seconds = time_run()
        finally:
            busy_process.kill()
    row = [f"{alone_seconds:.0f}", f"{busy_seconds:.0f}", f"{busy_seconds / alone_seconds:.2f}"]
    return format_table(["Alone, s", "With one core busy, s", "Ratio"], [row])


def _run_train_command(
    name: str, config: dict[str, Any], scratch: Path, rank_count: int = 1, **environment: str
) -> dict[str, Any]:
    """Run the train command on a config, and measure its time and memory.

    Args:
        name: The name of the run's folder and config file.
        config: The settings of the run.
        scratch: The folder in which to write both.
        rank_count: The number of processes.
        **environment: Extra environment variables for every rank.

    Returns:
        The contents of result.json, with the command's seconds as `process` and the largest peak memory as `bytes`.
    """
    config_path = scratch / f"{name}.yaml"
    config_path.write_text(yaml_files.dump(config))
    folder = scratch / name
    started = time.perf_counter()
    peaks = measure_peak_memory([f"--config={config_path}", f"--output_dir={folder}"], rank_count, environment)
    result: dict[str, Any] = json.loads((folder / "result.json").read_text())
    return result | {"process": time.perf_counter() - started, "bytes": max(peaks)}


def _solve_fund_by_bisection(pnl_blocks: Iterator[Array], config: dict[str, Any]) -> float:
    """Find the size of a fund with one pool in plain NumPy, by bisection on the mean uncovered loss in the tail."""
    margins = np.array(list(config["buffers"].values()))
    needs = np.concatenate([np.maximum(-pnl - margins, 0).sum(1) for pnl in pnl_blocks])
    tail_count = round(len(needs) * (1 - config["level"]))
    tail_needs = np.sort(needs)[-tail_count:]
    low = 0.0
    high = float(tail_needs[-1])
    for _ in range(BISECTION_STEPS):
        middle = (low + high) / 2
        mean_uncovered_loss = np.maximum(tail_needs - middle, 0).mean()
        if mean_uncovered_loss <= -config["threshold"]:
            high = middle
        else:
            low = middle
    return high


def _format_row(label: str, result: dict[str, Any], baseline_seconds: float, exact_rho: float | None) -> list[str]:
    """Return the cells of `HEADER` for a result of `_run_train_command`."""
    lower = -math.inf if result["lower"] is None else result["lower"]
    gap = (result["upper"] - lower) / result["scale"]
    error = None if exact_rho is None else abs(result["rho"] - exact_rho) / result["scale"]
    return [
        label,
        f"{result['process']:.0f}",
        f"{result['process'] / baseline_seconds:.2f}",
        f"{result['bytes'] / 1e9:.2f}",
        f"{gap:.0e}",
        format_number(error, ".0e"),
    ]


def _make_instrument_law() -> StudentT:
    """Build the distribution of the price moves of the clearing house's instruments."""
    parameters = {key: value for key, value in clearing.LAW.items() if key != "kind"}
    return StudentT(mean=0, **parameters)


def _write_parquet_folder(folder: Path, row_count: int) -> None:
    """Create a folder of Parquet files that contain the P&L of the clearing house's members."""
    folder.mkdir()
    positions = clearing.make_positions()
    law = _make_instrument_law()
    for file_index, start in enumerate(range(0, row_count, ROWS_PER_FILE)):
        price_moves = law.draw(min(ROWS_PER_FILE, row_count - start), np.random.default_rng(file_index))
        pnl = pd.DataFrame(price_moves @ positions.to_numpy().T, columns=positions.index)
        pnl.to_parquet(folder / f"part-{file_index:03}.parquet", use_dictionary=False)
