"""The standard errors of a fund, by the delta method on the pots' needs.

`srm_lightning.solvers.decomposition.standard_errors` derives the influence of a scenario on rho, on the totals and on
the allocations. Those formulas need the derivatives of the mean prices with respect to the spares.

In a fund, a pot's price in a scenario is w + (1 - w) 1[the pot is exhausted], which is a step function. So its mean has
a derivative only through the scenarios that cross over as the spares move: those whose need is at the spare, and those
at the tail's edge. The probability density of each kind is estimated from a band of the nearest scenarios.

For example, take one pot and no weight on gains. Let c be the fund, D the need, A the scenarios in which the pot is
exhausted, t the least need in A, and r each member's fraction of D. A scenario's influence on the shares is then about

    (E[r | A] max(D - t, 0) + c (r - E[r | A]) 1_A) / P(A).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import compute_needs, compute_surplus_fractions
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.decomposition.standard_errors import MAX_ERROR_RATIO, build_influence_matrix
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.fund.needs import NeedsTable, is_full_cover_required, sort_descending
from srm_lightning.solvers.fund.pots import OptimalPots
from srm_lightning.solvers.solution import StandardErrors

# Empty pots have a standard error of zero if they are acceptable by this many standard errors of the mean deficit.
EMPTY_POTS_MARGIN = 3
# Where no scenario crosses over, the rule for ties decides how cash moves between the pots. So the curvature of that
# rule, 1 / std, is added to the Hessian with this small factor.
TIE_CURVATURE = 1e-7
# A density estimate from n scenarios is best with a band that holds a fraction of about n^(-1/3) of them.
BANDWIDTH_EXPONENT = -1 / 3
# The band at the tail's edge is chosen as if the tail had at least this many scenarios.
MIN_TAIL_SAMPLE_SIZE = 8


class _Derivatives(NamedTuple):
    """The derivatives of the estimates with respect to the spares, and the means at the tail's edge.

    Attributes:
        hessian: Minus the derivatives of the pots' mean prices, with shape (G, G).
        allocation_jacobian: The derivatives of the allocations, with shape (G, N).
        edge_prices: The mean prices at the edge, with shape (G,). When a scenario leaves the tail, one with these
            prices takes its place.
        edge_allocation_terms: The mean of kappa price (Y - allocation) at the edge, with shape (N,).
    """

    hessian: Tensor
    allocation_jacobian: Tensor
    edge_prices: Tensor
    edge_allocation_terms: Tensor


class Influences:
    """The influence of each scenario on a fund's solution, from which the standard errors follow.

    Args:
        problem: The problem, with N institutions in G groups.
        sample: All M scenarios, including the buffers.
        table: The needs of those scenarios.
        pots: The solution for that table.

    Attributes:
        deficits: The deficits at the solution, with shape (M,).
        tail_factors: Each scenario's weight in the tail divided by its probability, with shape (M,).
        has_edge: Whether scenarios cross the tail's edge when the spares move.
        is_tail_flat: Whether there is a level, and all the scenarios in the tail have the same deficit.
        deficit_influences: The influences on the tail's mean deficit, with shape (M,).
    """

    def __init__(self, problem: Problem, sample: Sample, table: NeedsTable, pots: OptimalPots) -> None:
        self.problem = problem
        self.sample = sample
        self.table = table
        self.pots = pots
        self.deficits = table.compute_deficits(pots.spare)
        tolerance = table.compute_tie_tolerances(pots.spare).deficit
        weights, edge = table.find_tail(self.deficits, tolerance)
        self.tail_factors = torch.from_numpy(weights / table.probabilities)
        # If the edge is at a deficit of zero, a scenario joins the tail as soon as it has any, and displaces no other.
        self.has_edge = bool(table.level and (table.gain_weight or edge > tolerance))
        self.is_tail_flat = bool(table.level and self.deficits.max() <= edge + tolerance)
        excess = self.tail_factors * torch.from_numpy(self.deficits - (edge if table.level else 0))
        self.deficit_influences = excess - sample.expect(excess)

    def compute_rho_error(self, draws: Draws) -> float:
        """Return the standard error of rho, which is kappa times that of the tail's mean deficit, or NaN if unknown."""
        deficit_error = draws.compute_standard_error(self.sample, self.deficit_influences)
        if self.pots.stress is None:
            is_clearly_acceptable = self.table.compute_violation(self.pots.spare) <= -EMPTY_POTS_MARGIN * deficit_error
            return 0.0 if is_clearly_acceptable else math.nan
        if is_full_cover_required(self.problem) or self.is_tail_flat:
            return math.nan  # The delta method does not apply to a maximum over the scenarios.
        return self.pots.kappa * deficit_error

    def compute_standard_errors(
        self, cash: Tensor, density: Tensor, allocations: Tensor, draws: Draws
    ) -> StandardErrors:
        """Estimate the standard errors of rho, the allocations and the totals, by the delta method.

        Args:
            cash: The solution's cash Y, with shape (M, N).
            density: The solution's density theta, with shape (M, G).
            allocations: The allocations E[theta Y], with shape (N,).
            draws: How the sample was drawn.

        Returns:
            The standard errors. Those that the sample cannot estimate are NaN.
        """
        sharing = self.problem.sharing
        kappa = self.pots.kappa
        rho_error = self.compute_rho_error(draws)
        if self.pots.stress is None or math.isnan(rho_error):
            return StandardErrors(rho_error, torch.full_like(allocations, torch.nan))

        std = torch.from_numpy(self.table.std)
        has_cash = torch.from_numpy(self.pots.spare > self.table.lowest_spare)
        derivatives = self._estimate_derivatives(cash, density, allocations, draws)
        hessian = kappa * derivatives.hessian + (TIE_CURVATURE / std).diag()
        inverse_system = build_influence_matrix(hessian, std, has_cash)
        surplus = self._compute_stressed_surplus(density)

        def compute_influences(rows: slice, block: Sample) -> Tensor:
            """Return a block's influences on the G totals and then on the N allocations, one row per scenario."""
            edge_multiples = 1 - self.tail_factors[rows, None]
            theta = density[rows]
            on_prices = theta - 1 + edge_multiples * (kappa * derivatives.edge_prices)
            on_totals = torch.cat([on_prices, kappa * self.deficit_influences[rows, None]], 1) @ inverse_system.T
            on_allocations = (cash[rows] - allocations).mul_(sharing.to_members(theta))
            on_allocations.addcmul_(edge_multiples, derivatives.edge_allocation_terms)
            on_allocations.addmm_(on_totals, derivatives.allocation_jacobian)
            if surplus is not None:
                on_allocations.addcmul_(sharing.to_members(surplus), self._compute_surplus_influences(block.pnl))
            return torch.cat([on_totals, on_allocations], 1)

        errors = draws.compute_standard_errors(self.sample, compute_influences)
        errors[~(errors <= MAX_ERROR_RATIO * self.problem.scale)] = torch.nan
        total_errors = errors[: sharing.count]
        allocation_errors = errors[sharing.count :]
        # One stressed draw shows no spread, and an empty pot does not show how much it might hold on another sample.
        stressed_draw_counts = draws.counts @ (density > 0).double()
        total_errors[~has_cash | (stressed_draw_counts < 2)] = torch.nan
        allocation_errors[sharing.to_members(total_errors).isnan() | ~self._has_stressed_need(density)] = torch.nan
        return StandardErrors(
            rho_error,
            allocation_errors,
            total_errors,
            rho_influences=kappa * self.deficit_influences,
            compute_allocation_influences=lambda rows, block: compute_influences(rows, block)[:, sharing.count :],
        )

    def _has_stressed_need(self, density: Tensor) -> Tensor:
        """Return whether each member has a need in some scenario with a positive density, with shape (N,).

        Without a floor, cash is not divided by need, and the result is true for every member.
        """
        sharing = self.problem.sharing
        floor = sharing.floor
        if floor is None:
            return torch.ones_like(self.problem.std, dtype=torch.bool)
        stressed_rows = density.any(1).nonzero()[:, 0]

        def sum_block(rows: slice, block: Sample) -> list[Tensor]:
            return [block.expect(compute_needs(block.pnl, floor) * sharing.to_members(density[stressed_rows[rows]]))]

        (stressed_needs,) = self.sample.take(stressed_rows).accumulate(sum_block)
        return stressed_needs > 0

    def _compute_stressed_surplus(self, density: Tensor) -> Tensor | None:
        """Return E[theta surplus], where a pot's surplus is the cash that it divides by standard deviation.

        Returns:
            The mean for each pot, with shape (G,), or None if no pot divides a surplus in a stressed scenario.
        """
        table = self.table
        if self.problem.sharing.deterministic or (table.lowest_spare == 0 and not table.gain_weight):
            return None
        return self.sample.expect(
            density * torch.from_numpy(np.maximum(self.pots.spare - table.needs, table.lowest_spare))
        )

    def _compute_surplus_influences(self, pnl: Tensor) -> Tensor:
        """Return the influences on the members' fractions of a surplus, which depend on their standard deviations.

        The P&L and the result have one row per scenario and one column per member.
        """
        problem = self.problem
        sharing = problem.sharing
        std = problem.measured_std
        on_std = ((pnl - problem.mean).square_() - std.square()) / (2 * problem.std) * (std > 0)
        balanced_influences = sharing.subtract_group_sums(on_std, compute_surplus_fractions(sharing, std))
        return balanced_influences / sharing.to_members(torch.from_numpy(self.table.std))

    def _estimate_derivatives(self, cash: Tensor, density: Tensor, allocations: Tensor, draws: Draws) -> _Derivatives:
        """Estimate the derivatives of the mean prices and of the allocations with respect to the spares.

        A pot's spare is its cash above the floors. Its mean price is the amount by which one more unit of that cash
        lowers the tail's mean deficit. Both kinds of derivative come from the scenarios near a kink.

        The arguments are those of `compute_standard_errors`.
        """
        hessian, jacobian = self._estimate_exhaustion_derivatives(cash, density, allocations, draws)
        if not self.has_edge:
            return _Derivatives(hessian, jacobian, hessian.new_zeros(len(hessian)), torch.zeros_like(allocations))

        # Add the effect of the scenarios that cross the tail's edge.
        table = self.table
        w = table.gain_weight
        weights = self.sample.weights
        effective_sample_size = 1 / float((weights.square() / draws.counts) @ self.tail_factors.square())
        bandwidth = max(effective_sample_size, MIN_TAIL_SAMPLE_SIZE) ** BANDWIDTH_EXPONENT
        least_deficit = -np.inf if w else 0.0
        rows, width = _select_band(self.deficits, table.probabilities, least_deficit, 1 - table.level, bandwidth)

        prices = torch.from_numpy(w + (1 - w) * (table.needs[rows.numpy()] > self.pots.spare))
        allocation_terms = self.problem.sharing.to_members(self.pots.kappa * prices) * (cash[rows] - allocations)
        edge_prices = weights[rows] @ prices / weights[rows].sum()
        edge_allocation_terms = weights[rows] @ allocation_terms / weights[rows].sum()
        crossing_rates = (prices - edge_prices).T * weights[rows] / (width * (1 - table.level))
        return _Derivatives(
            hessian=hessian + crossing_rates @ prices,
            allocation_jacobian=jacobian - crossing_rates @ allocation_terms,
            edge_prices=edge_prices,
            edge_allocation_terms=edge_allocation_terms,
        )

    def _estimate_exhaustion_derivatives(
        self, cash: Tensor, density: Tensor, allocations: Tensor, draws: Draws
    ) -> tuple[Tensor, Tensor]:
        """Estimate the derivatives with the tail held fixed, from the scenarios whose needs are near the spares.

        The arguments are those of `compute_standard_errors`.

        Returns:
            The Hessian, which is diagonal, with shape (G, G), and the Jacobian of the allocations, with shape (G, N).
        """
        table = self.table
        sharing = self.problem.sharing
        weights = self.sample.weights
        factors = self.tail_factors if self.has_edge else torch.full_like(weights, 1 / (1 - table.level))
        effective_sample_sizes = 1 / ((weights.square() / draws.counts) @ density.square())
        bandwidths = effective_sample_sizes.clamp_min(1) ** BANDWIDTH_EXPONENT

        hessian = torch.zeros(sharing.count, sharing.count, dtype=weights.dtype)
        jacobian = sharing.membership.T * self._compute_stressed_cash_derivatives(density)
        for pot in np.flatnonzero(self.pots.spare > table.lowest_spare):
            needs = np.ascontiguousarray(table.needs[:, pot])
            exhaustion_probability = float(table.probabilities @ (needs > self.pots.spare[pot]))
            rows, width = _select_band(
                needs, table.probabilities, table.lowest_spare, exhaustion_probability, float(bandwidths[pot])
            )
            rows = rows[factors[rows] > 0]
            crossing_rates = (1 - table.gain_weight) * weights[rows] * factors[rows] / width
            hessian[pot, pot] = crossing_rates.sum()
            members = sharing.membership[:, pot].nonzero()[:, 0]
            centred_cash = cash[rows[:, None], members] - allocations[members]
            jacobian[pot, members] -= self.pots.kappa * crossing_rates @ centred_cash
        return hessian, jacobian

    def _compute_stressed_cash_derivatives(self, density: Tensor) -> Tensor:
        """Return E[theta dY / d spare] for each member and its own pot, with shape (N,).

        A pot that is used up or exhausted divides extra cash in proportion to need. Any other divides it as a surplus.
        """
        sharing = self.problem.sharing
        floor = sharing.floor
        surplus_fractions = compute_surplus_fractions(sharing, self.problem.measured_std)
        if floor is None or sharing.deterministic:
            return surplus_fractions
        assert self.pots.stress is not None
        stressed_rows = density.any(1).nonzero()[:, 0]
        largest_covered_needs = torch.from_numpy(self.pots.stress.bands[0])

        def sum_block(rows: slice, block: Sample) -> list[Tensor]:
            member_needs = compute_needs(block.pnl, floor)
            pot_needs = sharing.sum(member_needs)
            is_used_up = sharing.to_members(pot_needs > largest_covered_needs)
            derivatives = torch.where(is_used_up, member_needs / sharing.to_members(pot_needs), surplus_fractions)
            return [block.expect(derivatives * sharing.to_members(density[stressed_rows[rows]]))]

        return self.sample.take(stressed_rows).accumulate(sum_block)[0]


