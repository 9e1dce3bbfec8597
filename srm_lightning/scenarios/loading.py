"""Building a `ScenarioSource` from the settings: by drawing from a law, reading a table, or opening a stream."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from srm_lightning.config.parts import get_recorded_arguments
from srm_lightning.config.settings import MATRIX_KEYS, LawSettings, ProposalSettings
from srm_lightning.config.table_settings import PositionsSettings, TableSettings
from srm_lightning.config.user_code import get_import_name
from srm_lightning.errors import InputError, format_names
from srm_lightning.ranks import Ranks
from srm_lightning.scenarios import table as limits
from srm_lightning.scenarios.blocks import BlockReader, LawBlockReader
from srm_lightning.scenarios.importance import Proposal
from srm_lightning.scenarios.laws import (
    Law,
    MarginalLaw,
    PortfolioLaw,
    build_law,
    check_from_normals,
    count_normals,
    draw_train_and_test,
    get_law_names,
)
from srm_lightning.scenarios.positions import (
    POSITIONS_FILE,
    Instruments,
    compute_member_pnl,
    held_instruments,
    reword_notes_for_instruments,
)
from srm_lightning.scenarios.reading.apply import Reading
from srm_lightning.scenarios.reading.files.frames import WEIGHTS_COLUMN, is_data_frame, to_dataframe
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.instruments import InstrumentReader
from srm_lightning.scenarios.reading.matrix import read_matrix
from srm_lightning.scenarios.reading.plan import ReadingLog
from srm_lightning.scenarios.reading.positions import read_positions
from srm_lightning.scenarios.reading.scenarios import allow_gaps, read_table
from srm_lightning.scenarios.reading.steps.pnl import describe_whole_number_weights
from srm_lightning.scenarios.reading.streamed import HEAD_ROWS, ParquetBlockReader, list_stream_columns, should_stream
from srm_lightning.scenarios.source import ScenarioSource, build_source
from srm_lightning.scenarios.stream import StreamSource, summarise_stream
from srm_lightning.scenarios.table import ScenarioTable, default_names

# A mapping that has one of these keys is a section of settings, and not a table.
_SOURCE_KEYS = ("kind", "path")
_WEIGHTED_NOTE = "Importance sampling drew the stressed ones more often, and their weights correct for that."
_NO_GAIN_NOTE = "They are plain draws, because the pilot of importance sampling found nothing to gain."


def load_scenarios(
    settings: TableSettings | LawSettings,
    seed: int,
    data: Any = None,
    *,
    positions: pd.DataFrame | None = None,
    institutions: InstitutionTable | None = None,
    as_history: bool = False,
    ranks: Ranks | None = None,
    choose_proposal: Callable[[Law], ProposalSettings] | None = None,
) -> ScenarioSource:
    """Draw, read or stream the scenarios that the settings describe.

    Args:
        settings: The config's section `scenarios`.
        seed: The seed for draws and for the holdout, unless the settings have their own.
        data: A DataFrame, an array, a tensor or a `Law`, which takes the place of the file or law in the settings.
        positions: A table of positions, which takes the place of the file in the settings.
        institutions: The institution table, in case the exposures are one of its columns.
        as_history: Whether the table is for rolling windows. It then keeps its gaps, and is not rescaled.
        ranks: The processes that share the first pass over a stream. The default is this process alone.
        choose_proposal: Fits a proposal to the law of the members' P&L, if importance sampling is not given one.

    Returns:
        The scenarios, with settings in which every path is absolute.

    Raises:
        InputError: If the scenarios or the positions can't be read, or don't fit the settings.
    """
    ranks = ranks or Ranks()
    log = ReadingLog()
    if settings.positions is not None and positions is None:
        file = PositionsSettings.from_setting(settings.positions)
        settings = settings.model_copy(update={"positions": file.path if isinstance(settings.positions, str) else file})
    if isinstance(settings, LawSettings):
        seed = seed if settings.seed is None else settings.seed
        return _draw_from_law(settings, seed, data, positions, log, ranks, choose_proposal)

    if data is not None and settings.stream is True:
        raise InputError("scenarios.stream is set, but the table is in memory. Give the path of a Parquet file.")
    if data is None:
        if settings.path is None:
            raise InputError("There are no scenarios. Set scenarios.path to a file, or scenarios.kind to a law.")
        settings = settings.model_copy(update={"path": str(Path(settings.path).expanduser().absolute())})
        if not as_history and should_stream(settings):
            reader, positions = open_block_reader(settings, positions, institutions, log)
            stream = _open_stream(settings, reader, positions, log, ranks)
            return replace(stream, plan=reader.reading.plan.collect_decisions())

    reading, positions = read_in_memory(
        allow_gaps(settings) if as_history else settings, data, positions, institutions, log
    )
    raw = _with_messages(reading.scenarios, log)
    source = build_source(settings, seed, raw, positions, rescale=not as_history)
    return replace(source, memory_table=None if data is None else raw, plan=reading.plan.collect_decisions())


def read_in_memory(
    settings: TableSettings,
    data: Any,
    positions: pd.DataFrame | None,
    institutions: InstitutionTable | None,
    log: ReadingLog,
) -> tuple[Reading, pd.DataFrame | None]:
    """Read a whole table of scenarios, and any positions. The arguments are those of `load_scenarios`."""
    if settings.positions is None:
        return read_table(settings, data, None, institutions), None
    reader = InstrumentReader(settings, data)
    positions = _load_positions(settings, positions, reader.names, log)
    return reader.read(held_instruments(positions)), positions


def open_block_reader(
    settings: TableSettings, positions: pd.DataFrame | None, institutions: InstitutionTable | None, log: ReadingLog
) -> tuple[ParquetBlockReader, pd.DataFrame | None]:
    """Open a table for streaming, and read any positions. The arguments are those of `load_scenarios`."""
    if settings.positions is None:
        return ParquetBlockReader(settings, None, institutions), None
    positions = _load_positions(settings, positions, list_stream_columns(settings), log)
    return ParquetBlockReader(settings, held_instruments(positions), institutions), positions


def _load_positions(
    settings: TableSettings | LawSettings, table: pd.DataFrame | None, instruments: Sequence[str], log: ReadingLog
) -> pd.DataFrame:
    """Read the members' positions.

    Args:
        settings: The config's section `scenarios`, which has `positions`.
        table: A table in memory, to read in place of the file.
        instruments: The names of the scenarios' columns.
        log: Receives the notes and warnings.
    """
    assert settings.positions is not None
    source = PositionsSettings.from_setting(settings.positions) if table is None else table
    known = Instruments(instruments, getattr(settings, "values", "pnl"))
    positions = read_positions(source, "scenarios.positions", known, log)
    if not positions.any(axis=None):
        raise InputError("scenarios.positions: every quantity is zero.")
    if isinstance(source, PositionsSettings):
        _offer_to_exclude(source, positions, instruments)
    return positions


def _offer_to_exclude(settings: PositionsSettings, positions: pd.DataFrame, instruments: Sequence[str]) -> None:
    """Ask about holdings that have no scenarios and resemble none, such as a line of cash or a column of margins."""
    available = set(instruments)
    held_names = held_instruments(positions)
    missing = [name for name in held_names if name not in available]
    totals = positions.sum()
    if 1 < len(missing) < len(held_names) and math.isclose(2 * totals[missing].sum(), totals.sum()):
        raise InputError(
            f"scenarios.positions: {format_names(missing)} have no scenarios, and their quantities add up to those of "
            "the instruments. If they are members' subtotals, as in a compact pivot table, give the members a column."
        )
    are_few = 0 < len(missing) <= len(held_names) / 2
    if are_few and not any(get_close_matches(name, available) for name in missing):
        raise InputError(
            f"scenarios.positions: there is a position in {format_names(missing)}, but the scenarios have no column of "
            "that name. Add its scenarios. If it bears no risk or is not an instrument, leave it out with exclude.",
            {"exclude": [*settings.exclude, *missing]},
            section="scenarios.positions",
        )


def load_law(settings: LawSettings) -> Law:
    """Read any file that holds a law's matrix, and build the law.

    Raises:
        InputError: If the file can't be read, or the law's settings are invalid.
    """
    matrices = {key: read_matrix(path, f"scenarios.{key}") for key, path in _find_matrix_files(settings).items()}
    return build_law(settings.model_copy(update=matrices))


def _find_matrix_files(settings: LawSettings) -> dict[str, str]:
    """Return the absolute path of each matrix that is given as a file, by its key."""
    values = {key: getattr(settings, key, None) for key in MATRIX_KEYS}
    return {key: str(Path(path).expanduser().absolute()) for key, path in values.items() if isinstance(path, str)}


def _draw_from_law(
    settings: LawSettings,
    seed: int,
    data: Any,
    positions: pd.DataFrame | None,
    log: ReadingLog,
    ranks: Ranks,
    choose_proposal: Callable[[Law], ProposalSettings] | None,
) -> ScenarioSource:
    """Draw the training sample, and draw or stream the test sample. `data` is the law, if the user gave an object."""
    settings = settings.model_copy(update=_find_matrix_files(settings))
    law = data if isinstance(data, Law) else load_law(settings)
    if settings.columns is not None:
        law = MarginalLaw(law, settings.columns)
    if settings.positions is not None:
        positions = _load_positions(settings, positions, get_law_names(law), log)
    if settings.fresh:
        log.notes.append("The training scenarios are drawn anew every epoch.")

    member_law = law if positions is None else PortfolioLaw(law, positions)
    width = max(len(get_law_names(law)), len(get_law_names(member_law)))
    if settings.sampling == "importance":
        check_from_normals(law)
        _check_fits_in_memory(settings, max(width, count_normals(law)))
        settings = _fill_in_proposal(settings, member_law, choose_proposal)

    is_large = max(settings.n_train, settings.n_test) * width > limits.MAX_CELLS
    source: ScenarioSource
    if settings.stream is True or (settings.stream == "auto" and is_large):
        n_train = min(settings.n_train, limits.LARGE_CELLS // width)
        if n_train < settings.n_train:
            log.notes.append(f"Any training uses {n_train:,} draws, which is all that a stream holds.")
        training, _ = draw_train_and_test(law, n_train, 1, seed)
        reader = LawBlockReader(law, settings.n_test, seed)
        if positions is not None:
            reader.notes = reword_notes_for_instruments(reader.notes)
        source = _open_stream(settings, reader, positions, log, ranks)
    else:
        proposal = Proposal.from_settings(settings)
        training, test = draw_train_and_test(law, settings.n_train, settings.n_test, seed, proposal)
        if settings.sampling == "importance":  # A what-if keeps only the first note.
            test = replace(test, notes=(f"{test.notes[0]} {_NO_GAIN_NOTE if proposal is None else _WEIGHTED_NOTE}",))
        if positions is not None:
            test = replace(test, notes=reword_notes_for_instruments(test.notes))
        source = build_source(settings, seed, _with_messages(test, log), positions)

    if positions is not None:
        training = compute_member_pnl(training, positions)
    return replace(source, training=training, law=member_law)


def _check_fits_in_memory(settings: LawSettings, width: int) -> None:
    """Refuse an importance sample that would have to be streamed, given the number of values in each row."""
    max_rows = limits.MAX_CELLS // width
    if max(settings.n_train, settings.n_test) > max_rows:
        raise InputError(
            f"scenarios.sampling: importance can't be streamed, and at most {max_rows:,} of these rows fit in memory. "
            "Lower n_test and n_train, since far fewer rows are needed, or set sampling to plain."
        )


def _fill_in_proposal(
    settings: LawSettings, law: Law, choose_proposal: Callable[[Law], ProposalSettings] | None
) -> LawSettings:
    """Return the settings with a proposal for the law: the one that they have, or else a new one."""
    if settings.proposal is None:
        if choose_proposal is None:
            raise InputError(
                "scenarios.sampling: importance aims its draws at a problem, and there is none here. Use solve, or "
                "pass the proposal from a run's config, as in proposal=result.config['scenarios']['proposal']."
            )
        return settings.model_copy(update={"proposal": choose_proposal(law)})
    means = settings.proposal.means
    if means and len(means[0]) != count_normals(law):
        raise InputError(
            f"scenarios.proposal was fitted to a law of {len(means[0]):,} normals, and this law has "
            f"{count_normals(law):,}. Set scenarios.proposal to null to fit a new one."
        )
    return settings


def _open_stream(
    settings: TableSettings | LawSettings,
    reader: BlockReader,
    positions: pd.DataFrame | None,
    log: ReadingLog,
    ranks: Ranks,
) -> StreamSource:
    """Make the first pass over a stream, and tell the user what it found about the gaps and the weights."""
    summary = summarise_stream(reader, positions, ranks)
    dropped_count = reader.count - summary.row_count - len(set(getattr(settings, "skip_rows", None) or ()))
    if dropped_count:
        log.notes.append(f"Left out {dropped_count:,} rows that have a gap, or a weight of 0.")
    elif isinstance(settings, TableSettings) and settings.missing == "zero":
        log.notes.append("Took 0 for any missing value.")
    if summary.ends_with_total and summary.row_count > HEAD_ROWS:  # The reader has seen all of a shorter table.
        log.warnings.append("The last row is the total of the others. If it is not a scenario, remove it.")
    if summary.has_counts and summary.total_weight > summary.row_count:
        log.warnings.append(describe_whole_number_weights(summary.total_weight, summary.row_count))
    reader.notes = (*reader.notes, *log.notes)
    reader.warnings = (*reader.warnings, *log.warnings)
    return StreamSource.from_summary(settings.model_copy(update={"stream": True}), reader, summary, positions)


def _with_messages(table: ScenarioTable, log: ReadingLog) -> ScenarioTable:
    """Return the table with the log's notes and warnings added to its own."""
    if not (log.notes or log.warnings):
        return table
    return replace(table, notes=(*table.notes, *log.notes), warnings=(*table.warnings, *log.warnings))


