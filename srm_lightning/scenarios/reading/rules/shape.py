"""Wide tables in which a column is less than an institution: series with their own dates, and fields.

Tables with an institution in each row.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import format_names
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, is_ordered, tidy
from srm_lightning.scenarios.reading.cells.dates import from_numbers
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.reading.cells.table import Sheet, Table, among
from srm_lightning.scenarios.reading.plan import WIDE, Decision, Doubt, Finding, Log, is_said_to_be_wide
from srm_lightning.scenarios.reading.profile.fields import closing_field, field_parts, hint_of, rank_fields
from srm_lightning.scenarios.reading.profile.labels import has_units
from srm_lightning.scenarios.reading.steps.frame import top_row
from srm_lightning.scenarios.reading.steps.reshape import field_candidates, lined_up, series_of, share_their_dates


def side_by_side(table: Table, settings: TableSettings) -> Iterator[Finding]:
    if settings.layout not in ("auto", "wide") or len(series := series_of(table, settings)) < 2:
        return
    names = [dates.name for dates in series]
    # A date of settlement or of maturity dates no series.
    are_attributes = len(set(names)) == len(names) and any(
        words.OTHER_DATE.fullmatch(dates.name) and columns[0].name not in dates.name
        for dates, columns in list(series.items())[1:]
    )
    if settings.layout == "auto" and settings.date_column is None and not are_attributes:
        yield Decision("each series has a column of dates", {"layout": "side_by_side"})
    elif not share_their_dates(series):
        evidence = f"the dates under {format_names(names, most=4)} differ within a row, and the series were not lined up by them"
        yield Doubt(table.source, evidence, "To line them up, set scenarios.layout to side_by_side.", is_strong=False)


def fields(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Several columns for each institution, such as Close and Volume."""
    if settings.layout == "long" or settings.field is not None:
        return
    if settings.layout == "side_by_side":  # a series may have its name over its dates
        table = lined_up(table, settings, Log())
    parts = field_parts(field_candidates(table, settings), None, table.origin.is_typed)
    names = list({part.field.lower(): part.field for part in parts.values()}.values())
    is_answered = is_said_to_be_wide(table, settings)
    if parts and not (is_answered and len(names) == 1):
        yield choice_of_field(table, names, settings, {}, is_answered, closing_field(parts))


def choice_of_field(
    table: Table,
    names: list[str],
    settings: TableSettings,
    keys: dict[str, Any],
    is_answered: bool,
    close: str | None = None,
) -> Finding:
    """The only reasonable field, or else the choices, each with these `keys`. The values may point to the `close`."""
    ranked, is_certain = rank_fields(names, settings.values)
    if (is_certain or len(names) == 1) and not is_answered:
        return Decision(f"the only field that holds {settings.values}", {**keys, "field": ranked[0]})
    if close is not None and hint_of(ranked[0]) not in ("adjusted", "close"):
        ranked.sort(key=lambda name: name != close)
    choices = [{**keys, "field": name} for name in ranked]
    if settings.values == "pnl" and (ranked[0] == close or hint_of(ranked[0]) in ("adjusted", "close")):
        choices.insert(0, {"values": "prices", **choices[0]})
    return Doubt(
        table.source,
        f"it has the fields {format_names(ranked)} for each institution",
        "Choose one with scenarios.field, or set scenarios.layout to wide if it has no fields.",
        [*choices[:3], WIDE],
        is_answered=is_answered,
    )


PREVIEW_ROWS = 50
# The names are sought in this many columns.
_MOST_LEADING = 6
_NUMBERED = r"(?:[stvx]|day|week|month|year|period|col(?:umn)?)?[ _.]*\d+"


def on_its_side(sheet: Sheet, settings: TableSettings) -> Iterator[Finding]:
    """Dates along the top may be the scenarios, or the months in which contracts expire. The side must tell."""
    is_turned = settings.layout == "transposed"
    if not is_turned and (settings.layout not in ("auto", "wide") or settings.name_column or settings.value_column):
        return
    head = sheet.take(slice(min(PREVIEW_ROWS, len(sheet) - (settings.footer_rows or 0))))
    is_top = head.extents >= max(head.extents.max() - 1, 2)
    if is_turned and settings.header_rows:
        is_top = head.lines == settings.header_rows[0]
    start = 0 if sheet.origin.is_typed else int(is_top.argmax())
    table = head.take(
        [row for row in range(start, len(head)) if row == start or 2 * head.extents[row] > head.extents.max()]
    )
    if len(table) < 2:
        return
    if is_turned:
        if settings.name_column is None or (settings.header_rows is None and not sheet.origin.is_typed):
            yield Decision("the names and the scenarios of a table on its side", _turned(table, settings))
        return
    top, side = top_row(table), table.take(slice(1, None))
    is_likely, is_certain = _weigh(top, side)
    if is_likely is None:
        return
    is_answered = settings.layout == "wide" or any(
        among(tidy(t), (settings.columns or [])[:1]) for t in top.strings[1:]
    )
    if is_certain and not is_answered:
        yield Decision("dates run along the top, and names down the side", _turned(table, settings))
        return
    yield Doubt(
        sheet.origin.name,
        f"the rows are {format_names(side.column(0).strings, most=3)} and the columns {format_names(top.strings[1:], most=3)}, so "
        "the institutions may be in the rows",
        "Set scenarios.layout to transposed if they are, or to wide if they are in the columns.",
        [{"layout": "transposed"}, WIDE],
        is_strong=is_likely,
        is_answered=is_answered,
    )


