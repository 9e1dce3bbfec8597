"""Reading who owns each account, who is affiliated with whom, and each member's minimum."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from srm_lightning.config.bill_settings import BillSettings
from srm_lightning.config.table_settings import SideTableSettings
from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.results.bill import Rulebook
from srm_lightning.scenarios.reading.cells.column import fold_label, normalise_name
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.plan import ReadingLog


def normalise_mapping(values: Any, key: str) -> Any:
    """Convert a mapping or a Series to a dictionary by normalised name, with None for a gap. Other values stay.

    Raises:
        InputError: If a name is repeated.
    """
    if isinstance(values, pd.DataFrame):
        raise InputError(f"{key} should have one value for each name, so give one column of the DataFrame.")
    if not isinstance(values, Mapping | pd.Series):
        return values
    items = [(normalise_name(name), value) for name, value in values.items()]
    repeated = [name for name, count in Counter(name for name, _ in items).items() if count > 1]
    if repeated:
        raise InputError(f"{key} names {format_names(repeated)} more than once. Give each name one value.")
    return {name: _normalise_value(value) for name, value in items}


def _normalise_value(value: Any) -> Any:
    """Convert a gap to None, and a whole float to an integer, since pandas makes floats of codes among gaps."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    return int(value) if isinstance(value, float) and value.is_integer() else value


def read_rulebook(
    settings: BillSettings, frame: pd.DataFrame | None, accounts: Sequence[str], log: ReadingLog
) -> Rulebook:
    """Give every account its owner, and every member its group and its minimum.

    Args:
        settings: The bill's settings.
        frame: The table of members, if it is in memory.
        accounts: The institutions of the run.
        log: Receives the notes and warnings about the table of members.

    Raises:
        InputError: If a name is unknown, a minimum is missing, or the values contradict each other.
    """
    table = _open_members(settings, frame)
    columns = settings.member_columns

    def read_labels(key: str, rows: Sequence[str]) -> dict[str, str]:
        if table is not None and key in columns:
            groups = table.read_groups(key, rows, allow_gaps=True)
            return {name: group for group, names in groups.items() for name in names}
        values = getattr(settings, key) or {}
        return {name: normalise_name(label or "") for name, label in values.items()}

    owners = _complete_labels(read_labels("owners", accounts), accounts, "owners")
    members = list(dict.fromkeys(owners.values()))
    rows = accounts if "owners" in columns else members
    groups = _key_by_member(read_labels("affiliates", rows), owners, "affiliates")
    affiliates = _complete_labels(groups, members, "affiliates")

    minimum: Any = settings.minimum
    if table is not None and "minimum" in columns:
        minimum = table.read_numbers("minimum", rows, allow_gaps=True)
    if table is not None:
        log.notes += table.notes
        log.warnings += table.warnings
    return Rulebook(
        owners=pd.Series(owners),
        affiliates=pd.Series(affiliates).rename_axis("member"),
        minimums=_complete_minimums(minimum, owners, members),
        own_resources=settings.own_resources,
        round_to=settings.round_to,
    )


def _open_members(settings: BillSettings, frame: pd.DataFrame | None) -> InstitutionTable | None:
    """Open the table of members, which must be given exactly when a setting names one of its columns."""
    columns = settings.member_columns
    source = frame if settings.members is None else SideTableSettings.from_setting(settings.members)
    if source is None and columns:
        key, name = next(iter(columns.items()))
        number = "a number without separators, " if key == "minimum" else ""
        raise InputError(
            f"{key} should be {number}a mapping by name or a column of the table members, which isn't given; "
            f"got {name!r}."
        )
    if source is not None and not columns:
        raise InputError(
            "members: no setting uses this table. Name one of its columns in minimum, owners or affiliates."
        )
    return None if source is None else InstitutionTable(source, columns, "members")


def _key_by_member(values: Mapping[str, Any], owners: Mapping[str, str], key: str) -> dict[str, Any]:
    """Return values by member, where each was given under the name of the member or of any of its accounts."""
    member_of = {member: member for member in owners.values()} | dict(owners)
    by_member: dict[str, Any] = {}
    for name, value in values.items():
        if name not in member_of:
            raise InputError(f"{key}: {name!r} is not a member. {suggest(name, member_of)}")
        if pd.isna(value) or value == "":
            continue
        member = member_of[name]
        if by_member.setdefault(member, value) != value:
            raise InputError(
                f"{key}: the accounts of {member!r} have both {by_member[member]!r} and {value!r}, but a member has "
                "only one. Give them the same, or give it for only one of them."
            )
    return by_member


def _complete_labels(labels: Mapping[str, str], names: Sequence[str], key: str) -> dict[str, str]:
    """Return the owner or the group of each name, which is the name itself if it has no label.

    Raises:
        InputError: If a label belongs to none of the names, is a name that has another label, or looks misspelt.
    """
    for name in labels:
        if name not in names:
            raise InputError(f"{key}: {name!r} is not an institution of the run. {suggest(name, names)}")
    completed = {name: labels.get(name) or name for name in names}
    spellings = {fold_label(label): label for name, label in completed.items() if label == name}
    for name, label in completed.items():
        if completed.get(label, label) != label:
            raise InputError(
                f"{key}: {name!r} belongs to {label!r}, which itself belongs to {completed[label]!r}. Put both under "
                "one name."
            )
        similar = spellings.setdefault(fold_label(label), label)
        if similar != label and label not in completed:
            raise InputError(f"{key}: {label!r} is nearly {similar!r}. Spell them alike, or further apart.")
    return completed


def _complete_minimums(minimum: Any, owners: Mapping[str, str], members: Sequence[str]) -> "pd.Series[float]":
    """Return each member's minimum, from one number, a list in the order of the members, or a mapping by name."""
    if isinstance(minimum, list) and len(minimum) != len(members):
        raise InputError(f"minimum has {len(minimum)} values, but there are {len(members)} members.")
    if isinstance(minimum, Mapping):
        minimum = _key_by_member(minimum, owners, "minimum")
        missing = [member for member in members if member not in minimum]
        if missing:
            raise InputError(f"minimum has no value for {format_names(missing)}. Give 0 if a member has no minimum.")
    return pd.Series(minimum, pd.Index(members, name="member"), dtype=float)
