"""Members' P&L from their positions: X = F P', where F is the P&L of one unit of each instrument.

Positions P are a DataFrame of floats, with a row a member and a column an instrument.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.scenarios.table import Array, ScenarioTable, check_size

# A run's folder keeps its positions under this name.
POSITIONS = "positions.parquet"


def held_instruments(positions: pd.DataFrame) -> list[str]:
    return list(positions.columns[positions.any()])


def of_one_unit(settings: TableSettings) -> TableSettings:
    """Settings that read the P&L of one unit. Under returns and prices a position is money held."""
    return settings if settings.values in ("pnl", "losses") else settings.model_copy(update={"exposures": 1.0})


def as_instruments(notes: Sequence[str]) -> tuple[str, ...]:
    """The first note counts the columns, and takes them for institutions."""
    return (notes[0].replace("institution", "instrument"), *notes[1:])


def require_scenarios(held: Sequence[str], instruments: Sequence[str]) -> None:
    known = set(instruments)
    if missing := [name for name in held if name not in known]:
        raise InputError(
            f"There is a position in {format_names(missing)}, but the scenarios have no column of that name, or left it out "
            f"for a gap or a fault while no one held it. {suggest(missing[0], instruments)}"
        )


def quantities(positions: pd.DataFrame, instruments: Sequence[str]) -> Array:
    """P, (N, K), with its columns in the order of these K `instruments`."""
    require_scenarios(held_instruments(positions), instruments)
    return positions.reindex(columns=list(instruments), fill_value=0.0).to_numpy(np.float64)


def members_pnl(moves: ScenarioTable, positions: pd.DataFrame) -> ScenarioTable:
    """The members' scenarios, from the instruments' `moves`. A gap in an instrument is one for those who hold it.

    >>> moves = ScenarioTable(np.array([[1.0, -2.0], [0.5, 3.0]]), ("Oil", "Gas"))
    >>> members_pnl(moves, pd.DataFrame({"Gas": [10.0], "Oil": [-4.0]}, ["Alder"])).pnl.tolist()
    [[-24.0], [28.0]]
    """
    check_size(len(moves), len(positions), what="The members' P&L")
    held = quantities(positions, moves.names).T
    if moves.keeps_gaps:
        pnl = np.where(np.isnan(moves.pnl) @ (held != 0), np.nan, np.nan_to_num(moves.pnl) @ held)
    else:
        pnl = moves.pnl @ held
    return replace(moves, pnl=pnl, names=tuple(positions.index))


def with_trades(positions: pd.DataFrame, trades: pd.DataFrame) -> pd.DataFrame:
    """Their sum. New members and instruments come last."""
    members = positions.index.union(trades.index, sort=False)
    instruments = positions.columns.union(trades.columns, sort=False)
    before, added = (each.reindex(index=members, columns=instruments, fill_value=0.0) for each in (positions, trades))
    return (before + added).rename_axis("member")
