"""The ranks and the device that the `trainer` settings ask for, for work outside a Trainer's `fit`.

Lightning takes seconds to import, so this module imports it only if the settings may mean more than one CPU process.
"""

import sys
from dataclasses import replace
from functools import partial

import torch

from srm_lightning.config.training_settings import TrainerSettings
from srm_lightning.ranks import Ranks


def configure_ranks(ranks: Ranks, settings: TrainerSettings) -> Ranks:
    """Find this process's rank and device, as a Trainer with these settings would.

    No process is started until `Ranks.connect` is called.

    Args:
        ranks: The single process, whose signals and progress bar are kept.
        settings: The config's section `trainer`.

    Returns:
        The ranks. Their device is the CPU if the accelerator has no float64.
    """
    if _is_one_cpu_process(settings):
        return ranks
    from srm_lightning.training.devices import float64_device
    from srm_lightning.training.trainer import build_trainer, check_strategy, silence_lightning

    with silence_lightning():
        trainer = build_trainer(settings)
    check_strategy(trainer)
    return replace(
        ranks,
        rank=trainer.global_rank,
        world_size=trainer.world_size,
        device=float64_device(trainer.strategy.root_device),
        launch=partial(_launch, trainer.num_devices, trainer.num_nodes) if trainer.world_size > 1 else None,
    )


def _is_one_cpu_process(settings: TrainerSettings) -> bool:
    """Return whether the settings certainly mean one process on the CPU."""
    if settings == TrainerSettings(accelerator="cpu"):
        return True
    fabric = sys.modules.get("lightning_fabric")
    has_gpu = torch.cuda.is_available() if fabric is None else fabric.accelerators.CUDAAccelerator.is_available()
    return settings == TrainerSettings() and not has_gpu


def _launch(devices: int, num_nodes: int) -> None:
    """Start the other ranks, unless a cluster's launcher has done so, and wait for them.

    The ranks only exchange sums, so the CPU's backend, gloo, is enough.
    """
    from lightning_fabric import Fabric

    from srm_lightning.training.trainer import silence_lightning

    with silence_lightning():
        Fabric(accelerator="cpu", strategy="ddp", devices=devices, num_nodes=num_nodes).launch()
