"""The report: one HTML file that needs nothing else."""

import base64
from functools import partial

from jinja2 import Environment, PackageLoader, StrictUndefined

from srm_lightning.report.amounts import bracket, money, share
from srm_lightning.report.figures import MOST_BARS, MOST_PANELS, figures, image
from srm_lightning.report.tables import LEVEL, allocation_table, heaviest_scenarios, yardstick_name
from srm_lightning.result.record import Record


def render(record: Record, config_text: str) -> str:
    environment = Environment(
        loader=PackageLoader("srm_lightning", "report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"money": partial(money, scale=record.scale), "share": share}
    table = allocation_table(record).sort_values("allocation", ascending=False)
    return environment.get_template("report.html").render(
        r=record,
        bracket=bracket(record),
        scenario_count=len(record._scenarios),
        table=table,
        yardstick=yardstick_name(table),
        level=LEVEL,
        heaviest=heaviest_scenarios(record),
        images={name: base64.b64encode(image(figure, "svg")).decode() for name, figure in figures(record).items()},
        most_bars=MOST_BARS,
        most_panels=MOST_PANELS,
        config_text=config_text,
    )
