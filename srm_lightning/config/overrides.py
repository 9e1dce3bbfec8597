"""Parsing command-line flags, and merging them with config files into one config.

A flag has the form `--a.b value` or `--a.b=value`. Files are merged key by key from left to right, and the flags are
applied last. When a key is set more than once, the last value wins.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from srm_lightning.config import yaml_files
from srm_lightning.config.settings import MATRIX_KEYS, Config, get_keys_of_kind
from srm_lightning.config.training_settings import classify_choice, is_saved_stage
from srm_lightning.config.user_code import resolve_local_module
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError
from srm_lightning.migrations import upgrade_saved_config

# The keys that lead to a setting in the nested config, such as ("primal", "lr").
Location: TypeAlias = tuple[str, ...]
# New values of settings, by location.
Changes: TypeAlias = dict[Location, Any]

# The values of these flags stay text even if they look like numbers or lists.
_TEXT_KEYS = {
    "output_dir",
    "institution_table.path",
    "institution_table.sheet",
    "members",
    "members.path",
    "previous",
    "report.as_of",
    "report.currency",
    "report.title",
    "scenarios.path",
    "scenarios.sheet",
    "scenarios.member",
    "scenarios.field",
    "scenarios.separator",
    "scenarios.date_column",
    "scenarios.field_column",
    "scenarios.name_column",
    "scenarios.period_column",
    "scenarios.value_column",
    "scenarios.weight_column",
    "scenarios.positions.path",
    "scenarios.positions.sheet",
    "stress.path",
    "wandb.name",
}
# Setting one of these keys of the utility removes the other.
_ALTERNATIVE_KEYS = {"alpha": "alpha_per_std", "alpha_per_std": "alpha"}
# The sections that have a `kind`, with its default.
_DEFAULT_KINDS = {"scenarios": "file", "utility": "exponential"}
_STAGES = ("primal", "dual")
_SECTIONS = (*_DEFAULT_KINDS, *_STAGES, "sharing", "trainer", "wandb", "report")
# The settings that take either a path or a section with a `path`.
_SIDE_TABLE_LOCATIONS = (("institution_table",), ("scenarios", "positions"))
# The settings that can be a `ParquetPart`, with a `class_path` and `init_args`.
_STAGE_PARTS = ("network", "optimizer", "lr_scheduler")
_PART_LOCATIONS = (
    ("method",),
    ("trainer", "callbacks"),
    ("trainer", "logger"),
    *((stage, part) for stage in _STAGES for part in _STAGE_PARTS),
)


def load_config(paths: Sequence[Path], overrides: dict[str, Any], model: type[Config] = Config) -> Config:
    """Read config files, merge them with flags, and validate the result.

    Args:
        paths: The YAML files, in the order in which they are merged. A path inside a file is relative to that file.
        overrides: The values of flags, by dotted key. A path among them is relative to the working directory.
        model: The class of the config.

    Raises:
        InputError: If a file cannot be read, or the merged settings are invalid.
    """
    content: dict[str, Any] = {}
    for path in paths:
        file_content = upgrade_saved_config(yaml_files.read(path))
        _resolve_paths(file_content, path.absolute().parent)
        _merge_file(content, file_content)
    content = apply_overrides(content, overrides)
    _resolve_paths(content, Path.cwd())
    return validate(content, model)


def parse_overrides(arguments: Sequence[str]) -> dict[str, Any]:
    """Parse command-line flags into values by dotted key, in the order in which the keys last appear.

    Raises:
        InputError: If an argument is not a flag, or a flag has no value or an invalid one.

    Example:
        >>> parse_overrides(["--threshold", "0", "--primal.hidden=[8, 8]", "--threshold", "-1"])
        {'primal.hidden': [8, 8], 'threshold': -1}
    """
    overrides: dict[str, Any] = {}
    remaining = list(arguments)
    while remaining:
        argument = remaining.pop(0)
        if not argument.startswith("--"):
            raise InputError(f"Unexpected argument {argument!r}. Settings look like --scenarios.path pnl.csv.")
        key, equals_sign, text = argument[2:].partition("=")
        if not equals_sign:
            if not remaining or remaining[0].startswith("--"):
                raise InputError(f"--{key} needs a value.")
            text = remaining.pop(0)
        overrides.pop(key, None)  # A repeated key moves to the end of the order.
        overrides[key] = _parse_flag_value(key, text)
    return overrides


def apply_overrides(content: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Set the values of flags in a config's content, in place, and return that content.

    A flag that changes the `kind` of a section keeps the keys that both kinds have.

    Args:
        content: The nested settings, before validation.
        overrides: The values of flags, by dotted key.
    """
    changes = {_split_key(key): value for key, value in overrides.items()}
    for section, old_kind, new_kind in _find_changed_kinds(content, changes):
        outdated_keys = get_keys_of_kind(section, old_kind) - get_keys_of_kind(section, new_kind)
        content[section] = {key: value for key, value in content[section].items() if key not in outdated_keys}
        content[section]["kind"] = new_kind
    _apply_changes(content, changes)
    return content


