"""The report of a run, a comparison or a rolling series: each is one HTML file that needs nothing else."""

from __future__ import annotations

import base64
from functools import partial
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from srm_lightning.results.report import comparison_figures, side_by_side, through_time, words
from srm_lightning.results.report.amounts import bracket, money, share
from srm_lightning.results.report.figures import MOST_BARS, MOST_PANELS, image
from srm_lightning.results.report.tables import allocation_table, heaviest_scenarios, yardstick_name
from srm_lightning.results.yardsticks import yardstick_level

if TYPE_CHECKING:
    from srm_lightning.results.comparison import Comparison
    from srm_lightning.results.result import Result
    from srm_lightning.results.rolling import Rolling


def render(result: Result, config_text: str, drawn: dict[str, Figure]) -> str:
    table = allocation_table(result).sort_values("allocation", ascending=False)
    return _page(
        "report.html",
        result,
        drawn,
        bracket=bracket(result),
        scenario_count=len(result._scenarios),
        table=table,
        yardstick=yardstick_name(table),
        tail=words.percent(1 - yardstick_level(result.level)),
        question=words.question(result),
        low_cover=words.low_cover(result),
        held_out=words.held_out(result),
        dependence=words.dependence(result.error_lag),
        yardsticks=words.described_yardsticks(result),
        heaviest=heaviest_scenarios(result),
        most_panels=MOST_PANELS,
        config_text=config_text,
    )


def render_comparison(comparison: Comparison, config_text: str) -> str:
    groups = comparison.results["groups"].groups if "groups" in comparison.results else {}
    return _page(
        "comparison.html",
        comparison.first,
        comparison_figures.figures(comparison),
        c=comparison,
        dependence=words.dependence(comparison.first.error_lag),
        yardsticks=words.described_yardsticks(comparison.first),
        labels=side_by_side.LABELS,
        rows=side_by_side.figures_by_rule(comparison),
        shares=comparison.allocations.sort_values(next(iter(comparison.results)), ascending=False),
        group_of={name: group for group, members in groups.items() for name in members},
        low_cover=side_by_side.low_cover(comparison),
        config_text=config_text,
    )


def render_rolling(series: Rolling, config_text: str, drawn: dict[str, Figure]) -> str:
    amounts = series.allocations.dropna(how="all")
    shares = amounts.agg(["mean", "max", "count"]).T.assign(latest=amounts.iloc[-1])
    return _page(
        "rolling.html",
        through_time.question(series),
        drawn,
        series=series,
        latest=through_time.answered(series)[-1],
        windows=through_time.windows_in_words(series),
        dependence=words.dependence(series.error_lag),
        backtest=series.backtest,
        capital_facts=through_time.capital_facts(series),
        backtest_facts=through_time.backtest_facts(series),
        changes=through_time.membership(series),
        shares=shares.sort_values("mean", ascending=False),
        config_text=config_text,
    )


def _page(template: str, result: Result | through_time.Question, drawn: dict[str, Figure], **content: Any) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"money": partial(money, scale=result.scale), "share": share}
    return environment.get_template(template).render(
        r=result,
        fund=words.is_fund(result),
        requirement=words.requirement(result),
        system_loss=words.system_loss(result),
        images={name: base64.b64encode(image(figure, "svg")).decode() for name, figure in drawn.items()},
        most_bars=MOST_BARS,
        **content,
    )
