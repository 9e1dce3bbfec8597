"""Monte Carlo standard errors, by the delta method: from each scenario's influence on the optimality conditions.

The totals c and the multiplier kappa solve E[deficit] = max_deficit, and kappa E[price_g] = 1 for each group above its
floor. Linearising those, with H the Hessian of E[deficit] in c, gives the influence of scenario i

    on rho:                   r_i = kappa (deficit_i - E[deficit])
    on the totals:            the t_i, (G,), with kappa H t_i - l_i = theta_i - 1 and sum_g t_ig = r_i
    on rho_n = E[theta Y_n]:  theta_ig (Y_in - rho_n) + sum_h t_ih d rho_n / d c_h, for n in g

The scalar l_i is the influence on log kappa. A variance is sum_i p_i^2 influence_i^2 / count_i, where row i has the
probability p_i and stands for count_i independent draws. With equal weights that is E[influence^2] / M.
Dated rows also add their covariances with their neighbours: see `dependence`.

With a level, each condition is a mean over the tail, E[w f], and the tail's edge is estimated too. Let f_edge be
the mean of f among the rows at that edge. A row's influence on E[w f] is then w_i f_i + (1 - w_i) f_edge - E[w f].
A total also moves rows across the edge, which adds -Cov(f, price_h) at the edge, times the density of w there,
to d E[w f] / d c_h.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import Tail, find_tail
from srm_lightning.solvers.decomposition.certificate import Pricing, prices_at, tail_rows
from srm_lightning.solvers.decomposition.newton import newton_step, shift_total
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.solution import Solution, StandardErrors

# A total within this many standard deviations of its floor is on it: the difference is rounding.
FLOOR_ROUNDING = 1e-12
# A standard error this many times the problem's own size comes from dividing by a curvature of nearly zero.
MAX_ERROR = 1e3
# Singular values of the linearised conditions under this share of the largest count as zero.
RANK_TOLERANCE = 1e-13
# Several totals can make all the rows of a thin tail equally bad. They are so if none has more influence than this
# share of the scale.
LEVELLED = 1e-2


class _Sensitivities(NamedTuple):
    """E[prices], (G,); H, (G, G); and d rho_n / d c_g, (G, N)."""

    mean_prices: Tensor
    hessian: Tensor
    allocation_jacobian: Tensor


class _Edge(NamedTuple):
    """At the tail's edge: the mean prices, (G,), and the mean of theta (Y - rho_n), (N,). Then what rows crossing it
    add to H and to d rho_n / d c_g. All are zero without a level.
    """

    prices: Tensor
    allocations: Tensor
    hessian: Tensor
    allocation_jacobian: Tensor


class _OnRho(NamedTuple):
    """rho's standard `error`; and unless that settles everything, each row's deficit and its influence over kappa."""

    error: float
    deficits: Tensor | None = None
    excess: Tensor | None = None
    tail: Tail | None = None


def rho_error(problem: Problem, sample: Sample, solution: Solution, draws: Draws) -> float:
    """The first of the `standard_errors` alone, which is far cheaper. The solution must have its kappa, if any."""
    return _on_rho(problem, sample, solution, draws).error


def _on_rho(problem: Problem, sample: Sample, solution: Solution, draws: Draws) -> _OnRho:
    sharing, cash = problem.sharing, solution.cash
    assert cash is not None
    if sharing.floor is not None and not _above_floor(problem, sample.expect(cash)).any():
        return _OnRho(0.0)
    deficits = sample.map(lambda rows, block: problem.deficit(block.pnl + cash[rows]))
    tail = problem.tail(sample, deficits) if problem.level else Tail(torch.ones_like(deficits), 0.0)
    excess = tail.factors * (deficits - tail.edge)
    excess, kappa = excess - sample.expect(excess), solution.kappa or math.nan
    if problem.level and sharing.count > 1 and kappa * float(excess.abs().max()) <= LEVELLED * problem.scale:
        return _OnRho(math.nan)  # in effect a maximum over the rows, which has no delta method
    error = kappa * draws.error_of_mean(sample, excess)
    return _OnRho(error, deficits, excess, tail)


def _above_floor(problem: Problem, cash: Tensor) -> Tensor:
    return problem.sharing.sum(cash) > problem.sharing.lowest_totals + FLOOR_ROUNDING * problem.group_std


@torch.no_grad()
def standard_errors(
    pricing: Pricing, problem: Problem, sample: Sample, solution: Solution, allocations: Tensor, draws: Draws
) -> StandardErrors:
    """The standard errors of rho and of the allocations, (N,). The latter are NaN if U has no curvature to fix them.

    The `allocations` are (N,), and the `sample` is the whole one.
    """
    sharing, units = problem.sharing, problem.group_risk_tolerance
    draw_weights = sample.weights / draws.counts
    cash, density = solution.cash, solution.density
    assert cash is not None and density is not None
    if not (free := _above_floor(problem, allocations)).any():
        return StandardErrors(0.0, torch.zeros_like(allocations))
    error, deficits, excess, tail = _on_rho(problem, sample, solution, draws)
    if deficits is None or excess is None or tail is None:
        return StandardErrors(error, torch.full_like(allocations, torch.nan))
    in_tail, rows, _ = tail_rows(problem, sample, cash)
    # A kink has curvature only on average, in proportion to the probability density of the positions there. Smoothing
    # it is a kernel estimate of that density, with the bandwidth M^(-1/3) for the M rows of the tail.
    bandwidth = min(float(sample.expect(draw_weights)) / (1 - problem.level), 1) ** (1 / 3)
    smooth = problem.smoothed(bandwidth)
    tail_density, tail_cash = density, cash[rows]
    if problem.level:
        prices = prices_at(pricing, smooth, in_tail, tail_cash)
        tail_density = (prices / in_tail.expect(prices)).nan_to_num(1, 1, 1)
    mean_prices, hessian, jacobian = _sensitivities(problem, smooth, in_tail, tail_cash, tail_density, allocations)
    kappa = float((units * free).sum() / ((units * free) @ mean_prices))
    edge = _at_the_edge(pricing, smooth, sample, deficits, cash, mean_prices, allocations, bandwidth)
    to_totals = influence_on_totals(kappa * (hessian + edge.hessian), units, free)
    jacobian, edge_density = jacobian + edge.allocation_jacobian, kappa * edge.prices
    kappa = solution.kappa or kappa  # smoothing biases the estimate above, so the solver's own is better

    def influences(rows: slice, _: Sample) -> Tensor:
        """Each row's influence on rho and on the allocations, (M, 1 + N)."""
        on_rho, outside = kappa * excess[rows, None], 1 - tail.factors[rows, None]
        on_totals = torch.cat([density[rows] - 1 + outside * edge_density, on_rho], 1) @ to_totals.T
        on_allocations = sharing.to_members(density[rows]) * (cash[rows] - allocations) + outside * edge.allocations
        return torch.cat([on_rho, on_allocations + on_totals @ jacobian], 1)

    errors = draws.errors_of_means(sample, influences)
    if not errors[1:].max() <= MAX_ERROR * (problem.scale + units.sum()):
        errors[1:] = torch.nan
    return StandardErrors(float(errors[0]), errors[1:])


