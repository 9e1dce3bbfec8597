"""Translations between what earlier releases stored and what the code uses today.

The functions here only convert dictionaries and strings. Some attributes are stored under an older name, and are
still written under it, so that their files have one layout.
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
_MOVED_CLASSES: dict[tuple[str, str], str] = {}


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
    return added_in_version_2 | added_in_version_3 | dict(content)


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
        "level": 0,
        "buffers": 0,
    }

    def omit(section: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in section.items() if key not in implied or value != implied[key]}

    return omit(config) | {stage: omit(config[stage]) for stage in ("primal", "dual")}
