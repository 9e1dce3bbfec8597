"""How the cash is shared in any block of a stream, and how bad each row then is."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from srm_lightning.networks.cash import CashNetwork, float64_copy
from srm_lightning.problem.custom_utility import runs_on
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.blocks import StreamRows
from srm_lightning.scenarios.passes import Passes
from srm_lightning.scenarios.stream import Stream
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.decomposition.curve import Curve, curve_around, has_curve
from srm_lightning.solvers.decomposition.response import Optimised, Point, Projected
from srm_lightning.solvers.fund.needs import gain_weight, needs_and_offsets
from srm_lightning.solvers.fund.solver import FundSolver
from srm_lightning.solvers.yardsticks import MONEY_ROUNDING


class Outcome(NamedTuple):
    """Of each row, (M,): its `deficit`, and whether it leaves no one short.

    Its `severity` is its deficit, except that a fund's covered rows rank by how near a pot comes to running dry.
    """

    deficit: Tensor
    severity: Tensor
    is_met: Tensor


def is_fund(problem: Problem) -> bool:
    """Whether U is minus the uncovered loss, so that a covered row plays no part."""
    return isinstance(solver_for(problem), FundSolver) and not gain_weight(problem)


class Rule:
    """The trained `network`'s sharing, or else the best one. It has a copy of the `problem` on the passes' device."""

    def __init__(self, problem: Problem, stream: Stream, network: CashNetwork | None) -> None:
        device = torch.device(Passes.current().device)
        is_portable = device.type == "cpu" or runs_on(problem.utility, problem.sketch.pnl[:8], device, torch.float64)
        self.device = device if is_portable else torch.device("cpu")
        self.problem, self.stream = copy.deepcopy(problem).to(self.device), stream
        self.solver = solver_for(self.problem)
        self.network = None if network is None else float64_copy(network, self.device)
        held = 0.0 if problem.capital_buffers is None else float(problem.capital_buffers.sum())
        self._sums = stream.moments.sums[0] + held, stream.moments.sums[1] + held
        self._tries_curve = network is None and self.solver.rule == "search" and has_curve(problem)
        self._curve: Curve | None = None

    def over(self, label: str, visit: Callable[[StreamRows, Sample, Sample], object]) -> None:
        """A pass. Each block comes as it was read, as the members' P&L, and with their buffers on the device."""

        def convert(rows: StreamRows) -> None:
            plain = Sample(torch.from_numpy(self.stream.pnl(rows)), torch.from_numpy(rows.weights / self.stream.weight))
            visit(rows, plain, self.problem.with_buffers(plain.to(self.device)))

        Passes.current().over(self.stream.blocks, len(self.problem.names), label, convert)

    def _proposals(self, pnl: Tensor, totals: Tensor) -> Tensor | None:
        """From the network or the curve, if there is either."""
        if self.network is not None:
            proposals: Tensor = self.network(pnl)
            return proposals
        if self._tries_curve and (self._curve is None or not self._curve.reaches(self._sums, totals)):
            self._curve = curve_around(self.problem, self._sums, totals)
            self._tries_curve = self._curve is not None
        return None if self._curve is None else self._curve.cash(pnl, totals)

    def cash(self, pnl: Tensor, totals: Tensor) -> Tensor:
        proposals = self._proposals(pnl, totals)
        if proposals is None:
            return self.solver.share(pnl, totals)
        return self.problem.sharing.project(proposals, totals, self.problem.risk_tolerance)[0]

    def point(self, smooth: Problem, block: Sample, totals: Tensor) -> Point:
        """The block's part of the expected deficit, and of its derivatives in the totals."""
        proposals = self._proposals(block.pnl, totals)
        response = Projected(block, proposals)
        if proposals is None and self.solver.rule == "search":
            return Optimised(block, response.cash(smooth, totals)).at(smooth, totals)
        return response.at(smooth, totals)

    def outcome(self, pnl: Tensor, totals: Tensor, cash: Tensor | None = None) -> Outcome:
        problem, rounding = self.problem, MONEY_ROUNDING * self.problem.scale
        if not isinstance(self.solver, FundSolver):
            positions = pnl + (self.cash(pnl, totals) if cash is None else cash)
            deficit = problem.deficit(positions)
            return Outcome(deficit, deficit.nan_to_num(math.inf), positions.amin(1) >= -rounding)
        # A fund's outcome follows from the pots' needs, so no one's cash is worked out.
        needs, offsets = needs_and_offsets(problem, pnl)
        has_floor, w = problem.sharing.floor is not None, gain_weight(problem)
        spare = totals - problem.sharing.lowest_totals if has_floor else totals
        lacking = needs - spare
        deficit = offsets - w * spare.sum() + (1 - w) * lacking.clamp_min(0).sum(1)
        nearest = (lacking.masked_fill(needs == 0, -math.inf) if has_floor else lacking).amax(1)
        return Outcome(deficit, deficit if w else deficit + nearest.clamp_max(0), nearest <= rounding)

    def severity(self, sample: Sample, totals: Tensor) -> Tensor:
        """Of each row of a sample on the CPU."""
        there = totals.to(self.device)
        return sample.map(lambda _, block: self.outcome(block.pnl.to(self.device), there).severity.cpu())
