"""Each derivative lies between the differences of solves to its two sides."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from books import BOOK, FUND, GROUPS, MARGINS, moves
from helpers import ROOT, exact, table

import srm_lightning as srm
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.sensitivity import pnl_gradient

STEP = 1e-4


def soft(z):
    return z.sum(1) - torch.nn.functional.softplus(-z).sum(1) * 2 - torch.nn.functional.softplus(-z.sum(1))


def kinked(z):
    return -z.neg().relu().sum(1) - z.sum(1).neg().relu() + 0.1 * z.sum(1)


# A group with so much in buffers that its pot is empty.
RICH = MARGINS * [1, 1, 1, 6]
LONE = {"most": ["Alder", "Birch", "Cedar"], "rich": ["Dogwood"]}
PROBLEMS = {
    "default": {},
    "paired": {"utility": srm.PairedExponential(), "threshold": -1, "groups": GROUPS},
    "coupled": {"utility": srm.CoupledExponential(beta=0.05), "floor": 0, "threshold": 0.3},
    "level and groups": {"level": 0.8, "groups": GROUPS, "floor": 0},
    "a pot on its floor": {
        "level": 0.8,
        "groups": LONE,
        "floor": 0,
        "buffers": RICH * [0.1, 0.1, 0.1, 0.3],
        "threshold": 0,
    },
    "quadratic": {"utility": srm.Quadratic(0.5), "floor": 0, "groups": LONE, "buffers": RICH / 4, "threshold": 5},
    "fund": FUND,
    "fund in groups": FUND | {"groups": GROUPS},
    "an empty pot": FUND | {"groups": LONE, "buffers": MARGINS * [1, 1, 1, 2.5]},
    "everything covered": FUND | {"threshold": 0, "groups": GROUPS},
    "gains count": FUND | {"utility": srm.PiecewiseLinear(0.3), "groups": GROUPS, "threshold": 1},
    "no floor": {"utility": srm.PiecewiseLinear(0.3), "level": 0.7, "groups": GROUPS},
    "own": {"utility": soft, "floor": 0, "threshold": -3},
    "own kinks": {"utility": kinked, "groups": "none", "floor": 0, "buffers": RICH / 4, "threshold": -1},
}
TABLES = {
    "plain": lambda: (moves(), {}),
    "weights": lambda: (moves(), {"weights": np.random.default_rng(1).uniform(0.2, 3, 150)}),
    "ties": lambda: (moves().round(), {}),
    "rescaled": lambda: (moves(), {"volatility_decay": 0.9, "holdout": 0.2}),
}


@pytest.mark.slow
@pytest.mark.parametrize("rows", TABLES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_they_are_the_slopes_of_rho(name, rows):
    scenarios, settings = TABLES[rows]()
    posed = {"buffers": 0 * MARGINS, "threshold": 0, "tolerance": 1e-9} | PROBLEMS[name] | settings
    step = 1e-2 if name == "own kinks" else STEP  # cutting planes stop sooner

    def solved(book=BOOK, **changes):
        return exact(scenarios, positions=book, **posed | changes)

    result, rng = solved(), np.random.default_rng(0)
    by_member, trade = rng.normal(size=len(BOOK)), rng.normal(size=BOOK.shape)
    slopes = {
        "buffer": (
            result.sensitivities["buffer"] @ by_member,
            lambda h: solved(buffers=posed["buffers"] + h * by_member),
        ),
        "size": (result.sensitivities["size"] @ by_member, lambda h: solved(BOOK.mul(1 + h * by_member, axis=0))),
        "position": ((result.position_sensitivities * trade).sum(axis=None), lambda h: solved(BOOK + h * trade)),
        "threshold": (result.kappa, lambda h: solved(threshold=posed["threshold"] + h)),
    }
    if name == "everything covered":  # B can't rise
        assert slopes.pop("threshold")[0] is None
    for what, (slope, moved) in slopes.items():
        sides = sorted((moved(h).rho - result.rho) / h for h in (-step, step))
        slack = 2e-3 * (1 + abs(slope))
        assert sides[0] - slack <= slope <= sides[1] + slack, what
    assert (result.position_sensitivities * BOOK).sum(axis=1).tolist() == pytest.approx(
        result.sensitivities["size"].tolist()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "coupled", "fund in groups"])
def test_training_gives_them_too(name):
    trained, solved = (solve(moves(), positions=BOOK, **PROBLEMS[name]) for solve in (srm.solve, exact))
    np.testing.assert_allclose(trained.position_sensitivities, solved.position_sensitivities, atol=5e-3)


def test_they_are_zero_where_the_floor_is_enough():
    result = exact(moves(), positions=BOOK, **FUND | {"buffers": 1000})
    assert result.kappa == 0 and not result.position_sensitivities.any(axis=None)


def test_a_day_without_trading_has_no_slope():
    scenarios = moves()
    scenarios.iloc[40, [0, 1, 2]] = 0  # all that Alder holds
    result = exact(scenarios, positions=BOOK, volatility_decay=0.9)
    with pytest.warns(UserWarning, match="day without trading"):
        unknown = result.position_sensitivities.isna().stack()
    assert ("Alder", "Gold") in unknown[unknown] and not unknown["Alder", "Oil"]


def test_there_are_none_without_a_bracket():
    short = {"epochs": 1, "batch_size": 16}
    result = srm.load(srm.solve(table(), method="paper", primal=short, dual=short).save("run"))
    with pytest.warns(UserWarning, match="no proven bracket"):
        assert result.sensitivities is None


def test_they_are_saved_and_a_rerun_repeats_them(train):
    result = exact(moves(), positions=BOOK, output_dir="run")
    assert train("--config=run/config.yaml", "--output_dir=again")[0] == 0
    for folder in ("run", "again"):
        pd.testing.assert_frame_equal(srm.load(folder).position_sensitivities, result.position_sensitivities)
    saved = pd.read_csv("run/sensitivities.csv", index_col=0)
    assert list(saved) == ["buffer", "size", *(f"position/{name}" for name in BOOK)]
    assert saved["size"].tolist() == pytest.approx(result.sensitivities["size"].tolist())
    assert train("--config=run/config.yaml", "--utility.alpha=0.1", "--output_dir=fixed")[0] == 0
    fixed = exact(moves(), srm.Exponential(0.1), positions=BOOK)
    pd.testing.assert_frame_equal(srm.load("fixed").sensitivities, fixed.sensitivities)


def test_few_rows_are_remarked_on():
    result = exact(moves(), positions=BOOK, **FUND)
    assert "Fewer than 10 scenarios carry" in result.sensitivity_notes[0]
    assert "Fewer than 10 scenarios carry" in (result.save("run") / "report.html").read_text()


def test_an_older_fund_gives_them_and_keeps_its_shares():
    folder = ROOT / "tests/saved_fund_v2"
    old = srm.load(folder)
    assert old.allocations.to_dict() == json.loads((folder / "result.json").read_text())["allocations"]
    again = exact(
        old.pnl,
        old.config["utility"],
        buffers=old.buffers,
        groups=old.groups,
        floor=0,
        level=old.level,
        threshold=old.threshold,
    )
    pd.testing.assert_frame_equal(old.sensitivities, again.sensitivities)
    assert old.kappa == pytest.approx(again.kappa)


def test_an_older_run_says_why_it_has_none_for_size():
    result = exact(table(), output_dir="run")
    content = json.loads(Path("run/result.json").read_text())
    Path("run/result.json").write_text(
        json.dumps({k: v for k, v in content.items() if k != "kappa"} | {"format_version": 2})
    )
    Path("run/config.yaml").write_text(Path("run/config.yaml").read_text().replace("alpha_was_per_std: 0.5", ""))
    Path("run/sensitivities.parquet").unlink()
    with pytest.warns(UserWarning, match="whether alpha follows"):
        found = srm.load("run").sensitivities
    assert found["size"].isna().all() and found["buffer"].tolist() == pytest.approx(
        result.sensitivities["buffer"].tolist()
    )


@pytest.mark.parametrize("level", [0, 0.8])
@pytest.mark.parametrize("rounding_error", [1e-11, 1e-7])
def test_cash_within_rounding_of_its_floor_is_on_it(rounding_error, level):
    pnl = table(200)
    posed = {"utility": soft, "floor": 0, "threshold": -3, "level": level}
    rises, falls = (
        np.array([exact(pnl, buffers=step, tolerance=1e-10, **posed).rho for step in sign * STEP * np.eye(4)])
        for sign in (1, -1)
    )
    scenarios = srm.ScenarioDataModule(pnl).evaluation
    problem, sample = srm.Problem(scenarios, **posed), Sample.from_table(scenarios)
    solution = solver_for(problem).solve(sample, 1e-10)
    rounded = replace(solution, cash=solution.cash.clamp_min(rounding_error))
    slopes = pnl_gradient(problem, sample, rounded).sum(0)
    np.testing.assert_allclose(slopes, (rises - falls) / (2 * STEP), atol=1e-5)
