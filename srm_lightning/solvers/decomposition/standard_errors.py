"""Monte Carlo standard errors by the delta method, from each scenario's influence on the optimality conditions.

The totals c and the multiplier kappa solve E[deficit] = max_deficit, and kappa E[price_g] = 1 for each group above its
floor. Let H be the Hessian of E[deficit] in c. Linearising those conditions gives the influence of scenario i

    on rho:                   r_i = kappa (deficit_i - E[deficit])
    on the totals:            the t_i, with shape (G,), that solves kappa H t_i - l_i = theta_i - 1 and sum_g t_ig = r_i
    on rho_n = E[theta Y_n]:  theta_ig (Y_in - rho_n) + sum_h t_ih d rho_n / d c_h, for n in g

The scalar l_i is the influence on log kappa. A variance is sum_i p_i^2 influence_i^2 / count_i, where row i has the
probability p_i and stands for count_i independent draws. With equal weights, that is E[influence^2] / M. Dated rows
also add their covariances with their neighbours, as `Dependence` describes.

With a level, each condition is a mean over the tail, E[w f], and the tail's edge is estimated too. Let f_edge be the
mean of f among the rows at that edge. A row's influence on E[w f] is then w_i f_i + (1 - w_i) f_edge - E[w f]. A change
in a total also moves rows across the edge. That adds -Cov(f, price_h) at the edge, times the density of w there, to
d E[w f] / d c_h.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import Tail, find_tail
from srm_lightning.solvers.decomposition.certificate import Pricing, compute_prices, select_tail_rows
from srm_lightning.solvers.decomposition.newton import TINY, compute_newton_step, differentiate_in_total
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.solution import Solution, StandardErrors

# A member whose cash is within this many standard deviations of its floor counts as on the floor. Where U is nearly
# linear, Newton's steps magnify rounding error to about this size. A generous limit costs nothing, because the marginal
# value of P&L is continuous as the cash leaves the floor.
ON_FLOOR_TOLERANCE = 1e-6
# A group's total within this many standard deviations of its floor is on the floor. The difference is rounding error.
TOTAL_ON_FLOOR_TOLERANCE = 1e-12
# A standard error that is this many times the problem's own size comes from dividing by a curvature of nearly zero.
MAX_ERROR_RATIO = 1e3
# Singular values of the linearised conditions count as zero if they are under this fraction of the largest.
RANK_TOLERANCE = 1e-13
# Several totals can make all the rows of a thin tail equally bad. The rows count as equal if none of them has more
# influence on rho than this fraction of the problem's scale.
EQUAL_TAIL_INFLUENCE = 1e-2
# The band around the tail's edge extends at most this fraction of the way to either end of the distribution.
MAX_EDGE_BANDWIDTH = 0.5


class RhoInfluence(NamedTuple):
    """The standard error of rho, with the values from which it was computed.

    Those values are None if every group is on its floor, or if the delta method does not apply.

    Attributes:
        error: The standard error of rho.
        deficits: Each row's deficit, with shape (M,).
        deficit_influences: Each row's influence on the mean deficit, with shape (M,). Its influence on rho is kappa
            times this.
        tail: The tail. Without a level, all its factors are one.
    """

    error: float
    deficits: Tensor | None = None
    deficit_influences: Tensor | None = None
    tail: Tail | None = None


class _Linearisation(NamedTuple):
    """The coefficients of the linearised optimality conditions.

    Attributes:
        mean_prices: E[prices], with shape (G,).
        hessian: H, with shape (G, G).
        allocation_jacobian: d rho_n / d c_g, with shape (G, N).
    """

    mean_prices: Tensor
    hessian: Tensor
    allocation_jacobian: Tensor


class _EdgeTerms(NamedTuple):
    """The terms that come from the rows at the tail's edge. Without a level, each is a scalar zero.

    Attributes:
        prices: The mean prices at the edge, with shape (G,).
        allocations: The mean of theta (Y_n - rho_n) at the edge, with shape (N,).
        hessian: What the rows that cross the edge add to H, with shape (G, G).
        allocation_jacobian: What they add to d rho_n / d c_g, with shape (G, N).
    """

    prices: Tensor
    allocations: Tensor
    hessian: Tensor
    allocation_jacobian: Tensor


@torch.no_grad()
def estimate_standard_errors(
    pricing: Pricing, problem: Problem, sample: Sample, solution: Solution, allocations: Tensor, draws: Draws
) -> StandardErrors:
    """Estimate the standard errors of rho and of the allocations, by the delta method.

    Args:
        pricing: The function that gives the marginal prices.
        problem: The problem.
        sample: The whole sample, and not one rank's part of it.
        solution: The solution on that sample, with its cash and its density.
        allocations: The fair allocations, with shape (N,).
        draws: How the rows were drawn.

    Returns:
        The standard errors. Those of the allocations are NaN if U has no curvature to determine them.
    """
    sharing = problem.sharing
    risk_tolerance = problem.group_risk_tolerance
    draw_weights = sample.weights / draws.counts
    cash = solution.cash
    density = solution.density
    assert cash is not None and density is not None
    free = _find_free_groups(problem, allocations)
    if not free.any():
        return StandardErrors(0.0, torch.zeros_like(allocations))
    error, deficits, deficit_influences, tail = compute_rho_influence(problem, sample, solution, draws)
    if deficits is None or deficit_influences is None or tail is None:
        return StandardErrors(error, torch.full_like(allocations, torch.nan))

    # A kink has curvature only on average, in proportion to the probability density of the positions there. Smoothing
    # the kink is a kernel estimate of that density, with the bandwidth M^(-1/3) for the M rows of the tail.
    tail_sample, rows, _ = select_tail_rows(problem, sample, cash)
    inverse_tail_size = float(sample.expect(draw_weights)) / (1 - problem.level)
    if draws.strata is not None:  # Importance sampling puts more than its share of the rows in the tail.
        inverse_tail_size = float(sample.expect(draw_weights * tail.factors.square()))
    bandwidth = min(inverse_tail_size, 1) ** (1 / 3)
    smoothed_problem = problem.smoothed(bandwidth)

    # Linearise the optimality conditions.
    tail_cash = cash[rows]
    tail_density = density
    if problem.level:
        prices = compute_prices(pricing, smoothed_problem, tail_sample, tail_cash)
        tail_density = (prices / tail_sample.expect(prices)).nan_to_num(1, 1, 1)
    mean_prices, hessian, jacobian = _linearise(smoothed_problem, tail_sample, tail_cash, tail_density, allocations)
    smoothed_kappa = float((risk_tolerance * free).sum() / ((risk_tolerance * free) @ mean_prices))
    edge = _estimate_edge_terms(pricing, smoothed_problem, sample, deficits, cash, mean_prices, allocations, bandwidth)
    influence_matrix = build_influence_matrix(smoothed_kappa * (hessian + edge.hessian), risk_tolerance, free)
    jacobian = jacobian + edge.allocation_jacobian
    edge_density = smoothed_kappa * edge.prices
    kappa = solution.kappa or smoothed_kappa  # Smoothing biases the estimate of kappa, so the solver's value is better.

    def compute_influences(rows: slice, _: Sample) -> Tensor:
        """Return each row's influence on rho and on the allocations, with shape (M, 1 + N)."""
        on_rho = kappa * deficit_influences[rows, None]
        edge_weight = 1 - tail.factors[rows, None]
        on_totals = torch.cat([density[rows] - 1 + edge_weight * edge_density, on_rho], 1) @ influence_matrix.T
        direct = sharing.to_members(density[rows]) * (cash[rows] - allocations) + edge_weight * edge.allocations
        return torch.cat([on_rho, direct + on_totals @ jacobian], 1)

    errors = draws.compute_standard_errors(sample, compute_influences)
    if not errors[1:].max() <= MAX_ERROR_RATIO * (problem.scale + risk_tolerance.sum()):
        errors[1:] = torch.nan
    return StandardErrors(
        float(errors[0]),
        errors[1:],
        rho_influences=kappa * deficit_influences,
        compute_allocation_influences=lambda rows, block: compute_influences(rows, block)[:, 1:],
    )


