"""Telling long form from a wide table: which column says the scenario, which the institution, and which the value."""

import re
from collections.abc import Iterator
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, repeats
from srm_lightning.scenarios.reading.cells.table import Table, among
from srm_lightning.scenarios.reading.plan import WIDE, Decision, Doubt, Finding, Log, is_said_to_be_wide
from srm_lightning.scenarios.reading.profile.date_parts import PART
from srm_lightning.scenarios.reading.profile.fields import MOST_FIELDS, hint_of, is_field, rank_fields
from srm_lightning.scenarios.reading.profile.labels import TEXT, amounts, is_dated, labels
from srm_lightning.scenarios.reading.rules.columns import WEIGHT
from srm_lightning.scenarios.reading.rules.shape import choice_of_field
from srm_lightning.scenarios.reading.steps.reshape import rows_of_field

_FIELD_HEADING = re.compile(r"(?i)field|variable|measure|metric|item|attribute|data ?type")
_KEY = re.compile(r"(?i)(scen|sim|path|trial|draw|run|event|time|day|week|step|obs|state|stress|t$).*")
# With one of these beside the key, each row is a scenario.
_VARIANT = re.compile(
    r"(?i)(scen|sim|path|trial|draw|run|event|time|step|state|case|shock|regime|dir|sess|sev|horiz).*"
)


class Keys(NamedTuple):
    """The columns that could say the `scenario`, and the institution's name; and how much speaks for long form."""

    scenario: Column
    names: list[Column]
    is_certain: bool
    is_likely: bool = True


