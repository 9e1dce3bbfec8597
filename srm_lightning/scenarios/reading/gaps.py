"""Codes that stand for a missing value: letters, inf, and numbers such as -99.99."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import listed
from srm_lightning.scenarios.reading.cells import Column, Mask, RawTable
from srm_lightning.scenarios.reading.numbers import MISSING
from srm_lightning.scenarios.table import Array

_NINES = [float(f"{'9' * digits}.{'9' * decimals}") for digits in range(2, 11) for decimals in range(5)]
_NEGATIVE = [-code for code in (*_NINES, 9.99, 9.999, 55, 66, 77, 88, 888, 998, 7777, 8888, 9998, 99998, 32767, 32768)]
_CODES = np.array([*_NEGATIVE, *(code for code in _NINES if code >= 99.99), -(2.0**31), 1 - 2.0**31, 2.0**31 - 1])
# These are ordinary amounts of money, but not ordinary returns or prices.
_SMALL_CODES = {
    "returns": (-0.9999, -9, 99),
    "log_returns": (-9, 99),
    "gross_returns": (-1, -9, 99),
    "prices": (-1, -9),
}
_HUGE = 1e15  # programs fill gaps with numbers such as 1e20, or the largest that they can hold
_LEAST = {"prices": 0, "gross_returns": 0, "returns": -1, "log_returns": -9, "percent_returns": -100}
_MOST_WORDS = 8
_BLOCK_ROWS = 4096
KEEP = "keep"  # in place of `missing: error`, for a caller that deals with the gaps itself


def advice_on_gaps(settings: TableSettings, codes: Sequence[str] = ()) -> list[dict[str, object]]:
    """Naming the codes leaves blanks, so the same advice says what to do with those."""
    named: dict[str, object] = {"gap_codes": [*settings.gap_codes, *codes]} if codes else {}
    return [named | {"missing": way} for way in ("drop", "zero")] if settings.missing == "error" else [named]


def without_words(table: RawTable, columns: list[Column], settings: TableSettings) -> list[Column]:
    """The columns with the named codes blank. Other words and infinities are refused, all in one message."""
    columns = [_blanked(table, column, settings.gap_codes) for column in columns] if settings.gap_codes else columns
    found: dict[str, tuple[int, Column]] = {}
    for column in columns:
        odd = np.isinf(column.numbers)
        if not column.is_plain and (words := column.matches(r"\D+|.*[#:].*\pL.*")).any():
            odd |= words & ~column.matches(rf"{MISSING}|\W*\p{{Sc}}\W*")
        for row in np.flatnonzero(odd)[:10_000].tolist():
            found.setdefault(column.shown(row), (row, column))
    if found:
        word, (row, column) = next(iter(found.items()))
        kind = "finite number" if re.fullmatch(r"(?i)[-+]?inf(inity)?", word) else "number"
        raise table.fault(
            row,
            column,
            f"{word!r} is not a {kind}. If {listed(found, most=_MOST_WORDS)} stands for a gap, name it in "
            "scenarios.gap_codes. Or correct the cell, or leave the column out with scenarios.exclude.",
            *(advice_on_gaps(settings, list(found)) if len(found) <= _MOST_WORDS else []),
            {"exclude": [*settings.exclude, column.name]},
        )
    return columns


def _numeric(codes: Sequence[str]) -> list[float]:
    return [
        float(code) for code in codes if re.fullmatch(r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", code)
    ]


def _blanked(table: RawTable, column: Column, codes: Sequence[str]) -> Column:
    coded, text = np.isin(column.numbers, _numeric(codes)), column.text
    if text is not None:
        written = np.asarray(pc.is_in(text, pa.array(codes, pa.string())), dtype=bool)
        coded, text = coded | written, pc.if_else(pa.array(written), "", text)
    return replace(column, numbers=np.where(coded, np.nan, column.numbers), text=text) if coded.any() else column


def blank_numbers(table: RawTable, columns: list[Column], values: Array, settings: TableSettings) -> None:
    """Blank the named codes in `values`, and those that can't be values. Refuse those that only look like codes."""
    if named := _numeric(settings.gap_codes):
        values[_equal(values, np.array(named))] = np.nan
    if settings.gap_codes:
        table.notes.append(f"Took {listed(settings.gap_codes)} for gaps.")
    if not settings.check_values:
        return
    found: dict[float, tuple[int, Column]] = {}
    known = np.concatenate([_CODES, _SMALL_CODES.get(settings.values, [-1] if settings.values == "losses" else [])])
    suspect = np.empty(values.shape, dtype=bool)
    for start in range(0, len(values), _BLOCK_ROWS):
        block = values[start : start + _BLOCK_ROWS]
        suspect[start : start + _BLOCK_ROWS] = _equal(block, known) | (np.abs(block) > _HUGE)
    for at in np.flatnonzero(suspect.any(0)).tolist():
        column, coded = columns[at], suspect[:, at]
        if np.unique(values[coded, at]).size > _MOST_WORDS:  # they are the column's own size
            coded = _equal(values[:, at], known)
        for code in np.unique(values[coded, at]).tolist():
            if code < 0 == _LEAST.get(settings.values) or _stands_out(code, values[:, at], coded):
                found.setdefault(code, (int((values[:, at] == code).argmax()), column))
    least = _LEAST.get(settings.values, -np.inf)
    # Among returns in per cent with no sign, a value under -1 proves nothing.
    if found and not (values[~suspect] < least).any():
        for code in [code for code in found if code < least]:
            values[values == code] = np.nan
            table.notes.append(f"Took {code:.7g} for a gap, since {settings.values.replace('_', ' ')} can't be that.")
            del found[code]
    if found:
        row, column = next(iter(found.values()))
        nearest = [code if abs(code) > _HUGE else known[np.abs(known - code).argmin()] for code in found]
        codes = [repr(float(code)).removesuffix(".0") for code in nearest]
        raise table.fault(
            row,
            column,
            f"{', '.join(codes)} stands apart from the other values, and looks like a code for a gap. Name it in "
            "scenarios.gap_codes, or set scenarios.check_values to false if it is a real amount.",
            *advice_on_gaps(settings, codes),
            {"check_values": False},
        )


