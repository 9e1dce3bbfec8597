"""A user's own network, optimiser, scheduler, callbacks, logger, law and method. Only exported names are used."""

import json
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import own_parts
import pandas as pd
import pytest
import torch
import yaml
from helpers import GROUPS, ROOT, TRAIN, coupled, exact, finish, launch, numbers, table
from own_parts import Alternating, Gated, Normalised, Uniform, Watch

import srm_lightning as srm

pytestmark = pytest.mark.usefixtures("blank_figures")

SCRATCH = {"start": "scratch"}
SHORT = {"epochs": 3, "batches_per_epoch": 2}
HALVING = {"class_path": "torch.optim.lr_scheduler.ExponentialLR", "init_args": {"gamma": 0.5}}
RMSPROP = {"class_path": "torch.optim.RMSprop", "init_args": {"lr": 4e-4}}
ONE_CYCLE = '{"class_path":"torch.optim.lr_scheduler.OneCycleLR","init_args":{"max_lr":0.1,"total_steps":9}}'
UTILITY = {"kind": "coupled_exponential", "beta": [0.1, 0.3, 0.05, 0.2]}


def config(**settings):
    """A config in a folder of its own, with the parts beside it."""
    (folder := Path("project")).mkdir(exist_ok=True)
    shutil.copy(own_parts.__file__, folder / "parts.py")
    law = {"kind": "custom", "target": "parts:Uniform", "n_train": 200, "n_test": 200}
    (folder / "c.yaml").write_text(yaml.safe_dump({"scenarios": law, "utility": UTILITY} | settings))
    return "--config", folder / "c.yaml"


def errors(result, stage):
    return [row["error"] for row in result.history if row["stage"] == stage]


@pytest.mark.parametrize("network", [Gated, Normalised])
@pytest.mark.slow
def test_an_own_network_is_feasible_certified_and_keeps_the_start(network):
    rule = {"groups": GROUPS, "floor": -0.5, "tolerance": 1e-3}
    stage = {"network": network, "epochs": 7}
    result = srm.solve(table(), coupled(), **rule, primal=stage, dual=stage)
    assert result.converged and result.lower <= result.benchmark["rho"] <= result.upper
    assert result.expected_utility >= 0 and result.cash.min(axis=None) >= -0.5
    assert result.policy(table()).to_numpy() == pytest.approx(result.cash.to_numpy(), abs=1e-12)
    built_in = srm.solve(table(), coupled(), **rule, primal=SHORT, dual=SHORT)
    assert errors(result, "primal")[0] == pytest.approx(errors(built_in, "primal")[0], rel=1e-4)


