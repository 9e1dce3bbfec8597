"""The progress bar and the closing summary. Users' text is never read as markup."""

import sys
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from srm_lightning.errors import escape_controls
from srm_lightning.results.record import RunRecord
from srm_lightning.results.tables import build_terminal_table, drivers, largest
from srm_lightning.results.text import (
    bracket,
    dependence,
    described_yardsticks,
    held_out,
    low_cover,
    money,
    outwards,
    question,
    share,
)

WIDTH, NAME_WIDTH = 100, 56
# The summary shows at most this many evaluations of a stage.
MOST_EVALUATIONS = 8
MOST_DRIVERS = 5
_LIVE = (("rho", ".7g"), ("gap", ".1e"), ("density_ord", ".1e"))


class ProgressBar:
    """Shown only on a terminal, and cleared at the end. One inside another borrows the outer one's line."""

    _shown: ClassVar["ProgressBar | None"] = None

    def __init__(self, visible: bool) -> None:
        columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        self._progress = Progress(
            *columns,
            TextColumn("{task.fields[status]}"),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
        )
        self._task = self._progress.add_task("starting", total=None, status="")
        self._visible = visible and sys.stderr.isatty()

    def __enter__(self) -> Self:
        if self._visible and (outer := ProgressBar._shown) is not None:
            self._progress, self._task, self._visible = outer._progress, outer._task, False
        if self._visible:
            ProgressBar._shown = self
            self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._visible:
            ProgressBar._shown = None
            self._progress.stop()

    def advance(self, stage: str, epoch: int, epochs: int | None) -> None:
        self._progress.update(self._task, description=stage, completed=epoch, total=epochs)

    def show(self, row: Mapping[str, Any]) -> None:
        parts = (f"{name} {row[name]:{style}}" for name, style in _LIVE if name in row)
        self._progress.update(self._task, status="  ".join(parts))


def summary(result: RunRecord) -> str:
    blocks = [
        wrapped(" ".join(result.notes)),
        wrapped(question(result)),
        "\n".join(f"{label:<20}{text}" for label, text in _facts(result)),
        yardstick_lines(result),
        wrapped(low_cover(result)),
        _training(result),
        _allocations(result),
        _drivers(result),
        "\n".join(wrapped(f"Warning: {warning}") for warning in result.warnings),
    ]
    return "\n\n".join(block for block in blocks if block)


def wrapped(text: str) -> str:
    return textwrap.fill(
        escape_controls(text), WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


def _facts(result: RunRecord) -> Iterator[tuple[str, str]]:
    scale, found = result.scale, result.diagnostics
    yield "Capital (rho)", f"{money(result.rho, scale)}  (standard error {money(result.rho_stderr, scale)})"
    yield "Error lag", f"{result.error_lag}  ({dependence(result.error_lag)})"
    if result.upper is not None:
        lower, upper = bracket(result)
        verdict = "converged" if result.converged else "NOT CONVERGED"
        yield (
            "Proven bracket",
            f"at most {upper}, {verdict}" if result.lower is None else f"[{lower}, {upper}], {verdict}",
        )
    if found["dual_value"] is not None:
        yield "Dual estimate", f"{money(found['dual_value'], scale)}  (neither estimate is a bound)"
    if found["density_explained_by_sum"] is not None:
        yield "S explains", f"{share(found['density_explained_by_sum'])} of the density's variance"
    if found["holdout_expected_utility"] is not None:
        label, value, limit = held_out(result)
        yield label, f"{value}  ({limit})"
    if (benchmark := result.benchmark) is not None:
        ords = ", ".join(f"{part} {benchmark[f'{part}_ord']:.1e}" for part in ("density", "allocation"))
        yield (
            f"Against {benchmark['source'].replace('_', ' ')}",
            f"rho off by {benchmark['rho_error']:.1e}; ORD of {ords}",
        )
    yield "Method", f"{result.method}, {result.seconds['solve']:.1f} s"


def _allocations(result: RunRecord) -> str:
    table = build_terminal_table(result)
    rows = [["Institution", *table.columns]]
    for name, values in zip(shortened(list(table.index)), table.to_numpy(), strict=True):
        rows.append([name, *(money(value, result.scale) for value in values)])
    return aligned(rows)


def _drivers(result: RunRecord) -> str:
    parts = drivers(result)
    if parts is None or not len(found := largest(parts.sum(skipna=False), MOST_DRIVERS)):
        return ""
    amounts = ", ".join(f"{name} {money(value / 100, result.scale, 7)}" for name, value in found.items())
    return wrapped(f"If every position in one instrument grew by 1%, rho would move most for: {amounts}.")


def yardstick_lines(result: RunRecord, start: int = 0) -> str:
    return "\n".join(
        f"{label:<20}{value}  ({meaning})" for label, value, meaning in described_yardsticks(result)[start:]
    )


def shortened(names: Sequence[str], width: int = NAME_WIDTH) -> list[str]:
    """Long names without their middles, unless two would then look alike.

    >>> shortened(["The First National Bank", "AIG"], 12)
    ['The Fir…Bank', 'AIG']
    """
    texts, tail = [escape_controls(name) for name in names], width // 3
    short = [text if len(text) <= width else f"{text[: width - tail - 1]}…{text[-tail:]}" for text in texts]
    counts = Counter(short)
    return [each if counts[each] == 1 else text for each, text in zip(short, texts, strict=True)]


def _training(result: RunRecord) -> str:
    """How the bracket closed and the errors fell. Nothing, if the start was already within the tolerance."""
    if not any(row["epoch"] == 0 and row.get("error", 0) > result.config["tolerance"] for row in result.history):
        return ""
    ords = [key for key in ("density_ord", "allocation_ord") if any(key in row for row in result.history)]
    rows = [["Stage", "Epoch", "Lower", "Upper", "Gap / scale", *(f"{key[:-4].title()} ORD" for key in ords)]]
    for stage in ("primal", "dual"):
        own = [row for row in result.history if row["stage"] == stage]
        spaced = {round(n * (len(own) - 1) / (MOST_EVALUATIONS - 1)) for n in range(MOST_EVALUATIONS)}
        for row in (own[n] for n in sorted(spaced) if own):
            bounds = outwards(row.get("lower"), row.get("upper"), result.scale)
            errors = [row.get("error") if "gap" in row else None, *map(row.get, ords)]
            rows.append([stage, str(row["epoch"]), *bounds, *("n/a" if e is None else f"{e:.1e}" for e in errors)])
    return aligned(rows)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, and the others to the right."""
    first, *widths = (max(map(cell_len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([label + " " * (first - cell_len(label)), *map(str.rjust, cells, widths)]).rstrip()
        for label, *cells in rows
    )
