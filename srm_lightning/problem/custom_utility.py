"""Support for a utility that the user wrote: checking it, finding its kinks and running it on any device.

The theory needs a finite, increasing and concave U. The checks evaluate U at points like those that the solvers will
meet, so they can refute these properties but cannot prove them. Throughout, `points` are K positions of N institutions,
with shape (K, N), and `std` holds the standard deviations of the institutions' P&L, with shape (N,).
"""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from enum import Enum
from typing import Any

import torch
from torch import Tensor, nn

from srm_lightning.errors import InputError
from srm_lightning.problem.utility import Utility

# A violation counts only if it exceeds this fraction of |U| and its first-order terms. A smaller one may come from
# rounding in the user's code.
ROUNDING_TOLERANCE = 1e-9
# About this many scenarios are probed, and each random cloud has this many points.
PROBE_POINTS = 64
# The sizes of the clouds, in standard deviations. They range from near zero, where kinks tend to be, to the far tails.
CLOUD_SIZES = (0.1, 1.0, 3.0, 10.0)
# U is compared with its tangent at these distances, in standard deviations: far and near, on both sides.
TANGENT_STEPS = (1.0, -1.0, 0.05, -0.05)
# An exponential may overflow at a distant point, which is not a fault. Points where U is below this value are left out.
OVERFLOW_UTILITY = -1e200
# U is evaluated at these multiples of the size of the P&L, where a bounded utility should have reached its supremum.
FAR_MULTIPLES = (1e9, 1e12, 1e15)
# The search for kinks uses about this many line segments, at whose ends |U| is below MAX_SEGMENT_UTILITY.
SEGMENTS = 96
MAX_SEGMENT_UTILITY = 1e100
# After this many bisections, an interval is 1e-12 of its segment.
BISECTIONS = 40
# If the derivative still falls by this fraction of its size over that interval, U has a kink there.
MIN_RELATIVE_JUMP = 1e-6
# The number of rows that is used to recognise the axis of rows in a tensor. Other axes seldom have this size.
TRIAL_ROWS = 13


class UtilityShape(Enum):
    """Whether a user's utility is smooth, has kinks and curvature (KINKED), or is piecewise linear (FLAT).

    Each value is a pair that says whether U has kinks, and whether it is linear between them. Checkpoints store the
    values, and policies store the names.
    """

    SMOOTH = (False, False)
    KINKED = (True, False)
    FLAT = (True, True)


