"""Support for several ranks, which must do identical arithmetic, and for devices that lack float64."""

from typing import Any

import torch
from pytorch_lightning.strategies import Strategy

from srm_lightning.errors import InputError
from srm_lightning.problem.problem import Problem
from srm_lightning.training.methods.formulation import Formulation

# If two ranks' mean P&L differs by more than this fraction of the scale, the cause is not rounding.
MEAN_TOLERANCE = 1e-9


def float64_device(device: torch.device) -> tuple[torch.device, list[str]]:
    """Return the device on which to compute in float64, with a note for the result if that is not `device`.

    Raises:
        InputError: If the device fails, for example because it is busy or full.
    """
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except TypeError:  # This is how Apple's MPS refuses float64.
        note = f"The {device.type} device has no float64, so the solution and its bounds were computed on the CPU."
        return torch.device("cpu"), [note]
    except RuntimeError as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(f"The device {device} failed: {reason}", {"accelerator": "cpu"}, section="trainer") from error
    return device, []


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
