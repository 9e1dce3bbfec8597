"""Check the labels of all the rows of a stream, of which the plan has seen only the first.

A row far down a table may be a total, and a column that starts like a label may later hold amounts. A quick scan of
the labels looks for any sign of that. Only if it finds one are they read whole, and judged by the ordinary rules.
"""

from collections.abc import Sequence

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios import table as limits
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.files.parquet import ParquetPart, iterate_column, read_columns
from srm_lightning.scenarios.reading.plan import Plan
from srm_lightning.scenarios.reading.profile.labels import find_amount_columns, find_label_columns, profile_table
from srm_lightning.scenarios.reading.rules.rows import SUSPECT_LABEL, detect_odd_row_labels, detect_summary_rows


def check_all_labels(parts: Sequence[ParquetPart], head: Table, settings: TableSettings) -> list[str]:
    """Apply the rules about row labels to a whole stream, and return their warnings.

    Those rules compare a row's amounts with the other rows'. They get as many institutions as fit in memory.

    Args:
        parts: The stream's files.
        head: The first rows, from which the plan was made.
        settings: The user's settings.

    Raises:
        InputError: If a row seems not to be a scenario, or a column is a label only in the first rows.
    """
    stored_names = parts[0].find_stored_names()
    labels = [column for column in find_label_columns(head, settings) if column.name in stored_names]
    if not any(_has_odd_cell(parts, stored_names[label.name], label) for label in labels):
        return []

    amounts = find_amount_columns(head, settings)[: max(limits.LARGE_CELLS // head.origin.total_row_count, 2)]
    chosen = [column for column in head.columns if column in labels or column in amounts]
    table = read_columns(head.origin._replace(total_row_count=0), parts, chosen, settings.skip_rows or [])
    label_names = {label.name for label in labels}
    table = profile_table(table, settings)
    for column in find_amount_columns(table, settings):
        if settings.columns is None and column.name in label_names:
            raise InputError(
                f"{table.source_name}: column {column.name!r} looks like a label in the first rows, but further down "
                "it has gaps or amounts. Correct it, or say which it is with scenarios.exclude or scenarios.include.",
                {"exclude": [*settings.exclude, column.name]},
                {"include": [*settings.include, column.name]},
            )
    plan = Plan(settings)
    plan.apply_rules([detect_summary_rows, detect_odd_row_labels], table)
    return plan.warnings


def _has_odd_cell(parts: Sequence[ParquetPart], stored_name: str, head: Column) -> bool:
    """Return whether any label is named like a summary, or is of a kind that the first rows don't have."""
    head_kinds = _list_cell_kinds(head)
    return any(
        cells.matches(SUSPECT_LABEL).any() or not _list_cell_kinds(cells) <= head_kinds
        for cells in iterate_column(parts, stored_name)
    )


def _list_cell_kinds(cells: Column) -> set[str]:
    """Return the kinds of cell that occur in a column."""
    values = cells.values
    masks = {
        "gap": cells.is_missing,
        "number": cells.is_number,
        "amount": (values < 0) | (values % 1 > 0),
        "word": ~(cells.is_missing | cells.is_number | cells.is_date),
    }
    return {kind for kind, mask in masks.items() if mask.any()}
