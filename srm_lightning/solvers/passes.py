"""Passes that a solver makes over a stream."""

import copy
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.networks.cash import CashNetwork, float64_copy
from srm_lightning.problem.problem import Problem, keep_utility_on_cpu
from srm_lightning.problem.sample import Sample
from srm_lightning.ranks import Ranks
from srm_lightning.scenarios import table as limits
from srm_lightning.scenarios.blocks import StreamRows, concatenate_rows
from srm_lightning.scenarios.source import Block
from srm_lightning.scenarios.stream import StreamBlock, StreamSource
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.solution import Solution

T = TypeVar("T")


class Outcome(NamedTuple):
    """How bad each of M rows is, once the cash has been shared.

    Attributes:
        severity: The deficit, with shape (M,). The covered rows of a default fund all have a deficit of zero, so their
            severity is minus the cash that is left in the pot which comes nearest to being exhausted.
        is_covered: Whether every institution ends with a position of at least zero, with shape (M,).
    """

    severity: Tensor
    is_covered: Tensor


class Scan(NamedTuple, Generic[T]):
    """The result of `StreamPasses.scan`: the severe `rows`, their `severity`, and the merged `measurements`."""

    rows: StreamRows
    severity: Array
    measurements: T


class StreamSolution(NamedTuple):
    """The optimum of a whole stream, in a form that takes little memory.

    Attributes:
        solve_rows: Gives the solution for any rows of the stream, which must be on the device of the passes.
        severe_rows: The rows to keep for the result, in addition to those with the largest losses.
    """

    solve_rows: Callable[[Sample], Solution]
    severe_rows: StreamRows


class StreamPasses:
    """The passes over a stream for one problem. Every rank must make the same passes, in the same order.

    Attributes:
        source: The stream.
        ranks: The processes that share each pass.
        device: Where the blocks are computed.
        problem: A copy of the problem on that device.
        notes: A remark for the result, if a user's utility can't run on that device.
        network: A float64 copy of the trained network that proposes the cash, if there is one.
    """

    def __init__(self, problem: Problem, source: StreamSource, ranks: Ranks, network: CashNetwork | None) -> None:
        device = torch.device(ranks.device)
        self.source = source
        self.ranks = ranks
        self.device = device
        self.problem = copy.deepcopy(problem)
        self.notes = keep_utility_on_cpu(self.problem, device)
        self.problem.to(device)
        self.network = None if network is None else float64_copy(network, device)

    def reduce(self, label: str, function: Callable[[StreamBlock, Sample], T], merge: Callable[[list[T]], T]) -> T:
        """Call a function on every block, and merge the results, as `ScenarioSource.reduce_blocks` does.

        The function also gets the block as a sample on the device, with the buffers added. The progress bar shows the
        `label`.
        """

        def visit(block: StreamBlock) -> T:
            return function(block, block_sample(self.problem, block, self.device))

        return self.source.reduce_blocks(visit, merge, self.ranks, label)

    def scan(
        self,
        measure: Callable[[StreamBlock, Sample], tuple[Array, T]],
        merge: Callable[[list[T]], T],
        cutoff: float,
        known_rows: StreamRows,
    ) -> Scan[T]:
        """Make a pass that collects the most severe rows, and measures something else on the way.

        Args:
            measure: Returns the severity of each row of a block, and the block's measurements.
            merge: Combines the measurements of consecutive blocks.
            cutoff: The rows with a higher severity than this are collected.
            known_rows: Rows that the caller has already. They are not collected again.

        Raises:
            InputError: If the collected rows would not fit in memory.
        """
        known_numbers = np.sort(known_rows.numbers)
        world_size = self.ranks.world_size
        kept_count = len(known_numbers) / world_size

        def scan_block(block: StreamBlock, sample: Sample) -> Scan[T]:
            nonlocal kept_count
            severity, measurements = measure(block, sample)
            numbers = block.rows.numbers
            first, last = known_numbers.searchsorted([numbers[0], numbers[-1] + 1])
            is_new = severity > cutoff
            is_new[is_new] = ~np.isin(numbers[is_new], known_numbers[first:last])
            kept_count += is_new.sum()
            _check_memory(int(kept_count * world_size), max(block.rows.values.shape[1], block.pnl.shape[1]))
            return Scan(block.rows.take(is_new), severity[is_new], measurements)

        def merge_scans(scans: list[Scan[T]]) -> Scan[T]:
            return Scan(
                concatenate_rows([scan.rows for scan in scans]),
                np.concatenate([scan.severity for scan in scans]),
                merge([scan.measurements for scan in scans]),
            )

        return self.reduce("sharing", scan_block, merge_scans)


def block_sample(problem: Problem, block: Block, device: torch.device | str = "cpu") -> Sample:
    """Return a block as the solvers see it: as tensors on the device, with the buffers added to the P&L."""
    sample = Sample(torch.from_numpy(block.pnl), torch.from_numpy(block.probabilities))
    return problem.with_buffers(sample.to(device))


def sum_lists(parts: list[list[Any]]) -> list[Any]:
    """Add up several lists of numbers or arrays, element by element. It merges the results of additive passes."""
    return [sum(values) for values in zip(*parts, strict=True)]


def _check_memory(rows: int, columns: int) -> None:
    if rows * columns > limits.MAX_CELLS:
        raise InputError(
            f"The rows that decide this problem must fit in memory, and there are over {rows:,} of them. Raise the "
            "level, or use fewer scenarios."
        )
