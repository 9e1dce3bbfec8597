"""What the institutions' cells hold: their units and decimal mark, and whether they are the `values` that were said."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import format_names
from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.numbers import SPELLINGS, bare, matching, scale_of
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.reading.plan import Decision, Doubt, Finding
from srm_lightning.scenarios.reading.steps.amounts import is_coded, numbers_of, units_of, used_units
from srm_lightning.scenarios.reading.steps.dating import Dating
from srm_lightning.scenarios.table import Array

SAMPLE_ROWS = 5_000
# For rows up to this many days apart, a median move above this can hardly be a fraction.
_TYPICAL = ((4, 0.08), (7, 0.12), (35, 0.2), (np.inf, 0.6))
_SAYS_LOG = re.compile(r"(?i)(\b|_)(log(arithmic)?|ln)[ _.-]?ret|continuously compounded")
_SAYS_PERCENT = re.compile(r"(?i)[(\[] ?% ?[)\]]|\bin %|(\b|_)(per ?cent|pct)\b(?!_| change)|(^|\|)%($|\|)")


class Oddity(NamedTuple):
    """What is odd about returns, and the `forms` of values that would explain it."""

    evidence: str
    forms: Sequence[str]
    is_strong: bool = True


def chosen(table: Table, settings: TableSettings) -> list[Column]:
    return [table.find(name, "scenarios.columns") for name in settings.columns or ()]


def sample_of(table: Table, settings: TableSettings) -> Array:
    """The institutions' first rows as numbers, with NaN for a gap."""
    return numbers_of(chosen(table, settings), settings, slice(SAMPLE_ROWS))


