"""Columns that are several fields of each institution, such as Close and Volume, and names spread over several rows."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.numbers import CURRENCY_CODES
from srm_lightning.scenarios.reading.cells.table import among
from srm_lightning.scenarios.reading.profile.field_names import (
    ANY_FIELD,
    MOST_FIELDS,
    belong_together,
    closing_quote,
    is_field,
)
from srm_lightning.scenarios.table import Array

# Between a name and a field stands a mark or a space, or the quotes of a printed pair, as in ('Close', 'AAA').
_OPEN, _BETWEEN, _SHUT = r"(?i)(?:\(')?", r"', '|_+| *[ .:/|(\[-] *", r"(?:'?\)|\])?"
_CAMEL = r"(?-i:(?<=[A-Za-z\d])(?=[A-Z][a-z]))"
_OWNER_FIRST = re.compile(rf"{_OPEN}(?P<owner>.+?)(?:{_BETWEEN}|{_CAMEL})(?P<field>{ANY_FIELD}){_SHUT}")
_FIELD_FIRST = re.compile(rf"{_OPEN}(?P<field>{ANY_FIELD})(?:{_BETWEEN})(?P<owner>.+?){_SHUT}")
_ANY_SPLIT = (
    r"(?P<owner>.+)[ _.:/|(-](?P<field>\w+)\)?",
    r"(?P<field>[^\W_]+)[ _.:/|-]+(?P<owner>.+)",
    r"(?P<owner>)(?P<field>.+)",
)


class Part(NamedTuple):
    owner: str
    field: str


Parts = dict[Column, Part]


def field_parts(columns: Sequence[Column], field: str | None, is_typed: bool) -> Parts:
    """Each column's institution and field; or nothing, if they don't look like fields or hold the given `field`."""
    if columns and all(column.heads for column in columns):
        return _from_levels(columns, field, is_typed) or _from_names(columns, field)
    return _from_names(columns, field) or _from_values(columns, field)


def closing_field(parts: Parts) -> str | None:
    """The field that is the close, if every institution's columns lie like a day's quotes."""
    groups: dict[str, list[Column]] = defaultdict(list)
    for column, part in parts.items():
        groups[part.owner].append(column)
    found = None
    for group in groups.values():
        at = closing_quote([c.head.values for c in group], len(groups) == 1) if len(group) <= MOST_FIELDS else None
        if at is None:
            return None
        found = parts[group[at]].field
    return found


def joined_names(columns: Sequence[Column]) -> list[str]:
    """From a header of several rows: the first row that tells the columns apart, or else all the rows joined."""
    levels = _levels(columns)
    for level in levels:
        if all(level) and len(set(level)) == len(level) and not all(re.fullmatch(CURRENCY_CODES, n) for n in level):
            return level
    varied = [level for level in map(_filled, levels) if len(set(level)) > 1] or levels
    return [" ".join(filter(None, cells)) for cells in zip(*varied, strict=True)] or [""] * len(columns)


def _levels(columns: Sequence[Column]) -> list[list[str]]:
    return [list(level) for level in zip(*(column.heads for column in columns), strict=True) if any(level)]


def _filled(level: list[str]) -> list[str]:
    """A blank under a merged cell takes the text to its left."""
    filled = list(level)
    for at in range(1, len(filled)):
        filled[at] = filled[at] or filled[at - 1]
    return filled


def _from_levels(columns: Sequence[Column], field: str | None, is_typed: bool) -> Parts:
    """One row holds fields if they are known ones, or the chosen one, or if it makes a grid with another row."""
    levels = [_filled(level) for level in _levels(columns)]
    grid: Parts = {}
    for fields in sorted(levels, key=lambda level: (-sum(map(is_field, level)), len(set(level)))):
        for owners in (level for level in levels if level is not fields and all(level)):
            parts = dict(zip(columns, map(Part, owners, fields), strict=True))
            if len(set(parts.values())) < len(parts):
                continue
            is_grid = 1 < len(set(owners)) < len(parts) == len(set(owners)) * len(set(fields))
            is_chosen = any(among(each, [field]) for each in fields)
            if is_chosen or _are_known(parts, is_typed) or (is_grid and closing_field(parts)):
                return parts
            grid = grid or (parts if is_grid and not is_typed and field is None else {})
    return grid


def _are_known(parts: Parts, is_typed: bool) -> bool:
    owners, fields = zip(*parts.values(), strict=True)
    if 2 * sum(map(is_field, fields)) < len(fields):
        return False
    if len(set(owners)) == len(owners):
        return len(set(fields)) == 1 and not is_typed
    # Under one heading they may be tickers, such as LOW and OPEN.
    return len(set(owners)) > 1 or belong_together(_values(dict(zip(fields, parts, strict=True))), alone=True)


def _from_names(columns: Sequence[Column], field: str | None) -> Parts:
    """Names such as AAA.Close and Close_AAA, or the bare fields of one institution."""
    groups: dict[str, dict[str, Column]] = defaultdict(dict)
    for column in columns:
        if is_field(column.name):
            groups[""][column.name] = column
        elif found := _OWNER_FIRST.fullmatch(column.name) or _FIELD_FIRST.fullmatch(column.name):
            groups[found["owner"]][found["field"]] = column
    if 2 * len(groups.get("", ())) <= len(columns):
        groups.pop("", None)
    if not groups or (field is None and not _behave_as_fields(groups, len(columns))):
        return {}
    parts = {column: Part(owner, own) for owner, group in groups.items() for own, column in group.items()}
    for column in (column for column in columns if column not in parts):  # fields that aren't known by name
        for owner in sorted(groups, key=len, reverse=True):
            rest = re.sub(rf"^{re.escape(owner)}[ _.:/|-]+|[ _.:/|-]+{re.escape(owner)}$", "", column.name)
            if not owner or rest != column.name:
                parts[column] = Part(owner, rest if owner else column.name)
                break
    return parts


def _behave_as_fields(groups: dict[str, dict[str, Column]], count: int) -> bool:
    """Books called "High Yield" and "Low Yield" don't: they are two of a kind, or their amounts are no quotes."""
    several = [group for group in groups.values() if len(group) > 1]
    if (
        len(several) == 1
        and (len(groups) > 1 or count > 2)
        and all(re.match("(?i)high|low|mid", f) for f in several[0])
    ):
        return False
    return any(belong_together(_values(group), alone=len(several) == 1) for group in several)


def _values(group: dict[str, Column]) -> dict[str, Array]:
    return {field: column.head.values for field, column in group.items()}


def _from_values(columns: Sequence[Column], field: str | None) -> Parts:
    """Fields of unknown names: the last or the first word of each name, or all of it if there is one institution."""
    for pattern in _ANY_SPLIT:
        found = {column: re.fullmatch(pattern, column.name) for column in columns}
        parts = {column: Part(each["owner"].strip(), each["field"]) for column, each in found.items() if each}
        owners, fields = ({part[at] for part in parts.values()} for at in (0, 1))
        is_grid = len(set(parts.values())) == len(columns) == len(owners) * len(fields) > 1
        if is_grid and (any(among(each, [field]) for each in fields) or closing_field(parts)):
            return parts
    return {}
