"""Numbers as people write them: 1,234.5 and 1.234,5, with currency, per cent and brackets.

A unit after each number, as in "5.9 mln EUR".
"""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from srm_lightning.scenarios.table import Array

Mask = NDArray[np.bool_]

MISSING = r"|-+|[\x{2013}\x{2014}\x{2212}?.]|n\.?/?a\.?|nan|nat|null|none|<na>|n/m|missing|#n/a.*|#nv|#[a-z/0]+[!?]"
CURRENCY_CODES = "USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|INR|BRL|MXN|ZAR|KRW"
CURRENCY = rf"(?:US|HK|NZ|[ACRS])?\p{{Sc}}|{CURRENCY_CODES}|kr\.?|zł|Kč|Fr\."
_EXPONENT = r"(?:e[-+]?\d+)?"
_PLAIN = rf"-?\d+(?:\.\d*)?{_EXPONENT}"


def _spelling(point: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}_]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return rf"[-+]?(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+){_EXPONENT}%?"


SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_REWRITES = (
    (r"[\x{2212}\x{2013}\x{2012}\x{fe63}\x{ff0d}]", "-"),
    (rf"[\s\p{{Z}}]*(?:{CURRENCY})[\s\p{{Z}}]*", ""),
    (r"(\d)[\p{Z}'\x{2019}](\d)", r"\1_\2"),
    (r"[\s\p{Z}\x{200b}\x{200e}\x{200f}]+|^'", ""),
    (r"^\(([^-+()]+)\)(%?)$", r"-\1\2"),
    (r"^([^-+]+)-$", r"-\1"),
)


def matching(text: Any, pattern: str) -> Mask:
    """Which strings of an Arrow array are wholly this RE2 pattern, in any case."""
    return np.asarray(pc.match_substring_regex(text, f"(?is)^(?:{pattern})$"), dtype=bool)


def bare(text: Any) -> Any:
    """Without currency and padding, with a plain leading minus, and with _ for a gap between digits."""
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def plain_numbers(text: Any) -> Array | None:
    """The values, if every string is a finite number as a program writes it."""
    try:
        pc.cast(text[:8], pa.float64())  # most text fails here, at once
        values = np.asarray(pc.cast(text, pa.float64()))
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).all() else None


def written_numbers(text: Any, marks: str = ".,") -> Array:
    """The values under any of the decimal `marks`, and NaN for other text. The mark that fits more cells goes first.

    >>> written_numbers(pa.array(["(1.234,5 €)", "12%", "1.2.3", "AIG"])).tolist()
    [-1234.5, 0.12, nan, nan]
    """
    values = np.full(len(text), np.nan)
    is_plain = matching(text, _PLAIN if "." in marks else r"-?\d+")
    values[is_plain] = pc.cast(text.filter(is_plain), pa.float64())
    if not len(rest := np.flatnonzero(~is_plain)):
        return values
    rest = rest[matching(text.take(rest), r".*\d.*") & ~matching(text.take(rest), r"\d{4}-\d\d-\d\d.*")]
    if not len(rest):
        return values
    written = bare(text.take(rest))
    valid = {mark: matching(written, SPELLINGS[mark]) for mark in marks}
    for mark in sorted(marks, key=lambda mark: (valid[mark].sum(), mark == ".")):
        own = written.filter(valid[mark])
        digits = pc.replace_substring(
            pc.replace_substring_regex(own, "[_%+,]" if mark == "." else "[_%+.]", ""), ",", "."
        )
        values[rest[valid[mark]]] = np.asarray(pc.cast(digits, pa.float64())) / np.where(matching(own, ".*%"), 100, 1)
    return values


_SCALES = {
    r"k|tsd|thousands?|ths|000s?": 1e3,
    r"m|mm|mn|mln|mil|mio|millions?": 1e6,
    r"b|bn|bln|mrd|billions?": 1e9,
    r"tn|trn|trillions?": 1e12,
    r"pct|per ?cent": 1e-2,
    r"bps?|basis points?": 1e-4,
}
_WITH_UNIT = (
    r"^(?P<number>.*?\d)\s*(?P<unit>\p{Sc}?\pL[\pL\p{Sc} ./]{0,24}?|\([\pL\p{Sc} .]{1,24}\))\s*(?P<bracket>\)?)$"
)


@lru_cache(maxsize=1000)
def scale_of(unit: str) -> float | None:
    """The factor that a unit stands for, whatever its currency.

    >>> scale_of("EUR mln"), scale_of("pts")
    (1000000.0, None)
    """
    bare = pc.replace_substring_regex(pa.array([unit]), rf"{CURRENCY}|\bin\b|[.'()]", "")[0].as_py().strip()
    return next((scale for pattern, scale in _SCALES.items() if re.fullmatch(pattern, bare, re.IGNORECASE)), None)


def split_units(text: Any) -> tuple[Any, NDArray[Any]]:
    """The number in each string of an Arrow array, and its unit. A string that is no such pair has the unit ""."""
    parts = pc.extract_regex(text.cast(pa.string()), _WITH_UNIT)
    number, unit, bracket = (pc.struct_field(parts, name).fill_null("") for name in ("number", "unit", "bracket"))
    number = pc.binary_join_element_wise(number, bracket, "")
    is_pair = ~np.isnan(written_numbers(number))
    return number, np.where(is_pair, unit.to_numpy(zero_copy_only=False), "")
