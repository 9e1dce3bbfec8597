"""Formatting of amounts, and the phrases that the terminal and the reports share.

An amount is shown with the precision that the problem's scale calls for. The scale is the sum of the institutions'
standard deviations. The phrases describe a problem and its result to a reader who has not read the paper.
"""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Any, NamedTuple, Protocol

from srm_lightning.results.record import RunRecord
from srm_lightning.solvers.yardsticks import yardstick_level

# If no level is set and rho covers a smaller fraction of the scenarios than this, the output points that out.
LOW_COVERAGE = 0.9
# An amount below this fraction of the scale is too small to show in the printed digits.
NEGLIGIBLE_AMOUNT = 5e-7
# A standard error below this fraction of the scale is too small to decide how an amount is rounded.
NEGLIGIBLE_STDERR = 1e-4
# Bounds are shown with more digits than other amounts, because they are usually very close together.
BOUND_DIGITS = 8
# This many decimal digits are enough to round any float without an error.
DECIMAL_PRECISION = 500


class ProblemDescription(Protocol):
    """The attributes that are needed to describe a problem in words. A `Result` has all of them."""

    @property
    def config(self) -> Mapping[str, Any]:
        """The settings of the run."""

    @property
    def level(self) -> float:
        """The tail level, or 0 if the utility is averaged over all scenarios."""

    @property
    def threshold(self) -> float:
        """The least acceptable average utility."""

    @property
    def buffers(self) -> Mapping[str, float] | None:
        """Each institution's buffer, or None if there are no buffers."""


# The note for a run whose network of the user's own had nothing left to learn.
UNTESTED_NETWORK = (
    "The start was the answer already, so your network had no part in it. To test it, set primal.start: scratch."
)


class Fact(NamedTuple):
    """A formatted number with its label and a short explanation. It is a line in the terminal and a card on a page."""

    label: str
    value: str
    meaning: str


def format_money(value: float | None, scale: float, digits: int = 6, rounding: str = ROUND_HALF_EVEN) -> str:
    """Format an amount of money with as many decimal places as the scale calls for.

    Args:
        value: The amount. None and NaN are shown as "n/a".
        scale: The problem's scale.
        digits: The amount is rounded at this significant digit of the scale, but never to less than a whole unit.
        rounding: A rounding mode of the `decimal` module.

    >>> format_money(-5.61334, 2.3), format_money(93986377.2, 4e8), format_money(None, 1)
    ('-5.61334', '93,986,377', 'n/a')
    """
    if value is None or math.isnan(value):
        return "n/a"
    places = max(digits - 1 - math.floor(math.log10(scale)), 0)
    rounded = Decimal(value).quantize(Decimal(10) ** -places, rounding, Context(prec=DECIMAL_PRECISION))
    if not rounded:
        return f"{0:.{places}f}"  # This avoids a negative zero.
    return f"{rounded:,f}"


def format_change(value: float, scale: float) -> str:
    """Format a change in an amount of money, with its sign unless it rounds to zero.

    >>> format_change(1.5, 100), format_change(-1e-9, 100)
    ('+1.500', '0.000')
    """
    text = format_money(value, scale)
    return f"+{text}" if value > 0 and text.strip("0.") else text


def format_estimate(value: float, stderr: float | None, scale: float, rounding: str = ROUND_CEILING) -> str:
    """Format an amount to the second significant digit of its standard error.

    The default is to round up, so that an amount of capital that is enough remains enough.

    >>> format_estimate(274.549, 46.04, 900), format_estimate(93986377.2, 2.1e6, 4e8)
    ('275', '94,000,000')
    >>> format_estimate(274.549, None, 900)
    '274.549'
    """
    if not stderr or not stderr > NEGLIGIBLE_STDERR * scale:
        return format_money(value, scale)
    step = Decimal(10) ** (math.floor(math.log10(stderr)) - 1)
    # This first rounding keeps the last bits of a float from raising a round amount by a whole step.
    steps = (Decimal(value) / step).quantize(Decimal("1e-6"), context=Context(prec=DECIMAL_PRECISION))
    rounded = steps.to_integral_value(rounding) * step + 0  # Adding zero removes the sign of a negative zero.
    return f"{rounded:,f}"


def format_bounds(lower: float | None, upper: float | None, scale: float) -> tuple[str, str]:
    """Format a lower and an upper bound, rounding outwards so that they remain bounds."""
    return format_money(lower, scale, BOUND_DIGITS, ROUND_FLOOR), format_money(
        upper, scale, BOUND_DIGITS, ROUND_CEILING
    )


def format_bracket(result: RunRecord) -> tuple[str, str]:
    """Format a result's proven lower and upper bounds on rho."""
    return format_bounds(result.lower, result.upper, result.scale)


def format_fraction(fraction: float) -> str:
    """Format a computed fraction as a percentage with two decimal places, or more if it is very small.

    >>> format_fraction(0.0303), format_fraction(1e-9)
    ('3.03%', 'under 0.0001%')
    """
    if fraction < 1e-6:
        return "under 0.0001%"
    places = max(2, -math.floor(math.log10(fraction)) - 1)
    return f"{100 * fraction:.{places}f}%"


def format_percent(fraction: float) -> str:
    """Format a round fraction, such as a level, as a percentage without trailing zeros.

    >>> format_percent(1 - 0.975)
    '2.5%'
    """
    return f"{100 * fraction:.8g}%"


