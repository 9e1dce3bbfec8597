"""Every setting of a run, typed and with its default.

The settings of `rolling`: those of a run, and the windows.
"""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias, get_args

from pydantic import Discriminator, Field, Tag, field_serializer, model_validator

from srm_lightning.config.parts import Part, recorded
from srm_lightning.config.section import ColumnName, Count, Each, Name, Names, Number, Positive, Section, Seed, Whole
from srm_lightning.config.table_settings import SideTableSettings as SideTableSettings
from srm_lightning.config.table_settings import TableSettings as TableSettings
from srm_lightning.config.training_settings import StageSettings, TrainerSettings, spelling, stage_defaults

ALPHA_PER_STD = 0.5
# The settings that may name a column of the institution table.
COLUMN_KEYS = (
    *("scenarios.exposures", "scenarios.mean", "scenarios.std", "utility.alpha", "utility.beta"),
    *("buffers", "sharing.floor", "sharing.groups"),
)


class LawSettings(Section):
    kind: str
    n_train: Count = 50_000
    n_test: Count = 50_000
    fresh: bool = False
    stream: Literal["auto"] | bool = "auto"
    columns: Annotated[Names, Field(min_length=1)] | None = None
    positions: Name | SideTableSettings | None = None
    seed: Seed | None = None


class CustomLawSettings(LawSettings):
    kind: Literal["custom"]
    target: str
    args: dict[str, Any] = {}

    @field_serializer("args")
    def _as_recorded(self, args: dict[str, Any]) -> Any:
        return recorded(args)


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
    alpha: Positive | list[Positive] | dict[Name, Positive] | ColumnName | None = None
    alpha_per_std: Positive | None = None
    alpha_was_per_std: Positive | None = None  # a saved config spells alpha out, and notes here where it came from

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
    gain_weight: Annotated[Number, Field(ge=0, lt=1)] = 0.5


class CustomSettings(Section):
    kind: Literal["custom"]
    target: str
    args: dict[str, Any] = {}


class SharingSettings(Section):
    groups: Name | dict[Name, Names] = "all"  # all, none or a column
    floor: Each | None = None


class WandbSettings(Section):
    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: Name | None = None
    entity: Name | None = None
    group: Name | None = None
    name: Name | None = None
    tags: Names = []


FileSettings: TypeAlias = TableSettings | SideTableSettings
ScenarioSettings: TypeAlias = Annotated[
    TableSettings | BetaSettings | GaussianSettings | StudentTSettings | CustomLawSettings, Field(discriminator="kind")
]
UtilitySettings: TypeAlias = Annotated[
    ExponentialSettings | CoupledSettings | QuadraticSettings | PiecewiseLinearSettings | CustomSettings,
    Field(discriminator="kind"),
]


MethodSetting: TypeAlias = Annotated[
    Annotated[Literal["certified", "paper", "reference"], Tag("built-in")] | Annotated[Part, Tag("part")],
    Discriminator(spelling),
]


def _global_seed() -> int:
    """The seed that Lightning's `seed_everything` left in the environment, or else 0."""
    seed = os.environ.get("PL_GLOBAL_SEED", "")
    return int(seed) if seed.isdecimal() else 0


