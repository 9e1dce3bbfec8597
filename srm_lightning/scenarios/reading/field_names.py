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
# Too short or too foreign to prove that a column is a field, but enough to put it first in advice.
_LIKELY = re.compile(r"(?i)c|p|prc.*|value|amount|schluss.*|letzter|cl[oô]ture|dernier|cierre|[uú]ltimo|chiusura")


def kind_of(field: str) -> str | None:
    bare = re.sub(r"^\d+\. |^<|>$", "", field)
    return next((kind for kind, pattern in _FIELDS.items() if re.fullmatch(pattern, bare, re.IGNORECASE)), None)


def is_field(name: str) -> bool:
    return kind_of(name) is not None


def rank_fields(fields: Sequence[str], values: str) -> tuple[list[str], bool]:
    """The fields, likeliest first for this kind of values, and whether the first is the only reasonable one."""
    wanted = ("adjusted", "close") if values == "prices" else (values.rpartition("_")[2],)
    order = [*wanted, None, *_FIELDS]
    ranked = sorted(fields, key=lambda field: (order.index(kind_of(field)), not _LIKELY.fullmatch(field)))
    return ranked, sum(kind_of(field) in wanted for field in fields) == 1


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
    if len(group) < 2:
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


def look_like_quotes(group: Sequence[Array], alone: bool) -> bool:
    """Whether columns of any names hold a day's high and low around two other prices.

    Where the names repeat for several institutions, a price beside a volume or beside its high is enough.
    """
    if len(group) < 2 or len(group[0]) < 10:
        return False
    prices = [values for values in group if _is_price(values) and not np.isnan(values).all()]
    if not alone and prices and any(_is_volume(each) and not _is_price(each) and each.max() > 999 for each in group):
        return True
    for high in prices:
        step = np.nanmedian(np.abs(np.diff(high))) if np.isfinite(np.diff(high)).any() else 0
        under = [each for each in prices if not (each > high).any() and (high - each < 5 * step).mean() > 0.6]
        if len(under) >= (4 if alone else 2) and any((each < high).any() for each in under):
            return True
    return False
