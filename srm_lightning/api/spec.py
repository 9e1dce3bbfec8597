"""The description of a problem: its settings, its scenarios and its utility."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd
import torch

from srm_lightning.api.importance import check_coverage, choose_proposal
from srm_lightning.config.settings import COLUMN_KEYS, Config, LawSettings
from srm_lightning.config.table_settings import SideTableSettings
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError
from srm_lightning.output.files import INPUT_FILE, choose_weight_column
from srm_lightning.problem.exponential import BaseExponential
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.serialisation import build_utility
from srm_lightning.ranks import Ranks
from srm_lightning.scenarios.loading import load_scenarios
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.source import ScenarioSource
from srm_lightning.scenarios.table import ScenarioTable
from srm_lightning.solvers.draws import Dependence, Draws

# An alpha that was written out in a config still follows the standard deviations if it agrees with them this closely.
SAME_ALPHA = 1e-9
# These settings may name a column of the institution table, and are needed before the scenarios can be drawn.
_LAW_KEYS = ("scenarios.mean", "scenarios.std")


@dataclass(frozen=True, eq=False)
class PythonInputs:
    """Objects that a user passed in Python. Each takes the place of the file or the section that the config names."""

    scenarios: Any = None
    utility: Any = None
    institution_table: pd.DataFrame | None = None
    positions: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class ProblemSpec:
    """Everything that defines a problem. Changing it returns a new spec.

    Attributes:
        config: The settings. None of them names a column of the institution table; they have its values instead.
        source: The scenarios.
        utility: A utility that was given as an object, and takes the place of the config's.
        table_columns: The column that each setting was read from, by the setting's dotted key.
        table_file: The setting `institution_table` for those columns, if the table is a file.
        existing_problem: A problem that was already built for these scenarios, to use in place of a new one.
    """

    config: Config
    source: ScenarioSource
    utility: Any = None
    table_columns: Mapping[str, str] = field(default_factory=dict)
    table_file: str | SideTableSettings | None = None
    existing_problem: Problem | None = None

    @classmethod
    def read(
        cls,
        config: Config,
        inputs: PythonInputs,
        ranks: Ranks,
        as_history: bool = False,
        list_variants: Callable[["ProblemSpec"], Sequence["ProblemSpec"]] = lambda spec: [spec],
    ) -> "ProblemSpec":
        """Read the scenarios and the institution table that a config names.

        Args:
            config: The settings as the user gave them.
            inputs: The objects that take the place of files.
            ranks: The processes that share the first pass over a stream.
            as_history: Whether the scenarios are for rolling windows, and so keep their gaps.
            list_variants: Lists the variants of a problem that will be solved on these scenarios. Importance sampling
                aims at all of them.

        Raises:
            InputError: If a table can't be read, or lacks a column or an institution that the settings need.
        """
        institutions = None
        table_file = None
        columns = config.institution_columns
        if config.institution_table is not None:
            file = SideTableSettings.from_setting(config.institution_table)
            if inputs.institution_table is None:
                table_file = file.path if isinstance(config.institution_table, str) else file
            institutions = InstitutionTable(
                file if inputs.institution_table is None else inputs.institution_table, columns
            )
            _check_for_ambiguous_numbers(config, institutions)
        settings = config.scenarios if institutions is None else _fill_in_law(config, institutions).scenarios

        def describe(source: ScenarioSource) -> ProblemSpec:
            if institutions is None:
                return cls(config, source, inputs.utility)
            filled, source = _fill_in_columns(config, source, institutions)
            return cls(filled, source, inputs.utility, columns, table_file)

        def build_problems(table: ScenarioTable) -> list[Problem]:
            spec = describe(ScenarioSource(settings, table, table))
            return [variant.build_pilot_problem(table) for variant in list_variants(spec)]

        seed = config.seed if settings.seed is None else settings.seed
        source = load_scenarios(
            settings,
            config.seed,
            inputs.scenarios,
            positions=inputs.positions,
            institutions=institutions,
            as_history=as_history,
            ranks=ranks,
            choose_proposal=lambda law: choose_proposal(law, build_problems, seed),
        )
        if isinstance(settings, LawSettings) and settings.proposal is not None:
            warnings = check_coverage(source.law, build_problems, seed, source.proposal)
            table = replace(source.evaluation, warnings=(*source.evaluation.warnings, *warnings))
            source = replace(source, evaluation=table)
        return describe(source)

    @classmethod
    def from_table(cls, config: Config, table: ScenarioTable, utility: Any = None) -> Self:
        """Describe the problem on a table of P&L that needs no reading, and is both trained on and evaluated."""
        return cls(config, ScenarioSource(config.scenarios, table, table), utility)

    def with_changes(self, changes: Mapping[str, Any]) -> Self:
        """Return the problem on the same scenarios with other settings, given by dotted key and not validated."""
        columns = {key: name for key, name in self.table_columns.items() if key not in changes}
        return replace(self, config=self.config.with_settings(changes), table_columns=columns, existing_problem=None)

    @cached_property
    def problem(self) -> Problem:
        """The problem for the solvers. Building it checks the settings against the scenarios."""
        if self.existing_problem is not None:
            return self.existing_problem
        config = self.config
        if self.source.is_streamed:
            _check_streamable(config)
        _ = self.dependence  # A lag that is too long is refused before anything is solved.
        utility = self.utility
        if utility is None:
            utility = build_utility(**config.utility.model_dump(exclude_none=True))
        problem = Problem(
            self.source.evaluation,
            utility,
            threshold=config.threshold,
            level=config.level,
            buffers=config.get_setting("buffers"),
            groups=config.sharing.groups,
            floor=config.get_setting("sharing.floor"),
        )
        _restore_alpha_per_std(problem, config.get_setting("utility.alpha_was_per_std"))
        return problem

    def build_pilot_problem(self, table: ScenarioTable) -> Problem:
        """Build the problem on the rows of a pilot. It has no standard errors, so `error_lag` doesn't apply."""
        return ProblemSpec.from_table(self.config.with_settings({"error_lag": 0}), table, self.utility).problem

    @cached_property
    def dependence(self) -> Dependence:
        """The dependence between nearby rows that the standard errors allow for."""
        return Dependence.from_table(self.source.evaluation, self.config.error_lag)

    @property
    def work_size(self) -> float:
        """The number of cells to compute with. It is infinite if a user's code, whose cost is unknown, takes part."""
        config = self.config
        trains_user_code = config.primal.network or config.dual.network or not isinstance(config.method, str)
        if trains_user_code or not self.problem.utility.is_built_in:
            return math.inf
        return self.source.cell_count

    def build_sample(self, table: ScenarioTable | None = None) -> Sample:
        """Return the evaluation rows, or another `table`, as the solvers see them: as tensors, with the buffers."""
        return self.problem.with_buffers(Sample.from_table(self.source.evaluation if table is None else table))

    def describe_draws(self, table: ScenarioTable | None = None) -> Draws:
        """Return how the evaluation rows, or the `table` that a stream keeps, were drawn, for the standard errors."""
        table = self.source.evaluation if table is None else table
        proposal = self.source.proposal
        strata = None if proposal is None else torch.from_numpy(proposal.assign_components(len(table)))
        return Draws(torch.from_numpy(table.draw_counts), self.dependence, strata)

    @cached_property
    def resolved_config(self) -> Config:
        """The settings with alpha written out, absolute paths and no output folder, so that they repeat the run."""
        problem = self.problem
        utility = (
            self.config.utility.model_dump() if self.config.utility.kind == "custom" else problem.utility.describe()
        )
        if isinstance(problem.utility, BaseExponential):
            utility["alpha_was_per_std"] = problem.utility.per_std
        changes = {"output_dir": None, "scenarios": self.describe_scenarios(), "utility": utility}
        return validate(dict(self.config) | changes | problem.describe())

    @cached_property
    def saved_config(self) -> Config:
        """The resolved settings as a run saves them."""
        return self.with_table_references(self.resolved_config)

    def with_table_references(self, config: Config) -> Config:
        """Make a config name the institution table's file and columns again, so that a resumed run sees any change.

        The values of a table in memory stay written out. So do the exposures, if the scenarios came from memory.
        """
        columns = {key: name for key, name in self.table_columns.items() if config.get_setting(key) is not None}
        if self.table_file is None or not columns:
            return config
        return config.with_settings({**columns, "institution_table": self.table_file})

    def describe_scenarios(self) -> dict[str, Any]:
        """Return the section `scenarios` that gives the same scenarios again.

        For a table in memory, it names the file that a run saves beside its config.
        """
        section = self.source.settings.model_dump()
        table = self.source.memory_table
        if table is None:
            return section | dict(self.source.plan)
        return {
            "path": INPUT_FILE,
            "weight_column": choose_weight_column(table),
            **{key: section[key] for key in ("holdout", "seed", "volatility_decay", "positions")},
            # The saved table has been read once already, so the reader has nothing left to guess or to check.
            "layout": "wide",
            "columns": list(table.names),
            "check_values": False,
            "skip_rows": [],
        }


