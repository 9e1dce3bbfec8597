"""Reading what a config points to: the scenarios, and the columns of the institution table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from srm_lightning.config.settings import COLUMN_KEYS, Config, SideTableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.sources import ScenarioSource, load_scenarios

_OF_LAW = ("scenarios.mean", "scenarios.std")


@dataclass(frozen=True, eq=False)
class InMemory:
    """Objects from Python, each of which takes the place of what the config says."""

    scenarios: Any = None
    utility: Any = None
    institution_table: pd.DataFrame | None = None
    positions: pd.DataFrame | None = None


def read_inputs(config: Config, memory: InMemory, as_history: bool = False) -> tuple[Config, ScenarioSource]:
    """The config with each column's values in place of its name, and so with no table; and the scenarios."""
    if (source := _source(config)) is None:
        return config, load_scenarios(
            config.scenarios, config.seed, memory.scenarios, None, as_history, memory.positions
        )
    columns = config.columns
    members = InstitutionTable(source if memory.institution_table is None else memory.institution_table, columns)
    _refuse_numbers_like_columns(config, members)
    if of_law := [key for key in _OF_LAW if key in columns]:
        mappings = (list(value) for key in _OF_LAW if isinstance(value := config.at(key), Mapping))
        names = next(mappings, None) or members.names()
        config = config.changed({key: members.numbers(key, names) for key in of_law})
    split = load_scenarios(config.scenarios, config.seed, memory.scenarios, members, as_history, memory.positions)
    read = split.evaluation
    values = {
        key: members.groups(key, read.names) if key == "sharing.groups" else members.numbers(key, read.names)
        for key in columns
    }
    filled = config.changed({"scenarios": split.settings, "institution_table": None} | values)
    read = replace(read, notes=(*read.notes, *members.notes), warnings=(*read.warnings, *members.warnings))
    train = read if split.training is split.evaluation else split.training
    return filled, replace(split, settings=filled.scenarios, training=train, evaluation=read)


def with_columns(resolved: Config, given: Config, memory: InMemory) -> Config:
    """The config to save. It names the table's file and columns again, so that a resumed run sees any change.

    The values of a table in memory stay spelled out. So do exposures, within scenarios that came from memory.
    """
    columns = {key: name for key, name in given.columns.items() if resolved.at(key) is not None}
    if (source := _source(given)) is None or memory.institution_table is not None or not columns:
        return resolved
    table = source.path if isinstance(given.institution_table, str) else source
    return resolved.changed({**columns, "institution_table": table})


def _source(config: Config) -> SideTableSettings | None:
    return None if config.institution_table is None else SideTableSettings.of(config.institution_table)


def _refuse_numbers_like_columns(config: Config, members: InstitutionTable) -> None:
    """`buffers: 2024` is an amount, though a column may be called after that year. Zero is the usual default."""
    for key in COLUMN_KEYS:
        if isinstance(value := config.at(key), float) and value and (name := f"{value:.15g}") in members.headings:
            raise InputError(
                f"{key}: {name} could be a number or the column {name!r} of {members.source}. Give that column a "
                "name that isn't a number."
            )
