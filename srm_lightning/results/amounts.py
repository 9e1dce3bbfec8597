"""Amounts of money as text, all with the precision that the problem's scale calls for."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from srm_lightning.results.result import RunRecord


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
