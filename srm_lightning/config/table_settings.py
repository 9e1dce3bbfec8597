"""The settings that say how a file, or a table in memory, is read."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from srm_lightning.config.section import Count, Integer, Name, Names, Number, NumberPerInstitution, Section, Seed
from srm_lightning.errors import InputError

# Converting a URL such as s3://bucket/key to an absolute path gives folder/s3:/bucket/key.
_URL_AS_PATH = re.compile(r"(?:^|/)(?P<scheme>[A-Za-z][\w+.:-]+):/")


def check_not_url(path: str | Path, key: str) -> None:
    """Raise `InputError` if a path that could not be opened was given as a URL. `key` is its setting."""
    match = _URL_AS_PATH.search(Path(path).as_posix())
    if match is not None:
        raise InputError(
            f"{key} is a URL ({match['scheme']}://), and only local files can be read. Download the file, and give its "
            "local path."
        )


class SideTableSettings(Section):
    """The settings for reading a file that accompanies the scenarios: the institution table or the positions.

    Attributes:
        path: The file.
        sheet: The sheet of a workbook. None detects it.
        decimal: The decimal mark. None detects it.
        encoding: The name of a Python codec. None detects it.
    """

    path: Name
    sheet: Name | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _require_path(cls, content: Any) -> Any:
        """Check that the path is set, unless there is an unknown key to report instead."""
        if isinstance(content, Mapping) and content.get("path") is None and set(content) <= set(cls.model_fields):
            raise ValueError("give the file's path too")
        return content

    @classmethod
    def from_setting(cls, setting: str | Self) -> Self:
        """Convert a setting that is either a path or a whole section to a section with an absolute path."""
        settings = cls(path=setting) if isinstance(setting, str) else setting
        absolute_path = Path(settings.path).expanduser().absolute()
        return settings.model_copy(update={"path": str(absolute_path)})


class PositionsSettings(SideTableSettings):
    """The settings for reading a file of positions or trades. The reader looks for any column that is None.

    Attributes:
        member_column: The columns that name the member. Their cells are joined with "/". An empty list means that the
            file is a single book.
        instrument_column: The columns that name the instrument, which are joined in the same way.
        quantity_column: The column of quantities in a table with one row per position, or else the column of long
            positions and that of short positions.
        exclude: The columns, or the instruments, to leave out.
        transposed: Whether the table has one row per instrument and one column per member.
    """

    member_column: Names | None = None
    instrument_column: Annotated[Names, Field(min_length=1)] | None = None
    quantity_column: Annotated[Names, Field(min_length=1, max_length=2)] | None = None
    exclude: Names = []
    transposed: bool = False

    @model_validator(mode="after")
    def _check_roles(self) -> Self:
        """Check that no column has two roles, and that each setting has an effect."""
        names = [*self.list_named_columns(), *dict.fromkeys(self.exclude)]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"the column {name!r} is named twice, but it can have only one role")
        if self.transposed and (self.member_column is not None or self.quantity_column is not None):
            raise ValueError("a transposed table has a column for each member, so only instrument_column can be set")
        return self

    def list_named_columns(self) -> list[str]:
        """Return the name of every column to which these settings give a role."""
        return [*(self.member_column or ()), *(self.instrument_column or ()), *(self.quantity_column or ())]


class TableSettings(Section):
    """The section `scenarios` when the scenarios are a table.

    The keys from `header` onwards describe how the file is laid out. The reader detects those that are None or `auto`.

    Attributes:
        kind: Always `file`.
        path: A file, or a folder of Parquet files. It is None for a table in memory.
        values: What the numbers are: P&L, losses, one of four kinds of returns, or prices.
        exposures: The money that each institution holds, which converts returns or prices to P&L. None means 1.
        positions: The file of the members' holdings. The table's columns are then instruments.
        stream: Whether to read the table in blocks instead of holding it in memory. `auto` decides by its size.
        sheet: The sheet of a workbook.
        file_order: How to sort the files of a folder. `natural` puts part.10 after part.9, and `text` before it.
        columns: The institutions, by name and in order. None takes every column of amounts.
        exclude: The columns to leave out.
        weight_column: The column that holds the scenarios' weights.
        missing: What to do about a gap: raise an `error`, `drop` the row, or count the gap as `zero`.
        holdout: The fraction of the rows, drawn at random, that is used only to report E[U] out of sample.
        seed: The seed for drawing the holdout. None uses the run's seed.
        volatility_decay: The decay factor of the moving average that rescales dated rows to the latest volatility.
            None leaves the rows as they are.
        header: Whether the columns have names above their numbers.
        header_rows: The numbers of the header's rows in the file, with the row of names first.
        footer_rows: The number of rows at the end to leave out.
        separator: The character between the cells of a text file.
        decimal: The decimal mark.
        day_first: Whether dates have the day before the month.
        encoding: The name of a Python codec.
        member: The file to read from a zip archive.
        table: Which of several tables in the file to read, counted from 1, or `all` to join them.
        skip_rows: The numbers of the rows to leave out.
        layout: The shape of the table: `wide` has one column per institution, `long` has one row per value,
            `transposed` has one row per institution, and `side_by_side` has a column of dates for each series.
        order: The order in time of a table of prices.
        date_column: The column that dates or labels the scenarios.
        name_column: The column of the institutions' names, in a long or transposed table.
        value_column: The column of the values, in a long table.
        field: Which of each institution's fields to read, such as `Close`.
        field_column: The column that says which field each row holds.
        include: The columns to keep as institutions, whatever they look like.
        gap_codes: The cell contents that stand for a gap, such as -99.99.
        units: Whether to `scale` amounts that are marked as thousands, millions or billions, or to `ignore` the marks.
        check_values: Whether to question values that look like gap codes or like another kind of `values`.
        period_column: The column of an event table that gives each row's period. The rows of a period are added up.
        periods: The number of periods that an event table covers, including those with no row.
    """

    kind: Literal["file"] = "file"
    path: Name | None = None
    values: Literal["pnl", "losses", "returns", "log_returns", "percent_returns", "gross_returns", "prices"] = "pnl"
    exposures: NumberPerInstitution | None = None
    positions: Name | PositionsSettings | None = None
    stream: Literal["auto"] | bool = "auto"
    sheet: Name | None = None
    file_order: Literal["natural", "text"] = "natural"
    columns: Annotated[Names, Field(min_length=1)] | None = None
    exclude: Names = []
    weight_column: Name | None = None
    missing: Literal["error", "drop", "zero"] = "error"
    holdout: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    seed: Seed | None = None
    volatility_decay: Annotated[Number, Field(gt=0, lt=1)] | None = None
    header: bool | None = None
    header_rows: list[Count] | None = None
    footer_rows: Annotated[Integer, Field(ge=0)] | None = None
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

    @model_validator(mode="before")
    @classmethod
    def _check_sampling(cls, content: Any) -> Any:
        """Accept plain sampling, which leaves a table as it is, and refuse any other."""
        if not isinstance(content, Mapping):
            return content
        if content.get("sampling", "plain") != "plain":
            raise ValueError(
                f"sampling: {content['sampling']} draws new scenarios, so it needs a law and not a table. Set kind to "
                "a law such as student_t, or leave sampling out"
            )
        return {key: value for key, value in content.items() if key != "sampling"}

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        """Check that the settings agree with each other, and that each one has an effect."""
        has_long_keys = self.value_column or (self.name_column and self.layout != "transposed")
        if self.layout not in ("auto", "long") and has_long_keys:
            raise ValueError(f"name_column and value_column belong to layout long, not {self.layout}")
        if self.positions is not None and self.exposures is not None:
            raise ValueError("positions already say how much money is held, so exposures can't be set too")
        if self.field_column is not None and self.field is None:
            raise ValueError("field_column needs field too. Set field to the name of the field to read")
        if (
            self.header is not None
            and self.header_rows is not None
            and self.layout != "transposed"
            and self.header != bool(self.header_rows)
        ):
            raise ValueError("header and header_rows disagree. Set one of them to null")

        if self.columns is not None and len(set(self.columns)) < len(self.columns):
            raise ValueError("columns names an institution twice")
        reserved_columns = {self.weight_column, self.period_column}
        conflicts = sorted(set(self.columns or ()) & reserved_columns)
        if conflicts:
            raise ValueError(f"{conflicts[0]!r} is in columns, so it can't hold weights or periods")
        if self.order is not None and self.values != "prices":
            raise ValueError("order applies only to a table of prices, so it needs values: prices")
        conflicts = sorted(set(self.include) & {*self.exclude, *reserved_columns})
        if conflicts:
            raise ValueError(f"{conflicts[0]!r} is in include, so it can't be excluded or hold weights or periods")

        if (self.period_column is None) != (self.periods is None):
            raise ValueError(
                f"give both period_column and periods, the number of {self.period_column or 'period'} values that "
                "the table covers, counting those with no row"
            )
        if self.period_column is not None and (self.weight_column is not None or self.values not in ("pnl", "losses")):
            raise ValueError(
                "period_column adds up money over equally likely periods, so values must be pnl or losses, and "
                "weight_column can't be set"
            )
        return self
