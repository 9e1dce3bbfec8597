"""Recovering the inputs of a finished run: its settings by member, and its scenarios as they were read."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.config.overrides import apply_overrides, get_nested
from srm_lightning.config.settings import COLUMN_KEYS, Config, LawSettings
from srm_lightning.config.table_settings import TableSettings
from srm_lightning.config.user_code import prepend_import_paths
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError
from srm_lightning.migrations import upgrade_saved_config
from srm_lightning.output.digests import digest_scenario_file
from srm_lightning.ranks import Ranks
from srm_lightning.results.columns import get_floors
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.loading import load_scenarios
from srm_lightning.scenarios.stream import StreamSource
from srm_lightning.scenarios.table import ScenarioTable

# The settings that give each member a value.
MEMBER_KEYS = ("buffers", "sharing.floor", "sharing.groups", "utility.alpha", "utility.beta", "scenarios.exposures")
# P&L that is read again counts as the same if it differs by less than this fraction of the scale, as products round.
SAME_PNL = 1e-11
GAPS_DIFFER = "With those columns the gaps leave other scenarios than the run had. Make a new run."

# The top-level keys that define the problem, as opposed to the way in which it is solved.
_PROBLEM_KEYS = ("seed", "tolerance", "scenarios", "utility", "threshold", "level", "buffers", "error_lag", "sharing")


def recover_settings(run: RunRecord) -> dict[str, Any]:
    """Return the settings of a run's problem, in a form that stays valid when members join or leave.

    They name no column of the institution table, and every list of values is a mapping by member. Alpha follows the
    standard deviations again if it did so when the run was made.

    Raises:
        InputError: If an old run named a column, and didn't record its values.
    """
    config = upgrade_saved_config(dict(run.config))
    settings = {key: copy.deepcopy(config[key]) for key in _PROBLEM_KEYS if key in config}
    members = list(run.allocations.index)
    column_values = _recover_column_values(run)
    for key in COLUMN_KEYS:
        value = get_setting(settings, key)
        if names_a_column(key, value):
            if key not in column_values:
                raise InputError(f"This run didn't record the values of {key}. Run its config again.")
            value = column_values[key]
        if value is not None:
            apply_overrides(settings, {key: key_by_member(key, value, members) if key in MEMBER_KEYS else value})
    per_std = settings["utility"].pop("alpha_was_per_std", None)
    if per_std:
        settings["utility"] |= {"alpha": None, "alpha_per_std": per_std}
    if "fresh" in settings["scenarios"]:
        settings["scenarios"]["fresh"] = False
    return settings


def build_config(settings: Mapping[str, Any], members: Sequence[str]) -> Config:
    """Build the config for the reference method from settings that `recover_settings` gave, for these members alone."""
    content = copy.deepcopy(dict(settings))
    for key in MEMBER_KEYS:
        value = get_setting(content, key)
        if not isinstance(value, dict):
            continue
        value = {name: value[name] for name in members if name in value}
        if key == "sharing.groups":
            groups: dict[str, list[str]] = {}
            for name, group in value.items():
                groups.setdefault(group, []).append(name)
            value = groups
        apply_overrides(content, {key: value})
    return validate(content | {"method": "reference", "benchmark": False, "wandb": {"mode": "disabled"}})


def get_setting(settings: Mapping[str, Any], key: str) -> Any:
    """Return the setting with a dotted key from nested dictionaries, or None if there is none."""
    return get_nested(settings, tuple(key.split(".")))


def names_a_column(key: str, value: Any) -> bool:
    """Return whether a setting's value is the name of a column of the institution table."""
    return isinstance(value, str) and not (key == "sharing.groups" and value in ("all", "none"))


def key_by_member(key: str, value: Any, members: Sequence[str]) -> Any:
    """Convert a list of values, or a mapping of groups, to a mapping by member. A value for all stays as it is.

    >>> key_by_member("buffers", [1, 2], ["A", "B"]), key_by_member("sharing.groups", {"East": ["A"]}, ["A"])
    ({'A': 1, 'B': 2}, {'A': 'East'})
    """
    if isinstance(value, list):
        if len(value) != len(members):
            raise InputError(f"{key} has {len(value)} values, but there are {len(members)} institutions.")
        return dict(zip(members, value, strict=True))
    if key == "sharing.groups" and isinstance(value, dict) and all(isinstance(item, list) for item in value.values()):
        return {str(name): group for group, names in value.items() for name in names}
    return value


def expand_to_members(key: str, value: Any, members: Sequence[str]) -> dict[str, Any]:
    """Give each member the value that a setting has for all. A mapping by member stays as it is, and None is empty."""
    if value is None or isinstance(value, dict):
        return value or {}
    if key == "sharing.groups" and value == "none":
        return {name: name for name in members}
    return dict.fromkeys(members, value)


