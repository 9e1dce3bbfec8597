"""The sharing rule, which says which institutions share cash and how little each of them may receive.

`Sharing` holds the groups and the floor, and projects any proposed cash onto the cash that they allow.
`share_by_need` divides each group's total in proportion to its members' needs, as clearing houses do.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.scenarios.table import PerInstitution, parse_per_institution

Groups: TypeAlias = str | Mapping[str, Sequence[str]]


class Sharing(nn.Module):
    """The constraints on the cash Y: each group's sum is the same in every scenario, and Y >= floor if there is one.

    Shapes count M scenarios, N institutions in column order, and G groups in the order of `members`. `sum` goes from
    institutions to groups, `to_members` goes back, and `project` turns any proposal into cash that meets the
    constraints.

    Args:
        names: The institutions, in column order.
        groups: "all" for one group, which is the paper's case; "none" for one group per institution; or a mapping from
            each group's name to its members, which lists every institution once.
        floor: The least cash that an institution may receive: one number for all, a list in column order, or a mapping
            from institution to number. None means no limit.

    Attributes:
        members: The names of the institutions in each group, keyed by the group's name.
        count: The number of groups, G.
        deterministic: Whether each institution is alone in its group, so that its cash is the same in every scenario.
        group_of: The index of each institution's group, with shape (N,).
        membership: A matrix of shape (N, G), which is one where an institution is in a group and zero elsewhere.
        floor: The floor with shape (N,), or None.

    Example:
        >>> sharing = Sharing(["A", "B", "C"], {"banks": ["A", "B"], "funds": ["C"]}, floor=0)
        >>> proposal = torch.tensor([[5.0, -3.0, 1.0], [2.0, 1.0, 0.0]], dtype=torch.float64)
        >>> sharing.sum(proposal).tolist()
        [[2.0, 1.0], [3.0, 0.0]]
        >>> totals = torch.tensor([4.0, 2.0], dtype=torch.float64)
        >>> sharing.to_members(totals).tolist()
        [4.0, 4.0, 2.0]
        >>> cash, _ = sharing.project(proposal, totals, risk_tolerance=torch.ones(3, dtype=torch.float64))
        >>> cash.tolist()
        [[4.0, 0.0, 2.0], [2.5, 1.5, 2.0]]
    """

    group_of: Tensor
    membership: Tensor
    floor: Tensor | None

    def __init__(self, names: Sequence[str], groups: Groups = "all", floor: PerInstitution | None = None):
        super().__init__()
        self.members = _parse_groups(names, groups)
        self._settings = {"groups": groups, "floor": floor}
        group_by_name = {name: group for group, members in enumerate(self.members.values()) for name in members}
        group_indices = [group_by_name[name] for name in names]
        self.count = len(self.members)
        self.deterministic = self.count == len(names)
        self._membership_is_identity = group_indices == list(range(len(names)))
        floor_values = None if floor is None else torch.from_numpy(parse_per_institution(floor, names, "sharing.floor"))
        self.register_buffer("group_of", torch.tensor(group_indices), persistent=False)
        self.register_buffer("membership", nn.functional.one_hot(self.group_of).double(), persistent=False)
        self.register_buffer("floor", floor_values, persistent=False)

    def describe(self) -> dict[str, Any]:
        """Return the config section that rebuilds this sharing rule."""
        return dict(self._settings)

    @property
    def lowest_totals(self) -> Tensor:
        """The least total that each group can have, (G,): the sum of its floors, or minus infinity without a floor."""
        if self.floor is None:
            return self.membership.new_full((self.count,), -torch.inf)
        return self.sum(self.floor)

    def sum(self, values: Tensor) -> Tensor:
        """Sum the values over each group's members.

        Args:
            values: One value per institution, with shape (..., N).

        Returns:
            One sum per group, with shape (..., G). If no institutions share cash, this may be `values` itself, so do
            not change it in place.
        """
        if self._membership_is_identity:
            return values
        if self.count == 1:
            return values.sum(-1, keepdim=True)
        return values @ self.membership

    def group_maximum(self, values: Tensor) -> Tensor:
        """Return the maximum of `values`, (M, N), over each group's members, with shape (M, G)."""
        if self._membership_is_identity:
            return values
        if self.count == 1:
            return values.amax(-1, keepdim=True)
        maxima = values.new_full((len(values), self.count), -torch.inf)
        return maxima.scatter_reduce_(1, self.group_of.expand_as(values), values, "amax")

    def to_members(self, values: Tensor) -> Tensor:
        """Give each institution a copy of its group's value.

        The value is not divided among the members. For example, `to_members(density) * cash` is theta_g(n) Y_n, where
        g(n) is the group of institution n.

        Args:
            values: One value per group, with shape (..., G).

        Returns:
            A tensor that broadcasts to (..., N). With one group its shape stays (..., 1). It may be `values` itself, so
            do not change it in place.
        """
        if self._membership_is_identity or self.count == 1:
            return values
        return values.gather(-1, self.group_of.expand(*values.shape[:-1], -1))

    def normalise_within_groups(self, weights: Tensor) -> Tensor:
        """Scale `weights`, (..., N), so that they sum to one within each group."""
        return weights / self.to_members(self.sum(weights))

    def subtract_group_sums(self, values: Tensor, fractions: Tensor) -> Tensor:
        """Subtract each group's sum from its members' values, so that the result sums to zero in each group.

        Args:
            values: One value per institution, with shape (..., N).
            fractions: The fraction of its group's sum that each member gives up, with shape (..., N). The fractions sum
                to one within each group.
        """
        return values - fractions * self.to_members(self.sum(values))

    def keep_one_free(self, free: Tensor, fallback: Tensor) -> Tensor:
        """Return the mask `free`, but with the mask `fallback` for any group that would have no free member.

        Both masks have shape (M, N), and are true for the institutions that are not fixed at the floor.
        """
        has_free_member = self.sum(free.to(self.membership.dtype)) > 0
        return torch.where(self.to_members(has_free_member), free, fallback)

    def project(self, cash: Tensor, totals: Tensor, risk_tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """Project proposed cash onto the floor and the group totals, in each scenario.

        The projection y minimises sum_n (y_n - cash_n)^2 / risk_tolerance_n, subject to y >= floor and to the group
        sums being `totals`. The solution is

            y_n = max(floor_n, cash_n + t_g risk_tolerance_n),

        with one number t_g for each group and scenario. With a floor, that is a weighted projection onto a simplex.
        Gradients flow to `cash` and `totals`, but none reaches the proposal of an institution on the floor.

        Args:
            cash: The proposal, with shape (M, N). It need not meet the constraints.
            totals: The required sum of each group's cash, with shape (G,). It must be at least `lowest_totals`.
            risk_tolerance: Positive weights with shape (N,), usually `Problem.risk_tolerance`. A group's members absorb
                the difference from its total in proportion to them.

        Returns:
            The cash y and its derivatives dy_n / d totals_g(n). The cash has shape (M, N), and may be a view that
            repeats one row. The derivatives have shape (M, N) or (N,). They sum to one in each group, and are zero for
            the institutions on the floor.
        """
        if self.deterministic and not cash.requires_grad:
            return self.to_members(totals).expand_as(cash), torch.ones_like(risk_tolerance)
        if self.floor is None:
            return self._shift_to_totals(cash, totals, risk_tolerance)
        free = self._find_free_members(cash.detach(), totals, risk_tolerance, self.floor)
        shifted, fractions = self._shift_to_totals(torch.where(free, cash, self.floor), totals, risk_tolerance * free)
        return shifted.clamp_min(self.floor), fractions

    def _shift_to_totals(self, cash: Tensor, totals: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Project cash onto the group totals, ignoring the floor.

        Returns:
            The projection cash + fractions (totals - group sums), and those fractions, which are the weights scaled to
            sum to one in each group.
        """
        fractions = self.normalise_within_groups(weights)
        return torch.addcmul(cash, fractions, self.to_members(totals - self.sum(cash))), fractions

    def _find_free_members(self, cash: Tensor, totals: Tensor, risk_tolerance: Tensor, floor: Tensor) -> Tensor:
        """Return a mask, (M, N), of the institutions that the projection leaves above the floor, by Michelot's method.

        An institution's height is (cash - floor) / risk_tolerance, and it is free if that is above its group's cutoff
        -t_g. Each round finds the cutoff at which the free members' cash has the right total, and fixes at the floor
        those who are not above it. The free set only shrinks, so there are at most N rounds.
        """
        height = (cash - floor) / risk_tolerance
        spare = totals - self.sum(floor)
        # The cutoff stays just under each group's highest member, who is free even if the group has no spare cash.
        max_cutoff = self.group_maximum(height)
        limits = torch.finfo(cash.dtype)
        max_cutoff = max_cutoff - (max_cutoff.abs() * limits.eps + limits.tiny)
        if cash.device.type != "cpu":
            return height > self.to_members(
                self._find_cutoff_by_sorting(height, spare, risk_tolerance).minimum(max_cutoff)
            )

        free = torch.ones_like(cash, dtype=torch.bool)
        while True:
            weights = risk_tolerance * free
            cutoff = (self.sum(weights * height) - spare) / self.sum(weights)
            still_free = free & ~(height <= self.to_members(cutoff.minimum(max_cutoff)))
            if torch.equal(still_free, free):
                return free
            free = still_free

    def _find_cutoff_by_sorting(self, height: Tensor, spare: Tensor, risk_tolerance: Tensor) -> Tensor:
        """Find the projection's cutoff -t_g for each group, (M, G), by sorting the heights instead of iterating.

        This takes more arithmetic than Michelot's method, but a GPU need not wait for each round's convergence test.
        The cutoff is the largest, over k, of the cutoff that a group would have if only its k highest members were
        free.

        Args:
            height: (cash - floor) / risk_tolerance, with shape (M, N).
            spare: Each group's total less the sum of its floors, with shape (G,).
            risk_tolerance: The weights of the projection, with shape (N,).
        """
        sorted_height, order = height.sort(1, descending=True)
        cutoffs = []
        for group in range(self.count):
            weights = (risk_tolerance * self.membership[:, group])[order]
            candidates = ((weights * sorted_height).cumsum(1) - spare[group]) / weights.cumsum(1)
            cutoffs.append(candidates.masked_fill(weights == 0, -torch.inf).amax(1))
        return torch.stack(cutoffs, 1)


def share_by_need(sharing: Sharing, pnl: Tensor, totals: Tensor, std: Tensor) -> Tensor:
    """Divide each group's total among its members in proportion to their needs, as clearing houses do.

    Under the piecewise linear utility, many ways of dividing a total are optimal. With this one, a member that splits
    its book into several accounts receives what it did before, and so pays the same share.

    Let f be the floor, D the sum of a group's needs, spare = total - sum(f), and s the members'
    `compute_surplus_fractions`. Then

        Y = f + need min(spare / D, 1) + s max(spare - D, 0).

    Without a floor, each member's final position is the fraction s of the sum of its group's positions.

    Args:
        sharing: The groups and the floor.
        pnl: The P&L including the buffers, with shape (M, N).
        totals: Each group's total cash, with shape (G,).
        std: The members' standard deviations, with shape (N,).

    Returns:
        The cash Y, with shape (M, N).

    Example:
        >>> pnl = torch.tensor([[-6.0, -2.0], [-1.0, 5.0]]).double()
        >>> std = torch.tensor([1.0, 2.0]).double()
        >>> share_by_need(Sharing(["A", "B"], floor=0), pnl, torch.tensor([4.0]).double(), std).tolist()
        [[3.0, 1.0], [2.0, 2.0]]
    """
    if sharing.deterministic:
        return sharing.to_members(totals).expand_as(pnl)
    fractions = compute_surplus_fractions(sharing, std)
    if sharing.floor is None:
        return fractions * sharing.to_members(sharing.sum(pnl) + totals) - pnl
    needs = compute_needs(pnl, sharing.floor)
    group_needs = sharing.sum(needs)
    spare = (totals - sharing.lowest_totals).clamp_min(0)
    coverage = torch.where(group_needs > spare, spare / group_needs, 1)
    surplus = (spare - group_needs).clamp_min_(0)
    return needs.mul_(sharing.to_members(coverage)).add_(sharing.floor).addcmul_(fractions, sharing.to_members(surplus))


def compute_needs(pnl: Tensor, floor: Tensor) -> Tensor:
    """Return each institution's need max(-(pnl + floor), 0), the cash above its floor that brings it to zero.

    Args:
        pnl: The P&L including the buffers, with shape (M, N), which is also the shape of the result.
        floor: The floor, with shape (N,).
    """
    return (-floor - pnl).clamp_min_(0)


def compute_surplus_fractions(sharing: Sharing, std: Tensor) -> Tensor:
    """Return the fraction of its group's surplus that each member receives, with shape (N,).

    The fractions are proportional to the standard deviations `std`, (N,), or equal in a group where those are all zero.
    """
    is_group_risky = sharing.to_members(sharing.sum(std)) > 0
    return sharing.normalise_within_groups(torch.where(is_group_risky, std, 1))


def _parse_groups(names: Sequence[str], groups: Groups) -> dict[str, list[str]]:
    """Convert the setting `sharing.groups` to a mapping from each group's name to its members.

    Raises:
        InputError: If the groups are not a partition of `names`.
    """
    if groups == "all":
        return {"all": list(names)}
    if groups == "none":
        return {name: [name] for name in names}
    if not isinstance(groups, Mapping):
        raise InputError(f"sharing.groups must be all, none or a mapping of names to lists; got {groups!r}.")

    group_by_name: dict[str, str] = {}
    for group, members in groups.items():
        if isinstance(members, str) or not len(members):
            raise InputError(f"sharing.groups: {group!r} needs a list of at least one institution.")
        for name in map(str, members):
            if name not in names:
                raise InputError(f"sharing.groups: {name!r} in {group!r} is not an institution. {suggest(name, names)}")
            if name in group_by_name:
                raise InputError(f"sharing.groups: {name!r} is in {group_by_name[name]!r} and again in {group!r}.")
            group_by_name[name] = group

    missing = [name for name in names if name not in group_by_name]
    if missing:
        raise InputError(f"sharing.groups leaves out {format_names(missing)}. Every institution needs a group.")
    return {str(group): [str(name) for name in members] for group, members in groups.items()}
