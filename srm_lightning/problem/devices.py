"""What depends on the device in plain torch code: the size of a block, and where new tensors are created."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch

# On a CPU, computations work on blocks of about this many cells, which stay in the cache.
BLOCK_CELLS = 2**17
# On a GPU, each kernel has a fixed cost, so a block is as large as leaves room for some tens of temporary arrays.
GPU_BLOCK_CELLS = 2**22
# A user's utility has a Hessian of N x N numbers in each row. On a GPU, those of a block take at most 1 GB.
GPU_HESSIAN_CELLS = 2**27


def count_block_cells(device: torch.device, institutions: int) -> int:
    """Return the number of cells in a block of scenarios on a device.

    >>> [count_block_cells(torch.device(name), 10) for name in ("cpu", "cuda")]
    [131072, 4194304]
    """
    if device.type == "cpu":
        return BLOCK_CELLS
    return max(min(GPU_BLOCK_CELLS, GPU_HESSIAN_CELLS // institutions), BLOCK_CELLS)


@contextmanager
def default_to_cpu() -> Iterator[None]:
    """Create tensors on the CPU inside a block or a decorated function, whatever torch's default device is.

    Tables come from NumPy and random numbers from the CPU's generator, and neither follows the default device. So the
    package builds everything on the CPU, and moves it to the Trainer's device explicitly.
    """
    is_cpu = torch.empty(0).device.type == "cpu"
    with nullcontext() if is_cpu else torch.device("cpu"):  # A device's context slows down every call to torch.
        yield
