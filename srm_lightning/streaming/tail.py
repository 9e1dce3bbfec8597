"""A stream of which only the worst rows matter: under a level, or in a fund that covers the other rows.

This is row generation. Solve on the candidates and the stand-ins, look at every row under that answer, and take in
any that turns out to matter. In the end no row outside the candidates is in the tail or has any stress. So the bounds
that were proven on the candidates are those of the whole stream.
"""

from collections.abc import Callable

import numpy as np

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.results.build import measured
from srm_lightning.scenarios.blocks import concatenate_rows
from srm_lightning.scenarios.passes import Passes
from srm_lightning.scenarios.sources import ScenarioSource, reduced_to
from srm_lightning.scenarios.stream import WORST_ROWS
from srm_lightning.solvers.fund.needs import covers_everything
from srm_lightning.solvers.sensitivity import floor_is_enough
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.statistics import Measured
from srm_lightning.streaming.rule import Rule, is_fund
from srm_lightning.streaming.scan import cut_for, scan

# The candidates have this many times the probability of the rows that matter. The standard errors need the rows just
# beyond those.
GENEROSITY = 2.0
# A row whose severity is within this share of the edge's, or of the scale, may be on it.
NEAR = 1e-8


def edge_and_cut(problem: Problem, rule: Rule, sample: Sample, solution: Solution) -> tuple[float, float]:
    """The severity under which no row matters, and that above which it is a candidate."""
    assert solution.totals is not None and solution.density is not None
    severity = rule.severity(sample, solution.totals)
    if is_fund(problem):
        has_tail = problem.level and not covers_everything(problem)
        edge = (problem.tail(sample, severity.clamp_min(0)).edge if has_tail else 0.0) - NEAR * problem.scale
    else:
        edge = problem.tail(sample, severity).edge
        if not floor_is_enough(problem, solution):  # the stress may reach a little beyond the edge, which is smoothed
            edge = min(edge, float(severity[solution.density.any(1)].min()))
        edge -= NEAR * (abs(edge) + float(severity[severity >= edge].mean() - edge)) + np.finfo(float).tiny
    share = max(GENEROSITY * float(sample.weights[severity > edge].sum()), WORST_ROWS / rule.stream.rows)
    return edge, min(cut_for(severity, sample.weights, share), edge)


def solve_on_the_tail(
    problem: Problem,
    split: ScenarioSource,
    rule: Rule,
    solution: Solution,
    solve: Callable[[Sample, Solution], Solution],
) -> tuple[ScenarioSource, Solution, Measured]:
    """From a `solution` on the `split`'s stand-ins. `solve` gives that of other rows, starting from another."""
    passes, stream = Passes.current(), rule.stream
    kept, sample = stream.worst, problem.with_buffers(Sample.from_table(split.evaluation))
    assert solution.totals is not None
    found, last_totals, last_cut = None, solution.totals, np.inf
    while True:
        assert solution.totals is not None
        edge, cut = passes.leaders(lambda: edge_and_cut(problem, rule, sample, solution))  # noqa: B023
        # A fund's row gets worse by no more than its pots have shrunk. If that leaves all the others covered, no
        # further pass is needed.
        worst_left_out = last_cut + float((last_totals - solution.totals).clamp_min(0).sum())
        all_are_covered = is_fund(problem) and worst_left_out < -NEAR * problem.scale
        if all_are_covered:
            break
        is_first, last_totals, last_cut = found is None, solution.totals, cut
        found = scan(rule, solution.totals, cut, np.sort(kept.numbers))
        if not is_first and not (found.severity > edge).any():
            break
        kept = concatenate_rows([kept, found.worst])
        found = found._replace(worst=kept)  # so that those rows aren't held twice
        del sample
        split = reduced_to(kept, stream, split.settings)
        sample = problem.with_buffers(Sample.from_table(split.evaluation))
        solution = passes.leaders(lambda: solve(sample, solution))  # noqa: B023
    assert found is not None and solution.density is not None
    on_kept = measured(problem, split, sample, solution)
    if all_are_covered:
        found = found._replace(fully_covered=on_kept.yardsticks["fully_covered"])
    if solution.density.numpy()[~np.isin(np.asarray(split.evaluation.labels), kept.numbers)].any():
        # A pot with no use for cash has a stress that says nothing, and which reaches the stand-ins.
        on_kept = on_kept._replace(sums=on_kept.sums._replace(stressed_loss=np.array(np.nan)))
    return (
        split,
        solution,
        on_kept._replace(covariances=found.covariances, yardsticks=found.yardsticks(problem, solution.rho)),
    )
