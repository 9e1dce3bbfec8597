"""Repeat the paper's four experiments with both methods, and write its tables and figures next to the printed ones."""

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
from benchmarks.tabulation import format_table
from srm_lightning import cli
from srm_lightning.config import yaml_files
from srm_lightning.config.settings import WandbSettings
from srm_lightning.output.files import read_json, write_text
from srm_lightning.output.folder import choose_new_folder
from srm_lightning.output.tracking import build_init_arguments, choose_mode

ROOT = Path(__file__).absolute().parents[1]
# The paper's figures for each experiment. An experiment has the name of its file in configs/.
PRINTED = yaml_files.read(ROOT / "benchmarks/printed.yaml")
METHODS = ("paper", "certified")


def main() -> int:
    """Run the experiments, write their tables and figures, and return the exit code."""
    options, overrides = _parse_arguments()
    output = (options.output or choose_new_folder("reproduction")).absolute()
    seeds = range(options.seeds)
    exit_code = _train_all(output, overrides, seeds, options.jobs)
    if exit_code:
        return exit_code

    tables = _build_tables(output, seeds)
    figure_paths = _write_figures(output)
    text = "\n".join(f"### {title}\n\n{format_table(header, rows)}\n" for title, (header, *rows) in tables.items())
    write_text(output / "tables.md", text)
    print(f"{text}\nSeeds averaged: {len(seeds)}. The tables, figures and runs are in {output}", flush=True)
    _log_to_wandb(output, tables, figure_paths)
    return 0


def _parse_arguments() -> tuple[argparse.Namespace, list[str]]:
    """Return the script's own options, and the remaining flags, which are passed to every run."""
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Any other flag, such as --a.b value, is passed to every run.", allow_abbrev=False
    )
    default_jobs = min(os.cpu_count() or 1, 8)
    parser.add_argument("--seeds", type=int, default=10, help="the number of seeds (default: 10)")
    parser.add_argument(
        "--jobs", type=int, default=default_jobs, help="runs at a time (default: one per core, up to 8)"
    )
    parser.add_argument("--output", type=Path, help="the output folder; name an earlier one to continue its runs")
    options, overrides = parser.parse_known_args()
    if min(options.seeds, options.jobs) < 1:
        parser.error("--seeds and --jobs must be at least 1")
    return options, overrides


def _train_all(output: Path, overrides: list[str], seeds: range, job_count: int) -> int:
    """Train every experiment with every method and seed, and return the exit code of the first failure, or zero."""
    with ProcessPoolExecutor(job_count, multiprocessing.get_context("spawn")) as pool:
        jobs = [
            pool.submit(_train, output, overrides, experiment, method, seed)
            for experiment, method, seed in product(PRINTED, METHODS, seeds)
        ]
        try:
            for job in jobs:
                exit_code = job.result()
                if exit_code:
                    return exit_code
        finally:
            pool.shutdown(cancel_futures=True)
    return 0


def _train(output: Path, overrides: list[str], experiment: str, method: str, seed: int) -> int:
    """Run the train command on one core and return its exit code, resuming the run if it is already in `output`."""
    torch.set_num_threads(1)
    folder = _get_run_folder(output, experiment, method, seed)
    if (folder / "config.yaml").exists():
        arguments = [f"--resume={folder}"]
    else:
        config_path = ROOT / f"configs/{experiment}.yaml"
        arguments = [
            f"--config={config_path}",
            f"--method={method}",
            f"--seed={seed}",
            f"--output_dir={folder}",
            f"--wandb.group={output.name}",
            *overrides,
        ]
    with contextlib.redirect_stdout(io.StringIO()):
        exit_code = cli.main(["train", *arguments])
    print(f"{folder.name}: exit {exit_code}", file=sys.stderr, flush=True)
    return exit_code


def _build_tables(output: Path, seeds: range) -> dict[str, paper_results.Table]:
    """Build the paper's tables from the finished runs, and return them by title."""
    builders = (paper_results.build_value_table, paper_results.build_allocation_table)
    tables = {}
    for experiment, printed in PRINTED.items():
        results_by_method = {
            method: [read_json(_get_run_folder(output, experiment, method, seed) / "result.json") for seed in seeds]
            for method in METHODS
        }
        # An experiment with only one title has no table of allocations.
        for title, build_table in zip(printed["tables"], builders, strict=False):
            tables[f"{title} ({experiment})"] = build_table(printed, results_by_method)
    return tables


def _write_figures(output: Path) -> list[Path]:
    """Save the density figure of each experiment's first seed, and return the paths of the files."""
    paths = []
    for number, (experiment, printed) in enumerate(PRINTED.items(), start=1):
        folders = {method: _get_run_folder(output, experiment, method, 0) for method in METHODS}
        path = output / f"figure{number}_{experiment}.png"
        paper_results.draw_density(printed, folders).savefig(path)
        paths.append(path)
    return paths


def _log_to_wandb(output: Path, tables: dict[str, paper_results.Table], figure_paths: list[Path]) -> None:
    """Log the tables and figures as one more W&B run, with the same group and settings as the training runs."""
    first_folder = _get_run_folder(output, next(iter(PRINTED)), METHODS[0], 0)
    saved_settings = yaml_files.read(first_folder / "config.yaml")["wandb"]
    settings = WandbSettings(**saved_settings | {"name": "tables"})
    mode = choose_mode(settings.mode)
    if mode == "disabled":
        return
    with wandb.init(**build_init_arguments(settings, None), mode=mode, dir=output) as run:
        media: dict[str, Any] = {path.stem: wandb.Image(str(path)) for path in figure_paths}
        for title, (header, *rows) in tables.items():
            media[title.replace("'", "")] = wandb.Table(["row", *header[1:]], [*rows])
        run.log(media)


def _get_run_folder(output: Path, experiment: str, method: str, seed: int) -> Path:
    """Return the folder of one run."""
    return output / f"{experiment}-{method}-{seed}"
