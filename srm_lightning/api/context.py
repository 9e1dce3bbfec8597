"""What surrounds the work of a call or a command: signals, progress, threads, the lock and the W&B run."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

from srm_lightning.errors import Interrupted
from srm_lightning.output.terminal import ProgressBar
from srm_lightning.output.tracking import Tracker
from srm_lightning.problem.devices import default_to_cpu
from srm_lightning.ranks import Ranks
from srm_lightning.results.record import RunRecord
from srm_lightning.results.rolling import RollingRecord
from srm_lightning.signals import Signals

# A second thread saves little on fewer cells than this, and triples the time if another program has one of the cores.
# Each operation is then over in microseconds, and the threads wait for each other after every one.
SMALL_CELLS = 2**22


@dataclass
class RunContext:
    """The state of one call or command.

    Attributes:
        signals: The signals that the process has received.
        shows_progress: Whether progress bars are shown.
        on_result: Is called with the result as soon as it is known, before its files are written.
        tracker: The W&B run.
        result: The result for W&B, once its files are complete.
        figures: The result's figures, if a report has needed them.
        exit_stack: Holds the lock on the output folder until the call or command ends.
    """

    signals: Signals
    shows_progress: bool = False
    on_result: Callable[[Any], object] = lambda _: None
    tracker: Tracker = field(default_factory=Tracker)
    result: RunRecord | RollingRecord | None = None
    figures: dict[str, Any] = field(default_factory=dict)
    exit_stack: ExitStack = field(default_factory=ExitStack)

    def single_rank(self) -> Ranks:
        """Return the ranks for work in this process alone, with this context's signals and progress bar."""
        if not self.shows_progress:
            return Ranks(signals=self.signals)
        return Ranks(signals=self.signals, open_progress_bar=partial(ProgressBar, True))


@contextmanager
def run_context(
    signals: Signals | None = None,
    shows_progress: bool = False,
    on_result: Callable[[Any], object] = lambda _: None,
    print_message: Callable[[str], object] = lambda message: print(message, file=sys.stderr),
) -> Iterator[RunContext]:
    """Handle signals, enable gradients and default to the CPU inside the block, and close any W&B run at its end.

    Args:
        signals: Signal handlers that are already installed. By default the context installs its own.
        shows_progress: Whether progress bars are shown.
        on_result: Is called with the result as soon as it is known.
        print_message: Shows the user the messages about W&B at the end.
    """
    with ExitStack() as stack, torch.inference_mode(False), torch.enable_grad(), default_to_cpu():
        context = RunContext(signals or stack.enter_context(Signals()), shows_progress, on_result, exit_stack=stack)
        try:
            yield context
        finally:
            with suppress(Interrupted):  # A second Ctrl-C only ends the wait for a server.
                context.tracker.finish(context.result, _exit_code(context), context.figures)
            for message in context.tracker.messages:
                print_message(message)


@contextmanager
def limit_threads(cells: float) -> Iterator[None]:
    """Use one thread inside the block if the problem has few cells, unless the environment says how many to use.

    NumPy's matrix products use one thread at any size. Otherwise its thread pool and torch's would take turns, and each
    would spin on the cores that the other needs.
    """
    if "OMP_NUM_THREADS" in os.environ or "MKL_NUM_THREADS" in os.environ:
        yield
        return
    previous = torch.get_num_threads()
    torch.set_num_threads(1 if cells < SMALL_CELLS else previous)
    try:
        with ThreadpoolController().select(threading_layer="pthreads").limit(limits=1):
            yield
    finally:
        torch.set_num_threads(previous)


def _exit_code(context: RunContext) -> int:
    """Return the exit code to report to W&B."""
    result = context.result
    if result is not None and not (isinstance(result, RollingRecord) and result.interrupted):
        return 0
    return 128 + context.signals.received if context.signals.received else 1
