"""Expectations over weighted scenarios that may be spread over several ranks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from srm_lightning.ranks import rank_rows
from srm_lightning.scenarios.table import ScenarioTable

# Work on blocks of about this many cells: they stay in the cache, and temporaries stay small.
BLOCK_CELLS = 2**17
# Ranks send each other blocks of about this many.
GATHER_CELLS = 2**21


def ranks() -> tuple[int, int]:
    """This process's rank, and how many there are."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def _meeting_device(values: Tensor) -> torch.device | str:
    return "cuda" if dist.get_backend() == "nccl" and not values.is_cuda else values.device


def _all_reduce(values: Tensor, operation: Any) -> Tensor:
    reduced = values.detach().to(_meeting_device(values), copy=True).contiguous()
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
    """Weighted scenarios, and expectations over them: a training batch, or a whole table.

    Take every expectation with `expect`, and never with `mean`: the rows need not be equally likely, and on several
    devices each rank holds only some of them. The methods that reduce over rows then communicate, so every rank must
    call them, in the same order.

    Attributes:
        pnl: X, (M, N): this rank's M scenarios of the N institutions' P&L, with gains positive.
        weights: The scenarios' probabilities, (M,). They sum to one over all ranks together.
        sharded: Whether other ranks hold the rest of the rows.

    Example:
        >>> sample = Sample(torch.tensor([[1.0, 0.0], [3.0, -4.0]]), torch.tensor([0.75, 0.25]))
        >>> sample.expect(sample.pnl)
        tensor([ 1.5000, -1.0000])
        >>> sample.variance(sample.pnl.sum(1))
        tensor(0.7500)
    """

    # Not a dataclass: Lightning's precision settings would look inside one and cast the scenarios to fewer bits.
    def __init__(self, pnl: Tensor, weights: Tensor, sharded: bool = False) -> None:
        self.pnl, self.weights, self.sharded = pnl, weights, sharded

    @classmethod
    def from_table(cls, scenarios: ScenarioTable) -> "Sample":
        """A whole table, on the CPU, sharing its memory."""
        return cls(torch.from_numpy(scenarios.pnl), torch.from_numpy(scenarios.probabilities))

    def __len__(self) -> int:
        """How many rows this rank holds."""
        return self.pnl.shape[0]

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> "Sample":
        """The sample on `device`. It is cast to `dtype` first, since some devices have no float64."""
        return Sample(self.pnl.to(dtype=dtype).to(device), self.weights.to(dtype=dtype).to(device), self.sharded)

    def shard(self, rank: int, world: int) -> "Sample":
        """This rank's consecutive share of a whole sample."""
        rows = rank_rows(len(self), rank, world)
        return self if world == 1 else Sample(self.pnl[rows], self.weights[rows], True)

    def gather(self, values: Tensor, to_all: bool = True) -> Tensor | None:
        """Every rank's rows of `values`, (M, K), in the table's order, on the CPU. They travel a block at a time.

        Unless they go `to_all`, the ranks other than the first keep none, and get None.
        """
        if not self.sharded:
            return values.cpu()
        rank, counts = ranks()[0], self._counts(len(values), values.device)
        whole = torch.empty(sum(counts), values.shape[1], dtype=values.dtype) if to_all or not rank else None
        size, device = max(GATHER_CELLS // values.shape[1], 1), _meeting_device(values)
        for sender, count in enumerate(counts):
            for start in range(0, count, size):
                block = values.new_empty(min(size, count - start), values.shape[1], device=device)
                if sender == rank:
                    block.copy_(values[start : start + size])
                dist.broadcast(block, sender)
                if whole is not None:
                    whole[sum(counts[:sender]) + start :][: len(block)] = block.cpu()
        return whole

    @staticmethod
    def _counts(own: int, device: torch.device) -> list[int]:
        """Each rank's number of rows."""
        rank, world = ranks()
        counts = torch.zeros(world, dtype=torch.int64, device=device)
        counts[rank] = own
        return _all_reduce(counts, dist.ReduceOp.SUM).tolist()

    def from_all_ranks(self, values: Tensor) -> Tensor:
        """Every rank's rows of `values`, on this rank's device. It is for a few numbers a row."""
        if not self.sharded:
            return values
        rank, sizes = ranks()[0], self._counts(len(values), values.device)
        parts = [
            values if each == rank else values.new_zeros(size, *values.shape[1:]) for each, size in enumerate(sizes)
        ]
        return _all_reduce(torch.cat(parts), dist.ReduceOp.SUM)

    def rows_where(self, chosen: Tensor) -> Tensor:
        """The indices at which `chosen`, (M,), is true; or the first row if none is, since no rank may be empty."""
        rows = chosen.nonzero()[:, 0]
        return rows if len(rows) else rows.new_zeros(1)

    def take(self, rows: Tensor) -> "Sample":
        """Only these rows, with the weights that they have."""
        return Sample(self.pnl[rows], self.weights[rows], self.sharded)

    def expect(self, values: Tensor) -> Tensor:
        """E[values] = sum_i weights_i values_i, over the rows of all ranks.

        Args:
            values: A number or a vector for each of this rank's scenarios, (M,) or (M, K), in the dtype of `weights`.
                Flatten any further axes first.

        Returns:
            A scalar or (K,), the same on every rank. Gradients flow through it, so a loss may be any function of it.
        """
        return self.total(self.weights @ values)

    def expect_outer(self, left: Tensor, right: Tensor) -> Tensor:
        """E[left right'], (K, L), for `left` (M, K) and `right` (M, L)."""
        return self.total((left * self.weights[:, None]).T @ right)

    def variance(self, values: Tensor) -> Tensor:
        """E[(values - E[values])^2]: the population variance, with no correction for the sample's size.

        Args:
            values: (M,) or (M, K), as for `expect`.

        Returns:
            A scalar, or each column's variance, (K,). Gradients flow through it.
        """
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
        if len(self) <= size and not self.sharded:
            yield slice(0, size), self
            return
        for start in range(0, len(self), size):
            rows = slice(start, start + size)
            yield rows, Sample(self.pnl[rows], self.weights[rows])

    def accumulate(self, parts: Callable[[slice, "Sample"], Sequence[Tensor]]) -> list[Tensor]:
        """Several expectations in one pass over the blocks.

        `parts(rows, block)` returns a block's part of each, such as `block.expect(values[rows])`. Those are summed over
        the blocks and the ranks.
        """
        sums: list[Tensor] = []
        for rows, block in self.blocks():
            block_parts = parts(rows, block)
            sums = [a + b for a, b in zip(sums, block_parts, strict=True)] if sums else list(block_parts)
        return [self.total(partial) for partial in sums]

    def map(self, function: Callable[[slice, "Sample"], Tensor]) -> Tensor:
        """A value for each of this rank's rows, (M, ...): `function(rows, block)`, computed a block at a time."""
        values = self.pnl.new_empty(0)
        for rows, block in self.blocks():
            part = function(rows, block)
            if block is self:
                return part
            if rows.start == 0:
                values = part.new_empty(len(self), *part.shape[1:])
            values[rows] = part
        return values
