"""The figures beside rho, and the words that say what was asked."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, exact, numbers, table

import srm_lightning as srm
from srm_lightning.output.terminal import shorten_names
from srm_lightning.results.tables import allocation_table
from srm_lightning.scenarios.table import ScenarioTable
from srm_lightning.solvers.yardsticks import compute_yardsticks

NAMES = ("A", "B", "C")
FUND = {"buffers": 1, "floor": 0, "level": 0.9, "threshold": -0.5}


def texts(result):
    """The summary and the page, each on one line."""
    page = (result.save("run") / "report.html").read_text("utf-8")
    return [" ".join(text.split()) for text in (result.summary(), unescape(re.sub("<[^>]*>", "", page)))]


@pytest.mark.parametrize("level", [0, 1e-15, 0.5, 0.9, 0.95, 0.9999])
@pytest.mark.parametrize("buffers", [None, {"A": 1.0, "B": 0.0, "C": 2.0}])
def test_against_repeated_rows(level, buffers):
    """Whole numbers give many ties, and whole weights can be written out as rows."""
    rng = np.random.default_rng(1)
    pnl, counts = rng.integers(-5, 4, (50, 3)).astype(float), rng.multinomial(150, [0.02] * 50) + 1
    rows = np.repeat(pnl, counts, axis=0)
    cash, held = np.array([3.0, 1, 0]), np.array([0, 0, 0] if buffers is None else [1, 0, 2])
    beyond = np.maximum(-rows - held, 0)
    losses, q = np.sort(-rows.sum(1) if buffers is None else beyond.sum(1)), level or 0.975
    expected = {
        "fully_covered": np.mean((rows + held + cash >= 0).all(1)),
        "covered": np.mean(losses <= 4),
        "expected_shortfall": min(t + np.maximum(losses - t, 0).mean() / (1 - q) for t in losses),
        "value_at_risk": losses[max(int(np.ceil(round(200 * q, 9))) - 1, 0)],
        "cover_two": max(row[i] + row[j] for row in beyond for i in range(3) for j in range(i)),
    }
    for scenarios in (ScenarioTable(pnl, NAMES, counts / 7), ScenarioTable(rows, NAMES)):
        assert compute_yardsticks(scenarios, np.tile(cash, (len(scenarios), 1)), buffers, 4, level, 1) == pytest.approx(
            expected
        )


def test_rounding_does_not_uncover_a_scenario():
    scenarios = ScenarioTable(np.array([[-0.1, -0.2, 0.0], [1, 1, 1]]), NAMES)
    cash = np.array([[0.1, 0.3 - 0.1, 0]] * 2)
    assert [compute_yardsticks(scenarios, cash, None, rho, 0, 1)["covered"] for rho in (0.3, 0.2999)] == [1, 0.5]
    assert [compute_yardsticks(scenarios, cash * k, None, 0, 0, 1)["fully_covered"] for k in (1, 0.999)] == [1, 0.5]
    assert (
        compute_yardsticks(ScenarioTable(np.array([[-2.0], [1]]), ("A",)), cash[:, :1], None, 0, 0, 1)["cover_two"] == 2
    )


def test_a_low_cover_is_remarked_on():
    result = exact(table())
    assert result.yardsticks["covered"] == np.mean(-table().sum(axis=1) <= result.rho) < 0.9
    assert all(text.count("set level") == 1 for text in texts(result)) and "level" not in " ".join(result.warnings)
    assert numbers("run")["yardsticks"] == srm.load("run").yardsticks == result.yardsticks
    assert "Asked" not in result.summary()
    assert "set level" not in exact(table(), level=0.1).summary() + exact(table(), {"alpha_per_std": 9}).summary()


def test_a_fund_is_put_in_words():
    result = exact(table(), srm.PiecewiseLinear(0), **FUND)
    for text in texts(result):
        assert "losses beyond buffers and this fund average at most 0.5 in the worst 10% of scenarios" in text
        assert "Buffer" in text and "Cover 2" in text
    beyond = (-table() - 1).clip(lower=0)
    contributions = beyond.loc[beyond.sum(axis=1).nlargest(6).index].mean()
    assert allocation_table(result)["es_contribution"].tolist() == pytest.approx(contributions.tolist())
    assert contributions.sum() == pytest.approx(result.yardsticks["expected_shortfall"])
    assert pd.read_csv("run/allocations.csv")["buffer"].tolist() == [1] * 4


def test_a_level_under_another_utility_is_put_in_words():
    assert all(
        "averages at least 0 in the worst 25% of scenarios" in text for text in texts(exact(table(), level=0.75))
    )


def test_a_version_1_run_gets_its_yardsticks():
    result = srm.load(ROOT / "tests/saved_run_v1")
    assert 0 < result.yardsticks["covered"] < 1 and all("Cover 2" in text for text in texts(result))


def test_long_names_stay_apart():
    names = [f"{'x' * 40} {middle} {'y' * 40}" for middle in "ab"]
    assert shorten_names(names) == names and len(shorten_names(names[:1])[0]) < 60
