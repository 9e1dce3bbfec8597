"""Reasons to doubt an answer, in words.

Reasons to doubt a fund's shares, in words. A member must be able to find its own name in them.

Reasons to doubt an answer whose rows were rescaled to the latest volatility.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from srm_lightning.errors import format_names
from srm_lightning.problem.exponential import RiskAverse
from srm_lightning.problem.kinked import Kinked, PiecewiseLinear
from srm_lightning.problem.problem import Problem
from srm_lightning.results.columns import count_effective_scenarios
from srm_lightning.results.record import RunRecord
from srm_lightning.results.text import is_fund, money
from srm_lightning.scenarios.history import date_texts
from srm_lightning.scenarios.source import ScenarioSource
from srm_lightning.scenarios.table import Array, ScenarioTable
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.fund.needs import covers_everything
from srm_lightning.solvers.fund.pots import Pots
from srm_lightning.solvers.fund.solver import FundSolution
from srm_lightning.solvers.solution import Solution, StandardErrors

# With fewer rows of the tail than this for each group, the totals are fitted to those rows.
ROWS_A_GROUP = 5
# Under method paper, a miss of this share of the scale is more than the paper's own.
LOOSE = 0.05


def collect_warnings(
    result: RunRecord, problem: Problem, split: ScenarioSource, solution: Solution, errors: StandardErrors
) -> Iterator[str]:
    scenarios = split.evaluation
    yield from about_buffers(problem)
    yield from filter(None, [inflated(problem, scenarios, result._density), scaled_to_nothing(scenarios)])
    if covers_everything(problem):
        yield (
            "With gain_weight 0, the threshold 0 asks that every scenario be covered. rho then rests on each group's "
            "one worst row, whatever the level, and has no standard error. A negative threshold tolerates some loss."
        )
    else:
        yield from _few_rows(result, problem)
        yield from _about_errors(result, problem, solution, errors)
    if split.law is not None and split.law.heavy_tailed and isinstance(problem.utility, RiskAverse):
        yield (
            "An exponential utility has no finite rho under a Student-t law. This figure holds for the sample "
            "alone, and grows without limit with its size. Use the quadratic or piecewise_linear utility."
        )
    if split.holdout is not None and result.diagnostics["holdout_expected_utility"] is None:
        yield "The utility overflows on the held-out rows: this capital is far from enough for them."
    yield from _without_effect(result, problem)
    yield from _unconstrained(result) if result.upper is None else _unproven(result, problem)


def _few_rows(result: RunRecord, problem: Problem) -> Iterator[str]:
    scenarios, effective = result._scenarios, result.effective_scenarios
    unstressed = 1 / float((scenarios.probabilities**2 / scenarios.counts).sum())
    if problem.level and (thin := thin_tail(problem, unstressed)):
        yield thin
    elif effective < min(HANDFUL, unstressed / 2) and not is_fund(result):  # a fund's warning names the members
        yield (
            f"The stress density is concentrated on about {effective:.1f} of {result.scenario_count:,} scenarios, so "
            "rho rests on those few rows and the standard errors are unreliable. Use more scenarios, or less risk "
            "aversion."
        )
    elif unstressed < HANDFUL:
        yield f"There are only {len(scenarios)} scenarios in effect, too few for reliable standard errors."


def _about_errors(result: RunRecord, problem: Problem, solution: Solution, errors: StandardErrors) -> Iterator[str]:
    if result.rho_stderr is None and problem.level and solution.kappa:
        yield "There are no standard errors: the totals make every row of the tail equally bad, so it shows no spread."
    elif result.allocation_stderr.isna().any() and not isinstance(solution, FundSolution):
        yield "The allocations have no standard errors, since the utility has no curvature where they lie."
    elif isinstance(problem.utility, Kinked) and (tied := _often_tied(problem)):
        yield (
            f"Many scenarios have the very same P&L for {format_names(tied)}. Under a utility with kinks the allocations "
            "can then jump from one sample to the next, by far more than their standard errors."
        )
    if isinstance(solution, FundSolution):
        yield from fund_cautions(result, problem, solution.pots, errors)
    elif isinstance(problem.utility, PiecewiseLinear):
        yield (
            "Under piecewise_linear many ways to share the cash are equally good, and this method's network has "
            "settled on one by chance. For shares in proportion to need, use method certified or reference."
        )


def about_buffers(problem: Problem) -> Iterator[str]:
    if problem.capital_buffers is not None and problem.sharing.floor is None and not problem.sharing.deterministic:
        yield (
            "Cash is pooled with no floor, so one institution's buffer is spent on another's loss, and rho may be far "
            "too low for a fund. Set sharing.floor to 0 to leave each its own buffer."
        )


def thin_tail(
    problem: Problem, rows: float, test: str = "scenarios.holdout", more: str = "more scenarios"
) -> str | None:
    """`rows` is the number of equally likely scenarios that the table amounts to. `test` and `more` word the advice."""
    in_tail, groups = rows * (1 - problem.level), problem.sharing.count
    if in_tail < 1 - 1e-9:
        return (
            f"At level {problem.level:g} the tail holds {in_tail:.2g} of one scenario, so the answer is that of the "
            f"single worst, and its standard errors mean nothing. Use {more}, or a lower level."
        )
    if in_tail < max(HANDFUL, ROWS_A_GROUP * groups) - 1e-9:
        fitted = f" for {groups} totals" if groups > 1 else ""
        return (
            f"At level {problem.level:g} the tail holds only {in_tail:.3g} scenarios{fitted}. The answer fits those "
            f"very rows, so it may fall short on others, and its standard errors are rough. {test} shows by "
            f"how much. Use {more}, or a lower level."
        )
    return None


def _without_effect(result: RunRecord, problem: Problem) -> Iterator[str]:
    """Training settings where nothing is trained. They aren't refused, so that one config can serve every method."""
    config = result.config
    keys = [f"{stage}.start" for stage in ("primal", "dual") if config[stage]["start"] != "auto"]
    keys += [
        f"{stage}.{key}"
        for stage in ("primal", "dual")
        for key in ("network", "optimizer", "lr_scheduler")
        if isinstance(config[stage][key], dict)
    ]
    if config["method"] == "reference":
        keys += [f"trainer.{key}" for key in ("callbacks", "logger") if config["trainer"][key]]
        keys += ["scenarios.fresh"] if config["scenarios"].get("fresh") else []
        reason = "Method reference trains nothing"
    elif solver_for(problem).only_totals and result.upper is not None:
        keys += ["method"] if isinstance(config["method"], dict) else []
        reason = "In this problem only the totals are unknown, and they are solved for directly"
    else:
        return
    if keys:
        yield f"{reason}, so the answer owes nothing to {', '.join(keys)}."


