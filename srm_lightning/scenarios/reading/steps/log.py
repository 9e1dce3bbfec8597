"""What the steps say of their work."""

from dataclasses import dataclass, field


@dataclass
class Log:
    """`contents` lists the files, sheets and tables that were found, and `left_out` says why each column was."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    contents: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
