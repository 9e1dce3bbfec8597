"""Which columns are institutions, and which only say what row it is."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srm_lightning.config.settings import TableSettings
from srm_lightning.errors import InputError, listed
from srm_lightning.scenarios.reading.cells import Column, RawTable, among
from srm_lightning.scenarios.reading.labels import COUNTER, is_ordered, may_be_ids, why_label
from srm_lightning.scenarios.reading.numbers import rough_values
from srm_lightning.scenarios.table import default_names

WEIGHT_NAME = re.compile(
    r"(?i)((scenario|period|event|sample|state|annual)[ _.]?)?"
    r"(weights?|wgt|(?-i:[Ww]t)|prob\.?|probabilit(y|ies)|likelihood|count|frequency)( ?\(?%\)?)?"
    r"|(event|annual)[ _.]?(rate|frequency)"
)
_WEIGHT_HINT = re.compile(r"(?i)(weight|prob|likel|gewicht|wahrsch|freq|rate)\S*( ?\(.*)?$|^(?-i:p|w|wt|pr|q)$")
_TOTAL_NAME = re.compile(r"(?i)(grand )?(total|sum|summe|gesamt|portfolio|system|aggregate|combined)\b.*|.*\btotal")
_RUNNING_NAME = re.compile(r"(?i)cum|kumul|running|ytd|total")
_RARITY_NAME = re.compile(r"(?i)return[ _.]?period|rp|[oa]?ep|exceed[ae]nce.*|percentile|quantile")


class Roles(NamedTuple):
    """`reasons` say why each label is one."""

    institutions: list[Column]
    labels: list[Column]
    weight: Column | None
    reasons: dict[Column, str]


def mark_labels(table: RawTable, settings: TableSettings) -> None:
    """Give each column that labels the rows its reason, before any stage rearranges them."""

    def reason(column: Column) -> str | None:
        if (
            among(column.name, [*settings.include, settings.weight_column, settings.value_column])
            and not column.is_index
        ):
            return None
        for key in ("date_column", "name_column", "period_column"):
            if among(column.name, [getattr(settings, key)]):
                return f"scenarios.{key}"
        return why_label(table, column)

    table.columns = [replace(column, label=reason(column)) for column in table.columns]


def amounts(table: RawTable, settings: TableSettings) -> list[Column]:
    """The columns that are neither labels nor weights, nor excluded."""
    aside = [*settings.exclude, settings.weight_column]
    return [column for column in table.columns if not column.label and not among(column.name, aside)]


def assign_roles(table: RawTable, settings: TableSettings, wanted: Sequence[str] | None) -> Roles:
    """With `wanted`, those are the institutions, and any other column of numbers is left out."""
    has_header = any(column.named for column in table.columns)
    if not has_header:
        _name_by_position(table, wanted)
    excluded = {
        table.find(name, "scenarios.exclude").name
        for name in settings.exclude
        if not any(among(gone, [name]) for gone in table.left_out)
    }
    by_name = {column.name: column for column in table.columns if not column.is_index}
    included = {by_name.get(name) or table.find(name, "scenarios.include") for name in settings.include}
    weight = None if settings.weight_column is None else table.find(settings.weight_column, "scenarios.weight_column")
    missing = "The run has an institution that is missing here"
    chosen = [by_name.get(name) or table.find(name, missing) for name in wanted or ()]
    counts = Counter(column.name for column in table.columns if not column.is_index and not column.label)
    if repeated := [name for name, count in counts.items() if count > 1 and name not in excluded]:
        raise InputError(f"{table.source} has more than one column called {listed(repeated)}. Rename them.")
    roles = Roles(chosen, [], weight, {})
    for column in table.columns:
        if column.name in excluded:
            table.left_out[column.name] = "scenarios.exclude"
        elif column is weight or column in chosen:
            continue
        elif column.label and column not in included:
            roles.labels.append(column)
            roles.reasons[column] = column.label
            if column.label == COUNTER and column.named:
                table.warnings.append(
                    f"Column {column.name!r} only counts up or down, so it was taken for row numbers. If it is an "
                    "institution, name it in scenarios.include."
                )
        elif wanted is not None:
            excluded.add(column.name)
        elif has_header and not column.named and column not in included:
            raise InputError(
                f"{table.source}: {column.name} holds numbers but has no name. Name it, or leave it out with "
                f"scenarios.exclude: [{column.name}].",
                *_either_way(column, settings),
            )
        else:
            roles.institutions.append(column)
    if not roles.institutions:
        raise InputError(f"{table.source} has no column of numbers left to take for an institution.")
    if wanted is None and len(roles.institutions) > 1:
        _refuse_doubtful(table, roles.institutions, included, settings)
    if labels := [column.name for column in roles.labels if not column.is_index]:
        table.notes.append(f"Took {listed(labels)} for dates or labels.")
    if excluded:
        table.notes.append(f"Left out {listed(sorted(excluded))}.")
    return roles


def _name_by_position(table: RawTable, wanted: Sequence[str] | None) -> None:
    values = [column for column in table.columns if not column.label]
    names = default_names(len(values)) if wanted is None else wanted
    if len(names) != len(values):
        raise InputError(f"{table.source} has {len(values)} unnamed columns for {len(names)} institutions.")
    table.notes.append(f"There is no header, so the columns are {listed(names, most=3)}, in order.")
    renamed = {column: replace(column, name=name, named=True) for column, name in zip(values, names, strict=True)}
    table.columns = [renamed.get(column, column) for column in table.columns]


def _either_way(column: Column, settings: TableSettings) -> list[dict[str, object]]:
    return [{key: [*getattr(settings, key), column.name]} for key in ("exclude", "include")]


def _refuse_doubtful(table: RawTable, columns: list[Column], included: set[Column], settings: TableSettings) -> None:
    """Ask about numbers that may be probabilities, ids or a total."""
    heads = np.column_stack([rough_values(column.head()) for column in columns])
    for at, column in enumerate(columns):
        if column in included:
            continue
        advice = _either_way(column, settings)
        if _may_be_weights(column, heads, at):
            what = "the scenarios' probabilities"
            if settings.weight_column is None and settings.period_column is None:
                advice.insert(0, {"weight_column": column.name})
        elif _RARITY_NAME.fullmatch(column.name) and (heads[:, at] >= 0).all() and is_ordered(heads[:, at]):
            what = "how rare each scenario is"
        elif may_be_ids(table, column):
            what = "ids or codes"
        elif _TOTAL_NAME.fullmatch(column.name) and len(columns) > 2 and _is_total(heads, at):
            what = "the total of the others"
        elif _RUNNING_NAME.search(column.name) and len(columns) > 1 and _is_running_total(heads, at):
            what = "a running total"
        else:
            continue
        raise InputError(
            f"{table.source}: column {column.name!r} looks like {what}, and not like an institution. Say which it "
            "is: scenarios.exclude leaves it out, and scenarios.include keeps it as an institution.",
            *advice,
        )


def _is_total(heads: np.ndarray, at: int) -> bool:
    misfit = np.nansum(np.abs(2 * heads[:, at] - np.nansum(heads, axis=1)))
    return bool(misfit < 0.01 * np.nansum(np.abs(heads[:, at])))


def _is_running_total(heads: np.ndarray, at: int) -> bool:
    """Of all the others, or of one of them."""
    others, steps = np.delete(heads, at, axis=1)[1:], np.diff(heads[:, at])[:, None]
    misfits = np.nansum(np.abs(np.column_stack([others, np.nansum(others, axis=1)]) - steps), axis=0)
    return len(steps) > 1 and bool(misfits.min() < 0.01 * np.nansum(np.abs(steps)))


def _is_like_the_others(heads: np.ndarray, at: int) -> bool:
    """Whether a column is of the others' size, and is neither fractions of one nor small counts."""
    own, sizes = heads[:, at], np.nansum(np.abs(heads), axis=0)
    others = np.delete(sizes, at)
    if not (own > 1).any() or not ((own % 1 > 0) | (own > 100)).any():
        return False
    return bool(others.min() / 3 < sizes[at] < 3 * others.max())


def _may_be_weights(column: Column, heads: np.ndarray, at: int) -> bool:
    """None is negative, and the name says so, or they sum to one more closely than chance would have it."""
    if (heads[:, at] < 0).any():
        return False
    if WEIGHT_NAME.fullmatch(column.name) and not _is_like_the_others(heads, at):
        return True
    hinted = bool(_WEIGHT_HINT.search(column.name))
    if not hinted and not (heads[:, at] < 1).all():
        return False
    values, others = rough_values(column), np.abs(np.delete(heads, at, axis=1))
    total, apart = float(np.nansum(values)), bool((np.nanmax(others, axis=0, initial=0) > 1).all())
    signed = bool((np.delete(heads, at, axis=1) < 0).any(0).all())
    if hinted:
        return abs(total - 1) < 0.02 or abs(total - 100) < 0.1 or (apart and bool((values < 1).all()))
    return (
        len(values) > 3
        and bool((values > 0).all())
        and abs(total - 1) < (2e-3 if apart or (signed and len(values) >= 10) else 1e-9)
    )
