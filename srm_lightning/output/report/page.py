"""The pages of a run, a comparison, a rolling series and an explanation: one self-contained HTML file each."""

import base64
from functools import partial
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from srm_lightning.output import summaries
from srm_lightning.output.report import comparison_figures
from srm_lightning.output.report.figures import MOST_BARS, MOST_PANELS, image, waterfall
from srm_lightning.results import text
from srm_lightning.results.columns import COLUMN_LABELS, floors
from srm_lightning.results.comparison import LABELS, ComparisonRecord
from srm_lightning.results.explanation import STEPS, ExplanationRecord
from srm_lightning.results.record import RunRecord
from srm_lightning.results.rolling import RollingRecord, answered, summarise_allocations
from srm_lightning.results.tables import build_report_table, drivers, heaviest_scenarios, largest, select_payers
from srm_lightning.results.text import bracket, headline, money, share
from srm_lightning.solvers.yardsticks import yardstick_level


def render(result: RunRecord, config_text: str, drawn: dict[str, Figure]) -> str:
    everyone = build_report_table(result)
    table = select_payers(result, everyone)
    return _page(
        "report.html",
        result,
        drawn,
        bracket=bracket(result),
        scenario_count=result.scenario_count,
        table=table,
        everyone=everyone,
        unlisted=[name for name in result.allocations.index if name not in table.index],
        labels=COLUMN_LABELS,
        by_need=result._policy is not None
        and result._policy.std is not None
        and bool(np.isfinite(floors(result)).all()),
        tail=text.percent(1 - yardstick_level(result.level)),
        question=text.question(result),
        low_cover=text.low_cover(result),
        held_out=text.held_out(result),
        dependence=text.dependence(result.error_lag),
        yardsticks=text.described_yardsticks(result),
        heaviest=heaviest_scenarios(result),
        most_panels=MOST_PANELS,
        slopes=result._sensitivities,
        parts=drivers(result),
        largest=largest,
        config_text=config_text,
    )


def render_comparison(comparison: ComparisonRecord, config_text: str) -> str:
    groups = comparison.results["groups"].groups if "groups" in comparison.results else {}
    shares = summaries.paid_shares(comparison)
    return _page(
        "comparison.html",
        comparison.first,
        comparison_figures.figures(comparison),
        c=comparison,
        dependence=text.dependence(comparison.first.error_lag),
        yardsticks=text.described_yardsticks(comparison.first),
        labels=LABELS,
        rows=summaries.figures_by_rule(comparison),
        shares=shares,
        unlisted=[name for name in comparison.allocations.index if name not in shares.index],
        group_of={name: group for group, members in groups.items() for name in members},
        low_cover=summaries.low_cover(comparison),
        config_text=config_text,
    )


def render_rolling(series: RollingRecord, config_text: str, drawn: dict[str, Figure]) -> str:
    return _page(
        "rolling.html",
        summaries.rolling_question(series),
        drawn,
        series=series,
        latest=answered(series)[-1],
        windows=summaries.windows_in_words(series),
        dependence=text.dependence(series.error_lag),
        backtest=series.backtest,
        capital_facts=summaries.capital_facts(series),
        backtest_facts=summaries.backtest_facts(series),
        changes=summaries.membership(series),
        shares=summarise_allocations(series).sort_values("Average", ascending=False),
        window_counts=series.allocations.count(),
        config_text=config_text,
    )


def render_explanation(explanation: ExplanationRecord) -> str:
    rows, unlisted = summaries.explanation_rows(explanation)
    return _page(
        "explanation.html",
        explanation.before,
        {"waterfall": waterfall(explanation)},
        e=explanation,
        rows=rows,
        unlisted=unlisted,
        main=explanation.totals[list(STEPS)].abs().idxmax(),
        verdict=summaries.sampling_verdict(explanation),
    )


def _page(template: str, result: RunRecord | summaries.Question, drawn: dict[str, Figure], **content: Any) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "money": partial(money, scale=result.scale),
        "signed": partial(summaries.signed, scale=result.scale),
        "share": share,
        "covered_share": text.covered_share,
    }
    environment.filters["headline"] = partial(headline, scale=result.scale)
    return environment.get_template(template).render(
        r=result,
        fund=text.is_fund(result),
        requirement=text.requirement(result),
        system_loss=text.system_loss(result),
        images={name: base64.b64encode(image(figure, "svg")).decode() for name, figure in drawn.items()},
        most_bars=MOST_BARS,
        **content,
    )
