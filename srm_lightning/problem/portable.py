"""Making a user's module run on any device. `Module.to` moves parameters and buffers, and no other tensor."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from srm_lightning.problem.utility import Utility


def register_tensors(module: nn.Module, persistent: bool) -> None:
    """Make buffers of the tensors that `module` and its submodules hold in plain attributes."""
    for part in module.modules():
        for name, value in list(vars(part).items()):
            if isinstance(value, Tensor) and not value.requires_grad:
                delattr(part, name)
                part.register_buffer(name, value.contiguous(), persistent=persistent)


class UtilityOnCpu(Utility):
    """Computes a utility and its derivatives on the CPU in float64, for positions on any device.

    Only the finished derivatives move, which takes fewer transfers than autograd across the devices would.
    """

    def __init__(self, utility: Utility) -> None:
        super().__init__()
        self.supremum = utility.supremum
        self._held = (utility,)  # a tuple's members are no submodules, so they stay on the CPU

    def forward(self, z: Tensor) -> Tensor:
        values = _like(self._held[0](_on_cpu(z)), z)
        if not (z.requires_grad and torch.is_grad_enabled()):
            return values
        return values + (self.gradient(z) * (z - z.detach())).sum(1)  # adds zero, with the gradient of U

    def gradient(self, z: Tensor) -> Tensor:
        return _like(self._held[0].gradient(_on_cpu(z)), z)

    def _to_second_order(self, z: Tensor) -> Sequence[Tensor]:
        return [_like(each, z) for each in self._held[0]._to_second_order(_on_cpu(z))]

    def describe(self) -> dict[str, Any]:
        return self._held[0].describe()


def _on_cpu(z: Tensor) -> Tensor:
    """It moves before it widens, since some devices have no float64."""
    return z.detach().cpu().double()


def _like(values: Tensor, z: Tensor) -> Tensor:
    return values.to(z.dtype).to(z.device)


def runs_on(utility: Utility, positions: Tensor, device: torch.device, dtype: torch.dtype) -> bool:
    """Whether a copy of `utility` on `device` gives its second-order expansion at these positions, (M, N)."""
    z = positions.to(dtype).to(device)
    try:
        copy.deepcopy(utility).to(dtype).to(device).expand(z, torch.ones_like(z[0]))
    except (RuntimeError, TypeError):  # mixed devices, float64 where there is none, or a missing operation
        return False
    return True
