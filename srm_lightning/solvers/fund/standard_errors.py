"""A fund's standard errors, by the delta method of `uncertainty`, on the pots' needs.

With w the gain weight, a pot's price in a row is w + (1 - w) 1[it runs dry]. That jumps, so its mean has a derivative
only through the rows that cross over as the spares move: those whose need is at the spare, and those at the tail's
edge. The density of each kind is estimated from a band of the nearest rows.

In one pool with no weight on gains, let A be the rows in which it runs dry, c the fund, t the least need in A, and r
each member's part of the need D. A row's influence on the shares is then about

    (E[r | A] max(D - t, 0) + c (r - E[r | A]) 1_A) / P(A).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import needs_of, surplus_shares
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.decomposition.standard_errors import MAX_ERROR, influence_on_totals
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.fund.needs import Needs, covers_everything, descending
from srm_lightning.solvers.fund.pots import Pots
from srm_lightning.solvers.solution import StandardErrors

# Empty pots are firmly enough if they are so by this many standard errors of the tail's mean deficit.
FIRMLY = 3
# Where no row crosses over, cash moves between the pots as the rule for ties has it. So that rule's curvature is
# added, at this share of the usual one.
TIE_CURVATURE = 1e-7


class _Slopes(NamedTuple):
    """How the estimates move with the spares.

    Attributes:
        hessian: Minus the derivatives of the pots' mean prices, (G, G).
        allocations: Those of the allocations, (G, N).
        edge_prices: The mean prices at the tail's edge, (G,), which a row brings in when it leaves the tail.
        edge_allocations: The same for the rows' terms in the allocations, (N,).
    """

    hessian: Tensor
    allocations: Tensor
    edge_prices: Tensor
    edge_allocations: Tensor


class Influences:
    """Each row's influence on the answer `pots`, for the whole `sample` and its `table` of needs."""

    def __init__(self, problem: Problem, sample: Sample, table: Needs, pots: Pots) -> None:
        self.problem, self.sample, self.table, self.pots = problem, sample, table, pots
        self.deficits = table.deficits(pots.spare)
        tolerance = table.tolerances(pots.spare).deficit
        weights, edge = table.tail(self.deficits, tolerance)
        self.factors = torch.from_numpy(weights / table.probabilities)
        # If the edge is at no deficit at all, any row joins the tail as soon as it has one, and so none crosses it.
        self.has_edge = bool(table.level and (table.gain_weight or edge > tolerance))
        self.is_level = bool(table.level and self.deficits.max() <= edge + tolerance)
        excess = self.factors * torch.from_numpy(self.deficits - (edge if table.level else 0))
        self.on_deficit = excess - sample.expect(excess)

    def rho_error(self, draws: Draws) -> float:
        error = draws.error_of_mean(self.sample, self.on_deficit)
        if self.pots.stress is None:
            return 0.0 if self.table.excess(self.pots.spare) <= -FIRMLY * error else math.nan
        if covers_everything(self.problem) or self.is_level:  # a maximum over the rows has no delta method
            return math.nan
        return self.pots.kappa * error

    def errors(self, cash: Tensor, density: Tensor, allocations: Tensor, draws: Draws) -> StandardErrors:
        """For the solution's `cash`, (M, N), `density`, (M, G), and `allocations`, (N,)."""
        problem, sharing, kappa = self.problem, self.problem.sharing, self.pots.kappa
        rho_error = self.rho_error(draws)
        if self.pots.stress is None or math.isnan(rho_error):
            return StandardErrors(rho_error, torch.full_like(allocations, torch.nan))
        std, holds_cash = torch.from_numpy(self.table.std), torch.from_numpy(self.pots.spare > self.table.lowest)
        slopes = self._slopes(cash, density, allocations, draws)
        to_totals = influence_on_totals(kappa * slopes.hessian + (TIE_CURVATURE / std).diag(), std, holds_cash)
        surplus = self._stressed_surplus(density)

        def influences(rows: slice, block: Sample) -> Tensor:
            """On the totals and on the allocations, (M, G + N)."""
            outside, theta = 1 - self.factors[rows, None], density[rows]
            on_prices = theta - 1 + outside * (kappa * slopes.edge_prices)
            on_totals = torch.cat([on_prices, kappa * self.on_deficit[rows, None]], 1) @ to_totals.T
            on_allocations = (cash[rows] - allocations).mul_(sharing.to_members(theta))
            on_allocations.addcmul_(outside, slopes.edge_allocations).addmm_(on_totals, slopes.allocations)
            if surplus is not None:
                on_allocations.addcmul_(sharing.to_members(surplus), self._on_surplus_shares(block.pnl))
            return torch.cat([on_totals, on_allocations], 1)

        errors = draws.errors_of_means(self.sample, influences)
        errors[~(errors <= MAX_ERROR * problem.scale)] = torch.nan
        of_totals, of_allocations = errors[: sharing.count], errors[sharing.count :]
        # One row shows no spread, and an empty pot shows nothing of how much it might hold on another sample.
        of_totals[~holds_cash | (draws.counts @ (density > 0).double() < 2)] = torch.nan
        of_allocations[sharing.to_members(of_totals).isnan() | ~self._shows_need(density)] = torch.nan
        return StandardErrors(rho_error, of_allocations, of_totals)

    def _shows_need(self, density: Tensor) -> Tensor:
        """Whether each member is in need in some row that is stressed, (N,). Without a floor, needs play no part."""
        sharing, floor = self.problem.sharing, self.problem.sharing.floor
        if floor is None:
            return torch.ones_like(self.problem.std, dtype=torch.bool)
        rows = density.any(1).nonzero()[:, 0]
        (needs,) = self.sample.take(rows).accumulate(
            lambda own, block: [block.expect(needs_of(block.pnl, floor) * sharing.to_members(density[rows[own]]))]
        )
        return needs > 0

    def _stressed_surplus(self, density: Tensor) -> Tensor | None:
        """What each pot shares by the standard deviations, under the stress, (G,); None if none does."""
        table = self.table
        if self.problem.sharing.deterministic or (table.lowest == 0 and not table.gain_weight):
            return None
        return self.sample.expect(density * torch.from_numpy(np.maximum(self.pots.spare - table.needs, table.lowest)))

    def _on_surplus_shares(self, pnl: Tensor) -> Tensor:
        """The rows' influence, (M, N), on the shares of a surplus, through the standard deviations."""
        problem, sharing, std = self.problem, self.problem.sharing, self.problem.measured_std
        on_std = ((pnl - problem.mean).square_() - std.square()) / (2 * problem.std) * (std > 0)
        balanced = sharing.balance(on_std, surplus_shares(sharing, std))
        return balanced / sharing.to_members(torch.from_numpy(self.table.std))

    def _slopes(self, cash: Tensor, density: Tensor, allocations: Tensor, draws: Draws) -> _Slopes:
        table, sharing, kappa = self.table, self.problem.sharing, self.pots.kappa
        w, weights = table.gain_weight, self.sample.weights
        factors = self.factors if self.has_edge else torch.full_like(weights, 1 / (1 - table.level))
        # A density estimate from n rows is best with a band of about the share n^(-1/3) of them.
        stressed = 1 / ((weights.square() / draws.counts) @ density.square())
        bandwidths = stressed.clamp_min(1) ** (-1 / 3)

        hessian = torch.zeros(sharing.count, sharing.count, dtype=weights.dtype)
        jacobian = sharing.membership.T * self._through_cash(density)
        for pot in np.flatnonzero(self.pots.spare > table.lowest):
            needs, spare = np.ascontiguousarray(table.needs[:, pot]), self.pots.spare[pot]
            dry = float(table.probabilities @ (needs > spare))
            rows, width = _band(needs, table.probabilities, table.lowest, dry, float(bandwidths[pot]))
            rows = rows[factors[rows] > 0]
            crossing = (1 - w) * weights[rows] * factors[rows] / width
            hessian[pot, pot] = crossing.sum()
            members = sharing.membership[:, pot].nonzero()[:, 0]
            jacobian[pot, members] -= kappa * crossing @ (cash[rows[:, None], members] - allocations[members])
        if not self.has_edge:
            return _Slopes(hessian, jacobian, torch.zeros_like(stressed), torch.zeros_like(allocations))

        in_tail = 1 / float((weights.square() / draws.counts) @ self.factors.square())
        least = -np.inf if w else 0.0
        rows, width = _band(self.deficits, table.probabilities, least, 1 - table.level, max(in_tail, 8) ** (-1 / 3))
        prices = torch.from_numpy(w + (1 - w) * (table.needs[rows.numpy()] > self.pots.spare))
        terms = sharing.to_members(kappa * prices) * (cash[rows] - allocations)
        edge_prices, edge_terms = (weights[rows] @ each / weights[rows].sum() for each in (prices, terms))
        crossing = (prices - edge_prices).T * weights[rows] / (width * (1 - table.level))
        return _Slopes(hessian + crossing @ prices, jacobian - crossing @ terms, edge_prices, edge_terms)

    def _through_cash(self, density: Tensor) -> Tensor:
        """E[theta dY / d spare], (N,). More cash goes by need in a pot that is used up, and else as a surplus does."""
        sharing, floor = self.problem.sharing, self.problem.sharing.floor
        shares = surplus_shares(sharing, self.problem.measured_std)
        if floor is None or sharing.deterministic:
            return shares
        assert self.pots.stress is not None
        rows, used_up = density.any(1).nonzero()[:, 0], torch.from_numpy(self.pots.stress.bands[0])

        def parts(own: slice, block: Sample) -> list[Tensor]:
            needs = needs_of(block.pnl, floor)
            needed = sharing.sum(needs)
            slopes = torch.where(sharing.to_members(needed > used_up), needs / sharing.to_members(needed), shares)
            return [block.expect(slopes * sharing.to_members(density[rows[own]]))]

        return self.sample.take(rows).accumulate(parts)[0]


def _band(values: Array, probabilities: Array, least: float, above: float, bandwidth: float) -> tuple[Tensor, float]:
    """The rows whose `values`, (M,), are around the one that has the probability `above` above it; and their range.

    The band reaches the share `bandwidth` of the way to the nearer end. It leaves out the many rows that are at the
    `least` possible value, and holds at least one row where any is above that.
    """
    rows = np.flatnonzero(values > least)
    reach = bandwidth * min(above, 1 - above)
    if not len(rows) or not reach:
        return torch.from_numpy(rows[:0].copy()), math.inf
    values = values[rows]
    ordered, masses = descending(values, probabilities[rows])
    first, last = np.minimum(masses.cumsum().searchsorted([above - reach, above + reach]), len(rows) - 1)
    # Rows that tie are in or out together, so that a repeated row and a row of twice the weight give the same band.
    top, below = ordered[first], ordered[ordered < ordered[last]]
    bottom = below[0] if len(below) else least if math.isfinite(least) else ordered[-1]
    inside = (bottom < values) & (values <= top) if bottom < top else values == top
    return torch.from_numpy(rows[inside]), float(top - bottom) or math.inf
