"""A finished run's problem while a what-if or an explanation changes it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from srm_lightning.api.backends import ReferenceBackend
from srm_lightning.api.importance import check_coverage
from srm_lightning.api.pipeline import run_pipeline
from srm_lightning.api.run_inputs import (
    allow_imports,
    build_config,
    expand_to_members,
    get_setting,
    key_by_member,
    recover_settings,
    reload_table,
    reopen_stream,
)
from srm_lightning.api.spec import ProblemSpec
from srm_lightning.config.settings import Config, LawSettings
from srm_lightning.errors import InputError
from srm_lightning.output.files import INPUT_FILE
from srm_lightning.output.store import describe_edits
from srm_lightning.problem.serialisation import build_utility
from srm_lightning.ranks import Ranks
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.laws import Law, MarginalLaw, PortfolioLaw
from srm_lightning.scenarios.loading import load_law
from srm_lightning.scenarios.positions import POSITIONS_FILE, held_instruments
from srm_lightning.scenarios.source import ScenarioSource, build_source
from srm_lightning.scenarios.table import ScenarioTable


@dataclass(frozen=True, eq=False)
class SpecDraft:
    """The inputs from which a changed `ProblemSpec` is built. Change them with `dataclasses.replace`.

    Unlike a spec, a draft need not be consistent between two changes. For example, a member may have joined and have no
    buffer yet. `build_spec` checks it.

    Attributes:
        run: The run that the draft came from.
        settings: The settings, as `recover_settings` gives them. Values for those who are not members are ignored.
        members: The members, in column order.
        scenarios: The table as it was read, which may have more columns than are needed. For a stream, it is the run
            whose scenarios are to be read again.
        positions: The members' positions, if the scenarios are those of instruments.
        utility: The user's own utility, which takes the place of that in the settings.
        law: The law from which importance sampling drew the scenarios, if it did and the law is available.
    """

    run: RunRecord
    settings: dict[str, Any]
    members: tuple[str, ...]
    scenarios: ScenarioTable | RunRecord
    positions: pd.DataFrame | None
    utility: Any
    law: Law | None

    @classmethod
    def from_run(cls, run: RunRecord) -> Self:
        """Recover a run's problem. Its scenarios are read again unless they are still in memory.

        Raises:
            InputError: If the run's own files or its scenarios have changed since it was made.
        """
        if run._edited_files:
            raise InputError(
                f"{describe_edits(run._edited_files)} It can't be solved again. Restore its files, or make a new run."
            )
        settings = recover_settings(run)
        utility: Any = run._live_objects.utility
        if utility is None and settings["utility"]["kind"] == "custom":
            with allow_imports(run, settings["utility"]["target"]):
                utility = build_utility(**settings["utility"])
        scenarios: ScenarioTable | RunRecord
        if run.streamed:
            scenarios = run
        elif isinstance(run._live_objects.source, ScenarioTable):
            scenarios = run._live_objects.source
        else:
            scenarios = reload_table(run)
        return cls(
            run, settings, tuple(run.allocations.index), scenarios, run._positions, utility, _recover_law(run, settings)
        )

    @property
    def needed_columns(self) -> Sequence[str]:
        """The columns of the scenarios that the members need: their own, or the instruments that they hold."""
        return self.members if self.positions is None else held_instruments(self.positions.loc[list(self.members)])

    def has_other_exposures(self, other: "SpecDraft") -> bool:
        """Return whether any member of both drafts has a different exposure in each."""
        key = "scenarios.exposures"
        common = [name for name in self.members if name in other.members]
        exposures = expand_to_members(key, get_setting(self.settings, key), common)
        other_exposures = expand_to_members(key, get_setting(other.settings, key), common)
        return any(exposures.get(name) != other_exposures.get(name) for name in common)

    def build_spec(self, ranks: Ranks) -> ProblemSpec:
        """Validate the settings and select the scenarios for the current members."""
        config = build_config(self.settings, self.members)
        return ProblemSpec(config, self._select_scenarios(config, ranks), self.utility)

    def solve(self, ranks: Ranks) -> RunRecord:
        """Solve the draft by the reference method, starting from the run's totals if the groups are the same."""
        spec = self.build_spec(ranks)
        policy = self.run._policy
        has_same_groups = list(self.run.groups) == list(spec.problem.sharing.members)
        initial_totals = policy.totals if policy is not None and has_same_groups else None
        record = run_pipeline(spec, ReferenceBackend(initial_totals), ranks)
        record.warnings[:0] = self._check_coverage(spec)
        return replace(record, read_as=self._describe_values(spec.config), file_digest=self.run.file_digest)

    def solve_unchanged(self, ranks: Ranks) -> RunRecord:
        """Return the answer of the current reference method for an unchanged draft. That may be the run itself."""
        run = self.run
        # Before format version 3, a fund was not shared in proportion to need.
        shares_by_need = run._policy is not None and run._policy.std is not None
        is_current = shares_by_need or run.config["utility"]["kind"] != "piecewise_linear"
        return run if run.method == "reference" and is_current else self.solve(ranks)

    def _check_coverage(self, spec: ProblemSpec) -> list[str]:
        """Return a warning if the scenarios are an importance sample that covers the spec's stress poorly."""
        settings = spec.config.scenarios
        if not isinstance(settings, LawSettings) or settings.sampling == "plain":
            return []
        seed = spec.config.seed if settings.seed is None else settings.seed
        source = spec.source
        return check_coverage(source.law, lambda table: [spec.build_pilot_problem(table)], seed, source.proposal)

    def _select_scenarios(self, config: Config, ranks: Ranks) -> ScenarioSource:
        """Restrict the run's scenarios to the current members and positions.

        Returns:
            The selected scenarios, with the settings that a saved run needs to load them again.

        Raises:
            InputError: If a stream can't be opened again, or has changed since the run.
        """
        changes: dict[str, Any]
        if self.positions is None:
            positions = None
            changes = {"columns": list(self.members)}
            if config.scenarios.kind == "file":
                changes["include"] = []
        else:
            positions = self.positions.loc[list(self.members)]
            changes = {"positions": POSITIONS_FILE}
        settings = config.scenarios.model_copy(update=changes)
        if isinstance(self.scenarios, RunRecord):
            return reopen_stream(self.scenarios, settings, config.seed, positions, ranks)

        table = self.scenarios.select_columns(self.members) if positions is None else self.scenarios
        source = build_source(settings, config.seed, table, positions)
        if self.law is not None:
            law = MarginalLaw(self.law, self.members) if positions is None else PortfolioLaw(self.law, positions)
            source = replace(source, law=law)
        # Without a column that had gaps, the file would give other rows. The new run must then save its own table.
        run = self.run
        old_columns = list(run.allocations.index) if run._positions is None else held_instruments(run._positions)
        allows_gaps = getattr(settings, "missing", "error") != "error"
        may_read_differently = allows_gaps and not set(old_columns) <= set(self.needed_columns)
        must_save_table = may_read_differently or getattr(settings, "path", None) == INPUT_FILE
        return replace(source, memory_table=table if must_save_table else None)

    def _describe_values(self, config: Config) -> dict[str, Any]:
        """Return the run's `read_as`, with the exposures of the current members."""
        exposures = config.get_setting("scenarios.exposures") or self.run.read_as.get("exposures")
        if exposures is None:
            return dict(self.run.read_as)
        if isinstance(exposures, list | dict):
            by_member = key_by_member("exposures", exposures, list(self.run.allocations.index))
            exposures = {name: by_member[name] for name in self.members if name in by_member}
        return self.run.read_as | {"exposures": exposures}


def _recover_law(run: RunRecord, settings: dict[str, Any]) -> Law | None:
    """Return the law of an importance sample, or None if the run has no such sample or its law can't be built."""
    section = settings["scenarios"]
    if section.get("sampling") != "importance":
        return None
    if run._live_objects.law is not None:
        return run._live_objects.law
    law_settings = build_config(settings, list(run.allocations.index)).scenarios
    assert isinstance(law_settings, LawSettings)
    with suppress(InputError), allow_imports(run, section.get("target")):
        return load_law(law_settings)
    return None
