"""The part of the benchmark that compares importance sampling with plain draws, on a clearing house's default fund.

Times are processor times on one thread. To measure a fund of your own, or to draw the figure in the manual, run

    python -m benchmarks.importance [--config FILE] [--figure FILE] [--size FRACTION]
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import srm_lightning as srm
from benchmarks import clearing
from benchmarks.processes import measure_peak_memory
from benchmarks.streams import ONE_THREAD
from benchmarks.tabulation import MISSING, format_table
from srm_lightning.config import yaml_files
from srm_lightning.config.overrides import load_config
from srm_lightning.output.report.figures import BLUE, ORANGE, create_panels
from srm_lightning.results.columns import Z_95
from srm_lightning.scenarios.table import Array

GOAL_ROWS = 32_768
# The number of runs at each number of rows.
RUN_COUNTS = {2_048: 12, 8_192: 12, GOAL_ROWS: 40, 131_072: 6}
# The true shares are the mean of this many importance samples of the largest size, each with a pilot of its own.
REFERENCE_RUNS = 24
STREAM_ROWS = 4_000_000
# The coverage is that of the intervals of this many members, who have the largest shares.
COVERED_MEMBERS = 20
PROBLEM_KEYS = {"method", "scenarios", "institution_table", "utility", "sharing", "threshold", "level", "buffers"}


class Runs(NamedTuple):
    """The shares and their standard errors in R runs, both with shape (R, N), and the median time of a run."""

    shares: Array
    errors: Array
    seconds: float

    def compute_error(self, truth: Array) -> float:
        """Return the sum of the shares' absolute errors, as a fraction of the fund and as a mean over the runs."""
        return float(np.abs(self.shares - truth).sum(1).mean() / np.abs(truth).sum())

    def compute_coverage(self, truth: Array) -> float:
        """Return the fraction of the largest shares' 95% intervals that hold the truth. A missing one does not."""
        is_covered = np.abs(self.shares - truth) <= Z_95 * self.errors
        return float(is_covered[:, np.argsort(-truth)[:COVERED_MEMBERS]].mean())


def sampling(size: float, scratch: Path) -> str:
    """Compare the two kinds of sampling on the synthetic clearing house."""
    return compare_sampling(_write_clearing_config(scratch), size, scratch)


def compare_sampling(config_path: Path, size: float, scratch: Path, figure_path: Path | None = None) -> str:
    """Measure the shares' error, coverage, time and memory for a config, and return the tables.

    Args:
        config_path: The config of a problem on a law that supports importance sampling.
        size: The fraction of the runs, and of the stream's rows, to use.
        scratch: A folder for temporary files.
        figure_path: Where to save the chart of the error against the number of rows, or None.
    """
    config = load_config([config_path], {"method": "reference", "scenarios.sampling": "plain"})
    settings = config.model_dump(include=PROBLEM_KEYS)

    def count(runs: int) -> int:
        return max(round(size * runs), 2)

    reference_seeds = range(1000, 1000 + count(REFERENCE_RUNS))
    truth = _solve(settings, reference_seeds, sampling="importance", n_test=max(RUN_COUNTS)).shares.mean(0)
    runs = {
        (kind, rows): _solve(settings, range(count(run_count)), sampling=kind, n_test=rows)
        for kind in ("plain", "importance")
        for rows, run_count in RUN_COUNTS.items()
    }
    stream_rows = round(size * STREAM_ROWS)
    stream = _solve(settings, range(1), n_test=stream_rows, stream=True)
    if figure_path is not None:
        _draw_errors({key: each.compute_error(truth) for key, each in runs.items()}, figure_path)

    table_rows = []
    for (kind, rows), each in runs.items():
        peak = f"{_measure_command(config_path, kind, scratch) / 1e6:.0f}" if rows == GOAL_ROWS else MISSING
        error = f"{each.compute_error(truth):.2%}"
        table_rows.append(
            [kind, f"{rows:,}", error, f"{each.compute_coverage(truth):.0%}", f"{each.seconds:.2f}", peak]
        )
    error = f"{stream.compute_error(truth):.2%}"
    coverage = f"{stream.compute_coverage(truth):.0%}"
    table_rows.append(["plain, one stream", f"{stream_rows:,}", error, coverage, f"{stream.seconds:.2f}", MISSING])
    table = format_table(["Sampling", "Rows", "Error", "Coverage", "Seconds", "Peak MB"], table_rows)

    # One stream's error is itself noisy, so the precision of plain draws is taken from its standard errors.
    weighted = runs["importance", GOAL_ROWS]
    factor = (np.nansum(stream.errors) / np.nansum(weighted.errors, 1).mean()) ** 2
    plain_seconds = factor * stream.seconds
    return (
        f"{table}\n\nTo match the standard errors of {GOAL_ROWS:,} weighted rows, the stream would need "
        f"{factor * stream_rows:,.0f} rows and {plain_seconds:.0f} s, which is "
        f"{plain_seconds / weighted.seconds:.0f} times as long."
    )


