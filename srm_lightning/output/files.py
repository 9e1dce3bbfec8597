"""Reading and writing text, JSON, CSV and Parquet files.

Every write is atomic: a reader sees either the old file or the whole new one. The second half of the module stores a
run's tables as Parquet files with one row per scenario.
"""

import csv
import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from srm_lightning.errors import InputError
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.table import Array, ScenarioTable

# The file in a run's folder that stores scenarios which came from memory.
INPUT_FILE = "input.parquet"
# A Parquet file is written in row groups of about this many cells.
ROW_GROUP_CELLS = 2**22
UTF8_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
# A spreadsheet treats a cell that starts with one of these characters as a formula.
FORMULA_PREFIXES = ("=", "+", "-", "@")


def is_url(path: Any) -> bool:
    """Return whether a path starts with a protocol, such as `s3://` or `simplecache::`."""
    return bool(re.match(r"[A-Za-z][\w+.-]+(://|::)", str(path)))


@contextmanager
def write_atomically(path: Path) -> Iterator[Path]:
    """Write a file atomically, through a temporary file in the same folder.

    Yields:
        The temporary path to write to. It replaces `path` if the block ends without an error.

    Raises:
        InputError: If the file cannot be written.
    """
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"Can't write {path}: {error.strerror or error}.") from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    """Write a text file in UTF-8."""
    with write_atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    """Write an indented JSON file. The content must not contain NaN or infinity."""
    write_text(path, json.dumps(content, indent=2, allow_nan=False, ensure_ascii=False) + "\n")


def read_json(path: Path) -> Any:
    """Read a JSON file, and raise `InputError` if it is missing or malformed."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"Can't read {path}: {getattr(error, 'strerror', error)}.") from error


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a CSV file that is safe to open in a spreadsheet.

    Text that looks like a formula is escaped. A file that is not plain ASCII starts with a byte order mark, which
    tells Excel that it is in UTF-8.
    """
    with write_atomically(path) as temporary:
        with temporary.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(escape_formula, header))
            writer.writerows(map(escape_formula, row) for row in rows)
        content = temporary.read_bytes()
        if not content.isascii():
            temporary.write_bytes(UTF8_BYTE_ORDER_MARK + content)


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write a DataFrame as a CSV file, with its index as the first column and an empty cell for NaN."""
    table = table.reset_index()
    cells = table.astype(object).where(table.notna(), None).to_numpy()
    write_csv(path, list(table.columns), cells)


def escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula, and return other cells unchanged.

    >>> escape_formula("=1+1"), escape_formula(-1.5)
    ("'=1+1", -1.5)
    """
    if isinstance(cell, str) and cell.lstrip().startswith(FORMULA_PREFIXES):
        return f"'{cell}"
    return cell


