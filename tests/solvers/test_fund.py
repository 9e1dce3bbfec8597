"""A fund's total is the optimum, its shares can't be gamed, and it says how firm they are."""

import json
import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, exact, table
from oracle import optimum
from pages import Page

import srm_lightning as srm
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.decomposition.response import ProjectedResponse
from srm_lightning.solvers.decomposition.totals import find_root
from srm_lightning.solvers.fund.needs import NeedsTable
from srm_lightning.solvers.fund.pots import solve_pots

UNCOVERED = srm.PiecewiseLinear(0)
FUND = {"buffers": 2, "floor": 0, "level": 0.9, "threshold": -0.5}


def random_fund(seed):
    """A table and its settings, with ties, weights, and pots that no one needs."""
    rng = np.random.default_rng(seed)
    rows, count = rng.integers(15, 90), rng.integers(3, 8)
    pnl = table(rows, count, seed)
    if rng.random() < 0.4:
        pnl = pnl.round()
    buffers = pd.Series(rng.uniform(0, 3, count).round(1), pnl.columns).mask(rng.random(count) < 0.25, 50.0)
    gain_weight, floor = rng.choice([0, 0, 0.3]), [0.0, 0.0, 0.0, -0.5, None][rng.integers(5)]
    labels = rng.integers(rng.choice([1, 3, 9]), size=count)
    return pnl, {
        "utility": {"kind": "piecewise_linear", "gain_weight": float(gain_weight)},
        "groups": pd.Series([f"G{label}" for label in labels], pnl.columns),
        "buffers": buffers,
        "floor": floor,
        "level": float(rng.choice([0, 0.5, 0.8, 0.9])),
        "threshold": float(rng.choice([0, -0.05, -0.5, -2])),
        "weights": rng.integers(1, 4, rows) if rng.random() < 0.4 else None,
    }


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_the_bracket_holds_the_optimum(seed):
    pnl, settings = random_fund(seed)
    result = exact(pnl, **settings)
    rho, _ = optimum(pnl, **settings | {"groups": result.groups})
    assert result.lower - 2e-6 * result.scale <= rho <= result.upper + 2e-6 * result.scale
    assert result.upper - result.lower <= 1e-8 * result.scale
    assert result.allocations.sum() == pytest.approx(result.rho, abs=1e-9)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_the_order_of_members_pots_and_rows_changes_no_share(seed):
    pnl, settings = random_fund(seed)
    shuffled = pnl.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    weights = None if settings["weights"] is None else settings["weights"][shuffled.index]
    other = exact(shuffled.reset_index(drop=True), **settings | {"weights": weights})
    assert other.allocations.to_dict() == pytest.approx(exact(pnl, **settings).allocations.to_dict(), abs=1e-6)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_splitting_a_book_changes_no_bill(seed):
    pnl, settings = random_fund(seed)
    whole = exact(pnl, **settings).allocations
    parts = pd.Series(1.0, pnl.columns).drop(whole.idxmax())
    parts = pd.concat([parts, pd.Series(np.random.default_rng(seed).dirichlet([2] * 3), [whole.idxmax()] * 3)])
    owners, accounts = parts.index, [f"{owner}{place}" for place, owner in enumerate(parts.index)]
    split = {"groups": settings["groups"][owners].set_axis(accounts)}
    split["buffers"] = (settings["buffers"][owners] * parts.to_numpy()).tolist()
    split["floor"] = None if settings["floor"] is None else (settings["floor"] * parts).tolist()
    shares = exact((pnl[owners] * parts.to_numpy()).set_axis(accounts, axis=1), **settings | split).allocations
    assert shares.groupby(owners).sum().to_dict() == pytest.approx(whole.to_dict(), abs=1e-6)


@pytest.mark.parametrize("method", ["reference", "certified"])
def test_one_pool_by_hand(method):
    """The needs are 8, 6 and 1. A fund of 5 leaves 3 and 1 uncovered, or 1 on average over the four rows."""
    pnl = pd.DataFrame({"A": [-6.0, -3, -1, 2], "B": [-2.0, -3, 1, 0]})
    result = srm.solve(pnl, UNCOVERED, threshold=-1, floor=0, method=method)
    assert result.rho == pytest.approx(5)
    assert result.allocations.tolist() == pytest.approx([5 * (6 / 8 + 3 / 6) / 2, 5 * (2 / 8 + 3 / 6) / 2])
    assert result.yardsticks["fully_covered"] == 0.5
    surplus = 4 * pnl.std() / pnl.std().sum()
    assert result.cash.iloc[2].tolist() == pytest.approx([1 + surplus["A"], surplus["B"]])


def test_pots_that_tie_follow_the_standard_deviations_and_say_so():
    """One row exhausts both pots, so any division of the 8 is optimal."""
    pnl = pd.DataFrame({"A": [-12.0, 0, 0, 0], "B": [-4.0, 0, 0, 0]})
    result = exact(pnl, UNCOVERED, groups="none", floor=0, threshold=-2)
    assert result.allocations.tolist() == pytest.approx([6, 2]) and result.allocation_stderr.isna().all()
    assert "'A' from 4.000 to 8.000, 'B' from 0.000 to 4.000" in " ".join(result.warnings)


