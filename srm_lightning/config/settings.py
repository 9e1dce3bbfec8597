"""Every setting, typed and with its default. Nothing here imports torch, so a typo is answered at once."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from srm_lightning.errors import suggest

ALPHA_PER_STD = 0.5


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


def _as_name(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _as_list(value: Any) -> Any:
    return [] if value is None else [value] if isinstance(value, str | int) else value


Number: TypeAlias = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Positive: TypeAlias = Annotated[Number, Field(gt=0)]
Count: TypeAlias = Annotated[int, BeforeValidator(_not_boolean), Field(gt=0)]
Name: TypeAlias = Annotated[str, BeforeValidator(_as_name)]
Names: TypeAlias = Annotated[list[Name], BeforeValidator(_as_list)]
Each: TypeAlias = Number | list[Number] | dict[Name, Number]


class Section(BaseModel):
    """A part of the config. An unknown key is refused, with the nearest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and cls.model_config["extra"] == "forbid":
            for key in given:
                if key not in cls.model_fields:
                    kind = f" for kind {given['kind']}" if "kind" in cls.model_fields and "kind" in given else ""
                    raise ValueError(f"unknown key {key!r}{kind}. {cls._nearest(str(key))}")
        return {} if given is None else given

    @classmethod
    def _nearest(cls, key: str) -> str:
        return suggest(key, cls.model_fields)


class TableSettings(Section):
    kind: Literal["file"] = "file"
    path: Name | None = None
    values: Literal["pnl", "losses", "returns", "prices"] = "pnl"
    exposures: Each | None = None
    sheet: Name | None = None
    exclude: Names = []
    weight_column: Name | None = None
    missing: Literal["error", "drop", "zero"] = "error"
    holdout: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    header: bool | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    encoding: str | None = None


class LawSettings(Section):
    kind: str
    n_train: Count = 50_000
    n_test: Count = 50_000


class BetaSettings(LawSettings):
    kind: Literal["beta"]
    institutions: Count = 10
    a: Positive = 2.0
    b: Positive = 5.0


class _Elliptical(LawSettings):
    mean: Each = 0.0
    cov: list[list[Number]] | None = None
    std: Each | None = None
    correlation: Number | list[list[Number]] | None = None
    fixed_sum: Number | None = None


class GaussianSettings(_Elliptical):
    kind: Literal["gaussian"]


class StudentTSettings(_Elliptical):
    kind: Literal["student_t"]
    df: Annotated[Number, Field(gt=2)]


class RiskAversionSettings(Section):
    kind: str
    alpha: Positive | list[Positive] | dict[Name, Positive] | None = None
    alpha_per_std: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_way(cls, given: Any) -> Any:
        """Only the one in force keeps a value."""
        if not isinstance(given, Mapping):
            return given
        per_std = ALPHA_PER_STD if given.get("alpha_per_std") is None else given["alpha_per_std"]
        if given.get("alpha") is not None and per_std != ALPHA_PER_STD:
            raise ValueError("give alpha or alpha_per_std, not both; set the other to null")
        return {**given, "alpha_per_std": per_std if given.get("alpha") is None else None}


class ExponentialSettings(RiskAversionSettings):
    kind: Literal["exponential", "paired_exponential"]


class CoupledSettings(RiskAversionSettings):
    kind: Literal["coupled_exponential"]
    beta: Each
    p: Positive = 2.0


class QuadraticSettings(Section):
    kind: Literal["quadratic"]
    interaction: Annotated[Number, Field(ge=0, le=1)] = 0.0


class PiecewiseLinearSettings(Section):
    kind: Literal["piecewise_linear"]
    gain_weight: Annotated[Number, Field(gt=0, lt=1)] = 0.5


class CustomSettings(Section):
    kind: Literal["custom"]
    target: str
    args: dict[str, Any] = {}


class SharingSettings(Section):
    groups: Literal["all", "none"] | dict[Name, Names] = "all"
    floor: Each | None = None


class StageSettings(Section):
    """How one stage trains. The defaults are those of method certified."""

    hidden: list[Annotated[Count, Field(le=4096)]] = [64, 64]
    optimizer: Literal["adam", "sgd"] = "adam"
    lr: Positive = 1e-2
    theta_lr: Positive | None = None
    schedule: Literal["restarts", "cosine", "step"] = "restarts"
    halve_every: Count | None = None
    epochs: Count = 255
    batches_per_epoch: Annotated[Count, Field(le=1_000_000)] = 50
    batch_size: Count | None = None
    evaluate_every: Count | None = None
    variance_weight: Positive | None = None
    hinge_weight: Positive | None = None
    double_every: Count | None = None


