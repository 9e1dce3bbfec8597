"""The members' P&L from their positions in instruments, X = F P'.

F is the P&L of one unit of each of K instruments in M scenarios, with shape (M, K). The positions P are a DataFrame of
floats, with one row for each of N members and one column per instrument.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.scenarios.table import Array, ScenarioTable, check_size

# The name of the file that holds the positions in a run's folder.
POSITIONS_FILE = "positions.parquet"
# The name of the only member, if a table of positions has no column of members.
SINGLE_BOOK = "Portfolio"


@dataclass(frozen=True)
class Instruments:
    """What the scenarios say about the instruments, which helps in reading a table of positions.

    Attributes:
        names: The scenarios' columns. There are none if the scenarios can't be read.
        values: The kind of values in the scenarios, as in the setting `scenarios.values`.
    """

    names: Sequence[str] = ()
    values: str = "pnl"

    @property
    def are_money(self) -> bool:
        """Whether a position is an amount of money, as it is with returns or prices, and not a number of units."""
        return self.values not in ("pnl", "losses")

    def find(self, name: str) -> str | None:
        """Return the column with this name, or else the only one whose name differs just in case, or else None."""
        spellings = self._names_by_folded_case.get(name.casefold(), [])
        if name in spellings:
            return name
        return spellings[0] if len(spellings) == 1 else None

    @cached_property
    def _names_by_folded_case(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name in dict.fromkeys(self.names):
            groups.setdefault(name.casefold(), []).append(name)
        return groups


def compute_member_pnl(unit_pnl: ScenarioTable, positions: pd.DataFrame) -> ScenarioTable:
    """Compute the members' scenarios X = F P' from the instruments' scenarios F.

    A gap in an instrument's P&L becomes a gap for each member that holds the instrument.

    Args:
        unit_pnl: F, the P&L of one unit of each instrument.
        positions: P, with one row per member and one column per instrument.

    Raises:
        InputError: If the result would be too large, or a member holds an instrument that has no scenarios.

    Example:
        >>> unit_pnl = ScenarioTable(np.array([[1.0, -2.0], [0.5, 3.0]]), ("Oil", "Gas"))
        >>> compute_member_pnl(unit_pnl, pd.DataFrame({"Gas": [10.0], "Oil": [-4.0]}, ["Alder"])).pnl.tolist()
        [[-24.0], [28.0]]
    """
    check_size(len(unit_pnl), len(positions), what="The members' P&L")
    holdings = build_position_matrix(positions, unit_pnl.names).T
    if unit_pnl.keeps_gaps:
        pnl = np.where(np.isnan(unit_pnl.pnl) @ (holdings != 0), np.nan, np.nan_to_num(unit_pnl.pnl) @ holdings)
    else:
        pnl = unit_pnl.pnl @ holdings
    return replace(unit_pnl, pnl=pnl, names=tuple(positions.index))


def build_position_matrix(positions: pd.DataFrame, instruments: Sequence[str]) -> Array:
    """Return the positions P as an array of shape (N, K), with its columns in the order of the K `instruments`.

    Raises:
        InputError: If a member holds an instrument that is not among them.
    """
    check_instruments_have_scenarios(held_instruments(positions), instruments)
    return positions.reindex(columns=list(instruments), fill_value=0.0).to_numpy(np.float64)


def held_instruments(positions: pd.DataFrame) -> list[str]:
    """Return the instruments in which at least one member has a non-zero position."""
    return list(positions.columns[positions.any()])


def check_instruments_have_scenarios(required: Sequence[str], available: Sequence[str]) -> None:
    """Check that the scenarios have a column for every instrument that is held.

    Args:
        required: The instruments that the members hold.
        available: The columns of the scenarios.

    Raises:
        InputError: If an instrument has no column.
    """
    columns = set(available)
    missing = [name for name in required if name not in columns]
    if missing:
        raise InputError(
            f"There is a position in {format_names(missing)}, but the scenarios have no column of that name, or left "
            f"it out for a gap or a fault while no one held it. {suggest(missing[0], available)}"
        )


def apply_trades(positions: pd.DataFrame, trades: pd.DataFrame) -> pd.DataFrame:
    """Return the positions plus the trades. Any new members and instruments come after the existing ones."""
    members = positions.index.union(trades.index, sort=False)
    instruments = positions.columns.union(trades.columns, sort=False)
    aligned_positions = positions.reindex(index=members, columns=instruments, fill_value=0.0)
    aligned_trades = trades.reindex(index=members, columns=instruments, fill_value=0.0)
    return (aligned_positions + aligned_trades).rename_axis("member")


def make_unit_pnl_settings(settings: TableSettings) -> TableSettings:
    """Return the settings that read a table as the P&L of one unit of each instrument.

    For a table of returns or prices, a position is an amount of money, so one unit is an exposure of 1.
    """
    if settings.values in ("pnl", "losses"):
        return settings
    return settings.model_copy(update={"exposures": 1.0})


def reword_notes_for_instruments(notes: Sequence[str]) -> tuple[str, ...]:
    """Reword a table's first note, which counts its columns, so that it calls them instruments and not institutions."""
    return (notes[0].replace("institution", "instrument"), *notes[1:])
