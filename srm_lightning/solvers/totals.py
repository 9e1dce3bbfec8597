"""The cheapest group totals that make the system acceptable: a root in their sum, Newton in their split."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.errors import NumericalError, UnboundedError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.newton import RUNAWAY
from srm_lightning.solvers.response import Point, Projected, Response

MAX_STEPS = 300
LEAST_DAMPING = 1e-12
PRECISION = 1e-11
# Groups are lopsided when their marginal utilities differ by more than this factor.
LOPSIDED = 3.0


def first_totals(problem: Problem, sample: Sample) -> Tensor:
    """A standard deviation over the mean loss, or the worst loss where an exponential would overflow."""
    sharing = problem.sharing
    totals = (problem.group_std - sharing.sum(problem.mean)).maximum(sharing.lowest_totals)
    if abs(Projected(sample).at(problem, totals).deficit) < 1e30 * (1 + abs(problem.max_deficit)):
        return totals
    covering = -sample.pnl if sharing.floor is None else sharing.floor.maximum(-sample.pnl)
    return sample.maximum(sharing.sum(covering))


def cash_needed(problem: Problem, loss: float, slope: float, target: float) -> float:
    """Newton's step towards `target`, in log(loss) if U is bounded: that is nearly linear in the cash."""
    if not (0 < slope < math.inf and math.isfinite(loss)):
        return math.nan
    if math.isfinite(problem.utility.supremum) and min(loss, target) > 0:
        return (
            loss
            / slope
            * (math.log(loss) - math.log(target) if loss < target / 2 else math.log1p((loss - target) / target))
        )
    return (loss - target) / slope


def find_root(problem: Problem, response: Response, point: Point, slack: float = 0.0, patient: bool = True) -> Point:
    """Raise or lower the totals until E[U] = B: to within `slack` of cash, or else to rounding, from above.

    Unless `patient`, it stops short where the groups are lopsided, so that the cash can be split anew. The
    shares are fixed at the start, and to go on could heap any amount on groups that have no use for it.
    """
    origin, lowest, direction = point.totals, problem.sharing.lowest_totals, _direction(problem, point)
    short, enough, shift, taken = -math.inf, math.inf, 0.0, math.inf
    stride = 10 * float(problem.group_units.sum())
    for _ in range(MAX_STEPS):
        excess = point.deficit - problem.max_deficit
        moving = direction if excess > 0 and shift >= 0 else direction * (point.totals > lowest)
        step = cash_needed(problem, point.deficit, float(point.gradient @ moving), problem.max_deficit - point.noise)
        if abs(step) <= slack or -math.inf < -2 * point.noise <= excess <= 0:
            return point
        if not patient and math.isinf(enough) and _lopsided(problem, point):
            return point
        short, enough = (short, shift) if excess <= 0 else (shift, enough)
        slow = not abs(step) <= abs(taken) / 2
        if math.isinf(short) or math.isinf(enough):
            length = stride if math.isnan(step) else max(abs(step), 2 * abs(taken)) if slow else abs(step)
            step = min(length, stride) * (-1 if excess <= 0 else 1)
            stride = max(stride, 8 * abs(step))
        elif slow or not short < shift + step < enough:
            step = (short + enough) / 2 - shift
            if not short < shift + step < enough:  # the bracket is down to neighbouring numbers
                return response.at(problem, (origin + enough * direction).maximum(lowest))
        shift, taken = shift + step, step
        point = response.at(problem, (origin + shift * direction).maximum(lowest))
    raise NumericalError(
        "Found no amount of cash at which the expected utility equals the threshold. The threshold may be "
        "out of the utility's reach, or the utility far too steep for P&L in these units."
    )


def solve_totals(problem: Problem, response: Response, start: Tensor, precision: float = PRECISION) -> Point:
    """The optimal totals: acceptable, with marginal utilities equal across groups to `precision`."""
    return refine_totals(problem, response, response.at(problem, start), precision)


