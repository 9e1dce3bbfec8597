"""The policy, which turns a new scenario into cash."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.networks.architecture import Architecture
from srm_lightning.networks.cash import CashNetwork, PositionNetwork, RawNetwork, float64_copy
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
    institution's P&L, and then of each group's sum. A saved policy whose network wasn't imported keeps its
    files' content in `unopened`, so that it can be saved again.
    """

    names: tuple[str, ...]
    sharing: Sharing
    network: CashNetwork | None
    totals: Tensor
    units: Tensor
    low: Tensor
    high: Tensor
    buffers: Tensor | None = None
    unopened: tuple[dict[str, Any], dict[str, Any]] | None = None

    @torch.no_grad()
    def cash(self, pnl: Array) -> Array:
        def project(_: slice, block: Sample) -> Tensor:
            held = block.pnl if self.buffers is None else block.pnl + self.buffers
            proposals = -held if self.network is None else self.network(held)
            return self.sharing.project(proposals, self.totals, self.units)[0]

        self.require_network()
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

    def require_network(self) -> None:
        if self.unopened is not None:
            own = self.unopened[0]["network"]["own"]["class_path"]
            raise InputError(
                f"This run's policy needs the network {own}, and importing that runs its code. If you trust it, use "
                "load(folder, trust_code=True) or apply --trust_code."
            )

    def export(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A description for JSON, and the arrays."""
        if self.unopened is not None:
            return self.unopened
        floor, network = self.sharing.floor, self.network
        description = {
            "names": list(self.names),
            "groups": self.sharing.members,
            "floor": None if floor is None else floor.tolist(),
            "buffers": None if self.buffers is None else self.buffers.tolist(),
            "network": None if network is None else {"kind": network.kind, **network.architecture.describe()},
        }
        state = {} if network is None else network.state_dict(prefix="network.")
        arrays = {name: each.numpy() for name, each in ({n: getattr(self, n) for n in _TENSORS} | state).items()}
        is_own = network is not None and network.architecture.own is not None
        return description, arrays | ({"trial_cash": self._trial_cash()} if is_own else {})

    @classmethod
    def restore(cls, description: dict[str, Any], arrays: dict[str, Any], trust_code: bool) -> "CashPolicy":
        """From what `export` gave. A user's own network is imported only with `trust_code`."""
        names, described = tuple(description["names"]), description["network"]
        sharing = Sharing(names, description["groups"], description["floor"])
        totals, units, low, high = (torch.from_numpy(arrays[name]) for name in _TENSORS)
        buffers = torch.tensor(description["buffers"], dtype=torch.float64) if description.get("buffers") else None
        policy = cls(names, sharing, None, totals, units, low, high, buffers)
        if described is None:
            return policy
        architecture = Architecture.from_description(described)
        if architecture.own is not None and not trust_code:
            return replace(policy, unopened=(description, arrays))
        network = float64_copy(NETWORKS[described["kind"]](sharing, architecture))
        state = {key.removeprefix("network."): torch.from_numpy(arrays[key]) for key in arrays if "." in key}
        policy = replace(policy, network=network)
        if architecture.own is None:
            network.load_state_dict(state)
        elif not policy._takes_own_weights(state, arrays["trial_cash"]):
            raise InputError(
                f"The code of {architecture.own.class_path} has changed since this run was saved: with the saved "
                "weights it no longer gives the saved cash. Restore that code."
            )
        return policy

    def _takes_own_weights(self, state: dict[str, Tensor], trial_cash: Array) -> bool:
        assert self.network is not None
        try:
            self.network.load_state_dict(state)
        except RuntimeError:  # other layers, or other sizes
            return False
        return bool(np.allclose(self._trial_cash(), trial_cash, rtol=1e-6, atol=1e-6 * float(self.units.min())))

    def _trial_cash(self) -> Array:
        """The cash for a few scenarios across the training range, by which to know the network's code again."""
        count = len(self.names)
        return self.cash(np.linspace(self.low[:count].numpy(), self.high[:count].numpy(), 9))


def training_range(sharing: Sharing, pnl: Array) -> Sequence[Tensor]:
    sums = sharing.sum(torch.from_numpy(pnl)).numpy()
    return [torch.from_numpy(np.r_[extreme(pnl, 0), extreme(sums, 0)]) for extreme in (np.min, np.max)]
