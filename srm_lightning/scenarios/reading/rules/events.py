"""Event tables: any number of rows for a period, and none for a quiet one."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import format_names
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, is_ordered
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import WIDE, Doubt, Finding
from srm_lightning.scenarios.reading.profile.date_parts import PART
from srm_lightning.scenarios.reading.profile.labels import amounts, labels
from srm_lightning.scenarios.reading.rules.columns import RARITY


def means_and_samples(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Models list each event's loss as a mean, under a negative id, and again as samples. Their sum means nothing."""
    for column in table.columns if settings.field_column is None else ():
        is_typed = column.name.lower().endswith("type") and column.head.matches("mean|analytic.*|samples?d?").any()
        if not (words.SAMPLE.fullmatch(column.name) or is_typed) or column in table.named(
            [settings.period_column, *settings.include]
        ):
            continue
        has_means = is_typed or ((column.values < 0).any() and not column.has_fractions)
        if 1 < column.distinct <= len(table) / 2 and (has_means or settings.period_column is not None):
            kinds = pd.unique(column.strings).tolist()
            means = [kind for kind in kinds if kind == "-1" or kind.lower().startswith(("mean", "analytic"))]
            yield Doubt(
                table.source,
                f"its rows differ in {column.name!r} ({format_names(kinds, most=4)}), so each loss may be there as a mean "
                "and again as samples, which must not be added up",
                "Keep one kind with scenarios.field_column and scenarios.field.",
                [{"field_column": column.name, "field": kind} for kind in means],
                is_answered=column in table.named(settings.exclude)
                or (settings.period_column is None and settings.layout == "wide"),
            )


def uncounted_periods(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Years that repeat or are skipped, where the rows are then not equally likely scenarios."""
    if settings.period_column is not None or settings.values not in ("pnl", "losses"):
        return
    for column in labels(table, settings):
        if not (words.PERIOD.fullmatch(column.name) or words.TRIAL.fullmatch(column.name)):
            continue
        distinct = np.unique(column.values)
        if len(column) < 3 or len(distinct) < 2 or not (distinct % 1 == 0).all() or distinct[0] > 180_000:
            continue
        repeats, skips = len(distinct) < len(column), len(set(np.diff(distinct))) > 1
        first, last, count = int(distinct[0]), int(distinct[-1]), len(distinct)
        if isinstance((ends := table.origin.ends.get(column.name, (None, None)))[0], int):  # only a stream's start
            first, last = ends
            count = (last - first) // int(np.gcd.reduce(np.diff(distinct).astype(int))) + 1
            repeats = repeats or count < table.origin.whole_rows
            skips = count > table.origin.whole_rows or (skips and is_ordered(column.values, strictly=False))
        if not (repeats or (skips and settings.weight_column is None)):
            continue
        if (is_strong := _are_events(table, column, repeats, skips, settings)) is None:
            continue
        is_answered = settings.layout == "wide" or settings.columns is not None
        if RARITY.fullmatch(column.name):  # a return period is no period
            remedy = "Give their probabilities in scenarios.weight_column, or else set scenarios.layout to wide."
            evidence = f"by their {column.name!r}, the rows aren't equally likely"
            if settings.weight_column is None:
                yield Doubt(table.source, evidence, remedy, (), is_strong, is_answered)
        else:
            is_complete = not skips and settings.weight_column is None
            yield Doubt(
                table.source,
                f"column {column.name!r} {' and '.join(['repeats'] * repeats + ['skips values'] * skips)} between "
                f"{first} and {last}, as in a table of events",
                f"If it is one, set scenarios.period_column to {column.name!r}, and scenarios.periods to the number of "
                "periods that it covers, counting the quiet ones. If each row is one scenario, set scenarios.layout "
                "to wide.",
                [{"period_column": column.name, "periods": count}, WIDE] if is_complete else [],
                is_strong,
                is_answered,
            )


def _are_events(table: Table, column: Column, repeats: bool, skips: bool, settings: TableSettings) -> bool | None:
    """Whether there is evidence beyond the periods themselves, or None if they have another explanation."""
    others = [each for each in labels(table, settings) if each is not column]
    has_events = any(words.EVENT.fullmatch(each.name) for each in others)
    values = np.concatenate([each.head.values for each in amounts(table, settings)] or [np.zeros(1)])
    is_one_sided = not ((values < 0).any() and (values > 0).any())
    in_calendar = column.values.min() >= 1800 and column.values.max() <= 2200
    is_dated = table.labels.get(column) == PART or any(each.head.is_date.all() for each in others)
    if not has_events and is_dated and (in_calendar or not skips):
        return None
    if words.TRIAL.fullmatch(column.name):  # a subset of the trials, or paths with several steps
        return True if has_events or (repeats and skips) else False if is_one_sided and skips else None
    if in_calendar:  # a stress table replays the years of crises, and may name them
        are_losses = settings.values == "losses"
        if repeats:
            return (
                is_one_sided and (are_losses or not any(each.distinct == len(each) for each in others))
                if is_one_sided or has_events
                else None
            )
        return has_events and are_losses and len(column) >= 10 if is_one_sided else None
    return True if has_events or is_one_sided or (repeats and skips) else False if skips else None
