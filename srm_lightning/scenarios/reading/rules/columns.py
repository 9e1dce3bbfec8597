"""Which columns are the institutions, and which only look so."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, is_ordered, repeats
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.profile.date_parts import DATES, PART
from srm_lightning.scenarios.reading.profile.labels import (
    UNSURE,
    WEAK_ID,
    amounts,
    has_other_fractions,
    is_even,
    is_grid,
    labels,
)
from srm_lightning.scenarios.reading.rules.values import chosen
from srm_lightning.scenarios.reading.steps.dating import Dating
from srm_lightning.scenarios.table import Array

WEIGHT = re.compile(
    r"(?i)((scenario|period|event|sample|state|annual)[ _.]?)?"
    r"(weights?|wgt|(?-i:[Ww]t)|prob\.?|probabilit(y|ies)|likelihood|count|frequency)( ?\(?%\)?)?"
    r"|(event|annual)[ _.]?(rate|frequency)"
)
_WEIGHT_HINT = re.compile(
    r"(?i)(weight|prob|likel|gewicht|wahrsch|freq|(\b|_|(?-i:(?=R)))rate\b)\S*( ?\(.*)?$|^(?-i:p|w|wt|pr|q)$"
)
_TOTAL = re.compile(r"(?i)(grand )?(total|sum|summe|gesamt|portfolio|system|aggregate|combined)\b.*|.*\btotal")
_RUNNING = re.compile(r"(?i)cum|kumul|running|ytd|total")
RARITY = re.compile(r"(?i)return[ _.]?period|rp|[oa]?ep|exceed[ae]nce.*|percentile|quantile")
_CODE = re.compile(r"(?i)id|uid|(?-i:[Kk]ey)|seq|code|number|ref(erence)?|.*[ _.](no\.?|nr\.?|num(ber)?|code|key|ref)")
_FLAG = re.compile(r"(?i).*(regime|flag|dummy|indicator|recession|holiday|crisis|stressed|state).*|(is|has)[ _].*")
_WHICH = "Say which it is: scenarios.exclude leaves it out, and scenarios.include keeps it as an institution."
PROBABILITIES = "the scenarios' probabilities"

# What a column may be in place of an institution, and whether the evidence is strong.
Suspicion = tuple[str, bool] | None


def unsure_labels(table: Table, settings: TableSettings) -> Iterator[Finding]:
    kept, excluded = amounts(table, settings), table.named(settings.exclude)
    for column, reason in table.labels.items():
        # Large amounts that happen to be sorted look like Unix time, or like a spreadsheet's date and time.
        is_odd_time = reason == DATES and column.has_fractions and column is not table.columns[0]
        if (reason in UNSURE or is_odd_time) and column.named and column not in kept and column not in excluded:
            why = "has numbers that could be times" if is_odd_time else reason
            evidence = f"column {column.name!r} {why}, so it was taken for {'dates' if is_odd_time else 'row numbers'}"
            yield Doubt(
                table.source, evidence, "If it is an institution, name it in scenarios.include.", is_strong=False
            )


def other_than_amounts(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Numbers that may be probabilities, ids, flags, shocks or a total."""
    columns, said = amounts(table, settings), table.named([*settings.include, *(settings.columns or ())])
    if len(columns) < 2:
        return
    heads = np.column_stack([column.head.values for column in columns])
    for at, column in enumerate(columns):
        if not column.named and settings.columns is None and column not in said:
            remedy = f"Name it, or leave it out with scenarios.exclude: [{column.name}]."
            yield Doubt(
                table.source, f"{column.name} holds numbers but has no name", remedy, _either_way(column, settings)
            )
        suspicion = (
            _as_weights(column, heads, at)
            or _as_total(column, columns)
            or _as_derived(column, heads, at)
            or _as_axis(table, column, at)
            or _as_label(table, column, at, settings)
        )
        if suspicion is None:
            continue
        what, is_strong = suspicion
        is_left_out = settings.columns is not None and column not in said
        if is_left_out and what != PROBABILITIES:
            continue
        can_weigh = what == PROBABILITIES and settings.weight_column is None and settings.period_column is None
        yield Doubt(
            table.source,
            f"column {column.name!r} looks like {what}, and not like an institution",
            _WHICH,
            [*([{"weight_column": column.name}] if can_weigh else []), *_either_way(column, settings)],
            is_strong and not table.origin.is_array,
            is_answered=column in said or is_left_out,
        )


