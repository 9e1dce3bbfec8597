"""Reading stress scenarios for a finished run, in the form that the run's own scenarios had."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, format_names
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.positions import held_instruments, make_unit_pnl_settings, reword_notes_for_instruments
from srm_lightning.scenarios.reading.apply import Reading
from srm_lightning.scenarios.reading.files.frames import is_data_frame
from srm_lightning.scenarios.reading.institutions import add_key_to_error
from srm_lightning.scenarios.reading.scenarios import open_wide_table, read_table
from srm_lightning.scenarios.table import ScenarioTable

# The keys of the section `scenarios` that have no meaning for stress scenarios.
_REFUSED_KEYS = ("kind", "columns", "positions", "stream", "weight_column", "holdout", "seed", "volatility_decay")
# The reader's messages name its settings as keys of the section `scenarios`.
_SCENARIOS_KEY = re.compile(rf"\bscenarios(?=\.(?:{'|'.join(TableSettings.model_fields)})\b)|^scenarios(?=:)")


def read_stress(stress: Any, run: RunRecord) -> tuple[ScenarioTable, TableSettings]:
    """Read stress scenarios of the instruments that a run's members hold, or else of its institutions.

    Args:
        stress: A table, a path, or a mapping of the reader's settings with a `path` or with a DataFrame as `data`.
        run: The run. Its settings say what the numbers mean, unless `stress` says otherwise.

    Returns:
        The P&L, with a name for every row, and the settings with which it was read.

    Raises:
        InputError: If the table can't be read, has a gap, or lacks a column that the run needs.
    """
    options, data = _separate_settings(stress)
    try:
        settings = _build_settings(options, run)
        reading = _read_columns(settings, data, run)
    except InputError as error:
        raise add_key_to_error("stress", InputError(_rename_keys(error.cause), *error.choices)) from None
    table = reading.scenarios
    if settings.values == "prices" and table.dates is None and "values" not in options:
        raise InputError(
            "stress: the run read prices, and a scenario would be the move from one row to the next, but these rows "
            "have no dates. Give each scenario's returns, or set stress.values to prices if the rows are a history.",
            {"values": "returns"},
            section="stress",
        )

    notes = table.notes if run._positions is None else reword_notes_for_instruments(table.notes)
    summary = notes[0].replace("scenarios", "stress scenarios" if len(table) > 1 else "stress scenario", 1)
    warnings = [*table.warnings, *_warn_about_excluded_columns(reading, settings)]
    scenarios = replace(
        table,
        labels=np.array(_name_scenarios(reading), dtype=object),
        notes=(summary, *map(_rename_keys, notes[1:])),
        warnings=tuple(f"stress: {_rename_keys(warning)}" for warning in warnings),
    )
    return scenarios, settings


def _separate_settings(stress: Any) -> tuple[dict[str, Any], Any]:
    """Return the reader's settings, and the table if it is in memory."""
    if isinstance(stress, str | PathLike):
        return {"path": stress}, None
    if isinstance(stress, pd.Series):
        return {}, stress.to_frame().T
    if isinstance(stress, Mapping) and isinstance(stress.get("path"), str | PathLike):
        return dict(stress), None
    if isinstance(stress, Mapping) and is_data_frame(stress.get("data")):
        return {key: value for key, value in stress.items() if key != "data"}, stress["data"]
    return {}, stress


def _build_settings(options: Mapping[str, Any], run: RunRecord) -> TableSettings:
    """Combine the user's settings for the reader with those of the run that say what the numbers mean."""
    for key in _REFUSED_KEYS:
        if key in options:
            raise InputError(
                f"stress.{key} can't be set. Stress scenarios have the run's columns and no probabilities, and every "
                "row is used as it is."
            )
    if run._positions is not None and "exposures" in options:
        raise InputError("stress.exposures can't be set, since the run's positions say how much is held.")
    # A gap that was dropped or read as zero would lower Cover 2, so the run's rule for gaps is not inherited.
    inherited = {key: value for key, value in run.read_as.items() if key != "missing"}
    if options.get("values") in ("pnl", "losses"):
        inherited.pop("exposures", None)  # The stress scenarios are already money.
    settings = validate({"scenarios": inherited | dict(options)}).scenarios
    assert isinstance(settings, TableSettings)
    return settings


def _read_columns(settings: TableSettings, data: Any, run: RunRecord) -> Reading:
    """Read the columns that the run needs. An array has no names, so it must have all the run's columns in order."""
    names = list(run.allocations.index)
    is_array = isinstance(data, np.ndarray | list)
    if run._positions is not None:
        names = list(run._positions.columns) if is_array else held_instruments(run._positions)
        settings = make_unit_pnl_settings(settings)
    try:
        return read_table(settings, data, names)
    except InputError:
        transposed = settings.model_copy(update={"layout": "transposed"})
        if settings.layout != "auto" or not _has_rows_named(transposed, data, names):
            raise
    return read_table(transposed, data, names)


def _has_rows_named(transposed: TableSettings, data: Any, names: Sequence[str]) -> bool:
    """Return whether any of the run's names labels a row, which shows that the scenarios are written side by side."""
    try:
        table, plan, _ = open_wide_table(transposed, data)
    except InputError:
        return False
    return plan.settings.name_column is not None and any(column.name in names for column in table.columns)


def _name_scenarios(reading: Reading) -> list[str]:
    """Return the label of each row, or its number if it has none. A year stays a year, and does not become a date."""
    labels = reading.scenarios.labels
    if labels is None:
        labels = np.full(len(reading.scenarios), "")
    for column in reading.table.find_all([reading.plan.settings.date_column]):
        if column.is_number.all() and len(column) == len(labels) and reading.plan.settings.values != "prices":
            labels = column.strings
    return [str(label) or f"Scenario {row + 1}" for row, label in enumerate(labels)]


def _warn_about_excluded_columns(reading: Reading, settings: TableSettings) -> list[str]:
    """Return a warning if the reader chose to leave out a column of a table whose columns are the scenarios."""
    plan = reading.plan.settings
    excluded = [name for name in plan.exclude if name not in settings.exclude]
    if plan.layout != "transposed" or not excluded:
        return []
    return [
        f"Cover 2 leaves out {format_names(excluded)}. If that is a scenario, give the table with one row per "
        "scenario. Otherwise stress.exclude removes this warning."
    ]


def _rename_keys(message: str) -> str:
    return _SCENARIOS_KEY.sub("stress", message)
