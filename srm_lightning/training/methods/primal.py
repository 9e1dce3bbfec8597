"""The primal stage of method certified: the constraints are built in, and every evaluation ends in a bracket."""

import math
from typing import Any

import torch
from torch import Tensor

from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError
from srm_lightning.migrations import from_stored_keys, to_stored_keys
from srm_lightning.networks.architecture import Architecture
from srm_lightning.networks.cash import PositionNetwork, float64_copy
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.problem.tail import Tail
from srm_lightning.solvers.choice import decomposition_solver_for, solver_for
from srm_lightning.solvers.solution import AcceptableTotals, Solution
from srm_lightning.training.methods.formulation import PrimalFormulation
from srm_lightning.training.methods.imitation import improve_start

# A batch's root of E[U] = B is noisy, so the totals take only this share of each Newton step towards it.
DAMPING = 0.1
# The gradient shrinks a thousandfold as the gap closes, so Adam must forget its earlier size quickly.
ADAM_BETAS = (0.9, 0.9)
# With a level, the mean over all rows counts this much beside the tail's in training the network.
OUTSIDE_THE_TAIL = 0.5


class TailBatch(Sample):
    """A batch under the weights of its tail. `whole` is the batch as it was."""

    def __init__(self, whole: Sample, tail: Tail) -> None:
        super().__init__(whole.pnl, whole.weights * tail.factors, whole.sharded)
        self.whole = whole


def distance_to_optimum(problem: Problem, error: float) -> float:
    """How far the positions are from the optimum, in units, given that the gap is about sum(units) distance^2 / 2."""
    return math.sqrt(2 * error * problem.scale / float(problem.risk_tolerance.sum()))