def a_row_for_each_field(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """A column that says which field each row holds."""
    if settings.field_column is not None or not (
        settings.layout in ("auto", "long") and len(amounts(table, settings)) == 1
    ):
        return
    others = labels(table, settings)
    for column in others if len(others) > 1 else ():
        if (
            table.labels.get(column) != TEXT
            or not 1 < column.distinct <= MOST_FIELDS
            or among(column.name, [settings.name_column])
        ):
            continue
        fields = pd.unique(column.strings).tolist()
        is_chosen = any(among(field.lower(), [settings.field and settings.field.lower()]) for field in fields)
        is_hinted = settings.period_column is None and 2 * sum(hint_of(field) is not None for field in fields) >= len(
            fields
        )
        is_named = is_chosen or is_hinted or bool(_FIELD_HEADING.fullmatch(column.name))
        has_names = any(table.labels.get(other) == TEXT for other in others if other is not column) or len(others) > 2
        if has_names and (all(map(is_field, fields)) or (is_named and _crosses_names(column, others))):
            keys = {"field_column": column.name}
            yield (
                Decision("it has the field", keys)
                if settings.field
                else choice_of_field(table, fields, settings, keys, False)
            )
            return


def _crosses_names(fields: Column, others: list[Column]) -> bool:
    """Whether another column has a few names, each of which comes with several of the `fields`, again and again."""
    return all(other.distinct < len(other) for other in others) and any(
        (~repeats(fields.codes, other.codes)).sum() > max(fields.distinct, other.distinct)
        and other.distinct * fields.distinct < len(fields)
        for other in others
        if other is not fields
    )


def long_form(table: Table, settings: TableSettings) -> Iterator[Finding]:
    is_asked = settings.layout == "long" or (
        settings.layout == "auto" and bool(settings.name_column or settings.value_column)
    )
    if settings.field is not None and settings.field_column is None:
        if is_asked:
            raise InputError("scenarios.field: in long form, scenarios.value_column chooses among columns of values.")
        return
    if settings.layout in ("transposed", "side_by_side"):
        return
    table = rows_of_field(table, settings, Log())
    is_answered = not is_asked and is_said_to_be_wide(table, settings)
    values = amounts(table, settings)
    scenarios, names = _candidates(table, values, settings, is_asked)
    keys = _by_grid(table, scenarios, names, values, is_asked) or _by_headings(
        table, scenarios, names, values, settings, is_asked
    )
    if keys is not None:
        yield from _findings(table, keys, values, settings, is_asked, is_answered)
    elif is_asked:
        raise InputError(
            f"{table.source}: long form needs a column of dates or scenarios, one of names and one of values. "
            "Name them in scenarios.date_column, scenarios.name_column and scenarios.value_column."
        )
    elif named := _repeated_names(table, names, values):
        evidence = (
            f"it has several rows for each {named[0].name!r}, but no column of dates or scenarios that says which "
            "rows go together"
        )
        yield Doubt(
            table.source,
            evidence,
            "Add one, or set scenarios.layout to wide if each row is a scenario.",
            [WIDE],
            True,
            is_answered,
        )


def sorted_by_institution(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """The start of a streamed table in long form may show its first institution alone, and so look wide."""
    if not table.origin.whole_rows or settings.layout == "long":
        return
    values = amounts(table, settings)
    has_fields = any(is_field(column.name) for column in values)
    for column in labels(table, settings):
        if column.distinct <= 2 and (len(values) == 1 or (has_fields and _says_owner(column))):
            yield Doubt(
                table.source,
                f"its first rows have {format_names(each.name for each in values)} under {column.name!r} "
                f"{column.shown(0)!r}, as long form does when it is sorted by institution",
                "Long form can't be streamed, so give each institution a column, or set scenarios.stream to false. If "
                "each row is a scenario, set scenarios.layout to wide.",
                is_answered=is_said_to_be_wide(table, settings),
            )
            return


def _says_scenario(table: Table, column: Column) -> bool:
    return is_dated(table, column) or any(each.fullmatch(column.name) for each in (words.ROW, words.PERIOD, _KEY))


def _candidates(
    table: Table, values: list[Column], settings: TableSettings, is_asked: bool
) -> tuple[list[Column], list[Column]]:
    """The columns that could say the scenario, likeliest first, and those that could say the institution."""
    said = table.named([*settings.include, settings.value_column])
    codes = [
        column
        for column in values
        if (len(values) <= MOST_FIELDS or words.OWNER.fullmatch(column.name))
        and column.is_whole
        and column not in said
        and not is_field(column.name)
    ]
    columns = [*(column for column in labels(table, settings) if table.labels.get(column) != PART), *codes]
    if not values or (len(columns) < 2 and not is_asked and not any(words.OWNER.fullmatch(c.name) for c in columns)):
        return [], []
    if given := settings.date_column or settings.period_column:
        scenarios = [table.find(given, f"scenarios.{'date' if settings.date_column else 'period'}_column")]
    else:
        scenarios = [c for c in columns if _says_scenario(table, c) or not words.OWNER.fullmatch(c.name)]
        scenarios.sort(key=lambda column: (not is_dated(table, column), not _says_scenario(table, column)))
        scenarios = [column for column in scenarios if column.distinct > 1] or scenarios
    if settings.name_column is not None:
        return scenarios, [table.find(settings.name_column, "scenarios.name_column")]
    names = [column for column in columns if not _says_scenario(table, column)]
    return scenarios, [column for column in names if column.distinct < len(table) and (is_asked or column.distinct > 1)]


def _by_grid(
    table: Table, scenarios: list[Column], names: list[Column], values: list[Column], is_asked: bool
) -> Keys | None:
    """Two columns whose pairs tell the rows apart. A few rows that are there twice don't make the table a wide one."""
    size = len(table)
    for key in scenarios:
        if not is_asked and key.distinct > 0.8 * size:
            if is_dated(table, key):
                return None
            continue
        fitting = [
            column
            for column in names
            if column is not key
            # Whole numbers under an unknown name stand for institutions only if they fill a grid with a label.
            and (
                column in table.labels
                or words.OWNER.fullmatch(column.name)
                or ((is_asked or key in table.labels) and key.distinct * column.distinct < 1.5 * size)
            )
            and repeats(key.codes, column.codes).sum() <= size // 50
            # Of two unknown columns, the one with more values says the scenario.
            and (is_asked or _says_scenario(table, key) or _says_owner(column) or column.distinct <= key.distinct)
        ]
        if fitting and (keys := Keys(key, fitting, True) if is_asked else _weigh(table, key, fitting, values)):
            return keys
    return None


def _says_owner(column: Column) -> bool:
    return bool(words.OWNER.fullmatch(column.name) or words.BOOK.fullmatch(column.name))


def _weigh(table: Table, key: Column, fitting: list[Column], values: list[Column]) -> Keys | None:
    """A wide table may have two labels too, such as a scenario and its severity."""
    are_labels, says_scenario = any(column in table.labels for column in fitting), _says_scenario(table, key)
    if says_scenario and any(words.OWNER.fullmatch(c.name) for c in fitting) and (are_labels or key in table.labels):
        return Keys(key, fitting, is_certain=True)
    rest = [column for column in values if column is not key and column not in fitting]
    if not rest or all(_VARIANT.fullmatch(column.name) for column in fitting):
        return None
    cells = key.distinct * min(column.distinct for column in fitting)
    if are_labels and is_dated(table, key) and len(rest) == 1 and cells == len(table):
        return Keys(key, fitting, is_certain=True)
    varying = [column for column in rest if not _is_attribute(column, key, fitting[0])]
    is_narrow = len(varying) <= 1 or len(varying) < len(rest) or any(hint_of(column.name) for column in rest)
    is_narrow = is_narrow or (len(rest) <= 2 and any(map(_says_owner, fitting)))
    if (are_labels or key in table.labels) and (says_scenario or cells < 1.5 * len(table)):
        return (
            Keys(key, fitting, False, is_narrow)
            if is_narrow or says_scenario or any(map(_says_owner, fitting))
            else None
        )
    return None


def _is_attribute(column: Column, key: Column, name: Column) -> bool:
    """Whether it is the same throughout each scenario, or for each institution."""
    return any((~repeats(column.codes, other.codes)).sum() == other.distinct < len(other) for other in (key, name))


def _repeated_names(table: Table, names: list[Column], values: list[Column]) -> list[Column]:
    """The columns that are headed like names, if the values are headed like those of long form."""
    is_narrow = len(values) == 1 or any(is_field(column.name) for column in values)
    headed = [column for column in names if column in table.labels and words.OWNER.fullmatch(column.name)]
    return [column for column in headed if is_narrow and 2 * column.distinct <= len(table)]


def _by_headings(
    table: Table,
    scenarios: list[Column],
    names: list[Column],
    values: list[Column],
    settings: TableSettings,
    is_asked: bool,
) -> Keys | None:
    """Where pairs repeat, as in a table of events, only the headings can tell."""
    named = (
        names
        if settings.name_column
        else [c for c in names if _says_owner(c)]
        if is_asked
        else _repeated_names(table, names, values)
    )
    keys = [
        key
        for key in scenarios
        if key not in named[:1] and (is_asked or (key in table.labels and _says_scenario(table, key)))
    ]
    return Keys(keys[0], named[:1], is_certain=True) if keys and named else None


def _findings(
    table: Table, keys: Keys, values: list[Column], settings: TableSettings, is_asked: bool, is_answered: bool
) -> Iterator[Finding]:
    key = keys.scenario
    # Text is preferred to a number that stands for it.
    names = [column for column in keys.names if words.OWNER.fullmatch(column.name)] or keys.names
    names.sort(key=lambda column: (not _says_owner(column), -float(column.head.matches(r"\D*").mean())))
    name = names[0]
    values = [column for column in values if column is not key and column is not name]
    if not values:
        raise InputError(f"{table.source} has no column of values beside {key.name!r} and {name.name!r}.")
    ranked, is_one = _ranked_values(values, key, name, settings)
    found: dict[str, Any] = {"layout": "long", "date_column": key.name, "name_column": name.name}
    choices = [found | {"value_column": each} for each in ranked]
    rivals = [column for column in names if not np.array_equal(column.codes, name.codes)]
    if keys.is_certain and rivals:
        rivals = sorted([name, *rivals], key=lambda column: column.distinct)
        evidence = (
            f"each of {format_names(column.name for column in rivals)} could name the institutions, and they disagree"
        )
        choices = [{"name_column": column.name} for column in rivals]
        yield Doubt(table.source, evidence, "Choose one with scenarios.name_column.", choices, True, is_answered)
    elif keys.is_certain and is_one and not is_answered:
        yield Decision(f"each {key.name!r} has a row for each {name.name!r}", choices[0])
        for column in values:
            if column.name != ranked[0] and WEIGHT.fullmatch(column.name):
                remedy = "Name it in scenarios.weight_column, or leave it out with scenarios.exclude."
                choices = [{"weight_column": column.name}, {"exclude": [*settings.exclude, column.name]}]
                yield Doubt(
                    table.source, f"column {column.name!r} may hold the scenarios' probabilities", remedy, choices
                )
    else:
        yield Doubt(
            table.source,
            f"each {key.name!r} has several rows, one for each {name.name!r}, with the values {format_names(ranked)}",
            "If those are the institutions, set scenarios.layout to long and choose with scenarios.value_column. If "
            "each row is a scenario, set the layout to wide.",
            choices if is_asked else [*choices[:3], WIDE],
            keys.is_likely,
            is_answered,
        )


def _ranked_values(values: list[Column], key: Column, name: Column, settings: TableSettings) -> tuple[list[str], bool]:
    """The columns that may hold the values, the likeliest first, and whether no other is reasonable."""
    if settings.value_column is not None:
        return [settings.value_column], True
    ranked, is_certain = rank_fields([column.name for column in values], settings.values)
    if is_certain or len(values) == 1:
        return ranked, True
    heads = {column.name: column.head.values for column in values[:6]}
    differences = {
        c
        for a, b, c in permutations(heads, 3)
        if np.allclose(heads[a] - heads[b], heads[c], atol=0.02) and (heads[c] < 0).any()
    }
    attributes = {column.name for column in values if _is_attribute(column, key, name)}
    return sorted(ranked, key=lambda each: (each in attributes, each not in differences)), False