def _select_band(
    values: Array, probabilities: Array, least_value: float, tail_probability: float, bandwidth: float
) -> tuple[Tensor, float]:
    """Select the scenarios around a quantile, for a nearest-neighbour estimate of the probability density there.

    With p the tail probability, the band covers the probability `bandwidth` min(p, 1 - p) on each side of the quantile.
    Scenarios that tie are all inside or all outside, so a repeated scenario acts like one with twice the probability.

    Args:
        values: The value of each scenario, with shape (M,).
        probabilities: The probabilities of the scenarios, with shape (M,).
        least_value: The least possible value. The many scenarios that have it are left out.
        tail_probability: The probability that a value is above the quantile.
        bandwidth: The fraction of the way to the nearer end of the distribution that the band reaches.

    Returns:
        The indices of the scenarios in the band, and its width in the units of `values`. A band that is empty, or is a
        single point, has an infinite width, so that it contributes no density.
    """
    rows = np.flatnonzero(values > least_value)
    radius = bandwidth * min(tail_probability, 1 - tail_probability)
    if not len(rows) or not radius:
        return torch.from_numpy(rows[:0].copy()), math.inf
    values = values[rows]
    sorted_values, sorted_probabilities = sort_descending(values, probabilities[rows])
    ends = sorted_probabilities.cumsum().searchsorted([tail_probability - radius, tail_probability + radius])
    first, last = np.minimum(ends, len(rows) - 1)

    top = sorted_values[first]
    values_below = sorted_values[sorted_values < sorted_values[last]]
    if len(values_below):
        bottom = values_below[0]
    elif math.isfinite(least_value):
        bottom = least_value
    else:
        bottom = sorted_values[-1]
    is_in_band = (bottom < values) & (values <= top) if bottom < top else values == top
    return torch.from_numpy(rows[is_in_band]), float(top - bottom) or math.inf