def get_nested(content: Any, location: Location) -> Any:
    """Return the value at a location in nested dictionaries, or None if there is none."""
    for key in location:
        content = content.get(key) if isinstance(content, dict) else None
    return content


def _parse_flag_value(key: str, text: str) -> Any:
    """Convert the text of a flag to None, a number, a boolean, a list or a mapping, or else leave it as text."""
    # A W&B agent writes None for null. The setting sharing.groups cannot be null, so there the word stays text.
    if text == "null" or (text == "None" and key != "sharing.groups"):
        return None
    is_yaml = text.startswith(("[", "{")) or yaml_files.is_scalar(text)
    if is_yaml and key not in _TEXT_KEYS:
        return yaml_files.parse(text, f"--{key}")
    return text


def _split_key(key: str) -> Location:
    """Split a dotted key into a location. The last element may be an institution's name, which may contain dots."""
    if key.startswith("buffers."):
        return tuple(key.split(".", 1))
    if re.match(r"(\w+\.){1,2}init_args\.", key):
        return tuple(key.split("."))
    return tuple(key.split(".", 2))


def _merge_file(content: dict[str, Any], file_content: dict[str, Any]) -> None:
    """Merge a later file into the content, key by key and in place. A section whose `kind` changes is emptied first."""
    changes = dict(_flatten(file_content, ()))
    for section, _, _ in _find_changed_kinds(content, changes):
        content[section] = {}
    _apply_changes(content, changes)


def _flatten(value: Any, location: Location) -> Iterator[tuple[Location, Any]]:
    """Yield the location and the value of each setting within a value from a config file.

    A list, or a mapping by name, counts as one setting, so it replaces the earlier value whole. At the top level,
    `buffers` is the only mapping by name.
    """
    is_root = not location
    is_top_section = len(location) == 1 and location != ("buffers",)
    is_section = is_root or is_top_section or location in _PART_LOCATIONS or location[-1] in ("init_args", "args")
    if not (isinstance(value, dict) and is_section and (value or is_root)):
        yield location, value
        return
    for key, child in value.items():
        is_empty_section = is_root and key in _SECTIONS and child in (None, {})
        if not is_empty_section:
            yield from _flatten(child, (*location, key))


def _find_changed_kinds(content: dict[str, Any], changes: Changes) -> list[tuple[str, Any, Any]]:
    """Return the name, the old kind and the new kind of each section whose `kind` the changes alter.

    A new `scenarios.path` implies the kind `file`, unless the changes name a kind too.
    """
    if ("scenarios", "path") in changes:
        changes = {("scenarios", "kind"): "file", **changes}
    changed_kinds = []
    for section, default_kind in _DEFAULT_KINDS.items():
        if not isinstance(content.get(section), dict):
            continue
        old_kind = content[section].get("kind", default_kind)
        new_kind = changes.get((section, "kind"))
        if new_kind not in (None, old_kind):
            changed_kinds.append((section, old_kind, new_kind))
    return changed_kinds


def _apply_changes(content: dict[str, Any], changes: Changes) -> None:
    """Remove the settings that the changes make outdated, and then set the new values, in place."""
    _drop_replaced_risk_aversion(content, changes)
    _drop_arguments_of_replaced_classes(content, changes)
    _drop_saved_stage_defaults(content, changes)
    if changes.get(("scenarios", "sampling")) == "plain" and isinstance(content.get("scenarios"), dict):
        content["scenarios"].pop("proposal", None)  # A saved config holds the proposal that its pilot fitted.
    for location, value in changes.items():
        _open_section(content, location[:-1])[location[-1]] = value


