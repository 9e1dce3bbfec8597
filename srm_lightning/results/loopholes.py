"""Warnings about settings under which a correct answer is lower than a user expects, or depends on the booking.

The bounds are proven in all these cases. It is the problem that may not be the one that the user meant to pose.
"""

import numpy as np
import torch
from torch import Tensor

from srm_lightning.errors import format_names
from srm_lightning.problem.exponential import BaseExponential
from srm_lightning.problem.kinked import PiecewiseLinear
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import tail_mean
from srm_lightning.results.text import NEGLIGIBLE_AMOUNT, format_money, format_percent
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.fund.solver import FundSolution
from srm_lightning.solvers.solution import Solution

# Unused buffers matter if they offset more than this fraction of the uncovered loss.
MIN_OFFSET_FRACTION = 0.05
# Books offset each other if their sum has less than this fraction of the largest one's standard deviation. Two books of
# equal size then have a correlation below -0.9. A hedge of half of a book does not count.
MAX_NET_STD_FRACTION = 0.45
# A book joins such a set only if it removes at least this fraction of the variance of the set's sum.
MIN_VARIANCE_REDUCTION = 0.01
# Offsetting books matter if they supply more than this fraction of the system's risk tolerance.
MIN_TOLERANCE_FRACTION = 0.2
# In fewer rows than this, books often offset each other by chance.
MIN_ROWS_FOR_CORRELATIONS = 20


def find_loopholes(problem: Problem, sample: Sample, solution: Solution) -> dict[str, str]:
    """Return the warnings that apply, by their kind.

    Args:
        problem: The problem that was solved.
        sample: The evaluation rows with the buffers added. For a stream, they are the weighted rows that it keeps.
        solution: The solution, with the cash for those rows.
    """
    assert solution.cash is not None
    warnings = {
        "pooled buffers": _describe_pooled_buffers(problem),
        "unused buffers": _describe_unused_buffers(problem, sample, solution.cash),
        "offsetting books": _describe_offsetting_books(problem),
        "split books": _describe_split_books(problem, solution),
    }
    return {kind: warning for kind, warning in warnings.items() if warning}


def _describe_pooled_buffers(problem: Problem) -> str | None:
    """Return a warning if cash is pooled without a floor, which lets one institution's buffer pay for another."""
    if problem.capital_buffers is None or problem.sharing.floor is not None or problem.sharing.deterministic:
        return None
    return (
        "Cash is pooled with no floor, so one institution's buffer is spent on another's loss, and rho may be far "
        "too low for a fund. Set sharing.floor to 0, so that each institution keeps its own buffer."
    )


def _describe_unused_buffers(problem: Problem, sample: Sample, cash: Tensor) -> str | None:
    """Return a warning if the weight on gains lets unused buffers offset losses beyond those that B tolerates."""
    utility = problem.utility
    buffers = problem.capital_buffers
    if not isinstance(utility, PiecewiseLinear) or not utility.slope or buffers is None:
        return None

    def measure(rows: slice, block: Sample) -> Tensor:
        positions = block.pnl + cash[rows]
        unused_buffers = block.pnl.minimum(positions).minimum(buffers).relu()
        return torch.stack([problem.deficit(positions), unused_buffers.sum(1), positions.neg().relu().sum(1)], 1)

    deficits, unused, uncovered = sample.map(measure).T
    # The credit is how much worse the constraint's mean would be if unused buffers counted for nothing.
    deficits_without_credit = deficits + utility.slope * unused
    credit = tail_mean(sample, deficits_without_credit, problem.level) - tail_mean(sample, deficits, problem.level)
    uncovered_loss = float(tail_mean(sample, uncovered, problem.level))
    offset_loss = min(float(credit), uncovered_loss - max(problem.max_deficit, 0))
    if offset_loss <= max(MIN_OFFSET_FRACTION * uncovered_loss, NEGLIGIBLE_AMOUNT * problem.scale):
        return None
    scenarios = f"the worst {format_percent(1 - problem.level)} of scenarios" if problem.level else "all scenarios"
    return (
        f"With gain_weight {utility.slope:g}, a buffer that one institution leaves unused counts as a gain and offsets "
        "other losses, so rho may be far too low for a fund. The losses that stay uncovered average "
        f"{format_money(uncovered_loss, problem.scale)} over {scenarios}, although the threshold is "
        f"{problem.threshold:,.15g}. Set utility.gain_weight to 0, so that only uncovered losses count."
    )


