"""What a checkpoint holds besides the weights, so that a module can be built again from it alone."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from srm_lightning.config.settings import Config
from srm_lightning.config.user_code import already_imported
from srm_lightning.errors import InputError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.serialisation import problem_settings, rebuild_from_settings, trial_utilities

# A problem's tensors may differ by this share between two builds of it, as sums round differently.
SAME = 1e-7
# Its buffers that may be absent.
_OPTIONAL = ("held", "sharing.floor")


def hyperparameters(config: Config, problem: Problem) -> dict[str, Any]:
    """The problem's and the method's settings, as plain values."""
    return problem_settings(problem) | config.model_dump(include={"method", "seed", "tolerance", "primal", "dual"})


def describe_problem(problem: Problem) -> dict[str, Any]:
    """The rest of the problem. No scenario is in it, so a checkpoint can be shared without the data."""
    return {"names": list(problem.names), "sizes": problem.measurements(), "trial_utilities": trial_utilities(problem)}


def rebuild_problem(checkpoint: Mapping[str, Any]) -> Problem:
    """The problem without its scenarios."""
    saved = checkpoint["problem"]
    measured = saved["sizes"]["buffers"] | {"trial_utilities": saved["trial_utilities"]}
    try:
        problem = rebuild_from_settings(saved["names"], checkpoint["settings"], measured)
    except InputError as error:
        raise InputError(f"The checkpoint's {error} Pass load_from_checkpoint the Problem, as problem=.") from error
    problem.adopt_measurements(saved["sizes"])
    problem.identity = saved["sizes"]["identity"]
    return problem


def is_of_problem(checkpoint: Mapping[str, Any], problem: Problem) -> bool:
    """Whether the checkpoint is of this problem, but for rounding. One of format version 1 can't tell, and passes."""
    if "problem" not in checkpoint:
        return True
    saved, own = checkpoint["problem"], describe_problem(problem)
    # The mean follows from the scenarios, and may be zero but for rounding.
    buffers = [(saved["sizes"]["buffers"].get(k), each) for k, each in own["sizes"]["buffers"].items() if k != "mean"]
    return (
        all(checkpoint["settings"][key] == getattr(problem, key) for key in ("threshold", "level"))
        and saved["sizes"]["fingerprint"] == own["sizes"]["fingerprint"]
        and all((key in saved["sizes"]["buffers"]) == (key in own["sizes"]["buffers"]) for key in _OPTIONAL)
        and all(
            one is None or (one.shape == other.shape and torch.allclose(one.double(), other.double(), SAME, 0, True))
            for one, other in [*buffers, (saved["trial_utilities"], own["trial_utilities"])]
        )
    )


def forget_evaluations(checkpoint: dict[str, Any]) -> None:
    """Keep the weights, as a start for another problem. What was proven with them doesn't hold for it."""
    checkpoint["progress"] |= {"history": [], "best_error": math.inf, "best_state": None}
    for state in checkpoint["state_dict"].values():
        if isinstance(state, dict) and "evaluated" in state:
            state["evaluated"] = False


def require_known_code(settings: Any, bases: tuple[type, ...]) -> None:
    """Refuse settings that name code, unless it is a class of one of these `bases` and is imported already."""
    for name in _named_code(settings):
        found = already_imported(name)
        if not (isinstance(found, type) and issubclass(found, bases)):
            raise InputError(
                f"The checkpoint names {name}, which is no class that is imported already. Import it first, or pass "
                "load_from_checkpoint trust_code=True, or the objects themselves as problem= and method=."
            )


def _named_code(settings: Any) -> Iterator[str]:
    if isinstance(settings, Mapping):
        names = (settings.get("class_path"), settings.get("target") if settings.get("kind") == "custom" else None)
        yield from (name for name in names if isinstance(name, str))
        for value in settings.values():
            yield from _named_code(value)


def upgrade(checkpoint: dict[str, Any]) -> None:
    """Format version 1 set the rates by hand. Give each of its optimisers a scheduler that is at the same step."""
    if "problem" in checkpoint or checkpoint.get("lr_schedulers") != []:
        return
    optimizers = checkpoint["optimizer_states"]
    steps = checkpoint["global_step"] // len(optimizers)
    checkpoint["lr_schedulers"] = [{"last_epoch": steps, "lr_lambdas": [None]} for _ in optimizers]
