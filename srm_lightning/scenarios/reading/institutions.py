"""Read the institution table, which has one row per institution and columns that settings refer to by name.

Such a table may hold only text, so its numbers can't show where it starts. Its header is found by the names of its
columns instead, and the reader of positions finds its header with the same function.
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
from srm_lightning.scenarios.reading.cells.column import Column, fold_label, normalise_name
from srm_lightning.scenarios.reading.cells.table import HEAD_ROWS, Origin, Sheet, Table
from srm_lightning.scenarios.reading.cells.words import SUMMARY_ROW
from srm_lightning.scenarios.reading.files.frames import Frame, OpenedInput, OpenOptions
from srm_lightning.scenarios.reading.files.opening import open_file
from srm_lightning.scenarios.reading.plan import Doubt, build_question
from srm_lightning.scenarios.reading.rules.values import infer_decimal_mark
from srm_lightning.scenarios.reading.steps.amounts import check_numeric_cells, find_currency_signs
from srm_lightning.scenarios.table import check_size

# What a spreadsheet shows in place of a formula that failed, such as #N/A or #REF!.
FAILED_FORMULA = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
# The setting that names the institution table. Messages about the whole table start with it.
_TABLE_KEY = "institution_table"
_MAX_ROWS = 100_000
_POSITIVE_SETTINGS = {"utility.alpha"}
_NON_NEGATIVE_SETTINGS = {"utility.beta", "scenarios.std"}


class InstitutionTable:
    """A table that gives settings a value for each institution.

    Rows are matched to institutions by name, and only the cells that are needed are checked.

    Args:
        source: A file, or a DataFrame with the names in its index or its first column.
        columns: For each setting's key, the name of the column that holds its values.

    Attributes:
        source: The table, as messages name it.
        headings: The names of its columns.
        notes: What was read and what was left out so far.
        warnings: What looks wrong in the cells that were read so far.

    Raises:
        InputError: If the table can't be opened, or if one of the columns is missing or repeated.

    Examples:
        >>> frame = pd.DataFrame({"bank": ["B", "A"], "equity": ["1.200,5", "7"], "country": ["NA", "NO"]})
        >>> table = InstitutionTable(frame, {"buffers": "equity", "sharing.groups": "country"})
        >>> table.read_numbers("buffers", ["A", "B"]), table.read_groups("sharing.groups", ["A", "B"])
        ({'A': 7.0, 'B': 1200.5}, {'NO': ['A'], 'NA': ['B']})
    """

    def __init__(self, source: SideTableSettings | pd.DataFrame, columns: Mapping[str, str]) -> None:
        self._required_headings = {normalise_name(name) for name in columns.values()}
        self._decimal_mark = None if isinstance(source, pd.DataFrame) else source.decimal
        try:
            contents = self._open_source(source)
            self._table, self._sheet = self._find_table(contents.cells)
        except InputError as error:
            raise add_key_to_error(_TABLE_KEY, error) from None
        self.source = self._table.source_name
        self.headings = [column.name for column in self._table.columns if column.is_named or column.is_index]
        self._columns = {key: self._find_column(key, name) for key, name in columns.items()}
        # The rows for each list of institutions are found once, so that their notes are written once.
        self._tables_by_names: dict[tuple[str, ...], Table] = {}

        uses = ", ".join(f"{key} from {column.name!r}" for key, column in self._columns.items())
        self.notes = [f"From the institution table, took {uses}.", *contents.notes]
        self.warnings = [f"{_TABLE_KEY}: {warning}" for warning in contents.warnings]

    def read_names(self) -> list[str]:
        """Read the name of every institution, in the table's order, for a law that has no names of its own.

        Totals and remarks at the end of the table are left out with a warning.

        Raises:
            InputError: If a name is missing.
        """
        name_column = self._guess_name_column()
        names = _read_texts(name_column)
        is_name_alone = np.zeros(len(names), dtype=bool)
        other_blanks = [column.matches("") for column in self._table.columns if column is not name_column]
        if other_blanks:
            is_name_alone = np.all(other_blanks, axis=0)

        while len(names) > 1:
            is_remark = is_name_alone[len(names) - 1] and ":" in names[-1]
            if not (is_remark or SUMMARY_ROW.fullmatch(names[-1])):
                break
            name = names.pop()
            self.warnings.append(f"{_TABLE_KEY}: the closing row {name!r} was left out as it is not an institution.")
        if "" in names:
            table = self._prefix_messages(_TABLE_KEY, self._table)
            raise table.make_cell_error(names.index(""), name_column, "the name is missing.")
        return names

    def read_numbers(self, key: str, names: Sequence[str]) -> dict[str, float]:
        """Read a numeric setting for each of these institutions.

        Args:
            key: The setting, such as "buffers".
            names: The institutions.

        Returns:
            The values by name, in the order of `names`.

        Raises:
            InputError: If an institution has no row, or its value is missing, not a number or out of range.
        """
        table, column = self._select_cells(key, names)
        decimal_mark = self._decimal_mark or _infer_decimal_mark(table, column)
        check_numeric_cells(table, column, decimal_mark)
        values = column.parse_numbers(decimal_mark)

        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            cell_text = f" ({column.format_cell(row)!r})" if column.format_cell(row) else ""
            raise table.make_cell_error(row, column, f"the value for {names[row]!r} is missing{cell_text}. Fill it in.")
        if key in _POSITIVE_SETTINGS and (values <= 0).any():
            row = int((values <= 0).argmax())
            raise table.make_cell_error(
                row, column, f"the value for {names[row]!r} must be positive; got {column.format_cell(row)}."
            )
        if key in _NON_NEGATIVE_SETTINGS and (values < 0).any():
            row = int((values < 0).argmax())
            raise table.make_cell_error(
                row, column, f"the value for {names[row]!r} can't be negative; got {column.format_cell(row)}."
            )

        signs = find_currency_signs([column])
        if len(signs) > 1:
            self._warn(f"column {column.name!r} mixes the currencies {format_names(signs)}. No amount was converted.")
        return dict(zip(names, values.tolist(), strict=True))

    def read_groups(self, key: str, names: Sequence[str]) -> dict[str, list[str]]:
        """Read the group of each of these institutions.

        Args:
            key: The setting, such as "sharing.groups".
            names: The institutions.

        Returns:
            The members of each group. Both groups and members follow the order of `names`, so that the order of the
            table's rows does not matter.

        Raises:
            InputError: If an institution has no row or no group, or two groups differ only by a likely typing error.
        """
        table, column = self._select_cells(key, names)
        group_names = _read_texts(column)
        groups: dict[str, list[str]] = {}
        first_spellings: dict[str, str] = {}
        for row, group in enumerate(group_names):
            if not group or FAILED_FORMULA.fullmatch(group):
                hint = " If it was NA, pandas needs keep_default_na=False to read it." if table.origin.is_typed else ""
                raise table.make_cell_error(row, column, f"the group of {names[row]!r} is missing. Fill it in.{hint}")
            similar_group = first_spellings.setdefault(fold_label(group), group)
            if similar_group != group:
                line = table.lines[names.index(groups[similar_group][0])]
                problem = (
                    f"{group!r} is nearly {similar_group!r}, in row {line}. Spell them alike if they are one group, or "
                    "further apart if they are two."
                )
                raise table.make_cell_error(row, column, problem)
            groups.setdefault(group, []).append(names[row])

        # A word such as "null" may have been meant as a gap. "NA" is a common name for North America or Namibia.
        doubtful_groups = set(np.array(group_names)[column.is_missing].tolist()) - {"NA"}
        for group in sorted(doubtful_groups):
            self._warn(f"{group!r} in column {column.name!r} was taken for a group's name, so its members share cash.")
        return groups

    def _open_source(self, source: SideTableSettings | pd.DataFrame) -> OpenedInput:
        """Return the cells of the source. If a file has several tables, take one with a required heading."""
        if isinstance(source, pd.DataFrame):
            return OpenedInput(Frame.from_data(self._keep_range_index(source), Origin("the DataFrame")))

        def has_required_heading(sheet: Sheet) -> bool:
            return any(_count_headings(sheet, self._required_headings))

        file_options = source.model_dump(exclude={"path"})
        return open_file(Path(source.path), OpenOptions(_TABLE_KEY, has_required_heading, **file_options))

    def _keep_range_index(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Convert a `RangeIndex`, which the reader would ignore, to an ordinary index if it may hold the names.

        It may, unless it is the default index and the first column is free to hold the names.
        """
        if not isinstance(frame.index, pd.RangeIndex) or frame.empty:
            return frame
        is_default_index = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
        if is_default_index and normalise_name(frame.columns[0]) not in self._required_headings:
            return frame
        return frame.set_axis(frame.index.astype(object))

    def _find_table(self, cells: Sheet | Frame) -> tuple[Table, Sheet | None]:
        """Return the table among the cells and, if they are a sheet, its rows from the header on."""
        if isinstance(cells, Frame):
            return cells.as_table(), None
        if len(cells) > _MAX_ROWS:
            raise InputError(
                f"{cells.origin.name} has over {_MAX_ROWS:,} rows. It should have one row per institution."
            )
        return find_table_by_headings(cells, self._required_headings)

    def _find_column(self, key: str, name: str) -> Column:
        """Return the only column with this name, preferring the same case, and an ordinary column to the index."""
        heading = normalise_name(name)
        matches = [column for column in self._table.columns if column.name.casefold() == heading.casefold()]
        matches = [column for column in matches if column.name == heading] or matches
        matches = [column for column in matches if not column.is_index] or matches
        if not matches:
            raise InputError(f"{key}: {self.source} has no column {name!r}. {suggest(name, self.headings)}")
        if len(matches) > 1:
            raise InputError(f"{key}: {self.source} has more than one column called {name!r}. Rename them.")
        return matches[0]

    def _select_cells(self, key: str, names: Sequence[str]) -> tuple[Table, Column]:
        """Return the rows of these institutions, in the order of `names`, and the setting's column in those rows."""
        if tuple(names) not in self._tables_by_names:
            rows = np.array(self._find_rows([normalise_name(name) for name in names]))
            self._tables_by_names[tuple(names)] = self._table.take(rows)
        table = self._tables_by_names[tuple(names)]
        column_index = self._table.columns.index(self._columns[key])
        return self._prefix_messages(key, table), table.columns[column_index]

    def _find_rows(self, names: list[str]) -> list[int]:
        """Return the row of each institution, and note the rows that are left out.

        Raises:
            InputError: If a name is missing or repeated, or if one of these rows has the wrong number of cells.
        """
        table = self._prefix_messages(_TABLE_KEY, self._table)
        column = self._match_name_column(names)
        row_by_name: dict[str, int] = {}
        for row, name in enumerate(_read_texts(column)):
            if name in row_by_name and name not in ("", column.name):
                line = table.lines[row_by_name[name]]
                raise table.make_cell_error(row, column, f"{name!r} is in row {line} too. Keep one row.")
            row_by_name[name] = row

        required_names = set(names)
        unused_names = [name for name in row_by_name if name and name not in required_names]
        missing_names = [name for name in names if name not in row_by_name]
        if missing_names:
            message = f"{table.source_name} has no row for {format_names(missing_names)} in its column {column.name!r}."
            unused_by_lower_case = {name.lower(): name for name in unused_names}
            close_matches = get_close_matches(missing_names[0].lower(), unused_by_lower_case, n=1)
            if close_matches:
                similar_name = unused_by_lower_case[close_matches[0]]
                line = table.lines[row_by_name[similar_name]]
                message += f" Is {similar_name!r}, in row {line}, meant for {missing_names[0]!r}?"
            raise InputError(message)

        rows = [row_by_name[name] for name in names]
        if self._sheet is not None:
            # The sheet's first row is the header.
            width = int(self._sheet.extents[0])
            used_rows = self._sheet.take([1 + row for row in rows])
            replace(used_rows, origin=table.origin).check_row_lengths(width, width)
        unused_count = len(table.lines) - len(names)
        if unused_count:
            noun = "rows" if unused_count > 1 else "row"
            listing = f": {format_names(unused_names, most=5)}" if unused_names else ""
            self.notes.append(f"Left out {unused_count:,} spare {noun} of that table{listing}.")
        return rows

    def _list_name_candidates(self) -> list[Column]:
        """Return the columns that may hold the names.

        These are the first column with a heading and any columns before it, such as a saved index. A column that a
        setting uses is a candidate only if there is no other.
        """
        columns = self._table.columns
        first_named = next((index for index, column in enumerate(columns) if column.is_named), 0)
        leading_columns = list(columns[: first_named + 1])
        return [column for column in leading_columns if column not in self._columns.values()] or leading_columns

    def _guess_name_column(self) -> Column:
        """Return the column that most likely holds the names, when the names are not known in advance."""
        candidates = self._list_name_candidates()
        for column in candidates:
            # A column of numbers more likely counts the rows, unless it is an index with a name.
            is_named_index = column.is_index and column.name != "index"
            if is_named_index or not column.is_number.all():
                return column
        return candidates[0]

    def _match_name_column(self, names: list[str]) -> Column:
        """Return the column that holds the most of these names.

        Raises:
            InputError: If no column holds them, or if two columns hold them all but in different rows.
        """

        def count_names(column: Column) -> int:
            return len(set(names) & set(_read_texts(column)))

        def locate_names(column: Column) -> tuple[int, ...]:
            texts = _read_texts(column)
            return tuple(texts.index(name) for name in names)

        candidates = self._list_name_candidates()
        complete_columns = [column for column in candidates if count_names(column) == len(names)]
        if len({locate_names(column) for column in complete_columns}) > 1:
            headings = format_names(column.name for column in complete_columns)
            raise InputError(
                f"{_TABLE_KEY}: in {self.source}, each of {headings} could hold the institutions' names, and they "
                "disagree. Keep one of them."
            )
        best_column = max(candidates, key=count_names)
        if count_names(best_column):
            return best_column

        # Any other column of text will do if it has every name. A column of numbers might match by chance.
        for column in self._table.columns:
            if not column.is_number.any() and count_names(column) == len(names):
                self.notes.append(f"Its column {column.name!r} has the names.")
                return column
        first_column = candidates[-1]
        raise InputError(
            f"{_TABLE_KEY}: {self.source} has no row for {format_names(names, most=3)}. Its first column should hold "
            f"the names, but {first_column.name!r} has {format_names(_read_texts(first_column), most=3)}."
        )

    def _prefix_messages(self, key: str, table: Table) -> Table:
        """Return the table renamed so that its error messages start with a setting's key."""
        return replace(table, origin=table.origin._replace(name=f"{key}: {self.source}"))

    def _warn(self, text: str) -> None:
        """Add a warning, unless it has already been given."""
        warning = f"{_TABLE_KEY}: {text}"
        if warning not in self.warnings:
            self.warnings.append(warning)