def _equal(values: Array, codes: Array) -> np.ndarray:
    """A code that was stored in single precision, or written in per cent, counts too.

    Not so if single precision makes a round amount of it, as it makes a million of 999999.99.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        single = codes.astype(np.float32).astype(np.float64)
        single = single[(single % 10 != 0) | (np.abs(single) > _HUGE)]
        near = np.unique(np.concatenate([codes, single, np.round(codes * 100, 8) / 100]))
    equal: Mask = np.abs(values) >= np.abs(near).min()
    equal[equal] = near[np.searchsorted(near[:-1], chosen := values[equal])] == chosen
    return equal


def _stands_out(code: float, values: Array, coded: np.ndarray) -> bool:
    """Whether a value is too far from the column's others, or too frequent among them, to be one of them."""
    others, count = values[~coded & ~np.isnan(values)], int((values == code).sum())
    if len(others) < 4:
        return -_HUGE < code < -9 and count >= 3
    largest, least = float(np.abs(others).max()), float(others.min())
    if abs(code) > _HUGE:
        return abs(code) > 1e6 * largest > 0
    if code == -1:  # among amounts that are never negative, and seldom whole
        return least >= 0 and count > 2 and bool((others % 1 > 0).mean() > 0.5)
    if len(np.unique(others)) <= 2 and code == round(code):  # such as a bond that pays or defaults
        return abs(code) > 999 * largest > 0
    if code > 0 or abs(code) in (9.99, 55, 66, 77, 88):  # these are common as real amounts and as limits
        return abs(code) > 5 * largest > 0 or (code < 0 and count > 2 and code < 2 * least < 0)
    repeats = np.unique(others[others != 0], return_counts=True)[1]
    frequent = count >= 3 and count >= 3 * repeats.max(initial=1)
    if code > least:
        return frequent
    if others.max() <= 0 and 4 * (others < code / 2).sum() >= count:  # losses that run up to a limit
        return False
    bulk = float(np.quantile(np.abs(others), 0.99))
    return frequent or (count > 1 and (code % 1 > 0 or code < 1.3 * least)) or -code > 2.5 * bulk or least >= 0
