"""How many threads a problem is worth."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

# On fewer cells than this each operation is over in microseconds.
SMALL_CELLS = 2**16


@contextmanager
def threads_for(cells: float) -> Iterator[None]:
    """Within this, a small problem uses one thread. More only wait for each other, and on a busy machine that makes it
    several times slower.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1 if cells < SMALL_CELLS else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
