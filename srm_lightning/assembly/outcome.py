"""What every method hands back, and what it tells of on the way."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from srm_lightning.exact.benchmark import Benchmark
from srm_lightning.exact.solution import Solution
from srm_lightning.networks.cash import PositionNetwork, RawNetwork


@dataclass(frozen=True, eq=False)
class Outcome:
    """A `solution` on the whole evaluation sample, on the CPU. `totals` and `network` make its policy."""

    solution: Solution
    totals: Tensor
    network: PositionNetwork | RawNetwork | None = None
    benchmark: Benchmark | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)


class Observer:
    """Hears how training goes. This one does nothing about it."""

    def evaluated(self, history: list[dict[str, Any]]) -> None:
        """The last row of `history` is new."""

    def progressed(self, stage: str, epoch: int, epochs: int | None) -> None:
        """An epoch starts."""
