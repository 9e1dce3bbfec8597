"""What every command has around its work: signals, progress, and a W&B run that is closed however the work ends."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from srm_lightning.errors import Interrupted
from srm_lightning.output.terminal import ProgressBar
from srm_lightning.output.tracking import Tracker
from srm_lightning.results.record import RunRecord
from srm_lightning.results.rolling import RollingRecord
from srm_lightning.scenarios.passes import Passes
from srm_lightning.signals import Signals


@dataclass
class Life:
    """The state of one call or command.

    Attributes:
        announce: Is given the answer as soon as it is known, before its files are written.
        answer: For W&B, once those files are whole.
        drawn: Its figures, if a page has needed them.
    """

    signals: Signals
    shows_progress: bool
    announce: Callable[[Any], object]
    tracker: Tracker = field(default_factory=Tracker)
    answer: RunRecord | RollingRecord | None = None
    drawn: dict[str, Any] = field(default_factory=dict)


@contextmanager
def living(
    signals: Signals | None = None,
    shows_progress: bool = False,
    announce: Callable[[Any], object] = id,
    tell: Callable[[str], object] = lambda message: print(message, file=sys.stderr),
) -> Iterator[Life]:
    """Gradients are on inside, whatever the caller has set. At the end it will `tell` the user what W&B has to say."""
    with ExitStack() as stack, torch.inference_mode(False), torch.enable_grad():
        life = Life(signals or stack.enter_context(Signals()), shows_progress, announce)
        progress = partial(ProgressBar, True) if shows_progress else Passes.current().progress
        stack.enter_context(Passes(life.signals, progress).in_force())
        try:
            yield life
        finally:
            is_whole = life.answer is not None and not getattr(life.answer, "interrupted", False)
            exit_code = 0 if is_whole else 128 + life.signals.received if life.signals.received else 1
            with suppress(Interrupted):  # a second Ctrl-C only ends the wait for a server
                life.tracker.finish(life.answer, exit_code, life.drawn)
            for message in life.tracker.messages:
                tell(message)
