"""The terminal's progress bar, the summary of a run, and helpers that lay out plain text.

Text that comes from a user, such as an institution's name, is never interpreted as markup or as control codes.
"""

import sys
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import pandas as pd
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from srm_lightning.errors import escape_controls
from srm_lightning.results.record import RunRecord
from srm_lightning.results.tables import build_terminal_table, find_main_instruments
from srm_lightning.results.text import (
    Fact,
    describe_coverage,
    describe_error_lag,
    describe_holdout,
    describe_low_coverage,
    describe_question,
    describe_risk_measures,
    describe_sampling_gain,
    format_bounds,
    format_bracket,
    format_fraction,
    format_money,
)

# These widths are in characters.
LINE_WIDTH = 100
NAME_WIDTH = 56
LABEL_WIDTH = 20
# The summary shows at most this many evaluations of each training stage, and this many instruments.
MAX_EVALUATIONS = 8
MAX_INSTRUMENTS = 5
# The metrics that the progress bar shows, with their formats.
_PROGRESS_FORMATS = {"rho": ".7g", "gap": ".1e", "density_ord": ".1e"}
# The errors against a benchmark that the table of training shows, with their headings.
_ORD_LABELS = {"density_ord": "Density ORD", "allocation_ord": "Allocation ORD"}


class ProgressBar:
    """A context manager that shows a progress bar on standard error, and clears it on exit.

    A bar that is entered inside another one uses the outer bar's line.

    Args:
        visible: Whether to show the bar. It is never shown unless standard error is a terminal.
    """

    _active: ClassVar["ProgressBar | None"] = None

    def __init__(self, visible: bool) -> None:
        self._progress = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[status]}"),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
        )
        self._task = self._progress.add_task("starting", total=None, status="")
        self._owns_display = visible and sys.stderr.isatty()

    def __enter__(self) -> Self:
        outer = ProgressBar._active
        if self._owns_display and outer is not None:
            self._progress = outer._progress
            self._task = outer._task
            self._owns_display = False
        if self._owns_display:
            ProgressBar._active = self
            self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._owns_display:
            ProgressBar._active = None
            self._progress.stop()

    def advance(self, description: str, completed: int, total: int | None) -> None:
        """Show how many steps of the described work are complete. `total` is None if it is unknown."""
        self._progress.update(self._task, description=description, completed=completed, total=total)

    def show(self, metrics: Mapping[str, Any]) -> None:
        """Show the main metrics of the latest evaluation beside the bar."""
        parts = [f"{name} {metrics[name]:{spec}}" for name, spec in _PROGRESS_FORMATS.items() if name in metrics]
        self._progress.update(self._task, status="  ".join(parts))


def format_summary(result: RunRecord) -> str:
    """Format the summary that is printed at the end of a run."""
    return join_paragraphs(
        wrap(" ".join(result.notes)),
        wrap(describe_question(result)),
        "\n".join(f"{label:<{LABEL_WIDTH}}{text}" for label, text in _describe_answer(result)),
        format_facts([*describe_coverage(result), *describe_risk_measures(result)]),
        wrap(describe_low_coverage(result)),
        _format_training(result),
        _format_allocations(result),
        _format_main_instruments(result),
        format_warnings(result.warnings),
    )


