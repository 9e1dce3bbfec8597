"""Translations between what earlier releases stored and what the code uses today.

The functions only convert dictionaries and strings, and never change their arguments. Some attributes are stored under
an older name, and are still written under it, so that their files have one layout.

Format version 2 added a user's own components, the level, the buffers, the error lag and the yardsticks. It also added
the schedulers and the problem to checkpoints. Version 3 added the policy's rule, positions and sensitivities, and a
fund's stress to checkpoints. The results that an old run lacks are computed when it is loaded, in `api/load.py`.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

T = TypeVar("T")

# The key under which each renamed attribute is stored in checkpoints.
_STORED_KEYS = {
    "capital_buffers": "held",
    "risk_tolerance": "units",
    "smoothed_totals": "anchor",
}
_CURRENT_KEYS = {stored: current for current, stored in _STORED_KEYS.items()}

# Saved configs and checkpoints name classes by their import paths. This maps the old module and name of each exported
# class that has moved to the module that holds it now.
_MOVED_CLASSES: dict[tuple[str, str], str] = {
    ("srm_lightning.training.metrics", "BenchmarkErrors"): "srm_lightning.training.callbacks",
}

# The keys that an older checkpoint may lack in the extra state of a `Primal`, with the values that it implied.
_PRIMAL_STATE_DEFAULTS: dict[str, Any] = {
    "width": 0.0,
    "binding": True,
    "tail_scale": 0.0,
    "cut_points": None,
    "cut_multipliers": None,
    "stress": None,  # Up to format version 2, a default fund was solved without a stress rule.
    "evaluated": True,  # Format version 1 saved only states that had been evaluated.
}
# The same for the extra state of a dual formulation.
_DUAL_STATE_DEFAULTS: dict[str, Any] = {
    "mean_output": None,
    "tail_edge": 0.0,
    "centre": None,  # Networks that were saved without a centre were trained on the raw P&L.
}


def is_version_1_checkpoint(checkpoint: Mapping[str, Any]) -> bool:
    """Return whether a checkpoint has format version 1, which does not describe its problem."""
    return "problem" not in checkpoint


def upgrade_checkpoint(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Return a shallow copy of a checkpoint with the top-level entries that older formats lack.

    Format version 1 set the learning rates without a scheduler, so each of its optimisers is given the state of a
    scheduler that has reached the same step.
    """
    upgraded: dict[str, Any] = {"plateau_schedulers": [], **checkpoint}
    if is_version_1_checkpoint(checkpoint) and checkpoint.get("lr_schedulers") == []:
        optimizer_states = checkpoint["optimizer_states"]
        steps = checkpoint["global_step"] // len(optimizer_states)
        upgraded["lr_schedulers"] = [{"last_epoch": steps, "lr_lambdas": [None]} for _ in optimizer_states]
    return upgraded


def upgrade_primal_state(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a `Primal`'s extra state with the keys that older formats lack."""
    return {**_PRIMAL_STATE_DEFAULTS, **state}


def upgrade_dual_state(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a dual formulation's extra state with the keys that older formats lack."""
    return {**_DUAL_STATE_DEFAULTS, **state}


def to_stored_keys(attributes: Mapping[str, T]) -> dict[str, T]:
    """Return a copy of a mapping in which renamed attributes have the keys that checkpoints use."""
    return {_STORED_KEYS.get(name, name): value for name, value in attributes.items()}


def from_stored_keys(stored: Mapping[str, T]) -> dict[str, T]:
    """Return a copy of a mapping from a checkpoint in which the keys are the attributes' current names."""
    return {_CURRENT_KEYS.get(key, key): value for key, value in stored.items()}


def find_current_module(module: str, name: str) -> str:
    """Return the module that now holds the class which a saved file names as `module.name`."""
    return _MOVED_CLASSES.get((module, name), module)


def upgrade_result(content: Mapping[str, Any]) -> dict[str, Any]:
    """Return the content of a `result.json` with the fields that its format version lacks."""
    added_in_version_2: dict[str, Any] = {"level": 0.0, "buffers": None, "error_lag": 0, "yardsticks": {}}
    added_in_version_3: dict[str, Any] = {
        "kappa": None,
        "sensitivity_notes": [],
        "table_values": {},
        "source_digest": None,
        "streamed": None,
    }
    return added_in_version_2 | added_in_version_3 | {"file_digest": None} | dict(content)


def upgrade_policy(description: Mapping[str, Any]) -> dict[str, Any]:
    """Return the content of a `policy.json` with the fields that its format version lacks.

    Version 1 had no buffers. Up to version 2, a policy without a network equalised the positions.
    """
    rule = "level" if description["network"] is None else "network"
    return {"buffers": None, "rule": rule, **description}


def omit_later_defaults(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a config without the settings that came after format version 1 and have the value that it implied.

    A run's fingerprints are taken from this, so that a run which began under that version still resumes.
    """
    implied = {
        "start": "auto",
        "network": None,
        "inputs": "auto",
        "lr_scheduler": None,
        "centre_inputs": False,
        "stratify": True,
        "level": 0,
        "buffers": 0,
    }

    def omit(section: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in section.items() if key not in implied or value != implied[key]}

    return omit(config) | {stage: omit(config[stage]) for stage in ("primal", "dual")}


def upgrade_saved_config(content: dict[str, Any]) -> dict[str, Any]:
    """Return a config's content, adjusted to keep its meaning if a run of an earlier release saved it.

    Version 1 had no `primal.start`, and saved the default W&B project as if the user had chosen it. That project is
    removed. A saved dual stage without `centre_inputs` used raw inputs. That is now stated, so that it still holds
    after other files and flags are merged. A saved table without `file_order` had a folder's files sorted as text,
    which is kept unless it may have put prices out of order. Any other config is returned as it is. The argument is
    never modified.
    """

    def is_saved(stage: Any) -> bool:
        """Return whether a stage was saved by a run, which writes out keys that a user would not all set."""
        return isinstance(stage, dict) and {"variance_weight", "theta_lr", "halve_every"} <= set(stage)

    upgraded = dict(content)
    is_version_1 = is_saved(content.get("primal")) and "start" not in content["primal"]
    wandb = content.get("wandb")
    if is_version_1 and isinstance(wandb, dict) and wandb.get("project") == "srm-lightning":
        upgraded["wandb"] = wandb | {"project": None}
    if is_saved(content.get("dual")) and "centre_inputs" not in content["dual"]:
        upgraded["dual"] = content["dual"] | {"centre_inputs": False}
    table: Any = content.get("scenarios")
    # Folders came in the same release as streams.
    is_saved_table = isinstance(table, dict) and {"stream", "check_values", "periods", "values"} <= set(table)
    if is_saved_table and "file_order" not in table and table["values"] != "prices":
        upgraded["scenarios"] = table | {"file_order": "text"}
    return upgraded
