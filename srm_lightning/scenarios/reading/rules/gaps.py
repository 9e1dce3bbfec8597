"""Rules that detect gap codes, which are cells that stand for a missing value: letters, inf, or numbers like -99.99."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import format_names
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.rules.values import SAMPLE_ROWS, get_institution_columns
from srm_lightning.scenarios.reading.steps.amounts import HUGE_VALUE, is_any_code, is_gap_code
from srm_lightning.scenarios.reading.steps.pnl import suggest_gap_settings
from srm_lightning.scenarios.table import Array

# The numbers 99, 99.9, ..., 9999999999.9999.
_NINES = [float(f"{'9' * digits}.{'9' * decimals}") for digits in range(2, 11) for decimals in range(5)]
_NEGATIVE_CODES = [
    -code for code in (*_NINES, 9.99, 9.999, 55, 66, 77, 88, 888, 998, 7777, 8888, 9998, 99998, 32767, 32768)
]
_POSITIVE_CODES = [code for code in _NINES if code >= 99.99]
_INT32_LIMITS = [-(2.0**31), 1 - 2.0**31, 2.0**31 - 1]
_COMMON_CODES = np.array([*_NEGATIVE_CODES, *_POSITIVE_CODES, *_INT32_LIMITS])
# These are ordinary amounts of P&L, but not ordinary losses, returns or prices.
_SMALL_CODES = {
    "losses": (-1,),
    "returns": (-0.9999, -9, 99),
    "log_returns": (-9, 99),
    "gross_returns": (-1, -9, 99),
    "prices": (-1, -9),
}
# No real value of each kind lies below this.
_LOWER_BOUNDS = {"prices": 0, "gross_returns": 0, "returns": -1, "log_returns": -9, "percent_returns": -100}
# A table is not expected to use more distinct codes than this.
_MAX_CODES = 8
# At most this many cells with text are examined in each column.
_MAX_TEXT_CELLS = 10_000


class SuspectCell(NamedTuple):
    """A cell whose number may be a gap code, and whether there is enough evidence to stop and ask."""

    row: int
    column: Column
    is_strong: bool


def detect_text_gap_codes(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Ask, in one question, whether the words and infinities among the amounts stand for gaps."""
    first_cells: dict[str, tuple[int, Column]] = {}
    for column in get_institution_columns(table, settings):
        is_suspect = np.isinf(column.numbers)
        if not column.is_plain:
            is_word = column.matches(r"\PN+|.*[#:].*\pL.*")
            is_currency_sign = column.matches(r"\W*\p{Sc}\W*")
            is_suspect |= is_word & ~column.is_missing & ~is_currency_sign
        if not is_suspect.any():
            continue
        rows = np.flatnonzero(is_suspect & ~is_gap_code(column, settings))
        for row in rows[:_MAX_TEXT_CELLS].tolist():
            first_cells.setdefault(column.format_cell(row), (row, column))
    if not first_cells:
        return

    codes = list(first_cells)
    row, column = first_cells[codes[0]]
    expected = "finite number" if re.fullmatch(r"(?i)[-+]?inf(inity)?", codes[0]) else "number"
    choices: list[dict[str, Any]] = []
    if len(codes) <= _MAX_CODES:
        choices.extend(suggest_gap_settings(settings, codes))
    choices.append({"exclude": [*settings.exclude, column.name]})
    yield Doubt(
        table.source_name,
        f"{table.locate_cell(row, column)}: {codes[0]!r} is not a {expected}",
        f"If {format_names(codes, most=_MAX_CODES)} stands for a gap, name it in scenarios.gap_codes. Or correct the "
        "cell, or leave the column out with scenarios.exclude.",
        choices,
    )


