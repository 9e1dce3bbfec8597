"""What it takes for several ranks, and for devices without float64, to do the same arithmetic."""

import torch
from pytorch_lightning.strategies import Strategy

from srm_lightning.errors import InputError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import ranks
from srm_lightning.training.methods.formulation import Formulation


def float64_device(device: torch.device) -> torch.device:
    """Where to certify: on `device` if it has float64, or else on the CPU."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device


def agree_on(strategy: Strategy, exact: Problem, problem: Problem, formulation: Formulation) -> None:
    """Give every rank the first one's problem and starting state, to the last bit.

    Sums round differently with the number of threads. Ranks whose numbers differed in the last digit could
    leave a root search at different steps, and wait for each other for ever.
    """
    if ranks()[1] == 1:
        return
    buffers = {name: buffer.cpu() for name, buffer in exact.named_buffers()}
    state = {k: v.cpu() if isinstance(v, torch.Tensor) else v for k, v in formulation.state_dict().items()}
    own = (buffers, exact.scale, exact.utility.supremum, exact.sketch, state)
    buffers, scale, supremum, sketch, state = strategy.broadcast(own)
    mean = exact.mean.cpu()
    if mean.shape != buffers["mean"].shape or (mean - buffers["mean"]).abs().max() > 1e-9 * scale:
        raise InputError(f"Rank {ranks()[0]} has other scenarios than rank 0. Every node needs the same file.")
    for each in (exact, problem):
        each.scale, each.utility.supremum, each.sketch = scale, supremum, sketch
        for name, buffer in each.named_buffers():
            buffer.copy_(buffers[name])
    formulation.load_state_dict(state)
