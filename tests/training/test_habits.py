"""What a Lightning user does without thinking works, or is refused with a reason."""

import shutil
import sys
from pathlib import Path

import numpy as np
import own_parts
import pytest
import torch
from helpers import coupled, exact, fit, table
from pytorch_lightning.callbacks import ModelCheckpoint

import srm_lightning as srm

pytestmark = [pytest.mark.filterwarnings("ignore:::pytorch_lightning"), pytest.mark.usefixtures("blank_figures")]
SHORT = {"batches_per_epoch": 3, "batch_size": 32, "epochs": 2}


class Box(srm.Law):
    names = ("A", "B")

    def __init__(self, width=1.0):
        self.half = width / 2

    def draw(self, rows, rng):
        return rng.uniform(-self.half, self.half, (rows, 2))


class Entropic(srm.Utility):
    def __init__(self, rate):
        super().__init__()
        self.rate = rate

    def forward(self, z):
        return (1 - torch.exp(-self.rate * z)).sum(1)


def posed():
    data = srm.ScenarioDataModule(table())
    return data, srm.Problem(data.evaluation, coupled(), threshold=-0.5)


def test_plain_arguments_of_objects_are_recorded_so_the_run_repeats(train):
    result = exact(Box(width=6), Entropic(0.3), n_train=50, n_test=80, output_dir="run")
    assert (result.config["scenarios"]["args"], result.config["utility"]["args"]) == ({"width": 6}, {"rate": 0.3})
    assert train("--config=run/config.yaml", "--output_dir=again")[0] == 0
    assert srm.load("again").rho == result.rho


def test_an_argument_that_changed_afterwards_stops_a_rerun(train):
    utility = Entropic(0.3)
    utility.rate = 0.5
    exact(table(), utility, output_dir="run")
    code, _, message = train("--config=run/config.yaml")
    assert code == 2 and "utility.args.rate" in message


@pytest.mark.slow
def test_a_network_can_see_each_institution():
    widths = []

    class Counting(torch.nn.Linear):
        def __init__(self, inputs, outputs):
            super().__init__(inputs, outputs)
            widths.append(inputs)

    stage = SHORT | {"inputs": "all"}
    result = srm.solve(table(), primal=stage | {"network": Counting}, dual=stage | {"network": Counting})
    assert set(widths) == {1 + 4} and result.lower - 1e-9 <= exact(table()).rho <= result.upper + 1e-9
    built_in = srm.solve(table(), coupled(), primal=stage, dual=SHORT)
    np.testing.assert_allclose(srm.load(built_in.save("run")).policy(table()), built_in.cash, atol=1e-9)


def test_trusted_code_is_found_in_the_runs_folder(monkeypatch, tmp_path):
    shutil.copy(own_parts.__file__, "moved_parts.py")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        result = srm.solve(table(), primal=SHORT | {"network": __import__("moved_parts").Gated}, dual=SHORT)
    del sys.modules["moved_parts"]
    Path("moved_parts.py").rename(result.save("run") / "moved_parts.py")
    np.testing.assert_allclose(srm.load("run", trust_code=True).policy(table()), result.cash, atol=1e-9)


def test_a_checkpoint_goes_to_a_url_and_comes_back(tmp_path):
    data, problem = posed()
    saver = ModelCheckpoint(f"memory://{tmp_path.name}")
    module = srm.PrimalModule(problem, srm.Certified(primal=SHORT))
    fit(module, data, callbacks=[saver], enable_checkpointing=True)
    assert not list(Path().glob("memory*"))
    torch.testing.assert_close(srm.PrimalModule.load_from_checkpoint(saver.best_model_path)(table()), module(table()))
    with pytest.raises(srm.InputError, match="hparams_file"):
        srm.PrimalModule.load_from_checkpoint(saver.best_model_path, hparams_file="hparams.yaml")


def test_double_every_holds_under_ones_own_trainer():
    data, problem = posed()
    doubled = fit(srm.PrimalModule(problem, srm.Paper(primal=SHORT | {"double_every": 1})), data, 3)
    plain = fit(srm.PrimalModule(problem, srm.Paper(primal=SHORT)), data, 3)
    assert (doubled.formulation.penalty_factor, plain.formulation.penalty_factor) == (4, 1)


def test_the_primal_alone_can_be_collected():
    data, problem = posed()
    result = srm.collect(fit(srm.PrimalModule(problem), data, 3))
    assert result.allocations.sum() == pytest.approx(result.rho)
    assert result.kappa == pytest.approx(exact(table(), coupled(), threshold=-0.5).kappa, rel=1e-2)


def test_the_sample_can_have_a_seed_of_its_own():
    first, second, third = (
        exact(Box(), n_train=20, n_test=20, seed=seed, scenario_seed=own).rho for seed, own in ((1, 7), (2, 7), (1, 8))
    )
    assert first == second != third


def test_advice_is_quoted_for_windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    error = srm.InputError("Which?", {"field": "Adj Close", "exclude": ["O'Neil & Co"]})
    assert error.advice == ["""Try: --scenarios.field "Adj Close" --scenarios.exclude "['O''Neil & Co']\""""]
