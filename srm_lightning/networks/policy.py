"""The rule that turns a new scenario into cash."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from srm_lightning.networks.cash import PositionNetwork, RawNetwork
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import Sharing
from srm_lightning.scenarios.table import Array

NETWORKS: dict[str, type[PositionNetwork] | type[RawNetwork]] = {
    network.kind: network for network in (PositionNetwork, RawNetwork)
}
# A scenario is far when a value lies outside the training range by more than this share of that range.
MARGIN = 0.5
_TENSORS = ("totals", "units", "low", "high")


@dataclass(frozen=True, eq=False)
class CashPolicy:
    """A network's proposals, projected so that the group `totals` and the floor hold exactly.

    With no network it levels the positions in each group. `low` and `high` are the training range of each
    institution's P&L, and then of each group's sum.
    """

    names: tuple[str, ...]
    sharing: Sharing
    network: PositionNetwork | RawNetwork | None
    totals: Tensor
    units: Tensor
    low: Tensor
    high: Tensor

    @torch.no_grad()
    def cash(self, pnl: Array) -> Array:
        def project(_: slice, block: Sample) -> Tensor:
            proposals = -block.pnl if self.network is None else self.network(block.pnl)
            return self.sharing.project(proposals, self.totals, self.units)[0]

        rows = torch.from_numpy(pnl)
        return Sample(rows, rows.new_full((len(rows),), 1 / len(rows))).map(project).numpy()

    def far(self, pnl: Array) -> np.ndarray[Any, np.dtype[np.bool_]]:
        """Which scenarios lie far outside the training range."""
        rows = torch.from_numpy(pnl)
        values = torch.cat([rows, self.sharing.sum(rows)], 1)
        # A sum that was constant in training may still differ by the rounding in a file.
        own = (self.high - self.low)[: len(self.names)]
        margin = MARGIN * (self.high - self.low) + 1e-4 * torch.cat([own, self.sharing.sum(own)])
        return ((values < self.low - margin) | (values > self.high + margin)).any(1).numpy()

    def export(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A description for JSON, and the arrays."""
        floor, network = self.sharing.floor, self.network
        description = {
            "names": list(self.names),
            "groups": self.sharing.members,
            "floor": None if floor is None else floor.tolist(),
            "network": None if network is None else {"kind": network.kind, "hidden": network.hidden},
        }
        state = {} if network is None else network.state_dict(prefix="network.")
        tensors = {name: getattr(self, name) for name in _TENSORS} | state
        return description, {name: tensor.numpy() for name, tensor in tensors.items()}

    @classmethod
    def restore(cls, description: dict[str, Any], arrays: dict[str, Any]) -> "CashPolicy":
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        names, shape, network = tuple(description["names"]), description["network"], None
        sharing = Sharing(names, description["groups"], description["floor"])
        own = [tensors.pop(name) for name in _TENSORS]
        if shape is not None:
            network = NETWORKS[shape["kind"]](sharing, shape["hidden"]).double()
            network.load_state_dict({name.removeprefix("network."): each for name, each in tensors.items()})
        return cls(names, sharing, network, *own)


def training_range(sharing: Sharing, pnl: Array) -> Sequence[Tensor]:
    sums = sharing.sum(torch.from_numpy(pnl)).numpy()
    return [torch.from_numpy(np.r_[extreme(pnl, 0), extreme(sums, 0)]) for extreme in (np.min, np.max)]
