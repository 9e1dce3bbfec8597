"""Cash for new scenarios, in the form in which they were given."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch

from srm_lightning.config.settings import TableSettings
from srm_lightning.networks.policy import CashPolicy
from srm_lightning.scenarios.reading.scenarios import read_scenarios
from srm_lightning.scenarios.table import Array

NO_POLICY = (
    "Method reference solves each scenario by itself and leaves no policy for this problem. "
    "Run it with method certified to get one."
)


class Policy:
    """Call it with P&L: a DataFrame or Series, matched by name, or an array or tensor in column order.

    Each group's cash sums to its total and respects the floor, in any scenario. How well it is shared is
    only known near the training scenarios, so far ones raise a warning.
    """

    def __init__(self, policy: CashPolicy) -> None:
        self._policy = policy

    def __call__(self, pnl: Any) -> Any:
        rows = self._read(pnl)
        if far := int(self._policy.far(rows).sum()):
            warnings.warn(f"{far} of {len(rows)} scenarios are far outside the training range.", stacklevel=2)
        cash, names = self._policy.cash(rows), list(self._policy.names)
        if isinstance(pnl, pd.DataFrame):
            return pd.DataFrame(cash, pnl.index, names)
        if isinstance(pnl, pd.Series):
            return pd.Series(cash[0], names, name=pnl.name)
        shaped = cash[0] if _is_one_row(pnl) else cash
        return torch.from_numpy(shaped) if isinstance(pnl, torch.Tensor) else shaped

    def far(self, pnl: Any) -> Any:
        """For each scenario, whether it lies far outside the training range."""
        return self._policy.far(self._read(pnl))

    def _read(self, pnl: Any) -> Array:
        if isinstance(pnl, pd.Series):
            pnl = pnl.to_frame().T
        elif _is_one_row(pnl):
            pnl = pnl[None] if hasattr(pnl, "ndim") else [pnl]
        return read_scenarios(TableSettings(), pnl, self._policy.names).pnl


def _is_one_row(pnl: Any) -> bool:
    if isinstance(pnl, list | tuple):
        return bool(pnl) and np.isscalar(pnl[0])
    return getattr(pnl, "ndim", 2) == 1