def format_coverage(fraction: float) -> str:
    """Format a fraction of scenarios as a percentage, rounding down so that nearly all is never shown as 100%.

    >>> format_coverage(0.99999), format_coverage(0.57)
    ('99.9%', '57%')
    """
    return format_percent(math.floor(1000 * fraction + 1e-9) / 1000)


def is_fund(problem: ProblemDescription) -> bool:
    """Return whether the utility is minus the uncovered loss, so that the threshold is an amount of money."""
    return bool(problem.config["utility"].get("gain_weight") == 0)


def describe_total(problem: ProblemDescription) -> str:
    """Return the word for rho in this problem, which is "fund" or "capital"."""
    return "fund" if is_fund(problem) else "capital"


def describe_system_loss(problem: ProblemDescription) -> str:
    """Return the phrase for the loss that the yardsticks measure."""
    return "the losses beyond buffers" if problem.buffers else "the system's net loss"


def describe_requirement(problem: ProblemDescription) -> str:
    """Return a clause that says what the capital must achieve."""
    if problem.level:
        scenarios = f"in the worst {format_percent(1 - problem.level)} of scenarios"
    else:
        scenarios = "over all scenarios"
    if not is_fund(problem):
        with_buffers = ", once buffers and this capital are added" if problem.buffers else ""
        return (
            "the system's utility (a score that counts losses more heavily than gains) averages at least "
            f"{problem.threshold:,.15g} {scenarios}{with_buffers}"
        )
    resources = "buffers and this fund" if problem.buffers else "this fund"
    if not problem.threshold:
        return f"no loss goes beyond {resources}, in any scenario"
    return f"losses beyond {resources} average at most {-problem.threshold:,.15g} {scenarios}"


def describe_question(result: RunRecord) -> str:
    """Return a sentence that states the problem.

    The text is empty for the paper's basic problem, which has no level and no buffers, and gives some weight to gains.
    """
    if not (result.level or result.buffers or is_fund(result)):
        return ""
    return f"Asked: the least {describe_total(result)} such that {describe_requirement(result)}."


def describe_error_lag(lag: int) -> str:
    """Return a clause that says how much dependence between rows the standard errors allow for."""
    if not lag:
        return "standard errors assume that the scenarios are independent"
    return f"standard errors allow for dependence between rows up to {lag:,} apart"


def describe_low_coverage(result: RunRecord) -> str:
    """Return a remark if rho could be mistaken for an amount that covers the bad scenarios, or else empty text."""
    coverage = result.yardsticks["covered"]
    if result.level or coverage >= LOW_COVERAGE - 1e-12:
        return ""
    return (
        f"This capital covers {describe_system_loss(result)} in only {format_coverage(coverage)} of scenarios, "
        "because the requirement is an average over all scenarios. To size the capital for the worst scenarios, "
        "set level, for example to 0.975."
    )


def describe_coverage(result: RunRecord) -> list[Fact]:
    """Return the two yardsticks that say how often the capital is enough."""
    fully_covered = format_coverage(result.yardsticks["fully_covered"])
    covered = format_coverage(result.yardsticks["covered"])
    return [
        Fact("No one left short", fully_covered, "of scenarios, once the cash is shared"),
        Fact("Scenarios covered", covered, f"where rho is at least {describe_system_loss(result)}"),
    ]


def describe_risk_measures(result: RunRecord) -> list[Fact]:
    """Return the yardsticks that depend on neither rho nor the sharing rule: two tail measures, and Cover 2."""
    level = yardstick_level(result.level)
    system_loss = describe_system_loss(result)
    losses = "losses beyond buffers" if result.buffers else "losses"
    shortfall = format_money(result.yardsticks["expected_shortfall"], result.scale)
    value_at_risk = format_money(result.yardsticks["value_at_risk"], result.scale)
    cover_two = format_money(result.yardsticks["cover_two"], result.scale)
    remark = "in a very rare scenario" if result._is_importance_sample else "which grows with the sample"
    return [
        Fact("Expected shortfall", shortfall, f"mean of {system_loss} in the worst {format_percent(1 - level)}"),
        Fact("Value at risk", value_at_risk, f"enough for {system_loss} in {format_percent(level)} of scenarios"),
        Fact("Sample Cover 2", cover_two, f"the worst sum of two {losses}, {remark}"),
    ]


def describe_sampling_gain(result: RunRecord) -> Fact | None:
    """Return the gain of importance sampling over plain draws, or None if the result has none."""
    gain = result.sampling_gain
    if gain is None:
        return None
    value = f"{gain:,.0f}" if gain >= 10 else f"{gain:.2g}"
    plain_rows = float(f"{gain * result.scenario_count:.2g}")
    return Fact("Sampling gain", value, f"the same precision would take about {plain_rows:,.0f} plain draws")


def describe_holdout(result: RunRecord) -> Fact:
    """Return the average utility or uncovered loss on the held-out rows, with the limit that it should meet."""
    utility = result.diagnostics["holdout_expected_utility"]
    if is_fund(result):
        loss = format_money(None if utility is None else -utility, result.scale)
        return Fact("Held-out uncovered", loss, f"the limit is {abs(result.threshold):,.15g}")
    label = "Held-out tail U" if result.level else "Held-out E[U]"
    value = "n/a" if utility is None else f"{utility:.6g}"
    return Fact(label, value, f"the threshold is {result.threshold:.6g}")
