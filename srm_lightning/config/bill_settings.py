"""The settings of a bill, apart from the run, the stress scenarios and the previous bill."""

from typing import Annotated, TypeAlias

from pydantic import Field

from srm_lightning.config.section import ColumnName, Name, Number, Positive, Section
from srm_lightning.config.settings import ReportSettings
from srm_lightning.config.table_settings import SideTableSettings

NonNegative: TypeAlias = Annotated[Number, Field(ge=0)]


class BillSettings(Section):
    """The rules that turn a fund's shares into contributions. Text in place of a mapping names a column of `members`.

    Attributes:
        members: The file of members.
        owners: The member that owns each account. An account without an owner is a member itself.
        affiliates: The group of each member that has affiliates.
        minimum: The least contribution, as one number or for each member.
        own_resources: The clearing house's own resources, which are taken off Cover 2.
        round_to: The step to which contributions are rounded up. None leaves them as they are.
        report: The labels for the pages.
    """

    members: Name | SideTableSettings | None = None
    owners: dict[Name, Name | None] | Name | None = None
    affiliates: dict[Name, Name | None] | Name | None = None
    minimum: NonNegative | list[NonNegative] | dict[Name, NonNegative | None] | ColumnName = 0.0
    own_resources: NonNegative = 0.0
    round_to: Positive | None = None
    report: ReportSettings = Field(default_factory=ReportSettings)

    @property
    def member_columns(self) -> dict[str, str]:
        """A mapping from each setting that names a column of the table of members to that column's name."""
        values = {"owners": self.owners, "affiliates": self.affiliates, "minimum": self.minimum}
        return {key: value for key, value in values.items() if isinstance(value, str)}