def _solve(settings: dict[str, Any], seeds: range, **scenario_settings: Any) -> Runs:
    """Solve the problem once for each seed, on one thread. A run's time includes its pilot and all its draws."""
    other_settings = {key: value for key, value in settings.items() if key != "scenarios"}
    shares = []
    errors = []
    times = []
    thread_count = torch.get_num_threads()
    torch.set_num_threads(1)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for seed in seeds:
            started = time.process_time()
            result = srm.solve(settings["scenarios"] | scenario_settings, seed=seed, **other_settings)
            times.append(time.process_time() - started)
            shares.append(result.allocations.to_numpy())
            errors.append(result.allocation_stderr.to_numpy())
    torch.set_num_threads(thread_count)
    return Runs(np.array(shares), np.array(errors), float(np.median(times)))


def _measure_command(config_path: Path, kind: str, scratch: Path) -> int:
    """Return the peak memory, in bytes, of the whole train command on `GOAL_ROWS` rows."""
    flags = [
        f"--config={config_path}",
        "--method=reference",
        f"--scenarios.sampling={kind}",
        f"--scenarios.n_test={GOAL_ROWS}",
        f"--output_dir={scratch / f'sampling-{kind}'}",
    ]
    return measure_peak_memory(flags, 1, ONE_THREAD)[0]


def _write_clearing_config(scratch: Path) -> Path:
    """Write the synthetic clearing house's positions and config, and return the config's path."""
    positions_path = scratch / "sampling-book.csv"
    clearing.make_positions().to_csv(positions_path, index_label="Member")
    config = clearing.make_fund_config() | {"scenarios": clearing.LAW | {"positions": str(positions_path)}}
    config_path = scratch / "sampling.yaml"
    config_path.write_text(yaml_files.dump(config))
    return config_path


def _draw_errors(errors: dict[tuple[str, int], float], path: Path) -> None:
    """Save a chart of the shares' error against the number of rows, given the errors by kind of sampling and rows."""
    figure, (axes,) = create_panels(3.6)
    for kind, label, color in (("plain", "Plain draws", ORANGE), ("importance", "Importance sampling", BLUE)):
        values = [errors[kind, rows] for rows in RUN_COUNTS]
        axes.loglog(list(RUN_COUNTS), values, "o-", color=color, label=label)
        for rows, value in zip(RUN_COUNTS, values, strict=True):
            axes.annotate(f"{value:.1%}", (rows, value), (4, 6), textcoords="offset points", fontsize=9)
    axes.margins(0.08, 0.15)
    axes.minorticks_off()
    axes.set_xticks(list(RUN_COUNTS), [f"{rows:,}" for rows in RUN_COUNTS])
    axes.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
    axes.set(xlabel="Number of rows", ylabel="Error of the shares, as a part of the fund")
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(path, dpi=110)


def main() -> None:
    """Run the comparison that the command line describes, and print its tables."""
    parser = argparse.ArgumentParser(description="Compare importance sampling with plain draws.")
    parser.add_argument("--config", type=Path, help="the problem to solve (default: a synthetic clearing house)")
    parser.add_argument("--figure", type=Path, help="where to save the chart of the errors")
    parser.add_argument("--size", type=float, default=1, help="the fraction of the runs to make (default: 1)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        config_path = options.config or _write_clearing_config(scratch)
        print(compare_sampling(config_path, options.size, scratch, options.figure))


if __name__ == "__main__":
    main()
