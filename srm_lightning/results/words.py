"""What was asked and how the answer compares, in words that need no knowledge of the paper."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from srm_lightning.results.amounts import money
from srm_lightning.results.result import RunRecord
from srm_lightning.results.yardsticks import yardstick_level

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
