"""`Config`, which holds every setting of a run, and its sections for laws, utilities, sharing and W&B.

A setting that is described as "per institution" takes one number for all, a list in column order, a mapping by name, or
the name of a column of the institution table.
"""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias, get_args

from pydantic import Discriminator, Field, Tag, field_serializer, model_validator

from srm_lightning.config.parts import Part, to_yaml_value
from srm_lightning.config.section import (
    ColumnName,
    Count,
    Integer,
    Name,
    Names,
    Number,
    NumberPerInstitution,
    Positive,
    Section,
    Seed,
)
from srm_lightning.config.table_settings import PositionsSettings
from srm_lightning.config.table_settings import SideTableSettings as SideTableSettings
from srm_lightning.config.table_settings import TableSettings as TableSettings
from srm_lightning.config.training_settings import StageSettings, TrainerSettings, classify_choice, get_stage_defaults

# The default of `utility.alpha_per_std`.
DEFAULT_ALPHA_PER_STD = 0.5
# The settings that may name a column of the institution table.
COLUMN_KEYS = (
    "scenarios.exposures",
    "scenarios.mean",
    "scenarios.std",
    "utility.alpha",
    "utility.beta",
    "buffers",
    "sharing.floor",
    "sharing.groups",
)


class LawSettings(Section):
    """The keys that the section `scenarios` has whenever the scenarios are drawn from a probability law.

    Attributes:
        kind: The name of the law.
        n_train: The number of scenarios for training.
        n_test: The number of scenarios in the separate sample on which the results are computed.
        fresh: Whether to draw `n_train` new scenarios for every epoch.
        stream: Whether to draw the scenarios in blocks instead of holding them in memory. `auto` decides by their size.
        columns: The law's institutions to keep. None keeps all.
        positions: The file of the members' holdings. The law is then that of the instruments.
        seed: The seed for drawing the scenarios. None uses the run's seed.
    """

    kind: str
    n_train: Count = 50_000
    n_test: Count = 50_000
    fresh: bool = False
    stream: Literal["auto"] | bool = "auto"
    columns: Annotated[Names, Field(min_length=1)] | None = None
    positions: Name | PositionsSettings | None = None
    seed: Seed | None = None


class CustomLawSettings(LawSettings):
    """A law that the user supplies.

    Attributes:
        target: The name of the law, as `module:Name` or `file.py:Name`.
        args: Its keyword arguments.
    """

    kind: Literal["custom"]
    target: str
    args: dict[str, Any] = {}

    @field_serializer("args")
    def _serialise_args(self, args: dict[str, Any]) -> Any:
        """Return the arguments in a form that YAML can hold."""
        return to_yaml_value(args)


class BetaSettings(LawSettings):
    """The law in which each institution's P&L is its own Beta(a, b) variable plus a common one.

    Attributes:
        institutions: The number of institutions.
        a: The first shape parameter of the Beta distribution.
        b: The second shape parameter.
    """

    kind: Literal["beta"]
    institutions: Count = 10
    a: Positive = 2.0
    b: Positive = 5.0


class _EllipticalSettings(LawSettings):
    """The keys that the Gaussian and Student t laws share.

    Attributes:
        mean: The mean P&L, per institution.
        cov: The covariance matrix, in place of `std` and `correlation`.
        std: The standard deviation of the P&L, per institution.
        correlation: One correlation for all pairs, or a matrix.
        fixed_sum: A value of the summed P&L on which the law is conditioned.
    """

    mean: NumberPerInstitution = 0.0
    cov: list[list[Number]] | None = None
    std: NumberPerInstitution | None = None
    correlation: Number | list[list[Number]] | None = None
    fixed_sum: Number | None = None


class GaussianSettings(_EllipticalSettings):
    """The multivariate Gaussian law.

    Attributes:
        kind: Always `gaussian`.
    """

    kind: Literal["gaussian"]


class StudentTSettings(_EllipticalSettings):
    """The multivariate Student t law. `cov` and `std` describe the law itself, and not its scale matrix.

    Attributes:
        df: The degrees of freedom, which must be above 2 for the variance to be finite.
    """

    kind: Literal["student_t"]
    df: Annotated[Number, Field(gt=2)]


