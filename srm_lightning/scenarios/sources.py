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
from srm_lightning.scenarios import table as tables
from srm_lightning.scenarios.blocks import BlockReader, LawBlockReader, StreamRows
from srm_lightning.scenarios.history import at_latest_volatility
from srm_lightning.scenarios.laws import Holding, Law, Subset, build_law, names_of, train_and_test
from srm_lightning.scenarios.positions import POSITIONS, as_instruments, held_instruments, members_pnl
from srm_lightning.scenarios.reading.files.frames import WEIGHTS, as_frame
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.plan import Log
from srm_lightning.scenarios.reading.positions import read_positions
from srm_lightning.scenarios.reading.scenarios import read_instruments, read_table, with_gaps_kept
from srm_lightning.scenarios.reading.streamed import ParquetBlockReader, should_stream
from srm_lightning.scenarios.stream import Stream, survey
from srm_lightning.scenarios.table import Array, ScenarioTable, default_names, split_holdout

_SOURCES = ("kind", "path")


@dataclass(frozen=True, eq=False)
class ScenarioSource:
    """The rows to train on and to evaluate, and where they came from.

    Attributes:
        settings: They describe these rows, given `table` too when those came from memory and not from a file.
        law: The law of the members' P&L, if they have one.
        plan: The settings that were decided in reading a table, beyond those that were given.
        source: The table as it was read, or a law's test sample. With `positions` its columns are instruments.
        kept: Which of its rows are evaluated, if some are held out.
        stream: The scenarios, if they are streamed. `source` and `evaluation` then only stand in for them.
    """

    settings: TableSettings | LawSettings
    training: ScenarioTable
    evaluation: ScenarioTable
    holdout: ScenarioTable | None = None
    table: ScenarioTable | None = None
    law: Law | None = None
    plan: Mapping[str, Any] = field(default_factory=dict)
    source: ScenarioTable | None = None
    positions: pd.DataFrame | None = None
    kept: NDArray[np.intp] | None = None
    stream: Stream | None = None

    @property
    def moves(self) -> Array:
        """The instruments' P&L on the evaluation rows, (M, K). Without positions it has no columns."""
        if self.positions is None or self.source is None:
            return np.empty((len(self.evaluation), 0))
        return self.source.pnl if self.kept is None else self.source.pnl[self.kept]

    @property
    def fresh(self) -> bool:
        """Whether every epoch trains on new draws from the law."""
        return isinstance(self.settings, LawSettings) and self.settings.fresh


def load_scenarios(
    settings: TableSettings | LawSettings,
    seed: int,
    table: Any = None,
    members: InstitutionTable | None = None,
    as_history: bool = False,
    positions: pd.DataFrame | None = None,
) -> ScenarioSource:
    """Sample the law, or read the file, or take `table`: a DataFrame, an array, a tensor or a `Law`.

    A table read `as_history` is for rolling windows: it keeps its gaps, and each window rescales its own rows.
    `positions` take the place of the file that the settings name.
    """
    log = Log()
    if settings.positions is not None:
        settings, positions = load_positions(settings, positions, log)
    if isinstance(settings, LawSettings):
        return _drawn(settings, seed if settings.seed is None else settings.seed, table, positions, log)
    if table is not None and settings.stream is True:
        raise InputError("scenarios.stream is set, but the table is in memory. Give the path of a Parquet file.")
    if table is None and settings.path is None:
        raise InputError("There are no scenarios. Set scenarios.path to a file, or scenarios.kind to a law.")
    if table is None and settings.path is not None:
        settings = settings.model_copy(update={"path": str(Path(settings.path).expanduser().absolute())})
    if table is None and not as_history and should_stream(settings):
        blocks = ParquetBlockReader(settings, None if positions is None else held_instruments(positions), members)
        return replace(_streamed(settings, blocks, positions, log), plan=blocks.reading.plan.decisions())
    asked = with_gaps_kept(settings) if as_history else settings
    if positions is None:
        reading = read_table(asked, table, members=members)
    else:
        reading = read_instruments(asked, table, held_instruments(positions))
    source = _with_log(reading.scenarios, log)
    split = samples_of(settings, seed, source, positions, rescale=not as_history)
    return replace(split, table=None if table is None else source, plan=reading.plan.decisions())


