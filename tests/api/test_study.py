"""A study is its runs: the same numbers as separate solves, in folders that can be continued."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from pages import Page
from torch import nn

import srm_lightning as srm
from srm_lightning.api.solve import Run
from srm_lightning.output.study_tables import format_latex

LAW = {"kind": "beta", "institutions": 3, "n_train": 200, "n_test": 200}
PNL = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["A", "B"])
SHORT = {"method": "paper", "primal": {"epochs": 2, "evaluate_every": 1}, "dual": {"epochs": 0}}
EXACT = {"method": "reference", "seeds": 2}


class Narrow(nn.Sequential):
    def __init__(self, inputs, outputs, width=2):
        super().__init__(nn.Linear(inputs, width), nn.Linear(width, outputs))


def broken_network(inputs, outputs):
    raise KeyError("width")


def test_the_table_has_the_means_and_deviations_of_separate_solves():
    vary = {"utility.alpha": [1, 2], "sharing.groups": ["all", "none"]}
    study = srm.study(LAW, srm.Exponential(alpha=5), seeds=[3, 8, 9], vary=vary, method="reference")
    assert study.table[list(vary)].to_numpy().tolist() == [[1, "all"], [1, "none"], [2, "all"], [2, "none"]]
    for _, row in study.table.iterrows():
        utility = srm.Exponential(alpha=row["utility.alpha"])
        alone = [
            srm.solve(LAW, utility, seed=s, groups=row["sharing.groups"], method="reference").rho for s in (3, 8, 9)
        ]
        assert (row["runs"], row["rho_mean"], row["rho_std"]) == pytest.approx(
            (3, np.mean(alone), np.std(alone, ddof=1))
        )


def test_networks_can_be_varied_and_one_that_fails_is_recorded():
    networks = [None, {"class_path": Narrow, "init_args": {"width": 3}}, broken_network]
    study = srm.study(LAW, seeds=2, vary={"primal.network": networks}, **SHORT)
    labels = ["None", "{class_path: Narrow, init_args: {width: 3}}", "broken_network"]
    assert study.table["primal.network"].tolist() == labels
    assert study.table["runs"].tolist() == [2, 2, 0]
    assert not study.converged
    assert "2 of 2 runs failed" in study.warnings[-1]
    alone = srm.solve(LAW, seed=1, **SHORT | {"primal": SHORT["primal"] | {"network": networks[1]}})
    assert study.runs["rho"][3] == alone.rho
    assert study.runs["density_ord"][3] == alone.benchmark["density_ord"]
    curve = study.figures()["curves"].axes[0].lines[1]
    assert curve.get_ydata()[-1] == pytest.approx(study.table["rho_mean"][1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"vary": {"primal.rate": [1, 2]}}, "unknown key 'rate'"),
        ({"vary": {"threshold": 1}}, "needs a list"),
        ({"vary": {"threshold": [1, 1.0]}}, "same value twice"),
        ({"vary": {"seed": [1, 2]}}, "Use seeds"),
        ({"vary": {"scenarios.path": ["a.csv", "b.csv"]}}, "is a Python object"),
        ({"vary": {"threshold": [1e9]}}, "Every run of the study failed"),
        ({"seed": 1}, "not seed"),
        ({"seeds": 0}, "positive count"),
        ({"seeds": [1, 1]}, "different whole numbers"),
        ({"trainer": {"devices": 2, "accelerator": "cpu"}}, "one device"),
    ],
)
def test_a_setting_that_cannot_be_obeyed_is_refused(arguments, words):
    with pytest.raises(srm.InputError, match=words):
        srm.study(PNL, **EXACT | arguments)


def test_a_study_is_continued_only_with_the_same_settings_and_scenarios():
    settings = {"method": "reference", "vary": {"threshold": [0, -1]}, "output_dir": "study"}
    first = srm.study(PNL, seeds=1, **settings)
    more = srm.study(PNL, seeds=2, **settings)
    assert more.runs["seconds"][::2].tolist() == first.runs["seconds"].tolist()
    assert srm.load(Path("study", more.runs["folder"][3])).rho == more.runs["rho"][3]
    changes = {
        "other values of 'level'": (PNL, {"level": 0.5}),
        "other values of 'threshold'": (PNL, {"vary": {"threshold": [0, -2]}}),
        "2 combinations": (PNL, {"vary": {"threshold": [0]}}),
        "scenarios.* changed": (PNL[::-1], {}),
    }
    for words, (pnl, change) in changes.items():
        with pytest.raises(srm.InputError, match=words):
            srm.study(pnl, seeds=3, **settings | change)
    assert len(pd.read_csv("study/runs.csv")) == len(list(Path("study").glob("*/run.json"))) == 4


def test_an_interrupted_study_resumes_to_the_same_numbers(command, monkeypatch):
    Path("short.yaml").write_text(yaml.safe_dump({"scenarios": LAW, **SHORT, "wandb": {"mode": "disabled"}}))
    arguments = ["study", "--config=short.yaml", "--seeds=2", "--output_dir=study"]

    def interrupt_the_second_run(run, stage, epoch, epochs):
        if run.spec.config.seed == 1:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "on_epoch_start", interrupt_the_second_run)
        code, _, errors = command(*arguments)
    assert (code, len(list(Path("study").glob("*/result.json")))) == (130, 1)
    assert "--output_dir study" in errors
    assert command(*arguments)[0] == 0
    expected = srm.study(LAW, seeds=2, **SHORT).runs["rho"]
    np.testing.assert_allclose(pd.read_csv("study/runs.csv")["rho"], expected, rtol=1e-14)


def test_a_users_text_stays_text():
    names = ["=<b>$a_1$ & 100%.csv", "[b].csv"]
    for name, factor in zip(names, (1, 2), strict=True):
        (factor * PNL).to_csv(name, index=False)
    study = srm.study(names[0], vary={"scenarios.path": names}, output_dir="study", **EXACT)
    assert f"scenarios.path={names[0]}" in Page(Path("study/report.html")).texts
    assert "\n'=<b>" in Path("study/table.csv").read_text()
    lines = Path("study/table.tex").read_text().splitlines()
    assert lines[1:3] == [r"\begin{tabular}{llrrrrrrr}", r"\toprule"]
    rho = study.table["rho_mean"][0]
    assert lines[5].startswith(r"=\textless{}b\textgreater{}\$a\_1\$ \& 100\%.csv & 2 & $" + f"{rho:.3f}"[:-1])
    assert lines[6].startswith("{[}b{]}.csv & ")


def test_a_network_that_had_nothing_to_learn_is_marked():
    settings = {"utility": srm.PairedExponential([1, 2, 3]), "threshold": -1, "dual": {"epochs": 0}}
    study = srm.study(LAW, seeds=1, vary={"primal.network": [None, Narrow]}, **settings)
    (warning,) = study.warnings
    assert warning.startswith("With primal.network=Narrow")
    assert "primal.start: scratch" in warning
    rows = [line for line in format_latex(study).splitlines() if line.startswith(("None", "Narrow"))]
    assert ["dagger" in row for row in rows] == [False, True]
