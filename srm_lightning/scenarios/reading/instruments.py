"""Read a table whose columns are instruments, in which members hold positions."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.positions import (
    check_instruments_have_scenarios,
    make_unit_pnl_settings,
    reword_notes_for_instruments,
)
from srm_lightning.scenarios.reading.apply import Reading, carry_out_plan
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.profile.labels import find_amount_columns
from srm_lightning.scenarios.reading.rules.columns import WEIGHT_HINT
from srm_lightning.scenarios.reading.scenarios import open_wide_table, read_table
from srm_lightning.scenarios.reading.steps.pnl import KEEP_GAPS


class InstrumentReader:
    """A reader of the P&L of one unit of each instrument.

    It works in two steps, because the instruments' names help in reading the positions, and the positions say which
    columns matter. First it tries to read every column. A fault that it meets then is not an error, since the column
    may be one that no one holds.

    Args:
        settings: How to read the table.
        data: A table in memory. If it is None, the file at `settings.path` is read.

    Attributes:
        names: The names of the instruments. There are none if the table's layout can't be read.
    """

    def __init__(self, settings: TableSettings, data: Any) -> None:
        self._settings = make_unit_pnl_settings(settings)
        self._data = data
        self._whole_reading: Reading | None = None
        self._possible_weights: list[str] = []
        self.names = list(settings.columns or ())
        if settings.columns is None:
            with suppress(InputError):
                table, plan, log = open_wide_table(self._settings.model_copy(update={"missing": KEEP_GAPS}), data)
                columns = find_amount_columns(table, plan.settings)
                self.names = [column.name for column in columns]
                self._possible_weights = [column.name for column in columns if _may_hold_weights(column, settings)]
                self._whole_reading = carry_out_plan(table, plan, log, None)

    def read(self, held_names: Sequence[str]) -> Reading:
        """Read the instruments that are held, and any other that has no gap, because a later trade may need it.

        Returns:
            The reading, with the instruments in the order of `settings.columns`, or else in the table's order.

        Raises:
            InputError: If an instrument that is held is missing or can't be read.
        """
        settings = self._settings
        names, reading = self._find_usable_instruments(held_names)
        if reading is None:
            try:
                reading = read_table(settings.model_copy(update={"columns": names}), self._data)
            except InputError as error:
                cause = error.cause
                if not settings.columns:
                    cause = cause.replace("scenarios.columns: ", "An instrument that is held has no scenarios: ")
                raise InputError(cause, *error.choices) from None

        index_by_name = {column.name: index for index, column in enumerate(reading.table.columns)}
        ordered_names = settings.columns or sorted(names, key=lambda name: index_by_name[name])
        scenarios = reading.scenarios.select_columns(ordered_names)
        check_instruments_have_scenarios(held_names, scenarios.names)
        # The choice of columns is not recorded as a decision, because the positions make it anew on every reading.
        reading.plan.reasons.pop("columns", None)
        scenarios = replace(
            scenarios,
            notes=reword_notes_for_instruments(scenarios.notes),
            warnings=(*scenarios.warnings, *self._warn_about_possible_weights(held_names)),
            keeps_gaps=settings.missing == KEEP_GAPS,
        )
        return reading._replace(scenarios=scenarios)

    def _find_usable_instruments(self, held_names: Sequence[str]) -> tuple[list[str], Reading | None]:
        """Find which instruments to read.

        Returns:
            The names of the instruments that are held or have no gap. Also the first reading, if it has exactly those
            instruments and no gap, so that the table need not be read again; otherwise None.
        """
        reading = self._whole_reading
        self._whole_reading = None  # This frees its memory before any second reading.
        if reading is None:
            return list(self._settings.columns or held_names), None
        all_names = reading.scenarios.names
        column_has_gaps = np.isnan(reading.scenarios.pnl).max(0)
        complete_names = [name for name, has_gaps in zip(all_names, column_has_gaps, strict=True) if not has_gaps]
        names = list(dict.fromkeys([*held_names, *complete_names]))
        if column_has_gaps.any() or set(names) != set(all_names):
            return names, None
        return names, reading

    def _warn_about_possible_weights(self, held_names: Sequence[str]) -> list[str]:
        """Return a warning if a column that no one holds could be the scenarios' weights."""
        held = set(held_names)
        names = [name for name in self._possible_weights if name not in held]
        if not names:
            return []
        return [
            f"No member holds {format_names(names)}, and the scenarios were taken as equally likely. If such a column "
            "holds their weights, name it in scenarios.weight_column. Otherwise scenarios.exclude removes this warning."
        ]


def _may_hold_weights(column: Column, settings: TableSettings) -> bool:
    """Return whether a table that has no weights could take them from this column, which is then never negative.

    Prices are never negative either, so among them the column's heading or its sum must suggest weights too.
    """
    values = column.values
    if settings.weight_column or settings.period_column or (values < 0).any() or not (values > 0).any():
        return False
    if settings.values in ("prices", "gross_returns"):
        return bool(WEIGHT_HINT.search(column.name) or abs(np.nansum(values) - 1) < 0.01)
    return True