@pytest.mark.parametrize(("gain_weight", "common"), [(0, 0), (0.5, 0), (0.5, 1)])
def test_many_pots_have_the_total_and_the_ranges_of_the_whole_linear_programme(gain_weight, common):
    rng = np.random.default_rng(0)
    rows, count, level = 100, 20, 0.9
    pnl = rng.standard_normal((rows, count)) + common * rng.standard_normal((rows, 1))
    needs = np.maximum(-pnl, 0)
    offsets = -gain_weight * pnl.sum(1)
    pots = solve_pots(NeedsTable(needs, offsets, np.full(rows, 1 / rows), gain_weight, level, 1.0, 0.0, pnl.std(0)))

    spare = cp.Variable(count, nonneg=True)
    shortfalls = cp.sum(cp.pos(needs - cp.vstack([spare] * rows)), axis=1)
    deficits = offsets - gain_weight * cp.sum(spare) + (1 - gain_weight) * shortfalls
    acceptable = cp.sum_largest(deficits, 10) <= 10
    total = cp.Problem(cp.Minimize(cp.sum(spare)), [acceptable]).solve(solver=cp.HIGHS)
    assert pots.spare.sum() == pytest.approx(total, abs=1e-7) == pots.lower

    costs = cp.Parameter(count)
    extreme = cp.Problem(cp.Minimize(costs @ spare), [acceptable, cp.sum(spare) <= total + 1e-9])
    for pot in range(0, count, 3):
        for end, sign in enumerate((1, -1)):
            costs.value = sign * np.eye(count)[pot]
            assert pots.ranges[end, pot] == pytest.approx(sign * extreme.solve(solver=cp.HIGHS), abs=1e-4)


def test_a_member_whose_need_is_never_seen_has_no_standard_error():
    result = exact(table(2000), UNCOVERED, **FUND | {"buffers": [2, 2, 2, 99]})
    assert result.allocations["D"] == 0 and result.allocation_stderr.isna().tolist() == [False] * 3 + [True]
    assert any("no standard error for 'D'" in warning for warning in result.warnings)
    assert json.loads((result.save("run") / "result.json").read_text())["allocation_stderr"]["D"] is None


def test_shares_that_rest_on_few_scenarios_say_how_many_rows_would_help():
    assert "About 240 rows" in " ".join(exact(table(), UNCOVERED, **FUND).warnings)
    assert "would halve" not in " ".join(exact(table(8000), UNCOVERED, **FUND).warnings)


@pytest.mark.parametrize("rule", [{}, {"groups": {"x": ["A", "B"], "y": ["C", "D"]}}])
@pytest.mark.slow
def test_the_standard_errors_match_the_spread_over_samples(rule):
    runs = [exact(table(3000, seed=seed), UNCOVERED, **FUND, **rule) for seed in range(60)]
    spread = np.std([run.allocations for run in runs], axis=0, ddof=1)
    assert np.mean([run.allocation_stderr for run in runs], axis=0) == pytest.approx(spread, rel=0.3)


def test_the_root_search_ends_on_a_floor_that_is_acceptable():
    scenarios = srm.ScenarioDataModule(table() + 10).evaluation
    problem = srm.Problem(scenarios, floor=0)
    response = ProjectedResponse(Sample.from_table(scenarios))
    assert find_root(problem, response, response.evaluate(problem, torch.tensor([5.0]).double())).totals.tolist() == [0]


def test_draws(command):
    result = exact(table(200), UNCOVERED, **FUND)
    result.save("run")
    fund, new = result.rho, pd.DataFrame([[1, 0, -2, 3], [-3, 0, 0, 0], [-102, -302, 0, 0]], columns=list("ABCD"))
    new.to_csv("new.csv", index=False)
    code, output, _ = command("apply", "run", "new.csv", "--draws", "draws.csv")
    draws = pd.read_csv("draws.csv")
    assert code == 0 and all(word in output for word in ("Drawn", "Uncovered", "Unused"))
    assert draws["drawn/A"].tolist() == pytest.approx([0, 1, fund / 4])
    assert draws["uncovered/B"].tolist() == pytest.approx([0, 0, 300 - 3 * fund / 4])
    assert draws["unused/all"].tolist() == pytest.approx([fund, fund - 1, 0])
    assert list(pd.read_csv("cash.csv")) == [*"ABCD", "outside_training_range"]
    with pytest.warns(UserWarning, match="far outside"):
        assert result.policy.draws(new).to_numpy() == pytest.approx(draws.to_numpy())


@pytest.mark.parametrize("draws", ["cash.csv", "new.csv", "run/allocations.csv", "draws.txt", "nowhere/draws.csv"])
def test_a_bad_file_for_the_draws_is_refused_before_anything_is_written(command, draws):
    exact(table(), UNCOVERED, **FUND, output_dir="run")
    table(3).to_csv("new.csv", index=False)
    assert command("apply", "run", "new.csv", "--draws", draws)[0] == 2 and not Path("cash.csv").exists()


def test_the_page_gathers_those_who_pay_nothing():
    result = exact(table(2000, 6), UNCOVERED, **FUND | {"buffers": [2, 99, 2, 99, 2, 99]})
    text = " ".join(" ".join(Page(result.save("run") / "report.html").texts).split())
    assert "B, D, F" in text and f"{result.allocations['A'] / result.rho:.2%}" in text


def test_a_fund_of_version_2_keeps_its_equal_shortfalls(train):
    run = srm.load(folder := ROOT / "tests/saved_fund_v2")
    today = exact(run.pnl, UNCOVERED, **FUND)
    assert today.rho == pytest.approx(run.rho, abs=1e-4) and (today.cash - run.cash).abs().max(axis=None) > 0.1
    module = srm.PrimalModule.load_from_checkpoint(folder / "checkpoints/primal.ckpt")
    assert module(run.pnl).numpy() == pytest.approx(run.cash.to_numpy(), abs=1e-4)
    shutil.copytree(folder, "run", ignore=shutil.ignore_patterns("result.json", "dual.ckpt"))
    assert train("--resume", "run")[0] == 0
    assert srm.load("run").allocations.tolist() == pytest.approx(today.allocations.tolist())
