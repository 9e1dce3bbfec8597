"""Wide tables in which a column is less than an institution: series with their own dates, and fields."""

from collections.abc import Iterator
from typing import Any

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import listed
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.profile.field_names import hint_of, rank_fields
from srm_lightning.scenarios.reading.profile.fields import closing_field, field_parts
from srm_lightning.scenarios.reading.rules.findings import WIDE, Decision, Doubt, Finding, is_said_to_be_wide
from srm_lightning.scenarios.reading.steps.log import Log
from srm_lightning.scenarios.reading.steps.side_by_side import lined_up, series_of, share_their_dates
from srm_lightning.scenarios.reading.steps.widen import field_candidates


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
        evidence = (
            f"the dates under {listed(names, most=4)} differ within a row, and the series were not lined up by them"
        )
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
        f"it has the fields {listed(ranked)} for each institution",
        "Choose one with scenarios.field, or set scenarios.layout to wide if it has no fields.",
        [*choices[:3], WIDE],
        is_answered=is_answered,
    )
