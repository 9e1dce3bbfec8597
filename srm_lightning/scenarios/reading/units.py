"""A unit after each number, as in "5.9 mln EUR", or in a row under the names."""

import re
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.cells import Column, Mask, RawTable
from srm_lightning.scenarios.reading.numbers import CURRENCY, MISSING, holds_number, rough_values, written_numbers
from srm_lightning.scenarios.table import Array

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
_AMOUNT = r"\W*(\pL{3} ?)?\W*\d[\d.,' ]*\s*[(\p{Sc}]?\pL[\pL\p{Sc} ./]{0,24}\)?"
_DEBIT = re.compile(r"(?i)\W*(dr|db|debit|soll|loss)\W*")
_SPAN = re.compile(r"(?i)[dwmyhq]|bps?|(day|week|month|year|yr|hour|min)s?|st|nd|rd|th|sd|sigma|x")


def holds_amount(column: Column) -> Mask:
    """Which cells are numbers, bare or with a unit that another cell has too. A lone 3M is a name."""
    bare, units = _split(column)
    usual: Mask = (units == "") | pd.Index(units).duplicated(keep=False)
    return holds_number(bare) & usual


def has_units(column: Column) -> bool:
    """Whether most cells are amounts with a unit. Labels such as "3 days" or "100bp" are not."""
    head = column.head()
    amount = head.matches(_AMOUNT)
    if 2 * amount.sum() <= (~head.matches(MISSING)).sum():
        return False
    bare, own = _split(head)
    units, values = set(own[amount]), rough_values(bare)[amount]
    if (
        "" in units
        or (len(units) == len(values) > 1 and not all(map(_scale, units)))
        or (len(units) > 3 and not all(map(_scale, units)))
    ):
        return False
    if not any(_SPAN.fullmatch(unit) for unit in units):
        return all(map(_scale, units)) or (len(units) == 1 and not _is_sorted(values)) or bool((values % 1 > 0).any())
    # A horizon or a shock takes few values, or runs in order.
    return not _is_sorted(values) and len(np.unique(values)) > max(len(values) / 2, 3)


def differ_in_scale(units: Column) -> bool:
    return len(set(map(_scale, pd.unique(units.strings())[:100]))) > 1


def _is_sorted(values: Array) -> bool:
    return bool((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())


@lru_cache(maxsize=1000)
def _scale(unit: str) -> float | None:
    """The factor that a unit stands for, whatever its currency."""
    bare = pc.replace_substring_regex(pa.array([unit]), rf"{CURRENCY}|\bin\b|[.'()]", "")[0].as_py().strip()
    return next((scale for pattern, scale in _SCALES.items() if re.fullmatch(pattern, bare, re.IGNORECASE)), None)


def _split(column: Column) -> tuple[Column, np.ndarray]:
    """The column without units, and each cell's unit."""
    units = np.full(len(column.numbers), "", dtype=object)
    if (
        column.is_plain
        or not (odd := column.matches(r".*\d.*\pL.*")).any()
        or not (odd := odd & ~holds_number(column)).any()
    ):
        return column, units
    parts = pc.extract_regex(column.text, _WITH_UNIT)
    number, unit, bracket = (pc.struct_field(parts, name).fill_null("") for name in ("number", "unit", "bracket"))
    number = pc.binary_join_element_wise(number, bracket, "")
    odd &= written_numbers(number)
    units[odd] = np.asarray(unit.to_pylist(), dtype=object)[odd]
    return replace(column, text=pc.if_else(pa.array(odd), number, column.text)), units


def strip_units(
    table: RawTable, columns: list[Column], settings: TableSettings
) -> tuple[list[Column], list[Array | float]]:
    """The columns as bare numbers, and what to multiply each by. One unit throughout is the table's own money."""
    bare, units = [], {}
    # Units in brackets after the names matter only if they differ.
    in_names = ["".join(filter(_scale, re.findall(r"[(\[]([^()\[\]]{2,20})[)\]]$", each.name))) for each in columns]
    if len({_scale(unit) for unit in in_names if unit}) < 2:
        in_names = [""] * len(columns)
    # "M" or "B" in a header is as likely a ticker or a code, unless another column's unit is spelt out.
    spelt_out = any(len(head) > 1 and head != each.name and _scale(head) for each in columns for head in each.heads)
    shortest = 1 if spelt_out else 2
    for at, column in enumerate(columns):
        stripped, own = _split(column)
        over = next(
            (head for head in column.heads if len(head) >= shortest and head != column.name and _scale(head)),
            in_names[at],
        )
        if over or stripped is not column:
            units[at] = np.where(own == "", over, own)
        bare.append(stripped)
    factors: list[Array | float] = [1.0] * len(columns)
    if not any(own.any() for own in units.values()):
        if settings.units == "scale":
            raise InputError(f"scenarios.units is scale, but no unit was found in {table.source}. Set it to null.")
        return bare, factors
    used = {
        unit
        for at, column in enumerate(bare)
        for unit in (pd.unique(units[at][holds_number(column)]) if at in units else [""])
    }
    if debits := sorted(filter(_DEBIT.fullmatch, used)):
        raise InputError(
            f"{table.source} marks amounts with {debits[0]!r}, which is a sign and no unit. Write the losses with a "
            "minus sign, and remove the marks."
        )
    scales = {unit: _scale(unit) for unit in used}
    fractions = all(scale is not None and scale < 1 for scale in scales.values()) and settings.values.endswith(
        "returns"
    )
    if settings.units is None and not fractions and len({scales[unit] or unit for unit in used}) > 1:
        at = next(at for at, own in units.items() if own.any())
        row = int((units[at] != "").argmax())
        uniform = all(len(set(own) - {""}) <= 1 for own in units.values())
        everywhere = all(own[holds_number(bare[at])].all() for at, own in units.items())
        ways = ["ignore", "scale"] if len(used - {""}) == 1 and everywhere else ["scale", "ignore"]
        what = (
            f"{columns[at].shown(row)!r} is not a number but an amount with a unit"
            if bare[at] is not columns[at]
            else "the header gives a unit"
        )
        raise table.fault(
            row,
            columns[at],
            f"{what}, and the units differ: {listed(sorted(unit or 'none' for unit in used))}. Set scenarios.units to "
            "ignore if all are in the same money, or to scale to multiply out thousands, millions and billions.",
            *({"units": way} for way in ways if (uniform if way == "ignore" else all(map(_scale, used - {""})))),
        )
    if settings.units == "scale" or (fractions and settings.units is None):
        if unknown := sorted(unit for unit in used if unit and scales[unit] is None):
            raise InputError(f"scenarios.units is scale, but {table.source} has the unknown units {listed(unknown)}.")
        percent = 100 if fractions and settings.values == "percent_returns" else 1
        for at, own in units.items():
            factors[at] = percent * np.array([scales.get(unit) or 1.0 for unit in own])
        table.notes.append(f"Multiplied out the units {listed(sorted(used - {''}))}.")
    else:
        table.notes.append(f"Read the numbers without their unit, {listed(sorted(used - {''}))}.")
    if (
        len(signs := {code for unit in used for code in re.findall(r"\b[A-Z]{3}\b|[$€£¥]", unit) if not _scale(code)})
        > 1
    ):
        table.warnings.append(f"The table mixes the currencies {listed(sorted(signs))}. No amount was converted.")
    return bare, factors