def _open_section(content: dict[str, Any], location: Location) -> dict[str, Any]:
    """Return the dictionary at a location, creating it and its parents if necessary.

    A part that was given as its class path alone, or a table that was given as its path alone, becomes a section that
    keeps that path. Any other value that is in the way is replaced by an empty section.
    """
    section = content
    for depth, key in enumerate(location, 1):
        value = section.get(key)
        if isinstance(value, str) and location in _SIDE_TABLE_LOCATIONS:
            section[key] = {"path": value}
        elif isinstance(value, str) and location[:depth] in _PART_LOCATIONS and classify_choice(value) == "part":
            section[key] = {"class_path": value}
        elif not isinstance(value, dict):
            section[key] = {}
        section = section[key]
    return section


def _drop_replaced_risk_aversion(content: dict[str, Any], changes: Changes) -> None:
    """Remove the utility's `alpha` if the changes set `alpha_per_std`, and the other way round."""
    for key, alternative in _ALTERNATIVE_KEYS.items():
        if changes.get(("utility", key)) is not None and isinstance(content.get("utility"), dict):
            content["utility"].pop(alternative, None)


def _drop_arguments_of_replaced_classes(content: dict[str, Any], changes: Changes) -> None:
    """Remove the arguments of each part, custom law or custom utility for which the changes name another class."""

    def drop_if_replaced(location: Location, class_key: str, arguments_key: str) -> None:
        section = get_nested(content, location)
        new_class = changes.get((*location, class_key))
        if isinstance(section, dict) and isinstance(new_class, str):
            old_class = section.get(class_key, new_class)
            if _get_class_name(new_class) != _get_class_name(old_class):
                section.pop(arguments_key, None)

    for location in _PART_LOCATIONS:
        drop_if_replaced(location, "class_path", "init_args")
    for name in _DEFAULT_KINDS:
        drop_if_replaced((name,), "target", "args")


def _drop_saved_stage_defaults(content: dict[str, Any], changes: Changes) -> None:
    """Remove the old method's defaults from a saved stage, if the changes set the method or a part of that stage.

    A saved config writes out those defaults. The user did not choose them, and they may no longer be suitable.
    """
    has_new_method = any(location[0] == "method" for location in changes)
    for stage in _STAGES:
        has_new_part = any(location[:2] == (stage, part) for location in changes for part in _STAGE_PARTS)
        if is_saved_stage(content.get(stage)) and (has_new_part or has_new_method):
            method = content.get("method") if isinstance(content.get("method"), str) else "certified"
            defaults = validate({"method": method}).model_dump()[stage]
            content[stage] = {
                key: value for key, value in content[stage].items() if (key, value) not in defaults.items()
            }


def _get_class_name(class_path: Any) -> str:
    """Return the name of a class without its module or file."""
    return re.split(r"[.:]", str(class_path))[-1]


def _resolve_paths(content: dict[str, Any], folder: Path) -> None:
    """Make the paths of tables, and of the user's modules that are in a folder, absolute. This works in place."""
    path_locations: list[Location] = [("scenarios", "path"), *_SIDE_TABLE_LOCATIONS]
    path_locations += [(*table, "path") for table in _SIDE_TABLE_LOCATIONS]
    for key in MATRIX_KEYS:  # A correlation in quotes is still a number.
        if not yaml_files.is_scalar(str(get_nested(content, ("scenarios", key)))):
            path_locations.append(("scenarios", key))
    for location in path_locations:
        path = get_nested(content, location)
        if isinstance(path, str):
            section = get_nested(content, location[:-1])
            section[location[-1]] = str(folder / Path(path).expanduser())

    target_locations = [(name, "target") for name in _DEFAULT_KINDS]
    for location in (*_PART_LOCATIONS, *target_locations):
        section = get_nested(content, location[:-1])
        key = location[-1]
        if isinstance(section, dict) and key in section:
            section[key] = _resolve_part_paths(section[key], folder)


def _resolve_part_paths(part: Any, folder: Path) -> Any:
    """Return a class path, a part or a list of parts, with an absolute path for each module that is in the folder."""
    if isinstance(part, str):
        return resolve_local_module(part, folder)
    if isinstance(part, list):
        return [_resolve_part_paths(item, folder) for item in part]
    if not isinstance(part, dict):
        return part
    if "class_path" in part:
        part = part | {"class_path": _resolve_part_paths(part["class_path"], folder)}
    arguments = part.get("init_args")
    if isinstance(arguments, dict):
        nested_parts = {
            name: _resolve_part_paths(value, folder) for name, value in arguments.items() if isinstance(value, dict)
        }
        part = part | {"init_args": arguments | nested_parts}
    return part
