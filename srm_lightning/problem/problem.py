"""The optimisation problem that defines the systemic risk measure rho.

For the P&L X and the capital buffers e, the problem is to find the cash Y that solves

    rho = min sum_g c_g   subject to   sum_{n in g} Y_n = c_g for each group g, in every scenario,
                                       Y >= floor,
                                       E[U(X + e + Y)] >= B.

With a level, a mean over the worst scenarios replaces the expectation (see `tail.py`). The paper's primal problem is
the case with one group and no floor, buffers or level. Shapes count M scenarios, N institutions and G groups.
"""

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
    UtilityOnCpu,
    UtilityShape,
    can_run_on,
    check_utility,
    count_cells_per_row,
    estimate_supremum,
    find_shape,
    make_probe_points,
    register_tensors,
)
from srm_lightning.problem.devices import count_block_cells, default_to_cpu
from srm_lightning.problem.exponential import Exponential
from srm_lightning.problem.kinked import KinkedUtility
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import Groups, Sharing
from srm_lightning.problem.tail import Tail, find_tail
from srm_lightning.problem.utility import Expansion, FunctionUtility, Utility
from srm_lightning.scenarios.table import Moments, PerInstitution, ScenarioTable, parse_per_institution

# The most rows that a problem's sketch may have.
SKETCH_ROWS = 2048
# This many of a sketch's rows are the worst scenarios of the sample.
_WORST_SKETCH_ROWS = SKETCH_ROWS // 8
# A P&L whose scale is outside these limits is refused.
_MIN_SCALE = 1e-60
_MAX_SCALE = 1e60
# A group's standard deviation is taken to be at least this fraction of the sum of its members' standard deviations.
_MIN_GROUP_STD_FRACTION = 1e-3
# A user's utility is tried on this many scenarios to see whether it runs on a device.
_TRIAL_ROWS = 8


