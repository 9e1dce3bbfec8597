import numpy as np
import pytest
from helpers import exact

import srm_lightning as srm

COV = [[4, 1, 0], [1, 1, -0.5], [0, -0.5, 2]]


def draw(**law):
    return srm.ScenarioDataModule(**{"n_train": 1, "n_test": 200_000} | law).evaluation.pnl


@pytest.mark.parametrize("kind", [{"kind": "gaussian"}, {"kind": "student_t", "df": 8}])
def test_elliptical_laws_have_the_given_moments(kind):
    pnl = draw(**kind, mean=[1, 2, 3], cov=COV)
    assert pnl.mean(0) == pytest.approx([1, 2, 3], abs=0.02)
    assert np.cov(pnl.T) == pytest.approx(np.array(COV), abs=0.05)


def test_fixed_sum_is_the_conditional_law():
    pnl, cov = draw(kind="gaussian", mean=[0, 0, 0], cov=COV, fixed_sum=8), np.array(COV)
    assert np.abs(pnl.sum(1) - 8).max() < 1e-12
    assert pnl.mean(0) == pytest.approx(cov.sum(1), abs=0.02)
    assert np.cov(pnl.T) == pytest.approx(cov - np.outer(cov.sum(1), cov.sum(1)) / 8, abs=0.02)


def test_beta_law_has_a_common_factor():
    pnl = draw(kind="beta", institutions=2)
    assert pnl.mean() == pytest.approx(4 / 7, abs=0.002)
    assert np.corrcoef(pnl.T)[0, 1] == pytest.approx(0.5, abs=0.01)


def test_samples_are_seeded_and_separate():
    one, again, other = (
        srm.ScenarioDataModule(kind="beta", n_train=n, n_test=9, seed=s) for n, s in [(9, 0), (50, 0), (9, 1)]
    )
    assert np.array_equal(one.evaluation.pnl, again.evaluation.pnl)
    assert not np.isin(one.evaluation.pnl, [one.source.training.pnl, other.evaluation.pnl]).any()


def test_student_t_warns_only_under_an_exponential_utility():
    law = {"kind": "student_t", "df": 5, "mean": [0, 0], "std": 1, "n_test": 500}
    assert any("no finite rho" in warning for warning in exact(law).warnings)
    assert not exact(law, srm.PiecewiseLinear()).warnings


@pytest.mark.parametrize("fixed_sum", [0, 9])
def test_a_student_law_with_a_fixed_sum_is_the_conditional_law(fixed_sum):
    """The oracle keeps the unconditional draws whose sum is close to the value."""
    law = {"kind": "student_t", "df": 6, "mean": [0, 0, 0], "cov": COV}
    free = draw(**law, n_test=4_000_000)
    expected = free[abs(free.sum(1) - fixed_sum) < 0.2]
    found = draw(**law, fixed_sum=fixed_sum)
    np.testing.assert_allclose(found.sum(1), fixed_sum, atol=1e-9)
    np.testing.assert_allclose(found.std(0), expected.std(0), rtol=0.04)
