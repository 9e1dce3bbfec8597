import re

import cvxpy as cp
import pytest
import torch
from helpers import GROUPS, exact, table

import srm_lightning as srm

pytestmark = pytest.mark.usefixtures("blank_figures")


class Coupled(srm.Utility):
    def forward(self, z):
        return (1 - torch.exp(-0.4 * z)).sum(1) + 1 - torch.exp(-0.2 * z.sum(1))


@pytest.mark.parametrize("method", ["reference", "certified"])
@pytest.mark.parametrize("rule", [{}, {"groups": GROUPS, "floor": 0}, {"groups": "none"}])
@pytest.mark.slow
def test_autograd_gives_the_built_in_answer(method, rule):
    truth = exact(table(), srm.CoupledExponential(0.4, beta=0.1), **rule)
    result = srm.solve(table(), Coupled(), method=method, **rule)
    assert result.converged
    assert result.lower - 1e-10 <= truth.rho <= result.upper + 1e-10
    assert result.allocations.tolist() == pytest.approx(truth.allocations.tolist(), abs=3e-3)
    assert result.allocation_stderr.tolist() == pytest.approx(truth.allocation_stderr.tolist(), rel=0.02)


@pytest.mark.parametrize(
    ("utility", "fault"),
    [
        (lambda z: (z - z**2).sum(1), r"not increasing at z = \["),
        (lambda z: z.tanh().sum(1), r"not concave.* at z = \["),
        (lambda z: z.log().sum(1), r"not a finite number at z = \["),
        (lambda z: z.sum(1) - z.exp().mean(), "depends on other rows"),
        (lambda z: z, r"to one \(M,\)"),
        (lambda z: z.detach().sum(1), "zero gradient"),
        (srm.Utility(), "needs a method forward"),
    ],
)
def test_a_faulty_utility_is_refused(utility, fault):
    with pytest.raises(srm.InputError, match=fault):
        exact(table(), utility)


def test_the_point_named_is_one_that_fails():
    with pytest.raises(srm.InputError) as error:
        exact(table(), lambda z: (z - z**2 / 8).sum(1))
    assert max(map(float, re.search(r"\[(.*)\]", str(error.value))[1].split(","))) > 4


@pytest.mark.parametrize("method", ["reference", "certified"])
@pytest.mark.parametrize("groups", ["all", "none"])
def test_an_unbounded_problem_is_reported(method, groups):
    with pytest.raises(srm.InputError, match="unbounded"):
        srm.solve(table(columns=2), lambda z: z[:, 0] + 2 * z[:, 1], method=method, groups=groups)


def test_the_supremum_is_found():
    with pytest.raises(srm.InputError, match="supremum, 5"):
        exact(table(), Coupled(), threshold=5)


@pytest.mark.parametrize("method", ["reference", "certified"])
def test_a_kinked_custom_utility_gets_no_false_bound(method):
    truth = exact(table(2000), srm.PiecewiseLinear(0.5), groups="none")
    result = srm.solve(table(2000), lambda z: torch.minimum(z, z / 2).sum(1), groups="none", method=method)
    assert result.converged
    assert truth.lower <= result.upper <= truth.upper + 1e-4 * truth.scale
    assert result.lower is None or result.lower <= truth.upper


@pytest.mark.slow
def test_from_a_config_and_loaded_without_its_code(train, tmp_path):
    (folder := tmp_path / "elsewhere").mkdir()
    table().to_csv(folder / "pnl.csv", index=False)
    (folder / "mine.py").write_text(
        "import torch\n"
        "class Mine(torch.nn.Module):\n"
        "    def __init__(self, a): super().__init__(); self.a = a\n"
        "    def forward(self, z): return ((1 - torch.exp(-self.a * z)) / self.a).sum(1)\n"
    )
    (folder / "c.yaml").write_text(
        "scenarios: {path: pnl.csv}\nutility: {kind: custom, target: 'mine:Mine', args: {a: 0.5}}"
    )
    assert train("--config", folder / "c.yaml", "--output_dir", "run")[0] == 0
    assert train("--config", "run/config.yaml", "--output_dir", "again", "--method", "reference")[0] == 0
    (folder / "mine.py").write_text("raise SystemExit")
    result = srm.load("run")
    assert result.rho == pytest.approx(exact(table(), srm.Exponential(0.5)).rho)
    assert result.policy(table(3)).sum(axis=1).tolist() == pytest.approx([result.rho] * 3)


def test_arguments_given_in_python_are_not_replaced_by_defaults(train):
    exact(table(), lambda z, a=0.3: (1 - torch.exp(-a * z)).sum(1)).save("run")
    code, _, errors = train("--config", "run/config.yaml")
    assert code == 2 and "utility.args.a" in errors


@pytest.mark.parametrize("parent", [srm.Exponential, srm.CoupledExponential, srm.Quadratic])
def test_a_built_in_formula_cannot_be_half_replaced(parent):
    with pytest.raises(srm.InputError, match="Subclass Utility"):
        type("Mine", (parent,), {"forward": lambda self, z: parent.forward(self, z) - torch.exp(-z.sum(1))})
    assert type("Renamed", (parent,), {}).kind == parent.kind


@pytest.mark.parametrize(
    "utility", [lambda z: (z.relu() / 2 - (-z).relu()).sum(1), lambda z: (z.clamp(min=0) / 2 + z.clamp(max=0)).sum(1)]
)
def test_a_kink_at_zero_may_be_spelled_any_way(utility):
    truth, result = (exact(table(500), each, groups="none") for each in (srm.PiecewiseLinear(0.5), utility))
    assert result.rho == pytest.approx(truth.rho, abs=1e-4 * truth.scale)
    assert result.rho_stderr == pytest.approx(truth.rho_stderr, rel=0.02)
    assert result.allocation_stderr.isna().all() and "no standard errors" in result.summary()


@pytest.mark.slow
def test_a_small_residual_at_a_kink_is_not_taken_for_convergence():
    pnl, weights = table(200, columns=3), torch.tensor([1, 1.002, 1.004], dtype=torch.float64)
    z, total = cp.Variable(pnl.shape), cp.Variable()
    rules = [cp.sum(z, axis=1) == pnl.to_numpy().sum(1) + total, cp.sum(cp.minimum(0.99 * z, z) @ weights.numpy()) >= 0]
    truth = cp.Problem(cp.Minimize(total), rules).solve(cp.CLARABEL)
    result = srm.solve(pnl, lambda z: torch.minimum(0.99 * z, z) @ weights, primal={"epochs": 3}, benchmark=False)
    assert result.rho > truth and result.diagnostics["stationarity"] < 1e-2 and not result.converged


def test_a_helper_method_named_deficit_is_not_taken_for_the_solvers():
    class Mine(srm.Utility):
        def deficit(self, z):
            return torch.exp(-z)

        def forward(self, z):
            return (1 - self.deficit(z)).sum(1)

    assert exact(table(), Mine()).rho == pytest.approx(exact(table(), srm.Exponential(1.0)).rho)
