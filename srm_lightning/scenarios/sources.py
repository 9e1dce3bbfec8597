"""From the `scenarios` settings to the rows to train on and the rows to evaluate."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from srm_lightning.config.parts import arguments_of
from srm_lightning.config.settings import LawSettings, SideTableSettings, TableSettings
from srm_lightning.config.user_code import name_of
from srm_lightning.errors import InputError
from srm_lightning.scenarios.history import at_latest_volatility
from srm_lightning.scenarios.laws import Law
from srm_lightning.scenarios.positions import POSITIONS, as_instruments, held_instruments, members_pnl
from srm_lightning.scenarios.reading.files.frames import WEIGHTS, as_frame
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.positions import read_positions
from srm_lightning.scenarios.reading.scenarios import keeping_gaps, read_instruments, read_table
from srm_lightning.scenarios.reading.steps.log import Log
from srm_lightning.scenarios.sampling import Holding, build_law, train_and_test
from srm_lightning.scenarios.table import Scenarios, default_names, hold_out

_SOURCES = ("kind", "path")


@dataclass(frozen=True, eq=False)
class Samples:
    """The rows to train on and to evaluate, and where they came from.

    Attributes:
        settings: They describe these rows, given `table` too when those came from memory and not from a file.
        law: The law of the members' P&L, if they have one.
        plan: The settings that were decided in reading a table, beyond those that were given.
        source: The table as it was read, or a law's test sample. With `positions` its columns are instruments.
        kept: Which of its rows are evaluated, if some are held out.
    """

    settings: TableSettings | LawSettings
    train: Scenarios
    evaluation: Scenarios
    held_out: Scenarios | None = None
    table: Scenarios | None = None
    law: Law | None = None
    plan: Mapping[str, Any] = field(default_factory=dict)
    source: Scenarios | None = None
    positions: pd.DataFrame | None = None
    kept: NDArray[np.intp] | None = None

    @property
    def fresh(self) -> bool:
        """Whether every epoch trains on new draws from the law."""
        return isinstance(self.settings, LawSettings) and self.settings.fresh


def load_split(
    settings: TableSettings | LawSettings,
    seed: int,
    table: Any = None,
    members: InstitutionTable | None = None,
    as_history: bool = False,
    positions: pd.DataFrame | None = None,
) -> Samples:
    """Sample the law, or read the file, or take `table`: a DataFrame, an array, a tensor or a `Law`.

    A table read `as_history` is for rolling windows: it keeps its gaps, and each window rescales its own rows.
    `positions` take the place of the file that the settings name.
    """
    log = Log()
    if settings.positions is not None:
        settings, positions = load_positions(settings, positions, log)
    if isinstance(settings, LawSettings):
        law = table if isinstance(table, Law) else build_law(settings)
        seed = seed if settings.seed is None else settings.seed
        train, test = train_and_test(law, settings.n_train, settings.n_test, seed)
        log.notes += ["The training scenarios are drawn anew every epoch."] if settings.fresh else []
        if positions is not None:
            test = replace(test, notes=as_instruments(test.notes))
            law, train = Holding(law, positions), members_pnl(train, positions)
        return replace(samples_of(settings, seed, _with_log(test, log), positions), train=train, law=law)
    if table is None and settings.path is None:
        raise InputError("There are no scenarios. Set scenarios.path to a file, or scenarios.kind to a law.")
    if table is None and settings.path is not None:
        settings = settings.model_copy(update={"path": str(Path(settings.path).expanduser().absolute())})
    asked = keeping_gaps(settings) if as_history else settings
    if positions is None:
        reading = read_table(asked, table, members=members)
    else:
        reading = read_instruments(asked, table, held_instruments(positions))
    source = _with_log(reading.scenarios, log)
    split = samples_of(settings, seed, source, positions, rescale=not as_history)
    return replace(split, table=None if table is None else source, plan=reading.plan.decisions())


def load_positions(
    settings: TableSettings | LawSettings, given: pd.DataFrame | None, log: Log
) -> tuple[TableSettings | LawSettings, pd.DataFrame]:
    """The settings with the whole path of the positions' file, and the positions."""
    assert settings.positions is not None
    file = SideTableSettings.of(settings.positions)
    positions = read_positions(file if given is None else given, "scenarios.positions", log)
    if not positions.any(axis=None):
        raise InputError("scenarios.positions: every quantity is zero.")
    if given is None:
        settings = settings.model_copy(update={"positions": file.path if isinstance(settings.positions, str) else file})
    return settings, positions


