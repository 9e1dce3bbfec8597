"""Checks that a user's utility is what the theory needs, at points like the ones it will meet.

The checks sample, so they can refute these properties but not prove them. `points` are positions, (K, N), for N
institutions, and `std` is the standard deviations of their P&L, (N,).

Making a user's module run on any device. `Module.to` moves parameters and buffers, and no other tensor.
"""

import copy
import math
from collections.abc import Sequence
from enum import Enum
from typing import Any

import torch
from torch import Tensor, nn

from srm_lightning.errors import InputError
from srm_lightning.problem.utility import Utility

# A violation counts only above this share of |U| and of its first-order terms. Less may be rounding in the user's code.
ROUNDING = 1e-9
# About this many scenarios are probed, and this many random points in each cloud.
POINTS = 64
# The clouds' sizes, in standard deviations: from near zero, where kinks tend to be, to far into the tails.
CLOUD_SIZES = (0.1, 1.0, 3.0, 10.0)
# U is compared with its tangent this many standard deviations away: far and near, on both sides.
TANGENT_STEPS = (1.0, -1.0, 0.05, -0.05)
# An exponential may overflow at a far point, which is no fault. Points where U is below this are left out.
OVERFLOW = -1e200
# U is evaluated at these multiples of the P&L's size, by which a bounded utility should have levelled off.
FAR_MULTIPLES = (1e9, 1e12, 1e15)
# Kinks are looked for on about this many segments, whose ends have a utility under HUGE_UTILITY in size.
SEGMENTS, HUGE_UTILITY = 96, 1e100
# After these bisections an interval is 1e-12 of its segment. A fall of this share of the derivative there is a jump.
BISECTIONS, LEAST_JUMP = 40, 1e-6
# A number of rows that is seldom the size of another axis.
TRIAL_ROWS = 13


class Shape(Enum):
    """What a user's utility is like. A value says whether it has kinks, and whether it is linear between them."""

    SMOOTH = (False, False)
    KINKED = (True, False)
    FLAT = (True, True)


