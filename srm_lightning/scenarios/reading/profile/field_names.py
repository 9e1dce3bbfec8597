"""The fields that vendors give for an institution, known by their names or by how their values lie."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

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
