"""The warnings that tell a user why to doubt a result.

`collect_warnings` runs every check on a finished run. A rolling series runs a few of the checks on each window. A
warning about a fund's shares lists every member concerned, so that each member can find its own name.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from srm_lightning.errors import format_names
from srm_lightning.problem.exponential import BaseExponential
from srm_lightning.problem.kinked import KinkedUtility, PiecewiseLinear
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.results.columns import count_effective_scenarios
from srm_lightning.results.loopholes import find_loopholes
from srm_lightning.results.record import RunRecord
from srm_lightning.results.text import format_money, is_fund
from srm_lightning.scenarios.history import format_dates
from srm_lightning.scenarios.laws import supports_importance_sampling
from srm_lightning.scenarios.source import ScenarioSource
from srm_lightning.scenarios.table import Array, ScenarioTable
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.fund.needs import is_full_cover_required
from srm_lightning.solvers.fund.pots import OptimalPots
from srm_lightning.solvers.fund.solver import FundSolution
from srm_lightning.solvers.solution import Solution, StandardErrors

# An estimate from fewer scenarios than this is imprecise, and so is its standard error.
MIN_SCENARIOS = 10
# If the tail has fewer rows than this for each group, the groups' totals overfit those rows.
MIN_TAIL_ROWS_PER_GROUP = 5
# Under the paper's method, an error above this fraction of the scale is larger than the errors in the paper itself.
PAPER_TOLERANCE = 0.05
# A shortfall in E[U] is significant beyond this many standard errors, or beyond this fraction of sup U - B.
SIGNIFICANT_ERRORS = 3
MAX_NOISE_FRACTION = 0.25
# A range of optimal totals that is narrower than this fraction of the scale is only rounding error.
RANGE_TOLERANCE = 1e-7
# A warning lists the ranges of at most this many pots.
MAX_LISTED_RANGES = 6
# A P&L that is rescaled by more than this factor was a small move in a calm period. It says little about a crisis.
MAX_RESCALING = 20
# A rescaled P&L affects the answer if it exceeds a standard deviation and its row has this stressed probability.
INFLUENTIAL_PROBABILITY = 0.01
# A row's weight is unusual if it differs from the median by this factor, in either direction.
UNUSUAL_WEIGHT_RATIO = 1.5
# If more than this fraction of the rows have unusual weights, the whole sample is weighted, for example by age.
MAX_UNUSUAL_FRACTION = 0.1
# The shares are noisy if their standard errors add up to more than this fraction of them.
NOISY_FRACTION = 0.05
# Importance sampling is worth suggesting if the stress rests on less than this fraction of the scenarios.
MAX_STRESSED_FRACTION = 0.05


def collect_warnings(
    result: RunRecord,
    problem: Problem,
    source: ScenarioSource,
    sample: Sample,
    solution: Solution,
    errors: StandardErrors,
) -> Iterator[str]:
    """Yield every warning about a finished run, in the order in which they are shown."""
    yield from find_loopholes(problem, sample, solution).values()
    yield from _warn_about_rescaling(problem, source.evaluation, result._density)
    if is_full_cover_required(problem):
        yield (
            "With gain_weight 0, the threshold 0 requires that every scenario be covered. rho then depends only on "
            "each group's worst scenario, whatever the level, and has no standard error. To tolerate some loss, set "
            "a negative threshold."
        )
    else:
        yield from _warn_about_sample_size(result, problem)
        yield from _warn_about_standard_errors(result, problem, solution)
        yield from _warn_about_shares(result, problem, solution, errors)
        yield from _suggest_importance_sampling(result, problem, source)
    if source.law is not None and source.law.heavy_tailed and isinstance(problem.utility, BaseExponential):
        yield (
            "An exponential utility has no finite rho under a Student-t law. The reported rho holds only for this "
            "sample, and grows without limit as the sample grows. Use the quadratic or piecewise_linear utility."
        )
    if source.holdout is not None and result.diagnostics["holdout_expected_utility"] is None:
        yield "The utility overflows on the held-out rows, so this capital is far from enough for them."
    yield from _warn_about_unused_settings(result, problem)
    if result.upper is None:
        yield from _warn_about_penalty_method(result, _estimate_utility_noise(problem, source, sample, solution))
    else:
        yield from _warn_about_convergence(result, problem)


def note_fixed_rows(problem: Problem, sample: Sample, errors: StandardErrors, draws: Draws) -> Iterator[str]:
    """Yield a note if a few rows with unusual weights, as fixed stress scenarios have, dominate rho's error."""
    if errors.rho_influences is None or draws.strata is not None:
        return
    draw_weights = sample.weights / draws.counts
    ratios = draw_weights / draw_weights.median()
    is_unusual = ratios.maximum(1 / ratios) >= UNUSUAL_WEIGHT_RATIO
    if not 0 < draws.counts[is_unusual].sum() <= MAX_UNUSUAL_FRACTION * draws.counts.sum():
        return
    # If those rows are fixed, only the others vary from one sample to the next, and they vary about their own mean.
    other_mean = sample.expect(errors.rho_influences * ~is_unusual) / sample.weights[~is_unusual].sum()
    other_error = draws.compute_standard_error(sample, (errors.rho_influences - other_mean) * ~is_unusual)
    if other_error**2 < errors.rho**2 / 2:
        count = int(is_unusual.sum())
        rows = "1 row whose weight is" if count == 1 else f"{count:,} rows whose weights are"
        yield (
            f"Most of the standard error of rho comes from {rows} unlike the others. Every row counts as a random "
            "draw. If such rows are fixed stress scenarios with assigned weights, the standard errors overstate the "
            f"sampling error, and that of rho is about {format_money(other_error, problem.scale)}."
        )


