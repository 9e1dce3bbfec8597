"""The modules and callbacks, under a Trainer of the user's own."""

import copy

import numpy as np
import pytest
import torch
from helpers import GROUPS, coupled, exact, fit, table
from pytorch_lightning.loggers import CSVLogger

import srm_lightning as srm
from srm_lightning.problem.sample import Sample
from srm_lightning.training import lifecycle
from srm_lightning.training.data import Batching
from srm_lightning.training.devices import float64_device

SGD = {"optimizer": "sgd", "schedule": "step", "lr": 0.01, "batches_per_epoch": 2, "hidden": [5]}
X = torch.tensor(table().to_numpy())


def paired(**rule):
    data = srm.ScenarioDataModule(table())
    return data, srm.Problem(data.evaluation, srm.PairedExponential(0.5), threshold=-1, **rule)


def shortfall(z):
    missing = -1 - (8 - torch.exp(-0.5 * z).sum(1) ** 2 / 2).mean()
    assert missing > 0  # the hinge is active
    return missing


def step(network, objective, rate):
    slopes = torch.autograd.grad(objective, list(network.parameters()), retain_graph=True)
    return [(parameter + rate * slope).detach() for parameter, slope in zip(network.parameters(), slopes, strict=True)]


def assign(network, values):
    for parameter, value in zip(network.parameters(), values, strict=True):
        parameter.data = value


def assert_same_weights(one, other):
    torch.testing.assert_close(list(one.parameters()), list(other.parameters()), rtol=1e-10, atol=1e-12)


def test_algorithm_1_by_hand():
    data, problem = paired()
    module = srm.PrimalModule(problem, srm.Paper(primal=SGD | {"variance_weight": 2, "hinge_weight": 0.03})).double()
    phi = copy.deepcopy(module.formulation.network)

    def objective():
        total = phi(X).sum(1)
        return total.mean() + 2 * total.var(correction=0) + 0.03 * shortfall(X + phi(X))

    for _ in range(2):
        assign(phi, step(phi, objective(), -0.01))
    assert_same_weights(fit(module, data).formulation.network, phi)
    assert module.solution().rho == pytest.approx(objective().item())


@pytest.mark.parametrize("centre", [False, True])
def test_algorithm_2_by_hand(centre):
    data, problem = paired()
    settings = SGD | {"theta_lr": 0.02, "hinge_weight": 0.1, "centre_inputs": centre}
    module, inputs = srm.DualModule(problem, srm.Paper(dual=settings)).double(), X - centre * X.mean(0)
    module.formulation.psi[-1].bias.data -= 1
    psi, theta = copy.deepcopy(module.formulation.psi), copy.deepcopy(module.formulation.theta)
    for _ in range(2):
        density = torch.nn.functional.softplus(theta(inputs))[:, 0]
        density = density / density.mean()
        j_alpha = (-psi(inputs).sum(1) * density).mean() - 0.1 * shortfall(psi(inputs))
        j_dual = (-X.sum(1) * density).mean() - j_alpha
        new_psi, new_theta = step(psi, j_alpha, 0.01), step(theta, j_dual, 0.02)
        assign(psi, new_psi)
        assign(theta, new_theta)
    fit(module, data)
    assert_same_weights(module.formulation.psi, psi)
    assert_same_weights(module.formulation.theta, theta)


def test_the_certified_gradient_is_that_of_the_cash_root():
    data = srm.ScenarioDataModule(table())
    problem, sample = srm.Problem(data.evaluation, coupled()), Sample.from_table(data.evaluation)
    primal = srm.Certified().primal(problem).double()
    skip = primal.network.correction.skip
    skip.data[0, 1] += 0.3

    with torch.no_grad():
        for _ in range(3):  # until the totals that the network sees are the acceptable ones
            primal.network.totals.copy_(primal.totals)
            primal.evaluate(problem, sample)
    primal.loss(problem, sample).backward()
    fixed = copy.deepcopy(primal.state_dict())
    ends = []
    for change in (1e-5, -1e-5):
        primal.load_state_dict(fixed)
        skip.data[0, 1] += change
        with torch.no_grad():
            ends.append(primal.evaluate(problem, sample).upper)
    assert skip.grad[0, 1] * problem.units.sum() == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_the_dual_closes_its_side_without_a_primal():
    data = srm.ScenarioDataModule(table())
    dual = fit(srm.DualModule(srm.Problem(data.evaluation, coupled(), groups=GROUPS)), data, epochs=15)
    truth = exact(table(), coupled(), groups=GROUPS).rho
    assert 0 <= truth - dual.solution().lower < (truth - dual.history[0]["lower"]) / 2


