"""Codes that stand for a missing value: letters, inf, and numbers such as -99.99."""

import re
from collections.abc import Iterator

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import format_names
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.rules.values import SAMPLE_ROWS, chosen
from srm_lightning.scenarios.reading.steps.amounts import HUGE, equal_to_any, is_coded
from srm_lightning.scenarios.reading.steps.pnl import advice_on_gaps
from srm_lightning.scenarios.table import Array

_NINES = [float(f"{'9' * digits}.{'9' * decimals}") for digits in range(2, 11) for decimals in range(5)]
_NEGATIVE = [-code for code in (*_NINES, 9.99, 9.999, 55, 66, 77, 88, 888, 998, 7777, 8888, 9998, 99998, 32767, 32768)]
_CODES = np.array([*_NEGATIVE, *(code for code in _NINES if code >= 99.99), -(2.0**31), 1 - 2.0**31, 2.0**31 - 1])
# These are ordinary amounts of P&L, but not ordinary losses, returns or prices.
_SMALL_CODES = {
    "losses": (-1,),
    "returns": (-0.9999, -9, 99),
    "log_returns": (-9, 99),
    "gross_returns": (-1, -9, 99),
    "prices": (-1, -9),
}
_LEAST = {"prices": 0, "gross_returns": 0, "returns": -1, "log_returns": -9, "percent_returns": -100}
_MOST_CODES = 8