def _weigh(row: Column, side: Sheet) -> tuple[bool | None, bool]:
    """Whether the table is likely to lie on its side, with None if nothing suggests that; and whether it is certain."""
    top, first, corner = row.take(np.arange(1, min(len(row), 501))), side.column(0), tidy(row.shown(0))
    if len(top) < 3 or first.is_date.mean() > 0.2:
        return None, False
    if words.SCENARIO.fullmatch(corner) or first.matches(words.SCENARIO.pattern).all():
        return None, False
    is_dated = _dates(top).sum() >= max(3, 0.6 * len(top))
    names = next((column for column in (first, side.column(1)) if _holds_names(column)), None)
    is_wider = len(top) > len(side)
    if names is None or (names is not first and not is_dated):
        return (True if is_dated and is_wider and not from_numbers(first.values, corner) else None), False
    is_headed = bool(words.INSTITUTION.fullmatch(corner)) and names.distinct == len(names)
    are_stresses = names.matches(words.STRESS.pattern).mean() >= 0.25 and not is_headed
    are_firms = is_headed or (names.matches(words.FIRM.pattern).mean() >= 0.5 and not are_stresses)
    is_flat = len(top) >= max(10, 3 * len(side))
    if is_dated:
        return _under_dates(top, are_stresses, are_firms, is_flat, is_wider)
    if top.matches(words.SCENARIO.pattern).all():
        return not are_stresses, False
    is_numbered = top.matches(_NUMBERED).all() or top.is_plain
    if top.has_fractions and not words.DATE.fullmatch(corner) and is_flat and len(top) >= 20:  # there is no header
        return True, False
    if is_numbered and is_wider:
        return not are_stresses and (are_firms or is_flat), False
    return (
        bool(is_numbered or is_wider or names.matches(words.FIRM.pattern).mean() >= 0.5) if is_headed else None
    ), False


def _under_dates(top: Column, are_stresses: bool, are_firms: bool, is_flat: bool, is_wider: bool) -> tuple[bool, bool]:
    dates = next(iter(top.take(np.flatnonzero(top.is_date)).dates(None)), None) if top.is_date.any() else None
    if dates is None and not from_numbers(top.values[top.is_number], ""):  # years, which may be vintages
        return not are_stresses and (is_flat or are_firms), is_flat and not are_stresses
    # No ladder of contracts has a step of days, and few are named to the day.
    has_days = dates is None or bool((dates.day != 1).any())
    is_daily = dates is not None and has_days and np.median(np.abs(np.diff(dates.to_numpy()))) <= np.timedelta64(7, "D")
    if is_daily or (not are_stresses and (are_firms or is_flat or has_days)):
        return True, True
    return is_wider and not are_stresses, False


def _holds_names(column: Column) -> bool:
    is_word = ~(column.is_number | column.is_date | column.matches(r"\PL*|n/a|nan|.*\d[.,]\d.*"))
    return bool(is_word.mean() > 0.5) and not has_units(column)


def _dates(top: Column) -> Mask:
    """Which cells of a header are dates, written out or as numbers that run in order."""
    numbers = top.values[top.is_number]
    return top.is_date | (
        top.is_number & bool(len(numbers) > 2 and is_ordered(numbers) and from_numbers(numbers, "year"))
    )


def _turned(table: Sheet, settings: TableSettings) -> dict[str, Any]:
    """Where the names are. Other columns of text, or undated among dated ones, are no scenarios."""
    top, side = top_row(table), table.take(slice(1, None))
    leading = [side.column(at) for at in range(min(_MOST_LEADING, len(top)))]
    texts = [at for at, column in enumerate(leading) if _holds_names(column)]
    at_names = next((at for at in texts if leading[at].distinct == len(side)), 0)
    is_scenario = _dates(top)
    if 2 * is_scenario.sum() <= len(top):
        is_scenario = ~top.matches(words.SUMMARY_ROW.pattern) & (np.arange(len(top)) > max([at_names, *texts]))
    has_names = settings.header is not False and bool(texts or not leading[0].has_fractions)
    is_scenario[at_names] = True

    def heading(at: int) -> str:
        text = tidy(top.shown(at))
        return text if text and (top.strings == top.shown(at)).sum() == 1 else f"column {at + 1}"

    found: dict[str, Any] = {"layout": "transposed"}
    found["exclude"] = list(dict.fromkeys([*settings.exclude, *map(heading, np.flatnonzero(~is_scenario).tolist())]))
    found["name_column"] = settings.name_column or (heading(at_names) if has_names else None)
    return found | ({} if table.origin.is_typed else {"header_rows": [int(table.lines[0])]})