class RiskAversionSettings(Section):
    """The keys that the exponential utilities share. After validation, one of `alpha` and `alpha_per_std` is None.

    Attributes:
        kind: The name of the utility.
        alpha: The risk aversion, per institution.
        alpha_per_std: A number that is divided by each institution's standard deviation to give its `alpha`.
        alpha_was_per_std: The `alpha_per_std` from which `alpha` was computed. A saved config writes `alpha` out, and
            records its origin here.
    """

    kind: str
    alpha: Positive | list[Positive] | dict[Name, Positive] | ColumnName | None = None
    alpha_per_std: Positive | None = None
    alpha_was_per_std: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _choose_risk_aversion(cls, content: Any) -> Any:
        """Clear `alpha_per_std` if `alpha` is set, and otherwise fill in its default."""
        if not isinstance(content, Mapping):
            return content
        alpha_per_std = content.get("alpha_per_std")
        if alpha_per_std is None:
            alpha_per_std = DEFAULT_ALPHA_PER_STD
        if content.get("alpha") is None:
            return {**content, "alpha_per_std": alpha_per_std}
        if alpha_per_std != DEFAULT_ALPHA_PER_STD:
            raise ValueError("give alpha or alpha_per_std, not both; set the other to null")
        return {**content, "alpha_per_std": None}


class ExponentialSettings(RiskAversionSettings):
    """The exponential utility, or the paper's paired exponential utility.

    Attributes:
        kind: `exponential` for U(z) = sum (1 - exp(-alpha_n z_n)) / alpha_n, or `paired_exponential` for
            U(z) = N^2 / 2 - (sum exp(-alpha_n z_n))^2 / 2.
    """

    kind: Literal["exponential", "paired_exponential"]


class CoupledSettings(RiskAversionSettings):
    """The coupled exponential utility, U(z) = sum (1 - exp(-alpha_n z_n)) + 1 - exp(-p sum beta_n z_n).

    Attributes:
        beta: The weight in the systemic term, per institution.
        p: The risk aversion of the systemic term.
    """

    kind: Literal["coupled_exponential"]
    beta: NumberPerInstitution
    p: Positive = 2.0


class QuadraticSettings(Section):
    """The quadratic utility, U(z) = sum z - (1 - k) / 2 sum s^2 - k / 2 (sum s)^2, where s = max(-z, 0).

    Attributes:
        interaction: The weight k of the squared sum of the shortfalls.
    """

    kind: Literal["quadratic"]
    interaction: Annotated[Number, Field(ge=0, le=1)] = 0.0


class PiecewiseLinearSettings(Section):
    """The piecewise linear utility, U(z) = sum (w max(z, 0) - max(-z, 0)).

    Attributes:
        gain_weight: The weight w of gains. With zero, the utility is minus the uncovered loss, as in a default fund.
    """

    kind: Literal["piecewise_linear"]
    gain_weight: Annotated[Number, Field(ge=0, lt=1)] = 0.5


class CustomSettings(Section):
    """A utility that the user supplies.

    Attributes:
        target: The name of the utility, as `module:Name` or `file.py:Name`.
        args: Its keyword arguments.
    """

    kind: Literal["custom"]
    target: str
    args: dict[str, Any] = {}


class SharingSettings(Section):
    """The rules for moving cash between institutions.

    Attributes:
        groups: The groups within which cash is shared: `all` for one group, `none` for one group per institution, a
            mapping from each group's name to its members, or a column of the institution table.
        floor: The least cash that may be given, per institution. None sets no limit.
    """

    groups: Name | dict[Name, Names] = "all"
    floor: NumberPerInstitution | None = None


class WandbSettings(Section):
    """The settings for logging to Weights & Biases. Any that is left unset follows W&B's own settings.

    Attributes:
        mode: Whether the run is logged `online`, `offline` or not at all (`disabled`). `auto` follows W&B's mode.
        project: The project that the run belongs to.
        entity: The user or team that owns the project.
        group: The group of runs that the run belongs to.
        name: The name of the run.
        tags: The tags of the run.
        log_model: Whether to upload the policy as a model artifact.
    """

    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: Name | None = None
    entity: Name | None = None
    group: Name | None = None
    name: Name | None = None
    tags: Names = []
    log_model: bool = False


ScenarioSettings: TypeAlias = Annotated[
    TableSettings | BetaSettings | GaussianSettings | StudentTSettings | CustomLawSettings, Field(discriminator="kind")
]
UtilitySettings: TypeAlias = Annotated[
    ExponentialSettings | CoupledSettings | QuadraticSettings | PiecewiseLinearSettings | CustomSettings,
    Field(discriminator="kind"),
]
MethodSetting: TypeAlias = Annotated[
    Annotated[Literal["certified", "paper", "reference"], Tag("built-in")] | Annotated[Part, Tag("part")],
    Discriminator(classify_choice),
]


def _get_global_seed() -> int:
    """Return the seed that Lightning's `seed_everything` left in the environment, or 0 if there is none."""
    seed = os.environ.get("PL_GLOBAL_SEED", "")
    return int(seed) if seed.isdecimal() else 0


