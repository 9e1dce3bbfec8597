"""Rules that choose the institutions' columns, and question columns of numbers that only look like institutions."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, find_repeated_rows, is_monotonic
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.profile.date_parts import REASON_DATE_PART, REASON_DATES
from srm_lightning.scenarios.reading.profile.labels import (
    UNCERTAIN_REASONS,
    WEAK_ID_HEADING,
    find_amount_columns,
    find_label_columns,
    has_other_fractions,
    is_evenly_spaced,
    is_shock_grid,
)
from srm_lightning.scenarios.reading.rules.values import get_institution_columns
from srm_lightning.scenarios.reading.steps.dating import RowDates
from srm_lightning.scenarios.table import Array

WEIGHT_HEADING = re.compile(
    r"(?i)((scenario|period|event|sample|state|annual)[ _.]?)?"
    r"(weights?|wgt|(?-i:[Ww]t)|prob\.?|probabilit(y|ies)|likelihood|count|frequency)( ?\(?%\)?)?"
    r"|(event|annual)[ _.]?(rate|frequency)"
)
# These headings only hint at weights, so the values must agree.
WEIGHT_HINT = re.compile(
    r"(?i)(weight|prob|likel|gewicht|wahrsch|freq|(\b|_|(?-i:(?=R)))rate\b)\S*( ?\(.*)?$|^(?-i:p|w|wt|pr|q)$"
)
RARITY_HEADING = re.compile(r"(?i)return[ _.]?period|rp|[oa]?ep|exceed[ae]nce.*|percentile|quantile")
_TOTAL_HEADING = re.compile(r"(?i)(grand )?(total|sum|summe|gesamt|portfolio|system|aggregate|combined)\b.*|.*\btotal")
_RUNNING_TOTAL_HINT = re.compile(r"(?i)cum|kumul|running|ytd|total")
_CODE_HEADING = re.compile(
    r"(?i)id|uid|(?-i:[Kk]ey)|seq|code|number|ref(erence)?|.*[ _.](no\.?|nr\.?|num(ber)?|code|key|ref)"
)
_FLAG_HEADING = re.compile(
    r"(?i).*(regime|flag|dummy|indicator|recession|holiday|crisis|stressed|state).*|(is|has)[ _].*"
)

_EXCLUDE_OR_INCLUDE = (
    "Say which it is: scenarios.exclude leaves it out, and scenarios.include keeps it as an institution."
)
_PROBABILITIES = "the scenarios' probabilities"


class Suspicion(NamedTuple):
    """A guess that a column of numbers is not an institution.

    Attributes:
        role: What the column may be instead, as a phrase such as "a flag".
        is_strong: Whether there is enough evidence to stop and ask.
    """

    role: str
    is_strong: bool = True


def detect_uncertain_labels(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Warn of each named column that was taken for row numbers or dates on little evidence, and may hold amounts."""
    amount_columns = find_amount_columns(table, settings)
    excluded_columns = table.find_all(settings.exclude)
    for column, reason in table.labels.items():
        if not column.is_named or column in amount_columns or column in excluded_columns:
            continue
        # Large amounts that happen to be sorted look like Unix time, or like a spreadsheet's date and time.
        if reason == REASON_DATES and column.has_fractions and column is not table.columns[0]:
            evidence = f"column {column.name!r} has numbers that could be times, so it was taken for dates"
        elif reason in UNCERTAIN_REASONS:
            evidence = f"column {column.name!r} {reason}, so it was taken for row numbers"
        else:
            continue
        yield Doubt(
            table.source_name, evidence, "If it is an institution, name it in scenarios.include.", is_strong=False
        )


