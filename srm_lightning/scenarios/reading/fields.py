"""Several fields for each institution, such as Close and Volume, and the names in a header of several rows."""

import re
from collections import defaultdict
from dataclasses import replace

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed, suggest
from srm_lightning.scenarios.reading.cells import Column, RawTable, among
from srm_lightning.scenarios.reading.field_names import (
    ANY_FIELD,
    MOST_FIELDS,
    belong_together,
    is_field,
    kind_of,
    look_like_quotes,
    rank_fields,
)
from srm_lightning.scenarios.reading.numbers import CURRENCY_CODES, rough_values
from srm_lightning.scenarios.table import Array

# Between a name and a field stands a mark or a space, or the quotes of a printed pair, as in ('Close', 'AAA').
_OPEN, _BETWEEN, _SHUT = r"(?i)(?:\(')?", r"', '|_+| *[ .:/|(\[-] *", r"(?:'?\)|\])?"
_CAMEL = r"(?-i:(?<=[A-Za-z\d])(?=[A-Z][a-z]))"
_OWNER_FIRST = re.compile(rf"{_OPEN}(?P<owner>.+?)(?:{_BETWEEN}|{_CAMEL})(?P<field>{ANY_FIELD}){_SHUT}")
_FIELD_FIRST = re.compile(rf"{_OPEN}(?P<field>{ANY_FIELD})(?:{_BETWEEN})(?P<owner>.+?){_SHUT}")
Parts = dict[Column, tuple[str, str]]  # each column's institution and field


def choose_field(table: RawTable, columns: list[Column], settings: TableSettings) -> None:
    """Keep one of the `columns` of amounts for each institution, under that institution's name."""
    stacked = bool(columns) and all(column.heads for column in columns)
    levels = _levels(columns) if stacked else []
    parts: Parts = {}
    if settings.layout != "wide" or settings.field is not None:
        free = [column for column in columns if not among(column.name, settings.include)]
        parts = (_from_levels(table, columns, levels, settings) if stacked else {}) or _from_names(free, settings)
        parts = parts or ({} if stacked else _from_values(free, settings))
    if not parts:
        if settings.field is not None:
            raise InputError(f"scenarios.field is set, but the columns of {table.source} have no fields.")
        if stacked and not table.typed:
            _rename(table, dict(zip(columns, _names(levels), strict=True)))
        return
    field = one_field(table, list({own.lower(): own for _, own in parts.values()}.values()), settings)
    chosen = {column: owner or own for column, (owner, own) in parts.items() if own.lower() == field.lower()}
    if lacking := sorted({owner for owner, _ in parts.values() if owner} - set(chosen.values())):
        if not all(among(owner, settings.exclude) for owner in lacking):
            raise InputError(
                f"{table.source} has no field {field!r} for {listed(lacking)}.",
                {"exclude": [*settings.exclude, *lacking]},
            )
        table.left_out |= dict.fromkeys(lacking, "scenarios.exclude")
    spare = [column for column in parts if column not in chosen]
    table.left_out |= {
        " ".join(parts[c]).strip() if stacked else c.name: f"another field than {field!r}" for c in spare
    }
    table.columns = [column for column in table.columns if column not in parts or column in chosen]
    _rename(table, chosen)
    others = dict.fromkeys(parts[column][1] for column in spare)
    table.notes.append(
        f"Took the field {field!r} of each institution" + (f", and not {listed(others)}." if others else ".")
    )


def _rename(table: RawTable, names: dict[Column, str]) -> None:
    table.columns = [replace(c, name=names[c], named=True) if names.get(c) else c for c in table.columns]


def _levels(columns: list[Column]) -> list[list[str]]:
    """The header's rows. A blank under a merged cell takes the text to its left, where that tells columns apart."""
    return [list(level) for level in zip(*(column.heads for column in columns), strict=True) if any(level)]


def _filled(level: list[str]) -> list[str]:
    filled = list(level)
    for at in range(1, len(filled)):
        filled[at] = filled[at] or filled[at - 1]
    return filled


def _names(levels: list[list[str]]) -> list[str]:
    """The first row that tells the columns apart, or else all the rows joined."""
    for level in levels:
        if (
            all(level)
            and len(set(level)) == len(level)
            and not all(re.fullmatch(CURRENCY_CODES, name) for name in level)
        ):
            return level
    varied = [level for level in map(_filled, levels) if len(set(level)) > 1] or levels
    return [" ".join(filter(None, cells)) for cells in zip(*varied, strict=True)]


