"""What a solver tells of on the way."""

from typing import Any

from srm_lightning.training.tracking import Tracker


class Observer:
    """Hears how training goes. This one does nothing about it. Metrics go to the W&B run of its `tracker`."""

    def __init__(self) -> None:
        self.tracker = Tracker()

    def evaluated(self, history: list[dict[str, Any]]) -> None:
        """The last row of `history` is new."""

    def progressed(self, stage: str, epoch: int, epochs: int | None) -> None:
        """An epoch starts."""
