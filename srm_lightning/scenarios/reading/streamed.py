"""A Parquet file or folder, read in blocks. The reader makes its plan on the first rows, and every block follows it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios import table
from srm_lightning.scenarios.blocks import BlockReader, StreamRows, rows_per_block
from srm_lightning.scenarios.positions import as_instruments, of_one_unit
from srm_lightning.scenarios.reading.apply import money_held
from srm_lightning.scenarios.reading.cells.column import Column, tidy
from srm_lightning.scenarios.reading.cells.table import Origin, Table, among
from srm_lightning.scenarios.reading.files.frames import Frame
from srm_lightning.scenarios.reading.files.parquet import (
    Part,
    files_of,
    first_rows,
    is_parquet,
    opened,
    parts_of,
    stamp_of,
)
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.plan import Log, Plan
from srm_lightning.scenarios.reading.rules.columns import total_in_a_block
from srm_lightning.scenarios.reading.rules.gaps import numbers_for_gaps_in_a_block
from srm_lightning.scenarios.reading.rules.values import chosen, decimal_mark_in_a_block
from srm_lightning.scenarios.reading.scenarios import read_instruments, read_table
from srm_lightning.scenarios.reading.steps.amounts import (
    as_simple_returns,
    is_coded,
    numbers_of,
    refuse_other_text,
    units_of,
    used_units,
)
from srm_lightning.scenarios.reading.steps.pnl import KEEP, advice_on_gaps
from srm_lightning.scenarios.table import Array

HEAD_ROWS = 4096
# These need the whole table at once, or belong to other kinds of file.
_NOT_STREAMED = (
    *("holdout", "volatility_decay", "period_column", "name_column", "value_column", "field"),
    *("skip_rows", "header_rows", "footer_rows", "sheet", "member", "separator", "encoding"),
)


def should_stream(settings: TableSettings) -> bool:
    """Whether the file that the settings name is to be streamed."""
    path = Path(settings.path or "")
    if settings.stream is False or not is_parquet(path):
        if settings.stream is True:
            raise InputError(f"scenarios.stream needs a Parquet file or folder, and {path} is neither.")
        return False
    if settings.stream is True:
        return True
    parts = parts_of(path)
    return sum(part.rows for part in parts) * len(parts[0].columns) > table.MAX_CELLS


class ParquetBlockReader(BlockReader):
    """With positions, it reads only the instruments that are `held`. `members` may hold the exposures."""

    def __init__(self, settings: TableSettings, held: Sequence[str] | None, members: InstitutionTable | None) -> None:
        _refuse_what_needs_memory(settings)
        self.path = Path(settings.path or "")
        self.files, self.parts = files_of(self.path), parts_of(self.path)
        self.count = sum(part.rows for part in self.parts)
        head = first_rows(self.path, self.parts, HEAD_ROWS)
        assert isinstance(head.cells, Frame)
        # Gaps and weights are dealt with in the blocks.
        frame, lenient = head.cells.frame, settings.model_copy(update={"missing": KEEP})
        weights = {name: 1.0 for name in frame.columns if among(tidy(name), [settings.weight_column])}
        head = head._replace(cells=head.cells._replace(frame=frame.assign(**weights)))
        self.reading = (
            read_table(lenient, head, members=members) if held is None else read_instruments(lenient, head, held)
        )
        read = self.reading.scenarios
        self.names = tuple(name for name in read.names if held is None or name in held)
        self.settings = self.reading.plan.settings.model_copy(
            update={"missing": settings.missing, "columns": list(self.names)}
        )
        _refuse_what_needs_memory(self.settings)
        self.money = money_held(
            self.settings if held is None else of_one_unit(self.settings), self.names, members, Log()
        )
        stored = {tidy(name): name for name in self.parts[0].columns}
        wanted = [*self.names, *filter(None, [self.settings.weight_column])]
        if unnamed := [name for name in wanted if tidy(name) not in stored]:
            raise InputError(
                f"{self.path} can be streamed only by its files' own columns, and they have no {unnamed[0]!r}."
            )
        self.columns = [stored[tidy(name)] for name in wanted]
        form = "P&L" if settings.values == "pnl" else settings.values.replace("_", " ")
        first = f"Streamed {self.count:,} rows of {len(self.names):,} institutions, given as {form}."
        self.notes = (first, *read.notes[1:])
        self.notes = self.notes if held is None else as_instruments(self.notes)
        self.warnings, self._has_warned = read.warnings, False
        # What the first rows didn't settle, each block is asked again.
        own = chosen(self.reading.table, self.settings)
        self._units = None if settings.units else {"", *used_units(own, units_of(own, self.settings))}
        self._rules = [numbers_for_gaps_in_a_block]
        self._rules += [total_in_a_block] if held is None and settings.columns is None else []
        if settings.decimal is None and not any(column.matches(".*[.,].*").any() for column in own):
            self._rules.insert(0, decimal_mark_in_a_block)
        if read.dates is not None:
            self.warnings += ("The rows have dates, but a stream's standard errors take them as independent.",)

    def read(self, start: int, stop: int) -> Iterator[StreamRows]:
        if files_of(self.path) != self.files:
            raise InputError(f"The files in {self.path} changed while they were being read. Run it again.")
        first = 0
        for part in self.parts:
            if first < stop and start < first + part.rows:
                for row, batch in self._batches(part, max(start - first, 0), min(stop - first, part.rows)):
                    yield self._rows(batch, part, row, first + row)
            first += part.rows

    def _batches(self, part: Part, start: int, stop: int) -> Iterator[tuple[int, Any]]:
        """The part's rows from `start` to `stop`, each batch with its first row. Other row groups aren't read."""
        with opened(part.path) as file:
            _require_unchanged(part)
            ends = np.cumsum([0, *(file.metadata.row_group(at).num_rows for at in range(file.num_row_groups))])
            groups = np.flatnonzero((ends[:-1] < stop) & (start < ends[1:]))
            row = int(ends[groups[0]])
            for batch in file.iter_batches(rows_per_block(len(self.names)), groups.tolist(), self.columns):
                first, last = max(start, row), min(stop, row + len(batch))
                if first < last:
                    yield first, batch.select(self.columns).slice(first - row, last - first)
                row += len(batch)
                if row >= stop:
                    break
            _require_unchanged(part)

    def _rows(self, batch: Any, part: Part, row: int, number: int) -> StreamRows:
        """`row` is the batch's first in its part, and `number` in the whole table."""
        settings, count = self.settings, len(self.names)
        columns = [_column(cells, name, part) for cells, name in zip(batch.columns, self.columns, strict=True)]
        block = Table(Origin(str(part.path), is_typed=True), columns, np.arange(row + 1, row + 1 + len(batch)))
        self._consult(block)
        for column in (column for column in columns if column.text is not None):
            is_usual = column.units is None or self._units is None or set(column.units) <= self._units
            checked = column.bare if is_usual and column in columns[:count] else column
            refuse_other_text(block, checked, settings.decimal or ".", is_coded(column, settings))
        cells = np.empty((len(columns), len(batch))).T
        values = numbers_of(columns[:count], settings, slice(None), cells[:, :count])
        as_simple_returns(values, settings.values)
        weights = np.ones(len(cells))
        if len(columns) > count:
            weights = cells[:, count]
            weights[:] = columns[count].read(settings.decimal or ".")
        if not np.isfinite(cells.sum()) or weights.min() < 0:
            self._refuse_faults(block, cells)
            is_gap = np.isnan(cells)
            weights *= ~is_gap.any(1) if settings.missing == "drop" else 1
            cells[is_gap] = 0
        if np.any(self.money != 1):
            values *= self.money
        rows = StreamRows(np.arange(number, number + len(cells)), values, weights)
        return rows if (weights > 0).all() else rows.take(weights > 0)

    def _consult(self, block: Table) -> None:
        """The plan can't change once blocks have been read, so even a certain code for a gap is a question."""
        plan = Plan(self.settings)
        plan.consult(self._rules, block)
        if codes := plan.settings.gap_codes[len(self.settings.gap_codes) :]:
            cause = f"{block.source} has {format_names(codes)}, but {plan.reasons['gap_codes']}."
            raise InputError(f"{cause} Name it in scenarios.gap_codes.", *advice_on_gaps(self.settings, codes))
        if plan.warnings and not self._has_warned:
            self.warnings, self._has_warned = (*self.warnings, f"{block.source}: {plan.warnings[0]}"), True

    def _refuse_faults(self, block: Table, cells: Array) -> None:
        is_weight = np.arange(len(self.columns)) >= len(self.names)
        faults = {
            "the value is not a finite number.": np.isinf(cells),
            "the weight is negative.": (cells < 0) & is_weight,
            "the value is missing. Fill it in, or set scenarios.missing to drop or zero.": np.isnan(cells)
            & (self.settings.missing == "error"),
        }
        for problem, is_wrong in faults.items():
            if is_wrong.any():
                row, at = np.argwhere(is_wrong)[0]
                raise block.fault(row, block.columns[at], problem)