@pytest.mark.parametrize("method", ["certified", "paper"])
@pytest.mark.parametrize("interval", ["epoch", "step"])
def test_an_own_optimiser_and_scheduler_set_every_rate(method, interval):
    stage, watch = SHORT | {"optimizer": RMSPROP, "lr_scheduler": HALVING | {"interval": interval}}, Watch()
    srm.solve(
        table(), coupled(), method=method, tolerance=1e-12, primal=stage, dual=stage, trainer={"callbacks": watch}
    )
    expected = [4e-4 * 0.5 ** (step if interval == "step" else step // 2) for step in range(6)]
    assert watch.rates == {"primal": [[rate] for rate in expected], "dual": [[rate, rate] for rate in expected]}


@pytest.mark.parametrize("method", ["certified", "paper"])
def test_an_own_optimiser_alone_keeps_its_rate(method):
    stage, watch = SHORT | {"optimizer": RMSPROP}, Watch()
    srm.solve(table(), coupled(), method=method, primal=stage, dual=stage, trainer={"callbacks": [watch]})
    assert {rate for rates in watch.rates.values() for step in rates for rate in step} == {4e-4}


def test_a_plateau_scheduler_follows_the_evaluations():
    never = {"patience": 0, "factor": 0.5, "threshold": 1e9, "threshold_mode": "abs"}
    plateau = {"class_path": "torch.optim.lr_scheduler.ReduceLROnPlateau", "init_args": never}
    stage, watch = SHORT | {"optimizer": RMSPROP, "lr_scheduler": plateau}, Watch()
    srm.solve(table(), coupled(), method="paper", primal=stage, dual=stage, trainer={"callbacks": [watch]})
    assert [[step[-1] for step in rates[::2]] for rates in watch.rates.values()] == [[4e-4, 4e-4, 2e-4]] * 2


@pytest.mark.slow
def test_every_part_from_a_config_and_opened_without_its_code(train, command):
    activation = {"class_path": "torch.nn.Tanh"}
    stage = {"network": {"class_path": "parts.Gated", "init_args": {"width": 24, "activation": activation}}}
    logger = {"class_path": "pytorch_lightning.loggers.CSVLogger", "init_args": {"save_dir": "logs"}}
    trainer = {"callbacks": [{"class_path": "parts.Mark", "init_args": {"path": "marks"}}], "logger": logger}
    method = {"class_path": "parts.Alternating", "init_args": {"weight": 2}}
    arguments = config(primal=stage, dual=stage, trainer=trainer, method=method, threshold=-1, tolerance=1e-3)
    assert train(*arguments, "--output_dir=run")[0] == 0
    assert Path("marks").read_text() == "primal\ndual\n" and numbers("run")["method"] == "Alternating"
    assert {"primal/rho", "dual/gap"} <= set(pd.read_csv(next(Path("logs").glob("**/metrics.csv"))))
    assert "threshold: -1" in next(Path("logs").glob("**/hparams.yaml")).read_text()
    assert train("--config=run/config.yaml", "--output_dir=again")[0] == 0 and numbers("again") == numbers("run")

    trusted = srm.load("run", trust_code=True)
    assert trusted.policy(trusted.pnl).to_numpy() == pytest.approx(trusted.cash.to_numpy(), abs=1e-12)
    trusted.pnl.to_csv("new.csv", index=False)
    assert command("apply", "run", "new.csv", "--trust_code")[0] == 0

    code = Path("project/parts.py").read_text()
    Path("project/parts.py").write_text("raise SystemExit('imported')")
    opened = srm.load("run")
    assert opened.rho == trusted.rho and opened.summary() and opened.save("copy")
    with pytest.raises(srm.InputError, match="trust_code=True"):
        _ = opened.policy
    exit_code, _, message = command("apply", "run", "new.csv")
    assert exit_code == 2 and "--trust_code" in message

    Path("project/parts.py").write_text(code.replace("self.value(features) *", "self.value(features) +"))
    with pytest.raises(srm.InputError, match="has changed since"):
        srm.load("run", trust_code=True)
    Path("project/parts.py").write_text(code)
    assert srm.load("copy", trust_code=True).policy(opened.pnl).equals(trusted.policy(opened.pnl))


@pytest.mark.parametrize(
    ("flags", "key", "cause"),
    [
        ("--primal.network=absent.Net", "primal.network", "No module named 'absent'"),
        ("--dual.network=parts.Absent", "dual.network", "no attribute 'Absent'"),
        ("--dual.network=parts.TooWide", "dual.network", "(13, 4), but gave the shape (13, 5)"),
        ("--primal.network=parts.Noisy", "primal.network", "random in eval mode"),
        pytest.param(
            "--primal.network=parts.OldWeightNorm",
            "primal.network",
            "parametrizations",
            marks=pytest.mark.filterwarnings("ignore::FutureWarning"),
        ),
        (f"--dual.theta_lr=1e-4 --dual.lr_scheduler={ONE_CYCLE}", "dual.theta_lr", "sets the rate itself"),
        ("--primal.network=parts.Centred", "primal.network", "other rows"),
        ("--primal.network=parts.Gated --primal.network.init_args.depth=2", "primal.network", "'depth'"),
        ("--primal.network=parts.Gated --primal.hidden=[3]", "primal", "hidden sizes the built-in"),
        ("--primal.network.init_args.width=3", "primal.network", "class_path"),
        ("--dual.optimizer=torch.optim.SGD --dual.optimizer.init_args.lr=-1", "dual.optimizer", "Invalid learning"),
        ("--dual.optimizer=torch.optim.LBFGS", "dual.optimizer", "a game can't use"),
        ("--dual.optimizer=rmsprop", "dual.optimizer", "'adam' or 'sgd'"),
        ("--dual.optimizer=torch.optim.SGD --dual.optimizer.init_args.lr=1 --dual.lr=1", "dual", "given twice"),
        ("--dual.lr_scheduler=torch.optim.lr_scheduler.StepLR", "dual.lr_scheduler", "step_size"),
        ("--dual.lr_scheduler=a.B --dual.schedule=cosine", "dual", "takes the place of schedule"),
        ("--trainer.callbacks=[parts.Uniform]", "trainer.callbacks[1]", "should be a Callback"),
        ("--trainer.logger=parts.Watch", "trainer.logger", "should be a Logger"),
        ("--method=parts.Uniform", "method", "should be a Method"),
        ("--scenarios.target=parts:Watch", "scenarios.target", "subclass of srm_lightning.Law"),
    ],
)
def test_a_faulty_part_exits_2_before_any_folder_is_made(train, monkeypatch, flags, key, cause):
    config()
    monkeypatch.chdir("project")
    code, _, message = train("--config=c.yaml", *flags.split())
    assert (code, message.count("\n")) == (2, 1) and message.startswith(f"Error: {key}") and cause in message
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda rows, rng: rng.random((4, rows)), "drew the shape"),
        (lambda rows, rng: np.full((rows, 4), np.nan), "is nan"),
        (lambda rows, rng: np.random.default_rng().random((rows, 4)), "randomness in draw from rng"),
        (lambda rows, rng: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_law_is_refused(draw, cause):
    with pytest.raises(srm.InputError, match=cause):
        srm.solve(type("Mine", (Uniform,), {"draw": staticmethod(draw)})(), n_train=20, n_test=20)


@pytest.mark.parametrize("fresh", [False, True])
def test_fresh_draws_change_the_training_rows_and_nothing_else(fresh):
    stage, watch, sizes = SHORT | {"batches_per_epoch": 1}, Watch(), {"n_train": 50, "n_test": 40}
    result = srm.solve(
        Uniform(), fresh=fresh, **sizes, method="paper", primal=stage, dual=stage, trainer={"callbacks": watch}
    )
    seen = torch.cat([*watch.batches["primal"], *watch.batches["dual"], torch.tensor(result.pnl.to_numpy())])
    assert len(seen.unique(dim=0)) == (6 if fresh else 1) * 50 + 40
    assert result.pnl.equals(exact(Uniform(), **sizes).pnl)


@pytest.mark.parametrize("moment", [("primal", 1), ("dual", 2)])
@pytest.mark.parametrize(
    "scheduler",
    [
        None,
        HALVING,
        {"class_path": "torch.optim.lr_scheduler.ReduceLROnPlateau", "init_args": {"patience": 0, "threshold": 1}},
    ],
    ids=["built-in", "halving", "plateau"],
)
@pytest.mark.slow
def test_own_parts_and_fresh_draws_resume_exactly(train, moment, scheduler):
    stage = SCRATCH | {"network": "parts.Normalised", "lr_scheduler": scheduler, "epochs": 7, "batches_per_epoch": 3}
    job = [*config(primal=stage, dual=stage, method="parts.Alternating"), "--scenarios.fresh=true"]
    stop = {"class_path": "own_parts.Interrupt", "init_args": dict(zip(("stage", "epoch"), moment, strict=True))}
    assert train(*job, f"--trainer.callbacks={stop}", "--output_dir=run")[0] == 130
    assert "its scenarios changed" in train("--resume=run", "--scenarios.fresh=false")[2]
    assert train("--resume=run", "--trainer.callbacks=[]")[0] == train(*job, "--output_dir=whole")[0]
    assert numbers("run") == numbers("whole") and srm.load("run").history == srm.load("whole").history


@pytest.mark.process
def test_fresh_draws_and_an_own_network_divide_over_ranks(train):
    stage = SCRATCH | {"network": "parts.Gated", "optimizer": "sgd", "batch_size": 33} | SHORT
    job = [*config(primal=stage, dual=stage), "--scenarios.fresh=true", "--trainer.accelerator=cpu"]
    code, _, message = finish(
        launch([*TRAIN, *job, "--wandb.mode=disabled", "--trainer.devices=2", "--output_dir=two"])
    )
    assert code == train(*job, "--output_dir=one")[0], message
    for one, two in zip(srm.load("one").history, srm.load("two").history, strict=True):
        assert one.pop("stage") == two.pop("stage") and one == pytest.approx(two, rel=1e-4)


@pytest.mark.parametrize(
    "problem",
    [{}, {"utility": coupled(), "groups": GROUPS}, {"utility": coupled(), "floor": 0}],
    ids=["exponential", "groups", "floor"],
)
@pytest.mark.slow
def test_from_scratch_both_stages_learn(problem):
    result = srm.solve(table(200), **problem, primal=SCRATCH, dual=SCRATCH | {"epochs": 15})
    assert result.converged and result.lower <= result.benchmark["rho"] <= result.upper
    for stage in ("primal", "dual"):
        assert errors(result, stage)[0] > max(100 * min(errors(result, stage)), 0.01)


def test_a_setting_that_has_nothing_to_act_on_is_reported():
    for more in ({"method": "reference"}, {"groups": "none"}):
        result = srm.solve(table(), **more, primal=SCRATCH, dual={"network": Gated})
        assert result.converged and "does not depend on primal.start, dual.network" in result.warnings[-1]


@pytest.mark.slow
def test_a_method_object_takes_the_runs_settings_and_refuses_a_clash():
    result = srm.solve(table(), coupled(), method=Alternating(2, seed=3, primal=SCRATCH), primal={"epochs": 15})
    assert result.converged and errors(result, "primal")[0] > 0.01
    assert [row["steps"] for row in result.history[:3]] == [0, 50, 150]
    assert (result.config["seed"], result.config["primal"]["epochs"]) == (3, 15)
    with pytest.raises(srm.InputError, match="seed is given twice"):
        srm.solve(table(), method=Alternating(seed=3), seed=0)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"loss": lambda self, problem, batch: self.cash(problem, batch.pnl).sum(1)}, "Mine.loss must return"),
        ({"loss": lambda self, problem, batch: batch.pnl.sum()}, "Mine.loss must return"),
        ({"loss": lambda self, problem, batch: self.cash(problem, batch.pnl, torch.ones(()))}, "each of the 2 groups"),
        ({"configure_optimizers": lambda self: None}, "would never run"),
    ],
)
def test_a_faulty_method_is_named(members, cause):
    class Faulty(srm.Method):
        def primal(self, problem):
            return type("Mine", (srm.Primal,), members)(problem, self.config)

    with pytest.raises(srm.InputError, match=cause):
        srm.solve(table(), groups=GROUPS, method=Faulty)


