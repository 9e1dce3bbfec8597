"""From the institutions' cells to numbers: less their units and codes for gaps, and with returns in one scale."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.numbers import CURRENCY, MISSING, Mask, bare, matching, scale_of
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Log
from srm_lightning.scenarios.table import Array

# Programs fill gaps with numbers above this, such as 1e20 or the largest that they can hold.
HUGE = 1e15
_DEBIT = re.compile(r"(?i)\W*(dr|db|debit|soll|loss)\W*")


def equal_to_any(values: Array, codes: Array) -> Mask:
    """A code that was stored in single precision, or written in per cent, counts too.

    Not so if single precision makes a round amount of it, as it makes a million of 999999.99.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        single = codes.astype(np.float32).astype(np.float64)
        single = single[(single % 10 != 0) | (np.abs(single) > HUGE)]
        near = np.unique(np.concatenate([codes, single, np.round(codes * 100, 8) / 100]))
    is_equal: Mask = near[np.searchsorted(near[:-1], values)] == values
    return is_equal


def is_coded(column: Column, settings: TableSettings) -> Mask:
    """Which cells are one of the `gap_codes`, as text or as a number."""
    codes, coded = settings.gap_codes, np.zeros(len(column), bool)
    if codes and column.text is not None:
        coded = np.array(pc.is_in(column.text, pa.array(codes, column.text.type)), dtype=bool)
    number = r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)"
    if numeric := [float(code) for code in codes if re.fullmatch(number, code)]:
        coded |= equal_to_any(column.bare.read(settings.decimal or ".,"), np.array(numeric))
    return coded


def units_of(columns: Sequence[Column], settings: TableSettings) -> dict[Column, np.ndarray]:
    """Each cell's unit, from the cell or else from the header, for the columns that have any."""
    in_brackets = [re.findall(r"[(\[]([^()\[\]]{2,20})[)\]]$", column.name)[:1] or [""] for column in columns]
    above = _header_units([cell for (cell,) in in_brackets], settings)
    if len({scale_of(unit) for unit in above if unit}) < 2:  # after the names they matter only if they differ
        above = [""] * len(columns)
    for level in range(max(len(column.heads) for column in columns)):
        row = [c.heads[level] if c.heads and c.heads[level] != c.name else "" for c in columns]
        above = [unit or other for unit, other in zip(_header_units(row, settings), above, strict=True)]
    return {
        column: np.full(len(column), unit, object)
        if column.units is None
        else np.where(column.units == "", unit, column.units)
        for column, unit in zip(columns, above, strict=True)
        if unit or column.units is not None
    }


def _header_units(cells: list[str], settings: TableSettings) -> list[str]:
    """Those that are units. MM, BN or K is as likely a ticker, unless another is spelt out or every column has one."""
    units = [cell if cell and scale_of(cell) else "" for cell in cells]
    are_sure = [len(unit) > 1 and not re.fullmatch("[A-Z]+", unit) for unit in units]
    are_everywhere = all(units) and (len(set(units)) < len(units) or settings.units == "scale")
    is_said = settings.units == "scale" and any(len(unit) > 1 for unit in units)
    return units if any(are_sure) or is_said or (are_everywhere and max(map(len, units)) > 1) else [""] * len(cells)


def used_units(columns: Sequence[Column], units: dict[Column, np.ndarray]) -> set[str]:
    """Those of all the numbers, with "" for any number that has none; or no unit at all if none has one."""
    used = {unit for c in columns for unit in (pd.unique(units[c][c.bare.is_number]) if c in units else [""])}
    return used if any(used) else set()


def numbers_of(columns: Sequence[Column], settings: TableSettings, rows: slice, out: Array | None = None) -> Array:
    """The `rows` as numbers, with NaN for any other cell. Returns in per cent come as fractions.

    They go into `out`, if given, of which the columns may be views.
    """
    count = len(range(len(columns[0]))[rows])
    values = np.empty((count, len(columns))) if out is None else out
    units = units_of(columns, settings) if settings.units == "scale" else {}
    for at, column in enumerate(columns):
        coded = is_coded(column, settings)[rows]
        if not np.may_share_memory(values, column.numbers):
            values[:, at] = column.bare.read(settings.decimal or ".")[rows]
        if coded.any():
            values[coded, at] = np.nan
        factors = np.array([scale_of(unit) or 1.0 for unit in units[column][rows]]) if column in units else None
        if settings.values == "percent_returns":
            has_sign = np.zeros(count, bool) if column.is_plain else column.matches(r".*%\)?")[rows]
            values[:, at] /= np.where(has_sign if factors is None else has_sign | (factors < 1), 1, 100)
        if factors is not None:
            values[:, at] *= factors
    return values


