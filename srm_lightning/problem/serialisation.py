"""Utilities by the names that a config gives them.

A problem without its scenarios, as checkpoints and policies keep it.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from srm_lightning.config.parts import recorded
from srm_lightning.config.user_code import UNRECORDED, blaming, import_object, require_recorded
from srm_lightning.config.validation import plain
from srm_lightning.errors import InputError
from srm_lightning.problem.exponential import CoupledExponential, Exponential, PairedExponential
from srm_lightning.problem.kinked import PiecewiseLinear, Quadratic
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.utility import Utility
from srm_lightning.scenarios.table import ScenarioTable, per_institution

BUILT_IN_UTILITIES: dict[str, type[Utility]] = {
    utility.kind: utility
    for utility in (Exponential, PairedExponential, CoupledExponential, Quadratic, PiecewiseLinear)
}


def build_utility(kind: str, alpha_was_per_std: float | None = None, **arguments: Any) -> Callable[..., Any]:
    """From the keys of a config's `utility`. Where its alpha came from makes no difference to U."""
    return BUILT_IN_UTILITIES[kind](**arguments) if kind in BUILT_IN_UTILITIES else _custom(**arguments)


def _custom(target: str, args: dict[str, Any]) -> Callable[..., Any]:
    require_recorded(args, "utility.args")
    found = import_object(target, "utility.target")
    with blaming("utility.target", target):
        utility: Callable[..., Any] = found(**args) if isinstance(found, type) else partial(found, **args)
    return utility


def problem_settings(problem: Problem) -> dict[str, Any]:
    """The config's keys that build it again, as plain values."""
    settings: dict[str, Any] = plain(problem.describe() | {"utility": _utility(problem)})
    return settings


def _utility(problem: Problem) -> dict[str, Any]:
    """A user's arguments that weren't recorded are read from attributes of those names. `rebuild_from_settings` checks the guess."""
    section = problem.utility.describe()
    if section["kind"] != "custom":
        return section
    code = getattr(problem.utility, "function", problem.utility)
    known = code.keywords if isinstance(code, partial) else getattr(code, "__dict__", {})
    given = section.get("args", {})
    arguments = given | {
        name: recorded(known[name]) for name in given if name in known and UNRECORDED in repr(given[name])
    }
    return section | {"args": {name: value for name, value in arguments.items() if UNRECORDED not in repr(value)}}


@torch.no_grad()
def trial_utilities(problem: Problem) -> Tensor:
    """U at a few positions, by which to know it again."""
    pattern = torch.arange(8 * len(problem.names), dtype=torch.float64).sin().view(8, -1)
    values: Tensor = problem.utility(pattern.to(problem.risk_tolerance.device) * problem.risk_tolerance)
    return values.cpu()


def rebuild_from_settings(names: Sequence[str], settings: Mapping[str, Any], measured: Mapping[str, Tensor]) -> Problem:
    """From `problem_settings` it, and its `measured` mean, std, units and trial_utilities. It imports a user's utility.

    Two rows, a standard deviation to each side of the mean, stand in for the scenarios. An InputError's message goes on
    from words such as "The checkpoint's".
    """
    mean, std = measured["mean"].numpy(), measured["std"].numpy()
    buffers = per_institution(settings["buffers"], names, "buffers")
    stand_in = ScenarioTable(mean - buffers + std * [[-1], [1]], tuple(names))
    numbers = {key: settings[key] for key in ("threshold", "level", "buffers")}
    try:
        problem = Problem(stand_in, build_utility(**settings["utility"]), **numbers, **settings["sharing"])
    except InputError as error:
        raise InputError(f"utility can't be built again. {error}") from error
    problem.risk_tolerance, problem.has_scenarios = measured["units"].clone(), False
    if not torch.allclose(trial_utilities(problem), measured["trial_utilities"], rtol=1e-9, atol=0):
        raise InputError("utility now gives other values than it did.")
    return problem
