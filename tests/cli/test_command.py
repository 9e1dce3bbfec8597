"""`srm-lightning train`: the config, the exit codes and the run's folder."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from helpers import EXAMPLE, ROOT, TRAIN, launch, numbers, table

import srm_lightning as srm
from srm_lightning.config.overrides import load_config

FILE = ["--scenarios.path", EXAMPLE]
COUPLED = [*FILE, "--utility.kind", "coupled_exponential", "--utility.beta", "[0.02, 0, 0.03, 0, 0.01, 0.05]"]
GAUSSIAN = ["--scenarios.kind", "gaussian", "--scenarios.mean", "[0, 0]"]


@pytest.mark.slow
def test_a_run_and_its_folder(train):
    code, output, errors = train(*COUPLED)
    (folder,) = Path("runs").iterdir()
    result, rows = json.loads((folder / "result.json").read_text()), pd.read_parquet(folder / "scenarios.parquet")
    assert (code, errors) == (0, "") and [path.name for path in Path().iterdir()] == ["runs"]
    assert all(part in output for part in ("500 scenarios of 6", f"{result['rho']:.3f}", "Insurer B", str(folder)))
    assert result["rho"] == result["upper"] >= result["benchmark"]["rho"] >= result["lower"]
    assert set(result["seconds"]) == {"primal", "dual", "solve"} and result["format_version"] == 3
    assert set(rows.dtypes.astype(str)) == {"float64"} and rows.index[0] == "2024-01-01"
    assert (rows["density/all"] * rows["cash/Bank A"]).mean() == pytest.approx(result["allocations"]["Bank A"])
    assert result["effective_scenarios"] == pytest.approx(500 / (rows["density/all"] ** 2).mean())
    shares = pd.read_csv(folder / "allocations.csv", index_col=0, converters={"allocation": float})
    assert shares["allocation"].to_dict() == result["allocations"]
    assert set(pd.read_csv(folder / "metrics.csv").stage) == {"primal", "dual"}

    assert len(yaml.safe_load((folder / "config.yaml").read_text())["utility"]["alpha"]) == 6
    assert train("--config", folder / "config.yaml", "--output_dir", "again")[0] == 0
    assert numbers("again") == numbers(folder)
    code, _, errors = train(*FILE, "--output_dir", folder)
    assert code == 2 and "never overwritten" in errors and numbers("again") == numbers(folder)


def test_not_converged_exits_3_with_results(train):
    code, output, _ = train(*COUPLED, "--tolerance", "1e-11", "--trainer.max_epochs", 1, "--output_dir", "run")
    assert code == 3 and "NOT CONVERGED" in output and numbers("run")["converged"] is False


def test_a_concentrated_density_is_flagged(train):
    assert "rests on those few rows" in " ".join(train(*FILE, "--utility.alpha", 1, "--method", "reference")[1].split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*FILE, "--utility.kind", "paired_exponential", "--threshold", 18], "supremum, 18"),
        ([*FILE, "--utility.alpha", 0], "utility.alpha should be greater than 0"),
        ([*FILE, "--utility.alpha", "[1, 2]"], "utility.alpha has 2 values, but there are 6"),
        ([*FILE, "--utility.alpha", 1, "--utility.alpha_per_std", 1], "not both"),
        ([*FILE, "--utility.kind", "coupled_exponential"], "utility.beta is required"),
        ([*FILE, "--utility.kind", "exponental"], "Did you mean 'exponential'"),
        ([*FILE, "--utility.class_path", "soft.Soft"], 'kind: custom, target: "module:Class"'),
        (["--scenarios.kind", "custom", "--scenarios.init_args", "{}"], 'kind: custom, target: "module:Class"'),
        ([*FILE, "--treshold", 1], "Did you mean 'threshold'"),
        ([*FILE, "--threshold", "nan"], "threshold should be a finite number"),
        ([*FILE, "--primal.hinge_weight", 1], "belongs to method paper"),
        ([*FILE, "--dual.centre_inputs", "true"], "belongs to the dual of method paper"),
        ([*FILE, "--method", "paper", "--primal.centre_inputs", "true"], "belongs to the dual of method paper"),
        ([*FILE, "--trainer.strategy", "ddp_spawn", "--trainer.devices", 2], "Use strategy ddp"),
        ([*FILE, "--trainer.strategy", "ddp_notebook"], "Use strategy ddp"),
        ([*FILE, "--trainer.device", 1], "Did you mean 'devices'"),
        ([*FILE, "--sharing.groups", "{a: [Bank A], b: [Bank A]}"], "'Bank A' is in 'a' and again in 'b'"),
        ([*FILE, "--sharing.groups", "{a: [Bank A, Bank B, Bank C, Insurer A, Fund A]}"], "leaves out 'Insurer B'"),
        ([*FILE, "--sharing.groups", "{a: [Bank Z]}"], "'Bank Z' in 'a' is not an institution"),
        ([*FILE, "--sharing.floor", 0, "--method", "paper"], "use method certified or reference"),
        ([*FILE, "--output_dir", EXAMPLE / "under a file"], "can't create"),
        ([*FILE, "--seed"], "--seed needs a value"),
        ([*GAUSSIAN, "--scenarios.cov", "[[1, 2], [2, 1]]"], "not positive semi-definite"),
        ([*GAUSSIAN, "--scenarios.std", "[1, 0]"], "'X2' is constant"),
        (["--scenarios.path", "absent.csv"], "there is no file"),
        (["--config", "absent.yaml"], "Can't read the config"),
        (["--resume", "absent"], "not a run's folder"),
        ([], "There are no scenarios"),
        pytest.param(
            [*FILE, "--trainer.accelerator", "gpu"],
            "accelerator 'gpu'",
            marks=pytest.mark.skipif(torch.accelerator.is_available(), reason="there is a GPU"),
        ),
    ],
)
def test_bad_input_exits_2_with_one_line_and_no_folder(train, arguments, message):
    code, output, errors = train(*arguments)
    assert (code, output, errors.count("\n")) == (2, "", 1)
    assert message in errors and not list(Path().iterdir())


def test_yaml_as_people_write_it(tmp_path):
    (path := tmp_path / "sub" / "c.yaml").parent.mkdir()
    path.write_text(
        "tolerance: 1e-5\nscenarios: {path: a.csv, exclude: [ON, 007]}\nutility: {alpha: {NO: 1, 12: 2}}\ndual:"
    )
    config = load_config([path], {})
    assert (config.tolerance, config.scenarios.exclude) == (1e-5, ["ON", "007"])
    assert (config.scenarios.path, config.utility.alpha) == (str(path.parent / "a.csv"), {"NO": 1, "12": 2})
    assert load_config([path], {"scenarios.path": "b.csv"}).scenarios.path == str(tmp_path / "b.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"seed: 1\nseed: 2\n", "line 2: the key 'seed' is repeated"),
        (b"seed: 1\n# \xe9\n", "line 2 isn't UTF-8"),
        (b"utility:\n\talpha: 1\n", "not tabs"),
        (b"seed: &a [*a]\n", "over 5,000,000 values"),
        (
            b"a0: &a0 [1]\n" + b"".join(b"a%d: &a%d [%s]\n" % (n + 1, n + 1, b"*a%d," % n * 9) for n in range(10)),
            "aliases",
        ),
        (
            b"a0: &a0 {b: 1}\n"
            + b"".join(b"a%d: &a%d {<<: [%s]}\n" % (n + 1, n + 1, b"*a%d," % n * 9) for n in range(10)),
            "aliases",
        ),
        (b"- 1\n", "should hold keys and values"),
        (b"seed: !!python/name:os.getcwd\n", "could not determine a constructor"),
    ],
)
def test_bad_yaml(train, content, message):
    Path("c.yaml").write_bytes(content)
    code, _, errors = train("--config", "c.yaml")
    assert code == 2 and message in errors


@pytest.mark.slow
def test_ordinary_anchors_and_the_largest_covariance_load():
    row = ", ".join(["1"] * 2000)
    law = f"scenarios: {{kind: gaussian, cov: [&row [{row}]{', *row' * 1999}]}}"
    Path("c.yaml").write_text(f"primal: &stage {{epochs: 3}}\ndual: {{<<: *stage, lr: 0.1}}\n{law}")
    config = load_config([Path("c.yaml")], {})
    assert (config.dual.epochs, len(config.scenarios.cov), len(config.scenarios.cov[-1])) == (3, 2000, 2000)


def test_overrides_replace_what_they_outdate(train):
    arguments = ["--utility.kind=quadratic", "--scenarios.path=1e5", "--threshold", "-1e-3", "--primal.hidden=[8]"]
    config = yaml.safe_load(train("--config", ROOT / "configs/coupled.yaml", *arguments, "--print_config")[1])
    assert config["utility"] == {"kind": "quadratic", "interaction": 0}
    assert config["scenarios"]["path"].endswith("1e5") and "mean" not in config["scenarios"]
    assert (config["threshold"], config["primal"]["hidden"]) == (-1e-3, [8])


def printed_config(train, *arguments):
    code, output, errors = train(*arguments, "--print_config")
    assert code == 0, errors
    return yaml.safe_load(output)


def test_several_configs_merge_from_left_to_right(train, tmp_path):
    Path("data").mkdir()
    Path("data/a.yaml").write_text(
        "scenarios: {path: pnl.csv, holdout: 0.1}\nutility: {alpha: {A: 1, B: 2}}\nthreshold: -1\n"
        "primal: {lr: 0.01, epochs: 9, network: {class_path: a.Net, init_args: {width: 3, depth: 2}}}"
    )
    Path("b.yaml").write_text(
        "utility: {alpha: {C: 3}}\nthreshold: -2\nmethod: paper\nscenarios:\n"
        "primal: {epochs: 5, network: {init_args: {width: 4}}}"
    )
    Path("c.yaml").write_text("utility: {kind: paired_exponential}\nprimal: {network: {class_path: a.Other}}")
    both = ["--config", "data/a.yaml", "--config", "b.yaml"]
    config = printed_config(train, *both)
    assert (config["scenarios"]["path"], config["scenarios"]["holdout"]) == (str(tmp_path / "data/pnl.csv"), 0.1)
    assert (config["threshold"], config["utility"]["alpha"]) == (-2, {"C": 3})
    assert (config["primal"]["lr"], config["primal"]["epochs"]) == (0.01, 5)
    assert config["primal"]["network"]["init_args"] == {"width": 4, "depth": 2}
    config = printed_config(train, "--threshold=1", *both, "--config=c.yaml", "--threshold=2")
    assert (config["threshold"], config["utility"]["alpha"]) == (2, None)
    assert config["primal"]["network"] == {"class_path": "a.Other", "init_args": {}}


def test_a_later_mapping_of_buffers_replaces_the_earlier_and_a_flag_changes_one_entry(train):
    Path("first.yaml").write_text("buffers: {A: 1, B: 2}\ninstitution_table: {path: m.xlsx}\nsharing: {groups: region}")
    Path("second.yaml").write_text("buffers: {B: 3, C: 4}\ninstitution_table: {sheet: Members}")
    config = yaml.safe_load(train("--config=first.yaml", "--config=second.yaml", "--buffers.C=5", "--print_config")[1])
    assert config["buffers"] == {"B": 3, "C": 5}
    assert config["institution_table"]["path"].endswith("m.xlsx") and config["institution_table"]["sheet"] == "Members"


def test_a_saved_configs_defaults_give_way_to_an_own_optimiser(train):
    Path("saved.yaml").write_text(train("--method=paper", "--dual.epochs=9", "--print_config")[1])
    dual = printed_config(train, "--config=saved.yaml", "--dual.optimizer=torch.optim.SGD")["dual"]
    assert (dual["lr"], dual["theta_lr"], dual["halve_every"], dual["epochs"]) == (None, None, None, 9)


@pytest.mark.parametrize("name", ["beta", "gaussian", "fixed_sum", "coupled", "paper_a3", "example", "multi_gpu"])
@pytest.mark.slow
def test_shipped_configs_run(train, name):
    small = [] if name == "example" else ["--scenarios.n_train", 1000, "--scenarios.n_test", 1000]
    methods = {"paper_a3": ["paper"], "example": ["certified"], "multi_gpu": ["certified"]}
    for method in methods.get(name, ["certified", "paper"]):
        short = ["--trainer.max_epochs", 2] if method == "paper" else []
        here = ["--trainer.accelerator", "cpu", "--trainer.devices", 1, "--output_dir", method]
        code, _, errors = train("--config", ROOT / f"configs/{name}.yaml", "--method", method, *small, *short, *here)
        assert (code, errors, numbers(method)["method"]) == (0, "", method)


@pytest.mark.parametrize("method", ["certified", "reference"])
def test_holdout_reports_the_utility_out_of_sample(train, method):
    table(400).to_csv("t.csv", index=False)
    train(
        "--scenarios.path",
        "t.csv",
        "--scenarios.holdout",
        0.25,
        "--utility.alpha",
        0.5,
        "--method",
        method,
        "--output_dir",
        "run",
    )
    result, kept = numbers("run"), pd.read_parquet("run/scenarios.parquet")
    aside = table(400)[~table(400).A.round(9).isin(kept["pnl/A"].round(9))]
    assert (len(kept), len(aside)) == (300, 100)
    by_hand = 8 * (1 - torch.tensor((aside.sum(axis=1) + result["rho"]).to_numpy()).div(-8).exp()).mean()
    assert result["diagnostics"]["holdout_expected_utility"] == pytest.approx(float(by_hand))


@pytest.mark.process
def test_a_config_error_needs_no_heavy_import():
    script = "import sys; from srm_lightning.cli import main; print(main(['train', '--sed', '1']), *sys.modules)"
    code, *modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split()
    assert code == "2" and not {"torch", "pandas", "numpy", "wandb"} & set(modules)


@pytest.mark.process
def test_a_closed_pipe_costs_no_file():
    process = launch(
        [*TRAIN, "--scenarios.path", EXAMPLE, "--method=reference", "--wandb.mode=disabled", "--output_dir=run"]
    )
    process.stdout.close()
    assert (process.wait(), process.stderr.read()) == (0, "") and Path("run/result.json").exists()


def test_the_answer_is_printed_even_if_the_report_cannot_be_written(train, monkeypatch):
    def refuse(*_):
        raise srm.InputError("Can't write the report.")

    monkeypatch.setattr("srm_lightning.api.solve.write_result", refuse)
    code, output, _ = train("--scenarios.path", EXAMPLE, "--method=reference")
    assert code == 2 and "Capital (rho)" in output and "Report:" not in output


@pytest.mark.parametrize("url", ["s3://bucket/pnl.parquet", "https://127.0.0.1/pnl.csv"])
def test_a_url_is_refused_as_one(command, train, url):
    Path("remote.yaml").write_text(f"scenarios: {{path: '{url}'}}")
    outcomes = [
        command("inspect", url),
        train("--config=remote.yaml"),
        train(f"--scenarios.path={url}"),
        train(f"--scenarios.path={url}", "--scenarios.stream=true"),
        train(*FILE, f"--scenarios.positions={url}"),
        train(*FILE, f"--institution_table={url}", "--buffers=margin"),
    ]
    for code, _, errors in outcomes:
        assert code == 2 and "is a URL" in errors, errors
    for stream in (False, True):
        with pytest.raises(srm.InputError, match="is a URL"):
            srm.solve(url, stream=stream)
