"""Settings on the command line: `--a.b value` or `--a.b=value`.

One config from several files and flags. The later one wins.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from srm_lightning.config import yaml_files
from srm_lightning.config.settings import Config, keys_of_kind
from srm_lightning.config.training_settings import is_saved, spelling
from srm_lightning.config.user_code import anchored
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError

_TEXT_KEYS = {
    *("output_dir", "scenarios.path", "scenarios.sheet", "scenarios.weight_column", "wandb.name"),
    *(f"scenarios.{key}" for key in ("member", "field", "separator")),
    *(f"scenarios.{key}_column" for key in ("date", "name", "value", "period", "field")),
    *("institution_table.path", "institution_table.sheet", "scenarios.positions.path", "scenarios.positions.sheet"),
}


def parse_overrides(arguments: Sequence[str]) -> dict[str, Any]:
    """
    >>> parse_overrides(["--threshold", "0", "--primal.hidden=[8, 8]", "--threshold", "-1"])
    {'primal.hidden': [8, 8], 'threshold': -1}
    """
    overrides: dict[str, Any] = {}
    rest = list(arguments)
    while rest:
        argument = rest.pop(0)
        if not argument.startswith("--"):
            raise InputError(f"Unexpected argument {argument!r}. Settings look like --scenarios.path pnl.csv.")
        key, equals, text = argument[2:].partition("=")
        if not equals and (not rest or rest[0].startswith("--")):
            raise InputError(f"--{key} needs a value.")
        overrides.pop(key, None)  # so that it keeps its later place in the order
        overrides[key] = _value(key, text if equals else rest.pop(0))
    return overrides


def _value(key: str, text: str) -> Any:
    if text == "null" or (text == "None" and key != "sharing.groups"):  # a W&B agent writes None
        return None
    structured = text.startswith(("[", "{")) or yaml_files.is_scalar(text)
    return yaml_files.parse(text, f"--{key}") if structured and key not in _TEXT_KEYS else text


# Settings by where they lie in the config, such as ("primal", "lr").
Changes = dict[tuple[str, ...], Any]

_ALTERNATIVES = {"alpha": "alpha_per_std", "alpha_per_std": "alpha"}
_DEFAULT_KINDS = {"scenarios": "file", "utility": "exponential"}
_STAGES = ("primal", "dual")
_SECTIONS = (*_DEFAULT_KINDS, *_STAGES, "sharing", "trainer", "wandb")
_STAGE_PARTS = ("network", "optimizer", "lr_scheduler")
_SIDE_TABLES = (("institution_table",), ("scenarios", "positions"))
_PARTS = (
    ("method",),
    ("trainer", "callbacks"),
    ("trainer", "logger"),
    *((stage, part) for stage in _STAGES for part in _STAGE_PARTS),
)


def load_config(paths: Sequence[Path], overrides: dict[str, Any], model: type[Config] = Config) -> Config:
    """Paths in a file are relative to it, and those among the `overrides` to the working directory."""
    content: dict[str, Any] = {}
    for path in paths:
        _merge_file(content, _anchor(_upgraded(yaml_files.read(path)), path.absolute().parent))
    return validate(_anchor(apply_overrides(content, overrides), Path.cwd()), model)


def apply_overrides(content: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """`content` with the flags set. A flag that changes a `kind` keeps the keys that both kinds have."""
    changes = {_location(key): value for key, value in overrides.items()}
    for name, old, new in _changed_kinds(content, changes):
        outdated = keys_of_kind(name, old) - keys_of_kind(name, new)
        content[name] = {key: value for key, value in content[name].items() if key not in outdated} | {"kind": new}
    return _apply(content, changes)


def _merge_file(content: dict[str, Any], later: dict[str, Any]) -> None:
    """Key by key. A section whose `kind` changes starts afresh."""
    changes = dict(_leaves(later, ()))
    for name, _, _ in _changed_kinds(content, changes):
        content[name] = {}
    _apply(content, changes)


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """A config saved under format version 1, which has no `start`, spelled out the default project as if chosen."""
    is_version_1 = is_saved(content.get("primal")) and "start" not in content["primal"]
    if is_version_1 and find(content, ("wandb", "project")) == "srm-lightning":
        content["wandb"]["project"] = None
    if is_saved(content.get("dual")):  # spelled out, so that it outlasts the other files and flags
        content["dual"].setdefault("centre_inputs", False)
    return content


def _location(key: str) -> tuple[str, ...]:
    """The last part may be an institution's name, which may hold dots."""
    if key.startswith("buffers."):
        return tuple(key.split(".", 1))
    return tuple(key.split(".") if re.match(r"(\w+\.){1,2}init_args\.", key) else key.split(".", 2))


