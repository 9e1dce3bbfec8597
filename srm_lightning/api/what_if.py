"""A run's problem, changed as told and solved again on the same scenarios."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.api.arguments import as_section, groups_of
from srm_lightning.api.posed import BY_MEMBER, Posed, by_member, config_for, for_each, is_column, read_again, setting
from srm_lightning.config.overrides import apply_overrides
from srm_lightning.config.settings import SideTableSettings
from srm_lightning.config.validation import plain, validate
from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.problem.problem import as_utility
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.positions import POSITIONS, held_instruments, with_trades
from srm_lightning.scenarios.reading.cells.column import folded, tidy
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.plan import Log
from srm_lightning.scenarios.reading.positions import read_positions
from srm_lightning.scenarios.sources import load_scenarios

# What may change, by its name in Python, with its key in the config.
_KEYS = {
    **{
        name: name
        for name in ("threshold", "level", "buffers", "utility", "tolerance", "error_lag", "institution_table")
    },
    **{name: f"sharing.{name}" for name in ("groups", "floor")},
    **{name: f"scenarios.{name}" for name in ("positions", "exposures", "columns", "volatility_decay")},
}


def what_if(posed: Posed, trades: Any, without: Any, given: Mapping[str, Any], log: Log) -> RunRecord:
    """`given` are settings, as `solve` takes them. The `log` gets what was changed, and any doubt about that."""
    changes = _by_key(given)
    table = changes.pop("institution_table", posed.run.config.get("institution_table"))
    leaving = [tidy(name) for name in (without if pd.api.types.is_list_like(without) else [without])]
    log.warnings += changed_files(posed.run)
    new = _with_positions(posed, changes.pop("scenarios.positions", None), trades, leaving, log)
    new = _with_utility(new, changes)
    if "scenarios.columns" in changes:
        if new.positions is not None:
            raise InputError("With positions the columns are instruments. Let a member join by its trades.")
        new = replace(
            new,
            members=tuple(
                validate({"scenarios": {"columns": changes["scenarios.columns"]}}).at("scenarios.columns")
                or new.members
            ),
        )
    for name in leaving:
        if name not in new.members:
            raise InputError(f"without: {name!r} is not a member. {suggest(name, new.members)}")
    new = replace(new, members=tuple(name for name in new.members if name not in leaving))
    if not new.members:
        raise InputError("without: no member would be left.")
    new = replace(new, settings=_changed(new, changes, table, "institution_table" in given))
    new = _read_as_changed(new, new.has_other_exposures(posed), "scenarios.columns" in changes)
    _refuse_empty_books(new)
    _note_the_changes(posed, new, changes, log)
    record = new.solve()
    return replace(record, notes=[*record.notes, *log.notes], warnings=[*log.warnings, *record.warnings])


def _by_key(given: Mapping[str, Any]) -> dict[str, Any]:
    flat = dict(given)
    for section in ("sharing", "scenarios"):
        if isinstance(flat.get(section), Mapping):
            flat |= flat.pop(section)
    if flat.get("method") == "reference":
        del flat["method"]
    for name in flat:
        if name not in _KEYS:
            raise InputError(
                f"A what-if keeps the scenarios and solves by method reference, so it takes no {name!r}. "
                f"{suggest(name, _KEYS)}"
            )
    return {_KEYS[name]: value for name, value in flat.items()}


def _read(given: Any, key: str, log: Log) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return read_positions(given, key, log)
    if not (isinstance(given, str | PathLike) or (isinstance(given, Mapping) and "path" in given)):
        raise InputError(f"{key} should be a path or a DataFrame; got {type(given).__name__}.")
    section = validate({"scenarios": {"positions": given}}).scenarios.positions
    assert section is not None
    return read_positions(SideTableSettings.of(section), key, log)


def _with_positions(posed: Posed, positions: Any, trades: Any, leaving: Sequence[str], log: Log) -> Posed:
    if positions is None and trades is None:
        return posed
    if posed.positions is None:
        raise InputError("This run has no scenarios.positions, so there are none to change or to add trades to.")
    book = posed.positions if positions is None else _read(positions, "scenarios.positions", log)
    if trades is not None:
        added, spellings = _read(trades, "trades", log), {folded(name): name for name in book.index}
        for name in added.index:
            if name in leaving:
                raise InputError(f"{name!r} has trades, and is to leave too. Choose one.")
            if (other := spellings.get(folded(name), name)) != name:
                raise InputError(
                    f"trades: {name!r} is nearly the member {other!r}. Spell them alike, or further apart."
                )
        book = with_trades(book, added)
        shown = [
            f"{member}: {quantity:+,.15g} {instrument}"
            for member, quantities in added.iterrows()
            for instrument, quantity in quantities.items()
            if quantity != 0
        ]
        log.notes.append(
            f"Added the trades {format_names(shown, most=6)}. No one takes the other side unless a trade says so."
        )
    log.notes += [] if positions is None else ["Took new positions."]
    return replace(posed, positions=book, members=tuple(book.index))


def _with_utility(posed: Posed, changes: dict[str, Any]) -> Posed:
    """An object replaces the utility. A section's keys go among the other `changes`."""
    if "utility" not in changes:
        return posed
    given = changes.pop("utility")
    if isinstance(given, Mapping):
        changes |= {f"utility.{key}": value for key, value in given.items()}
        if posed.utility is not None and given.get("kind", "custom") == "custom" and "target" not in given:
            raise InputError("To change your own utility, give it whole: as an object, or with its target and args.")
        return replace(posed, utility=None)
    utility = as_utility(given)
    section = as_section(utility, always=True)
    is_own = not isinstance(section, Mapping)
    changes["utility"] = plain(section) if not is_own else {} if utility.is_built_in else utility.describe()
    return replace(posed, utility=utility if is_own else None)