def estimate_rho_error(problem: Problem, sample: Sample, solution: Solution, draws: Draws) -> float:
    """Estimate the standard error of rho alone, which is far cheaper than estimating those of the allocations.

    The solution must have its cash and, if the constraint binds, its kappa.
    """
    return compute_rho_influence(problem, sample, solution, draws).error


def build_influence_matrix(hessian: Tensor, scales: Tensor, free: Tensor) -> Tensor:
    """Build the matrix that maps a scenario's (theta_i - 1, r_i) to its influence t_i on the totals.

    The matrix is the pseudo-inverse of the bordered system [[kappa H, -1], [1', 0]] in the unknowns (t_i, l_i), without
    the row for l_i.

    Args:
        hessian: kappa H, with shape (G, G).
        scales: An amount of money for each group, such as its risk tolerance, with shape (G,). The totals are measured
            in these amounts, so that the rank of the system does not depend on the currency.
        free: A mask of the groups above their floor, with shape (G,). The other totals do not move.

    Returns:
        The matrix, with shape (G, G + 1).
    """
    group_count = len(scales)
    total_scale = scales.sum()
    system = hessian.new_zeros(group_count + 1, group_count + 1)
    system[:group_count, :group_count] = hessian * scales
    system[:group_count, group_count] = -1
    system[group_count, :group_count] = scales / total_scale
    is_kept = torch.cat([free, free.new_ones(1)])
    inverse = torch.linalg.pinv(system * is_kept * is_kept[:, None], rtol=RANK_TOLERANCE)
    matrix: Tensor = inverse[:group_count] * scales[:, None]
    matrix[:, group_count] /= total_scale
    return matrix


