"""Settings on the command line: `--a.b value` or `--a.b=value`."""

from collections.abc import Sequence
from typing import Any

from srm_lightning.config import yaml_files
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
