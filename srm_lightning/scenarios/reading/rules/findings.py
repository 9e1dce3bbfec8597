"""What a rule can find."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from srm_lightning.config.settings import TableSettings
from srm_lightning.scenarios.reading.cells.table import Table

WIDE: Mapping[str, Any] = {"layout": "wide"}


class Decision(NamedTuple):
    """The table has one reasonable reading, which these `settings` give."""

    evidence: str
    settings: Mapping[str, Any]


class Doubt(NamedTuple):
    """The table may not mean what it seems to.

    Attributes:
        source: The table, as messages name it.
        evidence: What was seen, as a clause.
        remedy: The settings that settle it, in sentences.
        choices: The reasonable readings as settings, the likeliest first.
        is_strong: Whether there is enough evidence to stop and ask. One name or one pattern isn't.
        is_answered: Whether a setting says to read the table as it stands.
    """

    source: str
    evidence: str
    remedy: str = ""
    choices: Sequence[Mapping[str, Any]] = ()
    is_strong: bool = True
    is_answered: bool = False


Finding: TypeAlias = Decision | Doubt


def is_said_to_be_wide(table: Table, settings: TableSettings) -> bool:
    """Whether the settings say so, or name institutions that are all columns of the table."""
    names = settings.columns
    return settings.layout == "wide" or bool(names and all(table.named([name]) for name in names))