def _drawn(settings: LawSettings, seed: int, given: Any, positions: pd.DataFrame | None, log: Log) -> ScenarioSource:
    law = given if isinstance(given, Law) else build_law(settings)
    law = law if settings.columns is None else Subset(law, settings.columns)
    log.notes += ["The training scenarios are drawn anew every epoch."] if settings.fresh else []
    width = max(len(names_of(law)), 0 if positions is None else len(positions))
    is_large = max(settings.n_train, settings.n_test) * width > tables.MAX_CELLS
    if settings.stream is True or (settings.stream == "auto" and is_large):
        count = min(settings.n_train, tables.LARGE_CELLS // width)
        log.notes += (
            [f"Any training uses {count:,} draws, which is all that a stream holds."]
            if count < settings.n_train
            else []
        )
        train, _ = train_and_test(law, count, 1, seed)
        blocks = LawBlockReader(law, settings.n_test, seed)
        blocks.notes = blocks.notes if positions is None else as_instruments(blocks.notes)
        split = _streamed(settings, blocks, positions, log)
    else:
        train, test = train_and_test(law, settings.n_train, settings.n_test, seed)
        test = test if positions is None else replace(test, notes=as_instruments(test.notes))
        split = samples_of(settings, seed, _with_log(test, log), positions)
    if positions is not None:
        return replace(split, training=members_pnl(train, positions), law=Holding(law, positions))
    return replace(split, training=train, law=law)


def _streamed(
    settings: TableSettings | LawSettings, blocks: BlockReader, positions: pd.DataFrame | None, log: Log
) -> ScenarioSource:
    stream = survey(blocks, positions)
    if stream.rows < blocks.count:
        log.notes.append(f"Left out {blocks.count - stream.rows:,} rows that have a gap, or a weight of 0.")
    elif getattr(settings, "missing", None) == "zero":
        log.notes.append("Took 0 for any missing value.")
    if stream.has_counts and stream.weight > stream.rows:
        log.warnings.append(
            f"The weights are whole numbers, so the standard errors count {stream.weight:,.0f} independent draws. If "
            "the weights are only relative, scale them to sum to 1."
        )
    blocks.notes, blocks.warnings = (*blocks.notes, *log.notes), (*blocks.warnings, *log.warnings)
    return reduced_to(stream.worst, stream, settings.model_copy(update={"stream": True}))


def reduced_to(kept: StreamRows, stream: Stream, settings: TableSettings | LawSettings) -> ScenarioSource:
    """These rows of a stream, with stand-ins for the rest."""
    split = samples_of(settings, 0, stream.reduced(kept), stream.positions)
    evaluation = replace(split.evaluation, moments=stream.moments)
    return replace(split, training=evaluation, evaluation=evaluation, stream=stream)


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
    source: ScenarioTable,
    positions: pd.DataFrame | None,
    rescale: bool = True,
) -> ScenarioSource:
    """From the table as it was read: multiply by the positions, rescale to the latest volatility, and hold rows out."""
    rows = source
    if positions is not None:
        held = len(held_instruments(positions))
        note = f"{len(positions):,} members hold positions in {held:,} of the {len(source.names):,} instruments."
        rows = replace(members_pnl(source, positions), notes=(*source.notes, note))
    if isinstance(settings, TableSettings) and settings.volatility_decay is not None and rescale:
        rows = at_latest_volatility(rows, settings.volatility_decay)
    if not (isinstance(settings, TableSettings) and settings.holdout):
        return ScenarioSource(settings, rows, rows, source=source, positions=positions)
    kept, aside = split_holdout(len(rows), settings.holdout, seed if settings.seed is None else settings.seed)
    evaluation = replace(rows.take(kept), notes=(*rows.notes, f"Held out {len(aside):,} rows, chosen at random."))
    return ScenarioSource(
        settings, evaluation, evaluation, rows.take(aside), source=source, positions=positions, kept=kept
    )


def _with_log(scenarios: ScenarioTable, log: Log) -> ScenarioTable:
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
