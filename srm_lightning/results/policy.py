"""The policy as a user calls it: new scenarios go in, and their cash comes out in the same form."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios.positions import compute_member_pnl, held_instruments
from srm_lightning.scenarios.reading.cells.column import normalise_name
from srm_lightning.scenarios.reading.scenarios import read_scenarios
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.policy import CashPolicy

NO_POLICY = (
    "This run has no policy, since the reference method saved none for such a problem at the time. "
    "Run its config again."
)


class Policy:
    """The rule that gives each institution's cash in a new scenario. Get one from `Result.policy`.

    Call it with P&L as a DataFrame or a Series, which is matched by name, or as an array or a tensor in column order.
    If the run has positions, give the P&L of one unit of each instrument. The columns of an array are then those of
    `Result.position_sensitivities`. A DataFrame of the members' P&L is accepted as well.

    In any scenario, each group's cash sums to its total and respects the floor. The sharing is only known to be good
    near the training scenarios, so scenarios far from them cause a warning.

    Args:
        policy: The solver's policy.
        positions: The run's positions, if it has any.

    Example:
        >>> import srm_lightning as srm
        >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], method="reference")
        >>> bool(abs(result.policy([0.0, -1.0]).sum() - result.rho) < 1e-9)
        True
    """

    def __init__(self, policy: CashPolicy, positions: pd.DataFrame | None = None) -> None:
        self._policy = policy
        self._positions = positions

    def __call__(self, pnl: Any) -> Any:
        """Return the cash for one scenario or many, as the same type as `pnl`. A list gives an array."""
        cash = self._compute_cash(self._read(pnl))
        names = list(self._policy.names)
        if isinstance(pnl, pd.DataFrame):
            return pd.DataFrame(cash, pnl.index, names)
        if isinstance(pnl, pd.Series):
            return pd.Series(cash[0], names, name=pnl.name)
        if _is_one_row(pnl):
            cash = cash[0]
        return torch.from_numpy(cash) if isinstance(pnl, torch.Tensor) else cash

    def draws(self, pnl: Any) -> pd.DataFrame:
        """Show how the cash is used in each scenario, as `apply --draws` does.

        Args:
            pnl: The scenarios, in any form that the policy accepts.

        Returns:
            One row per scenario. `drawn/<name>` is the part of an institution's loss beyond its buffer that its cash
            meets, `uncovered/<name>` is the rest, and `unused/<group>` is the group's total minus what was drawn.

        Example:
            >>> import srm_lightning as srm
            >>> pnl = [[-6.0, -2.0], [1.0, 0.0]]
            >>> fund = srm.solve(pnl, srm.PiecewiseLinear(0), threshold=-2, floor=0, method="reference")
            >>> fund.policy.draws([-1.0, 0.5]).round(6).iloc[0].to_dict()
            {'drawn/X1': 1.0, 'drawn/X2': 0.0, 'uncovered/X1': 0.0, 'uncovered/X2': 0.0, 'unused/all': 3.0}
        """
        rows = self._read(pnl)
        index = pnl.index if isinstance(pnl, pd.DataFrame) else None
        return pd.DataFrame(self._policy.draws(rows, self._compute_cash(rows)), index)

    def far(self, pnl: Any) -> Any:
        """Return a boolean array that says whether each scenario lies far outside the training range."""
        return self._policy.is_far(self._read(pnl))

    def _compute_cash(self, rows: Array) -> Array:
        far_count = int(self._policy.is_far(rows).sum())
        if far_count:
            warnings.warn(f"{far_count} of {len(rows)} scenarios are far outside the training range.", stacklevel=3)
        return self._policy.cash(rows)

    def _read(self, pnl: Any) -> Array:
        """Convert a user's scenarios to the institutions' P&L, with shape (M, N)."""
        if isinstance(pnl, pd.Series):
            pnl = pnl.to_frame().T
        elif _is_one_row(pnl):
            pnl = pnl[None] if hasattr(pnl, "ndim") else [pnl]
        names = self._policy.names
        positions = self._positions
        if positions is None:
            return read_scenarios(TableSettings(), pnl, names).pnl

        columns = set(map(normalise_name, getattr(pnl, "columns", ())))
        instruments = held_instruments(positions)
        has_members_pnl = set(names) <= columns and not set(instruments) <= columns
        if has_members_pnl:
            return read_scenarios(TableSettings(), pnl, names).pnl
        if not (columns or isinstance(pnl, Mapping)):  # An array has no names, so it has every instrument.
            instruments = list(positions.columns)
        return compute_member_pnl(read_scenarios(TableSettings(), pnl, instruments), positions).pnl


def _is_one_row(pnl: Any) -> bool:
    if isinstance(pnl, list | tuple):
        return bool(pnl) and np.isscalar(pnl[0])
    return getattr(pnl, "ndim", 2) == 1