def samples_of(
    settings: TableSettings | LawSettings,
    seed: int,
    source: Scenarios,
    positions: pd.DataFrame | None,
    rescale: bool = True,
) -> Samples:
    """From the table as it was read: multiply by the positions, rescale to the latest volatility, and hold rows out."""
    rows = source
    if positions is not None:
        held = len(held_instruments(positions))
        note = f"{len(positions):,} members hold positions in {held:,} of the {len(source.names):,} instruments."
        rows = replace(members_pnl(source, positions), notes=(*source.notes, note))
    if isinstance(settings, TableSettings) and settings.volatility_decay is not None and rescale:
        rows = at_latest_volatility(rows, settings.volatility_decay)
    if not (isinstance(settings, TableSettings) and settings.holdout):
        return Samples(settings, rows, rows, source=source, positions=positions)
    kept, aside = hold_out(len(rows), settings.holdout, seed if settings.seed is None else settings.seed)
    evaluation = replace(rows.take(kept), notes=(*rows.notes, f"Held out {len(aside):,} rows, chosen at random."))
    return Samples(settings, evaluation, evaluation, rows.take(aside), source=source, positions=positions, kept=kept)


def _with_log(scenarios: Scenarios, log: Log) -> Scenarios:
    if not (log.notes or log.warnings):
        return scenarios
    return replace(scenarios, notes=(*scenarios.notes, *log.notes), warnings=(*scenarios.warnings, *log.warnings))


def take_positions(section: dict[str, Any]) -> pd.DataFrame | None:
    """Positions that are given in memory. In the `section`, the name under which a run saves them takes their place."""
    given = section.get("positions")
    if given is None or isinstance(given, str | PathLike) or (isinstance(given, Mapping) and "path" in given):
        return None
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"positions should be a path or a DataFrame; got {type(given).__name__}.")
    section["positions"] = POSITIONS
    return given


def as_settings(scenarios: Any, options: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """A `scenarios` section and a table in memory, from a path, such a section, a table, a law or None."""
    if isinstance(scenarios, type) and issubclass(scenarios, Law):
        raise InputError(f"Give an object of the law, such as {scenarios.__name__}(), and not its class.")
    if isinstance(scenarios, Law) and not set(_SOURCES) & set(options):
        described = {"kind": "custom", "target": name_of(scenarios), "args": arguments_of(scenarios)}
        return {**options, **described}, scenarios
    if isinstance(scenarios, str | PathLike):
        return {**options, "path": scenarios}, None
    if isinstance(scenarios, Mapping) and any(isinstance(scenarios.get(k), str | PathLike) for k in _SOURCES):
        return {**scenarios, **options}, None
    if scenarios is not None and (options.get("path") is not None or options.get("kind", "file") != "file"):
        raise InputError("Give the scenarios in one way: as a table, as a path or as a kind of law.")
    return dict(options), scenarios


def with_weights(section: dict[str, Any], table: Any, weights: Any) -> tuple[dict[str, Any], Any]:
    """The same, with `weights` as the table's weight column."""
    if table is None or isinstance(table, Law) or section.get("weight_column") is not None:
        raise InputError("weights go with a table in memory that has no weight_column. A file has its own.")
    frame, name = as_frame(table), WEIGHTS
    if isinstance(frame.columns, pd.RangeIndex):
        frame = frame.set_axis(list(default_names(frame.shape[1])), axis=1)
    column = as_frame(weights, "weights")
    if column.shape != (len(frame), 1):
        raise InputError(f"weights has the shape {column.shape}, but the table has {len(frame)} rows.")
    if isinstance(weights, pd.Series) and isinstance(table, pd.DataFrame) and not weights.index.equals(frame.index):
        raise InputError("weights has another index than the table. Align the two first.")
    return section | {"weight_column": name}, frame.assign(**{name: column.to_numpy()[:, 0]})