class Config(Section):
    """All the settings of a run. A section that is left out takes its defaults.

    Attributes:
        seed: The seed for the samples, the networks and the batches. The default is that of `seed_everything`, or 0.
        output_dir: The folder for the run's files. With None, the command line makes a new folder under `runs/`.
        method: `certified`, `paper`, `reference`, or the user's method.
        tolerance: The largest gap between the bounds that counts as converged, as a fraction of the problem's scale.
        benchmark: Whether to compare the answer with an exact solution. `auto` does so if there is a closed form, or
            the problem is small enough.
        scenarios: The table or the law that gives the scenarios.
        institution_table: A file with one row per institution, whose columns other settings can name.
        utility: The utility U.
        threshold: The least acceptable mean utility, B.
        level: The tail level. U is averaged over the worst 1 - level of the scenarios.
        buffers: The capital that is already held, per institution.
        error_lag: The number of rows over which the standard errors allow for serial dependence. `auto` chooses it from
            the number of rows if they are dated.
        sharing: The groups and the floor.
        primal: The settings for training the primal stage.
        dual: The settings for training the dual stage.
        trainer: The arguments of Lightning's Trainer.
        wandb: The settings for Weights & Biases.

    Example:
        >>> Config.model_validate({"method": "paper", "primal": {"lr": 0.01}}).primal.double_every
        400
    """

    seed: Seed = Field(default_factory=_get_global_seed)
    output_dir: Name | None = None
    method: MethodSetting = "certified"
    tolerance: Annotated[Positive, Field(lt=1)] = 1e-4
    benchmark: Literal["auto"] | bool = "auto"
    scenarios: ScenarioSettings
    institution_table: Name | SideTableSettings | None = None
    utility: UtilitySettings
    threshold: Number = 0.0
    level: Number = 0.0
    buffers: NumberPerInstitution = 0.0
    error_lag: Literal["auto"] | Annotated[Integer, Field(ge=0)] = "auto"
    sharing: SharingSettings
    primal: StageSettings
    dual: StageSettings
    trainer: TrainerSettings
    wandb: WandbSettings

    @property
    def method_name(self) -> str:
        """The name of the built-in method, or of the class of the user's method."""
        return self.method if isinstance(self.method, str) else self.method.name

    @property
    def shows_progress(self) -> bool:
        """Whether progress is shown, which `trainer.enable_progress_bar` can turn off."""
        return bool(getattr(self.trainer, "enable_progress_bar", True))

    @property
    def institution_columns(self) -> dict[str, str]:
        """A mapping from the dotted key of each setting that names a column of the institution table to that name."""
        columns = {}
        for key in COLUMN_KEYS:
            value = self.get_setting(key)
            if isinstance(value, str) and not (key == "sharing.groups" and value in ("all", "none")):
                columns[key] = value
        return columns

    def get_setting(self, key: str) -> Any:
        """Return the setting with a dotted key such as "utility.alpha", or None if its section has no such key."""
        section_name, _, name = key.rpartition(".")
        section = getattr(self, section_name) if section_name else self
        return getattr(section, name, None)

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        """Return a copy of the config with some settings replaced, by dotted key. The new values are not validated."""
        updates: dict[str, Any] = {}
        for key, value in settings.items():
            top_key, _, inner_key = key.partition(".")
            if inner_key:
                section = updates.get(top_key, getattr(self, top_key))
                updates[top_key] = section.model_copy(update={inner_key: value})
            else:
                updates[top_key] = value
        return self.model_copy(update=updates)

    @classmethod
    def _suggest_key(cls, key: str) -> str:
        """Return a sentence that says where an unknown key belongs, or which key the user may have meant."""
        if key in ("window", "step"):
            return "It belongs to the command rolling."
        sections: dict[str, type[Section]] = {
            "sharing": SharingSettings,
            "scenarios": TableSettings,
            "utility": CoupledSettings,
            "trainer": TrainerSettings,
        }
        for name, section in sections.items():
            if key in section.model_fields:
                return f"Did you mean '{name}.{key}'?"
        return super()._suggest_key(key)

    @model_validator(mode="before")
    @classmethod
    def _fill_sections(cls, content: Any) -> Any:
        """Add the missing sections, the default kinds, and the method's defaults for the two stages."""
        if not isinstance(content, Mapping):
            return content
        section_defaults: dict[str, dict[str, Any]] = {
            "scenarios": {"kind": "file"},
            "utility": {"kind": "exponential"},
            "sharing": {},
            "trainer": {},
            "wandb": {},
            "primal": get_stage_defaults(content.get("method"), "primal", content.get("primal")),
            "dual": get_stage_defaults(content.get("method"), "dual", content.get("dual")),
        }
        filled_content = dict(content)
        if content.get("seed") is None:
            filled_content.pop("seed", None)  # A seed of null means the default.
        for name, defaults in section_defaults.items():
            section = {} if content.get(name) is None else content[name]
            filled_content[name] = {**defaults, **section} if isinstance(section, Mapping) else section
        return filled_content

    @model_validator(mode="after")
    def _check_level(self) -> Self:
        """Check that the level is a probability below one."""
        if not 0 <= self.level < 1:
            raise ValueError(f"level must be at least 0 and below 1, such as 0.95 for the worst 5%; got {self.level:g}")
        return self

    @model_validator(mode="after")
    def _check_stages(self) -> Self:
        """Check that each setting of a stage has an effect under the method, and agrees with the Trainer's."""
        has_check_interval = "val_check_interval" in (self.trainer.model_extra or {})
        trainer_period = getattr(self.trainer, "check_val_every_n_epoch", 1)
        for stage, settings in (("primal", self.primal), ("dual", self.dual)):
            for key in ("variance_weight", "hinge_weight", "double_every"):
                if getattr(settings, key) is not None and self.method == "certified":
                    raise ValueError(f"{stage}.{key} belongs to method paper; certified has no penalties")
            if settings.evaluate_every and (trainer_period not in (1, settings.evaluate_every) or has_check_interval):
                raise ValueError(f"{stage}.evaluate_every and the trainer both say when to evaluate. Set one to null")
        if not self.primal.epochs:
            raise ValueError("primal.epochs must be at least 1. To solve without training, use method reference")
        if self.dual.variance_weight is not None:
            raise ValueError("dual.variance_weight: only the primal has a variance penalty")
        if self.primal.theta_lr is not None:
            raise ValueError("primal.theta_lr: only the dual has a network Theta")
        if self.primal.centre_inputs or (self.dual.centre_inputs and self.method == "certified"):
            raise ValueError("centre_inputs belongs to the dual of method paper")
        return self

    @model_validator(mode="after")
    def _check_institution_table(self) -> Self:
        """Check that there is an institution table exactly when a setting names one of its columns."""
        columns = self.institution_columns
        if self.institution_table is None and columns:
            key, name = next(iter(columns.items()))
            forms = "'all', 'none', a mapping" if key == "sharing.groups" else "a number, a list, a mapping by name"
            raise ValueError(f"{key} should be {forms} or a column of institution_table, which isn't set; got {name!r}")
        if self.scenarios.positions is not None and ("scenarios.mean" in columns or "scenarios.std" in columns):
            raise ValueError(
                "with positions, scenarios.mean and scenarios.std describe the instruments, so they can't come from "
                "institution_table"
            )
        if self.institution_table is not None and not columns:
            path = getattr(self.institution_table, "path", self.institution_table)
            raise ValueError(
                f"institution_table: no setting uses {path}. "
                "Name one of its columns, as in buffers: equity, or set institution_table to null"
            )
        return self


