"""The processes that share a computation, and how they exchange results, errors and signals."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeVar

from srm_lightning.errors import InputError, Interrupted, NumericalError, ReportedByRankZero
from srm_lightning.signals import Signals

T = TypeVar("T")

_LOST_CONNECTION = r"(gloo|nccl).*(closed by peer|reset by peer|broken pipe|remote process exited)"


@dataclass
class Ranks:
    """The processes that share a computation. The default is one process on the CPU, with no progress bar.

    The methods that exchange values are collective: every rank must call them, in the same order.

    Attributes:
        rank: The index of this process.
        world_size: The number of processes.
        device: The device on which this rank computes, as a `torch.device` or its name.
        notes: A remark for the result, if that is not the device that the settings ask for.
        signals: The signals that this process has received. A signal on any rank stops all of them.
        open_progress_bar: Returns a context manager for a bar that has the method `advance(label, done, total)`.
        launch: Starts the other processes and waits for them. It is None once they are running.
    """

    rank: int = 0
    world_size: int = 1
    device: Any = "cpu"
    notes: list[str] = field(default_factory=list)
    signals: Signals = field(default_factory=Signals)
    open_progress_bar: Callable[[], AbstractContextManager[Any]] = nullcontext
    launch: Callable[[], None] | None = None
    _has_failed: bool = field(default=False, init=False)

    @property
    def is_connected(self) -> bool:
        """Whether there are other ranks, and they are ready to exchange values with this one."""
        return self.world_size > 1 and self.launch is None

    def connect(self) -> None:
        """Start the other ranks if they are not running yet.

        From now on a signal waits for the next exchange, because no rank may leave while the others wait for it.
        """
        if self.launch is not None:
            self.launch()
            self.launch = None
        if self.world_size > 1:
            self.signals.defer()

    def run_on_all(self, function: Callable[[], T]) -> list[T]:
        """Call a function on every rank, and give all the results to every rank.

        Args:
            function: A function that takes no arguments and returns a picklable value.

        Returns:
            The value from each rank, in the order of the ranks.

        Raises:
            InputError: On every rank, if the function raises it on any.
            NumericalError: On every rank, if the function raises it on any.
            Interrupted: On every rank, if any has received a signal.
        """
        if self.world_size == 1:
            if self.signals.received:
                raise Interrupted(self.signals.received)
            return [function()]
        import torch.distributed as dist  # Commands that only read a file never import torch.

        value = None
        failure: Exception | None = None
        try:
            value = function()
        except InputError as error:
            failure = InputError(str(error))
        except NumericalError as error:
            failure = NumericalError(str(error))
        messages: list[Any] = [None] * self.world_size
        dist.all_gather_object(messages, (value, failure, self.signals.received))
        for _, failure, signal_number in messages:
            if failure or signal_number:
                self._has_failed = True
                cause = ReportedByRankZero() if self.rank else None
                raise (failure or Interrupted(signal_number)) from cause
        return [value for value, _, _ in messages]

    def run_on_rank_zero(self, function: Callable[[], T]) -> T:
        """Call a function on rank zero and broadcast its result.

        Use it for decisions that rounding could make differ between ranks. It raises as `run_on_all` does.
        """
        values: list[Any] = self.run_on_all(lambda: function() if self.rank == 0 else None)
        value: T = values[0]
        return value

    def gather_lists(self, items: list[T]) -> list[T]:
        """Concatenate every rank's list, in the order of the ranks, and leave `items` empty.

        The items are sent one at a time, because sending an object makes several copies of it.
        """
        counts = self.run_on_all(lambda: len(items))
        rounds: list[Any] = [self.run_on_all(lambda: items.pop(0) if items else None) for _ in range(max(counts))]
        return [received[rank] for rank, count in enumerate(counts) for received in rounds[:count]]

    @contextmanager
    def propagate_errors(self) -> Iterator[None]:
        """Raise on every connected rank an error that one of them raises inside, so that it is reported once."""
        try:
            yield
        except (InputError, NumericalError) as error:
            if self.is_connected and not self._has_failed:
                self.run_on_all(partial(_raise, error))
            raise


class Launcher(NamedTuple):
    """The program that started this process, the number of processes that it started, and this one's rank."""

    name: str
    process_count: int
    rank: int

    def refuse(self, message: str) -> NoReturn:
        """Raise an `InputError` that all the processes meet, and that the command line prints only on rank zero."""
        raise InputError(message) from ReportedByRankZero() if self.rank else None


def find_launcher() -> Launcher:
    """Return torchrun or SLURM's srun if either started this process, and otherwise a launcher of one process.

    A batch script has SLURM's count of tasks too, but is a single process until it calls srun. As in Lightning, a job
    that is named bash or interactive starts its processes itself.
    """
    environment = os.environ
    if "TORCHELASTIC_RUN_ID" in environment:
        return Launcher("torchrun", int(environment.get("WORLD_SIZE", 1)), int(environment.get("RANK", 0)))
    rank = int(environment.get("SLURM_PROCID", 0))
    is_task = rank > 0 or "SLURM_STEP_ID" in environment
    if is_task and environment.get("SLURM_JOB_NAME") not in ("bash", "interactive"):
        return Launcher("srun", int(environment.get("SLURM_NTASKS", 1)), rank)
    return Launcher("The launcher", 1, 0)


def rank_rows(count: int, rank: int, world_size: int) -> slice:
    """Return the consecutive rows, out of `count`, that belong to a rank. No row is padded or repeated.

    >>> [rank_rows(5, rank, 2) for rank in (0, 1)]
    [slice(0, 3, None), slice(3, 5, None)]
    """
    if count < world_size:
        raise InputError(f"{count} rows can't be divided among {world_size} devices. Use fewer devices.")
    size, remainder = divmod(count, world_size)
    start = rank * size + min(rank, remainder)
    stop = (rank + 1) * size + min(rank + 1, remainder)
    return slice(start, stop)


def is_lost_connection(error: RuntimeError) -> bool:
    """Return whether an error from torch says that another rank has gone. Gloo has no class for such errors.

    >>> is_lost_connection(RuntimeError("[gloo/transport/tcp/pair.cc:547] Connection closed by peer [127.0.0.1]:80"))
    True
    """
    return re.search(_LOST_CONNECTION, str(error), re.IGNORECASE | re.DOTALL) is not None


def _raise(error: Exception) -> None:
    raise error
