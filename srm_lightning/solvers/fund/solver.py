"""The solver for the piecewise linear utility: reduce the scenarios to the pots' needs, solve, and share by need."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import share_by_need
from srm_lightning.scenarios.source import Block
from srm_lightning.scenarios.table import Array, check_size
from srm_lightning.solvers.base import EDGE_TOLERANCE, Solver
from srm_lightning.solvers.decomposition.continuation import CANDIDATE_MASS_FACTOR
from srm_lightning.solvers.decomposition.kinked import SmoothingSolver
from srm_lightning.solvers.decomposition.start import make_equalising_start
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.fund.needs import (
    NeedsTable,
    compute_needs_and_offsets,
    compute_needs_columns,
    get_gain_weight,
    is_full_cover_required,
)
from srm_lightning.solvers.fund.pots import OptimalPots, solve_pots
from srm_lightning.solvers.fund.standard_errors import Influences
from srm_lightning.solvers.fund.stress import Stress
from srm_lightning.solvers.passes import Outcome, StreamPasses, StreamSolution
from srm_lightning.solvers.solution import AcceptableTotals, Solution, StandardErrors, WarmStart
from srm_lightning.solvers.yardsticks import MONEY_ROUNDING

# Each pot gets this fraction of the amounts that are summed in it on top, so that rounding in its sharing costs no
# utility.
ROUNDING_MARGIN = 1e-14
# For the size of that rounding, a P&L is taken to lie within this many standard deviations of its mean.
USUAL_RANGE = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class FundSolution(Solution):
    """A solution together with the linear programme behind it.

    Attributes:
        table: The pots' needs in the rows of every rank.
        pots: The optimum of the programme.
    """

    table: NeedsTable
    pots: OptimalPots


class FundSolver(Solver):
    """The solver for a default fund. It is exact, so it needs neither a tolerance nor a starting point."""

    rule = "need"
    nothing_to_learn = True
    is_exact = True

    def solve(self, sample: Sample, tolerance: float = 1e-4, initial_totals: Tensor | None = None) -> FundSolution:
        """Solve the linear programme on the pots' needs."""
        table = NeedsTable.from_sample(self.problem, sample)
        return self._build_solution(solve_pots(table), sample, table)

    def share(self, pnl: Tensor, totals: Tensor) -> Tensor:
        """Share each pot among its members in proportion to their needs."""
        return share_by_need(self.problem.sharing, pnl, totals, self.problem.measured_std)

    def density(self, pnl: Tensor, stress: Stress | None) -> Tensor:
        """Return the density, (M, G), that a solution's stress gives to any scenarios, (M, N)."""
        table = NeedsTable.from_sample(self.problem, Sample(pnl.detach(), pnl.new_ones(len(pnl))))
        return _compute_density(table, stress).to(pnl)

    def marginal_value(self, solution: Solution, rows: Tensor, pnl: Tensor) -> Tensor:
        """Return its pot's density for a member in need. For any other member, more P&L is only a gain."""
        assert isinstance(solution, FundSolution) and solution.density is not None and solution.pots.stress is not None
        sharing = self.problem.sharing
        table = solution.table
        stress = solution.pots.stress
        if sharing.floor is None:
            return sharing.to_members(solution.density[rows]).expand_as(pnl)
        indices = rows.numpy()
        tail_factors = stress.compute_tail_factors(
            stress.classify_needs(table.needs[indices]), table.compute_deficits(stress.spare, indices)
        )
        multiplier = solution.pots.kappa * torch.from_numpy(tail_factors)[:, None]
        # The density of an empty pot is not its price of cash, so the row's multiplier takes its place.
        in_need = torch.where(torch.from_numpy(stress.spare > 0), solution.density[rows], multiplier)
        return torch.where(pnl < -sharing.floor, sharing.to_members(in_need), table.gain_weight * multiplier)

    def standard_errors(self, sample: Sample, solution: Solution, allocations: Tensor, draws: Draws) -> StandardErrors:
        """Estimate the standard errors from each row's influence on the programme."""
        if not isinstance(
            solution, FundSolution
        ):  # Under the paper's method, a network shares the cash in its own way.
            return SmoothingSolver(self.problem).standard_errors(sample, solution, allocations, draws)
        assert solution.cash is not None and solution.density is not None
        influences = Influences(self.problem, sample, solution.table, solution.pots)
        return influences.compute_standard_errors(solution.cash, solution.density, allocations, draws)

    def rho_standard_error(self, sample: Sample, solution: Solution, draws: Draws) -> float:
        """Estimate the standard error of rho from each row's influence on the programme."""
        assert isinstance(solution, FundSolution)
        return Influences(self.problem, sample, solution.table, solution.pots).compute_rho_error(draws)

    def find_rough_totals(self) -> Tensor:
        """Return the optimal totals on the sketch."""
        return self.find_warm_start().totals

    def find_warm_start(self) -> WarmStart:
        """Solve the programme on the sketch."""
        problem = self.problem
        pots = solve_pots(NeedsTable.from_sample(problem, problem.sketch.to(problem.risk_tolerance.device)))
        totals, _ = self._compute_totals(pots)
        return make_equalising_start(problem, totals, pots.kappa)

    def evaluate(
        self, sample: Sample, proposals: Tensor | None, previous: AcceptableTotals, tolerance: float
    ) -> tuple[AcceptableTotals, Solution]:
        """Solve the sample. The best sharing is known, so any proposals are ignored."""
        solution = self.solve(sample)
        totals = solution.totals
        stress = solution.pots.stress
        assert totals is not None
        stress_tensors = {} if stress is None else stress.as_tensors()
        return AcceptableTotals(totals, totals, binding=stress is not None, stress=stress_tensors), solution

    def prove_bounds(self, sample: Sample, proposals: Tensor | None, acceptable: AcceptableTotals) -> Solution:
        """Solve the sample again, which gives the same totals."""
        return self.solve(sample)

    def solve_every_row(self, passes: StreamPasses, totals: Tensor, cutoff: float, tolerance: float) -> StreamSolution:
        """Reduce the whole stream to its table of needs in one pass, and solve the programme on that table."""
        problem = self.problem
        check_size(passes.source.summary.row_count, problem.sharing.count, what="With no level, the table of needs")
        columns = passes.reduce(
            "reducing", lambda _, sample: compute_needs_columns(problem, sample).cpu().numpy(), np.concatenate
        )
        pots = passes.ranks.run_on_rank_zero(lambda: solve_pots(NeedsTable.from_columns(problem, columns)))
        totals, _ = self._compute_totals(pots)

        def measure(_: Block, sample: Sample) -> tuple[Array, None]:
            severity = sample.map(lambda _, rows: self.compute_outcome(passes, rows.pnl, totals).severity)
            return severity.cpu().numpy(), None

        def solve_rows(sample: Sample) -> Solution:
            return self._build_solution(pots, sample, NeedsTable.from_sample(problem, sample))

        scan = passes.scan(measure, lambda _: None, cutoff, passes.source.summary.worst_rows)
        return StreamSolution(solve_rows, scan.rows)

    def prefers_row_generation(self, sample: Sample, severity: Tensor) -> bool:
        """Prefer row generation under a level, or if it takes less memory than storing the needs of every row."""
        problem = self.problem
        if problem.level:
            return True
        if get_gain_weight(problem):
            return False  # Gains count towards the utility, so every row affects the solution.
        exhaustion_probability = float(sample.weights[severity > 0].sum())
        # Both costs count the numbers that are stored for each row of the stream.
        row_generation_cost = CANDIDATE_MASS_FACTOR * exhaustion_probability * len(problem.names)
        needs_table_cost = problem.sharing.count + 2  # Each row also has an offset and a weight.
        return row_generation_cost < needs_table_cost

    def find_relevant_severity(self, sample: Sample, solution: Solution, severity: Tensor) -> float:
        """Return the tail's edge. If gains count for nothing, it is at least zero, as no covered row matters."""
        problem = self.problem
        if get_gain_weight(problem):
            return super().find_relevant_severity(sample, solution, severity)
        has_tail = problem.level and not is_full_cover_required(problem)
        edge = problem.tail(sample, severity.clamp_min(0)).edge if has_tail else 0.0
        return edge - EDGE_TOLERANCE * problem.scale

    def stay_covered(self, cutoff: float, old_totals: Tensor, new_totals: Tensor) -> bool:
        """Use the fact that a row's severity rises by no more than the pots shrink, if gains count for nothing."""
        highest_severity = cutoff + float((old_totals - new_totals).clamp_min(0).sum())
        return not get_gain_weight(self.problem) and highest_severity < -EDGE_TOLERANCE * self.problem.scale

    def compute_outcome(self, passes: StreamPasses, pnl: Tensor, totals: Tensor) -> Outcome:
        """Compute the outcome from the pots' needs, which is much faster than sharing the cash."""
        problem = self.problem
        has_floor = problem.sharing.floor is not None
        weight = get_gain_weight(problem)
        needs, offsets = compute_needs_and_offsets(problem, pnl)
        spare = totals - problem.sharing.lowest_totals if has_floor else totals
        shortfalls = needs - spare
        deficit = offsets - weight * spare.sum() + (1 - weight) * shortfalls.clamp_min(0).sum(1)
        if has_floor:  # A pot with no need is nowhere near being exhausted, however little it holds.
            shortfalls = shortfalls.masked_fill(needs == 0, -math.inf)
        largest_shortfall = shortfalls.amax(1)
        severity = deficit if weight else deficit + largest_shortfall.clamp_max(0)
        return Outcome(severity, largest_shortfall <= MONEY_ROUNDING * problem.scale)

    def _build_solution(self, pots: OptimalPots, sample: Sample, table: NeedsTable) -> FundSolution:
        """Compute the cash and the density that the optimal pots give a sample, whose needs are in the table."""
        problem = self.problem
        local_table = NeedsTable.from_sample(problem, Sample(sample.pnl, sample.weights)) if sample.sharded else table
        totals, margins = self._compute_totals(pots)
        upper = float(totals.sum())
        floor_sum = 0.0 if problem.sharing.floor is None else float(problem.sharing.floor.sum())
        if problem.sharing.deterministic:  # The cash is a view of one row, so it needs no blocks.
            cash = self.share(sample.pnl, totals)
        else:
            cash = sample.map(lambda _, block: self.share(block.pnl, totals))
        return FundSolution(
            upper,
            cash,
            _compute_density(local_table, pots.stress).to(sample.pnl),
            lower=floor_sum + pots.lower - float(margins.sum()),
            upper=upper,
            stationarity=0.0,
            kappa=pots.kappa if pots.kappa and not is_full_cover_required(problem) else None,
            totals=totals,
            table=table,
            pots=pots,
        )

    def _compute_totals(self, pots: OptimalPots) -> tuple[Tensor, Tensor]:
        """Return the groups' totals, and the margins for rounding that they include. Both have shape (G,)."""
        problem = self.problem
        sharing = problem.sharing
        totals = problem.std.new_tensor(pots.spare)
        magnitudes = problem.mean.abs() + USUAL_RANGE * problem.std
        if sharing.floor is not None:
            totals = totals + sharing.lowest_totals
            magnitudes = magnitudes + sharing.floor.abs()
        margins = ROUNDING_MARGIN * (sharing.sum(magnitudes) + totals.abs()) * (totals > sharing.lowest_totals)
        return totals + margins, margins


def _compute_density(table: NeedsTable, stress: Stress | None) -> Tensor:
    """Return the density, (M, G). Without a stress the floor is enough, and the density is one."""
    return torch.ones(table.needs.shape) if stress is None else torch.from_numpy(stress.compute_density(table))
