"""Water-filling, which finds the cheapest pots when the weights of the scenarios are fixed."""

from typing import NamedTuple

import numpy as np

from srm_lightning.scenarios.table import Array
from srm_lightning.solvers.fund.needs import PROBABILITY_TOLERANCE, RELATIVE_ROUNDING, Mask, NeedsTable, sort_descending


class Filling(NamedTuple):
    """The set of optimal spares for fixed weights: all those between `low` and `high` that sum to `total`.

    Attributes:
        total: The least sum of the spares.
        low: The least optimal spare of each pot, with shape (G,).
        high: The greatest optimal spare of each pot, with shape (G,).
        exhaustion_probability: The probability under the weights, common to the pots, that a pot is exhausted.
        kappa: The multiplier of the constraint, which is the cash that one more unit of mean utility costs. It is zero
            if empty pots are acceptable.
        rounding_error: A bound on the floating-point error in `total`.
    """

    total: float
    low: Array
    high: Array
    exhaustion_probability: float
    kappa: float
    rounding_error: float

    def find_least_norm_spare(self, std: Array) -> Array:
        """Find the optimal spares that minimise sum(spare^2 / std).

        The solution is clip(t std, low, high), for the number t at which it sums to `total`. That sum is piecewise
        linear in t, so t is found by interpolating between the breakpoints.

        Args:
            std: The standard deviation of each pot, with shape (G,).

        Returns:
            The spares, with shape (G,).
        """
        breakpoints = np.unique(np.concatenate([self.low / std, self.high / std]))
        sums = np.clip(breakpoints[:, None] * std, self.low, self.high).sum(1)
        multiple = np.interp(self.total, sums, breakpoints)
        spare: Array = np.clip(multiple * std, self.low, self.high)
        return spare


def fill_pots(table: NeedsTable, weights: Array) -> Filling:
    """Find the cheapest spares whose mean deficit under fixed weights is acceptable, by water-filling.

    The problem is

        minimise sum(spare)   such that   sum_i weights_i deficit_i(spare) <= max_deficit,   spare >= lowest_spare.

    One unit of spare lowers the mean deficit by the pot's mean price, w + (1 - w) P(the pot is exhausted). At the
    optimum, all the pots that are not empty are therefore exhausted with the same probability. The pots start at their
    largest needs, and cash is removed wherever its price is lowest, until the mean deficit is only just acceptable.

    The true tail has the highest mean deficit of all tails. So under the weights of any tail, the total is a lower
    bound for the full problem.

    Args:
        table: The needs of M scenarios and G pots.
        weights: The weights of the scenarios, with shape (M,).

    Returns:
        The set of optimal spares, with the multiplier of the constraint.
    """
    gain_weight = table.gain_weight
    rows = np.flatnonzero(weights)
    weights = weights[rows]
    breakpoints, step_probabilities = _build_steps(table.needs[rows].T, weights, table.lowest_spare)
    pot_count = len(breakpoints)

    def compute_violation(spare: Array) -> float:
        return float(weights @ table.compute_deficits(spare, rows)) - table.max_deficit

    def descend(is_step_taken: Mask) -> Array:
        """Return the spares after each pot has gone down the marked steps. The mask broadcasts to (G, K)."""
        spare: Array = breakpoints[np.arange(pot_count), is_step_taken.sum(1)]
        return spare

    slack = -compute_violation(breakpoints[:, 0])
    probability = _find_exhaustion_probability(breakpoints, step_probabilities, gain_weight, slack)
    if probability is None:
        empty = np.zeros(pot_count)
        return Filling(total=0.0, low=empty, high=empty, exhaustion_probability=1.0, kappa=0.0, rounding_error=0.0)

    # These spares minimise the Lagrangian sum(spare) + kappa violation(spare). Its value is therefore the optimal
    # total, whatever rounding errors the search for the probability has made.
    kappa = 1 / (gain_weight + (1 - gain_weight) * probability)
    spare = descend(step_probabilities < probability)
    total = float(spare.sum()) + kappa * compute_violation(spare)
    magnitude = table.compute_magnitude(spare) + kappa * float(weights @ np.abs(table.compute_deficits(spare, rows)))

    low = descend(step_probabilities <= probability * (1 + PROBABILITY_TOLERANCE))
    if probability:
        high = descend(step_probabilities < probability * (1 - PROBABILITY_TOLERANCE))
        # A pot can only fall as far as the other pots can rise to keep the total.
        low = np.clip(total - (high.sum() - high), low, high)
    else:
        high = np.full_like(low, np.inf)
    high = np.clip(total - (low.sum() - low), low, high)
    return Filling(total, low, high, probability, kappa, RELATIVE_ROUNDING * magnitude)


def _build_steps(needs: Array, weights: Array, lowest_spare: float) -> tuple[Array, Array]:
    """Tabulate each pot's probability of exhaustion, which is a step function of its spare.

    Args:
        needs: The needs with one row per pot, with shape (G, M).
        weights: The weights of the scenarios, with shape (M,).
        lowest_spare: The lower bound on the spares.

    Returns:
        The breakpoints and the probabilities of K steps. The breakpoints are each pot's needs from the largest down to
        `lowest_spare`, with shape (G, K + 1). A probability is that of exhaustion while the spare lies between one
        breakpoint and the next. The probabilities have shape (G, K), or (1, K) if they are the same for all pots.
    """
    need_counts = (needs > lowest_spare).sum(1)
    scenarios = (needs > lowest_spare).any(0) if need_counts.any() else slice(1)
    sorted_needs, weights = sort_descending(np.ascontiguousarray(needs[:, scenarios]), weights[scenarios])
    step_count = max(int(need_counts.max()), 1)
    breakpoints = np.hstack([sorted_needs[:, :step_count], np.full((len(needs), 1), lowest_spare)])
    return breakpoints, np.atleast_2d(weights)[:, :step_count].cumsum(1)


def _find_exhaustion_probability(
    breakpoints: Array, probabilities: Array, gain_weight: float, slack: float
) -> float | None:
    """Find the probability of exhaustion at which lowering the pots has consumed the slack in the constraint.

    The steps are taken in the order of their prices. If the slack runs out exactly at the end of a step, the result is
    the probability of that step, and not of the next.

    Args:
        breakpoints: The ends of the steps, from `_build_steps`, with shape (G, K + 1).
        probabilities: The probability of exhaustion on each step, with shape (G, K) or (1, K).
        gain_weight: The weight w of gains.
        slack: How far the mean deficit is below its limit when each pot holds its largest need.

    Returns:
        The probability, or None if some slack remains when all the pots are empty.
    """
    if gain_weight and slack <= 0:
        return 0.0  # The pots must hold more than any need, because the threshold asks for gains.
    lengths = breakpoints[:, :-1] - breakpoints[:, 1:]
    if len(probabilities) == 1:
        lengths = lengths.sum(0, keepdims=True)
    probabilities = probabilities[lengths > 0]
    lengths = lengths[lengths > 0]
    order = probabilities.argsort(kind="stable")
    probabilities = probabilities[order]
    consumed_slack = (lengths[order] * (gain_weight + (1 - gain_weight) * probabilities)).cumsum()
    last_step = consumed_slack.searchsorted(slack * (1 - RELATIVE_ROUNDING))
    return float(probabilities[last_step]) if last_step < len(probabilities) else None
