"""What every format's reader is asked, and what it answers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from srm_lightning.scenarios.reading.cells.sheet import Sheet
from srm_lightning.scenarios.reading.files.frames import Frame


class Request(NamedTuple):
    """The settings that bear on opening a file.

    Attributes:
        section: The part of the config that has them, to which messages point.
        holds_table: Whether a worksheet seems to hold what is sought.
    """

    section: str
    holds_table: Callable[[Sheet], bool]
    member: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None


class Opened(NamedTuple):
    """The `cells`, the `settings` that were found for them, and the files or sheets that are its `contents`."""

    cells: Sheet | Frame
    settings: Mapping[str, Any] = {}
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    contents: Sequence[str] = ()