def detect_numeric_gap_codes(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Detect well-known codes such as -99.99, and huge numbers, that stand for gaps.

    The rule decides that a code is a gap if no real value could equal it, such as a price of -99. If a code only stands
    apart from the other values by its size or its frequency, the rule asks or warns.
    """
    known_codes = _list_known_codes(settings)
    lower_bound = _LOWER_BOUNDS.get(settings.values, -np.inf)
    suspects, is_bound_respected = _find_suspect_cells(table, settings, known_codes, lower_bound)

    # If ordinary values break the bound too, as returns in per cent with no % sign do, breaking it proves nothing.
    can_decide = is_bound_respected and settings.check_values
    impossible_codes = [code for code in suspects if can_decide and code < lower_bound]
    gap_codes = [*settings.gap_codes, *(_format_code(code, known_codes) for code in impossible_codes)]
    if impossible_codes:
        yield Decision(f"{settings.values.replace('_', ' ')} can't take such a value", {"gap_codes": gap_codes})

    doubtful_codes = [code for code in suspects if code not in impossible_codes]
    if not doubtful_codes:
        return
    strong_codes = [code for code in doubtful_codes if suspects[code].is_strong]
    reported_codes = strong_codes or doubtful_codes
    cell = suspects[reported_codes[0]]
    spellings = [_format_code(code, known_codes) for code in reported_codes]
    gap_choices = suggest_gap_settings(settings.model_copy(update={"gap_codes": gap_codes}), spellings)
    yield Doubt(
        table.source_name,
        f"{table.locate_cell(cell.row, cell.column)}: {', '.join(spellings)} stands apart from the other values, and "
        "looks like a code for a gap",
        "If it is one, name it in scenarios.gap_codes. If it is a real amount, set scenarios.check_values to false.",
        [*gap_choices, {"check_values": False}],
        is_strong=cell.is_strong and not table.origin.is_array,
        is_answered=not settings.check_values,
    )


def detect_numeric_gap_codes_in_block(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Detect numeric gap codes in a block of a stream.

    For speed, a column goes to `detect_numeric_gap_codes` only if its minimum or maximum is a code. Over many blocks,
    one of those will equal a code by chance, so it must also repeat or lie far from the other values.
    """
    values_by_name = {
        column.name: column.parse_numbers(settings.decimal or ".")
        for column in get_institution_columns(table, settings)
    }
    extremes = np.array([[np.fmin.reduce(values), np.fmax.reduce(values)] for values in values_by_name.values()])
    is_code = is_any_code(extremes, _list_known_codes(settings)) | _is_huge(extremes)
    suspect_names = []
    for position, (name, values) in enumerate(values_by_name.items()):
        codes = extremes[position][is_code[position]]
        if any(_is_repeated_or_isolated(code, values) for code in codes):
            suspect_names.append(name)
    if suspect_names:
        yield from detect_numeric_gap_codes(table, settings.model_copy(update={"columns": suspect_names}))


def _list_known_codes(settings: TableSettings) -> Array:
    """Return the numbers that are commonly used as gap codes among this kind of values."""
    return np.concatenate([_COMMON_CODES, _SMALL_CODES.get(settings.values, [])])


def _format_code(code: float, known_codes: Array) -> str:
    """Spell a code for `gap_codes`. Unless it is huge, the nearest known code is used, which undoes any rounding."""
    if abs(code) <= HUGE_VALUE:
        code = known_codes[np.abs(known_codes - code).argmin()]
    return repr(float(code)).removesuffix(".0")


def _is_huge(values: Array) -> np.ndarray:
    """Mark the finite values that are as large as the numbers with which programs fill gaps."""
    return np.asarray(np.isfinite(values) & (np.abs(values) > HUGE_VALUE))


def _is_repeated_or_isolated(extreme: float, values: Array) -> bool:
    """Return whether an extreme value occurs more than once, or is at least three times as large as any other."""
    return bool((values == extreme).sum() > 1 or (np.abs(values) > abs(extreme) / 3).sum() == 1)


def _find_suspect_cells(
    table: Table, settings: TableSettings, known_codes: Array, lower_bound: float
) -> tuple[dict[float, SuspectCell], bool]:
    """Find the codes that stand apart from the other values in some institution's column.

    Returns:
        For each such code, its first cell in the column with the strongest evidence. Also whether all the values that
        are not codes respect `lower_bound`.
    """
    suspects: dict[float, SuspectCell] = {}
    is_bound_respected = True
    for column in get_institution_columns(table, settings):
        values = np.ascontiguousarray(column.without_units.parse_numbers(settings.decimal or "."))
        if settings.gap_codes:
            values = np.where(is_gap_code(column, settings), np.nan, values)
        codes = _find_candidate_codes(values, known_codes)
        if is_bound_respected:
            is_bound_respected = not (values[values < lower_bound, None] != codes).all(1).any()
        if not len(codes):
            continue
        other_values = values[~np.isin(values, codes) & ~np.isnan(values)]
        for code in codes.tolist():
            if lower_bound == 0 and code < 0:
                is_strong: bool | None = True
            else:
                is_strong = _assess_code(code, other_values, int((values == code).sum()))
            if is_strong is None:
                continue
            if code not in suspects or (is_strong and not suspects[code].is_strong):
                suspects[code] = SuspectCell(int((values == code).argmax()), column, is_strong)
    return suspects, is_bound_respected


def _find_candidate_codes(values: Array, known_codes: Array) -> Array:
    """Return the known codes and huge numbers that could matter in a column.

    A long column is sampled. A code is then found if the sample has it twice, or if it is the minimum or the maximum.
    """
    stride = len(values) // SAMPLE_ROWS + 1
    distinct_values, counts = np.unique(values[::stride], return_counts=True)
    extremes = [np.fmin.reduce(values), np.fmax.reduce(values)]
    candidates = np.union1d(distinct_values[counts >= min(stride, 2)], extremes)
    is_code = is_any_code(candidates, known_codes)
    # Many different huge values only mean that the column's amounts are that large.
    if (np.abs(distinct_values) > HUGE_VALUE).sum() <= _MAX_CODES:
        is_code = is_code | _is_huge(candidates)
    codes: Array = candidates[is_code]
    return codes


def _assess_code(code: float, other_values: Array, count: int) -> bool | None:
    """Judge whether a number is too far from a column's other values, or too frequent, to be a real amount.

    Args:
        code: The number, which is a known code or is huge.
        other_values: The column's values that are neither codes nor gaps.
        count: How often the number occurs in the column.

    Returns:
        True for strong evidence of a gap code, False for weak evidence, and None if the number fits in.
    """
    if len(other_values) < 4:
        return True if -HUGE_VALUE < code < -9 and count >= 3 else None
    largest_size = float(np.abs(other_values).max())
    minimum = float(other_values.min())
    if abs(code) > HUGE_VALUE:
        is_gap = abs(code) > 1e6 * largest_size > 0
    elif code == -1:  # This counts only among amounts that are never negative and seldom whole.
        is_gap = minimum >= 0 and count > 2 and bool((other_values % 1 > 0).mean() > 0.5)
    elif len(np.unique(other_values[:SAMPLE_ROWS])) <= 2 and code == round(code):
        # With so few outcomes, as for a bond that pays or defaults, a real loss may lie far from the rest.
        is_gap = abs(code) > 999 * largest_size > 0
    elif code > 0 or abs(code) in (9.99, 55, 66, 77, 88):  # These are common as real amounts and as limits.
        is_gap = abs(code) > 5 * largest_size > 0 or (code < 0 and count > 2 and code < 2 * minimum < 0)
        if is_gap and abs(code) in (55, 66, 77, 88):
            return False  # A fixed loss on default looks just the same.
    else:
        return _assess_negative_code(code, other_values, count)
    return True if is_gap else None


def _assess_negative_code(code: float, other_values: Array, count: int) -> bool | None:
    """Judge a negative code such as -99 or -999.99. The arguments and the result are those of `_assess_code`."""
    minimum = float(other_values.min())
    is_frequent = False
    if count >= 3:
        other_counts = np.unique(other_values[other_values != 0], return_counts=True)[1]
        is_frequent = count >= 3 * other_counts.max(initial=1)
    if code > minimum:
        return True if is_frequent else None
    runs_up_to_limit = 4 * (other_values < code / 2).sum() >= count
    if runs_up_to_limit and other_values.max() <= 0:
        return None
    if runs_up_to_limit and code % 1 == 0:
        return False if count > 1 else None  # The losses may have been stopped at this amount.
    is_repeated_outlier = count > 1 and (code % 1 > 0 or code < 1.3 * minimum)
    is_only_negative_value = minimum >= 0 and len(other_values) >= 10
    if is_frequent or is_repeated_outlier or is_only_negative_value:
        return True
    usual_size = float(np.quantile(np.abs(other_values), 0.99))
    if -code > 2.5 * usual_size:
        # Among whole amounts, a code such as -99 that occurs once may well be the worst loss.
        return code % 1 > 0 or bool((other_values % 1 > 0).any()) or -code > 10 * usual_size
    return None
