"""Rearrange a table so that it has one row per scenario and one named column per institution.

That layout is called wide. Three other layouts are converted to it:

- A long table has one row for each institution in each scenario, and is pivoted.
- Series that stand side by side, each with its own column of dates, are aligned by date.
- A table with several fields per institution, such as Close and Volume, is reduced to one field.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Indices, find_repeated_rows, fold_label, normalise_name
from srm_lightning.scenarios.reading.cells.numbers import Mask, parse_unit_scale
from srm_lightning.scenarios.reading.cells.table import Table, is_name_in
from srm_lightning.scenarios.reading.plan import ReadingLog
from srm_lightning.scenarios.reading.profile.date_parts import REASON_DATES
from srm_lightning.scenarios.reading.profile.fields import identify_fields, is_field, join_header_rows
from srm_lightning.scenarios.reading.profile.labels import find_amount_columns
from srm_lightning.scenarios.table import check_size, default_names

# If at least this fraction of a column is empty, its cells were probably merged in a spreadsheet.
_MERGED_CELLS_FRACTION = 0.4
# Only this many distinct cells of a column of units are compared.
_MAX_DISTINCT_UNITS = 100


def reshape_to_wide(table: Table, settings: TableSettings, wanted: Sequence[str] | None, log: ReadingLog) -> Table:
    """Return the table with one row per scenario, and one column per institution under that institution's name.

    Args:
        table: The table in the layout that `settings.layout` names.
        settings: The plan's settings.
        wanted: The names to give the columns, in order, if the table has no header.
        log: Receives the notes, and the reason for each column that is left out.
    """
    table = select_field_rows(table, settings, log)
    if settings.layout == "long":
        return _pivot(table, settings, log)
    if settings.layout == "side_by_side":
        table = align_series(table, settings, log)

    columns = find_amount_columns(table, settings)
    if settings.field is not None and settings.field_column is None:
        table = _select_field_columns(table, settings, settings.field, log)
    elif columns and all(column.header_cells for column in columns) and not table.origin.is_typed:
        table = _rename_columns(table, dict(zip(columns, join_header_rows(columns), strict=True)))

    if any(column.is_named for column in table.columns):
        return table
    return _name_columns_in_order(table, settings, wanted, log)


def _rename_columns(table: Table, new_names: Mapping[Column, str]) -> Table:
    """Return the table with these columns renamed. A column whose new name is empty keeps its old one."""
    columns = [
        replace(column, name=new_names[column], is_named=True) if new_names.get(column) else column
        for column in table.columns
    ]
    return replace(table, columns=columns)


def _name_columns_in_order(
    table: Table, settings: TableSettings, wanted: Sequence[str] | None, log: ReadingLog
) -> Table:
    """Name the institutions of a table with no header, from `wanted`, from `settings.columns`, or as X1, X2, ..."""
    reserved = table.find_all([*settings.exclude, settings.date_column, settings.weight_column, settings.period_column])
    included = table.find_all(settings.include)
    columns = [
        column
        for column in table.columns
        if column not in reserved and (column not in table.labels or column in included)
    ]
    names: Sequence[str] = default_names(len(columns))
    # If `settings.columns` holds only default names, it selects columns and does not name them.
    if wanted is not None or (settings.columns and not set(settings.columns) <= set(names)):
        names = wanted or settings.columns or ()
    if len(names) != len(columns):
        raise InputError(f"{table.source_name} has {len(columns)} unnamed columns for {len(names)} institutions.")
    log.notes.append(f"There is no header, so the columns are {format_names(names, most=3)}, in order.")
    return _rename_columns(table, dict(zip(columns, names, strict=True)))


# Several fields per institution


def select_field_rows(table: Table, settings: TableSettings, log: ReadingLog) -> Table:
    """Keep the rows whose `settings.field_column` holds `settings.field`, and remove that column.

    The table is returned unchanged unless both settings are set.
    """
    if settings.field_column is None or settings.field is None:
        return table
    field_column = table.find(settings.field_column, "scenarios.field_column")
    field = _find_field(table, pd.unique(field_column.strings).tolist(), settings.field)
    log.left_out[field_column.name] = "names each row's field"
    log.notes.append(f"Took the rows whose {field_column.name!r} is {field!r}.")
    columns = [column for column in table.columns if column is not field_column]
    label_reasons = {column: reason for column, reason in table.labels.items() if column is not field_column}
    return replace(table, columns=columns, labels=label_reasons).take(np.flatnonzero(field_column.strings == field))


def find_field_candidates(table: Table, settings: TableSettings) -> list[Column]:
    """Return the columns that may be fields, which are the columns of amounts that are not in `settings.include`."""
    included = table.find_all(settings.include)
    return [column for column in find_amount_columns(table, settings) if column not in included]


def _find_field(table: Table, fields: list[str], requested_field: str) -> str:
    """Return the table's spelling of the requested field, which may differ in case."""
    for field in fields:
        if is_name_in(field.lower(), [requested_field.lower()]):
            return field
    hint = suggest(requested_field, fields)
    raise InputError(f"scenarios.field: {table.source_name} has no field {requested_field!r}. {hint}")


