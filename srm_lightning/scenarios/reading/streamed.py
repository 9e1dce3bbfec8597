"""Read a Parquet file or folder one block at a time.

The reader makes its plan from the first rows, exactly as for a table in memory, and then applies it to every block.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios import table
from srm_lightning.scenarios.blocks import BlockReader, StreamRows, rows_per_block
from srm_lightning.scenarios.positions import make_unit_pnl_settings, reword_notes_for_instruments
from srm_lightning.scenarios.reading.apply import Reading, describe_values, find_pnl_multipliers
from srm_lightning.scenarios.reading.cells.column import Indices, normalise_name
from srm_lightning.scenarios.reading.cells.table import Origin, Table, is_name_in
from srm_lightning.scenarios.reading.files.frames import Frame
from srm_lightning.scenarios.reading.files.parquet import (
    ParquetPart,
    convert_arrow_column,
    is_parquet,
    list_parquet_files,
    open_parquet,
    read_file_stamp,
    read_first_rows,
    scan_parts,
)
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.instruments import InstrumentReader
from srm_lightning.scenarios.reading.plan import Finding, Plan, ReadingLog
from srm_lightning.scenarios.reading.rules.columns import detect_total_column_in_block
from srm_lightning.scenarios.reading.rules.gaps import detect_numeric_gap_codes_in_block
from srm_lightning.scenarios.reading.rules.values import detect_decimal_mark_in_block, get_institution_columns
from srm_lightning.scenarios.reading.scenarios import read_table
from srm_lightning.scenarios.reading.steps.amounts import (
    check_numeric_cells,
    collect_distinct_units,
    convert_to_numbers,
    convert_to_simple_returns,
    find_cell_units,
    is_gap_code,
)
from srm_lightning.scenarios.reading.steps.pnl import (
    KEEP_GAPS,
    check_values,
    check_weights,
    clean_block,
    suggest_gap_settings,
)
from srm_lightning.scenarios.reading.streamed_labels import check_all_labels

# The plan is made from this many rows.
HEAD_ROWS = 4096
# These settings need the whole table at once, or belong to other kinds of file.
_UNSTREAMABLE_SETTINGS = (
    "holdout",
    "volatility_decay",
    "period_column",
    "name_column",
    "value_column",
    "field",
    "header_rows",
    "footer_rows",
    "sheet",
    "member",
    "separator",
    "encoding",
)


def should_stream(settings: TableSettings) -> bool:
    """Decide whether to stream the file at `settings.path`.

    A Parquet file or folder is streamed if `settings.stream` is true, or if that is "auto" and the table is too large
    for memory.

    Raises:
        InputError: If `settings.stream` is true for any other kind of file.
    """
    if settings.stream is False:
        return False
    path = Path(settings.path or "")
    if not is_parquet(path):
        if settings.stream is True and os.path.lexists(path):  # Opening a missing file gives a better error.
            raise InputError(f"scenarios.stream needs a Parquet file or folder, and {path} is neither.")
        return False
    if settings.stream is True:
        return True
    parts = scan_parts(path)
    cell_count = sum(part.row_count for part in parts) * len(parts[0].columns)
    return cell_count > table.MAX_CELLS


def list_stream_columns(settings: TableSettings) -> list[str]:
    """Return the names of the columns that a stream may read, without reading any of its rows."""
    return settings.columns or list(scan_parts(Path(settings.path or ""))[0].find_stored_names())


class ParquetBlockReader(BlockReader):
    """A reader of the scenarios in a Parquet file or folder, which never holds them all in memory.

    Args:
        settings: How to read the table.
        held_names: With positions, the instruments that some member holds. Only their columns are read.
        members: The institution table, if the exposures come from it.

    Attributes:
        names: The institutions or instruments, in the order of the blocks' columns.
        count: The number of rows in the files, including any that will be left out.
        notes: What was read and what was left out.
        warnings: What looks wrong. Reading the blocks may add one more warning.
        reading: The reading of the first rows, which holds the plan.
        settings: The plan's settings, which every block follows.

    Raises:
        InputError: If the first rows can't be read, or if the plan needs the whole table in memory.
    """

    def __init__(
        self, settings: TableSettings, held_names: Sequence[str] | None, members: InstitutionTable | None
    ) -> None:
        _check_streamable(settings)
        self._path = Path(settings.path or "")
        self._files = list_parquet_files(self._path)
        self._parts = scan_parts(self._path, settings.file_order)
        self.count = sum(part.row_count for part in self._parts)

        self.reading = self._read_head(settings, held_names, members)
        head = self.reading.scenarios
        self.names = tuple(name for name in head.names if held_names is None or name in held_names)
        self.settings = self.reading.plan.settings.model_copy(
            update={"missing": settings.missing, "columns": list(self.names)}
        )
        _check_streamable(self.settings)
        exposure_settings = self.settings if held_names is None else make_unit_pnl_settings(self.settings)
        self._multipliers = find_pnl_multipliers(exposure_settings, self.names, members, ReadingLog())
        self._stored_names = self._find_stored_names()

        kind = describe_values(settings)
        summary = f"Streamed {self.count:,} rows of {len(self.names):,} institutions, given as {kind}."
        self.notes = (summary, *head.notes[1:])
        if held_names is not None:
            self.notes = reword_notes_for_instruments(self.notes)
        self.warnings = head.warnings
        if head.dates is not None:
            self.warnings += ("The rows have dates, but a stream's standard errors take them as independent.",)
        if self.count > HEAD_ROWS:
            self.warnings += tuple(check_all_labels(self._parts, self.reading.table, settings))
        self._has_block_warning = False

        # Whatever the first rows could not settle is checked again in every block.
        head_columns = get_institution_columns(self.reading.table, self.settings)
        self._allowed_units: set[str] | None = None  # None allows every unit.
        if not self.settings.units:
            self._allowed_units = {
                "",
                *collect_distinct_units(head_columns, find_cell_units(head_columns, self.settings)),
            }
        self._block_rules: list[Callable[[Table, TableSettings], Iterable[Finding]]] = []
        if settings.decimal is None and not any(column.matches(".*[.,].*").any() for column in head_columns):
            self._block_rules.append(detect_decimal_mark_in_block)
        self._block_rules.append(detect_numeric_gap_codes_in_block)
        if held_names is None and settings.columns is None:
            self._block_rules.append(detect_total_column_in_block)

    def read(self, start: int, stop: int) -> Iterator[StreamRows]:
        """Yield the scenarios among the rows from `start` up to `stop`, in order, one block at a time.

        Raises:
            InputError: If a block is faulty, or if the files have changed since this reader was made.
        """
        if list_parquet_files(self._path) != self._files:
            raise InputError(f"The files in {self._path} changed while they were being read. Run it again.")
        part_offset = 0
        for part in self._parts:
            if part_offset < stop and start < part_offset + part.row_count:
                start_in_part = max(start - part_offset, 0)
                stop_in_part = min(stop - part_offset, part.row_count)
                for first_row, batch in self._read_batches(part, start_in_part, stop_in_part):
                    rows = np.arange(first_row, first_row + len(batch))
                    is_kept = ~np.isin(part_offset + rows + 1, self.settings.skip_rows or [])
                    if is_kept.all():
                        yield self._convert_batch(batch, part, rows, part_offset)
                    elif is_kept.any():
                        yield self._convert_batch(batch.filter(is_kept), part, rows[is_kept], part_offset)
            part_offset += part.row_count

    def _read_head(
        self, settings: TableSettings, held_names: Sequence[str] | None, members: InstitutionTable | None
    ) -> Reading:
        """Read the first rows as a table in memory, to make the plan.

        Gaps and weights are dealt with in the blocks. So this reading keeps its gaps, and sets every weight to 1.
        """
        head = read_first_rows(self._path, self._parts, HEAD_ROWS)
        assert isinstance(head.cells, Frame)
        frame = head.cells.frame
        unit_weights = {
            name: 1.0 for name in frame.columns if is_name_in(normalise_name(name), [settings.weight_column])
        }
        head = head._replace(cells=head.cells._replace(frame=frame.assign(**unit_weights)))
        settings = settings.model_copy(update={"missing": KEEP_GAPS})
        if held_names is None:
            return read_table(settings, head, members=members)
        return InstrumentReader(settings, head).read(held_names)

    def _find_stored_names(self) -> list[str]:
        """Return the files' spelling of each column to read: those in `names`, and then any column of weights."""
        names = list(self.names)
        if self.settings.weight_column:
            names.append(self.settings.weight_column)
        spellings = self._parts[0].find_stored_names()
        for name in names:
            if normalise_name(name) not in spellings:
                raise InputError(
                    f"A stream can read only the columns that are stored in its files, and {self._path} has no column "
                    f"{name!r}."
                )
        return [spellings[normalise_name(name)] for name in names]

    def _read_batches(self, part: ParquetPart, start: int, stop: int) -> Iterator[tuple[int, Any]]:
        """Read one file's rows from `start` up to `stop`, without touching its other row groups.

        Yields:
            The index in the file of a batch's first row, and that Arrow batch.
        """
        with open_parquet(part.path) as file:
            _check_unchanged(part)
            group_sizes = [file.metadata.row_group(index).num_rows for index in range(file.num_row_groups)]
            group_edges = np.cumsum([0, *group_sizes])
            groups = np.flatnonzero((group_edges[:-1] < stop) & (start < group_edges[1:]))
            batch_offset = int(group_edges[groups[0]])
            for batch in file.iter_batches(rows_per_block(len(self.names)), groups.tolist(), self._stored_names):
                first_row = max(start, batch_offset)
                row_count = min(stop, batch_offset + len(batch)) - first_row
                if row_count > 0:
                    yield first_row, batch.select(self._stored_names).slice(first_row - batch_offset, row_count)
                batch_offset += len(batch)
                if batch_offset >= stop:
                    break
            _check_unchanged(part)

    def _convert_batch(self, batch: Any, part: ParquetPart, rows_in_part: Indices, part_offset: int) -> StreamRows:
        """Check an Arrow batch, and convert it to scenarios.

        Args:
            batch: The institutions' columns, followed by any column of weights.
            part: The file that the batch comes from.
            rows_in_part: The indices of the batch's rows in that file.
            part_offset: The index of that file's first row in the whole stream.
        """
        settings = self.settings
        width = len(self.names)
        columns = [
            convert_arrow_column(array, name, part.path)
            for array, name in zip(batch.columns, self._stored_names, strict=True)
        ]
        block = Table(Origin(str(part.path), is_typed=True), columns, rows_in_part + 1)
        self._apply_block_rules(block)
        self._check_text_cells(block)

        cells = np.empty((len(columns), len(batch))).T  # Each column is contiguous, which makes it quick to fill.
        values = convert_to_numbers(columns[:width], settings, slice(None), out=cells[:, :width])
        convert_to_simple_returns(values, settings.values)
        # A column may be empty in one block and have numbers in the next.
        gap_counts = check_values(block, columns[:width], values, settings, allow_empty_columns=True)
        weights = None
        if len(columns) > width:
            weights = cells[:, width]
            weights[:] = columns[width].parse_numbers(settings.decimal or ".")
            check_weights(block, columns[width], weights, settings, allow_empty_columns=True)
        # A stream is read many times and reports its rows as a whole, so the notes on one block are discarded.
        is_scenario = clean_block(
            values, weights, self.names, settings.missing, ReadingLog(), may_have_gaps=any(gap_counts)
        )

        if weights is None:
            weights = np.ones(len(cells))
        if np.any(self._multipliers != 1):
            values *= self._multipliers
        rows = StreamRows(part_offset + rows_in_part, values, weights)
        return rows if is_scenario.all() else rows.take(is_scenario)

    def _apply_block_rules(self, block: Table) -> None:
        """Check that a block agrees with the plan, and keep the first warning that any block gives.

        The plan can't change once blocks have been read. So a new code for a gap is an error even if it is certain.
        """
        plan = Plan(self.settings)
        plan.apply_rules(self._block_rules, block)
        new_codes = plan.settings.gap_codes[len(self.settings.gap_codes) :]
        if new_codes:
            cause = f"{block.source_name} has {format_names(new_codes)}, but {plan.reasons['gap_codes']}."
            raise InputError(
                f"{cause} Name it in scenarios.gap_codes.", *suggest_gap_settings(self.settings, new_codes)
            )
        if plan.warnings and not self._has_block_warning:
            self.warnings += (f"{block.source_name}: {plan.warnings[0]}",)
            self._has_block_warning = True

    def _check_text_cells(self, block: Table) -> None:
        """Check that each text cell is a number or a gap. Only an amount may have a unit, and only an allowed one."""
        for index, column in enumerate(block.columns):
            if column.text is None:
                continue
            has_allowed_units = (
                column.units is None or self._allowed_units is None or set(column.units) <= self._allowed_units
            )
            holds_amounts = index < len(self.names)
            checked_column = column.without_units if has_allowed_units and holds_amounts else column
            check_numeric_cells(block, checked_column, self.settings.decimal or ".", is_gap_code(column, self.settings))


def _check_unchanged(part: ParquetPart) -> None:
    """Check that a file has the same size and modification time as when its rows were counted."""
    if read_file_stamp(part.path) != part.stamp:
        raise InputError(f"{part.path} changed while the scenarios were being read. Run it again.")


def _check_streamable(settings: TableSettings) -> None:
    """Check that no setting needs the whole table in memory, or belongs to another kind of file."""
    obstacles = [key for key in _UNSTREAMABLE_SETTINGS if getattr(settings, key)]
    if settings.values == "prices":
        obstacles.append("values: prices")
    if settings.layout not in ("auto", "wide"):
        obstacles.insert(0, f"layout: {settings.layout}")  # This comes before the keys that belong to the layout.
    if settings.units == "scale":
        obstacles.append("units: scale")
    if settings.header is False:
        obstacles.append("header")
    if obstacles:
        raise InputError(
            f"scenarios.{obstacles[0]} can't be streamed. Leave it out, or set scenarios.stream to false if the table "
            "fits in memory.",
            {"stream": False},
        )