def total_in_a_block(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """For a stream, whose first rows may have been all zeros."""
    columns = chosen(table, settings)
    for column in columns:
        if _as_total(column, columns) and column not in table.named(settings.include):
            evidence = f"column {column.name!r} looks like the total of the others, and not like an institution"
            yield Doubt(table.source, evidence, _WHICH, _either_way(column, settings))


def row_labels(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """The column that dates the rows, or else the first that labels them. A year says least."""
    if settings.date_column is None and (candidates := labels(table, settings)):
        by_detail = sorted(
            candidates, key=lambda c: table.labels.get(c) == PART or bool(words.PERIOD.fullmatch(c.name))
        )
        dated = next((column for column in by_detail if Dating.of(column, settings.day_first).ways), None)
        headed = next((column for column in candidates if table.labels.get(column) == DATES), candidates[0])
        yield Decision("it holds dates" if dated else "it labels the rows", {"date_column": (dated or headed).name})


def institutions(table: Table, settings: TableSettings) -> Iterator[Finding]:
    if settings.columns is None:
        names = [column.name for column in amounts(table, settings)]
    else:
        excluded = table.named(settings.exclude)
        named = (table.find(name, "scenarios.columns") for name in [*settings.columns, *settings.include])
        names = list(
            dict.fromkeys(column.name for column in named if column not in excluded or table.origin.is_trusted)
        )
    if not names:
        raise InputError(f"{table.source} has no column of numbers left to take for an institution.")
    yield Decision("they hold amounts", {"columns": names})


def _either_way(column: Column, settings: TableSettings) -> list[dict[str, Any]]:
    return [{key: [*getattr(settings, key), column.name]} for key in ("exclude", "include")]


def _as_weights(column: Column, heads: Array, at: int) -> Suspicion:
    """None is negative, and the name says so, or they sum to one more closely than chance would have it."""
    own = heads[:, at]
    is_hinted = bool(_WEIGHT_HINT.search(column.name) or WEIGHT.fullmatch(column.name))
    if (own < 0).any() or not (is_hinted or (own < 1).all()):
        return None
    others = np.delete(heads, at, axis=1)
    sizes = np.nansum(np.abs(others), axis=0)
    is_like_the_others = (
        (own > 1).any() and ((own % 1 > 0) | (own > 100)).any() and sizes.min() / 3 < np.nansum(own) < 3 * sizes.max()
    )
    total, is_apart = float(np.nansum(column.values)), bool((np.nanmax(np.abs(others), axis=0, initial=0) > 1).all())
    if WEIGHT.fullmatch(column.name) and not is_like_the_others:
        return PROBABILITIES, True
    if is_hinted:
        fits = abs(total - 1) < 0.02 or abs(total - 100) < 0.1 or (is_apart and bool((column.values < 1).all()))
        return (PROBABILITIES, True) if fits else None
    stands_out = is_apart or ((others < 0).any(0).all() and len(own) >= 10)
    fits = len(own) > 3 and bool((column.values > 0).all()) and abs(total - 1) < (2e-3 if stands_out else 1e-9)
    return (PROBABILITIES, True) if fits else None


def _as_total(column: Column, columns: list[Column]) -> Suspicion:
    """Judged on every row, since a sorted table may start with nothing but zeros."""
    if not _TOTAL.fullmatch(column.name) or len(columns) < 3:
        return None
    own, whole = np.nan_to_num(column.values), sum(np.nan_to_num(each.values) for each in columns)
    return ("the total of the others", True) if np.abs(2 * own - whole).sum() < 0.01 * np.abs(own).sum() else None


def _as_axis(table: Table, column: Column, at: int) -> Suspicion:
    """A grid over several shocks repeats each one's few steps. One of them must be called like a shock."""
    axes = [each for each in table.columns[:4] if at < 2 and 2 < each.head.distinct <= len(each.head) / 2]
    axes = [each for each in axes if each.head.is_number.all() and is_grid(each.name, np.unique(each.head.values))]
    is_grid_of_two = len(axes) > 1 and any(words.SHOCK.fullmatch(each.name) for each in axes)
    if column in axes and is_grid_of_two and not repeats(*(each.head.codes for each in axes)).any():
        return "a grid of shocks", True
    return None


def _as_derived(column: Column, heads: Array, at: int) -> Suspicion:
    """A running total or the rank of each row, under a name that says so."""
    own = heads[:, at]
    if RARITY.fullmatch(column.name) and (own >= 0).all() and is_ordered(own):
        return "how rare each scenario is", True
    if _RUNNING.search(column.name) and len(own) > 2:
        others, steps = np.delete(heads, at, axis=1)[1:], np.diff(own)[:, None]
        misfits = np.nansum(np.abs(np.column_stack([others, np.nansum(others, axis=1)]) - steps), axis=0)
        if misfits.min() < 0.01 * np.nansum(np.abs(steps)):
            return "a running total", True
    return None


def _as_label(table: Table, column: Column, at: int, settings: TableSettings) -> Suspicion:
    """Flags, shocks and ids. Where nothing else labels the rows, that is evidence too."""
    values = column.head.values
    if len(values) < 5 or (at and not column.is_whole):
        return None
    if column.is_whole and values.max() == 1 and column.head.distinct == 2 and has_other_fractions(table, column):
        return "a flag", bool(_FLAG.fullmatch(column.name)) or settings.values in ("returns", "log_returns", "prices")
    has_labels = any(each.distinct == len(table) for each in table.labels)
    could_label = not has_labels and not words.FIRM.fullmatch(column.name)
    if not at and not has_labels and not column.is_whole and is_even(values):
        return "a grid of shocks", could_label and not table.origin.is_typed and values.min() < 0 < values.max()
    if not column.is_whole:
        return None
    is_distinct = column.head.distinct == len(values)
    are_alike = is_distinct and len(f"{values.min():.0f}") == len(f"{values.max():.0f}")
    if _CODE.fullmatch(column.name):
        return ("ids or codes", True) if are_alike or has_other_fractions(table, column) else None
    if WEAK_ID.fullmatch(column.name) or words.EVENT.fullmatch(column.name):
        return ("ids or codes", not words.FIRM.fullmatch(column.name)) if are_alike else None
    sizes = [np.nanmedian(np.abs(each.head.values)) for each in table.columns if each.has_fractions]
    is_late = any(each.has_fractions for each in table.columns[: table.columns.index(column)])
    if not is_distinct or len(values) < 15 or not sizes or is_late:
        return None
    is_dense = is_ordered(values) and bool(np.ptp(values) < 10 * len(values))
    is_serial = (is_even(values) and not at) or np.ptp(values) + 1 == len(values)
    if is_serial or (are_alike and values.min() >= 1000 and (is_dense or values.min() > 100 * max(sizes))):
        return "ids or codes", could_label or (is_dense and not words.FIRM.fullmatch(column.name))
    return None