def _warn_about_sample_size(result: RunRecord, problem: Problem) -> Iterator[str]:
    """Yield a warning if the tail, the stress density or the whole sample has too few scenarios."""
    scenarios = result._scenarios
    stressed_size = result.effective_scenarios
    unstressed_size = scenarios.effective_size
    plain_size = unstressed_size
    if result._is_importance_sample:  # It has far more rows in the tail than its size suggests.
        stress = scenarios.probabilities * result._density.mean(1)
        plain_size = max(plain_size, 1 / float(stress @ stress) / (1 - problem.level))
    tail_warning = describe_thin_tail(problem, plain_size) if problem.level else None
    is_concentrated = stressed_size < min(MIN_SCENARIOS, unstressed_size / 2)
    if tail_warning:
        yield tail_warning
    elif is_concentrated and not is_fund(result):  # A fund gets another warning, which names the members.
        yield (
            f"The stress density is concentrated on about {stressed_size:.1f} of {result.scenario_count:,} scenarios, "
            "so rho rests on those few rows and the standard errors are unreliable. Use more scenarios, or less risk "
            "aversion."
        )
    elif unstressed_size < MIN_SCENARIOS:
        yield f"There are only {unstressed_size:.0f} scenarios in effect, too few for reliable standard errors."


def _suggest_importance_sampling(result: RunRecord, problem: Problem, source: ScenarioSource) -> Iterator[str]:
    """Yield a warning if plain draws leave the shares noisy because few are stressed, and their law allows better."""
    law = source.law
    if law is None or result.config["scenarios"]["sampling"] != "plain" or not supports_importance_sampling(law):
        return
    if law.heavy_tailed and isinstance(problem.utility, BaseExponential):
        return  # No sample can settle a rho that is infinite.
    is_concentrated = result.effective_scenarios < MAX_STRESSED_FRACTION * result.scenario_count
    is_noisy = result.allocation_stderr.sum() > NOISY_FRACTION * result.allocations.abs().sum()
    if is_concentrated and (is_noisy or result.effective_scenarios < MIN_SCENARIOS):
        stream_advice = ", with few enough rows to need no stream" if source.is_streamed else ""
        yield (
            f"The shares are noisy, because they rest on about {result.effective_scenarios:,.0f} of the "
            f"{result.scenario_count:,} scenarios. To draw such scenarios more often, set scenarios.sampling to "
            f"importance{stream_advice}."
        )


def describe_thin_tail(
    problem: Problem, effective_size: float, test: str = "scenarios.holdout", remedy: str = "more scenarios"
) -> str | None:
    """Return a warning if the tail has too few scenarios, or else None.

    Args:
        problem: A problem that has a level.
        effective_size: The number of equally likely scenarios to which the table is equivalent.
        test: The out-of-sample test that the warning recommends.
        remedy: The phrase with which the warning recommends more data.
    """
    tail_size = effective_size * (1 - problem.level)
    group_count = problem.sharing.count
    if tail_size < 1 - 1e-9:
        return (
            f"At level {problem.level:g} the tail contains {tail_size:.2g} of one scenario, so the answer depends only "
            f"on the worst scenario, and its standard errors are meaningless. Use {remedy}, or a lower level."
        )
    if tail_size < max(MIN_SCENARIOS, MIN_TAIL_ROWS_PER_GROUP * group_count) - 1e-9:
        for_totals = f" for {group_count} totals" if group_count > 1 else ""
        return (
            f"At level {problem.level:g} the tail contains only {tail_size:.3g} scenarios{for_totals}. The answer is "
            "fitted to those scenarios, so it may fall short on others, and its standard errors are imprecise. "
            f"{test} shows how far it falls short, if at all. Use {remedy}, or a lower level."
        )
    return None


