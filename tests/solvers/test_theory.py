"""What the theory promises, and the closed forms against quadrature and against Newton's method."""

import numpy as np
import pytest
import torch
from helpers import GROUPS, coupled, exact, table
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import srm_lightning as srm
from srm_lightning.problem.sharing import Sharing

ALPHA = np.array([0.3, 0.5, 0.2, 0.4])
UTILITIES = [
    srm.Exponential(ALPHA),
    srm.PairedExponential(ALPHA),
    coupled(alpha=ALPHA),
    srm.Quadratic(0.5),
    srm.PiecewiseLinear(0.4),
]
seeds, utilities, rules = st.integers(0, 10**6), st.sampled_from(UTILITIES), st.sampled_from(["all", GROUPS, "none"])
NEAR = 2e-6


def rho(pnl, utility, groups, **more):
    return exact(pnl, utility, groups=groups, benchmark=False, **more).rho


@given(seeds, utilities, rules)
@pytest.mark.slow
def test_monotone_and_convex(seed, utility, groups):
    one, other = table(20, seed=seed), table(20, seed=seed + 1)
    base = rho(one, utility, groups)
    assert rho(one + other.abs(), utility, groups) < base
    assert rho(0.3 * one + 0.7 * other, utility, groups) <= 0.3 * base + 0.7 * rho(other, utility, groups) + NEAR


@given(seeds, utilities, rules, st.lists(st.floats(-1e4, 1e4), min_size=4, max_size=4))
def test_cash_invariant(seed, utility, groups, cash):
    pnl = table(20, seed=seed)
    assert rho(pnl + cash, utility, groups) == pytest.approx(rho(pnl, utility, groups) - sum(cash), abs=NEAR)


@given(seeds, utilities)
@pytest.mark.slow
def test_restricting_the_sharing_never_lowers_rho(seed, utility):
    pnl = table(20, seed=seed)
    free = [rho(pnl, utility, groups) for groups in ("all", GROUPS, "none")]
    floored = [rho(pnl, utility, groups, floor=0) for groups in ("all", GROUPS, "none")]
    assert min(*np.diff(free), *np.diff(floored), *np.subtract(floored, free)) >= -NEAR


@given(seeds, rules, st.permutations("ABCD"), st.sampled_from([1e-6, 1, 1e9]))
def test_order_of_columns_and_unit_of_money_do_not_matter(seed, groups, order, unit):
    pnl = table(20, seed=seed)
    plain, changed = exact(pnl, groups=groups, floor=0), exact(pnl[list(order)] * unit, groups=groups, floor=0)
    assert list(changed.allocations.index) == list(order)
    assert (changed.allocations / unit).to_dict() == pytest.approx(plain.allocations.to_dict(), abs=1e-7)
    assert changed.allocations.sum() / unit == pytest.approx(plain.rho)


@pytest.mark.parametrize("utility", UTILITIES[:3])
def test_nash_property(utility):
    """Corollary 3.5: no one gains by trading, alone, for other cash of the same price under Q."""
    result, rng = exact(table(), utility, threshold=-1), np.random.default_rng(0)
    bound = srm.Problem(srm.ScenarioDataModule(table()).evaluation, utility).utility
    positions, density = (result.pnl + result.cash).to_numpy(), result.density["all"].to_numpy()

    def expected(z):
        return float(bound(bound.alpha.new_tensor(z)).mean())

    for n in range(4):
        for size in (1e-3, -1e-3, 0.5):
            trade, moved = rng.normal(size=len(positions)), positions.copy()
            moved[:, n] += size * (trade - (density * trade).mean())
            assert expected(moved) < expected(positions)


@pytest.mark.parametrize("method", ["reference", "certified"])
def test_penalty_is_the_entropy_formula(method):
    result = srm.solve(table(), srm.PairedExponential(ALPHA), threshold=-1, method=method)
    theta, beta = result.density["all"], (1 / ALPHA).sum()
    entropy = (theta * np.log(theta)).mean()
    formula = beta / 2 * (entropy + np.log((4**2 + 2) / beta**2)) - (np.log(ALPHA) / ALPHA).sum()
    assert result.penalty == pytest.approx(formula, abs=1e-8)


@pytest.mark.parametrize(("utility", "groups"), [(0, "all"), (0, GROUPS), (0, "none"), (1, "all")])
@pytest.mark.parametrize("size", [1, 1000])
def test_closed_forms_agree_with_newton_even_where_exp_overflows(utility, groups, size):
    result = exact(table() * size, UTILITIES[utility], groups=groups, threshold=-1)
    found = result.benchmark
    assert found["source"] == "closed_form"
    assert max(found["rho_error"] / size, found["density_ord"], found["allocation_ord"]) < 1e-8
    assert found["penalty"] == pytest.approx(result.penalty, abs=1e-8 * size)


def test_beta_experiment_against_quadrature():
    alpha = np.array([1.11, 1.2, 1.36, 1.89, 1.94, 2.04, 2.27, 2.33, 2.63, 2.99])
    beta = (1 / alpha).sum()

    def log_moment(t):
        return np.log(integrate.quad(lambda z: np.exp(-t * z) * stats.beta.pdf(z, 2, 5), 0, 1)[0])

    log_mean = 10 * log_moment(2 / beta) + log_moment(20 / beta)
    truth = beta / 2 * (np.log(beta**2 / 102) + log_mean) + (np.log(alpha) / alpha).sum()
    result = srm.solve({"kind": "beta"}, srm.PairedExponential(alpha), threshold=-1)
    assert truth == pytest.approx(-5.6133, abs=1e-4)
    assert abs(result.rho - truth) < 3 * result.rho_stderr < 0.03


@pytest.mark.parametrize("method", ["reference", "certified"])
def test_a_system_acceptable_at_the_floor_gets_the_floor(method):
    result = srm.solve(table() + 50, floor=[0, 1, 0, 2], method=method)
    assert result.rho == result.lower == 3
    assert result.allocations.tolist() == pytest.approx([0, 1, 0, 2])
    assert result.converged and result.rho_stderr == 0


@pytest.mark.parametrize("method", ["reference", "certified"])
def test_zero_pnl_needs_zero_capital(method):
    result = srm.solve(np.zeros((5, 3)), srm.Exponential([1, 2, 3]), method=method)
    assert result.allocations.tolist() == pytest.approx([0, 0, 0], abs=1e-9)
    assert result.converged


@pytest.mark.parametrize("groups", ["all", GROUPS])
def test_sorting_finds_the_level_that_michelots_method_does(groups):
    sharing, generator = Sharing(list("ABCD"), groups, floor=0), torch.Generator().manual_seed(0)
    cash, units = torch.randn(200, 4, generator=generator).double(), torch.tensor([1.0, 0.2, 3, 1]).double()
    totals = torch.tensor([1.5, 0.0]).double()[: sharing.count]
    level = sharing.to_members(sharing._find_cutoff_by_sorting(cash / units, totals, units))
    torch.testing.assert_close((cash - level * units).clamp_min(0), sharing.project(cash, totals, units)[0])
