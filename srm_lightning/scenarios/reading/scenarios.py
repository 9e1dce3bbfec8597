"""The reader's entry points, which read a file or a table in memory into a `ScenarioTable`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.reading.apply import Reading, carry_out_plan, describe_values, find_wide_table
from srm_lightning.scenarios.reading.cells.table import Origin, Sheet, Table
from srm_lightning.scenarios.reading.files.frames import Frame, OpenedInput, OpenOptions
from srm_lightning.scenarios.reading.files.opening import open_file
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.plan import Decision, Plan, ReadingLog
from srm_lightning.scenarios.reading.steps.pnl import KEEP_GAPS
from srm_lightning.scenarios.table import ScenarioTable

# An error's advice is tried out, so that the message can say what it would read. Every piece of advice is tried on a
# file smaller than this, and only the first on any other table.
_SMALL_FILE_BYTES = 2**22
_ORDINALS = ("first", "second", "third", "fourth")


def read_scenarios(
    settings: TableSettings,
    data: Any = None,
    wanted: Sequence[str] | None = None,
    members: InstitutionTable | None = None,
    *,
    keep_gaps: bool = False,
) -> ScenarioTable:
    """Read scenarios from a table in memory or from a file.

    Args:
        settings: How to read the table.
        data: A table in memory. If it is None, the file at `settings.path` is read.
        wanted: The institutions of an existing run. Only their columns are read, in this order.
        members: The institution table, if `settings.exposures` names one of its columns.
        keep_gaps: Whether a gap that `missing: error` would refuse is returned as NaN instead.

    Raises:
        InputError: If the table is faulty or ambiguous, or does not fit the settings.

    Examples:
        >>> read_scenarios(TableSettings(values="prices", exposures=10), {"A": [4, 5, 2.5]}).pnl.tolist()
        [[2.5], [-5.0]]
    """
    if data is not None and wanted is not None:
        # This is P&L for a policy, which must give one answer per row, whatever the rows look like.
        settings = settings.model_copy(update={"layout": "wide", "check_values": False, "skip_rows": []})
    if keep_gaps:
        settings = allow_gaps(settings)
    return read_table(settings, data, wanted, members).scenarios


def read_table(
    settings: TableSettings,
    data: Any = None,
    wanted: Sequence[str] | None = None,
    members: InstitutionTable | None = None,
) -> Reading:
    """Read scenarios as `read_scenarios` does, and return them together with the plan and the log.

    Raises:
        InputError: If the table can't be read. If the error has advice, it also says what that advice would read.
    """
    try:
        return _open_and_read(settings, data, wanted, members)
    except InputError as error:
        if not error.choices:
            raise
        outcomes = _try_advice(error.choices, settings, data, wanted, members)
        raise InputError(" ".join([error.cause, *outcomes]), *error.choices) from None


def allow_gaps(settings: TableSettings) -> TableSettings:
    """Return settings under which a gap that would have been refused is read as NaN."""
    if settings.missing == "error":
        return settings.model_copy(update={"missing": KEEP_GAPS})
    return settings


def open_wide_table(
    settings: TableSettings, data: Any, wanted: Sequence[str] | None = None
) -> tuple[Table, Plan, ReadingLog]:
    """Open the source, start a plan from the settings, and lay the table out with one column per institution."""
    contents = _open_source(settings, data)
    source = contents.cells
    plan = Plan(settings)
    plan.add_finding(Decision("found in the file", contents.settings))
    if wanted is not None:
        plan.add_finding(Decision("the run's institutions", {"columns": list(wanted)}))
        origin = source.origin._replace(is_trusted=True)
        source = source._replace(origin=origin) if isinstance(source, Frame) else replace(source, origin=origin)
    log = ReadingLog(list(contents.notes), list(contents.warnings), list(contents.contents))
    return find_wide_table(source, plan, log, wanted), plan, log


def _open_and_read(
    settings: TableSettings, data: Any, wanted: Sequence[str] | None, members: InstitutionTable | None
) -> Reading:
    """Open the source, make a plan, and carry it out."""
    table, plan, log = open_wide_table(settings, data, wanted)
    return carry_out_plan(table, plan, log, members)


def _open_source(settings: TableSettings, data: Any) -> OpenedInput:
    """Return the cells of `data`, or those of the file at `settings.path` if `data` is None."""
    if data is None:
        file_options = settings.model_dump(
            include={"member", "sheet", "encoding", "separator", "decimal", "file_order"}
        )
        return open_file(Path(settings.path or ""), OpenOptions("scenarios", _has_rows_of_numbers, **file_options))
    for key in ("member", "separator"):
        if getattr(settings, key) is not None:
            raise InputError(f"scenarios.{key} is set, but the table is in memory.")
    if isinstance(data, OpenedInput):
        return data
    return OpenedInput(Frame.from_data(data, Origin("The table", is_trusted=True)))


def _has_rows_of_numbers(sheet: Sheet) -> bool:
    """Return whether several rows hold amounts, which tells a table from a cover page or a sheet of notes."""
    (amounts_per_row,) = sheet.count_cells(lambda cells: cells.is_amount)
    return bool((amounts_per_row > 0).sum() > 1)


def _try_advice(
    choices: Sequence[Mapping[str, Any]],
    settings: TableSettings,
    data: Any,
    wanted: Sequence[str] | None,
    members: InstitutionTable | None,
) -> list[str]:
    """Read the table under the settings of each `Try:` line, and return a sentence about each outcome."""
    path = Path(settings.path or "")
    is_small_file = data is None and path.is_file() and path.stat().st_size < _SMALL_FILE_BYTES
    if not is_small_file:
        choices = choices[:1]
    sentences = []
    for ordinal, choice in zip(_ORDINALS, choices, strict=False):
        try:
            outcome = _describe_reading(_open_and_read(settings.model_copy(update=choice), data, wanted, members))
        except InputError:
            outcome = "leads to a further question"
        sentences.append(f"The {ordinal} line {outcome}.")
    return sentences


def _describe_reading(reading: Reading) -> str:
    """Return a phrase such as "reads 7 scenarios, by 'Year', of 'Fire', 'Motor', with 'Paid' as the losses"."""
    settings = reading.plan.settings
    count = reading.table.origin.total_row_count or len(reading.scenarios)
    rows_text = f"{count:,} scenarios"
    label_name = settings.period_column or settings.date_column
    if label_name and not label_name.startswith("column "):
        rows_text += f", by {label_name!r},"

    values_text = describe_values(settings)
    value_name = settings.field or settings.value_column
    if value_name:
        values_text = f"{value_name!r} as the {values_text}"
    return f"reads {rows_text} of {format_names(reading.scenarios.names, most=6)}, with {values_text}"
