"""The sampling error of an explanation is the spread of its step `scenarios` over repeated samples."""

import math

import numpy as np
import pytest
from helpers import exact, history, table

import srm_lightning as srm

FUND = {"utility": srm.PiecewiseLinear(0), "floor": 0, "level": 0.8, "threshold": -1}
PROBLEMS = {"fund": FUND, "smooth": {"utility": srm.Exponential(alpha=0.1)}}
PAIRS = {
    "one book grows": lambda seed: (table(1000, seed=seed), table(1000, seed=seed) * [1, 1.2, 1, 1]),
    "independent": lambda seed: (table(1000, seed=seed), table(700, seed=seed + 1000)),
    "more rows": lambda seed: (table(1000, seed=seed)[:800], table(1000, seed=seed)),
    "a later window": lambda seed: (history(1100, seed=seed)[:1000], history(1100, seed=seed)[100:]),
    "sorted": lambda seed: [table(1000, seed=seed + k).sort_values("D", ignore_index=True) for k in (0, 1000)],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "pair"), [*(("smooth", pair) for pair in PAIRS), ("fund", "one book grows"), ("fund", "independent")]
)
def test_it_is_the_spread_over_samples(problem, pair):
    steps, errors = [], []
    for seed in range(80):
        explanation = srm.explain(*(exact(pnl, **PROBLEMS[problem]) for pnl in PAIRS[pair](seed)))
        steps.append([explanation.totals["scenarios"], *explanation.table["scenarios"]])
        errors.append([explanation.sampling_error, *explanation.sampling_errors])
    np.testing.assert_allclose(np.sqrt(np.square(errors).mean(0)), np.std(steps, 0), rtol=0.35)


def kinked(z):
    return 0.2 * z.sum(1) - z.neg().relu().sum(1) - z.sum(1).neg().relu()


@pytest.mark.parametrize("settings", [{}, {"utility": srm.PiecewiseLinear()}, {"utility": kinked, "groups": "none"}])
def test_a_scaled_sample_has_a_scaled_error(settings):
    """These problems are homogeneous, so the step is 5% of rho in every sample."""
    before, after = (exact(size * history(300), tolerance=1e-6, **settings) for size in (1, 1.05))
    assert srm.explain(before, after).sampling_error == pytest.approx(0.05 * before.rho_stderr, rel=0.05)


def test_saved_runs_give_the_same_errors():
    pnl = history(600)
    before, after = exact(pnl[:500][::-1], **FUND), exact(1.1 * pnl[100:], **FUND)
    live = srm.explain(before, after)
    for saved in (srm.explain(before.save("before"), after), srm.explain("before", after.save("after"))):
        assert saved.sampling_error == pytest.approx(live.sampling_error)
        np.testing.assert_allclose(saved.sampling_errors, live.sampling_errors)


def test_streams_on_the_same_draws_are_paired():
    for name, size in (("before", 1), ("after", 1.05)):
        (size * table(40_000)).to_parquet(f"{name}.parquet")
        exact(f"{name}.parquet", stream=True, level=0.95).save(name)
    explanation = srm.explain("before", "after")
    assert explanation.sampling_error == pytest.approx(0.05 * explanation.before.rho_stderr, rel=0.05)


def test_the_same_rows_in_another_order_are_no_change():
    assert srm.explain(exact(history(300)), exact(history(300)[::-1])).within_sampling_error


def test_other_counts_of_the_same_rows_are_another_sample():
    rng = np.random.default_rng(0)
    before, after = (exact(table(200), weights=rng.poisson(500, 200)) for _ in range(2))
    independent = math.hypot(before.rho_stderr, after.rho_stderr)
    assert srm.explain(before, after).sampling_error == pytest.approx(independent, rel=0.1)
