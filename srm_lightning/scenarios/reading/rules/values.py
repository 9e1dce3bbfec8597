"""Rules about how the institutions' numbers are written: their units and their decimal mark.

The module also gives the other rules access to the institutions' columns and to a sample of their values.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow.compute as pc

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import format_names
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.numbers import (
    NUMBER_PATTERNS,
    match_strings,
    normalise_number_text,
    parse_unit_scale,
)
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.steps.amounts import (
    DEBIT_MARK,
    collect_distinct_units,
    convert_to_numbers,
    find_cell_units,
    is_gap_code,
)
from srm_lightning.scenarios.table import Array

# Rules that judge the values statistically look at this many rows.
SAMPLE_ROWS = 5_000


def detect_units(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Decide what to do with units in the cells or the header, such as "mln" or "bp".

    Returns in basis points or per cent are scaled. A unit that every amount shares is ignored, because it is simply
    the table's unit of money. If the units differ, the rule asks whether to scale or to ignore them.
    """
    columns = get_institution_columns(table, settings)
    cell_units = find_cell_units(columns, settings)
    if settings.units is not None:
        return
    distinct_units = collect_distinct_units(columns, cell_units)
    if not distinct_units:
        return
    if settings.values.endswith("returns") and all((parse_unit_scale(unit) or 1) < 1 for unit in distinct_units):
        yield Decision("the returns are in basis points or per cent", {"units": "scale"})
        return
    has_one_unit = len({parse_unit_scale(unit) or unit for unit in distinct_units}) == 1
    # A debit mark is a sign and not a unit. A later step refuses it, so a question about units would not help.
    if has_one_unit or any(DEBIT_MARK.fullmatch(unit) for unit in distinct_units):
        yield Decision("every amount has the same unit", {"units": "ignore"})
    else:
        yield _ask_about_units(table, cell_units, distinct_units)


