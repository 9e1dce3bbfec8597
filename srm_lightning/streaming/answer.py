"""From a solution on a stream's stand-ins to that of the whole stream."""

from dataclasses import replace

import torch

from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.passes import Passes
from srm_lightning.scenarios.sources import ScenarioSource
from srm_lightning.solvers.choice import solve_with_warm_start, solver_for
from srm_lightning.solvers.solution import AcceptableTotals, Solution
from srm_lightning.solvers.statistics import Measured
from srm_lightning.streaming.every_row import solve_on_every_row
from srm_lightning.streaming.rule import Rule, is_fund
from srm_lightning.streaming.tail import GENEROSITY, solve_on_the_tail


def refuse_what_needs_memory(config: Config) -> None:
    asked = {
        "method paper": config.method == "paper",
        "benchmark: true": config.benchmark is True,
        "error_lag": config.error_lag not in ("auto", 0),
    }
    for name, is_asked in asked.items():
        if is_asked:
            raise InputError(
                f"{name} can't be streamed. Leave it out, or set scenarios.stream to false if the table fits in memory."
            )


@torch.no_grad()
def on_the_whole_stream(
    problem: Problem, split: ScenarioSource, first: Solution, tolerance: float
) -> tuple[ScenarioSource, Solution, Measured | None]:
    """The rows that the result keeps, the solution on them, and what was measured on all. Every rank must call it.

    If nothing is streamed, the `first` solution is the whole answer already.
    """
    if split.stream is None:
        return split, first, None
    if first.upper is None:
        raise InputError("A method that proves no bounds can't be streamed. Use certified or reference.")
    network, start = first.network, Passes.current().leaders(lambda: replace(first, network=None))
    rule = Rule(problem, split.stream, network)

    def solve(sample: Sample, near: Solution) -> Solution:
        assert near.totals is not None
        if network is None:
            return solve_with_warm_start(problem, sample, tolerance, near.totals)
        proposals = sample.map(lambda _, block: network(block.pnl))
        return solver_for(problem).evaluate(sample, proposals, AcceptableTotals(near.totals, near.totals), tolerance)[1]

    with Passes.current().failing_together():
        if problem.level or _runs_dry_seldom(problem, split, rule, start):
            kept, solution, found = solve_on_the_tail(problem, split, rule, start, solve)
        else:
            kept, solution, found = solve_on_every_row(problem, split, rule, start, tolerance)
    note = (
        f"The bounds, shares and sensitivities are those of every row. The run keeps {len(kept.evaluation):,} rows: "
        "the most stressed, and a sample whose probabilities stand for the rest. The standard errors and the page's "
        "other figures come from those."
    )
    note += "" if network is None else " The density is that of the primal's marginal utilities."
    evaluation = replace(kept.evaluation, notes=(*split.evaluation.notes, note), warnings=split.evaluation.warnings)
    train = evaluation if split.law is None else split.training
    kept = replace(split, evaluation=evaluation, training=train, source=kept.source)
    return kept, replace(solution, network=network), found


def _runs_dry_seldom(problem: Problem, split: ScenarioSource, rule: Rule, start: Solution) -> bool:
    """Whether a fund's rows that matter take less memory than the needs of all its rows."""
    if not is_fund(problem):
        return False
    sample, totals = problem.with_buffers(Sample.from_table(split.evaluation)), start.totals
    assert totals is not None
    dry = Passes.current().leaders(lambda: float(sample.weights[rule.severity(sample, totals) > 0].sum()))
    return GENEROSITY * dry * len(problem.names) < problem.sharing.count + 2
