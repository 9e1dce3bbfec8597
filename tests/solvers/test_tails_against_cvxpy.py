"""Random problems with levels, buffers, ties and kinks, in several units of money. Every bracket holds the optimum."""

import numpy as np
import pytest
from oracle import in_units, optimum, random_tail_problem, tail_mean, utilities

import srm_lightning as srm

# Clarabel's own error, relative to the scale.
SLACK = 2e-6


def worst_and_all(z):
    return z.amin(1) - (-z.sum(1)).relu()


def check(seed, method):
    pnl, settings = random_tail_problem(seed)
    rho, _ = optimum(pnl, **settings)
    unit = 10.0 ** [0, 9, -5, 3][seed // 5 % 4]
    unit, (scaled, given) = (unit, other) if (other := in_units(pnl, settings, unit)) else (1, (pnl, settings))
    given = given | ({"utility": worst_and_all} if given["utility"]["kind"] == "worst_and_all" else {})
    result = srm.solve(scaled, method=method, **given)
    scale, cash = result.scale / unit, result.cash / unit
    assert result.converged
    assert result.lower / unit - SLACK * scale <= rho <= result.upper / unit + SLACK * scale
    p = np.ones(len(pnl)) if settings["weights"] is None else settings["weights"]
    p, level = p / p.sum(), settings["level"]
    u = utilities(settings["utility"], (pnl + settings["buffers"] + cash).to_numpy()).value
    assert tail_mean(u, p, level) >= settings["threshold"] - 1e-10
    assert (p @ result.density).tolist() == pytest.approx([1] * len(result.groups), abs=1e-9)
    assert result.density.min(axis=None) >= 0 and result.pnl.equals(scaled)
    for group, members in result.groups.items():
        assert np.ptp(cash[members].sum(axis=1)) <= 1e-12 * scale
        priced = (p * result.density[group]) @ result.cash[members]
        assert priced.tolist() == pytest.approx(result.allocations[members].tolist(), abs=1e-10 * result.scale)
    if given["floor"] is not None:
        assert result.cash.min(axis=None) >= given["floor"]


@pytest.mark.parametrize("seed", range(90))
@pytest.mark.slow
def test_reference_brackets_the_optimum(seed):
    check(seed, "reference")


@pytest.mark.parametrize("seed", range(90, 120))
@pytest.mark.slow
def test_certified_brackets_the_optimum(seed):
    check(seed, "certified")


def draw_rare_losses(seed, rows, columns):
    rng = np.random.default_rng(seed)
    losses = rng.exponential(3, (rows, columns)) * (rng.random((rows, columns)) < 0.02)
    return (0.05 * rng.standard_normal((rows, columns)) - losses) * np.exp(rng.normal(0, 1.5, columns))


@pytest.mark.parametrize("floor", [0, None])
@pytest.mark.parametrize(("seed", "method"), [(0, "reference"), (1, "reference"), (2, "reference"), (1, "certified")])
def test_rare_large_losses_without_sharing(seed, method, floor):
    pnl = draw_rare_losses(seed, 500, 24)
    result = srm.solve(pnl, srm.Exponential(alpha_per_std=1), groups="none", floor=floor, level=0.99, method=method)

    # The cash is acceptable, so rho is not too small.
    std = pnl.std(0)
    cash = result.cash.to_numpy()[0]
    assert tail_mean((1 - np.exp(-(pnl + cash) / std)) @ std, np.full(500, 1 / 500), 0.99) >= -1e-12 * result.scale
    assert result.converged and result.rho == pytest.approx(cash.sum()) and (floor is None or cash.min() >= floor)

    # Clarabel fails on such problems. But under any weights that a tail may have, the closed form is a lower bound.
    marginal_utilities = np.exp(-(pnl + cash) / std)
    weights = result.density.to_numpy().sum(1) / marginal_utilities.sum(1)
    weights = np.minimum(weights / weights.sum(), 1 / 5)
    room = 1 / 5 - weights
    weights += room * (weights > 0) * (1 - weights.sum()) / room[weights > 0].sum()
    assert weights.sum() == pytest.approx(1, abs=1e-12) and weights.max() <= 1 / 5 + 1e-12
    lower = std @ np.log(weights @ np.exp(-pnl / std))
    assert result.rho == pytest.approx(lower, abs=1e-4 * result.scale)
