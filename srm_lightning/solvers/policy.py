"""The policy, which turns a new scenario into cash."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srm_lightning.config.user_code import UNRECORDED
from srm_lightning.errors import InputError
from srm_lightning.networks.architecture import Architecture
from srm_lightning.networks.cash import CashNetwork, PositionNetwork, RawNetwork, float64_copy
from srm_lightning.problem.custom_utility import Shape
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.serialisation import (
    BUILT_IN_UTILITIES,
    problem_settings,
    rebuild_from_settings,
    trial_utilities,
)
from srm_lightning.problem.sharing import Sharing, share_by_need
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.solution import Solution

NETWORKS: dict[str, type[PositionNetwork] | type[RawNetwork]] = {
    network.kind: network for network in (PositionNetwork, RawNetwork)
}
# A scenario is far when a value lies outside the training range by more than this share of that range.
MARGIN = 0.5
# A draw under this share of the totals and the losses is rounding, and is given as zero.
DRAW_ROUNDING = 1e-13
_TENSORS = ("totals", "units", "low", "high")


class Unopened(NamedTuple):
    """A saved policy that can't be used, and the `reason`. It keeps its files' content, to be saved again."""

    description: dict[str, Any]
    arrays: dict[str, Any]
    reason: str


class Search(NamedTuple):
    """The `problem` whose solver shares each new scenario, and the `settings` that build it again."""

    problem: Problem
    settings: dict[str, Any]


@dataclass(frozen=True, eq=False)
class CashPolicy:
    """Cash that keeps the group `totals` and the floor exactly. At most one of the optional ways to share it is given.

    With none, it levels the positions in each group, in these `units`.

    Attributes:
        low, high: The training range of each institution's P&L, and then of each group's sum.
        network: Proposes the cash, which is then projected.
        std: The members' standard deviations, for sharing in proportion to need.
        search: For solving each scenario.
    """

    names: tuple[str, ...]
    sharing: Sharing
    totals: Tensor
    units: Tensor
    low: Tensor
    high: Tensor
    buffers: Tensor | None = None
    network: CashNetwork | None = None
    std: Tensor | None = None
    search: Search | None = None
    unopened: Unopened | None = None

    @classmethod
    def of(cls, problem: Problem, solution: Solution, pnl: Array, utility: dict[str, Any]) -> "CashPolicy":
        """The policy of a `solution` that was trained on the rows `pnl`. `utility` is the config's section."""
        assert solution.totals is not None
        sums = problem.sharing.sum(torch.from_numpy(pnl)).numpy()
        low, high = (torch.from_numpy(np.r_[extreme(pnl, 0), extreme(sums, 0)]) for extreme in (np.min, np.max))
        policy = cls(
            problem.names, problem.sharing, solution.totals, problem.risk_tolerance, low, high, problem.capital_buffers
        )
        rule = solver_for(problem).rule
        if solution.network is not None or rule == "equalise":
            return replace(policy, network=solution.network)
        if rule == "need":
            return replace(policy, std=problem.measured_std)
        settings = problem_settings(problem)
        if utility["kind"] == "custom" and UNRECORDED not in repr(utility):  # its arguments needn't be guessed
            settings["utility"] = utility
        return replace(policy, search=Search(problem, settings))

    @torch.no_grad()
    def cash(self, pnl: Array) -> Array:
        self.require_code()
        rows = torch.from_numpy(pnl)
        return Sample(rows, rows.new_full((len(rows),), 1 / len(rows))).map(lambda _, b: self._share(b.pnl)).numpy()

    def _share(self, pnl: Tensor) -> Tensor:
        pnl = pnl if self.buffers is None else pnl + self.buffers
        if self.std is not None:
            return share_by_need(self.sharing, pnl, self.totals, self.std)
        if self.search is not None:
            return solver_for(self.search.problem).share(pnl, self.totals)
        return self.sharing.project(-pnl if self.network is None else self.network(pnl), self.totals, self.units)[0]

    def draws(self, pnl: Array, cash: Array) -> dict[str, Array]:
        """The columns `drawn/<name>`, `uncovered/<name>` and `unused/<group>`, for scenarios and their `cash`."""
        losses = np.maximum(-pnl if self.buffers is None else -pnl - self.buffers.numpy(), 0)
        drawn = np.clip(cash, 0, losses)
        unused = (self.totals - self.sharing.sum(torch.from_numpy(drawn))).numpy()
        parts = [("drawn", self.names, drawn), ("uncovered", self.names, losses - drawn)]
        parts.append(("unused", tuple(self.sharing.members), unused))
        rounding = DRAW_ROUNDING * (float(self.totals.abs().sum()) + losses.sum(1))
        return {
            f"{part}/{name}": np.where(np.abs(column) <= rounding, 0.0, column)
            for part, names, values in parts
            for name, column in zip(names, values.T, strict=True)
        }

    def far(self, pnl: Array) -> np.ndarray[Any, np.dtype[np.bool_]]:
        """Which scenarios lie far outside the training range."""
        rows = torch.from_numpy(pnl)
        values = torch.cat([rows, self.sharing.sum(rows)], 1)
        # A sum that was constant in training may still differ by the rounding in a file.
        own = (self.high - self.low)[: len(self.names)]
        margin = MARGIN * (self.high - self.low) + 1e-4 * torch.cat([own, self.sharing.sum(own)])
        return ((values < self.low - margin) | (values > self.high + margin)).any(1).numpy()

    def require_code(self) -> None:
        if self.unopened is not None:
            raise InputError(self.unopened.reason)

    def export(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A description for JSON, and the arrays."""
        if self.unopened is not None:
            return self.unopened.description, self.unopened.arrays
        floor, network = self.sharing.floor, self.network
        description: dict[str, Any] = {
            "names": list(self.names),
            "groups": self.sharing.members,
            "floor": None if floor is None else floor.tolist(),
            "buffers": None if self.buffers is None else self.buffers.tolist(),
            "network": None if network is None else {"kind": network.kind, **network.architecture.describe()},
            "rule": "network" if network is not None else "level",
        }
        tensors = {name: getattr(self, name) for name in _TENSORS}
        if self.std is not None:
            description["rule"], tensors["std"] = "need", self.std
        if self.search is not None:
            problem = self.search.problem
            description |= {"rule": "search", "problem": self.search.settings, "shape": problem.shape.name}
            tensors |= {"mean": problem.mean, "std": problem.std, "trial_utilities": trial_utilities(problem)}
        if network is not None:
            tensors |= network.state_dict(prefix="network.")
        arrays = {name: each.numpy() for name, each in tensors.items()}
        is_own = network is not None and network.architecture.own is not None
        return description, arrays | ({"trial_cash": self._trial_cash()} if is_own else {})

    @classmethod
    def restore(cls, description: dict[str, Any], arrays: dict[str, Any], trust_code: bool) -> "CashPolicy":
        """From what `export` gave. A user's own network or utility is imported only with `trust_code`.

        Up to format version 2 there was no "rule", and a policy without a network levelled the positions.
        """
        names, tensors = tuple(description["names"]), {key: torch.from_numpy(each) for key, each in arrays.items()}
        sharing = Sharing(names, description["groups"], description["floor"])
        totals, units, low, high = (tensors[name] for name in _TENSORS)
        buffers = torch.tensor(description["buffers"], dtype=torch.float64) if description.get("buffers") else None
        policy = cls(names, sharing, totals, units, low, high, buffers)
        code = _own_code(description)
        if code and not trust_code:
            reason = (
                f"This run's policy needs the {code}, and importing that runs its code. If you trust it, use "
                "load(folder, trust_code=True) or apply --trust_code."
            )
            return replace(policy, unopened=Unopened(description, arrays, reason))
        if description["network"] is not None:
            return policy._with_network(description["network"], tensors)
        if description.get("rule") != "search":
            return replace(policy, std=tensors.get("std"))
        try:
            problem = rebuild_from_settings(names, description["problem"], tensors)
        except InputError as error:  # a lambda can't be imported, and the rest of the run doesn't need it
            reason = f"This run's policy solves each new scenario, but its {error}"
            return replace(policy, unopened=Unopened(description, arrays, reason))
        problem.shape = Shape[description["shape"]]
        return replace(policy, search=Search(problem, description["problem"]))

    def _with_network(self, described: dict[str, Any], tensors: dict[str, Tensor]) -> "CashPolicy":
        architecture = Architecture.from_description(described)
        network = float64_copy(NETWORKS[described["kind"]](self.sharing, architecture))
        state = {key.removeprefix("network."): each for key, each in tensors.items() if "." in key}
        policy = replace(self, network=network)
        if architecture.own is None:
            network.load_state_dict(state)
        elif not policy._takes_own_weights(state, tensors["trial_cash"].numpy()):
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


def _own_code(description: dict[str, Any]) -> str | None:
    """The network or the utility of a user's own that a saved policy needs, in words."""
    network, utility = description["network"] or {}, description.get("problem", {}).get("utility", {})
    if "own" in network:
        return f"network {network['own']['class_path']}"
    return f"utility {utility.get('target')}" if utility and utility["kind"] not in BUILT_IN_UTILITIES else None
