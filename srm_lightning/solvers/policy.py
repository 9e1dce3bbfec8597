"""The policy, which gives the cash for new scenarios, and the form in which a run saves it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from srm_lightning.config.user_code import UNRECORDED
from srm_lightning.errors import InputError
from srm_lightning.networks.architecture import Architecture
from srm_lightning.networks.cash import CashNetwork, PositionNetwork, RawNetwork, float64_copy
from srm_lightning.problem.custom_utility import UtilityShape
from srm_lightning.problem.devices import default_to_cpu
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.serialisation import (
    BUILT_IN_UTILITIES,
    compute_trial_utilities,
    dump_problem_settings,
    rebuild_from_settings,
)
from srm_lightning.problem.sharing import Sharing, share_by_need
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.solution import Solution

NETWORKS: dict[str, type[PositionNetwork] | type[RawNetwork]] = {
    network.kind: network for network in (PositionNetwork, RawNetwork)
}
# A scenario is far from the training range if a value lies outside it by more than this fraction of its width.
RANGE_MARGIN = 0.5
# A sum that was constant in training may differ by this fraction of its members' ranges, through rounding in a file.
SUM_MARGIN = 1e-4
# A draw below this fraction of the totals and the losses is rounding, and is reported as zero.
DRAW_ROUNDING = 1e-13


class UnusablePolicy(NamedTuple):
    """The content of a saved policy that can't be used, so that it can be saved again, and the reason."""

    description: dict[str, Any]
    arrays: dict[str, Any]
    reason: str


class ScenarioSearch(NamedTuple):
    """The problem whose solver shares the cash in each new scenario, and the settings that build it again."""

    problem: Problem
    settings: dict[str, Any]


