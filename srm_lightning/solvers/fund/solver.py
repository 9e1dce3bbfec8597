"""The solver for the piecewise linear utility: reduce the scenarios to the pots' needs, solve, and share by need."""

from dataclasses import dataclass

import torch
from torch import Tensor

from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import share_by_need
from srm_lightning.solvers.base import Solver
from srm_lightning.solvers.decomposition.kinked import SmoothingSolver
from srm_lightning.solvers.decomposition.start import equalising_start
from srm_lightning.solvers.draws import Draws
from srm_lightning.solvers.fund.needs import Needs, covers_everything
from srm_lightning.solvers.fund.pots import Pots, solve_pots
from srm_lightning.solvers.fund.standard_errors import Influences
from srm_lightning.solvers.fund.stress import Stress
from srm_lightning.solvers.solution import AcceptableTotals, Solution, StandardErrors, WarmStart

# Added to a pot, as a share of the amounts that are summed in it, so that the rounding in its sharing costs no utility.
MARGIN = 1e-14
# A P&L is taken to lie within this many standard deviations of its mean, for the size of its rounding.
USUAL_RANGE = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class FundSolution(Solution):
    """A solution with the `pots` behind it, and the `table` of every rank's needs that they were found on."""

    table: Needs
    pots: Pots


class FundSolver(Solver):
    """It is exact, so it needs neither a tolerance nor a start."""

    rule = "need"
    only_totals = True
    is_exact = True

    def solve(self, sample: Sample, tolerance: float = 1e-4, near: Tensor | None = None) -> FundSolution:
        table = Needs.of(self.problem, sample)
        return self.solution_of(solve_pots(table), sample, table)

    def solution_of(self, pots: Pots, sample: Sample, table: Needs) -> FundSolution:
        """The `pots` on any `sample`, whose needs over all ranks are the `table`."""
        own_rows = Needs.of(self.problem, Sample(sample.pnl, sample.weights)) if sample.sharded else table
        totals, margins = self._totals(pots)
        upper = float(totals.sum())
        floors = 0.0 if self.problem.sharing.floor is None else float(self.problem.sharing.floor.sum())
        return FundSolution(
            upper,
            self._cash(sample, totals),
            _density(own_rows, pots.stress).to(sample.pnl),
            lower=floors + pots.lower - float(margins.sum()),
            upper=upper,
            stationarity=0.0,
            kappa=pots.kappa if pots.kappa and not covers_everything(self.problem) else None,
            totals=totals,
            table=table,
            pots=pots,
        )

    def _totals(self, pots: Pots) -> tuple[Tensor, Tensor]:
        """The groups' totals, (G,), and the margins for rounding that are in them."""
        problem, sharing = self.problem, self.problem.sharing
        spare = problem.std.new_tensor(pots.spare)
        totals = spare if sharing.floor is None else spare + sharing.lowest_totals
        sizes = problem.mean.abs() + USUAL_RANGE * problem.std + (0 if sharing.floor is None else sharing.floor.abs())
        margins = MARGIN * (sharing.sum(sizes) + totals.abs()) * (totals > sharing.lowest_totals)
        return totals + margins, margins

    def _cash(self, sample: Sample, totals: Tensor) -> Tensor:
        if self.problem.sharing.deterministic:  # an expanded view of one row, which needs no blocks
            return self.share(sample.pnl, totals)
        return sample.map(lambda _, block: self.share(block.pnl, totals))

    def share(self, pnl: Tensor, totals: Tensor) -> Tensor:
        return share_by_need(self.problem.sharing, pnl, totals, self.problem.measured_std)

    def density(self, pnl: Tensor, stress: Stress | None) -> Tensor:
        """theta, (M, G), for any scenarios, (M, N)."""
        return _density(Needs.of(self.problem, Sample(pnl.detach(), pnl.new_ones(len(pnl)))), stress).to(pnl)

    def rough_totals(self) -> Tensor:
        return self.start().totals

    def start(self) -> WarmStart:
        pots = solve_pots(Needs.of(self.problem, self.problem.sketch.to(self.problem.risk_tolerance.device)))
        return equalising_start(self.problem, self._totals(pots)[0], pots.kappa)

    def evaluate(
        self, sample: Sample, proposals: Tensor | None, before: AcceptableTotals, tolerance: float
    ) -> tuple[AcceptableTotals, Solution]:
        solution = self.solve(sample)
        totals, stress = solution.totals, solution.pots.stress
        assert totals is not None
        rule = {} if stress is None else stress.as_tensors()
        return AcceptableTotals(totals, totals, binding=stress is not None, stress=rule), solution

    def bracket(self, sample: Sample, proposals: Tensor | None, acceptable: AcceptableTotals) -> Solution:
        return self.solve(sample)

    def marginal_value(self, solution: Solution, rows: Tensor, pnl: Tensor) -> Tensor:
        """A member in need has its pot's density, unless the pot is empty. For the others a unit is only a gain."""
        assert isinstance(solution, FundSolution) and solution.density is not None and solution.pots.stress is not None
        sharing, table, stress = self.problem.sharing, solution.table, solution.pots.stress
        if sharing.floor is None:
            return sharing.to_members(solution.density[rows]).expand_as(pnl)
        factors = stress.factors(stress.pattern(table.needs[rows.numpy()]), table.deficits(stress.spare, rows.numpy()))
        multiplier = solution.pots.kappa * torch.from_numpy(factors)[:, None]
        in_need = torch.where(torch.from_numpy(stress.spare > 0), solution.density[rows], multiplier)
        return torch.where(pnl < -sharing.floor, sharing.to_members(in_need), table.gain_weight * multiplier)

    def rho_error(self, sample: Sample, solution: Solution, draws: Draws) -> float:
        assert isinstance(solution, FundSolution)
        return Influences(self.problem, sample, solution.table, solution.pots).rho_error(draws)

    def errors(self, sample: Sample, solution: Solution, allocations: Tensor, draws: Draws) -> StandardErrors:
        if not isinstance(solution, FundSolution):  # method paper, whose network shares the cash as it has learned to
            return SmoothingSolver(self.problem).errors(sample, solution, allocations, draws)
        assert solution.cash is not None and solution.density is not None
        influences = Influences(self.problem, sample, solution.table, solution.pots)
        return influences.errors(solution.cash, solution.density, allocations, draws)


def _density(table: Needs, stress: Stress | None) -> Tensor:
    """With no `stress` the floor is enough, and no scenario is stressed."""
    return torch.ones(table.needs.shape) if stress is None else torch.from_numpy(stress.density(table))