def _warn_about_standard_errors(result: RunRecord, problem: Problem, solution: Solution) -> Iterator[str]:
    """Yield a warning if the standard errors are missing, or if ties between scenarios make them misleading."""
    if result.rho_stderr is None and problem.level and solution.kappa:
        yield (
            "There are no standard errors, because the totals make every scenario in the tail equally bad. The tail "
            "then has no variation from which to estimate them."
        )
    elif result.allocation_stderr.isna().any() and not isinstance(solution, FundSolution):
        yield "The allocations have no standard errors, because the utility has no curvature at the solution."
    elif isinstance(problem.utility, KinkedUtility):
        names = _find_institutions_with_ties(problem)
        if names:
            yield (
                f"Many scenarios have the same P&L for {format_names(names)}. Under a utility with kinks, the "
                "allocations can then jump from one sample to the next by far more than their standard errors."
            )


def _find_institutions_with_ties(problem: Problem) -> list[str]:
    """Return the institutions whose most common P&L occurs in more than a fifth of the scenarios, but not in all."""
    pnl = problem.sketch.pnl
    counts = (pnl == pnl.mode(0).values).sum(0).tolist()
    limit = max(len(pnl) / 5, 1)
    return [name for name, count in zip(problem.names, counts, strict=True) if limit < count < len(pnl)]


def _warn_about_shares(
    result: RunRecord, problem: Problem, solution: Solution, errors: StandardErrors
) -> Iterator[str]:
    """Yield warnings if the shares under a piecewise linear utility are poorly determined."""
    if isinstance(solution, FundSolution):
        yield from _warn_about_fund(result, problem, solution.pots, errors)
    elif isinstance(problem.utility, PiecewiseLinear):
        yield (
            "Under piecewise_linear, many ways to share the cash are equally good, and this method's network has "
            "settled on one by chance. For shares in proportion to need, use method certified or reference."
        )


def _warn_about_fund(result: RunRecord, problem: Problem, pots: OptimalPots, errors: StandardErrors) -> Iterator[str]:
    """Yield warnings about a fund's shares that rest on few scenarios, and about totals that are not unique."""
    lacks_stderr = result.allocation_stderr.isna()
    if pots.stress is None:
        yield (
            "The floor alone is enough on these scenarios, so they cannot show what any member would pay on other "
            f"scenarios. There is no standard error for {_format_all_names(lacks_stderr.index)}."
        )
        return
    if result.rho_stderr is not None and lacks_stderr.any():
        yield (
            f"There is no standard error for {_format_all_names(lacks_stderr.index[lacks_stderr])}. Either too few "
            "scenarios determine their group's total, or they need no cash in those scenarios. Another sample could "
            "give them a very different share, even if their share is zero here."
        )
    is_imprecise = (count_effective_scenarios(result) < MIN_SCENARIOS) & ~lacks_stderr
    if is_imprecise.any():
        names = _format_all_names(is_imprecise.index[is_imprecise])
        row_count = int(result._scenarios.draw_counts.sum())
        yield (
            f"Fewer than {MIN_SCENARIOS} scenarios determine the share of {names}. Such a share is imprecise, and its "
            f"standard error tends to be too small. About {4 * row_count:,} rows, four times as many, would halve the "
            "uncertainty."
        )
    total_errors = np.full(len(pots.spare), np.nan) if errors.totals is None else errors.totals.numpy()
    ambiguous_pots = find_ambiguous_pots(problem, pots, total_errors)
    if ambiguous_pots:
        yield _describe_ranges(problem, pots, ambiguous_pots)


def find_ambiguous_pots(problem: Problem, pots: OptimalPots, errors: Array | float) -> list[int]:
    """Find the pots whose optimal total is not unique, and could vary by more than its standard error.

    A pot is one group's total in a fund.

    Args:
        problem: The fund's problem.
        pots: The fund's solution, which has the range of each pot's optimal totals.
        errors: The standard error of each total, or one for all. If it is NaN, any range beyond rounding counts.

    Returns:
        The indices of those pots, in decreasing order of their range.
    """
    widths = pots.ranges[1] - pots.ranges[0]
    is_ambiguous = (widths > RANGE_TOLERANCE * problem.scale) & ~(widths <= errors)
    return [int(pot) for pot in (-widths).argsort(kind="stable") if is_ambiguous[pot]]