def as_settings(scenarios: Any, options: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """Separate the scenarios that a user passes in Python into settings and data.

    Args:
        scenarios: A path, a section of settings, a table in memory, a `Law`, or None.
        options: Further keys of the config's section `scenarios`.

    Returns:
        That section, and the table or the law if one was given.

    Raises:
        InputError: If the scenarios are given in two ways, or a law is given as a class.
    """
    if isinstance(scenarios, type) and issubclass(scenarios, Law):
        raise InputError(f"Give an object of the law, such as {scenarios.__name__}(), and not its class.")
    if isinstance(scenarios, Law) and not set(_SOURCE_KEYS) & set(options):
        description = {
            "kind": "custom",
            "target": get_import_name(scenarios),
            "args": get_recorded_arguments(scenarios),
        }
        return {**options, **description}, scenarios
    if isinstance(scenarios, str | PathLike):
        return {**options, "path": scenarios}, None
    if isinstance(scenarios, Mapping) and any(isinstance(scenarios.get(key), str | PathLike) for key in _SOURCE_KEYS):
        return {**scenarios, **options}, None
    if scenarios is not None and (options.get("path") is not None or options.get("kind", "file") != "file"):
        raise InputError("Give the scenarios in one way: as a table, as a path or as a kind of law.")
    return dict(options), scenarios


def take_positions(section: dict[str, Any]) -> pd.DataFrame | None:
    """Remove a DataFrame of positions from the section `scenarios`, and return it.

    The name of the file in which a run saves the positions takes its place. A path stays, and gives None.
    """
    positions = section.get("positions")
    if positions is None or names_a_file(positions):
        return None
    if not is_data_frame(positions):
        raise InputError(f"positions should be a path or a DataFrame; got {type(positions).__name__}.")
    section["positions"] = POSITIONS_FILE
    return to_dataframe(positions, "positions")


def names_a_file(value: Any) -> bool:
    """Return whether a setting is a path, or a mapping that has one."""
    return isinstance(value, str | PathLike) or (isinstance(value, Mapping) and "path" in value)


def add_weight_column(section: dict[str, Any], table: Any, weights: Any) -> tuple[dict[str, Any], pd.DataFrame]:
    """Add weights that were given separately to a table in memory, as its weight column.

    Returns:
        The section `scenarios` with that column's name, and the table as a DataFrame.

    Raises:
        InputError: If there is no table in memory, it has weights already, or the weights don't match its rows.
    """
    if table is None or isinstance(table, Law) or section.get("weight_column") is not None:
        raise InputError("weights go with a table in memory that has no weight_column. A file has its own.")
    frame = to_dataframe(table)
    if isinstance(frame.columns, pd.RangeIndex):
        frame = frame.set_axis(list(default_names(frame.shape[1])), axis=1)
    column = to_dataframe(weights, "weights")
    if column.shape != (len(frame), 1):
        raise InputError(f"weights has the shape {column.shape}, but the table has {len(frame)} rows.")
    if isinstance(weights, pd.Series) and isinstance(table, pd.DataFrame) and not weights.index.equals(frame.index):
        raise InputError("weights has another index than the table. Align the two first.")
    return section | {"weight_column": WEIGHTS_COLUMN}, frame.assign(**{WEIGHTS_COLUMN: column.to_numpy()[:, 0]})