def _from_levels(table: RawTable, columns: list[Column], levels: list[list[str]], settings: TableSettings) -> Parts:
    """One row holds fields if they are known ones, or the chosen one, or if it makes a grid with another row."""
    levels = [_filled(level) for level in levels]
    for fields in sorted(levels, key=lambda level: -sum(map(is_field, level))):
        for owners in (level for level in levels if level is not fields):
            pairs = list(zip(owners, fields, strict=True))
            if len(set(pairs)) < len(pairs) or not all(owners):
                continue
            several = len(set(owners)) < len(owners)
            known = 2 * sum(map(is_field, fields)) >= len(fields) and (several or not table.typed)
            if len(set(owners)) == 1 and len(owners) > 1:  # tickers such as LOW and OPEN under one heading
                known = known and belong_together(_values(dict(zip(fields, columns, strict=True))), alone=True)
            elif not several and len(set(fields)) > 1:
                known = False
            grid = len(set(owners)) > 1 and len(set(fields)) > 1 and len(set(owners)) * len(set(fields)) == len(pairs)
            if (
                known
                or (grid and _are_quotes(dict(zip(columns, pairs, strict=True))))
                or any(among(field, [settings.field]) for field in fields)
            ):
                return dict(zip(columns, pairs, strict=True))
            if grid and not table.typed and settings.field is None:
                choices = [*dict.fromkeys(min(fields, owners, key=lambda level: len(set(level))))]
                raise InputError(
                    f"{table.source} has a column for each of {listed(dict.fromkeys(fields), most=4)} with each of "
                    f"{listed(dict.fromkeys(owners), most=4)}. Choose one with scenarios.field, or set "
                    "scenarios.layout to wide if every column is an institution.",
                    *({"field": field} for field in choices[:3]),
                    {"layout": "wide"},
                )
    return {}


def _from_names(columns: list[Column], settings: TableSettings) -> Parts:
    """Names such as AAA.Close and Close_AAA, or the bare fields of one institution."""
    groups: dict[str, dict[str, Column]] = defaultdict(dict)
    for column in columns:
        if is_field(column.name):
            groups[""][column.name] = column
        elif found := _OWNER_FIRST.fullmatch(column.name) or _FIELD_FIRST.fullmatch(column.name):
            groups[found["owner"]][found["field"]] = column
    if 2 * len(groups.get("", ())) <= len(columns):
        groups.pop("", None)
    alone = len(groups) == 1
    if not groups or (
        settings.field is None and not any(belong_together(_values(group), alone) for group in groups.values())
    ):
        return {}
    parts = {column: (owner, field) for owner, group in groups.items() for field, column in group.items()}
    for column in (column for column in columns if column not in parts):  # fields that aren't known by name
        for owner in sorted(groups, key=len, reverse=True):
            rest = re.sub(rf"^{re.escape(owner)}[ _.:/|-]+|[ _.:/|-]+{re.escape(owner)}$", "", column.name)
            if not owner or rest != column.name:
                parts[column] = (owner, rest if owner else column.name)
                break
    return parts


def _values(group: dict[str, Column]) -> dict[str, Array]:
    return {field: rough_values(column.head()) for field, column in group.items()}


def _from_values(columns: list[Column], settings: TableSettings) -> Parts:
    """Fields of unknown names: the last or the first word of each name, or all of it if there is one institution."""
    splits = (r"(?P<owner>.+)[ _.:/|(-](?P<field>\w+)\)?", r"(?P<field>[^\W_]+)[ _.:/|-]+(?P<owner>.+)")
    for pattern in (*splits, r"(?P<owner>)(?P<field>.+)"):
        found = [re.fullmatch(pattern, column.name) for column in columns]
        parts = {c: (each["owner"].strip(), each["field"]) for c, each in zip(columns, found, strict=True) if each}
        owners, fields = ({pair[at] for pair in parts.values()} for at in (0, 1))
        if len(set(parts.values())) == len(columns) == len(owners) * len(fields) > 1 and (
            any(among(field, [settings.field]) for field in fields) or _are_quotes(parts)
        ):
            return parts
    return {}


def _are_quotes(parts: Parts) -> bool:
    groups: dict[str, list[Column]] = defaultdict(list)
    for column, (owner, _) in parts.items():
        groups[owner].append(column)
    return all(
        len(group) <= MOST_FIELDS
        and look_like_quotes([rough_values(column.head()) for column in group], len(groups) == 1)
        for group in groups.values()
    )


def one_field(table: RawTable, fields: list[str], settings: TableSettings) -> str:
    """The field that the settings name, or the only reasonable one."""
    if settings.field is not None:
        for field in fields:
            if among(field.lower(), [settings.field.lower()]):
                return field
        raise InputError(
            f"scenarios.field: {table.source} has no field {settings.field!r}. {suggest(settings.field, fields)}"
        )
    ranked, certain = rank_fields(fields, settings.values)
    if certain or len(fields) == 1:
        return ranked[0]
    advice: list[dict[str, object]] = [{"field": field} for field in ranked]
    if settings.values == "pnl" and kind_of(ranked[0]) in ("adjusted", "close"):
        advice.insert(0, {"values": "prices", "field": ranked[0]})
    raise InputError(
        f"{table.source} has the fields {listed(ranked)} for each institution. Choose one with scenarios.field, or "
        "set scenarios.layout to wide if every column is an institution.",
        *advice[:3],
        {"layout": "wide"},
    )
