"""Reasons to doubt a fund's shares, in words. A member must be able to find its own name in them."""

from collections.abc import Iterable, Iterator

import numpy as np

from srm_lightning.errors import listed
from srm_lightning.problem.problem import Problem
from srm_lightning.results.amounts import money
from srm_lightning.results.result import RunRecord
from srm_lightning.results.tables import scenarios_behind
from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.fund.pots import Pots
from srm_lightning.solvers.uncertainty import Errors

# An estimate from fewer scenarios than this is rough, and so is its standard error.
HANDFUL = 10
# A range under this share of the scale is rounding.
NO_RANGE = 1e-7
# A warning gives the ranges of at most this many pots.
MOST_RANGES = 6


def fund_cautions(result: RunRecord, problem: Problem, pots: Pots, errors: Errors) -> Iterator[str]:
    unknown = result.allocation_stderr.isna()
    if pots.stress is None:
        yield (
            "The floor alone is enough on these scenarios, so they can't show what anyone would pay on others. There "
            f"is no standard error for {_all(unknown.index)}."
        )
        return
    if result.rho_stderr is not None and unknown.any():
        yield (
            f"There is no standard error for {_all(unknown.index[unknown])}. The scenarios that size their pots are "
            "too few, or show no need of theirs. Another sample could give them quite another share, even where this "
            "one gives none."
        )
    few = (scenarios_behind(result) < HANDFUL) & ~unknown
    if few.any():
        rows = int(result._scenarios.counts.sum())
        yield (
            f"Fewer than {HANDFUL} scenarios lie behind the share of {_all(few.index[few])}. Such a share is "
            f"rough, and its standard error tends to be too small. About {4 * rows:,} rows, four times as many, "
            "would halve the doubt."
        )
    of_totals = np.full(len(pots.spare), np.nan) if errors.totals is None else errors.totals.numpy()
    if len(loose := loose_pots(problem, pots, of_totals)):
        yield _ranges(problem, pots, loose)


def loose_pots(problem: Problem, pots: Pots, errors: Array | float) -> list[int]:
    """The pots whose optimal totals span more than their standard `errors`, or that have none; the widest first."""
    widths = pots.ranges[1] - pots.ranges[0]
    is_loose = (widths > NO_RANGE * problem.scale) & ~(widths <= errors)
    return [int(pot) for pot in (-widths).argsort(kind="stable") if is_loose[pot]]


def _ranges(problem: Problem, pots: Pots, loose: list[int]) -> str:
    sharing, names = problem.sharing, list(problem.sharing.members)
    low, high = pots.ranges + (0 if sharing.floor is None else sharing.lowest_totals.numpy())
    shown = [
        f"{names[pot]!r} from {money(low[pot], problem.scale, 4)} to {money(high[pot], problem.scale, 4)}"
        for pot in loose[:MOST_RANGES]
    ]
    others = f", and less widely {_all(names[pot] for pot in loose[MOST_RANGES:])}" if len(loose) > MOST_RANGES else ""
    return (
        "These scenarios don't settle how the total is divided among the pots. At no cost, they could hold: "
        f"{', '.join(shown)}{others}. The division reported is the one nearest to the proportions of the pots' "
        "standard deviations."
    )


def _all(names: Iterable[str]) -> str:
    return listed(every := list(names), most=len(every))