def _describe_offsetting_books(problem: Problem) -> str | None:
    """Return a warning if books that cancel each other supply much of the risk tolerance under `alpha_per_std`.

    Each book adds risk tolerance in proportion to its own standard deviation. Books cancel only within a group, and
    only if the floor lets cash be taken from the one that gains.
    """
    utility = problem.utility
    sharing = problem.sharing
    sketch = problem.sketch
    follows_std = isinstance(utility, BaseExponential) and utility.per_std
    if not follows_std or sharing.deterministic or len(sketch) < MIN_ROWS_FOR_CORRELATIONS:
        return None

    centred = sketch.pnl - sketch.expect(sketch.pnl)
    std = sketch.expect(centred.square()).sqrt().numpy()
    can_pay = np.full(len(std), True) if sharing.floor is None else sharing.floor.numpy() < -std
    offsetting: list[int] = []
    cancelled_std = 0.0
    for group in range(sharing.count):
        members = np.flatnonzero(can_pay & (sharing.group_of.numpy() == group))
        covariance = sketch.expect_outer(centred[:, members], centred[:, members]).numpy()
        for books, net_std in _find_offsetting_sets(covariance):
            offsetting.extend(members[books])
            cancelled_std += std[members[books]].sum() - net_std
    if cancelled_std <= MIN_TOLERANCE_FRACTION * std.sum():
        return None
    names = format_names(problem.names[member] for member in sorted(offsetting, key=lambda member: -std[member]))
    return (
        f"The books of {names} largely offset each other. Under alpha_per_std each still adds risk tolerance for its "
        f"own standard deviation, and the risk that cancels supplies {cancelled_std / std.sum():.0%} of the system's "
        "tolerance. So rho may be far lower than if those books were netted. Add up the books that have one owner, "
        "or set utility.alpha directly."
    )


def _find_offsetting_sets(covariance: Array) -> list[tuple[list[int], float]]:
    """Find disjoint sets of books whose sum has little risk, by forward selection.

    A set starts from the largest book that is left, and repeatedly takes the book that most reduces the variance of its
    sum. Among many books with long and short positions in a few instruments, some combination offsets almost any book.
    So a set may be more than a pair only if its first book is riskier than all the books together.

    Args:
        covariance: The covariance matrix of the books' P&L, with shape (N, N).

    Returns:
        For each set, the indices of its books and the standard deviation of their sum.
    """
    variances = covariance.diagonal()
    total_variance = covariance.sum()
    is_left = np.full(len(variances), True)
    sets = []
    for first in (-variances).argsort():
        if not is_left[first]:
            continue
        is_left[first] = False
        books = [int(first)]
        net_variance = variances[first]
        covariances_with_sum = covariance[first].copy()
        max_size = len(variances) if variances[first] > total_variance else 2
        while len(books) < max_size:
            changes = np.where(is_left, variances + 2 * covariances_with_sum, np.inf)
            changes[books] = np.inf
            best = int(changes.argmin())
            if not changes[best] < -MIN_VARIANCE_REDUCTION * net_variance:
                break
            books.append(best)
            net_variance = max(net_variance + changes[best], 0.0)
            covariances_with_sum += covariance[best]
        if len(books) > 1 and net_variance < MAX_NET_STD_FRACTION**2 * variances[first]:
            is_left[books] = False
            sets.append((books, float(np.sqrt(net_variance))))
    return sets


def _describe_split_books(problem: Problem, solution: Solution) -> str | None:
    """Return a warning if a default fund is shared by a rule under which splitting a book changes its share."""
    floor = problem.sharing.floor
    if not isinstance(solution, FundSolution) or solution.table.gain_weight or problem.sharing.deterministic:
        return None
    if floor is None:
        cause = "With no floor, a pot is shared by the members' standard deviations"
    elif floor.any():
        cause = "With a floor other than 0, each account brings a floor of its own"
    else:
        return None
    return (
        f"{cause}, so a member can change its share by splitting its book into several accounts. With sharing.floor "
        "0, a pot is shared by need, and a pro rata split changes no share."
    )