def _select_field_columns(table: Table, settings: TableSettings, requested_field: str, log: ReadingLog) -> Table:
    """Keep each institution's column for the requested field, and give that column the institution's name."""
    parts = identify_fields(find_field_candidates(table, settings), requested_field, table.origin.is_typed)
    if not parts:
        raise InputError(f"scenarios.field is set, but the columns of {table.source_name} have no fields.")
    field = _find_field(table, [part.field for part in parts.values()], requested_field)
    new_names = {
        column: part.owner or part.field for column, part in parts.items() if part.field.lower() == field.lower()
    }

    institutions = {part.owner for part in parts.values() if part.owner}
    names_without_field = sorted(institutions - set(new_names.values()))
    if settings.columns is None and not all(is_name_in(name, settings.exclude) for name in names_without_field):
        advice = {"exclude": [*settings.exclude, *names_without_field]}
        raise InputError(f"{table.source_name} has no field {field!r} for {format_names(names_without_field)}.", advice)
    log.left_out |= dict.fromkeys(names_without_field, f"has no field {field!r}")

    unused_parts = {column: part for column, part in parts.items() if column not in new_names}
    for column, part in unused_parts.items():
        name = " ".join(part).strip() if column.header_cells else column.name
        log.left_out[name] = f"a field other than {field!r}"
    note = f"Took the field {field!r} of each institution"
    if unused_parts:
        other_fields = dict.fromkeys(part.field for part in unused_parts.values())
        note += f", and not {format_names(other_fields)}"
    log.notes.append(f"{note}.")

    columns = [column for column in table.columns if column not in unused_parts]
    return _rename_columns(replace(table, columns=columns), new_names)


# Long tables


def _pivot(table: Table, settings: TableSettings, log: ReadingLog) -> Table:
    """Turn a long table into a wide one.

    The long table has a key column that says which scenario a row belongs to, a column of names and a column of values.
    """
    keys = ("date_column", "name_column", "value_column")
    used_columns = [table.find(getattr(settings, key), f"scenarios.{key}") for key in keys]
    written_keys, written_names, written_values = used_columns
    key_column = _fill_merged_cells(table, written_keys, written_keys.is_missing, log)
    name_column = _fill_merged_cells(table, written_names, written_names.matches(""), log)
    value_column = _append_units(table, written_values)

    institution_codes = _number_institutions(table, name_column, key_column.codes)
    scenario_codes = _number_scenarios(table, key_column, name_column, institution_codes, settings)
    institution_count = int(institution_codes.max()) + 1
    scenario_count = int(scenario_codes.max()) + 1
    check_size(scenario_count, institution_count, what=f"{table.source_name}, pivoted,")
    # The long table's row for each institution and scenario, or -1 if there is none.
    source_rows = np.full((institution_count, scenario_count), -1)
    source_rows[institution_codes, scenario_codes] = np.arange(len(scenario_codes))
    _, scenario_starts = np.unique(scenario_codes, return_index=True)

    index_column = replace(key_column.take(scenario_starts), is_index=True)
    columns = [index_column]
    label_reasons = {index_column: table.labels.get(written_keys, "labels the scenarios")}
    # In a table of events, an institution with no row had no loss. In any other table, an absent row is a gap.
    absent_value = np.nan if settings.period_column is None else 0
    for rows in source_rows:
        column = value_column.take(rows, absent_value)
        name = normalise_name(name_column.format_cell(rows.max()))
        lines = np.where(rows < 0, 0, table.lines[rows])
        columns.append(replace(column, name=name, is_named=True, header_cells=(), lines=lines))

    if settings.weight_column is not None:
        weight_column = table.find(settings.weight_column, "scenarios.weight_column")
        is_inconsistent = weight_column.codes != weight_column.codes[scenario_starts][scenario_codes]
        if is_inconsistent.any():
            problem = f"the weight differs within one {key_column.name!r}."
            raise table.make_cell_error(int(is_inconsistent.argmax()), weight_column, problem)
        used_columns.append(weight_column)
        columns.append(weight_column.take(scenario_starts))

    # The period of each event is kept, so that a later step can add up the events.
    for column, reason in table.labels.items():
        if column not in used_columns and (
            _has_period_name(column) or column in table.find_all([settings.period_column])
        ):
            period_column = replace(column.take(scenario_starts), is_index=True)
            used_columns.append(column)
            columns.append(period_column)
            label_reasons[period_column] = reason

    unused_names = [column.name for column in table.columns if column not in used_columns]
    _note_pivot(key_column.name, name_column.name, value_column.name, unused_names, log)
    return replace(table, columns=columns, lines=table.lines[scenario_starts], labels=label_reasons)


