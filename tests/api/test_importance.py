"""Importance sampling, against closed forms and against the spread of repeated samples."""

import math

import numpy as np
import pandas as pd
import pytest
from helpers import TRAIN, exact, finish, launch, numbers, table
from scipy import optimize, stats

import srm_lightning as srm
from srm_lightning.scenarios.importance import Proposal
from srm_lightning.scenarios.laws import Gaussian, StudentT
from srm_lightning.training.data import Batching

STD = np.array([0.5, 1.0, 2.0])
LAW = {"kind": "gaussian", "std": dict(zip("ABC", STD, strict=True)), "correlation": 0.3}
COVARIANCE = np.outer(STD, STD) * (0.3 + 0.7 * np.eye(3))
SUM_STD = math.sqrt(COVARIANCE.sum())
DRAWS = {"sampling": "importance", "n_train": 500, "n_test": 2000}
MARKET = {"kind": "gaussian", "std": {"Oil": 1, "Gas": 1, "Gold": 1}}
BOOK = pd.DataFrame({"Oil": [1.0, -1.0], "Gas": [0.2, 0.0]}, ["Long", "Short"])
FUND = {"positions": BOOK, "buffers": 2.5, "floor": 0, "level": 0.99, "threshold": -0.01}


def fund(**settings):
    return exact(MARKET, srm.PiecewiseLinear(0), **DRAWS | FUND | settings)


def repeat(count, law, utility, **settings):
    """Runs on independent samples. They share one pilot's proposal, and skip the pilot that would check it."""
    first = exact(law, utility, **DRAWS | settings)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("srm_lightning.api.spec.check_coverage", lambda *_: [])
        proposal = first.config["scenarios"]["proposal"]
        return [exact(law, utility, **DRAWS | settings, proposal=proposal, seed=seed) for seed in range(count)]


def assert_unbiased_with_honest_errors(estimates, errors, truth):
    estimates, errors = np.array(estimates), np.array(errors)
    assert (abs(estimates.mean(0) - truth) < 3.5 * errors.mean(0) / math.sqrt(len(estimates))).all()
    ratios = errors.mean(0) / np.sqrt(np.square(estimates - truth).mean(0))
    assert ((ratios > 0.65) & (ratios < 1.5)).all(), ratios


@pytest.mark.parametrize("level", [0, 0.999])
def test_the_exponential_utility_is_unbiased(level):
    """With b = sum 1 / alpha, rho is b log of the mean of exp(-S / b) over the tail, and S is normal."""
    alpha = 1.0 if level else 4.0
    b = 3 / alpha
    shift = SUM_STD / b
    edge = stats.norm.ppf(1 - level) + shift
    rho = b * (shift**2 / 2 + math.log(stats.norm.cdf(edge) / (1 - level)))
    stressed_loss = SUM_STD * (shift + stats.norm.pdf(edge) / stats.norm.cdf(edge))
    shares = COVARIANCE.sum(1) / SUM_STD**2 * stressed_loss + (rho - stressed_loss) / 3
    runs = repeat(30, LAW, srm.Exponential(alpha), level=level, benchmark=False)
    assert_unbiased_with_honest_errors([run.rho for run in runs], [run.rho_stderr for run in runs], rho)
    assert_unbiased_with_honest_errors([r.allocations for r in runs], [r.allocation_stderr for r in runs], shares)
    assert runs[0].rho_stderr < 0.01 * rho


def test_a_fund_under_a_student_law_is_unbiased():
    """With no floor, the pot c solves E[max(L - c, 0)] = -B (1 - level), where the system's loss L has a t law."""
    df = 5
    loss = stats.t(df, scale=SUM_STD * math.sqrt((df - 2) / df))

    def uncovered(pot):
        return (df * loss.kwds["scale"] ** 2 + pot**2) / (df - 1) * loss.pdf(pot) - pot * loss.sf(pot)

    rho = optimize.brentq(lambda pot: uncovered(pot) - 0.001, 0, 100)
    runs = repeat(30, LAW | {"kind": "student_t", "df": df}, srm.PiecewiseLinear(0), level=0.99, threshold=-0.1)
    assert_unbiased_with_honest_errors([run.rho for run in runs], [run.rho_stderr for run in runs], rho)


def test_the_error_of_rho_includes_that_of_alpha():
    runs = repeat(30, LAW, srm.Exponential(alpha_per_std=4), benchmark=False)
    rho = SUM_STD**2 / (2 * STD.sum() / 4)
    assert_unbiased_with_honest_errors([run.rho for run in runs], [run.rho_stderr for run in runs], rho)


