"""The HTML pages of a run, a comparison, a rolling series, an explanation and a study.

Each page is one self-contained file, which is rendered from a Jinja template in this folder.
"""

import base64
from functools import partial
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from srm_lightning.output import summaries
from srm_lightning.output.report import comparison_figures, study_figures
from srm_lightning.output.report.figures import MAX_BARS, MAX_PANELS, draw_waterfall, render_image
from srm_lightning.output.study_tables import describe_study, format_study_rows
from srm_lightning.results import tables, text
from srm_lightning.results.columns import COLUMN_LABELS, get_floors
from srm_lightning.results.comparison import RULE_LABELS, ComparisonRecord, select_paid_shares
from srm_lightning.results.explanation import STEPS, ExplanationRecord
from srm_lightning.results.record import RunRecord
from srm_lightning.results.rolling import (
    RollingRecord,
    find_membership_changes,
    get_solved_windows,
    summarise_allocations,
)
from srm_lightning.results.study import StudyRecord
from srm_lightning.solvers.yardsticks import yardstick_level


def render_report(result: RunRecord, config_text: str, figures: dict[str, Figure]) -> str:
    """Render the page of a run, given the result, its config as YAML, and its figures."""
    all_shares = tables.build_report_table(result)
    shares = tables.select_payers(result, all_shares)
    has_fund_policy = result._policy is not None and result._policy.std is not None
    floors = get_floors(result)
    return _render_page(
        "report.html",
        result,
        figures,
        bracket=text.format_bracket(result),
        shares=shares,
        all_shares=all_shares,
        labels=COLUMN_LABELS,
        unlisted=[name for name in result.allocations.index if name not in shares.index],
        has_fund_policy=has_fund_policy,
        is_shared_by_need=has_fund_policy and np.isfinite(floors).all(),
        has_zero_floors=not floors.any(),
        tail=text.format_percent(1 - yardstick_level(result.level)),
        question=text.describe_question(result),
        low_coverage=text.describe_low_coverage(result),
        holdout=text.describe_holdout(result),
        error_lag=text.describe_error_lag(result.error_lag),
        yardsticks=[*text.describe_coverage(result), *text.describe_risk_measures(result)],
        heaviest=tables.find_heaviest_scenarios(result),
        max_panels=MAX_PANELS,
        sensitivities=result._sensitivities,
        contributions=tables.compute_position_contributions(result),
        select_largest=tables.select_largest,
        config_text=config_text,
    )


def render_comparison(comparison: ComparisonRecord, config_text: str) -> str:
    """Render the page of a comparison, given the comparison and its config as YAML."""
    first = comparison.first
    groups = comparison.results["groups"].groups if "groups" in comparison.results else {}
    shares = select_paid_shares(comparison)
    return _render_page(
        "comparison.html",
        first,
        comparison_figures.draw_figures(comparison),
        comparison=comparison,
        error_lag=text.describe_error_lag(first.error_lag),
        risk_measures=text.describe_risk_measures(first),
        labels=RULE_LABELS,
        rows=summaries.format_rule_rows(comparison),
        shares=shares,
        unlisted=[name for name in comparison.allocations.index if name not in shares.index],
        group_of={name: group for group, members in groups.items() for name in members},
        low_coverage=summaries.describe_lowest_coverage(comparison),
        config_text=config_text,
    )


def render_rolling(series: RollingRecord, config_text: str, figures: dict[str, Figure]) -> str:
    """Render the page of a rolling series, given the series, its config as YAML, and its figures."""
    return _render_page(
        "rolling.html",
        summaries.RollingProblem.from_series(series),
        figures,
        series=series,
        latest=get_solved_windows(series)[-1],
        windows=summaries.describe_windows(series),
        error_lag=text.describe_error_lag(series.error_lag),
        backtest=series.backtest,
        capital_facts=summaries.describe_rolling_capital(series),
        backtest_facts=summaries.describe_backtest(series),
        changes=find_membership_changes(series),
        shares=summarise_allocations(series).sort_values("Average", ascending=False),
        window_counts=series.allocations.count(),
        config_text=config_text,
    )


def render_explanation(explanation: ExplanationRecord) -> str:
    """Render the page of an explanation."""
    rows, unlisted_count = summaries.format_explanation_rows(explanation)
    return _render_page(
        "explanation.html",
        explanation.before,
        {"waterfall": draw_waterfall(explanation)},
        explanation=explanation,
        header=rows[0],
        total_row=rows[1],
        member_rows=rows[2:],
        unlisted=summaries.describe_unlisted(unlisted_count),
        largest_step=explanation.totals[list(STEPS)].abs().idxmax(),
        verdict=summaries.describe_sampling_error(explanation),
    )


def render_study(study: StudyRecord, has_links: bool) -> str:
    """Render the page of a study, with or without links to the reports in its runs' folders."""
    key_count = len(study.combinations[0])
    header, *rows = (row[key_count:] for row in format_study_rows(study))
    template = _create_environment().get_template("study.html")
    return template.render(
        study=study,
        runs=study._runs,
        description=describe_study(study),
        header=header,
        rows=rows,
        images=_encode_figures(study_figures.draw_figures(study)),
        max_curves=study_figures.MAX_CURVES,
        has_links=has_links,
    )


def _create_environment(scale: float = 1.0) -> Environment:
    """Create the environment for the templates, which escapes all text. `scale` decides how amounts are rounded."""
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "money": partial(text.format_money, scale=scale),
        "change": partial(text.format_change, scale=scale),
        "estimate": partial(text.format_estimate, scale=scale),
        "fraction": text.format_fraction,
        "coverage": text.format_coverage,
    }
    return environment


def _encode_figures(figures: dict[str, Figure]) -> dict[str, str]:
    """Render figures as SVG images in base 64, for embedding in a page."""
    return {name: base64.b64encode(render_image(figure, "svg")).decode() for name, figure in figures.items()}


def _render_page(
    template: str, result: RunRecord | summaries.RollingProblem, figures: dict[str, Figure], **variables: Any
) -> str:
    """Render a template with the filters and variables that all the pages share. All text is escaped.

    Args:
        template: The template's file name.
        result: The result whose problem the page describes, and whose scale decides how amounts are rounded.
        figures: The figures to embed, keyed by their names.
        **variables: The variables that only this template uses.
    """
    environment = _create_environment(result.scale)
    return environment.get_template(template).render(
        result=result,
        is_fund=text.is_fund(result),
        fund_or_capital=text.describe_total(result),
        requirement=text.describe_requirement(result),
        system_loss=text.describe_system_loss(result),
        images=_encode_figures(figures),
        max_bars=MAX_BARS,
        **variables,
    )