def _describe_ranges(problem: Problem, pots: OptimalPots, ambiguous_pots: list[int]) -> str:
    """Return the warning that gives the range of optimal totals of each ambiguous pot."""
    sharing = problem.sharing
    names = list(sharing.members)
    floor_totals = 0 if sharing.floor is None else sharing.lowest_totals.numpy()
    low, high = pots.ranges + floor_totals
    ranges = ", ".join(
        f"{names[pot]!r} from {format_money(low[pot], problem.scale, 4)} to {format_money(high[pot], problem.scale, 4)}"
        for pot in ambiguous_pots[:MAX_LISTED_RANGES]
    )
    unlisted = [names[pot] for pot in ambiguous_pots[MAX_LISTED_RANGES:]]
    if unlisted:
        ranges += f", with narrower ranges for {_format_all_names(unlisted)}"
    return (
        "These scenarios do not determine how the total is divided among the groups. With the same rho, the groups' "
        f"totals could range as follows: {ranges}. The reported division is the one that is closest to being "
        "proportional to the groups' standard deviations."
    )


def _format_all_names(names: Iterable[str]) -> str:
    """Format a list of names without leaving any out."""
    all_names = list(names)
    return format_names(all_names, most=len(all_names))


def _warn_about_unused_settings(result: RunRecord, problem: Problem) -> Iterator[str]:
    """Yield a warning if the config has training settings but nothing was trained.

    Such settings are not an error, so that one config can serve every method.
    """
    config = result.config
    stages = ("primal", "dual")
    keys = [f"{stage}.start" for stage in stages if config[stage]["start"] != "auto"]
    for stage in stages:
        for key in ("network", "optimizer", "lr_scheduler"):
            if isinstance(config[stage][key], dict):
                keys.append(f"{stage}.{key}")

    if config["method"] == "reference":
        reason = "The reference method trains nothing"
        keys.extend(f"trainer.{key}" for key in ("callbacks", "logger") if config["trainer"][key])
        if config["scenarios"].get("fresh"):
            keys.append("scenarios.fresh")
    elif solver_for(problem).nothing_to_learn and result.upper is not None:
        reason = "In this problem only the totals are unknown, and they are solved for directly"
        if isinstance(config["method"], dict):
            keys.append("method")
    else:
        return
    if keys:
        yield f"{reason}, so the answer does not depend on {', '.join(keys)}."


def _warn_about_convergence(result: RunRecord, problem: Problem) -> Iterator[str]:
    """Yield warnings if a run that has an upper bound has no lower bound, or did not converge."""
    if solver_for(problem).has_unsmoothed_kinks and not result.converged:
        if problem.sharing.deterministic:
            cause = (
                "The cutting-plane method did not close the gap between the bounds, or it found that the utility is "
                "not concave. Check that the utility is concave, or raise the tolerance."
            )
        else:
            cause = (
                "Your utility has kinks, and no lower bound can be proven for such a utility when cash is pooled. Set "
                "sharing.groups to none, use a built-in utility, or smooth the kinks, for example with softplus in "
                "place of relu."
            )
        yield f"Not converged: rho is enough capital, but it may be more than is needed. {cause}"
        return
    if result.lower is None:
        yield (
            "No lower bound could be proven, as happens when a utility has kinks or is not concave. rho is still "
            "enough capital. Convergence was judged by the first-order conditions."
        )
    if result.converged:
        return
    tolerance = result.config["tolerance"]
    if any(row["stage"] == "primal" and row.get("error", 1) <= tolerance for row in result.history):
        yield (
            f"Not converged to the tolerance {tolerance:g}. The primal stage reached it, so rho is accurate. The dual "
            "stage did not, so its density and the allocations are imprecise. Raise dual.epochs, or use method "
            "reference."
        )
    else:
        advice = " Raise primal.epochs, or use method reference." if result.history else ""
        yield (
            f"Not converged to the tolerance {tolerance:g}. rho is enough capital, but it may be more than is needed, "
            f"and the allocations are imprecise.{advice}"
        )


