"""Rules that tell long form from a wide table.

A table in long form has one row for each scenario and institution. Two key columns identify a row: the scenario
column and the name column. A third column holds the value. Throughout this module, `is_requested` says whether the
settings ask for long form, in which case less evidence is needed.
"""

import re
from collections.abc import Iterator
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, find_repeated_rows
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import WIDE_LAYOUT, Decision, Doubt, Finding, ReadingLog, is_declared_wide
from srm_lightning.scenarios.reading.profile.date_parts import REASON_DATE_PART
from srm_lightning.scenarios.reading.profile.fields import MAX_FIELDS, guess_field_kind, is_field, rank_fields
from srm_lightning.scenarios.reading.profile.labels import find_amount_columns, find_label_columns, is_date_column
from srm_lightning.scenarios.reading.rules.columns import WEIGHT_HEADING
from srm_lightning.scenarios.reading.steps.reshape import select_field_rows

_SCENARIO_HEADING = re.compile(r"(?i)(scen|sim|path|trial|draw|run|event|time|day|week|step|obs|state|stress|t$).*")
# A second label with one of these headings names a variant of a scenario, so each row is still one scenario.
_VARIANT_HEADING = re.compile(
    r"(?i)(scen|sim|path|trial|draw|run|event|time|step|state|case|shock|regime|dir|sess|sev|horiz|seed|batch).*"
)


class KeyColumns(NamedTuple):
    """The columns that may identify the rows of a long table, and the strength of the evidence for long form.

    Attributes:
        scenario_column: The column that says which scenario a row belongs to.
        name_columns: The columns that could name the institution.
        is_certain: Whether there is enough evidence to read the table as long form without asking.
        is_likely: Whether there is enough evidence to ask, and not merely to warn.
    """

    scenario_column: Column
    name_columns: list[Column]
    is_certain: bool
    is_likely: bool = True


