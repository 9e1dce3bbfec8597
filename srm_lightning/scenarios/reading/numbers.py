"""Numbers as people write them: 1,234.5 and 1.234,5, with currency, per cent and brackets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srm_lightning.scenarios.reading.cells import Column, Mask, RawTable, matching
from srm_lightning.scenarios.table import Array

MISSING = r"|-+|[\x{2013}\x{2014}\x{2212}?.]|n\.?/?a\.?|nan|nat|null|none|<na>|n/m|missing|#n/a.*|#nv|#[a-z/0]+[!?]"
CURRENCY_CODES = "USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|INR|BRL|MXN|ZAR|KRW"
CURRENCY = rf"(?:US|HK|NZ|[ACRS])?\p{{Sc}}|{CURRENCY_CODES}|kr\.?|zł|Kč|Fr\."
_EXPONENT = r"(?:e[-+]?\d+)?"


def _spelling(point: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}_]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return rf"[-+]?(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+){_EXPONENT}%?"


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_REWRITES = (
    (r"[\x{2212}\x{2013}\x{2012}\x{fe63}\x{ff0d}]", "-"),
    (rf"[\s\p{{Z}}]*(?:{CURRENCY})[\s\p{{Z}}]*", ""),
    (r"(\d)[\p{Z}'\x{2019}](\d)", r"\1_\2"),
    (r"[\s\p{Z}\x{200b}\x{200e}\x{200f}]+|^'", ""),
    (r"^\(([^-+()]+)\)(%?)$", r"-\1\2"),
    (r"^([^-+]+)-$", r"-\1"),
)


def _bare(text: Any) -> Any:
    """Without currency and padding, with a plain leading minus, and with _ for a gap between digits."""
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def written_numbers(text: Any) -> Mask:
    """Which cells are numbers with either decimal mark.

    >>> written_numbers(pa.array(["(1.234,5 €)", "12%", "1.2.3", "AIG"])).tolist()
    [True, True, False, False]
    """
    plain = matching(text, rf"[-+]?\d+(?:\.\d*)?{_EXPONENT}")
    return plain if plain.all() else matching(_bare(text), "|".join(_SPELLINGS.values()))


def holds_number(column: Column) -> Mask:
    stored: Mask = ~np.isnan(column.numbers)
    return stored if column.text is None else stored | written_numbers(column.text)


def rough_values(column: Column) -> Array:
    """The values under the decimal mark that fits most cells, and NaN for other text: enough to tell a role by."""
    if column.text is None:
        return column.numbers
    try:
        return np.asarray(pc.cast(column.text, pa.float64()))
    except pa.ArrowInvalid:
        text = _bare(column.text)
    valid = {mark: matching(text, spelling) for mark, spelling in _SPELLINGS.items()}
    mark = max(valid, key=lambda mark: valid[mark].sum())
    return _convert(column, text, valid[mark], mark)


def decimal_mark(table: RawTable, columns: Sequence[Column]) -> str:
    """The mark that the table's own numbers prove. A table that proves both, or needs one, is refused."""
    written = [column for column in columns if column.text is not None]
    if table.delimiter == "," and not any(pc.any(pc.match_substring(c.text, ",")).as_py() for c in written):
        return "."
    first: dict[str, tuple[int, Column]] = {}
    for column in written:
        text = _bare(column.text)
        point, comma = (matching(text, spelling) for spelling in _SPELLINGS.values())
        doubtful = {f"either{mark}": point & comma & matching(text, rf".*[{mark}].*") for mark in ".,"}
        whole = matching(text, r"-?[1-9]\d*")
        for kind, cells in {".": point & ~comma, ",": comma & ~point, "whole": whole, **doubtful}.items():
            if cells.any():
                first.setdefault(kind, (int(cells.argmax()), column))
    if "." in first and "," in first:
        (row, column), (other_row, other) = sorted((first["."], first[","]), key=lambda at: -at[0])
        raise table.fault(
            row,
            column,
            f"{column.shown(row)!r} has another decimal mark than {other.shown(other_row)!r} in row "
            f"{table.lines[other_row]}, column {other.name!r}. Use one throughout, and name it in "
            f"{table.section}.decimal.",
        )
    if "." in first or "," in first:
        return "." if "." in first else ","
    point_in_doubt = table.delimiter == ";" or (table.delimiter != "," and "whole" in first)
    if at := first.get("either,") or (first.get("either.") if point_in_doubt else None):
        raise table.fault(
            *at,
            f"{at[1].shown(at[0])!r} could have a decimal mark or a thousands separator, and no other cell "
            f"says which. Set {table.section}.decimal to '.' or ','.",
            *({"decimal": mark} for mark in (",." if table.delimiter == ";" else ".,")),
        )
    return "."


def parse_numbers(table: RawTable, column: Column, mark: str) -> Array:
    """The column's values, with NaN for blanks. Any other cell that isn't a finite number is refused."""
    values = column.numbers if column.text is None else _parse_text(table, column, mark)
    if (infinite := np.isinf(values)).any():
        row = int(infinite.argmax())
        raise table.fault(row, column, f"{column.shown(row)!r} is not a finite number.")
    return values


def _parse_text(table: RawTable, column: Column, mark: str) -> Array:
    if mark == ".":
        try:
            return np.asarray(pc.cast(column.text, pa.float64()))
        except pa.ArrowInvalid:
            pass
    text = _bare(column.text)
    valid = matching(text, _SPELLINGS[mark])
    if (wrong := ~(valid | matching(text, MISSING) | column.matches(MISSING))).any():
        row = int(wrong.argmax())
        other = ", or leave the column out with scenarios.exclude" if table.section == "scenarios" else ""
        raise table.fault(
            row,
            column,
            f"{column.shown(row)!r} is not a number (with the decimal mark {mark!r}). Correct the cell{other}.",
        )
    return _convert(column, text, valid, mark)


def _convert(column: Column, text: Any, valid: Mask, mark: str) -> Array:
    digits = pc.replace_substring_regex(text, "[_%+,]" if mark == "." else "[_%+.]", "")
    digits = pc.if_else(pa.array(valid), pc.replace_substring(digits, ",", "."), "nan")
    written = np.asarray(pc.cast(digits, pa.float64())) / np.where(matching(text, ".*%"), 100, 1)
    return np.where(valid, written, column.numbers)


def currencies(columns: Sequence[Column]) -> list[str]:
    """The currency signs that the columns start with."""
    heads = [column.text[:100] for column in columns if column.text is not None]
    found = (pc.extract_regex(head, f"(?P<sign>{CURRENCY})").drop_null().to_pylist() for head in heads)
    return sorted({cell["sign"] for cells in found for cell in cells})