def make_probe_points(pnl: Tensor, std: Tensor) -> Tensor:
    """Return the points, (K, N), at which to probe a utility.

    They are some rows of `pnl`, (M, N), the same rows minus their median, and Gaussian clouds of several sizes around
    zero.
    """
    rows = pnl[:: max(len(pnl) // PROBE_POINTS, 1)]
    centred_rows = rows - rows.median(0).values
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(len(CLOUD_SIZES), PROBE_POINTS, pnl.shape[1], dtype=pnl.dtype, generator=generator)
    sizes = pnl.new_tensor(CLOUD_SIZES)[:, None, None]
    clouds = (draws * sizes * std).flatten(0, 1)
    return torch.cat([rows, centred_rows, clouds])


def check_utility(utility: Utility, points: Tensor, std: Tensor) -> None:
    """Check at the points that a utility is a finite, increasing and concave function of each row alone.

    Increasing means that dU/dz >= 0. Concave means that U(z + d) <= U(z) + dU/dz . d. That inequality is tried for
    moves d in a random direction, for moves of one institution alone, and for moves of all institutions together.

    Raises:
        InputError: If a check fails. The message names the first point at which it does.
    """
    label = f"The utility {utility.describe()['target']}"
    values = _evaluate_safely(utility, points, label)
    _raise_if_any(values.isnan() | values.isposinf(), points, f"{label} is not a finite number")

    is_usable = values > OVERFLOW_UTILITY
    points = points[is_usable]
    values = values[is_usable]
    if len(points) < 2:
        raise InputError(f"{label} overflows at positions the size of this table's P&L.")

    gradient = utility.gradient(points)
    _raise_if_any(~gradient.isfinite().all(1), points, f"{label} has no finite gradient")
    tolerance = ROUNDING_TOLERANCE * (values.abs() + (gradient.abs() * (points.abs() + std)).sum(1))

    values_by_halves = torch.cat([_evaluate_safely(utility, half, label) for half in points.tensor_split(2)])
    _raise_if_any((values_by_halves - values).abs() > tolerance, points, f"{label} depends on other rows of its input")

    _raise_if_any((gradient * std < -tolerance[:, None]).any(1), points, f"{label} is not increasing")
    if not gradient.any():
        raise InputError(f"{label} has a zero gradient everywhere. Compute it from z with torch operations.")

    random_direction = torch.randn(points.shape, dtype=points.dtype, generator=torch.Generator().manual_seed(1))
    one_institution = torch.eye(len(std), dtype=points.dtype)[torch.arange(len(points)) % len(std)]
    all_institutions = torch.ones_like(random_direction)
    for direction in (random_direction, one_institution, all_institutions):
        for step in TANGENT_STEPS:
            move = step * direction * std
            above_tangent = utility(points + move) - values - (gradient * move).sum(1)
            _raise_if_any(above_tangent > tolerance, points, f"{label} is not concave: it rises above its tangent")


def _evaluate_safely(utility: Utility, points: Tensor, label: str) -> Tensor:
    """Return U at the points, with shape (K,).

    Raises:
        InputError: If the user's code fails, or returns the wrong type, shape or dtype. The message starts with
            `label`.
    """
    try:
        values = utility(points.clone().requires_grad_())
    except Exception as error:  # The user's code may raise anything.
        raise InputError(f"{label} failed on positions of shape {tuple(points.shape)}: {error}") from error
    if not isinstance(values, Tensor) or values.shape != (len(points),) or values.dtype != points.dtype:
        actual = f"{values.dtype} of shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values)
        raise InputError(f"{label} must map a tensor (M, N) to one (M,) of the same dtype; it gave {actual}.")
    return values.detach()


def _raise_if_any(has_failed: Tensor, points: Tensor, message: str) -> None:
    """Raise an `InputError` that names the first point at which the mask `has_failed`, (K,), is true."""
    if has_failed.any():
        coordinates = ", ".join(f"{value:.6g}" for value in points[has_failed][0].tolist())
        raise InputError(f"{message} at z = [{coordinates}].")


def estimate_supremum(utility: Utility, size: Tensor) -> float:
    """Estimate sup U as the limit of U(t size) for large t, where `size`, (N,), is the typical size of the P&L.

    Returns:
        The last finite value of U if it agrees with the one before, and otherwise infinity.
    """
    values = utility(size * size.new_tensor(FAR_MULTIPLES)[:, None])
    finite_values = values[values.isfinite()].tolist()
    # A relative tolerance alone would miss a U that tends to zero and has almost underflowed.
    if len(finite_values) > 1 and math.isclose(finite_values[-2], finite_values[-1], abs_tol=1e-300):
        supremum: float = finite_values[-1]
        return supremum
    return math.inf


def find_shape(utility: Utility, points: Tensor) -> UtilityShape:
    """Find out from the points whether a utility is smooth, kinked or piecewise linear."""
    if not _has_kinks(utility, points):
        return UtilityShape.SMOOTH
    return UtilityShape.KINKED if _has_curvature(utility, points) else UtilityShape.FLAT


def _has_kinks(utility: Utility, points: Tensor) -> bool:
    """Return whether the gradient of U jumps on any of some line segments that join pairs of the points.

    U is concave, so its derivative falls along a segment. Bisection follows the half in which it falls more. Where U is
    smooth, that fall vanishes with the length of the interval. At a kink it does not.
    """
    starts = points[utility(points).abs() < MAX_SEGMENT_UTILITY]
    starts = starts[:: max(len(starts) // SEGMENTS, 1)]
    directions = starts.roll(len(starts) // 2 + 1, 0) - starts

    def compute_slope(fraction: Tensor) -> Tensor:
        """Return the derivative of U along each segment, at this fraction of the way from its start."""
        positions = torch.addcmul(starts, fraction[:, None], directions)
        return (utility.gradient(positions) * directions).sum(1)

    # The interval starts at an irrational number. From 0, a midpoint would often land exactly on a kink, where
    # autograd's value is arbitrary.
    left = starts.new_full((len(starts),), math.e / 100)
    right = starts.new_ones(len(starts))
    left_slope = compute_slope(left)
    right_slope = compute_slope(right)
    slope_size = left_slope.abs() + right_slope.abs()
    for _ in range(BISECTIONS):
        middle = (left + right) / 2
        middle_slope = compute_slope(middle)
        keep_left_half = left_slope - middle_slope >= middle_slope - right_slope
        left = torch.where(keep_left_half, left, middle)
        left_slope = torch.where(keep_left_half, left_slope, middle_slope)
        right = torch.where(keep_left_half, middle, right)
        right_slope = torch.where(keep_left_half, middle_slope, right_slope)
    return bool((left_slope - right_slope > MIN_RELATIVE_JUMP * slope_size).any())


def _has_curvature(utility: Utility, points: Tensor) -> bool:
    """Return whether the Hessian of U is non-zero at any of a few of the points. If not, U is piecewise linear."""
    few_points = points[:: max(len(points) // SEGMENTS, 1)]
    _, _, hessian = utility._compute_second_order(few_points)
    return bool(hessian.any())


def count_cells_per_row(utility: Utility, points: Tensor) -> int:
    """Count the numbers per scenario in U's largest intermediate result, from the tensors that autograd saves."""
    trial_points = points[:TRIAL_ROWS]
    cell_counts = [points.shape[1]]

    def record_size(saved: Tensor) -> Tensor:
        if TRIAL_ROWS in saved.shape:
            cell_counts.append(saved.numel() // TRIAL_ROWS)
        return saved

    # The transforms of torch.func refuse these hooks. The count is then too low, which only makes the blocks larger.
    with suppress(RuntimeError), torch.autograd.graph.saved_tensors_hooks(record_size, lambda saved: saved):
        utility.gradient(trial_points)
    return max(cell_counts)


def register_tensors(module: nn.Module, persistent: bool) -> None:
    """Turn the tensors that a module and its submodules keep in plain attributes into buffers.

    `Module.to` moves only parameters and buffers, so a user's module needs this to run on any device.

    Args:
        module: The module to change in place.
        persistent: Whether the new buffers are part of the module's state dict.
    """
    for submodule in module.modules():
        for name, value in list(vars(submodule).items()):
            if isinstance(value, Tensor) and not value.requires_grad:
                delattr(submodule, name)
                submodule.register_buffer(name, value.contiguous(), persistent=persistent)


def can_run_on(utility: Utility, positions: Tensor, device: torch.device, dtype: torch.dtype) -> bool:
    """Return whether a copy of a utility can compute its expansion at the positions, (M, N), on a device and dtype."""
    z = positions.to(dtype).to(device)
    try:
        copy.deepcopy(utility).to(dtype).to(device).expand(z, torch.ones_like(z[0]))
    except (RuntimeError, TypeError):  # The utility mixes devices, or needs float64 or an operation that is missing.
        return False
    return True


class UtilityOnCpu(Utility):
    """A wrapper that computes a utility and its derivatives on the CPU in float64, for positions on any device.

    Only the finished derivatives are moved back, which takes fewer transfers than autograd across the devices would.
    """

    def __init__(self, utility: Utility) -> None:
        super().__init__()
        self.supremum = utility.supremum
        self._wrapped = (utility,)  # Inside a tuple the utility is not a submodule, so it stays on the CPU.

    def forward(self, z: Tensor) -> Tensor:
        """Return U(z), (M,), on the device of z. Its first derivative is available to autograd."""
        values = _convert_like(self._wrapped[0](_to_cpu_float64(z)), z)
        if not (z.requires_grad and torch.is_grad_enabled()):
            return values
        # The added term is zero, but its gradient is that of U.
        return values + (self.gradient(z) * (z - z.detach())).sum(1)

    def gradient(self, z: Tensor) -> Tensor:
        """Return dU/dz, (M, N), on the device of z."""
        return _convert_like(self._wrapped[0].gradient(_to_cpu_float64(z)), z)

    def _compute_second_order(self, z: Tensor) -> Sequence[Tensor]:
        """Return U, its gradient and its Hessian on the device of z."""
        return [_convert_like(tensor, z) for tensor in self._wrapped[0]._compute_second_order(_to_cpu_float64(z))]

    def describe(self) -> dict[str, Any]:
        """Return the config section of the wrapped utility."""
        return self._wrapped[0].describe()


def _to_cpu_float64(z: Tensor) -> Tensor:
    """Detach z, move it to the CPU and then cast it to float64, which some devices do not have."""
    return z.detach().cpu().double()


def _convert_like(values: Tensor, z: Tensor) -> Tensor:
    """Cast `values` to the dtype of z, and then move them to its device."""
    return values.to(z.dtype).to(z.device)
