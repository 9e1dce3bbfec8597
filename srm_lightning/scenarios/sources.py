"""From the `scenarios` settings to the rows to train on and the rows to evaluate."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from srm_lightning.config.parts import arguments_of
from srm_lightning.config.settings import LawSettings, TableSettings
from srm_lightning.config.user_code import name_of
from srm_lightning.errors import InputError
from srm_lightning.scenarios.history import at_latest_volatility
from srm_lightning.scenarios.laws import Law
from srm_lightning.scenarios.reading.files.frames import WEIGHTS, as_frame
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.scenarios import keeping_gaps, read_table
from srm_lightning.scenarios.sampling import build_law, train_and_test
from srm_lightning.scenarios.table import Scenarios, default_names

_SOURCES = ("kind", "path")


@dataclass(frozen=True, eq=False)
class Samples:
    """`settings` describe these rows, given `table` too when they came from memory and not from a file.

    The `plan` is the settings that were decided in reading a table, beyond those that were given.
    """

    settings: TableSettings | LawSettings
    train: Scenarios
    evaluation: Scenarios
    held_out: Scenarios | None = None
    table: Scenarios | None = None
    law: Law | None = None
    plan: Mapping[str, Any] = field(default_factory=dict)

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
) -> Samples:
    """Sample the law, or read the file, or take `table`: a DataFrame, an array, a tensor or a `Law`.

    A table read `as_history` is for rolling windows: it keeps its gaps, and each window rescales its own rows.
    """
    seed = seed if settings.seed is None else settings.seed
    if isinstance(settings, LawSettings):
        law = table if isinstance(table, Law) else build_law(settings)
        train, test = train_and_test(law, settings.n_train, settings.n_test, seed)
        if settings.fresh:
            test = replace(test, notes=(*test.notes, "The training scenarios are drawn anew every epoch."))
        return Samples(settings, train, test, law=law)
    if table is None and settings.path is None:
        raise InputError("There are no scenarios. Set scenarios.path to a file, or scenarios.kind to a law.")
    if table is None and settings.path is not None:
        settings = settings.model_copy(update={"path": str(Path(settings.path).expanduser().absolute())})
    reading = read_table(keeping_gaps(settings) if as_history else settings, table, members=members)
    whole = reading.scenarios
    decay = None if as_history else settings.volatility_decay
    rescaled = whole if decay is None else at_latest_volatility(whole, decay)
    kept, aside = rescaled.hold_out(settings.holdout, seed) if settings.holdout else (rescaled, None)
    if aside is not None:
        kept = replace(kept, notes=(*kept.notes, f"Held out {len(aside):,} rows, chosen at random."))
    return Samples(settings, kept, kept, aside, None if table is None else whole, plan=reading.plan.decisions())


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
