"""Tables for the scripts whose output goes into the manual."""

from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))


def shown(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
