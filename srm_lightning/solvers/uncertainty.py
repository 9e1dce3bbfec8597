"""Monte Carlo standard errors, from each scenario's influence on the first-order conditions.

The totals c and the multiplier kappa solve E[loss] = target and E[kappa price_g] = 1. Linearising those
gives the change in c that one more scenario causes, and from it the change in each E[theta_g Y_n].
"""

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.newton import newton_step, shift_total
from srm_lightning.solvers.solution import Solution


@torch.no_grad()
def standard_errors(
    problem: Problem, sample: Sample, solution: Solution, fair: Tensor, counts: Tensor
) -> tuple[float, Tensor]:
    """Those of rho and of each `fair` allocation, for independent rows that stand for `counts` draws each.

    The allocations' are NaN where U shows no curvature to pin them down.
    """
    sharing, units = problem.sharing, problem.group_units
    mass = sample.weights / counts
    cash, density = solution.cash, solution.density
    assert cash is not None and density is not None
    moving = sharing.sum(fair) > sharing.lowest_totals + 1e-12 * problem.group_std
    if not moving.any():
        return 0.0, torch.zeros_like(fair)
    # A kink has curvature only on average, so it is rounded as a kernel estimate of a density would be.
    smooth = problem.smoothed(float(sample.expect(mass)) ** (1 / 3) if problem.utility.kinked else 0.0)
    mean_loss, prices, bend, reaction = _sensitivities(problem, smooth, sample, cash, density, fair)
    kappa = float((units * moving).sum() / ((units * moving) @ prices))
    solver = _total_changes(kappa * bend, units, moving)
    kappa = solution.kappa or kappa  # the rounded kinks bias the estimate

    def squares(rows: slice, block: Sample) -> list[Tensor]:
        on_rho = kappa * (problem.deficit(block.pnl + cash[rows]) - mean_loss)
        on_totals = torch.cat([density[rows] - 1, on_rho[:, None]], 1) @ solver.T
        on_shares = sharing.to_members(density[rows]) * (cash[rows] - fair) + on_totals @ reaction
        return [(block.weights * mass[rows]) @ each.square() for each in (on_rho, on_shares)]

    rho, allocations = sample.accumulate(squares)
    errors = allocations.sqrt()
    flat = errors.max() > 1e3 * (problem.scale + units.sum())
    return float(rho.sqrt()), torch.full_like(errors, torch.nan) if flat else errors


def _sensitivities(
    problem: Problem, smooth: Problem, sample: Sample, cash: Tensor, density: Tensor, fair: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """E[loss]; the mean prices; how they fall with the totals (G, G); how allocations rise with them (G, N)."""
    sharing = problem.sharing

    def parts(rows: slice, block: Sample) -> list[Tensor]:
        positions, free = block.pnl + cash[rows], None
        local = smooth.expand(positions)
        if sharing.floor is not None and not sharing.deterministic:
            free = newton_step(smooth, local, cash[rows]).free  # rounding blurs who is on the floor
        shares = sharing.shares(local.curvature.compliance(free))
        loss = problem.deficit(positions) if problem.utility.kinked else local.deficit
        found = [block.expect(loss), block.expect(sharing.sum(shares * local.gradient))]
        if sharing.deterministic:
            return [*found, local.curvature.along(shares, sharing, block)]
        steps = (shift_total(local.curvature, sharing, free, group) for group in range(sharing.count))
        theta, excess = sharing.to_members(density[rows]), cash[rows] - fair
        by_group = [
            [block.expect(each) for each in (-prices, theta * move, sharing.to_members(prices) * excess)]
            for move, prices, _ in steps
        ]
        return [*found, *map(torch.stack, zip(*by_group, strict=True))]

    loss, prices, bend, *effects = sample.accumulate(parts)
    if sharing.deterministic:
        return loss, prices, bend, sharing.membership.T
    return loss, prices, bend, effects[0] + effects[1] / sharing.to_members(prices.clamp_min(1e-300))


def _total_changes(bend: Tensor, units: Tensor, moving: Tensor) -> Tensor:
    """The matrix that takes a row's (theta - 1, influence on rho) to its influence on the totals."""
    count, size = len(units), units.sum()
    system = bend.new_zeros(count + 1, count + 1)
    system[:count, :count], system[:count, count], system[count, :count] = bend * units, -1, units / size
    kept = torch.cat([moving, moving.new_ones(1)])
    inverse = torch.linalg.pinv(system * kept * kept[:, None], rtol=1e-13)[:count] * units[:, None]
    inverse[:, count] /= size
    changes: Tensor = inverse
    return changes


def effective_scenarios(sample: Sample, density: Tensor, counts: Tensor) -> float:
    """How many equally likely scenarios the most concentrated density amounts to: M / E[theta^2]."""
    mass = sample.weights.square() / counts
    return float(1 / sample.accumulate(lambda rows, _: [mass[rows] @ density[rows].square()])[0].max())
