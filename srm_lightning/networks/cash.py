"""Networks from P&L to proposals of cash."""

import copy
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor, nn

from srm_lightning.networks.architecture import Architecture
from srm_lightning.problem.sharing import Sharing

Module = TypeVar("Module", bound=nn.Module)


class Features(nn.Module):
    """What the optimum depends on, standardised: each group's P&L plus its cash, and with a floor each P&L.

    A network that `sees_all` gets each P&L in any case.

    Since the cash is in them, what was learned at one total still holds at the next.
    """

    centre: Tensor
    size: Tensor

    def __init__(self, sharing: Sharing, sees_all: bool = False) -> None:
        super().__init__()
        self.sharing = copy.deepcopy(sharing)
        self.count = sharing.count + (len(sharing.group_of) if sees_all or sharing.floor is not None else 0)
        self.register_buffer("centre", torch.zeros(self.count, dtype=torch.float64))
        self.register_buffer("size", torch.ones(self.count, dtype=torch.float64))

    def fit(self, row: Tensor, totals: Tensor, std: Tensor, group_std: Tensor) -> None:
        """Measure from the scenario `row` at these totals, in these standard deviations."""
        self.centre = self._raw(row, totals)
        self.size = torch.cat([group_std, std])[: self.count]

    def _raw(self, pnl: Tensor, totals: Tensor) -> Tensor:
        sums = self.sharing.sum(pnl) + totals
        return sums if self.count == self.sharing.count else torch.cat([sums, pnl], -1)

    def forward(self, pnl: Tensor, totals: Tensor) -> Tensor:
        return (self._raw(pnl, totals) - self.centre) / self.size


class PositionNetwork(nn.Module):
    """Proposes the positions Z = base + units * correction(features), and returns the cash Z - X.

    It proposes for the group `totals` that it holds, unless it is given others.
    """

    kind = "positions"
    base: Tensor
    units: Tensor
    totals: Tensor

    def __init__(self, sharing: Sharing, architecture: Architecture) -> None:
        super().__init__()
        self.architecture, institutions = architecture, len(sharing.group_of)
        self.features = Features(sharing, architecture.sees_all)
        self.correction: Any = architecture.correction(self.features.count, institutions)
        self.register_buffer("base", torch.zeros(institutions, dtype=torch.float64))
        self.register_buffer("units", torch.ones(institutions, dtype=torch.float64))
        self.register_buffer("totals", torch.zeros(sharing.count, dtype=torch.float64))

    def forward(self, pnl: Tensor, totals: Tensor | None = None) -> Tensor:
        features = self.features(pnl, self.totals if totals is None else totals)
        return torch.addcmul(self.base - pnl, self.units, self.correction(features))


class RawNetwork(nn.Sequential):
    """The paper's phi: raw P&L in, cash out."""

    kind = "raw"

    def __init__(self, sharing: Sharing, architecture: Architecture) -> None:
        network = architecture.plain(len(sharing.group_of), len(sharing.group_of))
        super().__init__(*(network if architecture.own is None else [network]))  # type: ignore[misc]
        self.architecture = architecture

    def forward(self, input: Tensor) -> Tensor:
        cash: Tensor = input.to(next(self.parameters()).dtype)
        for layer in self:
            cash = layer(cash)
        return cash.to(input.dtype)


CashNetwork: TypeAlias = PositionNetwork | RawNetwork


def float64_copy(module: Module, device: torch.device | str = "cpu") -> Module:
    """A frozen float64 copy in eval mode. It moves before it widens, since some devices have no float64."""
    return copy.deepcopy(module).to(device).double().requires_grad_(False).eval()
