"""A record's files. Reading them unpickles nothing and imports nothing."""

import csv
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.errors import InputError
from srm_lightning.files import atomic, read_json, write_csv, write_json
from srm_lightning.networks.policy import CashRule
from srm_lightning.result.record import Record
from srm_lightning.result.tables import INPUT, read_input, read_scenario_table, write_scenario_table

# Raise this when a file's meaning changes, and teach `load_record` the older versions.
FORMAT_VERSION = 1
RUN_FILES = (
    *("config.yaml", "allocations.csv", "scenarios.parquet", "metrics.csv", "report.html"),
    *("policy.json", "policy.npz", INPUT),
)
_SERIES = {"allocations": "allocation", "allocation_stderr": "stderr"}
_FIELDS = [f.name for f in dataclasses.fields(Record) if not f.name.startswith("_") and not f.metadata]


def summary_fields(record: Record) -> dict[str, Any]:
    """The content of `result.json`."""
    content = {"format_version": FORMAT_VERSION} | {name: getattr(record, name) for name in _FIELDS}
    for name in _SERIES:
        content[name] = {key: None if np.isnan(value) else value for key, value in getattr(record, name).items()}
    return content


def save_record(record: Record, folder: Path) -> None:
    """`result.json` comes last: a folder that has it is whole."""
    write_scenario_table(record, folder / "scenarios.parquet")
    write_history(record.history, folder)
    if record._rule is not None:
        description, arrays = record._rule.export()
        write_json(folder / "policy.json", description)
        with atomic(folder / "policy.npz") as partial, partial.open("wb") as file:
            np.savez(file, **arrays)
    write_json(folder / "result.json", summary_fields(record))


def write_history(history: Sequence[Mapping[str, Any]], folder: Path) -> None:
    header = list(dict.fromkeys(["stage", "epoch", *(key for row in history for key in row)]))
    write_csv(folder / "metrics.csv", header, ([row.get(key) for key in header] for row in history))


def check_version(content: Any, folder: Path) -> None:
    found = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(found, int):
        raise InputError(f"{folder} has no format_version, so it is not a run of srm-lightning.")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format_version {found}, and this srm-lightning reads up to {FORMAT_VERSION}. "
            "Upgrade srm-lightning to open it."
        )


def read_summary(folder: Path) -> dict[str, Any]:
    if not (folder / "result.json").is_file():
        hint = f" To finish it: srm-lightning train --resume {folder}" if (folder / "run.json").exists() else ""
        raise InputError(f"{folder} holds no finished run: it has no result.json.{hint}")
    content: dict[str, Any] = read_json(folder / "result.json")
    check_version(content, folder)
    return content


def load_record(folder: Path, config: dict[str, Any]) -> Record:
    content = read_summary(folder)
    with _undamaged(folder):
        fields = {name: content[name] for name in _FIELDS}
        for key, name in _SERIES.items():
            fields[key] = pd.Series(fields[key], dtype=float, name=name).rename_axis("institution")
        tables = read_scenario_table(
            folder / "scenarios.parquet", list(content["allocations"]), list(content["groups"])
        )
        table = read_input(folder, config)
        return Record(
            **fields, **tables, config=config, history=_history(folder), _rule=load_rule(folder), _table=table
        )


def load_rule(folder: Path) -> CashRule | None:
    if not (folder / "policy.json").exists():
        return None
    with _undamaged(folder), np.load(folder / "policy.npz", allow_pickle=False) as arrays:
        return CashRule.restore(read_json(folder / "policy.json"), dict(arrays))


def _history(folder: Path) -> list[dict[str, Any]]:
    kinds: dict[str, Any] = {"stage": str, "epoch": int}
    with (folder / "metrics.csv").open(encoding="utf-8-sig", newline="") as file:
        return [{k: kinds.get(k, float)(v) for k, v in row.items() if v} for row in csv.DictReader(file)]


@contextmanager
def _undamaged(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each format has its own errors for a damaged file
        raise InputError(f"The run in {folder} is damaged: {type(error).__name__}: {error}") from error
