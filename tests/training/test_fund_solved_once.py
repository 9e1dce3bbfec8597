"""Under the default method, a default fund's linear programme is solved once."""

import numpy as np
import pytest
from helpers import GROUPS, exact, fit, table

import srm_lightning as srm
from srm_lightning.solvers.fund import solver

pytestmark = pytest.mark.usefixtures("blank_figures")

FUND = {"utility": srm.PiecewiseLinear(0), "floor": 0, "level": 0.9, "buffers": 0.5, "threshold": -1}


@pytest.fixture
def solves(monkeypatch):
    """A list that gets an entry for each linear programme solved."""
    calls = []
    solve_pots = solver.solve_pots

    def counting(*arguments, **keywords):
        calls.append(1)
        return solve_pots(*arguments, **keywords)

    monkeypatch.setattr(solver, "solve_pots", counting)
    return calls


def fund(**changes):
    data = srm.ScenarioDataModule(table(300))
    return data, srm.Problem(data.evaluation, **FUND | changes)


@pytest.mark.parametrize("settings", [{}, {"groups": GROUPS}, {"primal": {"start": "scratch"}}])
def test_solve_solves_a_fund_once_and_keeps_its_benchmark(solves, settings):
    result = srm.solve(table(300), **FUND, **settings)
    assert len(solves) == 1
    assert result.rho == result.benchmark["rho"] == exact(table(300), **FUND, **settings).rho
    assert result.benchmark["source"] == "reference"
    assert [row["epoch"] for row in result.history] == [0, 1, 0, 1]
    assert [row["allocation_ord"] for row in result.history] == [0] * 4


def test_an_own_trainer_solves_a_fund_once(solves):
    data, problem = fund()
    errors = srm.BenchmarkErrors()
    primal = fit(srm.PrimalModule(problem), data, 2, callbacks=[errors])
    dual = fit(srm.DualModule(problem, primal=primal), data, 2, callbacks=[errors])
    assert srm.collect(primal, dual).benchmark["rho_error"] == 0
    assert len(solves) == 1


def test_an_unfitted_primal_finds_its_start_only_when_it_is_called(solves):
    _, problem = fund()
    primal = srm.PrimalModule(problem)
    assert not solves
    np.testing.assert_allclose(primal(table(300)), exact(table(300), **FUND).cash, atol=1e-10)


@pytest.mark.parametrize("primal_threshold", [None, -2], ids=["alone", "primal of another problem"])
def test_a_dual_solves_for_itself_without_a_matching_primal(primal_threshold):
    data, problem = fund()
    primal = None
    if primal_threshold is not None:
        primal = fit(srm.PrimalModule(srm.Problem(data.evaluation, **FUND | {"threshold": primal_threshold})), data)
    dual = fit(srm.DualModule(problem, primal=primal), data)
    assert dual.solution().lower == exact(table(300), **FUND).lower


def test_a_funds_checkpoints_give_its_answer():
    result = srm.solve(table(300), **FUND, output_dir="run")
    assert result.history == srm.solve(table(300), **FUND).history
    for kind, expected in ((srm.PrimalModule, result.cash), (srm.DualModule, result.density)):
        module = kind.load_from_checkpoint(f"run/checkpoints/{kind.stage}.ckpt")
        np.testing.assert_allclose(module(table(300)), expected, atol=1e-10)
