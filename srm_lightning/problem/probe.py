"""Checks that a user's utility is what the theory needs, at points like the ones it will meet."""

import math

import torch
from torch import Tensor

from srm_lightning.errors import InputError
from srm_lightning.problem.utility import Utility

ROUNDING = 1e-9


def probe_points(pnl: Tensor, std: Tensor) -> Tensor:
    """Some scenarios as they are and centred, and clouds of several sizes around zero."""
    rows = pnl[:: max(len(pnl) // 64, 1)]
    noise = torch.randn(4, 64, pnl.shape[1], dtype=pnl.dtype, generator=torch.Generator().manual_seed(0))
    sizes = pnl.new_tensor([0.1, 1.0, 3.0, 10.0])[:, None, None]
    return torch.cat([rows, rows - rows.median(0).values, (noise * sizes * std).flatten(0, 1)])


def check_utility(utility: Utility, points: Tensor, std: Tensor) -> None:
    """Refuse a utility that is not a finite, increasing, concave function of each row, naming the point."""
    name = f"The utility {utility.describe()['target']}"
    values = _values(utility, points, name)
    _refuse(values.isnan() | values.isposinf(), points, f"{name} is not a finite number")
    points, values = points[values > -1e200], values[values > -1e200]  # an exponential may overflow
    if len(points) < 2:
        raise InputError(f"{name} overflows at positions the size of this table's P&L.")
    gradient = utility.gradient(points)
    _refuse(~gradient.isfinite().all(1), points, f"{name} has no finite gradient")
    rounding = ROUNDING * (values.abs() + (gradient.abs() * (points.abs() + std)).sum(1))
    alone = torch.cat([_values(utility, half, name) for half in points.tensor_split(2)])
    _refuse((alone - values).abs() > rounding, points, f"{name} depends on other rows of its input")
    _refuse((gradient * std < -rounding[:, None]).any(1), points, f"{name} is not increasing")
    if not gradient.any():
        raise InputError(f"{name} has a zero gradient everywhere. Compute it from z with torch operations.")
    noise = torch.randn(points.shape, dtype=points.dtype, generator=torch.Generator().manual_seed(1))
    single = torch.eye(len(std), dtype=points.dtype)[torch.arange(len(points)) % len(std)]
    for direction in (noise, single, torch.ones_like(noise)):
        for size in (1.0, -1.0, 0.05, -0.05):
            move = size * direction * std
            excess = utility(points + move) - values - (gradient * move).sum(1)
            _refuse(excess > rounding, points, f"{name} is not concave: it rises above its tangent")


def estimate_supremum(utility: Utility, size: Tensor) -> float:
    """Where U levels off as every position grows, or infinity if it doesn't."""
    far = utility(size * size.new_tensor([1e9, 1e12, 1e15])[:, None])
    finite = far[far.isfinite()].tolist()
    return finite[-1] if len(finite) > 1 and math.isclose(finite[-2], finite[-1], abs_tol=1e-300) else math.inf


def _values(utility: Utility, points: Tensor, name: str) -> Tensor:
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