def _at_the_edge(
    pricing: Pricing,
    problem: Problem,
    sample: Sample,
    deficits: Tensor,
    cash: Tensor,
    mean_prices: Tensor,
    allocations: Tensor,
    bandwidth: float,
) -> _Edge:
    """A kernel estimate from the rows whose rank is within `bandwidth` times the tail's size of its edge."""
    sharing, level = problem.sharing, problem.level
    if not level:
        return _Edge(*(mean_prices.new_zeros(()),) * 4)
    reach = min(bandwidth, 0.5) * min(1 - level, level)
    inner, outer = (find_tail(sample, deficits, level + sign * reach).edge for sign in (1, -1))
    rows = sample.rows_where((outer <= deficits) & (deficits <= inner))
    band = Sample(sample.pnl, sample.weights * ((outer <= deficits) & (deficits <= inner)), sample.sharded).take(rows)
    mass = band.total(band.weights.sum())
    prices = prices_at(pricing, problem, band, cash[rows])
    terms = sharing.to_members(prices / mean_prices.clamp_min(1e-300)) * (cash[rows] - allocations)
    price_means, term_means = band.expect(prices) / mass, band.expect(terms) / mass
    height = 1 / ((inner - outer) * (1 - level)) if inner > outer else 0.0  # dw/dd across the band
    hessian = height * band.expect_outer(prices - price_means, prices - price_means)
    return _Edge(price_means, term_means, hessian, -height * band.expect_outer(prices, terms - term_means))


