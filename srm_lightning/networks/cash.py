"""The primal networks, which map the P&L X to proposed cash Y.

The method `certified` uses `PositionNetwork`, and the method `paper` uses `RawNetwork`. A proposal need not meet the
sharing rule, since it is projected onto the rule when it is evaluated. Shapes count M scenarios, N institutions and G
groups. The names of the parameters and buffers here are stored in checkpoints and policies.
"""

import copy
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor, nn

from srm_lightning.networks.architecture import Architecture
from srm_lightning.problem.sharing import Sharing

ModuleT = TypeVar("ModuleT", bound=nn.Module)


class PositionNetwork(nn.Module):
    """A network that proposes the positions Z = X + Y, and returns the cash Y = Z - X.

    The positions are Z = base + units * correction(features(X, totals)).

    Attributes:
        architecture: The settings that rebuild the network.
        features: The module that computes the standardised inputs.
        correction: The trainable network, from those inputs to one output per institution.
        base: The positions that are proposed when the correction is zero, with shape (N,).
        units: Each institution's risk tolerance, with shape (N,). It converts the correction's output to money.
        totals: The group totals that are used when `forward` is given none, with shape (G,).
    """

    kind = "positions"
    base: Tensor
    units: Tensor
    totals: Tensor

    def __init__(self, sharing: Sharing, architecture: Architecture) -> None:
        super().__init__()
        institutions = len(sharing.group_of)
        self.architecture = architecture
        self.features = Features(sharing, architecture.sees_all)
        self.correction: Any = architecture.build_correction(self.features.count, institutions)
        self.register_buffer("base", torch.zeros(institutions, dtype=torch.float64))
        self.register_buffer("units", torch.ones(institutions, dtype=torch.float64))
        self.register_buffer("totals", torch.zeros(sharing.count, dtype=torch.float64))

    def forward(self, pnl: Tensor, totals: Tensor | None = None) -> Tensor:
        """Propose cash, (M, N), for the P&L, (M, N), and the group totals, (G,), which default to the stored ones."""
        features = self.features(pnl, self.totals if totals is None else totals)
        return torch.addcmul(self.base - pnl, self.units, self.correction(features))


class RawNetwork(nn.Sequential):
    """The paper's network phi, which maps the raw P&L directly to cash."""

    kind = "raw"

    def __init__(self, sharing: Sharing, architecture: Architecture) -> None:
        institutions = len(sharing.group_of)
        network = architecture.build_plain_network(institutions, institutions)
        # The built-in network's layers become the layers of this one. A user's network is kept as a single layer.
        layers = list(network.children()) if architecture.custom is None else [network]
        super().__init__(*layers)
        self.architecture = architecture

    def forward(self, input: Tensor) -> Tensor:
        """Propose cash, (M, N), for the P&L, (M, N), in the dtype of the P&L."""
        cash: Tensor = input.to(next(self.parameters()).dtype)
        for layer in self:
            cash = layer(cash)
        return cash.to(input.dtype)


CashNetwork: TypeAlias = PositionNetwork | RawNetwork


class Features(nn.Module):
    """The standardised inputs of a network, which are the quantities that the optimal positions depend on.

    The first G features are each group's summed P&L plus its total cash. Without a floor, the optimum depends on these
    alone (Theorem 3.2, item 5, in the paper). With a floor, the N institutions' P&L follows them. Since the features
    include the cash, what a network has learned at one set of totals still holds at the next.

    Args:
        sharing: The groups and the floor.
        sees_all: Whether to include each institution's P&L even without a floor.

    Attributes:
        count: The number of features, which is G or G + N.
        centre: The value that is subtracted from each feature, with shape (count,).
        size: The standard deviation by which each feature is then divided, with shape (count,).
    """

    centre: Tensor
    size: Tensor

    def __init__(self, sharing: Sharing, sees_all: bool = False) -> None:
        super().__init__()
        self.sharing = copy.deepcopy(sharing)
        self.count = sharing.count
        if sees_all or sharing.floor is not None:
            self.count += len(sharing.group_of)
        self.register_buffer("centre", torch.zeros(self.count, dtype=torch.float64))
        self.register_buffer("size", torch.ones(self.count, dtype=torch.float64))

    def fit(self, row: Tensor, totals: Tensor, std: Tensor, group_std: Tensor) -> None:
        """Set the centre and the standard deviations that standardise the features.

        Args:
            row: The P&L of the scenario in which every feature is to be zero, with shape (N,).
            totals: The group totals in that scenario, with shape (G,).
            std: The standard deviation of each institution's P&L, with shape (N,).
            group_std: The standard deviation of each group's summed P&L, with shape (G,).
        """
        self.centre = self._compute_raw_features(row, totals)
        self.size = torch.cat([group_std, std])[: self.count]

    def forward(self, pnl: Tensor, totals: Tensor) -> Tensor:
        """Return the standardised features, (M, count), for the P&L, (M, N), and the group totals, (G,)."""
        return (self._compute_raw_features(pnl, totals) - self.centre) / self.size

    def _compute_raw_features(self, pnl: Tensor, totals: Tensor) -> Tensor:
        """Return the features before they are standardised."""
        group_positions = self.sharing.sum(pnl) + totals
        if self.count == self.sharing.count:
            return group_positions
        return torch.cat([group_positions, pnl], -1)


def float64_copy(module: ModuleT, device: torch.device | str = "cpu") -> ModuleT:
    """Return a frozen float64 copy of a module, on `device` and in eval mode.

    The copy is moved before it is cast, since its original device may have no float64.
    """
    return copy.deepcopy(module).to(device).double().requires_grad_(False).eval()
