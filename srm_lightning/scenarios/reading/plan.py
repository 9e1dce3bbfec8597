"""What the steps say of their work.

What a rule can find.

The one place where findings are weighed.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells.table import Table


@dataclass
class Log:
    """`contents` lists the files, sheets and tables that were found, and `left_out` says why each column was."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    contents: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)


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


class Plan:
    """The user's settings, and then every decision that they left open, as settings too.

    Attributes:
        reasons: The evidence for each setting that was decided.
        warnings: The doubts that remain.
    """

    def __init__(self, settings: TableSettings) -> None:
        self.settings = settings
        self.reasons: dict[str, str] = {}
        self.warnings: list[str] = []

    def consult(self, rules: Sequence[Callable[[Any, TableSettings], Iterable[Finding]]], view: Any) -> None:
        """Each rule sees the same `view`, and the settings as decided so far."""
        for rule in rules:
            for finding in rule(view, self.settings):
                self.weigh(finding)

    def weigh(self, finding: Finding) -> None:
        """A decision is taken. A strong doubt is a question, unless a setting answers it. Any other is a warning."""
        if isinstance(finding, Decision):
            changed = {key: value for key, value in finding.settings.items() if getattr(self.settings, key) != value}
            self.settings = self.settings.model_copy(update=changed)
            self.reasons |= dict.fromkeys(changed, finding.evidence)
        elif not finding.is_strong:
            self.warnings.append(_sentences(finding.evidence, finding.remedy))
        elif finding.is_answered:
            self.warnings.append(_sentences(finding.evidence, "It was read as the settings say."))
        else:
            raise question(finding)

    def decisions(self) -> dict[str, Any]:
        """With these, the given settings read the same table in the same way, whatever a rule would guess."""
        unsaid = {"skip_rows": self.settings.skip_rows or []} | (
            {"layout": "wide"} if self.settings.layout == "auto" else {}
        )
        return unsaid | {key: getattr(self.settings, key) for key in self.reasons}


def _sentences(evidence: str, remedy: str) -> str:
    return f"{evidence[:1].upper()}{evidence[1:]}. {remedy}".strip()


def question(doubt: Doubt) -> InputError:
    joint = ", " if doubt.evidence.startswith(("row ", "at ")) else ": "
    return InputError(f"{doubt.source}{joint}{doubt.evidence}. {doubt.remedy}", *doubt.choices)
