"""Cash for new scenarios, in the form in which they were given."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from srm_lightning.config.settings import TableSettings
from srm_lightning.scenarios.positions import held_instruments, members_pnl
from srm_lightning.scenarios.reading.cells.column import tidy
from srm_lightning.scenarios.reading.scenarios import read_scenarios
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.policy import CashPolicy

NO_POLICY = (
    "This run has no policy, since method reference left none for its problem at the time. Run its config again."
)


class Policy:
    """Call it with P&L: a DataFrame or Series, matched by name, or an array or tensor in column order.

    If the run has positions, it takes the P&L of one unit of each instrument. An array's columns are then those of
    `position_sensitivities`. A DataFrame of the members' P&L will do as well.

    Each group's cash sums to its total and respects the floor, in any scenario. How well it is shared is
    only known near the training scenarios, so far ones raise a warning.

    >>> import srm_lightning as srm
    >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], method="reference")
    >>> bool(abs(result.policy([0.0, -1.0]).sum() - result.rho) < 1e-9)
    True
    """

    def __init__(self, policy: CashPolicy, positions: pd.DataFrame | None = None) -> None:
        self._policy = policy
        self._positions = positions

    def __call__(self, pnl: Any) -> Any:
        cash, names = self._cash(self._read(pnl)), list(self._policy.names)
        if isinstance(pnl, pd.DataFrame):
            return pd.DataFrame(cash, pnl.index, names)
        if isinstance(pnl, pd.Series):
            return pd.Series(cash[0], names, name=pnl.name)
        shaped = cash[0] if _is_one_row(pnl) else cash
        return torch.from_numpy(shaped) if isinstance(pnl, torch.Tensor) else shaped

    def draws(self, pnl: Any) -> pd.DataFrame:
        """What the cash does in each scenario, as `apply --draws` writes it.

        Returns:
            A row a scenario. `drawn/<name>` is the part of an institution's loss beyond its buffer that its cash meets,
            `uncovered/<name>` is the rest, and `unused/<group>` is the group's total less what was drawn.

        >>> import srm_lightning as srm
        >>> pnl = [[-6.0, -2.0], [1.0, 0.0]]
        >>> fund = srm.solve(pnl, srm.PiecewiseLinear(0), threshold=-2, floor=0, method="reference")
        >>> fund.policy.draws([-1.0, 0.5]).round(6).iloc[0].to_dict()
        {'drawn/X1': 1.0, 'drawn/X2': 0.0, 'uncovered/X1': 0.0, 'uncovered/X2': 0.0, 'unused/all': 3.0}
        """
        rows = self._read(pnl)
        index = pnl.index if isinstance(pnl, pd.DataFrame) else None
        return pd.DataFrame(self._policy.draws(rows, self._cash(rows)), index)

    def _cash(self, rows: Array) -> Array:
        if far := int(self._policy.far(rows).sum()):
            warnings.warn(f"{far} of {len(rows)} scenarios are far outside the training range.", stacklevel=3)
        return self._policy.cash(rows)

    def far(self, pnl: Any) -> Any:
        """For each scenario, whether it lies far outside the training range."""
        return self._policy.far(self._read(pnl))

    def _read(self, pnl: Any) -> Array:
        if isinstance(pnl, pd.Series):
            pnl = pnl.to_frame().T
        elif _is_one_row(pnl):
            pnl = pnl[None] if hasattr(pnl, "ndim") else [pnl]
        names, positions = self._policy.names, self._positions
        if positions is None:
            return read_scenarios(TableSettings(), pnl, names).pnl
        given, held = set(map(tidy, getattr(pnl, "columns", ()))), held_instruments(positions)
        if set(names) <= given and not set(held) <= given:
            return read_scenarios(TableSettings(), pnl, names).pnl
        instruments = held if isinstance(pnl, Mapping) or given else list(positions.columns)
        return members_pnl(read_scenarios(TableSettings(), pnl, instruments), positions).pnl


def _is_one_row(pnl: Any) -> bool:
    if isinstance(pnl, list | tuple):
        return bool(pnl) and np.isscalar(pnl[0])
    return getattr(pnl, "ndim", 2) == 1
