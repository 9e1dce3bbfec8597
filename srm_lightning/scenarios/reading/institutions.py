"""Finding a table by the names of its columns. It may hold text alone, so numbers can't show where it starts.

The institution table: a row an institution, with columns that settings refer to by name.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from statistics import median_low

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import SideTableSettings
from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.scenarios.reading.cells.column import Column, folded, tidy
from srm_lightning.scenarios.reading.cells.table import HEAD_ROWS, Origin, Sheet, Table
from srm_lightning.scenarios.reading.cells.words import SUMMARY_ROW
from srm_lightning.scenarios.reading.files.frames import Frame, Opened, Request
from srm_lightning.scenarios.reading.files.opening import open_file
from srm_lightning.scenarios.reading.plan import Doubt, question
from srm_lightning.scenarios.reading.rules.values import proven_mark
from srm_lightning.scenarios.reading.steps.amounts import currencies, refuse_other_text
from srm_lightning.scenarios.table import check_size


def wanted_names(sheet: Sheet, wanted: Collection[str]) -> list[int]:
    """How many of them each of the first rows has. A title that is one of them, alone in its row, has none."""
    rows = range(min(len(sheet), HEAD_ROWS))
    return [len(set(wanted) & set(sheet.texts(row))) if sheet.extents[row] > 1 else 0 for row in rows]


def under_headings(sheet: Sheet, wanted: Collection[str]) -> tuple[Table, Sheet]:
    """The table under the first row with the most `wanted` names, or else under the first full row; and its own rows.

    A ragged row may be a remark, so only the reader who needs it refuses it.
    """
    source, matches = sheet.origin.name, wanted_names(sheet, wanted)
    widths = sheet.extents[:HEAD_ROWS].tolist()
    usual = median_low([width for width in widths if width > 1] or widths)
    start = (
        matches.index(max(matches)) if any(matches) else next(at for at, width in enumerate(widths) if width >= usual)
    )
    names, body = sheet.texts(start), sheet.take(slice(start + 1, None))
    if not len(body):
        raise InputError(f"{source} has no rows under its header, in row {sheet.lines[start]}.")
    check_size(len(body), len(names), what=source)
    columns = [
        replace(body.column(at), name=name or f"column {at + 1}", named=bool(name)) for at, name in enumerate(names)
    ]
    table = Table(
        sheet.origin, [column for column in columns if column.named or not column.matches("").all()], body.lines
    )
    return table, sheet.take(slice(start, None))


KEY = "institution_table"
MOST_ROWS = 100_000
_POSITIVE, _NOT_NEGATIVE = {"utility.alpha"}, {"utility.beta", "scenarios.std"}


class InstitutionTable:
    """Rows are matched by name, and only the cells that are needed are checked.

    Args:
        source: A file, or a DataFrame with the names in its index or its first column.
        columns: For each setting's key, the name of the column that it takes.

    >>> frame = pd.DataFrame({"bank": ["B", "A"], "equity": ["1.200,5", "7"], "country": ["NA", "NO"]})
    >>> table = InstitutionTable(frame, {"buffers": "equity", "sharing.groups": "country"})
    >>> table.numbers("buffers", ["A", "B"]), table.groups("sharing.groups", ["A", "B"])
    ({'A': 7.0, 'B': 1200.5}, {'NO': ['A'], 'NA': ['B']})
    """

    def __init__(self, source: SideTableSettings | pd.DataFrame, columns: Mapping[str, str]) -> None:
        self._wanted = {tidy(name) for name in columns.values()}
        self._decimal = None if isinstance(source, pd.DataFrame) else source.decimal
        self._sheet: Sheet | None = None
        try:
            opened = self._open(source)
            if isinstance(opened.cells, Frame):
                table = opened.cells.as_table()
            elif len(opened.cells) > MOST_ROWS:
                source_name = opened.cells.origin.name
                raise InputError(f"{source_name} has over {MOST_ROWS:,} rows. It should have a row an institution.")
            else:
                table, self._sheet = under_headings(opened.cells, self._wanted)
        except InputError as error:
            raise InputError(str(error) if str(error).startswith(KEY) else f"{KEY}: {error}") from None
        self._table, self.source = table, table.source
        self.headings = [column.name for column in table.columns if column.named or column.is_index]
        self._columns = {key: self._find(key, name) for key, name in columns.items()}
        self._matched: dict[tuple[str, ...], Table] = {}
        taken = ", ".join(f"{key} from {column.name!r}" for key, column in self._columns.items())
        self.notes = [f"From the institution table, took {taken}.", *opened.notes]
        self.warnings = [f"{KEY}: {warning}" for warning in opened.warnings]

    def _open(self, source: SideTableSettings | pd.DataFrame) -> Opened:
        if isinstance(source, pd.DataFrame):
            return Opened(Frame.of(self._with_index(source), Origin("the DataFrame")))
        keys = source.model_dump(exclude={"path"})
        return open_file(Path(source.path), Request(KEY, lambda sheet: any(wanted_names(sheet, self._wanted)), **keys))

    def names(self) -> list[str]:
        """Every institution, in the table's order, for a law that has no names of its own."""
        candidates = self._name_columns()
        # An index with no name and only numbers is more likely to count the rows.
        likely = (each for each in candidates if (each.is_index and each.name != "index") or not each.is_number.all())
        column = next(likely, candidates[0])
        names = _texts(column)
        others = [each.matches("") for each in self._table.columns if each is not column]
        alone = np.all(others, axis=0) if others else np.zeros(len(names), dtype=bool)
        while len(names) > 1 and (SUMMARY_ROW.fullmatch(names[-1]) or (alone[len(names) - 1] and ":" in names[-1])):
            self.warnings.append(f"{KEY}: the closing row {names.pop()!r} was left out as no institution.")
        if "" in names:
            raise self._about(KEY, self._table).fault(names.index(""), column, "the name is missing.")
        return names

    def numbers(self, key: str, names: Sequence[str]) -> dict[str, float]:
        """The setting's value for each of these institutions."""
        table, column = self._cells(key, names)
        mark = self._decimal or self._decimal_mark(table, column)
        refuse_other_text(table, column, mark)
        values = column.read(mark)
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            shown = f" ({column.shown(row)!r})" if column.shown(row) else ""
            raise table.fault(row, column, f"the value for {names[row]!r} is missing{shown}. Fill it in.")
        if (wrong := (values <= 0) if key in _POSITIVE else (values < 0) & (key in _NOT_NEGATIVE)).any():
            row, need = int(wrong.argmax()), "must be positive" if key in _POSITIVE else "can't be negative"
            raise table.fault(row, column, f"the value for {names[row]!r} {need}; got {column.shown(row)}.")
        if len(signs := currencies([column])) > 1:
            self._warn(f"column {column.name!r} mixes the currencies {format_names(signs)}. No amount was converted.")
        return dict(zip(names, values.tolist(), strict=True))

    def groups(self, key: str, names: Sequence[str]) -> dict[str, list[str]]:
        """The members of each group. Both are in the order of `names`, so that the order of the rows is immaterial."""
        table, column = self._cells(key, names)
        groups: dict[str, list[str]] = {}
        spellings: dict[str, str] = {}
        for row, label in enumerate(_texts(column)):
            if not label or re.fullmatch(r"#(N/A|NV|[A-Z/0]+[!?])", label):  # a spreadsheet's failed formula
                hint = " If it was NA, pandas needs keep_default_na=False to read it." if table.origin.is_typed else ""
                raise table.fault(row, column, f"the group of {names[row]!r} is missing. Fill it in.{hint}")
            if (other := spellings.setdefault(folded(label), label)) != label:
                raise table.fault(
                    row,
                    column,
                    f"{label!r} is nearly {other!r}, in row {table.lines[names.index(groups[other][0])]}. Spell them "
                    "alike if they are one group, or further apart if they are two.",
                )
            groups.setdefault(label, []).append(names[row])
        for label in sorted({*np.array(_texts(column))[column.is_missing].tolist()} - {"NA"}):
            self._warn(f"{label!r} in column {column.name!r} was taken for a group's name, so its members share.")
        return groups

    def _warn(self, text: str) -> None:
        if (warning := f"{KEY}: {text}") not in self.warnings:
            self.warnings.append(warning)

    def _with_index(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A range of numbers may be names too, unless it is the default index beside a column of names."""
        if not isinstance(frame.index, pd.RangeIndex) or frame.empty:
            return frame
        is_default = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
        if is_default and tidy(frame.columns[0]) not in self._wanted:
            return frame
        return frame.set_axis(frame.index.astype(object))

    def _find(self, key: str, name: str) -> Column:
        found = [column for column in self._table.columns if column.name == tidy(name)]
        found = [column for column in found if not column.is_index] or found
        if not found:
            raise InputError(f"{key}: {self.source} has no column {name!r}. {suggest(name, self.headings)}")
        if len(found) > 1:
            raise InputError(f"{key}: {self.source} has more than one column called {name!r}. Rename them.")
        return found[0]

    def _about(self, key: str, table: Table) -> Table:
        """The table, with messages that start with this key."""
        return replace(table, origin=table.origin._replace(name=f"{key}: {self.source}"))

    def _cells(self, key: str, names: Sequence[str]) -> tuple[Table, Column]:
        """The rows of these institutions, in their order, and the setting's column of them."""
        if tuple(names) not in self._matched:
            rows = np.array(self._rows([tidy(name) for name in names]))
            self._matched[tuple(names)] = self._table.take(rows)
        table = self._matched[tuple(names)]
        return self._about(key, table), table.columns[self._table.columns.index(self._columns[key])]

    def _name_columns(self) -> list[Column]:
        """Where the names may be: the first column, or one before it with no heading, as a saved index has."""
        columns = self._table.columns
        first = next((at for at, column in enumerate(columns) if column.named), 0)
        leading = list(columns[: first + 1])
        return [column for column in leading if column not in self._columns.values()] or leading

    def _name_column(self, names: list[str]) -> Column:
        def found(column: Column) -> int:
            return len(set(names) & set(_texts(column)))

        candidates = self._name_columns()
        best = max(candidates, key=found)
        whole = [column for column in candidates if found(column) == len(names)]
        if len({tuple(map(_texts(column).index, names)) for column in whole}) > 1:
            raise InputError(
                f"{KEY}: in {self.source}, each of {format_names(column.name for column in whole)} could hold the "
                "institutions' names, and they disagree. Keep one of them."
            )
        if not found(best):  # text can't match by chance, as a column of numbers might
            elsewhere = (each for each in self._table.columns if not each.is_number.any())
            if column := next((each for each in elsewhere if found(each) == len(names)), None):
                self.notes.append(f"Its column {column.name!r} has the names.")
                return column
            raise InputError(
                f"{KEY}: {self.source} has no row for {format_names(names, most=3)}. Its first column should hold the "
                f"names, but {candidates[-1].name!r} has {format_names(_texts(candidates[-1]), most=3)}."
            )
        return best

    def _rows(self, names: list[str]) -> list[int]:
        table, column = self._about(KEY, self._table), self._name_column(names)
        row_of: dict[str, int] = {}
        for row, name in enumerate(_texts(column)):
            if name in row_of and name not in ("", column.name):
                raise table.fault(row, column, f"{name!r} is in row {table.lines[row_of[name]]} too. Keep one row.")
            row_of[name] = row
        wanted = set(names)
        spare = [name for name in row_of if name and name not in wanted]
        if missing := [name for name in names if name not in row_of]:
            by_lower = {name.lower(): name for name in spare}
            near = [by_lower[name] for name in get_close_matches(missing[0].lower(), by_lower, n=1)]
            hint = f" Is {near[0]!r}, in row {table.lines[row_of[near[0]]]}, meant for {missing[0]!r}?" if near else ""
            raise InputError(
                f"{table.source} has no row for {format_names(missing)} in its column {column.name!r}.{hint}"
            )
        if self._sheet is not None:  # its first row is the header
            width, used = int(self._sheet.extents[0]), self._sheet.take([1 + row_of[name] for name in names])
            replace(used, origin=table.origin).refuse_ragged(width, width)
        if count := len(table.lines) - len(names):
            which = f": {format_names(spare, most=5)}" if spare else ""
            self.notes.append(f"Left out {count:,} spare row{'s' * (count > 1)} of that table{which}.")
        return [row_of[name] for name in names]

    def _decimal_mark(self, table: Table, column: Column) -> str:
        """Other columns of numbers may prove the mark, but their own faults don't count."""
        found = proven_mark(table, [each for each in table.columns if each is column or each.is_number.all()], KEY)
        if isinstance(found, Doubt) and isinstance(found := proven_mark(table, [column], KEY), Doubt):
            raise question(found)
        return str(found.settings["decimal"])


def _texts(column: Column) -> list[str]:
    return [tidy(text) for text in column.strings]
