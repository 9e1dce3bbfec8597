"""`SystemicRisk` is rho, and its gradient is rho's."""

import copy

import pytest
import torch
from helpers import coupled, exact, table

import srm_lightning as srm

HALVES = {"one": ["X1", "X3"], "two": ["X2", "X4"]}


def pnl(rows=40, dtype=torch.float64):
    return torch.tensor(table(rows).to_numpy(), dtype=dtype, requires_grad=True)


@pytest.mark.parametrize(
    ("utility", "settings"),
    [
        (None, {}),
        (srm.PairedExponential(), {"threshold": -1, "level": 0.7}),
        (coupled(), {"floor": 0, "groups": HALVES}),
        (srm.Quadratic(0.5), {"floor": 0}),
        (srm.PiecewiseLinear(0), {"floor": 0, "level": 0.83, "threshold": -1, "groups": HALVES}),
        (lambda z: (1 - (-z / 3).exp()).sum(1), {"groups": "none"}),
    ],
)
def test_the_value_and_the_gradient(utility, settings):
    measure, weights = srm.SystemicRisk(utility, tolerance=1e-8, **settings), torch.linspace(1, 2.3, 40).double()
    scenarios, buffers = pnl(), torch.tensor([0.1, 0, 0.3, 0.2], dtype=torch.float64, requires_grad=True)
    solved = exact(scenarios.detach(), utility, buffers=buffers.tolist(), weights=weights, tolerance=1e-8, **settings)
    assert measure(scenarios, buffers, weights).item() == pytest.approx(solved.rho, abs=1e-7)
    assert torch.autograd.gradcheck(
        measure, (scenarios, buffers, weights), eps=1e-4, atol=1e-4, nondet_tol=1e-6, fast_mode=True
    )


def test_float32_comes_back_and_nothing_is_printed(capsys):
    scenarios = pnl(dtype=torch.float32)
    rho = copy.deepcopy(srm.SystemicRisk()).half()(scenarios)
    rho.backward()
    assert (rho.dtype, rho.shape, scenarios.grad.dtype) == (torch.float32, (), torch.float32)
    assert scenarios.grad.sum(0).tolist() == pytest.approx([-1] * 4, abs=1e-5) and capsys.readouterr() == ("", "")


def test_the_last_answer_is_only_a_start():
    measure = srm.SystemicRisk(coupled(), floor=0)
    with torch.inference_mode():
        measure(1000 * pnl().detach() + 4000)
    for scenarios in (pnl(), 1e-2 * pnl(25)):
        assert measure(scenarios).item() == pytest.approx(exact(scenarios.detach(), coupled(), floor=0).rho, abs=1e-6)


def test_what_it_cannot_do_is_refused():
    class Learned(srm.Utility):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.ones(()))

        def forward(self, z):
            return -(-self.rate * z).exp().sum(1)

    with pytest.raises(srm.InputError, match="utility's parameters"):
        srm.SystemicRisk(Learned(), threshold=-1)(pnl())
    with pytest.raises(srm.InputError, match="nan"):
        srm.SystemicRisk()(pnl() * torch.nan)
    with pytest.raises(srm.NumericalError, match="didn't converge"):
        srm.SystemicRisk(coupled(), tolerance=1e-30)(pnl())


@pytest.mark.parametrize("utility", [coupled(), lambda z: (1 - (-z / 3).exp()).sum(1), lambda z: z.clamp(max=0).sum(1)])
def test_torch_func_gives_the_same_gradients(utility):
    measure, weights = srm.SystemicRisk(utility, threshold=-1, floor=0), torch.linspace(1, 2, 12)
    inputs = (pnl(12), torch.full((4,), 0.1, dtype=torch.float64, requires_grad=True))
    expected = torch.autograd.grad(copy.deepcopy(measure)(*inputs, weights), inputs)
    for transform in (torch.func.grad, torch.func.jacrev):
        found = transform(copy.deepcopy(measure), argnums=(0, 1))(*[each.detach() for each in inputs], weights)
        torch.testing.assert_close(found, expected)


def test_a_second_derivative_is_refused_and_never_taken_for_zero():
    def loss(scenarios):
        return srm.SystemicRisk()(scenarios) + scenarios.square().sum()

    (gradient,) = torch.autograd.grad(loss(scenarios := pnl(8)), scenarios, create_graph=True)
    torch.testing.assert_close(gradient, torch.autograd.grad(loss(scenarios), scenarios)[0])
    for differentiate in (
        gradient.square().sum().backward,
        lambda: torch.autograd.functional.hessian(loss, scenarios),
        lambda: torch.autograd.functional.hvp(loss, scenarios, scenarios),
        lambda: torch.func.grad(lambda x: torch.func.grad(loss)(x).square().sum())(scenarios),
    ):
        with pytest.raises(srm.InputError, match="second derivative"):
            differentiate()
    with pytest.raises(RuntimeError):
        torch.func.hessian(loss)(scenarios)


def test_torch_func_gets_no_false_zero_for_the_weights_or_the_utility():
    scenarios, ones = pnl(8).detach(), torch.ones(8, dtype=torch.float64)

    def nested(weights):
        return torch.func.grad_and_value(lambda x: srm.SystemicRisk()(x, weights=weights))(scenarios)[1]

    def in_a_closure(rates):
        return srm.SystemicRisk(lambda z: (1 - (-rates[:4] * z).exp()).sum(1))(scenarios)

    for function in (lambda weights: srm.SystemicRisk()(scenarios, weights=weights), nested, in_a_closure):
        with pytest.raises(srm.InputError, match="no gradient in the weights"):
            torch.func.grad(function)(ones)


def test_solve_points_to_it():
    with pytest.warns(UserWarning, match="SystemicRisk"):
        exact(pnl())