def _column(cells: Any, name: str, part: Part) -> Column:
    kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
    try:
        if pa.types.is_string(kind) or pa.types.is_large_string(kind):
            text = pc.utf8_trim_whitespace(cells.cast(pa.large_string()).fill_null(""))
            return Column(tidy(name), np.full(len(cells), np.nan), text)
        floats = cells if cells.type == pa.float64() else cells.cast(pa.float64(), safe=False)
        return Column(tidy(name), floats.to_numpy(zero_copy_only=False))
    except pa.ArrowException:
        raise InputError(f"{part.path}, column {name!r} holds {kind}, and not numbers.") from None


def _require_unchanged(part: Part) -> None:
    if stamp_of(part.path) != part.stamp:
        raise InputError(f"{part.path} changed while the scenarios were being read. Run it again.")


def _refuse_what_needs_memory(settings: TableSettings) -> None:
    keys = [key for key in _NOT_STREAMED if getattr(settings, key)]
    keys += ["values: prices"] if settings.values == "prices" else []
    keys += [] if settings.layout in ("auto", "wide") else [f"layout: {settings.layout}"]
    keys += ["units: scale"] if settings.units == "scale" else []
    keys += ["header"] if settings.header is False else []
    if keys:
        raise InputError(
            f"scenarios.{keys[0]} can't be streamed. Leave it out, or set scenarios.stream to false if the table fits "
            "in memory."
        )
