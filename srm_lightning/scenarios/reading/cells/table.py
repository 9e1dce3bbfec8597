"""Named columns of equal length."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from srm_lightning.errors import InputError, suggest, typeable
from srm_lightning.scenarios.reading.cells.column import Column, Rows, tidy
from srm_lightning.scenarios.reading.cells.sheet import Origin
from srm_lightning.scenarios.table import Array


@dataclass(frozen=True, eq=False)
class Table:
    """It never changes. A step that rearranges it makes another.

    Attributes:
        lines: The rows' numbers, as the user sees them.
        labels: The columns that look like no institution, each with the reason.
        titles: The text above it.
        is_turned: Whether it lay on its side.
        matrix: One that the reader made, and of which the columns of floats are views.
    """

    origin: Origin
    columns: Sequence[Column]
    lines: Rows
    labels: Mapping[Column, str] = field(default_factory=dict)
    titles: Sequence[str] = ()
    is_turned: bool = False
    matrix: Array | None = None

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def source(self) -> str:
        return self.origin.name

    def take(self, rows: Rows) -> Self:
        taken = {column: column.take(rows) for column in self.columns}
        labels = {taken[column]: reason for column, reason in self.labels.items()}
        return replace(self, columns=list(taken.values()), lines=self.lines[rows], labels=labels)

    def place(self, row: int, column: Column) -> str:
        """Where a cell is, for a message."""
        line = (self.lines if column.lines is None else column.lines)[row]
        where = f"row {line}" if line else f"at {self.columns[0].shown(row)!r}"
        return f"{where}, column {column.name!r}"

    def fault(self, row: int, column: Column, problem: str, *advice: Mapping[str, Any]) -> InputError:
        return InputError(f"{self.source}, {self.place(row, column)}: {problem}", *advice)

    @cached_property
    def _by_name(self) -> dict[str, list[Column]]:
        """Under its own name and as advice spells that, with any index last."""
        found: dict[str, list[Column]] = {}
        for column in sorted(self.columns, key=lambda column: column.is_index):
            for name in {column.name, typeable(column.name)}:
                found.setdefault(name, []).append(column)
        return found

    def named(self, names: Iterable[str | None]) -> set[Column]:
        """The columns that have any of these names."""
        return {column for name in names if name is not None for column in self._by_name.get(tidy(name), ())}

    def find(self, name: str, key: str) -> Column:
        """The column that the setting `key` names."""
        if not (found := self._by_name.get(tidy(name))):
            raise InputError(f"{key}: {self.source} has no column {name!r}. {suggest(name, self._by_name)}")
        return min(found, key=lambda column: (column.is_index, column.name != tidy(name), column in self.labels))


def among(name: str, given: Iterable[str | None]) -> bool:
    """Whether settings give this name, as it stands or as advice spells it."""
    return any(each is not None and tidy(each) in (name, typeable(name)) for each in given)