def detect_non_amount_columns(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Detect columns of numbers that may be probabilities, totals, shocks, flags or ids.

    The evidence is each column's heading together with its values. The rule asks whether to exclude or include such a
    column, or only warns if the evidence is weak or the table is a bare array. It also asks about a column of numbers
    that has no name.
    """
    columns = find_amount_columns(table, settings)
    declared_columns = table.find_all([*settings.include, *(settings.columns or ())])
    if len(columns) < 2:
        return
    sample = np.column_stack([column.head.values for column in columns])
    for position, column in enumerate(columns):
        is_declared = column in declared_columns
        if not column.is_named and settings.columns is None and not is_declared:
            yield Doubt(
                table.source_name,
                f"{column.name} holds numbers but has no name",
                f"Name it, or leave it out with scenarios.exclude: [{column.name}].",
                _list_column_choices(column, settings),
            )
        suspicion = (
            _suspect_weights(column, sample, position)
            or _suspect_total(column, columns)
            or _suspect_derived_column(column, sample, position)
            or _suspect_grid_axis(table, column, position)
            or _suspect_label(table, column, position, settings)
        )
        if suspicion is None:
            continue
        # Probabilities matter even in a column that is left out, because the scenarios may need them as weights.
        is_left_out = settings.columns is not None and not is_declared
        if is_left_out and suspicion.role != _PROBABILITIES:
            continue
        choices = _list_column_choices(column, settings)
        if suspicion.role == _PROBABILITIES and settings.weight_column is None and settings.period_column is None:
            choices.insert(0, {"weight_column": column.name})
        yield Doubt(
            table.source_name,
            f"column {column.name!r} looks like {suspicion.role}, and not like an institution",
            _EXCLUDE_OR_INCLUDE,
            choices,
            is_strong=suspicion.is_strong and not table.origin.is_array,
            is_answered=is_declared or is_left_out,
        )


def detect_total_column_in_block(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Ask about a column that is named like a total and is the sum of the others in a block of a stream.

    The stream's first rows may have been all zeros, and so may not have shown it.
    """
    columns = get_institution_columns(table, settings)
    for column in columns:
        if _suspect_total(column, columns) and column not in table.find_all(settings.include):
            evidence = f"column {column.name!r} looks like the total of the others, and not like an institution"
            yield Doubt(table.source_name, evidence, _EXCLUDE_OR_INCLUDE, _list_column_choices(column, settings))


def choose_date_column(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Decide `date_column`: the first label that can be read as dates, or else a label that identifies the rows.

    A year or another part of a date says least, so it is tried last. So is an index that repeats, such as the date
    that a folder's name or the columns Year and Month give to daily rows.
    """
    if settings.date_column is not None:
        return
    candidates = find_label_columns(table, settings)
    if not candidates:
        return

    def is_partial_date(column: Column) -> bool:
        is_part = table.labels.get(column) == REASON_DATE_PART or bool(words.PERIOD.fullmatch(column.name))
        return is_part or (column.is_index and column.distinct_count < len(column))

    ranking = sorted(candidates, key=is_partial_date)
    date_column = next(
        (column for column in ranking if RowDates.from_column(column, settings.day_first).interpretations), None
    )
    if date_column:
        yield Decision("it holds dates", {"date_column": date_column.name})
    else:
        label_column = next(
            (column for column in candidates if table.labels.get(column) == REASON_DATES), candidates[0]
        )
        yield Decision("it labels the rows", {"date_column": label_column.name})


def choose_institutions(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Decide `columns`: every column of amounts, or the user's own list after `include` and `exclude` are applied.

    Raises:
        InputError: If no column is left.
    """
    if settings.columns is None:
        names = [column.name for column in find_amount_columns(table, settings)]
    else:
        excluded_columns = table.find_all(settings.exclude)
        columns = [table.find(name, "scenarios.columns") for name in [*settings.columns, *settings.include]]
        if not table.origin.is_trusted:
            columns = [column for column in columns if column not in excluded_columns]
        names = list(dict.fromkeys(column.name for column in columns))
    if not names:
        raise InputError(f"{table.source_name} has no column of numbers left to take for an institution.")
    yield Decision("they hold amounts", {"columns": names})


def _list_column_choices(column: Column, settings: TableSettings) -> list[dict[str, Any]]:
    """Return the settings that exclude a column, and those that keep it as an institution."""
    return [{"exclude": [*settings.exclude, column.name]}, {"include": [*settings.include, column.name]}]


def _suspect_weights(column: Column, sample: Array, position: int) -> Suspicion | None:
    """Suspect probabilities if no value is negative, and either the heading says so or the values sum to one.

    The less the heading and the other columns suggest it, the closer to one the sum must be.

    Args:
        column: The column to judge.
        sample: The first rows of all the columns of amounts, with shape (rows, columns).
        position: The column's position in `sample`.
    """
    values = sample[:, position]
    has_weight_heading = bool(WEIGHT_HEADING.fullmatch(column.name))
    has_hint = has_weight_heading or bool(WEIGHT_HINT.search(column.name))
    if (values < 0).any() or not (has_hint or (values < 1).all()):
        return None
    other_values = np.delete(sample, position, axis=1)
    other_sizes = np.nansum(np.abs(other_values), axis=0)
    is_like_other_columns = (
        (values > 1).any()
        and ((values % 1 > 0) | (values > 100)).any()
        and other_sizes.min() / 3 < np.nansum(values) < 3 * other_sizes.max()
    )
    total = float(np.nansum(column.values))
    are_others_large = bool((np.nanmax(np.abs(other_values), axis=0, initial=0) > 1).all())

    if has_weight_heading and not is_like_other_columns:
        return Suspicion(_PROBABILITIES)
    if has_hint:
        is_normalised = abs(total - 1) < 0.02 or abs(total - 100) < 0.1
        are_weights = is_normalised or (are_others_large and bool((column.values < 1).all()))
    else:
        is_distinctive = are_others_large or ((other_values < 0).any(0).all() and len(values) >= 10)
        tolerance = 2e-3 if is_distinctive else 1e-9
        are_weights = len(values) > 3 and bool((column.values > 0).all()) and abs(total - 1) < tolerance
    return Suspicion(_PROBABILITIES) if are_weights else None


def _suspect_total(column: Column, columns: list[Column]) -> Suspicion | None:
    """Suspect a total if the heading says so and the column is the sum of the other `columns`.

    Every row is used, because a sorted table may start with nothing but zeros.
    """
    if not _TOTAL_HEADING.fullmatch(column.name) or len(columns) < 3:
        return None
    values = np.nan_to_num(column.values)
    row_sums = sum(np.nan_to_num(other.values) for other in columns)  # The sums include the column itself.
    if np.abs(2 * values - row_sums).sum() < 0.01 * np.abs(values).sum():
        return Suspicion("the total of the others")
    return None


def _suspect_derived_column(column: Column, sample: Array, position: int) -> Suspicion | None:
    """Suspect a measure of each row's rarity or a running total, if both the heading and the values say so.

    The arguments are those of `_suspect_weights`.
    """
    values = sample[:, position]
    if RARITY_HEADING.fullmatch(column.name) and (values >= 0).all() and is_monotonic(values):
        return Suspicion("how rare each scenario is")
    if _RUNNING_TOTAL_HINT.search(column.name) and len(values) > 2:
        # The steps of a running total equal one of the other columns, or their sum.
        steps = np.diff(values)[:, None]
        other_values = np.delete(sample, position, axis=1)[1:]
        candidates = np.column_stack([other_values, np.nansum(other_values, axis=1)])
        residuals = np.nansum(np.abs(candidates - steps), axis=0)
        if residuals.min() < 0.01 * np.nansum(np.abs(steps)):
            return Suspicion("a running total")
    return None


def _suspect_grid_axis(table: Table, column: Column, position: int) -> Suspicion | None:
    """Suspect that one of the first two columns of amounts is an axis of a grid over several shocks.

    Each axis repeats a few steps, and no combination of steps occurs twice. One axis must be named like a shock.
    """
    if position >= 2:
        return None
    axes = [
        candidate
        for candidate in table.columns[:4]
        if 2 < candidate.head.distinct_count <= len(candidate.head) / 2
        and candidate.head.is_number.all()
        and is_shock_grid(candidate.name, np.unique(candidate.head.values))
    ]
    has_shock_axes = len(axes) > 1 and any(words.SHOCK.fullmatch(axis.name) for axis in axes)
    if column in axes and has_shock_axes and not find_repeated_rows(*(axis.head.codes for axis in axes)).any():
        return Suspicion("a grid of shocks")
    return None


def _suspect_label(table: Table, column: Column, position: int, settings: TableSettings) -> Suspicion | None:
    """Suspect a flag of zeros and ones, evenly spaced shocks in the first column of amounts, or ids.

    The evidence is stronger if no other column identifies the rows.
    """
    values = column.head.values
    if len(values) < 5 or (position > 0 and not column.is_whole):
        return None
    if column.is_whole and values.max() == 1 and column.head.distinct_count == 2 and has_other_fractions(table, column):
        has_flag_heading = bool(_FLAG_HEADING.fullmatch(column.name))
        return Suspicion("a flag", has_flag_heading or settings.values in ("returns", "log_returns", "prices"))
    has_row_labels = any(label.distinct_count == len(table) for label in table.labels)
    could_label_rows = not has_row_labels and not words.FIRM_NAME.fullmatch(column.name)
    if column.is_whole:
        return _suspect_ids(table, column, position, could_label_rows)
    if not has_row_labels and is_evenly_spaced(values):
        is_strong = could_label_rows and not table.origin.is_typed and values.min() < 0 < values.max()
        return Suspicion("a grid of shocks", is_strong)
    return None


def _suspect_ids(table: Table, column: Column, position: int, could_label_rows: bool) -> Suspicion | None:
    """Suspect that a column of whole numbers holds ids or codes.

    Under a heading such as Code, little more evidence is needed. Under any other heading, the numbers must be distinct,
    come before the columns with fractions, and look like serial numbers.

    Args:
        table: The table.
        column: The column to judge.
        position: Its position among the columns of amounts.
        could_label_rows: Whether the rows have no other labels, and the column is not named like a firm.
    """
    role = "ids or codes"
    values = column.head.values
    has_firm_heading = bool(words.FIRM_NAME.fullmatch(column.name))
    are_distinct = column.head.distinct_count == len(values)
    are_like_codes = are_distinct and len(f"{values.min():.0f}") == len(f"{values.max():.0f}")  # Equally many digits.
    if _CODE_HEADING.fullmatch(column.name):
        return Suspicion(role) if are_like_codes or has_other_fractions(table, column) else None
    if WEAK_ID_HEADING.fullmatch(column.name) or words.EVENT.fullmatch(column.name):
        return Suspicion(role, is_strong=not has_firm_heading) if are_like_codes else None

    amount_sizes = [np.nanmedian(np.abs(other.head.values)) for other in table.columns if other.has_fractions]
    earlier_columns = table.columns[: table.columns.index(column)]
    follows_amounts = any(other.has_fractions for other in earlier_columns)
    if not are_distinct or len(values) < 15 or not amount_sizes or follows_amounts:
        return None
    is_dense = is_monotonic(values) and bool(np.ptp(values) < 10 * len(values))
    is_serial = (is_evenly_spaced(values) and position == 0) or np.ptp(values) + 1 == len(values)
    are_long_codes = are_like_codes and values.min() >= 1000 and (is_dense or values.min() > 100 * max(amount_sizes))
    if is_serial or are_long_codes:
        return Suspicion(role, is_strong=could_label_rows or (is_dense and not has_firm_heading))
    return None
