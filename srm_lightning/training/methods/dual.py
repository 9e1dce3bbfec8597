"""The dual stage of method `certified`: a game on the Lagrangian, whose density proves a lower bound on rho.

Throughout, `cash` is Psi's cash Y, (M, N). `density` is Theta's density theta, (M, G), and `kappa` is its multiplier,
which is a scalar. With T_g the sum of the cash in group g, the Lagrangian is

    L = sum_g E[theta_g T_g] + kappa (B - E[U(X + Y)]).
"""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from srm_lightning.config.settings import Config
from srm_lightning.config.training_settings import StageSettings
from srm_lightning.errors import InputError
from srm_lightning.migrations import upgrade_dual_state
from srm_lightning.networks.architecture import Architecture
from srm_lightning.networks.cash import Features, float64_copy
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.choice import decomposition_solver_for, solver_for
from srm_lightning.solvers.decomposition.certificate import (
    extend_density_to_all_rows,
    factor_prices,
    factor_prices_or_raise,
)
from srm_lightning.solvers.decomposition.newton import compute_newton_step
from srm_lightning.solvers.fund.solver import FundSolver
from srm_lightning.solvers.fund.stress import Stress
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.methods.formulation import DualFormulation
from srm_lightning.training.methods.primal import ADAM_BETAS, Primal, estimate_distance_to_optimum

# Theta must move more slowly than Psi responds, so by default its learning rate is Psi's divided by one of these.
# From scratch its gradient anticipates Psi's response, so it can move faster.
THETA_SLOWDOWN = 10
THETA_SLOWDOWN_FROM_SCRATCH = 5
# A quadratic model of U holds for about this many risk tolerances, so a longer Newton step is shortened to it.
MAX_NEWTON_MOVE = 1.0
# Batches make the gradient in kappa noisy. It shares Theta's weights with the density, which the noise would blur, so
# it is multiplied by this weight.
KAPPA_WEIGHT = 0.1
# The width of the secant in log(kappa), and the longest step that it may give.
SECANT_WIDTH = 0.01
MAX_SECANT_STEP = 0.2


