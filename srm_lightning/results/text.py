"""Amounts of money as text, all with the precision that the problem's scale calls for.

What was asked and how the answer compares, in words that need no knowledge of the paper.
"""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Any, NamedTuple, Protocol

from srm_lightning.results.record import RunRecord
from srm_lightning.solvers.yardsticks import yardstick_level


def money(value: float | None, scale: float, digits: int = 6, rounding: str = ROUND_HALF_EVEN) -> str:
    """`value` to the decimal place of the scale's `digits`-th digit.

    >>> money(-5.61334, 2.3), money(93986377.2, 4e8), money(None, 1)
    ('-5.61334', '93,986,377', 'n/a')
    """
    if value is None or math.isnan(value):
        return "n/a"
    places = max(digits - 1 - math.floor(math.log10(scale)), 0)
    rounded = Decimal(value).quantize(Decimal(10) ** -places, rounding, Context(prec=500))
    return f"{rounded:,f}" if rounded else f"{0:.{places}f}"


def headline(value: float, stderr: float | None, scale: float, rounding: str = ROUND_CEILING) -> str:
    """`value` to the second digit of its standard error. Rounded up, an amount that is enough stays so.

    >>> headline(274.549, 46.04, 900), headline(93986377.2, 2.1e6, 4e8), headline(274.549, None, 900)
    ('275', '94,000,000', '274.549')
    """
    if not stderr or not stderr > 1e-4 * scale:
        return money(value, scale)
    place = Decimal(10) ** (math.floor(math.log10(stderr)) - 1)
    # The inner rounding keeps the last bits of a float from raising a round amount by a whole step.
    steps = (Decimal(value) / place).quantize(Decimal("1e-6"), context=Context(prec=500))
    return f"{steps.to_integral_value(rounding) * place + 0:,f}"


def outwards(lower: float | None, upper: float | None, scale: float) -> tuple[str, str]:
    """Two bounds, rounded outwards so that they remain bounds."""
    return money(lower, scale, 8, ROUND_FLOOR), money(upper, scale, 8, ROUND_CEILING)


def bracket(result: RunRecord) -> tuple[str, str]:
    return outwards(result.lower, result.upper, result.scale)


def share(fraction: float) -> str:
    """
    >>> share(0.0303), share(1e-9)
    ('3.03%', 'under 0.0001%')
    """
    return (
        "under 0.0001%" if fraction < 1e-6 else f"{100 * fraction:.{max(2, -math.floor(math.log10(fraction)) - 1)}f}%"
    )


# With no level, a rho that covers a smaller share of the scenarios than this is remarked on.
LOW_COVER = 0.9


class Asked(Protocol):
    """What the words need to know of a problem. A `Result` has it all."""

    @property
    def config(self) -> Mapping[str, Any]: ...
    @property
    def level(self) -> float: ...
    @property
    def threshold(self) -> float: ...
    @property
    def buffers(self) -> Mapping[str, float] | None: ...


class Yardstick(NamedTuple):
    label: str
    value: str
    meaning: str


def is_fund(result: Asked) -> bool:
    """Whether U is minus the uncovered loss, so that the threshold is an amount of money."""
    return bool(result.config["utility"].get("gain_weight") == 0)


def percent(fraction: float) -> str:
    """
    >>> percent(1 - 0.975)
    '2.5%'
    """
    return f"{100 * fraction:.8g}%"


def covered_share(fraction: float) -> str:
    """Rounded down, so that nearly all is never shown as all.

    >>> covered_share(0.99999), covered_share(0.57)
    ('99.9%', '57%')
    """
    return percent(math.floor(1000 * fraction + 1e-9) / 1000)


def requirement(result: Asked) -> str:
    """What the capital must achieve, as a clause."""
    where = f"in the worst {percent(1 - result.level)} of scenarios" if result.level else "over all scenarios"
    if not is_fund(result):
        return (
            "the system's utility (a score that counts losses more heavily than gains) averages at least "
            f"{result.threshold:,.15g} {where}{', once buffers and this capital are added' if result.buffers else ''}"
        )
    beyond = "buffers and this fund" if result.buffers else "this fund"
    if not result.threshold:
        return f"no loss goes beyond {beyond}, in any scenario"
    return f"losses beyond {beyond} average at most {-result.threshold:,.15g} {where}"


def question(result: RunRecord) -> str:
    """Empty for the paper's plain problem, with no level, no buffers and some worth in gains."""
    if not (result.level or result.buffers or is_fund(result)):
        return ""
    return f"Asked: the least {'fund' if is_fund(result) else 'capital'} such that {requirement(result)}."


def dependence(lag: int) -> str:
    if not lag:
        return "standard errors take the scenarios as independent"
    return f"standard errors allow for dependence between rows up to {lag:,} apart"


def system_loss(result: Asked) -> str:
    return "the losses beyond buffers" if result.buffers else "the system's net loss"


def low_cover(result: RunRecord) -> str:
    """Empty unless rho could be mistaken for a figure that covers the bad scenarios."""
    if result.level or result.yardsticks["covered"] >= LOW_COVER - 1e-12:
        return ""
    return (
        f"This capital covers {system_loss(result)} in only {covered_share(result.yardsticks['covered'])} of "
        "scenarios, since it is judged on the average over all of them; to size it for the worst ones, set level, "
        "for example to 0.975."
    )


def described_yardsticks(result: RunRecord) -> list[Yardstick]:
    found, level, loss = result.yardsticks, yardstick_level(result.level), system_loss(result)
    shortfall, at_risk, two = (
        money(found[name], result.scale) for name in ("expected_shortfall", "value_at_risk", "cover_two")
    )
    largest = "losses beyond buffers" if result.buffers else "losses"
    return [
        Yardstick("No one left short", covered_share(found["fully_covered"]), "of scenarios, once the cash is shared"),
        Yardstick("Scenarios covered", covered_share(found["covered"]), f"where rho is at least {loss}"),
        Yardstick("Expected shortfall", shortfall, f"mean of {loss} in the worst {percent(1 - level)}"),
        Yardstick("Value at risk", at_risk, f"enough for {loss} in {percent(level)} of scenarios"),
        Yardstick("Cover 2", two, f"the two largest {largest} together, at their worst"),
    ]


def held_out(result: RunRecord) -> Yardstick:
    """The average that the threshold limits, on the rows that were set aside."""
    value = result.diagnostics["holdout_expected_utility"]
    if is_fund(result):
        loss = money(None if value is None else -value, result.scale)
        return Yardstick("Held-out uncovered", loss, f"limit {abs(result.threshold):,.15g}")
    label = "Held-out tail U" if result.level else "Held-out E[U]"
    return Yardstick(label, "n/a" if value is None else f"{value:.6g}", f"threshold {result.threshold:.6g}")