def _check_streamable(config: Config) -> None:
    """Raise InputError if a setting needs the whole table in memory."""
    needs_memory = {
        "method paper": config.method == "paper",
        "benchmark: true": config.benchmark is True,
        "error_lag": config.error_lag not in ("auto", 0),
    }
    for setting, is_set in needs_memory.items():
        if is_set:
            raise InputError(
                f"{setting} can't be streamed. Leave it out, or set scenarios.stream to false if the table fits in "
                "memory."
            )


def _restore_alpha_per_std(problem: Problem, per_std: float | None) -> None:
    """Let alpha follow the standard deviations in the sensitivities, if a saved config says so and it still does."""
    utility = problem.utility
    if not per_std or not isinstance(utility, BaseExponential):
        return
    relative_errors = (utility.alpha * problem.measured_std / per_std - 1).abs()
    if (relative_errors < SAME_ALPHA).all():
        utility.per_std = per_std


def _check_for_ambiguous_numbers(config: Config, institutions: InstitutionTable) -> None:
    """Refuse a number, such as `buffers: 2024`, that is also the name of a column. Zero, the usual default, passes."""
    for key in COLUMN_KEYS:
        value = config.get_setting(key)
        if not (isinstance(value, float) and value):
            continue
        name = f"{value:.15g}"
        if name in institutions.headings:
            raise InputError(
                f"{key}: {name} could be a number or the column {name!r} of {institutions.source}. Give that column a "
                "name that isn't a number."
            )