def _changed(posed: Posed, changes: Mapping[str, Any], table: Any, table_is_new: bool) -> dict[str, Any]:
    """The settings. A mapping by name changes only those named, and a newcomer's values come from the run's table."""
    members, old = posed.members, posed.settings
    values = {
        key: plain(groups_of(v) if key == "sharing.groups" and isinstance(v, pd.Series) else v)
        for key, v in changes.items()
    }
    settings = apply_overrides(copy.deepcopy(old), values)
    uses_table = False
    for key in BY_MEMBER:
        value, column = setting(settings, key), setting(posed.run.config, key)
        if is_column(key, value):
            value, uses_table = _from_table(table, key, value, members), True
        elif isinstance(value, list | dict):
            named = _named(posed, key, value) if key in values else {}
            # Under alpha_per_std, the others keep the alpha that the run gave them.
            earlier = column if key == "utility.alpha" and setting(old, key) is None else setting(old, key)
            others = for_each(key, earlier, members)
            if is_column(key, column):
                asked = [name for name in members if name not in named and (table_is_new or name not in others)]
                others = others | (_from_table(table, key, column, asked) if asked else {})
                uses_table |= bool(asked)
            value = others | named
            _require_sound(key, others, named, members)
        if value is not None:
            apply_overrides(settings, {key: value})
    if table_is_new and not uses_table:
        raise InputError(
            "institution_table: no setting names a column of it. A run that was itself a what-if, or took its table "
            "from memory, keeps only the values. Name the columns again, as in buffers: margin."
        )
    return settings


def _named(posed: Posed, key: str, value: Any) -> dict[str, Any]:
    named: dict[str, Any] = by_member(key, value, posed.members)
    for name in named:
        if name not in posed.members and name not in posed.run.allocations:
            raise InputError(f"{key}: {name!r} is not a member. {suggest(name, posed.members)}")
    return named


def _require_sound(key: str, others: Mapping[str, Any], named: Mapping[str, Any], members: Sequence[str]) -> None:
    """Every member has a value, and no slip in spelling makes a new group."""
    if lacking := [name for name in members if name not in others and name not in named]:
        raise InputError(
            f"{key} has no value for {format_names(lacking)}. Give it by name, or give the institution_table and "
            f"name its column in {key}."
        )
    kept = {folded(str(group)): group for name, group in others.items() if name not in named}
    for group in named.values() if key == "sharing.groups" else ():
        if group not in others.values() and (other := kept.get(folded(str(group)))) is not None:
            raise InputError(f"{key}: {group!r} is nearly the group {other!r}. Spell them alike, or further apart.")


