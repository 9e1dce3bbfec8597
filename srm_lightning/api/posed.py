"""A finished run's problem as its user posed it, to be changed and solved again."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from srm_lightning.api.reference import solve_directly
from srm_lightning.api.resolve import build_problem, resolve
from srm_lightning.config.overrides import apply_overrides, find
from srm_lightning.config.settings import COLUMN_KEYS, Config
from srm_lightning.config.user_code import importing_from
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError
from srm_lightning.output.files import INPUT
from srm_lightning.problem.serialisation import build_utility
from srm_lightning.results.record import RunRecord
from srm_lightning.results.tables import floors
from srm_lightning.scenarios.positions import POSITIONS, held_instruments
from srm_lightning.scenarios.sources import ScenarioSource, load_scenarios, samples_of
from srm_lightning.scenarios.table import ScenarioTable

# The settings that give each member a value.
BY_MEMBER = ("buffers", "sharing.floor", "sharing.groups", "utility.alpha", "utility.beta", "scenarios.exposures")
# P&L that was read again is the same if it differs by less than this share of the scale, as products round.
SAME_PNL = 1e-11
_REMEDY = "Restore them, or make a new run."
_OF_PROBLEM = ("seed", "tolerance", "scenarios", "utility", "threshold", "level", "buffers", "error_lag", "sharing")


def setting(settings: Mapping[str, Any], key: str) -> Any:
    return find(settings, tuple(key.split(".")))


def by_member(key: str, value: Any, members: Sequence[str]) -> Any:
    """A list as a mapping by name, and groups as each member's group. One value for all stays as it is."""
    if isinstance(value, list):
        if len(value) != len(members):
            raise InputError(f"{key} has {len(value)} values, but there are {len(members)} institutions.")
        return dict(zip(members, value, strict=True))
    if key == "sharing.groups" and isinstance(value, dict) and all(isinstance(each, list) for each in value.values()):
        return {str(name): group for group, names in value.items() for name in names}
    return value


def is_column(key: str, value: Any) -> bool:
    return isinstance(value, str) and not (key == "sharing.groups" and value in ("all", "none"))


def for_each(key: str, value: Any, members: Sequence[str]) -> dict[str, Any]:
    if value is None or isinstance(value, dict):
        return value or {}
    return {name: name if key == "sharing.groups" and value == "none" else value for name in members}


def settings_of(run: RunRecord) -> dict[str, Any]:
    """The config's keys for the problem. They name no column, and are `by_member`. Alpha is as it was asked for."""
    settings = {key: copy.deepcopy(run.config[key]) for key in _OF_PROBLEM if key in run.config}
    members = list(run.allocations.index)
    # Runs from before format version 3 have no `table_values`, but their results hold most of them.
    known = {
        "buffers": run.buffers or 0,
        "sharing.groups": run.groups,
        "scenarios.exposures": run.read_as.get("exposures"),
    }
    known |= {"sharing.floor": floors(run).tolist()} if run._policy is not None else {}
    known |= run.table_values
    for key in COLUMN_KEYS:
        value = setting(settings, key)
        if is_column(key, value):
            if key not in known:
                raise InputError(f"This run didn't record the values of {key}. Run its config again.")
            value = known[key]
        if value is not None:
            apply_overrides(settings, {key: by_member(key, value, members) if key in BY_MEMBER else value})
    if per_std := settings["utility"].pop("alpha_was_per_std", None):
        settings["utility"] |= {"alpha": None, "alpha_per_std": per_std}
    if "fresh" in settings["scenarios"]:
        settings["scenarios"]["fresh"] = False
    return settings


def config_for(settings: Mapping[str, Any], members: Sequence[str]) -> Config:
    """The config of these `members` alone, to be solved by method reference."""
    content = copy.deepcopy(dict(settings))
    for key in BY_MEMBER:
        if isinstance(value := setting(content, key), dict):
            value = {name: value[name] for name in members if name in value}
            if key == "sharing.groups":
                value = {
                    group: [name for name in value if value[name] == group] for group in dict.fromkeys(value.values())
                }
            apply_overrides(content, {key: value})
    return validate(content | {"method": "reference", "benchmark": False, "wandb": {"mode": "disabled"}})


def columns_needed(members: Sequence[str], positions: pd.DataFrame | None) -> Sequence[str]:
    """Of the scenarios."""
    return members if positions is None else held_instruments(positions)