def detect_decimal_mark(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Decide the decimal mark from the institutions' cells and the weights, or ask if they don't settle it."""
    columns = [*get_institution_columns(table, settings), *table.find_all([settings.weight_column])]
    if settings.decimal is not None or all(column.text is None for column in columns):
        return
    if settings.gap_codes:  # Blank out the gap codes, which need not use the table's decimal mark.
        columns = [
            column.take(np.where(is_gap_code(column, settings), -1, np.arange(len(column)))) for column in columns
        ]
    yield infer_decimal_mark(table, [column.without_units for column in columns], "scenarios")


def detect_decimal_mark_in_block(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Ask for the decimal mark if a block of a stream has decimal commas, or leaves the mark unclear.

    This rule is for a stream whose first rows showed no mark, and which is therefore being read with a decimal point.
    """
    for finding in detect_decimal_mark(table, settings.model_copy(update={"decimal": None})):
        if isinstance(finding, Doubt):
            yield finding
        elif finding.settings["decimal"] == ",":
            evidence = "it has decimal commas, which the first rows didn't show"
            yield Doubt(table.source_name, evidence, "Set scenarios.decimal to ','.", [finding.settings])


def infer_decimal_mark(table: Table, columns: Sequence[Column], section: str) -> Finding:
    """Infer the decimal mark from the way in which the numbers are written.

    Args:
        table: The table, for its separator and for messages.
        columns: The columns of numbers to look at.
        section: The section of the config that has this table's `decimal` setting, such as "scenarios".

    Returns:
        A decision on `decimal`, which is a point by default. It is a doubt instead if different cells prove different
        marks, or if a cell such as "1,234" depends on the mark and no cell proves one.
    """
    examples = _find_mark_examples(columns, table.origin.separator)
    if "." in examples and "," in examples:
        latest_first = sorted((examples["."], examples[","]), key=lambda cell: -cell[0])
        row, column = latest_first[0]
        other_row, other_column = latest_first[1]
        evidence = (
            f"{table.locate_cell(row, column)}: {column.format_cell(row)!r} has a different decimal mark from "
            f"{other_column.format_cell(other_row)!r} in {table.locate_cell(other_row, other_column)}"
        )
        return Doubt(table.source_name, evidence, f"Use one throughout, and name it in {section}.decimal.")

    separator = table.origin.separator
    could_point_mark_thousands = separator == ";" or (separator != "," and "whole" in examples)
    ambiguous_cell = examples.get("ambiguous,")
    if ambiguous_cell is None and could_point_mark_thousands:
        ambiguous_cell = examples.get("ambiguous.")
    if "." in examples or "," in examples or ambiguous_cell is None:
        return Decision("the numbers are written with this mark", {"decimal": "," if "," in examples else "."})

    row, column = ambiguous_cell
    marks = ",." if separator == ";" else ".,"
    choices = [{"decimal": mark} for mark in marks]
    return Doubt(
        table.source_name,
        f"{table.locate_cell(row, column)}: {column.format_cell(row)!r} could have a decimal mark or a thousands "
        "separator, and no other cell says which",
        f"Set {section}.decimal to '.' or ','.",
        choices,
    )


def get_institution_columns(table: Table, settings: TableSettings) -> list[Column]:
    """Return the institutions' columns, in the order of `settings.columns`."""
    return [table.find(name, "scenarios.columns") for name in settings.columns or ()]


def read_sample(table: Table, settings: TableSettings) -> Array:
    """Return the first `SAMPLE_ROWS` rows as numbers, with shape (rows, institutions) and NaN for a gap."""
    return convert_to_numbers(get_institution_columns(table, settings), settings, slice(SAMPLE_ROWS))


def _ask_about_units(table: Table, cell_units: dict[Column, np.ndarray], distinct_units: set[str]) -> Doubt:
    """Ask whether units that differ should be scaled or ignored.

    Args:
        table: The table.
        cell_units: The unit of each cell, for every column that has units.
        distinct_units: The units that occur, with "" if some number has none.
    """
    first_column = next(column for column, units in cell_units.items() if units.any())
    row = int((cell_units[first_column] != "").argmax())
    if first_column.units is None:
        observation = "the header gives a unit"
    else:
        observation = f"{first_column.format_cell(row)!r} is not a number but an amount with a unit"

    written_units = distinct_units - {""}
    choices = []
    if all(map(parse_unit_scale, written_units)):
        choices.append({"units": "scale"})
    if all(len(set(units) - {""}) <= 1 for units in cell_units.values()):
        choices.append({"units": "ignore"})
    # One unit on every number of some columns is probably a remark that applies to the whole table.
    if len(written_units) == 1 and all(
        units[column.without_units.is_number].all() for column, units in cell_units.items()
    ):
        choices.reverse()

    unit_names = sorted(unit or "none" for unit in distinct_units)
    return Doubt(
        table.source_name,
        f"{table.locate_cell(row, first_column)}: {observation}, and the units differ: {format_names(unit_names)}",
        "Set scenarios.units to ignore if all are in the same money, or to scale to multiply out thousands, "
        "millions and billions.",
        choices,
    )


def _find_mark_examples(columns: Sequence[Column], separator: str | None) -> dict[str, tuple[int, Column]]:
    """Find the first cell of each kind that says something about the decimal mark.

    Returns:
        The row and column of a cell for each kind that occurs. The kinds "." and "," are numbers that can be read only
        with that decimal mark. The kinds "ambiguous." and "ambiguous," contain that character, but can be read with
        either mark. The kind "whole" is an integer with no mark.
    """
    text_columns = [column for column in columns if column.text is not None]
    has_comma = any(
        not column.is_plain and pc.any(pc.match_substring(column.text, ",")).as_py() for column in text_columns
    )
    examples: dict[str, tuple[int, Column]] = {}
    if separator == "," and not has_comma:
        return examples
    for column in text_columns:
        text = column.text if column.is_plain else normalise_number_text(column.text)
        fits_point = match_strings(text, NUMBER_PATTERNS["."])
        fits_comma = match_strings(text, NUMBER_PATTERNS[","])
        masks = {
            ".": fits_point & ~fits_comma,
            ",": fits_comma & ~fits_point,
            "whole": match_strings(text, r"-?[1-9]\d*"),
            "ambiguous.": fits_point & fits_comma & match_strings(text, r".*[.].*"),
            "ambiguous,": fits_point & fits_comma & match_strings(text, r".*[,].*"),
        }
        for kind, mask in masks.items():
            if mask.any():
                examples.setdefault(kind, (int(mask.argmax()), column))
        if "." in examples and not has_comma:
            break
    return examples
