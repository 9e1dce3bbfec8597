"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

import base64
from functools import partial
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from srm_lightning.results.report.amounts import bracket, money, share
from srm_lightning.results.report.figures import MOST_BARS, MOST_PANELS, figures, image
from srm_lightning.results.report.tables import LEVEL, allocation_table, heaviest_scenarios, yardstick_name

if TYPE_CHECKING:
    from srm_lightning.results.result import Result


def render(result: Result, config_text: str) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"money": partial(money, scale=result.scale), "share": share}
    table = allocation_table(result).sort_values("allocation", ascending=False)
    return environment.get_template("report.html").render(
        r=result,
        bracket=bracket(result),
        scenario_count=len(result._scenarios),
        table=table,
        yardstick=yardstick_name(table),
        level=LEVEL,
        heaviest=heaviest_scenarios(result),
        images={name: base64.b64encode(image(figure, "svg")).decode() for name, figure in figures(result).items()},
        most_bars=MOST_BARS,
        most_panels=MOST_PANELS,
        config_text=config_text,
    )
