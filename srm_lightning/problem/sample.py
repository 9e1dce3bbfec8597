"""Expectations over weighted scenarios, which may be divided among several ranks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from srm_lightning.problem.devices import count_block_cells
from srm_lightning.ranks import rank_rows
from srm_lightning.scenarios.table import ScenarioTable

# Ranks send each other blocks of about this many cells.
GATHER_CELLS = 2**21


class Sample:
    """Weighted scenarios and the expectations over them, for a training batch or a whole table.

    Take every expectation with `expect`, and never with `mean`: the rows need not be equally likely, and on several
    devices each rank holds only some of them. The methods that reduce over rows then communicate, so every rank must
    call them, in the same order.

    Attributes:
        pnl: The P&L X, with shape (M, N), for this rank's M scenarios and the N institutions. Gains are positive.
        weights: The scenarios' probabilities, with shape (M,). They sum to one over all ranks together.
        sharded: Whether other ranks hold the rest of the rows.

    Example:
        >>> sample = Sample(torch.tensor([[1.0, 0.0], [3.0, -4.0]]), torch.tensor([0.75, 0.25]))
        >>> sample.expect(sample.pnl)
        tensor([ 1.5000, -1.0000])
        >>> sample.variance(sample.pnl.sum(1))
        tensor(0.7500)
    """

    # This is not a dataclass, since Lightning's precision settings would cast the fields of one to a lower precision.
    def __init__(self, pnl: Tensor, weights: Tensor, sharded: bool = False) -> None:
        self.pnl = pnl
        self.weights = weights
        self.sharded = sharded

    @classmethod
    def from_table(cls, scenarios: ScenarioTable) -> "Sample":
        """Create a sample on the CPU from a whole table, without copying its P&L."""
        return cls(torch.from_numpy(scenarios.pnl), torch.from_numpy(scenarios.probabilities))

    def __len__(self) -> int:
        """Return the number of rows on this rank."""
        return self.pnl.shape[0]

    def expect(self, values: Tensor) -> Tensor:
        """Return E[values] = sum_i weights_i values_i, over the rows of all ranks.

        Args:
            values: A number or a vector for each of this rank's scenarios, with shape (M,) or (M, K) and the dtype of
                `weights`. Flatten any further axes first.

        Returns:
            A scalar or a tensor of shape (K,), which is the same on every rank. Gradients flow through it, so a loss
            may be any function of it.
        """
        return self.sum_over_ranks(self.weights @ values)

    def expect_outer(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the expected outer product E[left right'], (K, L), of `left`, (M, K), and `right`, (M, L)."""
        return self.sum_over_ranks((left * self.weights[:, None]).T @ right)

    def variance(self, values: Tensor) -> Tensor:
        """Return the population variance E[(values - E[values])^2], with no correction for the sample's size.

        Args:
            values: A tensor of shape (M,) or (M, K), as for `expect`.

        Returns:
            A scalar, or the variance of each column with shape (K,). Gradients flow through it.
        """
        return self.expect((values - self.expect(values)).square())

    def maximum(self, values: Tensor) -> Tensor:
        """Return the maximum of `values`, (M, ...), over the rows of all ranks."""
        local_maximum = values.amax(0)
        return _all_reduce(local_maximum, dist.ReduceOp.MAX) if self.sharded else local_maximum

    def sum_over_ranks(self, partial_sum: Tensor) -> Tensor:
        """Add up a tensor over the ranks that share the sample. Gradients flow through the sum."""
        return _SumOverRanks.apply(partial_sum) if self.sharded else partial_sum  # type: ignore[no-untyped-call]

    def blocks(self) -> Iterator[tuple[slice, "Sample"]]:
        """Iterate over this rank's rows in consecutive blocks whose size suits their device.

        Yields:
            The slice of rows, and those rows as a sample. A block keeps its rows' weights and is never sharded, so its
            `expect` gives its contribution to the whole expectation, without communicating.
        """
        columns = self.pnl.shape[1]
        block_size = max(count_block_cells(self.pnl.device, columns) // columns, 1)
        if len(self) <= block_size and not self.sharded:
            yield slice(0, block_size), self
            return
        for start in range(0, len(self), block_size):
            rows = slice(start, start + block_size)
            yield rows, Sample(self.pnl[rows], self.weights[rows])

    def accumulate(self, function: Callable[[slice, "Sample"], Sequence[Tensor]]) -> list[Tensor]:
        """Compute several expectations in one pass over the blocks.

        Args:
            function: Called as `function(rows, block)` for each block. It returns the block's contribution to each
                expectation, such as `block.expect(values[rows])`.

        Returns:
            Each expectation, which is the sum of its contributions over the blocks and the ranks.
        """
        sums: list[Tensor] = []
        for rows, block in self.blocks():
            terms = function(rows, block)
            sums = [subtotal + term for subtotal, term in zip(sums, terms, strict=True)] if sums else list(terms)
        return [self.sum_over_ranks(subtotal) for subtotal in sums]

    def map(self, function: Callable[[slice, "Sample"], Tensor]) -> Tensor:
        """Compute a value for each of this rank's rows, one block at a time.

        Args:
            function: Called as `function(rows, block)` for each block. It returns one value per row of the block.

        Returns:
            The values of all the blocks in order, with shape (M, ...).
        """
        values = self.pnl.new_empty(0)
        for rows, block in self.blocks():
            block_values = function(rows, block)
            if block is self:
                return block_values
            if rows.start == 0:
                values = block_values.new_empty(len(self), *block_values.shape[1:])
            values[rows] = block_values
        return values

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> "Sample":
        """Return the sample on `device`. It is cast to `dtype` before it moves, since some devices have no float64."""
        pnl = self.pnl.to(dtype=dtype).to(device)
        weights = self.weights.to(dtype=dtype).to(device)
        return Sample(pnl, weights, self.sharded)

    def take(self, rows: Tensor) -> "Sample":
        """Return a sample of only these rows. Their weights are not renormalised."""
        return Sample(self.pnl[rows], self.weights[rows], self.sharded)

    def find_rows(self, mask: Tensor) -> Tensor:
        """Return the indices of the rows at which `mask`, (M,), is true.

        If it is true nowhere, the result is the index of the first row, since no rank may have an empty sample.
        """
        rows = mask.nonzero()[:, 0]
        return rows if len(rows) else rows.new_zeros(1)

    def shard(self, rank: int, world_size: int) -> "Sample":
        """Return the consecutive rows of a whole sample that belong to one of `world_size` ranks."""
        rows = rank_rows(len(self), rank, world_size)
        if world_size == 1:
            return self
        return Sample(self.pnl[rows], self.weights[rows], sharded=True)

    def gather(self, values: Tensor, to_all: bool = True) -> Tensor | None:
        """Gather every rank's rows of a large tensor on the CPU, sending them one block at a time.

        Args:
            values: This rank's rows, with shape (M, K).
            to_all: Whether every rank keeps the result. Otherwise only rank zero does.

        Returns:
            The rows of all ranks in the table's order, or None on a rank that does not keep them.
        """
        if not self.sharded:
            return values.cpu()
        rank, _ = _get_rank_and_world_size()
        row_counts = _gather_row_counts(len(values), values.device)
        columns = values.shape[1]
        gathered = None
        if to_all or rank == 0:
            gathered = torch.empty(sum(row_counts), columns, dtype=values.dtype)
        block_size = max(GATHER_CELLS // columns, 1)
        device = _find_communication_device(values)
        for sender, row_count in enumerate(row_counts):
            for start in range(0, row_count, block_size):
                block = values.new_empty(min(block_size, row_count - start), columns, device=device)
                if sender == rank:
                    block.copy_(values[start : start + block_size])
                dist.broadcast(block, sender)
                if gathered is not None:
                    offset = sum(row_counts[:sender]) + start
                    gathered[offset : offset + len(block)] = block.cpu()
        return gathered

    def concatenate_over_ranks(self, values: Tensor) -> Tensor:
        """Concatenate every rank's rows of `values`, (M, ...), on this rank's device.

        All the rows are sent at once, so use this only for a few numbers per row. Use `gather` for larger tensors.
        """
        if not self.sharded:
            return values
        this_rank, _ = _get_rank_and_world_size()
        row_counts = _gather_row_counts(len(values), values.device)
        # Each rank puts zeros in place of the other ranks' rows, so the sum over the ranks holds all the rows.
        parts = [
            values if rank == this_rank else values.new_zeros(row_count, *values.shape[1:])
            for rank, row_count in enumerate(row_counts)
        ]
        return _all_reduce(torch.cat(parts), dist.ReduceOp.SUM)


def _get_rank_and_world_size() -> tuple[int, int]:
    """Return this process's rank and the world size, which are 0 and 1 outside a distributed run."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


class _SumOverRanks(torch.autograd.Function):
    """A differentiable sum over the ranks, which also sums the gradients in the backward pass.

    Every rank then holds the same loss, and the average that DDP takes over the ranks is the gradient of that loss.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        return _all_reduce(values, dist.ReduceOp.SUM)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _all_reduce(gradient, dist.ReduceOp.SUM)


def _gather_row_counts(local_count: int, device: torch.device) -> list[int]:
    """Return the number of rows on each rank, given the number on this one."""
    rank, world_size = _get_rank_and_world_size()
    counts = torch.zeros(world_size, dtype=torch.int64, device=device)
    counts[rank] = local_count
    return _all_reduce(counts, dist.ReduceOp.SUM).tolist()


def _all_reduce(values: Tensor, operation: Any) -> Tensor:
    """Reduce a detached copy of `values` over the ranks, and return it on the device of `values`."""
    reduced = values.detach().to(_find_communication_device(values), copy=True).contiguous()
    dist.all_reduce(reduced, operation)
    return reduced.to(values.device)


def _find_communication_device(values: Tensor) -> torch.device | str:
    """Return the device from which `values` can be sent to other ranks. NCCL sends only CUDA tensors."""
    return "cuda" if dist.get_backend() == "nccl" and not values.is_cuda else values.device
