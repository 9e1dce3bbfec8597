"""Rules for event tables, which have any number of rows for a period and none for a period with no event."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import format_names
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, is_monotonic
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import WIDE_LAYOUT, Doubt, Finding
from srm_lightning.scenarios.reading.profile.date_parts import REASON_DATE_PART
from srm_lightning.scenarios.reading.profile.labels import find_amount_columns, find_label_columns
from srm_lightning.scenarios.reading.rules.columns import RARITY_HEADING
from srm_lightning.scenarios.reading.rules.rows import NUMERIC_DATE_THRESHOLD


class Periods(NamedTuple):
    """A summary of a column that numbers years or trials.

    Attributes:
        first: The smallest number.
        last: The largest number.
        period_count: The number of distinct periods. For a stream, it is estimated from the first and the last.
        has_repeats: Whether some period has several rows.
        has_skips: Whether some period between the first and the last has no row.
    """

    first: int
    last: int
    period_count: int
    has_repeats: bool
    has_skips: bool


def detect_means_among_samples(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Ask which rows to keep if each loss may be listed both as a mean and as samples.

    Catastrophe models list each event's mean loss, often under a negative sample id, and then its sampled losses. The
    sum of both means nothing. The evidence is a column of sample ids or sample types whose values repeat.
    """
    if settings.field_column is not None:
        return
    for column in table.columns:
        has_type_heading = column.name.lower().endswith("type")
        has_sample_types = has_type_heading and column.head.matches("mean|analytic.*|samples?d?").any()
        if not (words.SAMPLE.fullmatch(column.name) or has_sample_types):
            continue
        if column in table.find_all([settings.period_column, *settings.include]):
            continue
        has_means = has_sample_types or ((column.values < 0).any() and not column.has_fractions)
        if 1 < column.distinct_count <= len(table) / 2 and (has_means or settings.period_column is not None):
            kinds = pd.unique(column.strings).tolist()
            mean_kinds = [kind for kind in kinds if kind == "-1" or kind.lower().startswith(("mean", "analytic"))]
            has_scenario_rows = settings.period_column is None and settings.layout == "wide"
            yield Doubt(
                table.source_name,
                f"its rows differ in {column.name!r} ({format_names(kinds, most=4)}), so each loss may be listed as a "
                "mean and again as samples, which must not be added up",
                "Keep one kind with scenarios.field_column and scenarios.field.",
                [{"field_column": column.name, "field": kind} for kind in mean_kinds],
                is_answered=column in table.find_all(settings.exclude) or has_scenario_rows,
            )


