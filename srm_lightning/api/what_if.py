"""Changing a run's problem, and solving it again on the same scenarios."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import fspath
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.api.arguments import groups_from_labels, utility_as_section
from srm_lightning.api.draft import SpecDraft
from srm_lightning.api.run_inputs import (
    GAPS_DIFFER,
    MEMBER_KEYS,
    build_config,
    check_whole_file,
    expand_to_members,
    get_setting,
    key_by_member,
    names_a_column,
    reload_table,
)
from srm_lightning.config.overrides import apply_overrides
from srm_lightning.config.table_settings import PositionsSettings, SideTableSettings
from srm_lightning.config.validation import to_plain_data, validate
from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.problem.problem import as_utility
from srm_lightning.ranks import Ranks
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.loading import load_scenarios, names_a_file
from srm_lightning.scenarios.positions import POSITIONS_FILE, SINGLE_BOOK, Instruments, apply_trades, held_instruments
from srm_lightning.scenarios.reading.cells.column import fold_label, normalise_name
from srm_lightning.scenarios.reading.files.frames import is_data_frame, to_dataframe
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.plan import ReadingLog
from srm_lightning.scenarios.reading.positions import read_positions

# The settings that a what-if may change, each with its key in the config.
_CONFIG_KEYS = {
    "threshold": "threshold",
    "level": "level",
    "buffers": "buffers",
    "utility": "utility",
    "tolerance": "tolerance",
    "error_lag": "error_lag",
    "institution_table": "institution_table",
    "groups": "sharing.groups",
    "floor": "sharing.floor",
    "positions": "scenarios.positions",
    "exposures": "scenarios.exposures",
    "columns": "scenarios.columns",
    "volatility_decay": "scenarios.volatility_decay",
}


def solve_what_if(
    original: SpecDraft, trades: Any, without: Any, settings: Mapping[str, Any], log: ReadingLog, ranks: Ranks
) -> RunRecord:
    """Apply changes to a run's problem, and solve it by the reference method.

    Args:
        original: The run's problem.
        trades: Positions to add, as a DataFrame or a file, or None.
        without: The name of a member who leaves, or several names.
        settings: The settings to change, as `solve` takes them.
        log: Receives what was changed, and any warning about that.
        ranks: The process that makes the passes over a stream.

    Raises:
        InputError: If a change is not possible on the run's scenarios, or leaves a member without a value.
    """
    changes = _to_config_keys(settings)
    table = changes.pop("institution_table", original.run.config.get("institution_table"))
    leaving = [normalise_name(name) for name in (without if pd.api.types.is_list_like(without) else [without])]
    log.warnings += find_changed_files(original.run)

    draft = _change_positions(original, changes.pop("scenarios.positions", None), trades, leaving, log)
    draft = _change_utility(draft, changes)
    draft = _change_members(draft, changes, leaving)
    draft = _change_settings(draft, changes, table, is_table_new="institution_table" in settings)
    draft = _reread_if_needed(draft, draft.has_other_exposures(original), "scenarios.columns" in changes)
    _check_for_empty_books(draft)
    _log_changes(original, draft, changes, log)

    record = draft.solve(ranks)
    return replace(record, notes=[*record.notes, *log.notes], warnings=[*log.warnings, *record.warnings])


def find_changed_files(run: RunRecord) -> list[str]:
    """Return a warning for the positions' file and for the institution table, if they differ from what the run read."""
    files: list[tuple[Any, Callable[[RunRecord], bool]]] = [
        (run.config["scenarios"].get("positions"), _has_same_positions),
        (run.config.get("institution_table"), _has_same_table_values),
    ]
    warnings = []
    for file, is_unchanged in files:
        try:
            if file in (None, POSITIONS_FILE) or is_unchanged(run):
                continue
        except InputError:
            pass  # The file has gone, or can no longer be read.
        path = file["path"] if isinstance(file, dict) else file
        warnings.append(f"{path} has changed or gone since the run. The values that the run took from it were used.")
    return warnings


def _has_same_positions(run: RunRecord) -> bool:
    assert run._positions is not None
    file = run.config["scenarios"]["positions"]
    positions = _read_positions(file, "scenarios.positions", Instruments(list(run._positions.columns)), ReadingLog())
    has_same_members = list(positions.index) == list(run.allocations.index)
    return has_same_members and not apply_trades(positions, -run._positions).any(axis=None)


