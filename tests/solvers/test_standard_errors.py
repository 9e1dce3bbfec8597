import numpy as np
import pytest
import torch
from helpers import GROUPS, coupled, exact, table

import srm_lightning as srm

LAW = {"kind": "gaussian", "mean": dict.fromkeys("ABCD", -0.5), "std": [1, 1.5, 0.7, 1.2], "correlation": 0.4}


@pytest.mark.parametrize(
    ("utility", "rule"),
    [
        (srm.Exponential([0.3, 0.2, 0.5, 0.3]), {}),
        (coupled(alpha=0.3, p=0.7), {"groups": GROUPS, "floor": 0}),
        (srm.PiecewiseLinear(0.4), {"groups": "none"}),
    ],
    ids=["one group", "groups and a floor", "kinked"],
)
@pytest.mark.slow
def test_intervals_cover_the_population_value(utility, rule):
    def run(rows, seed):
        result = exact(LAW | {"n_train": 1, "n_test": rows}, utility, seed=seed, benchmark=False, tolerance=0.1, **rule)
        return [result.rho, *result.allocations], [result.rho_stderr, *result.allocation_stderr]

    population = np.array(run(200_000, seed=1000)[0])
    values, errors = np.array([run(500, seed) for seed in range(200)]).swapaxes(0, 1)
    coverage = (np.abs(values - population) <= 1.96 * errors).mean(0)
    assert ((coverage >= 0.90) & (coverage <= 0.99)).all(), coverage


def test_that_of_rho_under_a_steep_kinked_utility():
    pnl, utility = table(500) * 1e6, srm.Quadratic()
    result, higher = (exact(pnl, utility, threshold=threshold) for threshold in (0, 1e3))
    kappa, values = (higher.rho - result.rho) / 1e3, utility(torch.tensor((pnl + result.cash).to_numpy()))
    assert result.rho_stderr == pytest.approx(kappa * float(values.std(correction=0)) / 500**0.5, rel=0.02)


def test_tied_scenarios_under_a_kinked_utility_are_warned_of():
    defaults = table(500).where(table(500) < -2, 0)
    assert "same P&L" in exact(defaults, srm.PiecewiseLinear(0.1), groups="none").summary()
    assert not exact(table(500), srm.PiecewiseLinear(0.1), groups="none").warnings


def test_the_warning_about_few_scenarios_counts_them_by_their_weights():
    result = exact(table(), srm.Exponential(0.01), weights=[0.2] * 5 + [1e-9] * 55)
    assert any("only 5 scenarios in effect" in warning for warning in result.warnings)


def test_a_note_gives_the_error_with_stress_rows_held_fixed():
    stress = np.array([[-9.0, -6], [-5, -12], [-8, -8]])
    weights = np.r_[np.full(1000, 0.985 / 1000), np.full(3, 0.005)]
    utility = srm.Exponential(alpha=0.2)
    samples = [np.vstack([np.random.default_rng(seed).normal(size=(1000, 2)), stress]) for seed in range(100)]
    results = [srm.solve(pnl, utility, weights=weights, method="reference") for pnl in samples]
    spread = np.std([result.rho for result in results])
    note = results[0].notes[-1]
    assert "3 rows" in note and results[0].rho_stderr > 3 * spread
    assert float(note.split()[-1].rstrip(".")) == pytest.approx(spread, rel=0.2)
    for ordinary in (None, 0.995 ** np.arange(1003)[::-1]):
        assert "stress" not in srm.solve(samples[0], utility, weights=ordinary, method="reference").notes[-1]