def _note_pivot(
    key_heading: str, name_heading: str, value_heading: str, unused_names: list[str], log: ReadingLog
) -> None:
    """Record the role that each column of a long table had."""
    log.left_out |= dict.fromkeys(unused_names, "an unused column of the long form")
    log.left_out[name_heading] = "names the institutions"
    log.left_out[value_heading] = "holds the institutions' values"
    note = (
        f"Read the long form: a scenario for each {key_heading!r}, an institution for each {name_heading!r}, and the "
        f"values from {value_heading!r}."
    )
    if unused_names:
        note += f" Left out {format_names(unused_names)}."
    log.notes.append(note)


def _has_period_name(column: Column) -> bool:
    """Return whether the column is named like the period or the simulation trial of an event."""
    return bool(words.PERIOD.fullmatch(column.name) or words.TRIAL.fullmatch(column.name))


def _fill_merged_cells(table: Table, column: Column, is_blank: Mask, log: ReadingLog) -> Column:
    """Fill each blank cell from the one above it if the cells seem to have been merged, and otherwise refuse it."""
    if not is_blank.any():
        return column
    if is_blank[0] or column.matches("").mean() < _MERGED_CELLS_FRACTION:
        problem = "the cell is empty, so the row's scenario or institution is unknown. Fill it in."
        raise table.make_cell_error(int(is_blank.argmax()), column, problem)
    log.notes.append(f"Took each empty cell of {column.name!r} to repeat the one above.")
    last_filled_rows = np.maximum.accumulate(np.where(is_blank, 0, np.arange(len(is_blank))))
    return column.take(last_filled_rows)


def _append_units(table: Table, value_column: Column) -> Column:
    """Write each row's unit after its value, if a separate column holds units that differ in scale.

    Later steps then treat these units like any that the user wrote in the cells.
    """
    for column in table.labels:
        if not re.fullmatch(r"(?i)units?|scale", column.name):
            continue
        scales = {parse_unit_scale(unit) for unit in pd.unique(column.strings)[:_MAX_DISTINCT_UNITS]}
        if len(scales) > 1:
            texts = value_column.strings
            cells = np.where(value_column.is_number, texts + " " + column.strings, texts).tolist()
            return Column.from_cells(cells, value_column.name)
    return value_column


def _number_institutions(table: Table, name_column: Column, key_codes: Indices) -> Indices:
    """Return the number of each row's institution, counting from 0 in order of appearance.

    Raises:
        InputError: If two names differ only by a likely typing error, and never appear in the same scenario.
    """
    spellings = np.array([normalise_name(spelling) for spelling in pd.unique(name_column.strings)], dtype=object)
    spelling_codes, names = pd.factorize(spellings)
    codes: Indices = spelling_codes[name_column.codes]
    first_codes: dict[str, int] = {}
    for code, name in enumerate(names):
        similar_code = first_codes.setdefault(fold_label(name), code)
        if similar_code != code and not np.isin(key_codes[codes == code], key_codes[codes == similar_code]).any():
            problem = f"{name!r} is nearly {names[similar_code]!r}. Spell them alike if they are one institution."
            raise table.make_cell_error(int((codes == code).argmax()), name_column, problem)
    return codes


