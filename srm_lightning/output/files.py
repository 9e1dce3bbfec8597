"""Writing files so that a reader sees the old one or the new one, never a part.

The Parquet tables of a run: a row a scenario.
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


def is_url(path: Any) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+(://|::)", str(path)))


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A path to write to, beside `path`, which takes its place once the block ends without an error."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Can't write {path}: {error.strerror or error}.") from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False, ensure_ascii=False) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"Can't read {path}: {getattr(error, 'strerror', error)}.") from error


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """A CSV in which no text is a formula. Where there is more than ASCII, a mark tells Excel it is UTF-8."""
    with atomic(path) as partial:
        with partial.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(inert, header))
            writer.writerows(map(inert, row) for row in rows)
        if not (content := partial.read_bytes()).isascii():
            partial.write_bytes(b"\xef\xbb\xbf" + content)


def write_table(path: Path, table: pd.DataFrame) -> None:
    """With its index as the first column, and a blank for NaN."""
    table = table.reset_index()
    write_csv(path, list(table.columns), table.astype(object).where(table.notna(), None).to_numpy())


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that keeps it text.

    >>> inert("=1+1"), inert(-1.5)
    ("'=1+1", -1.5)
    """
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


INPUT = "input.parquet"
GROUP_CELLS = 2**22


def write_columns(path: Path, columns: Mapping[str, Any], labels: Any) -> None:
    """Some rows at a time, so that a large table is never held twice. The labels become the index."""
    rows, step = len(next(iter(columns.values()))), max(GROUP_CELLS // len(columns), 1)

    def part(start: int) -> Any:
        own = slice(start, start + step)
        index = None if labels is None else pd.Index(labels[own], name=unused_name("scenario", columns))
        frame = pd.DataFrame({name: values[own] for name, values in columns.items()}, index=index)
        return pa.Table.from_pandas(frame, preserve_index=labels is not None)

    first = part(0)
    with atomic(path) as partial, pq.ParquetWriter(partial, first.schema, use_dictionary=False) as writer:
        for start in range(0, rows, step):
            writer.write_table(part(start) if start else first)


def write_frame(path: Path, frame: pd.DataFrame) -> None:
    with atomic(path) as partial:
        frame.rename_axis(unused_name("member", frame)).to_parquet(partial)


def read_frame(path: Path, index: str) -> pd.DataFrame | None:
    return pd.read_parquet(path).rename_axis(index) if path.exists() else None


def unused_name(name: str, taken: Any) -> str:
    return unused_name(f"{name}_", taken) if name in taken else name


def write_scenario_table(result: RunRecord, path: Path) -> None:
    scenarios, groups = result._scenarios, list(result.groups)
    parts = [("pnl", scenarios.names, scenarios.pnl), ("cash", scenarios.names, result._cash)]
    columns = {f"{part}/{name}": values[:, n] for part, names, values in parts for n, name in enumerate(names)}
    for part, values in (("density", result._density), ("benchmark", result._benchmark_density)):
        columns |= {} if values is None else {f"{part}/{name}": values[:, g] for g, name in enumerate(groups)}
    of_rows = {"weight": scenarios.weights, "draws": scenarios.draws}
    write_columns(path, columns | {name: each for name, each in of_rows.items() if each is not None}, scenarios.labels)


def read_scenario_table(path: Path, names: Sequence[str], groups: Sequence[str]) -> dict[str, Any]:
    """The fields of a `Result` that this table holds."""
    frame = pd.read_parquet(path)

    def part(prefix: str, keys: Sequence[str]) -> Array:
        return np.array(frame[[f"{prefix}/{key}" for key in keys]], dtype=np.float64, order="C")

    draws = np.array(frame["draws"]) if "draws" in frame else None
    return {
        "_scenarios": replace(_scenarios(frame, part("pnl", names), names, "weight"), draws=draws),
        "_cash": part("cash", names),
        "_density": part("density", groups),
        "_benchmark_density": part("benchmark", groups) if f"benchmark/{groups[0]}" in frame else None,
    }


def weight_name(table: ScenarioTable) -> str | None:
    return None if table.weights is None else unused_name("weight", table.names)


def write_input(table: ScenarioTable, folder: Path) -> None:
    """Scenarios that came from memory, so that the saved config can run again."""
    weights = {} if (name := weight_name(table)) is None else {name: table.weights}
    write_columns(folder / INPUT, dict(zip(table.names, table.pnl.T, strict=True)) | weights, table.labels)


def read_input(folder: Path, config: Mapping[str, Any]) -> ScenarioTable | None:
    if config["scenarios"].get("path") != INPUT:
        return None
    frame, weight = pd.read_parquet(folder / INPUT), config["scenarios"]["weight_column"]
    names = [name for name in frame.columns if name != weight]
    return _scenarios(frame, np.array(frame[names], dtype=np.float64, order="C"), names, weight)


def _scenarios(frame: pd.DataFrame, pnl: Array, names: Sequence[str], weight: str | None) -> ScenarioTable:
    weights = np.array(frame[weight], dtype=np.float64) if weight is not None and weight in frame else None
    labels = None if isinstance(frame.index, pd.RangeIndex) else frame.index.to_numpy(object)
    return ScenarioTable(pnl, tuple(names), weights, labels)