def probe_points(pnl: Tensor, std: Tensor) -> Tensor:
    """Some rows of `pnl`, (M, N), as they are and centred, and Gaussian clouds of several sizes around zero."""
    rows = pnl[:: max(len(pnl) // POINTS, 1)]
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(len(CLOUD_SIZES), POINTS, pnl.shape[1], dtype=pnl.dtype, generator=generator)
    sizes = pnl.new_tensor(CLOUD_SIZES)[:, None, None]
    return torch.cat([rows, rows - rows.median(0).values, (draws * sizes * std).flatten(0, 1)])


def check_utility(utility: Utility, points: Tensor, std: Tensor) -> None:
    """Refuse a utility that is not a finite, increasing, concave function of each row, naming the point.

    Increasing means dU/dz >= 0. Concave means U(z + d) <= U(z) + dU/dz . d, which is tried for moves d in a random
    direction, of one institution alone, and of all together.
    """
    name = f"The utility {utility.describe()['target']}"
    values = _values(utility, points, name)
    _refuse(values.isnan() | values.isposinf(), points, f"{name} is not a finite number")
    points, values = points[values > OVERFLOW], values[values > OVERFLOW]
    if len(points) < 2:
        raise InputError(f"{name} overflows at positions the size of this table's P&L.")
    gradient = utility.gradient(points)
    _refuse(~gradient.isfinite().all(1), points, f"{name} has no finite gradient")
    rounding = ROUNDING * (values.abs() + (gradient.abs() * (points.abs() + std)).sum(1))
    in_halves = torch.cat([_values(utility, half, name) for half in points.tensor_split(2)])
    _refuse((in_halves - values).abs() > rounding, points, f"{name} depends on other rows of its input")
    _refuse((gradient * std < -rounding[:, None]).any(1), points, f"{name} is not increasing")
    if not gradient.any():
        raise InputError(f"{name} has a zero gradient everywhere. Compute it from z with torch operations.")
    random = torch.randn(points.shape, dtype=points.dtype, generator=torch.Generator().manual_seed(1))
    one_alone = torch.eye(len(std), dtype=points.dtype)[torch.arange(len(points)) % len(std)]
    for direction in (random, one_alone, torch.ones_like(random)):
        for size in TANGENT_STEPS:
            move = size * direction * std
            above_tangent = utility(points + move) - values - (gradient * move).sum(1)
            _refuse(above_tangent > rounding, points, f"{name} is not concave: it rises above its tangent")


def estimate_supremum(utility: Utility, size: Tensor) -> float:
    """sup U, as the limit of U(t `size`) for large t, or infinity if the last two finite values disagree."""
    far = utility(size * size.new_tensor(FAR_MULTIPLES)[:, None])
    finite = far[far.isfinite()].tolist()
    # A relative tolerance alone would miss a U that tends to zero, and has all but underflowed.
    return finite[-1] if len(finite) > 1 and math.isclose(finite[-2], finite[-1], abs_tol=1e-300) else math.inf


def _values(utility: Utility, points: Tensor, name: str) -> Tensor:
    """U at `points`, (K,), or an InputError if the user's code fails or returns anything else."""
    try:
        values = utility(points.clone().requires_grad_())
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"{name} failed on positions of shape {tuple(points.shape)}: {error}") from error
    if not isinstance(values, Tensor) or values.shape != (len(points),) or values.dtype != points.dtype:
        got = f"{values.dtype} of shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values)
        raise InputError(f"{name} must map a tensor (M, N) to one (M,) of the same dtype; it gave {got}.")
    return values.detach()


def _refuse(failing: Tensor, points: Tensor, fault: str) -> None:
    if failing.any():
        point = ", ".join(f"{value:.6g}" for value in points[failing][0].tolist())
        raise InputError(f"{fault} at z = [{point}].")


def find_shape(utility: Utility, points: Tensor) -> Shape:
    if not _has_kinks(utility, points):
        return Shape.SMOOTH
    return Shape.KINKED if _has_curvature(utility, points) else Shape.FLAT


def _has_kinks(utility: Utility, points: Tensor) -> bool:
    """Whether the gradient of U jumps somewhere between one of these `points`, (M, N), and another.

    Along a segment, U's derivative falls. Bisection follows the half in which it falls more. Where U is smooth that
    fall vanishes with the interval's length, and at a kink it stays.
    """
    start = points[utility(points).abs() < HUGE_UTILITY]
    start = start[:: max(len(start) // SEGMENTS, 1)]
    along = start.roll(len(start) // 2 + 1, 0) - start

    def derivative(where: Tensor) -> Tensor:
        return (utility.gradient(torch.addcmul(start, where[:, None], along)) * along).sum(1)

    # Not from 0 to 1: a midpoint would often land exactly on a kink, where autograd's value is arbitrary.
    left, right = start.new_full((len(start),), math.e / 100), start.new_ones(len(start))
    at_left, at_right = derivative(left), derivative(right)
    size = at_left.abs() + at_right.abs()
    for _ in range(BISECTIONS):
        at_middle = derivative(middle := (left + right) / 2)
        first_half = at_left - at_middle >= at_middle - at_right
        left, at_left = torch.where(first_half, left, middle), torch.where(first_half, at_left, at_middle)
        right, at_right = torch.where(first_half, middle, right), torch.where(first_half, at_middle, at_right)
    return bool((at_left - at_right > LEAST_JUMP * size).any())


def _has_curvature(utility: Utility, points: Tensor) -> bool:
    """Whether U's Hessian is other than zero at any of a few of these `points`. If not, U is piecewise linear."""
    return bool(utility._to_second_order(points[:: max(len(points) // SEGMENTS, 1)])[2].any())


def cells_a_row(utility: Utility, points: Tensor) -> int:
    """How many numbers a row has in U's largest intermediate result, judged by what autograd keeps of it."""
    rows, widths = points[:TRIAL_ROWS], [points.shape[1]]

    def note(kept: Tensor) -> Tensor:
        if TRIAL_ROWS in kept.shape:
            widths.append(kept.numel() // TRIAL_ROWS)
        return kept

    with torch.autograd.graph.saved_tensors_hooks(note, lambda kept: kept):
        utility.gradient(rows)
    return max(widths)


def register_tensors(module: nn.Module, persistent: bool) -> None:
    """Make buffers of the tensors that `module` and its submodules hold in plain attributes."""
    for part in module.modules():
        for name, value in list(vars(part).items()):
            if isinstance(value, Tensor) and not value.requires_grad:
                delattr(part, name)
                part.register_buffer(name, value.contiguous(), persistent=persistent)


class UtilityOnCpu(Utility):
    """Computes a utility and its derivatives on the CPU in float64, for positions on any device.

    Only the finished derivatives move, which takes fewer transfers than autograd across the devices would.
    """

    def __init__(self, utility: Utility) -> None:
        super().__init__()
        self.supremum = utility.supremum
        self._held = (utility,)  # a tuple's members are no submodules, so they stay on the CPU

    def forward(self, z: Tensor) -> Tensor:
        values = _like(self._held[0](_on_cpu(z)), z)
        if not (z.requires_grad and torch.is_grad_enabled()):
            return values
        return values + (self.gradient(z) * (z - z.detach())).sum(1)  # adds zero, with the gradient of U

    def gradient(self, z: Tensor) -> Tensor:
        return _like(self._held[0].gradient(_on_cpu(z)), z)

    def _to_second_order(self, z: Tensor) -> Sequence[Tensor]:
        return [_like(each, z) for each in self._held[0]._to_second_order(_on_cpu(z))]

    def describe(self) -> dict[str, Any]:
        return self._held[0].describe()


def _on_cpu(z: Tensor) -> Tensor:
    """It moves before it widens, since some devices have no float64."""
    return z.detach().cpu().double()


def _like(values: Tensor, z: Tensor) -> Tensor:
    return values.to(z.dtype).to(z.device)


def runs_on(utility: Utility, positions: Tensor, device: torch.device, dtype: torch.dtype) -> bool:
    """Whether a copy of `utility` on `device` gives its second-order expansion at these positions, (M, N)."""
    z = positions.to(dtype).to(device)
    try:
        copy.deepcopy(utility).to(dtype).to(device).expand(z, torch.ones_like(z[0]))
    except (RuntimeError, TypeError):  # mixed devices, float64 where there is none, or a missing operation
        return False
    return True