def compute_rho_influence(problem: Problem, sample: Sample, solution: Solution, draws: Draws) -> RhoInfluence:
    """Compute each row's influence on rho, and from it the standard error of rho.

    The error is zero if every group is on its floor. It is NaN if the totals make all the rows of the tail equally bad.
    """
    sharing = problem.sharing
    cash = solution.cash
    assert cash is not None
    if sharing.floor is not None and not _find_free_groups(problem, sample.expect(cash)).any():
        return RhoInfluence(0.0)
    deficits = sample.map(lambda rows, block: problem.deficit(block.pnl + cash[rows]))
    tail = problem.tail(sample, deficits) if problem.level else Tail(torch.ones_like(deficits), 0.0)
    influences = tail.factors * (deficits - tail.edge)
    influences = influences - sample.expect(influences)
    kappa = solution.kappa or math.nan
    if problem.level and sharing.count > 1:
        largest_influence = kappa * float(influences.abs().max())
        if largest_influence <= EQUAL_TAIL_INFLUENCE * problem.scale:
            # The tail mean is in effect a maximum over the rows, to which the delta method does not apply.
            return RhoInfluence(math.nan)
    error = kappa * draws.compute_standard_error(sample, influences)
    return RhoInfluence(error, deficits, influences, tail)


def _find_free_groups(problem: Problem, cash: Tensor) -> Tensor:
    """Return a mask, with shape (G,), of the groups whose summed cash, (N,), is clearly above their floor."""
    return problem.sharing.sum(cash) > problem.sharing.lowest_totals + TOTAL_ON_FLOOR_TOLERANCE * problem.group_std