@dataclass(frozen=True, eq=False)
class CashPolicy:
    """A rule that gives cash with exactly the groups' totals, and above the floor, in any scenario.

    At most one of `network`, `std` and `search` is set. With none of them, the policy equalises the positions.

    Attributes:
        names: The institutions.
        sharing: The groups and the floor.
        totals: The groups' totals, with shape (G,).
        risk_tolerance: The institutions' risk tolerances, with shape (N,).
        low: The lowest value in training of each institution's P&L, and then of each group's sum, (N + G,).
        high: The highest values, likewise.
        buffers: The buffers, with shape (N,), if there are any.
        network: The network that proposes the cash, which is then projected.
        std: The members' standard deviations, for sharing in proportion to need.
        search: The problem to solve in each scenario.
        unusable: Set if the policy needs a user's code that was not imported.
    """

    names: tuple[str, ...]
    sharing: Sharing
    totals: Tensor
    risk_tolerance: Tensor
    low: Tensor
    high: Tensor
    buffers: Tensor | None = None
    network: CashNetwork | None = None
    std: Tensor | None = None
    search: ScenarioSearch | None = None
    unusable: UnusablePolicy | None = None

    @classmethod
    def from_solution(cls, problem: Problem, solution: Solution, pnl: Array, utility: dict[str, Any]) -> "CashPolicy":
        """Build the policy of a solution.

        Args:
            problem: The problem that was solved.
            solution: Its solution.
            pnl: The training scenarios, with shape (M, N), whose range the policy remembers.
            utility: The config's section `utility`.
        """
        assert solution.totals is not None
        sums = problem.sharing.sum(torch.from_numpy(pnl)).numpy()
        low = torch.from_numpy(np.r_[pnl.min(0), sums.min(0)])
        high = torch.from_numpy(np.r_[pnl.max(0), sums.max(0)])
        policy = cls(
            problem.names, problem.sharing, solution.totals, problem.risk_tolerance, low, high, problem.capital_buffers
        )
        rule = solver_for(problem).rule
        if solution.network is not None or rule == "equalise":
            return replace(policy, network=solution.network)
        if rule == "need":
            return replace(policy, std=problem.measured_std)
        settings = dump_problem_settings(problem)
        if utility["kind"] == "custom" and UNRECORDED not in repr(utility):  # Its arguments needn't be guessed.
            settings["utility"] = utility
        return replace(policy, search=ScenarioSearch(problem, settings))

    @torch.no_grad()
    @default_to_cpu()
    def cash(self, pnl: Array) -> Array:
        """Return the cash, (M, N), for scenarios of P&L without the buffers, (M, N)."""
        self.require_code()
        rows = torch.from_numpy(pnl)
        sample = Sample(rows, rows.new_full((len(rows),), 1 / len(rows)))
        return sample.map(lambda _, block: self._share(block.pnl)).numpy()

    def draws(self, pnl: Array, cash: Array) -> dict[str, Array]:
        """Return the columns `drawn/<name>`, `uncovered/<name>` and `unused/<group>` for scenarios and their cash."""
        losses = np.maximum(-pnl if self.buffers is None else -pnl - self.buffers.numpy(), 0)
        drawn = np.clip(cash, 0, losses)
        unused = (self.totals - self.sharing.sum(torch.from_numpy(drawn))).numpy()
        rounding = DRAW_ROUNDING * (float(self.totals.abs().sum()) + losses.sum(1))
        columns = {}
        for prefix, names, values in (
            ("drawn", self.names, drawn),
            ("uncovered", self.names, losses - drawn),
            ("unused", tuple(self.sharing.members), unused),
        ):
            for name, column in zip(names, values.T, strict=True):
                columns[f"{prefix}/{name}"] = np.where(np.abs(column) <= rounding, 0.0, column)
        return columns

    def is_far(self, pnl: Array) -> NDArray[np.bool_]:
        """Return whether each scenario lies far outside the training range."""
        rows = torch.from_numpy(pnl)
        values = torch.cat([rows, self.sharing.sum(rows)], 1)
        widths = self.high - self.low
        member_widths = widths[: len(self.names)]
        margin = RANGE_MARGIN * widths + SUM_MARGIN * torch.cat([member_widths, self.sharing.sum(member_widths)])
        return ((values < self.low - margin) | (values > self.high + margin)).any(1).numpy()

    def require_code(self) -> None:
        """Raise InputError if the policy needs a user's code that was not imported."""
        if self.unusable is not None:
            raise InputError(self.unusable.reason)

    def export(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the content of `policy.json` and that of `policy.npz`."""
        if self.unusable is not None:
            return self.unusable.description, self.unusable.arrays
        floor = self.sharing.floor
        network = self.network
        # In the files, the rule that equalises the positions is called "level", and the risk tolerances "units".
        description: dict[str, Any] = {
            "names": list(self.names),
            "groups": self.sharing.members,
            "floor": None if floor is None else floor.tolist(),
            "buffers": None if self.buffers is None else self.buffers.tolist(),
            "network": None if network is None else {"kind": network.kind, **network.architecture.describe()},
            "rule": "level" if network is None else "network",
        }
        tensors = {"totals": self.totals, "units": self.risk_tolerance, "low": self.low, "high": self.high}
        if self.std is not None:
            description["rule"] = "need"
            tensors["std"] = self.std
        if self.search is not None:
            problem = self.search.problem
            description |= {"rule": "search", "problem": self.search.settings, "shape": problem.shape.name}
            tensors |= {"mean": problem.mean, "std": problem.std, "trial_utilities": compute_trial_utilities(problem)}
        if network is not None:
            tensors |= network.state_dict(prefix="network.")
        arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
        if network is not None and network.architecture.custom is not None:
            arrays["trial_cash"] = self._compute_trial_cash()
        return description, arrays

    @classmethod
    def restore(cls, description: dict[str, Any], arrays: dict[str, Any], trust_code: bool) -> "CashPolicy":
        """Build a policy from what `export` returned.

        Args:
            description: The content of `policy.json`, in the current format.
            arrays: The content of `policy.npz`.
            trust_code: Whether to import a user's network or utility. Otherwise a policy that needs one is unusable.

        Raises:
            InputError: If the code of a user's network has changed since the policy was saved.
        """
        names = tuple(description["names"])
        tensors = {key: torch.from_numpy(array) for key, array in arrays.items()}
        sharing = Sharing(names, description["groups"], description["floor"])
        buffers = torch.tensor(description["buffers"], dtype=torch.float64) if description["buffers"] else None
        policy = cls(names, sharing, tensors["totals"], tensors["units"], tensors["low"], tensors["high"], buffers)

        user_code = _describe_user_code(description)
        if user_code and not trust_code:
            reason = (
                f"This run's policy needs the {user_code}, and importing that runs its code. If you trust it, use "
                "load(folder, trust_code=True) or apply --trust_code."
            )
            return replace(policy, unusable=UnusablePolicy(description, arrays, reason))
        if description["network"] is not None:
            return policy._with_network(description["network"], tensors)
        if description["rule"] != "search":
            return replace(policy, std=tensors.get("std"))
        try:
            problem = rebuild_from_settings(names, description["problem"], tensors)
        except InputError as error:  # A lambda can't be imported, but the rest of the run doesn't need it.
            reason = f"This run's policy solves each new scenario, but its {error}"
            return replace(policy, unusable=UnusablePolicy(description, arrays, reason))
        problem.shape = UtilityShape[description["shape"]]
        return replace(policy, search=ScenarioSearch(problem, description["problem"]))

    def _share(self, pnl: Tensor) -> Tensor:
        if self.buffers is not None:
            pnl = pnl + self.buffers
        if self.std is not None:
            return share_by_need(self.sharing, pnl, self.totals, self.std)
        if self.search is not None:
            return solver_for(self.search.problem).share(pnl, self.totals)
        proposals = -pnl if self.network is None else self.network(pnl)
        cash, _ = self.sharing.project(proposals, self.totals, self.risk_tolerance)
        return cash

    def _with_network(self, description: dict[str, Any], tensors: dict[str, Tensor]) -> "CashPolicy":
        """Return the policy with its saved network. A user's network must still give the cash that it gave."""
        architecture = Architecture.from_description(description)
        network = float64_copy(NETWORKS[description["kind"]](self.sharing, architecture))
        state = {key.removeprefix("network."): tensor for key, tensor in tensors.items() if "." in key}
        policy = replace(self, network=network)
        if architecture.custom is None:
            network.load_state_dict(state)
            return policy
        try:
            network.load_state_dict(state)
        except RuntimeError:  # The class now has other layers, or other sizes.
            is_unchanged = False
        else:
            tolerance = 1e-6 * float(self.risk_tolerance.min())
            is_unchanged = np.allclose(policy._compute_trial_cash(), tensors["trial_cash"].numpy(), 1e-6, tolerance)
        if not is_unchanged:
            raise InputError(
                f"The code of {architecture.custom.class_path} has changed since this run was saved: with the saved "
                "weights it no longer gives the saved cash. Restore that code."
            )
        return policy

    def _compute_trial_cash(self) -> Array:
        """Return the cash for a few scenarios across the training range, to recognise the network's code later."""
        count = len(self.names)
        return self.cash(np.linspace(self.low[:count].numpy(), self.high[:count].numpy(), 9))


def _describe_user_code(description: dict[str, Any]) -> str | None:
    """Name the user's network or utility that a saved policy needs, or return None if it needs neither."""
    network = description["network"] or {}
    utility = description.get("problem", {}).get("utility", {})
    if "own" in network:
        return f"network {network['own']['class_path']}"
    if utility and utility["kind"] not in BUILT_IN_UTILITIES:
        return f"utility {utility.get('target')}"
    return None