def words_for_gaps(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Words and infinities among the amounts, all in one question."""
    found: dict[str, tuple[int, Column]] = {}
    for column in chosen(table, settings):
        is_odd = np.isinf(column.numbers)
        if not column.is_plain:
            is_odd |= column.matches(r"\D+|.*[#:].*\pL.*") & ~column.is_missing & ~column.matches(r"\W*\p{Sc}\W*")
        for row in np.flatnonzero(is_odd & ~is_coded(column, settings))[:10_000].tolist() if is_odd.any() else ():
            found.setdefault(column.shown(row), (row, column))
    if found:
        word, (row, column) = next(iter(found.items()))
        kind = "finite number" if re.fullmatch(r"(?i)[-+]?inf(inity)?", word) else "number"
        yield Doubt(
            table.source,
            f"{table.place(row, column)}: {word!r} is not a {kind}",
            f"If {format_names(found, most=_MOST_CODES)} stands for a gap, name it in scenarios.gap_codes. Or correct the "
            "cell, or leave the column out with scenarios.exclude.",
            [
                *(advice_on_gaps(settings, list(found)) if len(found) <= _MOST_CODES else []),
                {"exclude": [*settings.exclude, column.name]},
            ],
        )


def numbers_for_gaps(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """A code that no such value could be is a gap. One that only stands apart is in doubt."""
    known, least = _known_codes(settings), _LEAST.get(settings.values, -np.inf)
    found: dict[float, tuple[bool, int, Column]] = {}
    keeps_bounds = True  # among returns in per cent with no sign, a value under -1 proves nothing
    for column in chosen(table, settings):
        values = np.ascontiguousarray(column.bare.read(settings.decimal or "."))
        values = np.where(is_coded(column, settings), np.nan, values) if settings.gap_codes else values
        coded = _codes_among(values, known)
        keeps_bounds = keeps_bounds and not (values[values < least, None] != coded).all(1).any()
        others = values[~np.isin(values, coded) & ~np.isnan(values)] if len(coded) else values
        for code in coded.tolist():
            is_strong = True if code < least == 0 else _stands_out(code, others, int((values == code).sum()))
            if is_strong is not None and (code not in found or is_strong > found[code][0]):
                found[code] = (is_strong, int((values == code).argmax()), column)
    spelt = {
        code: repr(float(code if abs(code) > HUGE else known[np.abs(known - code).argmin()])).removesuffix(".0")
        for code in found
    }
    impossible = [code for code in found if code < least and keeps_bounds and settings.check_values]
    named = [*settings.gap_codes, *(spelt[code] for code in impossible)]
    if impossible:
        yield Decision(f"{settings.values.replace('_', ' ')} can't be that", {"gap_codes": named})
    if doubtful := sorted((code for code in found if code not in impossible), key=lambda code: not found[code][0]):
        is_strong, row, column = found[doubtful[0]]
        codes = [spelt[code] for code in doubtful if found[code][0] == is_strong]
        yield Doubt(
            table.source,
            f"{table.place(row, column)}: {', '.join(codes)} stands apart from the other values, and looks like a "
            "code for a gap",
            "If it is one, name it in scenarios.gap_codes. If it is a real amount, set scenarios.check_values to "
            "false.",
            [*advice_on_gaps(settings.model_copy(update={"gap_codes": named}), codes), {"check_values": False}],
            is_strong and not table.origin.is_array,
            is_answered=not settings.check_values,
        )


def numbers_for_gaps_in_a_block(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """The same for each block of a stream, but quickly: only a column's least and greatest values are looked up.

    In so many blocks, one of those will equal a code by chance. So it must also repeat, or lie far from the rest.
    """
    columns = {column.name: column.read(settings.decimal or ".") for column in chosen(table, settings)}
    ends = np.array([[np.fmin.reduce(values), np.fmax.reduce(values)] for values in columns.values()])
    are_codes = equal_to_any(ends, _known_codes(settings)) | (np.isfinite(ends) & (np.abs(ends) > HUGE))
    suspects = [
        name
        for (name, values), own, is_code in zip(columns.items(), ends, are_codes, strict=True)
        if any((values == end).sum() > 1 or (np.abs(values) > abs(end) / 3).sum() == 1 for end in own[is_code])
    ]
    if suspects:
        yield from numbers_for_gaps(table, settings.model_copy(update={"columns": suspects}))


def _known_codes(settings: TableSettings) -> Array:
    return np.concatenate([_CODES, _SMALL_CODES.get(settings.values, [])])


def _codes_among(values: Array, known: Array) -> Array:
    """The codes that could matter: those that a sample shows more than once, and those at either end of the range."""
    step = len(values) // SAMPLE_ROWS + 1
    distinct, counts = np.unique(values[::step], return_counts=True)
    candidates = np.union1d(distinct[counts >= min(step, 2)], [np.fmin.reduce(values), np.fmax.reduce(values)])
    is_huge = np.isfinite(candidates) & (np.abs(candidates) > HUGE)
    # Many different huge values are the column's own size.
    codes: Array = candidates[
        equal_to_any(candidates, known) | (is_huge & ((np.abs(distinct) > HUGE).sum() <= _MOST_CODES))
    ]
    return codes


def _stands_out(code: float, others: Array, count: int) -> bool | None:
    """Whether a value is clearly too far from the `others`, or too frequent, to be one; or None if it fits in."""
    if len(others) < 4:
        return True if -HUGE < code < -9 and count >= 3 else None
    largest, least = float(np.abs(others).max()), float(others.min())
    if abs(code) > HUGE:
        return abs(code) > 1e6 * largest > 0 or None
    if code == -1:  # among amounts that are never negative, and seldom whole
        return (least >= 0 and count > 2 and bool((others % 1 > 0).mean() > 0.5)) or None
    if len(np.unique(others[:SAMPLE_ROWS])) <= 2 and code == round(code):  # such as a bond that pays or defaults
        return abs(code) > 999 * largest > 0 or None
    if code > 0 or abs(code) in (9.99, 55, 66, 77, 88):  # these are common as real amounts and as limits
        return abs(code) > 5 * largest > 0 or (code < 0 and count > 2 and code < 2 * least < 0) or None
    return _lies_below(code, others, count)


def _lies_below(code: float, others: Array, count: int) -> bool | None:
    least = float(others.min())
    is_frequent = count >= 3 and count >= 3 * np.unique(others[others != 0], return_counts=True)[1].max(initial=1)
    if code > least:
        return bool(is_frequent) or None
    if others.max() <= 0 and 4 * (others < code / 2).sum() >= count:  # losses that run up to a limit
        return None
    if is_frequent or (count > 1 and (code % 1 > 0 or code < 1.3 * least)) or (least >= 0 and len(others) >= 10):
        return True
    bulk = float(np.quantile(np.abs(others), 0.99))
    # Once, among whole amounts, a code such as -99 may well be the worst loss.
    is_unlike = code % 1 > 0 or bool((others % 1 > 0).any()) or -code > 10 * bulk
    return is_unlike if -code > 2.5 * bulk else None