@dataclass(frozen=True, eq=False)
class Posed:
    """Change it with `dataclasses.replace`.

    Attributes:
        run: The run that it came from.
        settings: As `problem_settings` gives them. Values for those who are no members do no harm.
        source: The table as it was read, which may have more columns than are needed; or the streamed run whose
            scenarios are to be read again.
        utility: The user's own, which takes the place of the settings'.
    """

    run: RunRecord
    settings: dict[str, Any]
    members: tuple[str, ...]
    source: ScenarioTable | RunRecord
    positions: pd.DataFrame | None
    utility: Any

    @classmethod
    def of(cls, run: RunRecord) -> Self:
        settings = settings_of(run)
        utility: Any = run._live_objects.utility
        if utility is None and settings["utility"]["kind"] == "custom":
            with _trusting(run, settings["utility"]["target"]):
                utility = build_utility(**settings["utility"])
        at_hand = run._live_objects.source
        source = run if run.streamed else at_hand if isinstance(at_hand, ScenarioTable) else read_again(run)
        return cls(run, settings, tuple(run.allocations.index), source, run._positions, utility)

    @property
    def columns(self) -> Sequence[str]:
        return columns_needed(self.members, None if self.positions is None else self.positions.loc[list(self.members)])

    def has_other_exposures(self, other: "Posed") -> bool:
        """Whether any member of both has."""
        key, common = "scenarios.exposures", [name for name in self.members if name in other.members]
        own, others = (for_each(key, setting(each.settings, key), common) for each in (self, other))
        return any(own.get(name) != others.get(name) for name in common)

    def answer(self) -> RunRecord:
        """The unchanged problem's, by method reference as it is today. That is the run itself, if it was so solved."""
        run = self.run
        shares_by_need = run._policy is not None and run._policy.std is not None
        is_current = shares_by_need or run.config["utility"]["kind"] != "piecewise_linear"
        return run if run.method == "reference" and is_current else self.solve()

    def solve(self) -> RunRecord:
        """By method reference, from the run's totals if the groups are the same."""
        config = config_for(self.settings, self.members)
        split = self._samples(config)
        problem = build_problem(config, split, self.utility)
        policy = self.run._policy
        near = policy.totals if policy is not None and list(self.run.groups) == list(problem.sharing.members) else None
        record = solve_directly(resolve(config, problem, split), problem, split, near)
        exposures = config.at("scenarios.exposures") or self.run.read_as.get("exposures")
        if isinstance(exposures, list | dict):
            exposures = by_member("exposures", exposures, list(self.run.allocations.index))
            exposures = {name: exposures[name] for name in self.members if name in exposures}
        return replace(record, read_as=self.run.read_as | ({} if exposures is None else {"exposures": exposures}))

    def _samples(self, config: Config) -> ScenarioSource:
        """With settings that give them again."""
        source, positions = self.source, self.positions
        if positions is None:
            chosen: dict[str, Any] = {"columns": list(self.members)}
            if config.scenarios.kind == "file":
                chosen["include"] = []
            settings = config.scenarios.model_copy(update=chosen)
        else:
            settings = config.scenarios.model_copy(update={"positions": POSITIONS})
            positions = positions.loc[list(self.members)]
        if isinstance(source, RunRecord):
            return _streamed_again(source, settings, config.seed, positions)
        source = source.only(self.members) if positions is None else source
        split = samples_of(settings, config.seed, source, positions)
        # Without a column that had gaps, the file would be read otherwise. The answer then keeps its own table.
        before, now = columns_needed(list(self.run.allocations.index), self.run._positions), self.columns
        may_differ = getattr(settings, "missing", "error") != "error" and not set(before) <= set(now)
        return replace(split, table=source if may_differ or getattr(settings, "path", None) == INPUT else None)


def _streamed_again(run: RunRecord, settings: Any, seed: int, positions: pd.DataFrame | None) -> ScenarioSource:
    """It is refused unless the columns that the run read are as they were. A built-in law's can only be."""
    assert run.streamed is not None
    law = run._live_objects.source
    with _trusting(run, getattr(settings, "target", None) if law is None else None):
        try:
            split = load_scenarios(settings, seed, law, positions=positions)
        except InputError as error:
            raise InputError(f"Can't stream the run's scenarios again. {error.cause}") from None
    assert split.stream is not None
    before, now = run.streamed["checksums"], split.stream.checksums
    if settings.kind in ("file", "custom") and any(before[name] != now[name] for name in before.keys() & now.keys()):
        if getattr(settings, "missing", None) == "drop" and before.keys() != now.keys():
            raise InputError("With those columns the gaps leave other scenarios than the run had. Make a new run.")
        what = getattr(settings, "path", "its law")
        raise InputError(f"The run's scenarios have changed since it was made: {what} now gives others. {_REMEDY}")
    return split


def read_again(run: RunRecord) -> ScenarioTable:
    """The table that the run read or drew. It is refused unless it gives the run's own P&L."""
    settings = settings_of(run)
    section, table = settings["scenarios"], None
    if section["kind"] != "file" and run._positions is None:
        return replace(run._scenarios, notes=tuple(run.notes[:1]))
    if run._table is not None:
        table = pd.DataFrame(run._table.pnl, run._table.labels, list(run._table.names))
        table = table if run._table.weights is None else table.assign(**{section["weight_column"]: run._table.weights})
    what = section.get("path") or f"the {section['kind']} law"
    config = config_for(settings, list(run.allocations.index))
    with _trusting(run, section.get("target")):
        try:
            split = load_scenarios(config.scenarios, config.seed, table, positions=run._positions)
        except InputError as error:
            raise InputError(f"The run's scenarios have changed or gone since it was made. {error.cause}") from None
    assert split.source is not None
    if not _is_the_runs(split.evaluation, run) or run.source_digest not in (None, split.source.fingerprint()):
        raise InputError(f"The run's scenarios have changed since it was made: {what} now gives others. {_REMEDY}")
    return split.source


def _is_the_runs(scenarios: ScenarioTable, run: RunRecord) -> bool:
    own = run._scenarios
    return (
        (scenarios.names, len(scenarios)) == (own.names, len(own))
        and np.allclose(scenarios.pnl, own.pnl, SAME_PNL, SAME_PNL * run.scale)
        and np.allclose(scenarios.probabilities, own.probabilities, SAME_PNL, 0)
    )


@contextmanager
def _trusting(run: RunRecord, code: str | None) -> Iterator[None]:
    """Inside, the user's `code` may be imported, if there is any."""
    folder = run._live_objects.trusted_folder
    if code is not None and folder is None:
        raise InputError(
            f"Solving this run again needs {code}, and importing that runs its code. If you trust it, use "
            "load(folder, trust_code=True) or --trust_code."
        )
    with importing_from(*([] if folder is None else [folder])):
        yield
