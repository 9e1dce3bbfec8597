"""Rows that are no scenarios: other tables, closing remarks, subtotals and facts about the columns."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, Rows
from srm_lightning.scenarios.reading.cells.numbers import Mask
from srm_lightning.scenarios.reading.cells.table import HEAD_ROWS, Sheet, Table
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.profile.date_parts import PART
from srm_lightning.scenarios.reading.profile.labels import amounts, labels
from srm_lightning.scenarios.reading.profile.rows import TOTAL, blocks_of, described, total_rows
from srm_lightning.scenarios.table import Array

_MOST_FOOTER_ROWS = 20
_MOST_ADVISED = 50
# A stress scenario may be called after one of the second kind, but hardly after one of the first.
_STATISTIC = (
    r"(?:sub-?|grand )?totals?|sum|mean|average|avg|median|std|st\.? ?dev\w*|standard dev\w*|variance|min(?:imum)?|"
    r"max(?:imum)?|count|skew\w*|kurtosis|c?var|ytd|notional|exposure|weight|market cap\w*"
)
_FACT = r"volatility|es|position|shares|limit|size|assets|equity"
# A period, a level or a unit may come with either.
_DETAIL = r"(?:\W*(?:\d[\d.,%-]*|[qh]\d|\(.*\)|annual|monthly|daily|year|month|return|p&l|loss|of|for)\W*)*"
_SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean|average|avg": np.mean,
    "median": np.median,
    r"st(andard|d)?\.? ?dev\w*|std": lambda values, axis: np.std(values, axis, ddof=1),
    "min(imum)?": np.min,
    "max(imum)?": np.max,
}


def several_tables(sheet: Sheet, settings: TableSettings) -> Iterator[Finding]:
    if sheet.origin.is_typed or settings.table is not None or settings.header_rows is not None:
        return
    if len(blocks := blocks_of(sheet)) > 1:
        choices: list[dict[str, object]] = [{"table": number + 1} for number in range(min(len(blocks), 4))]
        if all(block.names(sheet) == blocks[0].names(sheet) for block in blocks):  # a header on every page
            starts = [sheet.texts(block.body[0])[0] for block in blocks]
            are_pages = not any(block.title for block in blocks[1:]) and starts[0] not in starts[1:]
            choices.insert(0 if are_pages else 3, {"table": "all"})
        evidence = f"it holds {len(blocks)} tables ({described(sheet, blocks)})"
        yield Doubt(sheet.origin.name, evidence, "Choose with scenarios.table.", choices)


def footer(sheet: Sheet, settings: TableSettings) -> Iterator[Finding]:
    """Closing rows that are a remark or a total."""
    if sheet.origin.is_typed or settings.footer_rows is not None:
        return
    tail = sheet.take(slice(-HEAD_ROWS, None))
    (numbers,) = tail.count(lambda cells: cells.is_number)
    data = (
        np.flatnonzero(2 * numbers >= tail.extents) if (2 * numbers >= tail.extents).any() else np.flatnonzero(numbers)
    )
    end = len(tail)
    while len(data) and end - 1 > data[0] and len(tail) - end < _MOST_FOOTER_ROWS:
        row = end - 1
        name = next(filter(None, tail.texts(row)))
        if numbers[row] and words.SUMMARY_ROW.fullmatch(name):
            if not _sums_up(tail, row, data[data < row], name):
                evidence = f"the last row is called {name!r}, but its amounts aren't that of the others"
                yield Doubt(
                    sheet.origin.name, evidence, "If it is no scenario, set scenarios.footer_rows.", is_strong=False
                )
                break
        elif not _is_remark(tail, row, data, bool(numbers[row])):
            break
        end = row
    yield Decision("the closing rows that are remarks or totals", {"footer_rows": len(tail) - end})


def _sums_up(tail: Sheet, row: int, data: np.ndarray, name: str) -> bool:
    """Among scenarios that are named in words, one may be called Average or Max. There the amounts must agree."""
    body, first = tail.take(data), tail.column(0)
    if (
        words.TOTAL_ROW.fullmatch(name)
        or (first.is_date | first.is_number)[data].mean() > 0.5
        or len(tail) == HEAD_ROWS
    ):
        return True
    is_scenario = ~body.column(0).matches(words.SUMMARY_ROW.pattern)
    own = tail.row(row).values
    others = body.grid(len(own)).values.reshape(len(data), -1)[is_scenario if is_scenario.any() else slice(None)]
    used = ~np.isnan(own) & ~np.isnan(others).any(0)
    own, others = own[used], others[:, used]
    statistic: Any = {"mi": np.min, "ma": np.max, "st": np.std}.get(name[:2].lower(), np.mean)
    return bool((np.abs(statistic(others, axis=0) - own) <= 0.25 * others.std(0) + 0.01 * np.abs(own)).all())


def _is_remark(tail: Sheet, row: int, data: np.ndarray, has_number: bool) -> bool:
    """A sentence in one cell, or cut at its spaces, or a few words that stand apart from the table."""
    cells, width = tail.row(row), int(np.bincount(tail.extents[data]).argmax())
    if tail.origin.separator is None and cells.matches("#N/A").all():  # formulas that were filled down too far
        return True
    first, *others = np.flatnonzero(~cells.matches("")).tolist()
    if cells.is_number[first] or cells.is_date[first] or cells.is_missing[first]:
        return False
    if not others and width > 1 and any(mark in cells.shown(first) for mark in " :"):
        return True
    is_prose = bool(tail.take([row]).is_prose()[0])
    if tail.origin.separator == " ":
        return is_prose and tail.extents[row] != width
    lines = tail.lines[data[-_MOST_FOOTER_ROWS:]]
    is_apart = row > data[-1] and tail.lines[data[-1] + 1] > lines[-1] + 1 and lines[-1] - lines[0] < len(lines)
    return bool(is_prose and is_apart and tail.extents[row] < width and not has_number)


def hidden_errors(sheet: Sheet, settings: TableSettings) -> Iterator[Finding]:
    """In some formats a row of failed formulas can't be told from an empty one."""
    if sheet.origin.hides_errors:
        is_data = sheet.column(sheet.extents - 1).is_number
        if len(before := np.flatnonzero((np.diff(sheet.lines) > 1) & is_data[:-1] & is_data[1:])):
            evidence = (
                f"row {sheet.lines[before[0]] + 1} seems empty, but in this format so does a row of errors such as "
                "#NUM!"
            )
            yield Doubt(sheet.origin.name, evidence, "Save the workbook as xlsx to be sure.", is_strong=False)