def _from_table(table: Any, key: str, column: str, names: Sequence[str]) -> dict[str, Any]:
    if table is None:
        raise InputError(f"{key} names the column {column!r}, but the run has no institution_table. Give one.")
    if not isinstance(table, pd.DataFrame):
        table = SideTableSettings.of(SideTableSettings(**table) if isinstance(table, Mapping) else fspath(table))
    sheet = InstitutionTable(table, {key: column})
    values: dict[str, Any] = by_member(
        key, sheet.groups(key, names) if key == "sharing.groups" else sheet.numbers(key, names), names
    )
    return values


def _read_as_changed(posed: Posed, new_exposures: bool, new_columns: bool) -> Posed:
    """With the file read again: for other exposures or columns, or for an instrument that the run left out."""
    config, old = config_for(posed.settings, posed.members), posed.source
    if isinstance(old, RunRecord):  # a stream is read again anyway
        if new_exposures:
            raise InputError("A streamed run's exposures can't change. Make a new run.")
        return posed
    is_asked = new_exposures or new_columns
    has_file = config.scenarios.kind == "file" and posed.run._table is None
    if is_asked and not has_file:
        raise InputError("Exposures and columns can change only if the run read a file.")
    lacks_instrument = posed.positions is not None and not set(held_instruments(posed.positions)) <= set(old.names)
    if not (is_asked or (has_file and lacks_instrument)):
        return posed
    read_again(posed.run)
    chosen = {"columns": list(posed.members)} if posed.positions is None else {}
    source = load_scenarios(config.scenarios.model_copy(update=chosen), config.seed, positions=posed.positions).source
    assert source is not None
    common = [] if new_exposures else [name for name in source.names if name in old.names]
    if len(source) != len(old) or (common and not np.array_equal(source.only(common).pnl, old.only(common).pnl)):
        raise InputError("With those columns the gaps leave other scenarios than the run had. Make a new run.")
    return replace(posed, source=source)


def _refuse_empty_books(posed: Posed) -> None:
    """A P&L of zero has no standard deviation for alpha to follow."""
    if posed.positions is not None and posed.utility is None and setting(posed.settings, "utility.alpha_per_std"):
        is_empty = ~posed.positions.loc[list(posed.members)].any(axis=1)
        if is_empty.any() and setting(posed.settings, "utility.alpha") is None:
            raise InputError(
                f"{format_names(is_empty.index[is_empty])} would hold nothing, so alpha_per_std has nothing to go by. Drop "
                "its trades and let it leave by `without`, or give it a utility.alpha."
            )


def _note_the_changes(old: Posed, new: Posed, changes: Mapping[str, Any], log: Log) -> None:
    for verb, names in (
        ("Joining", set(new.members) - set(old.members)),
        ("Leaving", set(old.members) - set(new.members)),
    ):
        log.notes += [f"{verb}: {format_names(sorted(names))}."] if names else []
    log.notes += [f"Changed {', '.join(changes)}."] if changes else []
    if new.positions is not old.positions and old.run.buffers and "buffers" not in changes:
        log.notes.append("The buffers stay as they were; if a margin moves with the trade, give it too.")
    if new.utility is not None and new.members != old.members:
        log.warnings.append(
            "The members changed. If your utility has a parameter for each column, check that they still fit."
        )


def changed_files(run: RunRecord) -> list[str]:
    """A line for the positions' file and for the institution table, if they no longer hold what the run took."""
    config, members, lines = run.config, list(run.allocations.index), []

    def positions_agree() -> bool:
        assert run._positions is not None
        now = _read(config["scenarios"]["positions"], "scenarios.positions", Log())
        return list(now.index) == members and not with_trades(now, -run._positions).any(axis=None)

    def values_agree() -> bool:
        taken = {key: value for key, value in run.table_values.items() if key in BY_MEMBER}
        table = config["institution_table"]
        return all(
            _from_table(table, k, setting(config, k), members) == by_member(k, v, members) for k, v in taken.items()
        )

    for file, agrees in (
        (config["scenarios"].get("positions"), positions_agree),
        (config.get("institution_table"), values_agree),
    ):
        try:
            is_same = file in (None, POSITIONS) or agrees()
        except InputError:
            is_same = False
        if not is_same:
            path = file["path"] if isinstance(file, dict) else file
            lines.append(f"{path} has changed or gone since the run. The values that the run took from it were used.")
    return lines