def test_the_weights_restore_the_standard_normal_distribution():
    proposal = Proposal(np.array([3.0, 1.0]), np.array([[3.0, 1.0], [-2.0, 0.0]]), np.array([0.6, 1.4]))
    normals, weights = proposal.draw(100_000, np.random.default_rng(0))
    assert weights.max() <= 5 and weights.mean() == pytest.approx(1, abs=0.005)
    assert np.cov(normals.T, aweights=weights) == pytest.approx(np.eye(2), abs=0.02)
    assert np.mean(weights * (normals[:, 0] > 3.5)) == pytest.approx(stats.norm.sf(3.5), rel=0.03)


@pytest.mark.parametrize("fixed_sum", [None, 4])
def test_a_student_law_from_normals_is_the_law_that_it_draws(fixed_sum):
    law = StudentT(5, [1, 2, 3], cov=COVARIANCE, fixed_sum=fixed_sum)
    rng = np.random.default_rng(0)
    converted = law.from_normals(rng.standard_normal((40_000, law.normals)))
    assert stats.ks_2samp(converted[:, 2], law.draw(40_000, rng)[:, 2]).pvalue > 0.01


def test_a_rare_large_loss_that_no_plain_draw_shows_is_found():
    """The large member exceeds its buffer once in 100,000 draws, and then uses most of the tolerated loss."""
    law = {"kind": "gaussian", "std": [1, 1000]}
    result = exact(law, srm.PiecewiseLinear(0), **DRAWS, buffers=[0, 4300], floor=0, threshold=-0.002)

    def excess(x):
        return stats.norm.pdf(x) - x * stats.norm.sf(x)

    # The small member's need of 0.4 on average adds to the large one's.
    rho = optimize.brentq(lambda pot: excess(pot) + 1000 * excess(4.3 + (pot - 0.4) / 1000) - 0.002, 0, 50)
    assert result.rho == pytest.approx(rho, abs=4 * result.rho_stderr) and result.rho_stderr < 0.1 * rho


def test_the_gain_and_the_yardsticks_describe_the_law(blank_figures):
    result = fund()
    plain = fund(sampling="plain", n_test=400_000)
    variance_ratio = (plain.allocation_stderr**2).sum() / (result.allocation_stderr**2).sum()
    assert result.sampling_gain == pytest.approx(200 * variance_ratio, rel=0.3) and plain.sampling_gain is None
    assert result.yardsticks["expected_shortfall"] == pytest.approx(plain.yardsticks["expected_shortfall"], rel=0.15)
    assert result.yardsticks["covered"] == pytest.approx(plain.yardsticks["covered"], abs=2e-4)
    assert result.effective_scenarios > 200 and not result.warnings
    assert "Sampling gain" in result.summary() and "Sampling gain" in (result.save("run") / "report.html").read_text()


def test_noisy_plain_shares_suggest_it_only_if_the_law_allows():
    def suggests(result):
        return any("set scenarios.sampling to importance" in warning for warning in result.warnings)

    noisy = fund(sampling="plain")
    assert suggests(noisy) and not suggests(exact(LAW, n_test=2000))
    assert not suggests(exact(noisy.pnl, srm.PiecewiseLinear(0), buffers=2.5, floor=0, level=0.99, threshold=-0.01))


@pytest.mark.parametrize(
    ("law", "utility", "settings"),
    [
        (LAW, srm.Exponential(0.05), {}),
        (LAW | {"kind": "student_t", "df": 5}, srm.Exponential(2), {}),
        (LAW, srm.PiecewiseLinear(0), {"floor": 0}),
    ],
)
def test_with_nothing_to_gain_the_draws_are_plain(law, utility, settings):
    result = exact(law, utility, **DRAWS | settings)
    assert result.pnl.equals(exact(law, utility, **DRAWS | settings | {"sampling": "plain"}).pnl)
    assert "nothing to gain" in result.notes[0] and result.sampling_gain is None


def test_a_what_if_keeps_the_rows_and_warns_if_the_stress_moves_away(train, blank_figures):
    first = fund()
    trade = pd.DataFrame({"Gold": [1.1]}, ["New"])
    for run in (first, srm.load(first.save("first"))):
        near = run.what_if(threshold=-0.012)
        far = run.what_if(trades=trade, buffers={"New": 2.5})
        assert near.probabilities.equals(first.probabilities) and not near.warnings
        assert "--scenarios.proposal null" in far.warnings[0]
    assert any("importance sample" in warning for warning in srm.explain(first, far).warnings)

    saved = far.save("far") / "config.yaml"
    assert train("--config", saved, "--output_dir=same")[0] == 0
    assert train("--config", saved, "--scenarios.proposal=null", "--output_dir=again")[0] == 0
    assert train("--config", saved, "--scenarios.sampling=plain", "--output_dir=plain")[0] == 0
    same, again = srm.load("same"), srm.load("again")
    assert same.rho == pytest.approx(far.rho, rel=1e-12) and same.warnings[0] == far.warnings[0]
    assert not again.warnings and again.effective_scenarios > 20 * srm.load("plain").effective_scenarios


