"""The primal stage of method `certified`, whose constraints are built in and whose evaluations bound rho.

The deficit of the positions Z = X + Y is sup U - U(Z), or -U(Z) if U has no supremum. The constraint E[U] >= B says
that the expected deficit is at most `problem.max_deficit`.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.migrations import from_stored_keys, to_stored_keys, upgrade_primal_state
from srm_lightning.networks.architecture import Architecture
from srm_lightning.networks.cash import PositionNetwork, float64_copy
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import Sharing
from srm_lightning.problem.tail import Tail
from srm_lightning.solvers.choice import decomposition_solver_for, solver_for
from srm_lightning.solvers.decomposition.start import estimate_moves_below_floor
from srm_lightning.solvers.solution import AcceptableTotals, Solution
from srm_lightning.training.methods.formulation import PrimalFormulation

# A batch's root of E[U] = B is noisy, so the totals take only this fraction of each Newton step towards it.
DAMPING = 0.1
# The gradient shrinks a thousandfold as the gap closes, so Adam must forget its earlier size quickly.
ADAM_BETAS = (0.9, 0.9)
# With a level, the gradient of the mean over all rows has this weight beside that of the mean over the tail.
ALL_ROWS_WEIGHT = 0.5
# A linear start is poor if its gap on the sketch is more than this fraction of the scale.
POOR_START_ERROR = 0.05
# About this many scenarios are solved to improve a poor start. They are few because each costs a Newton solve.
IMITATION_ROWS = 256


class Primal(PrimalFormulation):
    """The primal stage's network and loss. Subclass it and override `loss` to train the cash in your own way.

    The network proposes cash, and a projection makes each group's cash sum to its total and respect the floor. Each
    evaluation solves E[U] = B for the totals, so the answer is feasible and has bounds whatever the loss is.

    Args:
        problem: The problem to solve.
        config: The method's `config`.

    Attributes:
        network: The network that maps the P&L, (M, N), to proposals of cash, (M, N), which obey no constraint.
        totals: Each group's total cash, (G,), as training uses it. Each call of `loss` moves it a little, and every
            evaluation sets it to the least that is acceptable.
        acceptable: What the last evaluation found. Its `totals` are in float64, and are those that are reported.

    The network has a third copy, `network.totals`. It is only an input, which outside training is held at its value
    from before the last evaluation, so that the proposals stay the same while that evaluation searches for the totals.

    Example:
        >>> import srm_lightning as srm
        >>> class LeastDeficit(srm.Primal):
        ...     def loss(self, problem, batch):
        ...         return batch.expect(problem.deficit(batch.pnl + self.cash(problem, batch.pnl)))
        >>> problem = srm.Problem(srm.ScenarioDataModule([[1.0, -1.0], [-2.0, 0.0]]).evaluation)
        >>> LeastDeficit(problem, srm.Method().config).totals.shape
        torch.Size([1])
    """

    has_bounds = True
    favours_tails = True
    adam_betas = ADAM_BETAS
    network: PositionNetwork
    totals: Tensor

    def __init__(self, problem: Problem, config: Config) -> None:
        super().__init__()
        solver = solver_for(problem)
        self.nothing_to_learn = solver.nothing_to_learn
        self.is_exact = solver.is_exact
        self._tolerance = config.tolerance
        # If U is bounded, the log of the deficit is nearly linear in the cash. With kinks, the deficit may be zero.
        self._steps_in_logs = math.isfinite(problem.utility.supremum) and not solver.has_unsmoothed_kinks
        self.network = PositionNetwork(problem.sharing, Architecture.from_config(config, "primal"))
        self.network.units = problem.risk_tolerance.clone()
        if problem.has_scenarios:  # Otherwise a checkpoint's state is about to be loaded.
            self._initialise_network(problem, config)
        totals = self.network.totals.clone()
        self.register_buffer("totals", totals.clone())
        # The totals that the last evaluation found, in float64. Until the first one, they are the network's.
        self.acceptable = AcceptableTotals(totals, totals)
        self.is_evaluated = False

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        """Return the total cash that would make this batch acceptable, and move `totals` towards it.

        Let D be the expected deficit at the current totals c, and p the rate at which more cash lowers D. One Newton
        step towards D = max_deficit gives

            total = sum(c) + (D - max_deficit) / p.

        If U is smooth and bounded, log D is nearly linear in the cash, so the step is taken in log D instead:

            total = sum(c) + D log(D / max_deficit) / p.

        The network lowers this total by sharing the cash better, which lowers D. The totals are not parameters and no
        optimiser trains them. Instead, **every call changes `self.totals`** by a fraction of the Newton step.

        Returns:
            That total, divided by the sum of the risk tolerances so that it does not depend on the unit of money.
        """
        sharing = problem.sharing

        # 1. Propose cash, and project it onto the totals and the floor. `fractions` says how each group would divide
        # one more unit of cash among its members.
        proposals = self.network(batch.pnl, self.totals)
        cash, fractions = sharing.project(proposals, self.totals, problem.risk_tolerance)
        positions = batch.pnl + cash
        deficits = problem.deficit(positions)

        # 2. Find p, the price of cash, when extra cash goes to the groups in proportion to their risk tolerance.
        with torch.no_grad():
            marginal_utility = problem.utility.gradient(positions)
            group_prices = sharing.sum(marginal_utility * fractions)
            direction = problem.group_risk_tolerance / problem.risk_tolerance.sum()
            price = batch.expect(group_prices) @ direction
            price = torch.where(price > 0, price, torch.inf)  # A batch with no use for cash gives a step of zero.

        # 3. Take the Newton step. The terms for a floor and for a level are zero, and only add to the gradient.
        if sharing.floor is not None:
            deficits = deficits - _floor_gradient_term(sharing, proposals, fractions, marginal_utility, group_prices)
        extra_cash = self._newton_step(problem, batch.expect(deficits), price)
        total = self.totals.sum() + extra_cash
        if isinstance(batch, TailBatch):
            total = total + _all_rows_gradient_term(batch, deficits, price)

        # 4. Move the totals part of the way, ready for the next batch.
        self.totals = (self.totals + DAMPING * extra_cash.detach() * direction).maximum(sharing.lowest_totals)
        return total / problem.risk_tolerance.sum()

    def _newton_step(self, problem: Problem, deficit: Tensor, price: Tensor) -> Tensor:
        """Return the extra cash that brings the expected deficit D to its limit, by one Newton step in D or log D."""
        if self._steps_in_logs:
            return (deficit / problem.max_deficit).log() * (deficit.detach() / price)
        return (deficit - problem.max_deficit) / price

    def cash(self, problem: Problem, pnl: Tensor, totals: Tensor | None = None) -> Tensor:
        """Return the network's proposals, projected onto the group totals and the floor.

        Args:
            problem: The problem.
            pnl: The P&L, including any buffers, (M, N).
            totals: Each group's total cash, (G,). The default is `self.totals`.

        Returns:
            The cash, (M, N). Gradients reach both the network and the totals.
        """
        if totals is None:
            totals = self.totals
        if totals.numel() != len(self.totals):
            raise InputError(f"cash needs a total for each of the {len(self.totals)} groups; got {totals.numel()}.")
        return problem.sharing.project(self.network(pnl), totals.reshape(-1).to(pnl.dtype), problem.risk_tolerance)[0]

    def weight_to_tail(self, problem: Problem, batch: Sample) -> Sample:
        """Reweight a batch to the rows with the largest deficits at the current cash, if the problem has a level."""
        if not problem.level:
            return batch
        with torch.no_grad():
            deficits = problem.deficit(batch.pnl + self.cash(problem, batch.pnl))
            tail = problem.tail(batch, deficits)
        return TailBatch(batch, tail)

    def evaluate(self, problem: Problem, sample: Sample) -> Solution:
        """Set the totals to the least that are acceptable on a sample, and return the solution with its bounds."""
        previous = self.acceptable
        # The totals are among the network's inputs. If training has moved `self.totals`, the network has learned from
        # values near the last acceptable totals, so it gets those. They are free of the last batches' noise.
        if not torch.equal(self.totals.cpu(), previous.totals.cpu().to(self.totals.dtype)):
            self.network.totals.copy_(previous.totals)
        solver = solver_for(problem)
        self.acceptable, solution = solver.evaluate(sample, self._propose_cash(sample), previous, self._tolerance)
        self.totals.copy_(self.acceptable.totals)
        self.is_evaluated = True
        return solution

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        """Return the solution and its bounds at the totals that the last evaluation found."""
        return solver_for(problem).prove_bounds(
            sample, self._propose_cash(sample), self.acceptable.to(sample.pnl.device)
        )

    @property
    def has_exact_totals(self) -> bool:
        """Whether an exact solver has evaluated this primal, so that a dual can reuse its totals and its density."""
        # Only `FundSolver` stores a `stress`, the rule for its density. Format versions 1 and 2 did not store it.
        return self.is_evaluated and self.acceptable.stress is not None

    def _propose_cash(self, sample: Sample) -> Tensor | None:
        """Return the network's proposals in float64, (M, N), or None if the best sharing is known without it."""
        if self.nothing_to_learn:
            return None
        network = float64_copy(self.network, sample.pnl.device)
        return sample.map(lambda _, block: network(block.pnl))

    def predict(self, problem: Problem, pnl: Tensor) -> Tensor:
        """Return the cash, (M, N), for any P&L, (M, N), at the totals that the last evaluation found.

        The network shares the totals, unless there is nothing to learn. The solver's own rule then shares them.
        """
        totals = self.acceptable.totals.to(pnl)
        if not self.nothing_to_learn:
            return problem.sharing.project(self.network(pnl), totals, problem.risk_tolerance)[0].contiguous()
        if self.is_exact and not self.is_evaluated and problem.has_scenarios:
            totals = solver_for(problem).find_warm_start().totals.to(pnl)  # Only an unfitted module needs this start.
        if self.is_exact and self.is_evaluated and not self.has_exact_totals:
            # This fund is from format version 1 or 2, which equalised the positions instead of sharing by need.
            return decomposition_solver_for(problem).share(pnl, totals).contiguous()
        return solver_for(problem).share(pnl, totals).contiguous()

    def group_totals(self, solution: Solution) -> Tensor:
        """Return the solution's totals, (G,), on the CPU."""
        assert solution.totals is not None
        return solution.totals.cpu()

    def useful_learning_rates(self, problem: Problem, error: float) -> list[float]:
        """Return a learning rate of twice the estimated distance to the optimum."""
        return [2 * estimate_distance_to_optimum(problem, error)]

    def _initialise_network(self, problem: Problem, config: Config) -> None:
        """Standardise the network's inputs and, unless it starts from scratch, begin at a linear rule for the cash."""
        solver = solver_for(problem)
        network = self.network
        if self.is_exact:  # The solver needs no start, and finding one would mean solving the problem on the sketch.
            network.features.fit(problem.mean, network.totals, problem.std, problem.group_std)
            return
        if config.primal.start == "scratch":  # The weights stay random.
            network.totals = solver.find_rough_totals().clone()
            network.features.fit(problem.mean, network.totals, problem.std, problem.group_std)
            return
        start = solver.find_warm_start()
        network.features.fit(start.row, start.totals, problem.std, problem.group_std)
        network.base = start.base
        network.totals = start.totals.clone()
        slopes = start.slopes * problem.group_std[:, None] / problem.risk_tolerance
        network.correction.skip.data[: len(slopes)] = slopes
        if not self.nothing_to_learn:
            self.network = _improve_start(problem, network.eval()).train()

    def get_extra_state(self) -> dict[str, Any]:
        """Return what the last evaluation found, for a checkpoint."""
        acceptable = self.acceptable.to("cpu")
        state = {
            "totals": acceptable.totals,
            "smoothed_totals": acceptable.smoothed_totals,
            "width": acceptable.width,
            "binding": acceptable.binding,
            "tail_scale": acceptable.tail_scale,
            "cut_points": acceptable.cut_points,
            "cut_multipliers": acceptable.cut_multipliers,
            "stress": acceptable.stress,
            "evaluated": self.is_evaluated,
        }
        return to_stored_keys(state)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore what the last evaluation found from a checkpoint."""
        state = from_stored_keys(upgrade_primal_state(state))
        self.acceptable = AcceptableTotals(
            totals=state["totals"],
            smoothed_totals=state["smoothed_totals"],
            width=state["width"],
            binding=state["binding"],
            tail_scale=state["tail_scale"],
            cut_points=state["cut_points"],
            cut_multipliers=state["cut_multipliers"],
            stress=state["stress"],
        )
        self.is_evaluated = state["evaluated"]


class TailBatch(Sample):
    """A batch whose weights make every expectation a mean over its tail.

    Attributes:
        whole: The same batch with its original weights.
    """

    def __init__(self, whole: Sample, tail: Tail) -> None:
        super().__init__(whole.pnl, whole.weights * tail.factors, whole.sharded)
        self.whole = whole


def _floor_gradient_term(
    sharing: Sharing, proposals: Tensor, fractions: Tensor, marginal_utility: Tensor, group_prices: Tensor
) -> Tensor:
    """Return zeros, (M,), whose gradient lifts the members on the floor who value cash more than their group does.

    The projection passes no gradient to a member on the floor, who could otherwise never leave it.

    Args:
        sharing: The groups and the floor.
        proposals: The network's cash before the projection, (M, N).
        fractions: Each member's fraction of one more unit of its group's cash, (M, N). It is zero on the floor.
        marginal_utility: dU/dz, (M, N).
        group_prices: The gain in U from one more unit of each group's cash, (M, G).
    """
    excess_value = (marginal_utility - sharing.to_members(group_prices)).clamp_min_(0) * (fractions == 0)
    pull = sharing.subtract_group_sums(excess_value, fractions)
    return (pull * (proposals - proposals.detach())).sum(1)


def _all_rows_gradient_term(batch: TailBatch, deficits: Tensor, price: Tensor) -> Tensor:
    """Return a zero whose gradient also teaches the network the best sharing in the rows outside the tail."""
    cost = batch.whole.expect(deficits) / price
    return ALL_ROWS_WEIGHT * (cost - cost.detach())


def estimate_distance_to_optimum(problem: Problem, error: float) -> float:
    """Estimate how far the positions are from the optimum, in risk tolerances, from the `error` gap / scale.

    Near the optimum the gap is about sum(risk_tolerance) * distance^2 / 2.
    """
    return math.sqrt(2 * error * problem.scale / float(problem.risk_tolerance.sum()))


@torch.no_grad()
def _improve_start(problem: Problem, network: PositionNetwork) -> PositionNetwork:
    """Return the network, or a copy fitted to a few solved scenarios if its start is poor and the copy does better.

    Where one term of U is very steep, the optimal sharing is far from linear, and gradient steps approach it slowly.
    """
    try:
        original = _evaluate_on_sketch(problem, network)
        if original.error(problem) <= POOR_START_ERROR:
            return network
        fitted = copy.deepcopy(network)
        _imitate_reference_solver(problem, fitted)
        return fitted if _evaluate_on_sketch(problem, fitted).rho < original.rho else network
    except NumericalError:  # A failure on these few rows does not mean that the whole table has no solution.
        return network


def _evaluate_on_sketch(problem: Problem, network: PositionNetwork) -> Solution:
    """Return the solution on the problem's sketch when the network shares the least acceptable totals."""
    start = AcceptableTotals(network.totals, network.totals)
    proposals = network(problem.sketch.pnl)
    _, solution = solver_for(problem).evaluate(problem.sketch, proposals, start, tolerance=0.0)
    return solution


def _imitate_reference_solver(problem: Problem, network: PositionNetwork) -> None:
    """Fit a network in place, by least squares, to the optimal cash at evenly spaced quantiles of the system's P&L."""
    sketch = problem.sketch
    sharing = problem.sharing
    stride = max(len(sketch) // IMITATION_ROWS, 1)
    rows = sketch.pnl.sum(1).argsort(stable=True)[::stride]
    pnl = sketch.pnl[rows]
    weights = sketch.weights[rows]
    cash = solver_for(problem).solve(Sample(pnl, weights / weights.sum())).cash
    assert cash is not None
    network.totals.copy_(sharing.sum(cash[0]))
    target = cash + estimate_moves_below_floor(problem, problem.utility.gradient(pnl + cash))
    # The projection sets each group's sum, so only the rest of the residual needs fitting.
    residual = sharing.subtract_group_sums(
        target - network(pnl), sharing.normalise_within_groups(problem.risk_tolerance)
    )
    network.correction.add_fit(network.features(pnl, network.totals), residual / problem.risk_tolerance)