def _sensitivities(
    problem: Problem, smooth: Problem, sample: Sample, cash: Tensor, density: Tensor, allocations: Tensor
) -> _Sensitivities:
    """The coefficients of the linearised conditions at `cash`, with every derivative taken on the `smooth` problem.

    H[h, g] = -E[d price_g / d c_h]. A total moves an allocation through the cash and through the density. For n in g,

        d rho_n / d c_h = E[theta_g dY_n / d c_h] + E[(Y_n - rho_n) d price_g / d c_h] / E[price_g].

    If no one shares, each allocation is simply its group's total.
    """
    sharing = problem.sharing

    def parts(rows: slice, block: Sample) -> list[Tensor]:
        positions, free = block.pnl + cash[rows], None
        local = smooth.expand(positions)
        if sharing.floor is not None and not sharing.deterministic:
            free = newton_step(smooth, local, cash[rows]).free  # cash > floor is no reliable test so near the floor
        shares = sharing.shares(local.curvature.inverse_diagonal(free))
        means = [block.expect(sharing.sum(shares * local.gradient))]
        if sharing.deterministic:
            return [*means, local.curvature.along(shares, sharing, block)]
        derivatives = (shift_total(local.curvature, sharing, free, group) for group in range(sharing.count))
        theta, centred_cash = sharing.to_members(density[rows]), cash[rows] - allocations
        by_group = [
            [block.expect(each) for each in (-d_prices, theta * d_cash, sharing.to_members(d_prices) * centred_cash)]
            for d_cash, d_prices, _ in derivatives
        ]
        return [*means, *map(torch.stack, zip(*by_group, strict=True))]

    mean_prices, hessian, *effects = sample.accumulate(parts)
    if sharing.deterministic:
        return _Sensitivities(mean_prices, hessian, sharing.membership.T)
    through_cash, through_prices = effects
    divisor = sharing.to_members(mean_prices.clamp_min(1e-300))  # a group with no price would give 0 / 0
    return _Sensitivities(mean_prices, hessian, through_cash + through_prices / divisor)


def influence_on_totals(hessian: Tensor, units: Tensor, free: Tensor) -> Tensor:
    """The matrix, (G, G + 1), that takes a scenario's (theta_i - 1, r_i) to its influence t_i on the totals.

    `hessian` is kappa H. This is the pseudo-inverse of the bordered system [[kappa H, -1], [1', 0]] in (t_i, l_i),
    without the row for l_i. Totals that are not `free` stay on their floor. The system is solved in `units`, so that
    its rank doesn't depend on the currency.
    """
    count, total_units = len(units), units.sum()
    system = hessian.new_zeros(count + 1, count + 1)
    system[:count, :count], system[:count, count], system[count, :count] = hessian * units, -1, units / total_units
    kept = torch.cat([free, free.new_ones(1)])
    inverse: Tensor = torch.linalg.pinv(system * kept * kept[:, None], rtol=RANK_TOLERANCE)[:count] * units[:, None]
    inverse[:, count] /= total_units
    return inverse
