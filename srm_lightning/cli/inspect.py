"""The command `srm-lightning inspect`, which shows how a file would be read. It never imports torch."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from srm_lightning.config.overrides import load_config
from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, escape_controls
from srm_lightning.scenarios.history import argsort_by_date, format_dates
from srm_lightning.scenarios.loading import open_block_reader, read_in_memory
from srm_lightning.scenarios.positions import compute_member_pnl
from srm_lightning.scenarios.reading.apply import Reading
from srm_lightning.scenarios.reading.plan import ReadingLog
from srm_lightning.scenarios.reading.profile.labels import find_label_columns
from srm_lightning.scenarios.reading.scenarios import allow_gaps
from srm_lightning.scenarios.reading.streamed import should_stream
from srm_lightning.scenarios.table import ScenarioTable

# This lower limit on a divisor avoids a division by zero for a column that has only gaps.
_MIN_PROBABILITY = 1e-300


def inspect(file: Path, overrides: dict[str, Any]) -> int:
    """Print how a file would be read: the reader's decisions, the role of each column, and statistics of the P&L.

    Args:
        file: The file of scenarios.
        overrides: The values of the `--scenarios.*` flags, by dotted key.

    Returns:
        The exit code, which is 0.

    Raises:
        InputError: If a flag is invalid or the file cannot be read. Gaps are reported only after the summary has been
            printed, so that the user can see where they are.
    """
    settings = _build_settings(file, overrides)
    log = ReadingLog()
    block_reader = None
    if should_stream(settings):
        block_reader, positions = open_block_reader(settings, None, None, log)
        log.notes.append(
            f"A run would stream all {block_reader.count:,} rows. Only the rows described here have been checked."
        )
        reading = block_reader.reading
    else:
        reading, positions = read_in_memory(allow_gaps(settings), None, None, None, log)
    scenarios = reading.scenarios

    lines = [*reading.log.contents, *scenarios.notes, *log.notes]
    lines += _describe_rows(reading, settings)
    lines += ["", *_align_columns(_tabulate_decisions(reading), left_count=3)]
    lines += ["", *_align_columns(_tabulate_roles(reading, settings), left_count=3)]
    lines += ["", *_align_columns(_tabulate_statistics(scenarios, reading.gaps), left_count=1)]
    if positions is not None:
        members = compute_member_pnl(scenarios, positions)
        gap_counts = dict(zip(members.names, np.isnan(members.pnl).sum(0).tolist(), strict=True))
        lines += ["", "With the positions:", *_align_columns(_tabulate_statistics(members, gap_counts), left_count=1)]
    lines += [f"Warning: {warning}" for warning in (*scenarios.warnings, *log.warnings)]
    print("\n".join(map(escape_controls, lines)))

    if settings.missing == "error" and np.isnan(scenarios.pnl).any():
        # Read the rows again without keeping the gaps, to raise the error that a run would raise.
        if block_reader is None:
            read_in_memory(settings, None, None, None, ReadingLog())
        else:
            list(block_reader.read(0, len(scenarios)))
    return 0


def _build_settings(file: Path, overrides: dict[str, Any]) -> TableSettings:
    """Return the settings for reading a file, and refuse any flag that is not about reading it."""
    for key in overrides:
        if not key.startswith("scenarios.") or key == "scenarios.path":
            raise InputError(f"inspect takes a file and the --scenarios.* settings for reading it, not --{key}.")
    settings = load_config([], {"scenarios.path": str(file)} | overrides).scenarios
    if not isinstance(settings, TableSettings):
        raise InputError("inspect reads a file, so scenarios.kind can't name a law.")
    return settings


def _describe_rows(reading: Reading, settings: TableSettings) -> list[str]:
    """Return lines that say what a run would do to the rows, which dates they span, and how many gaps they have."""
    scenarios = reading.scenarios
    lines = []
    if settings.holdout:
        lines.append(f"A run would hold out {settings.holdout:.0%} of these rows.")
    if settings.volatility_decay is not None:
        argsort_by_date(
            scenarios, "scenarios.volatility_decay"
        )  # This raises an error if the dates do not order the rows.
        lines.append("A run would rescale these rows to the latest volatility. The figures below are not rescaled.")
    if scenarios.dates is not None:
        first_date, last_date = format_dates(np.sort(scenarios.dates)[[0, -1]])
        lines.append(f"Dates: {first_date} to {last_date}")
    lines.append(f"Gaps: {sum(reading.gaps.values()) or 'none'}")
    return lines


def _tabulate_decisions(reading: Reading) -> list[list[str]]:
    """Return a table of the settings that the reader decided, as a run would record them, with the reasons.

    The setting `columns` is left out, because the table of roles shows it.
    """
    reasons = reading.plan.reasons
    rows = [["Setting", "Decided", "Why"]]
    for key, value in reading.plan.collect_decisions().items():
        if key != "columns" and (key in reasons or key == "layout"):
            reason = reasons.get(key, "the table makes sense as it stands")
            rows.append([key, json.dumps(value, ensure_ascii=False), reason])
    return rows


def _tabulate_roles(reading: Reading, user_settings: TableSettings) -> list[list[str]]:
    """Return a table of the role of each column in the file, with the reason for it."""
    table = reading.table
    decided_settings = reading.plan.settings
    left_out = reading.log.left_out
    rows = [["Column", "Role", "Why"]]
    for column in find_label_columns(table, decided_settings):
        if column.name not in left_out:
            rows.append([column.name, "label", table.labels.get(column, "a setting names it")])

    role = "institution" if user_settings.positions is None else "instrument"
    for name in reading.scenarios.names:
        if name in user_settings.include:
            reason = "scenarios.include"
        elif user_settings.columns:
            reason = "scenarios.columns"
        else:
            reason = "holds amounts"
        rows.append([name, role, reason])

    if decided_settings.weight_column is not None:
        rows.append([decided_settings.weight_column, "weights", "scenarios.weight_column"])
    rows += [[name, "set aside", reason] for name, reason in left_out.items()]
    return rows


def _tabulate_statistics(scenarios: ScenarioTable, gap_counts: dict[str, int]) -> list[list[str]]:
    """Return a table of each column's weighted mean and standard deviation, its worst P&L and its number of gaps."""
    pnl = scenarios.pnl
    probabilities = scenarios.probabilities
    observed_probabilities = np.maximum(probabilities @ ~np.isnan(pnl), _MIN_PROBABILITY)
    mean = probabilities @ np.nan_to_num(pnl) / observed_probabilities
    std = np.sqrt(probabilities @ np.nan_to_num(pnl - mean) ** 2 / observed_probabilities)
    worst = np.fmin.reduce(pnl)
    rows = [["P&L of", "Mean", "Std. dev.", "Worst", "Gaps"]]
    for name, *statistics in zip(scenarios.names, mean, std, worst, strict=True):
        rows.append([name, *(f"{statistic:.6g}" for statistic in statistics), str(gap_counts[name])])
    return rows


def _align_columns(rows: list[list[str]], left_count: int) -> list[str]:
    """Format a table as lines, with its first `left_count` columns aligned left and the others aligned right."""
    rows = [[escape_controls(cell) for cell in row] for row in rows]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [
            cell.ljust(widths[index]) if index < left_count else cell.rjust(widths[index])
            for index, cell in enumerate(row)
        ]
        lines.append("  ".join(cells).rstrip())
    return lines
