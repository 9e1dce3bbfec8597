"""The ranks and the device that the `trainer` settings ask for, for work outside a Trainer's `fit`.

Lightning takes seconds to import, so this module imports it only if the settings may mean more than one CPU process.
"""

import sys
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import torch

from srm_lightning.config.training_settings import TrainerSettings
from srm_lightning.errors import InputError
from srm_lightning.ranks import Ranks, find_launcher

if TYPE_CHECKING:
    from pytorch_lightning import Trainer
    from pytorch_lightning.strategies import Strategy


def configure_ranks(ranks: Ranks, settings: TrainerSettings, may_run_alone: bool) -> Ranks:
    """Find this process's rank and device, as a Trainer with these settings would.

    No process is started until `Ranks.connect` is called.

    Args:
        ranks: The single process, whose signals and progress bar are kept.
        settings: The config's section `trainer`.
        may_run_alone: Whether settings for one device are accepted although a launcher has started several processes.

    Returns:
        The ranks. Their device is the CPU if the accelerator has no float64.

    Raises:
        InputError: If the device fails, or the launcher's processes are not those that the settings ask for.
    """
    if _is_one_cpu_process(settings):
        if not may_run_alone:
            _check_process_count(1, 1)
        return ranks
    from srm_lightning.training.devices import float64_device
    from srm_lightning.training.trainer import build_trainer, check_strategy, silence_lightning

    with silence_lightning():
        trainer = build_trainer(settings)
    check_strategy(trainer)
    if not may_run_alone or trainer.strategy.launcher is not None:
        _check_cluster(trainer)
    device, notes = float64_device(trainer.strategy.root_device)
    launch = partial(_launch, trainer.strategy) if trainer.world_size > 1 else None
    return replace(
        ranks, rank=trainer.global_rank, world_size=trainer.world_size, device=device, notes=notes, launch=launch
    )


def _is_one_cpu_process(settings: TrainerSettings) -> bool:
    """Return whether the settings certainly mean one process on the CPU."""
    if settings == TrainerSettings(accelerator="cpu"):
        return True
    fabric = sys.modules.get("lightning_fabric")
    has_gpu = torch.cuda.is_available() if fabric is None else fabric.accelerators.CUDAAccelerator.is_available()
    return settings == TrainerSettings() and not has_gpu


def _check_process_count(requested: int, world_size: int) -> None:
    """Check that there are as many processes as requested.

    Args:
        requested: The number of devices on all the nodes, according to the settings.
        world_size: The Trainer's number of ranks. On several devices, Lightning takes it from the cluster. On one
            device it ignores the cluster, and each of a launcher's processes would solve the whole problem.
    """
    launcher = find_launcher()
    count = max(launcher.process_count, world_size)
    if count != requested:
        launcher.refuse(
            f"{launcher.name} started {count} process{'es' if count > 1 else ''}, but trainer.devices times "
            f"trainer.num_nodes is {requested}. Make them equal."
        )


def _check_cluster(trainer: "Trainer") -> None:
    """Check that a launcher has started one process for each of the Trainer's devices, on the right nodes."""
    _check_process_count(trainer.num_devices * trainer.num_nodes, trainer.world_size)
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    if cluster is None:
        return
    try:
        cluster.validate_settings(trainer.num_devices, trainer.num_nodes)
    except ValueError as error:
        find_launcher().refuse(f"trainer: {error}")
    if trainer.local_rank >= trainer.num_devices:
        raise InputError(f"This node has more processes than trainer.devices, {trainer.num_devices}. Make them equal.")


def _launch(strategy: "Strategy") -> None:
    """Start the other ranks, unless a cluster's launcher has done so, and connect them as `Trainer.fit` would.

    The strategy selects this rank's GPU, and creates the process group with its own backend and timeout. Any later
    Trainer keeps that group.
    """
    from srm_lightning.training.trainer import silence_lightning

    assert strategy.launcher is not None
    with silence_lightning():
        strategy.launcher.launch(strategy.setup_environment)
