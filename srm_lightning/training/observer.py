"""What a solver tells of on the way."""

from typing import Any, Protocol


class Observer(Protocol):
    def evaluated(self, history: list[dict[str, Any]]) -> None:
        """The last row of `history` is new."""

    def progressed(self, stage: str, epoch: int, epochs: int | None) -> None:
        """An epoch starts."""