def units(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """One unit throughout is the table's own money."""
    columns = chosen(table, settings)
    found = units_of(columns, settings)
    if settings.units is not None or not (used := used_units(columns, found)):
        return
    if settings.values.endswith("returns") and all((scale_of(unit) or 1) < 1 for unit in used):
        yield Decision("the returns are in basis points or per cent", {"units": "scale"})
    elif len({scale_of(unit) or unit for unit in used}) == 1 or any(
        re.fullmatch(r"(?i)\W*(dr|db|debit)\W*", u) for u in used
    ):
        yield Decision("every amount has the same unit", {"units": "ignore"})
    else:
        column = next(column for column, own in found.items() if own.any())
        row = int((found[column] != "").argmax())
        what = (
            "the header gives a unit"
            if column.units is None
            else f"{column.shown(row)!r} is not a number but an amount with a unit"
        )
        ways = ["scale"] * all(map(scale_of, used - {""})) + ["ignore"] * all(
            len(set(own) - {""}) <= 1 for own in found.values()
        )
        is_one_remark = len(used - {""}) == 1 and all(own[each.bare.is_number].all() for each, own in found.items())
        yield Doubt(
            table.source,
            f"{table.place(row, column)}: {what}, and the units differ: "
            f"{format_names(sorted(unit or 'none' for unit in used))}",
            "Set scenarios.units to ignore if all are in the same money, or to scale to multiply out thousands, "
            "millions and billions.",
            [{"units": way} for way in (ways[::-1] if is_one_remark else ways)],
        )


def decimal_mark(table: Table, settings: TableSettings) -> Iterator[Finding]:
    columns = [*chosen(table, settings), *table.named([settings.weight_column])]
    if settings.decimal is None and any(column.text is not None for column in columns):
        if settings.gap_codes:  # a code needn't follow the table's own mark
            columns = [c.take(np.where(is_coded(c, settings), -1, np.arange(len(c)))) for c in columns]
        yield proven_mark(table, [column.bare for column in columns], "scenarios")


def decimal_mark_in_a_block(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """For a stream whose first rows showed no mark, and so were read as if it were a point."""
    for finding in decimal_mark(table, settings.model_copy(update={"decimal": None})):
        if isinstance(finding, Doubt):
            yield finding
        elif finding.settings["decimal"] == ",":
            evidence = "it has decimal commas, which the first rows didn't show"
            yield Doubt(table.source, evidence, "Set scenarios.decimal to ','.", [finding.settings])


def proven_mark(table: Table, columns: Sequence[Column], section: str) -> Finding:
    """The decimal mark that the table's own numbers prove; or a doubt if they prove both, or need one."""
    written, separator = [column for column in columns if column.text is not None], table.origin.separator
    has_comma = any(not column.is_plain and pc.any(pc.match_substring(column.text, ",")).as_py() for column in written)
    first: dict[str, tuple[int, Column]] = {}
    for column in written if has_comma or separator != "," else ():
        text = column.text if column.is_plain else bare(column.text)
        point, comma = (matching(text, spelling) for spelling in SPELLINGS.values())
        either = {f"either{mark}": point & comma & matching(text, rf".*[{mark}].*") for mark in ".,"}
        for kind, cells in {
            ".": point & ~comma,
            ",": comma & ~point,
            "whole": matching(text, r"-?[1-9]\d*"),
            **either,
        }.items():
            if cells.any():
                first.setdefault(kind, (int(cells.argmax()), column))
        if "." in first and not has_comma:
            break
    if "." in first and "," in first:
        (row, column), (other_row, other) = sorted((first["."], first[","]), key=lambda at: -at[0])
        evidence = (
            f"{table.place(row, column)}: {column.shown(row)!r} has another decimal mark than "
            f"{other.shown(other_row)!r} in {table.place(other_row, other)}"
        )
        return Doubt(table.source, evidence, f"Use one throughout, and name it in {section}.decimal.")
    point_in_doubt = separator == ";" or (separator != "," and "whole" in first)
    doubtful = first.get("either,") or (first.get("either.") if point_in_doubt else None)
    if "." in first or "," in first or doubtful is None:
        return Decision("as the numbers are written", {"decimal": "," if "," in first else "."})
    row, column = doubtful
    return Doubt(
        table.source,
        f"{table.place(row, column)}: {column.shown(row)!r} could have a decimal mark or a thousands separator, and "
        "no other cell says which",
        f"Set {section}.decimal to '.' or ','.",
        [{"decimal": mark} for mark in (",." if separator == ";" else ".,") if section == "scenarios"],
    )


def form_of_returns(table: Table, settings: TableSettings) -> Iterator[Finding]:
    form = settings.values
    if not form.endswith("returns"):
        return
    sample = zip(chosen(table, settings), sample_of(table, settings).T, strict=True)
    known = {column: cells[~np.isnan(cells)] for column, cells in sample if not np.isnan(cells).all()}
    oddities = [_of_level(column, cells, form) for column, cells in known.items()]
    unsigned = {
        c: cells
        for c, cells in known.items()
        if c.is_plain or not c.head.matches(r".*(%|\d ?(bps?|pct|per ?cent))\)?").any()
    }
    if unsigned and form in ("returns", "log_returns"):
        oddities += [_of_titles(table, column, cells, form) for column, cells in unsigned.items()]
        ways = Dating.of_table(table, settings).ways
        oddities.append(_of_size(unsigned, _days_apart(ways), form) if ways or not table.origin.is_trusted else None)
    if found := sorted(filter(None, oddities), key=lambda oddity: not oddity.is_strong):
        yield Doubt(
            table.source,
            f"the values are said to be {form.replace('_', ' ')}, but {found[0].evidence}",
            "Set scenarios.values to what the cells hold, or scenarios.check_values to false if it is right.",
            [*({"values": other} for other in found[0].forms if other != form), {"check_values": False}],
            found[0].is_strong,
            is_answered=not settings.check_values,
        )
    if form in ("returns", "percent_returns") and (below := [c.name for c, cells in known.items() if cells.min() < -1]):
        yield Doubt(
            table.source,
            f"some returns of {format_names(below)} are under -100%",
            "Returns are fractions: write 1.5% or 0.015.",
            is_strong=False,
        )


def _days_apart(ways: list[pd.DatetimeIndex]) -> float:
    """The usual step, under the reading of the dates that makes it longest."""
    steps = [np.diff(each.dropna().unique().sort_values()) / np.timedelta64(1, "D") for each in ways]
    return max((float(np.median(each)) for each in steps if len(each)), default=np.inf)


def _typical(cells: Array) -> float:
    return float(np.median(np.abs(cells[cells != 0]))) if cells.any() else 0


def _drifts(values: Array) -> np.ndarray:
    """Independent rows change by 1.4 standard deviations from one to the next. Prices and overlapping returns drift."""
    return np.asarray(np.diff(values, axis=0).std(0) < 0.7 * values.std(0))


def _of_level(column: Column, cells: Array, form: str) -> Oddity | None:
    name, has_enough, middle = repr(column.name), len(cells) >= 5, float(np.median(cells))
    if form == "gross_returns":
        if cells.min() < 0 or (has_enough and not 0.5 < middle < 2 and middle != 0):
            return Oddity(f"those of {name} aren't around 1", ("returns", "percent_returns", "prices"))
    elif has_enough and cells.min() >= 0 and 0.7 < middle < 1.4 and (np.abs(cells - 1) < 0.5).mean() > 0.8:
        return Oddity(
            f"those of {name} lie around 1, as gross returns do", ("gross_returns", "prices", "percent_returns")
        )
    elif form == "percent_returns" and cells.min() < -1 and _typical(cells) > 0.15:
        return Oddity(f"{name} has a return under -100%", ("pnl",))
    return None


def _of_titles(table: Table, column: Column, cells: Array, form: str) -> Oddity | None:
    """What the text above the numbers says they are."""
    titles = "|".join((*table.titles, column.name, *column.heads))
    if form == "returns" and _SAYS_LOG.search(titles):
        return Oddity(f"the text above {column.name!r} speaks of log returns", ("log_returns",))
    # A spreadsheet shows a fraction in per cent, so there the values must be large as well.
    if _SAYS_PERCENT.search(titles) and _typical(cells) > (0.01 if table.origin.separator else 0.05):
        return Oddity(f"the text above {column.name!r} speaks of per cent", ("percent_returns",))
    return None


def _of_size(columns: dict[Column, Array], days: float, form: str) -> Oddity | None:
    """One wild column may be a penny stock. Half of them, or one that no holding could have, is another form."""
    limit = next(size for most, size in _TYPICAL if days <= most)
    sizes = {column: _typical(cells) for column, cells in columns.items()}
    large = [column for column, size in sizes.items() if size > limit and len(columns[column]) >= 5]
    impossible = [column for column in large if columns[column].min() >= 0 and sizes[column] > 2]
    impossible += [c for c, size in sizes.items() if form == "returns" and size > 0.15 and columns[c].min() < -1]
    if not impossible and 2 * len(large) < len(columns):
        return None
    column = (impossible or large)[0]
    cells, pooled = columns[column], np.concatenate([columns[each] for each in large or impossible])
    if not impossible and len(pooled) >= 60 and pooled.min() < -0.5 and pooled.max() > 3:  # as options' returns are
        return None
    # Returns over a longer time than a step overlap, and so drift. A few rows may be days of crisis.
    is_strong = bool(impossible) or (len(cells) >= 20 and not _drifts(cells))
    evidence = f"{column.name!r} typically moves by {sizes[column]:.3g}, which as a fraction is {sizes[column]:.0%}"
    return Oddity(
        evidence, ("prices", "percent_returns") if cells.min() >= 0 else ("percent_returns", "pnl"), is_strong
    )


def _complete_rows(table: Table, settings: TableSettings) -> Array:
    """The sample's rows that have no gap, scaled so that no square overflows."""
    sample = sample_of(table, settings)
    sample = sample[np.isfinite(sample).all(1)]
    return sample / max(float(np.abs(sample).max(initial=0)), 1e-300)


def price_levels(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """Values that are positive and wander in small steps. It is a question if every column of a dated file does."""
    if settings.values == "prices" or not any(
        (column.head.values >= 0).any() and not (column.head.values < 0).any() for column in chosen(table, settings)
    ):
        return
    if len(sample := _complete_rows(table, settings)) < 8:
        return
    steps = np.diff(sample, axis=0)
    wanders = (sample >= 0).all(0) & (steps > 0).any(0) & (steps < 0).any(0)
    is_smooth = (np.median(np.abs(steps), axis=0) < 0.1 * sample.mean(0)) & (steps.std(0) < 0.9 * sample.std(0))
    are_prices = (wanders & is_smooth).all() and len(sample) >= 20
    is_strong = (
        are_prices
        and settings.values == "pnl"
        and not table.origin.is_trusted
        and Dating.of_table(table, settings).ways
    )
    if names := [
        name
        for name, drifts in zip(settings.columns or (), wanders & _drifts(sample), strict=True)
        if drifts or is_strong
    ]:
        yield Doubt(
            table.source,
            f"the values of {format_names(names)} look like price levels",
            "If they are, set scenarios.values to prices. If not, set scenarios.check_values to false.",
            [{"values": "prices"}, {"check_values": False}],
            bool(is_strong),
            is_answered=not settings.check_values,
        )


def totals(table: Table, settings: TableSettings) -> Iterator[Finding]:
    """A column or a last row that is the sum of the others, under any name."""
    if settings.values == "prices" or len(sample := _complete_rows(table, settings)) < 3:
        return
    misfits = np.linalg.norm(2 * sample - sample.sum(1, keepdims=True), axis=0)
    is_total = (misfits < 0.01 * np.linalg.norm(sample - sample.mean(0), axis=0)) & (sample.shape[1] > 2)
    if names := [name for name, each in zip(settings.columns or (), is_total, strict=True) if each]:
        yield Doubt(
            table.source,
            f"column {format_names(names)} is the total of the others",
            "Leave it out with scenarios.exclude.",
            is_strong=False,
        )
    if (
        3 < len(sample) == len(table)
        and sample[-1].any()
        and np.allclose(sample[:-1].sum(0), sample[-1], rtol=1e-3, atol=0)
    ):
        yield Doubt(
            table.source, "the last row is the total of the others", "If it is no scenario, remove it.", is_strong=False
        )
