"""Rules for tables that give several fields for each institution, such as Close and Volume.

In long form, one column may say which field each row holds. In a wide table, each institution may have one column per
field. Either way, only one field can be read.
"""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import format_names
from srm_lightning.scenarios.reading.cells.column import Column, find_repeated_rows
from srm_lightning.scenarios.reading.cells.table import Table, is_name_in
from srm_lightning.scenarios.reading.plan import WIDE_LAYOUT, Decision, Doubt, Finding, ReadingLog, is_declared_wide
from srm_lightning.scenarios.reading.profile.fields import (
    MAX_FIELDS,
    find_close_field,
    guess_field_kind,
    identify_fields,
    is_field,
    rank_fields,
)
from srm_lightning.scenarios.reading.profile.labels import REASON_TEXT, find_amount_columns, find_label_columns
from srm_lightning.scenarios.reading.steps.reshape import align_series, find_field_candidates

_FIELD_HEADING = re.compile(r"(?i)field|variable|measure|metric|item|attribute|data ?type")
_CLOSING_PRICE_KINDS = ("adjusted", "close")


def detect_field_column(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Find the column of a long table that says which field each row holds.

    The table must have one column of amounts, and other labels that could name the institutions. The field column is
    the first text column that holds a few distinct words which look like fields. The rule decides `field_column` and
    `field` if the user has chosen a field or only one is reasonable, and otherwise asks which field to read.
    """
    if settings.field_column is not None or settings.layout not in ("auto", "long"):
        return
    if len(find_amount_columns(table, settings)) != 1:
        return
    label_columns = find_label_columns(table, settings)
    if len(label_columns) < 2:
        return
    for column in label_columns:
        has_few_words = table.labels.get(column) == REASON_TEXT and 1 < column.distinct_count <= MAX_FIELDS
        if not has_few_words or is_name_in(column.name, [settings.name_column]):
            continue
        fields = pd.unique(column.strings).tolist()
        has_other_text = any(table.labels.get(other) == REASON_TEXT for other in label_columns if other is not column)
        could_name_institutions = has_other_text or len(label_columns) > 2
        if could_name_institutions and _is_field_column(column, fields, label_columns, settings):
            column_setting = {"field_column": column.name}
            if settings.field:
                yield Decision("it says which field each row holds", column_setting)
            else:
                yield _choose_field(table, fields, settings, column_setting, is_answered=False)
            return


def detect_wide_fields(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Detect a wide table in which each institution has one column per field.

    The evidence is in the header, the columns' names and their values (see `profile/fields.py`). The rule decides
    `field` if only one field is reasonable, and otherwise asks which field to read.
    """
    if settings.layout == "long" or settings.field is not None:
        return
    if settings.layout == "side_by_side":  # A series may have its name above its column of dates.
        table = align_series(table, settings, ReadingLog())
    parts = identify_fields(find_field_candidates(table, settings), None, table.origin.is_typed)
    spellings = {part.field.lower(): part.field for part in parts.values()}
    fields = list(spellings.values())
    is_answered = is_declared_wide(table, settings)
    if parts and not (is_answered and len(fields) == 1):
        yield _choose_field(table, fields, settings, {}, is_answered, find_close_field(parts))


def _is_field_column(column: Column, fields: list[str], label_columns: list[Column], settings: TableSettings) -> bool:
    """Return whether `fields`, the distinct cells of a text column, are the names of fields.

    It is enough that all are well-known fields. A weaker sign must be confirmed by the way the rows repeat.
    """
    if all(map(is_field, fields)):
        return True
    requested_field = settings.field and settings.field.lower()
    has_requested_field = any(is_name_in(field.lower(), [requested_field]) for field in fields)
    hint_count = sum(guess_field_kind(field) is not None for field in fields)
    has_hints = settings.period_column is None and 2 * hint_count >= len(fields)
    has_weak_sign = has_requested_field or has_hints or bool(_FIELD_HEADING.fullmatch(column.name))
    return has_weak_sign and _is_crossed_with_names(column, label_columns)


def _is_crossed_with_names(field_column: Column, label_columns: list[Column]) -> bool:
    """Return whether another column holds a few names, each of which occurs repeatedly with several of the fields."""
    if any(column.distinct_count >= len(column) for column in label_columns):
        return False
    for column in label_columns:
        if column is field_column:
            continue
        pair_count = (~find_repeated_rows(field_column.codes, column.codes)).sum()
        is_crossed = pair_count > max(field_column.distinct_count, column.distinct_count)
        if is_crossed and column.distinct_count * field_column.distinct_count < len(field_column):
            return True
    return False


def _choose_field(
    table: Table,
    fields: list[str],
    settings: TableSettings,
    extra_settings: dict[str, Any],
    is_answered: bool,
    likely_close: str | None = None,
) -> Finding:
    """Decide on the only reasonable field, or else ask the user to choose one.

    Args:
        table: The table.
        fields: The names of its fields.
        settings: The settings so far.
        extra_settings: Settings that must accompany the choice of any field.
        is_answered: Whether the settings say to read the table as it stands.
        likely_close: The field whose values behave like closing prices, if there is one.
    """
    ranking, is_certain = rank_fields(fields, settings.values)
    if (is_certain or len(fields) == 1) and not is_answered:
        return Decision(f"the only field that holds {settings.values}", {**extra_settings, "field": ranking[0]})
    if likely_close is not None and guess_field_kind(ranking[0]) not in _CLOSING_PRICE_KINDS:
        ranking.sort(key=lambda field: field != likely_close)
    choices = [{**extra_settings, "field": field} for field in ranking]
    if settings.values == "pnl" and (
        ranking[0] == likely_close or guess_field_kind(ranking[0]) in _CLOSING_PRICE_KINDS
    ):
        choices.insert(0, {"values": "prices", **choices[0]})
    return Doubt(
        table.source_name,
        f"it has the fields {format_names(ranking)} for each institution",
        "Choose one with scenarios.field, or set scenarios.layout to wide if it has no fields.",
        [*choices[:3], WIDE_LAYOUT],
        is_answered=is_answered,
    )
