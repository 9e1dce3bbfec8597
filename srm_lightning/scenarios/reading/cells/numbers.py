"""Numbers as people write them: 1,234.5 and 1.234,5, with currency, per cent and brackets."""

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
