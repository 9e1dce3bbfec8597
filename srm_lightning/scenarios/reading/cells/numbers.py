"""Parsing of numbers as people write them.

A number may use either decimal mark ("1,234.5" or "1.234,5"), and may have a currency, a per cent sign, brackets for a
negative amount, or a unit ("5.9 mln EUR"). The functions work on whole Arrow arrays of strings, so the patterns are in
the syntax of RE2, which Arrow uses.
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

# Text that stands for a missing value: an empty cell, a dash, "?", ".", "N/A", "NULL", or an error such as "#DIV/0!".
MISSING = r"|-+|[\x{2013}\x{2014}\x{2212}?.]|n\.?/?a\.?|nan|nat|null|none|<na>|n/m|missing|#n/a.*|#nv|#[a-z/0]+[!?]"
CURRENCY_CODES = "USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|INR|BRL|MXN|ZAR|KRW"
# A currency sign ("€", "US$", "R$"), a code ("CHF") or an abbreviation ("kr."). \p{Sc} is any currency sign.
CURRENCY = rf"(?:US|HK|NZ|[ACRS])?\p{{Sc}}|{CURRENCY_CODES}|kr\.?|zł|Kč|Fr\."

_EXPONENT = r"(?:e[-+]?\d+)?"
# A number as a program writes it: "-12", "0.5", "1.5e-3".
_PLAIN_NUMBER = rf"-?\d+(?:\.\d*)?{_EXPONENT}"


def _build_number_pattern(decimal_mark: str, thousands_mark: str) -> str:
    """Return the pattern for a number with these marks, such as "-1,234.5", ".5", "1e6" or "12%"."""
    groups_of_three = rf"[1-9]\d{{0,2}}(?:[{thousands_mark}_]\d{{3}})+"  # "1,234,567" or "1_234_567"
    indian_groups = rf"[1-9]\d?(?:[{thousands_mark}]\d\d)+[{thousands_mark}]\d{{3}}"  # "12,34,567"
    whole_part = rf"(?:\d+|{groups_of_three}|{indian_groups})"
    return rf"[-+]?(?:{whole_part}(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+){_EXPONENT}%?"


# The pattern for a number under each decimal mark. It applies to text that has been through `normalise_number_text`.
NUMBER_PATTERNS = {".": _build_number_pattern(".", ","), ",": _build_number_pattern(",", ".")}

# The substitutions that `normalise_number_text` makes, in order. \p{Z} is any kind of space.
_NORMALISATIONS = (
    # A Unicode minus sign or dash becomes "-".
    (r"[\x{2212}\x{2013}\x{2012}\x{fe63}\x{ff0d}]", "-"),
    # "USD 12" becomes "12".
    (rf"[\s\p{{Z}}]*(?:{CURRENCY})[\s\p{{Z}}]*", ""),
    # "1 234" and "1'234" become "1_234".
    (r"(\d)[\p{Z}'\x{2019}](\d)", r"\1_\2"),
    # Other spaces and invisible marks are dropped, as is the leading apostrophe with which a spreadsheet marks text.
    (r"[\s\p{Z}\x{200b}\x{200e}\x{200f}]+|^'", ""),
    # "(1.5)" becomes "-1.5", and "(1.5)%" becomes "-1.5%".
    (r"^\(([^-+()]+)\)(%?)$", r"-\1\2"),
    # "1.5-" becomes "-1.5".
    (r"^([^-+]+)-$", r"-\1"),
)

# The factor for which each unit stands.
_UNIT_SCALES = {
    r"k|tsd|thousands?|ths|000s?": 1e3,
    r"m|mm|mn|mln|mil|mio|millions?": 1e6,
    r"b|bn|bln|mrd|billions?": 1e9,
    r"tn|trn|trillions?": 1e12,
    r"pct|per ?cent": 1e-2,
    r"bps?|basis points?": 1e-4,
}
# A number followed by a unit: "5.9 mln EUR", "12 €m", "3 (bn)". The bracket closes a negative amount: "(5.9 mln)".
_NUMBER_WITH_UNIT = (
    r"^(?P<number>.*?\d)\s*(?P<unit>\p{Sc}?\pL[\pL\p{Sc} ./]{0,24}?|\([\pL\p{Sc} .]{1,24}\))\s*(?P<bracket>\)?)$"
)


def parse_plain_numbers(text: Any) -> Array | None:
    """Convert an Arrow array of strings to floats if every string is a finite number as a program writes it.

    This is much faster than `parse_formatted_numbers`.

    Returns:
        The values, or None if any string is something else.
    """
    try:
        pc.cast(text[:8], pa.float64())  # Most text fails here, which saves converting the whole array.
        values = np.asarray(pc.cast(text, pa.float64()))
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).all() else None


def parse_formatted_numbers(text: Any, decimal_marks: str = ".,") -> Array:
    """Convert strings to floats, allowing for thousands separators, currencies, per cent signs and brackets.

    Args:
        text: An Arrow array of strings.
        decimal_marks: The decimal marks to accept. If a string such as "1,234" is valid under both, it is read with
            the mark that fits more of the formatted strings. A tie goes to the point.

    Returns:
        The value of each string, or NaN if the string is not a number.

    Examples:
        >>> parse_formatted_numbers(pa.array(["(1.234,5 €)", "12%", "1.2.3", "AIG"])).tolist()
        [-1234.5, 0.12, nan, nan]
    """
    values = np.full(len(text), np.nan)
    is_plain = match_strings(text, _PLAIN_NUMBER if "." in decimal_marks else r"-?\d+")
    values[is_plain] = pc.cast(text.filter(is_plain), pa.float64())
    rows = np.flatnonzero(~is_plain)
    if not len(rows):
        return values

    # Normalising is slow, so skip the strings that cannot be numbers.
    has_digit = match_strings(text.take(rows), r".*\d.*")
    is_iso_date = match_strings(text.take(rows), r"\d{4}-\d\d-\d\d.*")
    rows = rows[has_digit & ~is_iso_date]
    if not len(rows):
        return values

    candidates = normalise_number_text(text.take(rows))
    is_valid = {mark: match_strings(candidates, NUMBER_PATTERNS[mark]) for mark in decimal_marks}
    # The preferred mark comes last, so that its values overwrite those of the other mark.
    for mark in sorted(decimal_marks, key=lambda mark: (is_valid[mark].sum(), mark == ".")):
        values[rows[is_valid[mark]]] = _convert_valid_numbers(candidates.filter(is_valid[mark]), mark)
    return values


def _convert_valid_numbers(text: Any, decimal_mark: str) -> Array:
    """Convert strings to floats, dropping thousands separators and dividing percentages by 100.

    Every string must match the pattern in `NUMBER_PATTERNS` for this decimal mark.
    """
    ignored_characters = "[_%+,]" if decimal_mark == "." else "[_%+.]"
    digits = pc.replace_substring_regex(text, ignored_characters, "")
    digits = pc.replace_substring(digits, ",", ".")
    values: Array = np.asarray(pc.cast(digits, pa.float64())) / np.where(match_strings(text, ".*%"), 100, 1)
    return values


def match_strings(text: Any, pattern: str) -> Mask:
    """Return a mask of the strings in an Arrow array that match an RE2 pattern in full, ignoring case."""
    return np.asarray(pc.match_substring_regex(text, f"(?is)^(?:{pattern})$"), dtype=bool)


def normalise_number_text(text: Any) -> Any:
    """Remove currencies and spaces from an Arrow array of numbers as text, and mark negative ones with a leading "-".

    A space or an apostrophe between digits becomes "_".

    Examples:
        >>> normalise_number_text(pa.array(["(1 234,5 €)", "USD 12-"])).to_pylist()
        ['-1_234,5', '-12']
    """
    for pattern, replacement in _NORMALISATIONS:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


@lru_cache(maxsize=1000)
def parse_unit_scale(unit: str) -> float | None:
    """Return the factor for which a unit stands, ignoring any currency, or None if the unit is not a known scale.

    Examples:
        >>> parse_unit_scale("EUR mln"), parse_unit_scale("pts")
        (1000000.0, None)
    """
    # "(in EUR mln.)" becomes "mln".
    word = pc.replace_substring_regex(pa.array([unit]), rf"{CURRENCY}|\bin\b|[.'()]", "")[0].as_py().strip()
    for pattern, scale in _UNIT_SCALES.items():
        if re.fullmatch(pattern, word, re.IGNORECASE):
            return scale
    return None


def split_units(text: Any) -> tuple[Any, NDArray[Any]]:
    """Split each string of an Arrow array, such as "5.9 mln", into a number and a unit.

    Returns:
        An Arrow array with the text of the numbers, and a NumPy array of the units. If a string is not a number
        followed by a unit, its unit is "" and its number has no meaning.
    """
    groups = pc.extract_regex(text.cast(pa.string()), _NUMBER_WITH_UNIT)
    numbers = pc.struct_field(groups, "number").fill_null("")
    units = pc.struct_field(groups, "unit").fill_null("")
    brackets = pc.struct_field(groups, "bracket").fill_null("")
    numbers = pc.binary_join_element_wise(numbers, brackets, "")
    is_number = ~np.isnan(parse_formatted_numbers(numbers))
    return numbers, np.where(is_number, units.to_numpy(zero_copy_only=False), "")
