"""Make one study of each of the paper's four experiments, and write its tables and figures next to the printed ones."""

import argparse
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from benchmarks import paper_results
from benchmarks.tabulation import format_table
from srm_lightning.config import yaml_files
from srm_lightning.output.files import write_text
from srm_lightning.output.folder import choose_new_folder

ROOT = Path(__file__).absolute().parents[1]
# The paper's figures for each experiment. An experiment has the name of its file in configs/.
PRINTED = yaml_files.read(ROOT / "benchmarks/printed.yaml")


def main() -> int:
    """Run the studies, write the paper's tables and figures, and return the exit code."""
    options, overrides = _parse_arguments()
    output = options.output or choose_new_folder("reproduction")
    flags = [f"--seeds={options.seeds}", "--vary=method=[paper,certified]", *overrides]
    with ThreadPoolExecutor(options.jobs) as pool:
        exit_codes = list(pool.map(lambda experiment: _run_study(experiment, output, flags), PRINTED))
    if any(exit_codes):
        return next(filter(None, exit_codes))

    sections = []
    for number, (experiment, printed) in enumerate(PRINTED.items(), start=1):
        folder = output / experiment
        runs = pd.read_csv(folder / "runs.csv")
        run_folders: dict[str, list[Path]] = {}
        for method, name in zip(runs["method"], runs["folder"], strict=True):
            run_folders.setdefault(method, []).append(folder / name)
        study_table = pd.read_csv(folder / "table.csv", index_col="method")
        tables = [paper_results.build_value_table(printed, study_table, run_folders)]
        if "allocations" in printed:
            tables.append(paper_results.build_allocation_table(printed, study_table, run_folders))
        for title, (header, *rows) in zip(printed["tables"], tables, strict=True):
            sections.append(f"### {title} ({experiment})\n\n{format_table(header, rows)}\n")
        paper_results.draw_density(printed, run_folders).savefig(output / f"figure{number}_{experiment}.png")

    text = "\n".join(sections)
    write_text(output / "tables.md", text)
    print(f"{text}\nSeeds averaged: {options.seeds}. The tables, figures and studies are in {output}", flush=True)
    return 0


def _run_study(experiment: str, output: Path, flags: list[str]) -> int:
    """Run the command `study` on one experiment, and return its exit code."""
    paths = [f"--config={ROOT / 'configs' / experiment}.yaml", f"--output_dir={output / experiment}"]
    return subprocess.call([sys.executable, "-m", "srm_lightning", "study", *paths, *flags], stdout=sys.stderr)


def _parse_arguments() -> tuple[argparse.Namespace, list[str]]:
    """Return the script's own options, and the remaining flags, which are passed to every study."""
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Any other flag, such as --a.b value, is passed to every run.", allow_abbrev=False
    )
    parser.add_argument("--seeds", type=int, default=3, help="the number of seeds (default: 3)")
    parser.add_argument("--output", type=Path, help="the output folder; name an earlier one to continue its studies")
    parser.add_argument("--jobs", type=int, default=1, help="the number of studies to run at a time (default: 1)")
    options, overrides = parser.parse_known_args()
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    return options, overrides