class Problem(nn.Module):
    """The problem of finding the least total cash Y for which E[U(X + Y)] >= B, under a sharing rule.

    A problem holds the utility U, the threshold B, the sharing rule, and some statistics of the evaluation sample X.
    Shapes count M scenarios, N institutions and G groups.

    Args:
        scenarios: The evaluation sample, which is the `evaluation` of a `ScenarioDataModule`.
        utility: A `Utility`, or a function from positions (M, N) to utilities (M,). The default is `Exponential()`.
        threshold: B, the least acceptable expected utility.
        groups: The institutions that share cash: "all", "none", or a mapping from each group's name to its members.
        floor: The least cash that an institution may receive: one number for all, a list in column order, or a mapping
            from institution to number. None means no limit.
        level: The tail level. The constraint applies to the mean of U over the worst 1 - level of the scenarios,
            which is E[U] when the level is 0.
        buffers: e, the capital that each institution already holds, in the same forms as `floor`. U is then evaluated
            at X + e + Y.

    Attributes:
        scale: The sum of the institutions' standard deviations. Tolerances are fractions of it.
        std: Those standard deviations, with shape (N,). A constant column gets a positive substitute.
        group_std: The standard deviation of each group's summed P&L, with shape (G,). It is also kept positive.
        risk_tolerance: Each institution's risk tolerance, such as 1 / alpha, with shape (N,). The solvers measure an
            institution's money in multiples of it.
        measured_std: The standard deviations without any substitute, with shape (N,).
        shape: Whether a user's utility was found to be smooth, kinked or piecewise linear. A built-in utility is not
            probed and is always marked as smooth here, since its class says whether it has kinks.
        capital_buffers: The buffers e, with shape (N,), or None if they are all zero.
        sketch: A small weighted subsample of X + e, on which the solvers find their starting point. It is the same on
            every rank.

    Example:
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

    @default_to_cpu()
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
        self.names = scenarios.names
        self.threshold = float(threshold)
        self.identity = uuid.uuid4().hex  # Copies of this problem keep the same identity.
        self._fingerprint = scenarios.fingerprint(SKETCH_ROWS)
        self.sharing = Sharing(self.names, groups, floor)

        if not 0 <= level < 1:
            raise InputError(f"level must be at least 0 and below 1, such as 0.95 for the worst 5%; got {level:g}.")
        self.level = float(level)
        self.tail_width = 0.0  # Only a smoothed copy has a positive width.

        self._given_buffers = buffers
        capital_buffers = torch.from_numpy(parse_per_institution(buffers, self.names, "buffers"))
        self.register_buffer("capital_buffers", capital_buffers if capital_buffers.any() else None, persistent=False)

        sample = self.with_buffers(Sample.from_table(scenarios))
        std = self._register_statistics(sample, scenarios.moments)
        self.sketch = make_sketch(sample)
        self.has_scenarios = True  # It is False for a problem that was rebuilt from a checkpoint or a policy.

        self.utility = as_utility(utility).bind(self.names, std)
        self._stated_supremum = self.utility.supremum
        self.shape = UtilityShape.SMOOTH
        self._cells_per_row = 0  # Zero means that U is evaluated on all the rows at once.
        if self.utility.is_built_in:
            points = self.sketch.pnl
        else:
            register_tensors(self.utility, persistent=False)
            self.utility.cpu()
            points = make_probe_points(self.sketch.pnl, self.std)
            self._probe_custom_utility(points)
        self.utility.check_threshold(self.threshold)
        self.register_buffer("risk_tolerance", self._estimate_risk_tolerance(points), persistent=False)

    def _register_statistics(self, sample: Sample, stream_moments: Moments | None) -> Tensor:
        """Set the problem's scale, and register its mean and standard deviations as buffers of the module.

        Args:
            sample: The evaluation sample, including the capital buffers.
            stream_moments: The moments of the whole stream, if the sample is only a subsample of one. They replace the
                sample's mean and the institutions' standard deviations.

        Returns:
            The institutions' standard deviations, with shape (N,), which are zero for constant columns.

        Raises:
            InputError: If the P&L is too large or too small to compute with.
        """
        # Measuring from one of the rows gives a constant column a standard deviation of exactly zero.
        origin = sample.pnl[0]
        mean = origin + sample.accumulate(lambda _, block: [block.expect(block.pnl - origin)])[0]

        def compute_variances(_: slice, block: Sample) -> list[Tensor]:
            centred = block.pnl - mean
            return [block.expect(centred.square()), block.expect(self.sharing.sum(centred).square())]

        variance, group_variance = sample.accumulate(compute_variances)
        std = variance.sqrt()
        if stream_moments is not None:
            buffers = 0 if self.capital_buffers is None else self.capital_buffers
            mean = torch.from_numpy(stream_moments.mean) + buffers
            std = torch.tensor(stream_moments.std)

        # A table without any risk takes its scale from its means, or is given the scale 1 if those are zero too.
        self.scale = float(std.sum()) or float(mean.abs().sum()) or 1.0
        if not _MIN_SCALE < self.scale < _MAX_SCALE:
            raise InputError("The P&L is too large or too small to compute with. Restate it in other units.")

        positive_std = torch.where(std > 0, std, self.scale / len(std))
        min_group_std = _MIN_GROUP_STD_FRACTION * self.sharing.sum(positive_std)
        self.register_buffer("mean", mean, persistent=False)
        self.register_buffer("std", positive_std, persistent=False)
        self.register_buffer("measured_std", std.clone(), persistent=False)
        self.register_buffer("group_std", group_variance.sqrt().maximum(min_group_std), persistent=False)
        return std

    def _probe_custom_utility(self, points: Tensor) -> None:
        """Check a user's utility at some points, (K, N), and record its shape, its block size and its supremum."""
        self.check_utility(points)
        self.shape = find_shape(self.utility, points)
        if self.shape != UtilityShape.SMOOTH:
            # A utility that sums over all pairs, for example, is several times faster on blocks that stay in the cache.
            self._cells_per_row = count_cells_per_row(self.utility, points)
        if math.isinf(self.utility.supremum):
            self.utility.supremum = estimate_supremum(self.utility, self.std + self.mean.abs())

    def _estimate_risk_tolerance(self, points: Tensor) -> Tensor:
        """Return each institution's risk tolerance, (N,), from the utility's curvature at some points, (K, N).

        If the utility has no usable curvature, each group's standard deviation is divided equally among its members.
        """
        equal_fractions = self.sharing.normalise_within_groups(torch.ones_like(self.std))
        fallback = equal_fractions * self.sharing.to_members(self.group_std)
        if self.shape == UtilityShape.FLAT:
            return fallback
        return self.utility.risk_tolerance(points, fallback)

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
        """The largest acceptable expected deficit: sup U - B, or -B if U is unbounded.

        With a level, the limit applies to the mean deficit over the tail.
        """
        return self.utility.deficit_origin - self.threshold

    @property
    def group_risk_tolerance(self) -> Tensor:
        """The sum of the members' risk tolerances in each group, with shape (G,)."""
        return self.sharing.sum(self.risk_tolerance)

    def with_buffers(self, sample: Sample) -> Sample:
        """Return the sample with X + e in place of the P&L X, which is the form that solvers and networks take."""
        if self.capital_buffers is None:
            return sample
        buffers = self.capital_buffers.to(sample.pnl.dtype).to(sample.pnl.device)
        return Sample(sample.pnl + buffers, sample.weights, sample.sharded)

    def deficit(self, positions: Tensor) -> Tensor:
        """Return the deficit sup U - U(z) in each scenario, or -U(z) if U is unbounded.

        The system is acceptable when the expected deficit is at most `max_deficit`.

        Args:
            positions: z = X + e + Y, with shape (M, N).

        Returns:
            The deficits, with shape (M,).
        """
        if self.utility.is_built_in:
            return self.utility.deficit(positions)
        # A user's class may have a method `deficit` that means something else, so call the base class's method.
        return torch.cat([Utility.deficit(self.utility, block) for block in self._split_into_blocks(positions)])

    def deficit_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the deficits, (M,), and the gradient dU/dz, (M, N), of a user's utility at the positions, (M, N)."""
        results = (self.utility._compute_first_order(block) for block in self._split_into_blocks(positions))
        value_blocks, gradient_blocks = zip(*results, strict=True)
        values = torch.cat(value_blocks)
        gradient = torch.cat(gradient_blocks)
        return self.utility.deficit_origin - values, gradient

    def _split_into_blocks(self, positions: Tensor) -> Sequence[Tensor]:
        """Split the positions into the blocks of rows on which a user's utility is evaluated."""
        if not self._cells_per_row:
            return [positions]
        cells = 2 * count_block_cells(positions.device, len(self.names))
        return torch.split(positions, max(cells // self._cells_per_row, 1))

    def expand(self, positions: Tensor) -> Expansion:
        """Return the second-order expansion of the utility at the positions, which have shape (M, N)."""
        return self.utility.expand(positions, self.risk_tolerance)

    def tail(self, sample: Sample, deficits: Tensor) -> Tail:
        """Find the worst 1 - level of the sample's scenarios, from their deficits, (M,).

        The edge of the tail is smoothed if this problem is a smoothed copy.
        """
        return find_tail(sample, deficits, self.level, self.tail_width)

    def smoothed(self, width: float, tail_scale: float = 0.0) -> "Problem":
        """Return a copy of the problem in which the kinks of a built-in utility and the edge of the tail are smoothed.

        Args:
            width: The width over which the utility's kinks are smoothed, as a multiple of each risk tolerance.
            tail_scale: An amount of utility. The edge of the tail is smoothed over `width` times this amount.

        Returns:
            The smoothed copy, or this problem itself if the width is zero.
        """
        if not width:
            return self
        if isinstance(self.utility, KinkedUtility):
            smooth = copy.deepcopy(self)
            smooth.utility = self.utility.smoothed(width * self.risk_tolerance)
        else:
            smooth = copy.copy(self)
        smooth.tail_width = width * tail_scale
        return smooth

    def check_utility(self, positions: Tensor) -> None:
        """Check that a user's utility is finite, increasing and concave around the positions, (M, N).

        Raises:
            InputError: If it is not. A built-in utility is not checked.
        """
        if not self.utility.is_built_in:
            check_utility(self.utility, positions, self.std)

    def is_sized_to(self, scenarios: ScenarioTable) -> bool:
        """Return whether the problem was built from these scenarios, judging by a fingerprint of some of their rows."""
        return scenarios.fingerprint(SKETCH_ROWS) == self._fingerprint

    def describe(self) -> dict[str, Any]:
        """Return the config keys that rebuild this problem, except for the utility's section."""
        return {
            "threshold": self.threshold,
            "level": self.level,
            "buffers": self._given_buffers,
            "sharing": self.sharing.describe(),
        }

    def own_utility(self) -> Utility | None:
        """Return a copy of the user's utility, or None if the utility is built in.

        The copy has the supremum that the user stated, and not the one that was estimated for these institutions.
        """
        if self.utility.is_built_in:
            return None
        utility = copy.copy(self.utility)
        utility.supremum = self._stated_supremum
        return utility

    def measurements(self) -> dict[str, Any]:
        """Return everything that was measured on the scenarios, as plain values and CPU tensors.

        Checkpoints store the result. It contains no rows of the scenarios.
        """
        return {
            "buffers": to_stored_keys({name: buffer.cpu() for name, buffer in self.named_buffers()}),
            "identity": self.identity,
            "kinks": self.shape.value,
            "scale": self.scale,
            "supremum": float(self.utility.supremum),
            "fingerprint": self._fingerprint,
        }

    def adopt_measurements(self, sizes: dict[str, Any]) -> None:
        """Overwrite this problem's measurements with those of another copy, so that the two agree exactly.

        Args:
            sizes: The result of the other copy's `measurements`. The identity in it is not copied.
        """
        self.scale = sizes["scale"]
        self.utility.supremum = sizes["supremum"]
        self._fingerprint = sizes["fingerprint"]
        self.shape = UtilityShape(tuple(sizes["kinks"]))
        stored_buffers = from_stored_keys(sizes["buffers"])
        for name, buffer in self.named_buffers():
            buffer.copy_(stored_buffers.get(name, buffer))


def as_utility(utility: Utility | Callable[[Tensor], Tensor] | None) -> Utility:
    """Convert a utility argument to a `Utility`: wrap a function, and replace None with `Exponential()`.

    Raises:
        InputError: If the argument is a class, or is not callable.
    """
    if utility is None:
        return Exponential()
    if isinstance(utility, type) or not callable(utility):
        raise InputError(f"The utility must be an object such as Exponential(), or a function; got {utility!r}.")
    return utility if isinstance(utility, Utility) else FunctionUtility(utility)


def keep_utility_on_cpu(problem: Problem, device: torch.device, dtype: torch.dtype = torch.float64) -> list[str]:
    """Make a problem compute a user's utility on the CPU, if it can't run on a device in this precision.

    Returns:
        The notes for the result: one if the utility was moved, and otherwise none.
    """
    utility = problem.utility
    if device.type == "cpu" or utility.is_built_in or isinstance(utility, UtilityOnCpu):
        return []
    if can_run_on(utility, problem.sketch.pnl[:_TRIAL_ROWS], device, dtype):
        return []
    problem.utility = UtilityOnCpu(utility.cpu())
    return [
        f"The utility failed on the {device.type} device, so it was computed on the CPU, which is slower. To make it "
        "fast, write it as a subclass of Utility that keeps its tensors in attributes or with register_buffer, and "
        "not in closures, globals or lists."
    ]


def make_sketch(sample: Sample) -> Sample:
    """Return a weighted subsample of at most `SKETCH_ROWS` rows that represents the whole sample.

    The rows with the lowest summed P&L are all kept, with their weights unchanged, since they may decide the answer.
    The rest are evenly spaced among the other rows, and are reweighted to carry the total weight of those rows.
    """
    if len(sample) <= SKETCH_ROWS:
        return sample
    worst_rows = sample.pnl.sum(1).topk(_WORST_SKETCH_ROWS, largest=False).indices
    other_rows = torch.ones(len(sample), dtype=torch.bool).index_fill_(0, worst_rows, False).nonzero()[:, 0]
    spaced_indices = torch.linspace(0, len(other_rows) - 1, SKETCH_ROWS - len(worst_rows), dtype=torch.float64).long()
    spaced_rows = other_rows[spaced_indices]
    weight_factor = sample.weights[other_rows].sum() / sample.weights[spaced_rows].sum()
    weights = torch.cat([sample.weights[worst_rows], sample.weights[spaced_rows] * weight_factor])
    return Sample(sample.pnl[torch.cat([worst_rows, spaced_rows])], weights)