def refuse_other_text(table: Table, column: Column, mark: str, coded: Mask | bool = False, way: str = "") -> None:
    """Every cell must be a finite number, a blank or `coded`. `way` is another remedy than correcting it."""
    values = column.read(mark)
    if (infinite := np.isinf(values) & ~np.asarray(coded)).any():
        row = int(infinite.argmax())
        raise table.fault(row, column, f"{column.shown(row)!r} is not a finite number.")
    if column.text is None or not len(rows := np.flatnonzero(np.isnan(values) & ~np.asarray(coded))):
        return
    if len(rows := rows[~column.is_missing[rows] & ~matching(bare(column.text.take(rows)), MISSING)]):
        problem = f"{column.shown(rows[0])!r} is not a number (with the decimal mark {mark!r}). Correct the cell{way}."
        raise table.fault(int(rows[0]), column, problem)


def currencies(columns: Sequence[Column]) -> list[str]:
    """The currency signs that the columns start with."""
    heads = [column.head.text for column in columns if not column.is_plain]
    found = (pc.extract_regex(head, f"(?P<sign>{CURRENCY})").drop_null().to_pylist() for head in heads)
    return sorted({cell["sign"] for cells in found for cell in cells})


def parsed(table: Table, columns: Sequence[Column], settings: TableSettings, log: Log) -> Array:
    """Every cell of these columns as a number, with NaN for a gap. Returns are simple fractions."""
    if len(signs := currencies(columns)) > 1:
        log.warnings.append(f"The table mixes the currencies {format_names(signs)}. No amount was converted.")
    _note_units(table, used_units(columns, units_of(columns, settings)), settings, log)
    if settings.gap_codes:
        log.notes.append(f"Took {format_names(settings.gap_codes)} for gaps.")
    for column in (column for column in columns if column.text is not None):
        way = ", or leave the column out with scenarios.exclude"
        refuse_other_text(table, column.bare, settings.decimal or ".", is_coded(column, settings), way)
    is_money = settings.values in ("pnl", "losses")
    values = numbers_of(
        columns, settings, slice(None), table.matrix if is_money and _is_matrix(table, columns) else None
    )
    as_simple_returns(values, settings.values)
    return values


def as_simple_returns(values: Array, form: str) -> None:
    """In place."""
    if form == "gross_returns":
        values -= 1
    elif form == "log_returns":
        with np.errstate(over="ignore"):
            np.expm1(values, out=values)


def _is_matrix(table: Table, columns: Sequence[Column]) -> bool:
    """Whether these columns are the whole of the table's `matrix`, in its order, so that it needs no copy."""
    if table.matrix is None or table.matrix.shape != (len(table), len(columns)):
        return False
    pairs = zip((column.numbers for column in columns), table.matrix.T, strict=True)
    return all((a.ctypes.data, a.strides) == (b.ctypes.data, b.strides) for a, b in pairs)


def _note_units(table: Table, used: set[str], settings: TableSettings, log: Log) -> None:
    units = sorted(used - {""})
    if debits := list(filter(_DEBIT.fullmatch, units)):
        raise InputError(
            f"{table.source} marks amounts with {debits[0]!r}, which is a sign and no unit. Write the losses with a "
            "minus sign, and remove the marks."
        )
    if settings.units != "scale":
        log.notes += [f"Read the numbers without their unit, {format_names(units)}."] if units else []
    elif not units:
        raise InputError(f"scenarios.units is scale, but no unit was found in {table.source}. Set it to null.")
    elif unknown := [unit for unit in units if scale_of(unit) is None]:
        raise InputError(f"scenarios.units is scale, but {table.source} has the unknown units {format_names(unknown)}.")
    else:
        log.notes.append(f"Multiplied out the units {format_names(units)}.")
