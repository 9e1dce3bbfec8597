"""How many threads a problem is worth."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import ThreadpoolController

from srm_lightning.scenarios.sources import ScenarioSource

# A second thread saves little on fewer cells than this, and where another program has a core it costs threefold: each
# operation is over in microseconds, and the threads wait for each other after every one.
SMALL_CELLS = 2**22


def cells_of(split: ScenarioSource) -> int:
    if split.stream is not None:
        return split.stream.rows * len(split.evaluation.names)
    return max(split.training.pnl.size, split.evaluation.pnl.size)


@contextmanager
def threads_for(cells: float) -> Iterator[None]:
    """Within this, a small problem uses one thread, unless the environment says how many to use.

    NumPy's matrix products use one thread at any size. Its pool and torch's would take turns, each spinning on the
    cores that the other needs, which made a fund half as slow again.
    """
    if {"OMP_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ):
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(1 if cells < SMALL_CELLS else before)
    try:
        with ThreadpoolController().select(threading_layer="pthreads").limit(limits=1):
            yield
    finally:
        torch.set_num_threads(before)
