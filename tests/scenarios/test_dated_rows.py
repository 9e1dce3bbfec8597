"""Standard errors that allow for dependence, and rescaling to the latest volatility."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import GROUPS, coupled, exact, history, numbers

import srm_lightning as srm
from srm_lightning.scenarios.history import volatility_ratios
from srm_lightning.solvers.draws import Dependence

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.mark.parametrize("lag", [0, 1, 7, 20])
def test_the_variance_is_newey_and_wests(lag):
    terms = np.random.default_rng(0).normal(size=(40, 3))
    weights = np.maximum(1 - np.abs(np.subtract.outer(range(40), range(40))) / (lag + 1), 0)
    assert Dependence(lag).variance(torch.tensor(terms)).numpy() == pytest.approx(np.diag(terms.T @ weights @ terms))


@pytest.mark.parametrize(("days", "least", "level"), [(1, 0.90, 0), (10, 0.88, 0), (10, 0.88, 0.8)])
@pytest.mark.slow
def test_intervals_cover_the_truth_on_returns_over_several_days(days, least, level):
    def run(rows, seed):
        daily = np.random.default_rng(seed).normal(size=(rows + days - 1, 2)) @ [[1, 0.5], [0, 1.5]] / days**0.5
        pnl = pd.DataFrame(daily).rolling(days).sum().dropna()
        pnl.index = pd.date_range("1990-01-01", periods=rows) if rows < 10_000 else pd.RangeIndex(rows)
        result = exact(pnl, srm.Exponential([0.3, 0.2]), level=level, benchmark=False)
        return [result.rho, *result.allocations], [result.rho_stderr, *result.allocation_stderr]

    truth = np.array(run(1_000_000, seed=1000)[0])
    values, errors = np.array([run(2000, seed) for seed in range(150)]).swapaxes(0, 1)
    coverage = (np.abs(values - truth) <= 1.96 * errors).mean(0)
    assert ((coverage >= least) & (coverage <= 0.99)).all(), coverage


@pytest.mark.parametrize("settings", [{}, {"volatility_decay": 0.9, "groups": GROUPS, "floor": 0, "level": 0.8}])
def test_the_order_of_dated_rows_changes_nothing_and_a_saved_run_repeats(settings, train):
    pnl = history(209).rolling(10).sum().dropna()
    shuffled = pnl.sample(frac=1, random_state=0)
    shuffled.to_csv("pnl.csv")
    first, *others = (exact(each, **settings) for each in (pnl, shuffled, "pnl.csv"))
    others[0].save("saved")
    assert train("--config", "saved/config.yaml", "--output_dir", "again")[0] == 0
    for other in (*others, srm.load("again")):
        assert (other.error_lag, other.rho, other.rho_stderr) == pytest.approx((18, first.rho, first.rho_stderr))
        assert other.allocation_stderr.tolist() == pytest.approx(first.allocation_stderr.tolist(), rel=1e-4)
    assert "up to 18 apart" in first.summary() and numbers("again")["error_lag"] == 18


def test_the_lag_follows_the_dates_unless_it_is_given():
    pnl = history(209).rolling(10).sum().dropna()
    dated, undated, stamped = (exact(each) for each in (pnl, pnl.to_numpy(), pnl.set_axis([pnl.index[0]] * 200)))
    assert (undated.error_lag, stamped.error_lag) == (0, 0) and dated.rho_stderr > 2 * undated.rho_stderr
    assert exact(pnl, error_lag=0).rho_stderr == undated.rho_stderr
    assert exact(pnl.to_numpy(), error_lag=18).rho_stderr == dated.rho_stderr
    for lag, cause in ((101, "at most half the rows, which is 100"), (-1, "error_lag"), ("long", "error_lag")):
        with pytest.raises(srm.InputError, match=cause):
            exact(pnl, error_lag=lag)


def test_training_has_the_same_errors():
    trained, solved = (srm.solve(history(100), coupled(), method=method) for method in ("certified", "reference"))
    assert trained.error_lag == 13 and trained.rho_stderr == pytest.approx(solved.rho_stderr, rel=0.01)


@pytest.mark.parametrize("decay", [1e-3, 0.5, 0.94, 0.9999])
def test_the_ratios_follow_the_recursion_and_stand_still_over_a_halt(decay):
    pnl = history(700).to_numpy() * [1, 1e12, 1e-9, 1]
    pnl[100:300, 0] = pnl[:50, 1] = pnl[-5:, 2] = 0
    for column, ratios in zip(pnl.T, volatility_ratios(pnl, decay).T, strict=True):
        variances, last = [np.mean(column[column != 0] ** 2)], np.flatnonzero(column)[-1]
        for row, x in enumerate(column):
            variances.append(variances[-1] if not x and row < last else decay * variances[-1] + (1 - decay) * x**2)
        assert ratios == pytest.approx(np.sqrt(variances[-1] / np.array(variances[:-1])), rel=1e-9)


def test_a_run_is_that_of_its_rescaled_rows():
    pnl = history(150)
    rescaled, by_hand = exact(pnl, volatility_decay=0.9), exact(pnl * volatility_ratios(pnl.to_numpy(), 0.9))
    assert (rescaled.rho, rescaled.config["utility"]) == (by_hand.rho, by_hand.config["utility"])
    assert "volatility at 2021-07-30" in rescaled.notes[-1] and not rescaled.warnings


def test_rescaling_warns_of_a_move_that_it_inflates_and_of_a_firm_that_it_erases():
    pnl = history(2000)
    pnl.iloc[100:200, 0] *= 1e-3
    pnl.iloc[200, 0], pnl.iloc[500:, 1] = -2, 0
    result = exact(pnl, volatility_decay=0.8)
    assert result.converged and "'A' on 2021-10-11" in result.warnings[0] and "'B' hardly move" in result.warnings[1]


@pytest.mark.parametrize(
    ("pnl", "decay", "cause"),
    [
        (history().to_numpy(), 0.9, "needs a date for every row"),
        (history().iloc[[0, 1, 2, 1]], 0.9, "2021-01-05 is repeated"),
        (history(), 1, "less than 1"),
    ],
)
def test_rescaling_is_refused_where_it_has_no_meaning(pnl, decay, cause):
    with pytest.raises(srm.InputError, match=cause):
        exact(pnl, volatility_decay=decay)


def test_apply_takes_new_rows_as_they_are(command):
    history().to_csv("pnl.csv")
    result = exact(history(), srm.Quadratic(), volatility_decay=0.9, output_dir="run")
    assert command("apply", "run", "pnl.csv")[0] == 0
    assert pd.read_csv("cash.csv")[list("ABCD")].to_numpy() == pytest.approx(result.policy(history()).to_numpy())
    code, _, errors = command("apply", "run", "pnl.csv", "--scenarios.volatility_decay", 0.9)
    assert code == 2 and "takes no volatility_decay" in errors
