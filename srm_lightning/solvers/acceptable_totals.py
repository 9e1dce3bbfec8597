"""Group totals that make the system acceptable, with what it takes to prove their bracket again."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import tail_mean


@dataclass(frozen=True, eq=False)
class AcceptableTotals:
    """Group totals that make the system acceptable, so that their sum is an upper bound on rho.

    Attributes:
        totals: Those totals, (G,).
        anchor: The optimal totals of the smoothed problem, (G,), at which marginal utilities are read. For a smooth
            utility they are `totals`.
        width: The width, in units, over which the kinks were smoothed. Zero for a smooth problem.
        binding: Whether the constraint on E[U] binds. It doesn't if the floor alone is acceptable.
        tail_scale: The tail's edge was smoothed over `width` times this, in utility.
        cut_points: After cutting planes, the totals, (K, G), at which the cuts that prove the lower bound were taken.
        cut_multipliers: Those cuts' multipliers, (K,).
        stress: Under the piecewise linear utility, the rule that gives the density: a `Stress`, as tensors.
    """

    totals: Tensor
    anchor: Tensor
    width: float = 0.0
    binding: bool = True
    tail_scale: float = 0.0
    cut_points: Tensor | None = None
    cut_multipliers: Tensor | None = None
    stress: dict[str, Tensor] | None = None

    @property
    def upper(self) -> float:
        return float(self.totals.sum())

    def to(self, device: torch.device | str) -> "AcceptableTotals":
        moved: dict[str, Any] = {key: value.to(device) for key, value in vars(self).items() if torch.is_tensor(value)}
        return replace(self, **moved)

    def smoothed(self, problem: Problem) -> Problem:
        """The problem of which `anchor` is the optimum."""
        return problem.smoothed(self.width, self.tail_scale)


def acceptable_at_floor(problem: Problem, sample: Sample) -> bool:
    """Whether there is a floor, and it is acceptable by itself."""
    floor = problem.sharing.floor
    return floor is not None and expected_deficit(problem, sample, floor.expand_as(sample.pnl)) <= problem.max_deficit


def expected_deficit(problem: Problem, sample: Sample, cash: Tensor) -> float:
    """E[deficit(X + Y)] for the `cash` Y, (M, N); with a level, its mean over the tail."""
    deficits = sample.map(lambda rows, block: problem.deficit(block.pnl + cash[rows]))
    return float(tail_mean(sample, deficits, problem.level))
