"""A rolling series in words: its backtest and its summary for the terminal."""

import statistics
from collections.abc import Mapping
from typing import Any, NamedTuple

from srm_lightning.output.terminal import aligned, shortened, wrapped
from srm_lightning.results import words
from srm_lightning.results.amounts import money
from srm_lightning.results.backtest import CLUSTER
from srm_lightning.results.rolling import RollingRecord, answered
from srm_lightning.results.words import Yardstick
from srm_lightning.version import versions


class Question(NamedTuple):
    """What every window was asked, in the form in which a `Result` tells it. `scale` is the windows' median."""

    config: Mapping[str, Any]
    level: float
    threshold: float
    buffers: Mapping[str, float] | None
    scale: float
    versions: Mapping[str, str]


def question(series: RollingRecord) -> Question:
    config, scale = series.config, statistics.median(window.scale for window in answered(series))
    return Question(config, config["level"], config["threshold"], series._buffers, scale, versions())


def membership(series: RollingRecord) -> list[tuple[str, str, str]]:
    """Each change among the members: the date, the institution, and "joins", "leaves" or "stops trading"."""
    windows = answered(series)
    is_member = series.allocations.notna().loc[[window.failure is None for window in series._windows]].to_numpy()
    rows, columns = (is_member[1:] != is_member[:-1]).nonzero()
    changes = [
        (windows[row + 1].date, series._names[column], "joins" if is_member[row + 1, column] else "leaves")
        for row, column in zip(rows, columns, strict=True)
    ]
    stops = [(date, name, "stops trading") for name, date in series._last_moves.items()]
    return sorted(changes + [stop for stop in stops if windows[0].date <= stop[0] <= windows[-1].date])


def windows_in_words(series: RollingRecord) -> str:
    config, windows = series.config, series._windows
    apart = f", {config['step']:,} rows apart" if config["step"] > 1 else ""
    decay = config["scenarios"]["volatility_decay"]
    rescaled = "" if decay is None else f" Each is rescaled to its own latest volatility, with decay {decay:g}."
    count = f"{len(windows):,} window{'s' * (len(windows) > 1)}"
    return (
        f"{count} of {config['window']:,} rows{apart}, ending from {windows[0].date} to {windows[-1].date}.{rescaled}"
    )


def capital_facts(series: RollingRecord) -> list[Yardstick]:
    windows, scale = answered(series), question(series).scale
    latest, highest, lowest = windows[-1], *(pick(windows, key=lambda window: window.rho) for pick in (max, min))
    error = f"standard error {money(latest.rho_stderr, scale)}"
    return [
        Yardstick("Latest rho", money(latest.rho, scale), f"on {latest.date}, {error}"),
        Yardstick("Highest", money(highest.rho, scale), f"on {highest.date}"),
        Yardstick("Lowest", money(lowest.rho, scale), f"on {lowest.date}"),
        Yardstick("Average", money(statistics.fmean(window.rho for window in windows), scale), "over the windows"),
    ]


def backtest_facts(series: RollingRecord) -> list[Yardstick]:
    found, scale = series.backtest, question(series).scale
    count = f"{found['exceedances']:,} in {found['tested']:,}"
    facts = [Yardstick("Exceedances", count, f"the windows' own rows predict {found['predicted_exceedances']:,.1f}")]
    if not found["exceedances"]:
        return facts
    worst = f"after {found['worst_excess_date']}; the mean is {money(found['mean_excess'], scale)}"
    by_chance = f"in a random order there would be {found['back_to_back_if_independent']:,.1f}"
    cluster = f"{found['largest_cluster']} in {min(CLUSTER, found['tested'])} windows"
    return [
        *facts,
        Yardstick("Worst excess", money(found["worst_excess"], scale), worst),
        Yardstick("Back to back", f"{found['back_to_back']:,}", by_chance),
        Yardstick("Largest cluster", cluster, f"up to {found['largest_cluster_date']}"),
    ]


def summary(series: RollingRecord) -> str:
    asked, shares = question(series), series.allocations.dropna(how="all")
    columns = zip(shortened(list(shares.columns)), shares.iloc[-1], shares.mean(), shares.max(), strict=True)
    members = [[name, *(money(value, asked.scale) for value in values)] for name, *values in columns]
    converged = sum(window.converged for window in series._windows)
    facts = [
        *capital_facts(series),
        Yardstick("Converged", f"{converged:,} of {len(series._windows):,}", "each window has a bracket of its own"),
        Yardstick("Error lag", str(series.error_lag), words.dependence(series.error_lag)),
    ]
    what = "fund" if words.is_fund(asked) else "capital"
    blocks = [
        wrapped(" ".join([*series.notes, windows_in_words(series)])),
        wrapped(f"Asked, in each window: the least {what} such that {words.requirement(asked)}."),
        *("\n".join(f"{a:<20}{b}  ({c})" for a, b, c in each) for each in (facts, backtest_facts(series))),
        aligned([["Allocation of", "Latest", "Average", "Highest"], *members]),
        "\n".join(wrapped(f"Warning: {warning}") for warning in series.warnings),
    ]
    return "\n\n".join(block for block in blocks if block)
