"""The modules do what Lightning's manual leads one to expect. Only exported names are used."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
import yaml
from helpers import GROUPS, coupled, fit, table, trainer
from own_parts import Alternating, Gated, Normalised, Scaled, Watch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

import srm_lightning as srm

pytestmark = [pytest.mark.filterwarnings("ignore:::pytorch_lightning"), pytest.mark.usefixtures("blank_figures")]
SHORT = {"batches_per_epoch": 5, "batch_size": 32}
METHODS = [srm.Certified, srm.Paper]
KINDS = [srm.PrimalModule, srm.DualModule]


def build(kind=srm.PrimalModule, method=srm.Certified, stage=None, utility=None, **rule):
    data, stage = srm.ScenarioDataModule(table()), SHORT | (stage or {})
    problem = srm.Problem(data.evaluation, utility or coupled(), threshold=-0.5, **rule)
    return kind(problem, method(primal=stage, dual=stage)), data


def epochs(module):
    return [row["epoch"] for row in module.history]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_subclass_keeps_its_own_rate(kind, method):
    class Mine(kind):
        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=4e-4)

    fit(*build(Mine, method), 2, callbacks=[watch := Watch()])
    assert watch.rates[kind.stage] == [[4e-4]] * 10


@pytest.mark.parametrize("maximize", [False, True])
def test_theta_ascends_under_any_optimiser(maximize):
    class Mine(srm.DualModule):
        def configure_optimizers(self):
            psi, theta = self.formulation.psi.parameters(), self.formulation.theta.parameters()
            return [torch.optim.SGD(psi, 1e-3), torch.optim.SGD(theta, 1e-3, maximize=maximize)]

    stage = {"optimizer": "sgd", "lr": 1e-3, "theta_lr": 1e-3, "schedule": "step"}
    primal, data = build()
    mine, built_in = (fit(kind(primal.problem, srm.Paper(dual=stage)), data, 2) for kind in (Mine, srm.DualModule))
    assert mine.history == built_in.history


@pytest.mark.parametrize("every", [None, 4])
def test_early_stopping_counts_evaluations(every):
    module, data = build(method=srm.Paper, stage={"evaluate_every": every})
    fit(module, data, 100, callbacks=[EarlyStopping("primal/rho", patience=3, min_delta=1e9)])
    assert epochs(module) == [n * (every or 1) for n in range(5)]


@pytest.mark.slow
def test_early_stopping_in_a_config_waits_for_its_own_stages_evaluations():
    stopping = {"class_path": EarlyStopping, "init_args": {"monitor": "primal/rho", "patience": 2, "min_delta": 1e9}}
    result = srm.solve(table(), method="paper", dual={"epochs": 3}, trainer={"callbacks": [stopping]})
    assert [row["epoch"] for row in result.history] == [0, 50, 100, 150, 0, 3]
    result = srm.solve(table(), coupled(), tolerance=1e-12, dual={"epochs": 1}, trainer={"callbacks": [stopping]})
    assert [row["epoch"] for row in result.history] == [0, 1, 3, 7, 0, 1]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [0, 1, 2, 3, 4, 5]),
        ({"check_val_every_n_epoch": 2}, [0, 2, 4, 5]),
        ({"limit_val_batches": 0}, [0, 5]),
        ({"val_check_interval": 2, "max_steps": 7}, [0, 1, 1, 2]),
    ],
)
def test_the_trainer_says_when_to_evaluate(settings, expected):
    assert epochs(fit(*build(), 5, **settings)) == expected
    if settings:
        stage = SHORT | {"epochs": 5}
        result = srm.solve(table(), method="paper", primal=stage, dual=stage, trainer=settings)
        assert [row["epoch"] for row in result.history if row["stage"] == "primal"] == expected


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trainer": {"check_val_every_n_epoch": 2}, "primal": {"evaluate_every": 3}}, "both say when to evaluate"),
        ({"trainer": {"limit_val_batches": 0.5}}, "whole evaluation sample"),
        ({"trainer": {"val_check_interval": 999}}, "val_check_interval"),
        ({"trainer": {"callbacks": [EarlyStopping("primal/typo")]}}, "primal/typo"),
        ({"trainer": {"gradient_clip_val": 1}}, "gradient_clip_val"),
    ],
)
def test_a_setting_that_cannot_be_obeyed_is_refused(settings, message):
    with pytest.raises(srm.InputError, match=message):
        srm.solve(table(), coupled(), **settings)


def test_an_own_trainers_setting_that_cannot_be_obeyed_is_refused():
    with pytest.raises(srm.InputError, match="both say when"):
        fit(*build(stage={"evaluate_every": 3}), check_val_every_n_epoch=2)
    with pytest.raises(srm.InputError, match="overfit_batches"):
        fit(*build(), overfit_batches=1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("stage", [{}, {"network": Normalised}], ids=["built-in", "own"])
@pytest.mark.slow
def test_calling_validating_and_predicting_give_the_results_numbers(method, stage):
    primal, data = build(
        method=method, stage=stage, **{"groups": GROUPS, "floor": -1} if method is srm.Certified else {}
    )
    fit(primal, data, 3)
    dual = fit(srm.DualModule(primal.problem, method(dual=SHORT | stage), primal), data, 2)
    result, history = srm.collect(primal, dual), list(primal.history)
    (metrics,) = trainer(callbacks=[srm.BenchmarkErrors()]).validate(primal, data, verbose=False)
    assert metrics["primal/rho"] == pytest.approx(result.rho, abs=1e-10) and primal.history == history
    assert metrics["primal/rho_error"] == pytest.approx(result.benchmark["rho_error"], abs=1e-10)
    assert "dual/rho" in trainer().validate(dual, data, verbose=False)[0]
    for module, expected in ((primal, result.cash), (dual, result.density)):
        (predicted,) = trainer().predict(module, data)
        for found in (predicted, module(torch.tensor(table().to_numpy())), module(table()[["D", "C", "B", "A"]])):
            np.testing.assert_allclose(found, expected, atol=1e-10)
    rows = torch.utils.data.DataLoader(torch.tensor(table().to_numpy(), dtype=torch.float32), batch_size=7)
    np.testing.assert_allclose(torch.cat(trainer().predict(primal, rows)), result.cash, atol=1e-4)


@pytest.mark.parametrize("method", [*METHODS, partial(Alternating, 2)])
def test_model_checkpoint_keeps_the_best_and_it_loads_by_itself(method):
    module, data = build(method=method, stage={"network": Gated}, utility=Scaled(0.3))
    fit(module, data, 6, callbacks=[best := ModelCheckpoint("kept", monitor="primal/rho")], enable_checkpointing=True)
    lowest = min(row["rho"] for row in module.history[1:])
    assert best.best_model_score.item() == lowest
    torch.load(best.best_model_path, weights_only=True)
    loaded = srm.PrimalModule.load_from_checkpoint(best.best_model_path)
    assert loaded.hparams.threshold == -0.5 and type(loaded.formulation) is type(module.formulation)
    assert trainer().validate(loaded, data, verbose=False)[0]["primal/rho"] == pytest.approx(lowest, abs=1e-10)


@pytest.mark.parametrize(
    "problem",
    [
        {"utility": coupled(), "groups": GROUPS, "floor": -1, "dual": {"start": "scratch", "epochs": 2}},
        {"utility": srm.Quadratic(0.5)},
        {"groups": "none"},
    ],
)
@pytest.mark.slow
def test_a_runs_checkpoints_give_its_answer(problem):
    result = srm.solve(table(), **problem, output_dir="run")
    for kind, expected in zip(KINDS, (result.cash, result.density), strict=True):
        module = kind.load_from_checkpoint(f"run/checkpoints/{kind.stage}.ckpt")
        np.testing.assert_allclose(module(table()), expected, atol=1e-10)
    with pytest.raises(srm.InputError, match="of the primal stage"):
        srm.DualModule.load_from_checkpoint("run/checkpoints/primal.ckpt")


def test_a_checkpoint_imports_nothing_unasked_and_notices_another_utility(tmp_path, monkeypatch):
    Path("secret.py").write_text("import torch\nclass Net(torch.nn.Linear): pass")
    monkeypatch.syspath_prepend(tmp_path)
    module, data = build(stage={"network": "secret.Net"})
    fit(module, data).trainer.save_checkpoint("a.ckpt")
    del sys.modules["secret"]
    with pytest.raises(srm.InputError, match="trust_code"):
        srm.PrimalModule.load_from_checkpoint("a.ckpt")
    assert "secret" not in sys.modules
    assert torch.equal(srm.PrimalModule.load_from_checkpoint("a.ckpt", trust_code=True)(table()), module(table()))

    module, data = build(utility=Scaled(torch.tensor(0.3)))  # no plain number, so the checkpoint can't hold it
    fit(module, data).trainer.save_checkpoint("b.ckpt")
    with pytest.raises(srm.InputError, match=r"other values.*problem="):
        srm.PrimalModule.load_from_checkpoint("b.ckpt")
    assert torch.equal(
        srm.PrimalModule.load_from_checkpoint("b.ckpt", problem=module.problem)(table()), module(table())
    )


@pytest.mark.parametrize("every", [1, 2])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_resuming_from_a_model_checkpoint_is_exact(kind, method, every):
    stage = {
        "network": Normalised,
        "lr_scheduler": {"class_path": "torch.optim.lr_scheduler.StepLR", "init_args": {"step_size": 1}},
    }

    def run(path=None):
        module, data = build(kind, method, stage)
        saver = ModelCheckpoint("kept" if path is None else "again", "{epoch}", save_top_k=-1)
        callbacks = [saver, srm.DoubleHyperparameters(2)]
        trainer(6, callbacks=callbacks, enable_checkpointing=True, check_val_every_n_epoch=every).fit(
            module, data, ckpt_path=path
        )
        return module.history

    assert run() == run("kept/epoch=1.ckpt")


def test_a_logger_gets_the_metrics_and_the_settings():
    module = fit(*build(floor=np.zeros(4)), 2, logger=CSVLogger("logs"))
    settings = yaml.safe_load(next(Path("logs").glob("**/hparams.yaml")).read_text())
    assert (settings["threshold"], settings["sharing"]["floor"], settings["method"]) == (-0.5, [0] * 4, "certified")
    logged = pd.read_csv(next(Path("logs").glob("**/metrics.csv")))
    assert logged["primal/rho"].tolist() == pytest.approx([row["rho"] for row in module.history], rel=1e-14)


def test_seed_everything_is_followed_unless_a_seed_is_given(monkeypatch):
    def rho(**settings):
        return srm.solve({"kind": "beta", "n_train": 50, "n_test": 50}, method="reference", **settings).rho

    unseeded = rho()
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):  # so that they are put back afterwards
        monkeypatch.setenv(name, "0")
    pl.seed_everything(5)
    assert rho() == rho(seed=5) != rho(seed=0) == unseeded
    assert srm.ScenarioDataModule(table()).seed == srm.Paper().config.seed == 5


@pytest.mark.parametrize("kind", KINDS)
def test_a_subclass_may_override_the_usual_hooks_and_save_its_arguments(kind):
    def nothing(self, *_, **__):
        pass

    class Mine(kind):
        setup = on_train_start = on_train_epoch_start = on_train_batch_end = on_train_epoch_end = on_fit_end = nothing

        def __init__(self, problem, method, width=1):
            super().__init__(problem, method)
            self.save_hyperparameters()

    mine = fit(*build(partial(Mine, width=3)), 3, check_val_every_n_epoch=2)
    assert mine.history == fit(*build(kind), 3, check_val_every_n_epoch=2).history
    mine.trainer.save_checkpoint("a.ckpt")
    loaded = Mine.load_from_checkpoint("a.ckpt")
    assert loaded.hparams.width == 3 and torch.equal(loaded(table()), mine(table()))


@pytest.mark.parametrize("steps_schedulers", [False, True])
def test_a_manual_step_of_ones_own_trains_the_dual_as_the_built_in_does(steps_schedulers):
    class Mine(srm.DualModule):
        def training_step(self, batch, batch_idx):
            self.zero_grad()
            self.manual_backward(loss := self.loss(batch))
            for each in [*self.optimizers(), *(self.lr_schedulers() if steps_schedulers else [])]:
                each.step()
            return loss

    assert fit(*build(Mine), 2).history == fit(*build(srm.DualModule), 2).history


def test_a_subclass_that_would_train_nothing_is_refused():
    idle = type("Idle", (srm.DualModule,), {"training_step": lambda self, batch, batch_idx: self.loss(batch)})
    with pytest.raises(srm.InputError, match="took no step"):
        fit(*build(idle))
    with pytest.raises(srm.InputError, match=r"super\(\).configure_callbacks"):
        fit(*build(type("Bare", (srm.PrimalModule,), {"configure_callbacks": lambda self: []})))


@pytest.mark.slow
def test_weight_averaging_gives_a_feasible_answer():
    stage = {"start": "scratch", "epochs": 3}
    result = srm.solve(table(), coupled(), primal=stage, trainer={"callbacks": [pl.callbacks.WeightAveraging]})
    assert result.expected_utility >= 0 and result.lower <= result.benchmark["rho"] <= result.upper
    assert result.policy(table()).to_numpy() == pytest.approx(result.cash.to_numpy(), abs=1e-12)


@pytest.mark.parametrize(
    "change", [{"threshold": 1.0}, {"level": 0.9}, {"floor": 0}, {"utility": coupled(p=3)}], ids=str
)
@pytest.mark.slow
def test_a_checkpoint_of_another_problem_lends_its_weights_and_not_its_bounds(change):
    module, data = build(floor=-9)
    fit(module, data, 3).trainer.save_checkpoint("a.ckpt")
    other = srm.Problem(data.evaluation, **{"utility": coupled(), "threshold": -0.5, "floor": -9} | change)
    primal = srm.PrimalModule(other, srm.Certified(primal=SHORT))
    trainer(4).fit(primal, data, ckpt_path="a.ckpt")
    result = srm.collect(primal, fit(srm.DualModule(other, primal=primal), data))
    assert epochs(primal) == [0, 4] and result.expected_utility >= other.threshold
    assert result.lower <= result.benchmark["rho"] <= result.upper
