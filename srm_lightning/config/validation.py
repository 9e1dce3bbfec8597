"""The conversion of plain values to a `Config`, with one readable message if they are invalid."""

import os
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from srm_lightning.config.section import Section
from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError, suggest

SectionType = TypeVar("SectionType", bound=Section)

_SECTIONS_WITH_KINDS = ("scenarios", "utility")


def validate(settings: Mapping[str, Any], model: type[Config] = Config) -> Config:
    """Check nested settings, and return them as a typed config with its defaults filled in.

    Args:
        settings: The settings, nested as in a config file. They may contain arrays, tensors, Series and paths.
        model: The class of the config.

    Raises:
        InputError: If a setting is invalid. The message names one key and says what is wrong with it.

    Example:
        >>> validate({"utility": {"alpha": [1, -2]}})
        Traceback (most recent call last):
        srm_lightning.errors.InputError: utility.alpha[2] should be greater than 0; got -2.
    """
    return validate_section(settings, model)


def validate_section(settings: Mapping[str, Any], model: type[SectionType]) -> SectionType:
    """Do the work of `validate` for any class of settings."""
    content = to_plain_data(settings)
    try:
        return model.model_validate(content)
    except ValidationError as error:
        fault = _select_fault(error.errors(), content)
        key = "".join(_trace_key(fault["loc"], content)).lstrip(".")
        raise InputError(_format_fault(key, fault)) from None


def to_plain_data(value: Any) -> Any:
    """Convert arrays, tensors, Series and paths to the lists, dictionaries and text that a config file would hold.

    The conversion is recursive. Callables, such as a user's class or network, and `init_args` are left as they are.
    """
    if callable(value):
        return value
    if hasattr(value, "items"):
        return {str(key): item if key == "init_args" else to_plain_data(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [to_plain_data(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _select_fault(faults: list[Any], content: Any) -> Any:
    """Choose which of pydantic's errors to report.

    A union reports one error for each of its alternatives. The user most likely meant the alternative whose error is
    deepest in the content. Among equally deep errors, one about a value is preferred to one about a type.
    """

    def compute_priority(fault: Any) -> tuple[int, bool]:
        depth = len(_trace_key(fault["loc"], content))
        return depth, not fault["type"].endswith("_type")

    return max(faults, key=compute_priority)


def _trace_key(location: tuple[int | str, ...], content: Any) -> list[str]:
    """Follow pydantic's location of an error through the content, and return the pieces of the key that the user wrote.

    The pieces look like ".utility", ".alpha" and "[2]", with list items counted from 1. The names that pydantic inserts
    for the alternatives of a union are left out.
    """
    pieces = []
    for depth, step in enumerate(location):
        is_kind_tag = depth == 1 and location[0] in _SECTIONS_WITH_KINDS
        if isinstance(content, dict) and step in content and not is_kind_tag:
            pieces.append(f".{step}")
            content = content[step]
        elif isinstance(content, list) and isinstance(step, int):
            pieces.append(f"[{step + 1}]")
            content = content[step]
    return pieces


def _format_fault(key: str, fault: Any) -> str:
    """Return the message for one of pydantic's errors, which concerns the setting with this dotted key."""
    fault_type = fault["type"]
    value = fault["input"]
    context = fault.get("ctx", {})
    if fault_type == "value_error":
        text = f"{key}: {context['error']}" if key else str(context["error"])
        return text if text.endswith((".", "?")) else f"{text}."
    if fault_type == "missing":
        return f"{key}.{fault['loc'][-1]} is required for kind {value.get('kind')}."
    if fault_type == "union_tag_invalid":
        kinds = context["expected_tags"].replace("'", "").split(", ")
        return f"{key}.kind: unknown kind {context['tag']!r}. {suggest(context['tag'], kinds)}"
    if fault_type in ("model_type", "model_attributes_type"):
        return f"{key} should be a section of keys and values; got {value!r:.80}."
    if fault_type == "literal_error" and key.endswith(("optimizer", "method")):
        return f"{key} should be {context['expected']}, or a class_path such as module.Name; got {value!r:.80}."
    if fault_type == "string_type" and key == "sharing.groups":
        return f"{key} should be 'all', 'none', a mapping or a column of institution_table; got {value!r:.80}."
    requirement = fault["msg"].removeprefix("Input ").split(", unable")[0]
    return f"{key} {requirement}; got {value!r:.80}."