class RollingConfig(Config):
    """The settings of `rolling`, which solves the problem on each window of a history.

    Attributes:
        window: The number of rows in each window.
        step: The number of rows between the ends of consecutive windows.
    """

    window: Annotated[Integer, Field(ge=2)]
    step: Count = 1

    @model_validator(mode="before")
    @classmethod
    def _require_window(cls, content: Any) -> Any:
        """Check that the length of the windows is set."""
        if isinstance(content, Mapping) and content.get("window") is None:
            raise ValueError("window is required: the number of rows in each window, such as --window 500")
        return content

    @model_validator(mode="after")
    def _check_scenarios(self) -> Self:
        """Check that the scenarios are a table that is held whole in memory."""
        if not isinstance(self.scenarios, TableSettings):
            raise ValueError("rolling needs a table of dated rows, so scenarios.kind can't name a law")
        if self.scenarios.stream is True:
            raise ValueError("rolling holds its history in memory, so it takes no scenarios.stream")
        if self.scenarios.holdout:
            raise ValueError("rolling takes no scenarios.holdout, because its backtest is already out of sample")
        return self


def get_keys_of_kind(section: str, kind: object) -> set[str]:
    """Return the keys that the section "scenarios" or "utility" has under a kind. An unknown kind has none."""
    annotated_union = ScenarioSettings if section == "scenarios" else UtilitySettings
    union = get_args(annotated_union)[0]
    keys: set[str] = set()
    for model in get_args(union):
        if kind in get_args(model.model_fields["kind"].annotation):
            keys.update(model.model_fields)
    return keys
