"""What it takes for several ranks, and for devices without float64, to do the same arithmetic."""

from typing import Any

import torch
from pytorch_lightning.strategies import Strategy

from srm_lightning.errors import InputError
from srm_lightning.problem.custom_utility import UtilityOnCpu, runs_on
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import ranks
from srm_lightning.training.methods.formulation import Formulation

# Ranks whose mean P&L differs by more than this share of the scale differ by more than rounding.
SAME_MEAN = 1e-9


def float64_device(device: torch.device) -> torch.device:
    """Where to certify: on `device` if it has float64, or else on the CPU."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device


def agree_on(strategy: Strategy, float64_problem: Problem, problem: Problem, formulation: Formulation) -> None:
    """Give every rank the first one's problem and starting state, to the last bit.

    Sums round differently with the number of threads. Ranks whose numbers differed in the last digit could
    leave a root search at different steps, and wait for each other for ever.
    """
    if ranks()[1] == 1:
        return
    state = {k: v.cpu() if isinstance(v, torch.Tensor) else v for k, v in formulation.state_dict().items()}
    sizes, sketch, state = strategy.broadcast((float64_problem.measurements(), float64_problem.sketch, state))
    agree_with(sizes, float64_problem)
    problem.adopt_measurements(float64_problem.measurements())
    float64_problem.sketch = problem.sketch = sketch
    formulation.load_state_dict(state)


def agree_with(sizes: dict[str, Any], problem: Problem) -> None:
    """Take over the first rank's measurements, which must be this problem's but for rounding."""
    mean, first_mean = problem.mean.cpu(), sizes["buffers"]["mean"]
    if mean.shape != first_mean.shape or (mean - first_mean).abs().max() > SAME_MEAN * sizes["scale"]:
        raise InputError(f"Rank {ranks()[0]} has other scenarios than rank 0. Every node needs the same file.")
    problem.adopt_measurements(sizes | {"fingerprint": problem.measurements()["fingerprint"]})


def keep_utility_on_cpu(float64_problem: Problem, problem: Problem, device: torch.device) -> str | None:
    """If a user's utility can't run on `device`, have both problems compute it on the CPU, and return a note."""
    utility = float64_problem.utility
    if device.type == "cpu" or utility.is_built_in or isinstance(problem.utility, UtilityOnCpu):
        return None
    dtype = torch.float64 if float64_device(device) == device else torch.float32
    if runs_on(utility, float64_problem.sketch.pnl[:8], device, dtype):
        return None
    float64_problem.utility = problem.utility = UtilityOnCpu(utility.cpu())
    return (
        f"The utility failed on the {device.type} device, so it was computed on the CPU, which is slower. To make it "
        "fast, write it as a subclass of Utility that keeps its tensors in attributes or with register_buffer, and "
        "not in closures, globals or lists."
    )
