"""How many threads a problem is worth."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import ThreadpoolController

# On fewer cells than this each operation is over in microseconds.
SMALL_CELLS = 2**16


@contextmanager
def threads_for(cells: float) -> Iterator[None]:
    """Within this, a small problem uses one thread. More only wait for each other, and on a busy machine that makes it
    several times slower.

    NumPy's matrix products use one thread at any size. Its pool and torch's would take turns, each spinning on the
    cores that the other needs, which made a fund half as slow again.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1 if cells < SMALL_CELLS else before)
    try:
        with ThreadpoolController().select(threading_layer="pthreads").limit(limits=1):
            yield
    finally:
        torch.set_num_threads(before)