def find_table_by_headings(sheet: Sheet, headings: Collection[str]) -> tuple[Table, Sheet]:
    """Find a table under the first row that has the most of these headings, or else under the first full row.

    The lengths of the rows are not checked, because a short row may be a remark. The caller checks the rows it uses.

    Returns:
        The table, and the sheet's rows from the header on.

    Raises:
        InputError: If there are no rows under the header, or the table is too large.
    """
    source = sheet.origin.name
    heading_counts = _count_headings(sheet, headings)
    if any(heading_counts):
        header_row = heading_counts.index(max(heading_counts))
    else:
        widths = sheet.extents[:HEAD_ROWS].tolist()
        # The table's width is that of the median cell's row, however many short lines stand above it.
        usual_width = median_low([width for width in widths for _ in range(width) if width > 1] or widths)
        header_row = next(row for row, width in enumerate(widths) if width >= usual_width)

    names = sheet.texts(header_row)
    body = sheet.take(slice(header_row + 1, None))
    if not len(body):
        raise InputError(f"{source} has no rows under its header, in row {sheet.lines[header_row]}.")
    check_size(len(body), len(names), what=source)
    columns = []
    for index, name in enumerate(names):
        column = replace(body.column(index), name=name or f"column {index + 1}", is_named=bool(name))
        if name or not column.matches("").all():
            columns.append(column)
    return Table(sheet.origin, columns, body.lines), sheet.take(slice(header_row, None))


