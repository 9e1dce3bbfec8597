"""Translations between what earlier releases stored and what the code uses today.

The functions here only convert dictionaries and strings. Some attributes are stored under an older name, and are
still written under it, so that their files have one layout.
"""

from collections.abc import Mapping
from typing import TypeVar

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