def summary_rows(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Totals anywhere, and a closing block of statistics, where both their names and their amounts say so."""
    candidates = [column for column in labels(table, settings) if column.text is not None]
    if table.is_turned or not candidates or not (columns := amounts(table, settings)):
        return
    column, end = candidates[0], np.arange(max(len(table) - _MOST_FOOTER_ROWS, 3), len(table))
    has_totals = 0 < column.matches(TOTAL.pattern).sum() <= _MOST_ADVISED
    named = [(row, find) for name, find in _SUMMARIES.items() for row in end[column.take(end).matches(name)]]
    if not (has_totals or named):
        return
    values = np.nan_to_num(np.column_stack([each.values for each in columns]))
    is_summary = total_rows(column, values) & values.any(1) if has_totals else np.zeros(len(table), bool)
    starts = [row for row, find in named if _is_statistic(values[row], values[:row][~is_summary[:row]], find)]
    is_summary[min(starts, default=len(table)) :] = True
    # After a closing total, too, no scenario comes.
    closing = [row for row in end[is_summary[end]] if words.TOTAL_ROW.fullmatch(column.shown(row))]
    if closing and is_summary[: closing[0]].sum() == 0 and len(table) - closing[0] < closing[0] / 2:
        is_summary[closing[0] :] = True
    if len(rows := np.flatnonzero(is_summary)):
        yield _no_scenarios(table, column, rows, "is, by its amounts too, a summary of other rows", True, settings)


def _is_statistic(own: Array, others: Array, find: Callable[..., Any]) -> bool:
    return bool(len(others) > 2 and own.any() and (np.abs(find(others, axis=0) - own) <= 0.02 * others.std(0)).all())


def odd_rows(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Among dated or numbered rows, those that are named like a statistic, or come between the header and the dates."""
    candidates = [column for column in labels(table, settings) if table.labels.get(column) != PART]
    if table.is_turned or not candidates or not (is_odd := _unlike_the_rest(column := candidates[0])).any():
        return
    is_doubtful = is_odd & column.matches(rf"{_DETAIL}(?:{_STATISTIC}){_DETAIL}")
    is_stress = column.matches(words.STRESS.pattern) & ~column.matches(rf"(?:{_FACT}){_DETAIL}")
    names_scenarios = bool(words.SCENARIO.fullmatch(column.name)) or (is_odd & is_stress).any()
    if not names_scenarios:
        is_doubtful |= is_odd & (column.matches(rf"{_DETAIL}(?:{_FACT}){_DETAIL}") | column.is_number)
        first = int(is_odd.argmin())
        is_doubtful[:first] |= bool(column.is_date[first] or column.values[first] > 180_000)
    elif not is_doubtful.any():
        return
    rows = np.flatnonzero(is_doubtful if is_doubtful.any() else is_odd)
    yield _no_scenarios(table, column, rows, "is unlike the other rows' labels", bool(is_doubtful.any()), settings)


def _no_scenarios(
    table: Table, column: Column, rows: Rows, why: str, is_strong: bool, settings: TableSettings
) -> Doubt:
    more = f", and so are {len(rows) - 1:,} more" if len(rows) > 1 else ""
    skipped = [*(settings.skip_rows or []), *table.lines[rows].tolist()]
    return Doubt(
        table.source,
        f"{table.place(rows[0], column)}: {column.shown(rows[0])!r} {why}{more}, so the row may be no scenario",
        "Leave such rows out with scenarios.skip_rows, or set that to [] to keep them.",
        [*([{"skip_rows": skipped}] if len(rows) <= _MOST_ADVISED else []), {"skip_rows": []}],
        is_strong,
        is_answered=settings.skip_rows is not None,
    )


def _unlike_the_rest(column: Column) -> Mask:
    """Which labels are no date or number where most are, or a bare year among longer dates."""
    if column.is_date.all():
        return ~column.is_date
    is_year, is_longer = (column.values >= 1900) & (column.values < 2100), column.is_date | (column.values > 180_000)
    is_odd = ~(column.is_date | column.is_number)
    is_odd |= is_year & bool((is_longer | is_year | is_odd).all() and is_longer.any())
    return is_odd if 2 * is_odd.sum() < len(is_odd) else np.zeros_like(is_odd)
