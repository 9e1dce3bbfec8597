"""The short cut for one pool gives the answer of solving every row."""

import numpy as np
import pytest
from helpers import coupled, exact, table

import srm_lightning as srm
from srm_lightning.solvers import smooth


@pytest.mark.parametrize("settings", [{}, {"level": 0.9, "buffers": 2}])
@pytest.mark.parametrize(
    "utility", [coupled(), srm.PairedExponential(), srm.CoupledExponential(alpha=1, beta=[3, 0, 1, 0.1])]
)
def test_it_changes_nothing(utility, settings, monkeypatch):
    pnl = table(5000)
    quick = exact(pnl, utility, **settings)
    monkeypatch.setattr(smooth, "LEAST_ROWS", np.inf)
    plain = exact(pnl, utility, **settings)
    assert quick.upper - quick.lower < 1e-8 and quick.rho == pytest.approx(plain.rho, abs=1e-9)
    np.testing.assert_allclose(quick.cash, plain.cash, atol=1e-6)
    np.testing.assert_allclose(quick.allocations, plain.allocations, atol=1e-6)
