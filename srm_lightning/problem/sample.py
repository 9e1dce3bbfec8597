"""Expectations over weighted scenarios that may be spread over several ranks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.scenarios.table import Scenarios

# Work on blocks of about this many cells: they stay in the cache, and temporaries stay small.
BLOCK_CELLS = 2**17


def ranks() -> tuple[int, int]:
    """This process's rank, and how many there are."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def _all_reduce(values: Tensor, operation: Any) -> Tensor:
    device = "cuda" if dist.get_backend() == "nccl" and not values.is_cuda else values.device
    reduced = values.detach().to(device, copy=True).contiguous()
    dist.all_reduce(reduced, operation)
    return reduced.to(values.device)


class _SumOverRanks(torch.autograd.Function):
    """Sums in both directions. Every rank then holds the same loss, and DDP's average is its gradient."""

    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        return _all_reduce(values, dist.ReduceOp.SUM)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _all_reduce(gradient, dist.ReduceOp.SUM)


class Sample:
    """This rank's scenarios: `pnl` (M, N), and `weights` (M,) that sum to one over all ranks.

    >>> sample = Sample(torch.tensor([[1.0], [3.0]]), torch.tensor([0.75, 0.25]))
    >>> sample.expect(sample.pnl)
    tensor([1.5000])
    """

    # Not a dataclass: Lightning's precision settings would look inside one and round the scenarios.
    def __init__(self, pnl: Tensor, weights: Tensor, sharded: bool = False) -> None:
        self.pnl, self.weights, self.sharded = pnl, weights, sharded

    @classmethod
    def of(cls, scenarios: Scenarios) -> "Sample":
        return cls(torch.from_numpy(scenarios.pnl), torch.from_numpy(scenarios.probabilities))

    def __len__(self) -> int:
        return len(self.pnl)

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> "Sample":
        return Sample(self.pnl.to(dtype=dtype).to(device), self.weights.to(dtype=dtype).to(device), self.sharded)

    def shard(self) -> "Sample":
        """This rank's consecutive share of a whole sample. No row is padded or repeated."""
        rank, world = ranks()
        if world == 1:
            return self
        if len(self) < world:
            raise InputError(f"{len(self)} rows can't be divided among {world} devices. Use fewer devices.")
        return Sample(self.pnl.tensor_split(world)[rank], self.weights.tensor_split(world)[rank], True)

    def gather(self, values: Tensor) -> Tensor:
        """Every rank's rows of `values`, in the table's order, on the CPU."""
        if not self.sharded:
            return values.cpu()
        parts: list[Any] = [None] * ranks()[1]
        dist.all_gather_object(parts, values.cpu().contiguous())
        return torch.cat(parts)

    def expect(self, values: Tensor) -> Tensor:
        """E[values] over the first axis, across all ranks, with correct gradients."""
        return self.total(self.weights @ values)

    def expect_outer(self, left: Tensor, right: Tensor) -> Tensor:
        """E[left right'] for one vector of each a scenario."""
        return self.total((left * self.weights[:, None]).T @ right)

    def variance(self, values: Tensor) -> Tensor:
        return self.expect((values - self.expect(values)).square())

    def total(self, partial: Tensor) -> Tensor:
        """The sum over ranks of each one's part."""
        return _SumOverRanks.apply(partial) if self.sharded else partial  # type: ignore[no-untyped-call]

    def maximum(self, values: Tensor) -> Tensor:
        """The largest of `values` over the first axis, across all ranks."""
        largest = values.amax(0)
        return _all_reduce(largest, dist.ReduceOp.MAX) if self.sharded else largest

    def blocks(self) -> Iterator[tuple[slice, "Sample"]]:
        """Consecutive blocks of rows. A block's `expect` is its part of the expectation."""
        size = max(BLOCK_CELLS // self.pnl.shape[1], 1)
        for start in range(0, len(self), size):
            rows = slice(start, start + size)
            yield rows, Sample(self.pnl[rows], self.weights[rows])

    def accumulate(self, parts: Callable[[slice, "Sample"], Sequence[Tensor]]) -> list[Tensor]:
        """Several expectations in one pass: `parts` gives a block's part of each."""
        sums: list[Tensor] = []
        for rows, block in self.blocks():
            found = parts(rows, block)
            sums = [a + b for a, b in zip(sums, found, strict=True)] if sums else list(found)
        return [self.total(partial) for partial in sums]

    def map(self, function: Callable[[slice, "Sample"], Tensor]) -> Tensor:
        """A value for each of this rank's rows, computed a block at a time."""
        values = self.pnl.new_empty(0)
        for rows, block in self.blocks():
            part = function(rows, block)
            if rows.start == 0:
                values = part.new_empty(len(self), *part.shape[1:])
            values[rows] = part
        return values
