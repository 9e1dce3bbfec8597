"""The dual stage of method certified: a game on the Lagrangian, whose density proves a lower bound."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from srm_lightning.config.settings import Config
from srm_lightning.config.training_settings import StageSettings
from srm_lightning.errors import InputError
from srm_lightning.networks.architecture import Architecture
from srm_lightning.networks.cash import Features, float64_copy
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.choice import decomposition_solver_for, solver_for
from srm_lightning.solvers.decomposition.certificate import density_and_kappa, implied_density, over_all_rows
from srm_lightning.solvers.decomposition.smooth import SmoothSolver
from srm_lightning.solvers.fund.solver import FundSolver
from srm_lightning.solvers.fund.stress import Stress
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.methods.formulation import DualFormulation
from srm_lightning.training.methods.lagrangian import AtLeast, anticipated_lagrangian, augmented_lagrangian, refit_kappa
from srm_lightning.training.methods.primal import ADAM_BETAS, Primal, distance_to_optimum


class _StartFromScratch(torch.nn.Module):
    """Level positions, and one price for all scenarios, so a density of one. It knows nothing of the primal."""

    totals: Tensor
    prices: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        sharing, sketch = problem.sharing, problem.sketch
        self.features = Features(sharing)
        self.register_buffer("totals", torch.zeros_like(problem.group_std))
        self.register_buffer("prices", torch.ones_like(problem.group_std))
        if problem.has_scenarios:  # without them, a checkpoint's state is about to be loaded
            self.totals = solver_for(problem).rough_totals().clone()
            self.features.fit(problem.mean, self.totals, problem.std, problem.group_std)
            marginal = problem.utility.gradient(sketch.pnl + self(problem, sketch.pnl)[1])
            self.prices = sharing.sum(sharing.shares(problem.risk_tolerance) * sketch.expect(marginal))

    def forward(self, problem: Problem, pnl: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cash = problem.sharing.project(-pnl, self.totals, problem.risk_tolerance)[0]
        return self.features(pnl, self.totals), cash, self.prices


class Dual(DualFormulation):
    """The dual stage's networks and loss. Subclass it and write `loss` to train the stress density in your own way.

    Psi corrects a starting cash, and Theta a starting price of cash. The start is the primal's cash and the prices
    that it implies, unless `dual.start` is scratch. Whatever the loss is, each evaluation proves a lower bound from
    the density. The upper bound beside it is the primal's.

    Args:
        problem: The problem to solve.
        config: The method's `config`.
        primal: The primal stage, which is copied and frozen.

    Attributes:
        psi: The network that descends on the loss.
        theta: The network that ascends on it.

    >>> import srm_lightning as srm
    >>> class PlainLagrangian(srm.Dual):
    ...     def loss(self, problem, batch):
    ...         cash, density, kappa = self.players(problem, batch)
    ...         cost = batch.expect(density * problem.sharing.sum(cash)).sum()
    ...         return cost + kappa * (batch.expect(problem.deficit(batch.pnl + cash)) - problem.max_deficit)
    >>> problem, config = srm.Problem(srm.ScenarioDataModule([[1.0], [-2.0]]).evaluation), srm.Method().config
    >>> PlainLagrangian(problem, config, srm.Primal(problem, config)).theta.training
    True
    """

    bracketed = favours_tails = True
    adam_betas = ADAM_BETAS

    def __init__(self, problem: Problem, config: Config, primal: Primal) -> None:
        super().__init__()
        self.primal = copy.deepcopy(primal).requires_grad_(False)
        self.nothing_to_learn, self.tail_edge = solver_for(problem).only_totals, 0.0
        scratch = config.dual.start == "scratch" and not self.nothing_to_learn
        self.scratch = _StartFromScratch(problem) if scratch else None
        architecture = replace(Architecture.of(config, "dual"), scratch=scratch)
        self._inputs = inputs = Features(problem.sharing, architecture.sees_all).count
        self.psi = architecture.correction(inputs, len(problem.names), stream=1)
        self.theta = architecture.correction(inputs, problem.sharing.count, stream=2)

    def players(self, problem: Problem, batch: Sample) -> tuple[Tensor, Tensor, Tensor]:
        """Psi's cash, (M, N), which obeys only the floor; and Theta's density, (M, G), and multiplier kappa.

        Theta gives the prices density / kappa, so their mean is the multiplier and its ascent covers that too.
        """
        totals = self.primal.totals
        cash, prices = self._cash_and_prices(problem, batch.pnl, totals)
        return cash, *density_and_kappa(problem, batch, prices, totals)

    def _cash_and_prices(self, problem: Problem, pnl: Tensor, totals: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            start = self._primal_start(problem, pnl, totals) if self.scratch is None else self.scratch(problem, pnl)
        features, cash, prices = start
        if features.shape[1] < self._inputs:  # it is to see each institution, and its start doesn't
            features = torch.cat([features, (pnl - problem.mean) / problem.std], 1)
        features = features[:, : self._inputs]
        cash, floor = torch.addcmul(cash, problem.risk_tolerance, self.psi(features)), problem.sharing.floor
        if floor is not None:
            cash = AtLeast.apply(cash, floor)  # type: ignore[no-untyped-call]
        return cash, prices * self.theta(features).exp()

    def _primal_start(self, problem: Problem, pnl: Tensor, totals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The features, the primal's cash, and the marginal prices at that cash."""
        cash = self._primal_cash(problem, pnl, totals)
        return (
            self.primal.network.features(pnl, totals),
            cash,
            decomposition_solver_for(problem).pricing(problem, pnl, cash),
        )

    def _primal_cash(self, problem: Problem, pnl: Tensor, totals: Tensor) -> Tensor:
        network = self.primal.network
        if network.training:  # it is frozen, so it must not drop units or follow the batch's statistics
            network.eval()
        return problem.sharing.project(-pnl if self.nothing_to_learn else network(pnl), totals, problem.risk_tolerance)[
            0
        ]

    def weighted_to_tail(self, problem: Problem, batch: Sample) -> Sample:
        if not problem.level:
            return batch
        smooth = self.primal.acceptable.smoothed(problem)
        with torch.no_grad():
            return smooth.tail(batch, self._primal_deficits(smooth, batch.pnl, self.primal.totals)).weighted(batch)

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        """The Lagrangian as a multiple of sum(units), with a term that keeps the game from circling."""
        smooth = problem.smoothed(self.primal.acceptable.width)
        steadied = augmented_lagrangian if self.scratch is None else anticipated_lagrangian
        return steadied(smooth, batch, *self.players(smooth, batch)) / problem.risk_tolerance.sum()

    def rate_ceilings(self, settings: StageSettings) -> list[float]:
        """Theta must move more slowly than Psi replies, though less so where its gradient anticipates the reply."""
        psi = super().rate_ceilings(settings)[0]
        return [psi, settings.theta_lr or psi / (10 if self.scratch is None else 5)]

    def useful_rates(self, problem: Problem, error: float) -> list[float]:
        """The prices that the primal implies err only by the square of its distance from the optimum."""
        distance = distance_to_optimum(problem, error)
        return [distance / 3, distance**2 / 10] if self.scratch is None else [3 * distance, 3 * distance]

    def evaluate(self, problem: Problem, sample: Sample) -> Solution:
        if not self.primal.evaluated or (
            isinstance(solver_for(problem), FundSolver) and self.primal.acceptable.stress is None
        ):
            self.primal.evaluate(problem, sample)
        return self.solution(problem, sample)

    def _primal_deficits(self, problem: Problem, pnl: Tensor, totals: Tensor) -> Tensor:
        """With a level, these decide which rows are in the tail. The game is played on those."""
        return problem.deficit(pnl + self._primal_cash(problem, pnl, totals))

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        solver = solver_for(problem)
        if not (isinstance(solver, SmoothSolver) and solver.has_prices and self.primal.acceptable.binding):
            return replace(self.primal.solution(problem, sample), cash=None)
        acceptable = self.primal.acceptable.to(sample.pnl.device)
        networks, smooth, anchor = (
            float64_copy(self, sample.pnl.device),
            acceptable.smoothed(problem),
            acceptable.smoothed_totals,
        )
        rows: Tensor | slice = slice(None)
        in_tail, factors = sample, None
        if problem.level:
            tail = smooth.tail(sample, sample.map(lambda _, each: networks._primal_deficits(smooth, each.pnl, anchor)))
            rows, factors, self.tail_edge = sample.rows_where(tail.factors > 0), tail.factors, tail.edge
            in_tail = tail.weighted(sample).take(rows)
        both = in_tail.map(lambda _, each: torch.cat(networks._cash_and_prices(smooth, each.pnl, anchor), 1))
        cash, prices = both.tensor_split([len(problem.names)], 1)
        density, kappa = implied_density(smooth, in_tail, prices, anchor)
        self.mean_output = in_tail.expect(prices).tolist()
        if self.scratch is not None:  # otherwise kappa follows the primal's totals, which were solved on this sample
            kappa = refit_kappa(smooth, in_tail, cash, density, kappa)
        certificate = solver.certify(smooth, in_tail, density, kappa, cash)
        return solver.bracketed(acceptable, None, over_all_rows(density, rows, factors), kappa, certificate)

    def predict(self, problem: Problem, pnl: Tensor) -> Tensor:
        acceptable = self.primal.acceptable
        if not acceptable.binding:
            return pnl.new_ones(len(pnl), problem.sharing.count)
        if acceptable.stress:
            return FundSolver(problem).density(pnl, Stress.from_tensors(acceptable.stress))
        if not decomposition_solver_for(problem).has_prices:
            raise InputError("This problem's density exists only on the evaluation rows. Take it from the result.")
        smooth, anchor = acceptable.smoothed(problem), acceptable.smoothed_totals.to(pnl)
        density = self.as_density(self._cash_and_prices(smooth, pnl, anchor)[1])
        if not problem.level:
            return density
        part = ((self._primal_deficits(smooth, pnl, anchor) - self.tail_edge) / smooth.tail_width + 0.5).clamp(0, 1)
        return density * part[:, None] / (1 - problem.level)

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"tail_edge": self.tail_edge}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.tail_edge = state.get("tail_edge", 0.0)  # format version 1 has none
