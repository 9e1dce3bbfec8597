"""Torch's random numbers, made a function of the run's seed."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

CPU = torch.device("cpu")


@contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Inside, the generators of the CPU and of `device` start from `seed`. Afterwards they are as they were."""
    generators = [torch.default_generator]
    if device.type == "cuda":
        generators += torch.cuda.default_generators[device.index or 0 :][:1]
    states = [generator.get_state() for generator in generators]
    mps_state = torch.mps.get_rng_state() if device.type == "mps" and torch.mps.device_count() else None
    try:
        for generator in generators:
            generator.manual_seed(seed)
        if mps_state is not None:
            torch.mps.manual_seed(seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
        if mps_state is not None:
            torch.mps.set_rng_state(mps_state)