def _often_tied(problem: Problem) -> list[str]:
    pnl = problem.sketch.pnl
    ties = (pnl == pnl.mode(0).values).sum(0).tolist()
    return [name for name, count in zip(problem.names, ties, strict=True) if max(len(pnl) / 5, 1) < count < len(pnl)]


def _unproven(result: RunRecord, problem: Problem) -> Iterator[str]:
    if solver_for(problem).has_unsmoothed_kinks and not result.converged:
        cause = (
            "The cuts didn't close the gap, or showed that the utility isn't concave. Check that it is, or raise the "
            "tolerance."
            if problem.sharing.deterministic
            else "Your utility has kinks, and with pooled cash no bound is proven for those. Set sharing.groups to "
            "none, use a built-in utility, or smooth the kinks, say with softplus in place of relu."
        )
        yield f"Not converged: rho is enough capital, but may be more than is needed. {cause}"
        return
    if result.lower is None:
        yield (
            "No lower bound could be proven, as happens when a utility has kinks or isn't concave. rho is still "
            "enough capital; convergence was judged on the first-order conditions."
        )
    tolerance = result.config["tolerance"]
    if result.converged:
        return
    if any(row["stage"] == "primal" and row.get("error", 1) <= tolerance for row in result.history):
        yield (
            f"Not converged to the tolerance {tolerance:g}. The primal stage reached it, so rho is accurate, but the "
            "dual didn't, and its density makes the allocations rough. Raise dual.epochs, or use method reference."
        )
    else:
        yield (
            f"Not converged to the tolerance {tolerance:g}. rho is enough capital, but may be more than is needed, "
            "and the allocations are rough."
            + (" Raise primal.epochs, or use method reference." if result.history else "")
        )