def detect_event_table(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Detect a column of years or trials that repeats or skips values, as in a table of events.

    The rows of such a table are not equally likely scenarios. If there is further evidence, such as a column of event
    names or amounts that all have one sign, the rule asks for `period_column` and `periods`. With less evidence it
    warns. For a column of return periods, it asks for the scenarios' weights instead.
    """
    if settings.period_column is not None or settings.values not in ("pnl", "losses"):
        return
    has_weights = settings.weight_column is not None
    is_answered = settings.layout == "wide" or settings.columns is not None
    for column in find_label_columns(table, settings):
        if not (words.PERIOD.fullmatch(column.name) or words.TRIAL.fullmatch(column.name)):
            continue
        periods = _summarise_periods(table, column)
        if periods is None or not (periods.has_repeats or (periods.has_skips and not has_weights)):
            continue
        is_strong = _assess_events(table, column, periods, settings)
        if is_strong is None:
            continue
        if RARITY_HEADING.fullmatch(column.name):  # A return period measures rarity, and is not a period of time.
            if not has_weights:
                yield Doubt(
                    table.source_name,
                    f"according to column {column.name!r}, the rows aren't equally likely",
                    "Give their probabilities in scenarios.weight_column, or else set scenarios.layout to wide.",
                    is_strong=is_strong,
                    is_answered=is_answered,
                )
            continue
        # If periods are skipped, only the user knows how many the table covers.
        can_suggest = not periods.has_skips and not has_weights
        event_settings = {"period_column": column.name, "periods": periods.period_count}
        yield Doubt(
            table.source_name,
            f"column {column.name!r} {_describe_periods(periods)}, as in a table of events",
            f"If it is one, set scenarios.period_column to {column.name!r}, and scenarios.periods to the number of "
            "periods that it covers, counting those with no event. If each row is one scenario, set scenarios.layout "
            "to wide.",
            [event_settings, WIDE_LAYOUT] if can_suggest else [],
            is_strong=is_strong,
            is_answered=is_answered,
        )


def _summarise_periods(table: Table, column: Column) -> Periods | None:
    """Summarise a column of period numbers, or return None if it is too short or holds something else."""
    numbers = np.unique(column.values)
    if len(column) < 3 or len(numbers) < 2 or not (numbers % 1 == 0).all() or numbers[0] > NUMERIC_DATE_THRESHOLD:
        return None
    has_repeats = len(numbers) < len(column)
    has_skips = len(set(np.diff(numbers))) > 1
    first, last = table.origin.column_ranges.get(column.name, (None, None))
    if not isinstance(first, int):
        return Periods(int(numbers[0]), int(numbers[-1]), len(numbers), has_repeats, has_skips)

    # These rows are only the start of a stream, whose files record the column's whole range.
    step = int(np.gcd.reduce(np.diff(numbers).astype(int)))
    period_count = (last - first) // step + 1
    row_count = table.origin.total_row_count
    has_repeats = has_repeats or period_count < row_count
    has_skips = period_count > row_count or (has_skips and is_monotonic(column.values, strictly=False))
    return Periods(first, last, period_count, has_repeats, has_skips)


def _describe_periods(periods: Periods) -> str:
    """Return a phrase such as "repeats and skips values between 1 and 1000"."""
    verbs = []
    if periods.has_repeats:
        verbs.append("repeats")
    if periods.has_skips:
        verbs.append("skips values")
    return f"{' and '.join(verbs)} between {periods.first} and {periods.last}"


def _assess_events(table: Table, column: Column, periods: Periods, settings: TableSettings) -> bool | None:
    """Judge the evidence, beyond the periods in `column`, that the rows are events.

    Returns:
        True for strong evidence, False for weak evidence, and None if the periods have another explanation.
    """
    other_labels = [label for label in find_label_columns(table, settings) if label is not column]
    has_event_column = any(words.EVENT.fullmatch(label.name) for label in other_labels)
    heads = [amount_column.head.values for amount_column in find_amount_columns(table, settings)]
    values = np.concatenate(heads) if heads else np.zeros(1)
    has_one_sign = not ((values < 0).any() and (values > 0).any())
    has_calendar_years = column.values.min() >= 1800 and column.values.max() <= 2200
    has_dates = table.labels.get(column) == REASON_DATE_PART or any(label.head.is_date.all() for label in other_labels)
    has_repeats_and_skips = periods.has_repeats and periods.has_skips
    if not has_event_column and has_dates and (has_calendar_years or not periods.has_skips):
        return None

    if words.TRIAL.fullmatch(column.name):  # The rows may be a subset of the trials, or paths with several steps.
        if has_event_column or has_repeats_and_skips:
            return True
        return False if has_one_sign and periods.has_skips else None

    if has_calendar_years:  # A stress table replays the years of crises, and may name the crises.
        are_losses = settings.values == "losses"
        if not has_one_sign:
            return False if periods.has_repeats and has_event_column else None
        if periods.has_repeats:
            return are_losses or not any(label.distinct_count == len(label) for label in other_labels)
        return has_event_column and are_losses and len(column) >= 10

    if has_event_column or has_one_sign or has_repeats_and_skips:
        return True
    return False if periods.has_skips else None
