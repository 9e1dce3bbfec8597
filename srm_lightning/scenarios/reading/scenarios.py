"""A file or a table in memory, read into `ScenarioTable` as the settings say."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.scenarios.positions import as_instruments, of_one_unit, require_scenarios
from srm_lightning.scenarios.reading.apply import Reading, carry_out
from srm_lightning.scenarios.reading.cells.table import Origin, Sheet
from srm_lightning.scenarios.reading.files.frames import Frame, Opened, Request
from srm_lightning.scenarios.reading.files.opening import open_file
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.plan import Decision, Log, Plan
from srm_lightning.scenarios.reading.steps.pnl import KEEP
from srm_lightning.scenarios.table import ScenarioTable

# Each piece of advice is tried, so as to say what it reads. On a file of more bytes than this, only the first is.
_QUICK_BYTES = 2**22
_ORDINALS = ("first", "second", "third", "fourth")


def read_scenarios(
    settings: TableSettings,
    data: Any = None,
    wanted: Sequence[str] | None = None,
    members: InstitutionTable | None = None,
    *,
    keep_gaps: bool = False,
) -> ScenarioTable:
    """`data` if given, or else the file at `settings.path`. `wanted` names the institutions of a run, to pick.

    `members` holds the exposures, if the settings give a column's name for them. With `keep_gaps`, a gap that
    `missing: error` would refuse comes back as NaN.

    >>> read_scenarios(TableSettings(values="prices", exposures=10), {"A": [4, 5, 2.5]}).pnl.tolist()
    [[2.5], [-5.0]]
    """
    if data is not None and wanted is not None:  # P&L for a policy, which answers row by row whatever it is given
        settings = settings.model_copy(update={"layout": "wide", "check_values": False, "skip_rows": []})
    return read_table(with_gaps_kept(settings) if keep_gaps else settings, data, wanted, members).scenarios


def with_gaps_kept(settings: TableSettings) -> TableSettings:
    """Settings under which a gap that would be refused is NaN."""
    return settings.model_copy(update={"missing": KEEP}) if settings.missing == "error" else settings


def read_table(
    settings: TableSettings,
    data: Any = None,
    wanted: Sequence[str] | None = None,
    members: InstitutionTable | None = None,
) -> Reading:
    """As `read_scenarios`, with the plan. A refusal says in words what its advice would read."""
    try:
        return _read(settings, data, wanted, members)
    except InputError as error:
        if not error.choices:
            raise
        path = Path(settings.path or "")
        is_quick = data is None and path.is_file() and path.stat().st_size < _QUICK_BYTES
        outcomes = []
        for ordinal, choice in zip(_ORDINALS, error.choices[: None if is_quick else 1], strict=False):
            try:
                outcome = _in_words(_read(settings.model_copy(update=choice), data, wanted, members))
            except InputError:
                outcome = "leads to a further question"
            outcomes.append(f"The {ordinal} line {outcome}.")
        raise InputError(" ".join([error.cause, *outcomes]), *error.choices) from None


def read_instruments(settings: TableSettings, data: Any, held: Sequence[str]) -> Reading:
    """The P&L of one unit of each instrument, in the table's order. Only a fault in those that are `held` counts.

    The others are kept if they can be read and have no gap, since a later trade may be in one of them.
    """
    settings = of_one_unit(settings)
    columns = list(settings.columns or held)
    reading = None
    if settings.columns is None:
        with suppress(InputError):
            reading = _read(settings.model_copy(update={"missing": KEEP}), data, None, None)
    if reading is not None:
        names, has_gaps = reading.scenarios.names, np.isnan(reading.scenarios.pnl).max(0)
        columns += [name for name, gaps in zip(names, has_gaps, strict=True) if not gaps and name not in held]
        reading = None if has_gaps.any() or set(columns) != set(names) else reading
    if reading is None:
        try:
            reading = read_table(settings.model_copy(update={"columns": columns}), data)
        except InputError as error:
            whose = "scenarios.columns: " if settings.columns else "An instrument that is held has no scenarios: "
            raise InputError(error.cause.replace("scenarios.columns: ", whose), *error.choices) from None
    place = {column.name: at for at, column in enumerate(reading.table.columns)}
    moves = reading.scenarios.only(settings.columns or sorted(columns, key=place.__getitem__))
    require_scenarios(held, moves.names)
    notes = as_instruments(moves.notes)
    reading.plan.reasons.pop("columns", None)  # the positions decide those, each time
    return reading._replace(scenarios=replace(moves, notes=notes, keeps_gaps=settings.missing == KEEP))


def _read(
    settings: TableSettings, data: Any, wanted: Sequence[str] | None, members: InstitutionTable | None
) -> Reading:
    opened = _open(settings, data)
    source, plan = opened.cells, Plan(settings)
    plan.weigh(Decision("found in the file", opened.settings))
    if wanted is not None:
        plan.weigh(Decision("those of the run", {"columns": list(wanted)}))
        origin = source.origin._replace(is_trusted=True)
        source = source._replace(origin=origin) if isinstance(source, Frame) else replace(source, origin=origin)
    return carry_out(source, plan, Log([*opened.notes], [*opened.warnings], [*opened.contents]), wanted, members)


def _open(settings: TableSettings, data: Any) -> Opened:
    if data is None:
        keys = settings.model_dump(include={"member", "sheet", "encoding", "separator", "decimal"})
        return open_file(Path(settings.path or ""), Request("scenarios", _holds_numbers, **keys))
    for key in ("member", "separator"):
        if getattr(settings, key) is not None:
            raise InputError(f"scenarios.{key} is set, but the table is in memory.")
    return data if isinstance(data, Opened) else Opened(Frame.of(data, Origin("The table", is_trusted=True)))


def _holds_numbers(sheet: Sheet) -> bool:
    """Whether several rows do, as those of a cover page or of notes don't."""
    return bool((sheet.count(lambda cells: cells.is_amount)[0] > 0).sum() > 1)


def _in_words(reading: Reading) -> str:
    scenarios, settings = reading.scenarios, reading.plan.settings
    each = settings.period_column or settings.date_column
    count = reading.table.origin.whole_rows or len(scenarios)
    rows = f"{count:,} scenarios" + (f", by {each!r}," if each and not each.startswith("column ") else "")
    values = settings.field or settings.value_column
    form = "P&L" if settings.values == "pnl" else settings.values.replace("_", " ")
    return (
        f"reads {rows} of {format_names(scenarios.names, most=6)}, with {f'{values!r} as the ' if values else ''}{form}"
    )
