"""Who may share cash with whom, and the least that anyone may receive.

Sharing a pot in proportion to need, as clearing houses do.

Under the piecewise linear utility many ways to share a pot are optimal. Under this one, a member that splits its book
into several accounts gets what it got before, and so pays the same share.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.scenarios.table import PerInstitution, per_institution

Groups: TypeAlias = str | Mapping[str, Sequence[str]]


class Sharing(nn.Module):
    """Cash Y whose sum over each group is the same in every scenario, with Y >= floor if there is one.

    Shapes count M scenarios, N institutions in column order, and G groups in the order of `members`. `sum` goes from
    institutions to groups, `to_members` goes back, and `project` turns any proposal into cash that obeys the rule.

    Args:
        names: The institutions, in column order.
        groups: "all" for one group, which is the paper's case; "none" for a group each; or a mapping from each group's
            name to its members, which lists every institution once.
        floor: The least cash that an institution may receive: one number for all, a list in column order, or a mapping
            from institution to number. None for no limit.

    Attributes:
        members: Each group's institutions, by name.
        count: G.
        deterministic: Whether each institution is alone in its group, so that its cash is the same in every scenario.
        group_of: The index of each institution's group, (N,).
        membership: (N, G), with a one where an institution is in a group and zeros elsewhere.
        floor: (N,), or None.

    Example:
        >>> sharing = Sharing(["A", "B", "C"], {"banks": ["A", "B"], "funds": ["C"]}, floor=0)
        >>> proposal = torch.tensor([[5.0, -3.0, 1.0], [2.0, 1.0, 0.0]], dtype=torch.float64)
        >>> sharing.sum(proposal).tolist()
        [[2.0, 1.0], [3.0, 0.0]]
        >>> totals = torch.tensor([4.0, 2.0], dtype=torch.float64)
        >>> sharing.to_members(totals).tolist()
        [4.0, 4.0, 2.0]
        >>> cash, _ = sharing.project(proposal, totals, units=torch.ones(3, dtype=torch.float64))
        >>> cash.tolist()
        [[4.0, 0.0, 2.0], [2.5, 1.5, 2.0]]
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
        """The least total that each group can have, (G,): the sum of its floors, or minus infinity."""
        if self.floor is None:
            return self.membership.new_full((self.count,), -torch.inf)
        return self.sum(self.floor)

    def sum(self, values: Tensor) -> Tensor:
        """Sums over each group's members.

        Args:
            values: One for each institution, (..., N).

        Returns:
            One for each group, (..., G). If no one shares this may be `values` itself, so don't change it in place.
        """
        if self._identity:
            return values
        return values.sum(-1, keepdim=True) if self.count == 1 else values @ self.membership

    def largest(self, values: Tensor) -> Tensor:
        """Maxima over each group: (M, N) to (M, G)."""
        if self._identity:
            return values
        if self.count == 1:
            return values.amax(-1, keepdim=True)
        lowest = values.new_full((len(values), self.count), -torch.inf)
        return lowest.scatter_reduce_(1, self.group_of.expand_as(values), values, "amax")

    def to_members(self, values: Tensor) -> Tensor:
        """Gives each institution its group's value, undivided. So `to_members(density) * cash` is theta_g(n) Y_n.

        Args:
            values: One for each group, (..., G).

        Returns:
            A tensor that broadcasts to (..., N): with one group it stays (..., 1). It may be `values` itself, so don't
            change it in place.
        """
        if self._identity or self.count == 1:
            return values
        return values.gather(-1, self.group_of.expand(*values.shape[:-1], -1))

    def shares(self, weights: Tensor) -> Tensor:
        """`weights`, (..., N), scaled to sum to one within each group."""
        return weights / self.to_members(self.sum(weights))

    def balance(self, values: Tensor, shares: Tensor) -> Tensor:
        """`values`, (..., N), made to sum to zero in each group: its members give up the sum in these `shares`."""
        return values - shares * self.to_members(self.sum(values))

    def keep_one_free(self, free: Tensor, before: Tensor) -> Tensor:
        """The mask `free`, (M, N), except that a group it would leave with no free member stays as `before`."""
        return torch.where(self.to_members(self.sum(free.to(self.membership.dtype)) > 0), free, before)

    def project(self, cash: Tensor, totals: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        """The allowed cash y that is nearest to a proposal, in each scenario.

        It minimises sum_n (y_n - cash_n)^2 / units_n over y >= floor with the group sums `totals`. The solution is

            y_n = max(floor_n, cash_n + t_g units_n),

        with one number t_g for each group and scenario. With a floor, that is a weighted projection onto a simplex.
        Gradients flow to `cash` and `totals`, but none reaches the proposal of an institution on the floor.

        Args:
            cash: The proposal, (M, N). It need not obey the rule.
            totals: What each group's cash must sum to, (G,). They must be at least `lowest_totals`.
            units: Positive weights, (N,), in proportion to which members take up the difference: `Problem.units`.

        Returns:
            The cash y, (M, N), which may be a view that repeats one row. And the shares dy_n / d totals_g(n), (M, N) or
            (N,), which sum to one in each group and are zero for those whom the floor holds.
        """
        if self.deterministic and not cash.requires_grad:
            return self.to_members(totals).expand_as(cash), torch.ones_like(units)
        if self.floor is None:
            return self._shift_to_totals(cash, totals, units)
        free = self._off_floor(cash.detach(), totals, units, self.floor)
        shifted, shares = self._shift_to_totals(torch.where(free, cash, self.floor), totals, units * free)
        return shifted.clamp_min(self.floor), shares

    def _shift_to_totals(self, cash: Tensor, totals: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        """`project` without a floor: cash + shares (totals - group sums), and those shares of the `units`."""
        shares = self.shares(units)
        return torch.addcmul(cash, shares, self.to_members(totals - self.sum(cash))), shares

    def _off_floor(self, cash: Tensor, totals: Tensor, units: Tensor, floor: Tensor) -> Tensor:
        """Who is above the floor after the projection, (M, N), by Michelot's method.

        Each round finds the `level` -t_g at which the free members' cash has the right total. Those whom it would take
        under the floor are fixed there. The free set only shrinks, so there are at most N rounds.
        """
        height, spare = (cash - floor) / units, totals - self.sum(floor)
        # Just under each group's highest member. That one stays free, even if its group has nothing to spare.
        ceiling = self.largest(height)
        ceiling = ceiling - (ceiling.abs() * torch.finfo(cash.dtype).eps + torch.finfo(cash.dtype).tiny)
        if cash.device.type != "cpu":
            return height > self.to_members(self._level_by_sorting(height, spare, units).minimum(ceiling))
        free = torch.ones_like(cash, dtype=torch.bool)
        while True:
            weights = units * free
            level = (self.sum(weights * height) - spare) / self.sum(weights)
            kept = free & ~(height <= self.to_members(level.minimum(ceiling)))
            if torch.equal(kept, free):
                return free
            free = kept

    def _level_by_sorting(self, height: Tensor, spare: Tensor, units: Tensor) -> Tensor:
        """The same level, (M, G), with no loop. That is more arithmetic, but a GPU needn't wait for each round's test.

        It is the highest of the levels that a group would have if only its k highest members were free.
        """
        ordered, order = height.sort(1, descending=True)
        levels = []
        for group in range(self.count):
            weights = (units * self.membership[:, group])[order]
            own = ((weights * ordered).cumsum(1) - spare[group]) / weights.cumsum(1)
            levels.append(own.masked_fill(weights == 0, -torch.inf).amax(1))
        return torch.stack(levels, 1)


def _members(names: Sequence[str], groups: Groups) -> dict[str, list[str]]:
    """Each group's institutions, checked to be a partition of `names`."""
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
        raise InputError(f"sharing.groups leaves out {format_names(missing)}. Every institution needs a group.")
    return {str(group): [str(name) for name in members] for group, members in groups.items()}


def needs_of(pnl: Tensor, floor: Tensor) -> Tensor:
    """The cash above its `floor`, (N,), that brings each institution to zero, (M, N). `pnl` includes the buffers."""
    return (-floor - pnl).clamp_min_(0)


def surplus_shares(sharing: Sharing, std: Tensor) -> Tensor:
    """Each member's part of its group's summed standard deviations, (N,). If those are all zero, equal parts."""
    return sharing.shares(torch.where(sharing.to_members(sharing.sum(std)) > 0, std, 1))


def share_by_need(sharing: Sharing, pnl: Tensor, totals: Tensor, std: Tensor) -> Tensor:
    """The cash Y, (M, N), for the P&L with its buffers, (M, N), the group `totals`, (G,), and the members' `std`, (N,).

    With the floor f, a group's summed need D, its spare c - sum(f), and the `surplus_shares` s,

        Y = f + need min(spare / D, 1) + s max(spare - D, 0).

    With no floor, each member ends with the part s of the sum of its group's positions.

    >>> pnl, std = torch.tensor([[-6.0, -2.0], [-1.0, 5.0]]).double(), torch.tensor([1.0, 2.0]).double()
    >>> share_by_need(Sharing(["A", "B"], floor=0), pnl, torch.tensor([4.0]).double(), std).tolist()
    [[3.0, 1.0], [2.0, 2.0]]
    """
    if sharing.deterministic:
        return sharing.to_members(totals).expand_as(pnl)
    shares = surplus_shares(sharing, std)
    if sharing.floor is None:
        return shares * sharing.to_members(sharing.sum(pnl) + totals) - pnl
    needs = needs_of(pnl, sharing.floor)
    needed, spare = sharing.sum(needs), (totals - sharing.lowest_totals).clamp_min(0)
    met = torch.where(needed > spare, spare / needed, 1)
    surplus = (spare - needed).clamp_min_(0)
    return needs.mul_(sharing.to_members(met)).add_(sharing.floor).addcmul_(shares, sharing.to_members(surplus))
