"""Markdown tables, for the scripts whose output goes into the manual."""

from collections.abc import Iterable, Sequence

MISSING = "-"


def format_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table with the given header and rows of cells."""
    separator = ["---"] * len(header)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, separator, *rows))


def format_number(value: float | None, format_spec: str) -> str:
    """Format a number for a table's cell, or return a dash if it is None."""
    return MISSING if value is None else format(value, format_spec)
