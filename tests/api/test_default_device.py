"""torch's default device changes no answer."""

import pytest
import torch
from helpers import GROUPS, coupled, exact, fit, history, table
from own_parts import Gated
from pretend_gpu import DEVICE, pretend_gpu

import srm_lightning as srm

SHORT = {"epochs": 1, "batches_per_epoch": 2}
FUND = {"floor": 0, "level": 0.8, "threshold": -1, "groups": GROUPS}


def own_utility(z):
    return (1 - torch.exp(-torch.tensor([0.3, 0.4, 0.2, 0.3], dtype=z.dtype) * z)).sum(1)


def solve_and_use_the_result(utility, **settings):
    result = srm.solve(table(), utility, **settings)
    loaded = srm.load(result.save(f"run-{torch.empty(0).device}"), trust_code=True)
    rows = table(3)
    changed = result.what_if(buffers=0.1)
    return [
        result.rho,
        *loaded.policy(rows).sum(),
        *result.policy.draws(rows).sum(),
        *result.policy.far(rows),
        *srm.explain(result, changed).totals,
        len(loaded.summary()),
    ]


def fit_with_own_trainer(method, utility, **settings):
    data = srm.ScenarioDataModule(table())
    problem = srm.Problem(data.evaluation, utility, **settings)
    method = method(primal=SHORT, dual=SHORT)
    primal = fit(srm.PrimalModule(problem, method), data, callbacks=[srm.BenchmarkErrors()])
    dual = fit(srm.DualModule(problem, method, primal), data, callbacks=[srm.BenchmarkErrors()])
    primal.trainer.save_checkpoint("primal.ckpt")
    loaded = srm.PrimalModule.load_from_checkpoint("primal.ckpt", trust_code=True)
    rows = table(3).to_numpy()
    return [srm.collect(primal, dual).rho, *loaded(rows).sum(0).tolist(), *dual(rows).sum(0).tolist()]


def solve_a_stream():
    table().to_parquet("t.parquet")
    return [exact("t.parquet", coupled(), stream=True).rho]


def differentiate():
    pnl = torch.from_numpy(table().to_numpy().copy()).requires_grad_()
    srm.SystemicRisk(own_utility)(pnl, buffers=0.1, weights=range(1, 61)).backward()
    return pnl.grad[0].tolist()


CALLS = {
    "reference": lambda: solve_and_use_the_result(own_utility, method="reference", floor=-1),
    "fund": lambda: solve_and_use_the_result(srm.PiecewiseLinear(0), method="reference", **FUND),
    "own network": lambda: solve_and_use_the_result(coupled(), primal=SHORT | {"network": Gated}, dual=SHORT),
    "stream": solve_a_stream,
    "compare": lambda: list(srm.compare(table()).table["rho"]),
    "rolling": lambda: list(srm.rolling(history(), window=58).table["rho"]),
    "study": lambda: list(srm.study(table(), seeds=1, method="reference").runs["rho"]),
    "own trainer": lambda: fit_with_own_trainer(srm.Certified, coupled(), floor=-1, level=0.5),
    "own trainer, paper": lambda: fit_with_own_trainer(srm.Paper, own_utility),
    "own trainer, fund": lambda: fit_with_own_trainer(srm.Certified, srm.PiecewiseLinear(0), **FUND),
    "SystemicRisk": differentiate,
}


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize("name", CALLS)
def test_the_answer_is_the_same(name):
    expected = CALLS[name]()
    with torch.device("meta"):  # This device holds no numbers, so any use of it would fail.
        assert CALLS[name]() == expected
        assert torch.empty(0).is_meta


def test_set_default_device_is_left_as_it_was():
    expected = exact(table()).rho
    torch.set_default_device("meta")
    try:
        assert exact(table()).rho == expected and torch.empty(0).is_meta
    finally:
        torch.set_default_device(None)


def test_arguments_may_be_on_the_default_device():
    class WithAnAttribute(srm.Utility):
        def __init__(self):
            super().__init__()
            self.alpha = torch.full((4,), 0.5)

        def forward(self, z):
            return (1 - torch.exp(-self.alpha * z)).sum(1)

    def solve():
        pnl = torch.linspace(-3, 2, 40).view(10, 4).sin()
        settings = {"weights": torch.arange(1.0, 11), "buffers": torch.ones(4)}
        return [
            exact(pnl, srm.Exponential(alpha=torch.ones(4)), floor=-torch.ones(4), **settings).rho,
            exact(pnl, WithAnAttribute()).rho,
            srm.SystemicRisk(floor=-torch.ones(4))(pnl, **settings).item(),
        ]

    expected = solve()
    with pretend_gpu("cuda"), torch.device(DEVICE):
        assert solve() == pytest.approx(expected)