def _unconstrained(result: RunRecord) -> Iterator[str]:
    """Penalties leave constraints only nearly met."""
    if (shortfall := result.threshold - result.expected_utility) > 1e-9 * (1 + abs(result.threshold)):
        yield (
            f"The run ended with the constraint violated: E[U] is {shortfall:.3g} under the threshold on the "
            "evaluation sample. Raise primal.hinge_weight, or use method certified."
        )
    if (std := result.diagnostics["cash_total_std"] or 0) > LOOSE * result.scale:
        yield f"The total cash varies by scenario (standard deviation {std:.3g}). Raise primal.variance_weight."
    dual, total = result.diagnostics["dual_value"], float(result.allocations.sum())
    if dual is None or max(abs(dual - result.rho), abs(total - result.rho)) > LOOSE * result.scale:
        yield (
            f"The estimates disagree: the primal gives {result.rho:.6g}, the dual {dual or float('nan'):.6g}, and "
            f"the allocations sum to {total:.6g}. Don't rely on them: tune the settings, or use method certified."
        )


# An estimate from fewer scenarios than this is rough, and so is its standard error.
HANDFUL = 10
# A range under this share of the scale is rounding.
NO_RANGE = 1e-7
# A warning gives the ranges of at most this many pots.
MOST_RANGES = 6


def fund_cautions(result: RunRecord, problem: Problem, pots: Pots, errors: StandardErrors) -> Iterator[str]:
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
    few = (count_effective_scenarios(result) < HANDFUL) & ~unknown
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
    return format_names(every := list(names), most=len(every))


# A cell that is multiplied by more than this was a small move in a calm spell, and says little about a stormy one.
MOST_RATIO = 20
# It weighs in the answer if it has become more than a standard deviation, in a row with this stressed probability.
WEIGHTY = 0.01


def inflated(problem: Problem, scenarios: ScenarioTable, density: Array) -> str | None:
    """A warning that names the cell which was scaled up most, among those that weigh under the `density`, (M, G)."""
    if (ratios := scenarios.ratios) is None or scenarios.dates is None or ratios.max() <= MOST_RATIO:
        return None
    stressed = scenarios.probabilities[:, None] * density[:, problem.sharing.group_of.numpy()]
    weighs = (stressed >= WEIGHTY) & (np.abs(scenarios.pnl) > problem.std.numpy()) & (ratios > MOST_RATIO)
    if not weighs.any():
        return None
    row, column = np.unravel_index((ratios * weighs).argmax(), ratios.shape)
    others = int(weighs.any(1).sum()) - 1
    return (
        f"volatility_decay scaled up the P&L of {scenarios.names[column]!r} on "
        f"{date_texts(scenarios.dates[[row]])[0]} by a factor of {ratios[row, column]:,.0f}, and that scenario weighs "
        f"in the answer.{f' So do {others} more that were scaled up over {MOST_RATIO} times.' if others else ''} "
        "Check those rows, or use a decay nearer to 1."
    )


def scaled_to_nothing(scenarios: ScenarioTable) -> str | None:
    """A warning that names the institutions which have all but stopped moving, and so count for next to nothing."""
    if (ratios := scenarios.ratios) is None:
        return None
    moves = scenarios.pnl != 0
    still = moves.any(0) & ((ratios * moves).max(0) < 1 / MOST_RATIO)
    if not still.any():
        return None
    names = format_names(name for name, is_still in zip(scenarios.names, still, strict=True) if is_still)
    return f"The latest rows of {names} hardly move, so volatility_decay scales all its P&L down to nearly nothing."
