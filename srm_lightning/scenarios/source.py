"""The scenarios of a problem: the rows to train on, the rows to evaluate, and where they came from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from srm_lightning.config.settings import LawSettings
from srm_lightning.config.table_settings import TableSettings
from srm_lightning.ranks import Ranks
from srm_lightning.scenarios.history import rescale_to_latest_volatility
from srm_lightning.scenarios.importance import Proposal
from srm_lightning.scenarios.laws import Law
from srm_lightning.scenarios.positions import compute_member_pnl, held_instruments
from srm_lightning.scenarios.table import Array, ScenarioTable, split_holdout

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Block:
    """M evaluation scenarios that are in memory together.

    Attributes:
        pnl: The P&L of the N institutions, without their buffers, with shape (M, N).
        instrument_pnl: The P&L of one unit of each instrument, with shape (M, K). Without positions, K is zero.
        weights: The weights of the rows as they were given, with shape (M,).
        probabilities: The weights divided by their sum over the whole source, with shape (M,).
        counts: The number of independent draws that each row represents, with shape (M,).
    """

    pnl: Array
    instrument_pnl: Array
    weights: Array
    probabilities: Array
    counts: Array


@dataclass(frozen=True, eq=False)
class ScenarioSource:
    """Scenarios that can be visited in blocks. A table in memory is one block, and a `StreamSource` has many.

    Attributes:
        settings: The settings that give these scenarios again, together with `memory_table` if there is one.
        training: The rows to train on.
        evaluation: The rows that the solvers work on. They are all the evaluation scenarios, except in a stream.
        holdout: The rows that were set aside, to measure the expected utility out of sample.
        memory_table: The table as it was read, if it was given in memory. A run saves it, since no file holds it.
        law: The law of the institutions' P&L, if the scenarios were drawn from one.
        plan: The settings that the reader decided on, in addition to those that were given.
        raw: The table as it was read, or a law's test sample. With positions, its columns are instruments.
        positions: The quantities held, with one row per member and one column per instrument.
        evaluation_rows: The indices of the evaluation rows in `raw`, if some rows are held out.
    """

    settings: TableSettings | LawSettings
    training: ScenarioTable
    evaluation: ScenarioTable
    holdout: ScenarioTable | None = None
    memory_table: ScenarioTable | None = None
    law: Law | None = None
    plan: Mapping[str, Any] = field(default_factory=dict)
    raw: ScenarioTable | None = None
    positions: pd.DataFrame | None = None
    evaluation_rows: NDArray[np.intp] | None = None

    @property
    def fresh(self) -> bool:
        """Whether every epoch trains on new draws from the law."""
        return isinstance(self.settings, LawSettings) and self.settings.fresh

    @property
    def proposal(self) -> Proposal | None:
        """The proposal from which importance sampling drew the scenarios, or None if it did not."""
        return Proposal.from_settings(self.settings)

    @property
    def is_streamed(self) -> bool:
        """Whether `evaluation` holds only a weighted subset of the scenarios."""
        return False

    @property
    def cell_count(self) -> int:
        """The number of rows times the number of institutions, for the larger of the two samples."""
        return max(self.training.pnl.size, self.evaluation.pnl.size)

    def reduce_blocks(self, function: Callable[[Block], T], merge: Callable[[list[T]], T], ranks: Ranks) -> T:
        """Call a function on every block of the evaluation scenarios, and merge the results.

        Args:
            function: Computes a picklable result for one block.
            merge: Combines the results for consecutive blocks into one. It must be associative.
            ranks: The processes among which several blocks are divided.

        Returns:
            The result for all the scenarios, which is the same on every rank.
        """
        return function(self.evaluation_block())

    def evaluation_block(self) -> Block:
        """Return the rows of `evaluation` as one block, which shares their memory."""
        table = self.evaluation
        if self.positions is None or self.raw is None:
            instrument_pnl = np.empty((len(table), 0))
        elif self.evaluation_rows is None:
            instrument_pnl = self.raw.pnl
        else:
            instrument_pnl = self.raw.pnl[self.evaluation_rows]
        weights = np.ones(len(table)) if table.weights is None else table.weights
        return Block(table.pnl, instrument_pnl, weights, table.probabilities, table.draw_counts)


def build_source(
    settings: TableSettings | LawSettings,
    seed: int,
    raw: ScenarioTable,
    positions: pd.DataFrame | None,
    rescale: bool = True,
) -> ScenarioSource:
    """Multiply a table by the positions, rescale it to the latest volatility, and hold rows out, as the settings say.

    Args:
        settings: The config's section `scenarios`.
        seed: The seed for choosing the rows to hold out, unless the settings have their own.
        raw: The table as it was read or drawn.
        positions: The members' positions, if the columns of `raw` are instruments.
        rescale: Whether to apply `volatility_decay`. Rolling windows each rescale their own rows instead.

    Returns:
        A source whose training rows are its evaluation rows.
    """
    table = raw
    if positions is not None:
        held_count = len(held_instruments(positions))
        note = f"{len(positions):,} members hold positions in {held_count:,} of the {len(raw.names):,} instruments."
        table = replace(compute_member_pnl(raw, positions), notes=(*raw.notes, note))
    if isinstance(settings, TableSettings) and settings.volatility_decay is not None and rescale:
        table = rescale_to_latest_volatility(table, settings.volatility_decay)
    if not (isinstance(settings, TableSettings) and settings.holdout):
        return ScenarioSource(settings, table, table, raw=raw, positions=positions)

    holdout_seed = seed if settings.seed is None else settings.seed
    evaluation_rows, holdout_rows = split_holdout(len(table), settings.holdout, holdout_seed)
    note = f"Held out {len(holdout_rows):,} rows, chosen at random."
    evaluation = replace(table.take(evaluation_rows), notes=(*table.notes, note))
    return ScenarioSource(
        settings,
        training=evaluation,
        evaluation=evaluation,
        holdout=table.take(holdout_rows),
        raw=raw,
        positions=positions,
        evaluation_rows=evaluation_rows,
    )
