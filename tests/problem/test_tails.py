"""Levels, buffers and kinks: their meaning, their warnings, and their place in the rest of the product."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import GROUPS, TRAIN, coupled, exact, finish, launch, numbers, table
from hypothesis import given
from hypothesis import strategies as st
from oracle import optimum, tail_mean

import srm_lightning as srm
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import find_tail

pytestmark = pytest.mark.usefixtures("blank_figures")

UNCOVERED = srm.PiecewiseLinear(0)
FUND = {"level": 0.9, "threshold": -0.5, "floor": 0, "buffers": [1, 0.5, 2, 0]}
SIZES = torch.tensor([1, 1.5, 2, 3], dtype=torch.float64)


def weighted_shortfall(z):
    return -(-z).relu() @ SIZES


@given(
    st.lists(st.tuples(st.integers(-3, 3), st.floats(0.01, 1)), min_size=1, max_size=12),
    st.floats(0, 0.999),
    st.sampled_from([0, 1e-9, 0.3, 1, 50]),
)
def test_a_tails_factors_are_admissible_and_nearly_the_worst(rows, level, width):
    deficits, weights = torch.tensor(rows, dtype=torch.float64).T
    sample = Sample(deficits[:, None], weights / weights.sum())
    factors = find_tail(sample, deficits, level, width).factors
    assert sample.expect(factors) == pytest.approx(1, abs=1e-11) and 0 <= factors.min() <= factors.max() <= 1 / (
        1 - level
    )
    worst = -tail_mean(-deficits.numpy(), sample.weights.numpy(), level)
    assert worst - width - 1e-9 <= sample.expect(factors * deficits) <= worst + 1e-9


@pytest.mark.parametrize("method", ["certified", "reference"])
def test_with_hardly_any_risk_aversion_the_answer_is_expected_shortfall_and_its_euler_shares(method):
    pnl = table(400)
    result = srm.solve(pnl, srm.Exponential(alpha_per_std=1e-4), level=0.95, method=method)
    worst = pnl.sum(axis=1).nsmallest(20).index
    assert result.allocations.tolist() == pytest.approx((-pnl.loc[worst].mean()).tolist(), rel=1e-3)
    assert set(result.density.index[result.density["all"] > 1e-9]) == set(worst)
    assert result.benchmark["source"] == "closed_form" and result.benchmark["density_ord"] < 1e-6


@pytest.mark.parametrize("method", ["certified", "reference", "paper"])
@pytest.mark.slow
def test_buffers_shift_the_positions_and_nothing_else(method):
    held, short = pd.Series([1, 0.5, 2, 0], list("ABCD")), {"epochs": 3} if method == "paper" else {}
    settings = {"method": method, "primal": short, "dual": short}
    result, shifted = (
        srm.solve(table(), coupled(), buffers=held[::-1], **settings),
        srm.solve(table() + held, coupled(), **settings),
    )
    assert result.rho == pytest.approx(shifted.rho, abs=1e-6) and result.pnl.equals(table())
    assert any("another's loss" in warning for warning in result.warnings)
    if method != "reference":
        assert srm.load(result.save("run")).policy(table()).to_numpy() == pytest.approx(
            shifted.policy(table() + held).to_numpy(), abs=1e-4
        )


@pytest.mark.parametrize("groups", ["all", GROUPS, "none"], ids=str)
@pytest.mark.parametrize("gain_weight", [0, 0.5])
@pytest.mark.slow
def test_a_large_table_is_solved_on_its_worst_rows(groups, gain_weight):
    pnl, settings = table(1500), FUND | {"level": 0.97, "groups": groups}
    result = exact(pnl, srm.PiecewiseLinear(gain_weight), **settings)
    rho, _ = optimum(pnl, {"kind": "piecewise_linear", "gain_weight": gain_weight}, **settings)
    assert result.converged and result.lower - 1e-5 <= rho <= result.upper + 1e-5


def test_a_threshold_of_zero_covers_every_scenario():
    result = srm.solve(table(), UNCOVERED, **FUND | {"threshold": 0})
    assert result.rho == pytest.approx((-table() - FUND["buffers"]).clip(lower=0).sum(axis=1).max())
    assert (table() + FUND["buffers"] + result.cash).min(axis=None) >= 0 and result.converged
    assert result.rho_stderr is None and "every scenario be covered" in result.warnings[0]


@pytest.mark.parametrize("method", ["certified", "reference"])
def test_the_holdout_is_judged_on_its_own_tail(method):
    result = srm.solve(table(400), UNCOVERED, **FUND, holdout=0.25, method=method)
    aside = table(400)[~table(400).A.isin(result.pnl.A)]
    uncovered = ((-aside - FUND["buffers"]).clip(lower=0).sum(axis=1) - result.rho).clip(lower=0)
    assert result.diagnostics["holdout_expected_utility"] == pytest.approx(-uncovered.nlargest(10).mean())


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"level": 0.999}, "0.06 of one scenario"), ({"level": 0.8, "groups": "none"}, "only 12 scenarios for 4 totals")],
)
def test_a_thin_tail_is_solved_with_a_warning(settings, words):
    result = exact(table(), **settings)
    assert result.converged and words in result.warnings[0]


@pytest.mark.parametrize(
    ("utility", "settings", "words"),
    [
        (None, {"level": 1}, "at least 0 and below 1"),
        (None, {"level": 97.5}, "at least 0 and below 1"),
        (UNCOVERED, {"threshold": 1}, "at most the utility's supremum, 0"),
        (None, {"level": 0.9, "method": "paper"}, "For a level, use certified or reference"),
        (None, {"buffers": [1, 2]}, "buffers has 2 values"),
    ],
)
def test_what_cannot_be_solved_is_refused(utility, settings, words):
    with pytest.raises(srm.InputError, match=words):
        srm.solve(table(), utility, **settings)


@pytest.mark.parametrize(
    ("utility", "rule"),
    [(coupled(), {"groups": GROUPS}), (UNCOVERED, {"groups": GROUPS}), (weighted_shortfall, {"groups": "none"})],
)
@pytest.mark.slow
def test_the_policy_and_the_checkpoints_give_the_reported_answer(utility, rule):
    result = srm.solve(table(), utility, **FUND | rule, output_dir="run")
    assert srm.load("run").policy(table()).to_numpy() == pytest.approx(result.cash.to_numpy(), abs=1e-10)
    primal = srm.PrimalModule.load_from_checkpoint("run/checkpoints/primal.ckpt", trust_code=True)
    assert primal(table()).numpy() == pytest.approx(result.cash.to_numpy(), abs=1e-10)
    if utility is not weighted_shortfall:
        dual = srm.DualModule.load_from_checkpoint("run/checkpoints/dual.ckpt")
        assert dual(table()).numpy() == pytest.approx(result.density.to_numpy(), abs=1e-5)


JOBS = {
    "smooth": ["--utility.kind=coupled_exponential", "--utility.beta=[0.1,0.3,0.05,0.2]", f"--sharing.groups={GROUPS}"],
    "uncovered": ["--utility.kind=piecewise_linear", "--utility.gain_weight=0", f"--sharing.groups={GROUPS}"],
    "cuts": ["--utility.kind=custom", "--utility.target=own:utility", "--sharing.groups=none"],
}


def job(name, rows=101):
    table(rows).to_csv("t.csv", index=False)
    Path("own.py").write_text("def utility(z): return z.amin(1)")
    shared = ["--level=0.9", "--threshold=-0.5", "--sharing.floor=0", "--buffers=[1,0.5,2,0]", "--scenarios.path=t.csv"]
    return [*JOBS[name], *shared, "--trainer.accelerator=cpu"]


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_a_tail_resumes_exactly(train, name):
    stop = "--trainer.callbacks=[{class_path: own_parts.Interrupt, init_args: {stage: primal, epoch: 0}}]"
    assert train(*job(name), stop, "--output_dir=run")[0] == 130
    assert "its level changed" in train("--resume=run", "--level=0")[2]
    assert train("--resume=run", "--trainer.callbacks=[]")[0] == train(*job(name), "--output_dir=whole")[0] == 0
    assert numbers("run") == numbers("whole")


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.process
def test_two_ranks_find_the_same_tail(train, name):
    arguments = [*job(name, 801), "--wandb.mode=disabled"]
    code, _, errors = finish(launch([*TRAIN, *arguments, "--trainer.devices=2", "--output_dir=two"]))
    assert code == train(*arguments, "--method=reference", "--output_dir=one")[0] == 0, errors
    one, two = numbers("one"), numbers("two")
    assert two["lower"] <= one["upper"] and one["lower"] <= two["upper"]


@pytest.mark.parametrize("method", ["certified", "reference"])
@pytest.mark.slow
def test_pooled_cash_under_own_kinks_is_feasible_and_says_what_would_help(method):
    result = srm.solve(table(), weighted_shortfall, threshold=-1, method=method)
    # The best sharing leaves all of a shortfall to A, whose weight is 1.
    best = exact(table(), UNCOVERED, threshold=-1).rho
    assert best <= result.rho < best + 0.05 * result.scale and result.expected_utility >= -1
    assert result.converged is False and "sharing.groups to none" in result.warnings[-1]


def test_kinks_that_the_best_sharing_avoids_are_no_obstacle():
    def mostly_smooth(z):
        return (1 - torch.exp(-0.3 * z)).sum(1) - (-z.sum(1) - 30).relu()

    result, truth = exact(table(), mostly_smooth, groups=GROUPS), exact(table(), srm.Exponential(0.3), groups=GROUPS)
    assert result.converged and result.lower <= truth.upper and truth.lower <= result.upper


@pytest.mark.parametrize("groups", ["none", "all"])
def test_an_unbounded_problem_with_kinks_is_refused(groups):
    with pytest.raises(srm.InputError, match="unbounded"):
        exact(table(), lambda z: torch.minimum(z, 0.9 * z) @ SIZES, groups=groups)


@pytest.mark.parametrize(
    ("utility", "settings"),
    [
        (srm.Exponential(0.1), {}),
        (srm.Exponential(0.1), {"groups": GROUPS}),
        (UNCOVERED, {"threshold": -0.3, "floor": 0, "groups": GROUPS}),
    ],
    ids=["pool", "groups", "uncovered"],
)
@pytest.mark.slow
def test_the_standard_errors_of_a_tail_match_the_spread_over_samples(utility, settings):
    law = {
        "kind": "gaussian",
        "std": dict(zip("ABCD", [1, 1.5, 2, 2.5], strict=True)),
        "correlation": 0.3,
        "n_train": 1,
        "n_test": 1500,
    }
    results = [exact(law, utility, level=0.9, seed=seed, benchmark=False, **settings) for seed in range(60)]
    found = np.array([[each.rho, *each.allocations] for each in results]).std(0, ddof=1)
    claimed = np.array([[each.rho_stderr, *each.allocation_stderr] for each in results]).mean(0)
    assert claimed == pytest.approx(found, rel=0.3)


def whole_amounts(scale=1.0):
    """Twenty firms with heavy tails, rounded so that many rows tie."""
    rng = np.random.default_rng(3)
    shocks = rng.standard_t(3, (3000, 1)) + rng.standard_t(3, (3000, 20))
    return pd.DataFrame((shocks * np.geomspace(0.2, 2, 20)).round() * scale)


@pytest.mark.parametrize("scale", [1, 1e9])
def test_a_tail_with_fewer_rows_than_totals_is_proven_and_claims_no_precision(scale):
    settings = {"threshold": -0.3 * scale, "groups": "none", "floor": 0, "level": 0.999}
    result = srm.solve(whole_amounts(scale), UNCOVERED, method="reference", **settings)
    assert result.converged and result.lower <= result.rho
    assert result.rho_stderr is None and any("equally bad" in warning for warning in result.warnings)
