"""The plan for reading a table, and the findings from which it is built.

A rule (see the `rules` package) looks at a table and yields findings. Each finding is a `Decision` or a `Doubt`. The
`Plan` is the only place where findings take effect: it turns each one into settings, a warning or a question to the
user. A question is an `InputError` that suggests the settings which would answer it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.cells.table import Table

# The choice that reads a table as it stands, with one row per scenario and one column per institution.
WIDE_LAYOUT: Mapping[str, Any] = {"layout": "wide"}


class Decision(NamedTuple):
    """A finding that the table has only one reasonable reading.

    Attributes:
        evidence: The reason for the decision, as `srm-lightning inspect` shows it.
        settings: The settings that give this reading.
    """

    evidence: str
    settings: Mapping[str, Any]


class Doubt(NamedTuple):
    """A finding that the table may not mean what it seems to mean.

    Attributes:
        source: The table's name in messages.
        evidence: What the rule saw, as a clause with no full stop.
        remedy: What the user can do about it, in complete sentences.
        choices: The settings for each reasonable reading, with the likeliest first.
        is_strong: Whether there is enough evidence to stop and ask. One name or one pattern is not enough.
        is_answered: Whether a setting already says to read the table as it stands.
    """

    source: str
    evidence: str
    remedy: str = ""
    choices: Sequence[Mapping[str, Any]] = ()
    is_strong: bool = True
    is_answered: bool = False


Finding: TypeAlias = Decision | Doubt


class Plan:
    """The settings for reading one table: the user's own, completed by the rules' decisions.

    Attributes:
        settings: The settings as decided so far.
        reasons: The evidence for each setting that a decision changed.
        warnings: A message for each doubt that did not stop the reading.
    """

    def __init__(self, settings: TableSettings) -> None:
        self.settings = settings
        self.reasons: dict[str, str] = {}
        self.warnings: list[str] = []

    def apply_rules(self, rules: Sequence[Callable[[Any, TableSettings], Iterable[Finding]]], view: Any) -> None:
        """Run the rules in order, and add their findings to the plan.

        Args:
            rules: The rules to run. Each one receives the settings as the earlier rules have left them.
            view: The `Sheet` or `Table` that all the rules look at.

        Raises:
            InputError: If a rule has a question for the user, or finds that the table cannot be read.
        """
        for rule in rules:
            for finding in rule(view, self.settings):
                self.add_finding(finding)

    def add_finding(self, finding: Finding) -> None:
        """Add a finding to the plan: a decision updates the settings, and a doubt becomes a warning or a question.

        Raises:
            InputError: If the finding is a strong doubt that no setting answers.
        """
        if isinstance(finding, Decision):
            changes = {key: value for key, value in finding.settings.items() if getattr(self.settings, key) != value}
            self.settings = self.settings.model_copy(update=changes)
            self.reasons |= dict.fromkeys(changes, finding.evidence)
        elif not finding.is_strong:
            self.warnings.append(_format_warning(finding.evidence, finding.remedy))
        elif finding.is_answered:
            self.warnings.append(_format_warning(finding.evidence, "It was read as the settings say."))
        else:
            raise build_question(finding)

    def collect_decisions(self) -> dict[str, Any]:
        """Return the settings that the plan adds to the user's own.

        Together they read the same table in the same way again, whatever a rule would guess. They therefore also
        state two defaults: that no further row is skipped, and that a table with no other layout is wide.
        """
        defaults: dict[str, Any] = {"skip_rows": self.settings.skip_rows or []}
        if self.settings.layout == "auto":
            defaults["layout"] = "wide"
        return defaults | {key: getattr(self.settings, key) for key in self.reasons}


@dataclass
class ReadingLog:
    """A record of what happened while a table was read.

    Attributes:
        notes: Sentences that say what was done.
        warnings: Sentences that say what the user should check.
        contents: The files, sheets and tables that were found.
        left_out: The reason for leaving out each column that is not used, by the column's name.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    contents: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)


def build_question(doubt: Doubt) -> InputError:
    """Build the error that puts a doubt to the user, with one `Try:` line for each choice."""
    starts_with_place = doubt.evidence.startswith(("row ", "at "))
    separator = ", " if starts_with_place else ": "
    return InputError(f"{doubt.source}{separator}{doubt.evidence}. {doubt.remedy}", *doubt.choices)


def is_declared_wide(table: Table, settings: TableSettings) -> bool:
    """Return whether the settings give the layout as wide, or list institutions that are all columns of the table."""
    names = settings.columns
    return settings.layout == "wide" or bool(names and all(table.find_all([name]) for name in names))


def _format_warning(evidence: str, remedy: str) -> str:
    """Turn the evidence into a sentence, and append the remedy."""
    return f"{evidence[:1].upper()}{evidence[1:]}. {remedy}".strip()
