"""Positions or trades: wide, with a row a member and a column an instrument; or long, with a line each."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import SideTableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells.column import Column, folded, tidy
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.reading.cells.table import Origin, Sheet, Table
from srm_lightning.scenarios.reading.files.frames import Frame, Request
from srm_lightning.scenarios.reading.files.opening import open_file
from srm_lightning.scenarios.reading.institutions import under_headings
from srm_lightning.scenarios.reading.plan import Doubt, Log, question
from srm_lightning.scenarios.reading.position_columns import (
    MEMBER,
    REMARK,
    SIDE,
    Lines,
    headed,
    long_lines,
    refuse_several_dates,
    wide_lines,
)
from srm_lightning.scenarios.reading.profile.rows import ROUNDING, TOTAL, total_rows
from srm_lightning.scenarios.reading.rules.values import proven_mark
from srm_lightning.scenarios.reading.steps.amounts import currencies, refuse_other_text
from srm_lightning.scenarios.table import Array

_SIDE_WITHIN = re.compile(r"(?i)side|direction|sign\b|buy|sell|long\W?short|(^|[\W_])[bl]\W?s([\W_]|$)")
_SIDES = {"buy": 1, "b": 1, "long": 1, "l": 1, "bought": 1, "bot": 1, "purchase": 1}
_SIDES |= {"sell": -1, "s": -1, "short": -1, "sold": -1, "sld": -1, "sale": -1}
_SIGNS = {"+": 1, "1": 1, "+1": 1, "-": -1, "-1": -1}
# A blank is no position, and so is the dash that accountants write for zero.
_NONE = r"|[-\x{2013}\x{2014}]"


def read_positions(source: SideTableSettings | pd.DataFrame, key: str, log: Log) -> pd.DataFrame:
    """A row a member and a column an instrument, each in the order of its first line. Messages start with `key`.

    >>> lines = pd.DataFrame({"Member": ["A", "B", "A"], "Instrument": ["Oil", "Gas", "Oil"], "Quantity": [1, 2, 4]})
    >>> read_positions(lines, "trades", Log()).to_dict("index")
    {'A': {'Oil': 5.0, 'Gas': 0.0}, 'B': {'Oil': 0.0, 'Gas': 2.0}}
    """
    try:
        table = _open(source, key, log)
        lines = long_lines(table) or wide_lines(table, log)
        mark = (None if isinstance(source, pd.DataFrame) else source.decimal) or _decimal_mark(table, lines, key)
        values = np.column_stack([_quantities(table, column, mark) for column in lines.quantities])
        if lines.instruments is not None:
            net = values[:, 0] - np.abs(values[:, 1:]).sum(1)
            values = (net * _signs(table, lines, net, log))[:, None]
        positions = _added_up(table, lines, values, log)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(key) else f"{key}: {error}") from None
    if len(signs := currencies(lines.quantities)) > 1:
        log.warnings.append(f"{key} mixes the currencies {format_names(signs)}. No amount was converted.")
    return positions


def _open(source: SideTableSettings | pd.DataFrame, key: str, log: Log) -> Table:
    if isinstance(source, pd.DataFrame):
        cells: Sheet | Frame = Frame.of(source, Origin("the DataFrame"))
    else:
        opened = open_file(Path(source.path), Request(key, _holds_positions, **source.model_dump(exclude={"path"})))
        cells = opened.cells
        log.warnings += [f"{key}: {warning}" for warning in opened.warnings]
    table = _of_frame(cells) if isinstance(cells, Frame) else _of_sheet(cells, log)
    first, *others = table.columns
    if not others:
        raise InputError(f"{table.source} has only one column. It needs the members' names, and their quantities.")
    # A saved index only counts the rows.
    is_counter = (
        not first.named
        and first.is_whole
        and not REMARK.fullmatch(others[0].name)
        and (not others[0].is_number.any() or headed([others[0].name], MEMBER) is not None)
    )
    return replace(table, columns=others) if is_counter and not others[0].is_missing.all() else table


def _of_frame(cells: Frame) -> Table:
    """A range of numbers is the members' names, if no column could hold them."""
    frame = cells.frame
    has_names = any(dtype.kind not in "fiu" for dtype in frame.dtypes) or headed(list(frame), MEMBER) is not None
    if isinstance(frame.index, pd.RangeIndex) and not has_names:
        cells = cells._replace(frame=frame.set_axis(frame.index.astype(object)))
    return cells.as_table()


def _of_sheet(cells: Sheet, log: Log) -> Table:
    """Without the titles above it, and any remarks under it."""
    table, sheet = under_headings(cells, ())
    end, width = len(table), int(sheet.extents[0])
    while end > 1 and sheet.extents[end] == 1 and (0 < sheet.counts[end] < width or ":" in sheet.texts(end)[0]):
        log.warnings.append(f"In {table.source}, the closing row {sheet.texts(end)[0]!r} was left out as a remark.")
        end -= 1
    sheet.take(slice(1, end + 1)).refuse_ragged(width, width)
    return table.take(np.arange(end))


def _holds_positions(sheet: Sheet) -> bool:
    return bool(sheet.cells.is_number.any() and (sheet.extents > 1).sum() > 1)


