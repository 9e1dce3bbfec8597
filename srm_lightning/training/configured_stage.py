"""A stage that is built from settings: its optimisers from a method's, and the whole of it from a checkpoint's."""

import inspect
from functools import partial
from typing import Any, Self

import torch
from pytorch_lightning import Callback
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from srm_lightning.config.settings import Config
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, suggest
from srm_lightning.problem.problem import Problem
from srm_lightning.training.bookkeeping import Bookkeeping, StepSchedulers
from srm_lightning.training.methods.formulation import Formulation
from srm_lightning.training.methods.method import SETTINGS, Method, build_method
from srm_lightning.training.optimizers import build_optimizer, build_scheduler, steps_an_epoch
from srm_lightning.training.saved_state import (
    describe_problem,
    forget_evaluations,
    hyperparameters,
    is_of,
    rebuild_problem,
    require_known_code,
    upgrade,
)
from srm_lightning.training.stage import Stage


class ConfiguredStage(Stage):
    """What the two modules take from their method's settings, and keep in a checkpoint."""

    def __init__(self, problem: Problem, formulation: Formulation, config: Config) -> None:
        super().__init__(problem, formulation, config)
        # Lightning would step these after a checkpoint is written, and in epochs with no evaluation.
        self._plateau_schedulers: list[ReduceLROnPlateau] = []
        self._plateau_states: list[dict[str, Any]] = []

    def configure_callbacks(self) -> list[Callback]:
        """A subclass that overrides this must include these.

        It is also the one hook before EarlyStopping's `setup`, which must know how often validation runs.
        """
        every, trainer = self.settings.evaluate_every, self.trainer
        if every is not None and trainer.state.fn == "fit":
            if trainer.check_val_every_n_epoch not in (1, every) or trainer.val_check_interval != 1.0:
                raise InputError(
                    f"{self.stage}.evaluate_every and the Trainer both say when to evaluate. Leave one out."
                )
            trainer.check_val_every_n_epoch = every
        return [Bookkeeping(self), *([] if self.automatic_optimization else [StepSchedulers()])]

    def _players(self) -> list[list[nn.Parameter]]:
        """The parameters of each optimiser."""
        return [[each for each in self.parameters() if each.requires_grad]]

    def configure_optimizers(self) -> Any:
        """Override this as in any LightningModule. Your optimisers then keep their own rates."""
        steps = self.settings.batches_per_epoch
        if self._trainer is not None:
            steps = steps_an_epoch(steps, self.trainer.limit_train_batches, self.trainer.accumulate_grad_batches)
        configured, self._plateau_schedulers = [], []
        for index, parameters in enumerate(self._players()):
            optimizer = build_optimizer(self.stage, self.settings, self.formulation, parameters, index)
            rate = optimizer.param_groups[0].get("lr")
            found = build_scheduler(self.stage, self.settings, optimizer, steps, partial(self._useful_rate, index))
            if index and self.settings.theta_lr and optimizer.param_groups[0].get("initial_lr", rate) != rate:
                raise InputError(
                    "dual.theta_lr has no effect, since dual.lr_scheduler sets the rate itself. Make it null."
                )
            if isinstance(found["scheduler"], ReduceLROnPlateau):
                self._plateau_schedulers.append(found["scheduler"])
            configured.append({"optimizer": optimizer} | ({} if self._plateau_schedulers else {"lr_scheduler": found}))
        for scheduler, state in zip(self._plateau_schedulers, self._plateau_states, strict=False):
            scheduler.load_state_dict(state)
        return configured[0] if len(configured) == 1 else configured

    def _useful_rate(self, index: int) -> float:
        if self.formulation.bracketed and not self.history:  # the gap isn't known until the first evaluation
            return 0.0
        return self.formulation.useful_rates(self.evaluator.problem, self.evaluator.best_error)[index]

    def evaluate(self, row: dict[str, float]) -> dict[str, float]:
        super().evaluate(row)
        for scheduler in self._plateau_schedulers if row["epoch"] else ():
            assert self.settings.lr_scheduler is not None
            monitor = self.settings.lr_scheduler.monitor or ("error" if self.formulation.bracketed else "rho")
            if (name := monitor.removeprefix(f"{self.stage}/")) not in row:
                raise InputError(f"{self.stage}.lr_scheduler.monitor: there is no {monitor!r}. {suggest(name, row)}")
            scheduler.step(row[name])
        return row

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        problem = self.evaluator.problem
        checkpoint["stage"], checkpoint["settings"] = self.stage, hyperparameters(self.config, problem)
        checkpoint["problem"] = describe_problem(problem)
        checkpoint["progress"] = self.evaluator.state_dict() | {"seconds": self.seconds}
        # A subclass's `save_hyperparameters()` takes in these objects, which could only be saved by pickling them.
        saved = checkpoint["hyper_parameters"].items()
        checkpoint["hyper_parameters"] = {k: v for k, v in saved if not isinstance(v, Problem | Method | Stage)}
        checkpoint["plateau_schedulers"] = [scheduler.state_dict() for scheduler in self._plateau_schedulers]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade(checkpoint)
        if not is_of(checkpoint, self.evaluator.problem):
            forget_evaluations(checkpoint)
        # The problem is frozen. Its saved tensors may have been rounded for a device, so this module's own stay.
        learned = {key: value for key, value in checkpoint["state_dict"].items() if not key.startswith("problem.")}
        checkpoint["state_dict"] = learned | self.problem.state_dict(prefix="problem.")
        self.evaluator.load_state_dict(checkpoint["progress"])
        self.seconds = checkpoint["progress"]["seconds"]
        self._plateau_states = checkpoint.get("plateau_schedulers", [])

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = "cpu",
        strict: bool | None = None,
        weights_only: bool | None = True,
        trust_code: bool = False,
        **arguments: Any,
    ) -> Self:
        """The module that a checkpoint holds, with its problem and its method. It comes on the CPU.

        Args:
            checkpoint_path: A file that a Trainer wrote, or one under a run's `checkpoints`.
            map_location, strict, weights_only: As in Lightning. By default no object is unpickled.
            trust_code: Whether to import the code of your own that the checkpoint names. Classes that are imported
                already need no trust.
            arguments: Arguments of the class, such as `problem` or `method`, to use in place of the saved ones.
        """
        checkpoint = torch.load(checkpoint_path, map_location="cpu", weights_only=weights_only is not False)
        if checkpoint.get("stage", cls.stage) != cls.stage:
            raise InputError(f"{checkpoint_path} is a checkpoint of the {checkpoint['stage']} stage.")
        if "problem" not in checkpoint and "problem" not in arguments:
            raise InputError(
                f"{checkpoint_path} is of format version 1. Pass its Problem and method as problem= and method=."
            )
        saved = checkpoint.get("settings", {})
        of_method = {key: saved[key] for key in ("method", *SETTINGS) if key in saved and "method" not in arguments}
        if not trust_code:
            needed = of_method | ({} if "problem" in arguments else {"utility": saved["utility"]})
            require_known_code(needed, (nn.Module, Optimizer, LRScheduler, Method))
        parameters = inspect.signature(cls).parameters  # a subclass may have other arguments
        own = set(parameters) - {"problem", "method", "primal"}
        rebuilt = {key: value for key, value in checkpoint.get("hyper_parameters", {}).items() if key in own}
        passes_on = any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in parameters.values())
        if "problem" not in arguments and ("problem" in parameters or passes_on):
            rebuilt["problem"] = rebuild_problem(checkpoint)
        if of_method and ("method" in parameters or passes_on):
            rebuilt["method"] = build_method(validate(of_method))
        module = cls(**rebuilt | arguments)
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"], strict=strict is not False)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module