def _fill_in_law(config: Config, institutions: InstitutionTable) -> Config:
    """Replace the names of columns in a law's settings with their values."""
    keys = [key for key in _LAW_KEYS if key in config.institution_columns]
    if not keys:
        return config
    mappings = [config.get_setting(key) for key in _LAW_KEYS if isinstance(config.get_setting(key), Mapping)]
    names = list(mappings[0]) if mappings and mappings[0] else institutions.read_names()
    return config.with_settings({key: institutions.read_numbers(key, names) for key in keys})


def _fill_in_columns(
    config: Config, source: ScenarioSource, institutions: InstitutionTable
) -> tuple[Config, ScenarioSource]:
    """Replace the names of columns in a config with their values, and add the table's messages to the source's."""
    table = source.evaluation
    values = {
        key: institutions.read_groups(key, table.names)
        if key == "sharing.groups"
        else institutions.read_numbers(key, table.names)
        for key in config.institution_columns
    }
    config = config.with_settings({"scenarios": source.settings, "institution_table": None} | values)
    table = replace(
        table, notes=(*table.notes, *institutions.notes), warnings=(*table.warnings, *institutions.warnings)
    )
    training = table if source.training is source.evaluation else source.training
    return config, replace(source, settings=config.scenarios, training=training, evaluation=table)