def refine_totals(problem: Problem, response: Response, point: Point, precision: float = PRECISION) -> Point:
    """`solve_totals` from a point that has already been evaluated."""
    units, lowest = problem.group_units, problem.sharing.lowest_totals
    if problem.sharing.count == 1:
        return find_root(problem, response, point)
    point = find_root(problem, response, point, 0.1 * float(units.sum()), patient=False)
    origin, damping, stalls = point.totals, LEAST_DAMPING, 0
    limit = RUNAWAY * float((units + problem.group_std + origin.abs()).sum())
    for _ in range(MAX_STEPS):
        travelled = (point.totals - origin).abs()
        if travelled.sum() > limit:
            raise UnboundedError
        split = _split(problem, point, damping)
        # An undamped step can go too far. Or it can go nowhere, by pinning at the floor a group that needs cash.
        while (split.step.abs() > 10 * units + 2 * travelled).any() or (
            split.nil and split.imbalance > 1e-6 and damping < 1e8
        ):
            damping *= 8
            split = _split(problem, point, damping)
        if split.imbalance <= precision or split.nil or stalls > 8:
            slack = 0 if precision < 1e-8 else precision * problem.scale
            rooted = find_root(problem, response, point, slack, patient=stalls > 8 or _lopsided(problem, point))
            if rooted is point or stalls > 8:
                return rooted
            point, stalls = rooted, stalls + 1
            continue
        moved = point.totals + split.step
        trial = response.at(problem, torch.where(moved - lowest > 1e-14 * split.step.abs(), moved, lowest))
        gain = point.deficit - trial.deficit
        if abs(gain) <= 4 * point.noise:  # lost in rounding, so judge by the slopes at both ends
            gain = float(((point.gradient + trial.gradient) / 2 - split.price) @ split.step)
            stalls += split.imbalance < 1e-7
        if gain > 0:
            damping = max(damping / 8, LEAST_DAMPING)
            point = find_root(problem, response, trial, 0.1 * float(split.step.abs().sum()), patient=False)
        else:
            stiffness = split.step @ point.hessian @ split.step / (split.step.square() @ (_slope(point) / units))
            damping = 4 * damping + float(stiffness.nan_to_num(posinf=0))
    return find_root(problem, response, point)


def _lopsided(problem: Problem, point: Point) -> bool:
    """Whether cash is short mainly for being in the wrong groups."""
    usable = (
        problem.max_deficit < point.deficit < math.inf
        and point.gradient.isfinite().all()
        and point.hessian.isfinite().all()
    )
    inside = point.totals > problem.sharing.lowest_totals
    return bool(usable and inside.any() and point.gradient.max() > LOPSIDED * _slope(point)[inside].min())


class _Split(NamedTuple):
    """`nil` says that the `step` is lost in the rounding of the totals."""

    step: Tensor
    nil: bool
    price: float
    imbalance: float


def _slope(point: Point) -> Tensor:
    return point.gradient.clamp_min(1e-100 * float(point.gradient.max()) + 1e-300)


def _relative_bend(problem: Problem, point: Point, damping: float) -> Tensor:
    """How each group's log marginal utility falls with each total, counted in units."""
    units = problem.group_units
    return point.hessian * units / _slope(point)[:, None] + torch.full_like(units, damping).diag()


def _direction(problem: Problem, point: Point) -> Tensor:
    """Shares in which to add cash so that the groups' marginal utilities stay in proportion."""
    units, free = problem.group_units, point.totals > problem.sharing.lowest_totals
    if not free.any():
        return units / units.sum()
    bend = _relative_bend(problem, point, 1e-6)[free][:, free]
    rates = torch.linalg.solve_ex(bend, torch.ones_like(bend[0])).result
    if not (rates.isfinite().all() and rates.max() > 0):
        rates = torch.ones_like(rates)
    direction = torch.zeros_like(units)
    direction[free] = units[free] * rates.clamp_min(1e-6 * rates.max())
    return direction / direction.sum()


def _split(problem: Problem, point: Point, damping: float) -> _Split:
    """A damped Newton step, at a fixed sum of the totals, towards equal log marginal utilities.

    Logs make it exact for exponential utilities, however unequal the groups are at the start.
    """
    units = problem.group_units
    room = (point.totals - problem.sharing.lowest_totals) / units
    logs, bend = _slope(point).log(), _relative_bend(problem, point, damping)
    inside = room > 0
    if not inside.any():
        return _Split(torch.zeros_like(units), True, 0.0, 0.0)
    centre = logs[inside] @ units[inside] / units[inside].sum()
    logs = logs - centre
    free = inside | (logs > logs[inside].min())
    imbalance = float(logs[free].max() - logs[inside].min())
    while True:
        step = torch.where(free, 0, -room)
        sides = torch.stack([logs - bend @ step, torch.ones_like(logs)], 1)[free]
        towards, common = torch.linalg.solve_ex(bend[free][:, free], sides).result.unbind(1)
        level = (units[free] @ towards + units @ step) / (units[free] @ common)
        step[free] = towards - level * common
        pinned = free & (step < -room)
        if not pinned.any() or torch.equal(pinned, free):
            break
        free &= ~pinned
    # Rounding must not change the sum, or more cash would pass for a better split.
    step = step.nan_to_num(0, 0, 0) * units
    step -= step.sum() * units * free / (units @ free.to(units.dtype))
    nil = bool((step.abs() <= 4e-16 * (point.totals.abs() + problem.group_std)).all())
    return _Split(step, nil, float(centre.exp()), imbalance)
