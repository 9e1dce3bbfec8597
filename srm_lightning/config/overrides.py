"""A config from a file and from `--a.b value` arguments."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from srm_lightning.config import yaml_files
from srm_lightning.config.settings import Config, keys_of_kind
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError

_TEXT_KEYS = {"output_dir", "scenarios.path", "scenarios.sheet", "scenarios.weight_column", "wandb.name"}
_ALTERNATIVES = {"utility.alpha": "alpha_per_std", "utility.alpha_per_std": "alpha"}


def parse_overrides(arguments: Sequence[str]) -> dict[str, Any]:
    """
    >>> parse_overrides(["--threshold", "-1", "--primal.hidden=[8, 8]"])
    {'threshold': -1, 'primal.hidden': [8, 8]}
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
        if key in overrides:
            raise InputError(f"--{key} is repeated.")
        overrides[key] = _value(key, text if equals else rest.pop(0))
    return overrides


def _value(key: str, text: str) -> Any:
    if text == "null" or (text == "None" and key != "sharing.groups"):  # a W&B agent writes None
        return None
    structured = text.startswith(("[", "{")) or yaml_files.is_scalar(text)
    return yaml_files.parse(text, f"--{key}") if structured and key not in _TEXT_KEYS else text


def load_config(path: Path | None, overrides: dict[str, Any]) -> Config:
    """Paths in the file are relative to it, and those among the `overrides` to the working directory."""
    content = {} if path is None else yaml_files.read(path)
    if path is not None:
        _anchor(content, path.absolute().parent)
    merged = apply_overrides(content, overrides)
    _anchor(merged, Path.cwd())
    return validate(merged)


def apply_overrides(content: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    _drop_outdated(content, overrides)
    for key, value in overrides.items():
        *parents, last = key.split(".", 2)  # any further dot is part of an institution's name
        section = content
        for parent in parents:
            if not isinstance(section.get(parent), dict):
                section[parent] = {}
            section = section[parent]
        section[last] = value
    return content


def _drop_outdated(content: dict[str, Any], overrides: dict[str, Any]) -> None:
    """Remove the file's keys that belong to a choice which an override has changed."""
    kinds = {"scenarios.kind": "file"} if "scenarios.path" in overrides else {}
    for name in ("scenarios", "utility"):
        kind = (kinds | overrides).get(f"{name}.kind")
        if isinstance(section := content.get(name), dict) and kind is not None:
            old = keys_of_kind(section.get("kind", "file" if name == "scenarios" else "exponential"))
            content[name] = {k: v for k, v in section.items() if k not in old - keys_of_kind(kind)} | {"kind": kind}
    for key, other in _ALTERNATIVES.items():
        if overrides.get(key) is not None and isinstance(content.get("utility"), dict):
            content["utility"].pop(other, None)
    if "method" in overrides:  # a saved config spells out its own method's defaults
        defaults = validate({"method": content.get("method", "certified")}).model_dump()
        for stage in ("primal", "dual"):
            if isinstance(section := content.get(stage), dict):
                content[stage] = {k: v for k, v in section.items() if (k, v) not in defaults[stage].items()}


def _anchor(content: dict[str, Any], folder: Path) -> None:
    scenarios, utility = content.get("scenarios"), content.get("utility")
    if isinstance(scenarios, dict) and isinstance(scenarios.get("path"), str):
        scenarios["path"] = str(folder / Path(scenarios["path"]).expanduser())
    if isinstance(utility, dict) and isinstance(utility.get("target"), str):
        module, _, name = utility["target"].rpartition(":")
        file = folder / (module if module.endswith(".py") else f"{module.replace('.', '/')}.py")
        if module and file.is_file():
            utility["target"] = f"{file}:{name}"