def _has_same_table_values(run: RunRecord) -> bool:
    members = list(run.allocations.index)
    table = run.config["institution_table"]
    return all(
        _read_column(table, key, get_setting(run.config, key), members) == key_by_member(key, values, members)
        for key, values in run.table_values.items()
        if key in MEMBER_KEYS
    )


def _to_config_keys(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings by their dotted keys, and refuse any that a what-if can't change."""
    flat = dict(settings)
    for section in ("sharing", "scenarios"):
        if isinstance(flat.get(section), Mapping):
            flat |= flat.pop(section)
    if flat.get("method") == "reference":
        del flat["method"]
    for name in flat:
        if name not in _CONFIG_KEYS:
            raise InputError(
                f"A what-if keeps the scenarios and solves by the reference method, so it takes no {name!r}. "
                f"{suggest(name, _CONFIG_KEYS)}"
            )
    return {_CONFIG_KEYS[name]: value for name, value in flat.items()}


def _read_positions(table: Any, key: str, known: Instruments, log: ReadingLog) -> pd.DataFrame:
    """Read positions or trades from a DataFrame or a file. Messages call them by the `key`."""
    if is_data_frame(table):
        return read_positions(to_dataframe(table, key), key, known, log)
    if not names_a_file(table):
        raise InputError(f"{key} should be a path or a DataFrame; got {type(table).__name__}.")
    file = validate({"scenarios": {"positions": table}}).scenarios.positions
    assert file is not None
    return read_positions(PositionsSettings.from_setting(file), key, known, log)


def _read_column(table: Any, key: str, column: str, members: Sequence[str]) -> dict[str, Any]:
    """Read the values of a setting from a column of the institution table, by member."""
    if table is None:
        raise InputError(f"{key} names the column {column!r}, but the run has no institution_table. Give one.")
    if is_data_frame(table):
        table = to_dataframe(table, "institution_table")
    else:
        table = SideTableSettings.from_setting(
            SideTableSettings(**table) if isinstance(table, Mapping) else fspath(table)
        )
    institutions = InstitutionTable(table, {key: column})
    values = (
        institutions.read_groups(key, members) if key == "sharing.groups" else institutions.read_numbers(key, members)
    )
    by_member: dict[str, Any] = key_by_member(key, values, members)
    return by_member


def _change_positions(
    draft: SpecDraft, new_positions: Any, trades: Any, leaving: Sequence[str], log: ReadingLog
) -> SpecDraft:
    """Replace the positions, add the trades, or both. The members become those who then have positions."""
    if new_positions is None and trades is None:
        return draft
    if draft.positions is None:
        raise InputError("This run has no scenarios.positions, so there are none to change or to add trades to.")
    positions = draft.positions
    names = list(positions.columns) if isinstance(draft.scenarios, RunRecord) else draft.scenarios.names
    known = Instruments(names, draft.settings["scenarios"].get("values", "pnl"))
    if new_positions is not None:
        positions = _read_positions(new_positions, "scenarios.positions", known, log)
    if trades is not None:
        positions = _add_trades(positions, _read_positions(trades, "trades", known, log), leaving, log)
    if new_positions is not None:
        log.notes.append("Took new positions.")
    return replace(draft, positions=positions, members=tuple(positions.index))


def _add_trades(positions: pd.DataFrame, trades: pd.DataFrame, leaving: Sequence[str], log: ReadingLog) -> pd.DataFrame:
    spellings = {fold_label(name): name for name in positions.index}
    if list(trades.index) == [SINGLE_BOOK] and SINGLE_BOOK not in positions.index:
        raise InputError("trades: the table doesn't say which member trades. Add a column called Member.")
    for name in trades.index:
        if name in leaving:
            raise InputError(f"{name!r} has trades, and is to leave too. Choose one.")
        member = spellings.get(fold_label(name), name)
        if member != name:
            raise InputError(f"trades: {name!r} is nearly the member {member!r}. Spell them alike, or further apart.")
    descriptions = [
        f"{member}: {quantity:+,.15g} {instrument}"
        for member, quantities in trades.iterrows()
        for instrument, quantity in quantities.items()
        if quantity != 0
    ]
    log.notes.append(
        f"Added the trades {format_names(descriptions, 6)}. No one takes the other side unless a trade says so."
    )
    return apply_trades(positions, trades)


def _change_utility(draft: SpecDraft, changes: dict[str, Any]) -> SpecDraft:
    """Take a utility that is the user's own into the draft, and leave the settings of any other in `changes`."""
    if "utility" not in changes:
        return draft
    value = changes.pop("utility")
    if isinstance(value, Mapping):
        changes |= {f"utility.{key}": setting for key, setting in value.items()}
        if draft.utility is not None and value.get("kind", "custom") == "custom" and "target" not in value:
            raise InputError("To change your own utility, give it whole: as an object, or with its target and args.")
        return replace(draft, utility=None)

    utility = as_utility(value)
    section = utility_as_section(utility, always=True)
    if isinstance(section, Mapping):
        changes["utility"] = to_plain_data(section)
        return replace(draft, utility=None)
    changes["utility"] = {} if utility.is_built_in else utility.describe()
    return replace(draft, utility=utility)


def _change_members(draft: SpecDraft, changes: Mapping[str, Any], leaving: Sequence[str]) -> SpecDraft:
    """Take the members from any new `scenarios.columns`, and remove those who leave."""
    members = draft.members
    if "scenarios.columns" in changes:
        if draft.positions is not None:
            raise InputError("With positions the columns are instruments. Let a member join by its trades.")
        columns = validate({"scenarios": {"columns": changes["scenarios.columns"]}}).get_setting("scenarios.columns")
        members = tuple(columns or members)
    for name in leaving:
        if name not in members:
            raise InputError(f"without: {name!r} is not a member. {suggest(name, members)}")
    members = tuple(name for name in members if name not in leaving)
    if not members:
        raise InputError("without: no member would be left.")
    return replace(draft, members=members)


def _change_settings(draft: SpecDraft, changes: Mapping[str, Any], table: Any, is_table_new: bool) -> SpecDraft:
    """Apply the changes to the settings, so that every member has a value for each of them.

    A mapping by name changes only the members that it names. A new member gets its values from the institution table,
    and so does every member if the table is new.
    """
    changes = dict(changes)
    if isinstance(changes.get("sharing.groups"), pd.Series):
        changes["sharing.groups"] = groups_from_labels(changes["sharing.groups"])
    settings = apply_overrides(
        copy.deepcopy(draft.settings), {key: to_plain_data(value) for key, value in changes.items()}
    )

    is_table_used = False
    for key in MEMBER_KEYS:
        value = get_setting(settings, key)
        if names_a_column(key, value):
            value = _read_column(table, key, value, draft.members)
            is_table_used = True
        elif isinstance(value, list | dict):
            changed = _check_member_names(draft, key, value) if key in changes else {}
            unchanged = _previous_values(draft, key)
            column = get_setting(draft.run.config, key)
            to_read = [
                name for name in draft.members if name not in changed and (is_table_new or name not in unchanged)
            ]
            if names_a_column(key, column) and to_read:
                unchanged = unchanged | _read_column(table, key, column, to_read)
                is_table_used = True
            _check_complete(key, unchanged, changed, draft.members)
            value = unchanged | changed
        if value is not None:
            apply_overrides(settings, {key: value})

    if is_table_new and not is_table_used:
        raise InputError(
            "institution_table: no setting names a column of it. A run that was itself a what-if, or took its table "
            "from memory, keeps only the values. Name the columns again, as in buffers: margin."
        )
    return replace(draft, settings=settings)


def _previous_values(draft: SpecDraft, key: str) -> dict[str, Any]:
    """Return each member's value of a setting before the change."""
    value = get_setting(draft.settings, key)
    if key == "utility.alpha" and value is None:  # Under alpha_per_std, members keep the alpha that the run gave them.
        value = get_setting(draft.run.config, key)
    return expand_to_members(key, value, draft.members)


def _check_member_names(draft: SpecDraft, key: str, value: Any) -> dict[str, Any]:
    """Return a changed setting by member, and refuse a name that neither is nor was a member's."""
    by_member: dict[str, Any] = key_by_member(key, value, draft.members)
    for name in by_member:
        if name not in draft.members and name not in draft.run.allocations:
            raise InputError(f"{key}: {name!r} is not a member. {suggest(name, draft.members)}")
    return by_member


def _check_complete(key: str, unchanged: Mapping[str, Any], changed: Mapping[str, Any], members: Sequence[str]) -> None:
    """Check that every member has a value, and that no misspelt name makes a new group."""
    missing = [name for name in members if name not in unchanged and name not in changed]
    if missing:
        raise InputError(
            f"{key} has no value for {format_names(missing)}. Give it by name, or give the institution_table and "
            f"name its column in {key}."
        )
    if key != "sharing.groups":
        return
    spellings = {fold_label(str(group)): group for name, group in unchanged.items() if name not in changed}
    for group in changed.values():
        similar = spellings.get(fold_label(str(group)))
        if group not in unchanged.values() and similar is not None:
            raise InputError(f"{key}: {group!r} is nearly the group {similar!r}. Spell them alike, or further apart.")


def _reread_if_needed(draft: SpecDraft, has_new_exposures: bool, has_new_columns: bool) -> SpecDraft:
    """Read the run's file again for other exposures or columns, or for an instrument that the run left out."""
    config = build_config(draft.settings, draft.members)
    old = draft.scenarios
    if isinstance(old, RunRecord):  # A stream is read again anyway.
        if has_new_exposures:
            raise InputError("A streamed run's exposures can't change. Make a new run.")
        return draft
    is_required = has_new_exposures or has_new_columns
    has_file = config.scenarios.kind == "file" and draft.run._table is None
    if is_required and not has_file:
        raise InputError("Exposures and columns can change only if the run read a file.")
    lacks_instrument = draft.positions is not None and not set(held_instruments(draft.positions)) <= set(old.names)
    if not (is_required or (has_file and lacks_instrument)):
        return draft

    reload_table(draft.run)  # This refuses a file that has changed since the run.
    settings = config.scenarios
    if draft.positions is None:
        settings = settings.model_copy(update={"columns": list(draft.members)})
    new = load_scenarios(settings, config.seed, positions=draft.positions).raw
    assert new is not None
    common = [] if has_new_exposures else [name for name in new.names if name in old.names]
    if len(new) != len(old) or (
        common and not np.array_equal(new.select_columns(common).pnl, old.select_columns(common).pnl)
    ):
        raise InputError(GAPS_DIFFER)
    if set(new.names) - set(old.names):
        check_whole_file(draft.run)
    return replace(draft, scenarios=new)


def _check_for_empty_books(draft: SpecDraft) -> None:
    """Refuse a member with no positions if alpha follows the standard deviation, which would be zero."""
    settings = draft.settings
    follows_std = get_setting(settings, "utility.alpha_per_std") and get_setting(settings, "utility.alpha") is None
    if draft.positions is None or draft.utility is not None or not follows_std:
        return
    is_empty = ~draft.positions.loc[list(draft.members)].any(axis=1)
    if is_empty.any():
        raise InputError(
            f"{format_names(is_empty.index[is_empty])} would hold nothing, so alpha_per_std has no standard deviation "
            "to use. Drop its trades and remove it with `without`, or give it a utility.alpha."
        )


def _log_changes(old: SpecDraft, new: SpecDraft, changes: Mapping[str, Any], log: ReadingLog) -> None:
    joining = sorted(set(new.members) - set(old.members))
    leaving = sorted(set(old.members) - set(new.members))
    if joining:
        log.notes.append(f"Joining: {format_names(joining)}.")
    if leaving:
        log.notes.append(f"Leaving: {format_names(leaving)}.")
    if changes:
        log.notes.append(f"Changed {', '.join(changes)}.")
    if new.positions is not old.positions and old.run.buffers and "buffers" not in changes:
        log.notes.append("The buffers stay as they were; if a margin moves with the trade, give it too.")
    streamed = old.run.streamed or {"checksums": {}}
    read_columns = streamed["checksums"] if isinstance(old.scenarios, RunRecord) else old.scenarios.names
    unread_columns = sorted(set(new.needed_columns) - set(read_columns))
    if unread_columns and old.run.file_digest is None and old.settings["scenarios"]["kind"] == "file":
        log.warnings.append(
            f"The run kept no record of the scenarios of {format_names(unread_columns)}. They were read from the file "
            "as it is now, and a change since the run would not be noticed."
        )
    if new.utility is not None and new.members != old.members:
        log.warnings.append(
            "The members changed. If your utility has a parameter for each column, check that they still fit."
        )
