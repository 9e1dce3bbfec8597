"""The handling of Ctrl-C, SIGTERM and SLURM's usual warning signal, so that a run can stop in an orderly way."""

import os
import signal
import threading
import time
from types import FrameType
from typing import Any, Self

from srm_lightning.errors import Interrupted

# A Ctrl-C that comes more than this many seconds after the first signal interrupts even if signals are deferred.
FORCED_STOP_DELAY = 1


class Signals:
    """A context manager that handles SIGINT, SIGTERM and, under SLURM, SIGUSR1.

    Inside the block, a signal raises `Interrupted`. Once signals are deferred, a signal only sets `received`, and the
    caller stops when it is safe to do so. A Ctrl-C more than a second after the first signal raises in either case.

    Python allows only the main thread to handle signals, so in any other thread this class does nothing.

    Args:
        deferred: Whether signals are deferred from the start.

    Attributes:
        received: The number of the first signal that arrived, or 0 if none has.
        deferred: Whether a signal is only recorded, without raising an exception.
    """

    def __init__(self, deferred: bool = False) -> None:
        self.received = 0
        self.deferred = deferred
        self._received_time = 0.0
        self._previous_handlers: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            numbers = [signal.SIGINT, signal.SIGTERM]
            if "SLURM_JOB_ID" in os.environ:
                numbers.append(signal.SIGUSR1)
            self._previous_handlers = {number: signal.getsignal(number) for number in numbers}
        self._install_handlers()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def defer(self) -> None:
        """Record signals from now on instead of raising, and replace any handlers that a library has installed."""
        self.deferred = True
        self._install_handlers()

    def _install_handlers(self) -> None:
        """Make this object the handler of its signals."""
        for number in self._previous_handlers:
            signal.signal(number, self._handle)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        """Record the first signal, and raise `Interrupted` if signals are not deferred or the user forces a stop."""
        is_repeated_ctrl_c = self.received and number == signal.SIGINT
        is_forced = is_repeated_ctrl_c and time.monotonic() > self._received_time + FORCED_STOP_DELAY
        if not self.received:
            self._received_time = time.monotonic()
            self.received = number
        if is_forced or not self.deferred:
            raise Interrupted(number)
