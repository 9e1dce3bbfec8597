"""Conversions between problems and the plain settings that configs, checkpoints and policies store.

A stored problem has no scenarios. It is rebuilt from its settings and a few statistics, and its utility is then checked
against values that were stored with it.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from srm_lightning.config.parts import to_yaml_value
from srm_lightning.config.user_code import UNRECORDED, import_object, require_recorded, wrap_user_errors
from srm_lightning.config.validation import to_plain_data
from srm_lightning.errors import InputError
from srm_lightning.problem.devices import default_to_cpu
from srm_lightning.problem.exponential import CoupledExponential, Exponential, PairedExponential
from srm_lightning.problem.kinked import PiecewiseLinear, Quadratic
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.utility import Utility
from srm_lightning.scenarios.table import ScenarioTable, parse_per_institution

BUILT_IN_UTILITIES: dict[str, type[Utility]] = {
    utility.kind: utility
    for utility in (Exponential, PairedExponential, CoupledExponential, Quadratic, PiecewiseLinear)
}

# A stored utility is recognised by its values at this many positions, which must agree to this relative tolerance.
_TRIAL_POSITIONS = 8
_TRIAL_TOLERANCE = 1e-9


def build_utility(kind: str, alpha_was_per_std: float | None = None, **arguments: Any) -> Callable[..., Any]:
    """Build a utility from the keys of a config's `utility` section.

    Args:
        kind: The name of a built-in utility, or "custom".
        alpha_was_per_std: Ignored. It records where alpha came from, which makes no difference to U.
        **arguments: The arguments of a built-in utility, or the `target` and `args` of a custom one.

    Returns:
        A `Utility`, or the user's callable from positions to utilities.
    """
    if kind in BUILT_IN_UTILITIES:
        return BUILT_IN_UTILITIES[kind](**arguments)
    return _build_custom_utility(**arguments)


def dump_problem_settings(problem: Problem) -> dict[str, Any]:
    """Return the config keys that rebuild a problem, including its utility, as plain values."""
    settings: dict[str, Any] = to_plain_data(problem.describe() | {"utility": _describe_utility(problem)})
    return settings


def rebuild_from_settings(
    names: Sequence[str], settings: Mapping[str, Any], measurements: Mapping[str, Tensor]
) -> Problem:
    """Rebuild a stored problem without its scenarios. This imports the user's code if the utility is custom.

    Two rows take the place of the scenarios. They lie one standard deviation below and above the mean.

    Args:
        names: The institutions, in column order.
        settings: The problem's settings, from `dump_problem_settings`.
        measurements: The stored tensors "mean", "std", "units" (the risk tolerances) and "trial_utilities".

    Raises:
        InputError: If the utility cannot be built, or no longer gives the stored values. The message starts in the
            middle of a sentence, so the caller must put words such as "The checkpoint's" before it.
    """
    mean = measurements["mean"].numpy()
    std = measurements["std"].numpy()
    buffers = parse_per_institution(settings["buffers"], names, "buffers")
    placeholder = ScenarioTable(mean - buffers + std * [[-1], [1]], tuple(names))
    arguments = {key: settings[key] for key in ("threshold", "level", "buffers")}
    try:
        problem = Problem(placeholder, build_utility(**settings["utility"]), **arguments, **settings["sharing"])
    except InputError as error:
        raise InputError(f"utility can't be built again. {error}") from error
    problem.risk_tolerance = measurements["units"].clone()
    problem.has_scenarios = False
    if not torch.allclose(
        compute_trial_utilities(problem), measurements["trial_utilities"], rtol=_TRIAL_TOLERANCE, atol=0
    ):
        raise InputError("utility now gives other values than it did when it was saved.")
    return problem


@torch.no_grad()
@default_to_cpu()
def compute_trial_utilities(problem: Problem) -> Tensor:
    """Evaluate U at a few fixed positions, so that a rebuilt utility can be compared with the original."""
    cells = _TRIAL_POSITIONS * len(problem.names)
    pattern = torch.arange(cells, dtype=torch.float64).sin().view(_TRIAL_POSITIONS, -1)
    values: Tensor = problem.utility(pattern.to(problem.risk_tolerance.device) * problem.risk_tolerance)
    return values.cpu()


def _build_custom_utility(target: str, args: dict[str, Any]) -> Callable[..., Any]:
    """Import the user's class or function that `target` names, and instantiate it or bind it to `args`."""
    require_recorded(args, "utility.args")
    code = import_object(target, "utility.target")
    with wrap_user_errors("utility.target", target):
        utility: Callable[..., Any] = code(**args) if isinstance(code, type) else partial(code, **args)
    return utility


def _describe_utility(problem: Problem) -> dict[str, Any]:
    """Return the config section of a problem's utility, with any unrecorded arguments guessed or left out.

    An unrecorded argument of a user's utility is guessed from its attribute of the same name, or from the keywords of a
    `functools.partial`. `rebuild_from_settings` later checks that the guess gives the same U.
    """
    section = problem.utility.describe()
    if section["kind"] != "custom":
        return section
    code = getattr(problem.utility, "function", problem.utility)
    known_values = code.keywords if isinstance(code, partial) else getattr(code, "__dict__", {})
    arguments = {}
    for name, value in section.get("args", {}).items():
        if name in known_values and UNRECORDED in repr(value):
            value = to_yaml_value(known_values[name])
        if UNRECORDED not in repr(value):
            arguments[name] = value
    return section | {"args": arguments}