def test_the_warning_names_the_stage_that_fell_short():
    result = srm.solve(table(), dual=SCRATCH | SHORT)
    assert not result.converged and "Raise dual.epochs" in result.warnings[-1]


def test_arguments_that_a_config_cannot_hold_stop_a_rerun(train):
    network = {"class_path": Gated, "init_args": {"activation": torch.nn.Tanh()}}
    srm.solve(table(), primal={"network": network}, output_dir="run")
    code, _, message = train("--config=run/config.yaml")
    assert code == 2 and "primal.network.init_args.activation was given in Python" in message
    assert json.loads(Path("run/policy.json").read_text())["network"]["own"]["class_path"] == "own_parts:Gated"


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_the_examples_converge(example, capsys, monkeypatch):
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):  # so that they are put back afterwards
        monkeypatch.setenv(name, "0")
    runpy.run_path(str(example), run_name="__main__")
    # The paper's method proves no bounds, so its example must finish every run of its study instead.
    expected = r"\nAbsolute +3 +-1\.[89]" if example.name == "own_loss.py" else r"\], converged"
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.slow
def test_make_run_learns_the_beta_experiment_a_hundred_times_better_than_printed(train):
    (shipped,) = re.findall(r"--config (\S+)", (ROOT / "Makefile").read_text())
    code, output, _ = train("--config", ROOT / shipped, "--output_dir=run")
    result = srm.load("run")
    assert code == 0 and "Gap / scale  Density ORD" in output
    assert all(errors(result, stage)[0] > 1e4 * errors(result, stage)[-1] for stage in ("primal", "dual"))
    found = [result.benchmark[key] for key in ("rho_error", "density_ord", "allocation_ord")]
    assert np.less(found, [3.5e-4, 3e-4, 5e-4]).all()
    labels = result.figures()["convergence"].axes[1].get_legend_handles_labels()[1]
    assert {"Gap / scale", "ORD of the density", "ORD of the allocations"} <= set(labels)