def test_penalties_double_and_rates_halve_on_schedule():
    data, problem = paired()
    settings = SGD | {"lr": 1e-4, "hinge_weight": 0.02, "double_every": 2, "halve_every": 4, "evaluate_every": 1}
    module = fit(srm.PrimalModule(problem, srm.Paper(primal=settings)), data, 5, callbacks=srm.DoubleHyperparameters())
    assert [row["variance_weight"] for row in module.history] == [1, 1, 1, 2, 2, 4]
    assert module.history[-1]["hinge_weight"] == 0.08
    assert module.trainer.optimizers[0].param_groups[0]["lr"] == 5e-5


def test_own_trainer_stops_on_the_gap_and_logs_errors(tmp_path):
    data = srm.ScenarioDataModule(table())
    problem = srm.Problem(data.evaluation, coupled())
    callbacks = [srm.BenchmarkErrors(), srm.StopOnGap(1e-3)]
    primal = fit(srm.PrimalModule(problem), data, 200, callbacks=callbacks[:], logger=CSVLogger(tmp_path))
    dual = fit(srm.DualModule(problem, primal=primal), data, 200, callbacks=callbacks[:])
    result, truth = srm.collect(primal, dual), exact(table(), coupled())
    errors = [row["error"] for row in primal.history]
    assert errors[0] > 1e-5 >= errors[-1] and primal.current_epoch < 200
    assert "primal/density_ord" in next(tmp_path.glob("**/metrics.csv")).read_text()
    by_hand = (result.density - truth.density).abs().sum().item() / truth.density.sum().item()
    assert result.benchmark["density_ord"] == pytest.approx(by_hand, rel=1e-3)
    assert min(dual.history, key=lambda row: row["error"])["density_ord"] == pytest.approx(by_hand, rel=1e-3)


def test_training_never_reads_the_benchmark(monkeypatch):
    seen = srm.solve(table(), coupled())
    monkeypatch.setattr("srm_lightning.training.callbacks.find_benchmark", None)
    blind = srm.solve(table(), coupled(), benchmark=False)
    assert seen.benchmark["source"] == "reference" and blind.benchmark is None
    assert (seen.lower, seen.upper, *seen.allocations) == (blind.lower, blind.upper, *blind.allocations)


@pytest.mark.parametrize("favour_tails", [False, True])
def test_batches_are_unbiased_under_scenario_weights(favour_tails):
    frame = table(3000).assign(w=lambda rows: np.exp(rows.A / 3))
    data = srm.ScenarioDataModule(frame, weight_column="w")
    means = [batch.expect(batch.pnl) for batch in data.batches(Batching(None, 300, favour_tails), epoch=0)]
    assert torch.stack(means).mean(0).tolist() == pytest.approx(np.average(frame.iloc[:, :4], 0, frame.w), abs=0.02)


@pytest.mark.slow
def test_a_large_weighted_table_trains_in_batches():
    weights = np.random.default_rng(0).uniform(0, 2, 4000)
    result = srm.solve(table(4000), coupled(), weights=weights, floor=0)
    assert result.converged and result.benchmark["allocation_ord"] < 3e-3