def _decimal_mark(table: Table, lines: Lines, key: str) -> str:
    found = proven_mark(table, lines.quantities, key)
    if isinstance(found, Doubt):
        raise question(found)
    return str(found.settings["decimal"])


def _quantities(table: Table, column: Column, mark: str) -> Array:
    refuse_other_text(table, column, mark)
    values = column.read(mark)
    if (unknown := np.isnan(values) & ~column.matches(_NONE)).any():
        row = int(unknown.argmax())
        raise table.fault(row, column, f"{column.shown(row)!r} is no quantity. Fill it in, or leave it blank for none.")
    return np.nan_to_num(values)


def _signs(table: Table, lines: Lines, values: Array, log: Log) -> Array:
    """Each line's sign, from any column of buys and sells. A long table's other columns are left out."""
    assert lines.instruments is not None
    signs, is_called_total = np.ones(len(table)), lines.members.matches(TOTAL.pattern)
    for column in table.columns:
        if column in (lines.members, lines.instruments, *lines.quantities):
            continue
        is_hinted = bool(SIDE.fullmatch(column.name) or _SIDE_WITHIN.search(column.name))
        sides = pd.Series(column.strings).str.lower().map(_SIDES | _SIGNS if is_hinted else _SIDES).to_numpy(float)
        is_unknown = np.isnan(sides) & (values != 0) & ~(is_called_total & column.matches(""))
        is_spelled_out = ((sides < 0) & ~column.matches(".")).any()  # a lone S may stand for much else
        has_both = (sides < 0).any() and (sides > 0).any()
        if SIDE.fullmatch(column.name) or (is_hinted and not is_unknown.any()) or is_spelled_out or has_both:
            is_signed = (values < 0).any()
            if (wrong := is_unknown | (is_signed & (sides * values < 0))).any():
                problem = "a side is buy, sell, long or short. The quantities have no signs, or all have that side's."
                raise table.fault(int(wrong.argmax()), column, problem)
            signs = signs if is_signed else np.nan_to_num(sides, nan=1)
            log.notes.append(f"Took the positions' signs from {column.name!r}.")
        else:
            refuse_several_dates(table, column, lines.members, lines.instruments)
            log.warnings.append(
                f"The column {column.name!r} of {table.source} was left out. The quantities were added up whatever it "
                "holds."
            )
    return signs


def _added_up(table: Table, lines: Lines, values: Array, log: Log) -> pd.DataFrame:
    is_total = _total_rows(table, lines, values, log)
    rows = np.flatnonzero(~is_total & (values.any(1) | ~lines.members.matches("")))
    if not len(rows):
        raise InputError(f"{table.source} has no member.")
    members = pd.Index(_names(table, lines.members, rows, "member"), name="member")
    if lines.instruments is None:
        wide = pd.DataFrame(values[rows], members, [column.name for column in lines.quantities])
        wide = wide.groupby(level=0, sort=False).sum().T.groupby(level=0, sort=False).sum().T
        return _without_total_column(wide, table.source, log)
    is_line = (values[rows, 0] != 0) | ~lines.instruments.matches("")[rows]  # a member may be listed with no position
    instruments = pd.Index(_names(table, lines.instruments, rows[is_line], "instrument"))
    sums = pd.Series(values[rows[is_line], 0], [members[is_line], instruments]).groupby(level=[0, 1]).sum()
    return sums.unstack(fill_value=0).reindex(index=members.unique(), columns=instruments.unique(), fill_value=0.0)


def _total_rows(table: Table, lines: Lines, values: Array, log: Log) -> Mask:
    names, is_total = lines.members.strings, total_rows(lines.members, values, lines.instruments)
    is_named = lines.members.matches(TOTAL.pattern)
    is_sum = np.isclose(2 * values, values.sum(0), 1e-9, 0).all(1) & ((values != 0).sum(1) > 1) & ~is_named
    for rows, remarks, what in (
        (is_total, log.notes, "is the sum of other rows, and was left out"),
        (is_named & ~is_total, log.warnings, "isn't the sum of other rows, so it was taken for a member"),
        (is_sum & (is_sum.sum() == 1), log.warnings, "is the sum of the other rows, but was kept"),
    ):
        remarks += [f"In {table.source}, {format_names(pd.unique(names[rows]))} {what}."] if rows.any() else []
    return is_total


def _without_total_column(positions: pd.DataFrame, source: str, log: Log) -> pd.DataFrame:
    for name in filter(TOTAL.fullmatch, positions.columns):
        others = positions.drop(columns=name)
        if len(others.columns) and np.allclose(positions[name], others.sum(axis=1), ROUNDING):
            log.notes.append(f"In {source}, {name!r} is the sum of the other columns, and was left out.")
            return others
    return positions


def _names(table: Table, column: Column, rows: np.ndarray, what: str) -> list[str]:
    names = [tidy(text) for text in column.strings[rows]]
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(names):
        if not name or re.fullmatch(r"#(N/A|NV|[A-Z/0]+[!?])", name):  # a spreadsheet's failed formula
            raise table.fault(rows[names.index(name)], column, f"the {what} is missing. Fill it in.")
        if what == "member" and (other := spellings.setdefault(folded(name), name)) != name:
            problem = f"{name!r} is nearly {other!r}. Spell them alike if they are one member, or further apart if two."
            raise table.fault(rows[names.index(name)], column, problem)
    return names
