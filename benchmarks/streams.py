"""Tables beyond memory, as whole commands. Each answer is checked by plain NumPy, or against another's."""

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
from benchmarks.processes import TRAIN, peaks_of
from benchmarks.tabulation import shown, table
from srm_lightning.config import yaml_files
from srm_lightning.scenarios.blocks import LawBlockReader
from srm_lightning.scenarios.laws import StudentT
from srm_lightning.scenarios.table import Array

PART_ROWS = 500_000
ONE_THREAD = {"OMP_NUM_THREADS": "1"}


def command(name: str, config: dict[str, Any], scratch: Path, ranks: int = 1, **environment: str) -> dict[str, Any]:
    """The run's result.json, with its `process` seconds and its largest rank's peak `bytes`."""
    path, folder = scratch / f"{name}.yaml", scratch / name
    path.write_text(yaml_files.dump(config))
    started = time.perf_counter()
    peaks = peaks_of([f"--config={path}", f"--output_dir={folder}"], ranks, environment)
    result: dict[str, Any] = json.loads((folder / "result.json").read_text())
    return result | {"process": time.perf_counter() - started, "bytes": max(peaks)}


def numpy_fund(blocks: Iterator[Array], config: dict[str, Any]) -> float:
    """One pool's fund, by bisection on the tail's mean uncovered loss."""
    margins = np.array(list(config["buffers"].values()))
    needs = np.concatenate([np.maximum(-pnl - margins, 0).sum(1) for pnl in blocks])
    worst = np.sort(needs)[-round(len(needs) * (1 - config["level"])) :]
    low, high = 0.0, float(worst[-1])
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (low, middle) if np.maximum(worst - middle, 0).mean() <= -config["threshold"] else (middle, high)
    return high


def _law() -> StudentT:
    return StudentT(mean=0, **{key: value for key, value in clearing.LAW.items() if key != "kind"})


def _write_folder(folder: Path, rows: int) -> None:
    folder.mkdir()
    positions = clearing.book()
    for part, start in enumerate(range(0, rows, PART_ROWS)):
        moves = _law().draw(min(PART_ROWS, rows - start), np.random.default_rng(part))
        pnl = pd.DataFrame(moves @ positions.to_numpy().T, columns=positions.index)
        pnl.to_parquet(folder / f"part-{part:03}.parquet", use_dictionary=False)


def _rows(results: dict[str, tuple[dict[str, Any], float | None]], unit: float) -> list[list[str]]:
    return [
        [
            name,
            f"{result['process']:.0f}",
            f"{result['process'] / unit:.2f}",
            f"{result['bytes'] / 1e9:.2f}",
            f"{(result['upper'] - (-math.inf if result['lower'] is None else result['lower'])) / result['scale']:.0e}",
            shown(None if truth is None else abs(result["rho"] - truth) / result["scale"], ".0e"),
        ]
        for name, (result, truth) in results.items()
    ]


_HEADER = ["Run", "Process, s", "Ratio", "Peak GB", "Gap / scale", "Error in rho / scale"]


def streamed_law(size: float, scratch: Path) -> str:
    """A fund on 10,000,000 draws, on one thread and on two ranks of one thread each."""
    count, positions = round(10_000_000 * size), clearing.book()
    positions.to_csv(scratch / "book.csv", index_label="Member")
    scenarios = clearing.LAW | {"n_test": count, "stream": True, "positions": str(scratch / "book.csv")}
    config = clearing.fund() | {"scenarios": scenarios}
    one, two = (command(f"law{ranks}", config, scratch, ranks, **ONE_THREAD) for ranks in (1, 2))
    blocks = (rows.values @ positions.to_numpy().T for rows in LawBlockReader(_law(), count, 0).read(0, count))
    truth = numpy_fund(blocks, config)
    return table(_HEADER, _rows({"One rank": (one, truth), "Two ranks": (two, truth)}, one["process"]))


def streamed_folder(size: float, scratch: Path) -> str:
    """A fund and the coupled utility on 6,000,000 x 74 in Parquet, beside one plain read of the files."""
    _write_folder(folder := scratch / "parts", round(6_000_000 * size))
    files, scenarios = sorted(folder.iterdir()), {"path": str(folder), "stream": True}
    started = time.perf_counter()
    for file in files:
        pq.read_table(file)
    read = time.perf_counter() - started
    config = clearing.fund() | {"scenarios": scenarios}
    fund = command("fund", config, scratch)
    truth = numpy_fund((pd.read_parquet(file).to_numpy() for file in files), config)
    coupled = {"scenarios": scenarios, "utility": {"kind": "coupled_exponential", "beta": 0.02, "alpha_per_std": 0.2}}
    solved, trained = (command(method, coupled | {"method": method}, scratch) for method in ("reference", "certified"))
    results = {
        "A fund": (fund, truth),
        "Coupled, `reference`": (solved, None),
        "Coupled, `certified`": (trained, solved["rho"]),
    }
    return table(_HEADER, [["A plain read", f"{read:.1f}", "1.00", "-", "-", "-"], *_rows(results, read)])


def busy(size: float, scratch: Path) -> str:
    """`make run`, alone and while another process keeps one core busy."""
    config = Path(__file__).absolute().parents[1] / "configs/beta_scratch.yaml"
    rows = [f"--scenarios.{key}={round(50_000 * size)}" for key in ("n_train", "n_test")]

    def seconds() -> float:
        started = time.perf_counter()
        environment = os.environ | {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
        subprocess.run(
            [*TRAIN, f"--config={config}", *rows], cwd=scratch, env=environment, capture_output=True, check=True
        )
        return time.perf_counter() - started

    alone = seconds()
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            beside = seconds()
        finally:
            other.kill()
    return table(
        ["Alone, s", "With one core busy, s", "Ratio"], [[f"{alone:.0f}", f"{beside:.0f}", f"{beside / alone:.2f}"]]
    )