def write_columns(path: Path, columns: Mapping[str, Any], labels: Any) -> None:
    """Write columns to a Parquet file one row group at a time, so that a large table is never copied whole.

    Args:
        path: The file to write.
        columns: Arrays of equal length, keyed by their names.
        labels: The labels of the rows, which become the index, or None.
    """
    row_count = len(next(iter(columns.values())))
    group_size = max(ROW_GROUP_CELLS // len(columns), 1)

    def build_row_group(start: int) -> Any:
        rows = slice(start, start + group_size)
        index = None if labels is None else pd.Index(labels[rows], name=make_unique_name("scenario", columns))
        frame = pd.DataFrame({name: values[rows] for name, values in columns.items()}, index=index)
        return pa.Table.from_pandas(frame, preserve_index=labels is not None)

    first_group = build_row_group(0)
    with (
        write_atomically(path) as temporary,
        pq.ParquetWriter(temporary, first_group.schema, use_dictionary=False) as writer,
    ):
        for start in range(0, row_count, group_size):
            writer.write_table(build_row_group(start) if start else first_group)


def write_frame(path: Path, frame: pd.DataFrame) -> None:
    """Write a DataFrame with one row per member as a Parquet file."""
    with write_atomically(path) as temporary:
        frame.rename_axis(make_unique_name("member", frame)).to_parquet(temporary)


def read_frame(path: Path, index_name: str) -> pd.DataFrame | None:
    """Read a DataFrame from a Parquet file and name its index, or return None if the file does not exist."""
    if not path.exists():
        return None
    return pd.read_parquet(path).rename_axis(index_name)


def make_unique_name(name: str, existing_names: Any) -> str:
    """Append underscores to a name until it is not one of the existing names."""
    while name in existing_names:
        name = f"{name}_"
    return name


def write_scenario_table(result: RunRecord, path: Path) -> None:
    """Write a result's P&L, cash, densities and weights as a Parquet file with one row per scenario."""
    scenarios = result._scenarios
    groups = list(result.groups)
    sections = [
        ("pnl", scenarios.names, scenarios.pnl),
        ("cash", scenarios.names, result._cash),
        ("density", groups, result._density),
        ("benchmark", groups, result._benchmark_density),
    ]
    columns: dict[str, Any] = {}
    for prefix, names, values in sections:
        if values is not None:
            for column, name in enumerate(names):
                columns[f"{prefix}/{name}"] = values[:, column]
    if scenarios.weights is not None:
        columns["weight"] = scenarios.weights
    if scenarios.draws is not None:
        columns["draws"] = scenarios.draws
    write_columns(path, columns, scenarios.labels)


def read_scenario_table(path: Path, names: Sequence[str], groups: Sequence[str]) -> dict[str, Any]:
    """Read a file that `write_scenario_table` wrote.

    Args:
        path: The Parquet file.
        names: The names of the institutions.
        groups: The names of the groups.

    Returns:
        The fields of a `Result` that the file stores, keyed by their names.
    """
    frame = pd.read_parquet(path)

    def read_section(prefix: str, keys: Sequence[str]) -> Array:
        return np.array(frame[[f"{prefix}/{key}" for key in keys]], dtype=np.float64, order="C")

    draws = np.array(frame["draws"]) if "draws" in frame else None
    scenarios = _build_scenarios(frame, read_section("pnl", names), names, "weight")
    has_benchmark = f"benchmark/{groups[0]}" in frame
    return {
        "_scenarios": replace(scenarios, draws=draws),
        "_cash": read_section("cash", names),
        "_density": read_section("density", groups),
        "_benchmark_density": read_section("benchmark", groups) if has_benchmark else None,
    }


def choose_weight_column(table: ScenarioTable) -> str | None:
    """Choose a name for the column of weights in `input.parquet`, or return None if the table has no weights."""
    if table.weights is None:
        return None
    return make_unique_name("weight", table.names)


def write_input(table: ScenarioTable, folder: Path) -> None:
    """Store scenarios that came from memory in a run's folder, so that the saved config can be run again."""
    columns: dict[str, Any] = dict(zip(table.names, table.pnl.T, strict=True))
    weight_column = choose_weight_column(table)
    if weight_column is not None:
        columns[weight_column] = table.weights
    write_columns(folder / INPUT_FILE, columns, table.labels)


def read_input(folder: Path, config: Mapping[str, Any]) -> ScenarioTable | None:
    """Read the scenarios that `write_input` stored, or return None if the run's scenarios did not come from memory."""
    if config["scenarios"].get("path") != INPUT_FILE:
        return None
    frame = pd.read_parquet(folder / INPUT_FILE)
    weight_column = config["scenarios"]["weight_column"]
    names = [name for name in frame.columns if name != weight_column]
    pnl = np.array(frame[names], dtype=np.float64, order="C")
    return _build_scenarios(frame, pnl, names, weight_column)


def _build_scenarios(frame: pd.DataFrame, pnl: Array, names: Sequence[str], weight_column: str | None) -> ScenarioTable:
    """Build a table of scenarios from the P&L, with the weights and row labels of the frame, if it has any."""
    has_weights = weight_column is not None and weight_column in frame
    weights = np.array(frame[weight_column], dtype=np.float64) if has_weights else None
    labels = None if isinstance(frame.index, pd.RangeIndex) else frame.index.to_numpy(object)
    return ScenarioTable(pnl, tuple(names), weights, labels)