_PAPER = {"batch_size": 1000, "batches_per_epoch": 5, "evaluate_every": 50}
STAGE_DEFAULTS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "primal": _PAPER
        | {"lr": 1e-3, "schedule": "cosine", "epochs": 1600, "variance_weight": 1, "double_every": 400},
        "dual": _PAPER | {"lr": 3e-3, "theta_lr": 2e-4, "schedule": "step", "epochs": 1000, "halve_every": 200},
    }
}


class TrainerSettings(Section):
    """Arguments of Lightning's Trainer."""

    model_config = ConfigDict(extra="allow")

    accelerator: str = "auto"
    devices: Annotated[int, BeforeValidator(_not_boolean)] | str | list[int] = 1
    num_nodes: Count = 1


class WandbSettings(Section):
    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: Name = "srm-lightning"
    entity: Name | None = None
    group: Name | None = None
    name: Name | None = None
    tags: Names = []


ScenarioSettings: TypeAlias = Annotated[
    TableSettings | BetaSettings | GaussianSettings | StudentTSettings, Field(discriminator="kind")
]
UtilitySettings: TypeAlias = Annotated[
    ExponentialSettings | CoupledSettings | QuadraticSettings | PiecewiseLinearSettings | CustomSettings,
    Field(discriminator="kind"),
]


class Config(Section):
    """A whole run.

    >>> Config.model_validate({"method": "paper", "primal": {"lr": 0.01}}).primal.double_every
    400
    """

    seed: Annotated[int, BeforeValidator(_not_boolean), Field(ge=0, lt=2**63)] = 0
    output_dir: Name | None = None
    method: Literal["certified", "paper", "reference"] = "certified"
    tolerance: Annotated[Positive, Field(lt=1)] = 1e-4
    benchmark: Literal["auto"] | bool = "auto"
    scenarios: ScenarioSettings
    utility: UtilitySettings
    threshold: Number = 0.0
    sharing: SharingSettings
    primal: StageSettings
    dual: StageSettings
    trainer: TrainerSettings
    wandb: WandbSettings

    @classmethod
    def _nearest(cls, key: str) -> str:
        sections: dict[str, type[Section]] = {
            "sharing": SharingSettings,
            "scenarios": TableSettings,
            "utility": CoupledSettings,
            "trainer": TrainerSettings,
        }
        homes = [name for name, section in sections.items() if key in section.model_fields]
        return f"Did you mean '{homes[0]}.{key}'?" if homes else super()._nearest(key)

    @model_validator(mode="before")
    @classmethod
    def _fill_sections(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        defaults: dict[str, dict[str, Any]] = {
            "scenarios": {"kind": "file"},
            "utility": {"kind": "exponential"},
            **{name: {} for name in ("sharing", "primal", "dual", "trainer", "wandb")},
            **STAGE_DEFAULTS.get(str(given.get("method")), {}),
        }
        filled = dict(given)
        for name, default in defaults.items():
            section = {} if given.get(name) is None else given[name]
            filled[name] = {**default, **section} if isinstance(section, Mapping) else section
        return filled

    @model_validator(mode="after")
    def _settings_take_effect(self) -> Self:
        for stage, settings in (("primal", self.primal), ("dual", self.dual)):
            for key in ("variance_weight", "hinge_weight", "double_every"):
                if getattr(settings, key) is not None and self.method == "certified":
                    raise ValueError(f"{stage}.{key} belongs to method paper; certified has no penalties")
        if self.dual.variance_weight is not None:
            raise ValueError("dual.variance_weight: only the primal has a variance penalty")
        if self.primal.theta_lr is not None:
            raise ValueError("primal.theta_lr: only the dual has a network Theta")
        return self


def keys_of_kind(kind: object) -> set[str]:
    """The keys of the `scenarios` or `utility` section that has this kind."""
    models = (model for union in (ScenarioSettings, UtilitySettings) for model in get_args(get_args(union)[0]))
    return {key for m in models if kind in get_args(m.model_fields["kind"].annotation) for key in m.model_fields}
