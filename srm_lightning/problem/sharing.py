"""Who may share cash with whom, and the least that anyone may receive."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from srm_lightning.errors import InputError, listed, suggest
from srm_lightning.scenarios.table import PerInstitution, per_institution

Groups: TypeAlias = str | Mapping[str, Sequence[str]]


class Sharing(nn.Module):
    """Cash Y whose sum over each group is the same in every scenario, with Y >= floor if there is one.

    >>> rule = Sharing(["A", "B"], "all", floor=0)
    >>> rule.project(torch.tensor([[5.0, -3.0]]).double(), torch.ones(1).double(), torch.ones(2).double())[0]
    tensor([[1., 0.]], dtype=torch.float64)
    """

    group_of: Tensor
    membership: Tensor
    floor: Tensor | None

    def __init__(self, names: Sequence[str], groups: Groups = "all", floor: PerInstitution | None = None):
        super().__init__()
        self.members = _members(names, groups)
        self._given = {"groups": groups, "floor": floor}
        position = {name: g for g, members in enumerate(self.members.values()) for name in members}
        order = [position[name] for name in names]
        self.count = len(self.members)
        self.deterministic = self.count == len(names)
        self._identity = order == list(range(len(names)))
        lowest = None if floor is None else torch.from_numpy(per_institution(floor, names, "sharing.floor"))
        self.register_buffer("group_of", torch.tensor(order), persistent=False)
        self.register_buffer("membership", nn.functional.one_hot(self.group_of).double(), persistent=False)
        self.register_buffer("floor", lowest, persistent=False)

    def describe(self) -> dict[str, Any]:
        """The config section that builds this rule again."""
        return dict(self._given)

    @property
    def lowest_totals(self) -> Tensor:
        if self.floor is None:
            return self.membership.new_full((self.count,), -torch.inf)
        return self.sum(self.floor)

    def sum(self, values: Tensor) -> Tensor:
        """Sums over each group: (..., N) to (..., G)."""
        if self._identity:
            return values
        return values.sum(-1, keepdim=True) if self.count == 1 else values @ self.membership

    def largest(self, values: Tensor) -> Tensor:
        """Maxima over each group: (M, N) to (M, G)."""
        if self._identity:
            return values
        lowest = values.new_full((len(values), self.count), -torch.inf)
        return lowest.scatter_reduce_(1, self.group_of.expand_as(values), values, "amax")

    def to_members(self, values: Tensor) -> Tensor:
        """Each member's copy of its group's value: (..., G) to something that broadcasts as (..., N)."""
        return values if self._identity or self.count == 1 else values[..., self.group_of]

    def shares(self, weights: Tensor) -> Tensor:
        """`weights` scaled to sum to one within each group."""
        return weights / self.to_members(self.sum(weights))

    def balance(self, values: Tensor, shares: Tensor) -> Tensor:
        """`values` with each group's sum taken back from its members in these `shares`."""
        return values - shares * self.to_members(self.sum(values))

    def keep_one_free(self, free: Tensor, before: Tensor) -> Tensor:
        """`free`, except that a group it would leave with no member off the floor stays as `before`."""
        return torch.where(self.to_members(self.sum(free.to(self.membership.dtype)) > 0), free, before)

    def project(self, cash: Tensor, totals: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        """The allowed cash max(floor, cash + t_g units) with these group totals, and its slope in them."""
        if self.deterministic and not cash.requires_grad:
            return self.to_members(totals).expand_as(cash), torch.ones_like(units)
        if self.floor is None:
            return self._level(cash, totals, units)
        free = self._off_floor(cash.detach(), totals, units, self.floor)
        levelled, shares = self._level(torch.where(free, cash, self.floor), totals, units * free)
        return levelled.clamp_min(self.floor), shares

    def _level(self, cash: Tensor, totals: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        shares = self.shares(units)
        return torch.addcmul(cash, shares, self.to_members(totals - self.sum(cash))), shares

    def _off_floor(self, cash: Tensor, totals: Tensor, units: Tensor, floor: Tensor) -> Tensor:
        """Michelot's method: whoever falls under the floor stays there, and the rest are levelled again."""
        height, spare = (cash - floor) / units, totals - self.sum(floor)
        free = torch.ones_like(cash, dtype=torch.bool)
        while True:
            weights = units * free
            level = (self.sum(weights * height) - spare) / self.sum(weights)
            kept = self.keep_one_free(free & (height > self.to_members(level)), free)
            if torch.equal(kept, free):
                return free
            free = kept


def _members(names: Sequence[str], groups: Groups) -> dict[str, list[str]]:
    if groups == "all":
        return {"all": list(names)}
    if groups == "none":
        return {name: [name] for name in names}
    if not isinstance(groups, Mapping):
        raise InputError(f"sharing.groups must be all, none or a mapping of names to lists; got {groups!r}.")
    home: dict[str, str] = {}
    for group, members in groups.items():
        if isinstance(members, str) or not len(members):
            raise InputError(f"sharing.groups: {group!r} needs a list of at least one institution.")
        for name in map(str, members):
            if name not in names:
                raise InputError(f"sharing.groups: {name!r} in {group!r} is not an institution. {suggest(name, names)}")
            if name in home:
                raise InputError(f"sharing.groups: {name!r} is in {home[name]!r} and again in {group!r}.")
            home[name] = group
    if missing := [name for name in names if name not in home]:
        raise InputError(f"sharing.groups leaves out {listed(missing)}. Every institution needs a group.")
    return {str(group): [str(name) for name in members] for group, members in groups.items()}
