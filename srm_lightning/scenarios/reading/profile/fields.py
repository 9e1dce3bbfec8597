"""The fields that vendors give for an institution, known by their names or by how their values lie.

Columns that are several fields of each institution, such as Close and Volume, and names spread over several rows.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.numbers import CURRENCY_CODES
from srm_lightning.scenarios.reading.cells.table import among
from srm_lightning.scenarios.table import Array

_GAP = r"[ _.]?"
_FIELDS = {
    "adjusted": rf"adj(?:usted)?\.?{_GAP}(?:close|price|prc)\**|adjusted|close{_GAP}adj|"
    rf"tot(?:al)?{_GAP}return{_GAP}index",
    "close": rf"(?:px_)?(?:close|last)(?:/last|{_GAP}price)?\**|closing{_GAP}price|price|prc|settle|nav",
    "quote": rf"(?:px_|adj\.?{_GAP})?(?:open|high|low|bid|ask|mid)(?:{_GAP}price)?|vwap",
    "returns": rf"(?:(?:log|total|daily|simple){_GAP})?ret(?:urns?|x)?",
    "pnl": r"pnl|p&l|p/l|profit",
    "losses": r"loss(?:es)?",
    "size": rf"(?:px_|adj\.?{_GAP})?vol(?:ume)?\.?|shrout|shares|(?:market|mkt){_GAP}cap|turnover|dividends?|"
    rf"stock{_GAP}splits|exposure|notional|c?var",
}
ANY_FIELD = "|".join(_FIELDS.values())
MOST_FIELDS = 12
PRICE_KINDS = ("adjusted", "close", "quote")
# Words within a name. They prove nothing, but put a field first or last in advice.
_HINTS = {
    "size": r"c?var|es|premiums?|payroll|exposure|notional|limit|base|volume|reserves?|count|std",
    "pnl": r"p&l|p/l|pn?l|profit|difference|diff|change|delta|impact|gain|result",
    "losses": r"loss(es)?|incurred|claims?|paid|ultimate",
    "returns": r"returns?",
    "close": r"c|p|prc\w*|close|schluss\w*|letzter|cl[oô]ture|dernier|cierre|[uú]ltimo|chiusura",
    "value": r"value|amount|mean",
}


def kind_of(field: str) -> str | None:
    bare = re.sub(r"^\d+\. |^<|>$", "", field)
    return next((kind for kind, pattern in _FIELDS.items() if re.fullmatch(pattern, bare, re.IGNORECASE)), None)


def is_field(name: str) -> bool:
    return kind_of(name) is not None


def hint_of(field: str) -> str | None:
    """The kind of a field, or else that which a word in its name suggests."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=\D)(?=\d)|_", " ", field)
    hints = (kind for kind, pattern in _HINTS.items() if re.search(rf"(?i)(^|[ (])({pattern})($|[ )])", spaced))
    return kind_of(field) or next(hints, None)


def rank_fields(fields: Sequence[str], values: str) -> tuple[list[str], bool]:
    """The fields, likeliest first for this kind of values, and whether the first is the only reasonable one.

    >>> rank_fields(["Premium", "Code", "Incurred"], "losses")
    (['Incurred', 'Code', 'Premium'], False)
    """
    wanted = ("adjusted", "close") if values == "prices" else (values.rpartition("_")[2],)
    order = [*wanted, "pnl", "losses", "value", "adjusted", "close", "returns", None, "quote", "size"]
    ranked = sorted(fields, key=lambda field: (order.index(hint_of(field)), not is_field(field)))
    return ranked, sum(kind_of(field) in wanted for field in fields) == 1 and kind_of(ranked[0]) in wanted


def _is_price(values: Array) -> bool:
    """Positive, and moving in small steps."""
    known = values[~np.isnan(values)]
    if not len(known) or (known < 0).any():
        return False
    return len(known) < 3 or bool(np.median(np.abs(np.diff(known))) < 0.2 * np.median(known))


def _is_volume(values: Array) -> bool:
    return not ((values < 0) | (values % 1 > 0)).any()


def belong_together(group: Mapping[str, Array], alone: bool) -> bool:
    """Whether columns that are named like fields also behave like those of one institution."""
    kinds = {field: kind_of(field) for field in group}
    has_both_signs = {field: (values < 0).any() and (values > 0).any() for field, values in group.items()}
    if len(group) < 2 or any(has_both_signs[field] for field in group if kinds[field] in (*PRICE_KINDS, "size")):
        return False
    if not alone and len(set(kinds.values()) - set(PRICE_KINDS)) and len(set(kinds.values())) > 1:
        return True
    prices = [group[field] for field, kind in kinds.items() if kind in PRICE_KINDS]
    if not prices or not all(map(_is_price, prices)):
        return False
    if "adjusted" in kinds.values() or "returns" in kinds.values():
        return True
    if any(kind == "size" and _is_volume(group[field]) for field, kind in kinds.items()):
        return True
    # Quotes of one day lie within a few per cent of each other.
    return len(prices) > 1 and bool((np.abs(prices[1] - prices[0]) < 0.1 * prices[0]).mean() > 0.6)


def closing_quote(group: Sequence[Array], alone: bool) -> int | None:
    """Which of these columns, of any names, is the close, if they are a day's quotes; or else None.

    They are if a high and a low enclose two prices that keep changing places, or if there is a volume too. Where the
    names repeat for several institutions, a price beside a volume is enough.
    """
    if len(group) < 2 or len(group[0]) < 10:
        return None
    prices = [at for at, values in enumerate(group) if _is_price(values) and not np.isnan(values).all()]
    has_volume = any(_is_volume(each) and not _is_price(each) and each.max() > 999 for each in group)
    for high in (group[at] for at in prices):
        near = [at for at in prices if not (group[at] > high).any() and (group[at] > 0.85 * high).mean() > 0.6]
        inner = sorted(sorted(near, key=lambda at: np.nansum(group[at]))[1:-1])
        if len(inner) < 2:
            continue
        first, second = group[inner[0]], group[inner[1]]
        if has_volume or (np.diff(first > second)).mean() > 0.2:
            # Vendors put the open first and the close later, or else the close before all the other quotes.
            return inner[0] if inner[0] == min(near) and min(near) + 1 == inner[1] else inner[1]
    return prices[-1] if prices and has_volume and not alone else None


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
