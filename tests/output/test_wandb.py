import json
from pathlib import Path

import pytest
import wandb
import yaml
from helpers import EXAMPLE, ROOT, TRAIN, finish, launch, numbers, wandb_records


def logged(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


@pytest.mark.process
def test_a_sweep_agents_command_gives_one_offline_run_with_both_stages():
    sweep = yaml.safe_load((ROOT / "configs/sweep.yaml").read_text())
    chosen = {key: spec["values"][0] if "values" in spec else spec["min"] for key, spec in sweep["parameters"].items()}
    macros = {
        "${env}": [],
        "${interpreter}": TRAIN[:1],
        "${program}": [ROOT / sweep["program"]],
        "${args}": [f"--{key}={value}" for key, value in chosen.items()],
    }
    Path("configs").symlink_to(ROOT / "configs")
    arguments = [part for word in sweep["command"] for part in macros.get(word, [word])]
    short = ["--trainer.max_epochs=2", "--scenarios.n_test=500", "--output_dir=run", "--wandb.log_model=true"]
    code, output, errors = finish(launch([*arguments, *short], WANDB_RUN_ID="agent123"))
    assert (code, errors, output.count("wandb sync run/wandb/offline-run-")) == (0, "", 1)

    (log,) = Path("run").glob("wandb/offline-run-*/*.wandb")
    records = list(wandb_records(log))
    run = next(record.run for record in records if record.HasField("run"))
    config = logged(run.config.update)
    assert run.run_id == "agent123"
    assert all(config[key.split(".")[0]][key.split(".")[1]] == value for key, value in chosen.items())
    history = [logged(record.history.item) for record in records if record.HasField("history")]
    for stage in ("primal", "dual"):
        assert [row[f"{stage}/epoch"] for row in history if f"{stage}/rho" in row] == [0, 2]
    assert {"primal/*": "primal/epoch", "dual/*": "dual/epoch"}.items() <= {
        record.metric.glob_name: record.metric.step_metric for record in records if record.HasField("metric")
    }.items()
    result = numbers("run")
    assert [row for row in history if "dual/rho" in row][-1][sweep["metric"]["name"]] == pytest.approx(
        result["benchmark"]["allocation_ord"]
    )
    updates = logged(item for record in records for item in record.config.update)
    for stage in ("primal", "dual"):
        last = [row for row in history if f"{stage}/rho" in row][-1]
        assert updates[stage]["hinge_weight"] == last[f"{stage}/hinge_weight"]
        assert {f"{stage}/lr", f"{stage}/constraint"} <= set(last)
    (model,) = (record.artifact for record in records if record.artifact.type == "model")
    assert sorted(entry.path for entry in model.manifest.contents) == ["policy.json", "policy.npz"]
    assert logged(item for record in records for item in record.summary.update)["rho"] == result["rho"]
    (table,) = log.parent.glob("files/media/table/*.json")
    assert {row[0]: row[1] for row in json.loads(table.read_text())["data"]} == result["allocations"]
    (plot,) = log.parent.glob("files/media/images/figures/density*.png")
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.process
def test_a_wandb_failure_costs_no_result(command, monkeypatch):
    def broken(**_):
        raise wandb.Error("out of order")

    monkeypatch.setattr(wandb, "init", broken)
    code, output, _ = command("train", "--scenarios.path", EXAMPLE, "--output_dir", "run")
    assert code == 0 and "W&B failed" in output and numbers("run")["converged"]
