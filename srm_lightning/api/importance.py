"""The pilot of importance sampling, which finds out where a problem's stress lies by solving small samples.

The ideal proposal is close to the law times the dual density. Each round draws from the current proposal, solves the
problem on those weighted rows, and fits the next proposal to their stressed probabilities. This is the cross-entropy
method. The rows of the pilot are never used in the answer, so a poor pilot costs precision, and adds no bias.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from srm_lightning.api.context import limit_threads
from srm_lightning.config.settings import ProposalSettings
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.problem.exponential import BaseExponential
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import compute_needs
from srm_lightning.scenarios.importance import Proposal, fit_proposal
from srm_lightning.scenarios.laws import Law, count_normals, transform_normals
from srm_lightning.scenarios.table import Array, ScenarioTable
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.fund.needs import is_full_cover_required

# A function that builds, on a table of the members' P&L, each of the problems that a sample is to serve.
ProblemBuilder: TypeAlias = Callable[[ScenarioTable], Sequence[Problem]]

PILOT_ROWS = 8192
PILOT_TOLERANCE = 1e-3
# The pilot's generator has this number after the run's seed, so that it is independent of the final sample's.
PILOT_SEED = 2
# The pilot ends once this many rounds have found the stress, or after `MAX_ROUNDS` rounds.
FITTING_ROUNDS = 3
MAX_ROUNDS = 10
# A fit needs this many stressed rows, and no row counts for more than one of that many. A round has found the stress
# if that limit leaves at least the fraction `MIN_KEPT_MASS` of the stressed probability.
MIN_STRESSED_ROWS = 100
MIN_KEPT_MASS = 0.8
# This fraction of the mass follows the rows' influence on rho, and not their density. In a fund, the density is the
# same however much a loss exceeds the pot, so it would neglect the rare losses that are very large.
EXCESS_FRACTION = 0.25
# While too few rows are stressed, the proposal is fitted to this fraction of the rows that are worst for each group.
WORST_FRACTION = 0.05
# This fraction of the pilot's shifted rows goes to the own tails of the `MAX_EXPLORED` most volatile members. The means
# of their worst rows are about 2.1 standard deviations out, and are multiplied by `EXPLORATION_FACTOR`.
EXPLORATION_FRACTION = 0.15
MAX_EXPLORED = 32
EXPLORATION_FACTOR = 1.7
# A proposal is used only if it divides the variance by this much, since it makes every other estimate less precise.
MIN_GAIN = 1.5
# A proposal covers a problem poorly if a new one would divide the variance by this much.
POOR_COVERAGE_RATIO = 4
POOR_COVERAGE = "The importance sample was aimed at another problem"
_HOW_TO_DRAW_AGAIN = (
    "To draw a sample for this problem, solve it as a new run with scenarios.proposal set to null, as in: "
    "srm-lightning train --config FOLDER/config.yaml --scenarios.proposal null"
)


class Pilot(NamedTuple):
    """A fitted proposal, with the M stressed rows of the last round.

    Attributes:
        proposal: The proposal.
        normals: The rows' normals, with shape (M, d).
        squared_stress: Each row's probability times its squared density, with shape (M,).
    """

    proposal: Proposal
    normals: Array
    squared_stress: Array

    def estimate_variance_ratio(self, other: Proposal) -> float:
        """Estimate the variance of a mean under the stress when drawing from another proposal, relative to this one.

        That variance is about proportional to E[theta^2 weight], where theta is the density.
        """
        own_weights = self.proposal.compute_weights(self.normals, PILOT_ROWS)
        other_weights = other.compute_weights(self.normals, PILOT_ROWS)
        return float(self.squared_stress @ other_weights / (self.squared_stress @ own_weights))


def choose_proposal(law: Law, build_problems: ProblemBuilder, seed: int) -> ProposalSettings:
    """Return the proposal that a pilot fits, or one with no shifted component if that would gain too little."""
    unshifted = Proposal.unshifted(count_normals(law))
    pilot = run_pilot(law, build_problems, seed)
    if pilot is None or pilot.estimate_variance_ratio(unshifted) < MIN_GAIN:
        return unshifted.to_settings()
    return pilot.proposal.to_settings()


def check_coverage(law: Law | None, build_problems: ProblemBuilder, seed: int, proposal: Proposal | None) -> list[str]:
    """Return a warning if a proposal that was fitted earlier seldom draws the scenarios that matter now.

    A sample can't show a region that it has missed, so this runs a new pilot.

    Args:
        law: The law of the members' P&L, or None if it is not available.
        build_problems: Builds the problems as they are now.
        seed: The seed of the scenarios.
        proposal: The earlier proposal, or None if the earlier pilot chose plain draws.
    """
    if law is None:
        unknown = "Its law could not be built, so it is unknown whether it covers the stress of this one."
        return [] if proposal is None else [f"{POOR_COVERAGE}. {unknown} {_HOW_TO_DRAW_AGAIN}"]
    pilot = run_pilot(law, build_problems, seed)
    if pilot is None:
        return []
    ratio = pilot.estimate_variance_ratio(proposal or Proposal.unshifted(count_normals(law)))
    if ratio < POOR_COVERAGE_RATIO:
        return []
    return [
        f"{POOR_COVERAGE}, and covers the stress of this one poorly: a new sample would be worth about {ratio:,.0f} "
        f"times as many rows. The answer may be off by more than its standard errors. {_HOW_TO_DRAW_AGAIN}"
    ]


def run_pilot(law: Law, build_problems: ProblemBuilder, seed: int) -> Pilot | None:
    """Fit a proposal to the stress of some problems, or return None if no round finds that stress.

    The result depends only on the arguments, so every rank finds the same proposal.

    Raises:
        InputError: If the law fails, or the settings don't fit its columns.
    """
    rng = np.random.default_rng([seed, PILOT_SEED])
    with limit_threads(0):
        normals = rng.standard_normal((PILOT_ROWS, count_normals(law)))
        table = transform_normals(law, normals)
        problems = build_problems(table)
        if any(_has_no_finite_answer(problem, law) for problem in problems):
            return None
        member_tails = _aim_at_member_tails(normals, table)

        pilot = None
        found_count = 0
        for _ in range(MAX_ROUNDS):
            try:
                stresses = [_measure_stress(problem, table) for problem in problems]
            except (InputError, NumericalError):
                break  # If the problem itself is at fault, the run will say so.
            masses = np.mean([stress.masses for stress in stresses], axis=0)
            proposal = fit_proposal(normals, masses, rng)
            if all(stress.is_found for stress in stresses):
                squared_stress = np.mean([stress.squared for stress in stresses], axis=0)
                pilot = Pilot(proposal, normals[squared_stress > 0], squared_stress[squared_stress > 0])
                found_count += 1
            if found_count == FITTING_ROUNDS:
                break
            normals, weights = proposal.combine(member_tails, EXPLORATION_FRACTION).draw(PILOT_ROWS, rng)
            table = transform_normals(law, normals, weights)
    return pilot


def _has_no_finite_answer(problem: Problem, law: Law) -> bool:
    """Return whether rho grows with the worst row that is drawn, so that a pilot would only chase remoter rows."""
    return is_full_cover_required(problem) or (law.heavy_tailed and isinstance(problem.utility, BaseExponential))


class _Stress(NamedTuple):
    """Where one problem's stress lies among the M rows of a round.

    Attributes:
        masses: The masses to which the next proposal is fitted, with shape (M,). They sum to one.
        squared: Each row's probability times its squared density, averaged over the groups, with shape (M,).
        is_found: Whether enough rows are stressed for the masses to describe the stress well.
    """

    masses: Array
    squared: Array
    is_found: bool


@torch.no_grad()
def _measure_stress(problem: Problem, table: ScenarioTable) -> _Stress:
    """Solve a problem on the rows of a round, and return its stress."""
    sample = problem.with_buffers(Sample.from_table(table))
    solution = solver_for(problem).solve(sample, PILOT_TOLERANCE)
    assert solution.cash is not None and solution.density is not None and solution.totals is not None
    density = solution.density.double().numpy()
    # A group on its floor has an arbitrary density.
    group_weights = _weigh_groups(problem) * (solution.totals > problem.sharing.lowest_totals).numpy()
    masses = table.probabilities * (density @ group_weights)
    squared = table.probabilities * (np.square(density) @ group_weights)
    if np.count_nonzero(masses) <= MIN_STRESSED_ROWS or not np.isfinite(squared).all():
        return _Stress(_select_worst_rows(problem, sample), squared, False)
    excess = table.probabilities * _compute_excess_deficits(problem, sample, solution.cash)
    if excess.any():
        masses = (1 - EXCESS_FRACTION) * masses / masses.sum() + EXCESS_FRACTION * excess / excess.sum()
    capped = _cap_masses(masses)
    return _Stress(capped / capped.sum(), squared, bool(capped.sum() >= MIN_KEPT_MASS * masses.sum()))


def _compute_excess_deficits(problem: Problem, sample: Sample, cash: Tensor) -> Array:
    """Return how far each row's deficit is above the tail's edge, or above the mean without a level, as shape (M,)."""
    deficits = problem.deficit(sample.pnl + cash)
    edge = problem.tail(sample, deficits).edge if problem.level else float(sample.expect(deficits))
    return (deficits - edge).clamp_min(0).numpy()


def _weigh_groups(problem: Problem) -> Array:
    """Return each group's weight, (G,). Half is divided equally, and half by the members' standard deviations."""
    sizes = problem.sharing.sum(problem.std).numpy()
    weights: Array = (1 / len(sizes) + sizes / sizes.sum()) / 2
    return weights


def _cap_masses(masses: Array) -> Array:
    """Lower the largest masses to a common cap, so that none is more than 1 / `MIN_STRESSED_ROWS` of their new sum."""
    ordered = np.sort(masses)[::-1]
    remaining_sums = ordered[::-1].cumsum()[::-1][:MIN_STRESSED_ROWS]
    # If the k largest masses are capped, the cap is the sum of the others divided by `MIN_STRESSED_ROWS` - k.
    caps = remaining_sums / np.arange(MIN_STRESSED_ROWS, 0, -1)
    return masses.clip(max=float(caps.min()))


def _select_worst_rows(problem: Problem, sample: Sample) -> Array:
    """Return masses, (M,), that give each group's weight to the rows in which it needs the most cash."""
    sharing = problem.sharing
    if sharing.floor is None:
        needs = -sharing.sum(sample.pnl)
    else:
        # Among the rows with no need, the worst are those in which some member comes nearest to having one.
        shortfalls = (-sharing.floor - sample.pnl) / problem.std
        nearest = torch.stack([shortfalls[:, sharing.group_of == group].amax(1) for group in range(sharing.count)], 1)
        needs = sharing.sum(compute_needs(sample.pnl, sharing.floor)) + nearest.clamp_max(0)
    worst_rows = needs.topk(int(WORST_FRACTION * len(sample)), 0).indices.numpy().T
    probabilities = sample.weights.numpy()
    masses = np.zeros(len(sample))
    for rows, group_weight in zip(worst_rows, _weigh_groups(problem), strict=True):
        masses[rows] += group_weight * probabilities[rows] / probabilities[rows].sum()
    capped = _cap_masses(masses)
    return capped / float(capped.sum())


def _aim_at_member_tails(normals: Array, table: ScenarioTable) -> Proposal:
    """Return a component far out in each large member's own tail, given plain draws and their normals.

    A member with a large buffer may decide the answer although it has no need in any plain draw. Without these
    components, the pilot would follow the other members and never see that.
    """
    members = np.argsort(-table.pnl.std(0), kind="stable")[:MAX_EXPLORED]
    count = int(WORST_FRACTION * len(table))
    means = [normals[table.pnl[:, member].argpartition(count)[:count]].mean(0) for member in members]
    return Proposal(np.ones(len(members)), EXPLORATION_FACTOR * np.array(means), np.ones(len(members)))
