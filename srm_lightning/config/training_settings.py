"""The settings of the two training stages, and of Lightning's Trainer."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, Tag, model_serializer, model_validator

from srm_lightning.config.parts import Part, SchedulerPart, to_yaml_value
from srm_lightning.config.section import Count, Integer, Number, Positive, Section

DEFAULT_HIDDEN = [64, 64]

# The defaults that differ from those of `StageSettings`, by method and stage.
STAGE_DEFAULTS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "primal": {
            "batch_size": 1000,
            "batches_per_epoch": 5,
            "lr": 1e-3,
            "schedule": "cosine",
            "epochs": 1600,
            "variance_weight": 1,
            "double_every": 400,
        },
        "dual": {
            "batch_size": 1000,
            "batches_per_epoch": 5,
            "lr": 1e-2,
            "theta_lr": 5e-5,
            "schedule": "cosine",
            "epochs": 1000,
            "centre_inputs": True,
        },
    }
}


def classify_choice(value: Any) -> str:
    """Return "built-in" if a setting is a bare name such as `adam`, and "part" if it describes a user's class."""
    is_bare_name = isinstance(value, str) and "." not in value and ":" not in value
    return "built-in" if is_bare_name else "part"


def _convert_parts_to_list(value: Any) -> Any:
    """Convert None or False to an empty list, and a single part to a list of one."""
    if value is None or value is False:
        return []
    return value if isinstance(value, list) else [value]


OptimizerSetting: TypeAlias = Annotated[
    Annotated[Literal["adam", "sgd"], Tag("built-in")] | Annotated[Part, Tag("part")], Discriminator(classify_choice)
]
Parts: TypeAlias = Annotated[list[Part], BeforeValidator(_convert_parts_to_list)]


class StageSettings(Section):
    """The settings of one training stage, `primal` or `dual`. The defaults here are those of method `certified`.

    Attributes:
        start: With `auto`, method `certified` trains a correction to a warm start. With `scratch` it has no warm start.
        inputs: With `auto`, the network of method `certified` sees each group's summed P&L, and each institution's P&L
            only if there is a floor. With `all` it always sees each institution's P&L too.
        network: The user's network, in place of the built-in one.
        hidden: The widths of the built-in network's hidden layers.
        optimizer: `adam`, `sgd`, or the user's optimiser.
        lr: The learning rate. In the dual stage it is that of the network Psi.
        theta_lr: The learning rate of the dual stage's network Theta.
        lr_scheduler: The user's scheduler, in place of `schedule` and `halve_every`.
        schedule: How the learning rate changes: annealing with `restarts`, one `cosine` decay, or `step`, which is
            constant apart from `halve_every`.
        halve_every: The number of epochs between halvings of the learning rates.
        epochs: The number of epochs. Method `certified` stops earlier if it converges. In the dual stage, 0 skips
            the stage.
        batches_per_epoch: The number of batches in an epoch.
        batch_size: The number of scenarios in a batch, over all devices. None chooses it from the size of the table.
        stratify: Whether each batch is stratified by the system's P&L. Otherwise the rows are only shuffled.
        evaluate_every: The number of epochs between evaluations. None leaves that to the method or the Trainer.
        variance_weight: The paper's mu, which weights the penalty on the variance of the total cash. It applies only to
            the primal stage of method `paper`.
        hinge_weight: The weight of the penalty for violating the utility constraint under method `paper`. The paper
            calls it lambda in the primal and lambda_alpha in the dual.
        double_every: The number of epochs between doublings of the penalties' weights under method `paper`.
        centre_inputs: Whether the dual networks of method `paper` see X - E[X] in place of X.
    """

    start: Literal["auto", "scratch"] = "auto"
    inputs: Literal["auto", "all"] = "auto"
    network: Part | None = None
    hidden: list[Annotated[Count, Field(le=4096)]] = DEFAULT_HIDDEN
    optimizer: OptimizerSetting = "adam"
    lr: Positive | None = 1e-2
    theta_lr: Positive | None = None
    lr_scheduler: SchedulerPart | None = None
    schedule: Literal["restarts", "cosine", "step"] = "restarts"
    halve_every: Count | None = None
    epochs: Annotated[Integer, Field(ge=0)] = 255
    batches_per_epoch: Annotated[Count, Field(le=1_000_000)] = 50
    batch_size: Count | None = None
    stratify: bool = True
    evaluate_every: Count | None = None
    variance_weight: Annotated[Number, Field(ge=0)] | None = None
    hinge_weight: Positive | None = None
    double_every: Count | None = None
    centre_inputs: bool = False

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        """Check that no setting of a built-in component is combined with a part that replaces that component."""
        if self.network is not None and self.hidden != DEFAULT_HIDDEN:
            raise ValueError("hidden sizes the built-in network. With a network of your own, use its init_args")
        if self.lr_scheduler is not None and (self.schedule != "step" or self.halve_every):
            raise ValueError("lr_scheduler takes the place of schedule and halve_every. Leave those out")
        if isinstance(self.optimizer, Part) and self.lr is not None and "lr" in self.optimizer.init_args:
            raise ValueError("the learning rate is given twice, as lr and as optimizer.init_args.lr. Leave one out")
        if isinstance(self.optimizer, str) and self.lr is None:
            raise ValueError(f"optimizer {self.optimizer} needs a number for lr")
        return self


class TrainerSettings(Section):
    """The arguments of Lightning's Trainer. Keys that are not listed here are accepted too, and checked later.

    Attributes:
        accelerator: The kind of device, such as `cpu` or `gpu`.
        devices: The number of devices on each node, a list of their indices, or `auto`.
        num_nodes: The number of nodes.
        callbacks: The user's callbacks, which are added to the built-in ones.
        logger: The user's loggers.
    """

    model_config = ConfigDict(extra="allow")

    accelerator: str = "auto"
    devices: Integer | str | list[int] = 1
    num_nodes: Count = 1
    callbacks: Parts = []
    logger: Parts = []

    @model_serializer(mode="wrap")
    def _serialise(self, serialise: Callable[[Self], Any]) -> Any:
        """Return the settings in a form that YAML can hold. From Python, one may be an object such as a strategy."""
        return to_yaml_value(serialise(self))


def get_stage_defaults(method: Any, stage: str, content: Any) -> dict[str, Any]:
    """Return a method's defaults for one stage, where they differ from those of `StageSettings`.

    If the user supplies an optimiser or a scheduler, the defaults leave its learning rate alone.

    Args:
        method: The value of the setting `method`, before validation.
        stage: "primal" or "dual".
        content: The user's settings for that stage, before validation.
    """
    defaults = dict(STAGE_DEFAULTS.get(str(method), {}).get(stage, {}))
    if is_saved_stage(content):
        defaults.pop("centre_inputs", None)  # A run that was saved without this key used raw inputs.
    if isinstance(content, Mapping):
        has_custom_optimizer = classify_choice(content.get("optimizer", "adam")) == "part"
        if has_custom_optimizer:
            defaults |= {"lr": None, "theta_lr": None}
        if has_custom_optimizer or content.get("lr_scheduler") is not None:
            defaults |= {"schedule": "step", "halve_every": None}
    return defaults


def is_saved_stage(content: Any) -> bool:
    """Return whether a stage's settings come from a config that a run saved, which writes out every default."""
    return isinstance(content, Mapping) and {"variance_weight", "theta_lr", "halve_every"} <= set(content)
