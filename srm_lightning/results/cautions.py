"""Reasons to doubt an answer, in words."""

from collections.abc import Iterator

from srm_lightning.errors import listed
from srm_lightning.problem.exponential import RiskAverse
from srm_lightning.problem.kinked import Kinked, PiecewiseLinear
from srm_lightning.problem.problem import Problem
from srm_lightning.results.fund_cautions import HANDFUL, fund_cautions
from srm_lightning.results.rescaling import inflated, scaled_to_nothing
from srm_lightning.results.result import RunRecord
from srm_lightning.results.words import is_fund
from srm_lightning.scenarios.sources import Samples
from srm_lightning.solvers.by_cuts import ByCuts
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.fund.needs import covers_everything
from srm_lightning.solvers.fund.solver import FundSolution
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.uncertainty import Errors

# With fewer rows of the tail than this for each group, the totals are fitted to those rows.
ROWS_A_GROUP = 5
# Under method paper, a miss of this share of the scale is more than the paper's own.
LOOSE = 0.05


def cautions(result: RunRecord, problem: Problem, split: Samples, solution: Solution, errors: Errors) -> Iterator[str]:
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
    if split.held_out is not None and result.diagnostics["holdout_expected_utility"] is None:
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


def _about_errors(result: RunRecord, problem: Problem, solution: Solution, errors: Errors) -> Iterator[str]:
    if result.rho_stderr is None and problem.level and solution.kappa:
        yield "There are no standard errors: the totals make every row of the tail equally bad, so it shows no spread."
    elif result.allocation_stderr.isna().any() and not isinstance(solution, FundSolution):
        yield "The allocations have no standard errors, since the utility has no curvature where they lie."
    elif isinstance(problem.utility, Kinked) and (tied := _often_tied(problem)):
        yield (
            f"Many scenarios have the very same P&L for {listed(tied)}. Under a utility with kinks the allocations "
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
    if problem.held is not None and problem.sharing.floor is None and not problem.sharing.deterministic:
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
    if isinstance(solver_for(problem), ByCuts) and not result.converged:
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
