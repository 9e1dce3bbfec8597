"""How a file or a table in memory is read as scenarios."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from srm_lightning.config.section import Count, Each, Name, Names, Number, Section, Seed, Whole


class SideTableSettings(Section):
    """The file of the institution table, or of the positions."""

    path: Name
    sheet: Name | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_path(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and given.get("path") is None and set(given) <= set(cls.model_fields):
            raise ValueError("give the file's path too")
        return given

    @classmethod
    def of(cls, given: "str | SideTableSettings") -> "SideTableSettings":
        """From the section or from its path alone, with the whole path."""
        settings = cls(path=given) if isinstance(given, str) else given
        return settings.model_copy(update={"path": str(Path(settings.path).expanduser().absolute())})


class TableSettings(Section):
    kind: Literal["file"] = "file"
    path: Name | None = None
    values: Literal["pnl", "losses", "returns", "log_returns", "percent_returns", "gross_returns", "prices"] = "pnl"
    exposures: Each | None = None
    positions: Name | SideTableSettings | None = None
    stream: Literal["auto"] | bool = "auto"
    sheet: Name | None = None
    columns: Annotated[Names, Field(min_length=1)] | None = None
    exclude: Names = []
    weight_column: Name | None = None
    missing: Literal["error", "drop", "zero"] = "error"
    holdout: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    seed: Seed | None = None
    volatility_decay: Annotated[Number, Field(gt=0, lt=1)] | None = None
    header: bool | None = None
    header_rows: list[Count] | None = None
    footer_rows: Annotated[Whole, Field(ge=0)] | None = None
    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    encoding: str | None = None
    member: Name | None = None
    table: Count | Literal["all"] | None = None
    skip_rows: list[Count] | None = None
    layout: Literal["auto", "wide", "long", "transposed", "side_by_side"] = "auto"
    order: Literal["oldest_first", "newest_first"] | None = None
    date_column: Name | None = None
    name_column: Name | None = None
    value_column: Name | None = None
    field: Name | None = None
    field_column: Name | None = None
    include: Names = []
    gap_codes: Names = []
    units: Literal["ignore", "scale"] | None = None
    check_values: bool = True
    period_column: Name | None = None
    periods: Count | None = None

    @model_validator(mode="after")
    def _take_effect(self) -> Self:
        if self.layout not in ("auto", "long") and (
            self.value_column or (self.name_column and self.layout != "transposed")
        ):
            raise ValueError(f"name_column and value_column belong to layout long, not {self.layout}")
        if self.positions is not None and self.exposures is not None:
            raise ValueError("with positions, each one is the money held, so exposures can't be set too")
        if self.field_column is not None and self.field is None:
            raise ValueError("field_column says where each row's field is, so give the field to take too")
        if (
            self.header is not None
            and self.header_rows is not None
            and self.layout != "transposed"
            and self.header != bool(self.header_rows)
        ):
            raise ValueError("header and header_rows disagree. Set one of them to null")
        if self.columns is not None and len(set(self.columns)) < len(self.columns):
            raise ValueError("columns names an institution twice")
        if both := sorted(set(self.columns or ()) & {self.weight_column, self.period_column}):
            raise ValueError(f"{both[0]!r} is in columns, so it can't hold weights or periods")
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
