"""Sharing a pot in proportion to need, as clearing houses do.

Under the piecewise linear utility many ways to share a pot are optimal. Under this one, a member that splits its book
into several accounts gets what it got before, and so pays the same share.
"""

import torch
from torch import Tensor

from srm_lightning.problem.sharing import Sharing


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
