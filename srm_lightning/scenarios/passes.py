"""Passes over a stream: divided among the ranks, shown on a progress bar, and stopped together."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from srm_lightning.errors import InputError, Interrupted, NumericalError, ReportedByRankZero
from srm_lightning.scenarios.blocks import BlockReader, StreamRows, rows_per_block
from srm_lightning.signals import Signals

T = TypeVar("T")
_CURRENT: ContextVar["Passes"] = ContextVar("passes")


def rank_rows(count: int, rank: int, world: int) -> slice:
    """A rank's consecutive share of `count` rows. No row is padded or repeated."""
    if count < world:
        raise InputError(f"{count} rows can't be divided among {world} devices. Use fewer devices.")
    size, larger = divmod(count, world)
    return slice(rank * size + min(rank, larger), (rank + 1) * size + min(rank + 1, larger))


@dataclass
class Passes:
    """How the passes of one call or command are made. By default, silently and by this process alone.

    Attributes:
        meet: Starts the other ranks, and returns this one's rank and their number. It is called before the first pass.
        progress: Opens a bar, with a method `advance(label, done, total)`.
        device: Where the blocks are computed on.
    """

    signals: Signals = field(default_factory=Signals)
    progress: Callable[[], AbstractContextManager[Any]] = nullcontext
    meet: Callable[[], tuple[int, int]] | None = None
    device: Any = "cpu"
    rank: int = 0
    world: int = 1
    _has_ended: bool = False

    @staticmethod
    def current() -> "Passes":
        return _CURRENT.get(None) or Passes()

    @contextmanager
    def in_force(self) -> Iterator[None]:
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def join(self) -> None:
        if self.meet is not None:
            self.rank, self.world = self.meet()
            self.meet = None
        if self.world > 1:  # no rank may leave while the others wait for it
            self.signals.defer()

    def over(self, blocks: BlockReader, members: int, label: str, visit: Callable[[StreamRows], object]) -> None:
        """Visit each of this rank's blocks. After each, the ranks tell each other of any fault or signal.

        A block of a few instruments is cut up, if the P&L of so many `members` would make it large.
        """
        self.join()
        own = rank_rows(blocks.count, self.rank, self.world)
        size = rows_per_block(members)
        reader = (
            rows.take(slice(start, start + size))
            for rows in blocks.read(own.start, own.stop)
            for start in range(0, max(len(rows.numbers), 1), size)
        )
        with nullcontext() if self.rank else self.progress() as bar:

            def step() -> bool:
                rows = next(reader, None)
                if rows is not None and len(rows.numbers):
                    visit(rows)
                    if bar is not None:
                        bar.advance(label, (int(rows.numbers[-1]) + 1) * self.world, blocks.count)
                return rows is not None

            while any(self.everyones(step)):
                pass

    def everyones(self, work: Callable[[], T]) -> list[T]:
        """What `work` gives on each rank, in their order. If it fails on any, or any has had a signal, all raise."""
        if self.world == 1:
            if self.signals.received:
                raise Interrupted(self.signals.received)
            return [work()]
        import torch.distributed as dist

        value, fault = None, None
        try:
            value = work()
        except (InputError, NumericalError) as error:
            fault = (InputError if isinstance(error, InputError) else NumericalError)(str(error))
        told: list[Any] = [None] * self.world
        dist.all_gather_object(told, (value, fault, self.signals.received))
        for _, fault, signal_number in told:
            if fault or signal_number:
                self._has_ended = True
                raise (fault or Interrupted(signal_number)) from (ReportedByRankZero() if self.rank else None)
        return [each[0] for each in told]

    def pooled(self, parts: list[T]) -> list[T]:
        """Every rank's `parts`, in the order of the ranks. This empties the list.

        They are sent one at a time, since sending an object makes several copies of it.
        """
        counts = self.everyones(lambda: len(parts))
        rounds: list[Any] = [self.everyones(lambda: parts.pop(0) if parts else None) for _ in range(max(counts))]
        return [told[rank] for rank, count in enumerate(counts) for told in rounds[:count]]

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Once the ranks have met, a refusal inside is told to them all, so that it is reported once."""
        try:
            yield
        except (InputError, NumericalError) as error:
            if self.world > 1 and not self._has_ended:
                self.everyones(partial(_throw, error))
            raise

    def leaders(self, work: Callable[[], T]) -> T:
        """What `work` gives on the first rank, which alone does it. So all decide alike, to the last bit."""
        values: list[Any] = self.everyones(lambda: None if self.rank else work())
        value: T = values[0]
        return value


def _throw(error: Exception) -> None:
    raise error