def detect_long_form(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Detect long form, and find its scenario, name and value columns.

    The rule first looks for two columns whose pairs of values identify the rows, and then for headings such as Date
    and Ticker. It decides the layout and the three columns if nothing else is reasonable, and otherwise asks or warns.
    It also asks if the institutions' names repeat but no column gives the scenario.

    Raises:
        InputError: If the settings ask for long form and the table lacks the columns for it, or if they also set
            `field` without `field_column`.
    """
    has_long_form_setting = bool(settings.name_column or settings.value_column)
    is_requested = settings.layout == "long" or (settings.layout == "auto" and has_long_form_setting)
    if settings.field is not None and settings.field_column is None:
        if is_requested:
            raise InputError("scenarios.field: in long form, scenarios.value_column chooses among columns of values.")
        return
    if settings.layout in ("transposed", "side_by_side"):
        return
    table = select_field_rows(table, settings, ReadingLog())
    is_answered = not is_requested and is_declared_wide(table, settings)
    value_columns = find_amount_columns(table, settings)
    scenario_columns, name_columns = _find_key_candidates(table, value_columns, settings, is_requested)
    keys = _find_keys_by_pairs(table, scenario_columns, name_columns, value_columns, is_requested)
    if keys is None:
        keys = _find_keys_by_headings(table, scenario_columns, name_columns, value_columns, settings, is_requested)
    if keys is not None:
        keys = _prefer_shared_dates(table, keys, scenario_columns)
        yield from _decide_or_ask(table, keys, value_columns, settings, is_requested, is_answered)
        return
    if is_requested:
        raise InputError(
            f"{table.source_name}: long form needs a column of dates or scenarios, one of names and one of values. "
            "Name them in scenarios.date_column, scenarios.name_column and scenarios.value_column."
        )
    repeating_columns = _find_repeating_name_columns(table, name_columns, value_columns)
    if repeating_columns:
        yield Doubt(
            table.source_name,
            f"it has several rows for each {repeating_columns[0].name!r}, but no column of dates or scenarios that "
            "says which rows go together",
            "Add one, or set scenarios.layout to wide if each row is a scenario.",
            [WIDE_LAYOUT],
            is_answered=is_answered,
        )


def detect_streamed_long_form(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Ask whether a streamed table is in long form, sorted by institution.

    The rules see only the first rows of a stream. Those may all belong to the first institution, and so look wide. The
    evidence is a label with at most two values, beside a single column of amounts or beside columns named like fields.
    """
    if not table.origin.total_row_count or settings.layout == "long":
        return
    value_columns = find_amount_columns(table, settings)
    value_names = [column.name for column in value_columns]
    has_fields = any(is_field(name) for name in value_names)
    for column in find_label_columns(table, settings):
        if column.distinct_count <= 2 and (len(value_columns) == 1 or (has_fields and _has_owner_heading(column))):
            yield Doubt(
                table.source_name,
                f"its first rows have {format_names(value_names)} under {column.name!r} {column.format_cell(0)!r}, as "
                "long form does when it is sorted by institution",
                "Long form can't be streamed, so give each institution a column, or set scenarios.stream to false. If "
                "each row is a scenario, set scenarios.layout to wide.",
                is_answered=is_declared_wide(table, settings),
            )
            return


def _is_scenario_label(table: Table, column: Column) -> bool:
    """Return whether a column holds dates, or has a heading such as Scenario or Year."""
    headings = (words.ROW, words.PERIOD, _SCENARIO_HEADING)
    return is_date_column(table, column) or any(heading.fullmatch(column.name) for heading in headings)


def _has_institution_heading(column: Column) -> bool:
    """Return whether a column has a heading such as Ticker or Bank."""
    return bool(words.OWNER.fullmatch(column.name))


def _has_owner_heading(column: Column) -> bool:
    """Return whether a column's heading names an institution, or a part of one such as Desk or Portfolio."""
    return _has_institution_heading(column) or bool(words.BOOK.fullmatch(column.name))


def _find_key_candidates(
    table: Table, value_columns: list[Column], settings: TableSettings, is_requested: bool
) -> tuple[list[Column], list[Column]]:
    """Find the labels, and the columns of whole numbers, that could be the keys of a long table.

    Returns:
        The possible scenario columns, with the likeliest first, and the possible name columns.
    """
    declared_values = table.find_all([*settings.include, settings.value_column])
    code_columns = [
        column
        for column in value_columns
        if (len(value_columns) <= MAX_FIELDS or _has_institution_heading(column))
        and column.is_whole
        and column not in declared_values
        and not is_field(column.name)
    ]
    label_columns = [
        column for column in find_label_columns(table, settings) if table.labels.get(column) != REASON_DATE_PART
    ]
    candidates = [*label_columns, *code_columns]
    could_be_long = len(candidates) >= 2 or is_requested or any(map(_has_institution_heading, candidates))
    if not value_columns or not could_be_long:
        return [], []

    scenario_columns = _rank_scenario_columns(table, candidates, settings)
    if settings.name_column is not None:
        return scenario_columns, [table.find(settings.name_column, "scenarios.name_column")]
    name_columns = [
        column
        for column in candidates
        if not _is_scenario_label(table, column)
        and column.distinct_count < len(table)
        and (is_requested or column.distinct_count > 1)
    ]
    return scenario_columns, name_columns


def _rank_scenario_columns(table: Table, candidates: list[Column], settings: TableSettings) -> list[Column]:
    """Return the scenario column that the settings name, or else the possible ones with the likeliest first."""
    if settings.date_column:
        return [table.find(settings.date_column, "scenarios.date_column")]
    if settings.period_column:
        return [table.find(settings.period_column, "scenarios.period_column")]
    ranking = [
        column for column in candidates if _is_scenario_label(table, column) or not _has_institution_heading(column)
    ]
    ranking.sort(key=lambda column: (not is_date_column(table, column), not _is_scenario_label(table, column)))
    varying_columns = [column for column in ranking if column.distinct_count > 1]
    return varying_columns or ranking


def _find_keys_by_pairs(
    table: Table,
    scenario_columns: list[Column],
    name_columns: list[Column],
    value_columns: list[Column],
    is_requested: bool,
) -> KeyColumns | None:
    """Find a scenario column and name columns whose pairs of values identify the rows, or return None."""
    for scenario_column in scenario_columns:
        if not is_requested and scenario_column.distinct_count > 0.8 * len(table):
            if is_date_column(table, scenario_column):  # Nearly every row has its own date, so the table is wide.
                return None
            continue
        partners = [column for column in name_columns if _is_key_pair(table, scenario_column, column, is_requested)]
        if not partners:
            continue
        if is_requested:
            return KeyColumns(scenario_column, partners, is_certain=True)
        keys = _assess_keys(table, scenario_column, partners, value_columns)
        if keys is not None:
            return keys
    return None


def _is_key_pair(table: Table, scenario_column: Column, name_column: Column, is_requested: bool) -> bool:
    """Return whether two columns can serve together as the scenario column and the name column."""
    if name_column is scenario_column:
        return False
    # Whole numbers under an unknown heading stand for institutions only if they nearly fill a grid with a label.
    if name_column not in table.labels and not _has_institution_heading(name_column):
        has_label = is_requested or scenario_column in table.labels
        if not (has_label and scenario_column.distinct_count * name_column.distinct_count < 1.5 * len(table)):
            return False
    # A few duplicated rows, up to 2%, don't make the table a wide one.
    if find_repeated_rows(scenario_column.codes, name_column.codes).sum() > len(table) // 50:
        return False
    if is_requested or _is_scenario_label(table, scenario_column) or _has_owner_heading(name_column):
        return True
    # Of two columns with unknown headings, the one with more distinct values gives the scenario.
    return name_column.distinct_count <= scenario_column.distinct_count


def _assess_keys(
    table: Table, scenario_column: Column, name_columns: list[Column], value_columns: list[Column]
) -> KeyColumns | None:
    """Judge how strongly columns that identify the rows suggest long form.

    Identifying the rows is not enough, because a wide table may have two labels too, such as a scenario and its
    severity.

    Returns:
        The keys with the strength of the evidence, or None if the table seems to be wide.
    """
    has_name_label = any(column in table.labels for column in name_columns)
    has_label = has_name_label or scenario_column in table.labels
    has_scenario_label = _is_scenario_label(table, scenario_column)
    if has_scenario_label and has_label and any(map(_has_institution_heading, name_columns)):
        return KeyColumns(scenario_column, name_columns, is_certain=True)

    other_columns = [column for column in value_columns if column is not scenario_column and column not in name_columns]
    if not other_columns or all(_VARIANT_HEADING.fullmatch(column.name) for column in name_columns):
        return None
    grid_size = scenario_column.distinct_count * min(column.distinct_count for column in name_columns)
    if (
        has_name_label
        and is_date_column(table, scenario_column)
        and len(other_columns) == 1
        and grid_size == len(table)
    ):
        return KeyColumns(scenario_column, name_columns, is_certain=True)

    has_owner = any(map(_has_owner_heading, name_columns))
    varying_count = sum(not _is_attribute(column, scenario_column, name_columns[0]) for column in other_columns)
    has_long_form_values = (
        varying_count <= 1
        or varying_count < len(other_columns)
        or any(guess_field_kind(column.name) for column in other_columns)
        or (len(other_columns) <= 2 and has_owner)
    )
    has_plausible_keys = has_label and (has_scenario_label or grid_size < 1.5 * len(table))
    if has_plausible_keys and (has_long_form_values or has_scenario_label or has_owner):
        return KeyColumns(scenario_column, name_columns, is_certain=False, is_likely=has_long_form_values)
    return None


def _is_attribute(column: Column, scenario_column: Column, name_column: Column) -> bool:
    """Return whether a column is constant within each scenario, or constant for each institution."""
    for key_column in (scenario_column, name_column):
        pair_count = (~find_repeated_rows(column.codes, key_column.codes)).sum()
        if pair_count == key_column.distinct_count < len(key_column):
            return True
    return False


def _find_keys_by_headings(
    table: Table,
    scenario_columns: list[Column],
    name_columns: list[Column],
    value_columns: list[Column],
    settings: TableSettings,
    is_requested: bool,
) -> KeyColumns | None:
    """Find the keys from the settings and the headings, or return None.

    This is the only way to find them when pairs of keys repeat, as they do in a table of events.
    """
    if settings.name_column:
        candidates = name_columns
    elif is_requested:
        candidates = [column for column in name_columns if _has_owner_heading(column)]
    else:
        candidates = _find_repeating_name_columns(table, name_columns, value_columns)
    if not candidates:
        return None
    name_column = candidates[0]
    for column in scenario_columns:
        if column is name_column:
            continue
        if is_requested or (column in table.labels and _is_scenario_label(table, column)):
            return KeyColumns(column, [name_column], is_certain=True)
    return None


def _prefer_shared_dates(table: Table, keys: KeyColumns, scenario_columns: list[Column]) -> KeyColumns:
    """Choose the column of dates that lines up the institutions best, such as a day beside a time.

    That is the column with the fewest distinct dates, among those that still identify each institution's rows.
    """
    if not is_date_column(table, keys.scenario_column):
        return keys
    rivals = [
        column
        for column in scenario_columns
        if is_date_column(table, column) and not find_repeated_rows(column.codes, keys.name_columns[0].codes).any()
    ]
    return keys._replace(scenario_column=min([keys.scenario_column, *rivals], key=lambda column: column.distinct_count))


def _find_repeating_name_columns(table: Table, name_columns: list[Column], value_columns: list[Column]) -> list[Column]:
    """Find the labels with a heading such as Ticker whose cells repeat.

    They count only if the values look like those of long form: a single column, or columns named like fields.
    """
    if not (len(value_columns) == 1 or any(is_field(column.name) for column in value_columns)):
        return []
    return [
        column
        for column in name_columns
        if column in table.labels and _has_institution_heading(column) and 2 * column.distinct_count <= len(table)
    ]


def _decide_or_ask(
    table: Table,
    keys: KeyColumns,
    value_columns: list[Column],
    settings: TableSettings,
    is_requested: bool,
    is_answered: bool,
) -> Iterator[Finding]:
    """Decide on long form with these keys, or yield a doubt about the layout, the names or the values.

    Raises:
        InputError: If the keys leave no column for the values.
    """
    scenario_column = keys.scenario_column
    name_columns = _rank_name_columns(keys.name_columns)
    name_column = name_columns[0]
    value_columns = [column for column in value_columns if column not in (scenario_column, name_column)]
    if not value_columns:
        raise InputError(
            f"{table.source_name} has no column of values beside {scenario_column.name!r} and {name_column.name!r}."
        )
    value_names, is_value_certain = _rank_value_columns(value_columns, scenario_column, name_column, settings)
    layout: dict[str, Any] = {"layout": "long", "date_column": scenario_column.name, "name_column": name_column.name}
    choices = [layout | {"value_column": name} for name in value_names]
    rivals = [column for column in name_columns if not np.array_equal(column.codes, name_column.codes)]

    if keys.is_certain and rivals:
        yield _ask_for_name_column(table, [name_column, *rivals], is_answered)
    elif keys.is_certain and is_value_certain and not is_answered:
        yield Decision(f"each {scenario_column.name!r} has a row for each {name_column.name!r}", choices[0])
        for column in value_columns:
            if column.name != value_names[0] and WEIGHT_HEADING.fullmatch(column.name):
                yield Doubt(
                    table.source_name,
                    f"column {column.name!r} may hold the scenarios' probabilities",
                    "Name it in scenarios.weight_column, or leave it out with scenarios.exclude.",
                    [{"weight_column": column.name}, {"exclude": [*settings.exclude, column.name]}],
                )
    else:
        yield Doubt(
            table.source_name,
            f"each {scenario_column.name!r} has several rows, one for each {name_column.name!r}, with the values "
            f"{format_names(value_names)}",
            "If those are the institutions, set scenarios.layout to long and choose with scenarios.value_column. If "
            "each row is a scenario, set the layout to wide.",
            choices if is_requested else [*choices[:3], WIDE_LAYOUT],
            is_strong=keys.is_likely,
            is_answered=is_answered,
        )


def _ask_for_name_column(table: Table, rivals: list[Column], is_answered: bool) -> Doubt:
    """Ask which of several columns names the institutions, offering the one with the fewest names first."""
    headings = [column.name for column in sorted(rivals, key=lambda column: column.distinct_count)]
    return Doubt(
        table.source_name,
        f"each of {format_names(headings)} could name the institutions, and they disagree",
        "Choose one with scenarios.name_column.",
        [{"name_column": heading} for heading in headings],
        is_answered=is_answered,
    )


def _rank_name_columns(name_columns: list[Column]) -> list[Column]:
    """Rank the possible name columns by their headings, and then prefer text to a number that stands for it.

    If any column has a heading such as Ticker, the columns without such a heading are dropped.
    """

    def sort_key(column: Column) -> tuple[bool, float]:
        text_fraction = float(column.head.matches(r"\D*").mean())
        return not _has_owner_heading(column), -text_fraction

    institution_columns = [column for column in name_columns if _has_institution_heading(column)]
    return sorted(institution_columns or name_columns, key=sort_key)


def _rank_value_columns(
    value_columns: list[Column], scenario_column: Column, name_column: Column, settings: TableSettings
) -> tuple[list[str], bool]:
    """Rank the columns that may hold the values of a long table.

    If the headings don't settle it, a column that is the difference of two others comes first, because it is likely to
    be P&L. A column that is constant for each scenario or for each institution comes last, and so does one whose
    signs don't fit: prices are never negative, and returns sometimes are.

    Returns:
        The columns' names, with the likeliest first, and whether the first is the only reasonable one.
    """
    if settings.value_column is not None:
        return [settings.value_column], True
    ranking, is_certain = rank_fields([column.name for column in value_columns], settings.values)
    if is_certain or len(value_columns) == 1:
        return ranking, True
    samples = {column.name: column.head.values for column in value_columns[:6]}
    differences = {
        third
        for first, second, third in permutations(samples, 3)
        if np.allclose(samples[first] - samples[second], samples[third], atol=0.02) and (samples[third] < 0).any()
    }
    attributes = {column.name for column in value_columns if _is_attribute(column, scenario_column, name_column)}
    misfits = set()
    if settings.values not in ("pnl", "losses"):
        can_be_negative = settings.values not in ("prices", "gross_returns")
        misfits = {column.name for column in value_columns if (column.head.values < 0).any() != can_be_negative}
    return sorted(ranking, key=lambda name: (name in attributes, name in misfits, name not in differences)), False
