"""The device and the ranks that the `trainer` settings ask for, outside a Trainer's `fit`."""

import sys
from functools import cached_property
from typing import Any

import torch

from srm_lightning.config.training_settings import TrainerSettings


class Launcher:
    """Lightning takes seconds to import, so it is asked only if the settings may mean more than one CPU process."""

    def __init__(self, settings: TrainerSettings) -> None:
        self.settings = settings

    @cached_property
    def _trainer(self) -> Any:
        fabric = sys.modules.get("lightning_fabric")
        has_gpu = torch.cuda.is_available() if fabric is None else fabric.accelerators.CUDAAccelerator.is_available()
        if self.settings == TrainerSettings(accelerator="cpu") or (self.settings == TrainerSettings() and not has_gpu):
            return None
        from srm_lightning.training.trainer import build_trainer, check_strategy, quiet

        with quiet():
            trainer = build_trainer(self.settings)
        check_strategy(trainer)
        return trainer

    @property
    def place(self) -> tuple[int, int]:
        """This process's rank, and how many there are."""
        return (0, 1) if self._trainer is None else (self._trainer.global_rank, self._trainer.world_size)

    @property
    def device(self) -> torch.device:
        """This rank's device, or the CPU if that has no float64."""
        if self._trainer is None:
            return torch.device("cpu")
        from srm_lightning.training.devices import float64_device

        return float64_device(self._trainer.strategy.root_device)

    def meet(self) -> tuple[int, int]:
        """Start the other ranks, unless a launcher has, and wait for them. They only exchange sums, so gloo will do."""
        if self.place[1] > 1:
            from lightning_fabric import Fabric

            from srm_lightning.training.trainer import quiet

            with quiet():
                trainer = self._trainer
                Fabric(
                    accelerator="cpu", strategy="ddp", devices=trainer.num_devices, num_nodes=trainer.num_nodes
                ).launch()
        return self.place
