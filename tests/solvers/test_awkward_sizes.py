"""Tables in large currency units, far from zero or of very unequal members, where CVXPY is no oracle."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import brentq

import srm_lightning as srm
from srm_lightning.problem.kinked import PiecewiseLinear, Quadratic


def table(seed, unit):
    rng = np.random.default_rng(seed)
    rows, count = rng.choice([3, 12, 60, 500]), rng.integers(4, 12)
    shocks = rng.standard_t(3, (rows, count)) + rng.standard_t(3, (rows, 1))
    return pd.DataFrame(unit * shocks * 10 ** rng.uniform(0, 4, count)).rename(columns="M{}".format)


def halves(pnl):
    return {"odd": list(pnl)[1::2], "even": list(pnl)[::2]}


def equal_shortfalls(pnl, floor):
    """The optimal cash with no sharing or interaction: all who are off the floor expect the same shortfall."""
    worst_first = np.sort(-pnl, 0)[::-1]
    counts = np.arange(1, len(pnl) + 1)[:, None]

    def cash(shortfall):
        return np.maximum(((worst_first.cumsum(0) - shortfall * len(pnl)) / counts).max(0), floor)

    def utility(shortfall):
        z = pnl + cash(shortfall)
        return (z - np.minimum(z, 0) ** 2 / 2).mean(0).sum()

    return cash(brentq(utility, 0, np.abs(pnl).max()))


def solved(pnl, **settings):
    result = srm.solve(pnl, **{"method": "reference"} | settings)
    assert result.converged and 0 <= result.upper - result.lower <= 1e-4 * result.scale
    return result


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_quadratic_utility_in_large_units(seed):
    pnl, floor = table(seed, 1e6), [None, 0][seed % 2]
    method = "reference" if seed % 8 else "certified"
    result = solved(pnl, utility=Quadratic(), groups="none", floor=floor, method=method)
    rho = equal_shortfalls(pnl.to_numpy(), -np.inf if floor is None else floor).sum()
    assert result.lower - 1e-12 * rho <= rho <= result.upper + 1e-12 * rho


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_interaction_and_floors_in_large_units(seed):
    pnl, settings = table(seed, 1e6), {"utility": Quadratic([0.4, 1][seed % 2]), "floor": 0}
    shared, grouped, alone = (solved(pnl, groups=groups, **settings) for groups in ("all", halves(pnl), "none"))
    assert shared.lower <= grouped.upper and grouped.lower <= alone.upper


@pytest.mark.parametrize("seed", range(12))
def test_kinks_far_from_zero_keep_their_lower_bound(seed):
    pnl, settings = table(seed, 1), {"utility": PiecewiseLinear(), "groups": "none", "tolerance": 1e-7}
    shift = 1000 * pnl.std()
    near, far = solved(pnl, **settings), solved(pnl - shift, **settings)
    assert near.lower <= far.upper - shift.sum() and far.lower - shift.sum() <= near.upper


def test_a_floor_that_stops_one_members_gain_from_covering_anothers_loss():
    pnl = pd.DataFrame({"A": [-900.0, -901], "B": [2000.0, 2001], "C": [-1.0, -2]})
    result = solved(pnl, utility=srm.Exponential(alpha=1), groups={"AB": ["A", "B"], "C": ["C"]}, floor=0)
    # B stays at the floor with utility 1, so A and C each get the cash that makes E[exp(-z)] = 3 / 2.
    assert result.rho == pytest.approx(901 + 2 * np.log((1 + np.e) / 2 / 1.5), abs=1e-9)


@pytest.mark.parametrize("utility", [PiecewiseLinear(0.3), Quadratic(0), Quadratic(0.4)])
def test_a_rounded_kink_has_autograds_derivatives_and_its_tangent_stays_under_the_true_loss(utility):
    z, move = torch.randn(2, 50, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    width = torch.tensor([0.01, 0.3, 2], dtype=torch.float64)

    def rounded(z):  # the kinked utility at the smooth shortfall, with its linear part put right
        shortfall = ((z**2 + width**2).sqrt() - z) / 2
        return (utility(-shortfall) + utility.slope * (z + shortfall).sum(1)).sum()

    smooth = utility.smoothed(width)
    local = smooth.expand(z, torch.ones_like(width))
    torch.testing.assert_close(-local.deficit.sum(), rounded(z))
    torch.testing.assert_close(local.gradient, torch.autograd.functional.jacobian(rounded, z))
    torch.testing.assert_close(-local.curvature.multiply(move), torch.autograd.functional.hvp(rounded, z, move)[1])
    for length in (0, 0.1, 1, 100):
        plane = smooth.tangent_deficit(z) - length * (smooth.gradient(z) * move).sum(1)
        assert (plane <= utility.deficit(z + length * move) + 1e-12).all()
