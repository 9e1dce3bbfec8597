"""Ctrl-C, SIGTERM and SLURM's usual warning signal, turned into an orderly stop."""

import os
import signal
import threading
import time
from types import FrameType
from typing import Any, Self

from srm_lightning.errors import Interrupted


class Signals:
    """Inside the block a signal raises `Interrupted`, until `defer` makes it only set `received`.

    A second Ctrl-C, over a second after the first, raises in any case.
    """

    def __init__(self, deferred: bool = False) -> None:
        self.received, self.deferred = 0, deferred
        self._since = 0.0
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            numbers = [signal.SIGINT, signal.SIGTERM, *([signal.SIGUSR1] if "SLURM_JOB_ID" in os.environ else [])]
            self._previous = {number: signal.getsignal(number) for number in numbers}
        self._listen()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def defer(self) -> None:
        """Also takes the handlers back from any library that has put in its own."""
        self.deferred = True
        self._listen()

    def _listen(self) -> None:
        for number in self._previous:
            signal.signal(number, self._handle)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        insisted = self.received and number == signal.SIGINT and time.monotonic() > self._since + 1
        if not self.received:
            self.received, self._since = number, time.monotonic()
        if insisted or not self.deferred:
            raise Interrupted(number)