def test_explain_gives_the_error_of_the_difference_between_two_samples():
    first, second = fund(), fund(seed=1)
    independent = math.hypot(first.rho_stderr, second.rho_stderr)
    assert srm.explain(first, second).sampling_error == pytest.approx(independent, rel=0.1)


def test_compare_aims_one_sample_at_every_rule():
    comparison = srm.compare(LAW, srm.PiecewiseLinear(0), **DRAWS, buffers=list(2.5 * STD), floor=0, threshold=-1e-4)
    unshared, pooled = comparison.results.values()
    assert unshared.pnl.equals(pooled.pnl) and min(unshared.effective_scenarios, pooled.effective_scenarios) > 30


def test_fresh_training_draws_come_from_the_proposal():
    proposal = {"proportions": [1], "means": [[-2, -2, -2]], "stds": [1]}
    data = srm.ScenarioDataModule(LAW, **DRAWS, fresh=True, proposal=proposal)
    (batch,) = data.batches(Batching(steps=1), epoch=1)
    assert batch.pnl.mean() < -2 and abs(batch.expect(batch.pnl)).max() < 0.5


@pytest.mark.process
def test_two_ranks_draw_the_sample_of_one(train, blank_figures):
    flags = ["--scenarios.kind=gaussian", "--scenarios.std=[1, 2]", "--scenarios.sampling=importance", "--level=0.99"]
    flags += ["--scenarios.n_test=2000", "--method=reference", "--wandb.mode=disabled", "--trainer.accelerator=cpu"]
    assert train(*flags, "--output_dir=one")[0] == 0
    code, _, errors = finish(launch([*TRAIN, *flags, "--trainer.devices=2", "--output_dir=two"]))
    assert code == 0, errors
    assert srm.load("one").pnl.equals(srm.load("two").pnl)
    assert numbers("two")["allocations"] == pytest.approx(numbers("one")["allocations"], rel=1e-6)


class Squares(srm.Law):
    names = ("A",)
    normals = 1

    def from_normals(self, z):
        z **= 2  # in place, which must not affect the pilot
        return -z


def test_a_users_law_needs_only_from_normals(blank_figures):
    """The loss is chi-square, so both tails of the normal are stressed, and E[L; L > c] = P(chi-square(3) > c)."""
    rho = optimize.brentq(lambda c: stats.chi2.sf(c, 3) - c * stats.chi2.sf(c, 1) - 1e-4, 0, 50)
    result = exact(Squares(), srm.PiecewiseLinear(0), **DRAWS, floor=0, threshold=-1e-4)
    assert result.rho == pytest.approx(rho, abs=4 * result.rho_stderr) and result.rho_stderr < 0.01 * rho
    assert exact(Squares(), srm.Quadratic(), n_test=5000).pnl["A"].mean() == pytest.approx(-1, abs=0.1)
    assert not result.what_if(threshold=-2e-4).warnings
    assert "could not be built" in srm.load(result.save("run")).what_if(threshold=-2e-4).warnings[0]


class Centred(Squares):
    def from_normals(self, z):
        return z - z.mean(0)


class OtherDraws(Gaussian):
    def draw(self, rows, rng):
        return rng.uniform(size=(rows, 1))


@pytest.mark.parametrize(
    ("scenarios", "settings", "message"),
    [
        (table(), {}, "needs a law"),
        ({"kind": "beta"}, {}, "from_normals"),
        (OtherDraws([0], std=1), {}, "only has draw"),
        (Centred(), {}, "that row of z alone"),
        (LAW, {"stream": True}, "can't be streamed"),
        (LAW, {"n_test": 10**9}, "can't be streamed"),
        (LAW, {"proposal": {"proportions": [1], "means": [[1, 1]], "stds": [1]}}, "a law of 2 normals"),
        (LAW, {"proposal": {"proportions": [1], "means": [], "stds": [1]}}, "one entry for each component"),
        (LAW, {"sampling": "plain", "proposal": {"proportions": [], "means": [], "stds": []}}, "belongs to sampling"),
    ],
)
def test_refusals(scenarios, settings, message):
    with pytest.raises(srm.InputError, match=message):
        exact(scenarios, **{"sampling": "importance"} | settings)


def test_a_data_module_has_no_problem_to_aim_at():
    with pytest.raises(srm.InputError, match="pass the proposal"):
        srm.ScenarioDataModule(LAW, sampling="importance")
