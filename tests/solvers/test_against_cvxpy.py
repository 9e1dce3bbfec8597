import numpy as np
import pytest
import torch
from helpers import exact, fit
from oracle import expected_utility, in_units, optimum, random_problem

import srm_lightning as srm
from srm_lightning.problem.serialisation import build_utility

# Clarabel's own error, relative to the scale.
SLACK = 2e-6


def check(seed, method):
    pnl, settings = random_problem(seed)
    rho, fair = optimum(pnl, **settings)
    unit = 10.0 ** [0, 9, -5, 3][seed // 5 % 4]
    unit, (scaled, scaled_settings) = (
        (unit, other) if (other := in_units(pnl, settings, unit)) else (1, (pnl, settings))
    )
    result = srm.solve(scaled, method=method, **scaled_settings)
    scale = result.scale / unit
    assert result.converged
    assert result.lower / unit - SLACK * scale <= rho <= result.upper / unit + SLACK * scale
    assert result.upper - result.lower <= 1e-4 * result.scale
    assert result.allocations.sum() == pytest.approx(result.rho, abs=1e-10 * result.scale)
    if "alpha" in settings["utility"]:  # with kinks the allocations need not be unique
        assert result.allocations.to_numpy() / unit == pytest.approx(fair, abs=2e-3 * scale)
    p = np.ones(len(pnl)) if settings["weights"] is None else settings["weights"]
    reached = expected_utility(settings["utility"], (pnl + result.cash / unit).to_numpy(), p / p.sum()).value
    assert reached >= settings["threshold"] - 1e-10
    for members in result.groups.values():
        assert np.ptp(result.cash[members].sum(axis=1)) <= 1e-12 * result.scale
    if settings["floor"] is not None:
        assert result.cash.min(axis=None) >= scaled_settings["floor"]


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_reference_brackets_the_optimum(seed):
    check(seed, "reference")


@pytest.mark.parametrize("seed", range(60, 90))
@pytest.mark.slow
def test_certified_brackets_the_optimum(seed):
    check(seed, "certified")


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 6, 11, 12, 17, 21, 27])
def test_random_networks_still_give_true_bounds(seed):
    pnl, settings = random_problem(seed)
    settings["weights"] = None
    rho, _ = optimum(pnl, **settings)
    data = srm.ScenarioDataModule(pnl)
    rule = {key: settings[key] for key in ("threshold", "groups", "floor")}
    problem = srm.Problem(data.evaluation, build_utility(**settings["utility"]), **rule)
    still = {"batches_per_epoch": 1, "lr": 1e-12}
    generator = torch.Generator().manual_seed(seed)
    for kind in (srm.PrimalModule, srm.DualModule):
        module = kind(problem, srm.Certified(primal=still, dual=still))
        for parameter in module.parameters():
            parameter.data += 0.05 * torch.randn(parameter.shape, generator=generator)
        solution = fit(module, data).solution()
        assert solution.lower - SLACK * problem.scale <= rho <= solution.upper + SLACK * problem.scale
    assert solution.gap > 1e-4 * problem.scale  # the networks really were off


@pytest.mark.parametrize("seed", range(0, 15, 2))
def test_weight_two_is_a_repeated_row_and_zero_an_absent_one(seed):
    pnl, settings = random_problem(seed)
    counts = np.random.default_rng(seed).integers(0, 3, len(pnl))
    weighted = exact(pnl, **settings | {"weights": counts})
    repeated = exact(pnl.loc[pnl.index.repeat(counts)].reset_index(drop=True), **settings | {"weights": None})
    for name in ("rho", "rho_stderr", "effective_scenarios", "scale"):
        assert getattr(weighted, name) == pytest.approx(getattr(repeated, name), rel=1e-5, abs=1e-7)
    for name in ("allocations", "allocation_stderr"):
        assert getattr(weighted, name).tolist() == pytest.approx(getattr(repeated, name).tolist(), rel=1e-4, abs=1e-6)