def _describe_answer(result: RunRecord) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each line about rho, its accuracy and the method."""
    scale = result.scale
    diagnostics = result.diagnostics
    yield (
        "Capital (rho)",
        f"{format_money(result.rho, scale)}  (standard error {format_money(result.rho_stderr, scale)})",
    )
    yield "Error lag", f"{result.error_lag}  ({describe_error_lag(result.error_lag)})"
    gain = describe_sampling_gain(result)
    if gain is not None:
        yield "Stressed scenarios", f"{result.effective_scenarios:,.0f}  (their effective number)"
        yield gain.label, f"{gain.value}  ({gain.meaning})"
    if result.upper is not None:
        lower, upper = format_bracket(result)
        bounds = f"at most {upper}" if result.lower is None else f"[{lower}, {upper}]"
        verdict = "converged" if result.converged else "NOT CONVERGED"
        yield "Proven bracket", f"{bounds}, {verdict}"
    if diagnostics["dual_value"] is not None:
        yield "Dual estimate", f"{format_money(diagnostics['dual_value'], scale)}  (neither estimate is a bound)"
    if diagnostics["density_explained_by_sum"] is not None:
        explained = format_fraction(diagnostics["density_explained_by_sum"])
        yield "Total P&L explains", f"{explained} of the density's variance"
    if diagnostics["holdout_expected_utility"] is not None:
        holdout = describe_holdout(result)
        yield holdout.label, f"{holdout.value}  ({holdout.meaning})"
    benchmark = result.benchmark
    if benchmark is not None:
        errors = (
            f"rho differs by {benchmark['rho_error']:.1e}; density ORD {benchmark['density_ord']:.1e}, "
            f"allocation ORD {benchmark['allocation_ord']:.1e}"
        )
        yield f"Against {benchmark['source'].replace('_', ' ')}", errors
    yield "Method", f"{result.method}, {result.seconds['solve']:.1f} s"


def _format_training(result: RunRecord) -> str:
    """Format a table of the bounds and errors during training, unless the start was already within the tolerance."""
    history = result.history
    tolerance = result.config["tolerance"]
    if not any(evaluation["epoch"] == 0 and evaluation.get("error", 0) > tolerance for evaluation in history):
        return ""
    ord_keys = [key for key in _ORD_LABELS if any(key in evaluation for evaluation in history)]
    rows = [["Stage", "Epoch", "Lower", "Upper", "Gap / scale", *(_ORD_LABELS[key] for key in ord_keys)]]
    for stage in ("primal", "dual"):
        evaluations = [evaluation for evaluation in history if evaluation["stage"] == stage]
        for evaluation in _select_evenly(evaluations, MAX_EVALUATIONS):
            bounds = format_bounds(evaluation.get("lower"), evaluation.get("upper"), result.scale)
            relative_gap = evaluation.get("error") if "gap" in evaluation else None
            errors = [relative_gap, *(evaluation.get(key) for key in ord_keys)]
            error_cells = ["n/a" if error is None else f"{error:.1e}" for error in errors]
            rows.append([stage, str(evaluation["epoch"]), *bounds, *error_cells])
    return format_table(rows)


def _select_evenly(evaluations: list[dict[str, Any]], count: int) -> list[dict[str, Any]]:
    """Return at most `count` evenly spaced evaluations, including the first and the last."""
    if not evaluations:
        return []
    indices = {round(step * (len(evaluations) - 1) / (count - 1)) for step in range(count)}
    return [evaluations[index] for index in sorted(indices)]


def _format_allocations(result: RunRecord) -> str:
    """Format the table of allocations."""
    table = build_terminal_table(result)
    header = ["Institution", *table.columns]
    return format_table([header, *format_amount_rows(table, result.scale)])


def _format_main_instruments(result: RunRecord) -> str:
    """Format a sentence about the instruments that contribute most to rho, if the run has positions."""
    contributions = find_main_instruments(result, MAX_INSTRUMENTS)
    if contributions.empty:
        return ""
    changes = ", ".join(f"{name} {format_money(value / 100, result.scale, 7)}" for name, value in contributions.items())
    return wrap(
        "If all positions in one instrument grew by 1%, these instruments would change rho the most, by the amounts "
        f"shown: {changes}."
    )


def join_paragraphs(*paragraphs: str) -> str:
    """Join the paragraphs that are not empty, with a blank line between them."""
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)


def wrap(text: str) -> str:
    """Escape any control characters in a text, and wrap it with a hanging indent."""
    return textwrap.fill(
        escape_controls(text), LINE_WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


def format_facts(facts: Iterable[Fact]) -> str:
    """Format each fact on a line of its own."""
    return "\n".join(f"{fact.label:<{LABEL_WIDTH}}{fact.value}  ({fact.meaning})" for fact in facts)


def format_warnings(warnings: Iterable[str]) -> str:
    """Format each warning as wrapped text that starts on a new line."""
    return "\n".join(wrap(f"Warning: {warning}") for warning in warnings)


def format_amount_rows(table: pd.DataFrame, scale: float) -> list[list[str]]:
    """Format a table of amounts as rows of text, each of which begins with the institution's shortened name."""
    rows = []
    for name, amounts in zip(shorten_names(list(table.index)), table.to_numpy(), strict=True):
        rows.append([name, *(format_money(amount, scale) for amount in amounts)])
    return rows


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Format rows of text as a table, with the first column aligned to the left and the others to the right."""
    label_width, *widths = (max(map(cell_len, column)) for column in zip(*rows, strict=True))
    lines = []
    for label, *cells in rows:
        # Some characters, such as Chinese ones, take up two terminal cells, so `str.ljust` would pad wrongly.
        padded_label = label + " " * (label_width - cell_len(label))
        padded_cells = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append("  ".join([padded_label, *padded_cells]).rstrip())
    return "\n".join(lines)


def shorten_names(names: Sequence[str], width: int = NAME_WIDTH) -> list[str]:
    """Cut the middle out of each name that is longer than `width`, unless two names would then look the same.

    Control characters are escaped too.

    >>> shorten_names(["The First National Bank", "AIG"], 12)
    ['The Fir…Bank', 'AIG']
    """
    full_names = [escape_controls(name) for name in names]
    tail = width // 3
    head = width - tail - 1
    short_names = [name if len(name) <= width else f"{name[:head]}…{name[-tail:]}" for name in full_names]
    counts = Counter(short_names)
    return [short if counts[short] == 1 else full for short, full in zip(short_names, full_names, strict=True)]
