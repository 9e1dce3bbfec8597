"""Tables with an institution in each row."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.cells import Column, Mask, RawTable, tidy
from srm_lightning.scenarios.reading.dates import written_dates
from srm_lightning.scenarios.reading.labels import is_ordered
from srm_lightning.scenarios.reading.numbers import holds_number, rough_values
from srm_lightning.scenarios.reading.numeric_dates import from_numbers
from srm_lightning.scenarios.reading.rows import SUMMARY, Row, as_column, extent, refuse_ragged, span, without_foot
from srm_lightning.scenarios.reading.units import has_units
from srm_lightning.scenarios.table import check_size

_SCENARIO = r"(?:scen(?:ario)?|sim(?:ulation)?|path|trial|draw|run)s?[ _.#]*(?:\d*|id|name)"
_NUMBERED = r"(?:[st]|day|week|month|year|period)?[ _.]*\d+"
_INSTITUTION = re.compile(r"(?i)(institution|bank|ticker|symbol|firm|company|insurer|entity|member)s?([ _]?name)?")
_NOTE = "Took each row for an institution, and each column for a scenario."
_HEAD_ROWS, _MOST_LEADING = 50, 6


def upright_rows(table: RawTable, rows: Iterator[Row], settings: TableSettings) -> Iterator[Row]:
    """The rows, or the columns in their place if the table lies on its side."""
    head = list(islice(rows, _HEAD_ROWS))
    widest = max((extent(cells) for _, cells in head), default=0)
    start = next((at for at, (_, cells) in enumerate(head) if extent(cells) >= max(widest - 1, 2)), None)
    if start is None:
        return chain(head, rows)
    header, below = head[start][1], [cells for _, cells in head[start + 1 :] if 2 * extent(cells) > widest]
    if not _is_turned(table, header, [cells[:_MOST_LEADING] for cells in below], settings):
        return chain(head, rows)
    body: list[Row] = []
    for row in without_foot(table, chain(head[start:], rows), widest):
        body.append(row)
        check_size(widest, len(body), what=f"{table.source}, transposed,")
    if table.delimiter is not None:
        if all(len(cells) == len(header) + 1 for _, cells in body[1:]):  # the header lacks its corner
            body[0] = (body[0][0], header := ["", *header])
        refuse_ragged(table.source, body, widest, widest)
    if start:
        table.titles += [" ".join(map(tidy, cells)) for _, cells in head[:start]]
        table.notes.append(f"Left out {span([line for line, _ in head[:start]])} above the table.")
    columns = list(zip_longest(*(cells for _, cells in body), fillvalue=""))[:widest]
    kept = _kept(table, [cells[0] for cells in columns], [cells[1:] for cells in columns[:_MOST_LEADING]])
    table.source += ", transposed"
    return ((at + 1, columns[at]) for at in kept if extent(columns[at]))


def upright_frame(table: RawTable, frame: pd.DataFrame, settings: TableSettings) -> pd.DataFrame:
    """The same for a typed source, whose names are in its index or its first columns."""
    indexed = not isinstance(frame.index, pd.RangeIndex)
    if isinstance(frame.columns, pd.MultiIndex) and settings.layout != "transposed":
        return frame
    corner = frame.iloc[:_HEAD_ROWS, :_MOST_LEADING]
    below = [cells[not indexed :] for cells in corner.itertuples()]
    header = [frame.index.name] * indexed + frame.columns.tolist()
    if not _is_turned(table, header, below, settings):
        return frame
    if not indexed and frame.dtypes.iloc[0].kind == "f":  # an array, with no names
        table.notes.append(_NOTE)
        return frame.T
    leading = [frame.index.tolist()] * indexed + [cells.tolist() for _, cells in frame.iloc[:, :_MOST_LEADING].items()]
    names, *kept = _kept(table, header, leading)
    return frame.iloc[:, [at - indexed for at in kept]].set_axis(leading[names]).T


def _holds_names(column: Column) -> bool:
    words = ~(holds_number(column) | written_dates(column) | column.matches(r"\PL*|n/a|nan|.*\d[.,]\d.*"))
    return bool(words.mean() > 0.5) and not has_units(column)


def _dated(top: Column) -> Mask:
    """Which cells of a header are dates, written out or as numbers that run in order."""
    numeric, dated = holds_number(top), written_dates(top)
    numbers = rough_values(top)[numeric]
    if len(numbers) > 2 and is_ordered(numbers) and from_numbers(numbers, "year"):
        dated |= numeric
    return dated


def _kept(table: RawTable, header: Sequence[Any], leading: Sequence[Sequence[Any]]) -> list[int]:
    """Where the names are, and then the scenarios. Other columns of text, or undated among dated ones, are neither."""
    top = as_column(header)
    texts = [at for at, cells in enumerate(leading) if _holds_names(as_column(cells))]
    name = next((at for at in texts if len(set(leading[at])) == len(leading[at])), 0)
    scenario = _dated(top)
    if 2 * scenario.sum() <= len(header):
        scenario = ~top.matches(SUMMARY.pattern.removeprefix("(?i)"))
        scenario[: max([name, *texts]) + 1] = False
    nameless = not texts and bool((rough_values(as_column(leading[0])) % 1 > 0).any())
    scenario[name] = nameless
    table.turned = True
    table.notes.append(_NOTE)
    if spare := [tidy(header[at]) for at in np.flatnonzero(~scenario).tolist() if at != name]:
        table.left_out |= dict.fromkeys(spare, "describes the institutions")
        table.notes.append(f"Left out {listed(spare)}, as no scenarios.")
    return [*[name] * (not nameless), *np.flatnonzero(scenario).tolist()]


def _is_turned(table: RawTable, header: Sequence[Any], below: Sequence[Sequence[Any]], settings: TableSettings) -> bool:
    """Dates along the top and names down the side have one meaning. Numbered columns beside names have two.

    `below` holds the first cells of the rows under the `header`.
    """
    if settings.layout != "auto" or settings.name_column or settings.value_column:
        return settings.layout == "transposed"
    top = as_column(header[1 : extent(header)][:500])
    count, leading = len(top.numbers), [as_column(cells) for cells in zip(*below, strict=False)]
    if count < 3 or not leading or written_dates(leading[0]).mean() > 0.2:
        return False
    first, corner = leading[0], tidy(header[0])
    if first.matches(rf"{_SCENARIO}|case \d+").all() or re.fullmatch(_SCENARIO, corner, re.IGNORECASE):
        return False
    named = [_holds_names(each) for each in leading[:2]]
    flat, dated = count >= max(10, 3 * len(below)), _dated(top).sum() >= max(3, 0.6 * count)
    years = dated and not written_dates(top).any() and not from_numbers(rough_values(top)[holds_number(top)], "")
    if dated and any(named) and (flat or not years):
        return True
    if not named[0]:
        in_doubt = dated and count > len(below) and not from_numbers(rough_values(first), corner)
    else:
        numbered = top.matches(_NUMBERED).all() or (
            (rough_values(top) % 1 == 0).all() and is_ordered(rough_values(top))
        )
        unnamed = top.matches(r"(?:[vx]|col(?:umn)?)[ _.]?\d+").all() or holds_number(top).all()
        in_doubt = (
            dated
            or (bool(_INSTITUTION.fullmatch(corner)) and len(set(first.strings())) == len(below))
            or top.matches(_SCENARIO).all()
            or (numbered and count > len(below))
            or (unnamed and flat and count >= 20)
        )
    if in_doubt:
        raise InputError(
            f"{table.source} has the rows {listed(first.strings(), most=3)} and the columns "
            f"{listed(top.strings(), most=3)}, so its institutions may be in the rows. Set scenarios.layout to "
            "transposed if they are, or to wide if they are in the columns.",
            {"layout": "transposed"} | ({} if table.typed or (rough_values(first) % 1 > 0).any() else {"header": True}),
            {"layout": "wide"},
        )
    return False
