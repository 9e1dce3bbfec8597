"""The spline gives the cash that Newton's method gives row by row, and is dropped only if it is off throughout."""

import pytest
import torch
from helpers import table

import srm_lightning as srm
from srm_lightning.solvers.decomposition import curve
from srm_lightning.solvers.decomposition.newton import optimise_rows

TOTALS = torch.ones(1, dtype=torch.float64)


@pytest.mark.parametrize(("nodes", "is_kept"), [(slice(0), True), (slice(513, 514), True), (slice(1, None, 2), False)])
def test_one_rough_node_does_not_cost_the_curve(nodes, is_kept, monkeypatch):
    problem = srm.Problem(srm.ScenarioDataModule(table()).evaluation, srm.CoupledExponential(beta=[0.1, 0, 0.2, 0.1]))
    pnl = torch.tensor(table().to_numpy())

    def rough(*arguments):
        positions, runaway = optimise_rows(*arguments)
        positions[nodes, :2] += 1e-6 * problem.units[0] * torch.tensor([1, -1])
        return positions, runaway

    monkeypatch.setattr(curve, "optimise_rows", rough)
    found = curve.fit_curve(problem, (float(pnl.sum(1).min()), float(pnl.sum(1).max())), TOTALS)
    assert (found is not None) == is_kept
    if is_kept:
        best = optimise_rows(problem, pnl, torch.full_like(pnl, 0.25))[0]
        torch.testing.assert_close(found.cash(pnl, TOTALS), best, rtol=0, atol=2e-6 * float(problem.units[0]))
