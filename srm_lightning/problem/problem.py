"""The problem to solve: the least total cash with E[U(X + Y)] >= B under a sharing rule."""

import copy
import math
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from srm_lightning.errors import InputError
from srm_lightning.migrations import from_stored_keys, to_stored_keys
from srm_lightning.problem.custom_utility import (
    Shape,
    cells_a_row,
    check_utility,
    estimate_supremum,
    find_shape,
    probe_points,
    register_tensors,
)
from srm_lightning.problem.exponential import Exponential
from srm_lightning.problem.kinked import Kinked
from srm_lightning.problem.sample import BLOCK_CELLS, Sample
from srm_lightning.problem.sharing import Groups, Sharing
from srm_lightning.problem.tail import Tail, find_tail
from srm_lightning.problem.utility import Expansion, FunctionUtility, Utility
from srm_lightning.scenarios.table import Moments, PerInstitution, ScenarioTable, per_institution

SKETCH_ROWS = 2048


class Problem(nn.Module):
    """A utility U, a threshold B and a sharing rule, fitted to the sizes of an evaluation sample.

    Args:
        scenarios: The evaluation sample, which is the `evaluation` of a `ScenarioDataModule`.
        utility: A `Utility`, or a function from positions (M, N) to utilities (M,). The default is `Exponential()`.
        threshold: B, the least acceptable expected utility.
        groups: Who shares cash: "all", "none", or a mapping from each group's name to its members.
        floor: The least cash that an institution may get: one number, a list or a mapping by name.
        level: Judge U by its mean over the worst 1 - level of the scenarios. At 0 that is E[U].
        buffers: e, what each institution holds already, so that U sees X + e + Y. Given as the floor is.

    Attributes:
        scale: The sum of the institutions' standard deviations. Tolerances are shares of it.
        std: Those standard deviations, (N,), with a positive stand-in for a constant column.
        group_std: Those of each group's summed P&L, (G,), with a like stand-in.
        risk_tolerance: Each institution's risk tolerance, (N,), such as 1 / alpha. The solvers count money in these units.
        measured_std: The standard deviations with no stand-in, (N,).
        shape: What probing found of a user's utility. A built-in one isn't probed: its class says what it is.
        capital_buffers: The buffers, (N,), or None if there are none.
        sketch: A few of the scenarios, the same on every rank, on which the solvers find their start.

    >>> import srm_lightning as srm
    >>> data = srm.ScenarioDataModule([[1.0, -1.0], [-1.0, 3.0]])
    >>> problem = srm.Problem(data.evaluation, srm.Exponential(alpha=2), floor=0)
    >>> problem.scale, problem.risk_tolerance.tolist()
    (3.0, [0.5, 0.5])
    """

    mean: Tensor
    std: Tensor
    measured_std: Tensor
    group_std: Tensor
    risk_tolerance: Tensor
    capital_buffers: Tensor | None

    def __init__(
        self,
        scenarios: ScenarioTable,
        utility: Utility | Callable[[Tensor], Tensor] | None = None,
        *,
        threshold: float = 0.0,
        groups: Groups = "all",
        floor: PerInstitution | None = None,
        level: float = 0.0,
        buffers: PerInstitution = 0.0,
    ) -> None:
        super().__init__()
        self.names, self.threshold = scenarios.names, float(threshold)
        self.identity = uuid.uuid4().hex  # copies share it
        self._fingerprint = scenarios.fingerprint(SKETCH_ROWS)
        self.sharing = Sharing(self.names, groups, floor)
        if not 0 <= level < 1:
            raise InputError(f"level must be at least 0 and below 1, such as 0.95 for the worst 5%; got {level:g}.")
        self.level, self._given_buffers = float(level), buffers
        held = torch.from_numpy(per_institution(buffers, self.names, "buffers"))
        self.register_buffer("capital_buffers", held if held.any() else None, persistent=False)
        sample = self.with_buffers(Sample.from_table(scenarios))
        std = self._measure(sample, scenarios.moments)
        self.sketch, self.has_scenarios = sketch_of(sample), True
        self.utility = as_utility(utility).bind(self.names, std)
        self._stated_supremum = self.utility.supremum
        if not self.utility.is_built_in:
            register_tensors(self.utility, persistent=False)
        points = self.sketch.pnl if self.utility.is_built_in else probe_points(self.sketch.pnl, self.std)
        self.check_utility(points)
        self.shape = Shape.SMOOTH if self.utility.is_built_in else find_shape(self.utility, points)
        self.tail_width = 0.0
        # A utility that sums over all pairs, say, is several times faster on blocks that stay in the cache.
        self._rows_at_once = 0
        if self.shape != Shape.SMOOTH:
            self._rows_at_once = max(2 * BLOCK_CELLS // cells_a_row(self.utility, points), 1)
        if not self.utility.is_built_in and math.isinf(self.utility.supremum):
            self.utility.supremum = estimate_supremum(self.utility, self.std + self.mean.abs())
        self.utility.check_threshold(self.threshold)
        even = self.sharing.shares(torch.ones_like(std)) * self.sharing.to_members(self.group_std)
        units = even if self.shape == Shape.FLAT else self.utility.risk_tolerance(points, even)
        self.register_buffer("risk_tolerance", units, persistent=False)

    def _measure(self, sample: Sample, whole: Moments | None) -> Tensor:
        """Record the sample's sizes, and return its standard deviations. Those of a `whole` stream are known."""
        origin = sample.pnl[0]  # measured from a row, a constant column has a deviation of exactly zero
        mean = origin + sample.accumulate(lambda _, block: [block.expect(block.pnl - origin)])[0]

        def variances(_: slice, block: Sample) -> list[Tensor]:
            centred = block.pnl - mean
            return [block.expect(centred.square()), block.expect(self.sharing.sum(centred).square())]

        std, group_std = (variance.sqrt() for variance in sample.accumulate(variances))
        if whole is not None:
            mean, std = (
                torch.from_numpy(whole.mean) + (0 if self.capital_buffers is None else self.capital_buffers),
                torch.tensor(whole.std),
            )
        self.scale = float(std.sum()) or float(mean.abs().sum()) or 1.0
        if not 1e-60 < self.scale < 1e60:
            raise InputError("The P&L is too large or too small to compute with. Restate it in other units.")
        positive = torch.where(std > 0, std, self.scale / len(std))
        self.register_buffer("mean", mean, persistent=False)
        self.register_buffer("std", positive, persistent=False)
        self.register_buffer("measured_std", std.clone(), persistent=False)
        self.register_buffer("group_std", group_std.maximum(1e-3 * self.sharing.sum(positive)), persistent=False)
        return std

    def with_buffers(self, sample: Sample) -> Sample:
        """The sample as the solvers and the networks see it, with X + e in place of the P&L X."""
        if self.capital_buffers is None:
            return sample
        return Sample(
            sample.pnl + self.capital_buffers.to(sample.pnl.dtype).to(sample.pnl.device), sample.weights, sample.sharded
        )

    def describe(self) -> dict[str, Any]:
        """The config's keys that build this problem again, but for the utility."""
        numbers = {"threshold": self.threshold, "level": self.level}
        return numbers | {"buffers": self._given_buffers, "sharing": self.sharing.describe()}

    def own_utility(self) -> Utility | None:
        """A user's utility as it was given, without the supremum that was estimated for these institutions."""
        if self.utility.is_built_in:
            return None
        utility = copy.copy(self.utility)
        utility.supremum = self._stated_supremum
        return utility

    def measurements(self) -> dict[str, Any]:
        """All that was measured on the scenarios, as numbers and CPU tensors. It holds none of their rows."""
        buffers = to_stored_keys({name: buffer.cpu() for name, buffer in self.named_buffers()})
        numbers = {"scale": self.scale, "supremum": float(self.utility.supremum), "fingerprint": self._fingerprint}
        return {"buffers": buffers, "identity": self.identity, "kinks": self.shape.value, **numbers}

    def adopt_measurements(self, sizes: dict[str, Any]) -> None:
        """Take over another copy's `sizes`, to the last bit."""
        self.scale, self.utility.supremum, self._fingerprint = sizes["scale"], sizes["supremum"], sizes["fingerprint"]
        self.shape = Shape(tuple(sizes["kinks"]))
        measured = from_stored_keys(sizes["buffers"])
        for name, buffer in self.named_buffers():
            buffer.copy_(measured.get(name, buffer))

    def is_sized_to(self, scenarios: ScenarioTable) -> bool:
        return scenarios.fingerprint(SKETCH_ROWS) == self._fingerprint

    def check_utility(self, positions: Tensor) -> None:
        """Probe a user's utility around these positions."""
        if not self.utility.is_built_in:
            check_utility(self.utility, positions, self.std)

    @property
    def units(self) -> Tensor:
        """The older name of `risk_tolerance`."""
        return self.risk_tolerance

    @property
    def held(self) -> Tensor | None:
        """The older name of `capital_buffers`."""
        return self.capital_buffers

    @property
    def max_deficit(self) -> float:
        """The largest acceptable expected deficit, or with a level its mean over the tail."""
        return self.utility.deficit_origin - self.threshold

    @property
    def group_risk_tolerance(self) -> Tensor:
        return self.sharing.sum(self.risk_tolerance)

    def deficit(self, positions: Tensor) -> Tensor:
        """How far U lies under its supremum, or under zero if it has none: positions (M, N) to deficits (M,).

        The system is acceptable when the expected deficit is at most `max_deficit`.
        """
        # A user's class may have a method `deficit` that means something else, so only its U is asked.
        if self.utility.is_built_in:
            return self.utility.deficit(positions)
        return torch.cat([Utility.deficit(self.utility, block) for block in self._blocks(positions)])

    def _blocks(self, positions: Tensor) -> Sequence[Tensor]:
        return positions.split(self._rows_at_once) if self._rows_at_once else [positions]

    def deficit_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The deficits, (M,), and dU/dz, (M, N), of a user's utility."""
        blocks = (self.utility._to_first_order(block) for block in self._blocks(positions))
        value, gradient = map(torch.cat, zip(*blocks, strict=True))
        return self.utility.deficit_origin - value, gradient

    def tail(self, sample: Sample, deficits: Tensor) -> Tail:
        """The rows that the level judges, given their deficits. It is smoothed if this problem is."""
        return find_tail(sample, deficits, self.level, self.tail_width)

    def expand(self, positions: Tensor) -> Expansion:
        return self.utility.expand(positions, self.risk_tolerance)

    def smoothed(self, width: float, tail_scale: float = 0.0) -> "Problem":
        """The same problem with the utility's kinks smoothed over `width` units, and the tail's edge over `width`
        times `tail_scale`, in utility. At zero width it is this problem.
        """
        if not width:
            return self
        if isinstance(self.utility, Kinked):
            smooth = copy.deepcopy(self)
            smooth.utility = self.utility.smoothed(width * self.risk_tolerance)
        else:
            smooth = copy.copy(self)
        smooth.tail_width = width * tail_scale
        return smooth


def as_utility(utility: Utility | Callable[[Tensor], Tensor] | None) -> Utility:
    if utility is None:
        return Exponential()
    if isinstance(utility, type) or not callable(utility):
        raise InputError(f"The utility must be an object such as Exponential(), or a function; got {utility!r}.")
    return utility if isinstance(utility, Utility) else FunctionUtility(utility)


def sketch_of(sample: Sample) -> Sample:
    """Evenly spaced rows. The worst come too, with their own weight, since they may decide everything."""
    if len(sample) <= SKETCH_ROWS:
        return sample
    worst = sample.pnl.sum(1).topk(SKETCH_ROWS // 8, largest=False).indices
    others = torch.ones(len(sample), dtype=torch.bool).index_fill_(0, worst, False).nonzero()[:, 0]
    spaced = others[torch.linspace(0, len(others) - 1, SKETCH_ROWS - len(worst), dtype=torch.float64).long()]
    rest = sample.weights[spaced] * (sample.weights[others].sum() / sample.weights[spaced].sum())
    return Sample(sample.pnl[torch.cat([worst, spaced])], torch.cat([sample.weights[worst], rest]))
