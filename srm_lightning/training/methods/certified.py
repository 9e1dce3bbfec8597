"""Method certified: the constraints are built in, and every evaluation ends in a bracket on rho."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from srm_lightning.config.settings import Config, StageSettings
from srm_lightning.networks.cash import PositionNetwork, float64_copy
from srm_lightning.networks.layers import Correction
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.acceptable_totals import AcceptableTotals, cheapest_totals, implied_density, split_prices
from srm_lightning.solvers.certificate import certify
from srm_lightning.solvers.imitation import improve_start
from srm_lightning.solvers.newton import marginal_prices
from srm_lightning.solvers.reference import bracket, provable
from srm_lightning.solvers.response import Projected
from srm_lightning.solvers.solution import Solution
from srm_lightning.solvers.start import starting_point
from srm_lightning.training.methods.formulation import DualFormulation, Formulation, PrimalFormulation

# A batch's root is noisy, so the totals take this share of each Newton step.
DAMPING = 0.1


class _Bracketed(Formulation):
    ranked = True
    favours_tails = True
    # The gradient shrinks a thousandfold as the gap closes, so Adam must forget its earlier size quickly.
    adam_betas = (0.9, 0.9)


def _distance(problem: Problem, error: float) -> float:
    """How far the positions are from the optimum, in units: the gap is about sum(units) distance^2 / 2."""
    return math.sqrt(2 * error * problem.scale / float(problem.units.sum()))


class CertifiedPrimal(_Bracketed, PrimalFormulation):
    """The network proposes positions, a projection fixes the group totals, and those solve E[U] = B."""

    network: PositionNetwork
    totals: Tensor

    def __init__(self, problem: Problem, config: Config) -> None:
        super().__init__()
        start = starting_point(problem)
        self.network = PositionNetwork(problem.sharing, config.primal.hidden, config.seed)
        self.network.features.fit(start.row, start.totals, problem.std, problem.group_std)
        self.network.base, self.network.units = start.base, problem.units.clone()
        self.network.totals = start.totals.clone()
        slopes = start.slopes * problem.group_std[:, None] / problem.units
        self.network.correction.skip.data[: len(slopes)] = slopes
        self.fixed = problem.levelling_is_optimal
        if not self.fixed:
            self.network = improve_start(problem, self.network)
        totals = self.network.totals.clone()
        self.register_buffer("totals", totals.clone())
        self.settlement = AcceptableTotals(totals, totals)
        self._smoothing_gap = 1e-3 * config.tolerance * problem.scale

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        """The total cash at the root of E[U] = B, by one Newton step, in units of the risk tolerance."""
        sharing, units, utility = problem.sharing, problem.units, problem.utility
        proposals = self.network(batch.pnl, self.totals)
        cash, shares = sharing.project(proposals, self.totals, units)
        positions = batch.pnl + cash
        losses = utility.deficit(positions)
        with torch.no_grad():
            marginal, direction = utility.gradient(positions), problem.group_units / units.sum()
            prices = sharing.sum(marginal * shares)
            slope = batch.expect(prices) @ direction
        if sharing.floor is not None:
            # The projection passes no gradient to a member on the floor, who could then never leave it.
            # This term is zero, and its gradient lifts those who value cash more than their group does.
            pull = sharing.balance((marginal - sharing.to_members(prices)).clamp_min_(0) * (shares == 0), shares)
            losses = losses - (pull * (proposals - proposals.detach())).sum(1)
        loss = batch.expect(losses)
        if math.isfinite(utility.supremum):  # log(loss) is nearly linear in the cash
            needed = (loss / problem.max_deficit).log() * (loss.detach() / slope)
        else:
            needed = (loss - problem.max_deficit) / slope
        total = self.totals.sum() + needed
        self.totals = (self.totals + DAMPING * needed.detach() * direction).maximum(sharing.lowest_totals)
        return total / units.sum()

    def peak_rates(self, settings: StageSettings, problem: Problem, error: float) -> list[float]:
        return [min(settings.lr, 2 * _distance(problem, error))]

    def evaluate(self, problem: Problem, sample: Sample) -> Solution:
        before = self.settlement
        self.network.totals.copy_(before.totals)
        response = self._response(problem, sample)
        start = before.anchor.to(sample.pnl.device)
        found = cheapest_totals(problem, response, start, self._smoothing_gap, before.width)
        self.settlement, solution = provable(problem, response, found)
        self.totals.copy_(self.settlement.totals)
        return solution

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        return bracket(problem, self._response(problem, sample), self.settlement.to(sample.pnl.device))

    def _response(self, problem: Problem, sample: Sample) -> Projected:
        if problem.levelling_is_optimal:
            return Projected(sample)
        network = float64_copy(self.network, sample.pnl.device)
        return Projected(sample, sample.map(lambda _, block: network(block.pnl)))

    def group_totals(self, solution: Solution) -> Tensor:
        return self.settlement.totals.cpu()

    def get_extra_state(self) -> dict[str, Any]:
        return dict(vars(self.settlement.to("cpu")))

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.settlement = AcceptableTotals(**state)


class CertifiedDual(_Bracketed, DualFormulation):
    """Psi and Theta are corrections to the primal's cash and to the marginal prices which that implies.

    Prices are theta / kappa, so their level is the multiplier and Theta's ascent covers it too.
    """

    totals: Tensor

    def __init__(self, problem: Problem, config: Config, primal: CertifiedPrimal | None) -> None:
        super().__init__()
        self._unsettled = primal is None
        self.primal = CertifiedPrimal(problem, config) if primal is None else copy.deepcopy(primal)
        self.primal.requires_grad_(False)
        self.fixed = problem.levelling_is_optimal
        inputs, hidden = self.primal.network.features.count, config.dual.hidden
        self.psi = Correction(inputs, hidden, len(problem.names), config.seed + 1)
        self.theta = Correction(inputs, hidden, problem.sharing.count, config.seed + 2)

    def _outputs(self, problem: Problem, pnl: Tensor, totals: Tensor) -> tuple[Tensor, Tensor]:
        """Psi as cash, and the prices."""
        sharing, network = problem.sharing, self.primal.network
        features = network.features(pnl, totals)
        with torch.no_grad():
            anchor = sharing.project(-pnl if problem.levelling_is_optimal else network(pnl), totals, problem.units)[0]
            prices = marginal_prices(problem, pnl, anchor)
        cash = torch.addcmul(anchor, problem.units, self.psi(features))
        return (cash if sharing.floor is None else cash.clamp_min(sharing.floor)), prices * self.theta(features).exp()

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        """The Lagrangian. A square of the centred group residual steadies Psi and vanishes at the saddle."""
        totals, units = self.primal.totals, problem.group_units
        smooth = problem.smoothed(self.primal.settlement.width)
        cash, prices = self._outputs(smooth, batch.pnl, totals)
        density, kappa = split_prices(problem, batch, prices, totals)
        sums = problem.sharing.sum(cash)
        cost = batch.expect(density * sums)
        excess = batch.expect(smooth.deficit(batch.pnl + cash)) - problem.max_deficit
        steadying = batch.expect(density.detach() * (sums - cost.detach()).square()) @ units.reciprocal()
        return (cost.sum() + kappa * excess + steadying / 2) / units.sum()

    def peak_rates(self, settings: StageSettings, problem: Problem, error: float) -> list[float]:
        # The implied prices err by the square of the distance, and Theta must move slower than Psi replies.
        distance = _distance(problem, error)
        return [min(settings.lr, distance / 3), min(settings.theta_lr or settings.lr / 10, distance**2 / 10)]

    def evaluate(self, problem: Problem, sample: Sample) -> Solution:
        if self._unsettled:
            self.primal.evaluate(problem, sample)
            self._unsettled = False
        return self.solution(problem, sample)

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        settlement = self.primal.settlement.to(sample.pnl.device)
        if not settlement.binding:
            return replace(self.primal.solution(problem, sample), cash=None)
        exact, smooth = float64_copy(self, sample.pnl.device), problem.smoothed(settlement.width)
        both = sample.map(lambda _, block: torch.cat(exact._outputs(smooth, block.pnl, settlement.anchor), 1))
        cash, prices = both.tensor_split([len(problem.names)], 1)
        density, kappa = implied_density(smooth, sample, prices, settlement.anchor)
        lower, stationarity = certify(smooth, sample, density, kappa, cash)
        return Solution(settlement.upper, None, density, lower, settlement.upper, None, stationarity, kappa)