class Dual(DualFormulation):
    """The dual stage's networks and loss. Subclass it and override `loss` to train the density in your own way.

    Psi learns a correction to a starting cash, and Theta a correction to a starting price of cash. The start is the
    primal's cash and the prices that it implies, unless `dual.start` is "scratch". Whatever the loss is, each
    evaluation proves a lower bound from the density. The upper bound beside it is the primal's.

    Args:
        problem: The problem to solve.
        config: The method's `config`.
        primal: The primal stage, which is copied and frozen.

    Attributes:
        psi: The network that descends on the loss.
        theta: The network that ascends on the loss.

    Example:
        >>> import srm_lightning as srm
        >>> class PlainLagrangian(srm.Dual):
        ...     def loss(self, problem, batch):
        ...         cash, density, kappa = self.players(problem, batch)
        ...         cost = batch.expect(density * problem.sharing.sum(cash)).sum()
        ...         return cost + kappa * (batch.expect(problem.deficit(batch.pnl + cash)) - problem.max_deficit)
        >>> problem = srm.Problem(srm.ScenarioDataModule([[1.0], [-2.0]]).evaluation)
        >>> config = srm.Method().config
        >>> PlainLagrangian(problem, config, srm.Primal(problem, config)).theta.training
        True
    """

    has_bounds = True
    favours_tails = True
    adam_betas = ADAM_BETAS

    def __init__(self, problem: Problem, config: Config, primal: Primal) -> None:
        super().__init__()
        self.primal = copy.deepcopy(primal).requires_grad_(False)
        solver = solver_for(problem)
        self.nothing_to_learn = solver.nothing_to_learn
        self.is_exact = solver.is_exact
        self.tail_edge = 0.0  # With a level, this is the deficit at which the tail began in the last evaluation.
        is_from_scratch = config.dual.start == "scratch" and not self.nothing_to_learn
        self.scratch = _ScratchStart(problem) if is_from_scratch else None
        architecture = replace(Architecture.from_config(config, "dual"), scratch=is_from_scratch)
        self._input_count = Features(problem.sharing, architecture.sees_all).count
        self.psi = architecture.build_correction(self._input_count, len(problem.names))
        architecture = replace(Architecture.from_config(config, "dual", network_index=1), scratch=is_from_scratch)
        self.theta = architecture.build_correction(self._input_count, problem.sharing.count)

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        """Return the Lagrangian, with a term that keeps the game from circling around the saddle point.

        It is divided by the sum of the risk tolerances, so that it does not depend on the unit of money.
        """
        smoothed_problem = problem.smoothed(self.primal.acceptable.width)
        cash, density, kappa = self.players(smoothed_problem, batch)
        if self.scratch is None:
            value = augmented_lagrangian(smoothed_problem, batch, cash, density, kappa)
        else:
            value = anticipated_lagrangian(smoothed_problem, batch, cash, density, kappa)
        return value / problem.risk_tolerance.sum()

    def players(self, problem: Problem, batch: Sample) -> tuple[Tensor, Tensor, Tensor]:
        """Return what the two networks choose on a batch.

        Theta outputs the prices density / kappa. Their mean determines kappa, so Theta's ascent trains that too.

        Returns:
            Psi's cash, (M, N), which obeys only the floor; Theta's density, (M, G), which has mean one; and Theta's
            multiplier kappa, which is a scalar.
        """
        totals = self.primal.totals
        cash, prices = self._apply_networks(problem, batch.pnl, totals)
        density, kappa = factor_prices(problem, batch, prices, totals)
        return cash, density, kappa

    def _apply_networks(self, problem: Problem, pnl: Tensor, totals: Tensor) -> tuple[Tensor, Tensor]:
        """Return Psi's cash, (M, N), and Theta's prices, (M, G), which are corrections to those of the start."""
        with torch.no_grad():
            if self.scratch is None:
                features, cash, prices = self._start_from_primal(problem, pnl, totals)
            else:
                features, cash, prices = self.scratch(problem, pnl)
        if features.shape[1] < self._input_count:  # These networks see each institution, although the start does not.
            features = torch.cat([features, (pnl - problem.mean) / problem.std], 1)
        features = features[:, : self._input_count]
        cash = torch.addcmul(cash, problem.risk_tolerance, self.psi(features))
        if problem.sharing.floor is not None:
            cash = _ClampToFloor.apply(cash, problem.sharing.floor)  # type: ignore[no-untyped-call]
        return cash, prices * self.theta(features).exp()

    def _start_from_primal(self, problem: Problem, pnl: Tensor, totals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the primal's features, its cash, (M, N), and the marginal prices at that cash, (M, G)."""
        cash = self._primal_cash(problem, pnl, totals)
        features = self.primal.network.features(pnl, totals)
        prices = decomposition_solver_for(problem).pricing(problem, pnl, cash)
        return features, cash, prices

    def _primal_cash(self, problem: Problem, pnl: Tensor, totals: Tensor) -> Tensor:
        """Return the frozen primal's cash, (M, N), at these totals, and put its network in eval mode.

        If there is nothing to learn, minus the P&L takes the place of the network's proposals.
        """
        network = self.primal.network
        if network.training:  # A frozen network must not use dropout or follow the batch's statistics.
            network.eval()
        proposals = -pnl if self.nothing_to_learn else network(pnl)
        return problem.sharing.project(proposals, totals, problem.risk_tolerance)[0]

    def _primal_deficits(self, problem: Problem, pnl: Tensor, totals: Tensor) -> Tensor:
        """Return the deficits at the primal's cash, (M,). With a level, they decide which rows are in the tail."""
        return problem.deficit(pnl + self._primal_cash(problem, pnl, totals))

    def weight_to_tail(self, problem: Problem, batch: Sample) -> Sample:
        """Reweight a batch to the rows with the largest deficits at the primal's cash, if the problem has a level."""
        if not problem.level:
            return batch
        smoothed_problem = self.primal.acceptable.smoothed(problem)
        with torch.no_grad():
            deficits = self._primal_deficits(smoothed_problem, batch.pnl, self.primal.totals)
            return smoothed_problem.tail(batch, deficits).reweight(batch)

    def evaluate(self, problem: Problem, sample: Sample) -> Solution:
        """Evaluate the frozen primal if its totals have not been solved for, and return the solution."""
        if self.is_exact and not self.has_exact_totals:
            return replace(self.primal.evaluate(problem, sample), cash=None)
        if not self.primal.is_evaluated:
            self.primal.evaluate(problem, sample)
        return self.solution(problem, sample)

    @property
    def has_exact_totals(self) -> bool:
        """Whether the frozen primal holds an exact solver's totals and its rule for the density."""
        return self.primal.has_exact_totals

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        """Return the density with the lower bound that it proves, and the primal's upper bound. It has no cash."""
        acceptable = self.primal.acceptable
        # Totals from cutting planes sit on a kink, where only the mixture of the cuts proves a close bound.
        if solver_for(problem).has_prices and acceptable.binding and acceptable.cut_points is None:
            return self._certify_density(problem, sample)
        # There are no prices for the networks to improve, so the primal's own density is the answer.
        return replace(self.primal.solution(problem, sample), cash=None)

    def _certify_density(self, problem: Problem, sample: Sample) -> Solution:
        """Compute Theta's density in float64, and prove a lower bound by minimising the Lagrangian from Psi's cash."""
        solver = decomposition_solver_for(problem)
        acceptable = self.primal.acceptable.to(sample.pnl.device)
        networks = float64_copy(self, sample.pnl.device)
        smoothed_problem = acceptable.smoothed(problem)
        totals = acceptable.smoothed_totals

        # With a level, the game is played only on the tail.
        tail_sample = sample
        tail_rows: Tensor | slice = slice(None)
        tail_factors = None
        if problem.level:
            tail = smoothed_problem.tail(
                sample, sample.map(lambda _, block: networks._primal_deficits(smoothed_problem, block.pnl, totals))
            )
            tail_rows = sample.find_rows(tail.factors > 0)
            tail_factors = tail.factors
            tail_sample = tail.reweight(sample).take(tail_rows)
            self.tail_edge = tail.edge

        outputs = tail_sample.map(
            lambda _, block: torch.cat(networks._apply_networks(smoothed_problem, block.pnl, totals), 1)
        )
        cash, prices = outputs.tensor_split([len(problem.names)], 1)
        density, kappa = factor_prices_or_raise(smoothed_problem, tail_sample, prices, totals)
        self.mean_output = tail_sample.expect(prices).tolist()
        if self.scratch is not None:  # Otherwise kappa follows the primal's totals, which were solved on this sample.
            kappa = refit_kappa(smoothed_problem, tail_sample, cash, density, kappa)
        certificate = solver.certify(smoothed_problem, tail_sample, density, kappa, cash)
        return solver.build_solution(
            acceptable, None, extend_density_to_all_rows(density, tail_rows, tail_factors), kappa, certificate
        )

    def predict(self, problem: Problem, pnl: Tensor) -> Tensor:
        """Return the density, (M, G), for any P&L, (M, N).

        Raises:
            InputError: If the module has not been fitted, or the density is not defined beyond the evaluation sample.
        """
        acceptable = self.primal.acceptable
        if not acceptable.binding:  # The floor alone is acceptable, so no scenario is stressed.
            return pnl.new_ones(len(pnl), problem.sharing.count)
        if acceptable.stress:
            return FundSolver(problem).density(pnl, Stress.from_tensors(acceptable.stress))
        if not decomposition_solver_for(problem).has_prices:
            raise InputError("This problem's density exists only on the evaluation rows. Take it from the result.")
        smoothed_problem = acceptable.smoothed(problem)
        totals = acceptable.smoothed_totals.to(pnl)
        density = self.normalise_density(self._apply_networks(smoothed_problem, pnl, totals)[1])
        if not problem.level:
            return density
        deficits = self._primal_deficits(smoothed_problem, pnl, totals)
        fraction_in_tail = ((deficits - self.tail_edge) / smoothed_problem.tail_width + 0.5).clamp(0, 1)
        return density * fraction_in_tail[:, None] / (1 - problem.level)

    def max_learning_rates(self, settings: StageSettings) -> list[float]:
        """Return the largest learning rates of Psi and of Theta, which is the slower unless `theta_lr` is set."""
        psi_rate = super().max_learning_rates(settings)[0]
        slowdown = THETA_SLOWDOWN if self.scratch is None else THETA_SLOWDOWN_FROM_SCRATCH
        return [psi_rate, settings.theta_lr or psi_rate / slowdown]

    def useful_learning_rates(self, problem: Problem, error: float) -> list[float]:
        """Return learning rates for Psi and Theta that match their estimated distances to the optimum."""
        distance = estimate_distance_to_optimum(problem, error)
        if self.scratch is not None:
            return [3 * distance, 3 * distance]
        # The error in the prices that the primal implies is only about the square of its distance.
        return [distance / 3, distance**2 / 10]

    def get_extra_state(self) -> dict[str, Any]:
        """Add the tail's edge to the state for a checkpoint."""
        return super().get_extra_state() | {"tail_edge": self.tail_edge}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore the state, including the tail's edge, from a checkpoint."""
        super().set_extra_state(state)
        self.tail_edge = upgrade_dual_state(state)["tail_edge"]


def lagrangian(problem: Problem, batch: Sample, cash: Tensor, density: Tensor, kappa: Tensor) -> Tensor:
    """Return L = sum_g E[theta_g T_g] + kappa (B - E[U(X + Y)])."""
    violation = batch.expect(problem.deficit(batch.pnl + cash)) - problem.max_deficit
    cost = batch.expect(density * problem.sharing.sum(cash)).sum()
    return cost + kappa * violation


def augmented_lagrangian(problem: Problem, batch: Sample, cash: Tensor, density: Tensor, kappa: Tensor) -> Tensor:
    """Return L plus a quadratic term that stabilises Psi, for a game that starts near the saddle point.

    With b_g the risk tolerance of group g, the term is sum_g E[theta_g (T_g - E[theta_g T_g])^2] / (2 b_g). It vanishes
    at the saddle point, where each T_g is constant.
    """
    group_cash = problem.sharing.sum(cash)
    fixed_density = density.detach()
    stressed_mean = batch.expect(fixed_density * group_cash.detach())
    variances = batch.expect(fixed_density * (group_cash - stressed_mean).square())
    return lagrangian(problem, batch, cash, density, kappa) + variances @ problem.group_risk_tolerance.reciprocal() / 2


def anticipated_lagrangian(problem: Problem, batch: Sample, cash: Tensor, density: Tensor, kappa: Tensor) -> Tensor:
    """Return L, with Theta's gradient taken at the cash one Newton step nearer to Psi's best response.

    Far from the saddle point Psi lags behind its best response. If Theta chased that lag, it would circle or diverge.
    """
    with torch.no_grad():
        response = _step_towards_best_response(problem, batch.pnl, cash, density / kappa)
    theta_objective = lagrangian(problem, batch, response, density, KAPPA_WEIGHT * kappa)
    psi_objective = lagrangian(problem, batch, cash, density.detach(), kappa.detach())
    return psi_objective + (theta_objective - theta_objective.detach())


def refit_kappa(problem: Problem, sample: Sample, cash: Tensor, density: Tensor, kappa: float) -> float:
    """Return kappa after one secant step in log(kappa) towards the best multiplier on a sample.

    At the best multiplier, the best response has E[U] = B. A multiplier that was learned on other rows misses it by the
    sampling error. Any positive multiplier proves a bound, so one step is enough.
    """

    def measure_violation(trial_kappa: float) -> float:
        """Return B - E[U] at the response to a multiplier."""

        def block_deficit(rows: slice, block: Sample) -> list[Tensor]:
            response = _step_towards_best_response(problem, block.pnl, cash[rows], density[rows] / trial_kappa)
            return [block.expect(problem.deficit(block.pnl + response))]

        return float(sample.accumulate(block_deficit)[0]) - problem.max_deficit

    violation = measure_violation(kappa)
    rate_of_decrease = (violation - measure_violation(kappa * math.exp(SECANT_WIDTH))) / SECANT_WIDTH
    if not 0 < rate_of_decrease < math.inf:
        return kappa
    step = max(-MAX_SECANT_STEP, min(violation / rate_of_decrease, MAX_SECANT_STEP))
    return kappa * math.exp(step)


def _step_towards_best_response(problem: Problem, pnl: Tensor, cash: Tensor, prices: Tensor) -> Tensor:
    """Return the cash after one Newton step towards each scenario's minimum of L, at the `prices` theta / kappa."""
    move = compute_newton_step(problem, problem.expand(pnl + cash), cash, prices).move
    length = (move.abs() / problem.risk_tolerance).amax(1, keepdim=True)
    return cash + move * (MAX_NEWTON_MOVE / length).clamp_max(1)


class _ScratchStart(torch.nn.Module):
    """A start that does not use the primal: equalised positions, and a constant price, which gives a density of one."""

    totals: Tensor
    prices: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        sharing = problem.sharing
        self.features = Features(sharing)
        self.register_buffer("totals", torch.zeros_like(problem.group_std))
        self.register_buffer("prices", torch.ones_like(problem.group_std))
        if problem.has_scenarios:  # Otherwise a checkpoint's state is about to be loaded.
            sketch = problem.sketch
            self.totals = solver_for(problem).find_rough_totals().clone()
            self.features.fit(problem.mean, self.totals, problem.std, problem.group_std)
            _, cash, _ = self(problem, sketch.pnl)
            marginal_utility = problem.utility.gradient(sketch.pnl + cash)
            self.prices = sharing.sum(
                sharing.normalise_within_groups(problem.risk_tolerance) * sketch.expect(marginal_utility)
            )

    def forward(self, problem: Problem, pnl: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the networks' features, the starting cash, (M, N), and the starting prices, (G,)."""
        cash = problem.sharing.project(-pnl, self.totals, problem.risk_tolerance)[0]
        return self.features(pnl, self.totals), cash, self.prices


class _ClampToFloor(torch.autograd.Function):
    """The function max(cash, floor), with a gradient that can still lift cash which has fallen below the floor."""

    @staticmethod
    def forward(ctx: Any, cash: Tensor, floor: Tensor) -> Tensor:
        """Return the cash, raised to the floor."""
        ctx.save_for_backward(cash >= floor)
        return cash.clamp_min(floor)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        """Pass the gradient on where the cash is not below the floor, or where a descent step would raise it."""
        (is_feasible,) = ctx.saved_tensors
        return gradient * (is_feasible | (gradient < 0)), None