def _number_scenarios(
    table: Table, key_column: Column, name_column: Column, institution_codes: Indices, settings: TableSettings
) -> Indices:
    """Return the number of each row's scenario, counting from 0 in date order, or else in order of appearance.

    Raises:
        InputError: If an institution has two rows in one scenario, unless the rows are events.
    """
    dates = key_column.parse_dates(settings.day_first)
    has_dates = bool(dates) and not dates[0].hasnans
    codes: Indices = pd.factorize(dates[0], sort=True)[0] if has_dates else key_column.codes

    if settings.period_column is not None:
        # An institution may have many events under one key. Each gets a separate row, and they are added up later.
        event_numbers = pd.Series(codes).groupby([codes, institution_codes]).cumcount().to_numpy()
        return np.asarray(pd.factorize(codes * (event_numbers.max() + 1) + event_numbers)[0])

    is_duplicate = find_repeated_rows(codes, institution_codes)
    if is_duplicate.any():
        row = int(is_duplicate.argmax())
        if _has_period_name(key_column):
            remedy = (
                "If the rows are events, set scenarios.period_column and scenarios.periods, the number of periods "
                "covered."
            )
        else:
            remedy = "Keep one, or choose rows with scenarios.field_column and scenarios.field."
        name = name_column.format_cell(row)
        problem = f"{name!r} has a second row for {key_column.name!r} {key_column.format_cell(row)!r}."
        raise table.make_cell_error(row, name_column, f"{problem} {remedy}")
    return codes


# Series side by side


def align_series(table: Table, settings: TableSettings, log: ReadingLog) -> Table:
    """Align series that each have their own column of dates.

    Returns:
        A table with one row for each date that any series has. A series that lacks a date has a gap there.

    Raises:
        InputError: If the table has no such series, or if a date is missing, unreadable or repeated within a series.
    """
    series = find_dated_series(table, settings)
    if not series:
        raise InputError(f"scenarios.layout is side_by_side, but {table.source_name} has no dates beside its series.")
    renamed_columns = {
        column: _inherit_name(column, date_column, len(value_columns))
        for date_column, value_columns in series.items()
        for column in value_columns
    }
    if has_common_dates(series):
        return replace(table, columns=[renamed_columns.get(column, column) for column in table.columns])

    # The dates of all the series are joined end to end and read together, so that they are read in the same way.
    series_rows = [_find_dated_rows(table, date_column, value_columns) for date_column, value_columns in series.items()]
    series_ends = np.cumsum([len(rows) for rows in series_rows])
    texts = np.concatenate([date_column.strings[rows] for date_column, rows in zip(series, series_rows, strict=True)])
    texts, timestamps = _parse_series_dates(texts, series_ends, settings.day_first)
    codes, distinct_dates = pd.factorize(timestamps, sort=True)

    columns = []
    for date_column, rows, date_codes in zip(series, series_rows, np.split(codes, series_ends), strict=False):
        _check_series_dates(table, date_column, rows, date_codes)
        source_rows = np.full(len(distinct_dates), -1)
        source_rows[date_codes] = rows
        lines = np.where(source_rows < 0, 0, table.lines[source_rows])
        for column in series[date_column]:
            columns.append(replace(renamed_columns[column].take(source_rows), lines=lines))

    _, first_occurrences = np.unique(codes, return_index=True)
    index_column = Column.from_cells(texts[first_occurrences].tolist(), "Date", is_named=False, is_index=True)
    log.left_out |= {column.name: "labels of one series" for column in table.columns if column not in renamed_columns}
    log.notes.append(
        f"Lined up {len(series):,} series by their own dates, of which there are {len(distinct_dates):,} in all."
    )
    lines = table.lines[np.concatenate(series_rows)[first_occurrences]]
    return replace(table, columns=[index_column, *columns], lines=lines, labels={index_column: REASON_DATES})