def _linearise(problem: Problem, sample: Sample, cash: Tensor, density: Tensor, allocations: Tensor) -> _Linearisation:
    """Compute the coefficients of the linearised optimality conditions.

    The Hessian is H[h, g] = -E[d price_g / d c_h]. A total moves an allocation both through the cash and through the
    density. For member n of group g,

        d rho_n / d c_h = E[theta_g dY_n / d c_h] + E[(Y_n - rho_n) d price_g / d c_h] / E[price_g].

    If no one shares cash, each allocation is simply its group's total.

    Args:
        problem: A smoothed copy of the problem, on which every derivative is taken.
        sample: The M scenarios of the tail, or all the scenarios if there is no level.
        cash: The optimal cash in those scenarios, with shape (M, N).
        density: The density theta with respect to their weights, with shape (M, G).
        allocations: The fair allocations, with shape (N,).

    Returns:
        The mean prices, H and the derivatives of the allocations.
    """
    sharing = problem.sharing

    def sum_block(rows: slice, block: Sample) -> list[Tensor]:
        positions = block.pnl + cash[rows]
        expansion = problem.expand(positions)
        free = None
        if sharing.floor is not None and not sharing.deterministic:
            # The test cash > floor is unreliable so near the floor, so the active set of a Newton step is used.
            free = compute_newton_step(problem, expansion, cash[rows]).free
        fractions = sharing.normalise_within_groups(expansion.curvature.inverse_diagonal(free))
        mean_prices = block.expect(sharing.sum(fractions * expansion.gradient))
        if sharing.deterministic:
            return [mean_prices, expansion.curvature.projected_hessian(fractions, sharing, block)]

        theta = sharing.to_members(density[rows])
        centred_cash = cash[rows] - allocations
        hessian_rows = []
        cash_effects = []
        price_effects = []
        for group in range(sharing.count):
            cash_derivative, price_derivative, _ = differentiate_in_total(expansion.curvature, sharing, free, group)
            hessian_rows.append(block.expect(-price_derivative))
            cash_effects.append(block.expect(theta * cash_derivative))
            price_effects.append(block.expect(sharing.to_members(price_derivative) * centred_cash))
        return [mean_prices, torch.stack(hessian_rows), torch.stack(cash_effects), torch.stack(price_effects)]

    mean_prices, hessian, *effects = sample.accumulate(sum_block)
    if sharing.deterministic:
        return _Linearisation(mean_prices, hessian, sharing.membership.T)
    cash_effect, price_effect = effects
    divisor = sharing.to_members(mean_prices.clamp_min(TINY))  # A group whose price is zero would give 0 / 0.
    return _Linearisation(mean_prices, hessian, cash_effect + price_effect / divisor)


def _estimate_edge_terms(
    pricing: Pricing,
    problem: Problem,
    sample: Sample,
    deficits: Tensor,
    cash: Tensor,
    mean_prices: Tensor,
    allocations: Tensor,
    bandwidth: float,
) -> _EdgeTerms:
    """Estimate the terms that come from the tail's edge, with a uniform kernel over a band of rows around it.

    Args:
        pricing: The function that gives the marginal prices.
        problem: A smoothed copy of the problem.
        sample: The whole sample.
        deficits: Each row's deficit, with shape (M,).
        cash: The optimal cash, with shape (M, N).
        mean_prices: The mean prices over the tail, with shape (G,).
        allocations: The fair allocations, with shape (N,).
        bandwidth: The probability in the band on each side of the edge, as a fraction of the tail's probability.

    Returns:
        The means at the edge, and what the rows that cross it add to the derivatives.
    """
    level = problem.level
    if not level:
        zero = mean_prices.new_zeros(())
        return _EdgeTerms(zero, zero, zero, zero)

    half_width = min(bandwidth, MAX_EDGE_BANDWIDTH) * min(1 - level, level)
    highest_deficit = find_tail(sample, deficits, level + half_width).edge
    lowest_deficit = find_tail(sample, deficits, level - half_width).edge
    is_in_band = (lowest_deficit <= deficits) & (deficits <= highest_deficit)
    rows = sample.find_rows(is_in_band)
    band = Sample(sample.pnl, sample.weights * is_in_band, sample.sharded).take(rows)
    band_mass = band.sum_over_ranks(band.weights.sum())

    prices = compute_prices(pricing, problem, band, cash[rows])
    allocation_terms = problem.sharing.to_members(prices / mean_prices.clamp_min(TINY)) * (cash[rows] - allocations)
    edge_prices = band.expect(prices) / band_mass
    edge_allocations = band.expect(allocation_terms) / band_mass

    factor_slope = 0.0  # The derivative of the tail factor w in the deficit, across the band.
    if highest_deficit > lowest_deficit:
        factor_slope = 1 / ((highest_deficit - lowest_deficit) * (1 - level))
    hessian = factor_slope * band.expect_outer(prices - edge_prices, prices - edge_prices)
    allocation_jacobian = -factor_slope * band.expect_outer(prices, allocation_terms - edge_allocations)
    return _EdgeTerms(edge_prices, edge_allocations, hessian, allocation_jacobian)
