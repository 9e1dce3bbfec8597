"""The settings of the two training stages, and of Lightning's Trainer."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, Tag, model_serializer, model_validator

from srm_lightning.config.parts import Part, SchedulerPart, recorded
from srm_lightning.config.section import Count, Positive, Section, Whole

HIDDEN = [64, 64]


def spelling(value: Any) -> str:
    """Whether a setting is one of the built-in names, or a user's part."""
    return "built-in" if isinstance(value, str) and not {".", ":"} & set(value) else "part"


def _as_list(value: Any) -> Any:
    return [] if value is None or value is False else value if isinstance(value, list) else [value]


Optimizer: TypeAlias = Annotated[
    Annotated[Literal["adam", "sgd"], Tag("built-in")] | Annotated[Part, Tag("part")], Discriminator(spelling)
]
Parts: TypeAlias = Annotated[list[Part], BeforeValidator(_as_list)]


class StageSettings(Section):
    """How one stage trains. The defaults are those of method certified."""

    start: Literal["auto", "scratch"] = "auto"
    inputs: Literal["auto", "all"] = "auto"
    network: Part | None = None
    hidden: list[Annotated[Count, Field(le=4096)]] = HIDDEN
    optimizer: Optimizer = "adam"
    lr: Positive | None = 1e-2
    theta_lr: Positive | None = None
    lr_scheduler: SchedulerPart | None = None
    schedule: Literal["restarts", "cosine", "step"] = "restarts"
    halve_every: Count | None = None
    epochs: Count = 255
    batches_per_epoch: Annotated[Count, Field(le=1_000_000)] = 50
    batch_size: Count | None = None
    evaluate_every: Count | None = None
    variance_weight: Positive | None = None
    hinge_weight: Positive | None = None
    double_every: Count | None = None
    centre_inputs: bool = False

    @model_validator(mode="after")
    def _parts_replace_built_ins(self) -> Self:
        if self.network is not None and self.hidden != HIDDEN:
            raise ValueError("hidden sizes the built-in network. With a network of your own, use its init_args")
        if self.lr_scheduler is not None and (self.schedule != "step" or self.halve_every):
            raise ValueError("lr_scheduler takes the place of schedule and halve_every. Leave those out")
        if isinstance(self.optimizer, Part) and self.lr is not None and "lr" in self.optimizer.init_args:
            raise ValueError("the rate is given twice, as lr and as optimizer.init_args.lr. Leave one out")
        if isinstance(self.optimizer, str) and self.lr is None:
            raise ValueError(f"optimizer {self.optimizer} needs a number for lr")
        return self


_PAPER = {"batch_size": 1000, "batches_per_epoch": 5}
STAGE_DEFAULTS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "primal": _PAPER
        | {"lr": 1e-3, "schedule": "cosine", "epochs": 1600, "variance_weight": 1, "double_every": 400},
        "dual": _PAPER | {"lr": 1e-2, "theta_lr": 5e-5, "schedule": "cosine", "epochs": 1000, "centre_inputs": True},
    }
}


def is_saved(stage: Any) -> bool:
    """Whether a stage's section is from a run's own config, which spells out every default."""
    return isinstance(stage, Mapping) and {"variance_weight", "theta_lr", "halve_every"} <= set(stage)


def stage_defaults(method: Any, stage: str, given: Any) -> dict[str, Any]:
    """The method's defaults, less those that would change the rate of the user's own optimiser or scheduler."""
    defaults = dict(STAGE_DEFAULTS.get(str(method), {}).get(stage, {}))
    if is_saved(given):  # a run that was saved without this key had raw inputs
        defaults.pop("centre_inputs", None)
    if isinstance(given, Mapping):
        own_optimizer = spelling(given.get("optimizer", "adam")) == "part"
        if own_optimizer:
            defaults |= {"lr": None, "theta_lr": None}
        if own_optimizer or given.get("lr_scheduler") is not None:
            defaults |= {"schedule": "step", "halve_every": None}
    return defaults


class TrainerSettings(Section):
    """Arguments of Lightning's Trainer."""

    model_config = ConfigDict(extra="allow")

    accelerator: str = "auto"
    devices: Whole | str | list[int] = 1
    num_nodes: Count = 1
    callbacks: Parts = []
    logger: Parts = []

    @model_serializer(mode="wrap")
    def _as_recorded(self, serialize: Callable[[Self], Any]) -> Any:
        """From Python an argument may be an object, such as a strategy, which a saved config can't hold."""
        return recorded(serialize(self))
