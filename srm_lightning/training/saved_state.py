"""The description of a problem and its settings that a checkpoint holds beside the weights.

It is enough to build the module again. It contains no scenario, so a checkpoint can be shared without the data.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError
from srm_lightning.migrations import is_version_1_checkpoint
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.serialisation import compute_trial_utilities, dump_problem_settings, rebuild_from_settings

# Two builds of one problem may differ by this fraction in their tensors, because sums round differently.
RELATIVE_ROUNDING = 1e-7
# The stored keys of the tensors that only some problems have.
_OPTIONAL_TENSORS = ("held", "sharing.floor")


def describe_settings(config: Config, problem: Problem) -> dict[str, Any]:
    """Return the problem's and the method's settings as plain values."""
    return dump_problem_settings(problem) | config.model_dump(include={"method", "seed", "tolerance", "primal", "dual"})


def describe_problem(problem: Problem) -> dict[str, Any]:
    """Return the parts of a problem that are not settings: its names, its measurements and a few values of U."""
    return {
        "names": list(problem.names),
        "sizes": problem.measurements(),
        "trial_utilities": compute_trial_utilities(problem),
    }


def rebuild_problem(checkpoint: Mapping[str, Any]) -> Problem:
    """Build the problem that a checkpoint describes. It has no scenarios."""
    description = checkpoint["problem"]
    tensors = description["sizes"]["buffers"] | {"trial_utilities": description["trial_utilities"]}
    try:
        problem = rebuild_from_settings(description["names"], checkpoint["settings"], tensors)
    except InputError as error:
        raise InputError(f"The checkpoint's {error} Pass load_from_checkpoint the Problem, as problem=.") from error
    problem.adopt_measurements(description["sizes"])
    problem.identity = description["sizes"]["identity"]
    return problem


def is_checkpoint_of(checkpoint: Mapping[str, Any], problem: Problem) -> bool:
    """Return whether a checkpoint was saved for this problem, apart from rounding.

    A checkpoint of format version 1 does not describe its problem, and is assumed to match.
    """
    if is_version_1_checkpoint(checkpoint):
        return True
    saved = checkpoint["problem"]
    current = describe_problem(problem)
    if any(checkpoint["settings"][key] != getattr(problem, key) for key in ("threshold", "level")):
        return False
    if saved["sizes"]["fingerprint"] != current["sizes"]["fingerprint"]:
        return False
    saved_tensors = saved["sizes"]["buffers"]
    current_tensors = current["sizes"]["buffers"]
    if any((key in saved_tensors) != (key in current_tensors) for key in _OPTIONAL_TENSORS):
        return False
    for key, tensor in current_tensors.items():
        # The mean is skipped. It follows from the scenarios, and may be zero apart from rounding.
        if key != "mean" and not _is_close(saved_tensors.get(key), tensor):
            return False
    return _is_close(saved["trial_utilities"], current["trial_utilities"])


def _is_close(saved: Tensor | None, current: Tensor) -> bool:
    """Return whether a saved tensor equals the current one apart from rounding. One that was not saved passes."""
    if saved is None:
        return True
    if saved.shape != current.shape:
        return False
    return torch.allclose(saved.double(), current.double(), rtol=RELATIVE_ROUNDING, atol=0, equal_nan=True)


def forget_evaluations(checkpoint: dict[str, Any]) -> None:
    """Remove a checkpoint's history and bounds in place, so that its weights can start another problem."""
    checkpoint["progress"] |= {"history": [], "best_error": math.inf, "best_state": None}
    for state in checkpoint["state_dict"].values():
        if isinstance(state, dict) and "evaluated" in state:
            state["evaluated"] = False