def find_dated_series(table: Table, settings: TableSettings) -> dict[Column, list[Column]]:
    """Map each column of dates to the columns of amounts that it dates.

    The amounts lie to the right of their dates if the table starts with dates, and otherwise to the left. The mapping
    is empty if the table neither starts nor ends with dates.
    """
    date_columns = {column for column, reason in table.labels.items() if reason == REASON_DATES}
    date_columns -= table.find_all(settings.exclude)
    columns = [column for column in table.columns if column in date_columns or column not in table.labels]
    if columns and columns[0] in date_columns:
        direction = 1
    elif columns and columns[-1] in date_columns:
        direction = -1
    else:
        return {}

    series: list[tuple[Column, list[Column]]] = []
    for column in columns[::direction]:
        if column in date_columns:
            series.append((column, []))
        else:
            _, value_columns = series[-1]
            value_columns.append(column)
    return {date_column: group[::direction] for date_column, group in series[::direction] if group}


def has_common_dates(series: dict[Column, list[Column]]) -> bool:
    """Return whether every series has the same dates in the same rows."""
    date_columns = list(series)
    return all(np.array_equal(column.strings, date_columns[0].strings) for column in date_columns)


def _inherit_name(column: Column, date_column: Column, series_width: int) -> Column:
    """Complete the name of a column of amounts from the header above its dates.

    A series of one column that has no name, or only a field's name, takes the name of its dates. Under a header of
    several rows, each empty header cell is filled from the one above the dates.
    """
    is_nameless = series_width == 1 and not column.header_cells and (not column.is_named or is_field(column.name))
    if is_nameless and date_column.is_named and not words.DATE.fullmatch(date_column.name):
        return replace(column, name=date_column.name, is_named=True)
    if column.header_cells and date_column.header_cells:
        fallbacks = ["" if words.DATE.fullmatch(cell) else cell for cell in date_column.header_cells]
        header_cells = tuple(cell or fallback for cell, fallback in zip(column.header_cells, fallbacks, strict=True))
        return replace(column, header_cells=header_cells)
    return column


def _find_dated_rows(table: Table, date_column: Column, value_columns: list[Column]) -> Indices:
    """Return the rows in which a series has a date, and refuse a value in any other row."""
    for column in value_columns:
        is_undated = date_column.is_missing & ~column.is_missing
        if is_undated.any():
            raise table.make_cell_error(
                int(is_undated.argmax()), column, f"the value has no date under {date_column.name!r}."
            )
    return np.flatnonzero(~date_column.is_missing)


def _parse_series_dates(
    texts: np.ndarray, series_ends: Indices, day_first: bool | None
) -> tuple[np.ndarray, pd.DatetimeIndex]:
    """Parse the dates of all the series, and drop the time of day if no series has two rows on one day.

    Markets close at different hours, so daily series have only the day in common.

    Args:
        texts: The date cells of all the series, joined end to end.
        series_ends: The index in `texts` at which each series ends.
        day_first: The setting `scenarios.day_first`.

    Returns:
        The texts, without any times that were dropped, and their dates, with NaT where a text is not a date.
    """
    candidates = Column.from_cells(texts.tolist(), "Date").parse_dates(day_first)
    timestamps = candidates[0] if candidates else pd.DatetimeIndex([None] * len(texts))
    days = timestamps.normalize()
    if days.equals(timestamps):
        return texts, timestamps
    is_daily = all(pd.Index(series_days).is_unique for series_days in np.split(days.to_numpy(), series_ends))
    if not is_daily:
        return texts, timestamps
    texts = np.array([re.sub(r"[ T,]+\d\d?:\d\d.*", "", text) for text in texts], dtype=object)
    candidates = Column.from_cells(texts.tolist(), "Date").parse_dates(day_first)
    return texts, candidates[0] if candidates else days


def _check_series_dates(table: Table, date_column: Column, rows: Indices, date_codes: Indices) -> None:
    """Check that the dates in these rows are readable and distinct. An unreadable date has the code -1."""
    faults = {"can't be read as a date": date_codes < 0, "is there twice": pd.Index(date_codes).duplicated()}
    for problem, is_faulty in faults.items():
        if is_faulty.any():
            row = int(rows[is_faulty.argmax()])
            message = f"{date_column.format_cell(row)!r} {problem}, so the series can't be lined up."
            raise table.make_cell_error(row, date_column, message)