def add_key_to_error(key: str, error: InputError) -> InputError:
    """Return a copy of an error whose message starts with a setting's key, and whose advice sets keys under it."""
    cause = error.cause if error.cause.startswith(key) else f"{key}: {error.cause}"
    return InputError(cause, *error.choices, section=key)


def _count_headings(sheet: Sheet, headings: Collection[str]) -> list[int]:
    """Count how many of the headings each of the sheet's first rows has. A row of one cell is a title, and has none."""
    rows = range(min(len(sheet), HEAD_ROWS))
    return [len(set(headings) & set(sheet.texts(row))) if sheet.extents[row] > 1 else 0 for row in rows]


def _infer_decimal_mark(table: Table, column: Column) -> str:
    """Return a column's decimal mark. Other columns of numbers may prove it, but their own faults are ignored."""
    numeric_columns = [other for other in table.columns if other is column or other.is_number.all()]
    finding = infer_decimal_mark(table, numeric_columns, _TABLE_KEY)
    if isinstance(finding, Doubt):
        finding = infer_decimal_mark(table, [column], _TABLE_KEY)
    if isinstance(finding, Doubt):
        raise add_key_to_error(_TABLE_KEY, build_question(finding))
    return str(finding.settings["decimal"])


def _read_texts(column: Column) -> list[str]:
    """Return each cell of a column as a normalised name."""
    return [normalise_name(text) for text in column.strings]