class Config(Section):
    """A whole run.

    >>> Config.model_validate({"method": "paper", "primal": {"lr": 0.01}}).primal.double_every
    400
    """

    seed: Seed = Field(default_factory=_global_seed)
    output_dir: Name | None = None
    method: MethodSetting = "certified"
    tolerance: Annotated[Positive, Field(lt=1)] = 1e-4
    benchmark: Literal["auto"] | bool = "auto"
    scenarios: ScenarioSettings
    institution_table: Name | SideTableSettings | None = None
    utility: UtilitySettings
    threshold: Number = 0.0
    level: Number = 0.0
    buffers: Each = 0.0
    error_lag: Literal["auto"] | Annotated[Whole, Field(ge=0)] = "auto"
    sharing: SharingSettings
    primal: StageSettings
    dual: StageSettings
    trainer: TrainerSettings
    wandb: WandbSettings

    @property
    def method_name(self) -> str:
        return self.method if isinstance(self.method, str) else self.method.name

    @property
    def shows_progress(self) -> bool:
        return bool(getattr(self.trainer, "enable_progress_bar", True))

    def at(self, key: str) -> Any:
        """The setting with this dotted key, or None if its section's kind has none."""
        section, _, name = key.rpartition(".")
        return getattr(getattr(self, section) if section else self, name, None)

    def changed(self, settings: Mapping[str, Any]) -> Self:
        """A copy with these settings, by dotted key. They are not validated."""
        update: dict[str, Any] = {}
        for key, value in settings.items():
            first, _, name = key.partition(".")
            update[first] = update.get(first, getattr(self, first)).model_copy(update={name: value}) if name else value
        return self.model_copy(update=update)

    @property
    def columns(self) -> dict[str, str]:
        """The settings that name a column of the institution table, each with that name."""
        named = {key: value for key in COLUMN_KEYS if isinstance(value := self.at(key), str)}
        return {key: name for key, name in named.items() if key != "sharing.groups" or name not in ("all", "none")}

    @classmethod
    def _nearest(cls, key: str) -> str:
        if key in ("window", "step"):
            return "It belongs to the command rolling."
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
            **{name: {} for name in ("sharing", "trainer", "wandb")},
            **{name: stage_defaults(given.get("method"), name, given.get(name)) for name in ("primal", "dual")},
        }
        filled = {key: value for key, value in given.items() if not (key == "seed" and value is None)}
        for name, default in defaults.items():
            section = {} if given.get(name) is None else given[name]
            filled[name] = {**default, **section} if isinstance(section, Mapping) else section
        return filled

    @model_validator(mode="after")
    def _settings_take_effect(self) -> Self:
        if not 0 <= self.level < 1:
            raise ValueError(f"level must be at least 0 and below 1, such as 0.95 for the worst 5%; got {self.level:g}")
        extra = self.trainer.model_extra or {}
        for stage, settings in (("primal", self.primal), ("dual", self.dual)):
            for key in ("variance_weight", "hinge_weight", "double_every"):
                if getattr(settings, key) is not None and self.method == "certified":
                    raise ValueError(f"{stage}.{key} belongs to method paper; certified has no penalties")
            every = getattr(self.trainer, "check_val_every_n_epoch", 1)
            if settings.evaluate_every and (every not in (1, settings.evaluate_every) or "val_check_interval" in extra):
                raise ValueError(f"{stage}.evaluate_every and the trainer both say when to evaluate. Set one to null")
        if self.dual.variance_weight is not None:
            raise ValueError("dual.variance_weight: only the primal has a variance penalty")
        if self.primal.theta_lr is not None:
            raise ValueError("primal.theta_lr: only the dual has a network Theta")
        if self.primal.centre_inputs or (self.dual.centre_inputs and self.method == "certified"):
            raise ValueError("centre_inputs belongs to the dual of method paper")
        return self

    @model_validator(mode="after")
    def _columns_go_with_a_table(self) -> Self:
        if self.institution_table is None and self.columns:
            key, name = next(iter(self.columns.items()))
            forms = "'all', 'none', a mapping" if key == "sharing.groups" else "a number, a list, a mapping by name"
            raise ValueError(f"{key} should be {forms} or a column of institution_table, which isn't set; got {name!r}")
        if self.scenarios.positions is not None and {"scenarios.mean", "scenarios.std"} & set(self.columns):
            raise ValueError("with positions, mean and std are the instruments', and can't come from institution_table")
        if self.institution_table is not None and not self.columns:
            raise ValueError(
                f"institution_table: no setting uses {getattr(self.institution_table, 'path', self.institution_table)}."
                " Name one of its columns, as in buffers: equity, or set institution_table to null"
            )
        return self


def keys_of_kind(section: str, kind: object) -> set[str]:
    """The keys of the section `scenarios` or `utility` when it has this kind."""
    models = get_args(get_args(ScenarioSettings if section == "scenarios" else UtilitySettings)[0])
    return {key for m in models if kind in get_args(m.model_fields["kind"].annotation) for key in m.model_fields}


class RollingConfig(Config):
    """Windows of `window` rows, which end `step` rows apart."""

    window: Annotated[Whole, Field(ge=2)]
    step: Count = 1

    @model_validator(mode="before")
    @classmethod
    def _has_window(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and given.get("window") is None:
            raise ValueError("window is required: the number of rows in each window, such as --window 500")
        return given

    @model_validator(mode="after")
    def _is_history(self) -> Self:
        if not isinstance(self.scenarios, TableSettings):
            raise ValueError("rolling needs a table of dated rows, so scenarios.kind can't name a law")
        if self.scenarios.stream is True:
            raise ValueError("rolling holds its history in memory, so it takes no scenarios.stream")
        if self.scenarios.holdout:
            raise ValueError("rolling takes no scenarios.holdout: its backtest is the test on rows that weren't seen")
        return self