def _leaves(value: Any, at: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """A file's settings one by one. A list or a mapping by name is one setting, and replaces the earlier one."""
    is_section = len(at) < 2 or at in _PARTS or at[-1] in ("init_args", "args")
    if isinstance(value, dict) and is_section and (value or not at):
        for key, inner in value.items():
            if at or key not in _SECTIONS or inner not in (None, {}):  # an empty section changes nothing
                yield from _leaves(inner, (*at, key))
    else:
        yield at, value


def _changed_kinds(content: dict[str, Any], changes: Changes) -> list[tuple[str, Any, Any]]:
    """Each section whose kind changes, with the old kind and the new. A path implies the kind `file`."""
    implied: Changes = {("scenarios", "kind"): "file"} if ("scenarios", "path") in changes else {}
    found = []
    for name, default in _DEFAULT_KINDS.items():
        new = (implied | changes).get((name, "kind"))
        if isinstance(content.get(name), dict) and new not in (None, old := content[name].get("kind", default)):
            found.append((name, old, new))
    return found


def _apply(content: dict[str, Any], changes: Changes) -> dict[str, Any]:
    _drop_outdated(content, changes)
    for (*parents, last), value in changes.items():
        section = content
        for depth, parent in enumerate(parents, 1):
            if not isinstance(found := section.get(parent), dict):
                is_class_path = (
                    tuple(parents[:depth]) in _PARTS and isinstance(found, str) and spelling(found) == "part"
                )
                section[parent] = {"class_path": found} if is_class_path else {}
                if tuple(parents) in _SIDE_TABLES and isinstance(found, str):
                    section[parent] = {"path": found}
            section = section[parent]
        section[last] = value
    return content


def _drop_outdated(content: dict[str, Any], changes: Changes) -> None:
    """Remove the earlier settings that belong to a choice which has now changed."""
    for key, other in _ALTERNATIVES.items():
        if changes.get(("utility", key)) is not None and isinstance(content.get("utility"), dict):
            content["utility"].pop(other, None)
    named = dict.fromkeys(_PARTS, "class_path") | {(name,): "target" for name in _DEFAULT_KINDS}
    for at, key in named.items():  # another class takes other arguments
        part, new = find(content, at), changes.get((*at, key))
        if isinstance(part, dict) and isinstance(new, str) and _class_name(new) != _class_name(part.get(key, new)):
            part.pop("init_args" if key == "class_path" else "args", None)
    for stage in _STAGES:
        new_part = any(at[:2] == (stage, part) for at in changes for part in _STAGE_PARTS)
        if is_saved(content.get(stage)) and (new_part or any(at[0] == "method" for at in changes)):
            # A saved config spells out its method's defaults, which are no choice of the user's.
            method = content.get("method") if isinstance(content.get("method"), str) else "certified"
            defaults = validate({"method": method}).model_dump()[stage]
            content[stage] = {k: v for k, v in content[stage].items() if (k, v) not in defaults.items()}


def _class_name(name: Any) -> str:
    return re.split(r"[.:]", str(name))[-1]


def find(content: Any, at: tuple[str, ...]) -> Any:
    for key in at:
        content = content.get(key) if isinstance(content, dict) else None
    return content


def _anchor(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make the tables' paths whole, and that of any module which is in `folder`."""
    for at in (("scenarios", "path"), *_SIDE_TABLES, *((*table, "path") for table in _SIDE_TABLES)):
        if isinstance(path := find(content, at), str):
            find(content, at[:-1])[at[-1]] = str(folder / Path(path).expanduser())
    for *parents, last in (*_PARTS, *((name, "target") for name in _DEFAULT_KINDS)):
        if isinstance(section := find(content, tuple(parents)), dict) and last in section:
            section[last] = _anchor_part(section[last], folder)
    return content


def _anchor_part(part: Any, folder: Path) -> Any:
    if isinstance(part, list):
        return [_anchor_part(each, folder) for each in part]
    if not isinstance(part, dict):
        return anchored(part, folder) if isinstance(part, str) else part
    if "class_path" in part:
        part = part | {"class_path": _anchor_part(part["class_path"], folder)}
    if isinstance(arguments := part.get("init_args"), dict):
        inner = {name: _anchor_part(value, folder) for name, value in arguments.items() if isinstance(value, dict)}
        part = part | {"init_args": arguments | inner}
    return part
