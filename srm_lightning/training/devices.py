"""Support for several ranks, which must do identical arithmetic, and for devices that lack float64."""

from typing import Any

import torch
from pytorch_lightning.strategies import Strategy

from srm_lightning.errors import InputError
from srm_lightning.problem.custom_utility import UtilityOnCpu, can_run_on
from srm_lightning.problem.problem import Problem
from srm_lightning.training.methods.formulation import Formulation

# If two ranks' mean P&L differs by more than this fraction of the scale, the cause is not rounding.
MEAN_TOLERANCE = 1e-9
# A user's utility is tried on this many scenarios to see whether it runs on a device.
TRIAL_ROWS = 8


def float64_device(device: torch.device) -> torch.device:
    """Return `device` if it supports float64, and otherwise the CPU."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device


def broadcast_initial_state(
    strategy: Strategy, float64_problem: Problem, problem: Problem, formulation: Formulation
) -> None:
    """Give every rank the exact problem and starting state of rank zero. Every rank must call this function.

    Sums round differently with the number of threads. Ranks whose numbers differed in the last digit could leave a
    root search at different steps, and then wait for each other for ever.

    Args:
        strategy: The Trainer's strategy.
        float64_problem: The copy of the problem that evaluations use.
        problem: The copy of the problem that training steps use.
        formulation: The networks and their state.
    """
    if getattr(strategy, "world_size", 1) == 1:
        return
    state = {
        key: value.cpu() if isinstance(value, torch.Tensor) else value
        for key, value in formulation.state_dict().items()
    }
    measurements, sketch, state = strategy.broadcast((float64_problem.measurements(), float64_problem.sketch, state))
    adopt_rank_zero_measurements(measurements, float64_problem, getattr(strategy, "global_rank", 0))
    problem.adopt_measurements(float64_problem.measurements())
    float64_problem.sketch = sketch
    problem.sketch = sketch
    formulation.load_state_dict(state)


def adopt_rank_zero_measurements(measurements: dict[str, Any], problem: Problem, rank: int) -> None:
    """Replace a problem's measurements by those of rank zero.

    Args:
        measurements: The `measurements()` of rank zero's problem.
        problem: This rank's problem.
        rank: This rank's number, for the error message.

    Raises:
        InputError: If the two problems differ by more than rounding.
    """
    mean = problem.mean.cpu()
    rank_zero_mean = measurements["buffers"]["mean"]
    tolerance = MEAN_TOLERANCE * measurements["scale"]
    if mean.shape != rank_zero_mean.shape or (mean - rank_zero_mean).abs().max() > tolerance:
        raise InputError(f"Rank {rank} has other scenarios than rank 0. Every node needs the same file.")
    problem.adopt_measurements(measurements | {"fingerprint": problem.measurements()["fingerprint"]})


def keep_utility_on_cpu(float64_problem: Problem, problem: Problem, device: torch.device) -> str | None:
    """Make both copies of a problem compute a user's utility on the CPU, if it can't run on `device`.

    Returns:
        A note for the result if the utility was moved, and otherwise None.
    """
    utility = float64_problem.utility
    if device.type == "cpu" or utility.is_built_in or isinstance(problem.utility, UtilityOnCpu):
        return None
    dtype = torch.float64 if float64_device(device) == device else torch.float32
    if can_run_on(utility, float64_problem.sketch.pnl[:TRIAL_ROWS], device, dtype):
        return None
    utility_on_cpu = UtilityOnCpu(utility.cpu())
    float64_problem.utility = utility_on_cpu
    problem.utility = utility_on_cpu
    return (
        f"The utility failed on the {device.type} device, so it was computed on the CPU, which is slower. To make it "
        "fast, write it as a subclass of Utility that keeps its tensors in attributes or with register_buffer, and "
        "not in closures, globals or lists."
    )
