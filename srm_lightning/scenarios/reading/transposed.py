"""Tables with an institution in each row."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.cells import RawTable, tidy
from srm_lightning.scenarios.reading.dates import from_numbers, written_dates
from srm_lightning.scenarios.reading.numbers import holds_number, rough_values
from srm_lightning.scenarios.reading.rows import Row, as_column, extent, refuse_ragged, span, without_foot
from srm_lightning.scenarios.table import check_size

_SCENARIO = re.compile(r"(?i)(scen(ario)?|sim(ulation)?|path|trial|draw|run)s?[ _.#]*(\d*|id|name)")
_NUMBERED = re.compile(r"(?i)([st]|day|year|period)?[ _.]*\d+")
_INSTITUTION = re.compile(r"(?i)(institution|bank|ticker|symbol|firm|company|insurer|entity)s?([ _]?name)?")
_NOTE = "Took each row for an institution, and each column for a scenario."


def upright_rows(table: RawTable, rows: Iterator[Row], settings: TableSettings) -> Iterator[Row]:
    """The rows, or the columns in their place if the table lies on its side."""
    head = list(islice(rows, 50))
    widest = max((extent(cells) for _, cells in head), default=0)
    start = next((at for at, (_, cells) in enumerate(head) if extent(cells) >= max(widest - 1, 2)), None)
    if start is None or not _is_turned(table, head[start][1], [cells[0] for _, cells in head[start + 1 :]], settings):
        return chain(head, rows)
    body: list[Row] = []
    for row in without_foot(table, chain(head[start:], rows), widest):
        body.append(row)
        check_size(widest, len(body), what=f"{table.source}, transposed,")
    if table.delimiter is not None:
        refuse_ragged(table.source, body, widest, widest)
    if start:
        table.notes.append(f"Left out {span([line for line, _ in head[:start]])} above the table.")
    table.notes.append(_NOTE)
    table.source += ", transposed"
    columns = zip_longest(*(cells for _, cells in body), fillvalue="")
    return ((line, cells) for line, cells in enumerate(columns, 1) if extent(cells))


def upright_frame(table: RawTable, frame: pd.DataFrame, settings: TableSettings) -> pd.DataFrame:
    """The same for a typed source, whose names are in its index or its first column."""
    in_column = isinstance(frame.index, pd.RangeIndex) and frame.dtypes.iloc[0].kind not in "fiu"
    names = frame.iloc[:, 0] if in_column else frame.index
    header = [names.name, *frame.columns[int(in_column) :]]
    if not _is_turned(table, header, list(names[:50]), settings):
        return frame
    table.notes.append(_NOTE)
    return (frame.set_index(frame.columns[0]) if in_column else frame).T


def _is_turned(table: RawTable, header: Sequence[Any], first: list[Any], settings: TableSettings) -> bool:
    """Dates along the top and names down the side have one meaning. Numbered columns beside names have two."""
    if settings.layout != "auto" or settings.name_column or settings.value_column:
        return settings.layout == "transposed"
    names, top = as_column(first), as_column(header[1 : extent(header)][:500])
    corner, titles = tidy(header[0]), [tidy(cell) for cell in top.strings()]
    if len(titles) < 3 or not first or (holds_number(names) | written_dates(names) | names.matches("")).mean() > 0.2:
        return False
    if names.matches(rf"{_SCENARIO.pattern.removeprefix('(?i)')}|case \d+").all() or corner.lower() == "scenario":
        return False
    numbers = rough_values(top)[holds_number(top)]
    counted = len(numbers) >= max(3, len(titles) - 3) and bool(
        (np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all()
    )
    if written_dates(top).sum() >= max(3, 0.6 * len(titles)) or (counted and from_numbers(numbers, "")):
        return True
    numbered = (counted and (np.abs(np.diff(numbers)) == 1).all()) or all(map(_NUMBERED.fullmatch, titles))
    is_named = bool(_INSTITUTION.fullmatch(corner)) and len(set(first)) == len(first)
    if (
        is_named
        or all(map(_SCENARIO.fullmatch, titles))
        or (numbered and len(titles) > len(first))
        or (counted and numbered and from_numbers(numbers, "year"))
    ):
        raise InputError(
            f"{table.source} has the rows {listed(map(tidy, first), most=3)} and the columns "
            f"{listed(titles, most=3)}, so its institutions may be in the rows. Set scenarios.layout to transposed "
            "if they are, or to wide if they are in the columns.",
            {"layout": "transposed"} | ({"header": True} if not table.typed else {}),
            {"layout": "wide"},
        )
    return False