@pytest.mark.slow
def test_paper_method_approaches_the_closed_form():
    law = {"kind": "beta", "institutions": 3, "n_train": 5000, "n_test": 5000}
    primal, dual = {"epochs": 200, "double_every": 50}, {"epochs": 400}
    result = srm.solve(law, srm.PairedExponential([1, 2, 3]), threshold=-1, method="paper", primal=primal, dual=dual)
    assert result.converged is result.lower is result.upper is None
    assert result.benchmark["rho_error"] < 0.035 and result.benchmark["density_ord"] < 0.1
    assert result.diagnostics["density_explained_by_sum"] > 0.9


def test_a_weak_hinge_is_reported():
    short = {"epochs": 20, "hinge_weight": 1e-4}
    result = srm.solve(table(), method="paper", primal=short, dual=short)
    assert any("constraint violated" in warning for warning in result.warnings)


def test_a_diverging_loss_gives_no_number():
    with pytest.raises(srm.NumericalError, match="primal loss became"):
        srm.solve(table(), method="paper", primal=SGD | {"lr": 1e4})


@pytest.mark.parametrize("method", [srm.Certified, srm.Paper])
@pytest.mark.parametrize("kind", [srm.PrimalModule, srm.DualModule])
@pytest.mark.parametrize("utility", [coupled(), srm.Quadratic(0.5)], ids=["smooth", "kinked"])
def test_nothing_stays_behind_on_another_device(method, kind, utility):
    data = srm.ScenarioDataModule(table())
    problem = srm.Problem(data.evaluation, utility, groups=GROUPS if method is srm.Certified else "all")
    module = kind(problem, method()).to("meta")
    batch = module.transfer_batch_to_device(Sample.from_table(data.evaluation), torch.device("meta"), 0)
    module.formulation.loss(module.problem, batch).backward()
    assert all(each.grad.is_meta for each in module.parameters() if each.requires_grad)
    assert not [v for part in module.modules() for v in vars(part).values() if torch.is_tensor(v) and not v.is_meta]


def test_a_device_without_float64_trains_in_float32_and_certifies_on_the_cpu(monkeypatch):
    def no_float64(*_, **__):
        raise TypeError("this device has no float64")

    with monkeypatch.context() as patch:
        patch.setattr(torch, "zeros", no_float64)
        assert float64_device(torch.device("meta"))[0] == torch.device("cpu")
    monkeypatch.setattr(lifecycle, "float64_device", lambda device: (torch.device("cpu", 0), []))
    data = srm.ScenarioDataModule(table())
    problem = srm.Problem(data.evaluation, coupled(), floor=-0.1)
    primal = fit(srm.PrimalModule(problem), data, 7)
    result = srm.collect(primal, fit(srm.DualModule(problem, primal=primal), data))
    assert {buffer.dtype for buffer in primal.buffers() if buffer.is_floating_point()} == {torch.float32}
    assert result.converged and result.lower <= result.benchmark["rho"] <= result.upper
    assert result.cash.min(axis=None) == -0.1 and np.ptp(result.cash.sum(axis=1)) < 1e-13


def test_a_steep_common_term_needs_no_long_training():
    utility = srm.CoupledExponential(np.linspace(1, 3, 40), beta=np.linspace(0.05, 1, 40))
    law = {"kind": "beta", "institutions": 40, "n_train": 3000, "n_test": 3000}
    result = srm.solve(law, utility, threshold=-1, primal={"epochs": 7})
    assert result.converged and result.lower <= result.benchmark["rho"] <= result.upper


def test_a_problem_sized_to_another_table_is_refused():
    problem = srm.Problem(srm.ScenarioDataModule(table() * 1e4).evaluation)
    with pytest.raises(srm.InputError, match="the Problem was built"):
        fit(srm.PrimalModule(problem), srm.ScenarioDataModule(table()))


def test_a_large_sample_keeps_no_rows_between_evaluations_and_gives_the_same_answer(monkeypatch):
    usual = srm.solve(table(), coupled(), floor=-0.5)
    monkeypatch.setattr("srm_lightning.training.evaluator.LARGE_CELLS", 0)
    lean = srm.solve(table(), coupled(), floor=-0.5)
    assert (lean.rho, lean.lower) == (usual.rho, usual.lower) and lean.cash.equals(usual.cash)