def reload_table(run: RunRecord) -> ScenarioTable:
    """Read or draw again the table that a run in memory started from.

    Raises:
        InputError: If the table has gone, or no longer gives the run's P&L.
    """
    settings = recover_settings(run)
    section = settings["scenarios"]
    if section["kind"] != "file" and run._positions is None:  # The run holds the law's whole sample.
        return replace(run._scenarios, notes=tuple(run.notes[:1]))

    frame = None
    if run._table is not None:
        frame = pd.DataFrame(run._table.pnl, run._table.labels, list(run._table.names))
        if run._table.weights is not None:
            frame = frame.assign(**{section["weight_column"]: run._table.weights})
    config = build_config(settings, list(run.allocations.index))
    with allow_imports(run, section.get("target")):
        try:
            source = load_scenarios(config.scenarios, config.seed, frame, positions=run._positions)
        except InputError as error:
            raise InputError(f"The run's scenarios have changed or gone since it was made. {error.cause}") from None
    assert source.raw is not None
    if not _has_same_pnl(source.evaluation, run) or run.source_digest not in (None, source.raw.fingerprint()):
        raise _changed_error(section.get("path") or f"the {section['kind']} law")
    return source.raw


def reopen_stream(
    run: RunRecord, settings: TableSettings | LawSettings, seed: int, positions: pd.DataFrame | None, ranks: Ranks
) -> StreamSource:
    """Open a streamed run's scenarios again, perhaps with other columns or positions.

    Raises:
        InputError: If the stream has gone, or has changed since the run.
    """
    assert run.streamed is not None
    law = run._live_objects.source
    with allow_imports(run, getattr(settings, "target", None) if law is None else None):
        try:
            source = load_scenarios(settings, seed, law, positions=positions, ranks=ranks)
        except InputError as error:
            raise InputError(f"Can't stream the run's scenarios again. {error.cause}") from None
    assert isinstance(source, StreamSource)

    old = run.streamed["checksums"]
    new = source.summary.checksums
    # A built-in law always draws the same scenarios, except that Student's t with a fixed sum changed in version 0.4.
    was_corrected = settings.kind == "student_t" and getattr(settings, "fixed_sum", None) is not None
    can_change = settings.kind in ("file", "custom") or was_corrected
    if can_change and any(old[name] != new[name] for name in old.keys() & new.keys()):
        if getattr(settings, "missing", None) == "drop" and old.keys() != new.keys():
            raise InputError(GAPS_DIFFER)
        raise _changed_error(getattr(settings, "path", "its law"))
    if new.keys() - old.keys():
        check_whole_file(run)
    return source


def check_whole_file(run: RunRecord) -> None:
    """Refuse a file of scenarios that has changed anywhere, before columns that the run did not read are taken from it.

    Nothing is checked if the run has no digest of the file.
    """
    path = get_setting(run.config, "scenarios.path")
    if run.file_digest is not None and digest_scenario_file(Path(path)) != run.file_digest:
        raise InputError(
            f"{path} has changed since the run was made, so the columns that the run did not read may hold other "
            "scenarios now. Restore it, or make a new run."
        )


@contextmanager
def allow_imports(run: RunRecord, target: str | None) -> Iterator[None]:
    """Let a user's code be imported from a trusted run's folder inside the block.

    Args:
        run: The run.
        target: The name of the user's code that is needed, or None if there is none.

    Raises:
        InputError: If such code is needed, and the run was loaded without `trust_code`.
    """
    folder = run._live_objects.trusted_folder
    if target is not None and folder is None:
        raise InputError(
            f"Solving this run again needs {target}, and importing that runs its code. If you trust it, use "
            "load(folder, trust_code=True) or --trust_code."
        )
    folders = [] if folder is None else [folder]
    with prepend_import_paths(*folders):
        yield


def _recover_column_values(run: RunRecord) -> dict[str, Any]:
    """Return the values that a run took from the institution table, by the keys of their settings."""
    # Runs from before format version 3 have no `table_values`, but their results hold most of those values.
    values = {
        "buffers": run.buffers or 0,
        "sharing.groups": run.groups,
        "scenarios.exposures": run.read_as.get("exposures"),
    }
    if run._policy is not None:
        values["sharing.floor"] = get_floors(run).tolist()
    return values | run.table_values


def _has_same_pnl(table: ScenarioTable, run: RunRecord) -> bool:
    saved = run._scenarios
    return (
        (table.names, len(table)) == (saved.names, len(saved))
        and np.allclose(table.pnl, saved.pnl, SAME_PNL, SAME_PNL * run.scale)
        and np.allclose(table.probabilities, saved.probabilities, SAME_PNL, 0)
    )


def _changed_error(origin: str) -> InputError:
    return InputError(
        f"The run's scenarios have changed since it was made: {origin} now gives others. Restore them, or make a new "
        "run."
    )