def _estimate_utility_noise(problem: Problem, source: ScenarioSource, sample: Sample, solution: Solution) -> float:
    """Return the largest shortfall in E[U] that sampling could explain, given that the cash was fitted on a sample."""
    assert solution.cash is not None
    cash = solution.cash
    variance = float(sample.variance(sample.map(lambda rows, block: problem.deficit(block.pnl + cash[rows]))))
    inverse_size = 1 / source.evaluation.effective_size
    if source.training is not source.evaluation:
        inverse_size += 1 / source.training.effective_size
    noise = SIGNIFICANT_ERRORS * math.sqrt(variance * inverse_size)
    # One disastrous scenario raises the standard error as much as the shortfall, and must not excuse it.
    return min(noise, MAX_NOISE_FRACTION * problem.max_deficit) if problem.max_deficit > 0 else noise


def _warn_about_penalty_method(result: RunRecord, utility_noise: float) -> Iterator[str]:
    """Yield warnings if a method that penalises the constraints missed them, or if its estimates disagree."""
    shortfall = result.threshold - result.expected_utility
    if shortfall > max(utility_noise, 1e-9 * (1 + abs(result.threshold))):
        yield (
            f"The run ended with the constraint violated: E[U] is {shortfall:.3g} below the threshold on the "
            "evaluation sample, which is more than sampling noise. Raise primal.hinge_weight, or use method certified."
        )
    tolerance = PAPER_TOLERANCE * result.scale
    cash_std = result.diagnostics["cash_total_std"] or 0
    if cash_std > tolerance:
        yield (
            f"The total cash varies between scenarios, with a standard deviation of {cash_std:.3g}. Raise "
            "primal.variance_weight."
        )
    dual_value = result.diagnostics["dual_value"]
    allocated = float(result.allocations.sum())
    has_dual_stage = any(row["stage"] == "dual" for row in result.history)
    if not has_dual_stage:
        return
    if dual_value is None or max(abs(dual_value - result.rho), abs(allocated - result.rho)) > tolerance:
        yield (
            f"The estimates disagree: the primal gives {result.rho:.6g}, the dual gives "
            f"{dual_value or float('nan'):.6g}, and the allocations sum to {allocated:.6g}. Do not rely on them. Tune "
            "the settings, or use method certified."
        )


def _warn_about_rescaling(problem: Problem, scenarios: ScenarioTable, density: Array) -> Iterator[str]:
    """Yield warnings if rescaling to the latest volatility made some P&L very much larger or smaller."""
    for warning in (describe_inflated_pnl(problem, scenarios, density), _describe_vanishing_pnl(scenarios)):
        if warning:
            yield warning


def describe_inflated_pnl(problem: Problem, scenarios: ScenarioTable, density: Array) -> str | None:
    """Return a warning if a P&L that `volatility_decay` scaled up greatly affects the answer, or else None.

    Args:
        problem: The problem that was solved.
        scenarios: The rescaled scenarios.
        density: The stress density, with one row per scenario and one column per group.
    """
    ratios = scenarios.ratios
    if ratios is None or scenarios.dates is None or ratios.max() <= MAX_RESCALING:
        return None
    stressed_probabilities = scenarios.probabilities[:, None] * density[:, problem.sharing.group_of.numpy()]
    is_influential = (
        (stressed_probabilities >= INFLUENTIAL_PROBABILITY)
        & (np.abs(scenarios.pnl) > problem.std.numpy())
        & (ratios > MAX_RESCALING)
    )
    if not is_influential.any():
        return None
    row, column = np.unravel_index((ratios * is_influential).argmax(), ratios.shape)
    date = format_dates(scenarios.dates[[row]])[0]
    warning = (
        f"volatility_decay scaled up the P&L of {scenarios.names[column]!r} on {date} by a factor of "
        f"{ratios[row, column]:,.0f}, and that scenario affects the answer."
    )
    other_count = int(is_influential.any(1).sum()) - 1
    if other_count:
        warning += f" The same is true of {other_count} more, scaled up by a factor above {MAX_RESCALING}."
    return f"{warning} Check those rows, or use a decay closer to 1."


def _describe_vanishing_pnl(scenarios: ScenarioTable) -> str | None:
    """Return a warning if `volatility_decay` scaled an institution's whole P&L down to almost zero, or else None."""
    ratios = scenarios.ratios
    if ratios is None:
        return None
    has_moved = scenarios.pnl != 0
    has_vanished = has_moved.any(0) & ((ratios * has_moved).max(0) < 1 / MAX_RESCALING)
    if not has_vanished.any():
        return None
    names = format_names(name for name, vanished in zip(scenarios.names, has_vanished, strict=True) if vanished)
    return f"The latest rows of {names} hardly move, so volatility_decay scales all of that P&L down to almost zero."
