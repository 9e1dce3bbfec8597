"""Parts of the paper's method can be switched off, and its curves say what training did."""

import itertools

import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT

import srm_lightning as srm
from srm_lightning.config.overrides import apply_overrides
from srm_lightning.training.data import Batching

LAW = {"kind": "beta", "institutions": 3, "n_train": 400, "n_test": 400}
ALPHA = np.array([1.0, 2.0, 3.0])


def solve_paper(seed=0, **primal):
    utility = srm.Exponential(alpha=ALPHA)
    return srm.solve(LAW, utility, seed=seed, method="paper", primal={"epochs": 3} | primal, dual={"epochs": 0})


def test_no_two_networks_of_neighbouring_seeds_share_initial_weights():
    problem = srm.Problem(srm.ScenarioDataModule(LAW).evaluation)
    first_layers = []
    for seed in range(3):
        method = srm.Paper(seed=seed)
        dual = method.dual(problem, None)
        first_layers += [next(net.parameters()) for net in (method.primal(problem).network, dual.psi, dual.theta)]
    assert not any(torch.equal(*pair) for pair in itertools.combinations(first_layers, 2))


def test_the_primal_alone_takes_its_density_from_the_marginal_utilities():
    result = solve_paper()
    marginal = np.exp(-ALPHA * (result.pnl + result.cash)).mean(axis=1)
    np.testing.assert_allclose(result.density["all"], marginal / marginal.mean())
    assert {row["stage"] for row in result.history} == {"primal"}
    assert not any("disagree" in warning for warning in result.warnings)
    with pytest.raises(srm.InputError, match=r"primal\.epochs must be at least 1"):
        solve_paper(epochs=0)


def test_the_curves_are_the_terms_of_the_loss():
    result = solve_paper(variance_weight=0, hinge_weight=0.5, schedule="step", halve_every=1, evaluate_every=1)
    last = result.history[-1]
    total = result.cash.sum(axis=1)
    assert last["constraint"] == pytest.approx(result.threshold - result.expected_utility)
    assert last["total_variance"] == pytest.approx(total.var(ddof=0))
    assert result.rho == pytest.approx(total.mean() + 0.5 * max(last["constraint"], 0))
    assert [row["lr"] for row in result.history[1:]] == pytest.approx([1e-3, 5e-4, 2.5e-4])


def test_plain_batches_visit_every_row_once_before_any_repeats():
    data = srm.ScenarioDataModule(np.arange(24.0).reshape(12, 2))
    batching = Batching(size=4, steps=5, favour_tails=True, stratify=False)
    batches = list(data.batches(batching, epoch=0))
    assert sorted(torch.cat([batch.pnl[:, 0] for batch in batches[:3]]).tolist()) == list(range(0, 24, 2))
    assert [batch.weights.tolist() for batch in batches] == [[0.25] * 4] * 5
    assert not torch.equal(batches[0].pnl, next(data.batches(batching, epoch=1)).pnl)


@pytest.mark.parametrize(("shortfall", "is_warned"), [(0.01, False), (0.3, True)])
def test_only_a_significant_violation_of_the_constraint_is_warned_about(shortfall, is_warned):
    """The network is replaced by constant cash that misses the threshold by a known amount."""
    pnl = srm.ScenarioDataModule(LAW, seed=0).evaluation.pnl
    cash = np.log(np.exp(-ALPHA * pnl).mean(0) / (1 + shortfall)) / ALPHA

    class Fixed(srm.Paper):
        def primal(self, problem):
            formulation = super().primal(problem)
            *_, weight, bias = formulation.network.parameters()
            weight.data.zero_()
            bias.data = torch.tensor(cash, dtype=bias.dtype)
            return formulation

    settings = {"primal": {"epochs": 1, "lr": 1e-12}, "dual": {"epochs": 0}}
    result = srm.solve(LAW, srm.Exponential(alpha=ALPHA), seed=0, method=Fixed, **settings)
    assert -result.expected_utility == pytest.approx(shortfall * (1 / ALPHA).sum(), rel=1e-3)
    assert any("constraint violated" in warning for warning in result.warnings) == is_warned


def test_every_key_of_the_sweep_moves_its_metric():
    sweep = yaml.safe_load((ROOT / "configs/sweep.yaml").read_text())
    ranges = {key: spec.get("values") or [spec["min"], spec["max"]] for key, spec in sweep["parameters"].items()}
    stage, metric = sweep["metric"]["name"].split("/")

    def measure(changes):
        point = {key: values[0] for key, values in ranges.items()} | changes
        settings = apply_overrides({"primal": {"epochs": 2}, "dual": {"epochs": 2}}, point)
        last = srm.solve(LAW, srm.PairedExponential(ALPHA), threshold=-1, method="paper", **settings).history[-1]
        assert last["stage"] == stage
        return last[metric]

    base = measure({})
    for key, values in ranges.items():
        assert measure({key: values[-1]}) != base, key
