"""From plain values to a `Config`, with one readable message for whatever is wrong."""

import os
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError, suggest

_KINDED = ("scenarios", "utility")


def validate(given: Mapping[str, Any], model: type[Config] = Config) -> Config:
    """The typed config.

    >>> validate({"utility": {"alpha": [1, -2]}})
    Traceback (most recent call last):
    srm_lightning.errors.InputError: utility.alpha[2] should be greater than 0; got -2.
    """
    content = plain(given)
    try:
        return model.model_validate(content)
    except ValidationError as error:
        faults = [(_key(fault["loc"], content), fault) for fault in error.errors()]
        # A union reports once for each alternative. The one that got furthest is the one that was meant.
        key, fault = max(faults, key=lambda each: (len(each[0]), not each[1]["type"].endswith("_type")))
        raise InputError(_message("".join(key).lstrip("."), fault)) from None


def plain(value: Any) -> Any:
    """Arrays, tensors, Series and paths as the lists, mappings and text that a config file would hold."""
    if callable(value):  # a user's class or network
        return value
    if hasattr(value, "items"):
        return {str(key): item if key == "init_args" else plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _key(location: tuple[int | str, ...], given: Any) -> list[str]:
    """The parts of a location that the user wrote, without pydantic's names for alternatives."""
    parts = []
    for depth, part in enumerate(location):
        if isinstance(given, dict) and part in given and not (depth == 1 and location[0] in _KINDED):
            parts.append(f".{part}")
            given = given[part]
        elif isinstance(given, list) and isinstance(part, int):
            parts.append(f"[{part + 1}]")
            given = given[part]
    return parts


def _message(key: str, fault: Any) -> str:
    given, context = fault["input"], fault.get("ctx", {})
    if fault["type"] == "value_error":
        text = f"{key}: {context['error']}" if key else str(context["error"])
        return text if text.endswith((".", "?")) else f"{text}."
    if fault["type"] == "missing":
        return f"{key}.{fault['loc'][-1]} is required for kind {given.get('kind')}."
    if fault["type"] == "union_tag_invalid":
        kinds = context["expected_tags"].replace("'", "").split(", ")
        return f"{key}.kind: unknown kind {context['tag']!r}. {suggest(context['tag'], kinds)}"
    if fault["type"] in ("model_type", "model_attributes_type"):
        return f"{key} should be a section of keys and values; got {given!r:.80}."
    if fault["type"] == "literal_error" and key.endswith(("optimizer", "method")):
        return f"{key} should be {context['expected']}, or a class_path such as module.Name; got {given!r:.80}."
    if fault["type"] == "string_type" and key == "sharing.groups":
        return f"{key} should be 'all', 'none', a mapping or a column of institution_table; got {given!r:.80}."
    wanted = fault["msg"].removeprefix("Input ").split(", unable")[0]
    return f"{key} {wanted}; got {given!r:.80}."
