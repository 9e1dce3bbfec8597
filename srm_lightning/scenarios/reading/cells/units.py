"""A unit after each number, as in "5.9 mln EUR"."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from srm_lightning.scenarios.reading.cells.numbers import CURRENCY, written_numbers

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
