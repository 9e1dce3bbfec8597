"""How a file or a table in memory is read as scenarios."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from srm_lightning.config.section import Count, Each, Name, Names, Number, Section


class TableSettings(Section):
    kind: Literal["file"] = "file"
    path: Name | None = None
    values: Literal["pnl", "losses", "returns", "log_returns", "percent_returns", "gross_returns", "prices"] = "pnl"
    exposures: Each | None = None
    sheet: Name | None = None
    exclude: Names = []
    weight_column: Name | None = None
    missing: Literal["error", "drop", "zero"] = "error"
    holdout: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    volatility_decay: Annotated[Number, Field(gt=0, lt=1)] | None = None
    header: bool | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    encoding: str | None = None
    member: Name | None = None
    table: Count | Literal["all"] | None = None
    skip_rows: list[Count] | None = None
    layout: Literal["auto", "wide", "long", "transposed"] = "auto"
    order: Literal["oldest_first", "newest_first"] | None = None
    date_column: Name | None = None
    name_column: Name | None = None
    value_column: Name | None = None
    field: Name | None = None
    include: Names = []
    gap_codes: Names = []
    units: Literal["ignore", "scale"] | None = None
    check_values: bool = True
    period_column: Name | None = None
    periods: Count | None = None

    @model_validator(mode="after")
    def _take_effect(self) -> Self:
        if self.layout in ("wide", "transposed") and (self.name_column or self.value_column):
            raise ValueError(f"name_column and value_column belong to layout long, not {self.layout}")
        if self.order is not None and self.values != "prices":
            raise ValueError("order says how prices run, so it needs values: prices")
        if both := sorted(set(self.include) & {*self.exclude, self.weight_column, self.period_column}):
            raise ValueError(f"{both[0]!r} is in include, so it can't be excluded or hold weights or periods")
        if (self.period_column is None) != (self.periods is None):
            raise ValueError(
                f"give both period_column and periods, the number of {self.period_column or 'period'} values that "
                "the table covers, counting those with no row"
            )
        if self.period_column is not None and (self.weight_column is not None or self.values not in ("pnl", "losses")):
            raise ValueError(
                "period_column adds up money over equally likely periods: it takes pnl or losses, unweighted"
            )
        return self
