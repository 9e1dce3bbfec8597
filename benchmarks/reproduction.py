"""Repeat the paper's four experiments under both methods, and write its tables and figures beside the printed ones."""

import argparse
import contextlib
import io
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

import torch
import wandb

from benchmarks import paper_results
from benchmarks.tabulation import table
from srm_lightning import cli
from srm_lightning.config import yaml_files
from srm_lightning.config.settings import WandbSettings
from srm_lightning.output.files import read_json, write_text
from srm_lightning.output.folder import choose_new_folder
from srm_lightning.output.tracking import build_init_arguments, choose_mode

ROOT = Path(__file__).absolute().parents[1]
PRINTED = yaml_files.read(ROOT / "benchmarks/printed.yaml")
METHODS = ("paper", "certified")


def folder_of(output: Path, experiment: str, method: str, seed: int) -> Path:
    return output / f"{experiment}-{method}-{seed}"


def train(output: Path, overrides: list[str], experiment: str, method: str, seed: int) -> int:
    """One run of the command line, on one core. A run that was begun in `output` is continued."""
    torch.set_num_threads(1)
    folder, config = folder_of(output, experiment, method, seed), ROOT / f"configs/{experiment}.yaml"
    own = {"config": config, "method": method, "seed": seed, "output_dir": folder, "wandb.group": output.name}
    begun = (folder / "config.yaml").exists()
    arguments = [f"--resume={folder}"] if begun else [*(f"--{key}={value}" for key, value in own.items()), *overrides]
    with contextlib.redirect_stdout(io.StringIO()):
        code = cli.main(["train", *arguments])
    print(f"{folder.name}: exit {code}", file=sys.stderr, flush=True)
    return code


def publish(output: Path, tables: dict[str, paper_results.Table], figures: list[Path]) -> None:
    """One more W&B run in the group, with the settings that the others had."""
    settings = yaml_files.read(folder_of(output, next(iter(PRINTED)), METHODS[0], 0) / "config.yaml")["wandb"]
    ours = WandbSettings(**settings | {"name": "tables"})
    if (mode := choose_mode(ours.mode)) == "disabled":
        return
    with wandb.init(**build_init_arguments(ours, None), mode=mode, dir=output) as run:
        media: dict[str, Any] = {path.stem: wandb.Image(str(path)) for path in figures}
        for title, (header, *rows) in tables.items():
            media[title.replace("'", "")] = wandb.Table(["row", *header[1:]], [*rows])
        run.log(media)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Any --a.b value goes to every run.", allow_abbrev=False
    )
    parser.add_argument("--seeds", type=int, default=10, help="how many seeds (10)")
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 8), help="runs at a time (one a core)")
    parser.add_argument("--output", type=Path, help="a folder; name an earlier one to continue it")
    options, overrides = parser.parse_known_args()
    if min(options.seeds, options.jobs) < 1:
        parser.error("--seeds and --jobs must be at least 1")
    output, seeds = (options.output or choose_new_folder("reproduction")).absolute(), range(options.seeds)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        jobs = [pool.submit(train, output, overrides, *run) for run in product(PRINTED, METHODS, seeds)]
        try:
            for job in jobs:
                if code := job.result():
                    return code
        finally:
            pool.shutdown(cancel_futures=True)
    tables, figures = {}, []
    for number, (name, printed) in enumerate(PRINTED.items(), 1):
        runs = {m: [read_json(folder_of(output, name, m, seed) / "result.json") for seed in seeds] for m in METHODS}
        for title, build in zip(printed["tables"], (paper_results.values, paper_results.allocations), strict=False):
            tables[f"{title} ({name})"] = build(printed, runs)
        figures.append(output / f"figure{number}_{name}.png")
        paper_results.density(printed, {m: folder_of(output, name, m, 0) for m in METHODS}).savefig(figures[-1])
    text = "\n".join(f"### {title}\n\n{table(header, rows)}\n" for title, (header, *rows) in tables.items())
    write_text(output / "tables.md", text)
    print(f"{text}\nSeeds averaged: {len(seeds)}. The tables, figures and runs are in {output}", flush=True)
    publish(output, tables, figures)
    return 0
