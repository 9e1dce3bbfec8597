"""One pass that shares the cash in every row: it measures the outcome, and keeps the worst rows."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios import table
from srm_lightning.scenarios.blocks import StreamRows, concatenate_rows
from srm_lightning.scenarios.passes import Passes
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.decomposition.certificate import Pricing
from srm_lightning.solvers.statistics import covariances_of
from srm_lightning.solvers.yardsticks import block_losses, from_losses
from srm_lightning.streaming.rule import Rule


class Scan(NamedTuple):
    """Over all ranks.

    Attributes:
        worst: The rows that were asked for, and their `severity`.
        expected_deficit: Over all rows, whatever the level.
        mean_prices: (G,), or zeros if they weren't asked for.
        losses, weights: The system's loss in every row, and the rows' weights.
    """

    worst: StreamRows
    severity: Array
    losses: Array
    weights: Array
    expected_deficit: float
    fully_covered: float
    mean_prices: Array
    covariances: Array
    cover_two: float

    def yardsticks(self, problem: Problem, rho: float) -> dict[str, float]:
        covered = min(self.fully_covered, 1.0)
        return from_losses(self.losses, self.weights, covered, self.cover_two, rho, problem.level, problem.scale)


def scan(
    rule: Rule, totals: Tensor, cut: float, known: NDArray[np.int64], priced: tuple[Pricing, Problem] | None = None
) -> Scan:
    """Keep the rows whose severity is above the `cut`, unless their numbers are `known`.

    If it is `priced`, by a rule and on a smooth copy of the problem, the mean prices are found too.
    """
    problem, stream, passes = rule.problem, rule.stream, Passes.current()
    held = None if problem.capital_buffers is None else problem.capital_buffers.cpu().numpy()
    totals = totals.to(rule.device)
    kept: list[tuple[StreamRows, Array]] = [(stream.worst.take(slice(0)), np.empty(0))]
    of_rows: list[tuple[Array, Array]] = []
    sums: list[Any] = [0.0] * 4
    cover_two, count = 0.0, len(known) / passes.world

    def parts(_: slice, block: Sample) -> Tensor:
        cash = None if priced is None else rule.cash(block.pnl, totals)
        outcome = torch.stack([each.to(totals.dtype) for each in rule.outcome(block.pnl, totals, cash)], 1)
        return (
            outcome
            if priced is None or cash is None
            else torch.cat([outcome, priced[0](priced[1], block.pnl, cash)], 1)
        )

    def visit(rows: StreamRows, plain: Sample, sample: Sample) -> None:
        nonlocal cover_two, count, sums
        found, probabilities = sample.map(parts).cpu().numpy(), plain.weights.numpy()
        deficit, severity, is_met = found[:, :3].T
        is_new = severity > cut
        is_new[is_new] = ~np.isin(
            rows.numbers[is_new], known[slice(*known.searchsorted(rows.numbers[[0, -1]] + [0, 1]))]
        )
        kept.append((rows.take(is_new), severity[is_new]))
        count += is_new.sum()
        _require_room(int(count * passes.world), max(rows.values.shape[1], len(problem.names)))
        losses, cover_two = block_losses(plain.pnl.numpy(), held, cover_two)
        of_rows.append((losses, rows.weights.copy()))
        moves = rows.values[:, : 0 if stream.positions is None else None]
        own = (
            probabilities @ deficit,
            rows.weights @ is_met,
            probabilities @ found[:, 3:],
            covariances_of(problem, sample, moves),
        )
        sums = [total + part for total, part in zip(sums, own, strict=True)]

    rule.over("sharing", visit)
    all_sums, covers = zip(*passes.pooled([(sums, cover_two)] if of_rows else []), strict=True)
    losses, weights = map(np.concatenate, zip(*passes.pooled(of_rows), strict=True))
    worst, severity = zip(*passes.pooled(kept), strict=True)
    deficit, met, prices, covariances = (np.sum(each, 0) for each in zip(*all_sums, strict=True))
    measures = (float(deficit), float(met / weights.sum()), prices, covariances, max(covers))
    return Scan(concatenate_rows(worst), np.concatenate(severity), losses, weights, *measures)


def _require_room(rows: int, columns: int) -> None:
    if rows * columns > table.MAX_CELLS:
        raise InputError(
            f"The rows that decide this problem must fit in memory, and over {rows:,} of them do. Raise the level, or "
            "use fewer scenarios."
        )


def cut_for(severity: Tensor, weights: Tensor, share: float) -> float:
    """The severity that the worst `share` of a sample's probability lies above."""
    ordered, order = severity.sort(descending=True)
    place = int(torch.searchsorted(weights[order].cumsum(0), share))
    return float(ordered[place]) if place < len(ordered) else -torch.inf