class Primal(PrimalFormulation):
    """The primal stage's network and loss. Subclass it and write `loss` to train the cash in your own way.

    The network proposes cash, and a projection makes each group's cash sum to its total, above the floor. Each
    evaluation solves E[U] = B for the totals, so the answer is feasible and bracketed whatever the loss is.

    Args:
        problem: The problem to solve.
        config: The method's `config`.

    Attributes:
        network: Maps the P&L (M, N) to proposals of cash (M, N), which obey no constraint.
        totals: Each group's total cash, (G,). Every evaluation sets it to the least that is acceptable.

    >>> import srm_lightning as srm
    >>> class LeastDeficit(srm.Primal):
    ...     def loss(self, problem, batch):
    ...         return batch.expect(problem.deficit(batch.pnl + self.cash(problem, batch.pnl)))
    >>> problem = srm.Problem(srm.ScenarioDataModule([[1.0, -1.0], [-2.0, 0.0]]).evaluation)
    >>> LeastDeficit(problem, srm.Method().config).totals.shape
    torch.Size([1])
    """

    bracketed = favours_tails = True
    adam_betas = ADAM_BETAS
    network: PositionNetwork
    totals: Tensor

    def __init__(self, problem: Problem, config: Config) -> None:
        super().__init__()
        solver = solver_for(problem)
        self.nothing_to_learn = solver.only_totals
        # Under a bounded utility the log of the deficit is nearly linear in the cash. But kinks may leave a batch none.
        self._steps_in_logs = math.isfinite(problem.utility.supremum) and not solver.has_unsmoothed_kinks
        self.network = PositionNetwork(problem.sharing, Architecture.of(config, "primal"))
        self.network.units = problem.risk_tolerance.clone()
        if problem.has_scenarios:  # without them, a checkpoint's state is about to be loaded
            start = self._start_from_scratch if config.primal.start == "scratch" else self._start_by_newton
            start(problem)
        totals = self.network.totals.clone()
        self.register_buffer("totals", totals.clone())
        self.acceptable, self.evaluated = AcceptableTotals(totals, totals), False
        self._tolerance = config.tolerance

    def _start_from_scratch(self, problem: Problem) -> None:
        """Only the inputs are standardised. The weights stay random."""
        self.network.totals = solver_for(problem).rough_totals().clone()
        self.network.features.fit(problem.mean, self.network.totals, problem.std, problem.group_std)

    def _start_by_newton(self, problem: Problem) -> None:
        start = solver_for(problem).start()
        self.network.features.fit(start.row, start.totals, problem.std, problem.group_std)
        self.network.base, self.network.totals = start.base, start.totals.clone()
        slopes = start.slopes * problem.group_std[:, None] / problem.risk_tolerance
        self.network.correction.skip.data[: len(slopes)] = slopes
        if not self.nothing_to_learn:
            self.network = improve_start(problem, self.network.eval()).train()

    def cash(self, problem: Problem, pnl: Tensor, totals: Tensor | None = None) -> Tensor:
        """The proposals for `pnl`, (M, N), projected onto the floor and the `totals`, (G,), which default to its own.

        Gradients reach the network, and the totals too.
        """
        totals = self.totals if totals is None else totals
        if totals.numel() != len(self.totals):
            raise InputError(f"cash needs a total for each of the {len(self.totals)} groups; got {totals.numel()}.")
        return problem.sharing.project(self.network(pnl), totals.reshape(-1).to(pnl.dtype), problem.risk_tolerance)[0]

    def weighted_to_tail(self, problem: Problem, batch: Sample) -> Sample:
        if not problem.level:
            return batch
        with torch.no_grad():
            tail = problem.tail(batch, problem.deficit(batch.pnl + self.cash(problem, batch.pnl)))
        return TailBatch(batch, tail)

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        """The total cash at which E[U] = B on this batch, by one Newton step, as a multiple of sum(units).

        With D the expected deficit at the present totals c, and p the rate at which more cash lowers it, that is
        sum(c) + (D - max_deficit) / p. If U is bounded the step is taken in log D, which is nearly linear in c.
        """
        sharing, units, utility = problem.sharing, problem.risk_tolerance, problem.utility
        proposals = self.network(batch.pnl, self.totals)
        cash, shares = sharing.project(proposals, self.totals, units)
        positions = batch.pnl + cash
        deficits = problem.deficit(positions)
        with torch.no_grad():
            marginal, direction = utility.gradient(positions), problem.group_risk_tolerance / units.sum()
            prices = sharing.sum(marginal * shares)
            price = batch.expect(prices) @ direction
            price = torch.where(price > 0, price, torch.inf)  # a batch with no use for cash says nothing of it
        if sharing.floor is not None:
            # The projection passes no gradient to a member on the floor, who could then never leave it.
            # This term is zero, and its gradient lifts those who value cash more than their group does.
            pull = sharing.balance((marginal - sharing.to_members(prices)).clamp_min_(0) * (shares == 0), shares)
            deficits = deficits - (pull * (proposals - proposals.detach())).sum(1)
        deficit = batch.expect(deficits)
        if self._steps_in_logs:
            needed = (deficit / problem.max_deficit).log() * (deficit.detach() / price)
        else:
            needed = (deficit - problem.max_deficit) / price
        total = self.totals.sum() + needed
        if isinstance(batch, TailBatch):  # this adds zero, and has the other rows learn their best sharing too
            others = batch.whole.expect(deficits) / price
            total = total + OUTSIDE_THE_TAIL * (others - others.detach())
        self.totals = (self.totals + DAMPING * needed.detach() * direction).maximum(sharing.lowest_totals)
        return total / units.sum()

    def useful_rates(self, problem: Problem, error: float) -> list[float]:
        return [2 * distance_to_optimum(problem, error)]

    def evaluate(self, problem: Problem, sample: Sample) -> Solution:
        before = self.acceptable
        # The totals are among the network's inputs. If the loss moves them, those inputs must follow.
        if not torch.equal(self.totals.cpu(), before.totals.cpu().to(self.totals.dtype)):
            self.network.totals.copy_(before.totals)
        self.acceptable, solution = solver_for(problem).evaluate(
            sample, self._proposals(sample), before, self._tolerance
        )
        self.totals.copy_(self.acceptable.totals)
        self.evaluated = True
        return solution

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        return solver_for(problem).bracket(sample, self._proposals(sample), self.acceptable.to(sample.pnl.device))

    def _proposals(self, sample: Sample) -> Tensor | None:
        if self.nothing_to_learn:
            return None
        network = float64_copy(self.network, sample.pnl.device)
        return sample.map(lambda _, block: network(block.pnl))

    def predict(self, problem: Problem, pnl: Tensor) -> Tensor:
        totals = self.acceptable.totals.to(pnl)
        if not self.nothing_to_learn:
            return problem.sharing.project(self.network(pnl), totals, problem.risk_tolerance)[0].contiguous()
        # A fund that was evaluated up to format version 2 has no stress, and keeps the level positions that it had.
        is_by_newton = self.evaluated and self.acceptable.stress is None
        return (decomposition_solver_for if is_by_newton else solver_for)(problem).share(pnl, totals).contiguous()

    def group_totals(self, solution: Solution) -> Tensor:
        assert solution.totals is not None
        return solution.totals.cpu()

    def get_extra_state(self) -> dict[str, Any]:
        return to_stored_keys(vars(self.acceptable.to("cpu"))) | {"evaluated": self.evaluated}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.acceptable = AcceptableTotals(
            **{key: value for key, value in from_stored_keys(state).items() if key != "evaluated"}
        )
        self.evaluated = state.get("evaluated", True)  # format version 1 saved only evaluated states
