"""Utilities by the names that a config gives them."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from srm_lightning.errors import InputError
from srm_lightning.problem.exponential import CoupledExponential, Exponential, PairedExponential
from srm_lightning.problem.kinked import PiecewiseLinear, Quadratic
from srm_lightning.problem.utility import UNRECORDED, Utility

BUILT_IN: dict[str, type[Utility]] = {
    utility.kind: utility
    for utility in (Exponential, PairedExponential, CoupledExponential, Quadratic, PiecewiseLinear)
}


def build_utility(kind: str, **arguments: Any) -> Callable[..., Any]:
    return BUILT_IN[kind](**arguments) if kind in BUILT_IN else _custom(**arguments)


def _custom(target: str, args: dict[str, Any]) -> Callable[..., Any]:
    module, _, name = target.rpartition(":")
    if not module or not name:
        raise InputError(f"utility.target should be module:Name or file.py:Name; got {target!r}.")
    if unknown := [key for key, value in args.items() if value == UNRECORDED]:
        raise InputError(f"utility.args.{unknown[0]} was given in Python and not recorded. Fill it in.")
    try:
        found: Any = reduce(getattr, name.split("."), _import(module))
        utility: Callable[..., Any] = found(**args) if isinstance(found, type) else partial(found, **args)
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"utility.target: can't build {target}: {type(error).__name__}: {error}") from error
    return utility


def _import(module: str) -> ModuleType:
    if not module.endswith(".py"):
        return importlib.import_module(module)
    path = Path(module)
    spec = importlib.util.spec_from_file_location(f"_srm_custom_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    sys.modules[spec.name] = loaded = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))  # so that it can import its neighbours
    try:
        spec.loader.exec_module(loaded)
    finally:
        sys.path.remove(str(path.parent))
    return loaded
